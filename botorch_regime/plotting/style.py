"""Colours and axes that all plots share. Nothing here changes matplotlib's settings."""

import math
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis, YAxis
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter, ScalarFormatter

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


def add_labels(ax: Axes, **labels: object) -> None:
    """Set the `xlabel` and `ylabel` that are given, as text, and add the legend."""
    ax.set(**{which: as_text(label) for which, label in labels.items()})
    if isinstance(ax.yaxis.get_major_formatter(), ScalarFormatter):
        # The default formatter would put a common factor where the legend is.
        ax.yaxis.set_major_formatter("{x:,.12g}")
    legend_above(ax)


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
        whole_ticks(ax.xaxis)
    else:
        tick_stages(ax, index)
    ax.set_xlabel(as_text(time_name(index)))


def time_name(index: pd.Index) -> object:
    return index.name or ("date" if _has_dates(index) else "stage")


def _has_dates(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period")


def tick_stages(ax: Axes, index: pd.Index, first: int = 0) -> None:
    """Label as many stages from `first` on as there is room for. Each lies at its position."""
    labels = pd.Series(index.to_flat_index())[first:]
    if isinstance(index, pd.DatetimeIndex):
        labels = _show_times(labels)
    texts = labels.astype(str).fillna("").map(as_text)
    longest = max(len(text.partition("\n")[0]) for text in texts)
    # The tick space counts labels of three font sizes, and a character is 0.6 of one.
    room = 3 * ax.xaxis.get_tick_space() / (0.6 * longest + 1.5)
    shown = texts[:: math.ceil(len(texts) / np.clip(room, 1, 8))]
    ax.set_xticks(shown.index, shown)


def _show_times(times: pd.Series) -> pd.Series:
    """The date of each stage that opens a day or, if too few do, every stage's date and time."""
    days = times.dt.strftime("%Y-%m-%d")
    openings = days[days != days.shift()]
    if len(openings) == len(days):
        return days
    # The first day may have begun before its first stage here.
    return openings[1:] if len(openings) > 3 else times.dt.strftime("%Y-%m-%d\n%H:%M")


def draw_steps(
    ax: Axes, table: pd.DataFrame, name: str, where: Literal["mid", "post"] = "mid"
) -> None:
    """Draw each column as steps over the table's index. `name` says what the values are."""
    times = time_positions(table.index)
    for i, (label, column) in enumerate(table.items()):
        look = line(i) | (marker(i) if len(table) <= 100 else {})
        ax.step(times, column, where=where, markersize=3, label=as_text(label), **look)
    if all(map(pd.api.types.is_integer_dtype, table.dtypes)):
        whole_ticks(ax.yaxis)
    format_time_axis(ax, table.index)
    add_labels(ax, ylabel=name)


def fit_scale(axis: XAxis | YAxis, values: np.ndarray, variable: Variable | None = None) -> None:
    """Choose the scale and the ticks for a variable's numbers, or for any other values.

    Other values get a log scale if a linear one would squeeze them into a corner.
    """
    low, high = values.min(), values.max()
    if isinstance(variable, Choice):
        axis.set_ticks(range(variable.width), [as_text(option) for option in variable.options])
    elif variable.log if variable else 0 < 100 * low < high:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        if high < 1e3 * low:
            axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())
    elif (values % 1 == 0).all():
        whole_ticks(axis)


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
