"""A pool of candidate simulations around the best decision, which lasts for several choices."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_regime.models.average import Projection
from botorch_regime.search import climbing
from botorch_regime.search.landscape import Landscape, UnitCube, is_coverable
from botorch_regime.search.rules.outlook import PoolPosterior, log_values
from botorch_regime.search.series_response import GPResponse
from botorch_regime.surrogates.results import Simulation

_SURVEYED = 128
_LEAST_SCREENED = 48
_SCREENED_A_RIVAL = 2.5
_SCREENED_ALONG_A_LIMIT = 400  # since among many variables few random steps stay on it
# Steps from the optimum are measured in the unit cube.
_LEAST_STEP = 0.002
_LEAST_STEP_OF_EI = 0.02
_REACH = 0.15
_REACH_IF_COVERABLE = 0.3
# A rival is judged by its mean plus these sds: if the GP is right, and if it is far too sure.
_OPTIMISM = np.array([[2.5], [10.0]])
_PARAMS_PER_DECISION = 3
_LOCAL_OPTIMA = 3
_NEIGHBOURS_A_COLUMN = 4
_APART = 0.15  # in box widths
_CLIMBING_STEPS = np.geomspace(0.01, 0.08, 10)  # likewise
_NOTHING = 1e-7  # a gain, as a share of the usual difference between good results


class Candidates:
    """M decisions, and P simulations at them.

    Args:
        landscape: What is believed.
        with_optimum: Whether the optimum itself, and its close neighbours, may be among them.
        rng: The source of all randomness.

    Attributes:
        best: The best decision.
        x: `M x d` decisions: a cloud around the optimum, other local optima, and rivals.
        predicted: The objective's regime average at them, and `values` their utilities.
        points: `P x D` simulations.
        own: For each of those, the position of its decision.
        is_local_optimum: For each, whether that is a local optimum apart from `best`.
    """

    def __init__(self, landscape: Landscape, with_optimum: bool, rng: np.random.Generator) -> None:
        self._landscape, self._rng, d = landscape, rng, landscape.region.dim
        ranked = climbing.survey(landscape, rng, _SURVEYED)
        self.best = climbing.optimum(landscape, ranked, rng, num_starts=1)
        optima = _other_optima(landscape, ranked, self.best, rng)
        count = min(6 + 4 * d, 36)  # pairs of decisions around the optimum, and as many rivals
        cloud, others = self._cloud(count, with_optimum), self._others(count, ranked)
        self.x, self.predicted, self.values = self._with_rivals(
            np.vstack([cloud, optima]), others, count
        )
        self._params_each = min(_PARAMS_PER_DECISION, landscape.objective.weights.numel())
        own = np.repeat(np.arange(len(self.x)), self._params_each)
        self.points = np.hstack([self.x[own], self._params()])
        is_local_optimum = (self.points[:, None, :d] == optima).all(axis=-1).any(axis=-1)
        self.own = torch.as_tensor(own, device=landscape.bank.device)
        self.is_local_optimum = torch.as_tensor(is_local_optimum, device=landscape.bank.device)

    def _near(self, least_step: float | None, count: int) -> np.ndarray:
        """Pairs of decisions around the best; without a `least_step`, only the further ones."""
        reach = _REACH_IF_COVERABLE if is_coverable(self._landscape.region) else _REACH
        steps = np.geomspace(least_step or reach / 6, reach, count)
        return self._landscape.unit_cube.near(self.best, steps, self._rng)

    def _cloud(self, count: int, with_optimum: bool) -> np.ndarray:
        if with_optimum:
            return np.vstack([self.best, self._near(_LEAST_STEP, count)])
        return self._near(_LEAST_STEP_OF_EI, count)

    def _others(self, count: int, ranked: np.ndarray) -> np.ndarray:
        """Decisions among which `count` rivals are sought."""
        screened = max(_LEAST_SCREENED, int(_SCREENED_A_RIVAL * count))
        is_few = is_coverable(self._landscape.region)
        if self._landscape.limits and not is_few:
            screened = _SCREENED_ALONG_A_LIMIT
        others = [self._near(None, screened // 2), ranked[:8]]
        if is_few:
            anywhere = self._landscape.unit_cube.sample(screened, self._rng)
            return np.vstack([anywhere, *others, ranked[8:screened:2]])
        return np.vstack([*others, self.leaps()])

    def leaps(self) -> np.ndarray:
        """The best decision, with each column in turn moved anywhere in its range.

        One column may be stuck on a plateau, far from its best, where small steps show nothing.
        """
        region = self._landscape.region
        is_moved = np.eye(region.dim, dtype=bool)
        return region.snap(np.where(is_moved, region.sample(1, self._rng), self.best))

    def _with_rivals(
        self, chosen: np.ndarray, others: np.ndarray, count: int
    ) -> tuple[np.ndarray, Projection, Tensor]:
        """The safe ones among `chosen`, and the `count` others likeliest to beat the optimum."""
        landscape, x = self._landscape, np.vstack([chosen, others])
        predicted = landscape.gp.average.objective(landscape.tensor(x))
        values = landscape.sign * predicted.mean
        if not landscape.is_plain:
            values = landscape.tensor(landscape.gain(x) - landscape.change_cost(x))
        sds = landscape.gp.average.objective_variance(predicted).sqrt()
        upper_bounds = values.cpu().numpy() + _OPTIMISM * sds.cpu().numpy()
        for slack, sd in landscape.slacks(x):
            upper_bounds[slack + _OPTIMISM * sd < 0] = -np.finfo(float).max
        is_safe, fixed = landscape.is_safe(x), len(chosen)
        orders = np.argsort(-np.where(is_safe, upper_bounds, -np.inf)[:, fixed:], kind="stable")
        rivals = list(dict.fromkeys(fixed + orders.T.ravel()))
        keep = np.r_[:fixed, rivals[:count]]
        keep = keep[is_safe[keep] | ~is_safe[keep].any()]
        keep = keep[np.sort(np.unique(x[keep], axis=0, return_index=True)[1])]
        index = torch.as_tensor(keep, device=sds.device)
        return x[keep], predicted[index], values[index]

    def _params(self) -> np.ndarray:
        """For each decision, draws of λ across the regimes; one is a regime's mean."""
        landscape, count, size = self._landscape, len(self.x), self._params_each
        params = landscape.situation.params
        centres = landscape.regime_params.cpu().numpy()
        # The root favours unlikely regimes, in which the objective may be extreme.
        chances = (landscape.objective.regime_shares * landscape.regime_probs.sqrt()).mT.flatten()
        edges = (chances.cumsum(0) / chances.sum()).cpu().numpy()
        levels = (self._rng.random((count, 1)) + np.arange(size) / size) % 1
        regime, draw = np.divmod(edges[:-1].searchsorted(levels.ravel()), len(params))
        is_central = np.arange(count * size) % size == 0
        return np.where(is_central[:, None], centres[regime], params[draw, regime])


def _other_optima(
    landscape: Landscape, ranked: np.ndarray, best: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The highest local optima of the prediction apart from `best`, given a survey.

    A GP that has seen only the rim of a well is sure that the well is shallow.
    """
    region = landscape.region
    if not is_coverable(region):
        return ranked[:0]
    unit = region.to_unit(np.vstack([best, ranked]))
    distances = cdist(unit[: 1 + len(ranked) * 3 // 4], unit)
    count = min(_NEIGHBOURS_A_COLUMN * region.dim, len(ranked))
    reach = np.maximum(np.partition(distances, count)[:, count], _APART)
    has_better_neighbour = np.tril(distances <= reach[:, None], -1).any(axis=1)
    tops = []
    for start in ranked[np.flatnonzero(~has_better_neighbour[1:])[:_LOCAL_OPTIMA]]:
        x = np.vstack([start, UnitCube(region).near(start, _CLIMBING_STEPS, rng)])
        tops.append(x[landscape(x).argmax()])
    return np.reshape(tops, (-1, region.dim))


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
    def __init__(self, landscape: Landscape, acquisition: str, rng: np.random.Generator) -> None:
        self.landscape = landscape
        self._acquisition = acquisition
        # Offered the optimum itself, EI would simulate nothing else and never learn the slope.
        with_optimum = acquisition != "ei" or not landscape.is_plain
        self._drawn = drawn = Candidates(landscape, with_optimum, rng)
        self.best, self.x, self.points = drawn.best, drawn.x, drawn.points
        self.posteriors = [
            PoolPosterior(
                landscape.gp, drawn.predicted, drawn.values, landscape.sign, self.points, drawn.own
            )
        ]
        for limit, response in landscape.limited:
            assert isinstance(response, GPResponse)
            predicted = response.average.objective(landscape.tensor(self.x))
            slack = limit.slack(predicted.mean)
            self.posteriors.append(
                PoolPosterior(response, predicted, slack, limit.direction, self.points, drawn.own)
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
        scores = log_values(self._acquisition, objective, limits) + self._penalty
        if not visit:
            return scores
        is_untried = torch.stack([each.is_untried for each in (objective, *limits)]).any(0)
        is_due = self._drawn.is_local_optimum & is_untried & (self._penalty == 0)
        told = objective.slopes.gather(-1, objective.own[:, None])[:, 0].abs().log()
        return scores.where(~is_due.any(), torch.where(is_due, told, -torch.inf))

    def any_candidate(self, rng: np.random.Generator) -> np.ndarray:
        """One at random, among those that are likeliest to work."""
        penalty = torch.zeros_like(self._drawn.own).add(self._penalty).cpu().numpy()
        return np.asarray(rng.choice(self.points[penalty == penalty.max()]))

    def _failure_penalty(self, points: Tensor) -> Tensor | float:
        """What to add to the log value of points that tend to fail or be infinite."""
        # Where nothing succeeds nothing is learned, so the score there would stay high for ever.
        responses = (self.landscape.objective, *self.landscape.limits)
        frontiers = filter(None, [self.landscape.failures, *(r.frontier for r in responses)])
        return -1e4 * sum(
            (each.log_odds(points).sigmoid() - 0.5).clamp_min(0) for each in frontiers
        )
