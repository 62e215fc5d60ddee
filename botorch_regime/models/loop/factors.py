"""The factors of the online loop's kernel. All act on embedded points."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_regime.models.kernels import exponential

# Keeps the arc cosine's slope finite at the bounds.
_INSET = 0.98


@dataclass(frozen=True)
class SumOfCurves:
    """A sum of one smooth curve in each column of x: Chebyshev series with random weights.

    It learns d curves from a few times d points, where a joint kernel needs far more.

    Attributes:
        sds: `d x m` standard deviations of the weights, for degrees 1 to m.
    """

    sds: Tensor

    def features(self, x: Tensor) -> Tensor:
        degrees = torch.arange(1, self.sds.shape[-1] + 1, dtype=x.dtype, device=x.device)
        angles = (_INSET * x).clamp(-0.999, 0.999).acos()
        return ((angles.unsqueeze(-1) * degrees).cos() * self.sds).flatten(-2)

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        left = self.features(a)
        return left @ (left if a is b else self.features(b)).mT


@dataclass(frozen=True)
class Interactions:
    """A constant plus a rational quadratic kernel in all of x.

    That is a mixture of Gaussian kernels over lengthscales, so it is as smooth as a bowl needs,
    yet allows for detail on a finer scale.
    """

    level: Tensor
    variance: Tensor
    lengthscales: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        # variance / (1 + r² / 8)⁴, with all that is not a power folded into one matrix product.
        units = self.lengthscales * 8**0.5
        a, b = a / units, b / units
        norm_a, norm_b = (v.square().sum(-1, keepdim=True) for v in (a, b))
        left = torch.cat([-2 * a, 1 + norm_a, torch.ones_like(norm_a)], -1) * self.variance**-0.25
        right = torch.cat([b, torch.ones_like(norm_b), norm_b], -1)
        half = (inverse := (left @ right.mT).reciprocal()) * inverse
        return torch.addcmul(self.level, half, half)


@dataclass(frozen=True)
class AcrossInputs:
    """How a part of Z carries over from one λ to another.

    Attributes:
        varying: The share of its variance that depends on λ in any smooth way.
        lengthscales: Of the Gaussian kernel of that share.
        trend: The rest is linear in λ, with slopes this many times as large as its level. Many
            costs are, and then quiet regimes, whose results are precise, tell of busy ones.
        growth: The slope of the log of its size in each column.
    """

    varying: Tensor
    lengthscales: Tensor
    trend: Tensor
    growth: Tensor

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        growth_a, growth_b = (v.clamp(-6, 6) @ self.growth.unsqueeze(-1) for v in (a, b))
        line_a, line_b = (
            growth.exp() * torch.cat([torch.ones_like(growth), self.trend * v], -1)
            for v, growth in ((a, growth_a), (b, growth_b))
        )
        a, b, one = a / self.lengthscales, b / self.lengthscales, torch.ones_like(growth_b)
        # The sizes and the share are folded into the Gaussian kernel's one matrix product.
        own_a = growth_a + self.varying.log() - 0.5 * a.square().sum(-1, keepdim=True)
        own_b = growth_b - 0.5 * b.square().sum(-1, keepdim=True)
        left = torch.cat([a, own_a, torch.ones_like(own_a)], -1)
        varying = exponential(left @ torch.cat([b, one, own_b], -1).mT)
        line_a = (1 - self.varying) * line_a
        if line_a.dim() == line_b.dim() == 2:
            return torch.addmm(varying, line_a, line_b.mT)
        return varying + line_a @ line_b.mT
