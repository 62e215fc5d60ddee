"""Read which values are only lower bounds, as sales are on a day that sold out."""

from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import off_device
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.frames import dates_to_index, named_columns, to_pandas, with_dates
from botorch_regime.data.labels import like_dates
from botorch_regime.data.series import Series, read_series

_WORDS = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0, "": 0, "1": 1, "0": 0}


def split_flags(data: Any, censored: Any) -> tuple[Any, pd.DataFrame | None]:
    """The data without a column that `censored` names, and the flags as a table of 0 and 1."""
    if censored is None:
        return data, None
    if isinstance(censored, str):
        table = named_columns(data)
        if table is None or censored not in table:
            has = "no named columns" if table is None else f"the columns {list(table)}"
            raise ValueError(f"`censored` names the column {censored!r}, but the data have {has}.")
        table = dates_to_index(table)
        data, censored = table.drop(columns=censored), table[censored]
    given = to_pandas(censored)
    given = np.atleast_1d(off_device(censored)) if given is None else given
    flags = with_dates(pd.DataFrame(given))
    index = getattr(data, "index", None)
    if is_dated(index) and not is_dated(flags.index) and len(flags) == len(data.index):
        flags = flags.set_axis(index)
    return data, flags.apply(as_flags)


def as_flags(cells: pd.Series) -> pd.Series:
    """Booleans, 0 and 1, or yes and no, as floats. An empty cell is false."""
    if cells.dtype.kind not in "biuf":
        cells = cells.map(lambda c: _WORDS.get(c.strip().lower(), c) if isinstance(c, str) else c)
    cells = cells.astype(object).where(cells.notna(), 0)
    if len(others := cells[~cells.isin([0, 1])]):
        raise ValueError(
            f"`censored` must be true or false, but holds {others.iloc[0]!r}. For stock-outs, "
            "pass `sold >= stock`."
        )
    return cells.astype(float)


def aligned_flags(flags: pd.DataFrame, series: Series) -> np.ndarray:
    """The flags of `split_flags` as `stages x columns` booleans, for their own data."""
    shape = series.num_stages, series.num_columns
    if np.diff(series.offsets).max() > 1:
        raise ValueError("`censored` needs one observation a stage. Give each its own stage.")
    if series.columns and set(series.columns) == set(map(str, flags.columns)):
        flags = flags.rename(columns=str)[list(series.columns)]
    if flags.shape == (series.num_columns, 1) and series.num_stages == 1:
        flags = flags.T.reset_index(drop=True)
    is_same_dates = True
    if is_dated(flags.index) and is_dated(series.index):
        flags = flags.sort_index()
        is_same_dates = like_dates(flags.index, series.index).isin(series.index).all()
    elif series.was_sorted:
        raise ValueError("The data were not oldest first, so `censored` needs their dates.")
    if not is_same_dates or flags.shape not in (shape, (shape[0], 1)):
        raise ValueError(
            f"`censored` must have a flag for each value of the data, on the same dates: "
            f"{shape[0]} x {shape[1]}; got {len(flags)} x {flags.shape[1]}."
        )
    return np.broadcast_to(flags.to_numpy() > 0, shape)


def read_censored(data: Any, censored: Any) -> tuple[Series, np.ndarray | None]:
    """The series, and a flag for each of its stages and columns; None without `censored`."""
    data, flags = split_flags(data, censored)
    series = read_series(data)
    return series, None if flags is None else aligned_flags(flags, series)
