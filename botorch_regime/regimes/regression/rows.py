"""The stages that a regression reads."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from botorch_regime.data.series import Series
from botorch_regime.data.zones import wall_clock

DAY = 86_400.0  # seconds, as are the next two
WEEK = 7 * DAY
YEAR = 365.25 * DAY
_MONDAY = np.datetime64("2001-01-01")
_UNUSUAL = 0.1  # the share of a covariate's values at each end that count as rare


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
        return _MONDAY + (self.seconds // DAY).astype("timedelta64[D]")

    def spans(self, step: float) -> tuple[np.ndarray, np.ndarray]:
        """The first day of each stage, and the day after its last, if a usual one takes `step`."""
        days = self.days()
        length = max(round(step / DAY), 1)
        if length < 28 or 31 < length < 89:
            return days, days + length
        months = days.astype("datetime64[M]")
        count = round(length / 30.4)
        # A month or a quarter may be named by its last day.
        first = months - (count - 1) * (days + 1 == (months + 1).astype("datetime64[D]"))
        return first.astype("datetime64[D]"), (first + count).astype("datetime64[D]")

    def rare_slots(self) -> np.ndarray:
        """Each stage's place from either end of the month, and its hour of the week; or NaN."""
        slots = np.full((len(self.positions), 4), np.nan)
        if self.seconds is not None and not np.isnan(self.seconds).any():
            days, hours = self.days(), self.seconds % WEEK
            months = days.astype("datetime64[M]")
            slots[:, 0], slots[:, 1] = (days - months).astype(int), (months + 1 - days).astype(int)
            slots[:, 2] = np.where(hours % DAY, hours, np.nan)
            slots[:, 3] = np.busday_count(days, (months + 1).astype("datetime64[D]"))
        return slots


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

    def one_step(self) -> Timeline:
        """The same with only the first of the coming stages."""
        count = self.series.num_stages + 1
        known = None if self.covariates is None else self.covariates.iloc[:count]
        return Timeline(self.series, self.labels[:count], known)

    def rows(self, column: int, first: int, stop: int) -> Rows:
        """The stages from ``first`` to before ``stop``. Coming ones have no values."""
        offsets = self.series.offsets[min(first, self.series.num_stages) : stop + 1]
        values = self.series.values[offsets[0] : offsets[-1], column]
        stages = np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))
        seen = ~np.isnan(values)
        known = {}
        if self.covariates is not None:
            known = {str(name): cells.array[first:stop] for name, cells in self.covariates.items()}
        clock = Clock.of(self.labels[first:stop], first)
        return Rows(values[seen], stages[seen], clock, known, len(offsets) - 1)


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
        num_past: How many of the rows have gone by, seen or not.
    """

    values: np.ndarray
    stages: np.ndarray
    clock: Clock
    covariates: dict[str, pd.api.extensions.ExtensionArray]
    num_past: int

    def __len__(self) -> int:
        return len(self.clock.positions)

    def without(self, flags: np.ndarray) -> Rows:
        """The same, but that the flagged rows are missing."""
        if not flags.any():
            return self
        kept = ~flags[self.stages]
        return replace(self, values=self.values[kept], stages=self.stages[kept])

    def usual_covariates(self) -> list[object]:
        """For each covariate, its commonest category or the range of most of its values."""
        usual: list[object] = []
        for cells in self.covariates.values():
            if isinstance(cells, pd.Categorical):
                usual.append(cells.value_counts().idxmax() if len(cells.categories) else None)
            else:
                known = np.asarray(cells.dropna(), dtype=float)
                usual.append(np.quantile(known if len(known) else 0, [_UNUSUAL, 1 - _UNUSUAL]))
        return usual

    def unusual_beside(self, usual: list[object]) -> np.ndarray:
        """``rows x covariates``: 1 or -1 where a value is above or below the ``usual``, else 0."""
        marks = np.zeros((len(self), len(usual)))
        for column, cells, own in zip(marks.T, self.covariates.values(), usual, strict=True):
            if isinstance(cells, pd.Categorical):
                column[:] = cells.notna() & ~cells.isin([own] if isinstance(own, str) else [])
            elif isinstance(own, np.ndarray):
                values = np.asarray(cells, dtype=float)
                column[:] = 1.0 * (values > own[1]) - (values < own[0])
        return marks

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of observations in each row."""
        return np.bincount(self.stages, minlength=len(self)).astype(float)

    def means(self, values: np.ndarray) -> np.ndarray:
        """Each row's mean of ``values``, whose first axis is observations; NaN if it has none."""
        means = np.full((len(self), *values.shape[1:]), np.nan)
        if self.counts.max(initial=0) > 1:
            rows, firsts, counts = np.unique(self.stages, return_index=True, return_counts=True)
            means[rows] = (np.add.reduceat(values, firsts).T / counts).T
        else:
            means[self.stages] = values
        return means
