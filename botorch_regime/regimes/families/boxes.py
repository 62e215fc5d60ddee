"""Ranges for the parameters of the built-in families that follow one column of data.

A regime's sample mean lies between the least and the greatest observation. Each range is that
span plus a margin for the posterior's own width, which is large only in a tiny sample.
"""

from __future__ import annotations

import numpy as np

from botorch_regime.regimes.families.default_priors import local_sd, overall_sd
from botorch_regime.regimes.families.priors import ParameterPrior


def within_prior(prior: ParameterPrior, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The ranges of one parameter (``2 x columns``), held to the support of its prior."""
    # A bounded prior that the data overshoot leaves its posterior at the near bound.
    least, most = np.maximum(low, prior.lower), np.minimum(high, prior.upper)
    near = np.where(prior.lower >= high, prior.lower, prior.upper)
    reach = np.minimum(high - low, 0.9 * (prior.upper - prior.lower))
    inward = np.where(prior.lower >= high, near + reach, near - reach)
    return np.where(least >= most, np.sort([near, inward], axis=0), [least, most])


def _slack(column: np.ndarray) -> float:
    """A factor that falls from 25 for one observation, through 4 for four, towards one."""
    return 1.0 + 24.0 / len(column) ** 1.5


def level_range(column: np.ndarray) -> tuple[float, float]:
    """For the mean of positive continuous data."""
    positive = column[column > 0]
    if len(positive) == 0:
        return 1e-7, 1.0
    low = positive.min() / (4 * _slack(column))
    high = max(positive.max() * _slack(column), 3 * positive.mean())
    return low * (1e-3 if len(positive) < len(column) else 1.0), high


def count_range(column: np.ndarray, overdispersed: bool = False) -> tuple[float, float]:
    """For the mean of counts."""
    low, high = column.min(), column.max()
    low, high = max(low - 4 * np.sqrt(low), low / 8, 0.01 / len(column)), high + 3 * np.sqrt(high)
    slack = _slack(column) if overdispersed else 1.0
    return low / slack, (high + 3 / np.sqrt(len(column))) * slack


def location_range(column: np.ndarray, sd: float | None) -> tuple[float, float]:
    """For a mean on the real line."""
    if sd is None:
        margin = local_sd(column) * (_slack(column) - 0.5)
    else:
        margin = sd * max(1.0, 5 / np.sqrt(len(column)))
    return column.min() - margin, column.max() + margin


def sd_ceiling(column: np.ndarray) -> float:
    """For a standard deviation: half the span is the most that a sample can show."""
    return max(np.ptp(column) / 2, 2 * overall_sd(column)) * _slack(column)


def cv_ceiling(column: np.ndarray) -> float:
    """For a coefficient of variation."""
    spread = overall_sd(column) / (column.mean() or 1.0)
    on_log_scale = np.log(column[column > 0]).std() if column.any() else 0.0
    return 2 * max(spread, np.sqrt(on_log_scale) * min(on_log_scale, 1.0)) * _slack(column)


def gamma_level_range(column: np.ndarray) -> tuple[float, float]:
    """For the mean of positive data whose spread is free, and so may be tiny."""
    low, high = level_range(column)
    near_low, near_high = location_range(column, None)
    return max(low, near_low), min(high, near_high)


def sd_floor(column: np.ndarray) -> float:
    """For a standard deviation: far below the gaps between neighbouring values."""
    gaps = np.diff(np.unique(column))
    return 1e-3 * min(np.quantile(gaps, 0.1) if len(gaps) else np.inf, overall_sd(column))
