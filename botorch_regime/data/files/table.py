"""`read_table`: from a file as it was saved to a table that a regime model reads."""

import itertools
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.files import reshape
from botorch_regime.data.files.cells import Cells, Kind, find_name, listed
from botorch_regime.data.files.grid import read_delimited, read_workbook
from botorch_regime.data.files.layout import find_table
from botorch_regime.data.files.source import check_size, is_workbook, load, to_utf8
from botorch_regime.data.files.timeline import find_timeline, is_row_number
from botorch_regime.data.frames import list_names, to_pandas
from botorch_regime.data.keys import By, as_long, dates_across, read_keys
from botorch_regime.data.periods import EMPTY, MAX_CELLS, Periods


def read_table(
    path: object,
    every: str | None = None,
    *,
    column: str | Sequence[str] | None = None,
    where: Mapping[str, object] | None = None,
    spread: str | None = None,
    by: By = None,
    how: str | Mapping[str, str] = "sum",
    empty: str = "auto",
    date: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] = (),
    header: int | bool | None = None,
    sep: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel or Parquet file as it was saved.

    The separator, encoding, header, decimal mark and date format are worked out, and titles,
    comments and totals are skipped. What the file leaves open is refused, with the line and the
    argument that settles it. The limits are 500 MB, unpacked, and 50 million cells.

    Args:
        path: A file, which may be compressed; an open file; or a table of any library.
        every: A period, such as "15min", "1h", "1D", "1W" or "1M". Values are summed by period.
            If there are none, the rows are counted, in a column named "count".
        column: The column or columns to keep. Letter case does not matter. Without a header,
            the columns are named "column_1", "column_2" and so on.
        where: The rows to keep, as in `{"item": "Bread"}` or `{"shop": ["A", "B"]}`.
        spread: In a long table, the column that names the series. Each gets a column.
        by: In place of `spread`, the column or columns that name the series, to have the table
            long, as a panel takes it. With `every`, a series gets a row for each period in which
            it has any. Dates that run across the columns become rows.
        how: How `every` sums up a period: "sum", "mean", "min", "max", "first", "last", or
            "count" for its rows; or one of those for each column, in a dict.
        empty: What a period with no rows is: "zero", "missing", or "closed" and so left out. By
            default nights, weekends and holidays are closed, and other periods are zero, or
            missing if the rows are regular readings.
        date: The column that dates the rows, if several could.
        dayfirst: Whether 01/02/2024 is in February, if no date in the file shows it.
        decimal: "." or ",", if no number in the file shows it.
        missing: Marks of a missing value, beyond the usual ones such as NA and an empty cell.
        header: The line that holds the column names, from 1, or False if none does.
        sep: The character between cells.
        encoding: The encoding of the text, such as "cp1250".
        sheet: The name of a workbook's sheet, or its position from 0.

    Returns:
        The table, oldest first, with a date index if it has dates and with numbers as numbers.
        `attrs["notes"]` lists, in words, whatever was skipped or assumed.

    Raises:
        ValueError: If the file is ambiguous, faulty or too large.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f'`decimal` must be "." or ","; got {decimal!r}.')
    if empty not in EMPTY:
        raise ValueError(f"`empty` must be one of {list_names(EMPTY)}; got {empty!r}.")
    if by is not None and (spread is not None or empty != "auto"):
        raise ValueError("`by` goes with neither `spread` nor `empty`, which `observe` takes.")
    if where is not None and not isinstance(where, Mapping):
        raise TypeError(f'`where` must be a dict, as in {{"item": "Bread"}}; got {where!r}.')
    if every is None and (how != "sum" or empty != "auto"):
        raise ValueError('`how` and `empty` apply to periods. Give one, as in every="1D".')
    notes: list[str] = []
    given_keys = read_keys(spread or by)
    cells = _read_cells(path, header, sep, encoding, sheet, notes, not (given_keys or where))
    series_keys = tuple(find_name(name, cells.columns) for name in given_keys)
    marks = [str(mark) for mark in listed(missing)]
    marks += [f"{mark}e0" for mark in marks if f"{mark}e0" in cells.typed]  # A workbook's spelling.
    cells = replace(cells, notes=notes, decimal=decimal, missing=marks, keys=series_keys)
    if (given_keys or where) and (dates := dates_across(list(cells.columns), series_keys)):
        notes.append("The dates ran across the columns, so each was given rows of its own.")
        wide = pd.DataFrame({name: cells.values(name, name in dates) for name in cells.columns})
        long = as_long(wide, dates, "value" if column is None else str(listed(column)[0]))
        cells = replace(_from_frame(long), notes=notes, keys=series_keys)
    index, used = find_timeline(cells, date, dayfirst)
    names = [name for name in cells.columns if name not in used and not is_row_number(cells, name)]
    chosen = None if column is None else _chosen(listed(column), names, every is not None)
    filters = {find_name(name, names): wanted for name, wanted in (where or {}).items()}
    key = series_keys[0] if spread else None
    keys = [*filters, *series_keys]
    wanted = names if chosen is None else dict.fromkeys([*chosen, *keys])
    columns = {name: cells.values(name, name in (chosen or ())) for name in wanted}
    frame = pd.DataFrame(columns, copy=False)
    if index is not None:
        frame = frame.set_axis(index) if columns else pd.DataFrame(index=index)
    if chosen is None and not keys:
        frame = reshape.unrolled(frame, notes)
    keep = reshape.matching_rows(frame, filters, cells)
    if by is not None or (every is not None and not spread):
        # A column that was not asked for may be the one that names a row of totals.
        unread = [] if series_keys else [name for name in names if name not in wanted]
        texts = {name: cells.values(name) for name in unread if cells.kind(name) is Kind.TEXT}
        keep = reshape.without_totals(frame, texts, keep, notes)
    if every is not None:
        is_own = reshape.without_overlap(frame, notes)
        frame = frame[is_own]
        keep = keep[is_own]
    if not frame.index.is_monotonic_increasing:
        notes.append("Sorted the rows, oldest first.")
        is_reversed = frame.index.is_monotonic_decreasing
        order = np.s_[::-1] if is_reversed else frame.index.argsort(kind="stable")
        frame = frame.iloc[order]
        keep = keep[order]
    blanks = 0 if by is None else frame.loc[keep, list(series_keys)].isna().any(axis=1).sum()
    if blanks:
        notes.append(f"{blanks:,} row(s) do not name their series, and go to '(blank)'.")
    if filters:
        notes.append(f"Kept {keep.sum():,} of {len(keep):,} rows.")
    if every is not None:
        periods = Periods.covering(_dated(frame, "every").index, every)
        partial = periods.unfinished(frame.index)
        values = frame if chosen else frame.drop(columns=keys)
        rules = reshape.read_rules(values, chosen, how, notes)
        if key is not None and rules:
            _only(list(rules))
        if by is not None:
            starts = periods.starts[periods.of_row[keep]]
            frame = reshape.long_by_period(frame[keep], starts, rules, series_keys, notes)
        else:
            frame = reshape.by_period(frame, keep, periods, rules, key, empty, notes)
        frame.attrs["partial"] = partial
        ends = itertools.compress(("first", "last"), partial)
        notes += [f"The rows cover only part of the {end} period." for end in ends]
    elif by is not None:
        shown = list(dict.fromkeys([*series_keys, *(chosen or names)]))
        frame = reshape.labelled(frame.loc[keep, shown], series_keys)
    elif key is not None:
        frame = frame[keep]
        amounts = chosen or reshape.quantities(frame.drop(columns=keys))
        frame = reshape.spread_out(_dated(frame, "spread"), key, _only(amounts))
    elif filters:
        frame = frame[keep]
        varying = [name for name in frame if name not in filters or frame[name].nunique() > 1]
        frame = frame[chosen or varying]
        frame = frame.reset_index(drop=True) if index is None else frame
    frame.attrs["notes"] = notes
    return frame


def _chosen(wanted: list[object], names: list[str], counts: bool) -> list[str]:
    if counts and wanted == ["count"] and "count" not in map(str.lower, names):
        return []
    return list(dict.fromkeys(find_name(name, names) for name in wanted))


def _only(values: list[str]) -> str:
    if not values:
        raise ValueError('`spread` needs a column of values. To count the rows, pass every="1D".')
    if len(values) > 1:
        raise ValueError(
            f"`spread` needs one column of values, and there are {len(values)}: "
            f'{list_names(values)}. Pick one, as in column="{values[0]}".'
        )
    return values[0]


def _dated(frame: pd.DataFrame, argument: str) -> pd.DataFrame:
    if not isinstance(frame.index, pd.DatetimeIndex):
        raise ValueError(
            f"`{argument}` needs dates, and none of {list_names(frame.columns)} holds them. If one "
            'does, name it, as in date="day".'
        )
    return frame


def _read_cells(
    source: object,
    header: int | bool | None,
    sep: str | None,
    encoding: str | None,
    sheet: str | int | None,
    notes: list[str],
    may_turn: bool,
) -> Cells:
    if (table := to_pandas(source)) is not None:
        return _from_frame(pd.DataFrame(table))
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise TypeError(f"read_table needs a path, an open file or a table; got {source!r:.80}.")
    content = load(source)  # type: ignore[arg-type]
    if content.startswith(b"PAR1"):
        return _from_frame(_read_parquet(content))
    typed: set[str] = set()
    if is_workbook(content):
        grid, typed = read_workbook(content, sheet, notes)
    else:
        grid = read_delimited(to_utf8(content, encoding, notes), "\t" if sep == "\\t" else sep)
    given, body = find_table(grid, header, notes, may_turn)
    names, unnamed = _unique_names(given)
    if not any(given):
        notes.append(f"There is no header, so the columns are named {names[0]} and so on.")
    columns = dict(zip(names, body.columns, strict=True))
    return Cells(columns, body.lines, body.separator, unnamed, body.totals, typed)


def _unique_names(given: Sequence[str]) -> tuple[list[str], set[str]]:
    """A name for each column, and which of them are made up."""
    names: dict[str, bool] = {}
    for position, name in enumerate(given):
        unique = name or f"column_{position + 1}"
        while unique in names:
            unique += f"_{position + 1}"
        names[unique] = not name
    return list(names), {name for name, is_made_up in names.items() if is_made_up}


def _read_parquet(content: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        file = parquet.ParquetFile(pa.BufferReader(content))
        check_size(file.metadata.num_rows * file.metadata.num_columns, MAX_CELLS, "cells")
        return file.read().to_pandas(date_as_object=False, integer_object_nulls=True)
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"The Parquet file is damaged ({error}). Save it again.") from error


def _from_frame(frame: pd.DataFrame) -> Cells:
    """Typed columns stay as they are, and all others are read as a file's text would be."""
    if not len(frame):
        raise ValueError("The table has no rows of data.")
    if frame.index.dtype.kind not in "iu" or frame.index.name is not None:
        levels = [frame.index.get_level_values(i) for i in range(frame.index.nlevels)]
        extra = [pd.Series(x, name=x.name or "") for x in levels if x.name not in frame.columns]
        frame = pd.concat([*extra, frame.reset_index(drop=True)], axis=1)
    names, unnamed = _unique_names(["" if name == 0 else str(name) for name in frame.columns])
    columns = {}
    for name, (_, column) in zip(names, frame.reset_index(drop=True).items(), strict=True):
        if isinstance(column.dtype, pd.ArrowDtype):
            column = pa.array(column).to_pandas(date_as_object=False, integer_object_nulls=True)
        if pd.api.types.infer_dtype(column) == "decimal":
            numbers = column.astype(float)
            # An id of many digits would be rounded.
            column = column if (numbers.abs() >= 2**53).any() else numbers
        if column.dtype.kind in "biufmM" or isinstance(column.dtype, pd.PeriodDtype):
            columns[name] = column
        else:
            text = column.astype(object).map(str, na_action="ignore").astype(object)
            cells = pa.array(text.to_numpy(), pa.string(), from_pandas=True)
            columns[name] = pc.utf8_trim_whitespace(cells.fill_null(""))
    return Cells(columns, unnamed=unnamed)
