"""The predicted objective, along one or two decision variables."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from botorch_regime.online import Decision, RegimeOptimizer
from botorch_regime.plotting import arguments, style
from botorch_regime.problem.region import Region
from botorch_regime.problem.variables import Choice

_Z = ndtri(0.975)
_GRID_SIZES = {1: 200, 2: 50}
_BROKEN: dict[str, Any] = {
    "facecolor": "none",
    "edgecolor": "0.6",
    "hatch": "//",
    "linewidth": 0,
    "label": "likely breaks a constraint",
}
_POINT: dict[str, Any] = {"linestyle": "", "markeredgecolor": "white", "clip_on": False}


def plot_objective(
    optimizer: RegimeOptimizer,
    *,
    dims: arguments.Dims | None = None,
    regime: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw this stage's predicted objective, and the last decision.

    Along one variable, each regime has a curve, and their average has the GP's 95% band. Over two,
    the average is drawn as contours, with each regime's best point, and a dashed line around the
    feasible points whose band reaches the best prediction.

    The other variables stay at the last decision, unless an equality constraint moves them.
    Points outside the space are left blank, those that break `subject_to` are hatched,
    and a narrow spike of bad values runs off the scale.

    Args:
        optimizer: An optimizer that has made a decision.
        dims: One or two variables that are numbers, by name or position. By default the first
            two, or one if only one is free. A `Choice` can be drawn alone.
        regime: Draw only the objective under this regime.
        ax: Where to draw.
    """
    arguments.check_decided(optimizer)
    problem, decision = optimizer.problem, optimizer.decisions[-1]
    space, encoding = problem.region, problem.decisions
    names = _usual_names(optimizer) if dims is None else arguments.decision_names(dims, optimizer)
    variables = [encoding.variables[name] for name in names]
    is_choice = any(isinstance(variable, Choice) for variable in variables)
    if len(names) not in (1, 2) or (is_choice and len(names) > 1):
        raise ValueError(f"dims must be one or two numbers of x, or one Choice, but is {dims!r}.")
    columns = [encoding.columns[name].start for name in names]
    positions = [list(encoding.variables).index(name) for name in names]
    chosen = problem.numbers(decision.x)
    if is_choice:
        ticks = [np.arange(variables[0].width, dtype=float)]
        numbers = np.where(np.arange(len(chosen)) == positions[0], ticks[0][:, None], chosen)
    else:
        ticks = [_ticks(space, column, _GRID_SIZES[len(columns)]) for column in columns]
        numbers = encoding.decode(_slice(space, encoding.encode(chosen), columns, ticks))
        ticks = [
            np.exp(t) if n in encoding.logged else t for n, t in zip(names, ticks, strict=True)
        ]
    X = numbers if problem.space is None else [encoding.named(row) for row in numbers]
    feasible = optimizer.is_feasible(X) & space.contains(encoding.encode(numbers), 1e-8)
    if feasible.sum() <= max(map(len, ticks[1:]), default=1) or min(map(len, ticks)) < 2:
        raise ValueError(
            f"The bounds and constraints leave no room to vary {names}. Choose fewer or other dims."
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
    elif len(regimes) == 1:
        regimes = {}  # It is the average.

    sign = -1 if optimizer.maximize else 1
    ax = style.axes_or_new(ax)
    label = style.as_text(f"predicted {arguments.objective_name(optimizer, with_risk=True)}")
    is_broken = (prediction.chances < 0.5).any(axis=1).reshape(mean.shape)
    if len(columns) == 1:
        dots = "." if space.is_integer[columns[0]] and len(ticks[0]) <= 60 else ""
        for number, values in regimes.items():
            ax.plot(ticks[0], values, marker=dots, label=f"regime {number}", **style.line(number))
        if regime is None:
            ax.fill_between(ticks[0], mean - _Z * sd, mean + _Z * sd, color="0.8", label="95% band")
            ax.plot(ticks[0], mean, color="black", linewidth=2, marker=dots, label="average")
        drawn = optimizer.objective(decision.x)
        height = drawn.mean[0] if regime is None else drawn.by_regime[0, regime]
        _mark(ax, optimizer, decision, chosen[positions[0]], height)
        ax.set_ylabel(label)
        if is_broken.any():
            across = ax.get_xaxis_transform()
            ax.fill_between(ticks[0], 0, 1, where=is_broken, transform=across, **_BROKEN)
        if limits := _without_spike(np.ma.stack(list(regimes.values()) or [mean]), sign):
            margin = 0.05 * (limits[1] - limits[0])
            ax.set_ylim(limits[0] - margin, limits[1] + margin)
    else:
        _contours(
            ax,
            ticks,
            mean if regime is None else regimes[regime],
            label + ("" if regime is None else f" in regime {regime}"),
            sign,
        )
        if is_broken.any():
            ax.contourf(*ticks, is_broken.T * 1.0, levels=[0.5, 1.5], colors="none", hatches=["//"])
            ax.fill_between([], [], **_BROKEN)
        is_out = is_broken & ~is_broken.all()
        if regime is None:
            excess = sign * mean - _Z * sd - np.ma.masked_where(is_out, sign * mean).min()
            _outline(ax, ticks, np.ma.where(is_out, abs(excess), excess))
        for number, values in regimes.items():
            best = numbers[np.ma.masked_where(is_out, sign * values).argmin(), positions]
            ax.plot(
                *best,
                markersize=8,
                label=f"best in regime {number}",
                **_POINT,
                **style.marker(number),
            )
        _mark(ax, optimizer, decision, *chosen[positions])
        style.variable_axis(ax, "y", names[1], variables[1])
    style.whole_ticks(ax, space.is_integer[columns] & ~space.is_log[columns])
    style.variable_axis(ax, "x", names[0], variables[0])
    style.legend_above(ax)
    return ax


def _usual_names(optimizer: RegimeOptimizer) -> list[str]:
    space, encoding = optimizer.problem.region, optimizer.problem.decisions
    is_free = (space.bounds[0] < space.bounds[1]) & ~space.is_choice
    free = [name for name, columns in encoding.columns.items() if is_free[columns.start]]
    count = np.clip(len(free) - len(space.equalities) + len(space.choices), 1, 2)
    return (free or list(encoding.variables))[:count]


def _ticks(space: Region, column: int, count: int) -> np.ndarray:
    spaced = np.geomspace if space.is_log[column] else np.linspace
    values = spaced(space.bounds[0, column], space.bounds[1, column], count)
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
        room = np.sqrt(
            np.maximum(anchor - space.bounds[0], 0) + 1e-9 * np.ptp(space.bounds, axis=0)
        )
        room[columns] = room[space.is_choice] = 0
        X += (totals - X @ matrix.T) @ np.linalg.pinv(matrix * room).T * room
    return space.snapped(X, 2e-9)


def _without_spike(values: np.ndarray, sign: int) -> list[float] | None:
    """The range of all but the worst tenth of `values`, if that tenth would dwarf the rest."""
    best, bulk, worst = np.quantile(sign * np.ma.compressed(values), [0, 0.9, 1])
    return sorted([sign * best, sign * bulk]) if worst - bulk > 3 * (bulk - best) > 0 else None


def _contours(ax: Axes, ticks: list[np.ndarray], values: np.ndarray, label: str, sign: int) -> None:
    scale: dict[str, Any] = {"levels": 14}
    if limits := _without_spike(values, sign):
        levels = MaxNLocator(14).tick_values(*limits)
        scale = {"levels": levels, "extend": "max" if sign > 0 else "min"}
    filled = ax.contourf(*ticks, values.T, cmap="cividis", **scale)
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
