import numpy as np
import pandas as pd
import pytest
import torch

from botorch_regime import Poisson, RegimeHMM, RegimePosterior
from botorch_regime.regimes import read_series

COUNTS = np.random.default_rng(0).poisson(np.repeat([3.0, 9.0, 3.0], 12))


def test_missing_weights_are_filtered_from_the_data():
    fitted = RegimeHMM(Poisson(), 2).fit(COUNTS, seed=0)
    draws = (None, fitted.params, fitted.transitions)
    wrapped = RegimePosterior(*draws, emission=Poisson(), series=COUNTS)
    torch.testing.assert_close(wrapped.weights, fitted.weights)
    with pytest.raises(ValueError, match="series="):
        RegimePosterior(*draws)


def test_data_that_skip_ahead_of_their_calendar_are_flagged():
    months = pd.Series(COUNTS, pd.date_range("2005-01-01", periods=36, freq="MS"))
    with pytest.warns(UserWarning, match="leads to 2007-01-01"):
        read_series(months[:24]).extend(months[30:])
