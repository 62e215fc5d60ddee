"""A maximisation in large units: how many costly, perishable units to stock."""

from typing import Any

import numpy as np
from scipy.special import gammaln, pdtr

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.streams import MarkovSource
from botorch_regime.regimes import Poisson

_PRICE = 250_000.0
_COST = 110_000.0


def revenue() -> Problem:
    """One decision, three regimes of Poisson demand, net revenue of about 1e7."""
    return Problem(
        name="revenue",
        simulator=_simulate,
        expected=_expected,
        bounds=[[20.0], [200.0]],
        maximize=True,
        emission=Poisson(),
        num_regimes=3,
        source=MarkovSource(
            params=[60.0, 85.0, 120.0],
            transitions=[[0.8, 0.15, 0.05], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]],
        ),
    )


def _simulate(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    return _PRICE * np.minimum(x[0], inputs.sample(n)) - _COST * x[0]


def _expected(X: np.ndarray, params: np.ndarray) -> np.ndarray:
    # The distribution function is the costly part, and nearby decisions share it.
    whole, rows = np.unique(np.floor(X[:, 0]), return_inverse=True)
    whole, mean = whole[:, None], params[:, 0]
    at_most = pdtr(whole, mean)[rows]
    exactly = np.exp(whole * np.log(mean) - mean - gammaln(whole + 1))[rows]
    # E[demand; demand <= j] is mean * P(demand < j).
    sales = mean * (at_most - exactly) + X * (1 - at_most)
    return _PRICE * sales - _COST * X
