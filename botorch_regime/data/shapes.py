"""Recognise data that are not one series of stages, and name the call that reads them.

A long table is refused, since no reading of it as it stands is right. The other shapes can also be
what the user means, so they are warned of.
"""

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import are_events
from botorch_regime.data.frames import is_missing, is_number
from botorch_regime.data.labels import show_label
from botorch_regime.data.zones import wall_clock
from botorch_regime.notices import warn

_MIN_ROWS = 20  # rows before a pattern in them means anything
_PERIODS = ((1440, "D"), (60, "h"), (1, "min"))
_SEVERAL_SERIES = (
    "If they are separate series, such as shops, make them the columns of one table whose rows "
    "are stages; `PanelOptimizer` decides for each."
)


def check_long_table(frame: pd.DataFrame) -> None:
    """Refuse rows that share dates if a column says which series each belongs to."""
    if frame.shape[1] < 2 and all(dtype.kind in "biuf" for dtype in frame.dtypes):
        return
    names = [name for name, column in frame.items() if _is_key(column)]
    if names:
        key = names[0]
        others = [name for name in frame.columns if name not in names]
        picked = f", column={others[0]!r}" if others else ""
        period = "" if others else ', every="1D"'
        raise ValueError(
            f"The rows share dates, and the column {key!r} tells them apart, so this is a long "
            f"table of several series. Pick one with read_table(data, where={{{key!r}: "
            f"{frame[key].iloc[:1].tolist()[0]!r}}}{picked}{period}), give each a column with "
            f"read_table(data, spread={key!r}{picked}{period}), or add them up with "
            'read_table(data, every="1D").'
        )


def _is_key(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if column.dtype.kind == "O":
        cells = column.iloc[:200]
        words = [
            c for c in cells if isinstance(c, str) and not is_missing(c) and not c[:1].isdigit()
        ]
        return len(words) > len(cells) / 2 and not any(map(is_number, cells))
    if column.dtype.kind not in "iu":
        return False
    # Numbers name series if each occurs once on nearly every date.
    dates = column.index.nunique()
    labels = column.nunique()
    is_once = pd.MultiIndex.from_arrays([column.index, column]).is_unique
    return dates >= 5 and labels > 1 and is_once and len(column) >= 0.8 * dates * labels


def without_repeats(frame: pd.DataFrame, order: np.ndarray | None) -> pd.DataFrame:
    """Drop rows that two overlapping exports both held, and refuse series stacked end to end.

    Args:
        frame: Rows in order of date, some of which share one.
        order: Where each row stood before sorting; None if they came in order.
    """
    dates = frame.index
    again = dates.duplicated()
    is_numeric = all(dtype.kind in "biuf" for dtype in frame.dtypes)
    is_copy = is_numeric and frame.reset_index(names="\0").duplicated().to_numpy()[again].all()
    starts_over = False
    if order is not None:
        given = dates.asi8[np.argsort(order)]
        turns = min((np.diff(given) < 0).sum(), (np.diff(given) > 0).sum())
        starts_over = 0 < turns <= len(given) / 5
    is_constant = is_copy and (frame.nunique() <= 1).all()
    if is_copy and not is_constant and (starts_over or again.mean() <= 0.1):
        warn(
            f"{again.sum()} row(s) repeat an earlier row's date and values, first on "
            f"{show_label(dates[again][0])}. Each counts once."
        )
        return frame[~again]
    if starts_over:
        raise ValueError(
            f"The dates start over, and {show_label(dates[again][0])} has rows that differ. Keep "
            f"the one that is right. {_SEVERAL_SERIES} If rows that share a date are observations "
            "of one stage, sort them oldest first with sort_index()."
        )
    return frame


def warn_of_shape(
    values: np.ndarray, sizes: np.ndarray, index: pd.Index, columns: tuple[str, ...] | None
) -> None:
    """Warn if the stages look like events, like days with the zeros left out, or like series."""
    if values.size < _MIN_ROWS:
        return
    message = _separate_series(values, sizes, index, columns)
    if not message and isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        dates = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
        message = _events(values, sizes, dates) or _zeros_left_out(values, sizes, dates)
    if message:
        warn(message)


def _separate_series(
    values: np.ndarray, sizes: np.ndarray, index: pd.Index, columns: tuple[str, ...] | None
) -> str:
    stages = len(sizes)
    width = values.shape[1]
    is_plain = isinstance(index, pd.RangeIndex) and columns is None
    if is_plain and stages > 1 and width >= max(_MIN_ROWS, 2 * stages):
        return (
            f"The data have {stages} stages of {width} columns. Rows are stages, so if each row is "
            f"a series, transpose them. {_SEVERAL_SERIES}"
        )
    column = values[:, 0]
    if not np.isfinite(column).all() or sizes.max() < 2:
        return ""
    stage = np.repeat(np.arange(stages), sizes)
    residuals = column - (np.bincount(stage, column) / np.maximum(sizes, 1)[: stage[-1] + 1])[stage]
    scatter = residuals @ residuals
    if is_plain and 1 < stages <= _MIN_ROWS and np.median(sizes) >= max(_MIN_ROWS, 3 * stages):
        # Observations of one stage are independent, while a series remembers its last value.
        is_serial = residuals[1:] @ residuals[:-1] > 4 * scatter / np.sqrt(len(column))
        if is_serial or stages <= 5:
            return (
                f"Each of the {stages} lists is read as one stage, with {sizes.min()} to "
                f"{sizes.max()} observations of one regime. {_SEVERAL_SERIES}"
            )
    if not is_plain and stages >= _MIN_ROWS and (sizes == sizes[0]).all():
        by_place = residuals.reshape(stages, -1).mean(0)
        if stages * (by_place @ by_place) > 0.5 * scatter > 0:
            return (
                f"Each date has {sizes[0]} rows, which are read as observations of one stage, but "
                f"they differ by their place. {_SEVERAL_SERIES} For a long table, that is "
                "read_table(data, spread=...)."
            )
    return ""


def _events(values: np.ndarray, sizes: np.ndarray, dates: pd.DatetimeIndex) -> str:
    are_ones = bool((values == 1).all())
    are_counted = are_ones and sizes.max() > 1
    is_timed = len(dates) >= _MIN_ROWS and not dates.is_normalized
    if not (are_counted or (is_timed and are_events(dates))):
        return ""
    verb = "count" if are_ones else "sum"
    return (
        "The rows look like single events, such as sales, but each "
        f"{'date' if sizes.max() > 1 else 'row'} is read as a stage. To {verb} them by period, "
        'pass read_table(data, every="1D"), or every="1h".'
    )


def _zeros_left_out(values: np.ndarray, sizes: np.ndarray, dates: pd.DatetimeIndex) -> str:
    if len(dates) < _MIN_ROWS or sizes.max() > 1 or not (values > 0).all():
        return ""
    wall = wall_clock(dates)
    step = np.diff(wall).min()
    if step * (len(wall) - 1) == wall[-1] - wall[0]:
        return ""
    if step >= np.timedelta64(28, "D"):
        months = wall.astype("datetime64[M]").astype(int)
        count = max(1, np.diff(months).min())
        periods = np.ptp(months) // count + 1
        open_share = 1.0
        every = f"{count}M"
    elif step >= np.timedelta64(1, "m"):
        # Only the times of the week that have been open can have been left out.
        places = (wall - wall[0]) // step
        week = max(1, np.timedelta64(7, "D") // step)
        slots = np.unique(places % week)
        periods = places[-1] + 1
        open_share = len(slots) / min(week, periods)
        minutes = int(step / np.timedelta64(1, "m"))
        every = next(f"{minutes // n}{u}" for n, u in _PERIODS if minutes % n == 0)
    else:
        return ""
    absent = 1 - len(wall) / (periods * open_share)
    is_small = np.mean(values == 1) >= 0.1 and (values == np.floor(values)).all()
    if absent < (0.07 if is_small else 0.3):
        return ""
    return (
        f"About {absent:.0%} of the dates are absent, and no value is zero. If those are periods "
        f'in which nothing happened, put them back with read_table(data, every="{every}"); as it '
        "is, the rows count as consecutive stages."
    )
