"""A fan chart of the coming stages."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from botorch_regime.checks import read_count, read_numbers
from botorch_regime.data.calendar import next_dates
from botorch_regime.forecast import Forecast
from botorch_regime.online import RegimeOptimizer
from botorch_regime.plotting import arguments, style
from botorch_regime.plotting.forecast import label_stages
from botorch_regime.regimes import RegimePosterior
from botorch_regime.regimes.regression.posterior import RegressionPosterior

_PATHS = 2_000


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
    series, paths = getattr(posterior, "series", None), forecast.paths(_PATHS, seed=0)
    paths = paths.reshape(*paths.shape[:2], -1)
    horizon, width = paths.shape[1:]
    names = (series and series.columns) or [
        f"input {i}" * (width > 1) or "input" for i in range(width)
    ]
    position = arguments.position_of(column, names, "column")
    lines = {
        name: read_numbers(values, f"`beside[{name!r}]`") for name, values in (beside or {}).items()
    }
    if any(values.shape != (horizon,) for values in lines.values()):
        raise ValueError(f"`beside` must have {horizon} values for each name, one a coming stage.")
    total, labels = 0, pd.Index(np.arange(1, horizon + 1), name="stages ahead")
    if series is not None:
        total, labels = series.num_stages, series.index.append(next_dates(series.index, horizon))
        if isinstance(posterior, RegressionPosterior) and posterior.horizon == horizon:
            labels = posterior.ahead.labels
    first = max(0, total - (2 * horizon if last is None else read_count(last, "last", 0)))
    ax, edges = style.axes_or_new(ax), total + np.arange(horizon + 1) - 0.5

    def quantile(level: float) -> np.ndarray:
        return np.pad(np.quantile(paths[..., position], level, axis=0), (0, 1), "edge")

    for low in (0.05, 0.25):
        look = {"color": style.colour(0), "alpha": 0.2 + 0.5 * low, "linewidth": 0}
        label = f"{1 - 2 * low:.0%} interval"
        ax.fill_between(edges, quantile(low), quantile(1 - low), step="post", label=label, **look)  # type: ignore[arg-type]
    ax.step(edges, quantile(0.5), where="post", linewidth=1, label="median", **style.line(0))
    if series is not None and first < total:
        shown = series.stages >= first
        values = series.values[shown, position]
        ax.plot(series.stages[shown], values, ".", color="black", markersize=4, label="observed")
    if lines:
        right = ax.twinx()
        for i, (name, values) in enumerate(lines.items(), 1):
            right.step(edges, np.pad(values, (0, 1), "edge"), where="post", **style.line(i))
            ax.plot([], [], label=style.as_text(name), **style.line(i))
        right.set_ylabel(style.as_text(", ".join(lines)))
        for axes in (ax, right):  # from zero, so that their shapes can be compared
            axes.set_ylim(bottom=min(axes.get_ylim()[0], 0))
    ax.set_xlim(first - 0.5, edges[-1])
    ax.set_ylabel(style.as_text(names[position]))
    style.plain_numbers(ax)
    label_stages(ax, labels, first)
    style.legend_above(ax)
    return ax
