"""Run trials and record their results, and spend a stage's budget."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

from botorch_regime.interrupts import uninterrupted
from botorch_regime.online.execution.batch import Dispatch, Incidents
from botorch_regime.online.execution.worker import Overdue, attempt
from botorch_regime.online.ledger import Result
from botorch_regime.online.trial_book import TrialBook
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


@dataclass
class Runner:
    """Runs trials here or on an executor, and has each result recorded as it comes.

    Attributes:
        failures: Those that were skipped.
    """

    book: TrialBook
    simulator: Simulator
    executor: Executor | None
    incidents: Incidents
    failures: list[SimulationError] = field(default_factory=list)
    _bar: Any = None

    @contextlib.contextmanager
    def showing(self, total: int) -> Iterator[None]:
        """Show the progress of `total` trials."""
        self._bar = progress_bar("simulations", total=total, show=self.book.settings.progress)
        try:
            yield
        except BaseException:
            # Save the trials that are left pending, without hiding why they stopped.
            with contextlib.suppress(OSError):
                self.book.changed()
            raise
        finally:
            self._bar.close()

    def run(self, trials: Sequence[Trial]) -> None:
        settings = self.book.settings
        if self.executor is not None:
            Dispatch(self.executor, settings, self.incidents, self._report).run(
                self.simulator, trials
            )
            return
        for trial in trials:
            try:
                result: Outcome | SimulationError = attempt(self.simulator, trial, settings.timeout)
            except SimulationError as failure:
                result = failure
            self._report(trial, result)

    def results_of(self, trials: Sequence[Trial]) -> list[Result]:
        """Run trials of which every one is needed."""
        with self.showing(len(trials)):
            self.run(trials)
        by_id = {result.id: result for result in self.book.ledger.finished}
        results = [by_id[trial.id] for trial in trials]
        if failed := sum(result.failed for result in results):
            raise SimulationError(
                f"{failed} of {len(results)} simulations failed, so the others would give a biased "
                "figure. They are kept. Mend the simulator, or confirm another decision."
            )
        return results

    def _report(self, trial: Trial, result: Outcome | SimulationError) -> None:
        with uninterrupted():
            if failure := self.book.record(trial.id, result, must_skip=isinstance(result, Overdue)):
                self.failures.append(failure)
        self._bar.update()

    def run_stage(self) -> None:
        """Run what an earlier call left pending, the initial design, and the rest of the budget."""
        book, ledger, settings = self.book, self.book.ledger, self.book.settings
        unfinished = [book.trial(i) for i, asked in ledger.pending.items() if asked.is_for_decide]
        total = len(unfinished) + book.num_initial_left() + max(settings.budget - ledger.spent, 0)
        with self.showing(total):
            suspects = [trial for trial in unfinished if trial.id in self.incidents.suspects]
            for trial in suspects:
                self.run([trial])
            self.run([trial for trial in unfinished if trial not in suspects])
            self.run(book.issue(book.num_initial_left(), is_for_decide=True))
            while (left := settings.budget - ledger.spent) > 0:
                self.run(book.issue(min(left, book.batch_size), is_for_decide=True))
            if count := ledger.start_over_if_all_failed():
                last = self.failures[-1] if self.failures else ""
                raise SimulationError(
                    f"All {count} simulations failed, so the next `decide` starts over with a new "
                    f"initial design. Mend the simulator first. {last}"
                )
