"""The forecasters of all columns as they follow a series, and when they are set up anew."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator

import numpy as np

from botorch_regime.regimes.regression.blend import Mixtures, join
from botorch_regime.regimes.regression.column import Arguments, ColumnForecaster, Forecasts
from botorch_regime.regimes.regression.family import links_of
from botorch_regime.regimes.regression.rows import Rows, Timeline
from botorch_regime.regimes.regression.supports import SUPPORTS, pooled

SET_UP_ROWS = 4_000  # the set-up reads no more than the last of these
_GROWTH = 1.5  # of the series, after which the set-up is due again
_BATCH = 2_048  # rows, which bounds the memory of a long series
_RECENT = 200  # forecasts kept, or a whole season's if that is more
_CORRELATION_RATE = 0.01


class Tracker:
    """Follows a series from its first stage.

    Args:
        settings: The user's choices.
        timeline: The series.
        set_up_at: The number of stages that the set-up may read.
        supports: The name of the support that each column must keep; None to take the data's.

    Attributes:
        columns: The forecaster of each column.
        num_seen: The number of stages learned from.
        recent: For each column, the forecasts of the last stages seen.
        coming: For each column, the last forecast made, with an entry for each of its regimes.
    """

    def __init__(
        self,
        settings: Arguments,
        timeline: Timeline,
        set_up_at: int,
        supports: tuple[str, ...] | None = None,
    ) -> None:
        self.settings = settings
        self.set_up_at = set_up_at
        self.num_seen = 0
        self.columns = []
        for column in range(timeline.series.num_columns):
            rows = _set_up_rows(timeline, column, set_up_at)
            support = None if supports is None else SUPPORTS[supports[column]]
            self.columns.append(ColumnForecaster(settings, rows, support))
        self.recent: list[Mixtures] = []
        self.coming: list[Mixtures] = []
        self._products = np.zeros((2, len(self.columns), len(self.columns)))

    @property
    def supports(self) -> tuple[str, ...]:
        """The name of each column's support."""
        return tuple(column.support.name for column in self.columns)

    def copy(self) -> Tracker:
        """A tracker that can go on without changing this one. It shares the user's objects."""
        shared = self.settings.emission, self.settings.holidays
        return copy.deepcopy(self, memo={id(each): each for each in shared})

    def lasts_until(self, timeline: Timeline, first: int) -> int:
        """The number of stages at which the set-up is due again, judged from stage ``first`` on.

        That is when the series has grown by much since its last break, or has just shown something
        new. Since the growth is geometric, all set-ups together cost a few times the last.
        """
        began = max(column.last_break.position for column in self.columns)
        due = began + math.ceil((self.set_up_at - began) * _GROWTH)
        stop = min(due, timeline.series.num_stages)
        for position, column in enumerate(self.columns if first < stop else []):
            news = np.flatnonzero(column.outdates_set_up(timeline.rows(position, first, stop)))
            due = min(due, first + int(news[0]) + 1) if len(news) else due
            for stage in column.spell_searches(first, min(due, stop)):
                if column.has_other_spells(_set_up_rows(timeline, position, stage)):
                    due = stage
                    break
        return due

    def advance(self, timeline: Timeline, stop: int) -> None:
        """Learn from the stages up to before ``stop``, and forecast the coming one if it is."""
        for _ in self.batches(timeline, stop):
            pass

    def batches(self, timeline: Timeline, stop: int) -> Iterator[list[Forecasts]]:
        """`advance`, giving for each batch of stages the forecasts of each column."""
        for first in range(self.num_seen, stop, _BATCH):
            yield self._advance_batch(timeline, first, min(first + _BATCH, stop))

    def quantiles(self, timeline: Timeline, stop: int, levels: np.ndarray) -> np.ndarray:
        """`advance`, giving the ``stages x columns x levels`` quantiles of its forecasts."""
        found = []
        for batch in self.batches(timeline, stop):
            pairs = zip(self.columns, (forecasts.chosen for forecasts in batch), strict=True)
            each = [column.support.quantiles(m.weight, m.mean, m.sd, levels) for column, m in pairs]
            found.append(np.stack(each, axis=1))
        return np.concatenate(found)

    def _advance_batch(self, timeline: Timeline, first: int, stop: int) -> list[Forecasts]:
        num_past = min(stop, timeline.series.num_stages) - first
        forecasts = [
            column.advance(timeline.rows(position, first, stop))
            for position, column in enumerate(self.columns)
        ]
        past = [each.chosen.take(slice(num_past)) for each in forecasts]
        if len(past) > 1:
            self._learn_correlation(timeline, first, past)
        if self.recent:
            past = [join(list(pair)) for pair in zip(self.recent, past, strict=True)]
        periods = [season.period for column in self.columns for season in column.seasons]
        kept = min(math.ceil(max([_RECENT, *periods])), _BATCH)
        self.recent = [each.take(slice(-kept, None)) for each in past]
        self.num_seen += num_past
        self.coming = [
            each.chosen.take((slice(-1, None), slice(column.structure.num_regimes)))
            for column, each in zip(self.columns, forecasts, strict=True)
        ]
        return forecasts

    def _learn_correlation(self, timeline: Timeline, first: int, past: list[Mixtures]) -> None:
        offsets = timeline.series.offsets[first : first + len(past[0].mean) + 1]
        mean, sd = np.stack([pooled(each.weight, each.mean, each.sd) for each in past], axis=-1)
        for row, (begin, end) in enumerate(zip(offsets[:-1], offsets[1:], strict=True)):
            errors = ((timeline.series.values[begin:end] - mean[row]) / sd[row]).clip(-3, 3)
            seen = 1.0 - np.isnan(errors)
            errors = np.nan_to_num(errors)
            self._products *= 1 - _CORRELATION_RATE
            self._products[0] += errors.T @ errors
            self._products[1] += (errors**2).T @ seen

    def links(self) -> np.ndarray:
        """The correlation of the columns' recent errors, as the numbers that λ holds."""
        products, squares = self._products
        return links_of(products / np.sqrt((squares + 1) * (squares.T + 1)))


def _set_up_rows(timeline: Timeline, column: int, stop: int) -> Rows:
    """The latest rows before ``stop``, or all of them if those have no value."""
    rows = timeline.rows(column, max(0, stop - SET_UP_ROWS), stop)
    return rows if len(rows.values) else timeline.rows(column, 0, stop)
