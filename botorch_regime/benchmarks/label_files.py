"""Read a CSV file of monthly regime labels, as published or as a spreadsheet saved it."""

from __future__ import annotations

import codecs
import csv
import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

_DELIMITERS = ",;\t|"
# Separators are made uniform first, so "-" stands for "/", "." and spaces too.
_DATE_FORMATS = (
    *("%Y%m%d", "%Y-%m-%d", "%Y-%m"),
    *(f"{start}-{year}" for year in ("%Y", "%y") for start in ("%m-%d", "%d-%m", "%d-%b", "%b-%d")),
    *("%d-%B-%Y", "%B-%d-%Y", "%m-%Y", "%b-%Y", "%B-%Y", "%b-%y"),
)
_SPREADSHEET_EPOCH = pd.Timestamp("1899-12-30")


def read_labels(
    path: str | os.PathLike, states: Sequence[int], span: pd.DatetimeIndex
) -> pd.Series:
    """Return the regime of each month of `span`, from a file with columns `Date` and `state`.

    Args:
        path: The file.
        states: The file's state for regime 0, for regime 1, and so on.
        span: The first day of each month that is needed.

    Raises:
        ValueError: If the file cannot be read without guessing, or lacks a month.
    """
    try:
        cells = _read_cells(_decode(Path(path).read_bytes()))
        rows = pd.DataFrame(
            {"month": _parse_months(cells["date"]), "regime": _parse_states(cells["state"], states)}
        )
        return _select(rows, span)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(content: bytes) -> str:
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise ValueError("this is a workbook or an archive. Save the sheet as CSV.")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Dates and states are ASCII, so the true code page makes no difference.
        return content.decode("latin-1")


def _read_cells(text: str) -> pd.DataFrame:
    """The date and state cells below the header, indexed by line number."""
    lines = text.rstrip("\x1a").splitlines()
    for number, line in enumerate(lines, start=1):
        for delimiter in _DELIMITERS:
            header = [cell.lower() for cell in _split(line, delimiter)]
            if "date" in header and "state" in header:
                return _cells_below(lines, number, delimiter, header)
    raise ValueError("no header with the columns Date and state was found. Add the line Date,state")


def _split(line: str, delimiter: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().strip("\ufeff\u200b'") for cell in cells]


def _cells_below(lines: list[str], start: int, delimiter: str, header: list[str]) -> pd.DataFrame:
    if header.count("date") > 1 or header.count("state") > 1:
        raise ValueError(f"line {start} names Date or state twice. Keep one column of each.")
    found = {}
    for number, line in enumerate(lines[start:], start=start + 1):
        cells = _split(line, delimiter)
        if any(cells[len(header) :]):
            raise ValueError(f"line {number} has more cells than the header: {line!r}.")
        if any(cells):
            cells += [""] * len(header)
            found[number] = cells[header.index("date")], cells[header.index("state")]
    if not found:
        raise ValueError("there are no rows below the header.")
    return pd.DataFrame.from_dict(found, orient="index", columns=["date", "state"])


def _parse_months(dates: pd.Series) -> pd.Series:
    uniform = dates.map(_uniform_date)
    readings = [
        pd.to_datetime(uniform, format=form, errors="coerce").dt.to_period("M")
        for form in _DATE_FORMATS
    ]
    # Reading 01/07/2008 the wrong way round puts a whole year into one month, so the reading
    # with the most distinct months is the right one.
    months = max(readings, key=lambda reading: reading.nunique())
    if months.isna().any():
        line = months.isna().idxmax()
        raise ValueError(
            f"line {line} has the date {dates[line]!r}, which is unreadable or not written like "
            "the others. Write every date as YYYYMMDD or YYYY-MM-DD, and remove other rows."
        )
    return months


def _uniform_date(text: str) -> str:
    text = re.sub(r"[T ]\d\d?:\d\d.*$", "", text)
    # A spreadsheet takes YYYYMMDD for a number, and may add decimals or group its digits.
    if re.fullmatch(r"\d[.,]\d{7,}[eE]\+?0?7", text):  # with fewer digits, the date is lost
        text = f"{float(text.replace(',', '.')):.0f}"
    number = re.fullmatch(r"(\d{5,8}|\d\d(?:[,.'\s]\d{3}){2})(?:[.,]0+)?", text)
    if number is None:
        return re.sub(r"[-/.,\s]+", "-", text)
    digits = re.sub(r"\D", "", number[1])
    if len(digits) == 5:
        return f"{_SPREADSHEET_EPOCH + pd.Timedelta(days=int(digits)):%Y%m%d}"
    return digits + "01" if len(digits) == 6 else digits


def _parse_states(cells: pd.Series, states: Sequence[int]) -> pd.Series:
    regime_of = {state: regime for regime, state in enumerate(states)}
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    regimes = numbers.map(regime_of)
    expected = f"this problem needs the states {', '.join(map(str, sorted(states)))}"
    if regimes.isna().any():
        line = regimes.isna().idxmax()
        raise ValueError(
            f"line {line} has the state {cells[line]!r}, but {expected}. Correct the line, or "
            "check that the file is meant for this problem."
        )
    if regimes.nunique() < len(states):
        raise ValueError(
            f"only {regimes.nunique()} of the states occur, but {expected}. Check that the file "
            "is meant for this problem."
        )
    return regimes.astype(int)


def _select(rows: pd.DataFrame, span: pd.DatetimeIndex) -> pd.Series:
    rows = rows.drop_duplicates()
    conflicts = rows["month"].duplicated()
    if conflicts.any():
        line = conflicts.idxmax()
        raise ValueError(
            f"line {line} gives {rows['month'][line]} a second, different state. Keep one row "
            "a month."
        )
    labels = rows.set_index("month")["regime"].reindex(span.to_period("M"))
    if labels.isna().any():
        raise ValueError(
            f"there is no row for {labels.isna().idxmax()}. This problem needs every month from "
            f"{span[0]:%Y-%m} to {span[-1]:%Y-%m}."
        )
    return labels.astype(int).set_axis(span)
