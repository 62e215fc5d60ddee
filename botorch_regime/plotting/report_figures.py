"""The pictures that the commands and the report share."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botorch_regime.data.labels import show_label
from botorch_regime.online import Backtest, RegimeOptimizer
from botorch_regime.online.backtesting.comparison import AWARE
from botorch_regime.phrases import RULES, show_values
from botorch_regime.plotting import style
from botorch_regime.plotting.forecast import plot_forecast, plot_paths
from botorch_regime.plotting.objective import plot_objective
from botorch_regime.plotting.posterior import plot_regimes
from botorch_regime.problem.objective import Limit
from botorch_regime.regimes import PathPosterior, RegimePosterior
from botorch_regime.regimes.regression.posterior import RegressionPosterior

Panel = Callable[[Axes], object]
MOST_PANELS = 6


def render(panels: Sequence[Panel], form: str, height: float = 3.2) -> bytes:
    """The panels, one above the other, as a file of a form such as "png" or "svg"."""
    # SVG keeps text as text, so that the reader's fonts show any script.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(8.5, height * len(panels)), layout="constrained")
        for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False).flat, strict=True):
            panel(ax)
            ax.set_ylabel(textwrap.fill(ax.get_ylabel(), int(9 * height), max_lines=3))
        file = io.BytesIO()
        figure.savefig(file, format=form, dpi=130)
    return file.getvalue()


def forecast_panels(posterior: RegimePosterior) -> list[Panel]:
    """For each of the first columns, its recent forecasts, or else its regimes."""
    plot: Callable[..., object] = (
        plot_forecast if isinstance(posterior, RegressionPosterior) else plot_regimes
    )
    plot = plot_paths if posterior.horizon > 1 or isinstance(posterior, PathPosterior) else plot
    return column_panels(
        partial(plot, posterior), posterior.series.num_columns if posterior.series else 1
    )


def column_panels(plot: Callable[..., object], num_columns: int) -> list[Panel]:
    """`plot(column=, ax=)` for each of the first columns."""
    return [partial(_draw, partial(plot, column=i)) for i in range(min(num_columns, MOST_PANELS))]


def decision_panels(optimizer: RegimeOptimizer, staff: np.ndarray | None) -> list[Panel]:
    """The forecast, with any staff on duty in each coming stage, and the objective."""
    posterior = optimizer.posterior
    objective = partial(_draw_objective, optimizer)
    if posterior is None or staff is not None:
        beside = None if staff is None else {"staff on duty": staff}
        return [partial(_draw, partial(plot_paths, optimizer, beside)), objective]
    return [*forecast_panels(posterior)[:2], objective]


def _draw_objective(optimizer: RegimeOptimizer, ax: Axes) -> None:
    try:
        plot_objective(optimizer, ax=ax)
    except ValueError:  # The constraints leave its variables no room.
        ax.set_axis_off()
        ax.set_title(style.as_text(show_values(optimizer.decisions[-1].x)))


def _draw(plot: Callable[..., object], ax: Axes) -> None:
    plot(ax=ax)


def draw_gains(result: Backtest, ax: Axes) -> None:
    """The mean gain over each simple rule, with its interval."""
    rivals = result.summary.drop(index=AWARE)[::-1]
    rows = np.arange(len(rivals))
    finite = rivals[["gain", "lower", "upper"]].replace([np.inf, -np.inf], np.nan)
    ax.axvline(0, color="0.3", linewidth=1)
    ax.hlines(rows, finite["lower"], finite["upper"], color=style.colour(4), linewidth=5)
    ax.plot(finite["gain"], rows, "o", color=style.colour(0))
    ax.set_yticks(rows, [style.as_text(RULES.get(name, name)) for name in rivals.index])
    ax.set(ylim=(-0.6, len(rows) - 0.4), xlabel="this model's gain a stage, with its 95% interval")


def draw_running_gains(result: Backtest, ax: Axes) -> None:
    """The total gain so far over each simple rule."""
    assert result.optimizer is not None
    table = result.optimizer.problem.objective.sign * result.table[list(result.methods)]
    _draw_methods({m: (table[AWARE] - table[m]).fillna(0).cumsum() for m in result.methods[1:]}, ax)
    ax.axhline(0, color="0.3", linewidth=1)
    ax.set_ylabel("gain so far over each")
    style.legend_above(ax)


def draw_column(result: Backtest, name: str, end: str, ax: Axes) -> None:
    """A variable or an output by stage, under this model and the best simple rule."""
    methods = (AWARE, result.best_rival)
    _draw_methods({method: result.table[method + end] for method in methods}, ax)
    ax.set_ylabel(style.as_text(name))
    style.legend_above(ax)


def draw_series_gains(result: Backtest, ax: Axes) -> None:
    """Each series' mean gain over the best simple rule, from the worst to the best."""
    gains = result.gains_by_series(result.best_rival).replace([np.inf, -np.inf], np.nan)
    edges = np.arange(len(gains) + 1)
    ax.stairs(gains.clip(lower=0), edges, fill=True, color=style.colour(0))
    ax.stairs(gains.clip(upper=0), edges, fill=True, color=style.HIGHLIGHT)
    ax.axhline(0, color="0.3", linewidth=1)
    rival = style.as_text(RULES.get(result.best_rival, result.best_rival))
    ax.set(xlabel="series, from the worst to the best", ylabel=f"gain over {rival}")
    style.whole_ticks(ax, np.array([True, False]))


def draw_roster(arrivals: pd.Series, staff: Mapping[str, np.ndarray], ax: Axes) -> None:
    """Arrivals by the hour, which labels them, and on an axis of their own each method's staff."""
    edges = np.arange(len(arrivals) + 1)
    name = style.as_text(arrivals.name)
    ax.stairs(arrivals, edges, fill=True, color="0.82", label=f"{name}, mean")
    right = ax.twinx()
    for i, (method, on_duty) in enumerate(staff.items()):
        right.stairs(on_duty, edges, baseline=None, linewidth=1.8, **style.line(i))
        ax.plot([], [], label=style.as_text(f"staff: {RULES.get(method, method)}"), **style.line(i))
    right.set(ylabel="on duty, mean", ylim=(0, None))
    ticks = edges[: -1 : math.ceil(len(arrivals) / 14)]
    ax.set_xticks(ticks, arrivals.index[ticks])
    ax.set(ylabel=name, xlim=(0, len(arrivals)))
    style.legend_above(ax)


def draw_limit(result: Backtest, limit: Limit, ax: Axes) -> None:
    """What a constraint limits, by stage, beside its threshold."""

    def level(method: str) -> pd.Series:
        table = result.table if result.by_series is None else result.by_series
        terms = (weight * table[f"{method}_{name}"].astype(float) for name, weight in limit.terms)
        levels: pd.Series = sum(terms)
        by_stage = levels.groupby(level=0, sort=False)
        return by_stage.sum(min_count=1) if limit.is_total else by_stage.mean()

    _draw_methods({method: level(method) for method in (AWARE, result.best_rival)}, ax)
    ax.axhline(
        limit.threshold,
        color=style.HIGHLIGHT,
        linewidth=1.2,
        label=style.as_text(f"limit: {limit.text}"),
    )
    ax.set_ylabel(style.as_text(limit.terms[0][0]) if len(limit.terms) == 1 else "level")
    style.legend_above(ax)


def _draw_methods(columns: Mapping[str, pd.Series], ax: Axes) -> None:
    """Stages are evenly spaced, so that closed hours leave no gap."""
    for i, (method, column) in enumerate(columns.items()):
        is_number = column.dtype.kind in "iuf"
        values = column.round(12) if is_number else column.astype(str).map(style.as_text)
        ax.step(
            range(len(column)),
            values,
            where="mid",
            label=style.as_text(RULES.get(method, method)),
            zorder=3 - i,
            marker="o" if len(column) <= 60 else "",
            markersize=3,
            **style.line(i),
        )
    style.whole_ticks(ax, np.array([False, column.dtype.kind in "iu"]))
    ticks = np.unique(np.linspace(0, len(column) - 1, 5).round().astype(int))
    ax.set_xticks(ticks, [show_label(label).replace(" ", "\n") for label in column.index[ticks]])
