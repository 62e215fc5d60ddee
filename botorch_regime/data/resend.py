"""Join new data to a series, telling rows that are sent again from rows that are new."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.labels import as_dates, in_shared_zone, like_dates, show_label
from botorch_regime.data.table import Table

_CALENDAR_EVIDENCE = 10  # stages before a gap in the calendar is worth a warning
_REPEAT_EVIDENCE = 8  # telling values that must recur before rows without labels count as seen
_ROUNDING = 1e-6  # relative; a trip through text or float32 revises nothing


@dataclass(frozen=True)
class _Overlap:
    """How the first stages of new data lie among those of a series."""

    places: np.ndarray  # for each, its stage in the series, or -1 if the series lacks it
    index: pd.Index  # the series' labels, in the kind that both now share
    labels: pd.Index | None  # the new data's labels, likewise


def join(old: Table, new: Table, revise: bool) -> tuple[Table, int]:
    """`old` followed by what is new in `new`, and the number of stages that were not new."""
    overlap = _find_overlap(old, new)
    seen = len(overlap.places)
    old = Table(old.values, old.sizes, overlap.index, old.columns)
    if seen:
        old = _reconciled(old, new, overlap, revise)
    fresh = new.take(np.arange(seen, len(new.sizes)))
    labels = None if overlap.labels is None else overlap.labels[seen:]
    index = _extended(old.labels, labels, len(fresh.sizes))
    values, sizes = np.concatenate([old.values, fresh.values]), np.append(old.sizes, fresh.sizes)
    return Table(values, sizes, index, old.columns), seen


def _find_overlap(old: Table, new: Table) -> _Overlap:
    index, labels = old.labels, new.index
    if labels is not None and is_dated(labels):
        dates = as_dates(index, labels)  # its text may have been ambiguous until now
        if dates is not None and dates.dropna().is_unique:
            return _overlap_by_date(old, new, in_shared_zone(dates, labels), labels)
    elif labels is not None and not is_dated(index) and not _is_default(labels):
        places = _overlap_by_label(old, new, labels)
        if len(places):
            return _Overlap(places, index, labels)
    count = len(index) if _repeats(old, new) else 0
    if count and labels is not None and is_dated(labels):
        index = labels[:count]
    return _Overlap(np.arange(count), index, labels)


def _is_default(labels: pd.Index) -> bool:
    """Row numbers from 0, which every fresh table has."""
    return labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(labels)))


def _overlap_by_date(old: Table, new: Table, index: pd.Index, labels: pd.Index) -> _Overlap:
    labels = like_dates(labels, index)
    if not labels.is_unique:
        raise ValueError(
            f"The series has one stage for {show_label(labels[labels.duplicated()][0])}, but the "
            "new data have several. Sum them to the series' period first."
        )
    dated = np.flatnonzero(~index.isna())
    seen = int((labels <= index.max()).sum()) if len(dated) else 0
    found = index[dated].get_indexer(labels[:seen])
    places = np.where(found < 0, -1, dated[found])
    # Stages that came without a date get one when the history is sent again.
    undated = np.flatnonzero(index.isna())
    unknown = np.append(np.flatnonzero(places < 0), np.arange(seen, len(labels)))[: len(undated)]
    if seen and len(unknown) == len(undated) > 0 and _agree(old, undated, new, unknown).all():
        named = index.to_series().reset_index(drop=True)
        named.iloc[undated] = labels[unknown]
        if named.is_monotonic_increasing:
            return _overlap_by_date(old, new, pd.Index(named, name=index.name), labels)
    return _Overlap(places, index, labels)


def _overlap_by_label(old: Table, new: Table, labels: pd.Index) -> np.ndarray:
    """Labels that are no dates may also start again, as weeks of the year do."""
    index, none = old.labels, np.empty(0, dtype=int)
    if not index.is_unique or not labels.is_unique:
        return none
    places = index.get_indexer(labels)
    places = places[: len(places) if (places >= 0).all() else int(np.argmax(places < 0))]
    if not len(places) or (np.diff(places) != 1).any():
        return none
    agree = _agree(old, places, new, np.arange(len(places)))
    if places[-1] < len(index) - 1:
        return places if len(places) >= _REPEAT_EVIDENCE and agree.all() else none
    counts_on = labels.dtype.kind in "iu" and places[0] > 0
    return places if counts_on or agree.mean() > 0.5 else none


def _repeats(old: Table, new: Table) -> bool:
    """Whether data without labels begin with the whole series, but for a few revisions."""
    count = len(old.sizes)
    if len(new.sizes) < count or not len(old.values):
        return False
    # A run of zeros recurs by chance, so only stages that differ from the last one are evidence.
    stages = np.arange(1, count)
    telling = stages[~_agree(old, stages, old, stages - 1)]
    return len(telling) >= _REPEAT_EVIDENCE and _agree(old, telling, new, telling).mean() >= 0.85


def _agree(old: Table, places: np.ndarray, new: Table, stages: np.ndarray) -> np.ndarray:
    """Whether each of `old`'s stages at `places` equals the matching one of `new`'s `stages`."""
    same = old.sizes[places] == new.sizes[stages]
    ours, theirs = old.take(places[same]), new.take(stages[same])
    owner = np.repeat(np.arange(len(ours.sizes)), ours.sizes)
    first, second = (part.values[np.lexsort([*part.values.T, owner])] for part in (ours, theirs))
    whole = (first == np.round(first)) & (second == np.round(second))
    close = np.isclose(first, second, rtol=np.where(whole, 0, _ROUNDING), atol=0, equal_nan=True)
    same[same] = np.bincount(owner, ~close.all(axis=1), len(ours.sizes)) == 0
    return same


def _reconciled(old: Table, new: Table, overlap: _Overlap, revise: bool) -> Table:
    """`old`, with the revisions that `new` brings if they are allowed."""
    places, index = overlap.places, old.labels
    stages = np.arange(len(places))
    differs = new.sizes[stages] > 0  # a gap in what is sent again withdraws nothing
    differs[places >= 0] &= ~_agree(old, places[places >= 0], new, stages[places >= 0])
    labels = index if overlap.labels is None else overlap.labels
    if (places < 0).any() and not revise and (early := differs & (labels[stages] < index[0])).any():
        if (places < 0).all() and len(places) == len(new.sizes):
            raise ValueError(
                f"The new data end at {show_label(labels[-1])}, before the series starts, and it "
                f"already runs to {show_label(index.max())}. Check their dates."
            )
        warnings.warn(
            f"{early.sum()} stage(s) from before the series' start, {show_label(index[0])}, were "
            "left out. Pass revise=True to add them.",
            stacklevel=6,
        )
        differs &= ~early
    changed = stages[differs]
    if not len(changed):
        return old
    if not revise:
        raise ValueError(_describe_revision(old, new, changed, places, labels))
    order = np.arange(len(index))
    replaced, added = changed[places[changed] >= 0], changed[places[changed] < 0]
    order[places[replaced]] = len(index) + replaced
    if len(added):
        at = np.searchsorted(index.to_series().ffill(), labels[added], side="right")
        order = np.insert(order, at, len(index) + added)
        positions = np.insert(np.arange(len(index)), at, len(index) + np.arange(len(added)))
        index = index.append(labels[added])[positions]
    both = Table(np.concatenate([old.values, new.values]), np.append(old.sizes, new.sizes))
    revised = both.take(order)
    return Table(revised.values, revised.sizes, index, old.columns)


def _describe_revision(
    old: Table, new: Table, changed: np.ndarray, places: np.ndarray, labels: pd.Index
) -> str:
    def show(table: Table, stage: int) -> str:
        values = table.take(np.array([stage])).values.ravel() if stage >= 0 else np.empty(0)
        shown = ", ".join(f"{value:.10g}" for value in values[:6])
        return shown + ", ..." * (len(values) > 6) or "no value"

    stage, last = changed[0], show_label(old.labels.dropna()[-1])
    label = show_label(labels[stage]) if is_dated(labels) else f"stage {labels[stage]}"
    more = f", and {len(changed) - 1} more stage(s) differ" if len(changed) > 1 else ""
    return (
        f"The new data revise the past: {label} had {show(old, places[stage])} and now has "
        f"{show(new, stage)}{more}. The series already runs to {last}. Pass revise=True to apply "
        "the changes, or pass only the stages after that."
    )


def _extended(old: pd.Index, new: pd.Index | None, count: int) -> pd.Index:
    """Labels for `old` followed by `count` stages, which may bring labels of their own."""
    if not count:
        return old
    if new is None or (is_dated(old) and not is_dated(new)):
        new = next_dates(old, count)
    elif is_dated(old):
        _warn_of_gap(old, new)
    elif old.dtype.kind in "iu" and not (new.dtype.kind in "iu" and new[0] > old[-1]):
        new = next_dates(old, count)
    return old.append(new).rename(old.name)


def _warn_of_gap(old: pd.Index, later: pd.Index) -> None:
    """Warn if dated data skip ahead of a calendar that has never skipped so far."""
    if len(old) < _CALENDAR_EVIDENCE or old.hasnans:
        return
    expected = next_dates(old, 2)
    if expected.hasnans or later[0] <= expected[0]:
        return
    gaps = np.diff(old.append(later[:1].astype(old.dtype)).asi8)
    # Where weekends or nights are closed, one more closed day is a holiday.
    usual, longest = np.median(gaps[:-1]), gaps[:-1].max()
    day = 0 if isinstance(old, pd.PeriodIndex) else pd.Timedelta(days=1) / pd.Timedelta(1, old.unit)
    if longest < 1.5 * usual or gaps[-1] > longest + 1.05 * day:
        warnings.warn(
            f"The new data start at {later[0]}, but the calendar so far leads to {expected[0]}. "
            "They count as the very next stage; if stages were missed, observe them, or NaN for "
            "each.",
            stacklevel=7,
        )
