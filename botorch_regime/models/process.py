"""A Gaussian process over (x, λ), conditioned on data, as plain tensors in raw outcome units.

Notation, used throughout `models` and `acquisition`:

    x, d       a decision and its width
    λ, k       an input parameter and its width; a *point* is (x, λ), of width D = d + k
    Z(x, λ)    the process: the simulator's expected output
    G(x)       Σ_s w_s Z(x, λ_s) over the S = N · R pairs of a posterior draw and a regime
    features   φ(p) = L⁻¹ Cov[observations, p], where L Lᵀ is the observations' covariance,
               so that the posterior covariance is k(p, p') − φ(p)ᵀ φ(p')
    embedded   a point after the input transform, as the kernel sees it
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_regime.models.kernels import Kernel
from botorch_regime.models.linalg import add_diagonal, caching, cholesky, solve_rows


@dataclass(frozen=True)
class Prior:
    """The process before the observations that `Process` holds.

    Attributes:
        embed: Maps raw points to embedded ones. With a `FactorisedKernel` it acts on each
            column separately.
        mean: A constant, or a function of embedded points.
        kernel: The covariance of embedded points.
        magnitude: A typical prior variance, which sets the size of rounding errors.
    """

    embed: Callable[[Tensor], Tensor]
    mean: Tensor | Callable[[Tensor], Tensor]
    kernel: Kernel
    magnitude: Tensor

    def mean_at(self, embedded: Tensor) -> Tensor:
        if isinstance(self.mean, Tensor):
            return self.mean.expand(embedded.shape[:-1])
        return self.mean(embedded)


@dataclass(frozen=True)
class Summary:
    """What many observations taught, as linear observations of `m` inducing points.

    Attributes:
        root: `m x m` Cholesky factor of the inducing points' prior covariance.
        loadings: `m x m` map from their whitened values to the summary's observations.
    """

    root: Tensor
    loadings: Tensor


@dataclass(frozen=True)
class Process:
    """An immutable posterior.

    Attributes:
        prior: Mean, kernel and input transform.
        points: `n x D` embedded points: the summary's inducing points, then observed ones.
        root: `n x n` Cholesky factor L.
        innovations: L⁻¹ (observations − prior mean); standard normal if the model is right.
        summary: Stands for the observations that are no longer held singly.
    """

    prior: Prior
    points: Tensor
    root: Tensor
    innovations: Tensor
    summary: Summary | None = None

    @classmethod
    def unconditioned(cls, prior: Prior, width: int) -> Process:
        empty = prior.magnitude.new_empty
        return cls(prior, empty(0, width), empty(0, 0), empty(0))

    @cached_property
    @caching()
    def coefficients(self) -> Tensor:
        """The weights of `kernel(p, points)` in the posterior mean."""
        solve = torch.linalg.solve_triangular
        result = solve(self.root.mT, self.innovations.unsqueeze(-1), upper=True)
        if self.summary is not None:
            m = len(self.summary.root)
            head = solve(self.summary.root.mT, self.summary.loadings.mT @ result[:m], upper=True)
            result = torch.cat([head, result[m:]])
        return result.squeeze(-1)

    def cross(self, embedded: Tensor) -> Tensor:
        """Prior covariance of `... x q x D` embedded points with `points`."""
        flat = embedded.flatten(end_dim=-2)
        shape = (*embedded.shape[:-1], len(self.points))
        if not len(self.points):
            return flat.new_empty(shape)
        return self.prior.kernel(flat, self.points).reshape(shape)

    def features(self, cross: Tensor) -> Tensor:
        """Features of variables whose prior covariance with `points` is `cross`."""
        if self.summary is not None:
            m = len(self.summary.root)
            head = solve_rows(self.summary.root, cross[..., :m]) @ self.summary.loadings.mT
            cross = torch.cat([head, cross[..., m:]], dim=-1)
        return solve_rows(self.root, cross)

    def moments(self, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """Posterior mean and covariance of `... x q x D` embedded points."""
        cross = self.cross(embedded)
        features = self.features(cross)
        return (
            self.prior.mean_at(embedded) + cross @ self.coefficients,
            self.prior.kernel(embedded, embedded) - features @ features.mT,
        )

    def condition(self, embedded: Tensor, values: Tensor, noise: Tensor) -> Process:
        """Add `q` observations by appending `q` rows to the factor, in O(n² q)."""
        n, q = len(self.points), len(embedded)
        if not q:
            return self
        features = self.features(self.cross(embedded))
        covariance = torch.addmm(
            self.prior.kernel(embedded, embedded), features, features.mT, alpha=-1
        )
        corner = cholesky(add_diagonal(covariance, noise), self.prior.magnitude)
        residuals = values - self.prior.mean_at(embedded) - features @ self.innovations
        # Column-major, as LAPACK wants it, so that no solve has to copy it.
        root = self.root.new_empty(n + q, n + q).mT
        root[:n, :n], root[:n, n:], root[n:, :n], root[n:, n:] = self.root, 0, features, corner
        return Process(
            self.prior,
            torch.cat([self.points, embedded]),
            root,
            torch.cat([self.innovations, solve_rows(corner, residuals.unsqueeze(0))[0]]),
            self.summary,
        )
