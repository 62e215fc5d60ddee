"""The regime averages of a group of outputs, which are independent of all other outputs.

Shapes, here and in `acquisition`: `...` is a batch shape that broadcasts with the model's, r
counts decisions, q points and m outputs. Where an axis joins points and outputs, as `(q m)`,
the output changes fastest.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_regime.models.adapter import ModelView
from botorch_regime.models.average import Projection, RegimeAverage
from botorch_regime.models.posterior import EAGER_POINTS
from botorch_regime.models.reading.single_points import SinglePoints


class Reference(NamedTuple):
    """G at `r x d` fixed decisions `x`: its `... x r x m` means, and what else can be reused."""

    x: Tensor
    mean: Tensor
    prediction: Projection | None = None


class Experiment(NamedTuple):
    """How the noisy outcomes at q points relate to G at their own x, then at a `Reference`.

    Attributes:
        mean: `... x r x m` values of E[G].
        cross: `... x (r m) x (q m)` covariances of G with the outcomes.
        covariance: `... x (q m) x (q m)` covariances of the outcomes.
        noise: `... x (q m)` variances that are still to be added to those.
    """

    mean: Tensor
    cross: Tensor
    covariance: Tensor
    noise: Tensor


class OutputGroup(ABC):
    """Means and covariances of G for m outputs that may be correlated.

    Attributes:
        magnitude: `... x m` typical prior variances, with the model's batch shape.
        elements_per_point: The largest temporary for one point, by which callers size chunks.
        eager_points: The most decisions whose joint covariance is cheap.
    """

    magnitude: Tensor
    elements_per_point: int
    eager_points: int

    @abstractmethod
    def mean(self, x: Tensor) -> Tensor:
        """The `... x r x m` values of E[G] at `... x r x d` decisions."""

    @abstractmethod
    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The same, and the `... x (r m) x (r m)` covariance of G."""

    @abstractmethod
    def reference(self, x: Tensor) -> Reference:
        """Prepare `r x d` decisions for many experiments."""

    @abstractmethod
    def experiment(self, X: Tensor, noise: Tensor | None, others: Reference | None) -> Experiment:
        """Simulating at `b x ... x q x D` points, with m `noise` variances or the model's own."""


class ExactOutput(OutputGroup):
    """One output of an exact GP, through the algebra of `RegimeAverage`."""

    eager_points = EAGER_POINTS

    def __init__(self, view: ModelView, weights: Tensor, params: Tensor) -> None:
        self.average = RegimeAverage.of(view.process, weights, params)
        self.magnitude = view.process.prior.magnitude.reshape(1)
        self.elements_per_point = self.average.elements_per_site
        self._noise = view.noise
        self._singles = SinglePoints.of(self.average)

    def mean(self, x: Tensor) -> Tensor:
        return self.average.mean(x.flatten(end_dim=-2)).reshape(*x.shape[:-1], 1)

    def moments(self, x: Tensor) -> tuple[Tensor, Tensor]:
        prediction = self.average.objective(x)
        return prediction.mean.unsqueeze(-1), self.average.objective_covariance(prediction)

    def reference(self, x: Tensor) -> Reference:
        prediction = self.average.objective(x)
        return Reference(x, prediction.mean.unsqueeze(-1), prediction)

    def experiment(self, X: Tensor, noise: Tensor | None, others: Reference | None) -> Experiment:
        noise = self._noise(X) if noise is None else noise.expand(X.shape[:-1])
        if self._singles is not None and X.shape[-2] == 1 and others is None:
            return Experiment(*self._singles(X), noise)
        average = self.average
        own, outcome, cross = average.paired(X)
        mean, covariance = own.mean, average.outcome_covariance(outcome, outcome)
        if others is not None and (fixed := others.prediction) is not None:
            mean = torch.cat([mean, fixed.mean.expand(*mean.shape[:-1], -1)], dim=-1)
            cross = torch.cat([cross, average.cross_covariance(fixed, outcome)], dim=-2)
        return Experiment(mean.unsqueeze(-1), cross, covariance, noise)
