"""Turn the containers that users hold their data in into plain arrays."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import replace
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.checks import off_device
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.frames import (
    dates_to_index,
    holds_dates,
    is_missing,
    is_number,
    named_columns,
    to_pandas,
)
from botorch_regime.data.labels import read_labels
from botorch_regime.data.shapes import check_long_table, without_repeats
from botorch_regime.data.table import Table


def parse(data: Any, num_columns: int | None = None, near: pd.Index | None = None) -> Table:
    """Read ``data``, which may continue a series of ``num_columns`` columns and labels ``near``."""
    frame = _as_pandas(data)
    if frame is None:
        return _parse_plain(data, num_columns)
    if isinstance(frame, pd.Series) and num_columns is not None and _is_row(frame, num_columns):
        frame = frame.to_frame().T.infer_objects()
    table = _parse_frame(dates_to_index(pd.DataFrame(frame)), num_columns, near)
    if table.columns in (("0",), ("",)) and not isinstance(data, pd.DataFrame | pd.Series):
        return replace(table, columns=None)  # The conversion to pandas made that name up.
    return table


def device_of(data: Any) -> torch.device:
    """The device of a tensor, or of a list of tensors; otherwise the CPU."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    return first.device if isinstance(first, torch.Tensor) else torch.device("cpu")


def _as_pandas(data: Any) -> pd.DataFrame | pd.Series | None:
    """Tables, records and dicts as pandas objects; None for arrays and plain lists."""
    if isinstance(data, str | bytes | PathLike):
        raise TypeError(
            f"The data must be numbers, not {data!r:.80}. To read a file, pass read_table(path)."
        )
    is_named = isinstance(data, Mapping) and all(isinstance(key, str) for key in data)
    if isinstance(data, Mapping | Set) and (not is_named or holds_dates(pd.Index(list(data)))):
        raise TypeError(
            f"Cannot read stages from this {type(data).__name__}. Pass a list, an array, a tensor, "
            "a table or a dict of named columns, or pandas.Series(data) for values by date."
        )
    is_records = isinstance(data, list | tuple) and data and isinstance(data[0], Mapping)
    return named_columns(data) if is_named or is_records else to_pandas(data)


def _parse_frame(frame: pd.DataFrame, num_columns: int | None, near: pd.Index | None) -> Table:
    if len(frame) and not frame.shape[1] and holds_dates(frame.index):
        raise ValueError(
            "The data are dates, with no numbers. If each row is an event, count them by period: "
            'read_table(data, every="1D").'
        )
    index, order = read_labels(frame.index, near)
    was_sorted = order is not None
    frame = (frame.iloc[order] if was_sorted else frame).set_axis(index)
    is_first = np.ones(len(frame), dtype=bool)  # of its stage's rows
    if is_dated(index) and not index.is_unique:
        check_long_table(frame)
        frame = without_repeats(frame, order)
        is_first = ~frame.index.duplicated()
    values = np.empty(frame.shape)
    for position, (name, column) in enumerate(frame.items()):
        if column.dtype.kind in "biuf":
            values[:, position] = column.to_numpy(dtype=float, na_value=np.nan)
        elif frame.shape[1] == 1 and any(map(_is_sequence, column)):
            stages = _parse_stages(list(column), num_columns)
            return replace(stages, index=frame.index, was_sorted=was_sorted)
        else:
            place = f" of column {name!r}" if isinstance(name, str) else ""
            values[:, position] = _cells_to_floats(column.to_numpy(object), frame.index, place)
    sizes = np.diff(np.flatnonzero(is_first), append=len(frame))
    index = frame.index if is_first.all() else frame.index[is_first]
    return Table(values, sizes, index, tuple(map(str, frame.columns)), was_sorted)


def _is_row(data: pd.Series, num_columns: int) -> bool:
    """Whether a pandas Series runs across the columns of one stage, and not down the stages."""
    if holds_dates(data.index):
        return False
    if len(data) == num_columns + 1 and data.dtype == object:  # A row may bring its date along.
        row = data.to_frame().T
        return isinstance(data.index[0], str) and dates_to_index(row).shape[1] == num_columns
    if len(data) != num_columns:
        return False
    return num_columns > 1 or (isinstance(data.index[0], str) and not isinstance(data.name, str))


def _parse_plain(data: Any, num_columns: int | None) -> Table:
    if _is_sequence(data) and not isinstance(data, np.ndarray | torch.Tensor):
        data = [item if (table := to_pandas(item)) is None else table for item in data]
        if data and all(_has_named_columns(item) for item in data):
            return _parse_named(data, num_columns)
        lengths = {_length(item) for item in data}
        if len(lengths) > 1 or lengths == {0}:
            return _parse_stages(data, num_columns)
    elif isinstance(data, np.ndarray) and data.dtype == object and data.ndim == 1:
        return _parse_plain(list(data), num_columns)
    values = _to_floats(data)
    if values.ndim > 3:
        raise ValueError(
            f"Data of shape {values.shape} have too many axes. Pass stages, stages x columns, or "
            "stages x observations x columns."
        )
    if values.ndim == 3:
        stages, size, width = values.shape
        return Table(values.reshape(stages * size, width), np.full(stages, size))
    values = _as_rows(values, num_columns)
    return Table(values, np.ones(len(values), dtype=np.int64))


def _has_named_columns(item: Any) -> bool:
    is_row = isinstance(item, pd.Series) and item.index.inferred_type == "string"
    return is_row or isinstance(item, pd.DataFrame)


def _parse_named(stages: list[Any], num_columns: int | None) -> Table:
    """Read a list of pandas rows or frames, one a stage, matching their columns by name."""
    frames = [item.to_frame().T if isinstance(item, pd.Series) else item for item in stages]
    names = frames[0].columns
    for position, frame in enumerate(frames):
        if set(frame.columns) != set(names):
            raise ValueError(
                f"Stage {position} has the columns {list(frame.columns)} but stage 0 has "
                f"{list(names)}. Give every stage the same columns."
            )
    table = _parse_stages([frame[names].to_numpy() for frame in frames], num_columns)
    return replace(table, columns=tuple(map(str, names)))


def _parse_stages(stages: list[Any], num_columns: int | None) -> Table:
    """Read a list whose every item holds the observations of one stage."""
    blocks = []
    for position, stage in enumerate(stages):
        values = _to_floats(stage, f" of stage {position}")
        if values.ndim > 2:
            raise ValueError(
                f"Stage {position} has shape {values.shape}. A stage holds observations, or "
                "observations x columns."
            )
        blocks.append(_as_rows(values, num_columns))
    widths = {block.shape[1] for block in blocks if not np.isnan(block).all()}
    if len(widths) > 1:
        raise ValueError(
            f"The stages differ in their number of columns ({sorted(widths)}). Give every "
            "observation all the columns, with NaN for a missing value."
        )
    width = widths.pop() if widths else num_columns or 1
    blocks = [block if block.shape[1] == width else np.empty((0, width)) for block in blocks]
    return Table(np.concatenate(blocks), np.array([len(block) for block in blocks]))


def _as_rows(values: np.ndarray, num_columns: int | None) -> np.ndarray:
    if values.ndim == 2:
        return values
    if num_columns is not None and values.ndim == 0 and np.isnan(values):
        return np.full((1, num_columns), np.nan)
    if num_columns is not None and values.size in (0, num_columns):
        return values.reshape(-1, num_columns)
    return values.reshape(-1, 1)


def _is_sequence(item: Any) -> bool:
    if isinstance(item, np.ndarray | torch.Tensor):
        return item.ndim > 0
    return isinstance(item, Iterable) and not isinstance(item, str | bytes)


def _length(item: Any) -> int | None:
    return None if isinstance(item, float | int) or not _is_sequence(item) else len(item)


def _to_floats(data: Any, place: str = "") -> np.ndarray:
    data = off_device(data)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"The rows{place} differ in their number of columns. Give every observation all the "
            "columns, with NaN for a missing value."
        ) from error
    if array.dtype.kind in "mM":
        raise TypeError("The data are dates or time spans, not numbers. Put dates in the index.")
    if array.dtype.kind in "biuf":
        return array.astype(float)
    return _cells_to_floats(np.asarray(data, dtype=object), None, place)


def _cells_to_floats(cells: np.ndarray, index: pd.Index | None, place: str) -> np.ndarray:
    values = np.full(cells.shape, np.nan)
    offenders = []
    for position, cell in np.ndenumerate(cells):
        if is_number(cell):
            values[position] = float(cell)
        elif isinstance(cell, str) or not is_missing(cell):
            offenders.append((position[0] if position else 0, cell))
    if all(is_missing(cell) for _, cell in offenders):
        return values
    # One stray word turns a whole CSV column into text: that word is the one to point at.
    is_word = pd.isna(pd.to_numeric([str(cell) for _, cell in offenders], errors="coerce"))
    row, cell = offenders[is_word.argmax()]
    label = "" if index is None or isinstance(index, pd.RangeIndex) else f" ({index[row]})"
    kind = "text" if isinstance(cell, str) else f"a {type(cell).__name__}"
    raise ValueError(
        f"The data must be numeric, but row {row}{label}{place} holds {cell!r}, which is {kind}. "
        "Convert the column (pandas.to_numeric, or read_table for text as people write it), drop "
        "it if it is no input, and write NaN for a missing value. Rows with dates belong in a "
        "pandas.DataFrame."
    )
