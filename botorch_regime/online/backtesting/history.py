"""What really happened, by the stages of a backtest's decisions."""

import bisect
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.covariates import rows_by_date
from botorch_regime.data.frames import dates_to_index, named_columns
from botorch_regime.data.keys import factorize
from botorch_regime.data.labels import read_labels
from botorch_regime.data.panel import by_all_keys, by_series
from botorch_regime.data.store import Store

Records = dict[tuple[int, int], dict[str, Any]]
"""Values by name, for each stage and the position of a series."""


def roster_day(index: pd.Index, horizon: int | None) -> int | None:
    """The number of stages in a usual day, if that is several and the horizon is of whole days."""
    if not (horizon and isinstance(index, pd.DatetimeIndex)) or index.hasnans:
        return None
    size = int(index.normalize().value_counts().mode().max())
    return size if size > 1 and horizon % size == 0 else None


@dataclass(frozen=True)
class History:
    """The data by stage.

    Attributes:
        horizon: The stages that a decision is for; None if it is for each stage singly.
        stages: The first stage of each decision.
        step: The number of stages from one decision to the next, on a usual day.
    """

    data: Store
    horizon: int | None
    stages: list[int]
    step: int

    @classmethod
    def from_start(
        cls, data: Store, horizon: int | None, start: int, every: int | None
    ) -> "History":
        """With a decision `every` so many stages. By default a roster has one a day."""
        last = len(data.index) - data.horizon
        if every is None and (size := roster_day(data.index, horizon)):
            days = data.index.normalize()
            firsts = np.flatnonzero(~days.duplicated())
            times = pd.Series(data.index[firsts].time)
            firsts = firsts[(times == times.mode()[0]) & (firsts > 0) & (firsts <= last)]
            if len(firsts):
                return cls(data, horizon, firsts[firsts >= min(start, firsts[-1])].tolist(), size)
        return cls(data, horizon, list(range(start, last + 1, every or 1)), every or 1)

    def real_inputs(self) -> pd.DataFrame:
        """For each decision and column, the total of the inputs that it is scored on."""
        table = self.data.table
        by_stage = pd.DataFrame(table.values).groupby(np.arange(len(table)).repeat(table.sizes))
        values = by_stage.sum(min_count=1)
        if self.data.is_panel:
            values = values.sum(axis=1, min_count=1).to_frame("input")
        else:
            values.columns = table.columns or ["input", *range(2, values.shape[1] + 1)]
        spans = (values.iloc[s : s + (self.horizon or self._gap_after(s))] for s in self.stages)
        return pd.DataFrame([span.sum(min_count=1) for span in spans], self.data.index[self.stages])

    def _gap_after(self, stage: int) -> int:
        later = bisect.bisect_right(self.stages, stage)
        return self.stages[later] - stage if later < len(self.stages) else self.step

    def _values(self, series: int, first: int, count: int) -> list[np.ndarray]:
        """The whole observations of each of some stages."""
        data = self.data
        stages = range(first, min(first + count, len(data.index)))
        if data.is_panel:
            rows = [data.table.values[[stage]][:, [series]] for stage in stages]
        else:
            rows = [data.series.stage_values(stage) for stage in stages]
        whole = [values[~np.isnan(values).any(axis=1)] for values in rows]
        return [values[:, 0] if values.shape[1] == 1 else values for values in whole]

    def until_next(self, series: int, stage: int) -> np.ndarray:
        """The observations from a decision to the next one."""
        return np.concatenate(self._values(series, stage, self._gap_after(stage)))

    def came(self, series: int, stage: int) -> list[np.ndarray]:
        """The observations that a decision is scored on, for each step of its path."""
        if self.horizon is None:
            return [self.until_next(series, stage)]
        return self._values(series, stage, self.horizon)

    def before(self, series: int, stage: int) -> pd.Series | pd.DataFrame:
        """A row for each earlier stage: the mean of its observations, or NaN."""
        data = self.data
        if data.is_panel:
            values = data.table.values[:stage, series]
            seen = pd.Series(values, data.index[:stage], name=data.names[series], copy=True)
            return seen.loc[seen.first_valid_index() :]
        head = data.series.head(stage)
        table = pd.DataFrame(head.values, columns=head.columns).groupby(head.stages).mean()
        table = table.reindex(range(stage)).set_axis(head.index)
        return table.iloc[:, 0] if head.num_columns == 1 else table

    def records(self, given: Any, columns: list[str], argument: str) -> Records:
        """A table's `columns` at the stages of the decisions; none if it is no such table.

        Its rows go by date or by position. A panel's may also go by series, or by both.
        """
        data = self.data
        keyed = by_all_keys(given, data.by, data.names)
        table = named_columns(given) if keyed is None else keyed
        everyone = range(len(data.names))
        if table is not None:
            is_counted = not is_dated(data.index) and data.index.name in table
            table = table.set_index(data.index.name) if is_counted else dates_to_index(table)
        if data.is_panel and (table is None or not self._has_stages(table)):
            rows = by_series(given, columns, data.names, data.by, argument)
            return {(stage, i): row for stage in self.stages for i, row in rows.items()}
        if table is None or not set(columns) <= set(table):
            return {}
        if keyed is None:
            by_stage = self._by_stage(table[columns])
            return {(stage, i): row for stage, row in by_stage.items() for i in everyone}
        positions = {name: i for i, name in enumerate(data.names)}
        codes, names = factorize(table, data.by, data.names)
        found: Records = {}
        for name, (_, own) in zip(names, table[columns].groupby(codes), strict=True):
            if name not in positions:
                raise ValueError(f"`{argument}` names the series {name!r}, which the data lack.")
            found |= {(s, positions[name]): row for s, row in self._by_stage(own).items()}
        return found

    def _has_stages(self, table: pd.DataFrame) -> bool:
        is_counted = table.index.name is not None and table.index.name == self.data.index.name
        return is_counted or is_dated(read_labels(table.index)[0])

    def _by_stage(self, table: pd.DataFrame) -> dict[int, dict[str, Any]]:
        index = self.data.index
        dates, order = read_labels(table.index, index)
        records = (table if order is None else table.iloc[order]).to_dict("records")
        if is_dated(dates) and is_dated(index):
            positions = pd.DataFrame({"row": np.arange(len(table))}, dates)
            rows = rows_by_date(positions, index, is_lenient=True)["row"].to_numpy()
            return {s: records[int(rows[s])] for s in self.stages if not np.isnan(rows[s])}
        if self._has_stages(table) and dates.is_unique and not is_dated(index):
            rows = dates.get_indexer(index)
            return {stage: records[rows[stage]] for stage in self.stages if rows[stage] >= 0}
        if len(table) == len(index) and not self.data.table.was_sorted:
            return {stage: records[stage] for stage in self.stages}
        return {}

    def lacks(self, records: Records) -> bool:
        """Whether one series' records, or all of a panel's, are missing for some decision."""
        return not set(self.stages) <= {stage for stage, _ in records}
