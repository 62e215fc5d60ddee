"""The general path: regime averages of any Gaussian model, from its `posterior` alone.

The posterior is asked for a few rows (x, λ_s) at a time, and each answer is weighted and
summed at once, so that memory does not grow with the draws.
"""

from collections.abc import Callable
from typing import TypeGuard, TypeVar

import torch
from botorch.exceptions import UnsupportedError
from botorch.models import KroneckerMultiTaskGP
from botorch.models.deterministic import DeterministicModel
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.transforms import is_ensemble
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from botorch_regime.models.average import join
from botorch_regime.models.linalg import rows_per_chunk
from botorch_regime.models.reading.groups import Experiment, OutputGroup, Reference

# Rows in one posterior. Their covariances with each other are wasted, so they are few.
_TILE = 32
# The same where those covariances are wanted.
_BLOCK = 256

Result = TypeVar("Result")


class ThroughPosterior(OutputGroup):
    """All the outputs of `model`, which may be a batch or an ensemble.

    An ensemble's members are the last batch axis, along which given points have size one.

    Args:
        model: A model in evaluation mode.
        weights: `N x R`, each row summing to one.
        params: `N x R x k`.
        points: `... x n x D` raw points that are typical of the model's data.
    """

    eager_points = 16

    def __init__(self, model: Model, weights: Tensor, params: Tensor, points: Tensor) -> None:
        self._model, self._is_ensemble = model, is_ensemble(model)
        self._weights = weights.flatten() / len(weights)
        self._params = params.flatten(end_dim=-2)
        self._size = points.shape[-2]
        # A variational model draws its starting point at its first prediction.
        with torch.random.fork_rng(devices=[points.device] if points.is_cuda else []):
            mean, covariance = self._joint(points.detach().flatten(end_dim=-2)[:_BLOCK])
        variance = covariance.diagonal(dim1=-2, dim2=-1).reshape(mean.shape)
        magnitude = (variance.mean(-2) + mean.var(-2, correction=0)).detach()
        self.magnitude = torch.where(magnitude > 0, magnitude, 1.0)
        self._outputs = mean.shape[-1]
        rows = min(len(self._weights), _BLOCK)
        self.elements_per_point = self._outputs**2 * rows * (rows + self._size)

    def mean(self, x: Tensor) -> Tensor:
        x = self._padded(x)
        return self._sum_over_draws(x, join(x[..., :0, :], self._params[0]))[0]

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        x = self._padded(x)
        count = x.shape[-2] * len(self._weights)
        blocks = torch.arange(count, device=x.device).split(_BLOCK)
        means = []
        covariance = x.new_zeros(())
        for i, block in enumerate(blocks):
            mean, within = _frugally(self._block_moments, len(blocks), x, block, block)
            means.append(mean)
            covariance = covariance + within
            for other in blocks[:i]:
                between = _frugally(self._block_moments, len(blocks), x, block, other)[1]
                covariance = covariance + between + between.mT
        return torch.stack(means).sum(0), covariance

    def reference(self, x: Tensor) -> Reference:
        return Reference(x, self.mean(x))

    def experiment(self, X: Tensor, noise: Tensor | None, others: Reference | None) -> Experiment:
        mean, cross = self._sum_over_draws(X[..., : -self._params.shape[-1]], X)
        if others is not None:
            mean = torch.cat([mean, others.mean.expand(*mean.shape[:-2], -1, -1)], dim=-2)
            sets = X.split(max(1, _BLOCK // X.shape[-2]))
            shared = torch.cat([self._shared_cross(others.x, part) for part in sets])
            cross = torch.cat([cross, shared], dim=-2)
        covariance = self._joint(X, noisy=noise is None)[1]
        noise = X.new_zeros(self._outputs) if noise is None else noise
        return Experiment(mean, cross, covariance, noise.repeat(X.shape[-2]))

    def _shared_cross(self, x: Tensor, X: Tensor) -> Tensor:
        """Cov[G, Z] for `r x d` decisions and all the sets of `X`, in one pass over the draws."""
        cross = self._sum_over_draws(x, X.movedim(0, -3).flatten(-3, -2))[1]
        return cross.unflatten(-1, (len(X), -1)).movedim(-2, 0)

    def _sum_over_draws(self, x: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """E[G] at `... x r x d` decisions, and its covariance with Z at `... x e x D` points."""
        batch = torch.broadcast_shapes(x.shape[:-2], points.shape[:-2])
        x, points = x.expand(*batch, -1, -1), points.expand(*batch, -1, -1)
        count = x.shape[-2] * len(self._weights)
        tile = min(count, max(_TILE, points.shape[-2]))
        width = tile + points.shape[-2]
        members = torch.broadcast_shapes(batch, self.magnitude.shape[:-1]).numel()
        elements = members * self._outputs**2 * width * (width + self._size)
        rows = torch.arange(count + -count % tile, device=x.device).reshape(-1, tile)
        chunks = rows.split(rows_per_chunk(len(rows), elements, x.device))
        total = x.new_zeros(())
        for chunk in chunks:
            total = total + _frugally(self._tile_sums, len(chunks), x, points, chunk)
        return total[..., 0], total[..., 1:].flatten(-3, -2)

    def _tile_sums(self, x: Tensor, points: Tensor, tiles: Tensor) -> Tensor:
        """What `t x tile` row numbers add to the mean, and behind it to the covariances."""
        rows, owners, weights = self._rows(x, tiles.flatten())
        rows = rows.unflatten(-2, tiles.shape).movedim(-3, 0)
        mean, covariance = self._joint(
            torch.cat([rows, points.expand(len(rows), *points.shape)], -2)
        )
        tile, m = tiles.shape[-1], self._outputs
        cross = covariance[..., : tile * m, tile * m :].unflatten(-2, (tile, m))
        both = torch.cat([mean[..., :tile, :, None], cross], dim=-1).movedim(0, -4).flatten(-4, -3)
        sums = both.new_zeros(*both.shape[:-3], x.shape[-2], *both.shape[-2:])
        return sums.index_add(-3, owners, both * weights[:, None, None])

    def _block_moments(self, x: Tensor, block: Tensor, other: Tensor) -> tuple[Tensor, Tensor]:
        """What the rows numbered `block` add to the mean, and with `other` to the covariance."""
        rows, owners, weights = self._rows(
            x, block if other is block else torch.cat([block, other])
        )
        mean, covariance = self._joint(rows)
        shares = torch.nn.functional.one_hot(owners, x.shape[-2]) * weights.unsqueeze(-1)
        identity = torch.eye(self._outputs, dtype=x.dtype, device=x.device)
        linear = torch.kron(shares, identity)
        first, last = len(block) * self._outputs, len(other) * self._outputs
        return (
            shares[: len(block)].mT @ mean[..., : len(block), :],
            linear[:first].mT @ covariance[..., :first, -last:] @ linear[-last:],
        )

    def _rows(self, x: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The numbered pairs of a decision and a draw, with their decisions and their weights.

        Numbers past the end, which fill the last tile, have no weight.
        """
        owners, draws = numbers // len(self._weights), numbers % len(self._weights)
        weights = self._weights[draws] * (owners < x.shape[-2])
        owners = owners.clamp_max(x.shape[-2] - 1)
        return join(x.index_select(-2, owners), self._params[draws]), owners, weights

    def _padded(self, x: Tensor) -> Tensor:
        """Give `x` the model's batch axes, so that another can go in front of them."""
        return x[(None,) * max(0, self.magnitude.dim() + 1 - x.dim())]

    def _joint(self, points: Tensor, noisy: bool = False) -> tuple[Tensor, Tensor]:
        """The `... x p x m` mean and `... x (p m) x (p m)` covariance of Z at p points."""
        model, count = self._model, points.shape[-2]
        if isinstance(model, DeterministicModel):
            mean = model.posterior(points).mean
            size = count * mean.shape[-1]
            return mean, mean.new_zeros(*mean.shape[:-2], size, size)
        if self._is_ensemble and points.dim() > 2:
            points = points.squeeze(-3)
        noise = self._noise_request(points) if noisy else False
        posterior: Posterior
        if (
            isinstance(model, GPyTorchModel)
            and type(model).posterior is KroneckerMultiTaskGP.posterior
        ):
            # Its own `posterior` is made for sampling, and keeps only the variances.
            posterior = GPyTorchModel.posterior(model, points, observation_noise=noise)
        else:
            posterior = model.posterior(points, observation_noise=noise)
        if not _is_gaussian(posterior):
            raise UnsupportedError(
                f"The model's posterior is a {type(posterior).__name__}, not a Gaussian, so its "
                "regime average is no GP. Use no outcome transform but `Standardize`, and pass "
                "`noise_variance` if the likelihood is not Gaussian."
            )
        mean, normal = posterior.mean, posterior.distribution
        if mean.shape[-2] != count:
            raise UnsupportedError(
                "The model's input transform turns one point into several; remove it, since the "
                "regime average already averages over the input parameter."
            )
        covariance = normal.lazy_covariance_matrix.to_dense()
        if isinstance(normal, MultitaskMultivariateNormal) and not normal._interleaved:
            order = torch.arange(covariance.shape[-1], device=points.device)
            order = order.reshape(-1, count).mT.flatten()
            covariance = covariance.index_select(-1, order).index_select(-2, order)
        return mean, covariance.expand(*mean.shape[:-2], -1, -1)

    def _noise_request(self, points: Tensor) -> bool | Tensor:
        """True, unless the model would then add the known noise of other points, or none."""
        likelihood = getattr(self._model, "likelihood", None)
        if type(self._model).posterior is GPyTorchModel.posterior and isinstance(
            likelihood, FixedNoiseGaussianLikelihood
        ):
            return likelihood.noise.mean().expand(*points.shape[:-1], 1)
        return True


def _is_gaussian(posterior: Posterior) -> TypeGuard[GPyTorchPosterior]:
    """Whether its `distribution` is the whole of it, as it is not if it samples some other way."""
    return (
        isinstance(posterior, GPyTorchPosterior)
        and type(posterior).rsample_from_base_samples is GPyTorchPosterior.rsample_from_base_samples
    )


def _frugally(function: Callable[..., Result], calls: int, *arguments: Tensor) -> Result:
    """Call `function`. One of many `calls` is repeated in the backward pass, to save memory."""
    if calls > 2 and torch.is_grad_enabled() and any(a.requires_grad for a in arguments):
        return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)
    return function(*arguments)
