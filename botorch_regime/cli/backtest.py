"""`botorch-regime backtest`: how the decisions would have done on the file's last stages."""

import argparse

from botorch_regime.cli import files, options
from botorch_regime.cli.console import Console
from botorch_regime.cli.inputs import FileData
from botorch_regime.cli.problem_file import ProblemFile, model_for
from botorch_regime.cli.reading import read_beside, read_inputs
from botorch_regime.online import Backtest, backtest
from botorch_regime.phrases import show_number
from botorch_regime.plotting import plot_backtest, report
from botorch_regime.regimes import RecentWindow, SameSlot


def run(arguments: argparse.Namespace, console: Console) -> None:
    outputs = {"--report": arguments.report, "--out": arguments.out, "--plot": arguments.plot}
    files.check_outputs(outputs, [arguments.file, arguments.problem, *(arguments.rival or ())])
    inputs = read_inputs(arguments)
    inputs.announce(console)
    total = len(inputs.index)
    count = arguments.stages or max(1, min(options.USUAL_STAGES, total // 3))
    if count >= total:
        raise ValueError(f"Replaying {count} stage(s) leaves none of the {total} to learn from.")

    problem = ProblemFile.load(arguments.problem)
    result = _replay(arguments, inputs, problem, total - count, console)
    console.say(f"{report.describe_replay(result)}\n")
    console.say(report.scoreboard(result).to_string(index=False) + "\n")
    console.say("\n".join(report.verdicts(result)))
    methods = result.summary.to_dict("index")
    console.answer(stages=len(result.table), methods=methods, best_rival=result.best_rival)
    if inputs.by:
        caption, worst = report.worst_series(result)
        console.say(f"\n{caption}\n{worst.map(show_number).to_string(header=False)}")
        console.answer(worst=worst.to_dict())
    if arguments.out:
        files.write_csv(result.by_series if inputs.by else result.table, arguments.out)
    if arguments.plot:
        files.write_picture([lambda ax: plot_backtest(result, ax=ax)], arguments.plot)
    if arguments.report:
        forecasts = None
        if not inputs.by:
            forecasts = model_for(problem, arguments).quantile_forecasts(
                inputs.values,
                report.LEVELS,
                start=total - count,
                seed=arguments.seed or 0,
                covariates=inputs.covariates_for(0),
            )
        sources = [*inputs.describe(), f"The problem is that of {problem.path.name}."]
        page = report.backtest_page(result, inputs.values, forecasts, inputs.path.name, sources)
        files.with_folder(arguments.report).write_text(page, encoding="utf-8")
    for path in filter(None, outputs.values()):
        console.say(f"Wrote {path}")


def _replay(
    arguments: argparse.Namespace,
    inputs: FileData,
    problem: ProblemFile,
    start: int,
    console: Console,
) -> Backtest:
    own = getattr(problem.module, "rivals", None)
    rivals = dict(own) if isinstance(own, dict) else {}
    for path in arguments.rival or ():
        rivals[path.stem] = read_beside(path, arguments, inputs.by)
    context = problem.context(arguments, inputs, inputs.context[: len(inputs.values)])
    with problem.simulating(arguments, len(inputs.columns), console) as settings:
        return backtest(
            model_for(problem, arguments),
            inputs.values,
            problem.space,
            objective=problem.objective,
            start=start,
            context=context,
            carry=getattr(problem.module, "carry", None),
            score=getattr(problem.module, "score", None),
            rivals={"window": RecentWindow(), "same_slot": SameSlot()} | rivals if rivals else True,
            decide_every=arguments.decide_every,
            seed=arguments.seed or 0,
            **inputs.arguments(0),
            **settings,
        )
