"""The predicted objective, along one or two decision variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from botorch_regime.online import Decision, RegimeOptimizer
from botorch_regime.plotting import arguments, style
from botorch_regime.problem.region import Region

_Z = ndtri(0.975)
_GRID_SIZES = {1: 200, 2: 50}
_POINT: dict[str, Any] = {"linestyle": "", "markeredgecolor": "white", "clip_on": False}


def plot_objective(
    optimizer: RegimeOptimizer,
    *,
    dims: int | Sequence[int] | None = None,
    regime: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw this stage's predicted objective, and the last decision.

    Along one variable, each regime has a curve, and their average has the GP's 95% band. Over two,
    the average is drawn as contours, with each regime's best point, and a dashed line around the
    points whose band reaches the best prediction.

    The other variables stay at the last decision, unless an equality constraint moves them.
    Infeasible points are left blank, and a narrow spike of bad values runs off the scale.

    Args:
        optimizer: An optimizer that has made a decision.
        dims: One or two columns of x. By default the first two, or one if only one is free.
        regime: Draw only the objective under this regime.
        ax: Where to draw.
    """
    arguments.check_decided(optimizer)
    space, decision = optimizer.problem.region, optimizer.decisions[-1]
    if dims is None:
        free = np.flatnonzero(space.bounds[0] < space.bounds[1])
        dims = free[: np.clip(len(free) - len(space.equalities), 1, 2)].tolist()
    columns = arguments.decision_columns(dims, space.dim)
    if len(columns) not in (1, 2):
        raise ValueError(f"dims must be one or two columns of x, but is {dims!r}.")
    ticks = [_ticks(space, column, _GRID_SIZES[len(columns)]) for column in columns]
    X = _slice(space, decision.x, columns, ticks)
    feasible = optimizer.is_feasible(X)
    if feasible.sum() <= max(map(len, ticks[1:]), default=1) or min(map(len, ticks)) < 2:
        raise ValueError(
            f"The bounds and constraints leave no room to vary the columns {columns} of x. "
            "Choose fewer or other dims."
        )
    prediction = optimizer.objective(X)
    table = np.vstack([prediction.mean, prediction.sd, prediction.by_regime.T])
    mean, sd, *by_regime = np.ma.masked_invalid(np.where(feasible, table, np.nan)).reshape(
        len(table), *map(len, ticks)
    )
    regimes = dict(enumerate(by_regime))
    if regime is not None:
        if regime not in regimes:
            raise ValueError(f"regime must be from 0 to {len(regimes) - 1}, but is {regime!r}.")
        regimes = {regime: regimes[regime]}

    sign = -1 if optimizer.maximize else 1
    ax = style.axes_or_new(ax)
    ax.set_xlabel(f"x{columns[0]}")
    if len(columns) == 1:
        dots = "." if space.is_integer[columns[0]] and len(ticks[0]) <= 60 else ""
        for number, values in regimes.items():
            ax.plot(ticks[0], values, marker=dots, label=f"regime {number}", **style.line(number))
        if regime is None:
            ax.fill_between(ticks[0], mean - _Z * sd, mean + _Z * sd, color="0.8", label="95% band")
            ax.plot(ticks[0], mean, color="black", linewidth=2, marker=dots, label="average")
        drawn = optimizer.objective(decision.x[None])
        height = drawn.mean[0] if regime is None else drawn.by_regime[0, regime]
        _mark(ax, optimizer, decision, decision.x[columns[0]], height)
        ax.set_ylabel("predicted objective")
        if limits := _without_spike(np.ma.stack(list(regimes.values())), sign):
            margin = 0.05 * (limits[1] - limits[0])
            ax.set_ylim(limits[0] - margin, limits[1] + margin)
    else:
        _contours(ax, ticks, mean if regime is None else regimes[regime], regime, sign)
        if regime is None:
            _outline(ax, ticks, sign * mean - _Z * sd - (sign * mean).min())
        for number, values in regimes.items():
            best = X[(sign * values).argmin(), columns]
            label = f"best in regime {number}"
            ax.plot(*best, markersize=8, label=label, **_POINT, **style.marker(number))
        _mark(ax, optimizer, decision, *decision.x[columns])
        ax.set_ylabel(f"x{columns[1]}")
    style.whole_ticks(ax, space.is_integer[columns])
    style.legend_above(ax)
    return ax


def _ticks(space: Region, column: int, count: int) -> np.ndarray:
    values = np.linspace(space.bounds[0, column], space.bounds[1, column], count)
    return np.unique(values.round() if space.is_integer[column] else values)


def _slice(
    space: Region, anchor: np.ndarray, columns: list[int], ticks: list[np.ndarray]
) -> np.ndarray:
    """A grid through `anchor`, one point a row."""
    grid = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1).reshape(-1, len(columns))
    X = np.tile(anchor, (len(grid), 1))
    X[:, columns] = grid
    if len(space.equalities):
        # The others give way in proportion to their room, so shares of a whole keep their ratios.
        matrix, totals = space.equalities[:, :-1], space.equalities[:, -1]
        room = np.sqrt(anchor - space.bounds[0] + 1e-9 * np.ptp(space.bounds, axis=0))
        room[columns] = 0
        X += (totals - X @ matrix.T) @ np.linalg.pinv(matrix * room).T * room
    return X


def _without_spike(values: np.ndarray, sign: int) -> list[float] | None:
    """The range of all but the worst tenth of `values`, if that tenth would dwarf the rest."""
    best, bulk, worst = np.quantile(sign * np.ma.compressed(values), [0, 0.9, 1])
    return sorted([sign * best, sign * bulk]) if worst - bulk > 3 * (bulk - best) > 0 else None


def _contours(
    ax: Axes, ticks: list[np.ndarray], values: np.ndarray, regime: int | None, sign: int
) -> None:
    scale: dict[str, Any] = {"levels": 14}
    if limits := _without_spike(values, sign):
        levels = MaxNLocator(14).tick_values(*limits)
        scale = {"levels": levels, "extend": "max" if sign > 0 else "min"}
    filled = ax.contourf(*ticks, values.T, cmap="cividis", **scale)
    label = "predicted objective" + ("" if regime is None else f" in regime {regime}")
    ax.figure.colorbar(filled, ax=ax, label=label)


def _outline(ax: Axes, ticks: list[np.ndarray], excess: np.ndarray) -> None:
    """Draw the line where `excess` is zero, in black on white so that it shows on any colour."""
    if excess.min() < 0 < excess.max():
        ax.contour(*ticks, excess.T, levels=[0], colors="white", linewidths=2.5)
        ax.contour(*ticks, excess.T, levels=[0], colors="black", linewidths=1, linestyles="--")
        ax.plot([], [], "k--", linewidth=1, label="could be best")


def _mark(ax: Axes, optimizer: RegimeOptimizer, decision: Decision, *point: float) -> None:
    label = "decision" if decision.stage == optimizer.num_stages else "last decision"
    ax.plot(*point, marker="*", markersize=15, color=style.HIGHLIGHT, label=label, **_POINT)
