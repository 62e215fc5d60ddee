"""The figure of a benchmark run."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from botorch_regime.benchmarks import Result
from botorch_regime.benchmarks.scoring import cumulative_return
from botorch_regime.plotting import style
from botorch_regime.plotting.posterior import plot_regimes


def draw_run(result: Result) -> Figure:
    """The inputs, then the decisions and their cumulative score at the stages they were for."""
    figure = Figure(figsize=(8, 7.5), layout="constrained")
    figure.suptitle(f"{result.method} on {result.problem.name}, seed {result.seed}")
    inputs, decisions, score = figure.subplots(3)
    _draw_inputs(inputs, result)

    table = result.table
    meanings = {f"x{i}": f"x{i}: {name}" for i, name in enumerate(result.problem.decision_names)}
    chosen = table.filter(regex=r"^x\d+$").rename(columns=meanings)
    style.draw_steps(decisions, chosen, "decision")
    if "regime" in table:
        draw_true_regimes(decisions, table["regime"])

    if "return" in table:
        curves = cumulative_return(table).to_frame(result.method)
        style.draw_steps(score, curves, "cumulative return, %")
    else:
        names = {"gap": result.method, "exact_gap": "with an exact solver"}
        curves = table.filter(items=list(names)).cumsum().rename(columns=names)
        style.draw_steps(score, curves, "cumulative GAP")
    return figure


def _draw_inputs(ax: Axes, result: Result) -> None:
    posterior = getattr(result.optimizer, "posterior", None)
    data = result.stream.data
    times = style.time_positions(data.index)
    if posterior is not None and posterior.num_regimes > 1:
        plot_regimes(posterior, ax=ax)
    else:
        ax.plot(times, data.iloc[:, 0], color="black", linewidth=0.8)
        style.format_time_axis(ax, data.index)
    start = times[result.problem.history - 1 : result.problem.history + 1].mean()
    ax.axvline(start, color="black", linestyle="--", linewidth=1, label="decisions begin")
    style.add_labels(ax, ylabel=data.columns[0])


def draw_true_regimes(ax: Axes, regimes: pd.Series) -> None:
    """Add the true regimes as a grey line, on an axis of their own."""
    twin = ax.twinx()
    times = style.time_positions(regimes.index)
    twin.step(times, regimes, where="mid", color="0.65", linewidth=0.8, label="true regime")
    twin.set(ylabel="true regime (grey)", yticks=sorted(regimes.unique()))
