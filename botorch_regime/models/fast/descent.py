"""Minimise a `MarginalLoss` by damped Newton steps within the bounds of its form.

Beside precise results the loss is far more curved in some entries than in others.
L-BFGS then takes hundreds of steps, and this about ten.
"""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from botorch_regime.models.fast.marginal_loss import MarginalLoss

_RADIUS = 2.0  # the longest step of an entry, in its prior's sds or in units if those are less
_TOLERANCE = 0.15  # a gain in log posterior that is not worth a step
_LEAST_DAMPING, _TRIES = 0.1, 4


def descend(here: MarginalLoss, steps: int) -> MarginalLoss:
    """Where at most `steps` steps lead."""
    form, radius = here.form, _RADIUS
    units = np.minimum(form.prior_sd, 1.0)
    for _ in range(steps if math.isfinite(here.value) else 0):
        gradient, curvature = here.derivatives()
        if not np.isfinite(curvature).all():
            break
        gradient, curvature = gradient * units, curvature * np.outer(units, units)
        room = (form.lower - here.vector) / units, (form.upper - here.vector) / units
        for _ in range(_TRIES):
            step = _step(gradient, curvature, radius, *room)
            expected = -step @ (gradient + 0.5 * curvature @ step)
            if expected < _TOLERANCE:
                return here
            there = MarginalLoss(form, (here.vector + step * units).clip(form.lower, form.upper))
            gain = here.value - there.value
            if gain < 0.25 * expected:
                radius = np.abs(step).max() * (0.5 if gain > 0 else 0.3)
            elif gain > 0.6 * expected:
                radius = min(2 * radius, _RADIUS)
            if gain > 0:
                here = there
                break
        else:
            break
    return here


def _step(
    gradient: np.ndarray, curvature: np.ndarray, radius: float, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """Newton's step, damped until no entry moves past `radius`, and held within its bounds."""
    is_free = np.where(gradient > 0, lower < -1e-9, upper > 1e-9)
    step, damping = np.zeros_like(gradient), 1e-12 * curvature.diagonal().max()
    while is_free.any():
        matrix = curvature[np.ix_(is_free, is_free)] + damping * np.eye(is_free.sum())
        slope = (gradient + curvature @ np.where(is_free, 0, step))[is_free]
        step[is_free] = -cho_solve(cho_factor(matrix, check_finite=False), slope)
        if (longest := np.abs(step[is_free]).max() / radius) > 1:
            damping = max(damping, _LEAST_DAMPING) * max(longest, 2)
            continue
        is_outside = (step < lower) | (step > upper)
        if not is_outside.any():
            break
        # Merely clipping the step would leave the valley that it follows.
        step, is_free = step.clip(lower, upper), is_free & ~is_outside
    return step
