"""Any library's table as a pandas one, with its dates in the index."""

import datetime as dt
import numbers
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Any, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import pyarrow as pa

from botorch_regime.checks import off_device
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.dates import AmbiguousDatesError, is_time_name, refuse_unread_dates
from botorch_regime.data.labels import as_dates, read_labels

MISSING_WORDS = frozenset(
    {"", "-", "--", ".", "..", "?", "na", "n/a", "n.a.", "#n/a", "#na", "nan", "null", "none"}
    | {"<na>", "nat", "missing", "\\n", "\u2013", "\u2014"}
)
_PLAIN_NAMES = {"date", "datetime", "timestamp", "time", "ds", "day", "datum", "fecha"}

Name = TypeVar("Name")


def to_pandas(data: object) -> pd.DataFrame | pd.Series | None:
    """A table or a column of pandas, polars, Arrow and the like; None for anything else."""
    if isinstance(data, pd.DataFrame | pd.Series):
        return data
    if isinstance(data, np.ndarray | list | tuple | Mapping | numbers.Number):
        return None
    if isinstance(data, pa.Array | pa.ChunkedArray | pa.Table | pa.RecordBatch):
        return data.to_pandas()  # This also restores an index that pandas stored.
    table = nw.from_native(data, allow_series=True, pass_through=True)
    if isinstance(table, nw.LazyFrame):
        table = table.collect()
    return table.to_pandas() if isinstance(table, nw.DataFrame | nw.Series) else None


def named_columns(data: object) -> pd.DataFrame | None:
    """Anything whose columns have names, as a DataFrame with those names as text.

    That is a table of any library, a named column, a dict of columns, a list of dicts, or one row
    as a dict, a named tuple or a pandas row. Arrays, lists, and pandas' default names 0, 1, ...
    give None: their columns go by position.
    """
    data = _as_dict(data)
    if isinstance(data, Mapping):
        data = _from_mapping(data)
    elif isinstance(data, list | tuple) and all(isinstance(_as_dict(row), Mapping) for row in data):
        data = pd.DataFrame([_as_dict(row) for row in data])
    table = to_pandas(data)
    if isinstance(table, pd.Series):
        if table.index.inferred_type == "string" and not holds_dates(table.index):
            table = table.to_frame().T.infer_objects()
        else:
            table = table.to_frame() if isinstance(table.name, str) and table.name else None
    if table is None or list(table.columns) == list(range(table.shape[1])):
        return None
    if table.columns.inferred_type != "string":
        table = table.set_axis([str(name) for name in table.columns], axis=1)
    if not table.columns.is_unique:
        twice = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"Two columns are named {twice!r}. Give each a name of its own.")
    return table


def _as_dict(row: object) -> object:
    """A named tuple as a dict, and anything else as it is."""
    return row._asdict() if hasattr(row, "_asdict") else row


def _from_mapping(data: Mapping[object, object]) -> pd.DataFrame:
    columns = {name: _as_column(cells) for name, cells in data.items()}
    if all(np.ndim(cells) == 0 for cells in columns.values()):
        return pd.DataFrame([columns])
    try:
        return pd.DataFrame(columns)
    except ValueError as error:
        raise ValueError(
            f"The columns {list(data)} must be flat and of one length ({error})."
        ) from error


def _as_column(cells: object) -> Any:
    if isinstance(cells, list | tuple):
        return cells
    column = to_pandas(cells)
    return off_device(cells) if column is None else column


def holds_dates(labels: pd.Index) -> bool:
    """Whether these are dates, in whatever form."""
    try:
        return as_dates(labels) is not None
    except AmbiguousDatesError:
        return True


def find_date_column(names: Sequence[Name]) -> Name | None:
    """Of the columns that hold dates: the only one, or the one plainly named, or a span's start."""
    if len(names) < 2:
        return names[0] if names else None
    words = [str(name).casefold().replace("_", " ").strip(" .") for name in names]
    plain = [name for name, word in zip(names, words, strict=True) if word in _PLAIN_NAMES]
    if len(plain) == 1:
        return plain[0]
    if len(names) == 2 and re.search(
        r"\b(start|begin|from)\b.*\b(end|to|until)\b", " ".join(words)
    ):
        return names[0]
    raise ValueError(
        f"The columns {list_names(names)} all hold dates. Say which one dates the rows, as in "
        f'date="{names[0]}" to read_table.'
    )


def with_dates(frame: pd.DataFrame, near: pd.Index | None = None) -> pd.DataFrame:
    """With its dates, if it has any, as a pandas date index. The rows keep their order."""
    frame = dates_to_index(frame)
    labels, order = read_labels(frame.index, near)
    if not is_dated(labels):
        return frame
    return frame.set_axis(labels if order is None else labels[np.argsort(order)])


def dates_to_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Move a column or index level of dates to the index. Other levels become columns.

    Dates that must be put together from several columns are left to `read_table`.
    """
    if isinstance(frame.index, pd.MultiIndex):
        frame = _date_level_to_index(frame)
    elif holds_dates(frame.index):
        alike = [(name, c) for name, c in frame.items() if c.dtype == frame.index.dtype]
        copies = [name for name, column in alike if pd.Index(column).equals(frame.index)]
        return frame.drop(columns=copies) if copies else frame
    elif names := [name for name, column in frame.items() if _is_date_column(name, column)]:
        frame = frame.set_index(find_date_column(names))
    else:
        refuse_unread_dates(frame.index.name or "the index", frame.index[:50])
        for name, column in frame.select_dtypes(exclude="number").items():
            refuse_unread_dates(name, column.iloc[:50])
    if not frame.index.is_unique:
        _refuse_times_of_day(frame)
    return frame


def _date_level_to_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Without one level of dates, each row's levels become one label."""
    levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
    dated = [level for level in levels if holds_dates(level)]
    if len(dated) != 1:
        return frame.set_axis(frame.index.to_flat_index().map(str))
    frame = frame.set_axis(dated[0])
    for level in levels:
        if level is not dated[0] and level.nunique() > 1:
            frame.insert(0, level.name or "level", pd.Categorical(level), allow_duplicates=True)
    return frame


def _is_date_column(name: object, column: pd.Series) -> bool:
    if column.dtype.kind in "bfm" or (column.dtype.kind in "iu" and not is_time_name(name)):
        return False
    cells = column.dropna()
    if column.dtype == object and len(cells) and not isinstance(cells.iloc[0], str | dt.date):
        return isinstance(cells.iloc[0], np.datetime64 | pd.Period)
    return holds_dates(pd.Index(column))


def _refuse_times_of_day(frame: pd.DataFrame) -> None:
    """The hours of a day would pass for several observations of that day."""
    for name, column in frame.items():
        if str(name).lower() in ("hour", "hr") or re.match(r"\d\d?:\d\d", str(column.iloc[0])):
            raise ValueError(
                f"The rows share dates, and {name!r} holds their times of day. Join the two with "
                "read_table(data)."
            )


def is_missing(cell: object) -> bool:
    """Whether one cell is any library's mark of a missing value."""
    if isinstance(cell, str):
        return cell.strip().lower() in MISSING_WORDS
    return cell is None or cell is pd.NA or cell is pd.NaT or cell is np.ma.masked


def is_number(cell: object) -> bool:
    """Whether one cell is a real number, of any type."""
    return isinstance(cell, numbers.Real | Decimal | np.bool_)


def list_names(names: Sequence[object], most: int = 8) -> str:
    """Names in quotes, for a message."""
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(repr(name) for name in list(names)[:most]) + more
