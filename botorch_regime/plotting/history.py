"""What an optimizer has done so far."""

from __future__ import annotations

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_regime.online import RegimeOptimizer
from botorch_regime.plotting import arguments, style


def plot_simulations(
    optimizer: RegimeOptimizer, *, dim: int = 0, param: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Draw where the simulations were spent, coloured by the stage that ran them.

    Args:
        optimizer: An optimizer that has simulated.
        dim: The column of x for the horizontal axis.
        param: The name or position of the input parameter for the vertical axis.
        ax: Where to draw.
    """
    table, posterior = optimizer.simulations_table(), optimizer.posterior
    if table.empty or posterior is None:
        raise ValueError("There are no simulations to draw yet. Call `decide` first.")
    (column,) = arguments.decision_columns([dim], optimizer.bounds.shape[1])
    name = posterior.param_names[arguments.position_of(param, posterior.param_names, "param")]
    ax = style.axes_or_new(ax)

    x, values, failed = table[f"x{column}"], table[name], table["failed"]
    stages = table["stage"]
    dots = ax.scatter(
        x[~failed],
        values[~failed],
        c=stages[~failed],
        s=14,
        linewidths=0,
        cmap="viridis",
        vmin=stages.min() - 0.5,
        vmax=stages.max() + 0.5,
    )
    ticks = MaxNLocator(6, integer=True, min_n_ticks=1)
    ax.figure.colorbar(dots, ax=ax, label="stages observed", ticks=ticks)
    if failed.any():
        ax.scatter(x[failed], values[failed], marker="x", color=style.HIGHLIGHT, label="failed")
        style.legend_above(ax)
    ax.set(xlabel=f"x{column}", ylabel=f"input {name}")
    style.fit_scale(ax, "y", values.to_numpy())
    return ax


def plot_decisions(
    optimizer: RegimeOptimizer,
    *,
    dims: int | Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each decision at the last stage that it had seen, holding until the next decision.

    Args:
        optimizer: An optimizer that has made a decision.
        dims: The columns of x to draw; all by default.
        labels: A name in the legend for each column drawn; x0, x1, ... by default.
        ax: Where to draw.
    """
    arguments.check_decided(optimizer)
    width = optimizer.bounds.shape[1]
    columns = arguments.decision_columns(range(width) if dims is None else dims, width)
    table = optimizer.decisions_table()[[f"x{column}" for column in columns]]
    if labels is not None:
        names = [labels] if isinstance(labels, str) else list(labels)
        if not len(names) == len(set(names)) == len(columns):
            raise ValueError(f"labels must be {len(columns)} different names, but is {labels!r}.")
        table.columns = names
    ax = style.axes_or_new(ax)
    style.draw_steps(ax, table, "post")
    ax.set_ylabel("decision")
    return ax
