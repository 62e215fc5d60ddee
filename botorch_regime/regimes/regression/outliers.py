"""Values that would mislead a regression: mistyped ones, and those before a break in level."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from botorch_regime.regimes.regression.rows import Rows

_STRAY_REACH = 6.0  # ranges of the values so far
_STRAY_MEMORY = 30  # observations within which a second stray confirms the first
_KEPT = 16  # strays that a later one is compared with
_LEAST_SURPRISE = 7.0  # minus the log chance of the leading zeros, at the later share of zeros
_FEWEST_BEFORE = 5
_ENOUGH_SINCE = 42  # observations after a jump, with which the earlier ones can be done without


class _Stray(NamedTuple):
    """An observation far outside the range, whose `marks` say what is rare about its stage."""

    position: int
    value: float
    marks: np.ndarray

    def is_like(self, other: _Stray) -> bool:
        """The very same value again is a code, such as 9999."""
        return other.value not in (0, self.value) and 0.2 < self.value / other.value < 5


class StrayGuard:
    """Holds a value that lies far outside all before it to the edge of their range.

    A second such value is believed if it comes soon after, so a real jump costs one stage. So is
    one that shares with the first a rare value of a covariate, or a rare place in the calendar.

    Args:
        rows: Observations whose bulk gives the first range.
    """

    def __init__(self, rows: Rows) -> None:
        values = rows.values
        low, high = np.quantile(values, [0.05, 0.95], method="nearest")
        ordered = np.sort(values)
        if len(values) > 5:
            low, high = max(low, ordered[1]), min(high, ordered[-2])
        # Of a few values, or of equal ones, the range says little.
        least = max(abs(low), abs(high)) if len(values) < 10 or low == high else 0.0
        if (values % 1 == 0).all():
            least = max(least, 3.0)
        self._low, self._high, self._least = low, high, least
        self._usual = rows.usual_covariates()
        self._strays = deque[_Stray](maxlen=_KEPT)
        self._num_seen = 0

    def leaps(self, winsorized: np.ndarray) -> np.ndarray:
        """Whether each of the next values, once winsorized, is a stray that has been believed."""
        low = np.minimum.accumulate(np.r_[self._low, winsorized])[:-1]
        high = np.maximum.accumulate(np.r_[self._high, winsorized])[:-1]
        reach = _STRAY_REACH * np.maximum(high - low, self._least)
        return np.asarray((reach > 0) & ((winsorized > high + reach) | (winsorized < low - reach)))

    def winsorize(self, rows: Rows) -> Rows:
        """The next ``rows``, with strays held back."""
        values, marks = rows.values.copy(), None
        for i in np.flatnonzero((values < self._low) | (values > self._high)):
            edge = min(max(values[i], self._low), self._high)
            reach = _STRAY_REACH * max(self._high - self._low, self._least)
            if 0 < reach < abs(values[i] - edge):
                marks = self._marks(rows) if marks is None else marks
                stray = _Stray(self._num_seen + int(i), values[i], marks[rows.stages[i]].copy())
                values[i] = values[i] if self._is_believed(stray) else edge
                self._strays.append(stray)
            self._low, self._high = min(self._low, values[i]), max(self._high, values[i])
        self._num_seen += len(values)
        return replace(rows, values=values)

    def _marks(self, rows: Rows) -> np.ndarray:
        unusual = rows.unusual_beside(self._usual)
        return np.hstack([np.where(unusual, unusual, np.nan), rows.clock.rare_slots()])

    def _is_believed(self, stray: _Stray) -> bool:
        if not self._strays:
            return False
        last = self._strays[-1]
        age = stray.position - last.position
        if age == 1 or (age <= _STRAY_MEMORY and stray.is_like(last)):
            return True
        return any(stray.is_like(e) and (stray.marks == e.marks).any() for e in self._strays)


@dataclass(frozen=True)
class Break:
    """How the values before a position are read.

    Attributes:
        position: The first stage after the break; zero if there has been none.
        factor: What earlier values are multiplied by. With NaN they are left out.
        shift: What is then added to them.
        limits: Values outside these show that the break was not the last.
    """

    position: int = 0
    factor: float = 1.0
    shift: float = 0.0
    limits: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def find(cls, rows: Rows) -> Break:
        """The last break among the rows of a set-up."""
        values, positions = rows.values, rows.clock.positions[rows.stages]
        first = int((values != 0).argmax())
        if first >= _FEWEST_BEFORE and (values >= 0).all():
            later = values[first:]
            zeros = ((later == 0).sum() + 0.5) / (len(later) + 1)
            # One small sale is as likely to be a slow item's as a new one's.
            is_plain = np.count_nonzero(later) >= 3 or later[0] >= 5
            is_launch = is_plain and -first * math.log(zeros) > _LEAST_SURPRISE
            if is_launch or np.count_nonzero(later) < 3:
                return cls(int(positions[first]), math.nan if is_launch else 1.0)
        return cls._jump(rows, positions)

    @classmethod
    def _jump(cls, rows: Rows, positions: np.ndarray) -> Break:
        values, winsorized = rows.values, StrayGuard(rows).winsorize(rows).values
        low, high = np.minimum.accumulate(winsorized)[:-1], np.maximum.accumulate(winsorized)[:-1]
        reach = _STRAY_REACH * np.maximum(high - low, 3.0 * (values % 1 == 0).all())
        least, most = (f.accumulate(values[::-1])[::-1][1:] for f in (np.minimum, np.maximum))
        rises = (values[1:] > high + reach) & (least > high + reach / 2)
        falls = (values[1:] < low - reach) & (most < low - reach / 2)
        found = np.flatnonzero((rises | falls) & (high > low))
        found = found[(found >= 2 * _FEWEST_BEFORE) & (positions[found + 1] < positions[-1])]
        # While a covariate stays unusual, it may be what has moved the series.
        unusual = rows.unusual_beside(rows.usual_covariates())
        if not len(found) or unusual[rows.stages[found[0] + 1] :].all(axis=0).any():
            return cls()
        at = found[0] + 1
        before = np.mean(winsorized[:at][-_ENOUGH_SINCE:])
        since = np.mean(values[at:][:_ENOUGH_SINCE])
        edge = (high + reach / 2 if since > before else low - reach / 2)[at - 1]
        limits = (edge, math.inf) if since > before else (-math.inf, edge)
        if len(values) - at >= _ENOUGH_SINCE:
            return cls(int(positions[at]), math.nan, 0.0, limits)
        if (values >= 0).all():
            return cls(int(positions[at]), since / before, 0.0, limits)
        return cls(int(positions[at]), 1.0, since - before, limits)

    def applied(self, rows: Rows) -> Rows:
        """The rows with the earlier values brought to the present level, or left out."""
        is_early = rows.clock.positions < self.position
        if math.isnan(self.factor):
            return rows.without(is_early)
        if not is_early.any():
            return rows
        moved = rows.values * self.factor + self.shift
        is_whole = rows.values % 1 == 0
        if self.factor < 1:
            # Thinned counts are as noisy as small counts are; scaled ones would be too steady.
            places = np.random.default_rng(0).random(self.position)
            places = places[rows.clock.positions[rows.stages].clip(max=self.position - 1)]
            thinned = stats.binom.ppf(places, rows.values.round(), self.factor)
            moved = np.where(is_whole & (rows.values >= 0), thinned, moved)
        moved = np.where(is_whole, moved.round(), moved)
        return replace(rows, values=np.where(is_early[rows.stages], moved, rows.values))
