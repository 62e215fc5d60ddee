"""The problems by name."""

from __future__ import annotations

import os
from collections.abc import Callable

from botorch_regime.benchmarks.inventory import inventory_2, inventory_4
from botorch_regime.benchmarks.lot_size import lot_size
from botorch_regime.benchmarks.multimodal import multimodal
from botorch_regime.benchmarks.portfolio import portfolio_hml, portfolio_smb
from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.quadratic import exponential, gaussian
from botorch_regime.benchmarks.revenue import revenue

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
}
_LABELLED = ("inventory-2", "inventory-4")


def get_problem(name: str, regimes: str | os.PathLike | None = None) -> Problem:
    """Return a built-in problem.

    Args:
        name: `exponential`, `gaussian`, `inventory-2`, `inventory-4`, `portfolio-smb`,
            `portfolio-hml`, `revenue`, `multimodal` or `lot-size`.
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
