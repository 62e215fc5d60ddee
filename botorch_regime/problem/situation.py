"""All that one series' decision for the coming stage depends on."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from botorch_regime.forecast.forecast import Forecast
from botorch_regime.problem.region import Region


@dataclass(frozen=True, eq=False)
class Situation:
    """One series in the coming stage. To the GP, context is a part of λ that all draws share.

    Attributes:
        series: The position of the series.
        stage: The number of the coming stage.
        context: The row of its context.
        region: The decisions that are feasible under this context and forecast.
        previous: The row of the decision in force, if there is one.
    """

    series: int
    stage: int
    forecast: Forecast
    context: np.ndarray
    region: Region
    previous: np.ndarray | None

    @property
    def weights(self) -> np.ndarray:
        """`N x R` probabilities of the next regime."""
        return self.forecast.weights

    @cached_property
    def params(self) -> np.ndarray:
        """`N x R x (c + k)`: the context's columns, then λ."""
        return np.dstack([np.tile(self.context, (*self.weights.shape, 1)), self.forecast.params])

    @property
    def bounds(self) -> np.ndarray:
        """`2 x D`: where this stage's trials may lie."""
        return np.hstack([self.region.bounds, np.tile(self.context, (2, 1)), self.forecast.box])

    def draw_params(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` rows of `params`, each as likely as its weight."""
        weights = self.weights.ravel()
        return rng.choice(self.params.reshape(len(weights), -1), count, p=weights / weights.sum())
