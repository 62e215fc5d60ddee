"""What an optimizer has done so far."""

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_regime.online import RegimeOptimizer
from botorch_regime.plotting import arguments, style
from botorch_regime.problem.statement import beside
from botorch_regime.problem.variables import Choice, Variable


def plot_simulations(
    optimizer: RegimeOptimizer, *, dim: int | str = 0, param: int | str = 0, ax: Axes | None = None
) -> Axes:
    """Draw where the simulations were spent, coloured by the stage that ran them.

    Args:
        optimizer: An optimizer that has simulated.
        dim: The name or position of the decision variable for the horizontal axis.
        param: The name or position of the input parameter for the vertical axis.
        ax: Where to draw.
    """
    table, forecast = optimizer.simulations_table(), optimizer.forecast
    if table.empty or forecast is None:
        raise ValueError("There are no simulations to draw yet. Call `decide` first.")
    (column,) = arguments.decision_names([dim], optimizer)
    variables = optimizer.problem.decisions.variables
    users = variables | optimizer.problem.context.variables
    name = forecast.param_names[arguments.position_of(param, forecast.param_names, "param")]
    ax = style.axes_or_new(ax)

    x = _numbers(table[column], variables[column])
    values, failed, stages = (
        table[own] for own in beside(users, dict.fromkeys([name, "failed", "stage"]))
    )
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
    style.fit_scale(ax.xaxis, x.to_numpy(), variables[column])
    style.fit_scale(ax.yaxis, values.to_numpy())
    style.add_labels(ax, xlabel=column, ylabel=f"input {name}")
    return ax


def plot_decisions(
    optimizer: RegimeOptimizer,
    *,
    dims: arguments.Dims | None = None,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each decision at the last stage that it had seen, holding until the next decision.

    Args:
        optimizer: An optimizer that has made a decision.
        dims: The variables to draw, by name or position; all by default. Choices are drawn
            against the right-hand scale if there are numbers too.
        labels: A name in the legend for each variable drawn; its own by default.
        ax: Where to draw.
    """
    arguments.check_decided(optimizer)
    columns = arguments.decision_names(dims, optimizer)
    variables = [optimizer.problem.decisions.variables[name] for name in columns]
    table = optimizer.decisions_table()[columns]
    if labels is not None:
        names = [labels] if isinstance(labels, str) else list(labels)
        if not len(names) == len(set(names)) == len(columns):
            raise ValueError(f"labels must be {len(columns)} different names, but is {labels!r}.")
        table.columns = names
    ax = style.axes_or_new(ax)
    choices = {n: v for n, v in zip(table, variables, strict=True) if isinstance(v, Choice)}
    numbers = table.drop(columns=list(choices))
    if numbers.shape[1]:
        style.draw_steps(ax, numbers, "decision", "post")
    if choices:
        _draw_choices(ax.twinx() if numbers.shape[1] else ax, table, choices)
    return ax


def _draw_choices(ax: Axes, table: pd.DataFrame, choices: dict[str, Choice]) -> None:
    """A row for each option, with a mark at the stages that took it."""
    times = style.time_positions(table.index)
    rows: list[str] = []
    for name, choice in choices.items():
        ax.plot(times, len(rows) + _numbers(table[name], choice), "k|", markersize=10)
        rows += [style.as_text(f"{name}: {option}") for option in choice.options]
    ax.set_yticks(range(len(rows)), rows)
    ax.set_ylim(-0.5, len(rows) - 0.5)
    style.format_time_axis(ax, table.index)


def _numbers(values: pd.Series, variable: Variable) -> pd.Series:
    if not isinstance(variable, Choice):
        return values
    # A table holds the option None as a missing value.
    options = [None if value is not None and value != value else value for value in values]
    return pd.Series([variable.number(option, "An option") for option in options], values.index)
