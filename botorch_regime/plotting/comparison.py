"""Plots that compare: methods in a backtest, and thresholds of a constraint."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from botorch_regime.online import Backtest, RegimeOptimizer
from botorch_regime.online.backtesting.comparison import AWARE, LABELS
from botorch_regime.plotting import arguments, style


def plot_backtest(
    result: Backtest, *, rivals: str | Sequence[str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the running total of what the tested model gained over each other method.

    A line that climbs means that the tested model did better than that method.

    Args:
        result: What `backtest` returned.
        rivals: The methods to draw; all by default.
        ax: Where to draw.
    """
    if not isinstance(result, Backtest):
        raise TypeError(f"This plot takes the result of `backtest`; got {type(result).__name__}.")
    others = result.methods[1:]
    chosen = [rivals] if isinstance(rivals, str) else rivals or others
    names = [others[arguments.position_of(name, others, "A rival")] for name in chosen]
    gains = running_gains(result)[names].rename(columns=LABELS).add_prefix("over ")
    ax = style.axes_or_new(ax)
    ax.axhline(0, color="black", linewidth=0.8)
    style.draw_steps(ax, gains, f"total gain in {arguments.objective_name(result.optimizer)}")
    return ax


def running_gains(result: Backtest) -> pd.DataFrame:
    """For each other method, the total that the tested model had gained over it by each stage."""
    gains = result.table[list(result.methods[1:])].rsub(result.table[AWARE], axis=0)
    return (result.optimizer.problem.objective.sign * gains).fillna(0).cumsum()


def plot_trade_off(
    optimizer: RegimeOptimizer,
    constraint: str | None = None,
    thresholds: Any = None,
    *,
    ax: Axes | None = None,
) -> tuple[pd.DataFrame, Axes]:
    """Draw the best objective against a constraint's threshold, from the simulations at hand.

    Args:
        optimizer: An optimizer that has simulated, with a constraint in `subject_to`.
        constraint: As for `RegimeOptimizer.trade_off`, and so is `thresholds`.
        ax: Where to draw.

    Returns:
        The table of `RegimeOptimizer.trade_off`, and the axes.
    """
    table = optimizer.trade_off(constraint, thresholds)
    mean, lower, upper, _, _, feasible = (column for _, column in table.iloc[:, -6:].items())
    ax = style.axes_or_new(ax)
    met = np.where(feasible, 1, np.nan)
    ax.fill_between(table.index, lower * met, upper * met, color="0.85", label="95% interval")
    ax.plot(table.index, mean * met, label="best decision", **style.marker(0))
    if not feasible.all():
        missed = mean[~feasible]
        ax.plot(missed.index, missed, "x", color=style.HIGHLIGHT, label="nearest: not feasible")
    ax.axvline(table.attrs["threshold"], color="black", linestyle=":", label="threshold in force")
    objective = arguments.objective_name(optimizer, with_risk=True)
    style.add_labels(ax, xlabel=f"threshold of {table.attrs['constraint']}", ylabel=objective)
    return table, ax
