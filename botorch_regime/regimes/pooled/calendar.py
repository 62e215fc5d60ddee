"""Which earlier stages are like a given one: by weekday, hour, date, holiday or time of year."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from botorch_regime.data.holidays import Holidays, holidays_within
from botorch_regime.regimes.regression.rows import Clock
from botorch_regime.regimes.regression.seasons import Season, usual_step

_DAY = 86_400.0
_WEEK = 7 * _DAY


def fading_sums(table: np.ndarray, half_life: float) -> np.ndarray:
    """For each row, the sum of it and of those before it, with weights that fade."""
    taps = np.array([[1, 0], [1, -(0.5 ** (1 / half_life))]], dtype=table.dtype)
    return np.asarray(lfilter(taps[0], taps[1], table, axis=0))


class Slots:
    """Stages that share a key, such as their weekday. A key of -1 is shared with none."""

    def __init__(self, keys: np.ndarray, num_past: int) -> None:
        self.keys = keys.astype(np.int64)
        past = self.keys[:num_past]
        self._order = past.argsort(kind="stable")
        self._codes = past[self._order] * len(keys) + self._order
        groups = np.split(self._order, np.flatnonzero(np.diff(past[self._order])) + 1)
        self._groups = [rows for rows in groups if past[rows[0]] >= 0]

    def sums(self, table: np.ndarray, half_life: float) -> np.ndarray:
        """`fading_sums` within each slot, and a last row of zeros."""
        found = np.zeros((len(table) + 1, table.shape[1]), table.dtype)
        for rows in self._groups:
            found[rows] = fading_sums(table[rows], half_life)
        return found

    def latest(self, targets: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """For each target, the last row of its slot before its origin; -1 if there is none."""
        places = self._codes.searchsorted(self.keys[targets] * len(self.keys) + origins) - 1
        rows = self._order[places]
        is_alike = (self.keys[rows] == self.keys[targets]) & (self.keys[rows] >= 0)
        return np.where((places >= 0) & is_alike, rows, -1)


class Calendar:
    """Of some past stages, and the coming ones.

    Args:
        labels: Those of all these stages.
        num_past: How many have gone by.
        holidays: The user's.
        period: The length of the cycle in data without dates; 1 for none.

    Attributes:
        pace: The number of stages in which a level changes as it does in one week of weekly data.
        season: The main cycle: the week, or in monthly data the year.
        others: The other kinds of slot, from the commonest to the rarest.
        years: For one and two years back, each stage's counterpart; negative if it has none.
        marks: `stages x 3`: whether it has a holiday, and whether the next or the last one has.
    """

    def __init__(
        self, labels: pd.Index, num_past: int, holidays: Holidays | None, period: int
    ) -> None:
        self.pace = max(period / 2, 1.0)
        self.years: list[np.ndarray] = []
        self.marks = np.zeros((len(labels), 0))
        keys = [np.arange(len(labels)) % period]
        clock = Clock.of(labels)
        if np.isfinite(step := usual_step(clock)):
            keys = self._read(clock.filled(step), step, holidays)
        self.season, *self.others = (Slots(each, num_past) for each in keys)

    def _read(self, clock: Clock, step: float, holidays: Holidays | None) -> list[np.ndarray]:
        seconds = clock.seconds
        assert seconds is not None
        dates = pd.DatetimeIndex(clock.days())
        if step > 20 * _DAY:
            self.pace = 0.5
            keys = [dates.month.to_numpy()]
        else:
            self.pace = max((len(seconds) - 1) * _WEEK / np.ptp(seconds) / 2, 1.0)
            for years in (1, 2):
                wanted = seconds - 364 * years * _DAY
                places = seconds.searchsorted(wanted - step / 2)
                self.years.append(np.where(seconds[places] < wanted + 4 * _DAY, places, -1))
            keys = [seconds % _WEEK // step if step < 0.5 * _WEEK else np.zeros(len(dates))]
        if step < 0.75 * _DAY:
            keys.append(seconds % _DAY // step)
        if step < 0.5 * _WEEK:
            keys += [Season("month", 31, 31, working).slots(clock) for working in (False, True)]
            keys.append((dates.month * 31 + dates.day).to_numpy())
        if holidays is not None:
            keys.append(self._holiday_keys(clock, step, holidays))
        return keys

    def _holiday_keys(self, clock: Clock, step: float, holidays: Holidays) -> np.ndarray:
        starts, stops = clock.spans(step)
        shifts = [count * (stops - starts) for count in (0, 1, -1)]
        names = [holidays_within(holidays, starts + shift, stops + shift) for shift in shifts]
        self.marks = np.array([[bool(each) for each in own] for own in names], dtype=float).T
        # A stage goes by its own holidays, or else by those of the next stage or the last.
        found = (
            next((f"{i} {n}" for i, n in enumerate(own) if n), None)
            for own in zip(*names, strict=True)
        )
        return pd.factorize(pd.Series(list(found), dtype=object))[0]
