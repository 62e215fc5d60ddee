"""The labels of stages: reading, continuing and saving a pandas index."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

_ISO_DATE = re.compile(r"\d{4}-\d{2}(-\d{2}([ T].*)?)?$")
_CALENDAR_WINDOW = 60  # stages from which a calendar is inferred
_CALENDAR_EVIDENCE = 10  # stages before a gap in it is worth a warning


def is_dated(index: pd.Index) -> bool:
    """Whether the labels are points in time, and so have an order to respect."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex)


def read_index(index: pd.Index) -> pd.Index:
    """Recognise dates held as objects or ISO text, and refuse dates out of order."""
    if isinstance(index, pd.MultiIndex):
        index = index.to_flat_index().map(str)
    kind = index.inferred_type
    is_iso = kind == "string" and all(_ISO_DATE.match(str(label)) for label in index)
    if len(index) and (is_iso or kind in ("date", "datetime")):
        dates = pd.to_datetime(index, format="ISO8601" if is_iso else None, errors="coerce")
        index = index if dates.hasnans else dates
    if is_dated(index) and not index.is_monotonic_increasing:
        if index.hasnans:
            raise ValueError("The date index has missing dates. Give every row its date.")
        row = int(np.argmax(index[1:] < index[:-1])) + 1
        raise ValueError(
            f"Stages must come oldest first, but row {row} ({index[row]}) follows "
            f"{index[row - 1]}. Call sort_index() on the data."
        )
    return index


def extend_index(old: pd.Index, new: pd.Index | None, count: int) -> pd.Index:
    """Labels for ``old`` followed by ``count`` stages, which may bring labels of their own."""
    if is_dated(old):
        if new is None or not is_dated(new):
            return old.append(_next_dates(old, count))
        later = _later_dates(old, new)
        _warn_of_gap(old, later)
        return old.append(later)
    if old.dtype.kind in "iu":
        if new is not None and new.dtype.kind in "iu" and new[0] > old[-1]:
            return old.append(new)
        step = int(old[-1] - old[-2]) if len(old) > 1 and old[-1] > old[-2] else 1
        return old.append(pd.RangeIndex(old[-1] + step, old[-1] + step * (count + 1), step))
    return old.append(pd.RangeIndex(len(old), len(old) + count) if new is None else new)


def _later_dates(old: Any, new: Any) -> pd.Index:
    if isinstance(old, pd.PeriodIndex) and isinstance(new, pd.DatetimeIndex):
        new = new.to_period(old.freq)
    elif isinstance(old, pd.DatetimeIndex) and isinstance(new, pd.PeriodIndex):
        new = new.to_timestamp()
    try:
        overlaps = new[0] <= old.max()
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"The new stages are labelled by {new.dtype} and the earlier ones by {old.dtype}. "
            "Use one kind of date throughout."
        ) from error
    if overlaps:
        raise ValueError(
            f"The new data start at {new[0]}, but the series already runs to {old.max()}. Pass "
            "only the stages after that."
        )
    return new.tz_convert(old.tz) if getattr(old, "tz", None) else new


def _warn_of_gap(old: pd.Index, later: pd.Index) -> None:
    """Warn if dated data skip ahead of a calendar that has been regular so far."""
    if len(old) < _CALENDAR_EVIDENCE:
        return
    expected = _next_dates(old, 1)[0]
    if not pd.isna(expected) and later[0] > expected:
        warnings.warn(
            f"The new data start at {later[0]}, but the calendar so far leads to {expected}. They "
            "count as the very next stage; if stages were missed, observe them, or NaN for each.",
            stacklevel=6,
        )


def _next_dates(old: Any, count: int) -> pd.Index:
    """Carry a regular calendar on; an irregular one gets NaT, since any date would be made up."""
    if isinstance(old, pd.PeriodIndex):
        return pd.period_range(old[-1] + 1, periods=count)
    # Always inferred, because a frequency set on the index would not survive a checkpoint.
    recent = old[-_CALENDAR_WINDOW:]
    frequency = None if recent.hasnans else type(old)(recent.to_numpy(), freq="infer").freq
    if frequency is None:
        return pd.Index([pd.NaT] * count, dtype=old.dtype)
    make_range = pd.date_range if isinstance(old, pd.DatetimeIndex) else pd.timedelta_range
    return make_range(old[-1], periods=count + 1, freq=frequency)[1:].as_unit(old.unit)


def index_to_state(index: Any) -> dict[str, Any]:
    """The labels as arrays and JSON scalars. Labels of other types are saved as text."""
    state: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.RangeIndex):
        return {**state, "kind": "range", "labels": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {**state, "kind": "period", "labels": index.asi8, "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        return {**state, "kind": "zoned", "labels": utc, "zone": str(index.tz)}
    labels = index.to_numpy()
    if labels.dtype == object:
        labels = [label if isinstance(label, int) else str(label) for label in labels]
    return {**state, "kind": "plain", "labels": labels}


def index_from_state(state: dict[str, Any]) -> pd.Index:
    """Undo `index_to_state`."""
    labels = state["labels"]
    if state["kind"] == "range":
        index = pd.RangeIndex(*labels)
    elif state["kind"] == "period":
        index = pd.PeriodIndex(pd.arrays.PeriodArray(labels, dtype=state["dtype"]))
    elif state["kind"] == "zoned":
        index = pd.DatetimeIndex(labels, tz="UTC").tz_convert(state["zone"])
    else:
        index = pd.Index(labels)
    return index.rename(state["name"])
