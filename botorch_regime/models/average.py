"""The joint posterior of the regime average G and the process Z (notation: `process`)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.kernels import FactorisedKernel, weigh
from botorch_regime.models.linalg import caching, inner, map_rows, rows_per_chunk
from botorch_regime.models.process import Process


@dataclass(frozen=True)
class Projection:
    """G at some decisions, or Z at some points, ready for covariances.

    Attributes:
        location: `... x q x width`, in the form that the `RegimeAverage` that made it prefers.
        mean: `... x q` posterior means.
        features: `... x q x n`.
    """

    location: Tensor
    mean: Tensor
    features: Tensor

    def __getitem__(self, index: Tensor | slice) -> Projection:
        return Projection(self.location[index], self.mean[index], self.features[index])


def join(x: Tensor, params: Tensor) -> Tensor:
    """Concatenate decisions and input parameters into points, broadcasting all other axes."""
    shape = np.broadcast_shapes(x.shape[:-1], params.shape[:-1])  # far quicker than PyTorch's
    return torch.cat([x.expand(*shape, -1), params.expand(*shape, -1)], dim=-1)


class RegimeAverage:
    """Means and covariances of G and Z under any kernel, which is evaluated at every draw.

    Args:
        process: The posterior of Z.
        weights: `N x R`, each row summing to one.
        params: `N x R x k`.
    """

    elements_per_site: int
    """The largest temporary for one site, by which callers size their chunks."""

    def __init__(self, process: Process, weights: Tensor, params: Tensor) -> None:
        self.process = process
        self.prior = process.prior
        self.weights = weights.flatten() / len(weights)
        self.params = params.flatten(end_dim=-2)
        self.elements_per_site = max(len(process.points), len(self.weights))

    @staticmethod
    def of(process: Process, weights: Tensor, params: Tensor) -> RegimeAverage:
        """Choose the factorised path if the kernel allows it."""
        if isinstance(process.prior.kernel, FactorisedKernel):
            return FactorisedAverage(process, weights, params)
        return RegimeAverage(process, weights, params)

    def mean(self, x: Tensor) -> Tensor:
        """E[G] at `m x d` decisions, without the cost of their features."""

        def chunk_mean(chunk: Tensor) -> Tensor:
            cross = self._cross(self._locate(chunk))
            return self._prior_mean(chunk) + cross @ self.process.coefficients

        return map_rows(chunk_mean, x, self.elements_per_site)

    def objective(self, x: Tensor) -> Projection:
        """G at `... x q x d` decisions."""
        location = self._locate(x)
        return self._projection(location, self._prior_mean(x), self._cross(location))

    def outcome(self, points: Tensor) -> Projection:
        """Z at `... x q x D` raw points."""
        embedded = self.prior.embed(points)
        return self._projection(
            embedded, self.prior.mean_at(embedded), self.process.cross(embedded)
        )

    def paired(self, points: Tensor) -> tuple[Projection, Projection, Tensor]:
        """G at the x of `... x q x D` raw points, Z at the points, and their Cov[G, Z].

        Cheaper than asking in turn: the input transform and the solve are shared.
        """
        x, embedded = points[..., : -self.params.shape[-1]], self.prior.embed(points)
        location, prior = self._locate_own(x, embedded)
        cross = torch.stack([self._cross(location), self.process.cross(embedded)])
        shifts = (cross @ self.process.coefficients).unbind()
        features = self.process.features(cross).unbind()
        return (
            Projection(location, self._prior_mean(x) + shifts[0], features[0]),
            Projection(embedded, self.prior.mean_at(embedded) + shifts[1], features[1]),
            prior - inner(*features),
        )

    def objective_covariance(self, objective: Projection) -> Tensor:
        """Cov[G, G], of shape `... x q x q`."""
        prior = self._prior_objective(objective.location)
        return prior - inner(objective.features, objective.features)

    def objective_variance(self, objective: Projection) -> Tensor:
        """Var[G], of shape `... x q`."""
        prior = self._prior_objective(objective.location.unsqueeze(-2))[..., 0, 0]
        return (prior - objective.features.square().sum(-1)).clamp_min(0)

    def cross_covariance(self, objective: Projection, outcome: Projection) -> Tensor:
        """Cov[G, Z], of shape `... x m x q`. One unbatched `objective` may serve a whole batch."""
        if objective.mean.dim() == 1 and outcome.mean.dim() > 1:
            flat = Projection(
                outcome.location.flatten(end_dim=-2),
                outcome.mean.flatten(),
                outcome.features.flatten(end_dim=-2),
            )
            covariance = self.cross_covariance(objective, flat)
            return covariance.unflatten(-1, outcome.mean.shape).movedim(0, -2)
        prior = self._prior_cross(objective.location, outcome.location)
        return prior - inner(objective.features, outcome.features)

    def outcome_covariance(self, a: Projection, b: Projection) -> Tensor:
        """Cov[Z, Z], of shape `... x p x q`."""
        return self.prior.kernel(a.location, b.location) - inner(a.features, b.features)

    def _projection(self, location: Tensor, prior_mean: Tensor, cross: Tensor) -> Projection:
        mean = prior_mean + cross @ self.process.coefficients
        return Projection(location, mean, self.process.features(cross))

    def _prior_mean(self, x: Tensor) -> Tensor:
        if isinstance(self.prior.mean, Tensor):
            return self.prior.mean_at(x)
        return self._sum(lambda points: self.prior.mean_at(points).unsqueeze(-1), x, 1)[..., 0]

    def _sum(self, function: Callable[[Tensor], Tensor], x: Tensor, width: int) -> Tensor:
        """Σ_s w_s function(x, λ_s), for a function from embedded rows to rows of `width`."""
        elements = x.shape[:-1].numel() * max(width, x.shape[-1])
        step = rows_per_chunk(len(self.weights), elements, x.device)
        result = x.new_zeros(())
        for weights, params in zip(self.weights.split(step), self.params.split(step), strict=True):
            points = self.prior.embed(join(x.unsqueeze(-2), params).flatten(-3, -2))
            result = result + weights @ function(points).unflatten(-2, (-1, len(weights)))
        return result

    def _locate(self, x: Tensor) -> Tensor:
        """The `location` of G at raw decisions."""
        return x

    def _locate_own(self, x: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        """The `location` of G at the `x` of embedded points, and its `_prior_cross` with them."""
        return x, self._prior_cross(x, embedded)

    def _cross(self, location: Tensor) -> Tensor:
        """Prior covariance of G with the process's points."""
        cross = self._prior_cross(location.flatten(end_dim=-2), self.process.points)
        return cross.unflatten(0, location.shape[:-1])

    def _prior_cross(self, location: Tensor, embedded: Tensor) -> Tensor:
        """Prior covariance of G with Z."""
        count = embedded.shape[-2]
        return self._sum(lambda rows: self.prior.kernel(rows, embedded), location, count)

    def _prior_objective(self, location: Tensor) -> Tensor:
        """Prior covariance of G with itself."""
        count = location.shape[-2]
        return self._sum(lambda rows: self._prior_cross(location, rows).mT, location, count)


class FactorisedAverage(RegimeAverage):
    """The fast path: with k = k_x · k_λ, the draws enter only through Σ_s w_s k_λ(λ_s, ·)."""

    def __init__(self, process: Process, weights: Tensor, params: Tensor) -> None:
        super().__init__(process, weights, params)
        kernel = self.prior.kernel
        assert isinstance(kernel, FactorisedKernel)
        self._kernel, self._d = kernel, kernel.x_dim
        some_x = self.params.new_ones(self._d)
        self._draws = self.prior.embed(join(some_x, self.params))[:, self._d :]
        self._point_masses = self._masses(process.points[:, self._d :])
        self._against_points = kernel.on_x_against(process.points[:, : self._d])

    def _masses(self, params: Tensor) -> tuple[Tensor, ...]:
        """For each term, scale · Σ_s w_s k_λ(λ_s, λ) at `... x q` embedded λ, as `... x 1 x q`."""
        masses = map_rows(
            lambda chunk: torch.stack(self._kernel.masses(chunk, self._draws, self.weights), -1),
            params.flatten(end_dim=-2),
            len(self.weights),
        )
        return masses.mT.reshape(masses.size(-1), *params.shape[:-2], 1, params.size(-2)).unbind()

    @cached_property
    def _total_masses(self) -> tuple[Tensor, ...]:
        with caching():
            return tuple(masses[0] @ self.weights for masses in self._masses(self._draws))

    def _locate(self, x: Tensor) -> Tensor:
        return self.prior.embed(join(x, self.params[0]))[..., : self._d]

    def _locate_own(self, x: Tensor, embedded: Tensor) -> tuple[Tensor, Tensor]:
        location = embedded[..., : self._d]
        on_x = self._kernel.on_x_among(location)
        return location, weigh(on_x, self._masses(embedded[..., self._d :]))

    def _cross(self, location: Tensor) -> Tensor:
        cross = weigh(self._against_points(location.flatten(end_dim=-2)), self._point_masses)
        return cross.unflatten(0, location.shape[:-1])

    def _prior_cross(self, location: Tensor, embedded: Tensor) -> Tensor:
        on_x = self._kernel.on_x_against(embedded[..., : self._d])(location)
        return weigh(on_x, self._masses(embedded[..., self._d :]))

    def _prior_objective(self, location: Tensor) -> Tensor:
        return weigh(self._kernel.on_x_among(location), self._total_masses)
