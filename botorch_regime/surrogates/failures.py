"""Where simulations tend to fail, so that trials and decisions can keep away."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.noise import LocalAverage, spread
from botorch_regime.online.ledger import Entry, Result, as_tensor, successes

_RECENT = 1000
# How far a chance of failure may exceed the usual one before its place is avoided.
MARGIN = 0.25
# Failures in a row after which the simulator itself may be down.
_SUSPICIOUS = 5
_BESIDE = 0.05  # sds of the simulated decisions


@dataclass(frozen=True)
class FailureMap:
    """The chance of failure at any point.

    Attributes:
        chance: Maps `n x D` points to `n` chances.
        usual: The chance where simulations do succeed: zero unless they fail at random.
    """

    chance: LocalAverage
    usual: Tensor

    @classmethod
    def fit(cls, finished: Sequence[Entry], x_dim: int, device: torch.device) -> FailureMap | None:
        """Learn from recent simulations; None if none of them, or all of them, failed."""
        if not any(simulation.failed for simulation in finished[-_RECENT:]):
            return None
        recent = _without_outages(finished[-_RECENT:])
        if len({simulation.failed for simulation in recent}) < 2:
            return None
        points = as_tensor([result.point for result in recent], device)
        failed = as_tensor([result.failed for result in recent], device)
        scale = spread(points)
        is_param = scale.new_tensor(np.arange(len(scale)) >= x_dim)
        # Held-out error tells a failing region of x, one of λ, and mere bad luck apart.
        options = [
            LocalAverage(points, failed, scale * stretch**is_param, neighbours)
            for stretch in (1.0, 30.0, 1 / 30)
            for neighbours in (4, 60)
        ]
        predictions = [option.held_out() for option in options]
        best = int(torch.stack(predictions).sub(failed).square().sum(-1).argmin())
        return cls(options[best], predictions[best][failed == 0].median())

    def is_beside_failure(self, x: Tensor) -> bool:
        """Whether a decision very like `x` has failed, which repeats of a good one can hide."""
        tried = self.chance.points[:, : len(x)]
        gaps = (tried[self.chance.values > 0] - x) / spread(tried)
        return bool(gaps.abs().amax(dim=-1).min() < _BESIDE)


def outage_probe(finished: Sequence[Result], number: int) -> np.ndarray | None:
    """After several failures in a row, a point that has worked; otherwise None.

    If that fails too, the failures say nothing about where they happened.
    """
    if len(finished) <= _SUSPICIOUS or successes(finished[-_SUSPICIOUS:]):
        return None
    worked = successes(finished)[-_SUSPICIOUS:]
    return worked[number % len(worked)].point if worked else None


def _without_outages(simulations: Sequence[Entry]) -> Sequence[Entry]:
    """Leave out each long run of failures that includes a point which has also worked."""
    worked = {simulation.point.tobytes() for simulation in successes(simulations)}
    kept: list[Entry] = []
    for failed, group in itertools.groupby(simulations, key=lambda simulation: simulation.failed):
        run = list(group)
        is_long = failed and len(run) > _SUSPICIOUS
        if not (is_long and any(simulation.point.tobytes() in worked for simulation in run)):
            kept += run
    return kept
