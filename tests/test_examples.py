"""The examples in the public docstrings run as written."""

import doctest

import numpy as np
import pandas as pd
import pytest
import torch

import botorch_regime

PUBLIC = {name: getattr(botorch_regime, name) for name in botorch_regime.__all__}


@pytest.mark.parametrize(
    "name", [name for name, value in PUBLIC.items() if isinstance(value, type)]
)
def test_a_public_class_has_an_example_that_runs(name):
    names = PUBLIC | {"np": np, "pd": pd, "torch": torch}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    with torch.random.fork_rng():
        failed, tried = doctest.DocTestRunner().run(example)
    assert (failed, tried > 0) == (0, True)
