"""`RegimeRegression`: its arguments, its fit, and how it is saved."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from botorch_regime.checks import read_count, read_horizon
from botorch_regime.data.calendar import next_dates
from botorch_regime.data.censoring import read_censored
from botorch_regime.data.covariates import (
    align_covariates,
    check_known,
    frame_from_state,
    frame_to_state,
)
from botorch_regime.data.holidays import read_holidays
from botorch_regime.data.labels import coming_labels, index_from_state, index_to_state, show_label
from botorch_regime.data.series import Series, read_series
from botorch_regime.notices import warn
from botorch_regime.regimes.censoring import completed
from botorch_regime.regimes.diagnostics import RegimeWarning
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.saving import family_from_state, family_to_state
from botorch_regime.regimes.model import RegimeModel, check_series
from botorch_regime.regimes.posterior import PosteriorArrays, RegimePosterior
from botorch_regime.regimes.regression.blend import MAX_REGIMES
from botorch_regime.regimes.regression.column import Arguments
from botorch_regime.regimes.regression.family import ComingRegimes, draw_posterior, support_of
from botorch_regime.regimes.regression.horizon import first_stage
from botorch_regime.regimes.regression.posterior import RegressionPosterior
from botorch_regime.regimes.regression.rows import Clock, Timeline
from botorch_regime.regimes.regression.seasons import CALENDAR_NAMES, MAX_PERIOD, calendar_seasons
from botorch_regime.regimes.regression.tracker import Tracker
from botorch_regime.regimes.regression.transforms import MAX_COVARIATES

_MAX_SEASONS = 5
_MAX_CELLS = 1_000_000  # stages x columns


class RegimeRegression(RegimeModel):
    """A forecast that follows the series' recent level, its seasons, covariates and regimes.

    With no arguments it finds the kind of value, the scale, the seasons and the regimes by itself.
    The input parameter λ is (mean, sd). Several columns have every mean, every sd, and how they
    move together.

    Args:
        emission: What a value can be: "counts", "amounts" (never negative), "intermittent"
            (amounts that are often zero) or "real". An instance of a built-in family, such as
            ``Poisson()``, also sets the distribution within a regime, and for one column λ is
            then that family's. Its priors are not used.
        num_regimes: The number of regimes, from 1 to 8.
        seasons: The periods, in stages, such as ``[24, 168]``; or "day", "week", "month" and
            "year" for dated data. An empty list means none.
        holidays: For dated data: a country code such as "US" or "DE-BY", a list of dates, or a
            dict of such lists by event. Each holiday, and the days around it, gets its own effect.

    Example:
        >>> sales = pd.Series(np.tile([20, 22, 21, 25, 40, 70, 10], 8))
        >>> RegimeRegression().fit(sales, horizon=3).paths(1000).shape
        (1000, 3)
    """

    takes_covariates = True

    def __init__(
        self,
        emission: Emission | str = "auto",
        num_regimes: int | Literal["auto"] = "auto",
        seasons: Literal["auto"] | float | str | Sequence[float | str] | None = "auto",
        holidays: Any = None,
    ) -> None:
        support_of(emission)
        if not (isinstance(num_regimes, str) and num_regimes == "auto"):
            num_regimes = read_count(num_regimes, "num_regimes", 1, MAX_REGIMES)
        self.emission = emission
        self.num_regimes = num_regimes
        self.seasons = _read_seasons(seasons)
        self.holidays = read_holidays(holidays)

    def __repr__(self) -> str:
        given = {name: getattr(self, name) for name in ("emission", "num_regimes", "seasons")}
        given |= {"holidays": self.holidays} if self.holidays else {}
        shown = (f"{name}={value!r}" for name, value in given.items() if value != "auto")
        return f"{type(self).__name__}({', '.join(shown)})"

    def validate(self, series: Any) -> None:
        """Raise a ValueError if the model cannot be fitted to these data. Does not fit it."""
        series = read_series(series)
        check_series(series, 1)
        if series.num_stages * series.num_columns > _MAX_CELLS:
            raise ValueError(
                f"The limit is {_MAX_CELLS:,} stages x columns, and this is "
                f"{series.num_stages * series.num_columns:,}. Use the recent part."
            )
        support = support_of(self.emission)
        if support is not None and len(outside := np.argwhere(~support.holds(series.values))):
            raise ValueError(
                f"The data are outside the support of emission={self.emission!r}: "
                f"{series.describe_row(outside[0][0])} holds {series.values[tuple(outside[0])]}. "
                "Correct it, write NaN to mark it as missing, or leave `emission` out."
            )
        if self.holidays and not isinstance(series.index, pd.DatetimeIndex | pd.PeriodIndex):
            raise ValueError("`holidays` needs data with dates. Give them a date index.")
        named = [name for name in self.seasons if name in CALENDAR_NAMES]
        if named and series.num_stages > 2:
            known = [season.name for season in calendar_seasons(Clock.of(series.index[-500:]))]
            if not set(named) <= set(known):
                raise ValueError(
                    f"seasons lists {named}, but the data's dates allow {known or 'none'}. Give "
                    "the data a date index, or list the periods as numbers of stages."
                )

    def fit(
        self,
        data: Any,
        num_samples: int = 100,
        seed: int | None = None,
        warm_start: RegimePosterior | None = None,
        *,
        covariates: Any = None,
        at: Any = None,
        horizon: int | None = None,
        censored: Any = None,
    ) -> RegressionPosterior:
        """Forecast the next stage, or several.

        Args:
            data: A list, array, tensor or table whose rows are stages, oldest first. NaN is
                missing. Lists of differing lengths are stages of several observations.
            num_samples: The number of draws, ``N``.
            seed: Fixes the draws. Global random state is neither read nor changed.
            warm_start: This model's posterior at an earlier stage. Only the new rows are then
                filtered, and λ keeps its meaning.
            covariates: What is known ahead, as numbers or categories: a row for each stage and
                one for each coming one. A dated table is aligned by date, and may run further.
            at: The date of the coming stage, where it is not the calendar's next; or a list of
                the dates of all coming stages.
            horizon: The number of stages in the posterior's `paths`, up to 1,000.
            censored: Booleans like the data, or the name of one of their columns: true where the
                input was at least the value seen, as on a day that sold out.

        Warns:
            RegimeWarning: If the last value looks mistyped, or a new one is outside the support
                that ``warm_start`` has fixed.
        """
        self.check_fit_arguments(num_samples, seed, covariates)
        series, flags = read_censored(data, censored)
        self.validate(series)
        earlier = self._checked_warm_start(warm_start, series)
        coming = coming_labels(series.index, at, read_horizon(horizon))
        labels = series.index.append(coming)
        frame = _read_covariates(covariates, labels, series, earlier)
        if frame is not None:
            check_known(frame, coming)
        if flags is not None:
            past = None if frame is None else frame.iloc[: series.num_stages]
            series = completed(self, series, flags, getattr(earlier, "series", None), seed, past)
        ahead = Timeline(series, labels, frame)
        timeline = ahead.one_step()
        tracker = self._tracker_for(timeline, earlier)
        tracker.advance(timeline, series.num_stages + 1)
        _warn_of_odd_values(tracker, series, earlier)
        firsts = tracker.coming if at is None else first_stage(tracker, timeline)
        columns = [
            ComingRegimes(column.support, first.take(0), column.moves(), column.structure.switches)
            for column, first in zip(tracker.columns, firsts, strict=True)
        ]
        rng = np.random.default_rng(seed)
        arrays = draw_posterior(
            columns, tracker.links(), num_samples, series.num_stages, self.emission, rng
        )
        return RegressionPosterior(arrays, ahead, tracker)

    def one_step_quantiles(
        self, series: Series, levels: np.ndarray, start: int, seed: int | None, covariates: Any
    ) -> np.ndarray:
        """The quantiles of a fit at ``start`` and of its warm starts. Nothing here is random."""
        if np.isnan(series.head(start).values).all(axis=0).any():
            raise ValueError(f"A column has no value before start={start}. Start later.")
        timeline = Timeline(series, series.index, _history_covariates(covariates, series))
        found = []
        first = start
        while first < series.num_stages:
            tracker = Tracker(self._settings(), timeline, first)
            tracker.advance(timeline, first)
            stop = min(tracker.lasts_until(timeline, first), series.num_stages)
            found.append(tracker.quantiles(timeline, stop, levels))
            first = stop
        return np.concatenate(found)

    def hindsight_quantiles(
        self, series: Series, levels: np.ndarray, start: int, seed: int | None, covariates: Any
    ) -> np.ndarray:
        """One set-up, from all the rows, serves for every stage unless the level has jumped."""
        timeline = Timeline(series, series.index, _history_covariates(covariates, series))
        tracker = Tracker(self._settings(), timeline, series.num_stages)
        if any(column.last_break.position for column in tracker.columns):
            return self.one_step_quantiles(series, levels, start, seed, covariates)
        tracker.advance(timeline, start)
        return tracker.quantiles(timeline, series.num_stages, levels)

    def _settings(self) -> Arguments:
        return Arguments(self.emission, self.num_regimes, self.seasons, self.holidays)

    def _checked_warm_start(
        self, warm_start: RegimePosterior | None, series: Series
    ) -> RegressionPosterior | None:
        if warm_start is None:
            return None
        if not isinstance(warm_start, RegimePosterior):
            raise TypeError(f"warm_start must be a RegimePosterior, got {warm_start!r:.80}.")
        if (
            not isinstance(warm_start, RegressionPosterior)
            or repr(warm_start.tracker.settings) != repr(self._settings())
            or len(warm_start.tracker.columns) != series.num_columns
        ):
            raise ValueError(
                f"warm_start is a posterior of another model or of other columns, which {self!r} "
                "cannot continue. Pass a posterior of the same model, or none."
            )
        return warm_start

    def _tracker_for(self, timeline: Timeline, earlier: RegressionPosterior | None) -> Tracker:
        total = timeline.series.num_stages
        if earlier is None:
            return Tracker(self._settings(), timeline, total)
        tracker = earlier.tracker
        continues = timeline.continues(earlier.timeline)
        if continues and total < tracker.lasts_until(timeline, tracker.num_seen):
            return tracker.copy()
        return Tracker(self._settings(), timeline, total, tracker.supports)

    def to_state(self) -> dict[str, Any]:
        """The settings as plain data."""
        emission = self.emission
        return {
            "emission": emission if isinstance(emission, str) else family_to_state(emission),
            "settings": {"num_regimes": self.num_regimes, "seasons": self.seasons}
            | ({"holidays": self.holidays} if self.holidays else {}),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any], emission: Emission | None = None) -> Self:
        """Undo `to_state`."""
        saved = state["emission"]
        family = saved if isinstance(saved, str) else family_from_state(saved, emission)
        return cls(family, **state["settings"])

    def posterior_to_state(self, posterior: RegimePosterior) -> dict[str, Any] | None:
        """The draws, and what it takes to filter the series again just as it was."""
        if not isinstance(posterior, RegressionPosterior):
            return None
        frame = posterior.ahead.covariates
        return {
            **posterior.to_numpy()._asdict(),
            "supports": list(posterior.tracker.supports),
            "set_up_at": posterior.tracker.set_up_at,
            "coming": index_to_state(posterior.ahead.labels[-posterior.horizon :]),
            "covariates": None if frame is None else frame_to_state(frame),
        }

    def posterior_from_state(self, state: dict[str, Any], series: Series) -> RegressionPosterior:
        """Undo `posterior_to_state`, given the data of that fit."""
        frame = None if state["covariates"] is None else frame_from_state(state["covariates"])
        ahead = Timeline(series, series.index.append(index_from_state(state["coming"])), frame)
        timeline = ahead.one_step()
        tracker = Tracker(self._settings(), timeline, state["set_up_at"], tuple(state["supports"]))
        tracker.advance(timeline, series.num_stages + 1)
        arrays = PosteriorArrays(*(state[name] for name in PosteriorArrays._fields))
        return RegressionPosterior(arrays, ahead, tracker)


def _read_seasons(seasons: object) -> Literal["auto"] | list[float | str]:
    if isinstance(seasons, str) and seasons == "auto":
        return "auto"
    if isinstance(seasons, str) or not isinstance(seasons, Iterable):
        seasons = [] if seasons is None else [seasons]
    periods: list[float | str] = []
    for period in seasons:
        if isinstance(period, str) and period in CALENDAR_NAMES:
            periods.append(period)
        elif isinstance(period, numbers.Real) and 2 <= float(period) <= MAX_PERIOD:
            periods.append(int(float(period)) if float(period).is_integer() else float(period))
        else:
            raise ValueError(
                f"seasons must be 'auto', or list periods from 2 to {MAX_PERIOD:,} stages or any "
                f"of {list(CALENDAR_NAMES)}; got {period!r:.80}."
            )
    if len(periods) > _MAX_SEASONS:
        raise ValueError(f"The limit is {_MAX_SEASONS} seasons; got {len(periods)}.")
    return periods


def _read_covariates(
    covariates: object, labels: pd.Index, series: Series, earlier: RegressionPosterior | None
) -> pd.DataFrame | None:
    like = None if earlier is None else earlier.timeline.covariates
    if covariates is None:
        if like is not None:
            raise ValueError(
                f"The earlier fit had the covariates {list(like.columns)}, and this one has none. "
                "Give the same covariates every time."
            )
        return None
    frame = align_covariates(covariates, labels, like=like, series=series)
    if frame.shape[1] > MAX_COVARIATES:
        raise ValueError(
            f"The limit is {MAX_COVARIATES} covariates, and there are {frame.shape[1]}. Keep those "
            "that matter most, or give your own forecast from them as one covariate."
        )
    return frame


def _history_covariates(covariates: object, series: Series) -> pd.DataFrame | None:
    """A row for each stage. The table that `fit` takes, with one row more, serves too."""
    try:
        return _read_covariates(covariates, series.index, series, None)
    except ValueError as error:
        labels = series.index.append(next_dates(series.index, 1))
        try:
            frame = _read_covariates(covariates, labels, series, None)
        except ValueError:
            raise error from None
        return None if frame is None else frame.iloc[:-1]


def _warn_of_odd_values(
    tracker: Tracker, series: Series, earlier: RegressionPosterior | None
) -> None:
    first = series.num_stages if earlier is None else earlier.tracker.num_seen
    begin = series.offsets[min(first, series.num_stages)]
    for position, column in enumerate(tracker.columns):
        outside = begin + np.flatnonzero(~column.support.holds(series.values[begin:, position]))
        if column.strays[-1:] == [series.num_stages - 1]:
            message = (
                f"The last stage ({show_label(series.index[-1])}) lies far outside all earlier "
                "values, and is read as the nearest of them. If it is mistyped, correct it; if it "
                "is real, the forecast will follow once the next stage confirms it."
            )
        elif len(outside):
            message = (
                f"The first fit took the values to be {column.support.name}, but "
                f"{series.describe_row(outside[0])} holds {series.values[outside[0], position]}. "
                "Forecasts keep to that support, on which the simulations so far rest. If the "
                "value is right, start again with emission='real' or 'amounts'."
            )
        else:
            continue
        warn(message, RegimeWarning)
