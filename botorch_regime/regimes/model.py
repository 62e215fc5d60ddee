"""The base class of every regime model, and the limits on its data."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from botorch_regime.checks import read_count, read_numbers
from botorch_regime.data.series import Series, read_series
from botorch_regime.data.store import Store
from botorch_regime.regimes.batch import (
    ForecastRequest,
    SeriesForecast,
    WarmStart,
    fit_each,
    fit_one,
)
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.paths import PathPosterior
from botorch_regime.regimes.posterior import RegimePosterior
from botorch_regime.regimes.sampled import draws_from_state, draws_to_state

_FORECAST_DRAWS = 20_000
MAX_STAGES = 1_000_000
MAX_COLUMNS = 100
MAX_VALUES = 5_000_000
MAX_SAMPLES = 1_000_000
MAX_WORK = 100_000_000  # stages x regimes**2, to which the time of a sweep is proportional
_MAGNITUDES = (1e-100, 1e100)  # squares and their sums must stay within float64
_MANY_COLUMNS = (
    "Rows are stages, and columns are inputs that move together. For separate series, such as a "
    "shop's items, use PanelOptimizer, or --by in place of --spread."
)


class RegimeModel(ABC):
    """Turns a series into a forecast of its next stage. It holds settings, and no data.

    A subclass must write `fit`. The other methods work from that, and are there to be replaced
    by quicker or fuller ones.

    Example:
        >>> class LastWeek(RegimeModel):
        ...     def fit(self, data, num_samples=100, seed=None, *, warm_start=None):
        ...         return RegimeHMM(Poisson(), 1).fit(data[-7:], num_samples, seed)
        >>> LastWeek().fit([20] * 30).num_regimes
        1

    Attributes:
        takes_covariates: Whether the forecast can depend on other known quantities.
        takes_attributes: Whether a panel's can depend on what kind of series each is.
    """

    takes_covariates: bool = False
    takes_attributes: bool = False

    def validate(self, series: Any) -> None:
        """Raise a ValueError if the model cannot be fitted to these data. Does not fit it."""
        check_series(read_series(series), 1)

    @abstractmethod
    def fit(
        self,
        data: Any,
        num_samples: int = 100,
        seed: int | None = None,
        *,
        warm_start: RegimePosterior | None = None,
    ) -> RegimePosterior:
        """``num_samples`` draws for the stage after ``data``, going on from ``warm_start``."""

    def forecast_all(self, request: ForecastRequest) -> Iterator[SeriesForecast | ValueError]:
        """The optimizers' one call a stage: an answer for each series that is wanted, in order.

        This version fits each alone. A model that learns across series replaces it.
        """
        return fit_each(self, request)

    def check_fit_arguments(
        self, num_samples: int, seed: int | None, covariates: Any = None
    ) -> None:
        """Refuse bad arguments of `fit`, and covariates that the model would ignore."""
        read_count(num_samples, "num_samples", 1, MAX_SAMPLES)
        if seed is not None:
            read_count(seed, "seed", 0)
        if covariates is not None and not self.takes_covariates:
            raise ValueError(
                f"{type(self).__name__} cannot use covariates. Use RegimeRegression, whose "
                "forecast follows them, or leave them out."
            )

    def quantile_forecasts(
        self,
        data: Any,
        levels: Any,
        *,
        start: int,
        seed: int | None = None,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """Forecast each stage from the stages before it, as the optimizer would have.

        Args:
            data: As for `fit`.
            levels: The probabilities of the quantiles, such as ``[0.05, 0.5, 0.95]``.
            start: The position of the first stage to forecast; at least 1.
            seed: Fixes the result.
            covariates: A row for each stage, for a model that takes them.

        Returns:
            A row for each stage from ``start`` on, missing ones included, on the data's index,
            and a column for each level. For data of several columns, the columns are pairs of
            (data column, level).
        """
        self.check_fit_arguments(1, seed, covariates)
        wanted = _read_levels(levels)
        series = read_series(data)
        self.validate(series)
        if series.num_stages < 2:
            raise ValueError("Forecasts need at least two stages: one to fit and one to predict.")
        start = read_count(start, "start", 1, series.num_stages - 1)
        quantiles = self.one_step_quantiles(series, wanted, start, seed, covariates)
        columns = pd.Index(wanted, name="level")
        if series.num_columns > 1:
            names = series.columns or range(series.num_columns)
            columns = pd.MultiIndex.from_product([names, wanted], names=["column", "level"])
        rows = series.index[start:]
        return pd.DataFrame(quantiles.reshape(len(rows), -1), index=rows, columns=columns)

    def hindsight_quantiles(
        self, series: Series, levels: np.ndarray, start: int, seed: int | None, covariates: Any
    ) -> np.ndarray:
        """`one_step_quantiles` for filling in the past, where settings may see the whole series."""
        return self.one_step_quantiles(series, levels, start, seed, covariates)

    def one_step_quantiles(
        self, series: Series, levels: np.ndarray, start: int, seed: int | None, covariates: Any
    ) -> np.ndarray:
        """The numbers of `quantile_forecasts`, ``stages x columns x levels``.

        The arguments have been checked, but for ``covariates``, which are as the user gave them.
        ``levels`` may be in any order. This version refits at every stage.
        """
        store = Store(1, is_panel=False).with_series(series, False, covariates, None, False)
        seeds = np.random.default_rng(seed).integers(2**31, size=series.num_stages).tolist()
        fitted = WarmStart()
        rows = []
        for seen in range(start, series.num_stages):
            fitted = fit_one(self, store.head(seen), 100, seeds[seen], fitted)
            posterior: Any = fitted.posterior
            if isinstance(posterior, PathPosterior):
                draws = posterior.draws.values[:, 0]
            else:
                draws = posterior.sample(_FORECAST_DRAWS, seeds[seen]).reshape(_FORECAST_DRAWS, -1)
            rows.append(np.quantile(draws, levels, axis=0, method="inverted_cdf").T)
        return np.array(rows)

    def to_state(self) -> dict[str, Any]:
        """The settings, as dicts, lists, JSON scalars and arrays, for `from_state`.

        The keys ``"kind"`` and ``"own_class"`` are taken. A model whose attributes are all such
        plain data need not write this pair.
        """
        return {}

    @classmethod
    def from_state(cls, state: dict[str, Any], emission: Emission | None = None) -> Self:
        """Undo `to_state`. ``emission`` is the user's own family, if they passed one to `load`."""
        return cls(**state.get("settings", {}))

    def posterior_to_state(self, posterior: RegimePosterior) -> dict[str, Any] | None:
        """A posterior of this model as plain data; None to refit it."""
        return draws_to_state(posterior)

    def posterior_from_state(self, state: dict[str, Any], series: Series) -> RegimePosterior | None:
        """Undo `posterior_to_state`, given the data of that fit; None to refit it."""
        return draws_from_state(state, getattr(self, "emission", None), series)


def _read_levels(levels: Any) -> np.ndarray:
    wanted = np.atleast_1d(read_numbers(levels, "`levels`"))
    if wanted.ndim != 1 or not len(wanted) or not ((wanted > 0) & (wanted < 1)).all():
        raise ValueError(
            "`levels` must list probabilities between 0 and 1, both excluded, such as "
            f"[0.05, 0.5, 0.95]; got {levels!r:.80}."
        )
    if len(np.unique(wanted)) < len(wanted):
        raise ValueError(f"`levels` must not repeat; got {wanted.tolist()}.")
    return wanted


def check_series(series: Series, num_regimes: int) -> None:
    """Refuse a series that is past the limits, or has a column with nothing in it."""
    shorten = "Use the recent part, or coarser stages."
    is_wide = series.num_columns > 2 * series.num_stages
    for_columns = "Is the table transposed? " * is_wide + _MANY_COLUMNS
    for size, limit, what, remedy in (
        (series.num_stages, MAX_STAGES, "stages", shorten),
        (series.num_columns, MAX_COLUMNS, "columns", for_columns),
        (series.values.size, MAX_VALUES, "values", shorten),
        (series.num_stages * num_regimes**2, MAX_WORK, "stages x regimes squared", shorten),
    ):
        if size > limit:
            raise ValueError(f"The limit is {limit:,} {what}, and this is {size:,}. {remedy}")
    unobserved = np.isnan(series.values).all(axis=0)
    if unobserved.any():
        place = "" if unobserved.all() else f" in column {unobserved.argmax()}"
        raise ValueError(f"Every value{place} is missing (NaN). Pass at least one observation.")
    for largest in np.nanmax(np.abs(series.values), axis=0):
        if largest > 0 and not _MAGNITUDES[0] <= largest <= _MAGNITUDES[1]:
            raise ValueError(
                f"The largest value of a column is {largest:.3g}, outside the limits of "
                f"{_MAGNITUDES[0]} to {_MAGNITUDES[1]}. Rescale the data."
            )
