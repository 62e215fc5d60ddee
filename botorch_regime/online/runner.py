"""Run trials and record their results, and spend a stage's budget."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from botorch_regime.forecast.draws import Draws
from botorch_regime.interrupts import uninterrupted
from botorch_regime.notices import warn
from botorch_regime.online.engine import Engine, logger
from botorch_regime.online.execution import Dispatch, Incidents, Overdue, Report, attempt
from botorch_regime.online.trials import build_trial, pending_trials
from botorch_regime.problem.simulator import Simulator, takes_count
from botorch_regime.problem.trials import Outcome, SimulationError, Trial, TrialResult
from botorch_regime.problem.witness import Witness, find_change, first_inputs
from botorch_regime.progress import progress_bar
from botorch_regime.search.rules.audits import AUDIT_REPLICATIONS, next_audits


def check_runners(simulator: Simulator | None, executor: Executor | None) -> None:
    """Refuse a simulator or an executor that is none."""
    if simulator is not None:
        if not callable(simulator):
            raise TypeError(f"`simulator` must be a function of (x, inputs, n); got {simulator!r}.")
        takes_count(simulator)  # It refuses one whose form is unclear.
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(
            "`executor` must be a concurrent.futures.Executor (for Dask, pass "
            f"`client.get_executor()`); got {type(executor).__name__}."
        )


@dataclass
class Runner:
    """Runs trials here or on an executor, and has each result recorded as it comes."""

    engine: Engine
    simulator: Any
    executor: Executor | None
    incidents: Incidents
    _last_skipped: str = ""
    _bar: Any = None

    @contextlib.contextmanager
    def showing(self, total: int) -> Iterator[None]:
        """Show the progress of `total` trials."""
        self._bar = progress_bar("simulations", total=total, show=self.engine.settings.progress)
        try:
            yield
        except BaseException:
            # Save the trials that are left pending, without hiding why they stopped.
            with contextlib.suppress(OSError):
                self.engine.changed()
            raise
        finally:
            self._bar.close()

    def run(self, ids: Sequence[int]) -> None:
        """Run pending trials, and record each result."""
        self._simulate(pending_trials(self.engine, ids), self._report)

    def _simulate(self, trials: Sequence[Trial], report: Report) -> None:
        settings = self.engine.settings
        if self.executor is not None:
            Dispatch(self.executor, settings, self.incidents, report).run(self.simulator, trials)
            return
        for trial in trials:
            try:
                result: Outcome | SimulationError = attempt(self.simulator, trial, settings.timeout)
            except SimulationError as failure:
                result = failure
            report(trial, result)

    def results_of(self, ids: Sequence[int]) -> list[TrialResult]:
        """Run trials of which every one is needed."""
        with self.showing(len(ids)):
            self.run(ids)
        by_id = {result.id: result for result in self.engine.results.finished}
        results = [by_id[i] for i in ids]
        if failed := sum(result.failed for result in results):
            raise SimulationError(
                f"{failed} of {len(results)} simulations failed, so the others would give a biased "
                "figure. They are kept. Mend the simulator, or confirm another decision."
            )
        return results

    def _report(self, trial: Trial, result: Outcome | SimulationError) -> None:
        with uninterrupted():
            self.record(trial.id, result)
        self._bar.update()

    def record(self, trial_id: int, result: Outcome | SimulationError) -> None:
        """Keep a result. A failure is kept too if failures are skipped, and otherwise raised."""
        engine = self.engine
        if not isinstance(result, SimulationError):
            try:
                earlier = engine.results.output_names
                engine.statement.check_outcome(result, earlier, f"trial {trial_id}")
            except SimulationError as failure:
                result = failure
            else:
                engine.tell(trial_id, result)
                return
        if engine.settings.on_failure == "raise" and not isinstance(result, Overdue):
            raise result
        engine.tell(trial_id, {})
        self._last_skipped = str(result)
        logger.info("Skipped a failure. %s", result)
        if self.incidents.warned_stage != engine.num_stages:
            self.incidents.warned_stage = engine.num_stages
            message = f"Skipping failed trials; `simulations_table()` lists them. {result}"
            warn(message)

    def run_stage(self) -> None:
        """Run what an earlier call left pending, the initial design, and the rest of the budget."""
        engine = self.engine
        ledger = engine.ledger
        budget = engine.settings.budget
        engine.renew_budget_if_moved()
        if ledger.spent < budget:
            self._check_simulator()
        first_id = ledger.next_id
        unfinished = [i for i, asked in ledger.pending.items() if asked.is_for_decide]
        num_initial = len(engine.design())
        with self.showing(len(unfinished) + num_initial + max(budget - ledger.spent, 0)):
            suspects = [i for i in unfinished if i in self.incidents.suspects]
            for i in suspects:
                self.run([i])
            self.run([i for i in unfinished if i not in suspects])
            self.run(engine.ask(num_initial, is_for_decide=True))
            while (left := budget - ledger.spent) > 0:
                size = engine.rule.batch_size(engine.prepare().situations, left)
                self.run(engine.ask(min(left, size), is_for_decide=True))
            if not engine.results.output_names and (count := len(engine.results.finished)):
                ledger.start_over()
                raise SimulationError(
                    f"All {count} simulations failed, so the next `decide` starts over with a new "
                    f"initial design. Mend the simulator first. {self._last_skipped}"
                )
        self._choose_witness(first_id)
        while audits := next_audits(engine.bank, engine.prepare().situations, ledger.next_id):
            with self.showing(len(audits)):
                self.run(engine.issue(audits, [AUDIT_REPLICATIONS] * len(audits)))

    def _choose_witness(self, first_id: int) -> None:
        """Take the new trial with most noisy outputs. A cost that was always zero shows nothing."""
        engine = self.engine
        new = [r for r in engine.results.finished if r.id >= first_id and not r.failed]
        if not new:
            return
        result = max(new, key=lambda r: (sum(o.variance > 0 for o in r.outputs.values()), r.id))
        family = engine.family(engine.ledger.owner(result.id))[0]
        draws = family if isinstance(family, Draws) else None
        size = engine.settings.num_replications
        dates = engine.data.coming
        inputs = first_inputs(build_trial(engine, result.id, result.point, size, draws, dates))
        is_seeded = engine.witness is None or engine.witness.is_seeded
        engine.witness = Witness(result.id, size, draws, dates, inputs, is_seeded)

    def _check_simulator(self) -> None:
        """Run the witness again, and start afresh if it shows that the simulator has changed."""
        engine = self.engine
        witness = engine.witness
        if witness is None or witness.trial_id not in (r.id for r in engine.results.finished):
            return
        old = engine.ledger.result(witness.trial_id)
        size = witness.num_replications
        trial = partial(build_trial, engine, old.id, old.point, size, witness.draws, witness.dates)

        def rerun() -> Outcome:
            # A failure proves no change, and the stage's own trials will report it.
            found: list[Outcome | SimulationError] = []
            self._simulate([trial()], lambda _, result: found.append(result))
            return found[0] if found and isinstance(found[0], dict) else {}

        if first_inputs(trial()).tolist() != witness.first_inputs.tolist():
            return
        change, is_seeded = find_change(old.outputs, rerun, witness.is_seeded)
        if is_seeded != witness.is_seeded:
            engine.witness = replace(witness, is_seeded=is_seeded)
        if change:
            warn(
                f"The simulator has changed: in trial {old.id}, run again, {change}. The "
                f"{len(engine.results.finished):,} earlier results stay in `simulations_table()`, "
                "and the search starts afresh. Make whatever changes by stage part of the context."
            )
            engine.retire_results()
