"""The record of every simulation: planned, pending, finished or failed."""

from __future__ import annotations

import bisect
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor


class Simulation(NamedTuple):
    """A finished trial. It has no replications if it failed, and NaN `variance` if it has one."""

    id: int
    stage: int
    point: np.ndarray
    mean: float
    variance: float
    num_replications: int

    @property
    def failed(self) -> bool:
        return not self.num_replications


class Request(NamedTuple):
    """A pending trial. `is_ours` if `decide` issued it, and so has to run it."""

    stage: int
    point: np.ndarray
    num_replications: int
    is_ours: bool


class Batch(NamedTuple):
    """Simulations as tensors."""

    points: Tensor
    means: Tensor
    variances: Tensor
    counts: Tensor

    @classmethod
    def of(cls, simulations: Sequence[Simulation], device: torch.device) -> Batch:
        _, _, *columns = zip(*simulations, strict=True)
        return cls(*(as_tensor(np.array(column), device) for column in columns))


def as_tensor(array: Any, device: torch.device) -> Tensor:
    """A float64 copy in torch's own memory, whose alignment keeps results repeatable."""
    return torch.tensor(np.asarray(array, order="C"), dtype=torch.float64, device=device)


def successes(simulations: Sequence[Simulation]) -> list[Simulation]:
    return [simulation for simulation in simulations if simulation.num_replications]


@dataclass
class Ledger:
    """All trials of a run.

    Attributes:
        finished: Results and failures. The first `num_settled` have guided a search and keep
            their places; the rest stand in order of id, whatever order they came in.
        pending: Issued trials by id.
        design: The initial points that are still to be issued; None until they are planned.
        spent: Trials issued against the current stage's budget.
    """

    finished: list[Simulation] = field(default_factory=list)
    num_settled: int = 0
    pending: dict[int, Request] = field(default_factory=dict)
    design: np.ndarray | None = None
    next_id: int = 0
    spent: int = 0

    def issue(self, request: Request) -> int:
        self.next_id += 1
        self.pending[self.next_id - 1] = request
        return self.next_id - 1

    def finish(self, trial_id: int, mean: float, variance: float, count: int) -> None:
        request = self.pending[trial_id]
        simulation = Simulation(trial_id, request.stage, request.point, mean, variance, count)
        bisect.insort(self.finished, simulation, lo=self.num_settled, key=lambda s: s.id)
        del self.pending[trial_id]

    def start_over_if_all_failed(self) -> int:
        """Forget failures that no success stands beside, and return how many there were."""
        count = 0 if successes(self.finished) else len(self.finished)
        if count:
            self.finished, self.design, self.num_settled, self.spent = [], None, 0, 0
        return count

    def to_state(self) -> dict[str, Any]:
        def columns(rows: list[Any], names: Sequence[str]) -> dict[str, np.ndarray]:
            return {name: np.array([row[i] for row in rows]) for i, name in enumerate(names)}

        pending = [(trial_id, *request) for trial_id, request in self.pending.items()]
        return vars(self) | {
            "finished": columns(self.finished, Simulation._fields),
            "pending": columns(pending, ("id", *Request._fields)),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Ledger:
        def rows(columns: dict[str, np.ndarray], names: Sequence[str]) -> list[Any]:
            lists = (list(columns[n]) if n == "point" else columns[n].tolist() for n in names)
            return list(zip(*lists, strict=True))

        finished = [Simulation(*row) for row in rows(state["finished"], Simulation._fields)]
        requests = rows(state["pending"], ("id", *Request._fields))
        pending = {trial_id: Request(*rest) for trial_id, *rest in requests}
        return replace(cls(**state), finished=finished, pending=pending)
