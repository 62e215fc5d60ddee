"""What the stress problems share: two regimes of Poisson demand, and 20 replications."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import poisson

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.streams import MarkovSource
from botorch_regime.problem.trials import Inputs
from botorch_regime.regimes import Poisson

QUIET, BRISK = 20.0, 45.0

Parts = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
"""Maps `n x d` decisions to `n` fixed costs, and `n x j` costs that grow with the demand."""

Cost = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps `n x d` decisions and `m` demands to their `n x m` costs."""


def stress_problem(
    name: str,
    simulator: Callable[..., np.ndarray],
    expected: Callable[[np.ndarray, np.ndarray], np.ndarray],
    bounds: ArrayLike,
    guess: ArrayLike | None = None,
    **options: Any,
) -> Problem:
    """A cost to minimise over five stages, with the optimizer's default budget and design."""
    return Problem(
        name=name,
        simulator=simulator,
        expected=expected,
        bounds=bounds,
        maximize=False,
        emission=Poisson(),
        num_regimes=2,
        source=MarkovSource(params=[QUIET, BRISK], transitions=[[0.8, 0.2], [0.2, 0.8]]),
        stages=5,
        options={"num_replications": 20, **options},
        guess=guess,
    )


def linear_in_demand(name: str, parts: Parts, bounds: ArrayLike, guess: ArrayLike) -> Problem:
    """A problem in which each varying cost meets its own demand, and exponential noise."""
    return stress_problem(name, partial(_simulate, parts), partial(_expected, parts), bounds, guess)


def _simulate(parts: Parts, x: np.ndarray, inputs: Inputs, n: int) -> np.ndarray:
    fixed, varying = parts(x[None])
    noise = inputs.rng.exponential(size=(n, varying.shape[1]))
    return fixed + (noise * inputs.sample(noise.shape) / QUIET) @ varying[0]


def _expected(parts: Parts, X: np.ndarray, params: np.ndarray) -> np.ndarray:
    fixed, varying = parts(X)
    return fixed[:, None] + np.outer(varying.sum(axis=1), params[:, 0] / QUIET)


def of_demand(name: str, cost: Cost, bounds: ArrayLike, guess: ArrayLike, noise: float) -> Problem:
    """A problem with one demand for all decisions, and a relative `noise` on the whole cost."""

    def simulate(x: np.ndarray, inputs: Inputs, n: int) -> np.ndarray:
        return cost(x[None], inputs.sample(n))[0] * inputs.rng.normal(1, noise, n)

    def expected(X: np.ndarray, params: np.ndarray) -> np.ndarray:
        levels = np.arange(6 * QUIET)
        return cost(X, levels) @ poisson.pmf(levels[:, None], params[:, 0])

    return stress_problem(name, simulate, expected, bounds, guess)


def varied(low: float, high: float, count: int, turn: int = 1) -> np.ndarray:
    """Coefficients between `low` and `high`, even on a log scale, in an order set by `turn`."""
    return np.random.default_rng(turn).permutation(np.geomspace(low, high, count))


def box(low: float, high: float, count: int) -> np.ndarray:
    return np.outer([low, high], np.ones(count))
