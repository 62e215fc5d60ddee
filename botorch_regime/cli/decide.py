"""`botorch-regime decide`: the next stage's decision, once or as a scheduled job."""

from __future__ import annotations

import argparse
import contextlib
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from botorch_regime.cli import files, options
from botorch_regime.cli.console import Console, as_options

if TYPE_CHECKING:
    from botorch_regime.cli.inputs import Contents
    from botorch_regime.cli.problem_file import ProblemFile
    from botorch_regime.online import Decision, RegimeOptimizer

_DATA_NOTE = "command: data"
_PROBLEM_NOTE = "command: problem's {}"


def add_command(commands: options.Commands) -> None:
    """Describe the command and its options."""
    summary = "decide for the next stage of a file"
    parser = options.new_command(commands, "decide", summary, "FILE --problem P.py")
    options.add_problem(parser)
    options.add_coming_stage(parser)
    add = parser.add_argument_group("as a scheduled job").add_argument
    add("--checkpoint", type=Path, metavar="FILE", help="keep the run here, and go on from it")
    add("--revise", action="store_true", help="apply past values that have changed in the file")
    add(
        "--reuse", action="store_true", help="keep the simulations, though the problem file changed"
    )
    parser.set_defaults(handler=_decide)


def _decide(arguments: argparse.Namespace, console: Console) -> None:
    outputs = {"--checkpoint": arguments.checkpoint, "--plot": arguments.plot}
    files.check_outputs(outputs, [arguments.file, arguments.problem])
    with _alone_on(arguments.checkpoint):
        from botorch_regime.cli.inputs import read_inputs

        inputs = read_inputs(arguments)
        inputs.announce(console)

        from botorch_regime.cli.problem_file import ProblemFile

        problem = ProblemFile.load(arguments.problem)
        context = _coming_context(inputs) | problem.given_context(arguments.context)
        with problem.simulating(arguments, inputs, console) as settings:
            optimizer = _open(arguments, problem, settings, console)
            stages, simulations = optimizer.num_stages, optimizer.num_simulations
            _observe(optimizer, inputs, arguments)
            decision = optimizer.decide(at=inputs.at, context=context or None)
    assert optimizer.series is not None
    inputs = inputs.after(optimizer.series.index)
    added, simulated = optimizer.num_stages - stages, optimizer.num_simulations - simulations
    if stages:
        console.say(f"Resumed {arguments.checkpoint}, with {added or 'no'} new row(s).")
    console.say(
        f"Ran {simulated or 'no'} simulation(s)"
        + f", and reused {simulations:,}" * bool(simulations)
        + ".\n"
    )
    console.say(_in_words(decision, problem, inputs))
    console.answer(**_as_fields(decision), at=inputs.coming_text())
    console.answer(new_rows=added, new_simulations=simulated)
    if arguments.plot:
        from botorch_regime.plotting.report_figures import decision_panels

        files.write_picture(decision_panels(optimizer), arguments.plot)
        console.say(f"Wrote {arguments.plot}")


@contextlib.contextmanager
def _alone_on(checkpoint: Path | None) -> Iterator[None]:
    """Hold a lock beside the checkpoint. The system frees it however the job ends."""
    if checkpoint is None:
        yield
        return
    import filelock

    lock = filelock.FileLock(f"{files.with_folder(checkpoint).resolve()}.job")
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another job is running on {checkpoint}, which it has locked. Let it finish, or give "
            "this one a checkpoint of its own."
        ) from None
    try:
        yield
    finally:
        lock.release()


def _coming_context(inputs: Contents) -> dict[str, object]:
    """The context in the file's row for the coming stage."""
    row = inputs.context.iloc[len(inputs.values) :][:1]
    for name in row:
        if not row[name].notna().any():
            raise ValueError(
                f"The file has no {name!r} for {inputs.coming_name}. Add that row, or pass "
                f"--context {name}=VALUE."
            )
    return {name: row[name].tolist()[0] for name in row}


def _open(
    arguments: argparse.Namespace, problem: ProblemFile, settings: dict[str, Any], console: Console
) -> RegimeOptimizer:
    """The checkpoint's run, or a new one."""
    from botorch_regime.online import RegimeOptimizer

    path = arguments.checkpoint
    if path is None or not path.exists() or not path.stat().st_size:
        seed, objective = arguments.seed or 0, problem.objective
        optimizer = RegimeOptimizer(
            problem.model,
            problem.space,
            objective=objective,
            seed=seed,
            checkpoint=path,
            **settings,
        )
    else:
        simulator, executor = settings.pop("simulator"), settings.pop("executor")
        optimizer = RegimeOptimizer.load(
            path, simulator, model=problem.own_model, executor=executor, autosave=True
        )
        _check_problem(optimizer, problem, arguments, console)
        optimizer.configure(objective=problem.objective, **settings)
        if arguments.seed not in (None, optimizer.settings["seed"]):
            console.say(f"The run keeps the seed that it began with, {optimizer.settings['seed']}.")
    optimizer.notes.update({_PROBLEM_NOTE.format(k): v for k, v in problem.digests.items()})
    return optimizer


def _check_problem(
    saved: RegimeOptimizer, problem: ProblemFile, arguments: argparse.Namespace, console: Console
) -> None:
    """Say what has changed in the problem file, and stop if the simulations may be out of date."""
    changed = {
        part
        for part, digest in problem.digests.items()
        if saved.notes.get(_PROBLEM_NOTE.format(part), digest) != digest
    }
    news = f"The problem file {problem.path} has changed since {arguments.checkpoint} was saved"
    if saved.space != problem.space or "model" in changed:
        raise ValueError(
            f"{news}: it has another {'model' if 'model' in changed else 'space'}, which the old "
            "simulations do not fit. Undo the change, or start afresh with a new --checkpoint."
        )
    if "simulator" in changed and saved.num_simulations and not arguments.reuse:
        raise ValueError(
            f"{news}, so its {saved.num_simulations:,} simulations may be out of date. If the "
            "simulator still gives the same results, pass --reuse once. If not, start afresh with "
            "a new --checkpoint."
        )
    if "simulator" in changed:
        console.say(f"{news}. Its {saved.num_simulations:,} simulations are reused.")
    elif saved.problem.objective != problem.objective:
        console.say(f"{news}, in its objective alone. The simulations still hold, and are reused.")
    elif _PROBLEM_NOTE.format("simulator") not in saved.notes:
        console.say(
            f"{arguments.checkpoint} names no problem file, and is taken to be of this one."
        )


def _observe(optimizer: RegimeOptimizer, inputs: Contents, arguments: argparse.Namespace) -> None:
    data, covariates = inputs.values, inputs.covariates
    digest = hashlib.sha256(data.to_numpy(dtype=float).tobytes()).hexdigest()
    seen = optimizer.series
    if seen is not None and data.index.dtype.kind != "M":
        # With no dates to go by, the same file must not pass for new rows.
        if optimizer.notes.get(_DATA_NOTE) == digest:
            data = seen
    elif seen is not None and arguments.every and seen.index.dtype == data.index.dtype:
        # More rows can show that an empty period was open after all. That revises nothing.
        is_past = (data.index <= seen.index.max()) & ~data.index.isin(seen.index)
        data = data[~(is_past & (data == 0).all(axis=1))]
    optimizer.notes[_DATA_NOTE] = digest
    optimizer.observe(data, covariates=covariates, revise=arguments.revise)


def _in_words(decision: Decision, problem: ProblemFile, inputs: Contents) -> str:
    from botorch_regime.plotting.report_figures import name_objective, show_number, show_values
    from botorch_regime.problem.variables import Integer, Real

    def estimate(mean: float, interval: tuple[float, float]) -> str:
        low, high = map(show_number, interval)
        return show_number(mean) + f" (95% interval {low} to {high})" * (low != high)

    objective = problem.objective
    lines = [f"Decision for {inputs.coming_name}: {show_values(decision.x)}"]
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
    if not decision.feasible:
        lines.append("No decision was found that meets every limit; this one comes nearest.")
    lines += [
        f"{name} is at the top of its range. If more is possible, widen the range in the space."
        for name, variable in problem.space.variables.items()
        if not problem.space.constraints
        and isinstance(variable, Real | Integer)
        and variable.low < decision.x[name] == variable.high != 1
    ]
    return "\n  ".join([*lines, *map(as_options, decision.advice)])


def _as_fields(decision: Decision) -> dict[str, object]:
    names = ("x", "mean", "interval", "constraints", "feasible", "change_cost", "context", "advice")
    return {name: getattr(decision, name) for name in names} | {
        "outputs": {name: value._asdict() for name, value in decision.outputs.items()},
        "num_simulations": decision.num_simulations,
    }
