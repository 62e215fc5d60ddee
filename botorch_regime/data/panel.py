"""Read many series from a wide table or a long one."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import are_events, is_dated
from botorch_regime.data.censoring import as_flags
from botorch_regime.data.frames import named_columns, to_pandas, with_dates
from botorch_regime.data.keys import (
    Keys,
    as_known,
    as_long,
    dates_across,
    factorize,
    keys_in,
    numbers_stages,
    with_keys,
)
from botorch_regime.data.labels import show_label
from botorch_regime.data.periods import NO_SUMS
from botorch_regime.data.table import Table
from botorch_regime.notices import warn

MAX_SERIES = 20_000


@dataclass(frozen=True)
class LongTable:
    """A long table: a row for each series and stage.

    Attributes:
        frame: Its columns, but for those that name the series and the stage.
        stages: For each row, the position of its label among the `labels`.
        series: Likewise, of its series among the `names`.
        labels: None if the rows have none, and are each series' stages in order.
        melted: If the dates ran across the columns, the column that now holds their cells.
    """

    frame: pd.DataFrame
    stages: np.ndarray
    series: np.ndarray
    labels: pd.Index | None
    names: tuple[Hashable, ...]
    melted: str | None

    @classmethod
    def read(
        cls,
        table: Any,
        by: Keys,
        near: pd.Index | None,
        known: Sequence[Hashable],
        wanted: Sequence[str | None] = (),
    ) -> LongTable:
        """One with dates across its columns is read too.

        Args:
            table: With the keys `by` as columns, or in its index.
            by: The columns that name the series.
            near: The earlier stages, which settle whether the day or the month comes first.
            known: The names of the earlier series.
            wanted: The columns that the user has named, that of the values first.
        """
        frame = with_keys(_as_frame(table), by)
        _check_columns(frame, by)
        melted = None
        if dates := dates_across(frame.columns, by):
            melted = next(iter(wanted), None) or "value"
            frame = as_long(frame, dates, melted)
        series, names = factorize(frame, by, known)
        check_count(len(names))
        frame = with_dates(frame.drop(columns=list(by)), near)
        if not is_dated(frame.index) and frame.index.name is None:
            numbers = frame.select_dtypes("number").drop(columns=wanted, errors="ignore")
            counts = [n for n, c in numbers.items() if numbers_stages(n, c.to_numpy(), series)]
            # The first table settles whether any column numbers the stages.
            counts = [name for name in counts if near is None or near.empty or name == near.name]
            if len(counts) == 1 < frame.shape[1]:
                frame = frame.astype({counts[0]: np.int64}).set_index(counts)
        labels = None
        if is_dated(frame.index) or frame.index.name is not None:
            stages, labels = pd.factorize(frame.index, sort=True)
            labels = labels.rename(frame.index.name)
            _check_stages(stages, labels, by, NO_SUMS in frame.attrs)
        else:
            stages = pd.Series(series).groupby(series).cumcount().to_numpy()
        return cls(frame, stages, series, labels, names, melted)

    def spread(self, column: Any, fill: Any = np.nan) -> np.ndarray:
        """`stages x series`, from a value for each row. Rows that share a cell must agree."""
        given = np.asarray(column)
        cells = np.full((self.stages.max() + 1, len(self.names)), fill, dtype=given.dtype)
        cells[self.stages, self.series] = given
        kept = cells[self.stages, self.series]
        if (clashes := (kept != given) & (pd.notna(kept) | pd.notna(given))).any():
            self._refuse_repeat(int(clashes.argmax()))
        return cells

    def check_repeats(self, values: np.ndarray) -> None:
        """Rows that overlapping exports repeat count once. Those of a till's log must not."""
        again = pd.Index(self.stages * len(self.names) + self.series).duplicated()
        if again.any() and len(np.unique(values)) == 1:
            self._refuse_repeat(int(again.argmax()))
        if again.any():
            warn(
                f"{again.sum()} row(s) repeat an earlier row's series, date and value, first "
                f"{self._describe(int(again.argmax()))}. Each counts once."
            )

    def refuse_repeats(self) -> None:
        """For a table in which no cell may be given twice."""
        again = pd.Index(self.stages * len(self.names) + self.series).duplicated()
        if again.any():
            raise ValueError(
                f"There are several rows of {self._describe(int(again.argmax()))}. Keep those of "
                "one model and one target."
            )

    def _describe(self, row: int) -> str:
        return f"{self.names[self.series[row]]!r} for {show_label(self.frame.index[row])}"

    def _refuse_repeat(self, row: int) -> None:
        raise ValueError(
            f"There are several rows of {self._describe(row)}. Keep the one that is right or, if "
            'they are single sales, add them up with read_table(data, every="1D", by=...).'
        )


def read_long(
    rows: LongTable, by: Keys, column: str | None, covariates: Sequence[str], censored: Any
) -> tuple[Table, dict[Hashable, str]]:
    """The input, up to its last value if `covariates` may run ahead, and each series' fault."""
    column = column or rows.melted
    beside = [*covariates, censored] if isinstance(censored, str) else covariates
    _check_columns(rows.frame, beside if column is None else [*beside, column])
    others = [name for name in rows.frame if name not in beside]
    if column is None and len(others) != 1:
        raise ValueError(f"Say which of the columns {others} holds the input, as `column=`.")
    cells = rows.frame[column or others[0]]
    numbers, is_bad = _as_numbers(cells)
    values = rows.spread(numbers)
    rows.check_repeats(numbers)
    faults = {
        rows.names[rows.series[row]]: _fault(cells.iloc[row], cells.index[row])
        for row in np.flatnonzero(is_bad)[::-1]
    }
    # Without labels, nothing tells which of its stages a shorter series lacks.
    absent = None if rows.labels is None else rows.spread(np.zeros(len(cells), bool), True)
    sizes = np.ones(len(values), dtype=np.int64)
    table = Table(values, sizes, rows.labels, rows.names, absent=absent)
    if isinstance(censored, str):
        censored = rows.frame[censored]
    if np.shape(censored) == cells.shape:
        flags = as_flags(pd.Series(np.asarray(censored))).to_numpy() > 0
        table = replace(table, censored=rows.spread(flags, False))
    elif censored is not None:
        table = replace(table, censored=_flags(censored, table, by))
    if covariates:
        table = table.head(len(values) - (~np.isnan(values)).any(axis=1)[::-1].argmax())
    return table, faults


def read_wide(
    given: Any, censored: Any, near: pd.Index | None, known: Sequence[Hashable]
) -> tuple[Table, dict[Hashable, str]]:
    """A table with a column for each series, and each series' fault."""
    frame = _wide_frame(given, near, known)
    numbers, is_bad = _as_numbers(pd.Series(frame.to_numpy().ravel()))
    faults = {
        frame.columns[column]: _fault(frame.iat[row, column], frame.index[row])
        for row, column in np.argwhere(is_bad.reshape(frame.shape))[::-1]
    }
    sizes = np.ones(len(frame), dtype=np.int64)
    table = Table(numbers.reshape(frame.shape), sizes, frame.index, tuple(frame.columns))
    flags = None if censored is None else _flags(censored, table, ())
    return replace(table, censored=flags), faults


def by_all_keys(table: Any, by: Keys, names: Sequence[Hashable]) -> pd.DataFrame | None:
    """A table that has some of the keys, with all as columns; None for anything else."""
    frame = named_columns(table)
    if frame is None or not keys_in(frame, by):
        return None
    keyed = with_keys(frame, by, names)
    if len(frame) and not len(keyed):
        raise ValueError(
            f"A table names none of the series by its {keys_in(frame, by)}. They are "
            f"{list(names)!r:.120}. Correct the names."
        )
    return keyed


def check_count(count: int) -> None:
    if count > MAX_SERIES:
        raise ValueError(
            f"The limit is {MAX_SERIES:,} series, and there are {count:,}. Split them into panels."
        )


def _as_frame(table: Any) -> pd.DataFrame:
    frame = named_columns(table) if isinstance(table, Mapping) else to_pandas(table)
    frame = pd.DataFrame(np.asarray(table) if frame is None else frame)
    if frame.empty:
        raise ValueError("The table is empty. Pass a column for each series, or a long table.")
    return frame


def _check_columns(frame: pd.DataFrame, names: Sequence[Any]) -> None:
    if missing := [name for name in names if name not in frame]:
        raise ValueError(f"The table has no column {missing[0]!r}; it has {list(frame)!r:.200}.")


def _check_stages(stages: np.ndarray, labels: pd.Index, by: Keys, are_periods: bool) -> None:
    if (stages < 0).any():
        raise ValueError(f"Row {stages.argmin()} has no date. Give every row one, or drop it.")
    if are_periods or not isinstance(labels, pd.DatetimeIndex):
        return
    # A quiet shop's hours lie apart at random too.
    if np.any([labels.minute, labels.second]) and are_events(labels):
        raise ValueError(
            "The rows are single events, not periods. Count or sum them with "
            f'read_table(data, every="1D", by={by[0] if len(by) == 1 else list(by)!r}).'
        )


def _wide_frame(table: Any, near: pd.Index | None, known: Sequence[Hashable]) -> pd.DataFrame:
    frame = _as_frame(table)
    dates = dates_across(frame.columns, ())
    if dates and not _are_ids(frame, dates, known):
        if others := [name for name in frame if name not in dates]:
            raise ValueError(
                f"The dates run across the columns. Name the series, as in by={others}."
            )
        frame = frame.T
    check_count(frame.shape[1] - 1)  # one may hold the dates
    frame = with_dates(frame, near)
    if not (frame.index.is_unique and frame.columns.is_unique):
        raise ValueError(
            "The table repeats a date or a series. If it is a long table, name its columns, as "
            "in `observe(table, by='item', column='sold')`."
        )
    names = _flat_index(as_known(frame.columns, known))
    if not names.is_unique:
        raise ValueError(f"Two columns name the series {names[names.duplicated()][0]!r}. Keep one.")
    return frame.set_axis(names, axis=1).sort_index()


def _are_ids(frame: pd.DataFrame, columns: list[Any], known: Sequence[Hashable]) -> bool:
    """Whether columns that look like dates name series, as that of the store 2001 does."""
    if not set(as_known(columns, known)).isdisjoint(known):
        return True
    is_unlabelled = isinstance(frame.index, pd.RangeIndex) and frame.index.name is None
    if is_unlabelled and all(str(name).isdecimal() for name in frame):
        return True
    return is_dated(with_dates(frame.drop(columns=columns), None).index)


def _flags(censored: Any, table: Table, by: Keys) -> np.ndarray:
    """From a table of their own, which is long or wide."""
    if isinstance(censored, str):
        raise ValueError("Columns can be named in a long table only. Pass `by` too.")
    names = table.columns or ()
    if (frame := by_all_keys(censored, by, names)) is not None:
        rows = LongTable.read(frame, by, table.index, names)
        if not rows.melted and rows.frame.shape[1] != 1:
            raise ValueError(f"`censored` must have one column of flags; got {list(rows.frame)}.")
        cells = as_flags(rows.frame[rows.melted or rows.frame.columns[0]])
        flags = pd.DataFrame(rows.spread(cells, 0), rows.labels, _flat_index(rows.names))
    else:
        flags = _wide_frame(censored, table.index, names)
    if flags.shape == table.values.shape and not is_dated(flags.index):
        flags = flags.set_axis(table.labels)
        if isinstance(censored, np.ndarray | list):
            flags = flags.set_axis(_flat_index(names), axis=1)
    if not (table.labels.isin(flags.index).all() and set(flags) >= set(names)):
        raise ValueError("`censored` must name a column, or have the data's own dates and series.")
    cells = flags.reindex(table.labels, columns=list(names)).to_numpy()
    return as_flags(pd.Series(cells.ravel())).to_numpy().reshape(cells.shape) > 0


def _as_numbers(cells: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The values, and whether each cell holds something that is no finite number."""
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    is_bad = ~np.isfinite(values) & cells.notna().to_numpy()
    return np.where(is_bad, np.nan, values), is_bad


def _fault(cell: object, label: object) -> str:
    return (
        f"It holds {cell!r:.40} for {show_label(label)}, which is no finite number. Correct that, "
        "and observe it with revise=True."
    )


def by_series(
    given: Any, columns: list[str], names: Sequence[Hashable], by: Keys, argument: str
) -> dict[int, dict[str, Any]]:
    """The values of `columns` by the position of their series, from a table, a Series or a dict."""
    if isinstance(given, Mapping):
        given = dict(given)
        is_nested = (np.ndim(v) or isinstance(v, Mapping) for v in given.values())
        if set(given) <= set(columns) and not any(is_nested):
            given = pd.DataFrame(given, index=list(names))
        elif set(given) <= {*columns, *by}:
            given = pd.DataFrame(given)
        else:
            given = pd.DataFrame.from_dict(given, orient="index").rename(columns={0: columns[0]})
    table = to_pandas(given)
    if isinstance(table, pd.Series):
        table = table.to_frame(columns[0] if len(columns) == 1 else table.name)
    if table is None:
        raise TypeError(
            f"`{argument}` must be a table with a row for each series; got {given!r:.80}."
        )
    if missing := [name for name in columns if name not in table]:
        raise ValueError(f"`{argument}` lacks the columns {missing}; it has {list(table)!r:.200}.")
    if not keys_in(table, by) and isinstance(table.index, pd.RangeIndex):
        others = table.drop(columns=columns).items()
        naming = [n for n, c in others if not set(as_known(c, names)).isdisjoint(names)]
        table = table.set_index(naming[:1]) if naming else table
    table = indexed_by_name(table, by, names, argument)
    known = {name: position for position, name in enumerate(names)}
    if unknown := [name for name in table.index if name not in known]:
        raise ValueError(
            f"`{argument}` names {len(unknown):,} series that the panel does not have: "
            f"{unknown!r:.200}. Correct the names, or `observe` those series first."
        )
    return {known[name]: row for name, row in table[columns].to_dict("index").items()}


def indexed_by_name(
    table: pd.DataFrame, by: Keys, known: Sequence[Hashable], argument: str
) -> pd.DataFrame:
    """A table with a row for each series, which the columns `by` name, or else its index."""
    table = with_keys(table, by, known)
    if keys_in(table, by):
        codes, names = factorize(table, by, known)
        index = _flat_index(names)[codes]
    else:
        index = _flat_index(as_known(table.index, known))
    if not index.is_unique:
        twice = index[index.duplicated()][0]
        raise ValueError(f"`{argument}` has several rows for {twice!r}. Keep one.")
    return table.set_axis(index)


def _flat_index(names: Sequence[Hashable]) -> pd.Index:
    """With one level, even if the names are tuples."""
    return pd.Index(names, dtype=object, tupleize_cols=False)
