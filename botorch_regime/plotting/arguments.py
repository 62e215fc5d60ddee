"""Check what a plot is asked to draw, before it opens a figure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from botorch_regime.online import RegimeOptimizer
from botorch_regime.regimes import RegimePosterior


def position_of(choice: int | str, names: Sequence[str], argument: str) -> int:
    """The position of a choice that the user gave by name or by position."""
    if isinstance(choice, str) and choice in names:
        return names.index(choice)
    if isinstance(choice, int | np.integer) and 0 <= choice < len(names):
        return int(choice)
    raise ValueError(
        f"{argument} must be one of {list(names)}, or its position from 0, but is {choice!r}."
    )


def decision_columns(dims: int | Sequence[int], width: int) -> list[int]:
    names = [f"x{i}" for i in range(width)]
    columns = [position_of(dim, names, "A column of x") for dim in np.atleast_1d(dims).tolist()]
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"dims must list columns of x, each once, but is {dims!r}.")
    return columns


def check_posterior(posterior: object) -> None:
    if not isinstance(posterior, RegimePosterior):
        raise TypeError(
            "This plot takes a RegimePosterior, such as `optimizer.posterior` after `observe`; "
            f"got {type(posterior).__name__}."
        )


def check_decided(optimizer: RegimeOptimizer) -> None:
    if not optimizer.decisions:
        raise ValueError("There is no decision to draw yet. Call `decide` or `recommend` first.")
