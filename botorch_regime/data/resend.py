"""The one rule by which new data join old: what is sent again, new, changed or deleted."""

from dataclasses import replace

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.labels import as_dates, in_shared_zone, like_dates, show_label
from botorch_regime.data.table import Table
from botorch_regime.notices import warn

_CALENDAR_EVIDENCE = 10  # stages before a gap in the calendar is worth a warning
_REPEAT_EVIDENCE = 8  # telling values that must recur before rows without labels count as seen
_ROUNDING = 1e-6  # relative; a trip through text or float32 revises nothing
# A whole history that has lost more than this share of its last stages is only a part of one.
_MOST_CUT = 0.05


def join(
    old: Table, new: Table, revise: bool, omits_zeros: bool = False, is_panel: bool = False
) -> Table:
    """`old` with what is new in `new`, which has the same columns.

    A value at or before the last one of its column revises the past, unless it is the same. That
    is refused without `revise`, which also applies values that have been blanked or deleted.
    If `old` `omits_zeros`, one that is now written down revises nothing.
    """
    is_numbered = _share_numbers(old, new, revise, is_panel)
    index, in_old, in_new = _all_stages(*_shared_columns(old, new), is_numbered)
    before = old.take(in_old, index)
    after = new.take(in_new, index)
    had = _has_value(before)
    has = _has_value(after)
    differs = ~_agree(before, after)
    if before.censored is not None and after.censored is not None:
        differs |= before.censored != after.censored
    is_news = after.is_sent & (differs | ~had)
    if revise:
        is_news |= _deleted(before, after, had & has & ~differs, has & ~had)
    else:
        is_past = np.logical_or.accumulate(had[::-1])[::-1]
        is_changed = has & differs & is_past
        if omits_zeros:
            is_changed &= before.is_sent | (after.values != 0)
        is_early = is_changed & (np.cumsum(in_old >= 0) == 0)[:, None]
        _warn_of_early(is_early, after, index[in_old >= 0])
        if (is_changed & ~is_early).any():
            raise ValueError(_describe_revision(before, after, is_changed & ~is_early))
        _warn_of_blanks(is_news & had, before)
        is_inserted = (in_old < 0) & (np.cumsum(in_old >= 0) < len(old))
        is_news &= ~had & ~is_early & (has | ~is_inserted[:, None])
    return _merged(before, after, is_news)


def _has_value(table: Table) -> np.ndarray:
    return table.any_by_stage(~np.isnan(table.values))


def _shared_columns(old: Table, new: Table) -> tuple[Table, Table]:
    """Both, without the series of a panel that only one of them has."""
    is_shared = old.is_sent.any(axis=0) & new.is_sent.any(axis=0)
    if is_shared.all() or not is_shared.any():
        return old, new
    old, new = (Table(each.values[:, is_shared], each.sizes, each.index) for each in (old, new))
    return old, new


def _share_numbers(old: Table, new: Table, revise: bool, is_panel: bool) -> bool:
    """Whether whole numbers serve as dates. They may also start again, as a year's weeks do."""
    both = old.labels, new.labels
    if not all(i.dtype.kind in "iu" and i.is_unique and i.is_monotonic_increasing for i in both):
        return False
    if not new.has_labels:
        return False
    if revise and new.labels[0] in old.labels:
        return True
    # The next of a year's weeks or months has the number of one that lies whole years back.
    back = old.labels[-1] + 1 - new.labels[0]
    is_week = new.labels[0] <= 53 and back % 52 <= back // 52
    is_month = new.labels[0] <= 12 and back % 12 == 0
    return is_panel and not ((is_week or is_month) and new.labels[-1] < old.labels[-1])


def _all_stages(
    old: Table, new: Table, is_numbered: bool
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The labels of the stages of both tables, and each stage's position in either, or -1."""
    ours = old.labels
    theirs = new.index if new.has_labels else None
    # Labels that are text may have been ambiguous until now.
    dates = as_dates(ours, theirs) if is_dated(theirs) else None
    if dates is not None and dates.dropna().is_unique:
        ours = in_shared_zone(dates, theirs)
        theirs = like_dates(theirs, ours)
        ours = _with_late_dates(old, new, ours, theirs)
        places = _places_by_date(ours, theirs)
    elif is_numbered:
        places = _places_by_date(ours, theirs)
    else:
        places = _places_by_label(old, new)
        if not len(places) and _repeats(old, new):
            places = np.arange(len(old))
            ours = new.labels[: len(old)] if is_dated(theirs) else ours
    seen = len(places)
    index = _extended(ours, None if theirs is None else theirs[seen:], len(new) - seen)
    in_old = np.r_[np.arange(len(old)), np.full(len(new) - seen, -1)]
    in_new = np.r_[np.full(len(old), -1), np.arange(seen, len(new))]
    in_new[places[places >= 0]] = np.flatnonzero(places >= 0)
    inserted = np.flatnonzero(places < 0)
    if theirs is None or not len(inserted):
        return index, in_old, in_new
    at = np.searchsorted(ours.to_series().ffill(), theirs[inserted], side="right")
    order = np.insert(np.arange(len(index)), at, len(index) + np.arange(len(inserted)))
    index = index.append(theirs[inserted])[order].rename(index.name)
    return index, np.insert(in_old, at, -1), np.insert(in_new, at, inserted)


def _merged(before: Table, after: Table, is_news: np.ndarray) -> Table:
    """`before`, with the cells of `after` that are news, and without stages that are now absent."""
    values = np.vstack([before.values, after.values])
    is_plain = (before.sizes == 1) & (after.sizes == 1)
    # Stages of one row are merged cell by cell, and the others are replaced whole.
    ours = before.starts[is_plain]
    theirs = len(before.values) + after.starts[is_plain]
    values[theirs] = np.where(is_news[is_plain], values[theirs], values[ours])
    is_sent = np.where(is_news, after.is_sent, before.is_sent)
    kept = np.flatnonzero(is_sent.any(axis=1))
    both = Table(values, np.r_[before.sizes, after.sizes], columns=before.columns)
    index = before.labels if len(kept) == len(before) else before.labels[kept]
    merged = both.take(kept + len(before) * is_news[kept].any(axis=1), index)
    flags = np.zeros_like(is_sent) if before.censored is None else before.censored
    if after.censored is not None:
        flags = np.where(_has_value(after), after.censored, flags)
    flags = flags[kept] & _has_value(merged)
    return replace(merged, absent=~is_sent[kept], censored=flags if flags.any() else None)


def _deleted(before: Table, after: Table, is_same: np.ndarray, is_new: np.ndarray) -> np.ndarray:
    """The cells that dated data no longer hold, among the series that they name.

    An export speaks for all its span, and a few corrections do not. They are told apart by this:
    an export repeats at least as many values as it lacks.
    """
    index = before.labels
    lacks = before.is_sent & ~after.is_sent & after.is_sent.any(axis=0)
    if not is_dated(index) or index.hasnans:
        return np.zeros_like(lacks)
    sent = np.flatnonzero(after.is_sent.any(axis=1))
    first = sent[0]
    last = sent[-1]
    stages = np.arange(len(index))[:, None]
    is_cut = first == 0 and len(index) - 1 - last <= max(1, _MOST_CUT * len(sent))
    within = lacks & (stages >= first) & ((stages <= last) | is_cut)
    lacking = (within & _has_value(before)).sum(axis=0)
    deleted = within & (is_same.sum(axis=0) >= lacking.clip(min=1))
    # A mistyped date lies far beyond an end, and the mended data bring the true one in its place.
    gaps = np.diff(index.asi8)
    for edge, outside in ((first - 1, stages < first), (last, stages > last)):
        if 0 < outside.sum() <= is_new.any(axis=1).sum():
            others = np.delete(gaps, edge)
            deleted |= lacks & outside & (gaps[edge] > 2 * others.max(initial=0))
    return deleted


def _places_by_date(ours: pd.Index, theirs: pd.Index) -> np.ndarray:
    """For each of their dates up to our last, its position among ours, or -1."""
    if not theirs.is_unique:
        raise ValueError(
            f"The series has one stage for {show_label(theirs[theirs.duplicated()][0])}, but the "
            "new data have several. Sum them to the series' period first."
        )
    dated = np.flatnonzero(~ours.isna())
    seen = int((theirs <= ours.max()).sum()) if len(dated) else 0
    found = ours[dated].get_indexer(theirs[:seen])
    return np.where(found < 0, -1, dated[found])


def _with_late_dates(old: Table, new: Table, ours: pd.Index, theirs: pd.Index) -> pd.Index:
    """Stages that came without a date get one when the history is sent again."""
    undated = np.flatnonzero(ours.isna())
    if not len(undated) or not (theirs <= ours.max()).any():
        return ours
    unknown = np.flatnonzero(~theirs.isin(ours))[: len(undated)]
    if len(unknown) < len(undated) or not _agree_at(old, undated, new, unknown).all():
        return ours
    dates = ours.to_series().reset_index(drop=True)
    dates.iloc[undated] = theirs[unknown]
    return pd.Index(dates, name=ours.name) if dates.is_monotonic_increasing else ours


def _places_by_label(old: Table, new: Table) -> np.ndarray:
    """Labels that are no dates may also start again, as weeks of the year do."""
    index, labels = old.labels, new.labels
    none = np.empty(0, dtype=int)
    if not new.has_labels or any(is_dated(each) or not each.is_unique for each in (index, labels)):
        return none
    places = index.get_indexer(labels)
    places = places[: len(places) if (places >= 0).all() else int(np.argmax(places < 0))]
    if not len(places) or (np.diff(places) != 1).any():
        return none
    agree = _agree_at(old, places, new, np.arange(len(places)))
    if places[-1] < len(index) - 1:
        return places if len(places) >= _REPEAT_EVIDENCE and agree.all() else none
    counts_on = labels.dtype.kind in "iu" and places[0] > 0
    return places if counts_on or agree.mean() > 0.5 else none


def _repeats(old: Table, new: Table) -> bool:
    """Whether data without labels begin with the whole series, but for a few revisions."""
    count = len(old)
    if len(new) < count:
        return False
    # A run of zeros recurs by chance, so only stages that differ from the last one are evidence.
    stages = np.arange(1, count)
    telling = stages[~_agree_at(old, stages, old, stages - 1)]
    is_enough = len(telling) >= _REPEAT_EVIDENCE
    return is_enough and _agree_at(old, telling, new, telling).mean() >= 0.85


def _agree_at(old: Table, places: np.ndarray, new: Table, stages: np.ndarray) -> np.ndarray:
    """Whether each of `old`'s stages at `places` equals the matching one of `new`'s `stages`."""
    return np.asarray(_agree(old.take(places), new.take(stages)).all(axis=1))


def _agree(ours: Table, theirs: Table) -> np.ndarray:
    """`stages x columns`: whether two tables have the same values, in any order within a stage."""
    is_alike = ours.sizes == theirs.sizes
    ours, theirs = (table.take(np.flatnonzero(is_alike)) for table in (ours, theirs))
    first, second = map(_sorted_within_stages, (ours, theirs))
    whole = (first == np.round(first)) & (second == np.round(second))
    close = np.isclose(first, second, rtol=np.where(whole, 0, _ROUNDING), atol=0, equal_nan=True)
    agree = np.zeros((len(is_alike), first.shape[1]), dtype=bool)
    agree[is_alike] = ~ours.any_by_stage(~close)
    return agree


def _sorted_within_stages(table: Table) -> np.ndarray:
    if (table.sizes == 1).all():
        return table.values
    stages = np.repeat(np.arange(len(table)), table.sizes)
    return table.values[np.lexsort([*table.values.T, stages])]


def _warn_of_early(is_early: np.ndarray, after: Table, old: pd.Index) -> None:
    if not is_early.any():
        return
    if (end := after.labels[after.is_sent.any(axis=1)][-1]) < old[0]:
        raise ValueError(
            f"The new data end at {show_label(end)}, before the series starts, and it already "
            f"runs to {show_label(old.max())}. Check their dates."
        )
    warn(
        f"{is_early.any(axis=1).sum()} stage(s) from before the series' start, "
        f"{show_label(old[0])}, were left out. Pass revise=True to add them."
    )


def _warn_of_blanks(is_blanked: np.ndarray, before: Table) -> None:
    if is_blanked.any():
        warn(
            f"{is_blanked.sum()} value(s) that were seen before are blank now, the first at "
            f"{_place(before, *np.argwhere(is_blanked)[0])}. They are kept. Pass revise=True to "
            "withdraw them."
        )


def _place(table: Table, stage: int, column: int) -> str:
    label = show_label(table.labels[stage])
    owner = f"{table.columns[column]!r} for " if table.columns and len(table.columns) > 1 else ""
    return owner + (label if is_dated(table.labels) else f"stage {label}")


def _describe_revision(before: Table, after: Table, is_changed: np.ndarray) -> str:
    stage, column = np.argwhere(is_changed)[0]

    def show(table: Table) -> str:
        values = table.take(np.array([stage])).values[:, column]
        values = values[~np.isnan(values)]
        shown = ", ".join(f"{value:.10g}" for value in values[:6]) + ", ..." * (len(values) > 6)
        is_bound = table.censored is not None and table.censored[stage, column]
        return f"{shown} (`censored`)" if is_bound else shown or "no value"

    others = is_changed.any(axis=1).sum() - 1
    more = f", and {others} more stage(s) differ" if others else ""
    last = show_label(before.labels[before.is_sent.any(axis=1)].dropna()[-1])
    return (
        f"The new data revise the past: {_place(before, stage, column)} had {show(before)} and now "
        f"has {show(after)}{more}. The series already runs to {last}. Pass revise=True to apply "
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
        warn(
            f"The new data start at {later[0]}, but the calendar so far leads to {expected[0]}. "
            "If stages were missed, observe them, or NaN for each."
        )
