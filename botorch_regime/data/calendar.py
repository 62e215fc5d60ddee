"""The calendar that a series keeps: its step, its opening hours and its closed days."""

import numpy as np
import pandas as pd

from botorch_regime.data.zones import localize, wall_clock

_RECENT = 60  # stages that show the step
_WEEKS = 8  # weeks that show the opening hours
_FIT = 0.75  # the share of dates that a calendar must explain
_DAY = np.timedelta64(1, "D")
_HOUR = np.timedelta64(1, "h")
_NO_TIME = 0 * _DAY
_HOLIDAY_MEMORY = 1500 * _DAY
_MONTH_ANCHORS = (
    pd.offsets.MonthBegin,
    pd.offsets.MonthEnd,
    pd.offsets.BMonthBegin,
    pd.offsets.BMonthEnd,
)


def is_dated(index: pd.Index | None) -> bool:
    """Whether the labels are points in time, and so have an order to respect."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def next_dates(index: pd.Index, count: int) -> pd.Index:
    """The labels of the `count` stages that follow `index`.

    Dates keep to the hours and weekdays on which the series has lately been open, and skip a day
    of the year that it skipped in each of two or more years. Dates with no pattern are followed by
    NaT, since any date would be made up. Whole numbers count on, and other labels give way to
    positions.
    """
    if not is_dated(index):
        if index.dtype.kind not in "iu" or not len(index):
            return pd.RangeIndex(len(index), len(index) + count, name=index.name)
        steps = np.diff(index[-_RECENT:].to_numpy(np.int64))
        step = int(steps[steps > 0].min()) if (steps > 0).any() else 1
        last = int(index[-1])
        return pd.RangeIndex(last + step, last + step * (count + 1), step, name=index.name)
    coming = None
    if count and len(index) and not pd.isna(index[-1]):
        known = index.dropna() if index.hasnans else index
        if isinstance(known, pd.PeriodIndex):
            coming = _next_periods(known, count)
        elif isinstance(known, pd.TimedeltaIndex):
            coming = _by_usual_step(known.to_numpy(), count)
        elif len(known) > 2:
            coming = _next_times(known, count)
    return pd.Index([pd.NaT] * count if coming is None else coming, index.dtype, name=index.name)


def are_events(dates: pd.DatetimeIndex) -> bool:
    """Whether sorted dates fall at random, as sales do, and not on a calendar or near one."""
    gaps = np.diff(dates.asi8[-5000:])
    gaps = gaps[gaps > 0]
    if len(gaps) < 2 or np.mean(np.abs(gaps / np.median(gaps) - 1) < 0.2) > 0.5:
        return False
    return bool(pd.isna(next_dates(dates[-5000:].unique(), 1)[0]))


def _next_periods(index: pd.PeriodIndex, count: int) -> pd.Index:
    if len(index) > 2 and (np.diff(index.asi8[-_RECENT:]) != index.freq.n).any():
        coming = _next_times(index.to_timestamp(), count)
        if coming is not None:
            return coming.to_period(index.freq)
    return pd.period_range(index[-1] + 1, periods=count)


def _next_times(index: pd.DatetimeIndex, count: int) -> pd.DatetimeIndex | None:
    # The step is always inferred, because an index's frequency would not survive a checkpoint.
    wall = wall_clock(index)
    steps = np.diff(_last(wall, _HOLIDAY_MEMORY))
    is_regular = len(steps) > 1 and (steps == steps[0]).all()
    if index.tz is None and is_regular and _NO_TIME < steps[0] < 28 * _DAY:
        return pd.DatetimeIndex(wall[-1] + steps[0] * np.arange(1, count + 1))
    elapsed = np.diff(index[-_RECENT:].to_numpy(wall.dtype))
    shown = np.diff(wall[-_RECENT:])
    steady = (elapsed == elapsed[0]).all() and elapsed[0] > _NO_TIME
    by_the_clock = elapsed[0] >= _DAY and (shown == shown[0]).all()
    if steady and not by_the_clock and not _ever_closes(wall, elapsed[0]):
        return index[-1:].repeat(count) + elapsed[0] * np.arange(1, count + 1)
    if np.median(shown) >= 28 * _DAY and (months := _by_months(wall, count)) is not None:
        return localize(months, index.tz)
    if np.median(shown) >= 10 * _DAY and (uneven := _by_uneven_periods(wall, count)) is not None:
        return localize(uneven, index.tz)
    offsets = (wall - wall[-1] + _HOUR) % _DAY - _HOUR
    if (abs(offsets) <= _HOUR).all() and (shown >= _DAY - _HOUR).all():
        # Local days that were written in UTC move by an hour when the clocks change.
        wall = wall - offsets
    # Spare dates stand in for those that a change of the clocks removes.
    coming = _by_opening_hours(wall, 2 * count + 60)
    if coming is None:
        coming = _by_usual_step(wall, 2 * count + 60)
    if coming is None:
        return None
    dates = localize(coming, index.tz).unique()
    return dates[dates > index[-1]][:count]


def _ever_closes(wall: np.ndarray, step: np.timedelta64) -> bool:
    """Whether the last weeks have a gap, beyond the hour that a change of the clocks skips."""
    recent = _last(wall, 7 * _WEEKS * _DAY)
    return bool((np.diff(recent) > step + _HOUR).any())


def _by_usual_step(times: np.ndarray, count: int) -> np.ndarray | None:
    steps, counts = np.unique(np.diff(times[-_RECENT:]), return_counts=True)
    if counts.sum() < 2 or counts.max() < _FIT * counts.sum() or not steps[counts.argmax()]:
        return None
    return times[-1] + steps[counts.argmax()] * np.arange(1, count + 1)


def _by_months(wall: np.ndarray, count: int) -> np.ndarray | None:
    recent = pd.DatetimeIndex(wall[-_RECENT:])
    months = _by_usual_step(wall.astype("datetime64[M]"), count)
    if months is None:
        return None
    starts = pd.DatetimeIndex(months.astype(wall.dtype))
    time = recent[-1] - recent[-1].normalize()
    for anchor in _MONTH_ANCHORS:
        if np.mean([anchor().is_on_offset(date) for date in recent]) > 0.9:
            return (starts + anchor(0) + time).to_numpy()
    day = recent.day.max()
    if (recent.day == np.minimum(day, recent.days_in_month)).all():
        days = pd.to_timedelta(np.minimum(day, starts.days_in_month) - 1, unit="D")
        return (starts + days + time).to_numpy()
    return None


def _by_uneven_periods(wall: np.ndarray, count: int) -> np.ndarray | None:
    """Carry on two dates in each month, or a round of lengths such as retail's 4, 4 and 5 weeks."""
    recent = pd.DatetimeIndex(wall[-_RECENT:])
    steps = np.diff(wall[-_RECENT:])
    days = np.unique(np.where(recent.is_month_end, 31, recent.day))
    if len(days) == 2 and len(recent) > 3 and steps.max() < 20 * _DAY:
        months = wall[-1].astype("datetime64[M]") + np.arange(count + 1)[:, None]
        dates = np.minimum(months + (days - 1) * _DAY, months + 1 - _DAY).ravel()
        dates = dates + (wall[-1] - wall[-1].astype("datetime64[D]"))
        return np.asarray(dates[dates > wall[-1]][:count])
    if len(steps) < 6 or (steps % (7 * _DAY)).any():
        return None
    # A year of 53 weeks breaks the round once, so each place takes its usual length.
    rounds = np.sort(steps[len(steps) % 3 :].reshape(-1, 3), axis=0)
    usual = rounds[(len(rounds) - 1) // 2]
    if not np.ptp(usual) or (rounds == usual).mean() < _FIT:
        return None
    return np.asarray(wall[-1] + np.resize(usual, count).cumsum())


def _by_opening_hours(wall: np.ndarray, count: int) -> np.ndarray | None:
    """Carry on the times of the week at which the series has mostly had a stage."""
    recent = _last(wall, 7 * _WEEKS * _DAY)
    dates = recent.astype("datetime64[D]")
    days = np.arange(dates[0], dates[-1] + 1)
    times, slots = np.unique(recent - dates, return_inverse=True)
    if len(recent) < 6 or len(times) > 0.75 * len(recent) or (len(times) == 1 and len(days) < 8):
        return None
    present = np.zeros((len(days), len(times)), dtype=bool)
    present[(dates - dates[0]).astype(int), slots] = True
    grid = days[:, None] + times
    within = (grid >= recent[0]) & (grid <= recent[-1])
    timetable = _timetable(present, within, _weekday(days))
    expected = timetable[_weekday(days)] & within
    explained = (expected & present).sum()
    if explained < _FIT * max(present.sum(), expected.sum()):
        return None
    weeks = 2 * count // timetable.sum() + 3
    ahead = np.arange(dates[-1], dates[-1] + 7 * weeks)
    ahead = ahead[~np.isin(_day_of_year(ahead), _yearly_closures(wall, timetable.sum(1) > 0))]
    coming = (ahead[:, None] + times)[timetable[_weekday(ahead)]]
    coming = coming[coming > wall[-1]][:count]
    return coming if len(coming) == count else None


def _timetable(present: np.ndarray, within: np.ndarray, weekdays: np.ndarray) -> np.ndarray:
    """Weekdays x times of day: whether the series is open. A rare weekday borrows all days'."""
    is_open = present.sum(1) > 0

    def usual(rows: np.ndarray) -> np.ndarray:
        return 2 * present[rows].sum(0) > within[rows].sum(0)

    timetable = np.zeros((7, present.shape[1]), dtype=bool)
    for weekday in range(7):
        rows = weekdays == weekday
        if 2 * is_open[rows].sum() >= rows.sum():
            own = rows & is_open
            timetable[weekday] = usual(own if own.sum() >= 2 else is_open)
    return timetable


def _yearly_closures(wall: np.ndarray, open_weekdays: np.ndarray) -> np.ndarray:
    """Days of the year, such as 25 December, that were closed whenever they could have opened."""
    seen = np.unique(_last(wall, _HOLIDAY_MEMORY).astype("datetime64[D]"))
    days = np.arange(seen[0], seen[-1] + 1)
    days = days[open_weekdays[_weekday(days)]]
    closed, years = np.unique(_day_of_year(days[~np.isin(days, seen)]), return_counts=True)
    return np.setdiff1d(closed[years >= 2], _day_of_year(seen))


def _last(wall: np.ndarray, span: np.timedelta64) -> np.ndarray:
    return wall[np.searchsorted(wall, wall[-1] - span) :]


def _weekday(days: np.ndarray) -> np.ndarray:
    return (days.astype(np.int64) + 3) % 7


def _day_of_year(days: np.ndarray) -> np.ndarray:
    """Month and day as one number, which a leap year does not shift."""
    months = days.astype("datetime64[M]")
    return months.astype(np.int64) % 12 * 31 + (days - months).astype(np.int64)
