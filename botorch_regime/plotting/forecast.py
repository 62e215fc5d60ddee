"""Plots of forecasts: past ones against what then happened, and that of the coming stages."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import stats

from botorch_regime.checks import read_count, read_numbers
from botorch_regime.data.calendar import next_dates
from botorch_regime.data.series import Series, read_series
from botorch_regime.forecast import Forecast
from botorch_regime.online import RegimeOptimizer
from botorch_regime.plotting import arguments, style
from botorch_regime.regimes import RegimePosterior
from botorch_regime.regimes.regression.posterior import RegressionPosterior

LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_CALIBRATION_LEVELS = (0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95)
_NUM_PATHS = 2_000


def plot_forecast(
    forecasts: pd.DataFrame | RegimePosterior,
    data: Any = None,
    *,
    column: int | str = 0,
    last: int | None = 100,
    ax: Axes | None = None,
) -> Axes:
    """Draw a fan chart: each stage's forecast, made before it was seen, under its data.

    Levels that pair up, such as 0.05 and 0.95, become bands, and the others lines. Stages are
    evenly spaced, so closed hours leave no gap.

    Args:
        forecasts: The table of a model's `quantile_forecasts`. Or a posterior of
            `RegimeRegression`, for its recent stages and the coming one.
        data: The series that was forecast. A posterior brings its own.
        column: The position or name of the data column to draw.
        last: How many of the latest stages to draw; None for all.
        ax: Where to draw.
    """
    table, rows, values, name = _read(forecasts, data, column, LEVELS)
    first = 0 if last is None else max(0, len(table) - read_count(last, "last", 1))
    ax = style.axes_or_new(ax)

    edges = np.arange(first, len(table) + 1) - 0.5
    _draw_fan(ax, edges, table.iloc[first:])
    _draw_observed(ax, rows, values, first)
    if isinstance(forecasts, RegimePosterior):
        ax.axvspan(*edges[-2:], color=style.HIGHLIGHT, alpha=0.2, linewidth=0, label="next stage")
    ax.set_xlim(edges[0], edges[-1] + 0.01 * len(edges))
    style.tick_stages(ax, table.index, first)
    style.add_labels(ax, xlabel=style.time_name(table.index), ylabel=name)
    return ax


def plot_paths(
    source: RegimePosterior | Forecast | RegimeOptimizer,
    beside: Mapping[str, Any] | None = None,
    *,
    column: int | str = 0,
    last: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each coming stage's median and its 50% and 90% intervals, after the latest data.

    Args:
        source: A posterior or a forecast with a horizon, or an optimizer for its present one.
        beside: By name, a value for each coming stage, such as the staff on duty. They are drawn
            against an axis of their own, on the right.
        column: The position or name of the data column to draw.
        last: How many past stages to draw; twice the horizon by default.
        ax: Where to draw.
    """
    forecast = source.forecast if isinstance(source, RegimeOptimizer) else source
    if not isinstance(forecast, RegimePosterior | Forecast):
        raise TypeError("This plot takes a posterior, a Forecast, or an optimizer that has one.")
    posterior = source.posterior if isinstance(source, RegimeOptimizer) else source
    series = getattr(posterior, "series", None)
    paths = np.atleast_3d(forecast.paths(_NUM_PATHS, seed=0))
    horizon, width = paths.shape[1:]
    position, name = arguments.data_column(column, getattr(series, "columns", None), width)
    lines = {key: read_numbers(line, f"`beside[{key!r}]`") for key, line in (beside or {}).items()}
    if any(line.shape != (horizon,) for line in lines.values()):
        raise ValueError(f"`beside` must have {horizon} values for each name, one a coming stage.")
    if series is None:
        labels = pd.Index(np.arange(1, horizon + 1), name="stages ahead")
    elif isinstance(posterior, RegressionPosterior) and posterior.horizon == horizon:
        labels = posterior.ahead.labels
    else:
        labels = series.index.append(next_dates(series.index, horizon))
    num_past = 0 if series is None else series.num_stages
    first = max(0, num_past - (2 * horizon if last is None else read_count(last, "last", 0)))
    ax = style.axes_or_new(ax)

    edges = num_past + np.arange(horizon + 1) - 0.5
    quantiles = np.quantile(paths[..., position], LEVELS, axis=0)
    _draw_fan(ax, edges, pd.DataFrame(quantiles.T, columns=LEVELS))
    if series is not None:
        _draw_observed(ax, series.stages, series.values[:, position], first)
    if lines:
        right = ax.twinx()
        for i, (key, line) in enumerate(lines.items(), 1):
            right.step(edges, np.append(line, line[-1]), where="post", **style.line(i))
            ax.plot([], [], label=style.as_text(key), **style.line(i))
        right.set_ylabel(style.as_text(", ".join(lines)))
        for axes in (ax, right):  # Both start at zero, so that their shapes can be compared.
            axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))
    ax.set_xlim(first - 0.5, edges[-1])
    style.tick_stages(ax, labels, first)
    style.add_labels(ax, xlabel=style.time_name(labels), ylabel=name)
    return ax


def plot_calibration(
    forecasts: pd.DataFrame | RegimePosterior,
    data: Any = None,
    *,
    column: int | str = 0,
    ax: Axes | None = None,
) -> Axes:
    """Draw how often the data fell below each forecast quantile, against how often they should.

    A true forecast lies in the grey band 95% of the time. A value equal to the quantile, as counts
    often are, could go on either side: a bar then spans both readings.

    Args:
        forecasts: As for `plot_forecast`.
        data: The series that was forecast. A posterior brings its own.
        column: The position or name of the data column to judge.
        ax: Where to draw.
    """
    table, rows, values, _ = _read(forecasts, data, column, _CALIBRATION_LEVELS)
    if not len(values):
        raise ValueError("No stage that was forecast has a value, so there is nothing to judge.")
    levels, quantiles = table.columns.to_numpy(float), table.to_numpy()[rows]
    below, up_to = (values[:, None] < quantiles).mean(0), (values[:, None] <= quantiles).mean(0)
    ax = style.axes_or_new(ax)

    grid, count = np.linspace(0, 1, 101), len(np.unique(rows))
    low, high = np.array(stats.binom.interval(0.95, count, grid)) / count
    ax.fill_between(grid, low, high, color="0.85", linewidth=0, label="a true forecast")
    ax.plot([0, 1], [0, 1], color="0.5", linewidth=0.8)
    if (up_to > below).any():
        ax.vlines(levels, below, up_to, color=style.colour(0), alpha=0.5, label="ties")
    nearest = np.clip(levels, below, up_to)
    ax.plot(levels, nearest, linestyle="", label="this forecast", **style.marker(0))
    ax.set(xlim=(0, 1), ylim=(0, 1), xlabel="level of the quantile", ylabel="share of data below")
    style.legend_above(ax)
    return ax


def _read(
    forecasts: object, data: object, column: int | str, levels: tuple[float, ...]
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, str]:
    """One column's quantiles, the row and value of each observation, and the column's name."""
    if isinstance(forecasts, RegressionPosterior):
        data, forecasts = forecasts.series, forecasts.recent_quantiles(levels)
    if not isinstance(forecasts, pd.DataFrame) or data is None:
        raise TypeError(
            "This plot takes the table of `model.quantile_forecasts(data, levels, start=...)` "
            f"with those data, or a posterior of RegimeRegression; got {type(forecasts).__name__}"
            + (" and no data." if data is None else ".")
        )
    series = read_series(data)
    position, name = arguments.data_column(column, series.columns, series.num_columns)
    table = forecasts
    if table.columns.nlevels > 1:
        table = pd.DataFrame(table[table.columns.unique(0)[position]])
    given = pd.to_numeric(table.columns.to_numpy(), errors="coerce")
    if table.empty or not ((given > 0) & (given < 1)).all():
        raise ValueError(
            f"The table's columns must be levels between 0 and 1; got {list(table.columns)}."
        )
    rows = series.stages - _first_stage(table.index, series)
    values = series.values[:, position]
    kept = (rows >= 0) & (rows < len(table)) & ~np.isnan(values)
    return table.set_axis(given, axis=1).sort_index(axis=1), rows[kept], values[kept], name


def _first_stage(labels: pd.Index, series: Series) -> int:
    """Where in the series the forecasts begin. They may run one stage past its end."""
    likely = [series.num_stages - len(labels) + extra for extra in (0, 1)]
    for first in likely + np.flatnonzero(series.index.isin(labels[:1])).tolist():
        stages = series.index[max(first, 0) : first + len(labels)]
        if first >= 0 and len(stages) + 1 >= len(labels) and stages.equals(labels[: len(stages)]):
            return first
    raise ValueError(
        "The table's rows are not consecutive stages of the data. Pass the data that were forecast."
    )


def _draw_fan(ax: Axes, edges: np.ndarray, quantiles: pd.DataFrame) -> None:
    """Draw levels that pair up as bands, and the others as lines. Each row is one step."""
    padded = np.pad(quantiles.to_numpy().T, [(0, 0), (0, 1)], "edge")
    steps = dict(zip(quantiles.columns.to_numpy(float), padded, strict=True))
    for low in sorted(steps):
        high = next((level for level in steps if low < 0.5 and np.isclose(level, 1 - low)), None)
        if high is not None:
            ax.fill_between(
                edges,
                steps.pop(low),
                steps.pop(high),
                step="post",
                color=style.colour(0),
                alpha=0.2 + 0.5 * low,
                linewidth=0,
                label=f"{100 * (high - low):.4g}% interval",
            )
    for i, (level, line) in enumerate(steps.items()):
        label = "median" if level == 0.5 else f"{100 * level:.4g}% quantile"
        ax.step(edges, line, where="post", linewidth=1, label=label, **style.line(i))


def _draw_observed(ax: Axes, stages: np.ndarray, values: np.ndarray, first: int) -> None:
    shown = stages >= first
    if shown.any():
        size = 4 if shown.sum() < 200 else 2
        ax.plot(stages[shown], values[shown], "k.", markersize=size, label="observed")
