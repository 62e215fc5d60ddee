"""The input model of NOKSO: a kernel density estimate, with no regimes and no parameters."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from scipy.stats import iqr
from torch.distributions import constraints

from botorch_regime.regimes import Emission, RegimeHMM, RegimePosterior, Series


class KernelDensity:
    """Samples the estimate from the first λ stages of a series.

    With that λ, the GP can reuse earlier simulations and still follow the estimate's drift.
    """

    parameters = {"stages": constraints.positive}

    def __init__(self, series: Series, positive: bool) -> None:
        self._series = series
        self._positive = positive
        self._counts = positive and bool((series.values % 1 == 0).all())

    def check_params(self, params: np.ndarray) -> None:
        """Accept any λ, since `sample` rounds it to a stage of the series."""

    def param_box(self, series: Series) -> np.ndarray:
        return np.array([[0.5], [series.num_stages]])

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        stages = int(np.clip(round(params[0]), 1, self._series.num_stages))
        values = self._series.head(stages).values
        mean, sd = values.mean(axis=0), values.std(axis=0)
        # Silverman's rule of thumb.
        bandwidth = 0.9 * np.minimum(sd, iqr(values, axis=0) / 1.34) * len(values) ** -0.2
        draws = values[rng.integers(len(values), size=size)]
        if (bandwidth > 0).all():
            if self._positive:
                # A gamma kernel keeps each value's mean and never crosses zero. Reflecting a
                # normal one would raise the mean.
                scale = bandwidth**2 / mean
                draws = rng.gamma(draws / scale, scale)
            else:
                draws = rng.normal(draws, bandwidth)
            # Smoothing adds the kernel's variance to that of the data; take it out again.
            draws = mean + (draws - mean) * sd / np.hypot(sd, bandwidth)
        draws = np.round(draws) if self._counts else draws
        return draws[..., 0] if values.shape[1] == 1 else draws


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
        density = cast(Emission, KernelDensity(series, self._positive))
        return RegimePosterior(
            [[1.0]], [[series.num_stages]], [[[1.0]]], ["stages"], emission=density
        )
