"""The pictures that the commands and the report share."""

import io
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


def decision_panels(optimizer: RegimeOptimizer) -> list[Panel]:
    """The forecast, and the objective around the decision."""
    posterior, objective = optimizer.posterior, partial(_draw_objective, optimizer)
    if posterior is None:
        return [partial(_draw, partial(plot_paths, optimizer)), objective]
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


def draw_decision(result: Backtest, name: str, ax: Axes) -> None:
    """One variable by stage, as this model and the best simple rule set it."""
    methods = (AWARE, result.best_rival)
    _draw_methods({method: result.table[f"{method}_{name}"] for method in methods}, ax)
    ax.set_ylabel(style.as_text(name))
    style.legend_above(ax)


def draw_limit(result: Backtest, limit: Limit, ax: Axes) -> None:
    """What a constraint limits, by stage, beside its threshold."""

    def level(method: str) -> pd.Series:
        table = result.table if result.by_series is None else result.by_series
        terms = (weight * table[f"{method}_{name}"].astype(float) for name, weight in limit.terms)
        levels: pd.Series = sum(terms)
        return levels if result.by_series is None else levels.groupby(level=0).mean()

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
