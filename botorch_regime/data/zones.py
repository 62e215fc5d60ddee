"""Time zones: finding one that fits offsets from UTC, and moving to and from the wall clock."""

from __future__ import annotations

import datetime as dt
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

# Tried first, since many zones agree over any few years.
_USUAL_ZONES = (
    "America/New_York America/Chicago America/Denver America/Los_Angeles Europe/London "
    "Europe/Berlin Europe/Athens Australia/Sydney Pacific/Auckland America/Santiago"
)


def wall_clock(dates: pd.DatetimeIndex) -> np.ndarray:
    """What local clocks showed, as datetime64."""
    return dates.tz_localize(None).to_numpy()


def offsets_of(dates: pd.DatetimeIndex) -> np.ndarray:
    """Seconds east of UTC at each of some zoned times; 0 where the time is missing."""
    offsets = wall_clock(dates) - dates.tz_convert(None).to_numpy()
    return np.where(dates.isna(), 0, offsets.astype("timedelta64[s]").astype(np.int64))


def localize(wall: np.ndarray, zone: dt.tzinfo | None) -> pd.DatetimeIndex:
    """Clock times in `zone`. One that was skipped moves on; one that came twice is the first."""
    dates = pd.DatetimeIndex(wall)
    if zone is None:
        return dates
    is_first = ~dates.duplicated()
    return dates.tz_localize(zone, ambiguous=is_first, nonexistent="shift_forward")


def with_offsets(wall: np.ndarray, offsets: np.ndarray) -> pd.DatetimeIndex:
    """Clock times with their seconds east of UTC, in a zone that has those offsets, or in UTC.

    Text such as "2025-03-09 00:00-05:00" names no zone. Keeping the local clock matters all the
    same, because days and opening hours follow it.
    """
    instants = pd.DatetimeIndex(wall - offsets.astype("timedelta64[s]"), tz="UTC")
    known = np.flatnonzero(~instants.isna())
    if not len(known):
        return instants
    known = known[np.argsort(instants.asi8[known], kind="stable")]
    changes = np.flatnonzero(np.diff(offsets[known]))
    if not len(changes):
        return instants.tz_convert(dt.timezone(dt.timedelta(seconds=int(offsets[known[0]]))))
    probes = known[np.concatenate([changes[:20], changes[:20] + 1, [0, -1]])]
    for name in _zone_names():
        if all(
            np.array_equal(offsets_of(instants[rows].tz_convert(name)), offsets[rows])
            for rows in ([probes[0]], probes)
        ) and np.array_equal(offsets_of(instants[known].tz_convert(name)), offsets[known]):
            return instants.tz_convert(name)
    return instants


def _zone_names() -> Iterator[str]:
    yield from _USUAL_ZONES.split()
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)
