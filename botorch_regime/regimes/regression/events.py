"""Holidays, the days around them, and sharp events that return on the same date each year.

Such a stage is kept from the filters, so it cannot spoil their level or their weekly pattern. It is
forecast as an ordinary stage, times the effect that its event has had on earlier occasions.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_regime.data.holidays import Holidays, Names, holidays_within
from botorch_regime.regimes.regression.rows import DAY, Clock, Rows
from botorch_regime.regimes.regression.transforms import row_medians

_OFFSETS = (0, -1, 1, -2, 2)  # days from a holiday; the first that fits a date is the one
_EVIDENT = 3.0  # standard errors
_LARGE = 1.5  # sds
_ONCE = 5.0  # likewise, for an event that has been seen once
_MOST_ANNUAL = 12
_GREATEST_EFFECT = 30.0
_SHRINKAGE = 0.4  # occasions that the other holidays are worth, where there is no noise


class Occasion(NamedTuple):
    """A row that lies `offset` days or weeks from an event. `time` is its second of the day."""

    row: int
    name: str
    offset: int
    is_weekend: bool
    time: int


class Events:
    """Finds the events that matter at a set-up, and then learns their effects row by row.

    Args:
        holidays: The user's.
        rows: Those of the set-up, with a date for each stage if any has one.
        step: The seconds from one stage to the next; NaN without dates.
    """

    def __init__(self, holidays: Holidays | None, rows: Rows, step: float) -> None:
        self._holidays = holidays
        self._annual = dict[int, str]()
        self._span = max(1, round(step / DAY)) if step < 15 * DAY else 0
        self._is_signed = bool((rows.values < 0).any())
        self._offsets = set[int]()
        self._singles = dict[tuple[str, int], float]()
        self._step = step
        self._sums: defaultdict[tuple[object, ...], np.ndarray] = defaultdict(_no_sums)
        self._movable = self._choose_movable(rows.clock) if step >= 15 * DAY else []
        if self._span and (scores := _surprises(rows, step, self._is_signed)) is not None:
            self._choose_holidays(rows.clock, scores)
            scores[self.flags(rows.clock)] = np.nan
            if step > 0.75 * DAY:
                self._choose_annual(rows.clock, scores)

    def _choose_holidays(self, clock: Clock, scores: np.ndarray) -> None:
        """Keeping a stage from the filters has a price, so an effect must be large and steady."""
        named = [each for each in self._named(clock) if not np.isnan(scores[each.row])]
        if not named:
            return
        days = clock.days()
        for offset in _OFFSETS:
            chosen = [each.row for each in named if each.offset == offset and not each.is_weekend]
            own, count = scores[chosen].clip(-5, 5), len(set(days[chosen]))
            # An hour of a holiday may lie to either side, as a lost rush hour and a busy noon do.
            own = np.abs(own) - 0.8 if len(own) > count else own
            if count and abs(own.mean()) > max(_LARGE, _EVIDENT * max(own.std(), 1) / count**0.5):
                self._offsets.add(offset)
        by_event = pd.Series(scores[[e.row for e in named]]).groupby(
            [[e.name for e in named], [e.offset for e in named], days[[e.row for e in named]]]
        )
        for key, own in by_event.mean().groupby(level=[0, 1]):
            # A holiday has been named in advance, so even one occasion can show its effect.
            strength = _consistency(own.to_numpy()) if len(own) > 1 else abs(own.iloc[0]) / _ONCE
            if strength > 1:
                self._singles[key] = strength

    def _choose_annual(self, clock: Clock, scores: np.ndarray) -> None:
        codes = _dates_within(clock.days(), self._span)
        while len(self._annual) < _MOST_ANNUAL:
            sharp, counts = np.unique(codes[np.abs(scores) > _EVIDENT], return_counts=True)
            rows = {int(code): (codes == code).any(axis=1) for code in sharp[counts > 1]}
            strengths = {code: _consistency(scores[own]) for code, own in rows.items()}
            best = max(strengths, key=strengths.__getitem__, default=None)
            if best is None or strengths[best] <= 1:
                return
            month = pd.Timestamp(2000, best // 31 + 1, 1).month_name()
            self._annual[best] = f"{'the week of ' * (self._span > 1)}{best % 31 + 1} {month}"
            scores[rows[best]] = np.nan

    def _choose_movable(self, clock: Clock) -> list[str]:
        names = self._names(clock)
        months = clock.spans(self._step)[0].astype("datetime64[M]").astype(int) % 12
        patterns: dict[bytes, str] = {}
        for name in sorted(set().union(*names)):
            flags = np.array([name in own for own in names])
            if (np.isin(months, months[flags]) & ~flags).any():
                patterns.setdefault(flags.tobytes(), name)
        return list(patterns.values())[:_MOST_ANNUAL]

    def as_covariates(self, clock: Clock) -> dict[str, Any]:
        """In monthly data, a flag for each holiday that moves from month to month.

        Any other holiday is a part of the year's pattern there, and no month is without one.
        """
        names = self._names(clock) if self._movable else []
        return {each: pd.array([each in own for own in names], float) for each in self._movable}

    def _names(self, clock: Clock, shift: int = 0) -> list[Names]:
        """For each stage, the holidays that lie `shift` days before it."""
        if self._holidays is None:
            return []
        starts, stops = clock.spans(self._step)
        return holidays_within(self._holidays, starts - shift, stops - shift)

    def _named(self, clock: Clock) -> Iterator[Occasion]:
        assert clock.seconds is not None
        taken = set[int]()
        for offset in _OFFSETS[: 3 if self._span > 1 else None]:
            for row, names in enumerate(self._names(clock, offset * self._span)):
                if names and row not in taken:
                    taken.add(row)
                    day, time = divmod(clock.seconds[row], DAY)
                    is_weekend = day % 7 >= 5 and self._span == 1
                    yield from (Occasion(row, n, offset, is_weekend, int(time)) for n in names)

    def occasions(self, clock: Clock) -> list[Occasion]:
        """The rows that belong to an event that matters, in order."""
        found = {}
        if self._annual:
            codes = _dates_within(clock.days(), self._span)
            for row, column in np.argwhere(np.isin(codes, list(self._annual))):
                found[row] = Occasion(row, self._annual[codes[row, column]], 0, False, -1)
        named = self._named(clock) if self._offsets or self._singles else ()
        # Where holidays coincide, the one that has mattered most comes last, and so is kept.
        for each in sorted(named, key=lambda each: self._singles.get((each.name, each.offset), 0)):
            if each.offset in self._offsets or each[1:3] in self._singles:
                found[each.row] = each
        return sorted(found.values())

    def flags(self, clock: Clock) -> np.ndarray:
        """Whether each row is one of the `occasions`."""
        return np.isin(np.arange(len(clock.positions)), [e.row for e in self.occasions(clock)])

    def adjusted(
        self, rows: Rows, mean: np.ndarray, sd: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's forecast, given what it would be on an ordinary day. It learns as it goes."""
        mean, sd, values = mean.copy(), sd.copy(), rows.means(rows.values)
        for each in self.occasions(rows.clock):
            row = each.row
            unit = 1.0 if self._is_signed else mean[row]
            effect, effect_sd = self._effect(each, (sd[row] / unit) ** 2)
            if not np.isnan(values[row]):
                seen = (values[row] - mean[row]) / unit
                seen = seen if self._is_signed else min(seen, _GREATEST_EFFECT)
                for key in _keys(each):
                    self._sums[key] += [1, seen, (seen - effect) ** 2]
            factor = 1.0 if self._is_signed else max(1 + effect, 1e-3)
            mean[row] = mean[row] + effect if self._is_signed else mean[row] * factor
            sd[row] = max(sd[row] * factor**0.5, unit * effect_sd * min(factor, 1) ** 0.5)
        return mean, sd

    def _effect(self, occasion: Occasion, noise: float) -> tuple[float, float]:
        """Its own, shrunk towards those of ever wider groups; and the sd of such forecasts."""
        effect, variance = 0.0, noise
        for key in _keys(occasion):
            count, total, squares = self._sums.get(key, _no_sums())
            weight = _SHRINKAGE * noise / (noise + (total / max(count, 1) - effect) ** 2 + 1e-300)
            weight += _SHRINKAGE * (noise / variance + 0.25) * (key[0] == "own")
            effect = (total + weight * effect) / (count + weight) if count else effect
            if key[0] != "own" or occasion.time < 0:
                variance = (squares + variance) / (count + 1)
        return effect, float(np.sqrt(variance))

    def effects(self) -> dict[str, str]:
        """What each event has done on its own day, in words."""
        sums: defaultdict[str, np.ndarray] = defaultdict(_no_sums)
        for key, own in self._sums.items():
            if key[0] == "own" and key[2] == 0:
                sums[str(key[1])] = sums[str(key[1])] + own
        return {
            name: f"{'raises' if total > 0 else 'lowers'} it by "
            + format(abs(total) / count, ".3g" if self._is_signed else ".0%")
            for name, (count, total, _) in sums.items()
        }


def _no_sums() -> np.ndarray:
    """The count of occasions, the sum of their effects, and that of their squared errors."""
    return np.zeros(3)


def _keys(occasion: Occasion) -> list[tuple[object, ...]]:
    """The groups that an occasion belongs to, the widest first. An unnamed event has its own."""
    _, name, offset, is_weekend, time = occasion
    shared: list[tuple[object, ...]] = [("all", offset), ("like", offset, is_weekend, time)]
    return [*(shared if time >= 0 else []), ("own", name, offset, is_weekend, time)]


def _dates_within(days: np.ndarray, span: int) -> np.ndarray:
    """`rows x span`: each day of a stage as 31 times its month plus its day, both from zero."""
    dates = days[:, None] + np.arange(span)
    months = dates.astype("datetime64[M]")
    return np.asarray(months.astype(np.int64) % 12 * 31 + (dates - months).astype(np.int64))


def _consistency(scores: np.ndarray) -> float:
    """Above one if an event's occasions nearly all lie far to the same side."""
    scores = scores[~np.isnan(scores)]
    if len(scores) < 2:
        return 0.0
    weakest = np.sort(scores * np.sign(scores.mean()))[len(scores) // 5]
    return float(weakest / (_EVIDENT + 2 * (len(scores) == 2)) * (1 + 1e-3 * len(scores)))


def _surprises(rows: Rows, step: float, is_signed: bool) -> np.ndarray | None:
    """How far each row lies from the same time in the weeks around it, in robust sds."""
    assert rows.clock.seconds is not None
    times, values = rows.clock.seconds, rows.means(rows.values)
    if len(values) < 20:
        return None
    values = values if is_signed else np.sqrt(values)
    wanted = times[:, None] + max(7 * DAY, step) * np.array([-3, -2, -1, 1, 2, 3])
    places = times.searchsorted(wanted).clip(max=len(times) - 1)
    gaps = values - row_medians(np.where(times[places] == wanted, values[places], np.nan))
    sizes = np.abs(gaps[~np.isnan(gaps)])
    # For a normal, four in five lie within 1.28 sds.
    spread = np.quantile(sizes, 0.8) / 1.28 if len(sizes) >= 10 else 0.0
    return gaps / spread if spread > 0 else None
