"""Read a file of monthly regime labels, as published or as a spreadsheet saved it."""

import os
from collections.abc import Sequence

import pandas as pd

from botorch_regime.data import read_table


def read_labels(
    path: str | os.PathLike, states: Sequence[int], span: pd.DatetimeIndex
) -> pd.Series:
    """Return the regime of each month of `span`, from a file with columns `Date` and `state`.

    Args:
        path: The file.
        states: The file's state for regime 0, for regime 1, and so on.
        span: The first day of each month that is needed.

    Raises:
        ValueError: If the file cannot be read without guessing, or lacks a month.
    """
    try:
        return _select(_regimes(_states_by_month(path), states), span)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _states_by_month(path: str | os.PathLike) -> pd.Series:
    try:
        table = read_table(path, date="Date", column="state")
    except ValueError as error:
        raise ValueError(f"{error} If the file has no header, add the line Date,state") from None
    return table.iloc[:, 0].tz_localize(None).to_period("M")


def _regimes(column: pd.Series, states: Sequence[int]) -> pd.Series:
    regimes = column.map({state: regime for regime, state in enumerate(states)})
    remedy = (
        f"this problem needs the states {', '.join(map(str, sorted(states)))}. Correct the file, "
        "or check that it is meant for this problem."
    )
    unknown = column[regimes.isna()]
    if len(unknown):
        raise ValueError(f"{unknown.index[0]} has the state {unknown.iloc[0]}, but {remedy}")
    if regimes.nunique() < len(states):
        raise ValueError(f"Only {regimes.nunique()} of the states occur, but {remedy}")
    return regimes


def _select(regimes: pd.Series, span: pd.DatetimeIndex) -> pd.Series:
    months = regimes.groupby(level=0)
    conflicts = months.nunique() > 1
    if conflicts.any():
        raise ValueError(f"{conflicts.idxmax()} has two different states. Keep one row a month.")
    labels = months.first().reindex(span.to_period("M"))
    if labels.isna().any():
        raise ValueError(
            f"There is no row for {labels.isna().idxmax()}. This problem needs every month from "
            f"{span[0]:%Y-%m} to {span[-1]:%Y-%m}."
        )
    return labels.astype(int).set_axis(span).rename("regime")
