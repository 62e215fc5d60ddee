"""Find the columns of a table that say when each row happened."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.dates import (
    CLOCK_NAMES,
    AmbiguousDatesError,
    dates_from_numbers,
    is_time_name,
    parse_dates,
    refuse_unread_dates,
)
from botorch_regime.data.files.cells import Cells, Kind, find_name, fold
from botorch_regime.data.frames import find_date_column
from botorch_regime.data.keys import numbers_stages
from botorch_regime.data.zones import localize, wall_clock

_DATE_NAME = re.compile(r"date|datum|fecha|stamp|epoch|^(time|day|ds|ts|week|month)$")
_PART_NAMES = {
    "year": "year yr jahr jaar ann\xe9e annee a\xf1o ano anno",
    "month": "month monat maand mois mes mese",
    "week": "week woche kw semaine semana",
    "quarter": "quarter quartal trimestre",
    "day": "day tag dag jour d\xeda dia giorno",
}
_PARTS = {name: part for part, names in _PART_NAMES.items() for name in names.split()}


def find_timeline(
    cells: Cells, date: str | None, dayfirst: bool | None
) -> tuple[pd.Index | None, list[str]]:
    """Each row's date or period number, if the table has them, and the columns that gave them."""
    if date is None:
        name = find_date_column([each for each in cells.columns if cells.kind(each) is Kind.DATE])
    else:
        name = find_name(date, cells.columns)
    if name is not None:
        dates = _from_numbers(cells, name, is_chosen=True)
        if dates is None:
            dates = _from_text(cells, name, dayfirst)
        return _with_time_of_day(cells, dates, name)
    for position, name in enumerate(cells.columns):
        if name not in cells.keys and (position == 0 or is_time_name(name)):
            dates = _from_numbers(cells, name, is_chosen=False)
            if dates is not None:
                return _with_time_of_day(cells, dates, name)
    return _from_parts(cells) or _without_dates(cells)


def is_row_number(cells: Cells, name: str) -> bool:
    """Whether a column is the one that pandas and R write first, with no name, to number rows."""
    is_first = name == next(iter(cells.columns)) and len(cells.unnamed) < len(cells.columns)
    return is_first and name in cells.unnamed and _counter(cells, name) is not None


def _from_text(cells: Cells, name: str, dayfirst: bool | None) -> pd.DatetimeIndex:
    """The dates in a column that has typed them, or spells them out."""
    column = cells.columns[name]
    if isinstance(column, pd.Series) and cells.kind(name) is Kind.DATE:
        dates = pd.Index(column)
    else:
        column = pa.array(column.astype(str)) if isinstance(column, pd.Series) else column
        column = _filled_down(cells, name, column)
        if _PARTS.get(fold(name)) == "week" or fold(name).endswith("year week"):
            column = pc.replace_substring_regex(column, r"^(\d{4})[-/](\d\d?)$", r"\1-W\2")
        try:
            dates = _unswapped(parse_dates(column, dayfirst), column, cells.notes)
        except AmbiguousDatesError as error:
            raise ValueError(
                f"{cells.place(error.row, name)}: the date is ambiguous. {error}, and no other "
                "date shows which. Pass dayfirst=True or dayfirst=False."
            ) from None
    _refuse_gaps(cells, name, dates, "date")
    if isinstance(dates, pd.PeriodIndex):
        return dates.to_timestamp()
    _refuse_stray_date(cells, name, dates)
    return dates


def _filled_down(cells: Cells, name: str, column: pa.Array) -> pa.Array:
    """A report gives each date once, for the rows of several items or times."""
    is_blank = pc.equal(column, "")
    if is_blank.true_count < max(3, 0.3 * len(column)) or is_blank[0].as_py():
        return column
    if not any(cells.kind(other) in (Kind.TEXT, Kind.TIME) for other in cells.columns):
        return column
    cells.notes.append(f"Gave {is_blank.true_count:,} row(s) with no {name!r} the date above them.")
    return pc.fill_null_forward(pc.if_else(is_blank, None, column))


def _unswapped(dates: pd.DatetimeIndex, column: pa.Array, notes: list[str]) -> pd.DatetimeIndex:
    """A spreadsheet set for another country swaps day and month where it can, and leaves text."""
    if dates.hasnans or dates.tz is not None or _is_in_order(dates.asi8):
        return dates
    is_typed = pc.match_substring_regex(column, r"^\d{4}-").to_numpy(zero_copy_only=False)
    if is_typed.all() or not is_typed.any() or (is_typed != (dates.day <= 12)).any():
        return dates
    typed = dates[is_typed]
    days = pd.to_datetime({"year": typed.year, "month": typed.day, "day": typed.month})
    times = dates.to_numpy().copy()
    times[is_typed] = pd.DatetimeIndex(days) + (typed - typed.normalize())
    if not _is_in_order(times):
        return dates
    notes.append(f"A spreadsheet had swapped day and month in {len(typed):,} row(s); put back.")
    return pd.DatetimeIndex(times)


def _refuse_gaps(cells: Cells, name: str, dates: pd.Index, what: str) -> None:
    """Name the first row that has no date, and the cell that should have given it."""
    if dates.hasnans:
        row = int(np.argmax(dates.isna()))
        column = cells.columns[name]
        text = column[row].as_py() if isinstance(column, pa.Array) else ""
        fault = f"{text!r:.60} is not a {what} like the others"
        if not text:
            fault = f"the {what} is missing"
        raise ValueError(f"{cells.place(row, name)}: {fault}. Correct it, or delete the row.")


def _refuse_stray_date(cells: Cells, name: str, dates: pd.DatetimeIndex) -> None:
    """Refuse a mistyped year, in a file that is otherwise in order."""
    times = wall_clock(dates)
    if len(times) < 10 or _is_in_order(times):
        return
    for row in (int(times.argmin()), int(times.argmax())):
        others = np.delete(times, row)
        far = max(np.timedelta64(180, "D"), 5 * np.abs(np.diff(others)).max())
        if _is_in_order(others) and np.abs(others[[0, -1]] - times[row]).min() > far:
            raise ValueError(
                f"{cells.place(row, name)}: {dates[row]:%Y-%m-%d} is out of order, and far "
                "from the other dates. Correct it, or delete the row."
            )


def _is_in_order(times: np.ndarray) -> bool:
    return bool((times[1:] >= times[:-1]).all() or (times[1:] <= times[:-1]).all())


def _numbers(cells: Cells, name: str) -> np.ndarray | None:
    """The values of a column that has a number in every row."""
    if cells.kind(name) is not Kind.NUMBER:
        return None
    try:
        values = np.asarray(cells.values(name, as_numbers=True), dtype=float)
    except ValueError:
        return None
    return None if np.isnan(values).any() else values


def _from_numbers(cells: Cells, name: str, is_chosen: bool) -> pd.DatetimeIndex | None:
    """Dates written as 20240131, as a spreadsheet's day numbers, or as Unix times."""
    is_likely = is_chosen or is_time_name(name) or name in cells.unnamed
    values = _numbers(cells, name)
    if values is not None and (dates := dates_from_numbers(values)) is not None:
        # Amounts may spell dates by chance, but hardly five different ones of eight digits.
        is_sure = len(cells.columns) > 1 and dates[:50].nunique() > 4 and 1e7 < values[0] < 1e8
        return dates if is_likely or is_sure else None
    if not is_likely or cells.kind(name) is not Kind.NUMBER:
        return None
    is_called_date = bool(re.search("date|datum|fecha", fold(name)))
    if is_called_date and cells.lines is not None:
        are_days = pc.match_substring_regex(cells.columns[name], r"^(19|20)\d{6}$")
        if 2 * are_days.true_count > len(are_days):
            return _from_text(cells, name, None)  # This names the faulty line.
    if values is None:
        return None
    if not (is_chosen or _DATE_NAME.search(fold(name)) or _counts_days(cells, name, values)):
        return None
    low = values.min()
    high = values.max()
    if 10_000 <= low <= high < 80_000 and (is_chosen or is_called_date or _is_in_order(values)):
        cells.notes.append(f"Took {name!r} as a spreadsheet's day numbers.")
        seconds = np.round(values * 86400).astype(np.int64).astype("timedelta64[s]")
        return pd.DatetimeIndex(np.datetime64("1899-12-30", "us") + seconds)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 3e8 <= low / per_second <= high / per_second < 4e9:
            microseconds = np.round(values * (1e6 / per_second)).astype(np.int64)
            return pd.DatetimeIndex(microseconds.astype("datetime64[us]"), tz="UTC")
    if is_chosen and 1700 <= low <= high <= 2200:
        return pd.DatetimeIndex((values - 1970).astype(int).astype("datetime64[Y]"))
    return None


def _counts_days(cells: Cells, name: str, values: np.ndarray) -> bool:
    """Whether a column with no name runs through a spreadsheet's day numbers of recent years."""
    if name not in cells.unnamed or len(cells.columns) < 2 or len(values) < 7:
        return False
    is_daily = _is_in_order(values) and np.median(np.abs(np.diff(values))) in (0, 1, 7)
    return is_daily and 36_000 < values.min() < 55_000


def _with_time_of_day(cells: Cells, dates: pd.Index, name: str) -> tuple[pd.Index, list[str]]:
    """Join a column of times of day, or of hours, to a column of days."""
    label = "date" if name in cells.unnamed else name
    wall = wall_clock(dates)
    days = wall.astype("datetime64[D]")
    clock = _clock_column(cells, name, days) if (wall == days).all() else None
    if clock is None:
        return dates.rename(label), [name]
    if cells.kind(clock) is Kind.NUMBER:
        times = wall + _hours(cells, clock).astype("timedelta64[h]")
    else:
        spelled = pc.if_else(pc.equal(cells.columns[clock], ""), "?", cells.columns[clock])
        times = parse_dates(pc.binary_join_element_wise(pa.array(days).cast("str"), spelled, " "))
        _refuse_gaps(cells, clock, times, "time of day")
        if times.tz is not None:
            return times.rename(label), [name, clock]
    return localize(times, dates.tz).rename(label), [name, clock]


def _clock_column(cells: Cells, date: str, days: np.ndarray) -> str | None:
    """The column that gives the time of day, as against how long something took."""
    names = [name for name in cells.columns if name != date]
    times = [name for name in names if cells.kind(name) is Kind.TIME]
    if named := [name for name in times if fold(name) in CLOCK_NAMES or name in cells.unnamed]:
        return named[0]
    hours = [name for name in names if fold(name) in CLOCK_NAMES]
    if not (times or hours) or pd.Index(days).is_unique:
        return None
    for name in sorted(hours, key=lambda name: fold(name) == "time"):
        values = _numbers(cells, name)
        if values is None or (values % 1).any() or values.min() < 0:
            continue
        if values.max() > 24 and (values.max() < 100 or (values % 100 >= 60).any()):
            continue
        # Durations may be named "time" too, but they have no order within a day.
        steps = np.diff(values)[days[1:] == days[:-1]]
        if fold(name) != "time" or (steps >= 0).all() or (steps <= 0).all():
            return name
    others = [name for name in times if not re.search("dur|wait|handl|length", fold(name))]
    return others[0] if others else None


def _hours(cells: Cells, name: str) -> np.ndarray:
    hours = np.asarray(cells.values(name, as_numbers=True))
    if hours.max() > 24 or "minute" in map(fold, cells.columns):
        raise ValueError(f"The times in {name!r} are in an unknown form. Write each as 09:30.")
    # Where hours run from 1 to 24, the first one ends at one o'clock.
    return hours - 1 if hours.min() >= 1 and hours.max() == 24 else hours


def _from_parts(cells: Cells) -> tuple[pd.Index, list[str]] | None:
    """Dates from columns named year and month (or week, or quarter), and perhaps day and hour."""
    names = {_PARTS.get(fold(name)): name for name in cells.columns}
    years = _numbers(cells, names["year"]) if "year" in names else None
    if years is None or not 1700 <= years.min() <= years.max() <= 2200:
        return None
    used = [names["year"]]

    def take(part: str) -> pd.Series:
        used.append(names[part])
        return pd.Series(cells.values(names[part], as_numbers=True)).astype(str)

    if "month" in names:
        has_days = "day" in names and cells.kind(names["day"]) is Kind.NUMBER
        rest = " " + take("month") + " " + (take("day") if has_days else "1")
    elif "week" in names:
        rest = "-W" + take("week").str.lstrip("Ww")
    elif "quarter" in names:
        rest = "-Q" + take("quarter").str.lstrip("Qq")
    else:
        rest = "-01"
    dates = parse_dates(pd.Series(years.astype(int)).astype(str) + rest)
    if "month" in names and cells.kind(names["month"]) is Kind.TEXT:
        _refuse_gaps(cells, names["month"], dates, "month")
    if dates.hasnans or (len(used) == 1 and not dates.is_unique and len(cells.columns) < 3):
        return None
    dates, with_clock = _with_time_of_day(cells, dates, names["year"])
    return dates.rename("date" if len(used) > 1 else names["year"]), [*used, *with_clock[1:]]


def _without_dates(cells: Cells) -> tuple[pd.Index | None, list[str]]:
    """Period numbers from a column with a name such as "week", if there is one."""
    for name, column in cells.columns.items():
        sample = column[:50].to_pylist() if isinstance(column, pa.Array) else []
        refuse_unread_dates(name, [] if name in cells.keys else sample)
    for name in cells.columns:
        if (is_time_name(name) or name == "t") and (labels := _counter(cells, name)) is not None:
            return labels, [name]
    if texts := [n for n in cells.columns if is_time_name(n) and cells.kind(n) is Kind.TEXT]:
        cells.notes.append(
            f"{texts[0]!r} holds no dates with a year, so the rows keep the file's order."
        )
    return None, []


def _counter(cells: Cells, name: str) -> pd.Index | None:
    values = _numbers(cells, name)
    if values is None or len(cells.columns) < 2 or len(values) < 3 or (values % 1).any():
        return None
    steps = np.diff(values)
    is_counting = np.median(np.abs(steps)) == 1 and ((steps > 0).all() or (steps < 0).all())
    if cells.keys and not is_counting:
        labels = pd.DataFrame({key: cells.values(key) for key in cells.keys})
        series = labels.groupby(list(cells.keys), dropna=False).ngroup().to_numpy()
        is_counting = numbers_stages(name, values, series)
    return pd.Index(values.astype(np.int64), name=name) if is_counting else None
