"""Read many series from a wide table or a long one."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import are_events, is_dated
from botorch_regime.data.censoring import as_flags
from botorch_regime.data.frames import dates_to_index, named_columns, to_pandas
from botorch_regime.data.labels import read_labels, show_label
from botorch_regime.data.table import Table

MAX_SERIES = 20_000


@dataclass(frozen=True)
class LongTable:
    """A long table: a row for each series and stage.

    Attributes:
        frame: Its columns, but for those that name the series and the stage.
        stages: For each row, the position of its label among the `labels`.
        series: Likewise, of its series among the `names`.
        labels: None if the rows have none, and are each series' stages in order.
    """

    frame: pd.DataFrame
    stages: np.ndarray
    series: np.ndarray
    labels: pd.Index | None
    names: tuple[Hashable, ...]

    @classmethod
    def read(cls, table: Any, by: str, near: pd.Index | None) -> LongTable:
        """`near` are the earlier stages, which settle whether the day or the month comes first."""
        frame = _as_frame(table)
        if by in frame.index.names and by not in frame:
            frame = frame.reset_index(by)
        _check_columns(frame, [by])
        series, names = pd.factorize(frame[by])
        check_count(len(names))
        if (series < 0).any():
            raise ValueError(f"Row {series.argmin()} has no {by!r}. Name its series, or drop it.")
        frame = _with_dates(frame.drop(columns=by), near)
        labels = None
        if is_dated(frame.index) or frame.index.name is not None:
            stages, labels = pd.factorize(frame.index, sort=True)
            labels = labels.rename(frame.index.name)
            _check_stages(stages, labels, by)
        else:
            stages = pd.Series(series).groupby(series).cumcount().to_numpy()
        return cls(frame, stages, series, labels, plain_names(names))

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
            warnings.warn(
                f"{again.sum()} row(s) repeat an earlier row's series, date and value, first "
                f"{self._describe(int(again.argmax()))}. Each counts once.",
                stacklevel=5,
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
    rows: LongTable, column: str | None, covariates: Sequence[str], censored: Any
) -> tuple[Table, dict[Hashable, str]]:
    """The input, up to its last value if `covariates` may run ahead, and each series' fault."""
    beside = [*covariates, censored] if isinstance(censored, str) else covariates
    _check_columns(rows.frame, [*beside, *[column] * (column is not None)])
    others = [name for name in rows.frame if name not in beside]
    if column is None and len(others) != 1:
        raise ValueError(f"Say which of the columns {others} holds the input, as `column=`.")
    cells = rows.frame[others[0] if column is None else column]
    numbers, is_bad = _as_numbers(cells)
    values = rows.spread(numbers)
    rows.check_repeats(numbers)
    faults = {
        rows.names[rows.series[row]]: _fault(cells.iloc[row], cells.index[row])
        for row in np.flatnonzero(is_bad)[::-1]
    }
    # Without labels, nothing tells which of its stages a shorter series lacks.
    absent = None if rows.labels is None else rows.spread(np.zeros(len(cells), bool), True)
    table = Table(
        values, np.ones(len(values), dtype=np.int64), rows.labels, rows.names, absent=absent
    )
    if isinstance(censored, str) or np.shape(censored) == cells.shape:
        flags = (
            rows.frame[censored] if isinstance(censored, str) else pd.Series(np.asarray(censored))
        )
        table = replace(table, censored=rows.spread(as_flags(flags).to_numpy() > 0, False))
    elif censored is not None:
        table = replace(table, censored=_wide_flags(censored, table))
    if covariates:
        count = len(values) - (~np.isnan(values)).any(axis=1)[::-1].argmax()
        table = table.take(np.arange(count), None if rows.labels is None else rows.labels[:count])
    return table, faults


def read_wide(
    given: Any, censored: Any, near: pd.Index | None
) -> tuple[Table, dict[Hashable, str]]:
    """A table with a column for each series, and each series' fault."""
    frame = _wide_frame(given, near)
    numbers, is_bad = _as_numbers(pd.Series(frame.to_numpy().ravel()))
    faults = {
        frame.columns[column]: _fault(frame.iat[row, column], frame.index[row])
        for row, column in np.argwhere(is_bad.reshape(frame.shape))[::-1]
    }
    sizes = np.ones(len(frame), dtype=np.int64)
    table = Table(numbers.reshape(frame.shape), sizes, frame.index, tuple(frame.columns))
    return table if censored is None else replace(
        table, censored=_wide_flags(censored, table)
    ), faults


def has_column(table: Any, name: str) -> bool:
    """Whether this is a table with a column of that name, or a level of its index."""
    frame = named_columns(table)
    return frame is not None and name in [*frame, *frame.index.names]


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


def _check_stages(stages: np.ndarray, labels: pd.Index, by: str) -> None:
    if (stages < 0).any():
        raise ValueError(f"Row {stages.argmin()} has no date. Give every row one, or drop it.")
    if isinstance(labels, pd.DatetimeIndex) and not labels.is_normalized and are_events(labels):
        raise ValueError(
            "The rows are single events, not periods. Count or sum them with "
            f'read_table(data, every="1D", by={by!r}).'
        )


def _wide_frame(table: Any, near: pd.Index | None) -> pd.DataFrame:
    frame = _as_frame(table)
    check_count(frame.shape[1] - 1)  # one may hold the dates
    frame = _with_dates(frame, near)
    if not (frame.index.is_unique and frame.columns.is_unique):
        raise ValueError(
            "The table repeats a date or a series. If it is a long table, name its columns, as "
            "in `observe(table, by='item', column='sold')`."
        )
    return frame.set_axis(pd.Index(plain_names(frame.columns), dtype=object), axis=1).sort_index()


def _wide_flags(censored: Any, table: Table) -> np.ndarray:
    if isinstance(censored, str):
        raise ValueError("Columns can be named in a long table only. Pass `by` too.")
    flags = _wide_frame(censored, table.index)
    if flags.shape == table.values.shape and not is_dated(flags.index):
        flags = flags.set_axis(table.labels)
        if isinstance(censored, np.ndarray | list):
            flags = flags.set_axis(table.columns, axis=1)
    if not (table.labels.isin(flags.index).all() and set(flags) == set(table.columns or ())):
        raise ValueError("`censored` must name a column, or have the data's own dates and series.")
    cells = flags.reindex(table.labels, columns=table.columns).to_numpy()
    return as_flags(pd.Series(cells.ravel())).to_numpy().reshape(cells.shape) > 0


def plain_names(names: pd.Index) -> tuple[Hashable, ...]:
    """As a checkpoint can hold them."""
    return tuple(name if type(name) in (str, int) else str(name) for name in names.tolist())


def _with_dates(frame: pd.DataFrame, near: pd.Index | None) -> pd.DataFrame:
    """With its dates as the index, and its rows in the order that they had."""
    frame = dates_to_index(frame)
    labels, order = read_labels(frame.index, near)
    if not is_dated(labels):
        return frame
    return frame.set_axis(labels if order is None else labels[np.argsort(order)])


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
    given: Any, columns: list[str], names: Sequence[Hashable], by: str | None, argument: str
) -> dict[int, dict[str, Any]]:
    """The values of `columns` by the position of their series, from a table, a Series or a dict."""
    if isinstance(given, Mapping):
        if set(given) <= set(columns) and not any(
            np.ndim(v) or isinstance(v, Mapping) for v in given.values()
        ):
            given = pd.DataFrame(dict(given), index=list(names))
        elif set(given) <= {*columns, by}:
            given = pd.DataFrame(dict(given))
        else:
            given = pd.DataFrame.from_dict(dict(given), orient="index").rename(
                columns={0: columns[0]}
            )
    table = to_pandas(given)
    if isinstance(table, pd.Series):
        table = table.to_frame(columns[0] if len(columns) == 1 else table.name)
    if table is None:
        raise TypeError(
            f"`{argument}` must be a table with a row for each series; got {given!r:.80}."
        )
    if missing := [name for name in columns if name not in table]:
        raise ValueError(f"`{argument}` lacks the columns {missing}; it has {list(table)!r:.200}.")
    # A file does not keep the difference between the name 17 and the name "17".
    known = {str(name): position for position, name in enumerate(names)}
    others = [
        name
        for name in table
        if name not in columns and table[name].map(str).isin(list(known)).any()
    ]
    if by in table or (others and isinstance(table.index, pd.RangeIndex)):
        table = table.set_index(by if by in table else others[0])
    labels = pd.Index(table.index.map(str))
    if unknown := [label for label in labels if label not in known]:
        raise ValueError(
            f"`{argument}` names {len(unknown):,} series that the panel does not have: "
            f"{unknown!r:.200}. Correct the names, or `observe` those series first."
        )
    if not labels.is_unique:
        raise ValueError(f"`{argument}` has several rows for {labels[labels.duplicated()][0]!r}.")
    return dict(
        zip((known[label] for label in labels), table[columns].to_dict("records"), strict=True)
    )
