"""From a spreadsheet to a grid of cells, with a record of those that it had typed as numbers."""

from __future__ import annotations

import datetime as dt
import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

from botorch_regime.data.files.grid import Grid, grid_from_rows, is_value
from botorch_regime.data.files.source import MAX_CELLS, check_size
from botorch_regime.data.frames import list_names

_CLOCK_NAME = re.compile(r"(time( of day)?|hour|zeit|uhrzeit|heure|hora)", re.I)


def read_workbook(
    content: bytes, sheet: str | int | None, notes: list[str]
) -> tuple[Grid, set[str]]:
    """The cells of one sheet, and the spellings of those that are numbers with decimals.

    By default the sheet is the only one that holds a table.
    """
    from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

    _check_extent(content)
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if sheet is not None:
            named = [name for name in names if name == str(sheet)]
            placed = [name for i, name in enumerate(names) if str(i) == str(sheet)]
            names = (named or placed) if isinstance(sheet, str) else (placed or named)
        else:
            shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
            names = shown or names
        sheets = {name: _rows(book.get_sheet_by_name(name)) for name in names}
    except CalamineError as error:
        raise ValueError(
            f"The workbook cannot be opened ({error}). Save it again, without a password."
        ) from error
    if not sheets:
        raise ValueError(f"There is no sheet {sheet!r}, only {list_names(book.sheet_names)}.")
    sizes = {name: sum(map(_has_value, rows[:200])) for name, rows in sheets.items()}
    tables = [name for name, size in sizes.items() if size >= min(5, max(sizes.values()))]
    if len(tables) > 1 and max(sizes.values()):
        raise ValueError(
            f'The sheets {list_names(tables)} all hold tables. Pick one, as in sheet="{tables[0]}".'
        )
    if len(sheets) > 1:
        notes.append(f"Of {len(sheets)} sheets, {tables[0]!r} holds the table.")
    rows = sheets[tables[0]]
    _durations_to_seconds(rows, notes)
    typed = {_spell(cell) for row in rows for cell in row if isinstance(cell, float) and cell % 1}
    return grid_from_rows([[_spell(cell) for cell in row] for row in rows]), typed


def _rows(sheet: Any) -> list[list[Any]]:
    """A label that is merged down several rows names them all. A merged amount counts once."""
    rows, ranges = sheet.to_python(skip_empty_area=False), sheet.merged_cell_ranges or ()
    spans = [(top, bottom, left) for (top, left), (bottom, _) in ranges if bottom > top]
    merged = {left for _, _, left in spans}
    for top, bottom, left in spans:
        if top < len(rows) and left < len(rows[top]):
            cell, is_leading = (
                rows[top][left],
                all(c in merged or rows[top][c] == "" for c in range(left)),
            )
            for row in (
                rows[top + 1 : bottom + 1]
                if is_leading or not isinstance(cell, int | float)
                else ()
            ):
                row[left] = cell
    return list(rows)


def _durations_to_seconds(rows: list[list[Any]], notes: list[str]) -> None:
    """As text, a duration would pass for a time of day."""
    for c in sorted(
        {c for row in rows for c, cell in enumerate(row) if isinstance(cell, dt.timedelta)}
    ):
        spans = [row for row in rows if isinstance(row[c], dt.timedelta)]
        name = next((row[c] for row in reversed(rows[: rows.index(spans[0])]) if row[c]), "")
        is_clock = _CLOCK_NAME.fullmatch(str(name).strip()) and all(
            row[c].days == 0 for row in spans
        )
        for row in () if is_clock else spans:
            row[c] = round(row[c].total_seconds(), 3)
        if not is_clock:
            notes.append(f"Read the durations in {name!r} as seconds.")


def _check_extent(content: bytes) -> None:
    """One stray cell in a far corner would have the whole sheet laid out in memory."""
    if not content.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in archive.namelist():
            if name.startswith("xl/worksheets/"):
                with archive.open(name) as file:
                    extent = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', file.read(4096))
                if extent:
                    width = sum((code - 64) * 26**i for i, code in enumerate(extent[1][::-1]))
                    check_size(width * int(extent[2]), MAX_CELLS, "cells")


def _has_value(row: Sequence[object]) -> bool:
    return any(not isinstance(c, str) or is_value(c) for c in row)


def _spell(cell: object) -> str:
    """A typed cell as text that can be read in only one way."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        return repr(cell) + "e0" * bool(re.fullmatch(r"-?\d+\.\d{3}", repr(cell)))
    if isinstance(cell, dt.datetime) and not 50_000 < cell.microsecond < 950_000:
        # Times that were filled down a column drift by milliseconds, into the hour before.
        cell = (cell + dt.timedelta(milliseconds=50)).replace(microsecond=0)
    return cell.isoformat() if isinstance(cell, dt.date | dt.time) else str(cell)
