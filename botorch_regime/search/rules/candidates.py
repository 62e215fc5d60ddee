"""Draw the decisions that a pool compares, and the simulations that it chooses among."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_regime.models.average import Projection
from botorch_regime.search import climbing
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.unit_cube import UnitCube, is_coverable

_SURVEYED = 128
_LEAST_SCREENED = 48
_SCREENED_A_RIVAL = 2.5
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
        self._landscape, self._rng, d = landscape, rng, landscape.space.dim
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
        self.own = torch.as_tensor(own, device=landscape.objective.surrogate.device)
        self.is_local_optimum = torch.as_tensor(
            is_local_optimum, device=landscape.objective.surrogate.device
        )

    def _near(self, least_step: float | None, count: int) -> np.ndarray:
        """Pairs of decisions around the best; without a `least_step`, only the further ones."""
        reach = _REACH_IF_COVERABLE if is_coverable(self._landscape.space) else _REACH
        steps = np.geomspace(least_step or reach / 6, reach, count)
        return self._landscape.unit_cube.near(self.best, steps, self._rng)

    def _cloud(self, count: int, with_optimum: bool) -> np.ndarray:
        if with_optimum:
            return np.vstack([self.best, self._near(_LEAST_STEP, count)])
        return self._near(_LEAST_STEP_OF_EI, count)

    def _others(self, count: int, ranked: np.ndarray) -> np.ndarray:
        """Decisions among which `count` rivals are sought."""
        screened = max(_LEAST_SCREENED, int(_SCREENED_A_RIVAL * count))
        others = [self._near(None, screened // 2), ranked[:8]]
        if is_coverable(self._landscape.space):
            anywhere = self._landscape.unit_cube.sample(screened, self._rng)
            others = [anywhere, *others, ranked[8:screened:2]]
        return np.vstack(others)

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
        params, centres = (
            landscape.objective.params.cpu().numpy(),
            landscape.regime_params.cpu().numpy(),
        )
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
    space = landscape.space
    if not is_coverable(space):
        return ranked[:0]
    unit = space.to_unit(np.vstack([best, ranked]))
    distances = cdist(unit[: 1 + len(ranked) * 3 // 4], unit)
    count = min(_NEIGHBOURS_A_COLUMN * space.dim, len(ranked))
    reach = np.maximum(np.partition(distances, count)[:, count], _APART)
    has_better_neighbour = np.tril(distances <= reach[:, None], -1).any(axis=1)
    tops = []
    for start in ranked[np.flatnonzero(~has_better_neighbour[1:])[:_LOCAL_OPTIMA]]:
        x = np.vstack([start, UnitCube(space).near(start, _CLIMBING_STEPS, rng)])
        tops.append(x[landscape(x).argmax()])
    return np.reshape(tops, (-1, space.dim))
