"""Recognise dates, however they are held or spelled.

A column of text has few distinct days and few distinct times of day, so each is parsed once.
"""

import datetime as dt
import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.zones import with_offsets

CLOCK_NAMES = {"time", "hour", "hr", "zeit", "uhrzeit", "heure", "hora", "time of day", "stunde"}
_MONTHS = "january february march april may june july august september october november december"
# CST is taken as North America's. China's shows the same clock all the same.
_ZONES_BY_HOURS_EAST = {
    -8: "pst",
    -7: "pdt mst",
    -6: "mdt cst",
    -5: "cdt est",
    -4: "edt",
    0: "z utc gmt wet",
    1: "bst west cet mez",
    2: "cest mesz eet",
    3: "eest msk",
    9: "jst kst",
    10: "aest",
    11: "aedt",
}
_ZONE_HOURS = {zone: h for h, zones in _ZONES_BY_HOURS_EAST.items() for zone in zones.split()}
_FILLER = re.compile(
    r"\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b\.?"
    r"|(?<=\d)(st|nd|rd|th)\b|\b(of|at)\b"
)
_END_OF_SPAN = re.compile(r" (-|\u2013|to) .*(\d{4}|\d:\d\d).*|/\d{4}-\d\d-\d\d$")
_DAY_AND_TIME = (
    r"^(?P<day>.*?)[ T,_]+(?P<time>\d{1,2}(?::\d\d.*| ?[AaPp]\.?[Mm]\.?)|\d{6}(?:Z|[+-]\d{4})?)$"
)
_TIME = re.compile(
    r"(?P<hour>\d\d?)(:?(?P<minute>\d\d)(:?(?P<second>\d\d)([.,](?P<fraction>\d{1,9}))?)?)?\s*"
    rf"((?P<half>[ap])\.?m\.?)?\s*(?P<zone>{'|'.join(_ZONE_HOURS)})?\s*"
    r"((?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?"
)
_TIME_NAME = re.compile(
    r"(^|[^a-z])(date|day|time|timestamp|datetime|week|month|year|period|quarter|ds|dt|datum|"
    r"fecha|jour|epoch|ts|woche|monat|jahr|mois|semaine|semana|mes)([^a-z]|$)"
)
# These show that text is meant as a date: a whole day, or a time of day and then a year.
_LIKE_A_DATE = re.compile(
    r"\b\d\d?[-/. ]+(\d\d?|[^\W\d]{3,10}|de \w+ de)[-/. ]+(19|20)\d\d\b|\b\d\d-[^\W\d]{3}-\d\d\b"
    r"|\b(19|20)\d\d\D ?\d\d?\D ?\d\d?(?!\d)|\d:\d\d.*\b(19|20)\d\d\b"
)
# Under a name such as "week", a word beside a year is enough, or three numbers.
_LIKE_A_PERIOD = re.compile(r"[^\W\d].*(19|20)\d\d\b|(19|20)\d\d\W*[^\W\d]|\d[-/.]\d+[-/.]\d")
# Under a name such as "month", so are Mar 25, 25-Mar and 03.2025.
_LIKE_A_MONTH = re.compile(r"^([^\W\d]{3,4}\W{1,2}\d\d|\d\d-[^\W\d]{3,4}|\d\d\.(19|20)\d\d)$")
_NAT = np.iinfo(np.int64).min  # NumPy reads this integer as NaT. It also marks "no offset".
_YEARS = range(1678, 2262)  # Every version of pandas can hold these.


class AmbiguousDatesError(ValueError):
    """Text that reads as dates both day first and month first.

    Attributes:
        row: The first row at which the readings differ.
        readings: The dates by each reading.
    """

    def __init__(self, row: int, text: str, readings: list[pd.DatetimeIndex]) -> None:
        first, second = (f"{dates[row].day} {dates[row]:%B %Y}" for dates in readings[:2])
        super().__init__(f"{text!r} may be {first} or {second}")
        self.row = row
        self.readings = readings


def is_time_name(name: object) -> bool:
    """Whether a column's name says that it labels time, as "order_date" or "Week" does."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return bool(_TIME_NAME.search(spaced.lower()))


def is_date_text(text: str) -> bool:
    """Whether one piece of text spells a date, with or without a time of day."""
    if len(text) > 100:
        return False
    text = text.strip()
    split = re.match(_DAY_AND_TIME, text)
    if split and parse_time(split["time"]) is None:
        return False
    return any(_parse_day(split["day"] if split else text))


def refuse_unread_dates(name: object, sample: Iterable[object]) -> None:
    """Refuse dates in an unknown form. As mere labels, they would leave the rows out of order."""
    patterns = [_LIKE_A_DATE, _LIKE_A_PERIOD] if is_time_name(name) else [_LIKE_A_DATE]
    if re.search("month|monat|mois|^mes", str(name), re.I):
        patterns.append(_LIKE_A_MONTH)
    texts = [cell for cell in sample if isinstance(cell, str) and 0 < len(cell) < 70]
    unread = [text for text in texts if any(pattern.search(text) for pattern in patterns)]
    if 2 * len(unread) > len(texts):
        raise ValueError(
            f"The dates in {name!r}, such as {unread[0]!r}, are in an unknown form. Write them as "
            "2025-03-14, 2025-03-14 09:30, 2025-W11 or 2025-03."
        )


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
    days, times = _split_days_and_times(cells)
    readings = _likeliest_readings(days.dictionary.to_pylist(), dayfirst, near)
    rows = days.indices.to_numpy()
    dates = [_add_times(reading[rows], times) for reading in readings]
    if len(dates) > 1:
        row = int(np.argmax(dates[0].asi8 != dates[1].asi8))
        raise AmbiguousDatesError(row, cells[row].as_py(), dates)
    return dates[0]


def parse_time(text: str) -> tuple[int, int] | None:
    """Microseconds since midnight, and seconds east of UTC if the text gives them."""
    match = _TIME.fullmatch(_END_OF_SPAN.sub("", text.strip().lower()))
    if match is None:
        return None
    hour, minute, second = (int(part or 0) for part in match.group("hour", "minute", "second"))
    if match["half"]:
        if not 1 <= hour <= 12:
            return None
        hour = hour % 12 + (12 if match["half"] == "p" else 0)
    seconds = 3600 * hour + 60 * minute + second
    if minute > 59 or second > 60 or seconds > 86400:
        return None
    offset = 3600 * _ZONE_HOURS[match["zone"]] if match["zone"] else _NAT
    if match["sign"]:
        size = 3600 * int(match["hours"]) + 60 * int(match["minutes"] or 0)
        if size >= 86400:
            return None
        offset = -size if match["sign"] == "-" else size
    microseconds = int((match["fraction"] or "0").ljust(6, "0")[:6])
    return seconds * 10**6 + microseconds, offset


def dates_from_numbers(numbers: np.ndarray) -> pd.DatetimeIndex | None:
    """Whole numbers that all spell dates, as 20240131 does; otherwise None."""
    if not len(numbers) or not np.isfinite(numbers).all():
        return None
    first = str(int(numbers.min()))
    last = str(int(numbers.max()))
    digits = len(first)
    if digits not in (6, 8, 10, 12, 14) or len(last) != digits or first < "1900" or last >= "2101":
        return None
    if (numbers % 1).any():
        return None
    # 202401 may as well be a week, until the count turns from 12 to 1.
    if digits == 6 and (first[:4] == last[:4] or (numbers % 100 > 12).any()):
        return None
    codes, distinct = pd.factorize(numbers.astype(np.int64))
    form = "%Y%m%d%H%M%S"[: digits - 2]
    dates = pd.to_datetime(distinct.astype(str), format=form, errors="coerce")
    return None if dates.hasnans else dates[codes]


def month_number(word: str) -> int | None:
    """The month whose English name starts with this word of three or more small letters."""
    months = [i + 1 for i, name in enumerate(_MONTHS.split()) if name.startswith(word)]
    return months[0] if months and len(word) >= 3 else None


def _plain_iso(cells: pa.Array) -> pd.DatetimeIndex | None:
    """The usual case, which Arrow parses at once: ISO dates and times with no zone."""
    try:
        cells[:100].cast(pa.timestamp("us"))  # Failing is slow, so a sample goes first.
        dates = pd.DatetimeIndex(cells.cast(pa.timestamp("us")).to_numpy(zero_copy_only=False))
    except pa.ArrowInvalid:
        return None
    return dates if dates.min().year in _YEARS and dates.max().year in _YEARS else None


def _split_days_and_times(cells: pa.Array) -> tuple[pa.DictionaryArray, np.ndarray]:
    """Each row's day, still as text, and the two numbers that `parse_time` gives for its time."""
    distinct = cells.fill_null("").dictionary_encode()
    split = pc.extract_regex(distinct.dictionary, _DAY_AND_TIME)
    days = pc.coalesce(pc.struct_field(split, "day"), distinct.dictionary).dictionary_encode()
    times = pc.struct_field(split, "time").fill_null("0").dictionary_encode()
    parsed = [parse_time(text) or (_NAT, _NAT) for text in times.dictionary.to_pylist()]
    rows = times.indices.take(distinct.indices).to_numpy()
    return days.take(distinct.indices), np.array(parsed, np.int64).reshape(-1, 2)[rows]


def _add_times(days: np.ndarray, times: np.ndarray) -> pd.DatetimeIndex:
    microseconds, offsets = times.T
    wall = days + microseconds.astype("timedelta64[us]")
    is_zoned = offsets != _NAT
    if not is_zoned.any():
        return pd.DatetimeIndex(wall)
    wall[~is_zoned] = np.datetime64("NaT")  # Among zoned times, one without a zone is unknown.
    return with_offsets(wall, np.where(is_zoned, offsets, 0))


def _likeliest_readings(
    texts: list[str], dayfirst: bool | None, near: pd.Index | None
) -> list[np.ndarray]:
    """The days that `texts` spell, by each order of day, month and year that fits best."""
    parsed = np.array([_parse_day(text) for text in texts], "datetime64[D]").reshape(-1, 3)
    readings = dict(zip(("dmy", "mdy", "ymd"), parsed.T, strict=True))
    if dayfirst is not None:
        return [readings["dmy" if dayfirst else "mdy"]]
    example = max(texts, default="")

    def evidence(order: str) -> tuple[float, ...]:
        """Each item counts only if those before it are tied."""
        days = readings[order]
        return (
            -np.isnat(days).sum(),
            _is_even(days),
            order != "ymd" or "-" in example,
            order == "dmy" and "." in example,  # Nobody writes 12.31.2024.
            -_distance(days, near),
        )

    scores = {order: evidence(order) for order in readings}
    best = [days for order, days in readings.items() if scores[order] == max(scores.values())]
    return list({days.tobytes(): days for days in best}.values())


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
    text = _END_OF_SPAN.sub("", text.lower())
    text = _FILLER.sub(" ", text).strip(" ,-.")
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
    if match := re.fullmatch(r"(\d{4})[-/](\d\d?)", text):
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
    words = re.findall(r"[a-z]+", text)
    numbers = re.findall(r"[0-9]+", text)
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
        full += 2000 if full < 69 else 1900  # This is the rule of strptime.
    try:
        return dt.date(full, int(month), int(day)) if full in _YEARS else None
    except (ValueError, OverflowError):
        return None
