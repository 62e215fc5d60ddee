"""The labels of stages: recognising dates among them, ordering, matching and saving them."""

import datetime as dt
import numbers
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.dates import (
    AmbiguousDatesError,
    dates_from_numbers,
    is_date_text,
    is_time_name,
    parse_dates,
)
from botorch_regime.data.zones import (
    localize,
    name_zone,
    offsets_of,
    wall_clock,
    with_offsets,
    zone_from_text,
)

_FARTHEST = 500  # stages, past which one more makes no difference to a forecast


def as_dates(labels: pd.Index, near: pd.Index | None = None) -> pd.Index | None:
    """`labels` as a pandas date index, or None if they are not dates.

    Args:
        labels: Dates of any type, or text or whole numbers that may spell them.
        near: Dates of the same series, which settle whether the day or the month comes first.

    Raises:
        AmbiguousDatesError: If nothing settles that.
    """
    if is_dated(labels):
        return labels
    if isinstance(labels, pd.MultiIndex) or not labels.notna().any():
        return None
    if isinstance(labels, pd.CategoricalIndex):
        return as_dates(pd.Index(labels.to_numpy(), name=labels.name), near)
    dates: pd.Index | None = None
    if isinstance(labels.dtype, pd.ArrowDtype) and labels.dtype.kind in "mM":
        dates = pd.Index(pa.array(labels.array).to_pandas(date_as_object=False))
    elif labels.dtype.kind in "iu":
        dates = None if labels.hasnans else dates_from_numbers(labels.to_numpy(np.int64))
    elif labels.inferred_type == "period":
        dates = pd.PeriodIndex(labels)
    elif labels.dtype.kind in "OU":
        is_calendar = isinstance(near, pd.DatetimeIndex | pd.PeriodIndex)
        dates = _from_objects(labels, near if is_calendar else None)
    return dates.rename(labels.name) if dates is not None and is_dated(dates) else None


def _from_objects(labels: pd.Index, near: pd.Index | None) -> pd.Index | None:
    known = labels.dropna()
    if isinstance(known[0], dt.timedelta):
        return pd.Index(list(labels))
    if all(isinstance(label, dt.date | np.datetime64) for label in known):
        zones = {str(getattr(label, "tzinfo", None)) for label in known}  # dateutil's have no hash.
        if len(zones) == 1:
            return pd.DatetimeIndex(labels)
    probes = known[:: max(1, len(known) // 20)]
    if 2 * sum(is_date_text(str(label)) for label in probes) <= len(probes):
        return None
    if labels.inferred_type != "string":
        labels = labels.map(str, na_action="ignore")
    return parse_dates(labels, near=near)


def read_labels(
    labels: pd.Index, near: pd.Index | None = None
) -> tuple[pd.Index, np.ndarray | None]:
    """The labels, as dates if they are, and the order that puts the rows oldest first.

    The order is None if the rows are in it already. The labels come back in that order.
    """
    try:
        dates = as_dates(labels, near)
    except AmbiguousDatesError as doubt:
        # The order of the rows is all that a regime model needs, and often both readings agree.
        orders = [np.argsort(dates.asi8, kind="stable") for dates in doubt.readings]
        if any(dates.is_monotonic_increasing for dates in doubt.readings):
            return labels, None
        if all(np.array_equal(orders[0], order) for order in orders):
            return labels[orders[0]], orders[0]
        raise ValueError(
            f"The date in row {doubt.row} is ambiguous: {doubt}. Convert the dates with "
            "pandas.to_datetime(..., dayfirst=True) or dayfirst=False."
        ) from None
    if dates is None:
        if _counts_down(labels):
            return labels[::-1], np.arange(len(labels))[::-1]
        return labels, None
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        held = "has none" if pd.isna(labels[row]) else f"has {labels[row]!r}"
        raise ValueError(
            f"The date index has missing dates: row {row} {held}. Give every row its date, or "
            "drop the row."
        )
    if dates.is_monotonic_increasing:
        return dates, None
    order = np.argsort(dates.asi8, kind="stable")
    return dates[order], order


def _counts_down(labels: pd.Index) -> bool:
    """Years or week numbers, newest first. Bare row numbers also count down after `[::-1]`."""
    if labels.dtype.kind not in "iu" or len(labels) < 2 or labels.hasnans:
        return False
    are_years = not isinstance(labels, pd.RangeIndex) and 1800 <= labels[-1] <= labels[0] <= 2100
    falling = labels.is_monotonic_decreasing and labels.is_unique
    return falling and (are_years or is_time_name(labels.name))


def like_dates(dates: pd.Index, model: pd.Index) -> pd.Index:
    """`dates` in the kind and time zone of `model`, so that the two can be compared.

    A time with no zone is taken to be on the local clock of the other.
    """
    if isinstance(dates, pd.TimedeltaIndex) != isinstance(model, pd.TimedeltaIndex):
        raise ValueError(
            f"Some stages are labelled by {dates.dtype} and others by {model.dtype}. Use one kind "
            "of date throughout."
        )
    if model.dtype.kind in "mui" or dates.dtype == model.dtype:
        return dates
    if isinstance(dates, pd.PeriodIndex):
        dates = dates.to_timestamp()
    if isinstance(model, pd.PeriodIndex):
        return dates.tz_localize(None).to_period(model.freq)
    if dates.tz is None or model.tz is None:
        return localize(wall_clock(dates), model.tz).rename(dates.name)
    return dates.tz_convert(model.tz)


def coming_labels(index: pd.Index, at: object, horizon: int | None) -> pd.Index:
    """The labels of the `horizon` stages after `index`: those in `at`, or from its date on."""
    count = horizon or 1
    if at is None:
        return next_dates(index, count)
    if not is_dated(index):
        raise ValueError("`at` is the coming stage's date, but the data have no dates.")
    dates = list(at) if isinstance(at, list | tuple | np.ndarray | pd.Index | pd.Series) else [at]
    if len(dates) not in (1, count):
        raise ValueError(
            f"`at` lists {len(dates)} dates, but the horizon is {count}. Give the date of each "
            "coming stage, or of the first alone."
        )
    labels = as_dates(pd.Index(dates), near=index)
    if labels is None or labels.hasnans:
        raise ValueError(f"`at` must be a date, such as '2024-03-01 09:00'; got {at!r:.80}.")
    labels = _at_opening(like_dates(labels, index), index)
    if labels.min() <= index.max():
        raise ValueError(
            f"`at` is {show_label(labels.min())}, but the data already run to "
            f"{show_label(index.max())}. Give a later date, or only the data before it."
        )
    if not (labels.is_monotonic_increasing and labels.is_unique):
        raise ValueError("`at` must list the coming stages' dates in order, each one once.")
    if len(labels) < count:
        calendar = next_dates(index, int(leads_of(index, labels)[0]) + count)
        later = calendar[calendar.isna() | (calendar > labels[0])]
        if len(later) < count - 1:
            later = next_dates(index.append(labels), count - 1)
        labels = labels.append(later[: count - 1])
    return labels


def _at_opening(labels: pd.Index, index: pd.Index) -> pd.Index:
    """Bare dates stand for their days' first stages, if the series has none at midnight."""
    if not (isinstance(labels, pd.DatetimeIndex) and labels.is_normalized):
        return labels
    wall = pd.DatetimeIndex(wall_clock(index[-_FARTHEST:].dropna()))
    days = wall.normalize()
    if days.nunique() < 2 or (wall == days).any():
        return labels
    opening = pd.Series((wall - days)[~days.duplicated()]).mode()[0]
    return localize(wall_clock(labels) + opening.to_timedelta64(), labels.tz)


def leads_of(index: pd.Index, coming: pd.Index) -> np.ndarray:
    """How many of the calendar's stages each `coming` label lies past the last of `index`."""
    leads, count = np.arange(1, len(coming) + 1), len(coming)
    if not is_dated(index) or coming.hasnans:
        return leads
    while not (calendar := next_dates(index, count)).hasnans:
        if calendar[-1] >= coming[-1] or count > _FARTHEST:
            return np.maximum(calendar.searchsorted(coming) + 1, leads)
        count *= 8
    return leads


def in_shared_zone(old: pd.Index, new: pd.Index) -> pd.Index:
    """`old`, in a zone that also has `new`'s offsets if its own was only an offset from UTC."""
    zones = [getattr(index, "tz", None) for index in (old, new)]
    if not isinstance(zones[0], dt.timezone) or zones[1] is None:
        return old
    offsets = np.concatenate([offsets_of(old), offsets_of(new)])
    if not 0 < np.ptp(offsets) <= 3600:
        return old
    zone = with_offsets(np.concatenate([wall_clock(old), wall_clock(new)]), offsets).tz
    return old if isinstance(zone, dt.timezone) else old.tz_convert(zone)


def show_label(label: object) -> str:
    """A label as a person writes it: a date with no time of day at midnight."""
    if isinstance(label, pd.Timestamp):
        if label.hour == label.minute == label.second == 0:
            return f"{label:%Y-%m-%d}"
        return f"{label:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
    return str(label)


def index_to_state(index: pd.Index) -> dict[str, Any]:
    """The labels as arrays and JSON scalars. Labels of other types are saved as text."""
    state: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.RangeIndex):
        labels = [int(index.start), int(index.stop), int(index.step)]
        return {**state, "kind": "range", "labels": labels}
    if isinstance(index, pd.PeriodIndex):
        return {**state, "kind": "period", "labels": index.asi8, "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        return {**state, "kind": "zoned", "labels": utc, "zone": name_zone(index)}
    plain = index.to_numpy()
    if plain.dtype.kind in "biufmM":
        return {**state, "kind": "plain", "labels": plain}
    return {**state, "kind": "plain", "labels": [_as_scalar(label) for label in plain]}


def _as_scalar(label: object) -> bool | int | str:
    if isinstance(label, bool | np.bool_):
        return bool(label)
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def index_from_state(state: dict[str, Any]) -> pd.Index:
    """Undo `index_to_state`."""
    labels = state["labels"]
    if state["kind"] == "range":
        index = pd.RangeIndex(*labels)
    elif state["kind"] == "period":
        index = pd.PeriodIndex(pd.arrays.PeriodArray(labels, dtype=state["dtype"]))
    elif state["kind"] == "zoned":
        instants = pd.DatetimeIndex(labels, tz="UTC")
        index = instants.tz_convert(zone_from_text(state["zone"], instants))
    else:
        index = pd.Index(labels)
    return index.rename(state["name"])
