"""The seasons of a series: from its calendar, from its values, or as the user lists them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import ndimage, optimize, special, stats

from botorch_regime.regimes.regression.rows import DAY, WEEK, YEAR, Clock

CALENDAR_NAMES = ("day", "week", "month", "year")
MAX_PERIOD = 100_000
_LONGEST_SEARCHED = 400
_HARMONICS_SEARCHED = 30
_SHORT = 100  # stages, below which a spectrum has too few frequencies to show its background
_FALSE_ALARM = 1e-3
# These two are in multiples of the spectrum's background.
_HARMONIC_PRICE = 2.5
_EVIDENCE = 12.0


@dataclass(frozen=True)
class Season:
    """A cycle, divided into slots.

    Attributes:
        name: One of ``CALENDAR_NAMES``, or "cycle" for a cycle of stages.
        period: The number of stages in one cycle, leaving out those when the series is closed.
        size: The number of slots, closed ones included.
        is_working: Whether a month's slots count its working days, as paydays do.
    """

    name: Literal["day", "week", "month", "year", "cycle"]
    period: float
    size: int
    is_working: bool = False

    def phase(self, clock: Clock) -> np.ndarray:
        """How far through the cycle each stage is, from 0 to 1."""
        if self.name == "cycle":
            return clock.positions % self.period / self.period
        assert clock.seconds is not None
        if self.name in ("day", "week"):
            length = DAY if self.name == "day" else WEEK
            return clock.seconds % length / length
        days = clock.days()
        if self.size <= 12:
            return days.astype("datetime64[M]").astype(np.int64) % 12 / 12
        months = days.astype("datetime64[M]")
        if self.is_working:
            passed = np.busday_count(months.astype(days.dtype), days)
            left = np.busday_count(days, (months + 1).astype(days.dtype))
            return np.where(np.is_busday(days), np.where(left <= 3, 31 - left, passed), 25) / 31
        if self.name == "month":  # its last days count back from its end
            passed, left = (days - months).astype(np.int64), (months + 1 - days).astype(np.int64)
            return np.where(left <= 3, 31 - left, passed) / 31
        # Every month has 31 places, so that a date keeps its slot in a leap year.
        if self.size > 366:
            return (months.astype(np.int64) % 12 * 31 + (days - months).astype(np.int64)) / 372
        return np.minimum((days - days.astype("datetime64[Y]")).astype(np.int64), 363) / 364

    def slots(self, clock: Clock) -> np.ndarray:
        """The slot of each stage."""
        return (self.phase(clock) * self.size + 1e-6).astype(np.int64) % self.size

    def __str__(self) -> str:
        kind = {"day": "daily", "cycle": "repeating"}.get(self.name, f"{self.name}ly")
        return f"a {kind} pattern of {self.period:.4g} stages"


def usual_step(clock: Clock) -> float:
    """The seconds from one stage to the next; NaN without dates."""
    steps = np.zeros(0) if clock.seconds is None else np.diff(clock.seconds)
    steps = steps[steps > 0]
    return float(np.quantile(steps, 0.5, method="lower")) if len(steps) else math.nan


def calendar_seasons(clock: Clock) -> list[Season]:
    """The cycles of the calendar that are longer than a stage, shortest first."""
    step = usual_step(clock)
    if clock.seconds is None or math.isnan(step):
        return []
    seasons = []
    if step < 0.75 * DAY:
        slots = min(round(DAY / step), 1440)
        seasons = [Season("day", slots, slots), Season("week", 7 * slots, 7 * slots)]
    elif step < 0.75 * WEEK:
        seasons = [Season("week", 7, 7), Season("month", 30, 31), Season("year", 365, 372)]
    elif (uneven := _uneven_periods(clock, step)) is not None:
        seasons = [uneven]
    elif step < 0.6 * YEAR:
        slots = round(YEAR / step)
        seasons = [Season("year", slots, slots)]
    span = clock.seconds[-1] - clock.seconds[0] + step
    return [_with_open_slots(season, clock, span) for season in seasons]


def _uneven_periods(clock: Clock, step: float) -> Season | None:
    """The year of retail's 4-4-5 months, or of half months, whose dates fit no even slots."""
    assert clock.seconds is not None
    steps = np.diff(clock.seconds)
    steps = steps[(steps > 0) & (steps < 1.5 * step)]
    if not 10 * DAY < step < 40 * DAY or np.mean(np.abs(steps - step) > 0.5 * DAY) < 0.2:
        return None
    count = round(YEAR / steps.mean())
    is_calendar = count == 12 and np.ptp(steps) < 6 * DAY
    return Season("cycle", count, count) if count in (12, 24) and not is_calendar else None


def _with_open_slots(season: Season, clock: Clock, span: float) -> Season:
    if season.name not in ("day", "week") or span < (DAY if season.name == "day" else WEEK):
        return season
    visits = np.bincount(season.slots(clock))
    return Season(season.name, int((visits > 0.3 * visits.max()).sum()), season.size)


def choose_seasons(
    asked: Literal["auto"] | Sequence[float | str], values: np.ndarray, clock: Clock
) -> list[Season]:
    """The seasons for a series with one of ``values`` a stage, shortest first."""
    calendar = calendar_seasons(clock)
    if asked != "auto":
        listed = (_listed(period, calendar) for period in asked)
        return sorted({season for season in listed if season}, key=lambda season: season.period)
    rest, seasons = _whitened(values), []
    for season in calendar:
        if len(values) < season.period * (0.5 if season.name == "year" else 1.0) + 2:
            continue
        # Few series have pay days or month ends, so that season must show itself.
        if season.name == "month":
            kinds = season, replace(season, is_working=True)
            season = min(kinds, key=lambda kind: np.nansum(_without(rest, kind.slots(clock)) ** 2))
            if _chance_of_slots(rest, season.slots(clock)) > _FALSE_ALARM / 2:
                continue
        seasons.append(season)
        rest = _without(rest, season.slots(clock)) if len(values) > 3 * season.period else rest
    for _ in range(1 if calendar else 2):
        periods = _strongest_periods(rest)
        if not periods or any(_is_harmonic(periods[-1], season) for season in seasons):
            break
        # A short cycle that fits only twice or thrice into a new one was a part of it.
        seasons = [
            season
            for season in seasons
            if season.name != "cycle" or periods[-1] / season.period not in (2, 3)
        ]
        periods = periods[-1:] if seasons else periods
        seasons += [Season("cycle", period, period) for period in periods]
        rest = _without(rest, seasons[-1].slots(clock))
    return sorted(seasons, key=lambda season: season.period)


def evident_seasons(seasons: Sequence[Season], values: np.ndarray, clock: Clock) -> list[Season]:
    """Those of ``seasons`` whose slots plainly differ, beyond what the shorter ones explain."""
    rest, evident = _whitened(values), []
    for season in seasons:
        slots = season.slots(clock)
        if len(values) < 3 * season.period or season.size > 366:
            slots = slots * min(season.size, 7 if season.name == "week" else 12) // season.size
        if _chance_of_slots(rest, slots) < _FALSE_ALARM:
            evident.append(season)
            rest = _without(rest, slots)
    return evident


def _listed(period: float | str, calendar: list[Season]) -> Season | None:
    for season in calendar:
        if period == season.name or (
            not isinstance(period, str)
            and season.name != "month"
            and min(abs(period / length - 1) for length in (season.period, season.size)) < 0.005
        ):
            return season
    return None if isinstance(period, str) else Season("cycle", period, round(period))


def _is_harmonic(period: int, season: Season) -> bool:
    """Whether ``period`` is what is left of a season that has been found already."""
    ratio = season.period / period
    if season.name == "cycle":
        return ratio % 1 == 0 or abs(ratio - 1) < 0.05
    is_multiple = period % season.period == 0 and period < 4 * season.period
    return is_multiple or (0.9 < ratio < 7.5 and abs(ratio / round(ratio) - 1) < 0.08)


def _whitened(values: np.ndarray) -> np.ndarray:
    """Normal scores less what the recent ones predict, so that a trend looks like no season."""
    scores = _normal_scores(values)
    if np.sum(np.diff(scores) ** 2) < 0.06 * np.sum(scores**2):
        # Ranks would bend a steady trend, and blur what rides on it.
        values = np.diff(values, prepend=np.nan)
        scores = _normal_scores(values)
    earlier = pd.Series(np.r_[0, scores[:-1]])
    recent = [earlier.ewm(alpha=rate, adjust=False).mean().to_numpy() for rate in (1.0, 0.3, 0.08)]
    table = np.column_stack(recent)
    rest = scores - table @ optimize.nnls(table, scores)[0] if len(scores) > 3 else scores
    return np.where(np.isnan(values), np.nan, rest)


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """The scores by rank. A missing value has those of its neighbours."""
    seen = np.flatnonzero(~np.isnan(values))
    if not len(seen):
        return np.zeros(len(values))
    scores = special.ndtri(stats.rankdata(values[seen]) / (len(seen) + 1))
    return np.interp(np.arange(len(values)), seen, scores)


def _chance_of_slots(values: np.ndarray, slots: np.ndarray) -> float:
    """The p-value of an F test that all slots have one mean."""
    seen = ~np.isnan(values)
    values, slots = values[seen], slots[seen]
    groups = len(np.unique(slots))
    if not 1 < groups < len(values):
        return 1.0
    unexplained, spare = np.sum(_without(values, slots) ** 2) + 1e-9, len(values) - groups
    gain = max(np.sum((values - values.mean()) ** 2) - unexplained, 0)
    return float(special.fdtrc(groups - 1, spare, gain / (groups - 1) / (unexplained / spare)))


def _without(values: np.ndarray, slots: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(values)
    totals = np.bincount(slots, np.where(seen, values, 0))
    return values - (totals / np.maximum(np.bincount(slots, seen), 1))[slots]


def _strongest_periods(values: np.ndarray) -> list[int]:
    """The period whose harmonics stand furthest above the spectrum around them, if any does.

    A much shorter cycle within it comes first, as a day does within a week.
    """
    periods = np.arange(2, min(int(len(values) / 2.5), _LONGEST_SEARCHED) + 1)
    if len(values) < 12 or np.nan_to_num(values).std() < 1e-6:
        return []
    if len(values) < _SHORT:
        chances = [_chance_of_slots(values, np.arange(len(values)) % each) for each in periods]
        return [int(periods[np.argmin(chances)])] if min(chances) < 0.5 * _FALSE_ALARM else []
    values = np.nan_to_num(values)
    padding = 8
    power = np.abs(np.fft.rfft(values - values.mean(), padding * len(values))) ** 2
    background = ndimage.median_filter(power[::padding], 41, mode="mirror") / math.log(2)
    background = np.maximum(background, 0.02 * power.mean())
    height = power / np.repeat(background, padding)[: len(power)]
    frequencies = np.arange(1, _HARMONICS_SEARCHED + 1) / periods[:, None]
    places = np.round(np.minimum(frequencies, 0.5) * padding * len(values)).astype(int)
    # The highest frequency has one degree of freedom, and so a longer tail.
    gains = height[places] * np.where(frequencies == 0.5, 0.5, 1) - _HARMONIC_PRICE
    scores = np.where(frequencies <= 0.5, gains, 0).cumsum(axis=1).max(axis=1)
    best = scores.argmax()
    if scores[best] < _EVIDENCE:
        return []
    divides = (periods[best] % periods == 0) & (scores >= _EVIDENCE)
    period = int(periods[divides & (scores >= 0.7 * scores[best])][0])
    inner = divides & (period % periods == 0) & (5 * periods <= period) & (periods > 3)
    inner &= scores >= 0.25 * scores[best]
    return [int(periods[np.argmax(inner * scores)]), period] if inner.any() else [period]
