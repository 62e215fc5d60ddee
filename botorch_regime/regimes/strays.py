"""Find lone values far from all the others, such as typing errors and codes like 9999.

No family is assumed. With ``d_1 >= d_2 >= ...`` the distances from the median, the terms
``i * log(d_i / d_i+1)`` of a power-law tail are independent exponentials of one mean (Renyi's
representation), and those of a lighter tail shrink outwards. So the inner terms say how wide a gap
the data's own tail could leave, and a heavy tail excuses a wide one.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from botorch_regime.data.series import Series

_FALSE_ALARM = 1e-3  # for a column with a power-law tail
_TAIL = 30  # the terms that measure the tail
_LEAST_RATIO = 4.0  # of a stray's distance to that of the farthest ordinary value
_LEAST_RATIO_LAST = 8.0  # the same at the last stage, which may be the first of a new level
_ALIKE = 3.0  # far values within this factor of each other are at one level
_NAMED = 5


def find_strays(series: Series, log_scale: bool = False) -> np.ndarray:
    """The (row, column) in ``series.values`` of each stray, ``n x 2``.

    ``log_scale`` also looks among the logs, for values that are tiny beside the rest.
    """
    stray, stages = np.zeros(series.values.shape, dtype=bool), series.stages
    for position, column in enumerate(series.values.T):
        rows = np.flatnonzero(~np.isnan(column))
        # Counting only observed stages keeps a run whole across a gap.
        times = np.cumsum(np.diff(stages[rows], prepend=-1) > 0)
        for values in [column[rows], np.log(column[rows])] if log_scale else [column[rows]]:
            offsets = values - np.median(values)
            far = _beyond_a_gap(offsets)
            lone = ~_in_company(offsets[far], times[far], len(values))
            least = _LEAST_RATIO_LAST * np.abs(np.delete(offsets, far)).max()
            lone &= (times[far] < times[-1]) | (np.abs(offsets[far]) > least)
            stray[rows[far[lone]], position] = True
    return np.argwhere(stray)


def _beyond_a_gap(offsets: np.ndarray) -> np.ndarray:
    """The positions of the few values that lie farther out than the tail of the rest explains."""
    size, most = np.count_nonzero(offsets), min(max(6, len(offsets) // 100), 100)
    order = np.argsort(-np.abs(offsets), kind="stable")[: min(size, most + _TAIL + 1)]
    if len(order) < 7:
        return order[:0]
    # Adding the resolution keeps a step from 1 to 5 among small counts from looking fivefold.
    steps = np.diff(np.unique(offsets))
    gaps = -np.diff(np.log(np.abs(offsets[order]) + (steps.min() if len(steps) > 1 else 0.0)))
    for count in range(min(most, max(1, size // 8)), 0, -1):
        inner = gaps[count : count + min(_TAIL, max(5, size // 3))]
        ranks = np.arange(1, len(inner) + 1)
        # The widest inner term may be the step between two regimes, so it is left out.
        terms = inner * ranks
        heaviness = (terms.sum() - terms.max()) / (len(inner) - (1 / ranks).sum())
        allowed = heaviness * len(inner) * (_FALSE_ALARM ** (-1 / len(inner)) - 1)
        if gaps[count - 1] > max(allowed, np.log(_LEAST_RATIO)):
            return order[:count]
    return order[:0]


def _in_company(offsets: np.ndarray, times: np.ndarray, total: int) -> np.ndarray:
    """Which far values are at a level that holds for a run of stages, or that keeps returning."""
    ratios = offsets[:, None] / offsets
    alike = (ratios > 1 / _ALIKE) & (ratios < _ALIKE)
    in_run = (alike & (np.abs(times[:, None] - times) <= 2)).sum(axis=1) > 1
    # The very same value again and again is a code, not a regime.
    returns = (alike & (ratios != 1)).sum(axis=1) + 1 >= max(3, total / 200)
    return (alike & (in_run | returns)).any(axis=1)


def without(series: Series, strays: np.ndarray) -> Series:
    """``series`` with these values missing."""
    if not len(strays):
        return series
    values = series.values.copy()
    values[tuple(strays.T)] = np.nan
    kept = ~np.isnan(values).all(axis=1)
    rows_before = np.concatenate([[0], np.cumsum(kept)])
    return replace(series, values=values[kept], offsets=rows_before[series.offsets])


def describe(series: Series, strays: np.ndarray) -> str:
    """The warning that names these values."""
    names = series.columns or range(series.num_columns)
    places = [
        f"{series.values[row, column]:.10g} at {series.describe_row(row)}"
        + (f" in column {names[column]!a}" if series.num_columns > 1 else "")
        for row, column in strays[:_NAMED].tolist()
    ]
    more = f" and {len(strays) - _NAMED} more" if len(strays) > _NAMED else ""
    return (
        f"The fit treats as missing {len(strays)} stray value(s), alone and far from all the "
        f"others: {', '.join(places)}{more}. See posterior.strays. Correct any that is an error; "
        "if they are real, give the model strays='keep'. A value counts again once the next "
        "stages confirm its level."
    )
