"""What the optimizers of one series and of a panel have in common."""

from __future__ import annotations

import copy
import os
from concurrent.futures import Executor
from typing import Any, Generic, Self, TypeVar

from botorch_regime.online.execution.batch import Incidents
from botorch_regime.online.execution.runner import Runner, check_runners
from botorch_regime.online.trial_book import TrialBook
from botorch_regime.problem.objective import Objective, read_objective
from botorch_regime.problem.space import Space
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Simulator, Trial
from botorch_regime.storage.checkpoint import Checkpoint, save_run

Book = TypeVar("Book", bound=TrialBook)


class Loop(Generic[Book]):
    """Ties a run to its simulator, its executor and its file."""

    _run: Book

    def _begin(
        self,
        run: Book,
        path: str | os.PathLike[str] | None,
        simulator: Simulator | None,
        executor: Executor | None,
    ) -> None:
        check_runners(simulator, executor)
        self._start(run, None if path is None else Checkpoint.new(path, run), simulator, executor)

    @classmethod
    def _resumed(
        cls,
        run: Book,
        checkpoint: Checkpoint | None,
        simulator: Simulator | None,
        executor: Executor | None,
        objective: Objective | None,
    ) -> Self:
        check_runners(simulator, executor)
        loop = cls.__new__(cls)
        loop._start(run, checkpoint, simulator, executor)
        if objective is not None and objective != loop.problem.objective:
            loop.configure(objective=objective)
        return loop

    def _start(
        self,
        run: Book,
        checkpoint: Checkpoint | None,
        simulator: Simulator | None,
        executor: Executor | None,
    ) -> None:
        self._run, self._checkpoint, self._incidents = run, checkpoint, Incidents()
        self.simulator, self.executor = simulator, executor
        if checkpoint is not None and checkpoint.is_automatic:
            run.autosave = checkpoint.autosave

    def _separate(self) -> tuple[Self, Book]:
        """A copy that saves nowhere, and its run."""
        other = copy.copy(self)
        return other, other._run

    def _runner(self, method: str) -> Runner:
        if self.simulator is None:
            raise ValueError(f"`{method}` needs a `simulator`. Pass one, or use `ask` and `tell`.")
        check_runners(self.simulator, self.executor)
        return Runner(self._run, self.simulator, self.executor, self._incidents)

    def tell(self, trial: Trial | int, outputs: Any) -> None:
        """Give the result of a trial, in any order and in any later stage.

        Args:
            trial: A trial from `ask`, or its `id`.
            outputs: Its `num_replications` outputs, one number, or a dict of those by name. A
                result that is refused leaves the trial pending.
        """
        self._run.tell(trial, outputs)

    def cancel(self, trial: Trial | int, *, failed: bool = False) -> None:
        """Give up a pending trial; if it `failed`, keep away from where failures cluster."""
        self._run.cancel(trial, failed)

    def retract(self, trial: Trial | int) -> None:
        """Withdraw a wrong result, so that later decisions do not use it. It can be told again.

        Args:
            trial: The trial, or its id as in `simulations_table()`.
        """
        self._run.retract(trial)

    def configure(self, *, objective: Objective | None = None, **changes: Any) -> None:
        """Change the objective or settings in mid-run.

        A new objective, or a new threshold in it, uses all simulations made so far: `recommend`
        then gives its decision. The settings that may change are `budget`, `num_replications`,
        `acquisition`, `search`, `batch_size`, `on_failure`, `timeout` and `progress`.
        """
        self._run.configure(changes, None if objective is None else read_objective(objective, None))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole run to one file, which is replaced atomically."""
        save_run(self._run, path, self._checkpoint)

    @property
    def problem(self) -> Statement:
        """The problem: its `space` (None for an array of bounds) and its `objective`."""
        return self._run.statement

    @property
    def space(self) -> Space | None:
        """The named variables; None if the bounds were an array."""
        return self._run.statement.space

    @property
    def settings(self) -> dict[str, Any]:
        """The scalar settings now in force, such as `budget` and `seed`.

        `horizon` and `surrogate` are among them only if they were given.
        """
        chosen = vars(self._run.settings) | {"maximize": self.problem.objective.maximize}
        unlisted = {"surrogate": "fast", "horizon": None, "is_drawn": chosen["is_drawn"]}
        return {
            name: value for name, value in chosen.items() if (name, value) not in unlisted.items()
        }

    @property
    def notes(self) -> dict[str, str]:
        """Text of your own, by name, that is saved with the run from the next save on."""
        return self._run.notes

    @property
    def num_simulations(self) -> int:
        """How many simulations have given a result."""
        return self._run.num_simulations

    @property
    def num_stages(self) -> int:
        """How many stages have been observed, or begun by `set_forecast`."""
        return self._run.stage

    @property
    def pending(self) -> list[Trial]:
        """The trials that await a result."""
        return [self._run.trial(trial_id) for trial_id in self._run.ledger.pending]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_checkpoint": None, "_incidents": Incidents(), "executor": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        other = memo[id(self)] = type(self).__new__(type(self))
        vars(other).update(copy.deepcopy(self.__getstate__(), memo), executor=self.executor)
        return other

    def __copy__(self) -> Self:
        # With the run shared, what is done to the copy would be saved as the original's.
        return copy.deepcopy(self, {id(self.simulator): self.simulator})
