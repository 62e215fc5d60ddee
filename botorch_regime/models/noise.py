"""The noise of simulations, run or not, from the noise of those around them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_regime.models.linalg import caching, map_rows

_NEIGHBOURS = 12


def spread(points: Tensor) -> Tensor:
    """The standard deviation of each column, or one where a column is constant."""
    deviation = points.std(0, correction=0)
    rounding = 8 * torch.finfo(points.dtype).eps * points.abs().amax(0)
    return torch.where(deviation > rounding, deviation, 1.0)


@dataclass(frozen=True)
class LocalAverage:
    """A continuous nearest-neighbour smoother of values known at `n x D` points.

    Attributes:
        scale: The length that counts as one unit of distance, for each column.
    """

    points: Tensor
    values: Tensor
    scale: Tensor
    neighbours: int = _NEIGHBOURS

    def __call__(self, points: Tensor) -> Tensor:
        flat = map_rows(self._average, points.flatten(end_dim=-2), len(self.points))
        return flat.reshape(points.shape[:-1])

    def held_out(self) -> Tensor:
        """The average at each known point without that point's own value."""
        return self._average(self.points, skip=min(1, len(self.points) - 1))

    @cached_property
    @caching()
    def _known(self) -> tuple[Tensor, Tensor, Tensor]:
        """The shift into units of distance, the points in them, and their squared norms."""
        shift = -self.points[0] / self.scale
        known = torch.addcdiv(shift, self.points, self.scale)
        return shift, known, known.square().sum(-1)

    def _average(self, points: Tensor, skip: int = 0) -> Tensor:
        shift, known, norms = self._known
        asked = torch.addcdiv(shift, points, self.scale)
        count = min(self.neighbours + 1 + skip, len(self.points))
        # Only the neighbours' distances have a gradient, which spares the backward pass.
        ranks = torch.addmm(norms, asked.detach(), known.mT, alpha=-2)
        index = ranks.topk(count, largest=False).indices[:, skip:]
        gaps = asked.unsqueeze(-2) - known[index]
        nearest = torch.linalg.vecdot(gaps, gaps)
        # The weight falls to nothing at the last neighbour, so a change of neighbours is no jump.
        weights = (1 - nearest / nearest[:, -1:].clamp_min(1e-12)).square() + 1e-12
        return torch.linalg.vecdot(weights, self.values[index]) / weights.sum(-1)


def local_noise(points: Tensor, noise: Tensor) -> Callable[[Tensor], Tensor]:
    """Extend the variances known at `points`, or one for all, to any `... x q x D` points."""
    if noise.numel() == 1:
        return lambda X: noise.reshape(()).expand(X.shape[:-1])
    smoother = LocalAverage(points, noise.log(), spread(points))
    return lambda X: smoother(X).exp()


@dataclass(frozen=True)
class NoiseFloor:
    """Noise that replications do not reveal: all of it, where a simulator returns one number.

    Its logarithm is linear in `terms`. For a single number, it can differ by orders of magnitude
    between regimes. Beside replications it is one level: free to vary, it would pass off precise
    results as noise wherever the kernel fits them badly.
    """

    centre: Tensor
    scale: Tensor
    coefficients: Tensor
    least: Tensor

    @staticmethod
    def terms(points: Tensor, unreplicated: Tensor, centre: Tensor, scale: Tensor) -> Tensor:
        """A level for each kind of simulation, then the columns, squashed to extrapolate gently."""
        levels = torch.stack([~unreplicated, unreplicated], dim=-1).to(points)
        columns = ((points - centre) / scale).asinh().clamp(-2, 2)
        return torch.cat([levels, levels[..., 1:] * columns], dim=-1)

    def __call__(self, points: Tensor, unreplicated: Tensor) -> Tensor:
        terms = self.terms(points, unreplicated, self.centre, self.scale)
        return self.least + (terms @ self.coefficients).exp()


@dataclass(frozen=True)
class ReplicationNoise:
    """The variance of one replication at any point, smoothed over neighbouring simulations.

    A simulation's own sample variance is a poor weight for it. With skewed output, an unlucky
    mean comes with a large variance, so the lucky means would count more and bias the fit.

    Attributes:
        points: `n x D` simulated points.
        log_variances: Their log sample variances, shifted so that averages of them are unbiased.
        scale: The unit of distance for each column.
    """

    points: Tensor
    log_variances: Tensor
    scale: Tensor

    @classmethod
    def fit(cls, points: Tensor, variances: Tensor, param_dim: int) -> ReplicationNoise:
        """Learn from sample variances, which are NaN where there was one replication."""
        scale = spread(points)
        noisy = variances > 0
        points, logs = points[noisy], variances[noisy].log()
        if len(points) < 2:
            return cls(points, logs, scale)
        # Noise often depends on λ far more than on x; let held-out error say how much more.
        scales = [torch.cat([scale[:-param_dim], scale[-param_dim:] / k]) for k in (1, 5)]
        errors = [logs - LocalAverage(points, logs, option).held_out() for option in scales]
        scale, error = min(zip(scales, errors, strict=True), key=lambda pair: pair[1].abs().sum())
        return cls(points, logs + error.clamp(-2, 2).exp().mean().log(), scale)

    def expected(self, points: Tensor) -> Tensor:
        """The variance of one replication at points that have not been simulated."""
        if not len(self.points):
            return points.new_zeros(len(points))
        return self._smoother(points).exp()

    @cached_property
    def _smoother(self) -> LocalAverage:
        return LocalAverage(self.points, self.log_variances, self.scale)


def noise_of_means(expected: Tensor, variances: Tensor, counts: Tensor) -> Tensor:
    """Variances of replication means, from their sample `variances` and those `expected` there.

    The result is NaN where there was one replication.
    """
    # The neighbours may overrule a sample variance only by what chance could explain.
    leeway = torch.exp(2.5 * (2 / (counts - 1).clamp_min(1) + 12 / counts).sqrt())
    bounded = expected.clamp(variances / leeway, variances * leeway)
    # Equal replications may only have missed a rare event that the neighbours saw.
    return torch.where(variances == 0, expected, bounded) / counts
