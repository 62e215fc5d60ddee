"""The online loop's kernel and its factors. All act on embedded points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_regime.models.kernels import FactorisedKernel, Term, exponential, weigh

# Keeps the arc cosine's slope finite at the bounds.
_INSET = 0.98
_MOST_GROWTH = 6.0  # in sds of λ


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

    def against(self, b: Tensor) -> Callable[[Tensor], Tensor]:
        right = self.features(b)
        return lambda a: (right if a is b else self.features(a)) @ right.mT

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self.against(b)(a)


@dataclass(frozen=True)
class Interactions:
    """A constant plus a rational quadratic kernel in all of x: variance / (1 + r² / 8)⁴.

    That is a mixture of Gaussian kernels over lengthscales, so it is as smooth as a bowl needs,
    yet allows for detail on a finer scale.

    Attributes:
        ridge: `d` weights of a total, which counts in r as one more column. Many costs turn
            sharply with the sum of all stocks or capacities, and slowly with how it is divided.
    """

    level: Tensor
    variance: Tensor
    lengthscales: Tensor
    ridge: Tensor

    def against(self, b: Tensor) -> Callable[[Tensor], Tensor]:
        # All that is not a power is folded into one matrix product.
        size = self.variance**-0.25
        metric = torch.cat([self.lengthscales.reciprocal().diag(), self.ridge[:, None]], -1)
        metric = metric * (size / 8).sqrt()
        b = b @ metric
        right = torch.cat([-2 * b, torch.ones_like(b)], -1).mT
        offsets = size + (b * b).sum(-1).unsqueeze(-2)

        def covariances(a: Tensor) -> Tensor:
            a = a @ metric
            base = (torch.cat([a, a * a], -1) @ right).add_(offsets)
            # In place, since fresh memory costs more than the arithmetic.
            return base.pow_(-2).square_().add_(self.level)

        return covariances

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self.against(b)(a)

    def by_squared_distance(self, covariances: Tensor) -> Tensor:
        """The derivative of the kernel's values by r²."""
        rough = (covariances - self.level).clamp_min_(0)
        return rough.sqrt().sqrt_().mul_(rough).mul_(-0.5 * self.variance**-0.25)


@dataclass(frozen=True)
class AcrossInputs:
    """How a part of Z carries over from one λ to another.

    Attributes:
        varying: The share of its variance that depends on λ in any smooth way.
        lengthscales: Of the Gaussian kernel of that share.
        trend: The rest is linear in λ, with slopes this many times as large as its level. Many
            costs are, and then quiet regimes, whose results are precise, tell of busy ones.
        growth: The slope of the log of its size in each column.
        private: One sd, as a share of its size, of what each λ has all to itself; or empty. Where λ
            only summarises a forecast, this takes up what the summary misses.
    """

    varying: Tensor
    lengthscales: Tensor
    trend: Tensor
    growth: Tensor
    private: Tensor

    @staticmethod
    def grown(params: Tensor) -> Tensor:
        """The values of which the log of its size is a linear function."""
        return params.clamp(-_MOST_GROWTH, _MOST_GROWTH)

    def extremes(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
        """The kernel if `varying` were zero, and if it were one."""
        line_a, line_b, smooth = self._parts(a, b)
        if not len(self.private):
            return line_a @ line_b.mT, smooth
        own = self.own(a, b)
        return line_a @ line_b.mT + own, smooth + own

    def own(self, a: Tensor, b: Tensor) -> Tensor:
        """The part of the kernel that is `private`."""
        gaps = torch.cdist(a.detach(), b.detach(), p=torch.inf)
        sizes = [(self.grown(params) @ self.growth[:, None]).exp() for params in (a, b)]
        return (gaps < 1e-7) * (self.private.square() * sizes[0]) * sizes[1].mT

    def extreme_masses(self, a: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The same, as weighted sums over the rows of `b`."""
        if len(self.private):
            linear, smooth = self.extremes(a, b)
            return linear @ weights, smooth @ weights
        line_a, line_b, smooth = self._parts(a, b)
        return line_a @ (weights @ line_b), smooth @ weights

    def _parts(self, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        line_a, scaled_a, own_a, one_a = features = self._features(a)
        line_b, scaled_b, own_b, one_b = features if a is b else self._features(b)
        # The sizes are folded into the Gaussian kernel's one matrix product.
        left = torch.cat([scaled_a, own_a, one_a], -1)
        right = torch.cat([scaled_b, one_b, own_b], -1)
        return line_a, line_b, exponential(left @ right.mT)

    def _features(self, params: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        log_size, scaled = self.grown(params) @ self.growth[:, None], params / self.lengthscales
        one = torch.ones_like(log_size)
        line = log_size.exp() * torch.cat([one, self.trend * params], -1)
        return line, scaled, log_size.sub((scaled * scaled).sum(-1, keepdim=True), alpha=0.5), one

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return torch.lerp(*self.extremes(a, b), self.varying)


class Pieces(NamedTuple):
    """The matrices of which the kernel's is made.

    Attributes:
        on_x: Of the curves, and of the interactions.
        extremes: See `AcrossInputs`.
        on_params: What the curves, and the interactions, are multiplied by.
    """

    on_x: list[Tensor]
    extremes: tuple[Tensor, Tensor]
    on_params: list[Tensor]

    def total(self) -> Tensor:
        return weigh(self.on_x, self.on_params)


@dataclass(frozen=True)
class LoopKernel(FactorisedKernel):
    """Curves plus interactions. Their factors on λ differ only in `varying`, and share their work.

    Attributes:
        across: The factor on λ of each.
    """

    curves: SumOfCurves
    interactions: Interactions
    across: tuple[AcrossInputs, ...]

    @classmethod
    def of(
        cls, curves: SumOfCurves, interactions: Interactions, across: tuple[AcrossInputs, ...]
    ) -> LoopKernel:
        one = torch.ones_like(interactions.level)
        terms = Term(one, (curves,), across[:1]), Term(one, (interactions,), across[1:])
        return cls(terms, len(curves.sds), curves, interactions, across)

    def on_x_against(self, b: Tensor) -> Callable[[Tensor], list[Tensor]]:
        curves, interactions = self.curves.against(b), self.interactions.against(b)
        return lambda a: [curves(a), interactions(a)]

    def on_x_among(self, a: Tensor) -> list[Tensor]:
        if a.shape[-2] > 1:
            return super().on_x_among(a)
        curves = self.curves.features(a).square().sum(-1, keepdim=True)
        return [curves, (self.interactions.level + self.interactions.variance).expand_as(curves)]

    def on_params(self, a: Tensor, b: Tensor) -> list[Tensor]:
        return self._blended(*self.across[0].extremes(a, b))

    def masses(self, a: Tensor, b: Tensor, weights: Tensor) -> list[Tensor]:
        return self._blended(*self.across[0].extreme_masses(a, b, weights))

    def pieces(self, a: Tensor, b: Tensor) -> Pieces:
        sizes = [self.x_dim, a.shape[-1] - self.x_dim]
        x_a, params_a = columns = a.split_with_sizes(sizes, -1)
        x_b, params_b = columns if a is b else b.split_with_sizes(sizes, -1)
        extremes = self.across[0].extremes(params_a, params_b)
        on_x = self.on_x_among(x_a) if a is b else self.on_x_against(x_b)(x_a)
        return Pieces(on_x, extremes, self._blended(*extremes))

    def _blended(self, linear: Tensor, smooth: Tensor) -> list[Tensor]:
        return [torch.lerp(linear, smooth, each.varying) for each in self.across]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return self.pieces(a, b).total()
