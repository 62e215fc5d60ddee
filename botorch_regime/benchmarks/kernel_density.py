"""The input model of NOKSO: a kernel density estimate, with no regimes and no parameters."""

from typing import Any, cast

import numpy as np
from scipy.stats import iqr
from torch.distributions import constraints

from botorch_regime.regimes import Emission, RegimeHMM, RegimePosterior, Series


class KernelDensity:
    """Samples the estimate. Its λ is a constant, so the GP is in effect over x alone."""

    parameters = {"constant": constraints.real}

    def __init__(self, values: np.ndarray, positive: bool) -> None:
        self._values = values
        self._positive = positive
        self._counts = positive and bool((values % 1 == 0).all())
        self._mean, self._sd = values.mean(axis=0), values.std(axis=0)
        # Silverman's rule of thumb.
        spread = np.minimum(self._sd, iqr(values, axis=0) / 1.34)
        self._bandwidth = 0.9 * spread * len(values) ** -0.2

    def check_params(self, params: np.ndarray) -> None:
        """Accept any λ, since it is not used."""

    def param_box(self, series: Series) -> np.ndarray:
        return np.ones((2, 1))

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        draws = self._values[rng.integers(len(self._values), size=size)]
        if (self._bandwidth > 0).all():
            draws = self._smooth(draws, rng)
        return draws[..., 0] if draws.shape[-1] == 1 else draws

    def _smooth(self, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self._positive:
            # A gamma kernel keeps each value's mean and never crosses zero. Reflecting a normal
            # one would raise the mean.
            scale = self._bandwidth**2 / self._mean
            draws = rng.gamma(draws / scale, scale)
        else:
            draws = rng.normal(draws, self._bandwidth)
        # Smoothing adds the kernel's variance to that of the data; take it out again.
        draws = self._mean + (draws - self._mean) * self._sd / np.hypot(self._sd, self._bandwidth)
        return np.round(draws) if self._counts else draws


class KernelDensityModel:
    """Takes the place of a regime model. Of the family it uses only the support."""

    def __init__(self, family: Emission) -> None:
        self._family = family
        self._positive = next(iter(family.parameters.values())) is constraints.positive

    def validate(self, series: Series) -> None:
        RegimeHMM(self._family, 1).validate(series)
        if np.isnan(series.values).any():
            raise ValueError("A kernel density estimate needs every column of each observation.")

    def fit(
        self,
        series: Series,
        num_samples: int = 1,
        seed: int | None = None,
        *,
        warm_start: Any = None,
    ) -> RegimePosterior:
        density = cast(Emission, KernelDensity(series.values, self._positive))
        return RegimePosterior([[1.0]], [[1.0]], [[[1.0]]], ["constant"], emission=density)
