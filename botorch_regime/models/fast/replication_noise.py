"""How noisy a simulation is, judged from the sample variances of those around it.

Its own sample variance is a poor weight for it. With skewed output an unlucky mean comes with a
large variance, so the lucky means would count more, and the fit would promise too much.

That goes furthest with rare, dear events. Most samples miss them, and look both good and precise.
So the variance of the samples that a few replications dominate is shared out among all nearby.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_regime.models.noise import LocalAverage, spread

_CHANCE = 2.5  # sds of a log sample variance
_UNSEEN_TAILS = 2.0  # a sample understates a heavy tail's excess kurtosis
_ASSUMED_KURTOSIS = 9.0  # an exponential's, for results that came without their replications
# A sample whose variance rests on k of its n replications has a kurtosis of about n / k.
_ORDINARY_KURTOSIS, _RARE_KURTOSIS = 10.0, 20.0
_SHARING = 30  # neighbours
_CLEARLY = 0.5  # a gain in mean log likelihood


@dataclass(frozen=True)
class ReplicationNoise:
    """The variance of one replication at any point.

    Attributes:
        points: `n x D` simulated points.
        log_variances: Their log sample variances.
        scale: The unit of distance for each column.
        shift: What makes an average of those logs unbiased for the variance.
        kurtosis: The replications' usual one, which says how far a sample variance may stray.
        all_x: The `m` simulated decisions, with their λ if rare events clearly depend on that.
            Those without any variance are among them. There are none if no event is rare.
        rare: For each of those, the part of its variance that is due to rare events.
    """

    points: Tensor
    log_variances: Tensor
    scale: Tensor
    shift: Tensor
    kurtosis: Tensor
    all_x: Tensor
    rare: Tensor

    @classmethod
    def fit(
        cls, points: Tensor, variances: Tensor, kurtoses: Tensor, x_dim: int
    ) -> ReplicationNoise:
        """Learn from the samples' variances and kurtoses, which are NaN where unknown."""
        kurtosis = kurtoses.nanmean().nan_to_num(_ASSUMED_KURTOSIS).clamp_min(3)
        scale = spread(points)
        shares = (kurtoses - _ORDINARY_KURTOSIS) / (_RARE_KURTOSIS - _ORDINARY_KURTOSIS)
        rare = (shares.clamp(0, 1) * variances).nan_to_num(0.0)
        count = len(points) if rare.any() else 0
        width = _width_of_sharing(points, variances, rare, x_dim) if count else x_dim
        events = points[:count, :width], rare[:count]
        noisy = variances > 0
        points, logs = points[noisy], variances[noisy].log()
        if len(points) < 2:
            return cls(points, logs, scale, scale.new_zeros(()), kurtosis, *events)
        # Noise often depends on λ far more than on x; let held-out error say how much more.
        scales = [torch.cat([scale[:x_dim], scale[x_dim:] / k]) for k in (1, 5)]
        errors = [logs - LocalAverage(points, logs, option).held_out() for option in scales]
        scale, error = min(zip(scales, errors, strict=True), key=lambda pair: pair[1].abs().sum())
        return cls(points, logs, scale, error.clamp(-2, 2).exp().mean().log(), kurtosis, *events)

    def expected(self, points: Tensor, own: Tensor | None = None) -> Tensor:
        """The variance of one replication; at simulated points, apart from their `own` ones."""
        if not len(self.points):
            return points.new_zeros(len(points))
        logs = self._smoother(points) if own is None else self._smoother.without(points, own.log())
        return (logs + self.shift).exp()

    def of_rare_events(self, points: Tensor) -> Tensor:
        """The least variance of one replication that the rare events nearby allow."""
        if not len(self.rare):
            return points.new_zeros(len(points))
        return self._sharer(points[:, : self.all_x.shape[1]])

    def of_means(
        self, expected: Tensor, rare: Tensor, variances: Tensor, counts: Tensor, kurtoses: Tensor
    ) -> Tensor:
        """Variances of replication means, from their samples and what is `expected` of them.

        The result is NaN where there was one replication.
        """
        # The neighbours may overrule a sample variance only by what chance could explain.
        tails = _UNSEEN_TAILS * (kurtoses.fmax(self.kurtosis) - 3) / counts
        leeway = (_CHANCE * (2 / (counts - 1).clamp_min(1) + tails).sqrt()).exp()
        bounded = expected.clamp(variances / leeway, variances * leeway)
        # Equal replications may only have missed a rare event that the neighbours saw.
        return torch.where(variances == 0, expected, bounded).maximum(rare) / counts

    @cached_property
    def _sharer(self) -> LocalAverage:
        return _sharer(self.all_x, self.rare)

    @cached_property
    def _smoother(self) -> LocalAverage:
        return LocalAverage(self.points, self.log_variances, self.scale)


def _sharer(points: Tensor, values: Tensor) -> LocalAverage:
    return LocalAverage(points, values, spread(points), _SHARING, is_flat=True)


def _width_of_sharing(points: Tensor, variances: Tensor, rare: Tensor, x_dim: int) -> int:
    """Whether neighbours are found by x alone or by λ too: by which foretells variances better."""
    if len(points) < 3 * _SHARING:
        return x_dim
    variances, losses = variances.nan_to_num(0.0), []
    for near in (points[:, :x_dim], points):
        others = (_sharer(near, variances)(near) * (_SHARING + 1) - variances) / _SHARING
        others = others.clamp_min(1e-6 * rare.mean())
        losses.append((others.log() + variances / others).mean())
    return points.shape[1] if losses[1] < losses[0] - _CLEARLY else x_dim
