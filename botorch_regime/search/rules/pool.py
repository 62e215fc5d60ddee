"""Choose the next simulation from a pool of candidates that lasts for several choices."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_regime.online.ledger import Simulation
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.response import FastResponse
from botorch_regime.search.rules.candidates import Candidates
from botorch_regime.search.rules.criteria import Criterion
from botorch_regime.search.rules.feasibility import among_feasible, log_value_of_doubt
from botorch_regime.search.rules.outlook import PoolPosterior
from botorch_regime.search.unit_cube import UnitCube
from botorch_regime.search.vicinity import overlooked, vicinity
from botorch_regime.surrogates.failures import MARGIN

_CLOSER = 0.5  # a close-up's step, as a share of the distance to the nearest results
_NOTHING = 1e-7  # a gain, as a share of the usual difference between good results


class Pool:
    """Scores `Candidates` as results come in.

    Attributes:
        best: The best decision when the pool was built.
        x: The `M x d` decisions.
        points: The `P x D` candidates.
        log_nothing: The score below which a simulation is worth nothing.
        posteriors: One for the objective, then one for each limit.
    """

    @torch.inference_mode()
    def __init__(
        self, landscape: Landscape, criterion: Criterion, rng: np.random.Generator
    ) -> None:
        self.landscape, self.criterion = landscape, criterion
        # Offered the optimum itself, EI would simulate nothing else and never learn the slope.
        with_optimum = criterion.uses_reference or not landscape.is_plain
        self._drawn = drawn = Candidates(landscape, with_optimum, rng)
        self.best, self.x, self.points = drawn.best, drawn.x, drawn.points
        lead = overlooked(landscape, self.best)
        self._centre = self.best if lead is None else lead.x
        self._vicinity = vicinity(landscape, self._centre)
        self.posteriors = [
            PoolPosterior(landscape.fast, drawn.predicted, drawn.values, landscape.sign, drawn)
        ]
        for limit, response in zip(
            landscape.statement.objective.limits, landscape.limits, strict=True
        ):
            assert isinstance(response, FastResponse)
            predicted = response.average.objective(landscape.tensor(self.x))
            room = limit.direction * (predicted.mean - limit.threshold)
            self.posteriors.append(PoolPosterior(response, predicted, room, limit.direction, drawn))
        self._penalty = self.failure_penalty(landscape.tensor(self.points))
        self.log_nothing = math.log(_NOTHING * landscape.usual_difference)

    @torch.inference_mode()
    def scores(
        self,
        results: Sequence[Sequence[Simulation]],
        pending: list[np.ndarray],
        visit: bool = False,
    ) -> Tensor:
        """The candidates' log values, given each quantity's results since the pool was built.

        A `visit` puts the other hilltops first, if what is predicted there has hardly been tried.
        """
        pairs = zip(self.posteriors, results or [[]] * len(self.posteriors), strict=True)
        outlooks = [posterior.outlook(recent, pending) for posterior, recent in pairs]
        objective, *limits = outlooks
        outlook = among_feasible(objective, limits) if limits else objective
        scores = self.criterion.log_score(outlook)
        if limits:
            scores = scores.logaddexp(log_value_of_doubt(objective, limits))
        scores = scores + self._penalty
        if not visit:
            return scores
        is_due = self._drawn.on_hilltop & outlook.is_untried & (self._penalty == 0)
        told = outlook.slopes.gather(-1, outlook.own[:, None])[:, 0].abs().log()
        return scores.where(~is_due.any(), torch.where(is_due, told, -torch.inf))

    def scout(self, recent: list[np.ndarray]) -> np.ndarray | None:
        """A scout that is not among the `recent` trials; None if there is none."""
        tried = {point.tobytes() for point in recent}
        return next((point for point in self._drawn.scouts if point.tobytes() not in tried), None)

    def any_candidate(self, rng: np.random.Generator) -> np.ndarray:
        """One at random, among those that are likeliest to work."""
        penalty = torch.as_tensor(self._penalty).expand(len(self.points)).cpu().numpy()
        return np.asarray(rng.choice(self.points[penalty == penalty.max()]))

    def close_up(self, rng: np.random.Generator) -> np.ndarray | None:
        """A point beside the best decision or result, if the GP cannot follow the results there."""
        if not self._vicinity.missed:
            return None
        steps = np.array([_CLOSER * self._vicinity.radius])
        x = UnitCube.of(self.landscape).near(self._centre, steps, rng)
        x = x[self.landscape.is_safe(x)] if len(x) else x
        return np.r_[x[0], rng.choice(self.points)[len(self.best) :]] if len(x) else None

    def failure_penalty(self, points: Tensor) -> Tensor | float:
        """What to add to the log value of points that tend to fail or be infinite."""
        # Where nothing succeeds nothing is learned, so the score there would stay high for ever.
        excess: Tensor | float = 0.0
        if (failures := self.landscape.failures) is not None:
            excess = (failures.chance(points) - failures.usual - MARGIN).clamp_min(0)
        for response in (self.landscape.objective, *self.landscape.limits):
            if response.frontier is not None:
                excess = excess + (response.frontier.log_odds(points).sigmoid() - 0.5).clamp_min(0)
        return -1e4 * excess
