"""The covariates that a store keeps: each for all series alike, or for each series its own."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.covariates import (
    check_positions,
    read_covariates,
    rows_by_date,
    typed_frame,
)
from botorch_regime.data.keys import spelling
from botorch_regime.data.labels import in_shared_zone, index_from_state, index_to_state, like_dates
from botorch_regime.data.panel import LongTable
from botorch_regime.data.table import Table

SHARED = "\0all"  # the one column of a covariate that every series has alike


@dataclass(frozen=True, eq=False)
class Covariate:
    """Its tables have a column for each series, and hold floats or, for words, objects.

    Attributes:
        by_stage: Rows by the position of their stage. They may run past the last stage.
        by_date: All rows that came with dates, or with the stages' numbers.
            They serve where `by_stage` has no value.
    """

    by_stage: pd.DataFrame
    by_date: pd.DataFrame | None = None

    def example(self) -> pd.Series:
        """A column of its kind, as `read_covariates` takes one. A blank leaves the kind open."""
        tables = (table for table in (self.by_stage, self.by_date) if table is not None)
        if self.by_stage.to_numpy().dtype == object:
            return pd.Series([None], dtype="category")
        return pd.Series([0.0 if any(t.notna().to_numpy().any() for t in tables) else np.nan])

    def through(self, labels: pd.Index) -> pd.DataFrame:
        """A row for each of the stages with these labels, from the first on."""
        rows = self.by_stage.reindex(pd.RangeIndex(len(labels)))
        if self.by_date is None:
            return rows
        return _overlaid(rows_by_date(self.by_date, labels, True).set_axis(rows.index), rows)

    def up_to(self, count: int) -> Covariate:
        """Without the rows that were given by position for later stages."""
        return replace(self, by_stage=self.by_stage.iloc[:count])

    def with_dated(self, table: pd.DataFrame, labels: pd.Index, is_lenient: bool) -> Covariate:
        """Rows that are sent again replace the earlier ones, as when weather was a forecast."""
        rows = rows_by_date(table, labels, is_lenient).reset_index(drop=True)
        if (old := self.by_date) is not None:
            dates = in_shared_zone(old.index, table.index)
            old = old.set_axis(like_dates(dates, table.index))
            table = _overlaid(old[~old.index.duplicated(keep="last")], table)
        return Covariate(_overlaid(self.by_stage, rows), table)

    def with_rows(self, table: pd.DataFrame, first: int) -> Covariate:
        """With rows for the stages from position `first` on."""
        rows = table.set_axis(pd.RangeIndex(first, first + len(table)))
        return replace(self, by_stage=_overlaid(self.by_stage, rows))

    def to_state(self) -> list[Any]:
        return [None if t is None else cells_to_state(t) for t in (self.by_stage, self.by_date)]

    @classmethod
    def from_state(cls, state: list[Any]) -> Covariate:
        return cls(cells_from_state(state[0]), state[1] and cells_from_state(state[1]))


@dataclass(frozen=True, eq=False)
class Covariates:
    """All of them, by name. The first data fix which there are, and of what kind."""

    columns: Mapping[str, Covariate] = field(default_factory=dict)

    def through(self, labels: pd.Index, series: Sequence[Hashable]) -> dict[str, np.ndarray]:
        """Each as `labels x series`."""
        found = {}
        spellings = list(map(spelling, series))
        for name, covariate in self.columns.items():
            rows = covariate.through(labels)
            cells = rows if SHARED in rows else rows.reindex(columns=spellings)
            found[name] = np.broadcast_to(cells.to_numpy(), (len(labels), len(series)))
        return found

    def moved(self, labels: pd.Index, places: np.ndarray) -> Covariates:
        """After the stages with these labels have gone to other `places`, or with -1 to none."""
        found = {}
        for name, covariate in self.columns.items():
            rows = covariate.through(labels).set_axis(places)[places >= 0]
            rows = rows.reindex(pd.RangeIndex(places.max() + 1))
            found[name] = replace(covariate, by_stage=rows)
        return Covariates(found)

    def with_past(
        self, parts: Sequence[Any], index: pd.Index, sent: Table, seen: int, horizon: int
    ) -> dict[str, Covariate]:
        """Those that came with some values, each joined with its earlier rows.

        Args:
            parts: Tables for all series, and long ones by series.
            index: The labels of all stages, of which `seen` are from before the values `sent`.
            horizon: The number of stages by which rows without dates may run ahead.
        """
        added = max(len(index) - seen, 0)
        are_dated = is_dated(index) and is_dated(sent.index)
        is_inserted = are_dated and not index[-len(sent) :].equals(like_dates(sent.labels, index))
        is_elsewhere = not are_dated and not index[-len(sent) :].equals(sent.labels)
        if sent.has_labels and added < len(sent) < len(index):
            is_inserted |= is_elsewhere
        is_renumbered = is_elsewhere and added == len(sent) and not is_dated(index)
        found = {}
        for name, table in self._read(parts, index, sent.columns, is_first=not seen).items():
            covariate = self.columns.get(name) or Covariate(table.iloc[:0].reset_index(drop=True))
            covariate = covariate.up_to(len(index)) if added else covariate
            is_shared = SHARED in table
            if _share_labels(table.index, index) and not is_renumbered:
                is_lenient = not (is_shared or _is_finer(table.index, index))
                found[name] = covariate.with_dated(table, index, is_lenient)
                if not (are_dated or is_elsewhere) and table.index[: len(sent)].equals(sent.labels):
                    # Its next rows are the coming ones, also where the numbers skip.
                    found[name] = found[name].with_rows(table, len(index) - len(sent))
                continue
            if is_inserted:
                raise ValueError(
                    "These stages lie among earlier ones, so their `covariates` cannot go by "
                    "position. Give them dates, or send all stages up to the last."
                )
            if is_shared:
                counts = [*range(len(sent), len(sent) + horizon + 1), added]
                check_positions(len(table), counts, sent.was_sorted)
            first = len(index) - (len(sent) if len(table) >= len(sent) else added)
            found[name] = covariate.with_rows(table, first)
        return found

    def with_coming(self, parts: Sequence[Any], past: Table, horizon: int) -> Covariates:
        """With a row for each coming stage, or with dated tables that hold those."""
        index = past.labels
        # The coming rows of a long table also have the column of its input.
        parts = [
            replace(part, frame=part.frame[list(self.columns)])
            if isinstance(part, LongTable) and self.columns.keys() <= set(part.frame)
            else part
            for part in parts
        ]
        found = dict(self.columns)
        for name, table in self._read(parts, index, past.columns, is_first=False).items():
            covariate = self.columns[name].up_to(len(index))
            is_next = not is_dated(index) and len(table) == horizon
            if _share_labels(table.index, index) and not is_next:
                found[name] = covariate.with_dated(table, index, is_lenient=True)
            elif len(table) in (horizon, len(index) + horizon):
                found[name] = covariate.with_rows(table.iloc[-horizon:], len(index))
            else:
                raise ValueError(
                    f"`covariates` has {len(table)} rows. Give the one of each coming stage, or a "
                    "table with dates."
                )
        return Covariates(found)

    def _read(
        self, parts: Sequence[Any], near: pd.Index, series: Any, is_first: bool
    ) -> dict[str, pd.DataFrame]:
        """Each covariate's rows, with a column for each series or one for all."""
        if not (is_first or self.columns):
            raise ValueError(
                "The earlier data came without covariates, so their effect is unknown. Give them "
                "from the first call on, as in `observe(history, covariates=table)`."
            )
        examples = pd.DataFrame({name: each.example() for name, each in self.columns.items()})
        tables: dict[str, pd.DataFrame] = {}
        for part in parts:
            columns = getattr(getattr(part, "frame", part), "columns", ())
            # A table may bring only some of them.
            like = examples.filter(columns) if examples.columns.isin(columns).any() else examples
            tables |= _tables_in(part, None if is_first else like, near)
        for name in self.columns.keys() & tables.keys():
            table = tables[name]
            was_shared = SHARED in self.columns[name].by_stage
            if was_shared and SHARED not in table:
                raise ValueError(f"Give the covariate {name!r} for all series alike, as at first.")
            if SHARED in table and not was_shared:
                cells = table.to_numpy().repeat(len(series), axis=1)
                tables[name] = _table_of(cells, table.index, series)
        return tables


def for_all(table: Any, index: pd.Index) -> Any:
    """A panel's table for all series. If it has the stages' numbers, it is read as a long one."""
    is_frame = isinstance(table, pd.DataFrame)
    if not (is_frame and _is_numbered(index) and _share_labels(table.index, index)):
        return table
    stages, labels = pd.factorize(table.index, sort=True)
    return LongTable(table, stages, 0 * stages, labels.rename(table.index.name), (SHARED,), None)


def _is_finer(dates: pd.Index, index: pd.Index) -> bool:
    """Whether days are given for stages of weeks or more, so that most could be lost."""
    if not all(isinstance(each, pd.DatetimeIndex) and len(each) > 1 for each in (dates, index)):
        return False
    return bool(dates.diff().median() < pd.Timedelta(days=6) < index.diff().min())


def _is_numbered(labels: pd.Index | None) -> bool:
    return labels is not None and labels.name is not None and labels.dtype.kind in "iu"


def _share_labels(labels: pd.Index, index: pd.Index) -> bool:
    """Whether rows are matched to the stages by their labels, and not by position."""
    if _is_numbered(labels) and _is_numbered(index):
        return bool(labels.name == index.name)
    return is_dated(labels) and is_dated(index)


def lent_to_absent(cells: np.ndarray, absent: np.ndarray) -> np.ndarray:
    """A covariate that is always alike for all series also holds for those without a row."""
    if not absent.any():
        return cells
    is_known = pd.notna(cells)
    is_wanted = absent & ~is_known
    common = cells[np.arange(len(cells)), is_known.argmax(axis=1), None]
    is_alike = is_known.sum(axis=1).max() > 1 and (cells == common)[is_known].all()
    return np.where(is_wanted, common, cells) if is_alike and is_wanted.any() else cells


def _tables_in(part: Any, like: pd.DataFrame | None, near: pd.Index) -> dict[str, pd.DataFrame]:
    if not isinstance(part, LongTable):
        typed = read_covariates(part, like=like, near=near)
        return {name: shared_table(typed[name]) for name in typed}
    typed = typed_frame(part.frame, pd.RangeIndex(len(part.frame)), like)
    dates = part.labels if is_dated(part.labels) or _is_numbered(part.labels) else None
    return {n: _table_of(part.spread(_as_cells(typed[n])), dates, part.names) for n in typed}


def shared_table(column: pd.Series) -> pd.DataFrame:
    """A column of `read_covariates` as the table of a covariate that all series have alike."""
    return _table_of(_as_cells(column)[:, None], column.index, [SHARED])


def _as_cells(column: pd.Series) -> np.ndarray:
    """A column of `read_covariates` as floats, or as objects if it holds words."""
    is_text = isinstance(column.dtype, pd.CategoricalDtype)
    return column.to_numpy(object if is_text else float, na_value=np.nan)


def _table_of(cells: np.ndarray, index: Any, names: Any) -> pd.DataFrame:
    return pd.DataFrame(cells, index, pd.Index(map(spelling, names), dtype=object), cells.dtype)


def _overlaid(old: pd.DataFrame, new: pd.DataFrame) -> pd.DataFrame:
    """The cells of both tables, with those of `new` where it has a value."""
    index = old.index.union(new.index)
    names = old.columns.union(new.columns, sort=False)
    before, after = (table.reindex(index, columns=names).to_numpy() for table in (old, new))
    return _table_of(np.where(pd.notna(after), after, before), index, names)


def cells_to_state(table: pd.DataFrame) -> dict[str, Any]:
    """Row by row, so that a new stage only adds to the end of each array."""
    cells = np.ascontiguousarray(table.to_numpy())
    state = {"series": table.columns.tolist(), "index": index_to_state(table.index), "words": None}
    if cells.dtype == object:
        codes, words = pd.factorize(cells.ravel())
        return state | {"cells": codes.reshape(cells.shape), "words": list(words)}
    return state | {"cells": cells}


def cells_from_state(state: dict[str, Any]) -> pd.DataFrame:
    cells = state["cells"]
    if state["words"] is not None:
        cells = np.array([*state["words"], np.nan], dtype=object)[cells]
    return _table_of(cells, index_from_state(state["index"]), state["series"])
