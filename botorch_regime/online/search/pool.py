"""Choose the next simulation from a pool of candidates that lasts for several choices."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.average import Projection
from botorch_regime.online.belief.failures import MARGIN
from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.online.record.ledger import Simulation
from botorch_regime.online.search import climbing
from botorch_regime.online.search.chart import Chart, is_coverable
from botorch_regime.online.search.criteria import Criterion
from botorch_regime.online.search.feasibility import among_feasible, log_value_of_doubt
from botorch_regime.online.search.outlook import PoolPosterior
from botorch_regime.online.search.scouts import choose_scouts, other_hilltops
from botorch_regime.online.search.vicinity import vicinity

# Pairs of decisions around the optimum, and rivals to it: so many, more for each column, at most.
_FEWEST, _MORE_A_COLUMN, _MOST = 6, 4, 36
_LEAST_SCREENED, _SCREENED_A_RIVAL = 48, 2.5
_SURVEYED = 128
# The least and the greatest step from the optimum, in the chart's unit cube.
_LEAST_STEP, _LEAST_STEP_OF_EI, _REACH, _REACH_IF_COVERABLE = 0.002, 0.02, 0.15, 0.3
_HOPES = 2.5, 10.0  # in sds: if the GP is right, and if it is far too sure
_CLOSER = 0.5  # a close-up's step, as a share of the distance to the nearest results
_NEAR = 0.015  # in the chart's unit cube
_PARAMS_PER_DECISION = 3
_NOTHING = 1e-7  # a gain, as a share of the usual difference between good results


class Pool:
    """M decisions, and candidate simulations at each of them.

    Attributes:
        best: The best decision when the pool was built.
        x: `M x d` decisions: a cloud around the optimum, its rivals, and random ones.
        points: `P x D` candidates.
        log_nothing: The score below which a simulation is worth nothing.
        posteriors: One for the objective, then one for each limit.
    """

    @torch.inference_mode()
    def __init__(
        self, landscape: Landscape, criterion: Criterion, rng: np.random.Generator
    ) -> None:
        self.criterion = criterion
        self.landscape, self._average = landscape, landscape.average
        ranked = climbing.survey(landscape, rng, _SURVEYED)
        self.best = climbing.optimum(landscape, ranked, rng, num_starts=1)
        self._scouts = choose_scouts(landscape, self.best, rng)
        hilltops = other_hilltops(landscape, ranked, self.best, rng)
        self.x, decisions = self._choose_decisions(ranked, hilltops, rng)
        self._vicinity = vicinity(landscape, self.best)
        positions, d = np.repeat(np.arange(len(self.x)), _PARAMS_PER_DECISION), len(self.best)
        self.points = np.hstack([self.x[positions], self._choose_params(len(self.x), rng)])
        for scout in self._scouts:
            self.points[np.flatnonzero((self.points[:, :d] == scout[:d]).all(axis=1))[:1]] = scout
        on_hilltop = (self.points[:, None, :d] == hilltops).all(axis=-1).any(axis=-1)
        self._on_hilltop = torch.as_tensor(on_hilltop, device=landscape.surrogate.device)
        own = torch.as_tensor(positions, device=landscape.surrogate.device)

        utility = self._utility(self.x, decisions)
        self.posteriors = [
            PoolPosterior(landscape.objective, decisions, utility, landscape.sign, self.points, own)
        ]
        for limit, response in zip(
            landscape.statement.objective.limits, landscape.limits, strict=True
        ):
            predicted = response.average.objective(landscape.tensor(self.x))
            room = limit.direction * (predicted.mean - limit.threshold)
            self.posteriors.append(
                PoolPosterior(response, predicted, room, limit.direction, self.points, own)
            )
        self._penalty = self.failure_penalty(landscape.tensor(self.points))
        self.log_nothing = math.log(_NOTHING * landscape.usual_difference)

    @torch.inference_mode()
    def scores(
        self,
        results: Sequence[Sequence[Simulation]],
        pending: list[np.ndarray],
        check: bool = False,
        visit: bool = False,
    ) -> Tensor:
        """The candidates' log values, given each quantity's results since the pool was built.

        A `check` puts the best decision first, if what is predicted there has hardly been tried.
        A `visit` does so for the other hilltops.
        """
        pairs = zip(self.posteriors, results or [[]] * len(self.posteriors), strict=True)
        outlooks = [posterior.outlook(recent, pending) for posterior, recent in pairs]
        objective, *limits = outlooks
        outlook = among_feasible(objective, limits) if limits else objective
        scores = self.criterion.log_score(outlook)
        if limits:
            scores = scores.logaddexp(log_value_of_doubt(objective, limits))
        scores = scores + self._penalty
        if check:
            leader = int(outlook.mean.argmax())
            tried = [s.point for s in (results[0] if results else ())] + pending
            is_new = self._is_new(self.x[leader], tried)
            is_due = (outlook.is_untried | is_new) & (outlook.own == leader)
            is_due &= self._penalty == 0
            # The criterion cares for differences only, and would not test the level in each regime.
            told = sum((each.slopes[:, leader] / each.sd[leader]).square() for each in outlooks)
            return scores.where(~is_due.any(), torch.where(is_due, told, -torch.inf))
        if visit:
            is_due = self._on_hilltop & outlook.is_untried & (self._penalty == 0)
            told = outlook.slopes.gather(-1, outlook.own[:, None])[:, 0].abs()
            return scores.where(~is_due.any(), torch.where(is_due, told, -torch.inf))
        return scores

    def scout(self, recent: list[np.ndarray]) -> np.ndarray | None:
        """A scout that is not among the `recent` trials; None if there is none."""
        tried = {point.tobytes() for point in recent}
        return next((point for point in self._scouts if point.tobytes() not in tried), None)

    def any_candidate(self, rng: np.random.Generator) -> np.ndarray:
        """One at random, among those that are likeliest to work."""
        penalty = torch.as_tensor(self._penalty).expand(len(self.points)).cpu().numpy()
        return np.asarray(rng.choice(self.points[penalty == penalty.max()]))

    def close_up(self, rng: np.random.Generator) -> np.ndarray | None:
        """A point beside the best decision, if the GP cannot follow the results there."""
        if not self._vicinity.missed:
            return None
        steps = np.array([_CLOSER * self._vicinity.radius])
        x = Chart.of(self.landscape).near(self.best, steps, rng)
        x = x[self.landscape.is_safe(x)] if len(x) else x
        return np.r_[x[0], rng.choice(self.points)[len(self.best) :]] if len(x) else None

    def _is_new(self, x: np.ndarray, recent: list[np.ndarray]) -> bool:
        """Whether no trial has been near a decision, however sure of it the GP may be."""
        tried = np.vstack([self.landscape.simulated, *(point[: len(x)] for point in recent)])
        chart = Chart.of(self.landscape)
        lower, upper = chart.from_cube(chart.to_cube(x) + np.array([[-_NEAR], [_NEAR]]))
        return not ((lower <= tried) & (tried <= upper)).all(axis=1).any()

    def _utility(self, x: np.ndarray, predicted: Projection) -> Tensor:
        landscape = self.landscape
        if landscape.is_plain:
            return landscape.sign * predicted.mean
        return landscape.tensor(landscape.gain(x) - landscape.change_cost(x))

    def _choose_decisions(
        self, ranked: np.ndarray, hilltops: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, Projection]:
        landscape, space, best = self.landscape, self.landscape.space, self.best
        chart, everywhere = Chart.of(landscape), is_coverable(space)
        reach = _REACH_IF_COVERABLE if everywhere else _REACH
        count = min(_FEWEST + _MORE_A_COLUMN * space.dim, _MOST)
        screened = max(_LEAST_SCREENED, int(_SCREENED_A_RIVAL * count))
        if self.criterion.uses_reference or not landscape.is_plain:
            steps = np.geomspace(_LEAST_STEP, reach, count)
            local = np.vstack([best, chart.near(best, steps, rng)])
        else:
            # Offered the optimum itself, EI would simulate nothing else and never learn the slope.
            local = chart.near(best, np.geomspace(_LEAST_STEP_OF_EI, reach, count), rng)
        others = [chart.near(best, np.geomspace(reach / 6, reach, screened // 2), rng), ranked[:8]]
        if everywhere:
            others = [chart.sample(screened, rng), *others, ranked[8:screened:2]]
        fixed = len(local := np.vstack([local, self._scouts[:, : space.dim], hilltops]))
        x = np.vstack([local, *others])
        sites = self._average.objective(landscape.tensor(x))

        # Rivals are those that might beat the optimum, if the GP is right or if it is too sure.
        sds = self._average.objective_variance(sites).sqrt()
        reaches = np.array(_HOPES)
        hopes = self._utility(x, sites).cpu().numpy() + reaches[:, None] * sds.cpu().numpy()
        for room, sd in landscape.rooms(x):
            hopes[room + reaches[:, None] * sd < 0] = -np.finfo(float).max
        is_safe = landscape.is_safe(x)
        orders = np.argsort(-np.where(is_safe, hopes, -np.inf)[:, fixed:], kind="stable")
        rivals = list(dict.fromkeys(fixed + orders.T.ravel()))
        keep = np.r_[:fixed, rivals[:count]]
        keep = keep[is_safe[keep] | ~is_safe[keep].any()]
        keep = keep[np.sort(np.unique(x[keep], axis=0, return_index=True)[1])]
        return x[keep], sites[torch.as_tensor(keep, device=sds.device)]

    def _choose_params(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """For each of `count` decisions, draws of λ across the regimes; one is a regime's mean."""
        landscape, size = self.landscape, _PARAMS_PER_DECISION
        params, centres = landscape.params.cpu().numpy(), landscape.regime_params.cpu().numpy()
        # The root favours unlikely regimes, in which the objective may be extreme.
        chances = (landscape.regime_shares * landscape.regime_probs.sqrt()).mT.flatten()
        edges = (chances.cumsum(0) / chances.sum()).cpu().numpy()
        levels = (rng.random((count, 1)) + np.arange(size) / size) % 1
        regime, draw = np.divmod(edges[:-1].searchsorted(levels.ravel()), len(params))
        is_central = np.arange(count * size) % size == 0
        return np.where(is_central[:, None], centres[regime], params[draw, regime])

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
