"""Draw the decisions that a pool compares, and the simulations that it chooses among."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.average import Projection
from botorch_regime.search import climbing
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules.scouts import choose_scouts, other_hilltops
from botorch_regime.search.unit_cube import UnitCube, is_coverable

# Pairs of decisions around the optimum, and rivals to it: so many, more for each column, at most.
_FEWEST, _MORE_A_COLUMN, _MOST = 6, 4, 36
_LEAST_SCREENED, _SCREENED_A_RIVAL = 48, 2.5
_SURVEYED = 128
# The least and the greatest step from the optimum, in the unit cube.
_LEAST_STEP, _LEAST_STEP_OF_EI, _REACH, _REACH_IF_COVERABLE = 0.002, 0.02, 0.15, 0.3
_HOPES = np.array([[2.5], [10.0]])  # in sds: if the GP is right, and if it is far too sure
_PARAMS_PER_DECISION = 3


class Candidates:
    """M decisions, and P simulations at them.

    Args:
        landscape: What is believed.
        with_optimum: Whether the optimum itself, and its close neighbours, may be among them.
        rng: The source of all randomness.

    Attributes:
        best: The best decision.
        x: `M x d` decisions: a cloud around the optimum, scouts, hilltops and rivals.
        predicted: The objective's regime average at them, and `values` their utilities.
        points: `P x D` simulations.
        own: For each of those, the position of its decision.
        on_hilltop: For each, whether that is a local optimum apart from `best`.
        scouts: The points of the scouts, the most promising first.
    """

    def __init__(self, landscape: Landscape, with_optimum: bool, rng: np.random.Generator) -> None:
        self._landscape, self._rng, d = landscape, rng, landscape.space.dim
        ranked = climbing.survey(landscape, rng, _SURVEYED)
        self.best = climbing.optimum(landscape, ranked, rng, num_starts=1)
        self.scouts = choose_scouts(landscape, self.best, rng)
        hilltops = other_hilltops(landscape, ranked, self.best, rng)
        count = min(_FEWEST + _MORE_A_COLUMN * d, _MOST)
        cloud, others = self._cloud(count, with_optimum), self._others(count, ranked)
        self.x, self.predicted, self.values = self._with_rivals(
            np.vstack([cloud, self.scouts[:, :d], hilltops]), others, count
        )
        self._params_each = min(_PARAMS_PER_DECISION, landscape.weights.numel())
        own = np.repeat(np.arange(len(self.x)), self._params_each)
        self.points = np.hstack([self.x[own], self._params()])
        for scout in self.scouts:
            self.points[np.flatnonzero((self.points[:, :d] == scout[:d]).all(axis=1))[:1]] = scout
        on_hilltop = (self.points[:, None, :d] == hilltops).all(axis=-1).any(axis=-1)
        self.own = torch.as_tensor(own, device=landscape.surrogate.device)
        self.on_hilltop = torch.as_tensor(on_hilltop, device=landscape.surrogate.device)

    def _near(self, least_step: float | None, count: int) -> np.ndarray:
        """Pairs of decisions around the best; without a `least_step`, only the further ones."""
        reach = _REACH_IF_COVERABLE if is_coverable(self._landscape.space) else _REACH
        steps = np.geomspace(least_step or reach / 6, reach, count)
        return UnitCube.of(self._landscape).near(self.best, steps, self._rng)

    def _cloud(self, count: int, with_optimum: bool) -> np.ndarray:
        if with_optimum:
            return np.vstack([self.best, self._near(_LEAST_STEP, count)])
        return self._near(_LEAST_STEP_OF_EI, count)

    def _others(self, count: int, ranked: np.ndarray) -> np.ndarray:
        """Decisions among which `count` rivals are sought."""
        screened = max(_LEAST_SCREENED, int(_SCREENED_A_RIVAL * count))
        others = [self._near(None, screened // 2), ranked[:8]]
        if is_coverable(self._landscape.space):
            anywhere = UnitCube.of(self._landscape).sample(screened, self._rng)
            others = [anywhere, *others, ranked[8:screened:2]]
        return np.vstack(others)

    def _with_rivals(
        self, chosen: np.ndarray, others: np.ndarray, count: int
    ) -> tuple[np.ndarray, Projection, Tensor]:
        """The safe ones among `chosen`, and the `count` others likeliest to beat the optimum."""
        landscape, x = self._landscape, np.vstack([chosen, others])
        predicted = landscape.average.objective(landscape.tensor(x))
        values = landscape.sign * predicted.mean
        if not landscape.is_plain:
            values = landscape.tensor(landscape.gain(x) - landscape.change_cost(x))
        sds = landscape.average.objective_variance(predicted).sqrt()
        hopes = values.cpu().numpy() + _HOPES * sds.cpu().numpy()
        for room, sd in landscape.rooms(x):
            hopes[room + _HOPES * sd < 0] = -np.finfo(float).max
        is_safe, fixed = landscape.is_safe(x), len(chosen)
        orders = np.argsort(-np.where(is_safe, hopes, -np.inf)[:, fixed:], kind="stable")
        rivals = list(dict.fromkeys(fixed + orders.T.ravel()))
        keep = np.r_[:fixed, rivals[:count]]
        keep = keep[is_safe[keep] | ~is_safe[keep].any()]
        keep = keep[np.sort(np.unique(x[keep], axis=0, return_index=True)[1])]
        index = torch.as_tensor(keep, device=sds.device)
        return x[keep], predicted[index], values[index]

    def _params(self) -> np.ndarray:
        """For each decision, draws of λ across the regimes; one is a regime's mean."""
        landscape, count, size = self._landscape, len(self.x), self._params_each
        params, centres = landscape.params.cpu().numpy(), landscape.regime_params.cpu().numpy()
        # The root favours unlikely regimes, in which the objective may be extreme.
        chances = (landscape.regime_shares * landscape.regime_probs.sqrt()).mT.flatten()
        edges = (chances.cumsum(0) / chances.sum()).cpu().numpy()
        levels = (self._rng.random((count, 1)) + np.arange(size) / size) % 1
        regime, draw = np.divmod(edges[:-1].searchsorted(levels.ravel()), len(params))
        is_central = np.arange(count * size) % size == 0
        return np.where(is_central[:, None], centres[regime], params[draw, regime])
