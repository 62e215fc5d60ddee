"""What reports, spreadsheets and typing do to a column of dates."""

from __future__ import annotations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.files.cells import Cells
from botorch_regime.data.files.kinds import Kind
from botorch_regime.data.zones import wall_clock


def filled_down(cells: Cells, name: str, column: pa.Array) -> pa.Array:
    """A report or merged cells give each date once, for the rows of several items or times."""
    blank = pc.equal(column, "")
    if blank.true_count < max(3, 0.3 * len(column)) or blank[0].as_py():
        return column
    if not any(cells.kind(other) in (Kind.TEXT, Kind.TIME) for other in cells.columns):
        return column
    cells.notes.append(f"Gave {blank.true_count:,} row(s) with no {name!r} the date above them.")
    return pc.fill_null_forward(pc.if_else(blank, None, column))


def is_in_order(times: np.ndarray) -> bool:
    return bool((times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all())


def unswapped(dates: pd.DatetimeIndex, column: pa.Array, notes: list[str]) -> pd.DatetimeIndex:
    """A spreadsheet set for another country swaps day and month where it can, and leaves text."""
    if dates.hasnans or dates.tz is not None or is_in_order(dates.asi8):
        return dates
    typed = pc.match_substring_regex(column, r"^\d{4}-").to_numpy(zero_copy_only=False)
    if typed.all() or not typed.any() or (typed != (dates.day <= 12)).any():
        return dates
    some, times = dates[typed], dates.to_numpy().copy()
    days = pd.to_datetime({"year": some.year, "month": some.day, "day": some.month})
    times[typed] = pd.DatetimeIndex(days) + (some - some.normalize())
    if not is_in_order(times):
        return dates
    notes.append(f"A spreadsheet had swapped day and month in {typed.sum():,} row(s); put back.")
    return pd.DatetimeIndex(times)


def stray_row(dates: pd.DatetimeIndex) -> int | None:
    """The row with a mistyped year, in a file that is otherwise in order."""
    times = wall_clock(dates)
    if len(times) < 10 or is_in_order(times):
        return None
    for row in (int(times.argmin()), int(times.argmax())):
        others = np.delete(times, row)
        gap = np.abs(others[[0, -1]] - times[row]).min()
        if is_in_order(others) and gap > max(
            np.timedelta64(180, "D"), 5 * np.abs(np.diff(others)).max()
        ):
            return row
    return None
