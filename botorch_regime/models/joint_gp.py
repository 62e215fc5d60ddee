"""The exact GP over decisions and input parameters, as a BoTorch model."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, cast

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.models.utils import fantasize as fantasizing
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from botorch.utils.datasets import SupervisedDataset
from botorch.utils.types import DEFAULT
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, Likelihood
from gpytorch.means import Mean
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.priors import LogNormalPrior
from gpytorch.utils.memoize import add_to_cache
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn.functional import pad

from botorch_regime.models.checks import (
    POINT_COLUMNS,
    check_bounds,
    check_training_data,
    check_values,
    check_width,
)
from botorch_regime.models.linalg import add_diagonal, solve_rows
from botorch_regime.models.process import Prior, Process
from botorch_regime.models.reading.factorise import ModuleKernel
from botorch_regime.models.reading.loading import (
    LoadsWholeGPs,
    allow_small_noise,
    holding_raw_points,
)

# As a share of the outcomes' variance. GPyTorch's 1e-6 would blur precise simulators.
MIN_NOISE = 1e-9
# As a share of the prior variance, in fitting only. It bounds the condition number.
_FITTING_NUGGET = 1e-9


class JointGP(LoadsWholeGPs, SingleTaskGP):
    """An exact GP over (x, λ), with raw units in and out.

    Fit it with `fit_gpytorch_mll`. Inputs are normalised and outcomes standardised inside.
    Unlike stock models, it also takes every *variance* in raw units: `noise` in
    `condition_on_observations`, and `observation_noise` in `posterior` and `fantasize`.

    It is the Z(x, λ) of Xia, Wang, Wang and Ng, "An Online Non-Stationary Simulation Optimization
    Approach Based on Regime Switching".

    Example:
        >>> X = torch.rand(12, 2, dtype=torch.float64)  # columns: x, then λ
        >>> model = JointGP(X, -((X[:, :1] - X[:, 1:]) ** 2), param_dim=1)
        >>> model.posterior(X[:3]).mean.shape
        torch.Size([3, 1])

    Args:
        train_X: `batch x n x (d + k)` points, λ last. The batch shape is usually empty.
        train_Y: `batch x n x m` replication means of m independent outputs.
        train_Yvar: The variances of those means. Without them a noise level is learned.
            Variances under 1e-9 of the outcomes' variance (1e-4 in float32) count as that.
        likelihood: As for `SingleTaskGP`, and so is `mean_module`.
        covar_module: A kernel on the unit cube; the ARD Gaussian kernel by default.
        outcome_transform: Replaces the standardisation. Variances given to a model with another
            kind of transform, except `train_Yvar`, are in the transformed units.
        input_transform: Replaces the map to the unit cube.
        param_dim: k, the number of λ columns. If given, `params` are checked against it.
        bounds: `2 x (d + k)` box that is mapped to the unit cube; the data's range by default.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        # Ax looks for these among the positional arguments.
        likelihood: Likelihood | None = None,
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        outcome_transform: OutcomeTransform | None = DEFAULT,  # type: ignore[assignment]
        input_transform: InputTransform | None = None,
        *,
        param_dim: int | None = None,
        bounds: Tensor | None = None,
    ) -> None:
        check_training_data(train_X, train_Y, train_Yvar, param_dim)
        train_X, train_Y = train_X.detach(), train_Y.detach()
        # BoTorch and GPyTorch create their parameters on the default device.
        with torch.device(train_X.device), allow_small_noise():
            if input_transform is None:
                input_transform = Normalize(train_X.shape[-1], bounds=_unit_box(train_X, bounds))
            elif bounds is not None:
                raise ValueError("Pass `bounds` or `input_transform`, not both.")
            standardize = _fitted_standardize(train_Y)
            if outcome_transform is DEFAULT:
                outcome_transform = standardize
            if train_Yvar is not None:
                train_Yvar = train_Yvar.detach().clamp_min(_least_noise(standardize.stdvs**2))
            kernel = covar_module
            if kernel is None:
                with torch.no_grad():
                    width = self.transform_inputs(train_X, input_transform).shape[-1]
                kernel = _default_kernel(width, self.get_batch_dimensions(train_X, train_Y)[1])
            super().__init__(
                train_X,
                train_Y,
                train_Yvar,
                likelihood,
                kernel,
                mean_module,
                outcome_transform,
                input_transform,
            )
        self.param_dim = param_dim
        if covar_module is None and mean_module is None and likelihood is None:
            # For `subset_output`: the axis of each parameter that counts outputs.
            self._subset_batch_dict = {
                "mean_module.raw_constant": -1,
                "covar_module.raw_outputscale": -1,
                "covar_module.base_kernel.raw_lengthscale": -3,
                "likelihood.noise_covar.raw_noise": -2,
            }

    @classmethod
    def construct_inputs(  # type: ignore[override]
        cls,
        training_data: SupervisedDataset,
        *,
        param_dim: int | None = None,
        bounds: Tensor | None = None,
    ) -> dict[str, object]:
        """The arguments with which Ax builds the model; the options are its `model_options`."""
        return {**super().construct_inputs(training_data), "param_dim": param_dim, "bounds": bounds}

    def forward(self, x: Tensor) -> MultivariateNormal:
        """The prior at `... x n x (d + k)` points, with a small nugget in training mode."""
        prior = super().forward(x)
        if not self.training:
            return prior
        # On precise, smooth data, rounding in the likelihood would defeat the line search.
        share = _FITTING_NUGGET if x.dtype == torch.float64 else 1e-5
        covariance = prior.covariance_matrix
        nugget = share * covariance.diagonal(dim1=-2, dim2=-1)
        return MultivariateNormal(prior.mean, to_linear_operator(add_diagonal(covariance, nugget)))

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> GPyTorchPosterior:
        """The posterior of Z at `... x q x (d + k)` points; `observation_noise` is raw."""
        check_width(X, self._raw_width, POINT_COLUMNS)
        if isinstance(observation_noise, Tensor) and fantasizing.off():
            observation_noise = observation_noise / self._outcome_variance
        posterior = super().posterior(X, output_indices, observation_noise, posterior_transform)
        return cast(GPyTorchPosterior, posterior)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> JointGP:
        """Return a new model that also knows `Y` at `X`, by a rank-q update in O(n² q).

        Args:
            X: `... x q x (d + k)` points.
            Y: `... x q x m` outcomes.
            noise: Their raw variances, which a model with `train_Yvar` needs. Given them, a model
                that learned its noise keeps that level for its old points, as known noise.
        """
        check_width(X, self._raw_width, POINT_COLUMNS)
        check_values({"X": X, "Y": Y, "noise": noise})
        if noise is not None and (noise < 0).any():
            raise ValueError("`noise` holds negative values; pass variances.")
        if noise is None and self._has_known_noise:
            raise ValueError(
                "Pass `noise`, the raw variance of each new outcome: the model knows that of "
                "every other."
            )
        # BoTorch's own machinery works under this flag, and in standardised variances.
        if noise is not None and fantasizing.off():
            if type(self.likelihood) is GaussianLikelihood:
                return self._with_known_noise().condition_on_observations(X, Y, noise, **kwargs)
            noise = self._standardised(noise)
        if self.prediction_strategy is None:
            # The update starts from the caches of an earlier prediction.
            with gpytorch.settings.fast_computations(False, False, False):
                self.posterior(self.train_targets.new_ones(1, X.shape[-1]))
        if not kwargs and self._can_append(X, Y, noise):
            return self._append(X, Y, noise)
        if noise is not None:
            kwargs["noise"] = noise
        with allow_small_noise():
            return cast(JointGP, super().condition_on_observations(X, Y, **kwargs))

    def fantasize(
        self, X: Tensor, sampler: MCSampler, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> JointGP:
        """Condition on sampled outcomes at `X`; `observation_noise` is raw."""
        if isinstance(observation_noise, Tensor):
            if type(self.likelihood) is GaussianLikelihood:
                return self._with_known_noise().fantasize(X, sampler, observation_noise, **kwargs)
            observation_noise = self._standardised(observation_noise)
        with fantasizing():
            return super().fantasize(X, sampler, observation_noise, **kwargs)

    def subset_output(self, idcs: list[int]) -> JointGP:
        """The model of some outputs; it needs the default kernel, mean and likelihood."""
        # BoTorch would leave its copy of the raw points with all the outputs.
        was_training = self.training
        with holding_raw_points(self):
            subset = cast(JointGP, super().subset_output(idcs))
        return subset.train(was_training)

    def load_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Load hyperparameters and scalings, keeping this model's raw data."""
        with holding_raw_points(self):
            super().load_state_dict(*args, **kwargs)

    def _with_known_noise(self) -> JointGP:
        """A copy that holds the learned noise level as each point's known noise."""
        # A fantasy's data may carry gradients, which cannot be copied.
        shared = (*self.train_inputs, self.train_targets)
        model = copy.deepcopy(self, {id(tensor): tensor for tensor in shared})
        noise = cast(Tensor, self.likelihood.noise).detach()
        with allow_small_noise():
            known = noise.expand(*noise.shape[:-1], self.train_targets.shape[-1]).clone()
            model.likelihood = FixedNoiseGaussianLikelihood(known).train(self.training)
        return model

    def _standardised(self, noise: Tensor) -> Tensor:
        return (noise / self._outcome_variance).clamp_min(_least_noise(noise.new_ones(())))

    def _can_append(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> bool:
        """Whether these are plain observations, not fantasies, which GPyTorch must handle."""
        columns = [Y, Y if noise is None else noise]
        return (
            type(self.prediction_strategy) is DefaultPredictionStrategy
            and type(self.likelihood) in (GaussianLikelihood, FixedNoiseGaussianLikelihood)
            and getattr(self.likelihood, "second_noise_covar", None) is None
            and self._has_known_noise == (noise is not None)
            and self.train_targets.dim() == 1
            and X.dim() == 2
            and all(column.shape == (len(X), 1) for column in columns)
            and all(t.dtype == self.train_targets.dtype for t in (X, *columns))
            and not (torch.is_grad_enabled() and any(t.requires_grad for t in (X, *columns)))
            and not any(t.requires_grad for t in (*self.train_inputs, self.train_targets))
        )

    @torch.no_grad()
    def _append(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> JointGP:
        """Add observations, and extend the prediction caches; GPyTorch's update takes O(n³)."""
        caches = cast(DefaultPredictionStrategy, self.prediction_strategy)
        (points,), known_noise = self.train_inputs, cast(Tensor, self.likelihood.noise)
        new_points = self.transform_inputs(X)
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform(Y, X=X)[0]
        new_noise = known_noise if noise is None else noise.squeeze(-1)

        model = copy.deepcopy(self)
        targets = torch.cat([self.train_targets, Y.squeeze(-1)])
        ExactGP.set_train_data(model, torch.cat([points, new_points]), targets, strict=False)
        model._original_train_inputs = torch.cat([cast(Tensor, self._original_train_inputs), X])
        if noise is not None:
            model.likelihood.noise = torch.cat([known_noise, new_noise])

        with gpytorch.settings.fast_computations(False, False, False):
            root = caches.lik_train_train_covar.root_decomposition().root.to_dense()
            inverse_root = caches.covar_cache
        if not (_is_lower_triangular(root) and _is_lower_triangular(inverse_root.mT)):
            # They came from an iterative method, so the new model starts afresh.
            return model
        residuals = self.train_targets - self.mean_module(points)
        kernel = ModuleKernel(self.covar_module)
        prior = Prior(self.transform_inputs, self.mean_module, kernel, root[0, 0].square())
        process = Process(prior, points, root, solve_rows(root, residuals.unsqueeze(0))[0])
        process = process.condition(new_points, Y.squeeze(-1), new_noise)
        # GPyTorch predicts variances with inv(root).T, which gains one column a point.
        identity = torch.eye(len(X), dtype=X.dtype, device=X.device)
        columns = torch.linalg.solve_triangular(
            process.root.mT, pad(identity, (0, 0, len(points), 0)), upper=True
        )
        model.prediction_strategy = DefaultPredictionStrategy(
            [process.points],
            model.forward(process.points),
            targets,
            model.likelihood,
            root=process.root,
            inv_root=torch.cat([pad(inverse_root, (0, 0, 0, len(X))), columns], dim=-1),
        )
        add_to_cache(model.prediction_strategy, "mean_cache", process.coefficients, "ignore")
        return model

    def _apply(self, fn: Callable[[Tensor], Tensor]) -> JointGP:  # type: ignore[override]
        # BoTorch leaves the raw inputs and GPyTorch its caches on the old device and dtype.
        if self._original_train_inputs is not None:
            self._original_train_inputs = fn(self._original_train_inputs)
        # Stock acquisitions call `.to` at every evaluation; one that moves nothing must be free.
        if fn(self.train_targets) is not self.train_targets:
            self.prediction_strategy = None
        return super()._apply(fn)

    @property
    def _has_known_noise(self) -> bool:
        return isinstance(self.likelihood, FixedNoiseGaussianLikelihood)

    @property
    def _raw_width(self) -> int:
        original = self._original_train_inputs
        return (self.train_inputs[0] if original is None else original).shape[-1]

    @property
    def _outcome_variance(self) -> Tensor | float:
        transform = getattr(self, "outcome_transform", None)
        return transform.stdvs.square() if type(transform) is Standardize else 1.0


def _default_kernel(width: int, batch_shape: torch.Size) -> Kernel:
    return ScaleKernel(
        get_covar_module_with_dim_scaled_prior(ard_num_dims=width, batch_shape=batch_shape),
        # Its mode is e². A smooth bowl needs a long, tall kernel, and its data say little of that.
        outputscale_prior=LogNormalPrior(6.0, 2.0),
        # Searched on a log scale, between limits that a long step cannot cross.
        outputscale_constraint=Interval(1e-6, 1e6, initial_value=1.0),
        batch_shape=batch_shape,
    )


def _unit_box(train_X: Tensor, bounds: Tensor | None) -> Tensor:
    if bounds is None:
        bounds = torch.stack(train_X.flatten(end_dim=-2).aminmax(dim=0))
    check_bounds(bounds, train_X.shape[-1])
    lower, upper = bounds.detach().to(train_X)
    fallback = torch.where(lower == 0, 1.0, lower.abs())
    return torch.stack([lower, torch.where(upper > lower, upper, lower + fallback)])


def _fitted_standardize(Y: Tensor) -> Standardize:
    """A standardisation that takes only rounding error for no spread, whatever the units."""
    precision = torch.finfo(Y.dtype)
    rounding = max(8 * precision.eps * float(Y.abs().amax(-2).min()), precision.tiny**0.5)
    standardize = Standardize(m=Y.shape[-1], batch_shape=Y.shape[:-2], min_stdv=rounding)
    standardize(Y)
    return standardize


def _least_noise(variance: Tensor) -> Tensor:
    return (MIN_NOISE if variance.dtype == torch.float64 else 1e-4) * variance


def _is_lower_triangular(matrix: Tensor) -> bool:
    return matrix.shape[0] == matrix.shape[1] and not matrix.triu(1).any()
