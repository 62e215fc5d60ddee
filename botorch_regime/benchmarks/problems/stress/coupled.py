"""Costs in which the best value of each decision depends on the others."""

import numpy as np
from scipy.stats import ortho_group, poisson, qmc

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.problems.stress.common import (
    QUIET,
    box,
    linear_in_demand,
    of_demand,
    stress_problem,
    varied,
)
from botorch_regime.problem.trials import Inputs

# The network of SimOpt's problem SAN-1: where each arc starts and ends.
_STARTS = (0, 0, 1, 1, 1, 2, 3, 3, 4, 4, 5, 6, 7)
_ENDS = (1, 2, 2, 3, 5, 5, 4, 6, 5, 7, 8, 7, 8)


def network() -> Problem:
    """Thirteen mean durations: the longest path through a project, plus the cost of haste."""
    draws = -np.log(qmc.Sobol(13, seed=0).random_base2(11))

    def longest_path(durations: np.ndarray) -> np.ndarray:
        reached = np.zeros((9, *durations.shape[:-1]))
        for arc, (start, end) in enumerate(zip(_STARTS, _ENDS, strict=True)):
            reached[end] = np.maximum(reached[end], reached[start] + durations[..., arc])
        return reached[-1]

    def simulate(x: np.ndarray, inputs: Inputs, n: int) -> np.ndarray:
        durations = x * inputs.rng.exponential(inputs.params["mean"] / QUIET, (n, 13))
        return longest_path(durations) + (1 / x).sum()

    def expected(X: np.ndarray, params: np.ndarray) -> np.ndarray:
        paths = np.array([longest_path(x * draws).mean() for x in X])
        return np.outer(paths, params[:, 0] / QUIET) + (1 / X).sum(axis=1)[:, None]

    return stress_problem("network-13", simulate, expected, box(0.1, 10, 13), np.ones(13))


def production() -> Problem:
    """Twelve inputs of one Cobb-Douglas plant, which pays for the time that the demand takes."""
    powers, price = varied(0.05, 0.2, 12), varied(0.5, 3, 12, 2)
    return linear_in_demand(
        "production-12",
        lambda X: (X @ price, 300 * np.exp(-np.log(X) @ powers)[:, None] * np.full(4, 0.25)),
        box(0.05, 50, 12),
        np.full(12, 4.0),
    )


def bowl() -> Problem:
    """A rotated quadratic in eight decisions, whose centre moves with the demand."""
    axes = ortho_group.rvs(8, random_state=0) * np.geomspace(0.3, 1.5, 8)
    centre, pull = varied(2, 7, 8), varied(3, 8, 8, 2)
    return linear_in_demand(
        "bowl-8",
        lambda X: (10 + np.square((X - centre) @ axes).sum(axis=1), np.square(X - pull) / 8),
        box(0, 10, 8),
        centre,
    )


def valley() -> Problem:
    """Two decisions whose sum matters much and whose split matters little, under heavy noise."""

    def parts(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cover = X[:, 0] + 0.5 * X[:, 1]
        varying = [400 + 4000 * np.exp(-cover / 400), 3000 / (X[:, 1] + 30) + X[:, 1] / 12]
        return cover, np.stack(varying, axis=1)

    return linear_in_demand("valley", parts, [[0, 1], [3000, 3000]], [1000, 200])


def pooled() -> Problem:
    """Six stocks that stand in for each other, so that the cost turns sharply with their sum."""
    price = varied(1, 1.5, 6)

    def cost(X: np.ndarray, demand: np.ndarray) -> np.ndarray:
        short = np.maximum(demand - X.sum(axis=1, keepdims=True), 0)
        return (X @ price + np.square(X).sum(axis=1) / 50)[:, None] + 5 * short

    return of_demand("pooled-6", cost, box(0, 40, 6), np.full(6, 6.0), 0.0)


def series() -> Problem:
    """Six reliabilities in series. Raising one alone gains nothing, so the rest is a plateau."""
    upkeep = varied(0.2, 1, 6)

    def cost(X: np.ndarray, demand: np.ndarray) -> np.ndarray:
        return (1 / (1 - X) @ upkeep)[:, None] + 5 * np.outer(1 - X.prod(axis=1), demand)

    return of_demand("series-6", cost, box(0, 0.9999, 6), np.full(6, 0.92), 0.0)


def bottleneck() -> Problem:
    """Five machines in a line, which makes a little less than the slowest of them."""
    speeds = varied(0.5, 2, 5)

    def cost(X: np.ndarray, demand: np.ndarray) -> np.ndarray:
        made = ((X * speeds) ** -30).sum(axis=1, keepdims=True) ** (-1 / 30)
        return X.sum(axis=1, keepdims=True) / 5 + 5 * np.maximum(demand - made, 0)

    return of_demand("bottleneck-5", cost, box(1, 200, 5), 45 / speeds, 0.0)


def cone() -> Problem:
    """Four settings whose errors multiply, over eight orders of magnitude."""

    def cost(X: np.ndarray, demand: np.ndarray) -> np.ndarray:
        return 10 + np.exp(np.abs(X[..., None] - demand / 10).sum(axis=1) / 4)

    return of_demand("cone-4", cost, box(-20, 20, 4), np.full(4, 3.0), 0.3)


def penalty(count: int) -> Problem:
    """Stocks that share a store. Past its size the simulator gives up, and returns 1e9."""
    shortage, room = varied(3, 6, count), 62.0 * count

    def simulate(x: np.ndarray, inputs: Inputs, n: int) -> np.ndarray:
        cost = x.sum() + np.maximum(inputs.sample((n, count)) - x, 0) @ shortage
        return np.where(x.sum() > room, 1e9, cost)

    def expected(X: np.ndarray, params: np.ndarray) -> np.ndarray:
        levels = np.arange(int(6 * QUIET))
        short = shortage @ np.maximum(levels - X[..., None], 0)
        total = X.sum(axis=1)[:, None]
        return np.where(total > room, 1e9, total + short @ poisson.pmf(levels[:, None], params.T))

    return stress_problem(
        f"penalty-{count}", simulate, expected, box(0, 100, count), np.full(count, 35.0)
    )
