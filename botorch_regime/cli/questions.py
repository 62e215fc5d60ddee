"""What `decide` takes beside its data: a forecast from a file, and other decisions to predict."""

import argparse
import re
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.cli.options import pair
from botorch_regime.cli.problem_file import read_value
from botorch_regime.data import read_table
from botorch_regime.data.files.cells import find_name
from botorch_regime.data.files.reshape import quantities
from botorch_regime.forecast import Forecast
from botorch_regime.forecast.forecast import level_of
from botorch_regime.problem import Space

_MOST_STAGES = 1_000


def read_forecast(arguments: argparse.Namespace, horizon: int | None) -> Forecast:
    """From quantiles, if the columns are named by their levels, and otherwise from samples."""
    path = arguments.forecast
    forms = {name: getattr(arguments, name) for name in ("dayfirst", "decimal")}
    try:
        table = read_table(path, **forms)
        if table.columns.str.startswith("column_").all() and _could_be_levels(table):
            table = read_table(path, header=True, **forms)
        levels = [name for name in table if not np.isnan(level_of(name))]
        if len(levels) >= 2:
            return Forecast.from_quantiles(_stage_rows(table)[levels])
        if others := [name for name in table if name not in quantities(table)]:
            raise ValueError(
                f"The column {others[0]!r} holds no draws. Give a row for each draw, or a column "
                "for each level of the quantiles, such as 0.1, 0.5 and 0.9."
            )
        return Forecast.from_samples(table.to_numpy(float), horizon)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error


def _could_be_levels(table: pd.DataFrame) -> bool:
    """Whether a first row of numbers, under which others follow, is a header of rising levels."""
    first = pd.to_numeric(table.iloc[0], errors="coerce").to_numpy(float)
    are_levels = len(first) > 1 and ((first > 0) & (first < 1)).all() and (np.diff(first) > 0).all()
    return bool(
        are_levels
        and 1 < len(table) <= _MOST_STAGES
        and (np.diff(table.to_numpy(float)) >= 0).mean() > 0.8
    )


def _stage_rows(table: pd.DataFrame) -> pd.DataFrame:
    """Without the row of totals that `forecast --horizon --out` ends with."""
    texts = table.select_dtypes(exclude="number")
    return table[~texts.isin(["total"]).any(axis=1).to_numpy()]


def other_decisions(text: str, decided: pd.DataFrame, space: Space) -> pd.DataFrame:
    """Some decisions with the changes of a --predict, as "agents=40" or "agents-=5,shift=late"."""
    rows = decided[list(space.variables)].dropna(how="all")
    for part in re.split(r",(?=[^,]*=)", text):
        try:
            given, value = pair(part)
        except argparse.ArgumentTypeError as error:
            raise ValueError(f"--predict {error}.") from None
        sign = {"+": 1, "-": -1}.get(given[-1], 0)
        name = find_name(given[: -1 if sign else None].strip(), space.variables, "variable")
        new: Any = read_value(space.variables[name], value, name, "--predict")
        rows = rows.assign(**{name: rows[name] + sign * new if sign else [new] * len(rows)})
    return rows
