"""What the regime-aware acquisitions share: arguments, pending points, chunks and caches."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, Generic, TypeVar

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.utils.sampling import draw_sobol_normal_samples
from torch import Tensor

from botorch_regime.acquisition.lookahead import joint_slopes, outcome_root, single_slopes
from botorch_regime.models.average import Prediction
from botorch_regime.models.averaged_model import Prepared, RegimeAveragedModel
from botorch_regime.models.linalg import caching, map_rows
from botorch_regime.models.posterior import check_width, checked_points

Baseline = TypeVar("Baseline")

# Base samples for this many points are drawn up front, so that `forward` need not use the host.
_USUAL_POINTS = 64


class LookAheadAcquisition(AcquisitionFunction, Generic[Baseline]):
    """Values `batch x q x (d + k)` points by what their outcomes would teach about G.

    A subclass computes its `_baseline` once for a model, and the `_value` of a chunk of
    candidates from what `_look_ahead` gives it.
    """

    X_pending: Tensor | None  # type: ignore[assignment]
    noise_variance: Tensor | None
    base_samples: Tensor

    def __init__(
        self,
        model: Model,
        weights: Tensor,
        params: Tensor,
        noise_variance: float | Tensor | None,
        maximize: bool,
        X_pending: Tensor | None,
        posterior_transform: PosteriorTransform | None,
        num_base_samples: int,
        seed: int,
    ) -> None:
        averaged_model = RegimeAveragedModel(model, weights, params)
        super().__init__(model)
        self.averaged_model = averaged_model
        self.maximize = maximize
        self.posterior_transform = _check_linear(posterior_transform)
        self.seed = seed
        self._baseline_cache: tuple[Prepared, Baseline] | None = None
        self._register_scalar("noise_variance", noise_variance)
        if self.noise_variance is not None and self.noise_variance < 0:
            raise ValueError(f"`noise_variance` must not be negative; got {noise_variance}.")
        if num_base_samples < 2:
            raise ValueError(f"`num_base_samples` must be at least 2; got {num_base_samples}.")
        samples = self._draw(num_base_samples, _USUAL_POINTS)
        self.register_buffer("base_samples", samples, persistent=False)
        self.register_buffer("X_pending", None, persistent=False)
        self.set_X_pending(X_pending)

    @property
    def X_baseline(self) -> Tensor:
        """The simulated points, where BoTorch's `sample_around_best` looks for them."""
        return self._prepared().view.train_X

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Set the `p x (d + k)` points whose outcomes are awaited."""
        if X_pending is not None:
            check_width(X_pending, self.X_baseline.shape[-1], "x, then λ", "X_pending")
            if not X_pending.isfinite().all():
                raise ValueError("`X_pending` holds NaN or infinite values; remove those rows.")
        super().set_X_pending(X_pending)

    def forward(self, X: Tensor) -> Tensor:
        """Map `batch x q x (d + k)` points, with any batch shape, to `batch` values."""
        prepared = self._prepared()
        X = checked_points(X, prepared.view.train_X, "x, then λ")
        X = X if X.dim() > 2 else X.unsqueeze(0)
        if self.X_pending is not None:
            X = torch.cat([self.X_pending.to(X).expand(*X.shape[:-2], -1, -1), X], dim=-2)
        q = X.shape[-2]
        if not q:
            raise ValueError(f"`X` must hold at least one point a set; got {tuple(X.shape)}.")
        if not X.numel():
            return X.sum((-2, -1))
        while q > self.base_samples.shape[-1]:
            self._double_base_samples()
        baseline = self._cached_baseline(prepared)
        values = map_rows(
            lambda chunk: self._value(prepared, baseline, chunk),
            X.flatten(end_dim=-3),
            max(q * prepared.average.elements_per_site, self._elements(baseline, q)),
        )
        return values.reshape(X.shape[:-2])

    @abstractmethod
    def _baseline(self, prepared: Prepared) -> Baseline:
        """What candidates are compared with."""

    @abstractmethod
    def _value(self, prepared: Prepared, baseline: Baseline, X: Tensor) -> Tensor:
        """Values of `b x q x (d + k)` points, pending ones included."""

    def _prepared(self) -> Prepared:
        if self.averaged_model.model is not self.model:
            self.averaged_model.model = self.model
        return self.averaged_model._prepared()

    def _elements(self, baseline: Baseline, q: int) -> int:
        """The largest temporary that `_value` needs for one candidate."""
        return q * len(self.base_samples)

    def _look_ahead(
        self, prepared: Prepared, X: Tensor, others: Prediction | None = None
    ) -> tuple[Tensor, Tensor]:
        """The `b x m` utilities at the x of `X`, then at `others`, and their `b x m x q` slopes."""
        average = prepared.average
        own, outcome, cross = average.paired(X)
        mean = own.mean
        if others is not None:
            mean = torch.cat([mean, others.mean.expand(len(X), -1)], dim=-1)
            cross = torch.cat([cross, average.cross_covariance(others, outcome)], dim=-2)
        covariance = average.outcome_covariance(outcome, outcome)
        if self.noise_variance is None:
            noise = prepared.view.noise(X)
        else:
            noise = self.noise_variance.to(X).expand(X.shape[:-1])
        magnitude = average.prior.magnitude
        if X.shape[-2] == 1:
            slopes = single_slopes(cross, covariance, noise.unsqueeze(-1), magnitude)
        else:
            slopes = joint_slopes(cross, outcome_root(covariance, noise, magnitude))
        return self._utility(mean), self._utility(slopes, shift=False)

    def _sampled(self, mean: Tensor, slopes: Tensor) -> Tensor:
        """The `b x m x samples` utilities that the base samples lead to."""
        samples = self.base_samples[:, : slopes.shape[-1]].to(slopes)
        return mean.unsqueeze(-1) + slopes @ samples.mT

    def _utility(self, values: Tensor, shift: bool = True) -> Tensor:
        """Apply the posterior transform, and turn the result so that more is better."""
        if self.posterior_transform is not None:
            values = values * self.posterior_transform.get_buffer("weights").to(values)
            values = values + self.posterior_transform.offset if shift else values
        return values if self.maximize else -values

    def _utility_magnitude(self, prepared: Prepared) -> Tensor:
        """A typical prior variance of the utility."""
        unit = prepared.average.prior.magnitude.sqrt()
        return self._utility(unit, shift=False).square().reshape(())

    def _cached_baseline(self, prepared: Prepared) -> Baseline:
        if self._baseline_cache is None or self._baseline_cache[0] is not prepared:
            with caching():
                self._baseline_cache = (prepared, self._baseline(prepared))
        return self._baseline_cache[1]

    @caching()
    def _double_base_samples(self) -> None:
        count, width = self.base_samples.shape
        extra = self._draw(count, 2 * width)[:, width:]
        self.base_samples = torch.cat([self.base_samples.to(extra), extra], dim=-1)

    def _register_scalar(self, name: str, value: float | Tensor | None) -> None:
        tensor = None
        if value is not None:
            like = self.X_baseline
            tensor = torch.as_tensor(value, dtype=like.dtype, device=like.device).detach()
            if tensor.numel() != 1 or not tensor.isfinite().all():
                raise ValueError(f"`{name}` must be one finite number; got {value}.")
            tensor = tensor.reshape(()).clone()
        self.register_buffer(name, tensor)

    @caching()
    def _draw(self, count: int, width: int) -> Tensor:
        with torch.device("cpu"):
            samples = draw_sobol_normal_samples(width, count, dtype=torch.float64, seed=self.seed)
        # Centred, so that no posterior mean drifts on average, as none does in truth.
        return (samples - samples.mean(0)).to(self.X_baseline)

    def __setattr__(self, name: str, value: Any) -> None:
        # A new `best_f`, transform or set of reference points changes the baseline.
        if name not in ("_baseline_cache", "X_pending", "training"):
            self.__dict__["_baseline_cache"] = None
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_baseline_cache": None}


def _check_linear(transform: PosteriorTransform | None) -> ScalarizedPosteriorTransform | None:
    if transform is None:
        return None
    if (
        type(transform) is not ScalarizedPosteriorTransform
        or transform.get_buffer("weights").numel() != 1
    ):
        raise UnsupportedError(
            "`posterior_transform` must be a ScalarizedPosteriorTransform with one weight; got "
            f"{transform!r}. Apply any other transform to the outcomes before fitting the model."
        )
    weight = transform.get_buffer("weights")
    if weight == 0 or not weight.isfinite():
        raise ValueError("The weight of `posterior_transform` must be finite and not zero.")
    return transform
