"""What the models here share in answering `posterior`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_regime.models.linalg import add_diagonal, make_definite, map_rows

# Above this many points, the joint covariance waits until someone asks for it.
_EAGER_POINTS = 256


def check_width(X: Tensor, width: int, meaning: str, name: str = "X") -> None:
    """Refuse anything but `... x q x width` points."""
    if not isinstance(X, Tensor):
        raise TypeError(f"`{name}` must be a tensor; got {type(X).__name__}.")
    if X.dim() < 2 or X.shape[-1] != width:
        raise ValueError(
            f"`{name}` must have shape ... x q x {width} ({meaning}); got {tuple(X.shape)}."
        )


def checked_points(X: Tensor, like: Tensor, meaning: str) -> Tensor:
    """Return `X` in the dtype of the model's points `like`, if its width and device are theirs."""
    check_width(X, like.shape[-1], meaning)
    if X.device != like.device:
        raise ValueError(
            f"`X` is on {X.device} and the model on {like.device}; move one with `.to(device)`."
        )
    return X.to(like.dtype)


def gaussian_posterior(
    moments: Callable[[Tensor], tuple[Tensor, Tensor]],
    X: Tensor,
    elements_per_point: int,
    magnitude: Tensor,
    output_indices: list[int] | None,
    noise: bool | Tensor,
) -> GPyTorchPosterior:
    """The BoTorch posterior at `... x q x width` points, computed in chunks.

    Args:
        moments: Maps `b x q x width` points to their mean and covariance.
        X: The points.
        elements_per_point: The largest temporary that `moments` needs for one point.
        magnitude: A typical prior variance.
        output_indices: As given to `posterior`.
        noise: `... x q x 1` variances to add, or False.
    """
    if output_indices is not None and list(output_indices) != [0]:
        raise ValueError(f"The model has one output; got output_indices={output_indices}.")
    variances = noise.to(X.dtype) if isinstance(noise, Tensor) else X.new_zeros(())
    variances = variances.expand(*X.shape[:-1], 1)
    tracks_gradients = torch.is_grad_enabled()

    def packed(chunk: Tensor) -> Tensor:
        mean, covariance = moments(chunk)
        return torch.cat([mean.unsqueeze(-1), make_definite(covariance, magnitude)], dim=-1)

    def normal(points: Tensor, added: Tensor) -> MultivariateNormal:
        q = points.shape[-2]
        with torch.set_grad_enabled(tracks_gradients):
            both = points
            if points.numel():
                sets = points.reshape(-1, *points.shape[-2:])
                both = map_rows(packed, sets, q * max(q, elements_per_point))
            both = both.reshape(*points.shape[:-1], q + 1)
            covariance = add_diagonal(both[..., 1:], added.squeeze(-1))
            return MultivariateNormal(both[..., 0], to_linear_operator(covariance))

    if X.shape[-2] <= _EAGER_POINTS:
        return GPyTorchPosterior(normal(X, variances))
    X = X.clone()
    marginals = normal(X.unsqueeze(-2), variances.unsqueeze(-2))
    return _DeferredPosterior(marginals, lambda: normal(X, variances))


class _DeferredPosterior(GPyTorchPosterior):
    """Gives the mean and variance on a large grid without the grid's joint covariance."""

    def __init__(
        self, marginals: MultivariateNormal, joint: Callable[[], MultivariateNormal]
    ) -> None:
        self._marginals, self._joint, self._is_mt = marginals, joint, False
        self._device, self._dtype = marginals.mean.device, marginals.mean.dtype

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        return self._joint()

    @property
    def mean(self) -> Tensor:
        return self._marginals.mean

    @property
    def variance(self) -> Tensor:
        return self._marginals.variance

    def __reduce__(self) -> tuple[Any, ...]:
        return GPyTorchPosterior, (self.distribution,)
