"""Find the columns of a table that say when each row happened."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.dates import (
    NO_OFFSET,
    AmbiguousDatesError,
    dates_from_numbers,
    is_time_name,
    parse_dates,
    parse_time,
)
from botorch_regime.data.files.cells import Cells, find_name, fold
from botorch_regime.data.files.date_faults import filled_down, is_in_order, stray_row, unswapped
from botorch_regime.data.files.kinds import Kind
from botorch_regime.data.frames import list_names
from botorch_regime.data.zones import localize, wall_clock, with_offsets

_PLAIN_NAMES = {"date", "datetime", "timestamp", "time", "ds", "day", "datum", "fecha"}
_DATE_NAME = re.compile(r"date|datum|fecha|stamp|epoch|^(time|day|ds|ts|week|month)$")
_CLOCK_NAMES = {"time", "hour", "hr", "zeit", "uhrzeit", "heure", "hora", "time of day", "stunde"}
_PARTS = {
    word: words.split()[0]
    for words in (
        "year yr jahr jaar ann\xe9e annee a\xf1o ano anno",
        "month monat maand mois mes mese",
        "week woche kw semaine semana",
        "quarter quartal trimestre",
        "day tag dag jour d\xeda dia giorno",
    )
    for word in words.split()
}


def find_timeline(
    cells: Cells, date: str | None, dayfirst: bool | None
) -> tuple[pd.Index | None, list[str]]:
    """Each row's date or period number, if the table has them, and the columns that gave them."""
    name = _date_column(cells) if date is None else find_name(date, cells.columns)
    if name is not None and (date is not None or cells.kind(name) is Kind.DATE):
        numbered = _from_numbers(cells, name, True) if cells.kind(name) is Kind.NUMBER else None
        dates = _from_text(cells, name, dayfirst) if numbered is None else numbered
        return _with_clock(cells, dates, name)
    for position, name in enumerate(cells.columns):
        is_candidate = is_time_name(name) or (name in cells.unnamed and not position)
        if not position and len(cells.columns) > 1 and cells.kind(name) is Kind.NUMBER:
            is_candidate = is_candidate or _spells_days(cells, name)
        if is_candidate and cells.kind(name) is Kind.NUMBER:
            numbered = _from_numbers(cells, name, False)
            if numbered is not None:
                return _with_clock(cells, numbered, name)
    index, used = _from_parts(cells) or _from_short_months(cells) or _from_counter(cells)
    unread = [n for n in cells.columns if is_time_name(n) and cells.kind(n) is Kind.TEXT]
    if index is None and unread:
        cells.notes.append(
            f"{unread[0]!r} holds no dates with a year, so the rows keep the file's order."
        )
    return index, used


def _spells_days(cells: Cells, name: str) -> bool:
    """Whether several numbers have eight digits, as 20240131 has. Few amounts all spell dates."""
    column = cells.columns[name]
    sample = column[:50].to_pylist() if isinstance(column, pa.Array) else column[:50]
    return len(set(sample)) > 4 and all(re.fullmatch(r"(19|20)\d{6}", str(x)) for x in sample)


def _date_column(cells: Cells) -> str | None:
    names = [name for name in cells.columns if cells.kind(name) is Kind.DATE]
    plain = [name for name in names if fold(name) in _PLAIN_NAMES]
    if len(names) == 2 and not plain and re.search(r"\b(end|to|until)\b", fold(names[1])):
        plain = [name for name in names[:1] if re.search(r"\b(start|begin|from)\b", fold(name))]
    if len(names) > 1 and len(plain) != 1:
        raise ValueError(
            f"The columns {list_names(names)} all hold dates. Say which one dates the rows, as in "
            f'date="{names[0]}".'
        )
    return (plain or names or [None])[0]  # type: ignore[list-item]


def _from_text(cells: Cells, name: str, dayfirst: bool | None) -> pd.Index:
    column = cells.columns[name]
    if isinstance(column, pd.Series) and cells.kind(name) is Kind.DATE:
        dates = pd.Index(column)
    else:
        column = pa.array(column.astype(str)) if isinstance(column, pd.Series) else column
        column = filled_down(cells, name, column)
        if _PARTS.get(fold(name)) == "week" or fold(name).endswith("year week"):
            column = pc.replace_substring_regex(column, r"^(\d{4})[-/](\d\d?)$", r"\1-W\2")
        try:
            dates = unswapped(parse_dates(column, dayfirst), column, cells.notes)
        except AmbiguousDatesError as doubt:
            raise ValueError(
                f"{cells.place(doubt.row, name)}: the date is ambiguous. {doubt}, and no other "
                "date shows which. Pass dayfirst=True or dayfirst=False."
            ) from None
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        text = column[row].as_py() if isinstance(column, pa.Array) else ""
        fault = f"{text!r:.60} is not a date like the others" if text else "the date is missing"
        raise ValueError(f"{cells.place(row, name)}: {fault}. Correct it, or delete the row.")
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    if (stray := stray_row(dates)) is not None:
        raise ValueError(
            f"{cells.place(stray, name)}: {dates[stray]:%Y-%m-%d} is out of order, and far "
            "from the other dates. Correct it, or delete the row."
        )
    return dates


def _from_short_months(cells: Cells) -> tuple[pd.Index, list[str]] | None:
    """Months written as "Jan 24", "24-Jan" or "01.2024", which only a run of them shows."""
    forms = {
        r"^(\pL+)\.? (\d\d)$": r"\1-\2",
        r"^(\d\d)-(\pL+)$": r"\2-\1",
        r"^(\d\d)\.(\d{4})$": r"\1/\2",
    }
    for name, column in cells.columns.items():
        if not is_time_name(name) or not isinstance(column, pa.Array) or not 3 < len(column) < 5000:
            continue
        for pattern, usual in forms.items():
            if pc.match_substring_regex(column, pattern).false_count:
                continue
            dates = parse_dates(pc.replace_substring_regex(column, pattern, usual))
            steps = np.diff(dates.to_numpy().astype("datetime64[M]").astype(np.int64))
            if not dates.hasnans and (np.abs(steps) == 1).all():
                return dates.rename(name), [name]
    return None


def _numbers(cells: Cells, name: str) -> np.ndarray | None:
    """A column with a number in every row."""
    try:
        values = np.asarray(cells.values(name, as_numbers=True), dtype=float)
    except ValueError:
        return None
    return None if np.isnan(values).any() else values


def _from_numbers(cells: Cells, name: str, is_chosen: bool) -> pd.DatetimeIndex | None:
    """Dates written as 20240131, as a spreadsheet's day numbers, or as Unix times."""
    values = _numbers(cells, name)
    if values is not None and (dates := dates_from_numbers(values)) is not None:
        return dates
    if re.search("date|datum|fecha", fold(name)) and cells.lines is not None:
        digits = pc.match_substring_regex(cells.columns[name], r"^(19|20)\d{6}$")
        if 2 * digits.true_count > len(digits):
            return _from_text(cells, name, None)  # which names the faulty line
    if values is None:
        return None
    low, high = values.min(), values.max()
    steps = np.diff(values)
    in_order = is_in_order(values)
    if not is_chosen and not _DATE_NAME.search(fold(name)):
        # With no name to go by, only a first column that counts up day by day is taken for one.
        is_daily = in_order and len(steps) > 5 and np.median(np.abs(steps)) in (0, 1, 7)
        if not (
            name in cells.unnamed and len(cells.columns) > 1 and is_daily and 36_000 < low < 55_000
        ):
            return None
    if 10_000 <= low <= high < 80_000 and (in_order or is_chosen or "dat" in fold(name)):
        cells.notes.append(f"Took {name!r} as a spreadsheet's day numbers.")
        seconds = np.round(values * 86400).astype(np.int64).astype("timedelta64[s]")
        return pd.DatetimeIndex(np.datetime64("1899-12-30", "us") + seconds)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 <= low / per_second <= high / per_second < 4e9:
            ticks = np.round(values * (1e6 / per_second)).astype(np.int64)
            return pd.DatetimeIndex(ticks.astype("datetime64[us]"), tz="UTC")
    if is_chosen and 1700 <= low <= high <= 2200:
        return pd.DatetimeIndex((values - 1970).astype(int).astype("datetime64[Y]"))
    return None


def _with_clock(cells: Cells, dates: pd.Index, name: str) -> tuple[pd.Index, list[str]]:
    """Join a column of times of day, or of hours, to a column of days."""
    label = "date" if name in cells.unnamed else name
    clocks = [other for other in cells.columns if other != name and _is_clock(cells, other)]
    wall = wall_clock(dates)
    if not clocks or (wall != wall.astype("datetime64[D]")).any():
        return dates.rename(label), [name]
    clocks.sort(key=lambda other: (cells.kind(other) is not Kind.TIME, fold(other) == "time"))
    named = [other for other in clocks if fold(other) in _CLOCK_NAMES or other in cells.unnamed]
    clock = (named or clocks)[0]
    used = [name, clock]
    if cells.kind(clock) is Kind.NUMBER:
        minutes = None if dates.is_unique else _minutes_of_day(cells, clock, wall, used)
        if minutes is None:
            return dates.rename(label), [name]
        times = np.round(60 * minutes).astype(np.int64).astype("timedelta64[s]")
    elif not named and (dates.is_unique or re.search("dur|wait|handl|length", fold(clock))):
        return dates.rename(label), [name]
    else:
        times, offsets = _times_of_day(cells, clock)
        if (offsets != NO_OFFSET).all():
            return with_offsets(wall + times, offsets).rename(label), used
        if (offsets != NO_OFFSET).any():
            place = cells.place(int((offsets == NO_OFFSET).argmax()), clock)
            raise ValueError(f"{place}: this time has no offset from UTC, as others do. Add it.")
    return localize(wall + times, dates.tz).rename(label), used


def _minutes_of_day(
    cells: Cells, name: str, days: np.ndarray, used: list[str]
) -> np.ndarray | None:
    """From hours, with any column of minutes, or from times written as 0830 or 083000."""
    values = _numbers(cells, name)
    if values is None or (values % 1).any() or values.min() < 0:
        return None
    # A column named "time" may as well say how long something took, but then it has no order.
    steps = np.diff(values)[days[1:] == days[:-1]]
    if fold(name) == "time" and not ((steps >= 0).all() or (steps <= 0).all()):
        return None
    if (
        10_000 <= values.max() <= 240_000
        and (values % 100 < 60).all()
        and (values % 10_000 < 6_000).all()
    ):
        return values // 10_000 * 60 + values // 100 % 100 + values % 100 / 60
    if values.max() > 24:
        is_clock = 100 <= values.max() <= 2400 and (values % 100 < 60).all()
        return values // 100 * 60 + values % 100 if is_clock else None
    hours = values - (values.min() >= 1 and values.max() == 24)  # hour 1 ends at one o'clock
    for other in (other for other in cells.columns if fold(other) == "minute"):
        if (minutes := _numbers(cells, other)) is not None and np.isin(minutes, range(60)).all():
            used.append(other)
            return 60 * hours + minutes
    return 60 * hours


def _is_clock(cells: Cells, name: str) -> bool:
    kind = cells.kind(name)
    return kind is Kind.TIME or (kind is Kind.NUMBER and fold(name) in _CLOCK_NAMES)


def _times_of_day(cells: Cells, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The times since midnight, and their offsets from UTC in seconds."""
    coded = cells.columns[name].dictionary_encode()
    codes = coded.indices.to_numpy()
    times = [parse_time(text) for text in coded.dictionary.to_pylist()]
    if None in times:
        row = int(np.argmax(codes == times.index(None)))
        raise ValueError(
            f"{cells.place(row, name)}: {cells.columns[name][row].as_py()!r:.60} is not a time of "
            "day. Correct it, or delete the row."
        )
    ticks, offsets = np.array(times, dtype=np.int64)[codes].T
    return ticks.astype("timedelta64[us]"), offsets


def _from_parts(cells: Cells) -> tuple[pd.Index, list[str]] | None:
    """Dates from columns named year and month (or week, or quarter), and perhaps day and hour."""
    names = {_PARTS.get(fold(name), ""): name for name in cells.columns}
    years = _numbers(cells, names["year"]) if "year" in names else None
    if years is None or not 1700 <= years.min() <= years.max() <= 2200:
        return None

    def spelled(part: str) -> pd.Series:
        return pd.Series(cells.values(names[part], as_numbers=True)).astype(str)

    finer = next((part for part in ("month", "week", "quarter") if part in names), None)
    has_days = finer == "month" and "day" in names and cells.kind(names["day"]) is Kind.NUMBER
    used = ["year"] + [finer] * bool(finer) + ["day"] * has_days
    if finer == "month":
        text = (
            spelled("year")
            + " "
            + spelled("month")
            + " "
            + (spelled("day") if "day" in used else "1")
        )
    elif finer:
        text = spelled("year") + finer[0] + spelled(finer).str.lstrip("QqWw")
    else:
        text = spelled("year") + "-01"
    dates = parse_dates(text)
    if dates.hasnans or (finer is None and not dates.is_unique and len(cells.columns) < 3):
        return None
    dates, clock = _with_clock(cells, dates, names["year"])
    return dates.rename("date" if finer else names["year"]), [
        *clock,
        *(names[str(p)] for p in used[1:]),
    ]


def _from_counter(cells: Cells) -> tuple[pd.Index | None, list[str]]:
    """Period numbers, from a column with a name such as "week"."""
    for name in cells.columns:
        if (is_time_name(name) or name == "t") and (labels := _counter(cells, name)) is not None:
            return labels, [name]
    return None, []


def is_row_number(cells: Cells, name: str) -> bool:
    """Whether a column is the one that pandas and R write first, with no name, to number rows."""
    is_first = name == next(iter(cells.columns)) and len(cells.unnamed) < len(cells.columns)
    return is_first and name in cells.unnamed and _counter(cells, name) is not None


def _counter(cells: Cells, name: str) -> pd.Index | None:
    values = _numbers(cells, name) if cells.kind(name) is Kind.NUMBER else None
    if values is None or len(cells.columns) < 2 or len(values) < 3 or (values % 1).any():
        return None
    steps = np.diff(values)
    counts = np.median(np.abs(steps)) == 1 and ((steps > 0).all() or (steps < 0).all())
    return pd.Index(values.astype(np.int64), name=name) if counts else None
