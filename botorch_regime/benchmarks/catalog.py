"""The problems by name."""

import os
from collections.abc import Callable
from functools import partial

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.problems.inventory import inventory_2, inventory_4
from botorch_regime.benchmarks.problems.lot_size import lot_size
from botorch_regime.benchmarks.problems.multimodal import multimodal
from botorch_regime.benchmarks.problems.portfolio import portfolio_hml, portfolio_smb
from botorch_regime.benchmarks.problems.quadratic import exponential, gaussian
from botorch_regime.benchmarks.problems.revenue import revenue
from botorch_regime.benchmarks.problems.stress import coupled, walls

STRESS_PROBLEMS: dict[str, Callable[..., Problem]] = {
    "network-13": coupled.network,
    "production-12": coupled.production,
    "bowl-8": coupled.bowl,
    "lots-10": partial(walls.lots, 10, 1, 500),
    "lots-20": partial(walls.lots, 20, 0.1, 3000),
    "capacities-6": walls.capacities,
    "loads-8": walls.loads,
    "mixed-12": walls.mixed_walls,
    "queues-4": walls.queues,
    "cone-4": coupled.cone,
    "pooled-6": coupled.pooled,
    "series-6": coupled.series,
    "bottleneck-5": coupled.bottleneck,
    "wide-1": walls.wide_order,
    "wide-3": walls.wide,
    "needle-1": walls.needle,
    "valley": coupled.valley,
    "penalty-1": partial(coupled.penalty, 1),
    "penalty-4": partial(coupled.penalty, 4),
    "newsvendors-5": partial(walls.newsvendors, 5),
    "newsvendors-50": partial(walls.newsvendors, 50),
}
PROBLEMS: dict[str, Callable[..., Problem]] = {
    "exponential": exponential,
    "gaussian": gaussian,
    "inventory-2": inventory_2,
    "inventory-4": inventory_4,
    "portfolio-smb": portfolio_smb,
    "portfolio-hml": portfolio_hml,
    "revenue": revenue,
    "multimodal": multimodal,
    "lot-size": lot_size,
    **STRESS_PROBLEMS,
}
_LABELLED = ("inventory-2", "inventory-4")


def get_problem(name: str, regimes: str | os.PathLike | None = None) -> Problem:
    """Return a built-in problem.

    Args:
        name: `exponential`, `gaussian`, `inventory-2`, `inventory-4`, `portfolio-smb`,
            `portfolio-hml`, `revenue`, `multimodal`, `lot-size`, or one of the stress problems
            that the manual lists, such as `network-13`.
        regimes: For an inventory problem, a file of monthly regime labels to use in place of
            the default ones.
    """
    if name not in PROBLEMS:
        raise ValueError(f"Unknown problem {name!r}. Choose from: {', '.join(PROBLEMS)}.")
    if regimes is None:
        return PROBLEMS[name]()
    if name not in _LABELLED:
        raise ValueError(f"Only {' and '.join(_LABELLED)} take a label file; {name} does not.")
    return PROBLEMS[name](regimes)
