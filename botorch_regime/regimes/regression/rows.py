"""The stages that a regression reads, and its guard against mistyped values."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from botorch_regime.data.series import Series
from botorch_regime.data.zones import wall_clock
from botorch_regime.jit import compiled

_MONDAY = np.datetime64("2001-01-01")
_STRAY_REACH = 6.0  # ranges of the values so far
_STRAY_MEMORY = 30  # observations within which a second stray confirms the first


@dataclass(frozen=True)
class Clock:
    """When some stages are.

    Attributes:
        positions: Their places in the series.
        seconds: The local time since a Monday's midnight, NaN if unknown; None without dates.
    """

    positions: np.ndarray
    seconds: np.ndarray | None

    @classmethod
    def of(cls, labels: pd.Index, first: int = 0) -> Clock:
        """The clock of the stages with these ``labels``, from position ``first`` on."""
        positions = np.arange(first, first + len(labels))
        if isinstance(labels, pd.PeriodIndex):
            labels = labels.to_timestamp()
        if not isinstance(labels, pd.DatetimeIndex):
            return cls(positions, None)
        return cls(positions, (wall_clock(labels) - _MONDAY) / np.timedelta64(1, "s"))

    def filled(self, step: float, before: float = 0.0) -> Clock:
        """This clock with each unknown time one ``step`` after the last, or after ``before``."""
        if self.seconds is None or not np.isnan(self.seconds).any():
            return self
        seconds = self.seconds.copy()
        for row in np.flatnonzero(np.isnan(seconds)):
            seconds[row] = (seconds[row - 1] if row else before) + np.nan_to_num(step)
        return Clock(self.positions, seconds)

    def days(self) -> np.ndarray:
        """The date of each stage."""
        assert self.seconds is not None
        return _MONDAY + (self.seconds // 86_400).astype("timedelta64[D]")


@dataclass(frozen=True)
class Timeline:
    """A series with all that is known ahead of its stages.

    Attributes:
        series: The data.
        labels: The label of each stage, and of the coming ones if there is a forecast to make.
        covariates: A row for each label, or None.
    """

    series: Series
    labels: pd.Index
    covariates: pd.DataFrame | None

    def continues(self, earlier: Timeline) -> bool:
        """Whether this begins with the stages of ``earlier``, at the same dates and covariates."""
        seen = earlier.series.num_stages
        if not self.series.starts_with(earlier.series):
            return False
        if not self.labels[:seen].equals(earlier.labels[:seen]):
            return False
        if self.covariates is None or earlier.covariates is None:
            return self.covariates is earlier.covariates
        return all(
            np.array_equal(_numbers(cells)[:seen], _numbers(earlier.covariates[name])[:seen], True)
            for name, cells in self.covariates.items()
        )

    def head(self, count: int) -> Timeline:
        """The same with only the first ``count`` labels."""
        known = None if self.covariates is None else self.covariates.iloc[:count]
        return Timeline(self.series, self.labels[:count], known)

    def rows(self, column: int, first: int, stop: int) -> Rows:
        """The stages from ``first`` to before ``stop``. Coming ones have no values."""
        offsets = self.series.offsets[first : stop + 1]
        values = self.series.values[offsets[0] : offsets[-1], column]
        stages = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        seen = ~np.isnan(values)
        known = {}
        if self.covariates is not None:
            known = {str(name): cells.array[first:stop] for name, cells in self.covariates.items()}
        return Rows(values[seen], stages[seen], Clock.of(self.labels[first:stop], first), known)


def _numbers(cells: pd.Series) -> np.ndarray:
    return cells.array.codes if isinstance(cells.array, pd.Categorical) else cells.to_numpy()


@dataclass(frozen=True)
class Rows:
    """Consecutive stages of one column.

    Attributes:
        values: The observations, with no NaN.
        stages: The row of each observation, from 0.
        clock: When the rows are.
        covariates: Each covariate's value in each row, by name.
    """

    values: np.ndarray
    stages: np.ndarray
    clock: Clock
    covariates: dict[str, pd.api.extensions.ExtensionArray]

    def __len__(self) -> int:
        return len(self.clock.positions)

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of observations in each row."""
        return np.bincount(self.stages, minlength=len(self)).astype(float)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each row's mean of ``values``, whose first axis is observations; NaN if it has none."""
        means = np.full((len(self), *values.shape[1:]), np.nan)
        if self._has_repeats:
            rows, firsts, counts = np.unique(self.stages, return_index=True, return_counts=True)
            means[rows] = (np.add.reduceat(values, firsts).T / counts).T
        else:
            means[self.stages] = values
        return means

    @cached_property
    def _has_repeats(self) -> bool:
        return bool(self.counts.max(initial=0) > 1)


class StrayGuard:
    """Holds a value that lies far outside all before it to the edge of their range.

    A second such value soon after is believed, so a real jump costs one stage.

    Args:
        values: Observations whose bulk gives the first range.
    """

    def __init__(self, values: np.ndarray) -> None:
        low, high = np.quantile(values, [0.05, 0.95], method="nearest")
        ordered = np.sort(values)
        if len(values) > 5:
            low, high = max(low, ordered[1]), min(high, ordered[-2])
        # Of a few values, or of equal ones, the range says little.
        least = max(abs(low), abs(high)) if len(values) < 10 or low == high else 0.0
        if (values % 1 == 0).all():
            least = max(least, 3.0)
        self._state = np.array([low, high, least, np.nan, np.inf])

    def copy(self) -> StrayGuard:
        """A guard that can go on without changing this one."""
        other = copy.copy(self)
        other._state = self._state.copy()
        return other

    def tame(self, values: np.ndarray) -> np.ndarray:
        """The next ``values``, with strays held back."""
        tamed = values.copy()
        _tame(tamed, self._state)
        return tamed


@compiled
def _tame(values: np.ndarray, state: np.ndarray) -> None:
    low, high, least, suspect, age = state[0], state[1], state[2], state[3], state[4]
    for t in range(len(values)):
        edge = min(max(values[t], low), high)
        beyond, width = values[t] - edge, max(high - low, least)
        age += 1
        if width > 0 and abs(beyond) > _STRAY_REACH * width:
            # The very same value again is a code, such as 9999.
            is_echoed = 0.2 < values[t] / suspect < 5 and values[t] != suspect
            is_echoed = is_echoed and age <= _STRAY_MEMORY
            suspect = values[t]
            if age > 1 and not is_echoed:
                values[t] = edge
            age = 0.0
        low, high = min(low, values[t]), max(high, values[t])
    state[0], state[1], state[3], state[4] = low, high, suspect, age
