"""Priors that take their scale from the data, so that results do not depend on units.

Positive parameters get log-normal priors. A conjugate prior would add the scale of the whole
series to every regime, which swamps a regime of much smaller values, and its heavy tail would let
an empty regime dominate forecasts. Each has a floor, because repeated values (zeros under
`Exponential`, a constant stretch under `Normal`) make the likelihood unbounded.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import Distribution

from botorch_regime.regimes.families import correlation
from botorch_regime.regimes.families.priors import Truncated, as_double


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
    return dist.TransformedDistribution(
        dist.Beta(shapes, shapes), dist.transforms.AffineTransform(-1.0, 2.0)
    )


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
