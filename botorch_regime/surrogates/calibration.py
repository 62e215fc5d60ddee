"""What a refit learns from the results, and how it turns results into observations of the GP."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.fast.fitting import fit_hyperparameters
from botorch_regime.models.fast.form import LEAST_OF_PRIOR, Evidence, Fit
from botorch_regime.models.fast.hyperparameters import Hyperparameters
from botorch_regime.models.fast.priors import Shape
from botorch_regime.models.fast.replication_noise import ReplicationNoise, variances_of_means
from botorch_regime.models.fast.tempering import BestResults, Excess, Thresholds, temper
from botorch_regime.models.kernels import diagonal
from botorch_regime.models.linalg import tensor_fields
from botorch_regime.models.noise import NoiseFloor
from botorch_regime.models.process import Prior
from botorch_regime.problem.region import Region
from botorch_regime.surrogates.results import Batch, Simulation, as_tensor, thinned

_NOISE_POINTS = 512
# The hyperparameters are fitted on so many points, more for each column, up to the last count.
_FIT_POINTS, _FIT_POINTS_A_COLUMN, _MOST_FIT_POINTS = 96, 16, 256
# A fit past the first of these counts serves for thousands of results, and so gets the second.
_LONG_RUN, _FIT_POINTS_IF_LONG = 1000, 384


class Expectations(NamedTuple):
    """What can be said of each of some simulations in advance.

    Attributes:
        replication: The variance of one replication.
        typical: See `ReplicationNoise`, and so for `dominance`.
        threshold: See `Thresholds`, and so for `usual`.
        floor: The noise that replications will not reveal.
        single_floor: All the noise, if the result is one number.
    """

    replication: Tensor
    typical: Tensor
    dominance: Tensor
    threshold: Tensor
    usual: Tensor
    floor: Tensor
    single_floor: Tensor


@dataclass(frozen=True)
class Calibration:
    """All that stays fixed between two refits.

    Attributes:
        sign: 1 if larger results are better, -1 if smaller ones are, and 0 if neither.
        fit: Kernel and noise floor, and `prior` the process that they define.
        replication_noise: The noise that replications reveal. It sees x on the learned scales.
        best_results: The results against which new ones are found hopeless.
    """

    sign: float
    fit: Fit
    prior: Prior
    replication_noise: ReplicationNoise
    best_results: BestResults

    @classmethod
    def of(
        cls,
        usable: list[Simulation],
        space: Region,
        sign: float,
        device: torch.device,
        previous: Fit | None = None,
        restart: bool = False,
        is_summary: bool = False,
    ) -> Calibration:
        """Learn from finite results; see `fit_hyperparameters` for `previous` and `restart`."""
        d, sample = space.dim, Batch.of(thinned(usable, _NOISE_POINTS), device)
        size = _FIT_POINTS_IF_LONG if len(usable) > _LONG_RUN else fit_size(usable[0])
        batch = Batch.of(thinned(usable, size), device)
        # A decision that breaks a limit may be as cheap as it likes, and is no yardstick.
        allowed = Batch.of(
            thinned([s for s in usable if s.meets_limits] or usable, _NOISE_POINTS), device
        )
        best_results = BestResults.of(allowed.points[:, d:], -sign * allowed.means)
        # Neighbours are best found on the learned scale, which the first fit has to do without.
        embed = torch.clone if previous is None else previous.hyperparameters.embed_x
        noise = ReplicationNoise.fit(embed(sample.points), *sample.spreads, d)
        expected = noise(embed(batch.points))
        known = variances_of_means(expected, *batch.spreads) * batch.sharing
        excess = _excess(best_results.thresholds(batch.points[:, d:]), batch, expected, sign)
        box, margins = as_tensor(space.bounds, device), as_tensor(likely_margins(space), device)
        evidence = Evidence(
            batch.points,
            batch.means,
            known,
            excess,
            best_results.uncompressed,
            sign,
            box,
            margins,
            is_summary,
        )
        fit = fit_hyperparameters(evidence, previous, restart)
        return cls._with_noise(sign, fit, sample, best_results)

    @classmethod
    def _with_noise(cls, sign: float, fit: Fit, sample: Batch, best: BestResults) -> Calibration:
        learned = fit.hyperparameters
        noise = ReplicationNoise.fit(learned.embed_x(sample.points), *sample.spreads, learned.x_dim)
        return cls(sign, fit, learned.prior(), noise, best)

    @property
    def misfit(self) -> float:
        """The sd by which replicated results stray from the GP beyond their own noise."""
        has_noise = len(self.replication_noise.points) > 0
        return float(self.fit.floor.coefficients[0].exp().sqrt()) if has_noise else 0.0

    def noise_at(self, points: Tensor, embedded: Tensor | None = None) -> tuple[Tensor, ...]:
        """What `replication_noise` expects at `n x D` raw points, which may come `embedded` too."""
        return self.replication_noise(self.fit.hyperparameters.embed_x(points, embedded))

    def expectations(self, points: Tensor) -> Expectations:
        """What the results say of simulations at `n x D` points."""
        embedded = self.prior.embed(points)
        replication, typical, dominance = self.noise_at(points, embedded)
        thresholds = Thresholds(torch.zeros_like(replication), torch.ones_like(replication))
        if self.sign:
            thresholds = self.best_results.thresholds(points[:, self.fit.hyperparameters.x_dim :])
        rounding = LEAST_OF_PRIOR * diagonal(self.prior.kernel, embedded)
        is_single = torch.ones_like(replication, dtype=torch.bool)
        floors = (self.fit.floor(points, flags) + rounding for flags in (~is_single, is_single))
        return Expectations(replication, typical, dominance, *thresholds, *floors)

    def observations(
        self, batch: Batch, expected: Expectations | None = None
    ) -> tuple[Tensor, Tensor]:
        """Finished means as the GP takes them, and their variances."""
        expected = expected or self.expectations(batch.points)
        known = variances_of_means(expected[:3], *batch.spreads) * batch.sharing
        excess = _excess(Thresholds(expected.threshold, expected.usual), batch, expected, self.sign)
        relief, slope, doubt = temper(excess, *self.fit.tempering)
        floor = expected.single_floor.where(batch.variances.isnan(), expected.floor)
        noise = known.nan_to_num(0.0) * slope.square() + doubt + floor
        return batch.means + self.sign * relief, noise

    def excess(self, batch: Batch) -> Excess:
        expected = self.expectations(batch.points)
        return _excess(Thresholds(expected.threshold, expected.usual), batch, expected, self.sign)

    def expected_noise(self, points: Tensor, num_replications: int) -> Tensor:
        """The variances that the means of future simulations would have."""
        replication = self.noise_at(points)[0]
        is_single = (~replication.any()).expand(len(points))
        return self.fit.floor(points, is_single) + replication / num_replications

    def tensors(self) -> dict[str, dict[str, Tensor]]:
        """What a checkpoint holds of it."""
        return {
            "hyperparameters": tensor_fields(self.fit.hyperparameters),
            "floor": tensor_fields(self.fit.floor),
            "fit": {name: getattr(self.fit, name) for name in ("tempering", "vector", "scale")},
            "form": {"shape": self.fit.scale.new_tensor(self.fit.shape.value)},
            "yardstick": tensor_fields(self.best_results),
        }

    @classmethod
    def from_tensors(
        cls, groups: dict[str, dict[str, Tensor]], sign: float, usable: list[Simulation]
    ) -> Calibration:
        """Undo `tensors`, given the results that it was learned from. The noise is fitted again."""
        saved = groups["hyperparameters"]
        hyperparameters = Hyperparameters(**{"private": saved["growth"][:0]} | saved)
        shape = Shape(int(groups["form"]["shape"]))
        fit = Fit(hyperparameters, NoiseFloor(**groups["floor"]), shape=shape, **groups["fit"])
        sample = Batch.of(thinned(usable, _NOISE_POINTS), fit.scale.device)
        return cls._with_noise(sign, fit, sample, BestResults(**groups["yardstick"]))


def fit_size(example: Simulation) -> int:
    """The most results on which the hyperparameters are fitted, until the run is long."""
    return min(_FIT_POINTS + _FIT_POINTS_A_COLUMN * len(example.point), _MOST_FIT_POINTS)


def likely_margins(space: Region) -> np.ndarray:
    """A first guess of the warp's `2 x d` margins; see `models.fast.warping`."""
    lower = space.bounds[0] / space.width
    # A small positive bound usually keeps the decision off a pole at zero.
    below = np.where(lower > 0, lower.clip(1e-6, 0.1), 0.1)
    below = np.where(space.is_log, lower, below)
    return np.stack([below, np.where(space.is_log, 3.0, 0.3)])


def _excess(
    thresholds: Thresholds, batch: Batch, expected: tuple[Tensor, ...], sign: float
) -> Excess:
    """A bad result is excused by the variance that is typical there, or by its own if that is more.

    Rare events that it did not meet are no excuse.
    """
    variance, typical = expected[:2]
    excuse = batch.variances.maximum(variance.minimum(typical))
    return thresholds.excess(-sign * batch.means, excuse / batch.counts)
