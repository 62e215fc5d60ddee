"""The predicted objective, along one or two decision variables."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

from botorch_regime.online import RegimeOptimizer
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


class _Surface(NamedTuple):
    """Predictions on a grid of one or two variables, masked outside the space.

    Attributes:
        ticks: Each variable's values along the grid.
        regimes: The objective under each regime that is to be drawn, by its number.
        is_broken: Where `subject_to` is more likely to be broken than met.
        sign: Turns the objective into one to minimise.
    """

    ticks: list[np.ndarray]
    mean: np.ndarray
    sd: np.ndarray
    regimes: dict[int, np.ndarray]
    is_broken: np.ndarray
    sign: int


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
    encoding = optimizer.problem.decisions
    names = _default_dims(optimizer) if dims is None else arguments.decision_names(dims, optimizer)
    variables = [encoding.variables[name] for name in names]
    if len(names) > (1 if any(isinstance(variable, Choice) for variable in variables) else 2):
        raise ValueError(f"dims must be one or two numbers of x, or one Choice, but is {dims!r}.")
    surface = _predict(optimizer, names, regime)
    ax = style.axes_or_new(ax)

    decision = optimizer.decisions[-1]
    chosen = dict(zip(encoding.variables, optimizer.problem.numbers(decision.x), strict=True))
    star = [chosen[name] for name in names]
    label = f"predicted {arguments.objective_name(optimizer, with_risk=True)}"
    if len(names) == 1:
        _draw_curves(ax, surface, regime)
        predicted = optimizer.objective(decision.x)
        star.append(predicted.mean[0] if regime is None else predicted.by_regime[0, regime])
    else:
        _draw_contours(ax, surface, regime, label)
        style.fit_scale(ax.yaxis, surface.ticks[1], variables[1])
    when = "decision" if decision.stage == optimizer.num_stages else "last decision"
    ax.plot(*star, marker="*", markersize=15, color=style.HIGHLIGHT, label=when, **_POINT)
    style.fit_scale(ax.xaxis, surface.ticks[0], variables[0])
    style.add_labels(ax, xlabel=names[0], ylabel=label if len(names) == 1 else names[1])
    return ax


def _default_dims(optimizer: RegimeOptimizer) -> list[str]:
    region = optimizer.problem.region
    encoding = optimizer.problem.decisions
    is_free = (region.bounds[0] < region.bounds[1]) & ~region.is_choice
    free = [name for name, columns in encoding.columns.items() if is_free[columns.start]]
    count = np.clip(len(free) - len(region.equalities) + len(region.choices), 1, 2)
    return (free or list(encoding.variables))[:count]


def _predict(optimizer: RegimeOptimizer, names: list[str], regime: int | None) -> _Surface:
    """Vary the variables `names` through the last decision."""
    problem = optimizer.problem
    encoding = problem.decisions
    region = problem.region
    if problem.space and problem.space.is_relative and optimizer.forecast is not None:
        region = problem.space.at_level(optimizer.forecast.level).region()
    positions = [list(encoding.variables).index(name) for name in names]
    chosen = problem.numbers(optimizer.decisions[-1].x)
    if isinstance(variable := encoding.variables[names[0]], Choice):
        grid = np.tile(chosen, (variable.width, 1))
        grid[:, positions[0]] = np.arange(variable.width)
    else:
        columns = [encoding.columns[name].start for name in names]
        grid = encoding.decode(_grid(region, encoding.encode(chosen), columns))
    shape = grid.shape[:-1]
    numbers = grid.reshape(-1, len(chosen))
    X = numbers if problem.space is None else [encoding.named(row) for row in numbers]
    feasible = optimizer.is_feasible(X) & region.contains(encoding.encode(numbers), 1e-8)
    if feasible.sum() <= max(shape[1:], default=1) or min(shape) < 2:
        raise ValueError(
            f"The bounds and constraints leave no room to vary {names}. Choose fewer or other dims."
        )
    prediction = optimizer.objective(X)
    table = np.vstack([prediction.mean, prediction.sd, prediction.by_regime.T])
    table = np.ma.masked_invalid(np.where(feasible, table, np.nan))
    mean, sd, *by_regime = table.reshape(-1, *shape)
    regimes = dict(enumerate(by_regime))
    if regime is not None:
        if regime not in regimes:
            raise ValueError(f"regime must be from 0 to {len(regimes) - 1}, but is {regime!r}.")
        regimes = {regime: regimes[regime]}
    elif len(regimes) == 1:
        regimes = {}  # The only regime is the average.
    ticks = [np.unique(numbers[:, position]) for position in positions]
    is_broken = np.reshape((prediction.chances < 0.5).any(axis=1), shape)
    return _Surface(ticks, mean, sd, regimes, is_broken, sign=-1 if optimizer.maximize else 1)


def _grid(region: Region, anchor: np.ndarray, columns: list[int]) -> np.ndarray:
    """Points through `anchor`, with an axis for each of the `columns`, which span their bounds."""
    ticks = []
    for column in columns:
        spaced = np.geomspace if region.is_log[column] else np.linspace
        low, high = region.bounds[:, column]
        values = spaced(low, high, _GRID_SIZES[len(columns)])
        ticks.append(np.unique(values.round() if region.is_integer[column] else values))
    X = np.tile(anchor, (*map(len, ticks), 1))
    X[..., columns] = np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    if len(region.equalities):
        # The others give way in proportion to their slack, so shares of a whole keep their ratios.
        matrix = region.equalities[:, :-1]
        slack = np.maximum(anchor - region.bounds[0], 0) + 1e-9 * np.ptp(region.bounds, axis=0)
        weights = np.sqrt(slack)
        weights[columns] = 0
        weights[region.is_choice] = 0
        residuals = region.equalities[:, -1] - X @ matrix.T
        X += residuals @ np.linalg.pinv(matrix * weights).T * weights
    return region.snapped(X, 2e-9)


def _draw_curves(ax: Axes, surface: _Surface, regime: int | None) -> None:
    (x,), mean, sd, regimes, is_broken, sign = surface
    dots = "." if len(x) <= 60 else ""
    for number, values in regimes.items():
        ax.plot(x, values, marker=dots, label=f"regime {number}", **style.line(number))
    if regime is None:
        ax.fill_between(x, mean - _Z * sd, mean + _Z * sd, color="0.8", label="95% band")
        ax.plot(x, mean, color="black", linewidth=2, marker=dots, label="average")
    if is_broken.any():
        ax.fill_between(x, 0, 1, where=is_broken, transform=ax.get_xaxis_transform(), **_BROKEN)
    if limits := _without_spike(np.ma.stack(list(regimes.values()) or [mean]), sign):
        margin = 0.05 * (limits[1] - limits[0])
        ax.set_ylim(limits[0] - margin, limits[1] + margin)


def _draw_contours(ax: Axes, surface: _Surface, regime: int | None, label: str) -> None:
    (x, y), mean, sd, regimes, is_broken, sign = surface
    shown = mean if regime is None else regimes[regime]
    scale: dict[str, Any] = {"levels": 14}
    if limits := _without_spike(shown, sign):
        levels = MaxNLocator(14).tick_values(*limits)
        scale = {"levels": levels, "extend": "max" if sign > 0 else "min"}
    filled = ax.contourf(x, y, shown.T, cmap="cividis", **scale)
    suffix = "" if regime is None else f" in regime {regime}"
    ax.figure.colorbar(filled, ax=ax, label=style.as_text(label + suffix))
    if is_broken.any():
        ax.contourf(x, y, is_broken.T * 1.0, levels=[0.5, 1.5], colors="none", hatches=["//"])
        ax.fill_between([], [], **_BROKEN)
    is_excluded = is_broken & ~is_broken.all()
    excess = sign * mean - _Z * sd - np.ma.masked_where(is_excluded, sign * mean).min()
    excess = np.ma.where(is_excluded, abs(excess), excess)
    if regime is None and excess.min() < 0 < excess.max():
        # Black on white shows on any colour.
        ax.contour(x, y, excess.T, levels=[0], colors="white", linewidths=2.5)
        ax.contour(x, y, excess.T, levels=[0], colors="black", linewidths=1, linestyles="--")
        ax.plot([], [], "k--", linewidth=1, label="could be best")
    for number, values in regimes.items():
        best = np.ma.masked_where(is_excluded, sign * values).argmin()
        i, j = np.unravel_index(best, values.shape)
        look = _POINT | style.marker(number)
        ax.plot(x[i], y[j], markersize=8, label=f"best in regime {number}", **look)


def _without_spike(values: np.ndarray, sign: int) -> list[float] | None:
    """The range of all but the worst tenth of `values`, if that tenth would dwarf the rest."""
    best, bulk, worst = np.quantile(sign * np.ma.compressed(values), [0, 0.9, 1])
    return sorted([sign * best, sign * bulk]) if worst - bulk > 3 * (bulk - best) > 0 else None
