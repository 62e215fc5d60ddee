"""`botorch-regime backtest`: how the decisions would have done on the file's last stages."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

from botorch_regime.cli import files, options
from botorch_regime.cli.console import Console
from botorch_regime.cli.inputs import FileData
from botorch_regime.cli.problem_file import ProblemFile, model_for
from botorch_regime.cli.reading import read_beside, read_context, read_inputs
from botorch_regime.online import Backtest, backtest
from botorch_regime.online.backtesting.comparison import AWARE
from botorch_regime.online.backtesting.history import roster_day
from botorch_regime.plotting import plot_backtest, report
from botorch_regime.plotting.page import LEVELS, backtest_page
from botorch_regime.plotting.report_figures import Panel, draw_roster
from botorch_regime.regimes import RecentWindow, SameSlot


def run(arguments: argparse.Namespace, console: Console) -> None:
    inputs = read_inputs(arguments, console)
    problem = ProblemFile(arguments.problem)
    total = len(inputs.index)
    horizon = arguments.horizon or problem.horizon or 1
    day = roster_day(inputs.index, horizon)
    count = arguments.stages or max(1, min(options.USUAL_STAGES * (day or 1), total // 3))
    if count >= total:
        raise ValueError(f"Replaying {count} stage(s) leaves none of the {total} to learn from.")
    if count < horizon:
        raise ValueError(f"A decision is for {horizon} stages, so --stages must be at least that.")

    result = _replay(arguments, inputs, problem, total - count, console)
    console.say(f"{report.describe_replay(result)}\n")
    console.say(report.scoreboard(result).to_string(index=False) + "\n")
    console.say(report.output_totals(result).to_string(index=False) + "\n")
    console.say("\n".join(report.verdicts(result)))
    methods = result.summary.to_dict("index")
    console.answer(stages=len(result.table), methods=methods, best_rival=result.best_rival)
    if inputs.by:
        caption, worst = report.worst_series(result)
        console.say(f"\n{caption}\n{worst.to_string(index=False)}")
        gains = result.gains_by_series(result.best_rival).head(len(worst))
        console.answer(worst=gains.to_dict())
    if arguments.out and inputs.by:
        files.write_csv(result.by_series, arguments.out)
    elif arguments.out:
        files.write_csv(result.table.join(report.real_inputs(result)), arguments.out)
    roster = _roster(result, inputs, problem, horizon) if day and not inputs.by else None
    if arguments.plot:
        panels = [lambda ax: plot_backtest(result, ax=ax), *filter(None, [roster])]
        files.write_picture(panels, arguments.plot)
    if arguments.report:
        forecasts = None
        if not inputs.by:
            forecasts = model_for(problem, arguments).quantile_forecasts(
                inputs.values,
                LEVELS,
                start=total - count,
                seed=arguments.seed or 0,
                covariates=inputs.covariates_for(0),
            )
        sources = [*inputs.describe(), f"The problem is that of {problem.path.name}."]
        page = backtest_page(result, inputs.values, forecasts, inputs.path.name, sources, roster)
        files.write_file(page.encode(), arguments.report)


def _roster(result: Backtest, inputs: FileData, problem: ProblemFile, horizon: int) -> Panel | None:
    """Draws the mean arrivals and staff of each hour, if the problem says who is on duty."""
    names = list(problem.space.variables)
    staff = {}
    for method in (AWARE, result.best_rival):
        decisions = result.table[[f"{method}_{name}" for name in names]].set_axis(names, axis=1)
        days = [problem.on_duty(x, horizon) for x in decisions.to_dict("records")]
        if days[0] is None:
            return None
        staff[method] = np.array(days).mean(axis=0)
    column = inputs.values.iloc[:, 0].groupby(level=0).sum(min_count=1)
    spans = [column[first:].iloc[:horizon] for first in result.table.index]
    arrivals = pd.DataFrame([span.to_numpy() for span in spans]).mean().rename(column.name)
    return partial(draw_roster, arrivals.set_axis(spans[0].index.strftime("%H:%M")), staff)


def _replay(
    arguments: argparse.Namespace,
    inputs: FileData,
    problem: ProblemFile,
    start: int,
    console: Console,
) -> Backtest:
    own = problem.get("rivals")
    rivals = dict(own) if isinstance(own, dict) else {}
    for path in arguments.rival:
        rivals[path.stem] = read_beside(path, arguments, inputs.by)
    rows = inputs.context[: len(inputs.values)]
    context = read_context(arguments, problem.space.context, inputs.by, rows)
    with problem.simulating(arguments, len(inputs.columns), console) as settings:
        return backtest(
            model_for(problem, arguments),
            inputs.values,
            problem.space,
            objective=problem.objective,
            start=start,
            context=context,
            carry=problem.get("carry"),
            score=problem.get("score"),
            rivals={"window": RecentWindow(), "same_slot": SameSlot()} | rivals if rivals else True,
            decide_every=arguments.decide_every,
            seed=arguments.seed or 0,
            **inputs.arguments(0),
            **settings,
        )
