"""`decide` as a scheduled job: its lock, its checkpoint, and changes to its problem file."""

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from botorch_regime.cli.console import Console
from botorch_regime.cli.problem_file import ProblemFile, model_for
from botorch_regime.notices import warn
from botorch_regime.online import PanelOptimizer, RegimeOptimizer

_PROBLEM_NOTE = "command: problem's {}"


@contextlib.contextmanager
def alone_on(checkpoint: Path | None) -> Iterator[None]:
    """Hold a lock beside the checkpoint. The system frees it however the job ends."""
    if checkpoint is None:
        yield
        return

    checkpoint.parent.mkdir(parents=True, exist_ok=True)
    # A soft lock, which is only a file, would outlive a job that is killed.
    lock = filelock.FileLock(f"{checkpoint.resolve()}.job", fallback_to_soft=False)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(
            f"Another job is running on {checkpoint}, which it has locked. Let it finish, or give "
            "this one a checkpoint of its own."
        ) from None
    except (OSError, NotImplementedError) as error:
        if isinstance(error, PermissionError | FileNotFoundError):
            raise
        warn(f"The drive of {checkpoint} has no locks, so see that only one job runs on it.")
    try:
        yield
    finally:
        lock.release()


def open_run(
    arguments: argparse.Namespace,
    problem: ProblemFile,
    settings: dict[str, Any],
    console: Console,
) -> Any:
    """The checkpoint's run, or a new one. One that is only asked a question saves nowhere."""

    kind = PanelOptimizer if arguments.by else RegimeOptimizer
    path = arguments.checkpoint
    saves = arguments.scale is None and not arguments.predict
    model: Any = model_for(problem, arguments)
    if path is None or not path.exists() or not path.stat().st_size:
        settings |= {"objective": problem.objective, "seed": arguments.seed or 0}
        optimizer = kind(model, problem.space, checkpoint=path if saves else None, **settings)
    else:
        fixed = {name: settings.pop(name, None) for name in ("horizon", "surrogate")}
        given = {name: settings.pop(name) for name in ("simulator", "executor")}
        given |= {name: part for name, part in (fixed | settings).items() if callable(part)}
        is_own = problem.get("model") is not None or arguments.holidays
        optimizer = kind.load(path, model=model if is_own else None, autosave=saves, **given)
        if fixed["horizon"] not in (None, saved := optimizer.settings.get("horizon")):
            raise ValueError(
                f"{path} was saved with a horizon of {saved or 1}, which its simulations rest on. "
                "Keep that, or start afresh with a new --checkpoint."
            )
        _check_problem(optimizer, problem, arguments, console)
        optimizer.configure(objective=problem.objective, **settings)
        if arguments.seed not in (None, optimizer.settings["seed"]):
            console.say(f"The run keeps the seed that it began with, {optimizer.settings['seed']}.")
    optimizer.notes.update({_PROBLEM_NOTE.format(k): v for k, v in problem.digests.items()})
    return optimizer


def _check_problem(
    saved: RegimeOptimizer | PanelOptimizer,
    problem: ProblemFile,
    arguments: argparse.Namespace,
    console: Console,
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
