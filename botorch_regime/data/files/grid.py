"""From text to a grid of cells, none of them interpreted yet."""

from __future__ import annotations

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from botorch_regime.data.dates import is_date_text
from botorch_regime.data.files.numbers import is_number_text
from botorch_regime.data.files.source import MAX_CELLS, MAX_COLUMNS, check_size

_SEPARATORS = ("\t", ";", ",", "|", "~", "^", " ")
_SAMPLE_LINES = 150
_GAP = r"[ \t]{2,}|\t"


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
    if declared := re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', content):
        separator, content = separator or declared[1].decode(), content[declared.end() - 1 :]
    content = _usual_quotes(content)
    sample = _sample(content)
    if not separator:
        separator = _guess_separator(sample)
        if _is_aligned(sample, separator):
            content = re.sub(_GAP.encode(), b"\t", re.sub(rb"(?m)^ +| +$", b"", content))
            separator, sample = "\t", _sample(content)
    if len(separator) != 1 or not separator.isascii() or separator in '"\n\r':
        raise ValueError(f'`sep` must be one character, as in sep=";"; got {separator!r}.')
    width = Counter(map(len, _split(sample, separator))).most_common(1)[0][0] if sample else 1
    _check_shape(content.count(b"\n"), width)
    if width == 1:  # pandas writes a lone missing value so, and it is no empty line
        content = re.sub(rb'(?m)^""$', b"NA", content)
    if separator == " " or any(f'{separator} "' in line for line in sample):
        lines = (line.strip(" ") + "\n" for line in content.decode().split("\n"))
        grid = grid_from_rows(_split(lines, separator), separator)
    else:
        grid = _read_with_arrow(content, separator, width)
    return _with_true_lines(grid) if b'"' in content else grid


def _usual_quotes(content: bytes) -> bytes:
    """Undo single quotes, and those that a spreadsheet puts around a line that it did not split."""
    sample = _sample(content)
    if len(sample) < 2:
        return content
    if all(re.fullmatch(r'"([^"]|"")*"', line) for line in sample):
        inner = [line[1:-1] for line in sample]
        if all(re.search(r"[;\t]|,\S", text) and not is_value(text) for text in inner):
            return re.sub(rb'(?m)^"(.*)"$', lambda line: line[1].replace(b'""', b'"'), content)
    if re.fullmatch(r"'[^']*'([,;\t]'[^']*')+", sample[0]) and b'"' not in content:
        return re.sub(rb"(?m)(^|[,;\t])'(.*?)'(?=$|[,;\t])", rb'\1"\2"', content)
    return content


def _is_aligned(sample: list[str], separator: str) -> bool:
    """Whether runs of blanks line up the columns, where single ones would split rows unevenly."""
    if separator not in " \t":
        return False
    widths = {len(re.split(_GAP, line)) for line in sample}
    is_uneven = len(set(map(len, _split(sample, separator)))) > 1
    return len(widths) == 1 and widths != {1} and (is_uneven or separator == " ")


def is_value(cell: str) -> bool:
    return is_number_text(cell) or is_date_text(cell)


def _kind(cell: str) -> tuple[bool, bool]:
    return is_number_text(cell), is_date_text(cell)


def _sample(content: bytes) -> list[str]:
    lines = content[:500_000].decode(errors="ignore").split("\n", 10 * _SAMPLE_LINES)
    whole = lines[:-1] if len(lines) > 10 * _SAMPLE_LINES else lines
    filled = (line.strip(" ") for line in whole if line.strip(" ,;\t"))
    return [line for line in filled if not line.startswith("#")][:_SAMPLE_LINES]


def _split(lines: Iterable[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise ValueError(
            f"The text does not split into cells ({error}). Look for a quote that is not closed."
        ) from None


def _guess_separator(sample: list[str]) -> str:
    """The separator that splits most lines alike, into the most numbers and dates."""
    # One column, whose commas and spaces belong to its numbers or dates.
    words = [line for line in sample if not is_value(line.strip('"'))]
    if words == sample[: len(words)] and len(words) < len(sample):
        titles_split = bool(words) and bool(re.search("[,;\t|]", re.sub('".*"', "", words[-1])))
        pairs = all(re.fullmatch(r"[-+\d.]*[, ][-+\d.]+", line) for line in sample)
        if not titles_split and not pairs:
            return "\x1f"
    scores = {}
    for separator in _SEPARATORS:
        rows = [_split([line], separator)[0] for line in sample]
        sizes = Counter(len(row) for row in rows if len(row) > 1)
        if sizes.total() >= 0.4 * len(rows) > 0:
            width, count = sizes.most_common(1)[0]
            alike = [row for row in rows if len(row) == width][-20:]
            cells = [cell.strip() for row in alike for cell in row[:50]]
            joined = any(mark in cell for cell in cells for mark in "\t;" if mark != separator)
            share = sum(map(is_value, cells)) / len(cells)
            is_mark = separator not in " ~^" or share >= 0.5
            scores[separator] = (
                share > 0,
                separator != " ",
                count / len(rows) - 0.3 * joined,
                share,
            )
            if not is_mark:
                del scores[separator]
    return max(scores, key=scores.__getitem__, default="\x1f")


def _read_with_arrow(content: bytes, separator: str, width: int) -> Grid:
    """Arrow reads the rows of the usual width, and the few others are put back among them."""
    others: dict[int, str] = {}

    def set_aside(row: arrow_csv.InvalidRow) -> str:
        others[row.number - 1] = row.text
        return "skip"

    names = [str(i) for i in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content + b"\n" * (not content.endswith(b"\n"))),
            arrow_csv.ReadOptions(
                use_threads=False, block_size=len(content) + 2, column_names=names
            ),
            arrow_csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid as error:
        raise ValueError(
            f"The text does not split into cells ({error}). Look for a quote that is not closed."
        ) from None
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
        if b"\n" not in (column.buffers()[2] or pa.py_buffer(b"")).to_pybytes():
            continue
        counts = pc.count_substring(column, "\n").to_numpy()
        marks = pc.count_substring(column, grid.separator).to_numpy()
        breaks += counts
        for row in np.flatnonzero((counts > 0) & (marks >= counts * (len(grid.columns) - 1))):
            lines = column[row].as_py().split("\n")
            later = lines[1].split(grid.separator)
            if len(grid.columns) == 1:  # the quote may be what hid the separator
                later = re.split("[,;\t|\n]", "\n".join(lines[1:20]))
            # A row that was swallowed begins as this one does. An address need not.
            before = [cells[row].as_py() for cells in grid.columns[:position]]
            is_row = len(later) > position and list(map(_kind, later[:position])) == list(
                map(_kind, before)
            )
            if is_row and any(map(is_value, later)):
                raise ValueError(
                    f"Line {row + 1 + breaks[:row].sum()} opens a quote that runs over the next "
                    "rows. Close or remove it."
                )
    return Grid(grid.columns, grid.lines + np.cumsum(breaks) - breaks, grid.separator)
