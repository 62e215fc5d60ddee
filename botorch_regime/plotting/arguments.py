"""Check what a plot is asked to draw, before it opens a figure."""

from collections.abc import Sequence

import numpy as np

from botorch_regime.online import RegimeOptimizer
from botorch_regime.online.shell import Optimizer
from botorch_regime.regimes import RegimePosterior

Dims = int | str | Sequence[int | str]


def position_of(choice: int | str, names: Sequence[str], argument: str) -> int:
    """The position of a choice that the user gave by name or by position."""
    if isinstance(choice, str) and choice in names:
        return names.index(choice)
    if isinstance(choice, int | np.integer) and 0 <= choice < len(names):
        return int(choice)
    raise ValueError(
        f"{argument} must be one of {list(names)}, or its position from 0, but is {choice!r}."
    )


def data_column(column: int | str, names: Sequence[str] | None, width: int) -> tuple[int, str]:
    """The position and name of the chosen column, among `width` that may have no `names`."""
    if not names:
        names = ["input"] if width == 1 else [f"input {i}" for i in range(width)]
    position = position_of(column, names, "column")
    return position, names[position]


def decision_names(dims: Dims | None, optimizer: RegimeOptimizer) -> list[str]:
    """The variables that the user gave by name or by position; all of them for None."""
    names = list(optimizer.problem.decisions.variables)
    if dims is None:
        return names
    given = [dims] if isinstance(dims, str) or not np.iterable(dims) else list(dims)
    chosen = [names[position_of(dim, names, "A column of x")] for dim in given]
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"dims must list columns of x, each once, but is {dims!r}.")
    return chosen


def objective_name(optimizer: Optimizer, with_risk: bool = False) -> str:
    objective = optimizer.problem.objective
    name = objective.output or "objective"
    return f"{name}, CVaR at {objective.cvar:g}" if with_risk and objective.cvar else name


def check_posterior(posterior: object) -> None:
    if not isinstance(posterior, RegimePosterior):
        raise TypeError(
            "This plot takes a RegimePosterior, such as `optimizer.posterior` after `observe`; "
            f"got {type(posterior).__name__}."
        )


def check_decided(optimizer: RegimeOptimizer) -> None:
    if not optimizer.decisions:
        raise ValueError("There is no decision to draw yet. Call `decide` or `recommend` first.")
