"""A regime posterior as a forecast for the optimizer."""

from __future__ import annotations

import numpy as np

from botorch_regime.forecast.forecast import Forecast


class Scenarios(Forecast):
    """The `Forecast` that a regime model gives: what `RegimePosterior.scenarios` returns."""


def box_of_draws(weights: np.ndarray, params: np.ndarray) -> np.ndarray:
    """For a family that names no box: the central 90% of each regime that matters, tripled.

    An empty regime draws from the prior, whose tails may be wild, but it has little weight.
    """
    matters = weights.mean(axis=0) >= 0.2 / weights.shape[1]
    central = np.quantile(params[:, matters], [0.05, 0.95], axis=0)
    medians = np.quantile(params, 0.5, axis=0, method="lower")
    lower = np.minimum(central[0].min(axis=0), medians.min(axis=0))
    upper = np.maximum(central[1].max(axis=0), medians.max(axis=0))
    box = np.stack([2 * lower - upper, 2 * upper - lower])
    # Staying within the draws keeps the box inside the family's domain.
    return box.clip(params.min(axis=(0, 1)), params.max(axis=(0, 1)))
