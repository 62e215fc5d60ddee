"""From text or a workbook to a grid of cells, none of them interpreted yet."""

from __future__ import annotations

import csv
import datetime as dt
import io
import itertools
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from botorch_regime.data.dates import CLOCK_NAMES, is_date_text
from botorch_regime.data.files.numbers import is_number_text, raw_bytes
from botorch_regime.data.files.source import MAX_COLUMNS, check_size
from botorch_regime.data.frames import list_names
from botorch_regime.data.periods import MAX_CELLS

_SEPARATORS = ("\t", ";", ",", "|", " ")
_NO_SEPARATOR = "\x1f"  # No text holds this character, so it leaves one column.
_SAMPLE_LINES = 150
_GAP = r"[ \t]{2,}|\t"
_OPEN_QUOTE = "The text does not split into cells. Look for a quote that is not closed."


@dataclass(frozen=True)
class Grid:
    """Columns of trimmed text, with "" for an empty cell."""

    columns: list[pa.Array]
    lines: np.ndarray  # where each row starts in the file, from 1
    separator: str | None = None
    totals: Sequence[str] = ()  # the cells of the rows of totals that were taken out

    def __len__(self) -> int:
        return len(self.lines)

    def rows(self, positions: Iterable[int]) -> list[list[str]]:
        """The cells of a few rows."""
        taken = pa.array(list(positions), pa.int64())
        cells = [column.take(taken).to_pylist() for column in self.columns]
        return [list(row) for row in zip(*cells, strict=True)]

    def keep(self, mask: np.ndarray) -> Grid:
        """The rows where `mask` holds."""
        if mask.all():
            return self
        kept = pa.array(mask)
        return Grid([c.filter(kept) for c in self.columns], self.lines[mask], self.separator)


def grid_from_rows(rows: Sequence[Sequence[str]], separator: str | None = None) -> Grid:
    """A grid from rows that may differ in length."""
    width = max(map(len, rows), default=0)
    _check_shape(len(rows), width)
    columns = [pa.array(cells, pa.string()) for cells in itertools.zip_longest(*rows, fillvalue="")]
    return Grid([pc.utf8_trim_whitespace(c) for c in columns], np.arange(len(rows)) + 1, separator)


def _check_shape(num_rows: int, width: int) -> None:
    check_size(width, MAX_COLUMNS, "columns")
    check_size(num_rows * width, MAX_CELLS, "cells")


def read_delimited(content: bytes, separator: str | None) -> Grid:
    """Split UTF-8 text into cells."""
    if re.match(rb"\s*(\{\s*\"|\[\s*[\[{]|<[?!a-zA-Z]|%PDF)", content):
        raise ValueError("This is JSON, HTML, XML or PDF. Save the table as CSV, Excel or Parquet.")
    if re.match(rb"'[^'\n]*'[,;\t]'", content):
        raise ValueError("The cells are in single quotes. Save the table with double quotes.")
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*(?=\n)', content):
        separator = separator or declared[1].decode()
        content = content[declared.end() :]
    sample = _sample(content)
    if not separator:
        separator = _guess_separator(sample)
        if _is_aligned(sample, separator):
            content = re.sub(_GAP.encode(), b"\t", re.sub(rb"(?m)^ +| +$", b"", content))
            separator = "\t"
            sample = _sample(content)
    if len(separator) != 1 or not separator.isascii() or separator in '"\n\r':
        raise ValueError(f'`sep` must be one character, as in sep=";"; got {separator!r}.')
    width = Counter(map(len, _split(sample, separator))).most_common(1)[0][0] if sample else 1
    _check_shape(content.count(b"\n"), width)
    if width == 1:  # pandas writes a lone missing value as "", which is no empty line.
        content = re.sub(rb'(?m)^""$', b"NA", content)
    # Arrow does not see a quote that follows a space.
    if separator == " " or any(f'{separator} "' in line for line in sample):
        lines = (line.strip(" ") + "\n" for line in content.decode().split("\n"))
        grid = grid_from_rows(_split(lines, separator), separator)
    else:
        grid = _read_with_arrow(content, separator, width)
    return _with_true_lines(grid) if b'"' in content else grid


def _is_aligned(sample: list[str], separator: str) -> bool:
    """Whether runs of blanks line up the columns, where single ones would split rows unevenly."""
    if separator not in " \t":
        return False
    widths = {len(re.split(_GAP, line)) for line in sample}
    is_uneven = len(set(map(len, _split(sample, separator)))) > 1
    return len(widths) == 1 and widths != {1} and (is_uneven or separator == " ")


def _is_value(cell: str) -> bool:
    return is_number_text(cell) or is_date_text(cell)


def _sample(content: bytes) -> list[str]:
    """The first lines that are neither empty nor comments."""
    lines = content[:500_000].decode(errors="ignore").split("\n")[: 10 * _SAMPLE_LINES]
    filled = (line.strip(" ") for line in lines if line.strip(" ,;\t"))
    return [line for line in filled if not line.startswith("#")][:_SAMPLE_LINES]


def _split(lines: Iterable[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(_OPEN_QUOTE) from error


def _guess_separator(sample: list[str]) -> str:
    """The separator that splits most lines alike, into the most numbers and dates."""
    if _is_one_column(sample):
        return _NO_SEPARATOR
    scores = {}
    for separator in _SEPARATORS:
        rows = [_split([line], separator)[0] for line in sample]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths or widths.total() < 0.4 * len(rows):
            continue
        width, count = widths.most_common(1)[0]
        alike = [row for row in rows if len(row) == width][-20:]
        cells = [cell.strip() for row in alike for cell in row[:50]]
        has_rival = any(mark in cell for cell in cells for mark in "\t;" if mark != separator)
        evenness = count / len(rows) - 0.3 * has_rival
        value_share = sum(map(_is_value, cells)) / len(cells)
        if separator != " " or value_share >= 0.5:
            scores[separator] = (value_share > 0, separator != " ", evenness, value_share)
    unsplit = [line for line in sample if re.search(r"[,;\t~^]\S", line) and re.search(r"\d", line)]
    if not scores and 2 * sum(not _is_value(line.strip('"')) for line in unsplit) > len(sample):
        raise ValueError(
            f"Lines such as {unsplit[-1]!r:.60} do not split into cells. Remove any quotes around "
            'whole lines, or name the separator, as in sep="~".'
        )
    return max(scores, key=scores.__getitem__, default=_NO_SEPARATOR)


def _is_one_column(sample: list[str]) -> bool:
    """Whether each line below the titles is one value, whose commas and spaces are its own."""
    titles = [line for line in sample if not _is_value(line.strip('"'))]
    if titles != sample[: len(titles)] or len(titles) == len(sample):
        return False
    if titles:
        return not re.search("[,;\t|]", re.sub('".*"', "", titles[-1]))
    return not all(re.fullmatch(r"[-+\d.]*[, ][-+\d.]+", line) for line in sample)


def _read_with_arrow(content: bytes, separator: str, width: int) -> Grid:
    """Arrow reads the rows of the usual width, and the few others are put back among them."""
    others: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        others[row.number - 1] = row.text
        return "skip"

    content = content if content.endswith(b"\n") else content + b"\n"
    types = {str(i): pa.string() for i in range(width)}
    reading = arrow_csv.ReadOptions(
        use_threads=False, block_size=len(content) + 1, column_names=list(types)
    )
    parsing = arrow_csv.ParseOptions(
        delimiter=separator,
        newlines_in_values=True,
        ignore_empty_lines=False,
        invalid_row_handler=set_aside,
    )
    converting = arrow_csv.ConvertOptions(check_utf8=False, column_types=types)
    try:
        table = arrow_csv.read_csv(pa.BufferReader(content), reading, parsing, converting)
    except pa.ArrowInvalid as error:
        raise ValueError(_OPEN_QUOTE) from error
    columns = [pc.utf8_trim_whitespace(column.combine_chunks()) for column in table.columns]
    total = len(table) + len(others)
    if others:
        extra = grid_from_rows([_split([text], separator)[0] for text in others.values()]).columns
        _check_shape(total, len(extra))
        is_other = np.zeros(total, dtype=bool)
        is_other[list(others)] = True
        order = np.where(is_other, len(table) + np.cumsum(is_other), np.cumsum(~is_other)) - 1
        columns += [pa.repeat("", len(table))] * (len(extra) - width)
        extra += [pa.repeat("", len(others))] * (width - len(extra))
        columns = [pa.concat_arrays(pair).take(order) for pair in zip(columns, extra, strict=True)]
    return Grid(columns, np.arange(total) + 1, separator)


def _with_true_lines(grid: Grid) -> Grid:
    """Count the line breaks within quotes, and refuse a quote that swallows whole rows."""
    breaks = np.zeros(len(grid), dtype=np.int64)
    for position, column in enumerate(grid.columns):
        if b"\n" not in raw_bytes(column):
            continue
        counts = pc.count_substring(column, "\n").to_numpy()
        marks = pc.count_substring(column, grid.separator).to_numpy()
        breaks += counts
        for row in np.flatnonzero((counts > 0) & (marks >= counts * (len(grid.columns) - 1))):
            if _swallows_rows(grid.rows([int(row)])[0], position, grid.separator):
                raise ValueError(
                    f"Line {row + 1 + breaks[:row].sum()} opens a quote that runs over the next "
                    "rows. Close or remove it."
                )
    return Grid(grid.columns, grid.lines + np.cumsum(breaks) - breaks, grid.separator)


def _swallows_rows(row: list[str], position: int, separator: str | None) -> bool:
    """Whether a cell's second line begins as its row does. That of an address need not."""
    lines = row[position].split("\n")
    later = lines[1].split(separator)
    if len(row) == 1:  # The quote may be what hid the separator.
        later = re.split("[,;\t|\n]", "\n".join(lines[1:20]))
    pairs = list(zip(row[:position], later, strict=False))
    is_alike = all(test(a) == test(b) for a, b in pairs for test in (is_number_text, is_date_text))
    return len(later) > position and is_alike and any(map(_is_value, later))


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
    rows = sheet.to_python(skip_empty_area=False)
    ranges = sheet.merged_cell_ranges or ()
    spans = [(top, bottom, left) for (top, left), (bottom, _) in ranges if bottom > top]
    merged = {left for _, _, left in spans}
    for top, bottom, left in spans:
        if top >= len(rows) or left >= len(rows[top]):
            continue
        cell = rows[top][left]
        is_leading = all(c in merged or rows[top][c] == "" for c in range(left))
        if is_leading or not isinstance(cell, int | float):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = cell
    return list(rows)


def _durations_to_seconds(rows: list[list[Any]], notes: list[str]) -> None:
    """As text, a duration would pass for a time of day."""
    columns = {c for row in rows for c, cell in enumerate(row) if isinstance(cell, dt.timedelta)}
    for c in sorted(columns):
        spans = [row for row in rows if isinstance(row[c], dt.timedelta)]
        name = next((row[c] for row in reversed(rows[: rows.index(spans[0])]) if row[c]), "")
        if str(name).strip().lower() in CLOCK_NAMES and all(row[c].days == 0 for row in spans):
            continue
        for row in spans:
            row[c] = round(row[c].total_seconds(), 3)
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
    return any(not isinstance(c, str) or _is_value(c) for c in row)


def _spell(cell: object) -> str:
    """A typed cell as text that can be read in only one way."""
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 1e15:
            return str(int(cell))
        # The exponent tells a typed 1.234 from the text "1.234", which may be over a thousand.
        return f"{cell!r}e0" if re.fullmatch(r"-?\d+\.\d{3}", repr(cell)) else repr(cell)
    if isinstance(cell, dt.datetime) and not 50_000 < cell.microsecond < 950_000:
        # Times that were filled down a column drift by milliseconds, into the hour before.
        cell = (cell + dt.timedelta(milliseconds=50)).replace(microsecond=0)
    return cell.isoformat() if isinstance(cell, dt.date | dt.time) else str(cell)
