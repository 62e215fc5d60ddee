"""Many series on one calendar, from a wide table or a long one."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.censoring import as_flags
from botorch_regime.data.covariates import read_covariates
from botorch_regime.data.frames import dates_to_index, named_columns, to_pandas
from botorch_regime.data.index_state import index_from_state, index_to_state
from botorch_regime.data.labels import like_dates, read_labels, show_label

MAX_SERIES = 20_000
_SHARED = "\0all"  # the one column of a covariate that every series has alike


@dataclass(frozen=True, eq=False)
class Panel:
    """Immutable, so that a refusal changes nothing. Each table is `stages x series`.

    Attributes:
        values: NaN where a series has no observation.
        censored: One where a value is only a lower bound; None if none is.
        covariates: By name. Their tables may run past the last stage.
        faults: For each series with a cell that is no finite number, a sentence about it.
    """

    values: pd.DataFrame = field(default_factory=pd.DataFrame)
    censored: pd.DataFrame | None = None
    covariates: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    faults: Mapping[Hashable, str] = field(default_factory=dict)

    def extended(
        self,
        table: Any,
        by: str | None,
        column: str | None,
        covariates: Any,
        censored: Any,
        revise: bool,
    ) -> Panel:
        """See `PanelOptimizer.observe`."""
        own = [covariates] if isinstance(covariates, str) else covariates
        own = (
            list(own)
            if isinstance(own, list | tuple) and all(isinstance(n, str) for n in own)
            else []
        )
        flagged = [censored] if isinstance(censored, str) else []
        tables = _tables(table, by, column, own + flagged, self.values.index)
        cells = tables.pop(None)
        if own:  # rows past the last value are there for their covariates
            cells = cells.loc[: cells.last_valid_index()]
        values, faults = _as_numbers(cells)
        start = self._start_of(values)
        values, tables = _placed(values, start), {n: _placed(t, start) for n, t in tables.items()}
        flags = tables.pop(flagged[0]) if flagged else _flags_like(censored, values, table, by)
        mended = [name for name in self.faults if revise and name in values]
        panel = Panel(
            _merged(self.values, values, revise, "value"),
            self.censored,
            self.covariates,
            {name: text for name, text in self.faults.items() if name not in mended} | faults,
        )
        if panel.values.shape[1] > MAX_SERIES:
            raise ValueError(_too_many(panel.values.shape[1]))
        if flags is not None:
            flags = as_flags(pd.Series(flags.reindex_like(values).to_numpy().ravel()))
            flags = pd.DataFrame(
                flags.to_numpy().reshape(values.shape), values.index, values.columns
            )
            panel = replace(
                panel, censored=_merged(self.censored, flags.where(values.notna()), revise, "flag")
            )
        return panel._with(tables) if own else panel.with_covariates(covariates, by, start)

    def equals(self, other: Panel) -> bool:
        """Whether both hold the same."""
        ours, theirs = ([p.values, p.censored, *p.covariates.values()] for p in (self, other))
        return (self.faults, len(ours)) == (other.faults, len(theirs)) and all(
            a is b or (a is not None and a.equals(b)) for a, b in zip(ours, theirs, strict=True)
        )

    def _start_of(self, values: pd.DataFrame) -> int | None:
        """The stage at which rows without labels begin; None if they have labels."""
        if not values.index.equals(pd.RangeIndex(len(values))):
            return None
        if is_dated(self.values.index):
            raise ValueError("The earlier data had dates, and these have none. Give their dates.")
        old = self.values.to_numpy()
        again = values.reindex(columns=self.values.columns).to_numpy()[: len(old)]
        return 0 if np.array_equal(old, again, equal_nan=True) else len(old)

    def with_covariates(self, covariates: Any, by: str | None, start: int | None) -> Panel:
        """With a table for all series, or with one that has the column `by`."""
        if covariates is None:
            return self
        frame = named_columns(covariates)
        if frame is not None and by in [*frame, *frame.index.names] and by is not None:
            tables = _tables(frame, by, None, None, self.values.index)
        else:
            shared = read_covariates(covariates, near=self.values.index)
            tables = {name: shared[[name]].set_axis([_SHARED], axis=1) for name in shared}
        undated = any(t.index.equals(pd.RangeIndex(len(t))) for t in tables.values())
        if undated and is_dated(self.values.index):
            raise ValueError("The data have dates, so the covariates need theirs too.")
        return self._with({n: _placed(t, start if undated else None) for n, t in tables.items()})

    def _with(self, tables: Mapping[Any, pd.DataFrame]) -> Panel:
        merged = dict(self.covariates)
        for name, table in tables.items():
            if not all(dtype.kind in "biuf" for dtype in table.dtypes):
                table = table.astype(object)
            try:
                table = table.astype(float)
            except (TypeError, ValueError):
                table = table.map(str, na_action="ignore").astype(object)
            if name in merged and (_SHARED in merged[name]) != (_SHARED in table):
                raise ValueError(
                    f"Give the covariate {name!r} either by series or for all, each time."
                )
            merged[name] = _merged(merged.get(name), table, True, name)
        return replace(self, covariates=merged)

    def aligned_covariates(self, labels: pd.Index) -> dict[str, np.ndarray]:
        """Each covariate as `labels x series`."""
        aligned, shape = {}, (len(labels), self.values.shape[1])
        for name, table in self.covariates.items():
            columns = [_SHARED] if _SHARED in table else self.values.columns
            aligned[name] = np.broadcast_to(
                table.reindex(labels, columns=columns).to_numpy(), shape
            )
        return aligned

    def to_state(self) -> dict[str, Any]:
        return {
            "values": table_to_state(self.values),
            "censored": None if self.censored is None else table_to_state(self.censored),
            "covariates": [[name, table_to_state(t)] for name, t in self.covariates.items()],
            "faults": list(self.faults.items()),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Panel:
        return cls(
            table_from_state(state["values"]),
            None if state["censored"] is None else table_from_state(state["censored"]),
            {name: table_from_state(table) for name, table in state["covariates"]},
            dict(state["faults"]),
        )


def table_to_state(table: pd.DataFrame) -> dict[str, Any]:
    """Row by row, so that a new stage only adds to the end of each array."""
    cells, words = np.ascontiguousarray(table.to_numpy()), None
    if cells.dtype == object:
        codes, words = pd.factorize(cells.ravel())
        cells, words = codes.reshape(cells.shape), list(words)
    names, index = table.columns.tolist(), index_to_state(table.index)
    return {"cells": cells, "words": words, "series": names, "index": index}


def table_from_state(state: dict[str, Any]) -> pd.DataFrame:
    cells, words = np.array(state["cells"]), state["words"]
    cells = cells if words is None else np.array([*words, np.nan], dtype=object)[cells]
    return pd.DataFrame(cells, index_from_state(state["index"]), state["series"], dtype=cells.dtype)


def _too_many(count: int) -> str:
    return f"The limit is {MAX_SERIES:,} series, and there are {count:,}. Split them into panels."


def _tables(
    table: Any, by: str | None, column: str | None, extras: list[str] | None, near: pd.Index
) -> dict[Any, pd.DataFrame]:
    """The values under None and each of the `extras` by name, or all columns without those."""
    frame = named_columns(table) if isinstance(table, Mapping) else to_pandas(table)
    frame = pd.DataFrame(np.asarray(table) if frame is None else frame)
    if frame.empty:
        raise ValueError("The table is empty. Pass a column for each series, or a long table.")
    if by is None:
        if column is not None or extras:
            raise ValueError("Columns can be named in a long table only. Pass `by` too.")
        if frame.shape[1] > MAX_SERIES + 1:
            raise ValueError(_too_many(frame.shape[1]))
        frame = _labelled(dates_to_index(frame), near)
        if not (frame.index.is_unique and frame.columns.is_unique):
            raise ValueError(
                "The table repeats a date or a series. If it is a long table, name its columns, as "
                "in `observe(table, by='item', column='sold')`."
            )
        return {None: frame.set_axis(_names(frame.columns), axis=1).sort_index()}
    frame = frame.reset_index(by) if by in frame.index.names and by not in frame else frame
    for name in [by, *[column] * (column is not None), *(extras or [])]:
        if name not in frame:
            raise ValueError(f"The table has no column {name!r}; it has {list(frame)!r:.200}.")
    codes, names = pd.factorize(frame[by])
    if len(names) > MAX_SERIES:
        raise ValueError(_too_many(len(names)))
    if (codes < 0).any():
        raise ValueError(f"Row {(codes < 0).argmax()} has no {by!r}. Name its series, or drop it.")
    frame = _labelled(dates_to_index(frame.drop(columns=by)), near)
    wanted: dict[Any, Any] = {name: name for name in (frame if extras is None else extras)}
    if extras is not None:
        others = [name for name in frame if name not in extras]
        if column is None and len(others) != 1:
            raise ValueError(f"Say which of the columns {others} holds the input, as `column=`.")
        wanted[None] = others[0] if column is None else column
    if is_dated(frame.index) or frame.index.name is not None:
        rows, labels = pd.factorize(frame.index, sort=True)
    else:
        rows = pd.Series(codes).groupby(codes).cumcount().to_numpy()
        labels = pd.RangeIndex(rows.max() + 1)
    if (again := pd.Index(rows * len(names) + codes).duplicated()).any() or (rows < 0).any():
        row = int((again | (rows < 0)).argmax())
        raise ValueError(
            f"The series {names[codes[row]]!r} has a row without a date, or several for "
            f"{show_label(frame.index[row])}. Give one row for each series and date."
        )
    tables = {}
    for key, name in wanted.items():
        is_number = frame[name].dtype.kind in "biuf"
        cells = np.full((len(labels), len(names)), np.nan, dtype=float if is_number else object)
        cells[rows, codes] = frame[name].to_numpy(cells.dtype, na_value=np.nan)
        tables[key] = pd.DataFrame(cells, labels, _names(pd.Index(names)), dtype=cells.dtype)
    return tables


def _names(names: pd.Index) -> list[Any]:
    """As a checkpoint can hold them."""
    return [name if type(name) in (str, int) else str(name) for name in names.tolist()]


def _labelled(frame: pd.DataFrame, near: pd.Index) -> pd.DataFrame:
    labels, order = read_labels(frame.index, near if is_dated(near) else None)
    if not is_dated(labels):
        return frame
    labels = like_dates(labels, near) if is_dated(near) else labels
    return frame.set_axis(labels if order is None else labels[np.argsort(order)])


def _placed(table: pd.DataFrame, start: int | None) -> pd.DataFrame:
    return table if start is None else table.set_axis(pd.RangeIndex(start, start + len(table)))


def _as_numbers(cells: pd.DataFrame) -> tuple[pd.DataFrame, dict[Hashable, str]]:
    flat = pd.to_numeric(pd.Series(cells.to_numpy().ravel()), errors="coerce")
    values = flat.to_numpy(float, na_value=np.nan).reshape(cells.shape)
    is_bad = ~np.isfinite(values) & cells.notna().to_numpy()
    faults = {
        cells.columns[c]: f"It holds {cells.iat[row, c]!r:.40} for {show_label(cells.index[row])}, "
        "which is no finite number. Correct that, and observe it with revise=True."
        for row, c in np.argwhere(is_bad)[::-1]
    }
    return pd.DataFrame(np.where(is_bad, np.nan, values), cells.index, cells.columns), faults


def _flags_like(
    censored: Any, values: pd.DataFrame, table: Any, by: str | None
) -> pd.DataFrame | None:
    if censored is None:
        return None
    if by is not None and np.shape(censored) == (len(table),):
        long = pd.DataFrame(to_pandas(table)).assign(**{_SHARED: np.asarray(censored)})
        censored = _tables(long, by, _SHARED, [], values.index)[None]
    flags = _tables(censored, None, None, [], values.index)[None]
    if flags.shape == values.shape and not is_dated(flags.index):
        flags = flags.set_axis(values.index)
        flags = (
            flags.set_axis(values.columns, axis=1)
            if isinstance(censored, np.ndarray | list)
            else flags
        )
    if not (values.index.isin(flags.index).all() and set(flags) == set(values)):
        raise ValueError("`censored` must name a column, or have the data's own dates and series.")
    return flags


def _merged(old: pd.DataFrame | None, new: pd.DataFrame, revise: bool, what: str) -> pd.DataFrame:
    """Both tables' cells. Series keep their places, and new ones follow."""
    if old is None or old.empty:
        return new
    index, names = (
        old.index.union(new.index),
        old.columns.append(new.columns.difference(old.columns, sort=False)),
    )
    before, after = (table.reindex(index, columns=names).to_numpy() for table in (old, new))
    is_given = pd.notna(after)
    if not revise and len(changed := np.argwhere(is_given & pd.notna(before) & (before != after))):
        row, c = changed[0]
        raise ValueError(
            f"The {what} of {names[c]!r} for {show_label(index[row])} was {before[row, c]}, and is "
            f"now {after[row, c]}. Pass revise=True to apply such changes."
        )
    cells = np.where(is_given, after, before)
    return pd.DataFrame(cells, index, names, dtype=cells.dtype)
