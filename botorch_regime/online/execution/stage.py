"""Spend a stage's budget."""

import contextlib
from collections.abc import Sequence
from concurrent.futures import Executor

from botorch_regime.online.execution.batch import Dispatch, Incidents
from botorch_regime.online.execution.worker import Overdue, attempt
from botorch_regime.online.interrupts import uninterrupted
from botorch_regime.online.run import Run
from botorch_regime.problem.outputs import Outcome, SimulationError
from botorch_regime.problem.trials import Simulator, Trial
from botorch_regime.progress import progress_bar


def check_runners(simulator: Simulator | None, executor: Executor | None) -> None:
    """Refuse a simulator or an executor that is none."""
    if simulator is not None and not callable(simulator):
        raise TypeError(f"`simulator` must be a function of (x, inputs, n); got {simulator!r}.")
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor (for Dask, pass "
            f"`client.get_executor()`); got {type(executor).__name__}."
        )


def run_stage(
    run: Run, simulator: Simulator, executor: Executor | None, incidents: Incidents
) -> None:
    """Run what an earlier call left pending, the initial design, and the rest of the budget."""
    ledger, settings = run.ledger, run.settings
    unfinished = [run.trial(i) for i, request in ledger.pending.items() if request.is_for_decide]
    total = len(unfinished) + run.num_initial_left() + max(settings.budget - ledger.spent, 0)
    bar = progress_bar("simulations", total=total, show=settings.progress)
    failures: list[SimulationError] = []

    def report(trial: Trial, result: Outcome | SimulationError) -> None:
        with uninterrupted():
            if failure := run.record(trial.id, result, must_skip=isinstance(result, Overdue)):
                failures.append(failure)
        bar.update()

    def run_trials(trials: Sequence[Trial]) -> None:
        if executor is not None:
            Dispatch(executor, settings, incidents, report).run(simulator, trials)
            return
        for trial in trials:
            try:
                result: Outcome | SimulationError = attempt(simulator, trial, settings.timeout)
            except SimulationError as failure:
                result = failure
            report(trial, result)

    try:
        suspects = [trial for trial in unfinished if trial.id in incidents.suspects]
        for trial in suspects:
            run_trials([trial])
        run_trials([trial for trial in unfinished if trial not in suspects])
        run_trials(run.issue(run.num_initial_left(), is_for_decide=True))
        while (left := settings.budget - ledger.spent) > 0:
            run_trials(run.issue(min(left, settings.batch_size), is_for_decide=True))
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
