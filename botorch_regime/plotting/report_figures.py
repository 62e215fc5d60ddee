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

from botorch_regime.online import Backtest, RegimeOptimizer
from botorch_regime.online.backtesting.comparison import AWARE
from botorch_regime.phrases import RULES, show_values
from botorch_regime.plotting import style
from botorch_regime.plotting.comparison import running_gains
from botorch_regime.plotting.forecast import plot_forecast, plot_paths
from botorch_regime.plotting.objective import plot_objective
from botorch_regime.plotting.posterior import plot_regimes
from botorch_regime.problem.objective import Limit
from botorch_regime.regimes import PathPosterior, RegimePosterior
from botorch_regime.regimes.regression.posterior import RegressionPosterior

Panel = Callable[..., object]  # draws on the axes that it is given as `ax`
MOST_PANELS = 6


def render(panels: Sequence[Panel], form: str, height: float = 3.2) -> bytes:
    """The panels, one above the other, as a file of a form such as "png" or "svg"."""
    # SVG keeps text as text, so that the reader's fonts show any script.
    settings = {"svg.fonttype": "none", "svg.hashsalt": "report"}
    with matplotlib.rc_context(settings), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(8.5, height * len(panels)), layout="constrained")
        for panel, ax in zip(panels, figure.subplots(len(panels), squeeze=False).flat, strict=True):
            panel(ax=ax)
            ax.set_ylabel(textwrap.fill(ax.get_ylabel(), int(9 * height), max_lines=3))
        file = io.BytesIO()
        figure.savefig(file, format=form, dpi=130)
    return file.getvalue()


def forecast_panels(posterior: RegimePosterior) -> list[Panel]:
    """For each of the first columns, its recent forecasts, or else its regimes."""
    plot: Panel = plot_forecast if isinstance(posterior, RegressionPosterior) else plot_regimes
    if posterior.horizon > 1 or isinstance(posterior, PathPosterior):
        plot = plot_paths
    count = min(posterior.series.num_columns if posterior.series else 1, MOST_PANELS)
    return [partial(plot, posterior, column=i) for i in range(count)]


def decision_panels(optimizer: RegimeOptimizer, staff: np.ndarray | None) -> list[Panel]:
    """The forecast, with any staff on duty in each coming stage, and the objective."""
    posterior = optimizer.posterior
    objective = partial(_draw_objective, optimizer)
    if posterior is None or staff is not None:
        beside = None if staff is None else {"staff on duty": staff}
        return [partial(plot_paths, optimizer, beside), objective]
    return [*forecast_panels(posterior)[:2], objective]


def _draw_objective(optimizer: RegimeOptimizer, ax: Axes) -> None:
    try:
        plot_objective(optimizer, ax=ax)
    except ValueError:  # The constraints leave its variables no room.
        ax.set_axis_off()
        ax.set_title(style.as_text(show_values(optimizer.decisions[-1].x)))


def draw_gains(result: Backtest, ax: Axes) -> None:
    """The mean gain over each simple rule, with its interval."""
    rivals = result.summary.drop(index=AWARE)[::-1]
    rows = np.arange(len(rivals))
    finite = rivals[["gain", "lower", "upper"]].replace([np.inf, -np.inf], np.nan)
    ax.axvline(0, color="0.3", linewidth=1)
    ax.hlines(rows, finite["lower"], finite["upper"], color=style.colour(4), linewidth=5)
    ax.plot(finite["gain"], rows, "o", color=style.colour(0))
    ax.set_yticks(rows, [style.as_text(RULES.get(name, name)) for name in rivals.index])
    ax.set_ylim(-0.6, len(rows) - 0.4)
    ax.set_xlabel("this model's gain a decision, with its 95% interval")


def draw_running_gains(result: Backtest, ax: Axes) -> None:
    """The total gain so far over each simple rule."""
    ax.axhline(0, color="0.3", linewidth=1)
    _draw_methods(ax, running_gains(result), "gain so far over each")


def draw_column(result: Backtest, name: str, end: str, ax: Axes) -> None:
    """A variable or an output by stage, under this model and the best simple rule."""
    columns = {method: result.table[method + end] for method in (AWARE, result.best_rival)}
    _draw_methods(ax, pd.DataFrame(columns), name)


def draw_series_gains(result: Backtest, ax: Axes) -> None:
    """Each series' mean gain over the best simple rule, from the worst to the best."""
    gains = result.gains_by_series(result.best_rival).replace([np.inf, -np.inf], np.nan)
    edges = np.arange(len(gains) + 1)
    ax.stairs(gains.clip(lower=0), edges, fill=True, color=style.colour(0))
    ax.stairs(gains.clip(upper=0), edges, fill=True, color=style.HIGHLIGHT)
    ax.axhline(0, color="0.3", linewidth=1)
    style.whole_ticks(ax.xaxis)
    rival = RULES.get(result.best_rival, result.best_rival)
    style.add_labels(ax, xlabel="series, from the worst to the best", ylabel=f"gain over {rival}")


def draw_roster(arrivals: pd.Series, staff: Mapping[str, np.ndarray], ax: Axes) -> None:
    """Arrivals by the hour, which labels them, and on an axis of their own each method's staff."""
    edges = np.arange(len(arrivals) + 1)
    label = style.as_text(f"{arrivals.name}, mean")
    ax.stairs(arrivals, edges, fill=True, color="0.82", label=label)
    right = ax.twinx()
    for i, (method, on_duty) in enumerate(staff.items()):
        right.stairs(on_duty, edges, baseline=None, linewidth=1.8, **style.line(i))
        ax.plot([], [], label=style.as_text(f"staff: {RULES.get(method, method)}"), **style.line(i))
    right.set(ylabel="on duty, mean", ylim=(0, None))
    ticks = edges[: -1 : math.ceil(len(arrivals) / 14)]
    ax.set_xticks(ticks, arrivals.index[ticks])
    ax.set_xlim(0, len(arrivals))
    style.add_labels(ax, ylabel=arrivals.name)


def draw_limit(result: Backtest, limit: Limit, ax: Axes) -> None:
    """What a constraint limits, by stage, beside its threshold."""
    table = result.table if result.by_series is None else result.by_series
    levels = {}
    for method in (AWARE, result.best_rival):
        terms = (weight * table[f"{method}_{name}"].astype(float) for name, weight in limit.terms)
        levels[method] = sum(terms)
    stages = pd.DataFrame(levels).groupby(level=0, sort=False)
    by_stage = stages.sum(min_count=1) if limit.is_total else stages.mean()
    label = style.as_text(f"limit: {limit.text}")
    ax.axhline(limit.threshold, color=style.HIGHLIGHT, linewidth=1.2, label=label)
    (name, weight), *others = limit.terms
    _draw_methods(ax, by_stage, "level" if others or weight != 1 else name)


def _draw_methods(ax: Axes, table: pd.DataFrame, name: str) -> None:
    """Draw a column for each method. Stages are evenly spaced, so closed hours leave no gap."""
    are_numbers = all(dtype.kind in "iuf" for dtype in table.dtypes)
    values = table.round(12) if are_numbers else table.map(style.as_text)
    style.draw_steps(ax, values.rename(columns=RULES).reset_index(drop=True), name)
    ax.lines[-table.shape[1]].set_zorder(3)  # No other method may hide the first.
    style.tick_stages(ax, table.index)
    ax.set_xlabel("")
