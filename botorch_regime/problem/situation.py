"""All that is known of the coming stage, and that a decision for it depends on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.stats import qmc

from botorch_regime.forecast.forecast import Forecast
from botorch_regime.problem.region import Region
from botorch_regime.problem.statement import Statement

_TYPICAL_CONTEXTS = 64


@dataclass(frozen=True, eq=False)
class Situation:
    """The coming stage. To the GP, context is a part of λ that every draw agrees on.

    Attributes:
        stage: The number of stages observed.
        weights: `N x R` probabilities of the next regime.
        params: `N x R x (c + k)`: the context's columns, then λ within its box.
        typical: `m x (c + k)` values that later stages are likely to meet, if any are known.
        region: The decisions that are feasible under this context.
        previous: The numbers (see `Encoding`) of the decision in force, if there is one.
        effective_draws: How many independent draws the `N` are worth.
        box: `2 x (c + k)`, the range of `params` that is worth simulating.
    """

    stage: int
    weights: np.ndarray
    params: np.ndarray
    typical: np.ndarray | None
    region: Region
    previous: np.ndarray | None
    effective_draws: float
    box: np.ndarray

    @classmethod
    def of(
        cls,
        stage: int,
        forecast: Forecast,
        statement: Statement,
        context: np.ndarray,
        previous: np.ndarray | None,
        rng: np.random.Generator | None,
    ) -> Situation:
        """With `rng`, its `typical` values also run over the stated ranges of the context."""
        typical = None if len(context) else forecast.typical
        if len(context) and rng is not None:
            params = forecast.typical
            if params is None:
                params = forecast.params.reshape(-1, forecast.params.shape[-1])
            cube = qmc.LatinHypercube(len(statement.context.variables), seed=rng)
            contexts = statement.spread_context(context, cube.random(_TYPICAL_CONTEXTS))
            typical = np.hstack([contexts, rng.choice(params, _TYPICAL_CONTEXTS)])
        return cls(
            stage,
            forecast.weights,
            np.dstack([np.tile(context, (*forecast.weights.shape, 1)), forecast.params]),
            typical,
            statement.region_under(context, forecast.level if statement.is_relative else None),
            previous,
            forecast.effective_draws,
            np.hstack([np.tile(context, (2, 1)), forecast.box]),
        )

    @property
    def bounds(self) -> np.ndarray:
        """`2 x D`: where this stage's trials may lie."""
        return np.hstack([self.region.bounds, self.box])

    def draw_params(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` rows of `params`, each as likely as its weight."""
        weights = self.weights.ravel()
        return rng.choice(self.params.reshape(len(weights), -1), count, p=weights / weights.sum())
