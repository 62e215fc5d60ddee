"""A cost with a spike at a bound: the lot size Q and reorder point r of a stock."""

from typing import Any

import numpy as np

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.streams import MarkovSource
from botorch_regime.regimes import Exponential

_ORDERING, _SHORTAGE = 50.0, 30.0


def lot_size() -> Problem:
    """Two decisions, two regimes of exponential demand, and a cost that grows as 1/Q."""
    return Problem(
        name="lot-size",
        simulator=_simulate,
        expected=_expected,
        bounds=[[2.0, 0.0], [300.0, 200.0]],
        maximize=False,
        emission=Exponential(),
        num_regimes=2,
        source=MarkovSource(params=[4.0, 15.0], transitions=[[0.9, 0.1], [0.1, 0.9]]),
    )


def _cost(lot: Any, reorder_point: Any, demand: np.ndarray, shortfall: np.ndarray) -> np.ndarray:
    """A period's cost, where `shortfall` is what is short in each of its demand / lot cycles."""
    return demand / lot * (_ORDERING + _SHORTAGE * shortfall) + lot / 2 + reorder_point


def _simulate(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    demand, during_delivery = inputs.sample((2, n))
    return _cost(x[0], x[1], demand, np.maximum(during_delivery - x[1], 0))


def _expected(X: np.ndarray, params: np.ndarray) -> np.ndarray:
    lot, reorder_point, mean = X[:, :1], X[:, 1:], params[:, 0]
    return _cost(lot, reorder_point, mean, mean * np.exp(-reorder_point / mean))
