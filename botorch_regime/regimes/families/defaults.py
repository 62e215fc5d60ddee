"""The default priors and the boxes for λ. Both follow the data, so units do not matter.

Positive parameters get log-normal priors. A conjugate prior would add the scale of the whole
series to every regime, which swamps a regime of much smaller values, and its heavy tail would let
an empty regime dominate forecasts. Each has a floor, because repeated values (zeros under
`Exponential`, a constant stretch under `Normal`) make the likelihood unbounded.

A regime's sample mean lies between the least and the greatest observation. Each range of a box is
that span plus a margin for the posterior's own width, which is large only in a tiny sample.
"""

from collections.abc import Callable

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from botorch_regime.regimes.families import correlation
from botorch_regime.regimes.families.priors import ParameterPrior, Truncated, as_double


def by_column(rule: Callable[[np.ndarray], tuple], values: torch.Tensor | np.ndarray) -> np.ndarray:
    """Apply ``rule`` to the observed values of each column; returns ``outputs x columns``."""
    return np.array([rule(column[~np.isnan(column)]) for column in np.asarray(values).T]).T


def location_prior(values: torch.Tensor, sd: float | None) -> Distribution:
    """For a mean on the real line: wide enough that no observation is far out in its tail."""

    def rule(column: np.ndarray) -> tuple[float, float]:
        center = column.mean()
        spread = overall_sd(column) if sd is None else max(column.std(), sd)
        return center, max(2 * spread, np.abs(column - center).max() / 2)

    return dist.Normal(*as_double(by_column(rule, values)))


def level_prior(values: torch.Tensor, *, counts: bool = False) -> Distribution:
    """For a positive mean. ``counts`` says that the data have a unit of one."""

    def rule(column: np.ndarray) -> tuple[float, float, float]:
        positive = column[column > 0]
        if len(positive) == 0:
            return np.log(0.1), 1.0, 1e-6
        logs = np.log(np.maximum(column, 0.5) if counts else positive)
        center = (logs.mean() + np.log(column.mean())) / 2
        width = max(1.0, logs.std(), (logs.max() - center) / 3)
        return center, width, 1e-6 if counts else _floor(positive, np.quantile(positive, 0.1))

    return _log_normal(rule, values)


def sd_prior(values: torch.Tensor) -> Distribution:
    """For a standard deviation within a regime."""
    return _log_normal(_spread_rule, values)


def cv_prior(values: torch.Tensor) -> Distribution:
    """For a coefficient of variation, which is about the standard deviation of the logs."""

    def rule(column: np.ndarray) -> tuple[float, float, float]:
        center, width, floor = _spread_rule(np.log(column / np.median(column)))
        return min(center, 0.0), width, min(floor, 0.05)

    return _log_normal(rule, values)


def dispersion_prior(values: torch.Tensor) -> Distribution:
    """For ``d`` in ``variance = mean + d * mean**2``: from all but Poisson to geometric."""

    def rule(column: np.ndarray) -> tuple[float, float, float]:
        near_poisson = np.log(0.1 / max(np.median(column), 1.0))
        return near_poisson / 2, max(1.5, -near_poisson / 3), np.exp(near_poisson) * 1e-4

    return _log_normal(rule, values)


def correlation_prior(num_columns: int) -> Distribution:
    """For the numbers of `correlation`: no correlation matrix is favoured."""
    shapes = as_double(correlation.prior_shapes(num_columns) if num_columns > 1 else 1.0)
    return dist.AffineBeta(shapes, shapes, as_double(-1.0), as_double(2.0))


def overall_sd(column: np.ndarray) -> float:
    """The standard deviation; for a constant series, a small share of its value."""
    if column.min() == column.max():
        return 1e-3 * (abs(float(column[0])) or 1.0)
    return float(column.std())


def local_sd(column: np.ndarray) -> float:
    """The spread within regimes, from successive differences, which few switches disturb."""
    steps = np.abs(np.diff(column))
    steps = steps[steps > 0]
    return float(np.median(steps)) if len(steps) else overall_sd(column)


def _spread_rule(column: np.ndarray) -> tuple[float, float, float]:
    local = min(local_sd(column), 2 * overall_sd(column))
    width = max(1.0, np.log(overall_sd(column) / local) / 2)
    return np.log(local), width, _floor(column, local)


def _floor(column: np.ndarray, scale: float) -> float:
    """The least spread worth telling from none: the rounding error, if the data are rounded."""
    gaps = np.diff(np.unique(column))
    is_rounded = len(gaps) > 0 and (gaps < 1.01 * gaps.min()).sum() >= 3
    rounding = gaps.min() / np.sqrt(12) if is_rounded else 0.0
    # A quiet regime can be far below the usual scale, and its values are then as close together.
    finest = np.quantile(gaps, 0.1) if len(gaps) else scale
    return max(rounding, min(1e-3 * scale, finest))


def _log_normal(rule: Callable[[np.ndarray], tuple], values: torch.Tensor) -> Distribution:
    center, width, floor = as_double(by_column(rule, values))
    return Truncated(dist.LogNormal(center, width), floor)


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
