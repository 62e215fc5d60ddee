"""A maximisation in large units: how many costly, perishable units to stock."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import gammaincc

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
    # gammaincc(j + 1, mean) is P(demand <= j), and E[demand; demand <= j] is
    # mean * P(demand <= j - 1).
    whole, mean = np.floor(X), params[:, 0]
    sales = mean * gammaincc(whole, mean) + X * (1 - gammaincc(whole + 1, mean))
    return _PRICE * sales - _COST * X
