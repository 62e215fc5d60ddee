"""The regime-averaged objective G as a BoTorch model over x."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior, Posterior
from torch import Tensor

from botorch_regime.models.adapter import ModelView, read_model
from botorch_regime.models.average import RegimeAverage
from botorch_regime.models.linalg import caching
from botorch_regime.models.posterior import checked_points, gaussian_posterior
from botorch_regime.models.snapshot import Snapshot


@dataclass(frozen=True)
class Prepared:
    """All that is computed once for a model and a set of draws."""

    view: ModelView
    average: RegimeAverage
    snapshot: Snapshot

    @property
    def train_x(self) -> Tensor:
        """The decisions that have been simulated."""
        return self.view.train_X[:, : -self.average.params.shape[-1]]


class RegimeAveragedModel(Model):
    """G(x) = (1/N) Σ_i Σ_l w_il Z(x, λ_il), which is Gaussian because it is linear in Z.

    Stock acquisitions such as `PosteriorMean`, `UpperConfidenceBound` and
    `qLogNoisyExpectedImprovement` run on it. It follows later changes to `model`.

    Args:
        model: A single-output GP over (x, λ), λ last.
        weights: `N x R` probabilities of the next regime; each row sums to one.
        params: `N x R x k` input parameters of each draw and regime.
    """

    weights: Tensor
    params: Tensor

    def __init__(self, model: Model, weights: Tensor, params: Tensor) -> None:
        super().__init__()
        _check_draws(weights, params)
        self.model = model
        self.register_buffer("weights", weights.detach().clone())
        self.register_buffer("params", params.detach().clone())
        self._cache: Prepared | None = self._prepare()

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The simulated decisions, where BoTorch's `sample_around_best` looks for them."""
        return (self._prepared().train_x,)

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
        prepared = self._prepared()
        average = prepared.average
        X = checked_points(X, prepared.train_x, "x alone")

        def moments(chunk: Tensor) -> tuple[Tensor, Tensor]:
            prediction = average.objective(chunk)
            return prediction.mean, average.objective_covariance(prediction)

        posterior = gaussian_posterior(
            moments,
            X,
            average.elements_per_site,
            average.prior.magnitude,
            output_indices,
            observation_noise,
        )
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def _prepared(self) -> Prepared:
        """The cached algebra, rebuilt if the model or the draws have changed since."""
        if self._cache is None or self.model.training or not self._cache.snapshot.matches(self):
            self._cache = self._prepare()
        return self._cache

    @caching()
    def _prepare(self) -> Prepared:
        view = read_model(self.model, self.params.shape[-1])
        like = view.train_X
        average = RegimeAverage.of(view.process, self.weights.to(like), self.params.to(like))
        return Prepared(view, average, Snapshot(self))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_cache": None}


def _check_draws(weights: Tensor, params: Tensor) -> None:
    for name, values in {"weights": weights, "params": params}.items():
        if not isinstance(values, Tensor):
            raise TypeError(f"`{name}` must be a tensor; got {type(values).__name__}.")
        if not values.isfinite().all():
            raise ValueError(f"`{name}` holds NaN or infinite values; remove those draws.")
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
