"""Read an output of an exact BoTorch GP as a `Process`, where that is known to be right."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms.outcome import Standardize
from gpytorch import kernels
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from botorch_regime.models.joint_gp import JointGP
from botorch_regime.models.kernels import diagonal
from botorch_regime.models.noise import local_noise
from botorch_regime.models.process import Prior, Process
from botorch_regime.models.reading.factorise import read_kernel
from botorch_regime.models.reading.transforms import is_columnwise, raw_training_points
from botorch_regime.models.streaming_gp import StreamingGP

# A kernel with any other way to predict is an approximation, which only its model can repeat.
_TEXTBOOK_PREDICTIONS = tuple(
    kind.prediction_strategy for kind in (kernels.Kernel, kernels.ScaleKernel, kernels.LinearKernel)
)


@dataclass(frozen=True)
class ModelView:
    """What the acquisitions need to know of one output of a model.

    Attributes:
        process: Its posterior.
        noise: Maps `... x q x D` raw points to the `... x q` variances of outcomes there.
    """

    process: Process
    noise: Callable[[Tensor], Tensor]


def is_readable(model: Model) -> bool:
    """Whether `model`, in evaluation mode, is one textbook GP regression for each output."""
    if isinstance(model, StreamingGP):
        return True
    if not isinstance(model, SingleTaskGP) or model.batch_shape or not _has_stock_parts(model):
        return False
    points, targets = raw_training_points(model), model.train_targets
    return (
        points is not None
        # Conditioning a list of models leaves a batch axis that `batch_shape` does not report.
        and targets.shape[:-1].numel() == model.num_outputs
        and (targets.is_meta or bool(targets.isfinite().all()))
        and model.transform_inputs(points.flatten(end_dim=-2)[:1]).shape[:-1] == (1,)
    )


def _has_stock_parts(model: SingleTaskGP) -> bool:
    outcome_transform = getattr(model, "outcome_transform", None)
    return (
        all(
            getattr(type(model), name) in (getattr(SingleTaskGP, name), getattr(JointGP, name))
            for name in ("__call__", "forward", "posterior", "transform_inputs")
        )
        and type(model.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
        and type(model.likelihood.noise_covar) in (HomoskedasticNoise, FixedGaussianNoise)
        and (outcome_transform is None or type(outcome_transform) is Standardize)
        and all(
            type(part).prediction_strategy in _TEXTBOOK_PREDICTIONS
            and not isinstance(part, kernels.GridKernel)
            for part in model.covar_module.modules()
            if isinstance(part, kernels.Kernel)
        )
    )


@torch.no_grad()
def read_model(model: Model, param_dim: int, output: int = 0) -> ModelView:
    """Describe one output of a model that `is_readable`, whose last `param_dim` columns are λ."""
    train_X = raw_training_points(model.eval())
    assert train_X is not None
    train_X = train_X.detach().flatten(end_dim=-2)
    if isinstance(model, StreamingGP):
        return ModelView(model.process(), local_noise(train_X, model.noise))
    assert isinstance(model, SingleTaskGP)

    def own(values: Tensor, axes: int) -> Tensor:
        """This output's share of values that have `axes` axes for each output, or for all."""
        shares = values.detach().reshape(-1, *values.shape[values.dim() - axes :])
        return shares[output % len(shares)]

    points = own(model.train_inputs[0], 2)
    shift, scale = points.new_zeros(()), points.new_ones(())
    if isinstance(standardize := getattr(model, "outcome_transform", None), Standardize):
        shift, scale = own(standardize.means, 0), own(standardize.stdvs, 0)

    def mean_function(embedded: Tensor) -> Tensor:
        if model.num_outputs == 1:
            return shift + scale * model.mean_module(embedded)
        means = model.mean_module(embedded.unsqueeze(-3))
        return shift + scale * means[..., output % means.shape[-2], :]

    is_constant = type(model.mean_module) in (ConstantMean, ZeroMean)
    mean = mean_function(points[:1]).reshape(()) if is_constant else mean_function
    is_split = is_columnwise(getattr(model, "input_transform", None))
    x_dim = train_X.shape[-1] - param_dim if is_split else None
    kernel = read_kernel(model.covar_module, scale**2, points.mean(0), x_dim, output)
    prior = Prior(model.transform_inputs, mean, kernel, diagonal(kernel, points).mean())
    noise = scale**2 * own(torch.atleast_1d(model.likelihood.noise), 1)
    if noise.numel() not in (1, len(points)):
        raise ValueError(
            f"The model has {len(points)} points but {noise.numel()} noise variances, as after "
            "`set_train_data`. Rebuild it with a `train_Yvar` for every point."
        )
    process = Process.unconditioned(prior, points.shape[-1]).condition(
        points, shift + scale * own(model.train_targets, 1), noise
    )
    return ModelView(process, local_noise(train_X, noise))
