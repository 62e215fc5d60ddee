"""A quantity over the decisions, as any BoTorch model shows it."""

from __future__ import annotations

import warnings
from functools import cached_property

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.models.average import join
from botorch_regime.models.averaged_model import RegimeAveragedModel
from botorch_regime.models.linalg import caching
from botorch_regime.search.response import ByDraw, Response
from botorch_regime.surrogates.botorch_surrogate import BoTorchSurrogate


class ModelResponse(Response[BoTorchSurrogate]):
    """G through `RegimeAveragedModel`."""

    @cached_property
    @caching()
    def _averaged(self) -> RegimeAveragedModel:
        model, points = self.surrogate.fitted_model, self.surrogate.points
        return RegimeAveragedModel(model, self.weights, self.params, X_baseline=points)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.moments(x)[0]

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = _marginals(self._averaged, self.tensor(x))
        return mean.cpu().numpy(), variance.clamp_min(0).sqrt().cpu().numpy()

    def _by_regime(self, x: np.ndarray) -> Tensor:
        """`N x R` predictions at one decision."""
        points = join(self.tensor(x), self.params).flatten(end_dim=1)
        return _marginals(self.surrogate.fitted_model, points)[0].reshape(self.weights.shape)

    def means_by_regime(self, x: np.ndarray) -> np.ndarray:
        means = [(self.regime_shares * self._by_regime(row)).sum(0) for row in x]
        return torch.stack(means).cpu().numpy()

    def by_draw(self, x: np.ndarray) -> ByDraw:
        by_regime = self._by_regime(x)
        means = (self.weights * by_regime).sum(-1)
        return ByDraw(by_regime, means, torch.full_like(means, self.moments(x[None])[1][0] ** 2))


@caching()
def _marginals(model: Model, points: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance at each of `n x D` points, over all members of an ensemble."""
    posterior = model.posterior(points.clone().unsqueeze(-2))
    with warnings.catch_warnings():
        # At a precise result, rounding can take the variance just below zero.
        warnings.filterwarnings("ignore", "Negative variance")
        moments = posterior.mean, posterior.variance  # type: ignore[attr-defined]
    means, variances = (moment.reshape(len(points), -1) for moment in moments)
    return means.mean(-1).detach(), (variances.mean(-1) + means.var(-1, correction=0)).detach()
