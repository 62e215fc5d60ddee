"""Carry results to the level that the input has now, where they show that this is sound.

With twice the demand and twice the order, a cost is often twice as high, and a share the same. A
GP would have to learn that diagonal piece by piece, which a small budget cannot do through a
season. So while few results lie near the present level, the others are scaled to it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import pdist, squareform

from botorch_regime.forecast.forecast import Forecast
from botorch_regime.online.ledger import Simulation
from botorch_regime.problem.region import Region

AMPLE_BUDGET = 20  # trials a variable, with which one stage finds its own way
_NEAR = 1.1  # the factor within which two levels count as the same
_ENOUGH = 60  # results near the present level, which need no help from the others
_FEWEST, _MOST = 20, 150  # results that the evidence is read from
_CLEARLY_BETTER = 0.5  # the held-out error of scaled results, over that of plain ones
_SHARES = np.array([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99])
_SIZES, _LEVELS = ("mean", "sd", "total", "total_sd"), ("mean", "total")


class Level(NamedTuple):
    """How large the coming stage's inputs are.

    Attributes:
        stage: The coming one. Its own results are never moved.
        means: Quantiles of the mean that the forecast gives, from 1% to 99%.
        summed: The columns of a point whose sum is its level.
        scaled: The columns that grow with the level.
    """

    stage: int
    means: list[float]
    summed: list[int]
    scaled: list[int]

    @classmethod
    def of(cls, stage: int, forecast: Forecast, region: Region, context_width: int) -> Level | None:
        """None if the inputs have no positive mean."""
        names = np.array([name.partition("[")[0] for name in forecast.param_names])
        is_mean, first = np.isin(names, _LEVELS), region.dim + context_width
        means, weights = forecast.params[..., is_mean].sum(-1).ravel(), forecast.weights.ravel()
        order = means.argsort()
        means = means[order][weights[order].cumsum()[:-1].searchsorted(_SHARES * weights.sum())]
        is_scaled = np.r_[~region.is_choice, [True] * context_width, np.isin(names, _SIZES)]
        summed, scaled = first + np.flatnonzero(is_mean), np.flatnonzero(is_scaled)
        return (
            cls(stage, means.tolist(), summed.tolist(), scaled.tolist()) if means[0] > 0 else None
        )


class Rescaling(NamedTuple):
    """How one quantity's results are carried to a level.

    Attributes:
        power: 1 if the quantity grows with the level, and 0 if it does not.
        misfit: The sd of a scaled result's error beyond its noise, at a level of one.
    """

    level: Level
    power: int
    misfit: float

    @classmethod
    def find(cls, results: Sequence[Simulation], level: Level, x_dim: int) -> Rescaling | None:
        """None if there is no need, or if scaled results foretell other levels' no better."""
        results = [each for each in results if each.stage < level.stage]
        if len(results) < _FEWEST or any(each.failed for each in results[-_MOST:]):
            return None
        points = np.array([each.point for each in results])
        sizes = points[:, level.summed].sum(axis=1)
        is_near = (sizes > level.means[1] / _NEAR) & (sizes < level.means[-2] * _NEAR)
        if is_near.sum() >= _ENOUGH or (sizes <= 0).any():
            return None
        points, sizes, latest = points[-_MOST:], sizes[-_MOST:], results[-_MOST:]
        means = np.array([each.mean for each in latest])
        noise = np.nan_to_num([each.variance / each.num_replications for each in latest])
        groups = np.round(np.log(sizes) / np.log(_NEAR) / 2)
        if not np.ptp(groups):
            return None
        relative = points.copy()
        relative[:, level.scaled] /= sizes[:, None]
        options = []
        for power in (0, 1):
            units = sizes**power
            errors = _held_out_errors(relative, means / units, groups, x_dim)
            misfit = np.median(errors**2 - noise / units**2).clip(min=0) ** 0.5
            options.append((np.median(errors * units), power, float(misfit)))
        error, power, misfit = min(options)
        if error >= _CLEARLY_BETTER * np.median(_held_out_errors(points, means, groups, x_dim)):
            return None
        return cls(level, power, misfit)

    def applied(self, result: Simulation, region: Region) -> Simulation:
        """The result at the present level, unless it would then lie outside the bounds."""
        size = result.point[self.level.summed].sum()
        means = self.level.means
        if result.stage >= self.level.stage or result.failed or size <= 0:
            return result
        if means[0] <= size <= means[-1]:
            return result
        factor = means[1 + result.id % (len(means) - 2)] / size
        point, unit = result.point.copy(), factor**self.power
        point[self.level.scaled] *= factor
        x = point[: region.dim]
        if (x < region.bounds[0]).any() or (x > region.bounds[1]).any():
            return result
        doubt = self.misfit * (size * factor) ** self.power * min(abs(math.log(factor)), 1)
        variance = result.variance * unit**2 + result.num_replications * doubt**2
        return result._replace(point=point, mean=result.mean * unit, variance=variance)


def _held_out_errors(
    points: np.ndarray, values: np.ndarray, groups: np.ndarray, x_dim: int
) -> np.ndarray:
    """The sizes of the errors of the best among a few plain GPs, with each group left out."""
    sds = points.std(axis=0)
    standard = points / np.where(sds > 1e-9 * np.abs(points).max(axis=0), sds, np.inf)
    found = []
    for weight, length, nugget in itertools.product((0.2, 1), (1, 4), (1e-4, 1e-2)):
        weights = np.where(np.arange(points.shape[1]) < x_dim, 1, weight)
        distances = squareform(pdist(standard * weights)) / length
        kernel = (1 + distances) * np.exp(-distances) + nugget * np.eye(len(values))
        inverse = np.linalg.inv(kernel)
        errors = inverse @ (values - values.mean())
        for own in groups == np.unique(groups)[:, None]:
            errors[own] = np.linalg.solve(inverse[np.ix_(own, own)], errors[own])
        found.append(np.abs(errors))
    return min(found, key=np.median)
