"""The noise of a simulation that has not been run, from the noise of those around it."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_regime.models.kernels import squared_distance
from botorch_regime.models.linalg import map_rows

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

    def _average(self, points: Tensor, skip: int = 0) -> Tensor:
        centre = self.points[0]
        distances = squared_distance(*((p - centre) / self.scale for p in (points, self.points)))
        count = min(self.neighbours + 1 + skip, len(self.points))
        nearest, index = (part[:, skip:] for part in distances.topk(count, largest=False))
        # The weight falls to nothing at the last neighbour, so a change of neighbours is no jump.
        weights = (1 - nearest / nearest[:, -1:].clamp_min(1e-12)).square() + 1e-12
        return (weights * self.values[index]).sum(-1) / weights.sum(-1)


def local_noise(points: Tensor, noise: Tensor) -> Callable[[Tensor], Tensor]:
    """Extend the variances known at `points`, or one for all, to any `... x q x D` points."""
    if noise.numel() == 1:
        return lambda X: noise.reshape(()).expand(X.shape[:-1])
    smoother = LocalAverage(points, noise.log(), spread(points))
    return lambda X: smoother(X).exp()
