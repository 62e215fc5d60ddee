"""Costs that are a sum over the decisions, and are steep somewhere. All but one are convex."""

import numpy as np
from scipy.stats import poisson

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


def lots(count: int, low: float, high: float) -> Problem:
    """Lot sizes: a wall at each lower bound, and upper bounds far too wide."""
    ordering, holding = varied(20, 400, count), varied(0.2, 2, count, 2)
    return linear_in_demand(
        f"lots-{count}",
        lambda X: (X @ holding, ordering / X),
        box(low, high, count),
        np.sqrt(ordering / holding),
    )


def capacities() -> Problem:
    """Six capacities whose delays grow as 1/x^3, over more than six orders of magnitude."""
    delay, price = varied(5, 200, 6), varied(0.5, 3, 6, 2)
    return linear_in_demand(
        "capacities-6", lambda X: (X @ price, delay / X**3), box(0.02, 100, 6), np.full(6, 3.0)
    )


def loads() -> Problem:
    """Eight utilisations: idle time costs, and queues explode at the upper bound."""
    idle, waiting = varied(20, 100, 8), varied(0.1, 1, 8, 2)
    return linear_in_demand(
        "loads-8",
        lambda X: ((1 - X) @ idle, waiting * X / (1 - X)),
        box(0, 0.9995, 8),
        np.full(8, 0.9),
    )


def mixed_walls() -> Problem:
    """Twelve decisions, with the wall at the lower bound for some and the upper for others."""
    steep, price = varied(2, 50, 12), varied(0.5, 3, 12, 2)
    is_upper = np.arange(12) % 2 == 1

    def parts(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        room = np.where(is_upper, 50.1 - X, X)
        return room @ price, steep / room

    return linear_in_demand("mixed-12", parts, box(0.1, 50, 12), np.where(is_upper, 46.0, 4.0))


def queues() -> Problem:
    """Four service rates. Each has a wall inside the box, at an arrival rate that moves."""
    shares, price = varied(0.4, 1, 4), varied(1, 2, 4, 2)

    def cost(X: np.ndarray, rates: np.ndarray) -> np.ndarray:
        arrivals = rates[:, None] * shares
        spare = X[:, None] - arrivals
        # Close to arrivals / spare, until a backlog grows in step with the shortfall.
        return 2 * arrivals * 2 / (spare + np.hypot(spare, 2)) + X[:, None] * price

    def simulate(x: np.ndarray, inputs: Inputs, n: int) -> np.ndarray:
        each = cost(x[None], np.array([inputs.params["mean"]]))[0, 0]
        return x @ price + inputs.rng.exponential(size=(n, 4)) @ (each - x * price)

    return stress_problem(
        "queues-4",
        simulate,
        lambda X, params: cost(X, params[:, 0]).sum(axis=-1),
        box(5, 150, 4),
        60 * shares,
    )


def wide() -> Problem:
    """Three settings whose best values lie amid bounds a hundred times too wide."""
    targets = np.array([3.0, -8.0, 14.0])
    return linear_in_demand(
        "wide-3",
        lambda X: (np.hypot(X - targets, 5).sum(axis=1), np.hypot(X - targets - 10, 5) / 2),
        box(-1000, 1500, 3),
        targets + 4,
    )


def wide_order() -> Problem:
    """One order, whose upper bound is three hundred times too high."""
    return of_demand(
        "wide-1", lambda X, demand: X + 4 * np.maximum(demand - X, 0), box(0, 1e4, 1), [30], 0.0
    )


def needle() -> Problem:
    """A bowl, with a well on its side that is about a fortieth of the range wide."""

    def cost(X: np.ndarray, demand: np.ndarray) -> np.ndarray:
        well = 12 * np.exp(-np.square((X - 7.3) / 0.07))
        return 20 + np.square(X - demand / 10) / 8 - well

    return of_demand("needle-1", cost, box(0, 10, 1), [7.3], 0.1)


def newsvendors(count: int) -> Problem:
    """Whole numbers of units to stock, for many products."""
    shortage, sizes = varied(2, 8, count), varied(0.5, 1.5, count, 2)

    def simulate(x: np.ndarray, inputs: Inputs, n: int) -> np.ndarray:
        return x.sum() + np.maximum(sizes * inputs.sample((n, count)) - x, 0) @ shortage

    def expected(X: np.ndarray, params: np.ndarray) -> np.ndarray:
        levels = np.arange(int(6 * QUIET))
        short = np.maximum(sizes[:, None] * levels - X[..., None], 0)
        chances = poisson.pmf(levels[:, None], params[:, 0])
        return X.sum(axis=1)[:, None] + shortage @ short @ chances

    return stress_problem(
        f"newsvendors-{count}",
        simulate,
        expected,
        box(0, 100, count),
        35 * sizes,
        integer_dims=list(range(count)),
    )
