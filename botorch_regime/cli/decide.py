"""`botorch-regime decide`: the next stage's decision, once or as a scheduled job."""

import argparse
import hashlib
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.cli import files, given, job
from botorch_regime.cli.console import Console, as_options, as_records
from botorch_regime.cli.inputs import FileData
from botorch_regime.cli.options import split_names
from botorch_regime.cli.problem_file import ProblemFile
from botorch_regime.cli.reading import read_context, read_inputs, read_value
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.files.cells import find_name
from botorch_regime.data.labels import like_dates, show_label
from botorch_regime.notices import warn
from botorch_regime.online import Decision
from botorch_regime.online.backtesting.history import roster_day
from botorch_regime.phrases import name_objective, show_level, show_number, show_values
from botorch_regime.problem.variables import Integer, Real
from botorch_regime.surrogates.results import successes

_DATA_NOTE = "command: data"


def run(arguments: argparse.Namespace, console: Console) -> None:
    with job.alone_on(arguments.checkpoint):
        data = arguments.file and read_inputs(arguments, console)
        problem = ProblemFile(arguments.problem)
        by = data.by if data else split_names(arguments.by)
        rows = _coming_context(data) if data else pd.DataFrame()
        context = read_context(arguments, problem.space.context, by, rows)
        if data and isinstance(context, pd.DataFrame):
            _warn_if_outdated(context.index, data.index)
        with problem.simulating(arguments, len(data.columns) if data else 1, console) as settings:
            optimizer = job.open_run(arguments, problem, settings, console)
            before = optimizer.num_stages
            earlier = optimizer.num_simulations
            if data:
                _observe(optimizer, data, arguments)
            added = max(optimizer.num_stages - before, 0)
            at = data.coming_dates(optimizer.settings.get("horizon")) if data else None
            if arguments.forecast:
                given.set_forecast(optimizer, arguments)
                at = None
            if arguments.scale is not None:
                optimizer = optimizer.what_if(arguments.scale)
            decision = optimizer.decide(at=at, context=context)
            if arguments.confirm and arguments.by:
                decision.update(optimizer.confirm(arguments.confirm))
            elif arguments.confirm:
                decision = optimizer.confirm(arguments.confirm)
    simulated = optimizer.num_simulations - earlier
    reused = earlier - len(successes(optimizer.engine.results.stale))
    if before:
        console.say(f"Resumed {arguments.checkpoint}, with {added or 'no'} new row(s).")
    if not arguments.forecast and optimizer.engine.conditions.given is not None:
        console.say(
            "This stage stays under the file of an earlier --forecast, until new rows come."
        )
    console.say(
        f"Ran {simulated or 'no'} simulation(s){f', and reused {reused:,}' * bool(reused)}.\n"
    )
    when = console.name_coming(optimizer.engine.coming)
    when += "" if arguments.scale is None else f", if inputs are {arguments.scale:g} times as large"
    console.answer(new_rows=added, new_simulations=simulated)
    if arguments.by:
        table = decision
        console.say(f"Decisions for {when}:")
        _show_panel(table, problem, console)
    else:
        table = optimizer.decisions_table().tail(1).set_axis([when]).rename_axis("for")
        console.say(_in_words(decision, problem, when))
        console.answer(**_as_fields(decision))
    if arguments.confirm:
        console.say(f"  These figures were measured, with {arguments.confirm:,} replications.")
    if arguments.predict:
        _predict(optimizer, table, problem, arguments, console)
    if arguments.out:
        files.write_csv(table, arguments.out)
    if arguments.plot:
        from botorch_regime.plotting.report_figures import decision_panels

        coming = optimizer.engine.data
        is_roster = roster_day(coming.index, coming.horizon) or problem.get("on_duty")
        staff = problem.on_duty(decision.x, coming.horizon) if is_roster else None
        files.write_picture(decision_panels(optimizer, staff), arguments.plot)


def _predict(
    optimizer: Any,
    decided: pd.DataFrame,
    problem: ProblemFile,
    arguments: argparse.Namespace,
    console: Console,
) -> None:
    tables = []
    variables = problem.space.variables
    for changes in arguments.predict:
        others = decided[list(variables)].dropna(how="all")
        for label, text in changes:
            # In "agents-=5", the sign ends the name.
            sign = {"+": 1, "-": -1}.get(label[-1], 0)
            name = find_name(label[:-1].strip() if sign else label, variables, "variable")
            value = read_value(variables[name], text, name, "--predict")
            others[name] = others[name] + sign * value if sign else [value] * len(others)
            if sign and arguments.by:
                others[name] = _within_ranges(others[name], optimizer, console)
        found = optimizer.predict(others)
        tables.append(others.join(found.rename(columns={name: f"{name}_" for name in others})))
    table = pd.concat(tables).reset_index(drop=not arguments.by)
    shown = table.to_string(index=False, float_format=show_number, max_rows=40)
    console.say(f"\nOther decisions, with 95% intervals:\n{shown}")
    console.answer(predictions=table.to_dict("records"))


def _within_ranges(values: pd.Series, optimizer: Any, console: Console) -> pd.Series:
    """In a large panel, some series always orders nothing, and so cannot order less."""
    decisions = optimizer.problem.decisions
    bounds = [each.region.stated_bounds for each in optimizer.engine.prepare().situations]
    ranges = decisions.decode(np.array(bounds))[..., list(decisions.variables).index(values.name)]
    within = values.clip(*ranges.T)
    if count := (within != values).sum():
        console.say(f"\nFor {count:,} series, {values.name} stops at the end of its range.")
    return within


def _warn_if_outdated(dates: pd.Index, stages: pd.Index) -> None:
    if is_dated(dates) and is_dated(stages) and like_dates(dates, stages).max() < stages[-1]:
        warn(
            f"The context is dated {show_label(dates.max())}, and the data run to "
            f"{show_label(stages[-1])}. It is used as it stands, so check that it is the latest."
        )


def _coming_context(data: FileData) -> pd.DataFrame:
    """The file's rows of context for the coming stage."""
    rows = data.context.iloc[len(data.values) :]
    rows = rows[rows.index.isin(rows.index[:1])].reset_index(drop=True)
    for name in rows.columns.drop(data.by):
        if not rows[name].notna().any():
            raise ValueError(
                f"The file has no {name!r} for the coming stage. Add that row, or pass "
                f"--context {name}=VALUE."
            )
    return rows


def _observe(optimizer: Any, data: FileData, arguments: argparse.Namespace) -> None:
    values = data.values
    beside = data.arguments(optimizer.engine.data.horizon)
    seen = optimizer.engine.data.index
    digest = hashlib.sha256(values[data.columns].to_numpy(dtype=float).tobytes()).hexdigest()
    if values.index.dtype.kind != "M" and optimizer.notes.get(_DATA_NOTE) == digest:
        # With no dates to go by, the same file must not pass for new rows.
        values = optimizer.series
        beside["censored"] = None
    elif arguments.every and not data.by and seen.dtype == values.index.dtype:
        # More rows can show that an empty period was open after all. That revises nothing.
        is_past = (data.index <= seen.max()) & ~data.index.isin(seen)
        is_kept = ~(is_past & (values == 0).all(axis=1))
        values = values[is_kept]
        beside["censored"] = None if data.censored is None else data.censored[is_kept]
    optimizer.notes[_DATA_NOTE] = digest
    optimizer.observe(values, revise=arguments.revise, **beside)


def _show_panel(table: pd.DataFrame, problem: ProblemFile, console: Console) -> None:
    """The figures of a shared limit are alike in every row, so they are said once."""
    limits = problem.objective.totals
    shared = {each: [f"{n}({each.text})" for n in ("total", "chance", "price")] for each in limits}
    console.show_rows(table.drop(columns=[name for names in shared.values() for name in names]))
    totals = {}
    for limit, names in shared.items():
        total, chance, price = table[names].max()
        totals[limit.text] = {"total": total, "chance": chance, "price": price}
        state = "holds" if limit.is_met(total) else "is broken"
        line = f"The limit {limit.text} {state}, {show_level(limit, total)}."
        line += f" The chance that it truly holds is {chance:.0%}." * (0.005 < chance < 0.995)
        if price > 0:
            line += f" Each unit by which it were loosened would gain about {show_number(price)}."
        console.say(line + " It costs nothing." * (price == 0))
    console.answer(decisions=as_records(table), **({"totals": totals} if totals else {}))


def _in_words(decision: Decision, problem: ProblemFile, when: str) -> str:

    def estimate(mean: float, interval: tuple[float, float]) -> str:
        low, high = map(show_number, interval)
        return show_number(mean) + f" (95% interval {low} to {high})" * (low != high)

    objective = problem.objective
    lines = [f"Decision for {when}: {show_values(decision.x)}"]
    if decision.context:
        lines.append(f"Given {show_values(decision.context)}.")
    name = name_objective(objective, list(decision.outputs))
    lines.append(f"Expected {name}: {estimate(decision.mean, decision.interval)}.")
    if decision.change_cost:
        lines.append(f"That counts {show_number(decision.change_cost)} for changing the decision.")
    lines += [
        f"Expected {output}: {estimate(*value)}."
        for output, value in decision.outputs.items()
        if value != (decision.mean, decision.interval)
    ]
    lines += [
        f"On average over the forecast, {text} holds with a chance of {chance:.0%}."
        for text, chance in decision.constraints.items()
    ]
    lines += [
        f"{share:.0%} of its single replications break {text}."
        for text, share in decision.broken.items()
    ]
    if not decision.feasible:
        lines.append("No decision was found that meets every limit; this one comes nearest.")
    lines += [
        f"{name} is at the top of its range. If more is possible, widen the range in the space."
        for name, variable in problem.space.variables.items()
        if not problem.space.constraints
        and isinstance(variable, Real | Integer)
        and not variable.relative
        and variable.low < decision.x[name] == variable.high != 1
    ]
    return "\n  ".join([*lines, *map(as_options, decision.advice)])


def _as_fields(decision: Decision) -> dict[str, object]:
    names = ("x", "mean", "interval", "constraints", "feasible", "change_cost", "context", "advice")
    return {name: getattr(decision, name) for name in names} | {
        "outputs": {name: value._asdict() for name, value in decision.outputs.items()},
        "broken": decision.broken,
        "num_simulations": decision.num_simulations,
    }
