"""Begin a stage under the file of `decide --forecast`."""

import argparse
import contextlib
import hashlib
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import MAX_HORIZON
from botorch_regime.cli.options import split_names
from botorch_regime.data import read_table
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.files.cells import UnknownNameError, find_name
from botorch_regime.data.files.reshape import quantities
from botorch_regime.data.frames import list_names
from botorch_regime.forecast import Forecast
from botorch_regime.forecast.quantiles import levels_of

_FORECAST_NOTE = "command: forecast"
_TOOLS_IDS = (["unique_id"], ["item_id"])


def set_forecast(optimizer: Any, arguments: argparse.Namespace) -> None:
    """The same file again, with no new data, begins no new stage."""
    try:
        if arguments.by:
            given: tuple[Any, ...] = _read_for_panel(arguments)
            contents = given[0].to_csv()
        else:
            forecast = _read_for_series(arguments, optimizer.settings.get("horizon"))
            given = (forecast,)
            contents = f"{forecast.params.tolist()} {forecast.dates}"
    except ValueError as error:
        raise ValueError(f"{arguments.forecast}: {error}") from error
    mark = f"{hashlib.sha256(contents.encode()).hexdigest()} at stage "
    if optimizer.notes.get(_FORECAST_NOTE) != f"{mark}{optimizer.num_stages}":
        optimizer.notes[_FORECAST_NOTE] = f"{mark}{optimizer.num_stages + 1}"
        optimizer.set_forecast(*given)


def _read_for_series(arguments: argparse.Namespace, horizon: int | None) -> Forecast:
    """From quantiles, if the columns are named by their levels, and otherwise from samples."""
    try:
        table = _read(arguments)
    except ValueError:
        # Above a single row, names such as 5% look like numbers of another kind.
        if not levels_of((table := _read(arguments, header=True)).columns):
            raise
    if table.columns.str.startswith("column_").all() and _begins_with_header(table):
        table = _read(arguments, header=True)
    if levels_of(table.columns):
        return Forecast.from_quantiles(_stage_rows(table))
    if is_dated(table.index):
        raise ValueError(
            "It has a row for each date, and no quantiles, so it shows no spread. Give a "
            "column for each level, such as 0.1, 0.5 and 0.9, or a row for each draw."
        )
    if others := [name for name in table if name not in quantities(table)]:
        raise ValueError(
            f"The column {others[0]!r} holds no draws. Give a row for each draw, or a column "
            "for each level of the quantiles, such as 0.1, 0.5 and 0.9."
        )
    return Forecast.from_samples(table.to_numpy(float), horizon)


def _read_for_panel(arguments: argparse.Namespace) -> tuple[pd.DataFrame, list[str]]:
    """The table, and its columns of series: those of --by, or the one that its tool writes."""
    keys = split_names(arguments.by)
    for by in (keys, *_TOOLS_IDS):
        with contextlib.suppress(UnknownNameError):
            table = _read(arguments, by=by)
            return _stage_rows(table), [find_name(key, table.columns) for key in by]
    raise ValueError(f"It has no column {list_names(keys)} that names the series.")


def _read(arguments: argparse.Namespace, **options: Any) -> pd.DataFrame:
    options |= {"dayfirst": arguments.dayfirst, "decimal": arguments.decimal}
    try:
        return read_table(arguments.forecast, where=arguments.where, **options)
    except UnknownNameError:
        if not (arguments.file and arguments.where):
            raise
    # Beside a file of data, --where may name a column that only the data have.
    return read_table(arguments.forecast, **options)


def _begins_with_header(table: pd.DataFrame) -> bool:
    """Whether a first row of numbers is rising levels, or the 0, 1, 2 that pandas writes."""
    first = pd.to_numeric(table.iloc[0], errors="coerce").to_numpy(float)
    if np.array_equal(first, np.arange(len(first))):
        return len(first) > 1 or bool((table.iloc[1:, 0] > 0).all())
    are_levels = len(first) > 1 and ((first > 0) & (first < 1)).all() and (np.diff(first) > 0).all()
    if not are_levels or not 1 < len(table) <= MAX_HORIZON:
        return False
    return bool((np.diff(table.to_numpy(float)) >= 0).mean() > 0.8)


def _stage_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rows of totals, and the notes, that `forecast --horizon --out` writes."""
    is_total = table.select_dtypes(exclude="number").isin(["total"]).any(axis=1)
    return table[~is_total.to_numpy()].drop(columns="note", errors="ignore")
