"""Periods of one length, and what one without a row means: zero, missing or closed."""

from __future__ import annotations

import datetime as dt
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import are_events, next_dates
from botorch_regime.data.table import Table
from botorch_regime.data.zones import localize, wall_clock

MAX_PERIODS = 5_000_000
_DAY = np.timedelta64(1, "D")
_WORDS_BY_UNIT = {
    "s": "s sec second",
    "m": "min minute t",
    "h": "h hr hour hourly",
    "D": "d day daily",
    "W": "w week weekly",
    "M": "m ms me mo month monthly",
    "Q": "q qs qe quarter quarterly",
    "Y": "y ys ye year yearly",
}
_UNITS = {word: unit for unit, words in _WORDS_BY_UNIT.items() for word in words.split()}
_MONTHS = {"M": 1, "Q": 3, "Y": 12}
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
EMPTY = ("auto", "zero", "missing", "closed")
# As "auto", for a table of means or the like by period, of which one without rows has none.
NO_SUMS = "no sums"
MAX_CELLS = 50_000_000
# A table writes its zeros down if it has this many for each cell that might be one left out.
_WRITTEN_ZEROS = 0.1
# A series began late if chance would so seldom put all its rows at the end.
_CHANCE = 0.01
_MANY_BLANKS = 0.1  # as a share of a period's rows, beyond the usual one
_CLOSED_WEEKS = 3  # that show a series to be shut on a weekday


@dataclass(frozen=True)
class Periods:
    """Consecutive periods that cover some rows.

    Attributes:
        starts: When each period begins.
        of_row: The period of each row.
        end: When the last period ends.
        length: The length of one, in its own unit: months have no fixed one.
    """

    starts: pd.DatetimeIndex
    of_row: np.ndarray
    end: pd.Timestamp
    length: np.timedelta64

    @classmethod
    def covering(cls, dates: pd.DatetimeIndex, every: object) -> Periods:
        """The periods of length `every` from the first of the sorted `dates` to the last."""
        length, origin = _read_period(every)
        local = dates
        if dates.tz is not None and _is_fixed(length) and length <= np.timedelta64(1, "h"):
            # At a fixed offset, a change of the clocks neither merges nor skips an hour.
            local = dates.tz_convert(dt.timezone(dates[0].utcoffset()))
        wall = wall_clock(local)
        times = wall if _is_fixed(length) else wall.astype("datetime64[M]")
        numbers = (times - origin) // length
        if (count := int(np.ptp(numbers)) + 1) > MAX_PERIODS:
            raise ValueError(
                f"The limit is {MAX_PERIODS:,} periods of {every}, and this table has {count:,}. "
                "Keep the recent rows, or take a longer period."
            )
        edges = origin + length * np.arange(numbers.min(), numbers.max() + 2)
        bounds = localize(edges.astype("datetime64[us]"), local.tz)
        bounds = bounds if dates.tz is None else bounds.tz_convert(dates.tz)
        return cls(bounds[:-1].rename(dates.name), numbers - numbers.min(), bounds[-1], length)

    def unfinished(self, dates: pd.DatetimeIndex) -> tuple[bool, bool]:
        """Whether the rows cover only part of the first period, and only part of the last."""
        if len(self.starts) < 2:
            return False, False
        times = dates.unique()
        coming = next_dates(times, 1)[0]
        if pd.notna(coming):
            sizes = np.bincount(self.of_row[~dates.duplicated()])
            return bool(sizes[0] < 0.9 * np.median(sizes[sizes > 0])), bool(coming < self.end)
        # Events: a period's rows begin later than the others' did, or stop earlier.
        firsts = np.flatnonzero(np.diff(self.of_row, prepend=-1))
        lasts = np.flatnonzero(np.diff(self.of_row, append=-1))
        ends = self.starts[1:].insert(len(self.starts) - 1, self.end)
        left = (ends[self.of_row[firsts]] - dates[firsts]).total_seconds().to_numpy()
        reach = (dates[lasts] - self.starts[self.of_row[lasts]]).total_seconds().to_numpy()
        is_late = _is_short(left[0], left[1:])
        if dates[-1] <= pd.Timestamp.now(dates.tz) < self.end:
            # The last one is still running, so a little earlier is enough.
            return is_late, bool(reach[-1] < 0.95 * np.quantile(reach[:-1], 0.25))
        return is_late, _is_short(reach[-1], reach[:-1])


def _is_short(seconds: float, others: np.ndarray) -> bool:
    return len(others) >= 5 and bool(seconds < 0.9 * np.quantile(others, 0.02))


def _is_fixed(length: np.timedelta64) -> bool:
    return np.datetime_data(length.dtype)[0] != "M"


def _read_period(every: object) -> tuple[np.timedelta64, np.datetime64]:
    """The length of a period, and a time at which one starts. Weeks start on Monday."""
    text = getattr(every, "freqstr", every)
    if hasattr(every, "total_seconds"):
        text = f"{every.total_seconds():.0f}s"
    match = re.fullmatch(r"(\d{0,6}) ?([a-z]+)(?:-([a-z]{3}))?", str(text).strip().lower())
    digits, word, last_day = match.groups("") if match else ("", "", "")
    count = int(digits or 1)
    unit = _UNITS.get(word) or _UNITS.get(word.removesuffix("s"))
    is_unclear = re.fullmatch(r"\d* ?ms?", str(text))  # minutes, months or milliseconds
    is_week = unit == "W" and last_day in _WEEKDAYS
    if not unit or not count or is_unclear or (last_day and not is_week):
        raise ValueError(
            f'`every` must be a period such as "15min", "1h", "1D", "1W" or "1M"; got {every!r}.'
        )
    if unit in _MONTHS:
        return np.timedelta64(count * _MONTHS[unit], "M"), np.datetime64("1970-01")
    monday = np.datetime64("1970-01-05", "us")
    origin = monday + (_WEEKDAYS.index(last_day or "sun") + 1) % 7 * _DAY
    return np.timedelta64(count, unit), origin  # type: ignore[call-overload]


def aggregate(
    frame: pd.DataFrame, of_row: np.ndarray, count: int, how: Mapping[str, str], notes: list[str]
) -> pd.DataFrame:
    """A row for each of `count` groups. One with no rows, or only missing values, is NaN.

    So is a sum of regular readings of which unusually many are blank, since it would be too low.
    """
    rows = frame.reset_index(drop=True)
    groups = rows.groupby(of_row)
    columns = {}
    for name, rule in how.items():
        columns[name] = groups[name].sum(min_count=1) if rule == "sum" else groups[name].agg(rule)
        if rule == "sum" and rows[name].hasnans and _are_readings(frame.index, of_row):
            blanks = rows[name].isna().groupby(of_row).mean()
            is_short = (blanks < 1) & (blanks > blanks[blanks < 1].median() + _MANY_BLANKS)
            columns[name] = columns[name].mask(is_short)
            if is_short.any():
                notes.append(f"Took {is_short.sum():,} partly blank sum(s) of {name!r} as missing.")
    return pd.DataFrame(columns).reindex(range(count))


def _are_readings(dates: pd.DatetimeIndex, of_row: np.ndarray) -> bool:
    return pd.MultiIndex.from_arrays([of_row, dates]).is_unique and not are_events(
        dates.sort_values()
    )


def closed_periods(periods: Periods, sizes: np.ndarray) -> np.ndarray:
    """Which of the periods that have no rows were closed, as against open and quiet.

    Args:
        periods: The periods.
        sizes: How much happened in each: its rows, or their total where each has one row.
    """
    closed = np.zeros(len(sizes), dtype=bool)
    busy = np.bincount(periods.of_row, minlength=len(sizes)) > 0
    if not _is_fixed(periods.length) or periods.length > _DAY:
        return closed
    wall = wall_clock(periods.starts)
    days = wall.astype("datetime64[D]")
    day = (days - days[0]).astype(np.int64)
    day_is_busy = np.bincount(day, busy) > 0
    weekday = np.arange(len(day_is_busy)) % 7
    day_is_closed = _never(weekday, day_is_busy, np.ones(len(weekday), dtype=bool))
    # On a series that is busy whenever it opens, a day with nothing at all is a holiday.
    totals = np.bincount(day, sizes)[day_is_busy]
    low = np.quantile(totals, 0.05)
    if low >= max(5, 0.1 * np.median(totals)) and day_is_busy[~day_is_closed].mean() > 0.8:
        day_is_closed = ~day_is_busy
    closed = day_is_closed[day]
    if periods.length < _DAY:
        time = np.unique(wall - days, return_inverse=True)[1]
        closed |= _never(time, busy, ~closed)
        closed |= _never(time * 7 + day % 7, busy, ~closed, _share(time, busy, ~closed)[time])
    return closed & ~busy


def _share(slot: np.ndarray, busy: np.ndarray, counted: np.ndarray) -> np.ndarray:
    return np.bincount(slot, busy & counted) / np.maximum(np.bincount(slot, counted), 1)


def _never(
    slot: np.ndarray, busy: np.ndarray, counted: np.ndarray, usual: np.ndarray | None = None
) -> np.ndarray:
    """Whether each item's slot is all but always empty, and too often so to be by chance."""
    share, tries = _share(slot, busy, counted), np.bincount(slot, counted)
    if usual is None:
        in_use = counted & (share[slot] > 0.05)
        usual = np.full(len(slot), busy[in_use].mean() if in_use.any() else 0.0)
    chance = (1 - np.minimum(usual, 0.95)) ** tries[slot]
    return (share[slot] <= 0.03) & (chance < 0.003)


def with_zeros(table: Table, empty: str | None, num_filled: int) -> Table:
    """A long table's cells, with zeros in the absent ones where `empty` says so."""
    if empty in (None, "missing", NO_SUMS):
        return table
    absent = ~table.is_sent & _has_begun(table)
    if empty != "zero":
        is_left_out = leaves_zeros_out(table.values, absent, num_filled)
        absent &= is_left_out | _closed_weekdays(table, absent)
    return replace(table, values=np.where(absent, 0.0, table.values))


def leaves_zeros_out(values: np.ndarray, absent: np.ndarray, num_filled: int = 0) -> np.ndarray:
    """For each column of `periods x series`, whether its `absent` periods are zeros.

    They are missing if the series has a row in most periods and never comes near zero, or if the
    table writes its zeros down. That goes by all but `num_filled` of them, which it did not write.
    """
    is_seen = ~np.isnan(values)
    counts = is_seen.sum(axis=0)
    ranks = np.outer([0.05, 0.5], counts.clip(min=1) - 1).astype(int)
    low, middle = np.take_along_axis(np.sort(np.abs(values), axis=0), ranks, axis=0)
    spans = len(values) - is_seen.argmax(axis=0) - is_seen[::-1].argmax(axis=0)
    is_far_from_zero = (low >= np.maximum(5, 0.2 * middle)) & (counts > 0.7 * spans)
    num_written = (values == 0).sum() - num_filled
    writes_zeros = num_written > _WRITTEN_ZEROS * absent[:, ~is_far_from_zero].sum()
    return np.asarray(~is_far_from_zero & ~writes_zeros)


def _has_begun(table: Table) -> np.ndarray:
    """Whether each series existed in each stage. A slow one may have, well before its first row."""
    is_sent = table.is_sent
    firsts = is_sent.argmax(axis=0)
    is_slow = (1 - firsts / len(table)) ** is_sent.sum(axis=0) > _CHANCE
    # A first row without a value announces a new series.
    is_slow &= ~np.isnan(table.values[firsts, np.arange(len(firsts))])
    return np.asarray(np.logical_or.accumulate(is_sent) | is_slow)


def _closed_weekdays(table: Table, absent: np.ndarray) -> np.ndarray:
    """`stages x series`: the weekdays on which a series never has a row, though it usually does."""
    if not isinstance(table.labels, pd.DatetimeIndex):
        return np.zeros_like(absent)
    weekdays = table.labels.day_of_week.to_numpy()
    is_weekday = (weekdays == np.arange(7)[:, None]).astype(np.float32)
    rows = is_weekday @ table.is_sent
    gaps = is_weekday @ absent
    other_gaps = (gaps * (rows > 0)).sum(axis=0)
    is_steady = other_gaps < 0.1 * rows.sum(axis=0)
    return np.asarray(((rows == 0) & (gaps >= _CLOSED_WEEKS) & is_steady)[weekdays])


def on_calendar(table: Table, empty: str | None) -> Table:
    """With the dates on which no series has a row, but for those that were closed."""
    index = table.labels
    dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if empty in (None, "closed") or not isinstance(dates, pd.DatetimeIndex) or len(dates) < 2:
        return table
    periods = _periods(dates, MAX_CELLS // table.values.shape[1])
    if periods is None or len(periods.starts) == len(dates):
        return table
    stages = np.full(len(periods.starts), -1)
    stages[periods.of_row] = np.arange(len(table))
    totals = np.append(np.nansum(np.abs(table.values), axis=1), 0)[stages]
    is_open = (empty not in ("auto", NO_SUMS)) | ~closed_periods(periods, totals)
    labels = periods.starts[is_open].rename(index.name)
    labels = labels.to_period(index.freq) if isinstance(index, pd.PeriodIndex) else labels
    return table.take(stages[is_open], labels)


def _periods(dates: pd.DatetimeIndex, most: int) -> Periods | None:
    """The evenly spaced dates among which these lie; None if they keep an uneven calendar."""
    gaps = np.diff(wall_clock(dates))
    if (gaps % _DAY).any():
        gaps = np.diff(dates.to_numpy(f"datetime64[{dates.unit}]"))
    length = np.gcd.reduce(gaps.astype(np.int64)).astype(gaps.dtype)
    frequency = pd.Timedelta(length) if length % _DAY else f"{length // _DAY}D"
    if gaps.min() >= 28 * _DAY and (dates.is_month_start.all() or dates.is_month_end.all()):
        months = np.gcd.reduce(np.diff(12 * dates.year + dates.month))
        length = np.timedelta64(int(months), "M")
        frequency = f"{months}{'MS' if dates[0].day == 1 else 'ME'}"
    elif length < gaps.min() and pd.notna(next_dates(dates, 1)[0]):
        return None
    elif gaps.sum() // length > most:
        raise ValueError(
            f"The dates run from {dates[0]} to {dates[-1]} in steps of {pd.Timedelta(length)}, and "
            f"the limit is {MAX_CELLS:,} stages x series. Correct a mistyped date, or sum the rows "
            'by period with read_table(data, every="1D", by=...).'
        )
    starts = pd.date_range(dates[0], dates[-1], freq=frequency, unit=dates.unit)
    of_row = starts.get_indexer(dates)
    return None if (of_row < 0).any() else Periods(starts, of_row, starts[-1], length)
