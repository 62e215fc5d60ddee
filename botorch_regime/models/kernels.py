"""Kernels in factorised form: sums of products of a kernel on x and a kernel on λ."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import torch
from torch import Tensor

from botorch_regime.models.linalg import caching

Kernel = Callable[[Tensor, Tensor], Tensor]
"""Maps `... x p x D` and `... x q x D` points to their `... x p x q` covariances."""

# exp() of anything lower is nothing to us, and denormal results are very slow.
LOWEST_EXPONENT = -80.0


def _minus_half_squared_distance(a: Tensor, b: Tensor) -> Tensor:
    # Two extra columns fold the norms into the one matrix product.
    half_a, half_b = (-0.5 * v.square().sum(-1, keepdim=True) for v in (a, b))
    left = torch.cat([a, half_a, torch.ones_like(half_a)], dim=-1)
    right = torch.cat([b, torch.ones_like(half_b), half_b], dim=-1)
    return left @ right.mT


def squared_distance(a: Tensor, b: Tensor) -> Tensor:
    """Squared Euclidean distances between the rows of `a` and of `b`."""
    return (-2 * _minus_half_squared_distance(a, b)).clamp_min(0)


def gaussian(a: Tensor, b: Tensor) -> Tensor:
    """The Gaussian kernel with unit lengthscales."""
    return exponential(_minus_half_squared_distance(a, b))


def exponential(exponent: Tensor) -> Tensor:
    """The exponential function, in place, without denormal results."""
    # The slope down there is nothing too, so the backward pass is spared the clamp.
    exponent.detach().clamp_min_(LOWEST_EXPONENT)
    return exponent.exp_()


@dataclass(frozen=True)
class Stationary:
    """A Matérn kernel, or the Gaussian kernel when `smoothness` is infinite.

    It stands in for GPyTorch's, which compares its arguments on the host at every call.

    Attributes:
        inverse_lengthscale: One value a column; zero for a column that is ignored.
        centre: Any point near the data. Subtracting it keeps distances accurate.
        smoothness: 0.5, 1.5, 2.5 or infinity.
    """

    inverse_lengthscale: Tensor
    centre: Tensor
    smoothness: float = math.inf

    def scaled(self, points: Tensor) -> Tensor:
        return (points - self.centre) * self.inverse_lengthscale

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        if a is b and a.shape[-2] == 1:
            return torch.ones_like(a[..., :1])
        a, b = self.scaled(a), self.scaled(b)
        if self.smoothness == math.inf:
            return gaussian(a, b)
        # The clamp keeps the gradient of the root finite at duplicates.
        r = (2 * self.smoothness * squared_distance(a, b)).clamp_min(1e-30).sqrt()
        decay = torch.exp(-r)
        if self.smoothness == 0.5:
            return decay
        return decay * (1 + r if self.smoothness == 1.5 else 1 + r + r.square() / 3)


@dataclass(frozen=True)
class Term:
    """`scale` times a product of kernels on x times a product of kernels on λ."""

    scale: Tensor
    x_factors: tuple[Kernel, ...]
    param_factors: tuple[Kernel, ...]

    def on_x(self, a: Tensor, b: Tensor) -> Tensor:
        return _product(self.x_factors, a, b)

    def on_params(self, a: Tensor, b: Tensor) -> Tensor:
        return _product(self.param_factors, a, b)

    @cached_property
    @caching()
    def merged(self) -> Stationary | None:
        """Two Gaussian factors as one Gaussian kernel on whole points, at half the cost."""
        match self.x_factors, self.param_factors:
            case (Stationary(smoothness=math.inf) as f,), (Stationary(smoothness=math.inf) as g,):
                inverse = torch.cat([f.inverse_lengthscale, g.inverse_lengthscale])
                return Stationary(inverse, torch.cat([f.centre, g.centre]))
        return None

    def on_points(self, a: Tensor, b: Tensor, d: int) -> Tensor:
        """The whole term, on points whose first `d` columns are x."""
        if self.merged is not None:
            return self.scale * self.merged(a, b)
        x = a[..., :d]
        on_x = self.on_x(x, x if a is b else b[..., :d])
        return self.scale * on_x * self.on_params(a[..., d:], b[..., d:])


def _product(factors: tuple[Kernel, ...], a: Tensor, b: Tensor) -> Tensor:
    if not factors:
        return torch.ones_like(a[..., :1]) * torch.ones_like(b[..., :1]).mT
    return reduce(torch.mul, (factor(a, b) for factor in factors))


def total(parts: list[Tensor]) -> Tensor:
    """Sum tensors without the extra pass that `sum` spends on its initial zero."""
    return sum(parts[1:], parts[0])


def weigh(on_x: Sequence[Tensor], on_params: Sequence[Tensor]) -> Tensor:
    """The sum over terms of their factors' products."""
    result = on_x[0] * on_params[0]
    for factors in zip(on_x[1:], on_params[1:], strict=True):
        result.addcmul_(*factors)
    return result


@dataclass(frozen=True)
class FactorisedKernel:
    """A sum of terms over points whose first `x_dim` columns are x and the rest λ."""

    terms: tuple[Term, ...]
    x_dim: int

    def on_x_against(self, b: Tensor) -> Callable[[Tensor], list[Tensor]]:
        """Each term's factor on x, as a function of decisions to be compared with `b`."""
        return lambda a: [term.on_x(a, b) for term in self.terms]

    def on_x_among(self, a: Tensor) -> list[Tensor]:
        """The same, of decisions with themselves."""
        return self.on_x_against(a)(a)

    def on_params(self, a: Tensor, b: Tensor) -> list[Tensor]:
        """Each term's factor on λ, times its scale."""
        return [term.scale * term.on_params(a, b) for term in self.terms]

    def masses(self, a: Tensor, b: Tensor, weights: Tensor) -> list[Tensor]:
        """The same, as weighted sums over the rows of `b`."""
        return [term.scale * (term.on_params(a, b) @ weights) for term in self.terms]

    def __call__(self, a: Tensor, b: Tensor) -> Tensor:
        return total([term.on_points(a, b, self.x_dim) for term in self.terms])


def diagonal(kernel: Kernel, points: Tensor) -> Tensor:
    """The variance of each of `... x q x D` points."""
    single = points.unsqueeze(-2)
    return kernel(single, single)[..., 0, 0]
