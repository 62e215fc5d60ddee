"""Read any single-output BoTorch GP as a `Process`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import gpytorch
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, MultiTaskGP, SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import input as input_transforms
from botorch.models.transforms.outcome import Standardize
from botorch.posteriors import GPyTorchPosterior
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from botorch_regime.models.bending import Bend
from botorch_regime.models.factorise import factorise, unfactorised
from botorch_regime.models.joint_gp import JointGP
from botorch_regime.models.kernels import diagonal
from botorch_regime.models.linalg import CHUNK_ELEMENTS, map_rows
from botorch_regime.models.noise import local_noise
from botorch_regime.models.process import Prior, Process
from botorch_regime.models.streaming_gp import StreamingGP

_COLUMNWISE = (
    Bend,
    input_transforms.AffineInputTransform,
    input_transforms.Log10,
    input_transforms.Warp,
)
_TILE = 256


@dataclass(frozen=True)
class ModelView:
    """What the acquisitions need to know of a model.

    Attributes:
        process: Its posterior.
        train_X: Its `n x D` raw training points.
        noise: Maps `... x q x D` raw points to the `... x q` variances of outcomes there.
    """

    process: Process
    train_X: Tensor
    noise: Callable[[Tensor], Tensor]


def read_model(model: Model, param_dim: int) -> ModelView:
    """Describe `model`, whose last `param_dim` input columns are λ, as it is now."""
    _check_model(model, param_dim)
    model.eval()
    if type(model) is ModelListGP:
        return read_model(cast(Model, model.models[0]), param_dim)
    train_X = _raw_training_points(model)
    if train_X.shape[-1] <= param_dim:
        raise ValueError(
            f"`params` has {param_dim} columns and the model {train_X.shape[-1]}, which leaves "
            "none for x. The model's inputs must be (x, λ)."
        )
    with torch.no_grad():
        if isinstance(model, StreamingGP):
            return ModelView(model.process(), train_X, local_noise(train_X, model.noise))
        if _is_plain_exact_gp(model):
            return _read_exact_gp(model, train_X, train_X.shape[-1] - param_dim)
        return _read_through_posterior(model, train_X)


def _check_model(model: Model, param_dim: int) -> None:
    if not isinstance(model, Model):
        raise TypeError(f"`model` must be a BoTorch model; got {type(model).__name__}.")
    if model.num_outputs != 1:
        raise UnsupportedError(
            f"The model has {model.num_outputs} outputs; a regime average needs a single-output "
            "model. Fit one to the objective alone."
        )
    _check_unbatched(model.batch_shape)
    if isinstance(model, MultiTaskGP):
        raise UnsupportedError(
            "A MultiTaskGP has a task column, which is neither x nor λ; pass a GP of one task."
        )
    if getattr(model, "param_dim", param_dim) != param_dim:
        raise ValueError(
            f"The model has param_dim={model.param_dim}, but the last axis of `params` has "
            f"size {param_dim}."
        )


def _check_unbatched(shape: torch.Size) -> None:
    if shape:
        raise UnsupportedError(
            f"The model is a batch of shape {tuple(shape)}, as fantasy and fully Bayesian "
            "models are; pass one GP."
        )


def _raw_training_points(model: Any) -> Tensor:
    # Variational models keep their data one level down.
    for holder in model.modules():
        inputs = getattr(holder, "train_inputs", None)
        if inputs and isinstance(inputs[0], Tensor):
            break
    else:
        raise UnsupportedError(
            f"{type(model).__name__} has no `train_inputs`; a regime average needs a GP that "
            "keeps its training points."
        )
    # `.to` misses the points of a variational model.
    points = inputs[0].detach().to(next(model.parameters(), inputs[0]))
    # Conditioning a list of models leaves a batch axis that `batch_shape` does not report.
    _check_unbatched(torch.Size(size for size in points.shape[:-2] if size != 1))
    points = points.flatten(end_dim=-2)
    transform = getattr(holder, "input_transform", getattr(model, "input_transform", None))
    if transform is None:
        return points
    original = getattr(holder, "_original_train_inputs", None)
    if original is None:
        return transform.untransform(points) if _is_columnwise(transform) else points
    original = original.detach().to(points)
    if points.is_meta or not _is_columnwise(transform):
        return original
    # BoTorch's copy of the raw points misses `set_train_data` in evaluation mode.
    is_current = original.shape == points.shape and torch.allclose(transform(original), points)
    return original if is_current else transform.untransform(points)


def _is_plain_exact_gp(model: Model) -> bool:
    outcome_transform = getattr(model, "outcome_transform", None)
    return (
        isinstance(model, SingleTaskGP)
        and type(model).forward in (SingleTaskGP.forward, JointGP.forward)
        and type(model).posterior in (SingleTaskGP.posterior, JointGP.posterior)
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and (outcome_transform is None or type(outcome_transform) is Standardize)
        and not isinstance(model.covar_module, gpytorch.kernels.InducingPointKernel)
    )


def _is_columnwise(transform: Any) -> bool:
    if isinstance(transform, input_transforms.ChainedInputTransform):
        return all(_is_columnwise(part) for part in transform.values())
    return transform is None or isinstance(transform, _COLUMNWISE)


def _read_exact_gp(model: Any, train_X: Tensor, x_dim: int) -> ModelView:
    points = model.train_inputs[0].detach().flatten(end_dim=-2)
    shift, scale = points.new_zeros(()), points.new_ones(())
    if hasattr(model, "outcome_transform"):
        shift = model.outcome_transform.means.reshape(())
        scale = model.outcome_transform.stdvs.reshape(())
    if model.transform_inputs(train_X[:1]).shape[0] != 1:
        raise UnsupportedError(
            "The model's input transform turns one point into several; remove it, since the "
            "regime average already averages over λ."
        )

    def mean_function(embedded: Tensor) -> Tensor:
        return shift + scale * model.mean_module(embedded)

    is_constant = type(model.mean_module) in (ConstantMean, ZeroMean)
    mean = mean_function(points[:1])[0] if is_constant else mean_function
    factorised = None
    if _is_columnwise(getattr(model, "input_transform", None)):
        factorised = factorise(model.covar_module, scale**2, points.mean(0), x_dim)
    kernel = factorised or unfactorised(model.covar_module, scale**2, points.mean(0))
    prior = Prior(model.transform_inputs, mean, kernel, diagonal(kernel, points).mean())
    noise = scale**2 * model.likelihood.noise.flatten()
    if noise.numel() not in (1, len(points)):
        raise ValueError(
            f"The model has {len(points)} points but {noise.numel()} noise variances, as after "
            "`set_train_data`. Rebuild it with a `train_Yvar` for every point."
        )
    process = Process.unconditioned(prior, points.shape[-1]).condition(
        points, shift + scale * model.train_targets.flatten(), noise
    )
    return ModelView(process, train_X, local_noise(train_X, noise))


def _read_through_posterior(model: Model, train_X: Tensor) -> ModelView:
    """Take the model's posterior as the prior of a process that has no observations."""

    def gaussian(points: Tensor, noisy: bool = False) -> Any:
        posterior = model.posterior(points, observation_noise=noisy)
        if not isinstance(posterior, GPyTorchPosterior):
            raise UnsupportedError(
                f"The model's posterior is a {type(posterior).__name__}, not a Gaussian, so its "
                "regime average is no GP. Use no outcome transform but `Standardize`."
            )
        return posterior.distribution

    def mean(points: Tensor) -> Tensor:
        with gpytorch.settings.skip_posterior_variances():
            flat = points.flatten(end_dim=-2)
            means = map_rows(lambda chunk: gaussian(chunk).mean, flat, CHUNK_ELEMENTS // _TILE)
        return means.reshape(points.shape[:-1])

    def tile(a: Tensor, b: Tensor) -> Tensor:
        p, size = a.shape[-2], a.shape[-2] + b.shape[-2]
        return map_rows(
            lambda chunk: gaussian(chunk).lazy_covariance_matrix.to_dense()[:, :p, p:],
            torch.cat([a, b], dim=-2),
            size * (size + len(train_X)),
        )

    def kernel(a: Tensor, b: Tensor) -> Tensor:
        batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
        a, b = (v.expand(*batch, -1, -1).reshape(-1, *v.shape[-2:]) for v in (a, b))
        rows = [
            torch.cat([tile(row, column) for column in b.split(_TILE, -2)], dim=-1)
            for row in a.split(_TILE, -2)
        ]
        return torch.cat(rows, dim=-2).reshape(*batch, a.shape[-2], b.shape[-2])

    def noise(points: Tensor) -> Tensor:
        return (gaussian(points, noisy=True).variance - gaussian(points).variance).clamp_min(0)

    # GPyTorch keeps its caches through `.to` and through new hyperparameters.
    for module in model.modules():
        if isinstance(module, gpytorch.Module):
            module._clear_cache()
    # A variational model draws its starting point at its first prediction.
    with torch.random.fork_rng(devices=[train_X.device] if train_X.is_cuda else []):
        sample = gaussian(train_X[:_TILE])
    magnitude = sample.variance.mean() + sample.mean.var(correction=0)
    prior = Prior(lambda points: points, mean, kernel, magnitude)
    return ModelView(Process.unconditioned(prior, train_X.shape[-1]), train_X, noise)
