"""The regime-averaged objective G as a BoTorch model over x."""

from __future__ import annotations

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.exceptions.warnings import UserInputWarning
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from botorch.utils.transforms import is_ensemble, is_fully_bayesian
from torch import Tensor

from botorch_regime.models.checks import check_finite, check_values, checked_points
from botorch_regime.models.linalg import caching
from botorch_regime.models.posterior import as_posterior, joint_posterior
from botorch_regime.models.reading.loading import LoadsWholeGPs
from botorch_regime.models.reading.outputs import AveragedOutputs
from botorch_regime.models.reading.snapshot import Snapshot
from botorch_regime.models.streaming_gp import StreamingGP
from botorch_regime.notices import warn

# A warning is given if this share of the weight lies this many ranges outside the simulated λ.
_FAR_WEIGHT, _FAR_RANGES = 0.1, 0.5


class RegimeAveragedModel(LoadsWholeGPs, Model):
    """G(x) = (1/N) Σ_i Σ_l w_il Z(x, λ_il), which is Gaussian because it is linear in Z.

    It has the outputs and the batch shape of `model`, and follows later changes to it. Stock
    acquisitions such as `PosteriorMean` and constrained `qLogNoisyExpectedImprovement` run on it.

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)  # columns: x, then λ
        >>> model = JointGP(X, -((X[:, :1] - X[:, 1:]) ** 2), param_dim=1)
        >>> weights, params = X.new_tensor([[0.7, 0.3]]), X.new_tensor([[[0.3], [0.7]]])
        >>> RegimeAveragedModel(model, weights, params).posterior(X[:3, :1]).mean.shape
        torch.Size([3, 1])

    Args:
        model: Any model over (x, λ), λ last, with a Gaussian posterior, or a list of them.
        weights: `N x R` probabilities of the next regime; each row sums to one.
        params: `N x R x k` input parameters of each draw and regime.
        X_baseline: The `n x (d + k)` simulated points; by default the model's training points.
    """

    weights: Tensor
    params: Tensor
    X_baseline: Tensor | None

    def __init__(
        self, model: Model, weights: Tensor, params: Tensor, *, X_baseline: Tensor | None = None
    ) -> None:
        super().__init__()
        _check_draws(weights, params)
        self.model = model
        with caching():
            self.register_buffer("weights", weights.detach().clone())
            self.register_buffer("params", params.detach().clone())
            self.register_buffer("X_baseline", _checked_baseline(X_baseline), persistent=False)
        self._cache: tuple[AveragedOutputs, Snapshot] | None = None
        data = self.outputs().data.detach()
        # The online loop's model meets new regimes by design, and goes on to simulate them.
        if not (data.is_meta or any(isinstance(part, StreamingGP) for part in model.modules())):
            _warn_of_far_draws(self.weights.to(data), self.params.to(data), data)

    @property
    def num_outputs(self) -> int:
        return self.outputs().count

    @property
    def batch_shape(self) -> torch.Size:
        return self.outputs().batch_shape

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The simulated decisions, where BoTorch's `sample_around_best` looks for them."""
        return (self.outputs().train_x,)

    @property
    def _is_ensemble(self) -> bool:  # type: ignore[override]
        return is_ensemble(self.model)

    @property
    def _is_fully_bayesian(self) -> bool:  # type: ignore[override]
        return is_fully_bayesian(self.model)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior | Posterior:
        """The joint posterior of G at `... x q x d` decisions.

        G is never observed, so `observation_noise` must be False or a tensor of raw variances.
        """
        if observation_noise is True:
            raise UnsupportedError(
                "The regime average is never observed, so it has no noise of its own. Pass "
                "`observation_noise` as a tensor of variances, or leave it out."
            )
        outputs, is_mixture = self.outputs(), self._is_ensemble
        X = checked_points(X, outputs.train_x, "x alone")
        posterior = joint_posterior(
            [(group.moments, group.magnitude) for group in outputs.groups],
            X.unsqueeze(-3) if is_mixture else X,
            outputs.elements_per_point,
            output_indices,
            observation_noise,
            min(group.eager_points for group in outputs.groups),
            is_mixture,
        )
        if posterior_transform is None:
            return posterior
        transformed = posterior_transform(posterior, X=X)
        return as_posterior(transformed.distribution, True) if is_mixture else transformed

    def subset_output(self, idcs: list[int]) -> RegimeAveragedModel:
        """The regime average of some of the model's outputs."""
        subset = self.model.subset_output(idcs)
        return RegimeAveragedModel(subset, self.weights, self.params, X_baseline=self.X_baseline)

    def outputs(self) -> AveragedOutputs:
        """The algebra that the acquisitions share, rebuilt if the model or the draws changed."""
        if self._cache is None or self.model.training or not self._cache[1].matches(self):
            outputs = AveragedOutputs(self.model, self.weights, self.params, self.X_baseline)
            with caching():
                self._cache = outputs, Snapshot(self)
        return self._cache[0]

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_cache": None}


def _checked_baseline(points: Tensor | None) -> Tensor | None:
    if points is None:
        return None
    check_values({"X_baseline": points})
    if points.dim() != 2 or not points.numel():
        raise ValueError(
            f"`X_baseline` must be n x (d + k) with n >= 1; got {tuple(points.shape)}."
        )
    return points.detach().clone()


def _warn_of_far_draws(weights: Tensor, params: Tensor, points: Tensor) -> None:
    lower, upper = points.flatten(end_dim=-2)[:, -params.shape[-1] :].aminmax(dim=0)
    margin = _FAR_RANGES * (upper - lower) + 1e-6 * upper.abs()
    is_far = (params < lower - margin) | (params > upper + margin)
    share = float((weights * is_far.any(-1)).sum(-1).mean())
    if share >= _FAR_WEIGHT:
        column = int((weights.unsqueeze(-1) * is_far).sum((0, 1)).argmax())
        drawn = params[..., column]
        warn(
            f"{share:.0%} of the weight of `params` lies far outside the model's data, where the "
            f"average is a guess: its column {column} runs from {drawn.min():.4g} to "
            f"{drawn.max():.4g}, and the data from {lower[column]:.4g} to {upper[column]:.4g}. "
            "Simulate there, or check that `params` are the model's last columns and in its "
            "units (Ax gives it log10 of a log-scaled parameter).",
            UserInputWarning,
        )


def _check_draws(weights: Tensor, params: Tensor) -> None:
    check_finite(weights, "weights")
    check_finite(params, "params")
    if weights.dim() != 2 or params.shape[:-1] != weights.shape or not params.numel():
        raise ValueError(
            "`weights` must be N x R and `params` N x R x k, for N draws of R regimes; got "
            f"{tuple(weights.shape)} and {tuple(params.shape)}."
        )
    sums = weights.sum(-1)
    if (weights < 0).any() or ((sums - 1).abs() > 1e-5).any():
        raise ValueError(
            "Each row of `weights` must hold probabilities that sum to 1; got entries down to "
            f"{weights.min():.6g} and sums from {sums.min():.6g} to {sums.max():.6g}."
        )
