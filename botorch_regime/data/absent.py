"""What a date without a row means: zero, a missing value, or a day that was closed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import next_dates
from botorch_regime.data.periods import Periods, closed_periods
from botorch_regime.data.table import Table
from botorch_regime.data.zones import wall_clock

EMPTY = ("auto", "zero", "missing", "closed")
MAX_CELLS = 50_000_000
_DAY = np.timedelta64(1, "D")
# A table writes its zeros down if it has this many for each cell that might be one left out.
_WRITTEN_ZEROS = 0.1
# A series began late if chance would so seldom put all its rows at the end.
_CHANCE = 0.01


def with_zeros(table: Table, empty: str | None) -> Table:
    """A long table's cells, with zeros in the absent ones where `empty` says so."""
    if empty not in ("auto", "zero"):
        return table
    is_zero = ~table.is_sent & _has_begun(table.is_sent)
    if empty == "auto":
        is_zero &= leaves_zeros_out(table.values, is_zero)
    return replace(table, values=np.where(is_zero, 0.0, table.values))


def leaves_zeros_out(values: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """For each column of `periods x series`, whether its `absent` periods are zeros.

    They are missing if the series has a row in most periods and never comes near zero, or if the
    table writes its zeros down.
    """
    is_seen = ~np.isnan(values)
    counts = is_seen.sum(axis=0)
    ranks = np.outer([0.05, 0.5], counts.clip(min=1) - 1).astype(int)
    low, middle = np.take_along_axis(np.sort(np.abs(values), axis=0), ranks, axis=0)
    spans = len(values) - is_seen.argmax(axis=0) - is_seen[::-1].argmax(axis=0)
    is_far_from_zero = (low >= np.maximum(5, 0.2 * middle)) & (counts > 0.7 * spans)
    writes_zeros = (values == 0).sum() > _WRITTEN_ZEROS * absent[:, ~is_far_from_zero].sum()
    return np.asarray(~is_far_from_zero & ~writes_zeros)


def _has_begun(is_sent: np.ndarray) -> np.ndarray:
    """Whether each series existed in each stage. A slow one may have, well before its first row."""
    share = 1 - is_sent.argmax(axis=0) / len(is_sent)
    is_slow = share ** is_sent.sum(axis=0) > _CHANCE
    return np.asarray(np.logical_or.accumulate(is_sent) | (is_slow & is_sent.any(axis=0)))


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
    is_open = (empty != "auto") | ~closed_periods(periods, totals)
    labels = periods.starts[is_open].rename(index.name)
    labels = labels.to_period(index.freq) if isinstance(index, pd.PeriodIndex) else labels
    return table.take(stages[is_open], labels)


def _periods(dates: pd.DatetimeIndex, most: int) -> Periods | None:
    """The evenly spaced dates among which these lie; None if they keep an uneven calendar."""
    gaps = np.diff(wall_clock(dates))
    if (gaps % _DAY).any():
        gaps = np.diff(dates.to_numpy(gaps.dtype.str.replace("m8", "M8")))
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
