"""The guard against mistyped values."""

from __future__ import annotations

import copy

import numpy as np

from botorch_regime.jit import compiled
from botorch_regime.regimes.regression.rows import Rows

STRAY_REACH = 6.0  # ranges of the values so far
_STRAY_MEMORY = 30  # observations within which a second stray confirms the first
_KEPT = 16  # strays that a later one is compared with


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
        self._state = np.array([low, high, least, np.nan, np.inf, 0])
        self._usual = rows.usual_covariates()
        self._earlier = np.full((_KEPT, 1 + len(self._usual) + 3), np.nan)

    def copy(self) -> StrayGuard:
        """A guard that can go on without changing this one."""
        other = copy.copy(self)
        other._state, other._earlier = self._state.copy(), self._earlier.copy()
        return other

    def leaps(self, tamed: np.ndarray) -> np.ndarray:
        """Whether each of the next values, once tamed, is a stray that has been believed."""
        low = np.minimum.accumulate(np.r_[self._state[0], tamed])[:-1]
        high = np.maximum.accumulate(np.r_[self._state[1], tamed])[:-1]
        reach = STRAY_REACH * np.maximum(high - low, self._state[2])
        return np.asarray((reach > 0) & ((tamed > high + reach) | (tamed < low - reach)))

    def tame(self, rows: Rows) -> np.ndarray:
        """The values of the next ``rows``, with strays held back."""
        tamed = rows.values.copy()
        if np.any((tamed < self._state[0]) | (tamed > self._state[1])):
            unusual = rows.unusual_beside(self._usual)
            marks = np.hstack([np.where(unusual, unusual, np.nan), rows.clock.rare_slots()])
            _tame(tamed, marks[rows.stages], self._state, self._earlier)
        else:
            self._state[4] += len(tamed)
        return tamed


@compiled
def _tame(values: np.ndarray, marks: np.ndarray, state: np.ndarray, earlier: np.ndarray) -> None:
    low, high, least, suspect, age = state[0], state[1], state[2], state[3], state[4]
    for t in range(len(values)):
        edge = min(max(values[t], low), high)
        beyond, width = values[t] - edge, max(high - low, least)
        age += 1
        if width > 0 and abs(beyond) > STRAY_REACH * width:
            is_echoed = _is_like(values[t], suspect) and age <= _STRAY_MEMORY
            place = int(state[5]) % len(earlier)
            for m in range(marks.shape[1]):
                for e in range(len(earlier)):
                    if earlier[e, 1 + m] == marks[t, m] and _is_like(values[t], earlier[e, 0]):
                        is_echoed = True
            for m in range(marks.shape[1]):
                earlier[place, 1 + m] = marks[t, m]
            earlier[place, 0] = suspect = values[t]
            state[5] += 1
            if age > 1 and not is_echoed:
                values[t] = edge
            age = 0.0
        low, high = min(low, values[t]), max(high, values[t])
    state[0], state[1], state[3], state[4] = low, high, suspect, age


@compiled
def _is_like(value: float, other: float) -> bool:
    """The very same value again is a code, such as 9999."""
    return 0.2 < value / other < 5 and value != other
