"""Smooth what is known at some points, such as their noise, over those around them."""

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
