"""The observed series, and the forecast that follows it from stage to stage."""

from __future__ import annotations

import numbers
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_regime.checks import read_bounds
from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.index_state import index_from_state, index_to_state
from botorch_regime.data.labels import coming_label
from botorch_regime.forecast.forecast import Family
from botorch_regime.online.drivers import Drivers
from botorch_regime.online.settings import Settings, Stream
from botorch_regime.regimes import RegimePosterior, Series, read_series
from botorch_regime.regimes.scenarios import Scenarios
from botorch_regime.regimes.state import posterior_from_state, posterior_to_state

_MUCH_CLIPPED = 0.25


class Forecast(NamedTuple):
    """The coming stage's inputs.

    Attributes:
        sampled: The posterior as the model gave it.
        boxed: The same with λ held in its box, as it is in `scenarios`.
        clipped: The probability mass of the draws that had to be moved.
    """

    sampled: RegimePosterior
    boxed: RegimePosterior
    scenarios: Scenarios
    clipped: float


class Forecaster:
    """Refits when asked after new data, from the last posterior, and keeps λ in its box.

    Attributes:
        series: All data; None before the first.
        drivers: The covariates, if the data came with any.
        fitted: The last posterior that the run acted on, as sampled. The next fit starts from
            it, so a posterior that was only looked at changes nothing.
    """

    def __init__(self, regime_model: Any, param_bounds: Any, settings: Settings) -> None:
        if isinstance(regime_model, type) or not all(
            callable(getattr(regime_model, name, None)) for name in ("fit", "validate")
        ):
            raise TypeError(
                "The first argument must be a regime model, such as RegimeRegression() or "
                f"RegimeHMM(Poisson(), num_regimes=2); got {regime_model!r}."
            )
        self.regime_model, self.settings = regime_model, settings
        self.param_bounds = None
        if param_bounds is not None:
            self.param_bounds = read_bounds(param_bounds, "param_bounds")
        self.series: Series | None = None
        self.drivers: Drivers | None = None
        self.fitted: RegimePosterior | None = None
        self._at: pd.Index | None = None
        self._fitted_series: Series | None = None
        self._is_current = False
        self._forecast: Forecast | None = None

    @property
    def num_stages(self) -> int:
        return 0 if self.series is None else self.series.num_stages

    def observe(self, data: Any, one_stage: bool, covariates: Any, revise: bool) -> bool:
        """Add data, and return whether they or the covariates told anything new."""
        old = self.series
        if old is None:
            series = read_series(data, one_stage=one_stage)
        else:
            if self._at is not None and isinstance(data, numbers.Real):
                data = pd.Series([data], self._at)
            series = old.extend(data, one_stage=one_stage, revise=revise)
        self.regime_model.validate(series)
        self._check_param_bounds(series)
        drivers = self.drivers
        if drivers is not None:
            drivers = drivers.extended(covariates, series)
        elif covariates is not None:
            self._check_takes_covariates(is_first=old is None)
            drivers = Drivers.first(covariates, series)
        has_grown = series.num_stages > self.num_stages
        is_new = has_grown or not (old is not None and series.starts_with(old))
        return self._update(series, drivers, None if has_grown else self._at, is_new)

    def prepare(self, covariates: Any, at: Any) -> bool:
        """Take the coming stage's covariates and date, and return whether they are new."""
        series, drivers = self._series(), self.drivers
        label = self._at if at is None else coming_label(series.index, at)
        if covariates is not None:
            if drivers is None:
                self._check_takes_covariates(is_first=False)
            assert drivers is not None
            drivers = drivers.with_coming(covariates)
        if drivers is not None:
            drivers.through(_stage_ahead(series, label))
        return self._update(series, drivers, label, is_new=False)

    def _update(
        self, series: Series, drivers: Drivers | None, at: pd.Index | None, is_new: bool
    ) -> bool:
        if not is_new and (drivers is not self.drivers or at is not self._at):
            before, after = _ahead(series, self.drivers, self._at), _ahead(series, drivers, at)
            is_new = not before.equals(after)
        self.series, self.drivers, self._at = series, drivers, at
        if is_new:
            self._forecast, self._is_current = None, False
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

    def _check_param_bounds(self, series: Series) -> None:
        family = getattr(self.regime_model, "emission", None)
        if self.param_bounds is not None and family is not None and hasattr(family, "param_box"):
            box = family.param_box(series)
            if box is not None and not getattr(self.regime_model, "takes_covariates", False):
                self._limited(box, family)

    def _series(self) -> Series:
        if self.series is None:
            raise ValueError("There are no data yet. Call `observe(history)` first.")
        return self.series

    def forecast(self) -> Forecast:
        """The current forecast, to look at."""
        series = self._series()
        if self._forecast is None:
            sampled = self.fitted if self._is_current else None
            self._forecast = self._clip(sampled or self._fit(series))
        return self._forecast

    def act_on_forecast(self) -> Forecast:
        """The same, for a step that depends on it: later fits go on from this one."""
        forecast = self.forecast()
        self.fitted, self._fitted_series, self._is_current = forecast.sampled, self.series, True
        return forecast

    def _fit(self, series: Series) -> RegimePosterior:
        seed = int(self.settings.rng(Stream.POSTERIOR, self.num_stages).integers(2**31))
        known: dict[str, Any] = {} if self._at is None else {"at": self._at[0]}
        if self.drivers is not None:
            known["covariates"] = self.drivers.through(_stage_ahead(series, self._at))
        return self.regime_model.fit(
            series, self.settings.num_samples, seed, warm_start=self.fitted, **known
        )

    def _clip(self, posterior: RegimePosterior) -> Forecast:
        drawn = posterior.scenarios()
        box = self._limited(drawn.box, drawn.family)
        params = drawn.params.clip(*box)
        mass = float((drawn.weights * (params != drawn.params).any(-1)).sum(-1).mean())
        if mass > _MUCH_CLIPPED:
            warnings.warn(
                f"Over {_MUCH_CLIPPED:.0%} of the forecast lies outside the box for the input "
                "parameters and is simulated at its edge. Widen `param_bounds` if you set them; if "
                "not, the priors or the number of regimes do not suit the data. See "
                "`Decision.clipped`.",
                stacklevel=6,
            )
        typical = None if drawn.typical is None else drawn.typical.clip(*box)
        scenarios = replace(drawn, params=params, box=box, typical=typical)
        return Forecast(posterior, posterior.with_params(params), scenarios, mass)

    def _limited(self, box: np.ndarray, family: Family) -> np.ndarray:
        """`box`, held within the user's `param_bounds`."""
        if self.param_bounds is None:
            return box
        if self.param_bounds.shape != box.shape:
            raise ValueError(
                f"`param_bounds` must be 2 x {box.shape[1]}, one column for each parameter of "
                f"the family on these data; got shape {self.param_bounds.shape}."
            )
        limited = box.clip(*self.param_bounds)
        if (limited != box).any():
            family.check_params(limited)
        return limited

    def to_state(self) -> dict[str, Any]:
        series, seen, fitted = self.series, self._fitted_series, self.fitted
        is_revised = (
            seen is not None and seen is not series and not self._series().starts_with(seen)
        )
        return {
            "series": None if series is None else series.to_state(),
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
        self.drivers = None if state["drivers"] is None else Drivers.from_state(state["drivers"])
        self._at = None if state["at"] is None else index_from_state(state["at"])
        if state["posterior"] is not None:
            revised = state["fitted_series"]
            seen = Series.from_state(revised) if revised else self.series.head(state["num_fitted"])
            self.fitted = posterior_from_state(state["posterior"], self.regime_model, seen)
            self._fitted_series, self._is_current = seen, state["is_current"]


def _stage_ahead(series: Series, at: pd.Index | None) -> pd.Index:
    if at is not None:
        return at
    return next_dates(series.index, 1) if is_dated(series.index) else pd.Index([series.num_stages])


def _ahead(series: Series, drivers: Drivers | None, at: pd.Index | None) -> pd.DataFrame:
    """All that a fit is given beside the series, in a form that can be compared."""
    label = _stage_ahead(series, at)
    try:
        return pd.DataFrame(index=label) if drivers is None else drivers.through(label)
    except ValueError:  # the coming stage's covariates are yet to be given
        return pd.DataFrame()
