"""Choose the next simulation from a pool of candidates that lasts for several choices."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_regime.search.advice import vicinity
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules.candidates import Candidates
from botorch_regime.search.rules.criteria import Criterion
from botorch_regime.search.rules.outlook import PoolPosterior
from botorch_regime.search.series_response import GPResponse
from botorch_regime.surrogates.feasibility import DOUBTFUL
from botorch_regime.surrogates.results import Simulation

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
        self._vicinity = vicinity(landscape, self.best)
        self.posteriors = [
            PoolPosterior(landscape.gp, drawn.predicted, drawn.values, landscape.sign, drawn)
        ]
        for limit, response in zip(
            landscape.statement.objective.limits, landscape.limits, strict=True
        ):
            assert isinstance(response, GPResponse)
            predicted = response.average.objective(landscape.tensor(self.x))
            slack = limit.direction * (predicted.mean - limit.threshold)
            self.posteriors.append(
                PoolPosterior(response, predicted, slack, limit.direction, drawn)
            )
        self._penalty = self._failure_penalty(landscape.tensor(self.points))
        self.log_nothing = math.log(_NOTHING * landscape.usual_difference)

    @torch.inference_mode()
    def scores(
        self,
        results: Sequence[Sequence[Simulation]],
        pending: list[np.ndarray],
        visit: bool = False,
    ) -> Tensor:
        """The candidates' log values, given each quantity's results since the pool was built.

        A `visit` puts the other local optima first, if they have hardly been tried.
        """
        pairs = zip(self.posteriors, results or [[]] * len(self.posteriors), strict=True)
        objective, *limits = [posterior.outlook(recent, pending) for posterior, recent in pairs]
        scores = self.criterion.log_values(objective, limits) + self._penalty
        if not visit:
            return scores
        is_untried = torch.stack([each.is_untried for each in (objective, *limits)]).any(0)
        is_due = self._drawn.is_local_optimum & is_untried & (self._penalty == 0)
        told = objective.slopes.gather(-1, objective.own[:, None])[:, 0].abs().log()
        return scores.where(~is_due.any(), torch.where(is_due, told, -torch.inf))

    def any_candidate(self, rng: np.random.Generator) -> np.ndarray:
        """One at random, among those that are likeliest to work."""
        penalty = torch.as_tensor(self._penalty).expand(len(self.points)).cpu().numpy()
        return np.asarray(rng.choice(self.points[penalty == penalty.max()]))

    def close_up(self, rng: np.random.Generator) -> np.ndarray | None:
        """A point beside the best decision, if the GP cannot follow the results there."""
        if not self._vicinity.missed:
            return None
        steps = np.array([_CLOSER * self._vicinity.radius])
        x = self.landscape.unit_cube.near(self.best, steps, rng)
        x = x[self.landscape.is_safe(x)] if len(x) else x
        return np.r_[x[0], rng.choice(self.points)[len(self.best) :]] if len(x) else None

    def frontier_probe(self, rng: np.random.Generator) -> np.ndarray | None:
        """A point that tells whether a decision better than the best works, if any would."""
        landscape = self.landscape
        if not landscape.frontiers:
            return None
        x = landscape.space.near(self.best, np.geomspace(0.002, 0.1, 64), rng)
        is_better = landscape.gain(x) > landscape.gain(self.best[None])
        x = x[is_better & ~landscape.is_safe(x) & (landscape.margins(x, 0) >= 0).all(axis=1)]
        if not len(x):
            return None
        weights = landscape.objective.weights
        params = landscape.objective.params
        odds = [each.log_odds_under(params)(landscape.tensor(x)) for each in landscape.frontiers]
        # The hardest draw is the one that rules a decision out.
        is_likely = weights >= 0.01 * weights.max()
        hardest, draws = torch.stack(odds).amax(0).where(is_likely, -torch.inf).flatten(1).max(1)
        closest = int(hardest.abs().argmin())
        if hardest[closest] > -2 * DOUBTFUL:
            return None
        return np.r_[x[closest], params.flatten(end_dim=1)[draws[closest]].cpu().numpy()]

    def _failure_penalty(self, points: Tensor) -> Tensor | float:
        """What to add to the log value of points that tend to fail or be infinite."""
        # Where nothing succeeds nothing is learned, so the score there would stay high for ever.
        responses = (self.landscape.objective, *self.landscape.limits)
        frontiers = filter(None, [self.landscape.failures, *(r.frontier for r in responses)])
        return -1e4 * sum(
            (each.log_odds(points).sigmoid() - 0.5).clamp_min(0) for each in frontiers
        )
