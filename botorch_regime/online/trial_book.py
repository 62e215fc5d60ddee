"""What one series' run and a panel's share: trials that are issued, told and withdrawn."""

from __future__ import annotations

import copy
import logging
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from botorch_regime.interrupts import uninterrupted
from botorch_regime.online.ledger import Ledger, successes
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.outputs import Outcome, SimulationError, read_outputs
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Trial, describe
from botorch_regime.settings import Settings
from botorch_regime.surrogates.bank import Bank

logger = logging.getLogger("botorch_regime")


class TrialBook(ABC):
    """Keeps the ledger. A subclass says which trials to issue, and what their inputs are.

    Attributes:
        autosave: Called after every change. A copy or a pickle has none.
    """

    statement: Statement
    settings: Settings
    ledger: Ledger
    bank: Bank
    notes: dict[str, str]
    decisions: list[Any]
    autosave: Callable[[Any], None] | None
    _warned_stage = -1

    @property
    @abstractmethod
    def stage(self) -> int:
        """The number of the coming stage."""

    @abstractmethod
    def num_initial_left(self) -> int:
        """How many initial points are still to be issued."""

    @abstractmethod
    def issue(self, count: int, is_for_decide: bool) -> list[Trial]:
        """Make `count` trials pending: what is left of the initial design, then chosen points."""

    @abstractmethod
    def trial(self, trial_id: int) -> Trial:
        """A trial that can be told, with its random stream at the start."""

    @property
    def batch_size(self) -> int:
        """How many trials are chosen together."""
        return self.settings.batch_size

    @property
    def num_simulations(self) -> int:
        return len(successes(self.ledger.finished))

    def changed(self) -> None:
        if self.autosave is not None:
            self.autosave(self)

    def tell(self, trial: Trial | int, outputs: Any) -> None:
        """Read and record what the user gives for a pending trial."""
        asked = self.trial(self.pending_id(trial))
        expected = None if asked.id in self.ledger.retracted else asked.num_replications
        try:
            outcome = read_outputs(outputs, expected, describe(asked))
        except SimulationError as failure:
            self.record(asked.id, failure)
        else:
            self.record(asked.id, outcome)

    def pending_id(self, trial: Trial | int) -> int:
        """The id of a trial that awaits its result; anything else is refused."""
        trial_id = self._known_id(trial)
        if self.ledger.request(trial_id) is None:
            raise ValueError(
                f"Trial {trial_id} has already been told, or was cancelled. To correct a result, "
                "`retract` it first."
            )
        if isinstance(trial, Trial) and describe(trial) != describe(self.trial(trial_id)):
            raise ValueError(
                f"Trial {trial_id} is not the one that this optimizer asked for: its x or inputs "
                "differ. Use `add_simulations` for points of your own."
            )
        return trial_id

    def _known_id(self, trial: Trial | int) -> int:
        if isinstance(trial, bool) or not isinstance(trial, Trial | int | np.integer):
            raise TypeError(f"Pass one trial from `ask`, or its id; got {type(trial).__name__}.")
        trial_id = trial.id if isinstance(trial, Trial) else int(trial)
        if not 0 <= trial_id < self.ledger.next_id:
            raise ValueError(f"Trial {trial_id} is unknown: this optimizer never asked for it.")
        return trial_id

    def record(
        self, trial_id: int, result: Outcome | SimulationError, *, must_skip: bool = False
    ) -> SimulationError | None:
        """Keep a result. A failure is kept and returned if failures are skipped, or else raised."""
        if not isinstance(result, SimulationError):
            try:
                self.statement.check_outcome(result, self.ledger.output_names, f"trial {trial_id}")
            except SimulationError as failure:
                result = failure
            else:
                self.finish(trial_id, result)
                return None
        if self.settings.on_failure == "raise" and not must_skip:
            raise result
        self.finish(trial_id, {})
        logger.info("Skipped a failure. %s", result)
        if self._warned_stage != self.stage:
            self._warned_stage = self.stage
            warnings.warn(
                f"Skipping failed trials; `simulations_table()` lists them. {result}", stacklevel=3
            )
        return result

    @uninterrupted()
    def finish(self, trial_id: int, outcome: Outcome) -> None:
        """Enter a result; an empty one is a failure."""
        self.ledger.finish(trial_id, outcome)
        self.changed()

    @uninterrupted()
    def cancel(self, trial: Trial | int, failed: bool) -> None:
        trial_id = self.pending_id(trial)
        if failed:
            self.ledger.finish(trial_id, {})
        else:
            self.ledger.cancel(trial_id)
        self.changed()

    @uninterrupted()
    def retract(self, trial: Trial | int) -> None:
        trial_id = self._known_id(trial)
        result = next((r for r in self.ledger.finished if r.id == trial_id), None)
        if result is None:
            raise ValueError(f"Trial {trial_id} has no result to retract. `cancel` gives one up.")
        if isinstance(trial, Trial):
            params = self.statement.split(result.point)[2]
            if list(trial.inputs.params.values())[: len(params)] != params.tolist():
                raise ValueError(f"This trial {trial_id} is another optimizer's. Pass its id.")
        self.ledger.retract(result)
        self.forget()
        self.changed()

    @uninterrupted()
    def configure(self, changes: dict[str, Any], objective: Objective | None) -> None:
        """Make all the changes or, if one is refused, none."""
        statement = (
            self.statement if objective is None else self.statement.with_objective(objective)
        )
        if objective is not None and self.ledger.output_names:
            statement.check_outputs(self.ledger.latest_output_names)
        trial = copy.copy(self.settings)
        trial.adjust(changes)
        self.check(trial, statement.objective)
        self.settings.adjust(changes)
        self.statement = statement
        self.bank.refresh(statement)
        self.start_afresh()
        self.changed()

    def check(self, settings: Settings, objective: Objective) -> None:
        """Refuse settings that cannot serve an objective."""
        check_replications(objective, settings.num_replications)

    @abstractmethod
    def start_afresh(self) -> None:
        """Take up a change of the forecast, the context, the objective or the settings."""

    def forget(self) -> None:
        """Drop all that was learned from the ledger, which has been rewritten."""
        self.bank.forget()
        self.start_afresh()


def check_replications(objective: Objective, num_replications: int) -> None:
    """Refuse a CVaR whose tail would hold less than one replication."""
    if objective.cvar is not None and num_replications * (1 - objective.cvar) < 1 - 1e-9:
        raise ValueError(
            f"With cvar={objective.cvar} and {num_replications} replications, none is in the tail. "
            f"Raise `num_replications` to {5 / (1 - objective.cvar):.0f} or more."
        )
