"""The record of every simulation: planned, pending, finished or failed."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from operator import index
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_regime.problem.outputs import Outcome


class Result(NamedTuple):
    """A finished trial. It has no outputs if it failed."""

    id: int
    stage: int
    point: np.ndarray
    outputs: Outcome

    @property
    def failed(self) -> bool:
        return not self.outputs


class Simulation(NamedTuple):
    """What a result says of one quantity, which one GP models.

    It has no replications if it says nothing finite, and NaN `variance` if it has one. The
    `kurtosis` is NaN too where only a summary was given.
    """

    id: int
    stage: int
    point: np.ndarray
    mean: float
    variance: float
    num_replications: int
    kurtosis: float = math.nan

    @property
    def failed(self) -> bool:
        return not self.num_replications

    @property
    def is_boolean(self) -> bool:
        """Whether its replications are all 0 or 1, as their variance shows."""
        count = self.num_replications
        expected = self.mean * (1 - self.mean) * count / max(count - 1, 1)
        return count > 1 and math.isclose(self.variance, expected, rel_tol=1e-6, abs_tol=1e-12)


class Request(NamedTuple):
    """A pending trial. `decide` runs those that it issued, and leaves those of `ask` alone."""

    stage: int
    point: np.ndarray
    num_replications: int
    is_for_decide: bool


class Batch(NamedTuple):
    """Simulations as tensors."""

    points: Tensor
    means: Tensor
    variances: Tensor
    counts: Tensor
    kurtoses: Tensor

    @classmethod
    def of(cls, simulations: Sequence[Simulation], device: torch.device) -> Batch:
        _, _, *columns = zip(*simulations, strict=True)
        return cls(*(as_tensor(np.array(column), device) for column in columns))


def as_tensor(array: Any, device: torch.device) -> Tensor:
    """A float64 copy in torch's own memory, whose alignment keeps results repeatable."""
    return torch.tensor(np.asarray(array, order="C"), dtype=torch.float64, device=device)


Entry = TypeVar("Entry", Result, Simulation)


def successes(entries: Sequence[Entry]) -> list[Entry]:
    return [entry for entry in entries if not entry.failed]


@dataclass
class Ledger:
    """All trials of a run. Only its own methods change it.

    Attributes:
        finished: Results and failures. The first `num_settled` are held by a GP and keep their
            places; the rest stand in order of id, whatever order they came in.
        pending: Issued trials by id.
        retracted: Trials whose result was withdrawn, and may be told again. What was wrong may
            have been the number of replications, so they ask for none in particular.
        design: The initial points that are still to be issued; None until they are planned.
        spent: Trials issued against the current stage's budget.
        arrivals: The results in the order that they came, each with the position in `finished`
            that it then took. The list only grows; a withdrawal puts a new one in its place.
    """

    finished: list[Result] = field(default_factory=list)
    num_settled: int = 0
    pending: dict[int, Request] = field(default_factory=dict)
    retracted: dict[int, Request] = field(default_factory=dict)
    design: np.ndarray | None = None
    next_id: int = 0
    spent: int = 0

    def __post_init__(self) -> None:
        self.arrivals = list(enumerate(self.finished))

    @property
    def output_names(self) -> tuple[str, ...]:
        """Those of the first result, which every later one has too."""
        return next((tuple(result.outputs) for result in self.finished if not result.failed), ())

    @property
    def latest_output_names(self) -> tuple[str, ...]:
        """Those of the latest result, which may be more than the first had."""
        return next((tuple(r.outputs) for r in reversed(self.finished) if not r.failed), ())

    def rewrite(self, convert: Callable[[np.ndarray], np.ndarray]) -> None:
        """Give every point other columns. Every GP must then be built anew."""
        self._keep_only([r._replace(point=convert(r.point)) for r in self.finished])
        self.retracted = {i: r._replace(point=convert(r.point)) for i, r in self.retracted.items()}
        if self.design is not None:
            self.design = np.array([convert(point) for point in self.design])

    def begin_stage(self) -> None:
        self.spent = 0

    def plan(self, design: np.ndarray | None) -> None:
        self.design = design

    def extend_budget(self, count: int) -> None:
        """Allow the current stage `count` more trials."""
        self.spent -= count

    def settle(self) -> None:
        """Fix the order of all results so far."""
        self.num_settled = len(self.finished)

    def issue(self, requests: Sequence[Request], num_initial: int) -> list[int]:
        """Make trials pending, of which the first `num_initial` come from the design."""
        ids = list(range(self.next_id, self.next_id + len(requests)))
        self.next_id += len(requests)
        self.pending.update(zip(ids, requests, strict=True))
        self.design = None if self.design is None else self.design[num_initial:]
        self.spent += len(requests) - num_initial
        return ids

    def request(self, trial_id: int) -> Request | None:
        """The trial, if it can be given a result."""
        return self.pending.get(trial_id) or self.retracted.get(trial_id)

    def finish(self, trial_id: int, outcome: Outcome) -> None:
        request = self.request(trial_id)
        assert request is not None
        position = bisect.bisect(self.finished, trial_id, self.num_settled, key=lambda r: r.id)
        self._enter(position, Result(trial_id, request.stage, request.point, outcome))
        self.cancel(trial_id)

    def add(self, stage: int, point: np.ndarray, outcome: Outcome) -> None:
        """Enter a simulation that was run elsewhere."""
        self.next_id += 1
        self._enter(len(self.finished), Result(self.next_id - 1, stage, point, outcome))

    def _enter(self, position: int, result: Result) -> None:
        self.finished.insert(position, result)
        self.arrivals.append((position, result))

    def _keep_only(self, results: list[Result]) -> None:
        self.finished, self.arrivals, self.num_settled = results, list(enumerate(results)), 0

    def cancel(self, trial_id: int) -> None:
        self.pending.pop(trial_id, None)
        self.retracted.pop(trial_id, None)

    def retract(self, result: Result) -> None:
        """Withdraw a result. Every GP must then be built anew."""
        self.retracted[result.id] = Request(result.stage, result.point, 0, False)
        kept = (entry for entry in self.finished if entry.id != result.id)
        self._keep_only(sorted(kept, key=lambda entry: entry.id))

    def start_over_if_all_failed(self) -> int:
        """Forget failures that no success stands beside, and return how many there were."""
        count = 0 if self.output_names else len(self.finished)
        if count:
            self._keep_only([])
            self.design, self.spent = None, 0
        return count

    def to_state(self) -> dict[str, Any]:
        """All but the results and `num_settled`, which a checkpoint keeps apart."""
        return {
            "pending": _requests_to_state(self.pending),
            "retracted": _requests_to_state(self.retracted),
            "design": self.design,
            "next_id": self.next_id,
            "spent": self.spent,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], finished: list[Result], num_settled: int) -> Ledger:
        pending, retracted = _requests(state["pending"]), _requests(state["retracted"])
        next_id, spent, num_settled = map(index, (state["next_id"], state["spent"], num_settled))
        is_numbered = len({result.id for result in finished}) == len(finished)
        if not is_numbered or not 0 <= num_settled <= len(finished):
            raise ValueError("its trials are misnumbered")
        return cls(finished, num_settled, pending, retracted, state["design"], next_id, spent)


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
