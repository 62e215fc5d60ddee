"""The built-in emission families. The first parameter of each is its mean."""

from __future__ import annotations

import math
import numbers
from abc import abstractmethod
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import Distribution, constraints

from botorch_regime.data.series import Series
from botorch_regime.regimes.families import boxes, closed_forms, default_priors
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.numerics import numerics_of, register
from botorch_regime.regimes.families.priors import (
    Truncated,
    as_double,
    check_prior,
    stock_name,
    support_of,
)


class BuiltInFamily(Emission):
    """A family whose priors are optional arguments, and whose box follows the data."""

    def _set_priors(self, **priors: Distribution | None) -> None:
        for name, prior in priors.items():
            if prior is not None:
                check_prior(name, prior)
            setattr(self, name, prior)

    def param_box(self, series: Series) -> np.ndarray:
        ranges = default_priors.by_column(self._ranges, series.values)  # (2 * P) x columns
        priors = numerics_of(self).bind_priors(series)
        sides = zip(priors, ranges[0::2], ranges[1::2], strict=True)
        return np.concatenate([boxes.within_prior(*side) for side in sides], axis=-1)

    @abstractmethod
    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        """The lower and upper end for each parameter in turn."""


class Exponential(BuiltInFamily):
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

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        return boxes.level_range(column)


class Poisson(BuiltInFamily):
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

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        return boxes.count_range(column)


class Normal(BuiltInFamily):
    """Normal inputs, with λ = (mean, sd), or (mean,) when ``sd`` is given.

    Several columns are independent given the regime; λ holds all the means, then all the sds.

    Args:
        sd: The standard deviation, if it is known and the same in every regime.
        mean_prior: The prior of the mean. By default it is normal and spans the data.
        sd_prior: The prior of the sd. By default it is log-normal on the scale of the data.
    """

    mean_prior: Distribution | None
    sd_prior: Distribution | None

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

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        means = boxes.location_range(column, self.sd)
        return means if self.sd else (*means, boxes.sd_floor(column), boxes.sd_ceiling(column))


class Gamma(BuiltInFamily):
    """Positive inputs, with λ = (mean, cv), where ``cv`` is the sd divided by the mean.

    The shape is ``1 / cv**2``, so a ``cv`` of one is the exponential distribution.

    Args:
        mean_prior: The prior of the mean. By default it is log-normal on the scale of the data.
        cv_prior: The prior of ``cv``. By default it is log-normal on the scale of the data.
    """

    parameters = {"mean": constraints.positive, "cv": constraints.positive}
    mean_prior: Distribution | None
    cv_prior: Distribution | None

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

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        floor = 1e-3 / max(column.max(), 1.0)
        ceiling = max(boxes.cv_ceiling(column) ** 2, 1.0)
        return *boxes.count_range(column, overdispersed=True), floor, ceiling


register(Exponential, closed_forms.ExponentialNumerics)
register(Poisson, closed_forms.PoissonNumerics)
register(Normal, closed_forms.NormalNumerics)
register(Gamma, closed_forms.GammaNumerics)
register(NegativeBinomial, closed_forms.NegativeBinomialNumerics)
