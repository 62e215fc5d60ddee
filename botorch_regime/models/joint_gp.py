"""The exact GP over decisions and input parameters, as a BoTorch model."""

from __future__ import annotations

from typing import Any, cast

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.priors import LogNormalPrior
from torch import Tensor

# As a share of the outcomes' variance. GPyTorch's 1e-6 would blur precise simulators.
MIN_NOISE = 1e-9


class JointGP(SingleTaskGP):
    """An exact GP over (x, λ), with raw units in and out.

    Fit it with `fit_gpytorch_mll`. Inputs are normalised and outcomes standardised inside.
    Unlike stock models, it also takes every *variance* in raw units: `noise` in
    `condition_on_observations`, and `observation_noise` in `posterior` and `fantasize`.

    Args:
        train_X: `n x (d + k)` points, λ last.
        train_Y: `n x 1` replication means.
        train_Yvar: `n x 1` variances of those means. Without them one noise level is learned.
            Variances under 1e-9 of the outcomes' variance (1e-4 in float32) count as that.
        param_dim: k, the number of λ columns.
        bounds: `2 x (d + k)` box that is mapped to the unit cube; the data's range by default.
        covar_module: A kernel on the unit cube; the ARD Gaussian kernel by default.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        param_dim: int,
        bounds: Tensor | None = None,
        covar_module: Kernel | None = None,
    ) -> None:
        _check_training_data(train_X, train_Y, train_Yvar, param_dim)
        width = train_X.shape[-1]
        precision = torch.finfo(train_Y.dtype)
        rounding = max(8 * precision.eps * float(train_Y.abs().max()), precision.tiny**0.5)
        # BoTorch and GPyTorch create their parameters on the default device.
        with torch.device(train_X.device):
            if covar_module is None:
                covar_module = ScaleKernel(
                    get_covar_module_with_dim_scaled_prior(ard_num_dims=width),
                    outputscale_prior=LogNormalPrior(2.0, 2.0),
                )
            standardize = Standardize(m=1, min_stdv=rounding)
            if train_Yvar is not None:
                standardize(train_Y)
                train_Yvar = train_Yvar.clamp_min(_least_noise(standardize))
            with _allow_small_noise():
                super().__init__(
                    train_X,
                    train_Y,
                    train_Yvar,
                    covar_module=covar_module,
                    input_transform=Normalize(width, bounds=_unit_box(train_X, bounds)),
                    outcome_transform=standardize,
                )
        self.param_dim = param_dim

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The posterior of Z at `... x q x (d + k)` points; `observation_noise` is raw."""
        if isinstance(observation_noise, Tensor):
            observation_noise = observation_noise / self._outcome_variance
        posterior = super().posterior(X, output_indices, observation_noise, posterior_transform)
        return cast(GPyTorchPosterior, posterior)

    def condition_on_observations(  # type: ignore[override]
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> JointGP:
        """Return a new model that also knows `Y` at `X`, by a low-rank update.

        Args:
            X: `... x q x (d + k)` points.
            Y: `... x q x 1` outcomes.
            noise: `... x q x 1` raw variances, if and only if the model has `train_Yvar`.
        """
        if (noise is not None) != self._has_known_noise:
            raise ValueError(
                "Pass `noise`, the raw variance of each new outcome, if the model was built "
                "with `train_Yvar`, and leave it out if the model learns one noise level."
            )
        if self.prediction_strategy is None:
            # GPyTorch updates the caches of an earlier prediction.
            self.posterior(X.detach().flatten(end_dim=-2)[:1])
        if noise is not None:
            least = _least_noise(cast(Standardize, self.outcome_transform))
            kwargs["noise"] = noise.clamp_min(least) / self._outcome_variance
        with _allow_small_noise():
            return cast(JointGP, super().condition_on_observations(X, Y, **kwargs))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> JointGP:
        """Condition on sampled outcomes at `X`; `observation_noise` is raw."""
        if observation_noise is None and self._has_known_noise:
            known = cast(Tensor, self.likelihood.noise)
            observation_noise = known.mean(-1, keepdim=True).unsqueeze(-1) * self._outcome_variance
        return super().fantasize(X, sampler, observation_noise, **kwargs)

    def _apply(self, fn: Any) -> JointGP:
        # BoTorch leaves the raw inputs and GPyTorch its caches on the old device and dtype.
        if self._original_train_inputs is not None:
            self._original_train_inputs = fn(self._original_train_inputs)
        self.prediction_strategy = None
        return super()._apply(fn)

    @property
    def _has_known_noise(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)

    @property
    def _outcome_variance(self) -> Tensor:
        return cast(Tensor, self.outcome_transform.stdvs).square().squeeze()


def _allow_small_noise() -> gpytorch.settings.min_fixed_noise:
    return gpytorch.settings.min_fixed_noise(float_value=1e-30, double_value=1e-30)


def _least_noise(standardize: Standardize) -> Tensor:
    share = MIN_NOISE if standardize.stdvs.dtype == torch.float64 else 1e-4
    return share * standardize.stdvs.square().squeeze()


def _unit_box(train_X: Tensor, bounds: Tensor | None) -> Tensor:
    if bounds is None:
        bounds = torch.stack(train_X.detach().aminmax(dim=0))
    elif bounds.shape != (2, train_X.shape[-1]) or not (
        bounds.isfinite().all() and (bounds[0] <= bounds[1]).all()
    ):
        raise ValueError(
            f"`bounds` must be 2 x {train_X.shape[-1]}, finite, with the lower bounds first; "
            f"got {bounds.tolist()}."
        )
    lower, upper = bounds.to(train_X)
    fallback = torch.where(lower == 0, 1.0, lower.abs())
    return torch.stack([lower, torch.where(upper > lower, upper, lower + fallback)])


def _check_training_data(X: Tensor, Y: Tensor, Yvar: Tensor | None, param_dim: int) -> None:
    given = {"train_X": X, "train_Y": Y} | ({} if Yvar is None else {"train_Yvar": Yvar})
    for name, values in given.items():
        if not isinstance(values, Tensor) or not values.is_floating_point():
            raise TypeError(f"`{name}` must be a floating-point tensor, best torch.float64.")
        if not values.isfinite().all():
            raise ValueError(f"`{name}` holds NaN or infinite values; remove those rows.")
    if X.dim() != 2 or not len(X):
        raise ValueError(f"`train_X` must be n x (d + k) with n >= 1; got {tuple(X.shape)}.")
    for name, values in list(given.items())[1:]:
        if values.shape != (len(X), 1):
            raise ValueError(
                f"`{name}` must be {len(X)} x 1, one output a point; got {tuple(values.shape)}."
            )
    if Yvar is not None and (Yvar < 0).any():
        raise ValueError("`train_Yvar` holds negative values; pass variances.")
    if not isinstance(param_dim, int) or not 0 < param_dim < X.shape[-1]:
        raise ValueError(
            f"`param_dim` must leave at least one of the {X.shape[-1]} columns to x and one "
            f"to λ; got {param_dim!r}."
        )
