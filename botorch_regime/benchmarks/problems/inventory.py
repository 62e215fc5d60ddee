"""The paper's (s, S) inventory problems under the market regimes of 2008-09 (its Section 6.2)."""

import os
from typing import Any

import numpy as np
import pandas as pd
from torch.distributions import Gamma

from botorch_regime.benchmarks.label_files import read_labels
from botorch_regime.benchmarks.problem import PAPER_OPTIONS, Problem
from botorch_regime.benchmarks.problems.market import (
    bull_bear_labels,
    growth_inflation_labels,
    months,
)
from botorch_regime.benchmarks.streams import LabelledSource
from botorch_regime.jit import compiled
from botorch_regime.regimes import Exponential

_ORDER_COST = 100.0
_UNIT_COST = 1.0
_HOLDING_COST = 1.0
_SHORTAGE_COST = 100.0
_WARM_UP = 100
_PERIODS = 1000
_STAGES = 24


def inventory_2(regimes: str | os.PathLike | None = None) -> Problem:
    """Mean demand 20 in bull months and 1 in bear months."""
    span = months("2004-01", "2009-12")
    labels = bull_bear_labels(span) if regimes is None else read_labels(regimes, (1, 2), span)
    return _inventory("inventory-2", [20.0, 1.0], labels, Gamma(1.0, 1.0))


def inventory_4(regimes: str | os.PathLike | None = None) -> Problem:
    """Mean demand 30, 18, 12 or 1, by whether growth and inflation are high or low."""
    span = months("2000-01", "2009-12")
    if regimes is None:
        labels = growth_inflation_labels(span)
    else:
        # The published file numbers the four regimes in another order than the paper.
        labels = read_labels(regimes, (2, 1, 4, 3), span)
    return _inventory("inventory-4", [30.0, 18.0, 12.0, 1.0], labels, Gamma(1.0, 0.1))


def _inventory(name: str, means: list[float], labels: pd.Series, rate_prior: Gamma) -> Problem:
    return Problem(
        name=name,
        simulator=_simulate,
        expected=_long_run_cost,
        bounds=[[1.0, 70.0], [69.0, 250.0]],
        maximize=False,
        emission=Exponential(rate_prior=rate_prior),
        num_regimes=len(means),
        source=LabelledSource(means, labels),
        history=len(labels) - _STAGES,
        stages=_STAGES,
        options=PAPER_OPTIONS | {"num_replications": 10},
        decision_names=("reorder point s", "order-up-to level S"),
    )


def _simulate(x: np.ndarray, inputs: Any, n: int) -> np.ndarray:
    demand = np.asarray(inputs.sample((n, _WARM_UP + _PERIODS)), dtype=float)
    # Under slow demand a replication holds only a few order cycles. Starting each at a random
    # point of its cycle keeps the mean cost at its long-run value.
    initial_stock = inputs.rng.uniform(x[0], x[1], n)
    return _mean_costs(float(x[0]), float(x[1]), initial_stock, demand)


@compiled
def _mean_costs(s: float, S: float, initial_stock: np.ndarray, demand: np.ndarray) -> np.ndarray:
    totals = np.zeros(len(demand))
    for replication in range(len(demand)):
        stock = initial_stock[replication]
        for period in range(_WARM_UP + _PERIODS):
            cost = 0.0
            if stock < s:
                cost = _ORDER_COST + _UNIT_COST * (S - stock)
                stock = S
            stock -= demand[replication, period]
            cost += _HOLDING_COST * stock if stock > 0 else -_SHORTAGE_COST * stock
            if period >= _WARM_UP:
                totals[replication] += cost
    return totals / _PERIODS


def _long_run_cost(X: np.ndarray, params: np.ndarray) -> np.ndarray:
    """The cost of an order cycle over its length, for exponential demand."""
    s, S, mean = X[:, :1], X[:, 1:], params[:, 0]
    holding = _HOLDING_COST * (s - mean + (S**2 - s**2) / (2 * mean))
    shortage = (_HOLDING_COST + _SHORTAGE_COST) * mean * np.exp(-s / mean)
    return _UNIT_COST * mean + (_ORDER_COST + holding + shortage) / (1 + (S - s) / mean)
