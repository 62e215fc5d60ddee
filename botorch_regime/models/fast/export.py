"""The loop's GP as a `JointGP`, built from GPyTorch modules."""

from dataclasses import fields
from typing import Any

import torch
from botorch.models.transforms.input import ReversibleInputTransform
from gpytorch import kernels
from gpytorch.constraints import Positive
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from botorch_regime.models.fast.hyperparameters import Hyperparameters
from botorch_regime.models.joint_gp import JointGP


class _Buffers(Module):
    """Holds a dataclass of tensors, so that they follow `.to` and enter `state_dict`."""

    def __init__(self, value: Any) -> None:
        super().__init__()
        self._kind = type(value)
        for field in fields(value):
            self.register_buffer(field.name, getattr(value, field.name).clone())

    def value(self) -> Any:
        return self._kind(*(getattr(self, field.name) for field in fields(self._kind)))


class _Embedding(ReversibleInputTransform):
    is_columnwise = True

    def __init__(self, hyperparameters: Hyperparameters) -> None:
        super().__init__()
        self.held = _Buffers(hyperparameters)
        self.transform_on_train = self.transform_on_eval = self.transform_on_fantasize = True
        self.reverse = False

    def _transform(self, X: Tensor) -> Tensor:
        return self.held.value().embed(X)

    def _untransform(self, X: Tensor) -> Tensor:
        return self.held.value().unembed(X)


class _Factor(kernels.Kernel):
    def __init__(self, factor: Any, columns: range) -> None:
        super().__init__(active_dims=tuple(columns))
        self.held = _Buffers(factor)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        factor = self.held.value()
        if diag:
            return factor(x1.unsqueeze(-2), x2.unsqueeze(-2))[..., 0, 0]
        return factor(x1, x2)


def joint_gp(
    hyperparameters: Hyperparameters, points: Tensor, values: Tensor, noise: Tensor
) -> JointGP:
    """Condition the prior on raw `points`. Refitting the result moves only its scale and mean."""
    d, width = hyperparameters.x_dim, points.shape[-1]
    with torch.device(points.device):
        terms = [
            _Factor(term.x_factors[0], range(d)) * _Factor(term.param_factors[0], range(d, width))
            for term in hyperparameters.kernel().terms
        ]
        on_log_scale = Positive(transform=torch.exp, inv_transform=torch.log)
        kernel = kernels.ScaleKernel(
            kernels.AdditiveKernel(*terms), outputscale_constraint=on_log_scale
        )
    model = JointGP(
        points, values.unsqueeze(-1), noise.unsqueeze(-1), param_dim=width - d, covar_module=kernel
    )
    shift = model.get_buffer("outcome_transform.means").squeeze()
    scale = model.get_buffer("outcome_transform.stdvs").squeeze()
    kernel.outputscale = scale**-2
    model.mean_module.constant = (hyperparameters.mean - shift) / scale
    model.input_transform = _Embedding(hyperparameters)
    ExactGP.set_train_data(model, points, strict=False)
    return model.eval()
