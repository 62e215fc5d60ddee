"""Time zones: the wall clock, finding a zone that fits offsets from UTC, and saving one."""

import datetime as dt
import re
import zoneinfo
from collections.abc import Iterator

import numpy as np
import pandas as pd

from botorch_regime.notices import warn

# These are tried first, since many zones agree over any few years.
_USUAL_ZONES = (
    "America/New_York America/Chicago America/Denver America/Los_Angeles Europe/London "
    "Europe/Berlin Europe/Athens Australia/Sydney Pacific/Auckland America/Santiago"
)


def wall_clock(dates: pd.DatetimeIndex) -> np.ndarray:
    """What local clocks showed, as datetime64."""
    return (dates if dates.tz is None else dates.tz_localize(None)).to_numpy()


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

    def fits(zone: str, rows: np.ndarray) -> bool:
        return np.array_equal(offsets_of(instants[rows].tz_convert(zone)), offsets[rows])

    for name in _zone_names():
        # Most zones fail on one row, and nearly all on a few, which is far cheaper than all rows.
        if all(fits(name, rows) for rows in (probes[:1], probes, known)):
            return instants.tz_convert(name)
    return instants


def _zone_names() -> Iterator[str]:
    yield from _USUAL_ZONES.split()
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)


def name_zone(dates: pd.DatetimeIndex) -> str:
    """A name from which `zone_from_text` gives the dates the same clock times again."""
    offsets = offsets_of(dates)
    zone = None if isinstance(dates.tz, dt.timezone) else _named_zone(str(dates.tz))
    if zone is None or not np.array_equal(offsets_of(dates.tz_convert(zone)), offsets):
        zone = with_offsets(wall_clock(dates), offsets).tz
    return str(zone)


def zone_from_text(text: str, instants: pd.DatetimeIndex) -> dt.tzinfo:
    """The zone that `text` names, which may be how any library prints one."""
    zone = _named_zone(text) or _abbreviated_zone(text, instants.dropna())
    if zone is None:
        warn(
            f"The saved time zone {text!r} is unknown here. The dates are the same moments, but "
            "are shown in UTC."
        )
    return zone or dt.UTC


def _named_zone(text: str) -> dt.tzinfo | None:
    if text in ("UTC", "tzutc()"):
        return dt.UTC
    if re.fullmatch(r"tz(win)?local\(.*\)|.*/etc/localtime.*", text):
        return pd.Timestamp(0, tz="tzlocal()").tz
    if match := re.fullmatch(r"(?:UTC)?([+-])(\d\d):?(\d\d)?(?::(\d\d))?", text):
        hours, minutes, seconds = (int(part or 0) for part in match.group(2, 3, 4))
        offset = dt.timedelta(hours=hours, minutes=minutes, seconds=seconds)
        return dt.timezone(-offset if match[1] == "-" else offset)
    if match := re.fullmatch(r"tzoffset\(.*, (-?\d+)\)|pytz\.FixedOffset\((-?\d+)\)", text):
        return dt.timezone(dt.timedelta(seconds=int(match[1] or 60 * int(match[2]))))
    quoted = re.search(r"['\"](.*?)['\"]", text)
    try:
        return zoneinfo.ZoneInfo((quoted[1] if quoted else text).rpartition("zoneinfo/")[2])
    except (KeyError, ValueError, OSError):
        return None


def _abbreviated_zone(text: str, instants: pd.DatetimeIndex) -> dt.tzinfo | None:
    """The offset that "PDT" or "Pacific Daylight Time" stands for.

    "IST" and others stand for several, of which one that puts the dates at midnight is taken.
    """
    short = "".join(word[0] for word in text.split()) if " " in text else text
    year = instants[-1].year if len(instants) else 2025
    zones = [zoneinfo.ZoneInfo(name) for name in _zone_names()]
    moments = [dt.datetime(year, month, 15, tzinfo=zone) for zone in zones for month in (1, 7)]
    offsets = [
        moment.utcoffset() or dt.timedelta() for moment in moments if moment.tzname() == short
    ]
    at_midnight = [offset for offset in offsets if (instants[:50] + offset).is_normalized]
    return dt.timezone((at_midnight or offsets)[0]) if offsets else None
