"""Colours and axes that all plots share. Nothing here changes matplotlib's settings."""

import math
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter

from botorch_regime.problem.variables import Choice, Variable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#777777", "#F0E442")
LINE_STYLES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (7, 3)), (0, (1, 3)))
HIGHLIGHT = COLOURS[5]
MARKERS = ("o", "s", "^", "D", "v", "P", "X")


def colour(i: int) -> str:
    return COLOURS[i % len(COLOURS)]


def line(i: int) -> dict[str, Any]:
    return {"color": colour(i), "linestyle": LINE_STYLES[i % len(LINE_STYLES)]}


def marker(i: int) -> dict[str, Any]:
    return {"color": colour(i), "marker": MARKERS[i % len(MARKERS)]}


def as_text(label: object) -> str:
    """A user's name as a label, in which matplotlib finds no formula and nothing to hide."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It picks a backend, so it is imported only when needed.

    return pyplot.subplots(figsize=(7, 3.8), layout="constrained")[1]


def legend_above(ax: Axes) -> None:
    """Put the legend over the axes, where it hides no data."""
    count = len(ax.get_legend_handles_labels()[1])
    # A legend wider than its axes would make a constrained layout shrink them.
    for rows in range(1, count + 1):
        legend = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            borderaxespad=0.1,
            ncols=math.ceil(count / rows),
            columnspacing=1.0,
            frameon=False,
            fontsize="small",
        )
        if legend.get_window_extent().width <= ax.bbox.width:
            break


def plain_numbers(ax: Axes) -> None:
    """Write out the vertical axis's numbers, since a factor above it would hide the legend."""
    ax.yaxis.set_major_formatter("{x:,.12g}")


def time_positions(index: pd.Index) -> np.ndarray:
    """Where the stages of an index lie on an axis that `format_time_axis` has prepared."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if _has_dates(index):
        # Wall-clock time, so that a day of a zoned index stays on its date.
        return dates.date2num(pd.DatetimeIndex(index).tz_localize(None))
    if pd.api.types.is_numeric_dtype(index):
        return index.to_numpy(dtype=float)
    return np.arange(len(index), dtype=float)


def format_time_axis(ax: Axes, index: pd.Index) -> None:
    if _has_dates(index):
        ax.xaxis_date()
        locator = dates.AutoDateLocator(minticks=3, maxticks=9)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, show_offset=False))
    elif pd.api.types.is_numeric_dtype(index):
        ax.xaxis.set_major_locator(_whole_numbers())
    else:
        ticks = np.unique(np.linspace(0, len(index) - 1, 6).round().astype(int))
        ax.set_xticks(ticks, [as_text(label) for label in index[ticks]])
    ax.set_xlabel(as_text(index.name or ("date" if _has_dates(index) else "stage")))


def _has_dates(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def draw_steps(ax: Axes, table: pd.DataFrame, where: Literal["mid", "post"]) -> None:
    """Draw each column as steps over the table's index."""
    times = time_positions(table.index)
    for i, name in enumerate(table):
        look = line(i) | (marker(i) if len(table) <= 100 else {})
        ax.step(times, table[name], where=where, markersize=3, label=as_text(name), **look)
    format_time_axis(ax, table.index)
    plain_numbers(ax)
    legend_above(ax)


def variable_axis(ax: Axes, which: Literal["x", "y"], name: str, variable: Variable) -> None:
    """Label an axis whose values are a variable's numbers: for a choice, its positions."""
    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_label_text(as_text(name))
    if isinstance(variable, Choice):
        axis.set_ticks(range(variable.width), [as_text(option) for option in variable.options])
    elif variable.log:
        ax.set(**{f"{which}scale": "log"})
        axis.set_major_formatter("{x:g}")


def whole_ticks(ax: Axes, is_integer: np.ndarray) -> None:
    for axis, whole in zip((ax.xaxis, ax.yaxis), is_integer, strict=False):
        if whole:
            axis.set_major_locator(_whole_numbers())


def _whole_numbers() -> MaxNLocator:
    return MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1)


def fit_scale(ax: Axes, which: Literal["x", "y"], values: np.ndarray) -> None:
    """Take a log scale for positive values that a linear one would squeeze into a corner."""
    if not 0 < 100 * values.min() < values.max():
        return
    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    if values.max() < 1e4 * values.min():
        axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())
