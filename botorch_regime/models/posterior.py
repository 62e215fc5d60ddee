"""What the models here share in answering `posterior`."""

from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_regime.models.linalg import add_diagonal, make_definite


def check_width(X: Tensor, width: int, meaning: str, name: str = "X") -> None:
    """Refuse anything but `... x q x width` points."""
    if X.dim() < 2 or X.shape[-1] != width:
        raise ValueError(
            f"`{name}` must have shape ... x q x {width} ({meaning}); got {tuple(X.shape)}."
        )


def gaussian_posterior(
    mean: Tensor,
    covariance: Tensor,
    magnitude: Tensor,
    output_indices: list[int] | None,
    noise: bool | Tensor,
) -> GPyTorchPosterior:
    """Wrap moments as a BoTorch posterior, adding `noise` if it is a `... x q x 1` tensor."""
    if output_indices is not None and list(output_indices) != [0]:
        raise ValueError(f"The model has one output; got output_indices={output_indices}.")
    covariance = make_definite(covariance, magnitude)
    if isinstance(noise, Tensor):
        covariance = add_diagonal(covariance, noise.squeeze(-1))
    return GPyTorchPosterior(MultivariateNormal(mean, to_linear_operator(covariance)))
