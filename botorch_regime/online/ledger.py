"""The log of trials: planned, pending, finished and withdrawn."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from operator import index
from typing import Any, NamedTuple

import numpy as np

from botorch_regime.problem.trials import Outcome, Trial, TrialResult
from botorch_regime.surrogates.results import Results


class Request(NamedTuple):
    """A pending trial. `decide` runs those that it issued, and leaves those of `ask` alone."""

    stage: int
    point: np.ndarray
    num_replications: int
    is_for_decide: bool


@dataclass
class Ledger:
    """All trials of a run.

    Attributes:
        pending: Issued trials by id.
        retracted: Trials whose result was withdrawn, and may be told again. What was wrong may
            have been the number of replications, so they ask for none in particular.
        design: The initial points that are still to be issued; None until they are planned.
        spent: Trials issued against the current stage's budget.
        owners: In a panel, the position of each trial's series, by the trial's id.
    """

    results: Results = field(default_factory=Results)
    pending: dict[int, Request] = field(default_factory=dict)
    retracted: dict[int, Request] = field(default_factory=dict)
    design: np.ndarray | None = None
    next_id: int = 0
    spent: int = 0
    owners: list[int] = field(default_factory=list)

    def owner(self, trial_id: int) -> int:
        return self.owners[trial_id] if self.owners else 0

    def id_of(self, trial: Trial | int) -> int:
        """Refuse anything but a trial that has been issued, or its id."""
        if isinstance(trial, bool) or not isinstance(trial, Trial | int | np.integer):
            raise TypeError(f"Pass one trial from `ask`, or its id; got {type(trial).__name__}.")
        trial_id = trial.id if isinstance(trial, Trial) else int(trial)
        if not 0 <= trial_id < self.next_id:
            raise ValueError(f"Trial {trial_id} is unknown: this optimizer never asked for it.")
        return trial_id

    def request(self, trial_id: int) -> Request:
        """Refuse a trial that cannot be given a result."""
        request = self.pending.get(trial_id) or self.retracted.get(trial_id)
        if request is None:
            raise ValueError(
                f"Trial {trial_id} has already been told, or was cancelled. To correct a result, "
                "`retract` it first."
            )
        return request

    def result(self, trial_id: int) -> TrialResult:
        """Refuse a trial that has none."""
        result = next((each for each in self.results.finished if each.id == trial_id), None)
        if result is None:
            raise ValueError(f"Trial {trial_id} has no result to retract. `cancel` gives one up.")
        return result

    def finish(self, trial_id: int, outcome: Outcome) -> None:
        """Enter a result; an empty one is a failure."""
        request = self.request(trial_id)
        self.results.add(TrialResult(trial_id, request.stage, request.point, outcome))
        self.cancel(trial_id)

    def add(self, stage: int, point: np.ndarray, outcome: Outcome) -> None:
        """Enter a simulation that was run elsewhere."""
        self.results.add(TrialResult(self.next_id, stage, point, outcome))
        self.next_id += 1

    def cancel(self, trial_id: int) -> None:
        self.pending.pop(trial_id, None)
        self.retracted.pop(trial_id, None)

    def retract(self, result: TrialResult) -> None:
        """Withdraw a result. Every GP must then be built anew."""
        self.retracted[result.id] = Request(result.stage, result.point, 0, False)
        kept = (entry for entry in self.results.finished if entry.id != result.id)
        self.results.replace(sorted(kept, key=lambda entry: entry.id))

    def rewrite(self, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        """Give every point other columns. Every GP must then be built anew."""
        self.results.stale = [r._replace(point=convert(r.point)) for r in self.results.stale]
        self.results.replace([r._replace(point=convert(r.point)) for r in self.results.finished])
        self.retracted = {i: r._replace(point=convert(r.point)) for i, r in self.retracted.items()}
        if self.design is not None:
            self.design = np.array([convert(point) for point in self.design])

    def start_over(self) -> None:
        """Go on without the results, from a new initial design. Every GP must be built anew."""
        self.results.replace([])
        self.design = None
        self.renew_budget()

    def renew_budget(self) -> None:
        self.spent = 0
        self.results.race_from = self.next_id

    def to_state(self) -> dict[str, Any]:
        """All but the results, which a checkpoint keeps apart."""
        return {
            "pending": _requests_to_state(self.pending),
            "retracted": _requests_to_state(self.retracted),
            "design": self.design,
            "next_id": self.next_id,
            "spent": self.spent,
            "owners": np.array(self.owners, dtype=np.int64),
            "race_from": self.results.race_from,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], results: Results) -> Ledger:
        count = len(results.finished)
        is_numbered = len({result.id for result in results.finished}) == count
        if not is_numbered or not 0 <= index(results.num_frozen) <= count:
            raise ValueError("its trials are misnumbered")
        results.race_from = index(state["race_from"])
        return cls(
            results,
            _requests(state["pending"]),
            _requests(state["retracted"]),
            state["design"],
            index(state["next_id"]),
            index(state["spent"]),
            state["owners"].tolist(),
        )


_REQUEST_COLUMNS = ("id", *Request._fields)


def _requests_to_state(requests: dict[int, Request]) -> dict[str, np.ndarray]:
    rows = [(trial_id, *request) for trial_id, request in requests.items()]
    return {name: np.array([row[i] for row in rows]) for i, name in enumerate(_REQUEST_COLUMNS)}


def _requests(state: dict[str, np.ndarray]) -> dict[int, Request]:
    rows = zip(*(state[name] for name in _REQUEST_COLUMNS), strict=True)
    return {
        int(trial_id): Request(int(stage), point, int(count), bool(is_for_decide))
        for trial_id, stage, point, count, is_for_decide in rows
    }
