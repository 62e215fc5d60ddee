"""Recognise dates, however they are held or spelled.

A column of text has few distinct days and few distinct times of day, so each is parsed once.
"""

from __future__ import annotations

import datetime as dt
import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.spelling import (
    ZONE_HOURS,
    month_number,
    respell,
    respell_all,
    without_weekday,
)
from botorch_regime.data.zones import with_offsets

_WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?")
_FILLER = re.compile(r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de|at)\b")
_DAY_AND_TIME = (
    r"^(?P<day>.*?)[ T,_]+(?P<time>\d{1,2}(?::\d\d.*| ?[AaPp]\.?[Mm]\.?)|\d{6}(?:Z|[+-]\d{4})?)$"
)
_TIME = re.compile(
    r"(\d{1,2})(?::?(\d\d)(?::?(\d\d)(?:[.,](\d{1,9}))?)?)?\s*(?:([ap])\.?m\.?)?\s*"
    rf"({'|'.join(ZONE_HOURS)})?\s*(?:([+-])(\d\d?):?(\d\d)?)?"
)
_TIME_NAME = re.compile(
    r"(^|[^a-z])(date|day|time|timestamp|datetime|week|month|year|period|quarter|ds|dt|datum|"
    r"fecha|jour|epoch|ts|woche|monat|jahr|mois|semaine|semana|mes)([^a-z]|$)"
)
_ORDERS = ("dmy", "mdy", "ymd")
NO_OFFSET = np.iinfo(np.int64).min
_YEARS = range(1678, 2262)  # what every version of pandas can hold


class AmbiguousDatesError(ValueError):
    """Text that reads as dates both day first and month first.

    Attributes:
        row: The first row at which the readings differ.
        readings: The dates by each reading.
    """

    def __init__(self, row: int, text: str, readings: list[pd.DatetimeIndex]) -> None:
        first, second = (f"{dates[row].day} {dates[row]:%B %Y}" for dates in readings[:2])
        super().__init__(f"{text!r} may be {first} or {second}")
        self.row, self.readings = row, readings


def is_time_name(name: object) -> bool:
    """Whether a column's name says that it labels time, as "order_date" or "Week" does."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return bool(_TIME_NAME.search(spaced.lower()))


def is_date_text(text: str) -> bool:
    """Whether one piece of text spells a date, with or without a time of day."""
    if len(text) > 100:
        return False
    text = respell(text.strip())
    split = re.match(_DAY_AND_TIME, text)
    if split and parse_time(split["time"]) is None:
        return False
    return any(_parse_day(split["day"] if split else text))


def parse_dates(
    text: pd.Series | pd.Index | pa.Array,
    dayfirst: bool | None = None,
    near: pd.Index | None = None,
) -> pd.DatetimeIndex:
    """The dates that `text` spells, with NaT where it spells none.

    Args:
        text: Strings, and missing values.
        dayfirst: Whether 01/02/2024 is in February. By default the column itself decides.
        near: Dates of the same series, which settle what the column leaves open.

    Raises:
        AmbiguousDatesError: If nothing settles the order of day and month.
    """
    cells = text if isinstance(text, pa.Array) else pa.array(text, from_pandas=True)
    cells = pc.utf8_trim_whitespace(cells)
    if isinstance(cells, pa.ChunkedArray):
        cells = cells.combine_chunks()
    if (iso := _plain_iso(cells)) is not None:
        return iso
    parts = _Parts.of(cells)
    readings = _best_readings(parts, dayfirst, near)
    dates = [parts.dates(days) for days in readings]
    if len(dates) > 1:
        row = int(np.argmax(dates[0].asi8 != dates[1].asi8))
        raise AmbiguousDatesError(row, cells[row].as_py(), dates)
    return dates[0]


def parse_time(text: str) -> tuple[int, int] | None:
    """Microseconds since midnight, and seconds east of UTC if the text gives them."""
    match = _TIME.fullmatch(text.strip().lower())
    if match is None:
        return None
    hour, minute, second = (int(part or 0) for part in match.group(1, 2, 3))
    if match[5]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + 12 * (match[5] == "p")
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 60 or seconds > 86400:
        return None
    offset = 3600 * ZONE_HOURS[match[6]] if match[6] else NO_OFFSET
    if match[7]:
        offset = int(f"{match[7]}1") * (3600 * int(match[8]) + 60 * int(match[9] or 0))
        if abs(offset) >= 86400:
            return None
    return seconds * 10**6 + int((match[4] or "0").ljust(6, "0")[:6]), offset


def dates_from_numbers(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Whole numbers that all spell dates, as 20240131 does; otherwise None."""
    if not len(numbers) or not (numbers == np.floor(numbers)).all():
        return None
    low, high = numbers.min(), numbers.max()
    # 202401 may as well be a week, until the count turns from 12 to 1.
    months = 1900_01 <= low <= high <= 2100_12 and low // 100 < high // 100
    for digits in (8, 10, 12, 14, 6):
        form = "%Y%m%d%H%M%S"[: digits - 2]
        scale = 10 ** (digits - 4)
        if months if digits == 6 else 1900 * scale <= low <= high < 2101 * scale:
            codes, distinct = pd.factorize(numbers.astype(np.int64))
            dates = pd.to_datetime(distinct.astype(str), format=form, errors="coerce")
            in_range = digits != 6 or (distinct % 100 <= 12).all()
            return dates[codes] if in_range and not dates.hasnans else None
    return None


def _plain_iso(cells: pa.Array) -> pd.DatetimeIndex | None:
    """The usual case, which Arrow parses at once: ISO dates and times with no zone."""
    try:
        cells[:100].cast(pa.timestamp("us"))  # failing is slow, so it had better fail early
        dates = pd.DatetimeIndex(cells.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None
    return dates if dates.min().year in _YEARS and dates.max().year in _YEARS else None


@dataclass(frozen=True)
class _Parts:
    """A column of text, split into its distinct days and each row's time of day."""

    codes: np.ndarray  # each row's place among the distinct days
    days: np.ndarray  # distinct days x orders of day, month and year
    sample: str
    times: np.ndarray  # timedelta64, NaT where it is no time
    offsets: np.ndarray

    @classmethod
    def of(cls, cells: pa.Array) -> _Parts:
        whole = cells.fill_null("").dictionary_encode()
        usual = respell_all(whole.dictionary)
        split = pc.extract_regex(usual, _DAY_AND_TIME)
        day = pc.coalesce(pc.struct_field(split, "day"), usual).dictionary_encode()
        time = pc.struct_field(split, "time").fill_null("0").dictionary_encode()
        rows = whole.indices.to_numpy()
        spelled = day.dictionary.to_pylist()
        days = np.array([_parse_day(text) for text in spelled], "datetime64[D]").reshape(-1, 3)
        unread = (NO_OFFSET, NO_OFFSET)  # the least integer is also NaT
        clock = np.array([parse_time(text) or unread for text in time.dictionary.to_pylist()])
        clock = clock.reshape(-1, 2).astype(np.int64)[time.indices.to_numpy()[rows]]
        times = np.ascontiguousarray(clock[:, 0]).view("timedelta64[us]")
        return cls(day.indices.to_numpy()[rows], days, max(spelled, default=""), times, clock[:, 1])

    def dates(self, days: np.ndarray) -> pd.DatetimeIndex:
        wall = days[self.codes] + self.times
        zoned = self.offsets != NO_OFFSET
        if not zoned.any():
            return pd.DatetimeIndex(wall)
        wall[~zoned] = np.datetime64("NaT")  # among zoned times, one without a zone is unknown
        return with_offsets(wall, np.where(zoned, self.offsets, 0))


def _best_readings(parts: _Parts, dayfirst: bool | None, near: pd.Index | None) -> list[np.ndarray]:
    """The distinct days by each order of day, month and year that the evidence leaves."""
    readings = dict(zip(_ORDERS, parts.days.T, strict=True))
    if dayfirst is not None:
        return [readings["dmy" if dayfirst else "mdy"]]
    tests = [
        lambda order, days: -np.isnat(days).sum(),
        lambda order, days: _is_even(days),
        lambda order, days: order != "ymd" or "-" in parts.sample,
        lambda order, days: order == "dmy" and "." in parts.sample,  # nobody writes 12.31.2024
        lambda order, days: -_distance(days, near),
    ]
    for test in tests:
        scores = {order: test(order, days) for order, days in readings.items()}
        readings = {o: days for o, days in readings.items() if scores[o] == max(scores.values())}
    return list({days.tobytes(): days for days in readings.values()}.values())


def _is_even(days: np.ndarray) -> bool:
    """Whether the days follow one another with no gap much longer than the usual one."""
    gaps = np.diff(np.unique(days[~np.isnat(days)])).astype(np.int64)
    return len(gaps) < 4 or bool(gaps.max() <= 5 * np.median(gaps))


def _distance(days: np.ndarray, near: pd.Index | None) -> float:
    """How many days the last of `days` lies from the last of `near`."""
    if near is None or pd.isna(near.max()) or np.isnat(days).all():
        return 0.0
    last = near.max()
    last = last.to_timestamp() if isinstance(last, pd.Period) else last.tz_localize(None)
    return abs((pd.Timestamp(days[~np.isnat(days)].max()) - last).days)


def _parse_day(text: str) -> tuple[dt.date | None, ...]:
    """The day that `text` spells if it is day first, month first or year first."""
    if len(text) > 48:
        return (None,) * 3
    text = text.lower()
    if not text.isascii():
        # The signs for year, month and day in Chinese, Japanese and Korean.
        text = re.sub("[\u5e74\u6708\u65e5\ub144\uc6d4\uc77c]", "-", text)
        text = "".join(
            c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
        )
    text = _FILLER.sub(" ", _WEEKDAY.sub(" ", text)).strip(" ,-.")
    readings = _readings(text)  # first with any weekday in place, as "mar" may be one or March
    return readings if any(readings) else _readings(without_weekday(text))


def _readings(text: str) -> tuple[dt.date | None, ...]:
    if match := re.fullmatch(r"(\d\d?)([-/. ]) ?(\d\d?)\2 ?(\d\d|\d{4})", text):
        first, second, third = match.group(1, 3, 4)
        year_first = _day(first, second, third) if len(first) == len(third) == 2 else None
        return _day(third, second, first), _day(third, first, second), year_first
    return (_unambiguous_day(text),) * 3


def _unambiguous_day(text: str) -> dt.date | None:
    if match := re.fullmatch(r"(\d{4})([-/. ]) ?(\d\d?)\2 ?(\d\d?)", text):
        return _day(*match.group(1, 3, 4))
    if match := re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text):
        return _day(*match.groups()) if 1900 <= int(match[1]) <= 2100 else None
    if match := re.fullmatch(r"(\d{4})(?:[-/]| ?m)(\d\d?)", text):
        return _day(match[1], match[2], 1)
    if match := re.fullmatch(r"(\d\d?)[-/](\d{4})", text):
        return _day(match[2], match[1], 1)
    if match := re.fullmatch(r"(\d{4})[- ]?q([1-4])|q([1-4])[- /]?(\d{4})", text):
        return _day(match[1] or match[4], 3 * int(match[2] or match[3]) - 2, 1)
    if match := re.fullmatch(r"(\d{4})[- ]?w(\d\d?)(?:-?([1-7]))?", text):
        try:
            day = dt.date.fromisocalendar(int(match[1]), int(match[2]), int(match[3] or 1))
        except ValueError:
            return None
        return day if day.year in _YEARS else None
    return _day_with_month_name(text)


def _day_with_month_name(text: str) -> dt.date | None:
    words, numbers = re.findall(r"[a-z]+", text), re.findall(r"[0-9]+", text)
    month = month_number(words[0]) if len(words) == 1 else None
    if month is None or re.search(r"[^a-z0-9 ,./'-]", text):
        return None
    if len(numbers) == 2:
        day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
        return _day(year, month, day)
    is_month = len(numbers) == 1 and re.search(r"\d{4}|[a-z][-']\d\d$", text)
    return _day(numbers[0], month, 1) if is_month else None


def _day(year: str, month: str | int, day: str | int) -> dt.date | None:
    full = int(year)
    if len(year) == 2:
        full += 2000 if full < 69 else 1900  # as strptime does
    try:
        return dt.date(full, int(month), int(day)) if full in _YEARS else None
    except (ValueError, OverflowError):
        return None
