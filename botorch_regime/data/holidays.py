"""Named days on which a series may depart from its usual pattern."""

import copy
import functools
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.labels import as_dates

Holidays = str | dict[str, list[str]]
"""A country's code, or ISO dates by the event's name."""
Names = tuple[str, ...]

_YEARS = range(1980, 2061)
_FEW_REGIONS = 16
_REMARK = re.compile(r" \([^()]*(observed|estimated)[^()]*\)$")


def read_holidays(given: Any) -> Holidays | None:
    """Check what `RegimeRegression(holidays=)` takes, and return it as plain data."""
    if given is None:
        return None
    if isinstance(given, str):
        _of_country(given.strip(), 2025)
        return given.strip()
    if hasattr(given, "expand") and isinstance(given, Mapping):
        # An object of the holidays package fills itself in only for the years that it is asked of.
        given = copy.deepcopy(given)
        for year in _YEARS:
            given.get(f"{year}-01-01")
    if isinstance(given, Mapping) and all(isinstance(name, str) for name in given):
        return {name: _iso_dates(dates, name) for name, dates in given.items()}
    if isinstance(given, Mapping):
        by_name: dict[str, list[str]] = {}
        for day, name in sorted(_named_days(given)):
            by_name.setdefault(name, []).append(day)
        return by_name
    return {"holiday": _iso_dates(given, "holiday")}


def _iso_dates(given: Any, name: str) -> list[str]:
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    dates = as_dates(pd.Index(listed)) if listed else None
    if not isinstance(dates, pd.DatetimeIndex) or dates.hasnans:
        raise ValueError(
            "`holidays` must be a country code such as 'US' or 'DE-BY', a list of dates, or a "
            f"dict of such lists by event; for {name!r} it has {given!r:.80}."
        )
    return list(dates.strftime("%Y-%m-%d"))


def holidays_within(holidays: Holidays, starts: np.ndarray, stops: np.ndarray) -> list[Names]:
    """For each span of days, from its start to before its stop, the names of its holidays."""
    if not len(starts):
        return []
    if isinstance(holidays, str):
        ends = np.array([starts.min(), stops.max()]).astype("datetime64[Y]").astype(int) + 1970
        pairs = [
            pair for year in range(ends[0], ends[1] + 1) for pair in _of_country(holidays, year)
        ]
    else:
        pairs = [(day, name) for name, days in holidays.items() for day in days]
    # Within a week or a month, the day on which a holiday is taken instead adds nothing.
    is_daily = (stops - starts).max() <= np.timedelta64(1, "D")
    pairs = sorted(
        (day, _REMARK.sub("", n)) for day, n in pairs if is_daily or "(observed" not in n
    )
    dates = np.array([day for day, _ in pairs], "datetime64[D]")
    found: list[Names] = [()] * len(starts)
    firsts, lasts = dates.searchsorted(starts), dates.searchsorted(stops)
    for row in np.flatnonzero(lasts > firsts):
        found[row] = tuple(dict.fromkeys(name for _, name in pairs[firsts[row] : lasts[row]]))
    return found


def _named_days(names_by_date: Mapping[Any, Any]) -> list[tuple[str, str]]:
    """The package joins coinciding holidays by a semicolon."""
    days = _iso_dates(list(names_by_date), "holiday")
    return [
        (day, name)
        for day, names in zip(days, names_by_date.values(), strict=True)
        for name in str(names).split("; ")
    ]


@functools.cache
def _of_country(code: str, year: int) -> list[tuple[str, str]]:
    import holidays  # Most runs have no use for it, so it is imported late.

    country, _, part = code.upper().partition("-")
    of_part = functools.partial(holidays.country_holidays, country, years=year, language="en_US")
    try:
        found = of_part(part or None)
    except NotImplementedError as error:
        raise ValueError(
            f"`holidays={code!r}` names no known country or region ({error}). Use an ISO code, "
            "such as 'US', 'GB-ENG' or 'DE-BY', or list the dates."
        ) from None
    days = set(_named_days(found) if found else ())
    # A country's own list has only what all its regions keep, and so Britain's lacks Easter Monday.
    if not part and len(found.subdivisions) <= _FEW_REGIONS:
        regions = [_named_days(own) for own in map(of_part, found.subdivisions) if own]
        votes = Counter(pair for own in regions for pair in own)
        days |= {pair for pair, count in votes.items() if 2 * count > len(regions)}
    return sorted(days)
