"""The exact GP over decisions and input parameters, as a BoTorch model."""

from __future__ import annotations

import copy
from typing import Any, cast

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from botorch.posteriors import GPyTorchPosterior
from botorch.sampling import MCSampler
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from gpytorch.priors import LogNormalPrior
from gpytorch.utils.memoize import add_to_cache
from linear_operator import to_linear_operator
from torch import Tensor
from torch.nn.functional import pad

from botorch_regime.models.factorise import ModuleKernel
from botorch_regime.models.linalg import add_diagonal, solve_rows
from botorch_regime.models.posterior import check_width
from botorch_regime.models.process import Prior, Process

# As a share of the outcomes' variance. GPyTorch's 1e-6 would blur precise simulators.
MIN_NOISE = 1e-9
# As a share of the prior variance, in fitting only. It bounds the condition number.
_FITTING_NUGGET = 1e-8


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

    outcome_transform: Standardize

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
                    # Searched on a log scale, between limits that a long step cannot cross.
                    outputscale_constraint=Interval(1e-6, 1e6, initial_value=1.0),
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
        check_width(X, self.train_inputs[0].shape[-1], "x, then λ")
        if isinstance(observation_noise, Tensor):
            observation_noise = observation_noise / self._outcome_variance
        posterior = super().posterior(X, output_indices, observation_noise, posterior_transform)
        return cast(GPyTorchPosterior, posterior)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> JointGP:
        """Return a new model that also knows `Y` at `X`, by a rank-q update in O(n² q).

        Args:
            X: `... x q x (d + k)` points.
            Y: `... x q x 1` outcomes.
            noise: `... x q x 1` raw variances, if and only if the model has `train_Yvar`.
        """
        check_width(X, self.train_inputs[0].shape[-1], "x, then λ")
        _check_values({"X": X, "Y": Y, "noise": noise})
        if noise is not None and (noise < 0).any():
            raise ValueError("`noise` holds negative values; pass variances.")
        if (noise is not None) != self._has_known_noise:
            raise ValueError(
                "Pass `noise`, the raw variance of each new outcome, if the model was built "
                "with `train_Yvar`, and leave it out if the model learns one noise level."
            )
        if self.prediction_strategy is None:
            # The update starts from the caches of an earlier prediction.
            self.posterior(X.new_zeros(1, X.shape[-1]))
        if noise is not None:
            least = _least_noise(self.outcome_transform)
            kwargs["noise"] = noise.clamp_min(least) / self._outcome_variance
        if self._can_append(X, Y, kwargs):
            return self._append(X, Y, kwargs.get("noise"))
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

    def load_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """Load hyperparameters and scalings, keeping this model's raw data."""
        # In evaluation mode the points are held in the old scaling, which would outlive it.
        was_training = self.training
        self.train()
        try:
            with _allow_small_noise():
                super().load_state_dict(*args, **kwargs)
        finally:
            self.train(was_training)

    def _can_append(self, X: Tensor, Y: Tensor, options: dict[str, Any]) -> bool:
        """Whether these are plain observations, not fantasies, which GPyTorch must handle."""
        columns = [Y, options.get("noise", Y)]
        return (
            type(self.prediction_strategy) is DefaultPredictionStrategy
            and not self.batch_shape
            and options.keys() <= {"noise"}
            and X.dim() == 2
            and all(column.shape == (len(X), 1) for column in columns)
            and all(t.dtype == self.train_targets.dtype for t in (X, *columns))
            and not any(t.requires_grad for t in (X, *columns))
        )

    @torch.no_grad()
    def _append(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> JointGP:
        """Extend the prediction caches by rows; GPyTorch's own update takes O(n³)."""
        caches = cast(Any, self.prediction_strategy)
        (points,), known_noise = self.train_inputs, cast(Tensor, self.likelihood.noise)
        new_points = self.transform_inputs(X)
        new_targets = self.outcome_transform(Y)[0].squeeze(-1)
        new_noise = known_noise if noise is None else noise.squeeze(-1)

        root = caches.lik_train_train_covar.root_decomposition().root.to_dense()
        residuals = self.train_targets - self.mean_module(points)
        kernel = ModuleKernel(self.covar_module)
        prior = Prior(self.transform_inputs, self.mean_module, kernel, root[0, 0].square())
        process = Process(prior, points, root, solve_rows(root, residuals.unsqueeze(0))[0])
        process = process.condition(new_points, new_targets, new_noise)
        # GPyTorch predicts variances with inv(root).T, which gains one column a point.
        identity = torch.eye(len(X), dtype=X.dtype, device=X.device)
        columns = torch.linalg.solve_triangular(
            process.root.mT, pad(identity, (0, 0, len(points), 0)), upper=True
        )
        inverse_root = torch.cat([pad(caches.covar_cache, (0, 0, 0, len(X))), columns], dim=-1)

        model = copy.deepcopy(self)
        targets = torch.cat([self.train_targets, new_targets])
        ExactGP.set_train_data(model, process.points, targets, strict=False)
        model._original_train_inputs = torch.cat([cast(Tensor, self._original_train_inputs), X])
        if noise is not None:
            model.likelihood.noise = torch.cat([known_noise, new_noise])
        model.prediction_strategy = DefaultPredictionStrategy(
            [process.points],
            model.forward(process.points),
            targets,
            model.likelihood,
            root=process.root,
            inv_root=inverse_root,
        )
        add_to_cache(model.prediction_strategy, "mean_cache", process.coefficients, "ignore")
        return model

    def _apply(self, fn: Any) -> JointGP:  # type: ignore[override]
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
    def _outcome_variance(self) -> Tensor:
        return self.outcome_transform.stdvs.square().squeeze()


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


def _check_values(given: dict[str, Tensor | None]) -> None:
    for name, values in given.items():
        if values is None:
            continue
        if not isinstance(values, Tensor) or not values.is_floating_point():
            raise TypeError(f"`{name}` must be a floating-point tensor, best torch.float64.")
        if not values.isfinite().all():
            raise ValueError(f"`{name}` holds NaN or infinite values; remove those rows.")


def _check_training_data(X: Tensor, Y: Tensor, Yvar: Tensor | None, param_dim: int) -> None:
    _check_values({"train_X": X, "train_Y": Y, "train_Yvar": Yvar})
    if X.dim() != 2 or not len(X):
        raise ValueError(f"`train_X` must be n x (d + k) with n >= 1; got {tuple(X.shape)}.")
    for name, values in {"train_Y": Y, "train_Yvar": Yvar}.items():
        if values is not None and values.shape != (len(X), 1):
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
