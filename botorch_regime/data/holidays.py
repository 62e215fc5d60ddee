"""Named days on which a series may depart from its usual pattern."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.labels import as_dates

Holidays = str | dict[str, list[str]]
"""A country's code, or ISO dates by the event's name."""


def read_holidays(given: Any) -> Holidays | None:
    """Check what `RegimeRegression(holidays=)` takes, and return it as plain data."""
    if given is None:
        return None
    if isinstance(given, str):
        _of_country(given.strip(), 2000)
        return given.strip()
    if isinstance(given, Mapping) and all(isinstance(name, str) for name in given):
        return {name: _iso_dates(dates, name) for name, dates in given.items()}
    if isinstance(given, Mapping):  # The holidays package has names by date.
        pairs = list(zip(given.values(), _iso_dates(list(given), "holiday"), strict=True))
        return {str(name): [day for own, day in pairs if own == name] for name, _ in pairs}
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


def days_of(holidays: Holidays, first_year: int, last_year: int) -> dict[np.datetime64, str]:
    """The name of each holiday's date, in at least these years."""
    if isinstance(holidays, str):
        years = range(first_year, last_year + 1)
        return {day: name for year in years for day, name in _of_country(holidays, year).items()}
    return {np.datetime64(day): name for name, days in holidays.items() for day in days}


@functools.cache
def _of_country(code: str, year: int) -> dict[np.datetime64, str]:
    import holidays  # Most runs have no use for it, so it is imported late.

    country, _, part = code.upper().partition("-")
    try:
        found = holidays.country_holidays(country, part or None, years=year, language="en_US")
    except NotImplementedError as error:
        raise ValueError(
            f"`holidays={code!r}` names no known country or region ({error}). Use an ISO code, "
            "such as 'US', 'GB-ENG' or 'DE-BY', or list the dates."
        ) from None
    return {np.datetime64(day): name.removesuffix(" (observed)") for day, name in found.items()}
