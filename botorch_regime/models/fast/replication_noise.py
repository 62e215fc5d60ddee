"""How noisy a simulation is, judged from the sample variances of those around it.

Its own sample variance is a poor weight for it. With skewed output an unlucky mean comes with a
large variance, so the lucky means would count more, and the fit would promise too much.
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


@dataclass(frozen=True)
class ReplicationNoise:
    """The variance of one replication at any point.

    Attributes:
        points: `n x D` simulated points.
        log_variances: Their log sample variances.
        scale: The unit of distance for each column.
        shift: What makes an average of those logs unbiased for the variance.
        kurtosis: The replications' usual one, which says how far a sample variance may stray.
    """

    points: Tensor
    log_variances: Tensor
    scale: Tensor
    shift: Tensor
    kurtosis: Tensor

    @classmethod
    def fit(
        cls, points: Tensor, variances: Tensor, kurtoses: Tensor, x_dim: int
    ) -> ReplicationNoise:
        """Learn from the samples' variances and kurtoses, which are NaN where unknown."""
        kurtosis = kurtoses.nanmean().nan_to_num(_ASSUMED_KURTOSIS).clamp_min(3)
        scale = spread(points)
        noisy = variances > 0
        points, logs = points[noisy], variances[noisy].log()
        if len(points) < 2:
            return cls(points, logs, scale, scale.new_zeros(()), kurtosis)
        # Noise often depends on λ far more than on x; let held-out error say how much more.
        scales = [torch.cat([scale[:x_dim], scale[x_dim:] / k]) for k in (1, 5)]
        errors = [logs - LocalAverage(points, logs, option).held_out() for option in scales]
        scale, error = min(zip(scales, errors, strict=True), key=lambda pair: pair[1].abs().sum())
        return cls(points, logs, scale, error.clamp(-2, 2).exp().mean().log(), kurtosis)

    def expected(self, points: Tensor, own: Tensor | None = None) -> Tensor:
        """The variance of one replication; at simulated points, apart from their `own` ones."""
        if not len(self.points):
            return points.new_zeros(len(points))
        logs = self._smoother(points) if own is None else self._smoother.without(points, own.log())
        return (logs + self.shift).exp()

    def of_means(self, expected: Tensor, variances: Tensor, counts: Tensor) -> Tensor:
        """Variances of replication means, from their sample `variances` and the `expected` ones.

        The result is NaN where there was one replication.
        """
        # The neighbours may overrule a sample variance only by what chance could explain.
        tails = _UNSEEN_TAILS * (self.kurtosis - 3) / counts
        leeway = (_CHANCE * (2 / (counts - 1).clamp_min(1) + tails).sqrt()).exp()
        bounded = expected.clamp(variances / leeway, variances * leeway)
        # Equal replications may only have missed a rare event that the neighbours saw.
        return torch.where(variances == 0, expected, bounded) / counts

    @cached_property
    def _smoother(self) -> LocalAverage:
        return LocalAverage(self.points, self.log_variances, self.scale)
