"""The study's figures. Each function returns None while it has no runs to draw."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator
from scipy import stats

from botorch_regime.benchmarks.scoring import cumulative_return
from botorch_regime.plotting import style
from botorch_regime.plotting.benchmark import draw_true_regimes
from study_parts import plan, theory
from study_parts.plan import Config
from study_parts.results import Runs, mean_of
from study_parts.tables import label, regret_by_budget

_METHODS = (*plan.PAPER_METHODS, "hdp", "oracle", "equal")


def gaps(runs: Runs) -> Figure | None:
    # Synthetic regimes differ by seed, so they can be drawn only under a single run.
    panels = [(problem, None) for problem in plan.SYNTHETIC + plan.INVENTORY]
    panels[2:2] = [(problem, 0) for problem in plan.SYNTHETIC]
    panels = [panel for panel in panels if runs.tables(Config(panel[0]))]
    if not panels:
        return None
    figure, axes = _grid(len(panels))
    for ax, (problem, seed) in zip(axes, panels, strict=False):
        _curves(ax, runs, problem, lambda table: table["gap"].cumsum(), seed)
        ax.set(title=problem if seed is None else f"{problem}, seed {seed}")
        ax.set(ylabel="cumulative GAP")
        if seed is not None or problem in plan.INVENTORY:
            draw_true_regimes(ax, next(iter(runs.tables(Config(problem)).values()))["regime"])
    return _with_legend(figure)


def returns(runs: Runs) -> Figure | None:
    problems = [problem for problem in plan.PORTFOLIO if runs.tables(Config(problem))]
    if not problems:
        return None
    figure, axes = _grid(len(problems))
    for ax, problem in zip(axes, problems, strict=False):
        _curves(ax, runs, problem, cumulative_return)
        ax.set(title=problem, ylabel="cumulative return, %")
    return _with_legend(figure)


def budgets(runs: Runs) -> Figure | None:
    found = {problem: regret_by_budget(runs, problem) for problem in plan.ABLATION_PROBLEMS}
    found = {problem: regrets for problem, regrets in found.items() if len(regrets)}
    if not found:
        return None
    figure, axes = _grid(len(found))
    for ax, (problem, regrets) in zip(axes, found.items(), strict=False):
        for i, acquisition in enumerate(plan.ACQUISITIONS):
            means = regrets[acquisition].mean()
            ax.plot(means, label=label(acquisition), **style.line(i) | style.marker(i))
        ax.set(title=problem, xlabel="points a stage", ylabel="solver regret, %")
        ax.set(yscale="log", xticks=plan.BUDGETS)
        _plain_log_ticks(ax)
    return _with_legend(figure)


def convergence(runs: Runs) -> Figure | None:
    found = {
        f"{problem}, {name}": theory.collect(runs, problem, column)
        for problem in plan.SYNTHETIC
        for column, name in theory.QUANTITIES.items()
    }
    found = {name: errors for name, errors in found.items() if len(errors) > 1}
    if not found:
        return None
    figure, (rate, shape) = _grid(2)
    for i, (name, errors) in enumerate(found.items()):
        lengths, size = errors.columns.to_numpy(), theory.root_mean_square(errors.to_numpy())
        rate.loglog(lengths, size / size[0], label=name, **style.line(i) | style.marker(i))
        quantiles = stats.probplot(stats.zscore(errors.iloc[:, -1]), fit=False)
        shape.plot(*quantiles, linestyle="", markersize=3, **style.marker(i))
    rate.loglog(lengths, np.sqrt(lengths[0] / lengths), color="black", lw=1, label="theory")
    rate.set(xlabel="length of the series", ylabel="relative root-mean-square error")
    rate.set_xticks(lengths, [f"{length:,}" for length in lengths])
    rate.set_xticks([], minor=True)
    _plain_log_ticks(rate)
    shape.axline((0, 0), slope=1, color="black", lw=1)
    shape.set(xlabel="normal quantile", ylabel=f"standardised error at {lengths[-1]:,}")
    return _with_legend(figure, columns=3)


def _grid(count: int) -> tuple[Figure, list[Axes]]:
    rows = (count + 1) // 2
    figure = Figure(figsize=(9, 2.7 * rows + 0.7), layout="constrained")
    return figure, [figure.add_subplot(rows, 2, i + 1) for i in range(count)]


def _plain_log_ticks(ax: Axes) -> None:
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_yticks([], minor=True)


def _curves(
    ax: Axes,
    runs: Runs,
    problem: str,
    curve: Callable[[pd.DataFrame], pd.Series],
    only_seed: int | None = None,
) -> None:
    """Each method's mean curve over seeds, in its 95% band."""
    for i, method in enumerate(_METHODS):
        tables = runs.tables(Config(problem, method))
        curves = [curve(table) for seed, table in tables.items() if only_seed in (None, seed)]
        if not curves:
            continue
        by_stage = pd.concat(curves, axis=1)
        mean, lower, upper, _ = zip(*(mean_of(row) for _, row in by_stage.iterrows()), strict=True)
        look = style.line(min(i, _METHODS.index("oracle")))  # no problem has both references
        times = style.time_positions(by_stage.index)
        ax.plot(times, mean, label=label(method), **look)
        ax.fill_between(times, lower, upper, color=look["color"], alpha=0.12, lw=0)
        style.format_time_axis(ax, by_stage.index)


def _with_legend(figure: Figure, columns: int = 8) -> Figure:
    handles = {}
    for ax in figure.axes:
        handles.update(
            {name: line for line, name in zip(*ax.get_legend_handles_labels(), strict=True)}
        )
    place = {"loc": "outside lower center", "ncols": columns, "frameon": False}
    figure.legend(handles.values(), handles.keys(), fontsize="small", **place)
    return figure
