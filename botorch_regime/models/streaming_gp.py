"""The online loop's posterior, summarised or not, as a BoTorch model."""

from dataclasses import fields

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor

from botorch_regime.models.checks import POINT_COLUMNS, checked_points
from botorch_regime.models.fast.hyperparameters import Hyperparameters
from botorch_regime.models.linalg import tensor_fields
from botorch_regime.models.noise import local_noise
from botorch_regime.models.posterior import joint_posterior
from botorch_regime.models.process import Process, Summary


class StreamingGP(Model):
    """A GP over (x, λ) with fixed hyperparameters, whose older data may be summarised.

    Args:
        hyperparameters: Those that `process` was built with.
        process: The posterior.
        noise: The typical noise variance at each of the process's points.
        param_dim: The number of λ columns.
    """

    points: Tensor
    root: Tensor
    innovations: Tensor
    noise: Tensor
    summary_root: Tensor | None
    summary_loadings: Tensor

    def __init__(
        self, hyperparameters: Hyperparameters, process: Process, noise: Tensor, param_dim: int
    ) -> None:
        super().__init__()
        self.param_dim = param_dim
        tensors = tensor_fields(hyperparameters) | {
            "points": process.points,
            "root": process.root,
            "innovations": process.innovations,
            "noise": noise,
            "summary_root": None if process.summary is None else process.summary.root,
            "summary_loadings": None if process.summary is None else process.summary.loadings,
        }
        for name, tensor in tensors.items():
            self.register_buffer(name, None if tensor is None else tensor.clone())
        self.eval()

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inducing points and the simulations that are still held singly."""
        return (self._hyperparameters().unembed(self.points),)

    def process(self) -> Process:
        summary = None
        if self.summary_root is not None:
            summary = Summary(self.summary_root, self.summary_loadings)
        prior = self._hyperparameters().prior()
        return Process(prior, self.points, self.root, self.innovations, summary)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """The posterior of Z at `... x q x (d + k)` points; `observation_noise` is raw."""
        X = checked_points(X, self.points, POINT_COLUMNS)
        process = self.process()
        embedded = process.prior.embed(X)
        if observation_noise is True:
            observation_noise = local_noise(self.points, self.noise)(embedded).unsqueeze(-1)
        groups = [(process.moments, process.prior.magnitude.reshape(1))]
        posterior = joint_posterior(
            groups, embedded, len(self.points), output_indices, observation_noise
        )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _hyperparameters(self) -> Hyperparameters:
        return Hyperparameters(*(getattr(self, field.name) for field in fields(Hyperparameters)))
