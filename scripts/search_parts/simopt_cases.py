"""SimOpt's problems, each with one input parameter that follows a given two-regime forecast."""

from __future__ import annotations

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import norm
from simopt.directory import problem_directory

STAGES, BUDGET, REPLICATIONS = 5, 30, 10
_DRAWS, _SPREAD = 20, 0.05


@dataclass
class Case:
    """A SimOpt problem as a cost to minimise.

    Attributes:
        problem: SimOpt's name for it.
        factor: The model factor that is the input parameter.
        levels: Its value in each regime.
        lower: The lower bounds of the decisions.
        upper: Their upper bounds.
        whole: The columns that are whole numbers.
        fixed: Model factors that differ from SimOpt's defaults.
        convert: Turns the parameter, at a decision, into the factor's value.
        judged_on: The replications that score a decision.
    """

    problem: str
    factor: str
    levels: tuple[float, float]
    lower: Sequence[float]
    upper: Sequence[float]
    whole: Sequence[int] = ()
    fixed: dict[str, Any] = field(default_factory=dict)
    convert: Callable[[float, tuple], Any] = lambda value, x: value
    judged_on: int = 600

    @cached_property
    def instance(self) -> Any:
        return problem_directory[self.problem](model_fixed_factors=self.fixed)

    @property
    def dim(self) -> int:
        return len(self.lower)

    @property
    def start(self) -> np.ndarray:
        """SimOpt's own initial solution."""
        return np.clip(self.instance.factors["initial_solution"], self.lower, self.upper)

    @property
    def params(self) -> np.ndarray:
        """Draws x regimes: values of the parameter, spread as in a posterior."""
        return np.outer(1 + _SPREAD * norm.ppf((np.arange(_DRAWS) + 0.5) / _DRAWS), self.levels)

    def trials(self, stage: int) -> int:
        """The simulations of a stage: what `RegimeOptimizer` spends by default."""
        return BUDGET + (stage == 0) * 2 * max(20, 4 * self.dim)

    def cost(self, x: Sequence[float], value: float, seed: int) -> float:
        """One replication."""
        problem = self.instance
        point = tuple(round(v) if i in self.whole else float(v) for i, v in enumerate(x))
        problem.model.factors.update(problem.vector_to_factor_dict(point))
        problem.model.factors[self.factor] = self.convert(value, point)
        streams = [random.Random(8 * int(seed) + i) for i in range(problem.model.n_rngs)]
        problem.model.before_replicate(streams)
        return -problem.minmax[0] * float(problem.replicate(point).objectives[0].value())

    def forecast_cost(self, x: Sequence[float], brisk: float, seed: int, index: int) -> float:
        """Replication `index` under the forecast, whose regimes take turns in due proportion."""
        regime = int((seed * 0.7548777 + index * 0.618034) % 1 < brisk)
        return self.cost(x, self._params[(seed + 7 * index) % _DRAWS, regime], seed + index)

    def judge(self, x: Sequence[float], brisk: float) -> float:
        """The cost under the forecast, on replications that no solver has seen."""
        indices = range(self.judged_on)
        return float(np.mean([self.forecast_cost(x, brisk, 2**40, i) for i in indices]))

    @cached_property
    def _params(self) -> np.ndarray:
        return self.params


def brisk_chance(seed: int, stage: int) -> float:
    """The forecast's weight on the second regime; it flips every second stage."""
    return 0.8 if (stage + seed) // 2 % 2 else 0.2


CASES = {
    "queue": Case("MM1-1", "lambda", (1.5, 2.5), [1], [10], judged_on=300),
    "newsvendor": Case("CNTNEWS-1", "Burr_k", (20, 6), [0], [2], judged_on=5000),
    "dual-sourcing": Case(
        "DUALSOURCING-1", "mu", (30, 40), [0, 0], [150, 250], (0, 1), {"n_days": 200}, judged_on=400
    ),
    "inventory": Case("SSCONT-1", "demand_mean", (100, 250), [0, 1], [3000, 3000], judged_on=1000),
    "iron-ore": Case("IRONORECONT-1", "mean_price", (100, 115), [0, 0, 0], [200, 200, 200]),
    "substitution": Case(
        "DYNAMNEWS-1",
        "num_customer",
        (30, 50),
        [0] * 10,
        [20] * 10,
        tuple(range(10)),
        convert=lambda value, x: round(value),
        judged_on=200,
    ),
    "network": Case(
        "SAN-1",
        "arc_means",
        (1, 2.5),
        [0.1] * 13,
        [10] * 13,
        convert=lambda value, x: tuple(value * mean for mean in x),
        judged_on=2000,
    ),
}
