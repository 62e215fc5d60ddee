"""The commonest case in the fewest operations: single points, under one Gaussian kernel.

With a few dozen candidates, the time goes less on arithmetic than on starting each operation.
Here one matrix product gives the logarithms of a whole set of weighted covariances.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from botorch_regime.models.average import RegimeAverage, join
from botorch_regime.models.kernels import LOWEST_EXPONENT, FactorisedKernel, exponential
from botorch_regime.models.linalg import map_rows, solve_rows

# The largest rounding error that an explicit inverse may bring, as a share of the noise.
_TOLERANCE = 1e-6


class SinglePoints:
    """E[G(x)], Cov[G(x), Z(x, λ)] and Var[Z(x, λ)], one point at a time."""

    @classmethod
    def of(cls, average: RegimeAverage) -> SinglePoints | None:
        """None unless the prior is a constant mean and a single Gaussian kernel."""
        prior = average.prior
        if not isinstance(prior.kernel, FactorisedKernel) or not isinstance(prior.mean, Tensor):
            return None
        term, *others = prior.kernel.terms
        if others or term.merged is None or average.process.summary is not None:
            return None
        inverse = term.merged.inverse_lengthscale
        return cls(average, prior.mean, term.scale, inverse, prior.kernel.x_dim)

    def __init__(
        self, average: RegimeAverage, mean: Tensor, scale: Tensor, inverse: Tensor, d: int
    ) -> None:
        process, self._embed = average.process, average.prior.embed
        self._mean, self._scale, self._inverse = mean, scale, inverse
        self._shift = -process.points.mean(0) * inverse
        data = self._scaled(process.points)
        draws = self._scaled(self._embed(join(data.new_ones(d), average.params)))
        on_x = (torch.arange(len(inverse), device=inverse.device) < d).to(inverse)
        self._to_draws = _exponents(draws, 1 - on_x, average.weights)
        masses = map_rows(self._masses, _expanded(data), len(draws))
        self._g_to_data = _exponents(data, on_x, masses)
        self._z_to_data = _exponents(data, torch.ones_like(on_x), torch.ones_like(masses))
        self._root, self._coefficients = process.root, scale * process.coefficients
        self._precision = _precision(process.root, scale)

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The three moments, each `... x 1 x 1`, at `... x 1 x D` raw points."""
        expanded = _expanded(self._scaled(self._embed(points).flatten(end_dim=-2)))
        of_g = exponential(expanded @ self._g_to_data)
        of_z = exponential(expanded @ self._z_to_data)
        mean = torch.addmv(self._mean, of_g, self._coefficients)
        if self._precision is None:
            features = solve_rows(self._root, torch.stack([of_g, of_z]))
            shared, own = self._scale * torch.linalg.vecdot(features, features[1])
        else:
            shared, own = _QuadraticForms.apply(of_g, of_z, self._precision)
        cross, variance = self._scale * (self._masses(expanded) - shared), self._scale * (1 - own)
        shape = (*points.shape[:-1], 1)
        return mean.view(shape), cross.view(shape), variance.view(shape)

    def _scaled(self, embedded: Tensor) -> Tensor:
        return torch.addcmul(self._shift, embedded, self._inverse)

    def _masses(self, expanded: Tensor) -> Tensor:
        """Σ_s w_s k_λ(λ_s, λ)."""
        return exponential(expanded @ self._to_draws).sum(-1)


class _QuadraticForms(torch.autograd.Function):
    """gᵀ P z and zᵀ P z for each row, where P is symmetric, as autograd cannot know."""

    @staticmethod
    def forward(ctx: Any, g: Tensor, z: Tensor, P: Tensor) -> tuple[Tensor, Tensor]:
        # The gradient needs P g too, and one product costs less than two, since it reads P once.
        solved = (torch.stack([z, g]) if any(ctx.needs_input_grad) else z[None]) @ P
        ctx.save_for_backward(g, z, P, solved)
        return torch.linalg.vecdot(g, solved[0]), torch.linalg.vecdot(z, solved[0])

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, Tensor, None]:
        g, z, P, solved = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative is wanted.
            solved = torch.stack([z, g]) @ P
        of_z, of_g = solved
        shared, own = (slope.unsqueeze(-1) for slope in slopes)
        return shared * of_z, (shared * of_g).addcmul_(own, of_z, value=2), None


def _precision(root: Tensor, scale: Tensor) -> Tensor | None:
    """`scale` times the inverse covariance of the data, if rounding leaves it accurate enough.

    One product with it is quicker than two triangular solves, but its error, as a share of the
    noise, grows with the square of the ratio of signal to noise.
    """
    if root.is_meta:
        return None
    ratio = scale / root.diagonal().amin().square()
    if torch.finfo(root.dtype).eps * len(root) * ratio**2 > _TOLERANCE:
        return None
    # Products with a few rows are quickest when it is column-major.
    return (scale * torch.cholesky_inverse(root)).mT.contiguous().mT


def _expanded(scaled: Tensor) -> Tensor:
    return torch.nn.functional.pad(torch.cat([scaled, scaled * scaled], dim=-1), (0, 1), value=1.0)


def _exponents(others: Tensor, columns: Tensor, factors: Tensor) -> Tensor:
    """Maps `_expanded` points to log(factor · kernel) with `others`, on columns marked by ones."""
    others = others * columns
    constant = factors.log().clamp_min(LOWEST_EXPONENT) - 0.5 * others.square().sum(-1)
    return torch.cat(
        [others, -0.5 * columns.expand_as(others), constant[:, None]], dim=-1
    ).mT.contiguous()
