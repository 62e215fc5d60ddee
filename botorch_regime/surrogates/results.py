"""The results of all trials, in the order in which the GPs take them in."""

from __future__ import annotations

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_regime.problem.trials import TrialResult


@dataclass
class Results:
    """Finished and failed trials.

    Attributes:
        finished: The first `num_frozen` are held by a GP and keep their places. The rest stand in
            order of id, so that a run does not depend on which worker was quickest.
        arrivals: The results in the order that they came, each with the position in `finished`
            that it then took. A checkpoint only has to append to this list.
    """

    finished: list[TrialResult] = field(default_factory=list)
    num_frozen: int = 0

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

    def add(self, result: TrialResult) -> None:
        position = bisect.bisect(self.finished, result.id, self.num_frozen, key=lambda r: r.id)
        self.finished.insert(position, result)
        self.arrivals.append((position, result))

    def freeze_order(self) -> None:
        self.num_frozen = len(self.finished)

    def replace(self, results: list[TrialResult]) -> None:
        """Keep only these. Every GP must then be built anew."""
        self.finished = results
        self.arrivals = list(enumerate(results))
        self.num_frozen = 0


class Simulation(NamedTuple):
    """What a result says of one quantity, which one GP models.

    It has no replications if it says nothing finite, and NaN `variance` if it has one. The
    `kurtosis` is NaN too where only a summary was given. If it has been scaled, `mean` times
    `unit` is the value that the simulator gave.
    """

    id: int
    stage: int
    point: np.ndarray
    mean: float
    variance: float
    num_replications: int
    kurtosis: float = math.nan
    unit: float = 1.0

    @property
    def failed(self) -> bool:
        return not self.num_replications

    @property
    def is_boolean(self) -> bool:
        """Whether its replications are all 0 or 1, as their variance shows."""
        count = self.num_replications
        expected = self.mean * (1 - self.mean) * count / max(count - 1, 1)
        return count > 1 and math.isclose(self.variance, expected, rel_tol=1e-6, abs_tol=1e-12)

    def scaled(self, point: np.ndarray, unit: float) -> Simulation:
        """The same result at another point, and measured in another unit."""
        mean = self.mean / unit
        return self._replace(point=point, mean=mean, variance=self.variance / unit**2, unit=unit)


class Batch(NamedTuple):
    """Simulations as tensors."""

    points: Tensor
    means: Tensor
    variances: Tensor
    counts: Tensor
    kurtoses: Tensor

    @classmethod
    def of(cls, simulations: Sequence[Simulation], device: torch.device) -> Batch:
        _, _, *columns, _ = zip(*simulations, strict=True)
        return cls(*(as_tensor(np.array(column), device) for column in columns))


def as_tensor(array: Any, device: torch.device) -> Tensor:
    """A float64 copy in torch's own memory, whose alignment keeps results repeatable."""
    return torch.tensor(np.asarray(array, order="C"), dtype=torch.float64, device=device)


Entry = TypeVar("Entry", TrialResult, Simulation)


def successes(entries: Sequence[Entry]) -> list[Entry]:
    return [entry for entry in entries if not entry.failed]
