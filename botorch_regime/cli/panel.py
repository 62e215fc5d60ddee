"""`forecast`, `decide` and `backtest` with --by: many series in one call."""

from __future__ import annotations

import argparse
import html
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.cli import files, job
from botorch_regime.cli.console import Console
from botorch_regime.cli.forecast import quantile_table
from botorch_regime.cli.options import USUAL_STAGES
from botorch_regime.cli.panel_inputs import PanelContents
from botorch_regime.cli.problem_file import ProblemFile, model_for
from botorch_regime.online import PanelOptimizer
from botorch_regime.online.backtesting.comparison import AWARE
from botorch_regime.online.backtesting.panel_replay import PanelBacktest, replay_panel
from botorch_regime.phrases import RULES, show_number
from botorch_regime.problem import Real
from botorch_regime.progress import progress_bar
from botorch_regime.regimes import RecentWindow, SameSlot

_SHOWN, _WORST = 20, 5  # series
_FOR_ONE_SERIES = ("plot", "coming", "forecast", "predict", "rival")


def handle(arguments: argparse.Namespace, console: Console) -> None:
    """Run the command that `arguments` name."""
    if given := [name for name in _FOR_ONE_SERIES if getattr(arguments, name, None)]:
        raise ValueError(
            f"--{given[0]} is for one series. Pick one with --where, in place of --by."
        )
    outputs = {f"--{n}": getattr(arguments, n, None) for n in ("out", "report", "checkpoint")}
    files.check_outputs(outputs, [arguments.file, arguments.problem])
    command = {"forecast": _forecast, "decide": _decide, "backtest": _backtest}[arguments.command]
    table = command(arguments, PanelContents.read(arguments, console), console)
    if arguments.out:
        files.write_csv(table, arguments.out)
        console.say(f"Wrote {arguments.out}")


def _show(table: pd.DataFrame, console: Console) -> None:
    notes = table["note"][table["note"] != ""]
    console.say(table.drop(columns="note").head(_SHOWN).to_string(float_format=show_number))
    if len(table) > _SHOWN:
        console.say(f"... and {len(table) - _SHOWN:,} more rows, which --out FILE writes.")
    for name, note in notes.drop_duplicates().head(_SHOWN).items():
        console.say(f"{name}: {note}")


def _records(table: pd.DataFrame) -> list[dict[Hashable, Any]]:
    return table.astype(object).where(table.notna(), None).reset_index().to_dict("records")


def _forecast(
    arguments: argparse.Namespace, inputs: PanelContents, console: Console
) -> pd.DataFrame:
    problem = arguments.problem and ProblemFile.load(arguments.problem, needs_simulator=False)
    horizon, seed = arguments.horizon or (problem.horizon if problem else None), arguments.seed or 0
    panel = PanelOptimizer(
        model_for(problem, arguments),
        {"unused": Real(0, 1)},
        maximize=True,
        horizon=horizon,
        seed=seed,
    )
    inputs.show(panel, len(inputs.values), takes_covariates=True)
    tables = {}
    for name, found in progress_bar(
        "forecasts",
        panel.posteriors(arguments.at),
        total=len(panel.series),
        show=console.is_terminal,
    ):
        if isinstance(found, str):
            tables[name] = pd.DataFrame({"note": [found]}, pd.Index(["all"], name="stage"))
        else:
            tables[name] = quantile_table(found, 4_000, seed).droplevel("column").assign(note="")
    table = pd.concat(tables, names=[inputs.by])
    table = table[[*table.columns.drop("note"), "note"]]
    _show(table, console)
    console.answer(forecast=_records(table))
    return table


def _decide(arguments: argparse.Namespace, inputs: PanelContents, console: Console) -> pd.DataFrame:
    with job.alone_on(arguments.checkpoint):
        problem = ProblemFile.load(arguments.problem)
        contexts = inputs.contexts(arguments, problem, len(inputs.values))
        context = pd.DataFrame.from_dict(contexts, orient="index") if contexts else None
        with problem.simulating(arguments, 1, console) as settings:
            panel = job.open_run(PanelOptimizer, arguments, problem, settings, console)
            before = panel.num_simulations
            inputs.show(panel, len(inputs.values), True, arguments.revise)
            panel = panel if arguments.scale is None else panel.what_if(arguments.scale)
            table = panel.decide(context=context, at=arguments.at)
            if arguments.confirm:
                table.update(panel.confirm(arguments.confirm))
    simulated = panel.num_simulations - before
    console.say(f"Ran {simulated:,} simulation(s), and reused {before:,}.\n")
    table = table.rename_axis(inputs.by)
    _show(table, console)
    console.answer(decisions=_records(table), new_simulations=simulated)
    return table


def _backtest(
    arguments: argparse.Namespace, inputs: PanelContents, console: Console
) -> pd.DataFrame:
    problem, total = ProblemFile.load(arguments.problem), len(inputs.values)
    count = arguments.stages or max(1, min(USUAL_STAGES, total // 3))
    with problem.simulating(arguments, 1, console) as settings:
        stages = range(
            total - count, total - (settings.get("horizon") or 1) + 1, arguments.decide_every
        )
        if count >= total or not stages:
            raise ValueError(
                f"--stages must be at least the horizon, and less than the {total} rows."
            )
        models = {
            AWARE: model_for(problem, arguments),
            "window": RecentWindow(),
            "same_slot": SameSlot(),
        }
        settings |= {"objective": problem.objective, "seed": arguments.seed or 0}
        panels = {name: PanelOptimizer(m, problem.space, **settings) for name, m in models.items()}

        def show(panel: PanelOptimizer, stage: int) -> dict[Hashable, dict[str, Any]]:
            inputs.show(panel, stage, takes_covariates=panel is panels[AWARE])
            return inputs.contexts(arguments, problem, stage)

        result = replay_panel(panels, inputs.values, show, stages, problem.module)
    summary = result.summary()
    rival = (
        summary.drop(index=AWARE)
        .sort_values(["feasible", "gain"], ascending=[False, True])
        .index[0]
    )
    worst = result.gains_by_series(rival).head(_WORST)
    parts = [
        f"The total over all series, for each of {len(stages)} decisions, and this model's gain:",
        summary.rename(index=RULES).to_string(float_format=show_number),
        _verdict(result, rival),
        f"The series that did worst against {RULES[rival]}, by their gain a stage:",
        worst.to_string(float_format=show_number, header=False),
    ]
    if inputs.censored is not None:
        parts.append("Censored stages are scored as though no more had been wanted than was seen.")
    console.say("\n\n".join(parts))
    console.answer(
        stages=len(stages),
        methods=summary.to_dict("index"),
        best_rival=rival,
        worst=worst.to_dict(),
    )
    if arguments.report:
        title = html.escape(f"Backtest of {arguments.file.name}")
        body = "".join(
            f"<pre>{html.escape(p)}</pre>" if "\n" in p else f"<p>{html.escape(p)}</p>"
            for p in parts
        )
        page = f'<!doctype html><meta charset="utf-8"><title>{title}</title><h1>{title}</h1>{body}'
        files.with_folder(arguments.report).write_text(page, encoding="utf-8")
        console.say(f"Wrote {arguments.report}")
    return result.table


def _verdict(result: PanelBacktest, rival: str) -> str:
    summary, rule = result.summary(), f"the best simple rule ({RULES[rival]})"
    ours, theirs = summary.loc[AWARE], summary.loc[rival]
    if ours["feasible"] != theirs["feasible"]:
        only = "this model" if ours["feasible"] else rule
        return f"Only {only} met the limits, so the gain is no verdict."
    if np.sign(theirs["lower"]) != np.sign(theirs["upper"]) or not theirs["gain"]:
        return f"Against {rule} it is too close to call."
    return f"This model's decisions did {'better' if theirs['gain'] > 0 else 'worse'} than {rule}."
