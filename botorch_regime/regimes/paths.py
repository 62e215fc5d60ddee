"""A posterior that is a sample of the coming stages' inputs, whatever model drew them."""

from typing import Any, Self, cast

import numpy as np
import pandas as pd

from botorch_regime.checks import read_horizon, read_numbers
from botorch_regime.forecast.forecast import Forecast, read_samples
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.posterior import RegimePosterior


class PathPosterior(RegimePosterior):
    """Equally likely paths, for a model whose stages depend on more than their regimes.

    Simulations run on the paths themselves, so these keep their memory. It has one regime, whose λ
    is a summary of them.

    Example:
        >>> walks = 100 + np.random.default_rng(0).normal(size=(2000, 7)).cumsum(axis=1)
        >>> PathPosterior(walks).paths(10).shape
        (10, 7)

    Args:
        paths: ``n x horizon`` inputs, or ``n x horizon x columns``. A few thousand are enough.
        series: The data that they follow on from, for the plots.

    Attributes:
        draws: Those paths.
        warm_start: What the model that drew them goes on from, if anything.
    """

    warm_start: Any = None

    def __init__(self, paths: Any, series: Any = None) -> None:
        values = read_numbers(paths, "`paths`")
        self.draws = read_samples(values, values.shape[1] if values.ndim > 1 else None)
        self._horizon = self.draws.values.shape[1]
        summary = self.draws.summary
        params = [[list(summary.values())]]
        family = cast(Emission, self.draws)
        super().__init__([[1.0]], params, [[[1.0]]], list(summary), emission=family, series=series)

    def with_horizon(self, horizon: int | None) -> Self:
        stages = read_horizon(horizon) or 1
        if stages > self.horizon:
            raise ValueError(
                f"The model drew paths of {self.horizon} stage(s), and {stages} are needed. Give "
                "its `fit` the argument `horizon`, and draw that many."
            )
        return type(self)(self.draws.values[:, :stages], self.series)

    def draw_paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each path is used about equally often, so that no more noise is added."""
        chosen = self.draws.values[np.resize(rng.permutation(self.draws.num_paths), count)]
        return chosen if self.draws.has_columns else chosen[..., 0]

    def scenarios(self) -> Forecast:
        return Forecast.of_draws(self.draws)

    def smoothed(self) -> pd.DataFrame:
        return self._by_regime(1.0, pd.RangeIndex(0) if self.series is None else self.series.index)

    def __repr__(self) -> str:
        return f"PathPosterior({self.draws.num_paths} paths of {self.horizon} stages)"
