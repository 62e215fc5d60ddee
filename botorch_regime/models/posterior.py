"""What the models here share in answering `posterior`."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import LinearOperator, to_linear_operator
from torch import Tensor

from botorch_regime.models.linalg import (
    add_diagonal,
    block_diagonal,
    concatenate,
    make_definite,
    map_rows,
)

# Above this many points, the joint covariance waits until someone asks for it.
EAGER_POINTS = 256

Moments = Callable[[Tensor], tuple[Tensor, Tensor]]


def as_rows(X: Tensor, batch_shape: torch.Size) -> tuple[Tensor, torch.Size]:
    """Fold the batch axes of `... x q x width` points that a model does not share into one.

    Returns:
        The points, whose first axis may be split at will, and the batch shape of the results.
    """
    if not batch_shape:
        return X.reshape(X.shape[:-2].numel(), *X.shape[-2:]), X.shape[:-2]
    try:
        shape = torch.broadcast_shapes(X.shape[:-2], batch_shape)
    except RuntimeError:
        raise ValueError(
            f"The batch shape of `X`, {tuple(X.shape[:-2])}, does not broadcast with the model's, "
            f"{tuple(batch_shape)}. To give every member each point, add axes of size 1."
        ) from None
    X = X[(None,) * (len(shape) + 2 - X.dim())]
    own = len(shape) - len(batch_shape)
    return X.reshape(X.shape[:own].numel(), *X.shape[own:]), shape


def joint_posterior(
    groups: Sequence[tuple[Moments, Tensor]],
    X: Tensor,
    elements_per_point: int,
    output_indices: list[int] | None,
    noise: bool | Tensor,
    eager_points: int = EAGER_POINTS,
    is_ensemble: bool = False,
) -> GPyTorchPosterior:
    """The BoTorch posterior at `... x q x width` points, computed in chunks.

    Args:
        groups: For each independent group of outputs (shapes: `reading.groups`), a map from points
            to their mean and covariance, and its `... x m` typical prior variances.
        X: The points.
        elements_per_point: The largest temporary that a group needs for one point.
        output_indices: As given to `posterior`.
        noise: `... x q x m` variances to add, or False.
        eager_points: The most points whose joint covariance is computed at once.
        is_ensemble: Whether the last batch axis counts the members of a mixture.
    """
    unit = concatenate([magnitude for _, magnitude in groups])
    chosen = _chosen_outputs(output_indices, unit.shape[-1])
    variances = noise.to(X.dtype) if isinstance(noise, Tensor) else X.new_zeros(())
    if is_ensemble and variances.dim() > 2:
        variances = variances.unsqueeze(-3)
    tracks_gradients = torch.is_grad_enabled()

    def normal(points: Tensor, added: Tensor) -> MultivariateNormal:
        with torch.set_grad_enabled(tracks_gradients):
            rows, shape = as_rows(points, unit.shape[:-1])
            parts = [_group_moments(*group, rows, shape, elements_per_point) for group in groups]
            return _normal(parts, chosen, added)

    if X.shape[-2] <= eager_points:
        return as_posterior(normal(X, variances), is_ensemble)
    X = X.clone()
    shape = torch.broadcast_shapes(X.shape[:-2], unit.shape[:-1])
    singles = X[(None,) * (len(shape) + 2 - X.dim())].movedim(-2, 0).unsqueeze(-2)
    marginals = GPyTorchPosterior(normal(singles, X.new_zeros(())))
    mean, variance = (v.squeeze(-2).movedim(0, -2) for v in (marginals.mean, marginals.variance))
    deferred = _DeferredMixture if is_ensemble else _DeferredPosterior
    return deferred(mean, variance + variances, lambda: normal(X, variances))


def as_posterior(normal: MultivariateNormal, is_ensemble: bool) -> GPyTorchPosterior:
    """Wrap `normal` as BoTorch does; an ensemble's members are its last batch axis."""
    return GaussianMixturePosterior(normal) if is_ensemble else GPyTorchPosterior(normal)


def _chosen_outputs(indices: list[int] | None, count: int) -> list[int]:
    if indices is None:
        return list(range(count))
    if not len(indices) or not all(-count <= index < count for index in indices):
        outputs = "one output" if count == 1 else f"{count} outputs"
        raise ValueError(f"The model has {outputs}; got output_indices={indices}.")
    return [index % count for index in indices]


def _group_moments(
    moments: Moments, magnitude: Tensor, rows: Tensor, shape: torch.Size, elements_per_point: int
) -> tuple[Tensor, Tensor]:
    """The `shape x q x m` mean, and a definite covariance in which the point changes fastest."""
    q, m = rows.shape[-2], magnitude.shape[-1]
    members = shape[len(shape) + 3 - rows.dim() :]

    def packed(chunk: Tensor) -> Tensor:
        mean, covariance = moments(chunk)
        covariance = make_definite(covariance, magnitude.tile(q))
        both = torch.cat([mean.reshape(*covariance.shape[:-1], 1), covariance], dim=-1)
        return both.expand(len(chunk), *members, -1, -1)

    both = rows
    if rows.numel():
        both = map_rows(packed, rows, members.numel() * q * max(q * m * m, elements_per_point))
    both = both.reshape(*shape, q, m, q * m + 1)
    covariance = both[..., 1:].unflatten(-1, (q, m)).transpose(-4, -3).transpose(-2, -1)
    return both[..., 0], covariance.reshape(*shape, m * q, m * q)


def _normal(
    parts: list[tuple[Tensor, Tensor]], chosen: list[int], noise: Tensor
) -> MultivariateNormal:
    mean = concatenate([mean for mean, _ in parts])
    q, is_independent = mean.shape[-2], len(parts) == mean.shape[-1]
    mean = torch.stack([mean[..., output] for output in chosen], dim=-1)
    noise = noise.expand(mean.shape)
    if is_independent:
        covariances = [add_diagonal(parts[o][1], noise[..., i]) for i, o in enumerate(chosen)]
        normals = [
            MultivariateNormal(mean[..., i], to_linear_operator(covariance))
            for i, covariance in enumerate(covariances)
        ]
        if len(normals) == 1:
            return normals[0]
        return MultitaskMultivariateNormal.from_independent_mvns(normals)
    index = torch.cat([output * q + torch.arange(q, device=mean.device) for output in chosen])
    covariance = block_diagonal([covariance for _, covariance in parts])
    covariance = covariance.index_select(-1, index).index_select(-2, index)
    operator = to_linear_operator(add_diagonal(covariance, noise.mT.flatten(-2)))
    if len(chosen) == 1:
        return MultivariateNormal(mean[..., 0], operator)
    return MultitaskMultivariateNormal(mean, operator, interleaved=False)


class _DeferredPosterior(GPyTorchPosterior):
    """Gives the mean and variance on a large grid without the grid's joint covariance."""

    def __init__(
        self, mean: Tensor, variance: Tensor, joint: Callable[[], MultivariateNormal]
    ) -> None:
        self._mean, self._variance, self._joint = mean, variance, joint
        self._device, self._dtype, self._is_mt = mean.device, mean.dtype, mean.shape[-1] > 1

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        return self._joint()

    @property
    def mean(self) -> Tensor:
        return self._mean

    @property
    def variance(self) -> Tensor:
        return self._variance

    def __reduce__(self) -> tuple[object, ...]:
        return as_posterior, (self.distribution, isinstance(self, GaussianMixturePosterior))


class _DeferredMixture(_DeferredPosterior, GaussianMixturePosterior):
    _mixture_mean = _mixture_variance = _mixture_covariance_matrix = None

    @property
    def _covariance_matrix(self) -> LinearOperator:
        return self.distribution.lazy_covariance_matrix
