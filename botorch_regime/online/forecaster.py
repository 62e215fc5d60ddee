"""The observed series, and the forecast that follows it from stage to stage."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.censoring import aligned_flags, split_flags
from botorch_regime.data.index_state import index_from_state, index_to_state
from botorch_regime.data.labels import coming_labels
from botorch_regime.online.drivers import Drivers
from botorch_regime.regimes import RegimePosterior, Series, read_series
from botorch_regime.regimes.censoring import completed
from botorch_regime.regimes.state import posterior_from_state, posterior_to_state
from botorch_regime.settings import Settings, Stream


class Forecaster:
    """Refits when asked after new data, from the last posterior.

    Attributes:
        series: All data; None before the first.
        censored: For each stage and column, whether its value is only a lower bound; or None.
        drivers: The covariates, if the data came with any.
        fitted: The last posterior that the run acted on, as sampled. The next fit starts from
            it, so a posterior that was only looked at changes nothing.
    """

    def __init__(self, regime_model: Any, settings: Settings) -> None:
        if regime_model is not None and not is_regime_model(regime_model):
            raise TypeError(
                "The first argument must be a regime model, such as RegimeRegression() or "
                f"RegimeHMM(Poisson(), num_regimes=2), or None; got {regime_model!r}."
            )
        self.regime_model, self.settings = regime_model, settings
        self.series: Series | None = None
        self.censored: np.ndarray | None = None
        self.drivers: Drivers | None = None
        self.fitted: RegimePosterior | None = None
        self._at: pd.Index | None = None
        self._fitted_series: Series | None = None
        self._completed: Series | None = None
        self._is_current = False
        self._posterior: RegimePosterior | None = None

    @property
    def num_stages(self) -> int:
        return 0 if self.series is None else self.series.num_stages

    def observe(
        self,
        data: Any,
        one_stage: bool,
        covariates: Any,
        revise: bool,
        censored: Any,
        check: Callable[[Series], None],
    ) -> bool:
        """Add data that pass `check`, and return whether they or the covariates are news."""
        if self.regime_model is None:
            raise ValueError(
                "This optimizer has no regime model to learn from data. Give each stage's "
                "forecast to `set_forecast`, or pass a model such as RegimeRegression()."
            )
        old, (data, flags) = self.series, split_flags(data, censored)
        if old is None:
            series = read_series(data, one_stage=one_stage)
        else:
            if self._at is not None and isinstance(data, numbers.Real):
                data = pd.Series([data], self._at[:1])
            series = old.extend(data, one_stage=one_stage, revise=revise)
        self.regime_model.validate(series)
        check(series)
        marked, drivers = self._flags_for(series, flags, revise), self.drivers
        if drivers is not None:
            drivers = drivers.extended(covariates, series, self._horizon)
        elif covariates is not None:
            self._check_takes_covariates(is_first=old is None)
            drivers = Drivers.first(covariates, series, self._horizon)
        has_grown = series.num_stages > self.num_stages
        is_new = has_grown or not (old is not None and series.starts_with(old))
        is_new |= not np.array_equal(marked, self.censored)  # type: ignore[arg-type]
        self.censored = marked
        return self._update(series, drivers, None if has_grown else self._at, is_new)

    def _flags_for(
        self, series: Series, flags: pd.DataFrame | None, revise: bool
    ) -> np.ndarray | None:
        """`censored` for `series`, which has just been extended by data that came with `flags`."""
        if flags is None and self.censored is None:
            return None
        marked = np.zeros((series.num_stages, series.num_columns), dtype=bool)
        known = np.arange(self.num_stages)
        if self.series is not None and not series.index[: len(known)].equals(self.series.index):
            known = series.index.get_indexer(self.series.index)
        marked[known] = False if self.censored is None else self.censored
        if flags is not None:
            sent = series.num_stages - self.num_stages + series.num_skipped
            stages, given = aligned_flags(flags, series, sent)
            if (
                not revise
                and self.censored is not None
                and (marked[stages] != given)[np.isin(stages, known)].any()
            ):
                raise ValueError(
                    "`censored` differs from what was given before for the same stages. Pass "
                    "revise=True to apply the change."
                )
            marked[stages] = given
        return marked if marked.any() else None

    def prepare(self, covariates: Any, at: Any) -> bool:
        """Take the coming stage's covariates and date, and return whether they are new."""
        series, drivers = self._series(), self.drivers
        label = self._at if at is None else coming_labels(series.index, at, self._horizon)
        if covariates is not None:
            if drivers is None:
                self._check_takes_covariates(is_first=False)
            assert drivers is not None
            drivers = drivers.with_coming(covariates, self._horizon)
        if drivers is not None:
            drivers.through(self._labels(series, label))
        return self._update(series, drivers, label, is_new=False)

    def _update(
        self, series: Series, drivers: Drivers | None, at: pd.Index | None, is_new: bool
    ) -> bool:
        if not is_new and (drivers is not self.drivers or at is not self._at):
            before, after = (
                self._ahead(series, self.drivers, self._at),
                self._ahead(series, drivers, at),
            )
            is_new = not before.equals(after)
        self.series, self.drivers, self._at = series, drivers, at
        if is_new:
            self._posterior, self._is_current = None, False
        return is_new

    def _check_takes_covariates(self, is_first: bool) -> None:
        if not getattr(self.regime_model, "takes_covariates", False):
            raise ValueError(
                f"{type(self.regime_model).__name__} cannot use covariates. Use RegimeRegression, "
                "whose forecast follows them, or leave them out."
            )
        if not is_first:
            raise ValueError(
                "The earlier data came without covariates, so their effect is unknown. Give them "
                "from the first call on, as in `observe(history, covariates=table)`."
            )

    def _series(self) -> Series:
        if self.series is None:
            raise ValueError(
                "There are no data yet. Call `observe(history)` or `set_forecast` first."
            )
        return self.series

    def posterior(self) -> RegimePosterior:
        """The current one, to look at."""
        series = self._series()
        if self._posterior is None:
            current = self.fitted if self._is_current else None
            self._posterior = _over(current or self._fit(series), self._horizon)
        return self._posterior

    def act_on_posterior(self) -> None:
        """Have later fits go on from the current one."""
        self.fitted, self._is_current = self.posterior(), True
        self._fitted_series = self._completed or self._fitted_series

    def coming_labels(self) -> pd.Index:
        """Those of the stages that are forecast."""
        return self._labels(self._series(), self._at)

    @property
    def _horizon(self) -> int:
        return self.settings.horizon or 1

    def _fit(self, series: Series) -> RegimePosterior:
        seed = int(self.settings.rng(Stream.POSTERIOR, self.num_stages).integers(2**31))
        known = None if self.drivers is None else self.drivers.through(self.coming_labels())
        if self.censored is not None:
            past, earlier = (
                None if known is None else known.iloc[: series.num_stages],
                self._fitted_series,
            )
            series = completed(self.regime_model, series, self.censored, earlier, seed, past)
        self._completed = series
        return fit_model(
            self.regime_model, series, self.settings, seed, self.fitted, self._at, known
        )

    def _labels(self, series: Series, at: pd.Index | None) -> pd.Index:
        if at is not None:
            return at
        if is_dated(series.index):
            return next_dates(series.index, self._horizon)
        return pd.Index(series.num_stages + np.arange(self._horizon))

    def _ahead(self, series: Series, drivers: Drivers | None, at: pd.Index | None) -> pd.DataFrame:
        """All that a fit is given beside the series, in a form that can be compared."""
        labels = self._labels(series, at)
        try:
            return pd.DataFrame(index=labels) if drivers is None else drivers.through(labels)
        except ValueError:  # the coming stages' covariates are yet to be given
            return pd.DataFrame()

    def to_state(self) -> dict[str, Any]:
        series, seen, fitted = self.series, self._fitted_series, self.fitted
        is_revised = (
            seen is not None
            and seen is not series
            and (seen.bounds is not None or not self._series().starts_with(seen))
        )
        return {
            "series": None if series is None else series.to_state(),
            "censored": self.censored,
            "drivers": None if self.drivers is None else self.drivers.to_state(),
            "at": None if self._at is None else index_to_state(self._at),
            "posterior": None if fitted is None else posterior_to_state(fitted, self.regime_model),
            "num_fitted": 0 if seen is None else seen.num_stages,
            "fitted_series": seen.to_state() if seen is not None and is_revised else None,
            "is_current": self._is_current,
        }

    def restore(self, state: dict[str, Any]) -> None:
        if state["series"] is None:
            return
        self.series = Series.from_state(state["series"])
        self.censored = state.get("censored")
        self.drivers = None if state["drivers"] is None else Drivers.from_state(state["drivers"])
        self._at = None if state["at"] is None else index_from_state(state["at"])
        if state["posterior"] is not None:
            revised = state["fitted_series"]
            seen = Series.from_state(revised) if revised else self.series.head(state["num_fitted"])
            self.fitted = posterior_from_state(state["posterior"], self.regime_model, seen)
            self._fitted_series, self._is_current = seen, state["is_current"]


def fit_model(
    model: Any,
    series: Series,
    settings: Settings,
    seed: int,
    warm_start: RegimePosterior | None,
    at: pd.Index | None,
    covariates: pd.DataFrame | None,
) -> RegimePosterior:
    """Fit any regime model. One of the user's own need not care for dates, nor know of horizons."""
    known: dict[str, Any] = {}
    if settings.horizon is not None and _takes(model.fit, "horizon"):
        known["horizon"] = settings.horizon
    if at is not None and is_dated(at) and pd.notna(at[0]) and _takes(model.fit, "at"):
        known["at"] = at if "horizon" in known and not at.hasnans else at[0]
    if covariates is not None:
        known["covariates"] = covariates.iloc[: series.num_stages + known.get("horizon", 1)]
    posterior = model.fit(series, settings.num_samples, seed, warm_start=warm_start, **known)
    return _over(posterior, settings.horizon or 1)


def _over(posterior: RegimePosterior, horizon: int) -> RegimePosterior:
    return posterior if posterior.horizon == horizon else posterior.with_horizon(horizon)


def is_regime_model(model: object) -> bool:
    """Whether it can be fitted as a `RegimeModel` can."""
    methods = (getattr(model, name, None) for name in ("fit", "validate"))
    return not isinstance(model, type) and all(map(callable, methods))


def _takes(function: Callable[..., Any], name: str) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(each.name == name or each.kind is each.VAR_KEYWORD for each in parameters)
