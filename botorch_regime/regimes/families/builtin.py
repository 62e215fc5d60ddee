"""The built-in emission families. The first parameter of each is its mean."""

import math
import numbers
from abc import abstractmethod
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch.distributions import Distribution, constraints

from botorch_regime.data.series import Series
from botorch_regime.regimes.families import closed_forms, correlation, defaults
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.numerics import numerics_of
from botorch_regime.regimes.families.priors import (
    Truncated,
    as_double,
    check_prior,
    on_cpu,
    stock_name,
    support_of,
)


class BuiltInFamily(Emission):
    """A family whose priors are optional arguments, and whose box follows the data."""

    def param_box(self, series: Series) -> np.ndarray:
        ranges = defaults.by_column(self._ranges, series.values)  # (2 * P) x columns
        priors = numerics_of(self).bind_priors(series)
        sides = zip(priors, ranges[0::2], ranges[1::2], strict=False)  # not the correlations
        return np.concatenate([defaults.within_prior(*side) for side in sides], axis=-1)

    @abstractmethod
    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        """The lower and upper end for each parameter in turn."""


class Exponential(BuiltInFamily):
    """Exponential inputs, with λ = (mean,). Zeros are allowed.

    Example:
        >>> posterior = RegimeHMM(Exponential(), 2).fit([0.4, 0.7, 0.5, 8.2, 6.1, 9.5], seed=0)
        >>> posterior.param_names
        ('mean',)

    Args:
        rate_prior: The prior of the rate, ``1 / mean``. By default the mean is log-normal on the
            scale of the data.
    """

    parameters = {"mean": constraints.positive}
    quick_numerics = closed_forms.ExponentialNumerics

    def __init__(self, rate_prior: Distribution | None = None) -> None:
        self.rate_prior = _optional_prior("rate_prior", rate_prior)

    def distribution(self, mean: torch.Tensor) -> Distribution:
        return dist.Exponential(1 / mean)

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        rate = on_cpu(self.rate_prior)
        if rate is None:
            return {"mean": defaults.level_prior(values)}
        if stock_name(rate) == "Gamma":
            return {"mean": dist.InverseGamma(as_double(rate.concentration), as_double(rate.rate))}
        low, high = support_of(rate)
        mean = dist.TransformedDistribution(rate, dist.transforms.PowerTransform(as_double(-1)))
        with np.errstate(divide="ignore"):
            return {"mean": Truncated(mean, 1 / np.maximum(high, 0), 1 / np.maximum(low, 0))}

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        return defaults.level_range(column)


class Poisson(BuiltInFamily):
    """Counts whose variance equals their mean, with λ = (mean,).

    Example:
        >>> posterior = RegimeHMM(Poisson(), 2).fit([4, 6, 5, 30, 28, 33], seed=0)
        >>> posterior.param_names
        ('mean',)

    Args:
        mean_prior: The prior of the mean. By default it is log-normal on the scale of the data.
    """

    parameters = {"mean": constraints.positive}
    quick_numerics = closed_forms.PoissonNumerics

    def __init__(self, mean_prior: Distribution | None = None) -> None:
        self.mean_prior = _optional_prior("mean_prior", mean_prior)

    def distribution(self, mean: torch.Tensor) -> Distribution:
        return dist.Poisson(mean)

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        return {"mean": self.mean_prior or defaults.level_prior(values, counts=True)}

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        return defaults.count_range(column)


class Normal(BuiltInFamily):
    """Normal inputs, with λ = (mean, sd), or (mean,) when ``sd`` is given.

    With several columns, λ holds all the means, then all the sds, then any correlations.

    Example:
        >>> posterior = RegimeHMM(Normal(), 2).fit([0.4, 0.7, 0.5, 8.2, 6.1, 9.5], seed=0)
        >>> posterior.param_names
        ('mean', 'sd')

    Args:
        sd: The standard deviation, if it is known and the same in every regime.
        mean_prior: The prior of the mean. By default it is normal and spans the data.
        sd_prior: The prior of the sd. By default it is log-normal on the scale of the data.
        correlated: Whether columns move together within a regime. Up to five columns can have
            any correlations; more, up to 40, share two hidden factors. Either way λ has at most
            four entries a column, and `covariance` turns it into a matrix.
    """

    correlated = False
    reads_unnamed_columns = True
    quick_numerics = closed_forms.normal_numerics

    def __init__(
        self,
        sd: float | None = None,
        mean_prior: Distribution | None = None,
        sd_prior: Distribution | None = None,
        *,
        correlated: bool = False,
    ) -> None:
        if not isinstance(correlated, bool | np.bool_):
            raise TypeError(f"correlated must be True or False, got {correlated!r}.")
        if correlated and type(self).distribution is not Normal.distribution:
            raise TypeError(
                f"{type(self).__name__} replaces the distribution of Normal, so it cannot take "
                "correlated=True. Leave that out."
            )
        if isinstance(sd, torch.Tensor | np.ndarray) and sd.ndim == 0:
            sd = float(sd)
        if sd is not None and not isinstance(sd, numbers.Real):
            raise TypeError(f"sd must be one number, got {sd!r}. A prior goes in sd_prior.")
        if sd is not None and not 0 < sd < math.inf:
            raise ValueError(f"sd must be positive and finite, got {sd}.")
        if sd is not None and sd_prior is not None:
            raise ValueError("Give sd if it is known, or sd_prior if it is not, but not both.")
        self.sd = None if sd is None else float(sd)
        self.mean_prior = _optional_prior("mean_prior", mean_prior)
        self.sd_prior = _optional_prior("sd_prior", sd_prior)
        if correlated:  # otherwise it stays out of the repr and of saved states
            self.correlated = True

    @property
    def parameters(self) -> dict[str, constraints.Constraint]:  # type: ignore[override]
        """The domain of each parameter."""
        unknown_sd = {"sd": constraints.positive} if self.sd is None else {}
        corr = {"corr": constraints.interval(-1.0, 1.0)} if self.correlated else {}
        return {"mean": constraints.real, **unknown_sd, **corr}

    def param_names(self, num_columns: int = 1) -> tuple[str, ...]:
        names = super().param_names(num_columns)
        if not self.correlated:
            return names
        return *names[:-num_columns], *correlation.names(num_columns)

    def distribution(
        self, mean: torch.Tensor, sd: torch.Tensor | None = None, corr: torch.Tensor | None = None
    ) -> Distribution:
        """The distribution of each value; given ``corr``, that of the last axis as a whole."""
        sd = as_double(self.sd) if sd is None else sd
        if corr is None:
            return dist.Normal(mean, sd)
        root = torch.linalg.cholesky(correlation.correlation_matrix(corr, mean.shape[-1]))
        return dist.MultivariateNormal(mean, scale_tril=sd[..., None] * root)

    def covariance(self, params: Any) -> np.ndarray:
        """The covariance of the columns, ``... x columns x columns``, under λ of ``... x k``."""
        mean, *rest = numerics_of(self).split(as_double(params).numpy())
        sd = rest[0] if self.sd is None else np.full_like(mean, self.sd)
        size = mean.shape[-1]
        matrix = correlation.correlation_matrix(rest[-1], size) if self.correlated else np.eye(size)
        return sd[..., None] * matrix * sd[..., None, :]

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        priors = {"mean": self.mean_prior or defaults.location_prior(values, self.sd)}
        if self.sd is None:
            priors["sd"] = self.sd_prior or defaults.sd_prior(values)
        if self.correlated:
            priors["corr"] = defaults.correlation_prior(values.shape[-1])
        return priors

    def param_box(self, series: Series) -> np.ndarray:
        size = len(correlation.names(series.num_columns)) if self.correlated else 0
        correlations = np.outer([-1, 1], [correlation.SHRINK] * size)
        return np.hstack([super().param_box(series), correlations])

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        means = defaults.location_range(column, self.sd)
        return (
            means if self.sd else (*means, defaults.sd_floor(column), defaults.sd_ceiling(column))
        )


class Gamma(BuiltInFamily):
    """Positive inputs, with λ = (mean, cv), where ``cv`` is the sd divided by the mean.

    The shape is ``1 / cv**2``, so a ``cv`` of one is the exponential distribution.

    Example:
        >>> posterior = RegimeHMM(Gamma(), 2).fit([0.4, 0.7, 0.5, 8.2, 6.1, 9.5], seed=0)
        >>> posterior.param_names
        ('mean', 'cv')

    Args:
        mean_prior: The prior of the mean. By default it is log-normal on the scale of the data.
        cv_prior: The prior of ``cv``. By default it is log-normal on the scale of the data.
    """

    parameters = {"mean": constraints.positive, "cv": constraints.positive}
    quick_numerics = closed_forms.GammaNumerics

    def __init__(
        self, mean_prior: Distribution | None = None, cv_prior: Distribution | None = None
    ) -> None:
        self.mean_prior = _optional_prior("mean_prior", mean_prior)
        self.cv_prior = _optional_prior("cv_prior", cv_prior)

    def distribution(self, mean: torch.Tensor, cv: torch.Tensor) -> Distribution:
        return dist.Gamma(cv**-2, cv**-2 / mean)

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        return {
            "mean": self.mean_prior or defaults.level_prior(values),
            "cv": self.cv_prior or defaults.cv_prior(values),
        }

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        floor = defaults.sd_floor(np.log(column / np.median(column)))
        return *defaults.gamma_level_range(column), min(floor, 0.01), defaults.cv_ceiling(column)


class NegativeBinomial(BuiltInFamily):
    """Overdispersed counts, with λ = (mean, dispersion).

    The variance is ``mean + dispersion * mean**2``: Poisson as the dispersion nears zero.

    Example:
        >>> posterior = RegimeHMM(NegativeBinomial(), 2).fit([4, 6, 5, 30, 28, 33], seed=0)
        >>> posterior.param_names
        ('mean', 'dispersion')

    Args:
        mean_prior: The prior of the mean. By default it is log-normal on the scale of the data.
        dispersion_prior: The prior of the dispersion. By default it is a wide log-normal.
    """

    parameters = {"mean": constraints.positive, "dispersion": constraints.positive}
    quick_numerics = closed_forms.NegativeBinomialNumerics

    def __init__(
        self, mean_prior: Distribution | None = None, dispersion_prior: Distribution | None = None
    ) -> None:
        self.mean_prior = _optional_prior("mean_prior", mean_prior)
        self.dispersion_prior = _optional_prior("dispersion_prior", dispersion_prior)

    def distribution(self, mean: torch.Tensor, dispersion: torch.Tensor) -> Distribution:
        return dist.NegativeBinomial(1 / dispersion, logits=(mean * dispersion).log())

    def priors(self, values: torch.Tensor) -> dict[str, Distribution]:
        return {
            "mean": self.mean_prior or defaults.level_prior(values, counts=True),
            "dispersion": self.dispersion_prior or defaults.dispersion_prior(values),
        }

    def _ranges(self, column: np.ndarray) -> tuple[float, ...]:
        floor = 1e-3 / max(column.max(), 1.0)
        ceiling = max(defaults.cv_ceiling(column) ** 2, 1.0)
        return *defaults.count_range(column, overdispersed=True), floor, ceiling


def _optional_prior(name: str, prior: Distribution | None) -> Distribution | None:
    if prior is not None:
        check_prior(name, prior)
    return prior
