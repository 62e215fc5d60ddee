"""Unlike problems on which a wrong figure with a tight interval is easily given.

Each simulator uses one input or one path a replication, so a large sample of the forecast gives
its true means.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import poisson

from botorch_regime import (
    Integer,
    Maximize,
    Minimize,
    Poisson,
    Real,
    RegimeHMM,
    RegimeRegression,
    Space,
)

HISTORY = 150
SHIFTS = np.array(
    [[a <= h < b for h in range(14)] for a, b in [(0, 8), (2, 10), (4, 12), (6, 14), (1, 5)]], float
)


def demand(rng, size):
    return pd.Series(
        rng.poisson(40 * rng.gamma(10, 0.1, size)), pd.date_range("2025", periods=size)
    )


def weekly(rng, size):
    dates = pd.date_range("2025", periods=size)
    means = np.array([14, 12, 13, 16, 24, 34, 20])[dates.day_of_week]
    return pd.Series(rng.poisson(means * rng.gamma(25, 0.04, size)), dates)


def switching(rng, size):
    return pd.Series(rng.poisson(np.where(np.cumsum(rng.random(size) < 0.08) % 2, 55, 20)))


def calls(rng, size):
    dates = pd.bdate_range("2025-01-06", periods=size)
    shape = np.array([9, 18, 30, 33, 32, 30, 29, 28, 27, 24, 18, 14, 11, 9]) * 100
    days = np.array([1.15, 1, 0.95, 0.96, 1])[dates.day_of_week] * rng.lognormal(0, 0.04, size)
    return pd.DataFrame(
        rng.poisson(np.outer(days, shape) * rng.lognormal(0, 0.04, (size, 14))), dates
    )


def hourly_calls(rng, size):
    table = calls(rng, size // 14)
    hours = pd.bdate_range("2025-01-06", periods=len(table)).repeat(14)
    hours += pd.to_timedelta(np.arange(len(hours)) % 14 + 7, "h")
    return pd.Series(table.to_numpy().ravel(), hours)


def stocking(shortage):
    """Each unit left over costs one, and `shortage` prices the units that are short."""

    def simulate(x, inputs, n):
        short = inputs.sample(n) - x["q"]
        return {"cost": np.maximum(-short, 0) + shortage(np.maximum(short, 0))}

    return simulate


def breakdown(x, inputs, n):
    return {"cost": x["q"] + 20_000 * (inputs.rng.random(n) < 0.02 * np.exp(-x["q"] / 20))}


def service(x, inputs, n):
    return {"cost": x["q"], "ok": inputs.sample(n) <= x["q"]}


def pricing(x, inputs, n):
    wanted = inputs.sample(n) * np.exp(1 - x["price"] / 4)
    return {"profit": x["price"] * np.minimum(wanted, x["q"]) - 2 * x["q"]}


def perishable(x, inputs, n):
    """The order comes in two days, and what is unsold by the end is thrown away."""
    days = inputs.paths(n)
    early, late = days[:, :2].sum(axis=1), days[:, 2:].sum(axis=1)
    left = np.maximum(inputs.context["stock"] - early, 0) + x["q"] - late
    return {"cost": np.maximum(left, 0) + 3 * np.maximum(-left, 0)}


def roster(x, inputs, n):
    """Erlang's waiting formula, hour by hour."""
    volume, agents = inputs.paths(n).reshape(n, -1), np.array(list(x.values())) @ SHIFTS + 1
    load = np.minimum(volume / 30, agents)
    blocked = poisson.pmf(agents, load) / poisson.cdf(agents, load)
    waits = agents * blocked / (agents - load * (1 - blocked)) * np.exp((load - agents) / 6)
    answered = ((1 - waits).clip(0, 1) * volume).sum(axis=1) / volume.sum(axis=1)
    return {"cost": 25 * agents.sum(), "answered": answered}


@dataclass(frozen=True)
class Case:
    simulator: Any
    objective: Any = Minimize("cost")
    space: Any = field(default_factory=lambda: {"q": Integer(0, 200)})
    stream: Any = demand
    model: Any = field(default_factory=RegimeRegression)
    options: dict[str, Any] = field(default_factory=dict)
    rows_a_stage: int = 1


CASES = {
    "newsvendor": Case(stocking(lambda short: 4 * short)),
    "shortage-50": Case(stocking(lambda short: 50 * short)),
    "shortage-500": Case(stocking(lambda short: 500 * short)),
    "squared-shortage": Case(stocking(lambda short: 5 * short**2)),
    "fixed-fine": Case(stocking(lambda short: 1000 * (short > 0))),
    "rare-loss": Case(breakdown, space={"q": Integer(0, 100)}),
    "service-90": Case(service, Minimize("cost", subject_to="ok >= 0.9")),
    "service-99": Case(service, Minimize("cost", subject_to="ok >= 0.99")),
    "service-99.9": Case(service, Minimize("cost", subject_to="ok >= 0.999")),
    "two-regimes": Case(
        stocking(lambda short: 9 * short), stream=switching, model=RegimeHMM(Poisson(), 2)
    ),
    "season": Case(stocking(lambda short: 4 * short), stream=weekly, options={"budget": 5}),
    "pricing": Case(pricing, Maximize("profit"), {"q": Real(0, 100), "price": Real(2, 12)}),
    "lead-time": Case(
        perishable,
        space=Space({"q": Integer(0, 150)}, context={"stock": Integer(0, 60)}),
        stream=weekly,
        options={"horizon": 5},
    ),
    "roster": Case(
        roster,
        Minimize("cost", subject_to="answered >= 0.8"),
        {f"shift{i}": Integer(0, 120) for i in range(len(SHIFTS))},
        calls,
    ),
}
CASES["roster-paths"] = replace(
    CASES["roster"], stream=hourly_calls, options={"horizon": 14}, rows_a_stage=14
)
