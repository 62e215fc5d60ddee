"""The densities, draws and conjugate updates of the built-in families, in NumPy."""

import itertools
import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import torch
from scipy.special import betaln, gammaln
from torch.distributions import constraints

from botorch_regime.data.series import Series
from botorch_regime.regimes.families import correlation
from botorch_regime.regimes.families.numerics import Moments, Numerics, log_gap
from botorch_regime.regimes.families.priors import as_double

_COUNTS = constraints.nonnegative_integer, "non-negative integers"


class MomentNumerics(Numerics, ABC):
    """Of a family that sees a group of observations only through its `Moments`."""

    priors_skip_gaps = True

    @abstractmethod
    def log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        """The log-likelihood of each group, less the terms of `log_constant`."""

    def log_constant(self, values: np.ndarray) -> np.ndarray:
        """The terms of each value's log density that hold no parameter."""
        return np.zeros_like(values)


class ExponentialNumerics(MomentNumerics):
    support = constraints.nonnegative, "no negative values"
    conjugate = "InverseGamma"

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        return rng.exponential(params[0], shape)

    def log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        (mean,) = params
        return -data.count * (np.log(mean) + data.mean / mean)

    def draw_mean(self, data: Moments, rng: np.random.Generator, *given: Any) -> np.ndarray:
        shape, rate = given
        return (rate + data.count * data.mean) / _positive_gamma(shape + data.count, rng)


class PoissonNumerics(MomentNumerics):
    support = _COUNTS
    conjugate = "Gamma"

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        return rng.poisson(params[0], shape).astype(float)

    def log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        (mean,) = params
        return data.count * (data.mean * np.log(mean) - mean)

    def log_constant(self, values: np.ndarray) -> np.ndarray:
        return -gammaln(values + 1)

    def draw_mean(self, data: Moments, rng: np.random.Generator, *given: Any) -> np.ndarray:
        shape, rate = given
        return _positive_gamma(shape + data.count * data.mean, rng) / (rate + data.count)


class NormalNumerics(MomentNumerics):
    support = constraints.real, "finite values"
    conjugate = "Normal"

    def __init__(self, emission: Any) -> None:
        super().__init__(emission)
        self.sd: float | None = emission.sd

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        return rng.normal(params[0], self.sd or params[1], shape)

    def log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        sd = self.sd or params[1]
        squares = data.scatter + data.count * (data.mean - params[0]) ** 2
        return squares * (-0.5 / sd**2) - data.count * np.log(sd)

    def log_constant(self, values: np.ndarray) -> np.ndarray:
        return np.full_like(values, -0.5 * math.log(2 * math.pi))

    def draw_mean(self, data: Moments, rng: np.random.Generator, *given: Any) -> np.ndarray:
        center, scale, *sd = given
        from_data = data.count / (self.sd or sd[0]) ** 2
        precision = from_data + scale**-2
        noise = rng.standard_normal(precision.shape) / np.sqrt(precision)
        return (from_data * data.mean + scale**-2 * center) / precision + noise


class CorrelatedNumerics(NormalNumerics):
    """λ ends with the numbers of `correlation`, of which a single column has none."""

    def widths(self, num_columns: int) -> list[int]:
        return [*super().widths(num_columns)[:-1], len(correlation.slots(num_columns)[0])]

    def num_columns(self, size: int) -> int:
        return next(count for count in itertools.count(1) if sum(self.widths(count)) >= size)

    def unpack(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The means, the sds whether known or not, and the numbers of the correlations."""
        mean, *sd, numbers = self.split(params)
        return mean, sd[0] if sd else np.full_like(mean, self.sd), numbers

    def member(self, *params: Any) -> Any:
        sd = self.sd or params[1]
        return torch.distributions.Normal(as_double(params[0]), as_double(sd))

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        if np.ndim(params[0]) == 0:
            return super().draw(rng, shape, *params)
        root = np.linalg.cholesky(correlation.correlation_matrix(params[-1], shape[-1]))
        return params[0] + (self.sd or params[1]) * (rng.standard_normal(shape) @ root.T)

    def torch_log_density(
        self, values: torch.Tensor, observed: torch.Tensor, params: dict[str, torch.Tensor]
    ) -> torch.Tensor:
        if "corr" not in params:
            return super().torch_log_density(values, observed, params)
        sd = params["sd"] if self.sd is None else as_double(self.sd)
        matrix = correlation.correlation_matrix(params["corr"], values.shape[-1])
        if not observed.all():  # a gap becomes an independent column that sits at its mean
            both = observed[..., None] & observed[..., None, :]
            matrix = torch.where(both, matrix, as_double(np.eye(values.shape[-1])))
        root = torch.linalg.cholesky(matrix)
        scores = torch.where(observed, (values - params["mean"]) / sd, 0.0)
        shocks = torch.linalg.solve_triangular(root, scores[..., None], upper=False)[..., 0]
        scale = math.sqrt(2 * math.pi) * sd * root.diagonal(dim1=-2, dim2=-1)
        return torch.where(observed, -0.5 * shocks**2 - scale.log(), 0.0).sum(-1)

    def canonical(self, params: np.ndarray) -> np.ndarray:
        *others, numbers = self.split(params)
        return np.concatenate([*others, correlation.aligned(numbers, others[0].shape[-1])], axis=-1)

    def comparable(self, params: np.ndarray) -> np.ndarray:
        *others, numbers = self.split(self.canonical(params))
        if others[0].shape[-1] <= correlation.MOST_FULL:
            return params
        return np.concatenate([*others, np.abs(numbers)], axis=-1)

    def check_data(self, series: Series) -> None:
        if series.num_columns > correlation.MAX_COLUMNS:
            raise ValueError(
                f"The limit for correlated=True is {correlation.MAX_COLUMNS} columns, and this is "
                f"{series.num_columns}. Add up columns that belong together."
            )
        super().check_data(series)


def normal_numerics(emission: Any) -> NormalNumerics:
    """The numerics of a `Normal`, correlated or not."""
    return (CorrelatedNumerics if emission.correlated else NormalNumerics)(emission)


class GammaNumerics(MomentNumerics):
    support = (
        constraints.positive,
        "values above zero (Exponential and NegativeBinomial take zeros)",
    )
    log_scale = True

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        mean, cv = params
        return np.maximum(rng.gamma(cv**-2, mean * cv**2, shape), np.finfo(float).tiny)

    def log_kernel(self, data: Moments, *params: Any) -> np.ndarray:
        mean, shape = params[0], params[1] ** -2
        # The exact terms cancel for a large shape, where Stirling's series is exact enough.
        stirling = 0.5 * np.log(shape / (2 * np.pi)) - 1 / (12 * shape)
        norm = np.where(shape > 1e4, stirling, shape * (np.log(shape) - 1) - gammaln(shape))
        return data.count * norm - shape * (data.scatter + data.count * log_gap(data.mean, mean))

    def log_constant(self, values: np.ndarray) -> np.ndarray:
        return -np.log(values)


class NegativeBinomialNumerics(Numerics):
    support = _COUNTS
    priors_skip_gaps = True

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...], *params: Any) -> np.ndarray:
        mean, dispersion = params
        return rng.poisson(rng.gamma(1 / dispersion, mean * dispersion, shape)).astype(float)

    def log_density(self, values: np.ndarray, *params: np.ndarray) -> np.ndarray:
        size, odds = 1 / params[1], params[0] * params[1]
        if size.max() < 1e8:
            ways = gammaln(size + values) - gammaln(size) - gammaln(values + 1)
        else:  # those terms would cancel; this form is slower but does not
            ways = -betaln(size, values + 1) - np.log(size + values)
        return ways - size * np.log1p(odds) - values * np.log1p(1 / odds)


def _positive_gamma(shape: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Gamma draws that a tiny shape cannot round to zero."""
    return np.maximum(rng.standard_gamma(shape), 1e-100)
