"""All that is known of the coming stage, and that a decision for it depends on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_regime.problem.region import Region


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
    """

    stage: int
    weights: np.ndarray
    params: np.ndarray
    typical: np.ndarray | None
    region: Region
    previous: np.ndarray | None
    effective_draws: float
