"""The built-in emission families. The first parameter of each is its mean."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import betaln, gammaln
from torch.distributions import Distribution, constraints

from botorch_regime.data.series import Series
from botorch_regime.regimes.families import boxes, default_priors
from botorch_regime.regimes.families.base import BuiltInFamily, MomentFamily
from botorch_regime.regimes.families.moments import Moments, log_gap
from botorch_regime.regimes.families.priors import (
    Prior,
    Truncated,
    as_double,
    stock_name,
    support_of,
)


class Exponential(MomentFamily):
    """Exponential inputs, with λ = (mean,). Zeros are allowed.

    Args:
        rate_prior: The prior of the rate, ``1 / mean``. By default the mean is log-normal on the
            scale of the data.
    """

    parameters = {"mean": constraints.positive}
    rate_prior: Distribution | None

    def __init__(self, rate_prior: Distribution | None = None) -> None:
        self._set_priors(rate_prior=rate_prior)

    def distribution(self, mean: torch.Tensor) -> Distribution:
        return dist.Exponential(1 / mean)

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        rate: Any = self.rate_prior
        if rate is None:
            return {"mean": default_priors.level_prior(values)}
        if stock_name(rate) == "Gamma":
            return {"mean": dist.InverseGamma(as_double(rate.concentration), as_double(rate.rate))}
        low, high = support_of(rate)
        mean = dist.TransformedDistribution(rate, dist.transforms.PowerTransform(as_double(-1)))
        with np.errstate(divide="ignore"):
            return {"mean": Truncated(mean, 1 / np.maximum(high, 0), 1 / np.maximum(low, 0))}

    def _sample(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        return rng.exponential(params[0], shape)

    def _log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        (mean,) = params
        return -data.count * (np.log(mean) + data.mean / mean)

    def _draw_mean(
        self, data: Moments, prior: Prior, rng: np.random.Generator, *others: np.ndarray
    ) -> np.ndarray | None:
        if prior.kind != "InverseGamma":
            return None
        shape, rate = prior.args
        return (rate + data.count * data.mean) / _positive_gamma(shape + data.count, rng)

    def _support(self, series: Series) -> tuple[np.ndarray, str]:
        return series.values >= 0, "no negative values"

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        return boxes.level_range(column)


class Poisson(MomentFamily):
    """Counts whose variance equals their mean, with λ = (mean,).

    Args:
        mean_prior: The prior of the mean. By default it is log-normal on the scale of the data.
    """

    parameters = {"mean": constraints.positive}
    mean_prior: Distribution | None

    def __init__(self, mean_prior: Distribution | None = None) -> None:
        self._set_priors(mean_prior=mean_prior)

    def distribution(self, mean: torch.Tensor) -> Distribution:
        return dist.Poisson(mean)

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        return {"mean": self.mean_prior or default_priors.level_prior(values, counts=True)}

    def _sample(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        return rng.poisson(params[0], shape).astype(float)

    def _log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        (mean,) = params
        return data.count * (data.mean * np.log(mean) - mean)

    def _log_constant(self, values: np.ndarray) -> np.ndarray:
        return -gammaln(values + 1)

    def _draw_mean(
        self, data: Moments, prior: Prior, rng: np.random.Generator, *others: np.ndarray
    ) -> np.ndarray | None:
        if prior.kind != "Gamma":
            return None
        shape, rate = prior.args
        return _positive_gamma(shape + data.count * data.mean, rng) / (rate + data.count)

    def _support(self, series: Series) -> tuple[np.ndarray, str]:
        return _count_support(series)

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        return boxes.count_range(column)


class Normal(MomentFamily):
    """Normal inputs, with λ = (mean, sd), or (mean,) when ``sd`` is given.

    Several columns are independent given the regime; λ holds all the means, then all the sds.

    Args:
        sd: The standard deviation, if it is known and the same in every regime.
        mean_prior: The prior of the mean. By default it is normal and spans the data.
        sd_prior: The prior of the sd. By default it is log-normal on the scale of the data.
    """

    mean_prior: Distribution | None
    sd_prior: Distribution | None
    _reads_unnamed_columns = True

    def __init__(
        self,
        sd: float | None = None,
        mean_prior: Distribution | None = None,
        sd_prior: Distribution | None = None,
    ) -> None:
        if isinstance(sd, torch.Tensor | np.ndarray) and sd.ndim == 0:
            sd = float(sd)
        if sd is not None and not isinstance(sd, numbers.Real):
            raise TypeError(f"sd must be one number, got {sd!r}. A prior goes in sd_prior.")
        if sd is not None and not 0 < sd < math.inf:
            raise ValueError(f"sd must be positive and finite, got {sd}.")
        if sd is not None and sd_prior is not None:
            raise ValueError("Give sd if it is known, or sd_prior if it is not, but not both.")
        self.sd = None if sd is None else float(sd)
        self._set_priors(mean_prior=mean_prior, sd_prior=sd_prior)

    @property
    def parameters(self) -> dict[str, constraints.Constraint]:  # type: ignore[override]
        """The domain of each parameter."""
        unknown_sd = {"sd": constraints.positive} if self.sd is None else {}
        return {"mean": constraints.real, **unknown_sd}

    def distribution(self, mean: torch.Tensor, sd: torch.Tensor | None = None) -> Distribution:
        return dist.Normal(mean, as_double(self.sd) if sd is None else sd)

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        mean = self.mean_prior or default_priors.location_prior(values, self.sd)
        if self.sd is not None:
            return {"mean": mean}
        return {"mean": mean, "sd": self.sd_prior or default_priors.sd_prior(values)}

    def _sample(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        return rng.normal(params[0], self.sd or params[1], shape)

    def _log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        sd = self.sd or params[1]
        squares = data.scatter + data.count * (data.mean - params[0]) ** 2
        return squares * (-0.5 / sd**2) - data.count * np.log(sd)

    def _log_constant(self, values: np.ndarray) -> np.ndarray:
        return np.full_like(values, -0.5 * math.log(2 * math.pi))

    def _draw_mean(
        self, data: Moments, prior: Prior, rng: np.random.Generator, *others: np.ndarray
    ) -> np.ndarray | None:
        if prior.kind != "Normal":
            return None
        center, scale = prior.args
        from_data = data.count / (self.sd or others[0]) ** 2
        precision = from_data + scale**-2
        noise = rng.standard_normal(precision.shape) / np.sqrt(precision)
        return (from_data * data.mean + scale**-2 * center) / precision + noise

    def _support(self, series: Series) -> tuple[np.ndarray, str]:
        return np.isfinite(series.values), "finite values"

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        means = boxes.location_range(column, self.sd)
        return means if self.sd else (*means, boxes.sd_floor(column), boxes.sd_ceiling(column))


class Gamma(MomentFamily):
    """Positive inputs, with λ = (mean, cv), where ``cv`` is the sd divided by the mean.

    The shape is ``1 / cv**2``, so a ``cv`` of one is the exponential distribution.

    Args:
        mean_prior: The prior of the mean. By default it is log-normal on the scale of the data.
        cv_prior: The prior of ``cv``. By default it is log-normal on the scale of the data.
    """

    parameters = {"mean": constraints.positive, "cv": constraints.positive}
    mean_prior: Distribution | None
    cv_prior: Distribution | None
    _log_scale = True

    def __init__(
        self, mean_prior: Distribution | None = None, cv_prior: Distribution | None = None
    ) -> None:
        self._set_priors(mean_prior=mean_prior, cv_prior=cv_prior)

    def distribution(self, mean: torch.Tensor, cv: torch.Tensor) -> Distribution:
        return dist.Gamma(cv**-2, cv**-2 / mean)

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        return {
            "mean": self.mean_prior or default_priors.level_prior(values),
            "cv": self.cv_prior or default_priors.cv_prior(values),
        }

    def _sample(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        mean, cv = params
        return np.maximum(rng.gamma(cv**-2, mean * cv**2, shape), np.finfo(float).tiny)

    def _log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        mean, shape = params[0], params[1] ** -2
        # The exact terms cancel for a large shape, where Stirling's series is exact enough.
        stirling = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
        norm = np.where(shape > 1e4, stirling, shape * (np.log(shape) - 1) - gammaln(shape))
        return data.count * norm - shape * (data.scatter + data.count * log_gap(data.mean, mean))

    def _log_constant(self, values: np.ndarray) -> np.ndarray:
        return -np.log(values)

    def _support(self, series: Series) -> tuple[np.ndarray, str]:
        return series.values > 0, "values above zero (Exponential and NegativeBinomial take zeros)"

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        floor = boxes.sd_floor(np.log(column / np.median(column)))
        return *boxes.gamma_level_range(column), min(floor, 0.01), boxes.cv_ceiling(column)


class NegativeBinomial(BuiltInFamily):
    """Overdispersed counts, with λ = (mean, dispersion).

    The variance is ``mean + dispersion * mean**2``: Poisson as the dispersion nears zero.

    Args:
        mean_prior: The prior of the mean. By default it is log-normal on the scale of the data.
        dispersion_prior: The prior of the dispersion. By default it is a wide log-normal.
    """

    parameters = {"mean": constraints.positive, "dispersion": constraints.positive}
    mean_prior: Distribution | None
    dispersion_prior: Distribution | None

    def __init__(
        self, mean_prior: Distribution | None = None, dispersion_prior: Distribution | None = None
    ) -> None:
        self._set_priors(mean_prior=mean_prior, dispersion_prior=dispersion_prior)

    def distribution(self, mean: torch.Tensor, dispersion: torch.Tensor) -> Distribution:
        return dist.NegativeBinomial(1 / dispersion, logits=(mean * dispersion).log())

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        return {
            "mean": self.mean_prior or default_priors.level_prior(values, counts=True),
            "dispersion": self.dispersion_prior or default_priors.dispersion_prior(values),
        }

    def _sample(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        mean, dispersion = params
        return rng.poisson(rng.gamma(1 / dispersion, mean * dispersion, shape)).astype(float)

    def _log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        size, odds = 1 / params[1], params[0] * params[1]
        if size.max() < 1e8:
            ways = gammaln(size + values) - gammaln(size) - gammaln(values + 1)
        else:  # those terms would cancel; this form is slower but does not
            ways = -betaln(size, values + 1) - np.log(size + values)
        return ways - size * np.log1p(odds) - values * np.log1p(1 / odds)

    def _support(self, series: Series) -> tuple[np.ndarray, str]:
        return _count_support(series)

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        floor = 1e-3 / max(column.max(), 1.0)
        ceiling = max(boxes.cv_ceiling(column) ** 2, 1.0)
        return *boxes.count_range(column, overdispersed=True), floor, ceiling


def _count_support(series: Series) -> tuple[np.ndarray, str]:
    values = series.values
    return (values >= 0) & (values == np.floor(values)), "non-negative integers"


def _positive_gamma(shape: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gamma draws that a tiny shape cannot round to zero."""
    return np.maximum(rng.standard_gamma(shape), 1e-100)
