"""Run a stage's trials, here or on an executor, without losing a finished one."""

import contextlib
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future, as_completed

from tqdm.auto import tqdm

from botorch_regime.online.run import Run, logger
from botorch_regime.problem.outputs import Outcome, SimulationError
from botorch_regime.problem.trials import (
    Simulator,
    Trial,
    describe,
    simulate,
)

Report = Callable[[Trial, Outcome | SimulationError], None]
"""Takes each result or failure as it comes. It raises to stop the batch."""


def check_runners(simulator: Simulator | None, executor: Executor | None) -> None:
    """Refuse a simulator or an executor that is none."""
    if simulator is not None and not callable(simulator):
        raise TypeError(f"`simulator` must be a function of (x, inputs, n); got {simulator!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor (for Dask, pass "
            f"`client.get_executor()`); got {type(executor).__name__}."
        )


def run_stage(run: Run, simulator: Simulator, executor: Executor | None) -> None:
    """Run what an earlier call left pending, the initial design, and the rest of the budget."""
    ledger, settings = run.ledger, run.settings
    unfinished = [run.trial(i) for i, request in ledger.pending.items() if request.is_for_decide]
    total = len(unfinished) + run.num_initial_left() + max(settings.budget - ledger.spent, 0)
    bar = tqdm(total=total, desc="simulations", delay=2, leave=False, disable=not settings.progress)
    failures: list[SimulationError] = []

    def report(trial: Trial, result: Outcome | SimulationError) -> None:
        if failure := run.record(trial.id, result):
            failures.append(failure)
        bar.update()

    try:
        _run_trials(simulator, unfinished, executor, report)
        _run_trials(
            simulator, run.issue(run.num_initial_left(), is_for_decide=True), executor, report
        )
        while (left := settings.budget - ledger.spent) > 0:
            trials = run.issue(min(left, settings.batch_size), is_for_decide=True)
            _run_trials(simulator, trials, executor, report)
        if count := ledger.start_over_if_all_failed():
            raise SimulationError(
                f"All {count} simulations failed, so the next `decide` starts over with a new "
                f"initial design. Mend the simulator first. {failures[-1] if failures else ''}"
            )
    except BaseException:
        # Save the trials that are left pending, without hiding why the stage stopped.
        with contextlib.suppress(OSError):
            run.changed()
        raise
    finally:
        bar.close()


def _run_trials(
    simulator: Simulator, trials: Sequence[Trial], executor: Executor | None, report: Report
) -> None:
    if executor is not None:
        _run_in_parallel(simulator, trials, executor, report)
        return
    for trial in trials:
        try:
            result: Outcome | SimulationError = simulate(simulator, trial)
        except SimulationError as failure:
            result = failure
        report(trial, result)


def _run_in_parallel(
    simulator: Simulator, trials: Sequence[Trial], executor: Executor, report: Report
) -> None:
    waiting: dict[Future[Outcome], Trial] = {}
    errors: dict[int, BaseException] = {}

    def collect(future: Future[Outcome]) -> None:
        trial = waiting.pop(future)
        if errors and future.cancelled():
            return
        try:
            report(trial, _result(future, trial))
        except Exception as error:
            errors[trial.id] = error
            # Trials that are under way cannot be cancelled; they finish and are kept.
            for other in waiting:
                other.cancel()

    try:
        for trial in trials:
            waiting[executor.submit(simulate, simulator, trial)] = trial
        for future in as_completed(list(waiting)):
            collect(future)
    finally:
        # Only an interruption or a broken executor leaves anything here.
        under_way = [future for future in waiting if not future.cancel()]
        if not all(future.done() for future in under_way):
            logger.warning("Waiting for running simulations; interrupt again to abandon them.")
        for future in as_completed(under_way):
            if future.exception() is None:
                collect(future)
    if errors:
        raise errors[min(errors)]


def _result(future: Future[Outcome], trial: Trial) -> Outcome | SimulationError:
    try:
        return future.result()
    except SimulationError as failure:
        return failure
    except ValueError:
        raise
    except Exception as error:
        # Not the point's fault, so it must not be skipped and avoided.
        raise SimulationError(
            f"The executor could not run {describe(trial)}: {error!r}. Worker processes need a "
            "simulator that can be pickled, such as a function at the top of a module."
        ) from error
