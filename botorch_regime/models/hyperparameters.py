"""The hyperparameters of the online loop's GP, and the prior that they define."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from botorch.models.transforms.input import ChainedInputTransform
from gpytorch.constraints import Positive
from gpytorch.kernels import AdditiveKernel, RBFKernel, ScaleKernel
from gpytorch.models import ExactGP
from torch import Tensor

from botorch_regime.models.bending import Bend, bend, straighten
from botorch_regime.models.joint_gp import JointGP
from botorch_regime.models.kernels import FactorisedKernel, Stationary, Term
from botorch_regime.models.process import Prior


@dataclass(frozen=True)
class Hyperparameters:
    """A constant mean and a sum of `C` ARD Gaussian kernels, all in raw units.

    Attributes:
        centre: `D` values, a point amid the data; the focus if the columns are bent.
        lengthscales: `C x D`, at the focus.
        variances: `C` prior variances.
        mean: The prior mean.
        bends: `D` values (see `bending`), or None if the kernels see the columns as they are.
    """

    centre: Tensor
    lengthscales: Tensor
    variances: Tensor
    mean: Tensor
    bends: Tensor | None = None

    def prior(self, param_dim: int) -> Prior:
        d = len(self.centre) - param_dim
        terms = tuple(
            Term(variance, (Stationary(inverse[:d]),), (Stationary(inverse[d:]),))
            for variance, inverse in zip(self.variances, 1 / self.lengthscales, strict=True)
        )
        return Prior(self.embed, self.mean, FactorisedKernel(terms, d), self.variances.sum())

    def embed(self, points: Tensor) -> Tensor:
        offsets = points - self.centre
        return offsets if self.bends is None else bend(offsets, self.bends)

    def unembed(self, embedded: Tensor) -> Tensor:
        return self.centre + (embedded if self.bends is None else straighten(embedded, self.bends))

    def joint_gp(self, points: Tensor, values: Tensor, noise: Tensor, param_dim: int) -> JointGP:
        """The same GP as a BoTorch model, conditioned on the given data."""
        with torch.device(points.device):
            parts = [
                ScaleKernel(
                    RBFKernel(
                        ard_num_dims=points.shape[-1], lengthscale_constraint=_on_log_scale()
                    ),
                    outputscale_constraint=_on_log_scale(),
                )
                for _ in self.variances
            ]
        model = JointGP(
            points if self.bends is None else self.embed(points),
            values.unsqueeze(-1),
            noise.unsqueeze(-1),
            param_dim=param_dim,
            covar_module=parts[0] if len(parts) == 1 else AdditiveKernel(*parts),
        )
        widths = model.get_buffer("input_transform._coefficient")
        shift = model.get_buffer("outcome_transform.means").squeeze()
        scale = model.get_buffer("outcome_transform.stdvs").squeeze()
        for part, lengths, variance in zip(parts, self.lengthscales, self.variances, strict=True):
            part.base_kernel.lengthscale = lengths / widths
            part.outputscale = variance / scale**2
        model.mean_module.constant = (self.mean - shift) / scale
        if self.bends is not None:
            model.input_transform = ChainedInputTransform(
                bend=Bend(self.centre, self.bends), normalize=model.input_transform
            )
            ExactGP.set_train_data(model, points, strict=False)
        return model.eval()


def _on_log_scale() -> Positive:
    return Positive(transform=torch.exp, inv_transform=torch.log)
