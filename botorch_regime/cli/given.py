"""Read the file of `decide --forecast`."""

import argparse
import contextlib
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.cli.options import keys_of
from botorch_regime.data import read_table
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.files.cells import UnknownNameError, find_name
from botorch_regime.data.files.reshape import quantities
from botorch_regime.data.frames import list_names
from botorch_regime.forecast import Forecast
from botorch_regime.forecast.quantiles import levels_of

_MOST_STAGES = 1_000
_TOOLS_IDS = (["unique_id"], ["item_id"])


def read_forecast(arguments: argparse.Namespace, horizon: int | None) -> Forecast:
    """From quantiles, if the columns are named by their levels, and otherwise from samples."""
    try:
        table = _read(arguments, None)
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
    except ValueError as error:
        raise ValueError(f"{arguments.forecast}: {error}") from error


def read_panel_forecast(arguments: argparse.Namespace) -> tuple[pd.DataFrame, list[str]]:
    """The table, and its columns of series: those of --by, or the one that its tool writes."""
    for by in (keys_of(arguments), *_TOOLS_IDS):
        with contextlib.suppress(UnknownNameError):
            table = _read(arguments, by)
            return _stage_rows(table), [find_name(key, table.columns) for key in by]
    keys = list_names(keys_of(arguments))
    raise ValueError(f"{arguments.forecast} has no column {keys} that names the series.")


def _read(arguments: argparse.Namespace, by: list[str] | None) -> pd.DataFrame:
    path = arguments.forecast
    options: dict[str, Any] = {"dayfirst": arguments.dayfirst, "decimal": arguments.decimal}
    table = read_table(path, by=by, **options)
    if table.columns.str.startswith("column_").all() and _begins_with_header(table):
        options["header"] = True
        table = read_table(path, by=by, **options)
    where: dict[str, list[str]] = {}
    for name, value in arguments.where or ():
        where.setdefault(name, []).append(value)
    if where:
        # Beside a file of data, --where may name a column that only the data have.
        with contextlib.suppress(*[UnknownNameError] * bool(arguments.file)):
            return read_table(path, by=by, where=where, **options)
    return table


def _begins_with_header(table: pd.DataFrame) -> bool:
    """Whether a first row of numbers is rising levels, or the 0, 1, 2 that pandas writes."""
    first = pd.to_numeric(table.iloc[0], errors="coerce").to_numpy(float)
    if np.array_equal(first, np.arange(len(first))):
        return len(first) > 1 or bool((table.iloc[1:, 0] > 0).all())
    are_levels = len(first) > 1 and ((first > 0) & (first < 1)).all() and (np.diff(first) > 0).all()
    return bool(
        are_levels
        and 1 < len(table) <= _MOST_STAGES
        and (np.diff(table.to_numpy(float)) >= 0).mean() > 0.8
    )


def _stage_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rows of totals, and the notes, that `forecast --horizon --out` writes."""
    texts = table.select_dtypes(exclude="number")
    return table[~texts.isin(["total"]).any(axis=1).to_numpy()].drop(
        columns="note", errors="ignore"
    )
