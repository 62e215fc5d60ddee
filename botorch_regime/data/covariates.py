"""Covariates: what is known ahead of a stage, such as a price, a holiday or the weather."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import off_device
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.frames import (
    MISSING_WORDS,
    is_number,
    list_names,
    named_columns,
    to_pandas,
    with_dates,
)
from botorch_regime.data.labels import index_from_state, index_to_state, like_dates, show_label
from botorch_regime.data.series import Series


def align_covariates(
    covariates: object,
    labels: pd.Index,
    *,
    like: pd.DataFrame | None = None,
    series: Series | None = None,
) -> pd.DataFrame:
    """One row of covariates for each of `labels`, with float64 or categorical columns.

    Args:
        covariates: A table of any library, a dict of columns, an array, or one row as a dict. A
            dated table is aligned by date: it may run further, a date that it lacks is missing,
            and a table of days serves every hour of its days. Anything else has exactly one row
            for each label.
        labels: The labels of the stages.
        like: Earlier covariates. Columns are matched to theirs by name, or by position if they
            have no names, and keep their kinds and the order of their categories.
        series: The data that these covariates came with. If they had to be sorted, rows that go
            by position are refused.
    """
    frame = _as_frame(covariates, len(labels) == 1, like, labels)
    if is_dated(frame.index) and is_dated(labels):
        return typed_frame(rows_by_date(frame, labels, is_lenient=False), labels, like)
    was_sorted = series is not None and series.was_sorted
    check_positions(len(frame), [len(labels)], was_sorted and not is_dated(frame.index))
    return typed_frame(frame, labels, like)


def read_covariates(
    covariates: object, *, like: pd.DataFrame | None = None, near: pd.Index | None = None
) -> pd.DataFrame:
    """All rows of a table of covariates, typed as by `align_covariates`.

    If it has dates, they are its index, oldest first; if not, its rows are numbered from 0.
    `near` are the series' labels, which settle whether a date's day or its month comes first.
    """
    is_row = like is not None and like.shape[1] > 1
    frame = _as_frame(covariates, is_row, like, near)
    frame = _one_row_a_date(frame) if is_dated(frame.index) else frame.reset_index(drop=True)
    return typed_frame(frame, frame.index, like)


def check_known(frame: pd.DataFrame, labels: pd.Index) -> None:
    """Refuse covariates with a gap in their last rows, which are those of the coming `labels`."""
    missing = frame.iloc[len(frame) - len(labels) :].isna()
    if not missing.to_numpy().any():
        return
    step = int(missing.any(axis=1).to_numpy().argmax())
    stage = f"coming stage {step + 1} of {len(labels)}" if step else "the coming stage"
    stage += "" if pd.isna(labels[step]) else f" ({show_label(labels[step])})"
    raise ValueError(
        f"The covariates have no value of {list_names(frame.columns[missing.iloc[step]])} for "
        f"{stage}. Give that stage's value, or a forecast of it; if the coming stage has another "
        "date, give it as `at`."
    )


def frame_to_state(frame: pd.DataFrame) -> dict[str, Any]:
    """Aligned covariates as arrays and JSON scalars."""
    columns = [
        {"name": name, "codes": column.cat.codes.to_numpy(), "levels": list(column.cat.categories)}
        if _is_text(column)
        else {"name": name, "values": column.to_numpy(dtype=float)}
        for name, column in frame.items()
    ]
    return {"index": index_to_state(frame.index), "columns": columns}


def frame_from_state(state: dict[str, Any]) -> pd.DataFrame:
    """Undo `frame_to_state`."""
    columns = {
        column["name"]: _categorical(column["codes"], column["levels"])
        if "codes" in column
        else np.array(column["values"], dtype=float)
        for column in state["columns"]
    }
    return pd.DataFrame(columns, index=index_from_state(state["index"]))


def _categorical(codes: np.ndarray, levels: list[str]) -> pd.Categorical:
    return pd.Categorical.from_codes(np.array(codes), pd.Index(levels, dtype=str))


def _is_text(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def _as_frame(
    covariates: object, is_row: bool, like: pd.DataFrame | None, near: pd.Index | None
) -> pd.DataFrame:
    """With named columns, and oldest first if it has dates. A flat one is a row if `is_row`."""
    named = named_columns(covariates)
    frame = with_dates(_unnamed(covariates, is_row) if named is None else named, near)
    if named is None:
        if like is not None and frame.shape[1] != like.shape[1]:
            raise ValueError(
                f"The covariates have {frame.shape[1]} unnamed column(s), but the earlier ones "
                f"were {list_names(like.columns)}. Give the same covariates every time."
            )
        names = [str(i) for i in range(frame.shape[1])] if like is None else like.columns
        frame = frame.set_axis(names, axis=1)
    return frame.sort_index(kind="stable") if is_dated(frame.index) else frame


def _unnamed(covariates: object, is_row: bool) -> pd.DataFrame:
    if (table := to_pandas(covariates)) is not None:
        return pd.DataFrame(table)
    array = off_device(covariates)
    if not isinstance(array, np.ndarray):
        array = np.array(array, dtype=object)
    if array.ndim > 2:
        raise ValueError(f"The covariates must be rows x columns; got shape {array.shape}.")
    if array.ndim < 2:
        array = array.reshape((1, -1) if is_row else (-1, 1))
    return pd.DataFrame(array).infer_objects()


def check_positions(count: int, allowed: Sequence[int], was_sorted: bool) -> None:
    """Refuse `count` rows without dates, unless they can be matched to the data by position."""
    if was_sorted and count > 1:
        raise ValueError(
            "The data were not oldest first, so covariates without dates cannot be matched to "
            "them. Give the covariates their dates, or sort both."
        )
    if count not in allowed:
        raise ValueError(
            f"The covariates have {count} row(s), but {allowed[0]} are needed: one for each "
            "row of the data and, for a forecast, one for each coming stage. With dates on "
            "both the data and the covariates, rows are matched by date."
        )


def rows_by_date(frame: pd.DataFrame, labels: pd.Index, is_lenient: bool) -> pd.DataFrame:
    """A dated table's row for each label. Unless `is_lenient`, it must have most of them."""
    wanted, dates = labels, frame.index
    if dates.dtype == labels.dtype and dates.is_unique and dates[: len(labels)].equals(labels):
        return frame.iloc[: len(labels)]
    are_times = isinstance(dates, pd.DatetimeIndex) and isinstance(labels, pd.DatetimeIndex)
    if isinstance(dates, pd.PeriodIndex):
        wanted = like_dates(labels, dates)
    elif are_times and dates.is_normalized:
        wanted, dates = (index.tz_localize(None).normalize() for index in (labels, dates))
    else:
        dates = like_dates(dates, labels)
    frame = _one_row_a_date(frame.set_axis(dates))
    rows = frame.index.get_indexer(wanted)
    if unnamed := int(labels.isna()[::-1].cumprod().sum()):
        # The calendar cannot name the coming stages, so they are the table's next dates.
        known = wanted.dropna()
        later = np.arange(len(frame))[-unnamed:]
        later = np.flatnonzero(frame.index > known[-1])[:unnamed] if len(known) else later
        rows[-unnamed:] = np.r_[later, np.full(unnamed - len(later), -1)]
    if len(labels) > 1 and (rows < 0).all() and not is_lenient:
        span = " to ".join(map(show_label, dates[[0, -1]])) if len(dates) else "no dates"
        raise ValueError(
            f"The covariates ({span}) have none of the data's dates ({show_label(labels[0])} to "
            f"{show_label(labels.max())}). Give both the same dates, times of day and time zone."
        )
    if not is_lenient:
        _check_same_steps(frame, rows[~labels.isna()])
    return frame.reset_index(drop=True).reindex(rows)


def _check_same_steps(frame: pd.DataFrame, rows: np.ndarray) -> None:
    """Refuse a table most of whose news would be lost, given its row for each stage, or -1."""
    found = np.flatnonzero(rows >= 0)
    if len(found) < 2:
        return
    if len(found) < 0.5 * (found[-1] - found[0] + 1):
        raise ValueError(
            "The covariates have a row for only a few of the data's dates, so the others would "
            "count as unknown. For a list of event days, use `table.reindex(dates, fill_value=0)` "
            "or `holidays=`; for longer periods, `table.reindex(dates, method='ffill')`."
        )
    used = np.unique(rows[found])
    if len(used) > 1 and np.median(np.diff(used)) > 1:
        span = frame.iloc[used[0] : used[-1] + 1]
        own = used[used.searchsorted(np.arange(used[0], used[-1] + 1), side="right") - 1]
        if not span.reset_index(drop=True).equals(frame.iloc[own].reset_index(drop=True)):
            raise ValueError(
                "The covariates have several rows within each stage of the data, of which all but "
                "one would be lost. Pool them as the data were pooled, for example with "
                "`table.resample('W-MON', label='left', closed='left').mean()`."
            )


def _one_row_a_date(frame: pd.DataFrame) -> pd.DataFrame:
    if not frame.index.is_unique:
        frame = frame[~frame.reset_index(names="\0").duplicated().to_numpy()]
    if not frame.index.is_unique:
        raise ValueError(
            f"The covariates have rows that differ for "
            f"{show_label(frame.index[frame.index.duplicated()][0])}. Keep one row for each stage."
        )
    return frame


def typed_frame(frame: pd.DataFrame, index: pd.Index, like: pd.DataFrame | None) -> pd.DataFrame:
    """With float64 or categorical columns, which match those of `like`."""
    if not frame.shape[1]:
        raise ValueError("The covariates have no columns. Leave them out, or give at least one.")
    columns = dict(frame.items())
    if like is None:
        return pd.DataFrame({name: _typed(name, columns[name], None) for name in columns}, index)
    absent = [name for name in like if name not in frame]
    extra = [name for name in frame if name not in like]
    if absent or extra:
        faults = [f"lack {list_names(absent)}"] * bool(absent)
        faults += [f"have {list_names(extra)}, which the earlier ones did not"] * bool(extra)
        raise ValueError(
            f"The covariates {' and '.join(faults)}. Give the same columns every time: "
            f"{list_names(like.columns)}."
        )
    return pd.DataFrame({name: _typed(name, columns[name], like[name]) for name in like}, index)


def _typed(name: str, column: pd.Series, like: pd.Series | None) -> np.ndarray | pd.Categorical:
    """A column as numbers or as categories, whichever it holds or held before."""
    if like is not None and _is_text(like):
        return _as_text(column, like.cat.categories)
    is_open = like is None or like.isna().all()  # It has not shown its kind yet.
    if is_open and (_is_text(column) or _are_codes(column)):
        return _as_text(column)
    if column.dtype.kind in "mM":
        raise ValueError(
            f"The covariate {name!r} holds dates or time spans. Convert it to numbers, or drop it."
        )
    if column.dtype.kind in "biuf":
        values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    else:
        cells = [_number_or_text(name, cell) for cell in column.astype(object)]
        words = [cell for cell in cells if isinstance(cell, str)]
        numeric = sum(not isinstance(cell, str) and cell == cell for cell in cells)
        if words and is_open and numeric <= len(words):
            return _as_text(column)
        if words:
            raise ValueError(
                f"The covariate {name!r} holds numbers, but also the text {words[0]!r}. Correct "
                "it, write NaN for a missing value, or make the column categorical."
            )
        values = np.array(cells, dtype=float)
    if np.isinf(values).any():
        raise ValueError(
            f"The covariate {name!r} has an infinite value. Correct it, or write NaN if missing."
        )
    return values


def _are_codes(column: pd.Series) -> bool:
    """Whether it holds whole numbers that were written as text, so as not to be quantities."""
    cells = column.dropna() if column.dtype.kind in "OU" else []
    return len(cells) > 0 and all(isinstance(cell, str) and cell.isdecimal() for cell in cells)


def _number_or_text(name: str, cell: Any) -> float | str:
    if is_number(cell):
        return float(cell)
    if not pd.api.types.is_scalar(cell):
        raise ValueError(
            f"The covariate {name!r} holds a {type(cell).__name__}. Give one number or word a row."
        )
    if pd.isna(cell) or str(cell).strip().lower() in MISSING_WORDS:
        return np.nan
    try:
        return float(str(cell))
    except ValueError:
        return str(cell)


def _as_text(column: pd.Series, earlier: Sequence[str] = ()) -> pd.Categorical:
    """Categories in order of first appearance, so that later rows never change earlier codes."""
    codes, cells = pd.factorize(column.astype(object))
    words = [_word(cell) for cell in cells]
    levels = list(dict.fromkeys([*earlier, *filter(None, words)]))
    places = np.append(pd.Index(levels, dtype=object).get_indexer(words), -1)
    return _categorical(places[codes], levels)


def _word(cell: object) -> str:
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
