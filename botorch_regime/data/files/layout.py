"""Find the table within a grid: its header, and the titles, notes and totals around it."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from dataclasses import replace
from enum import Enum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.dates import is_date_text, is_time_name, parse_time
from botorch_regime.data.files.grid import Grid, grid_from_rows
from botorch_regime.data.files.numbers import (
    NumberColumn,
    is_missing_text,
    is_number_text,
    spread_sample,
)

_TOP = 200  # rows within which the data must begin
_BOTTOM = 30
_SUMMARY = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|totaal|totale|totalt|sum|summe|suma|somme|gesamt\w*|insgesamt|"
    r"average|mean|overall|\u5408\u8a08|\u5408\u8ba1|\u0438\u0442\u043e\u0433\u043e)\b.*|.* total",
    re.I,
)
_UNITS = re.compile(
    r"[(\[].*[)\]]|in .*|\W+|.{1,2}|[dmy]{2,4}\W[dmy]{2,4}.*|\w{1,3}/\w{1,3}|"
    r"units?|pcs|pieces|each|usd|eur|gbp|[kmg]wh|min|sec|text|deg ?[cf]",
    re.I,
)


class Kind(Enum):
    """What a cell, or most of a column, holds."""

    EMPTY = "empty"
    NUMBER = "number"
    DATE = "date"
    TIME = "time"
    TEXT = "text"


def cell_kind(text: str) -> Kind:
    """What one cell holds. Digits alone are a number, even if they could be a date."""
    if is_missing_text(text):
        return Kind.EMPTY
    if re.fullmatch(r"[-+]?\d*\.?\d+|[-+]?inf(inity)?", text, re.I):
        return Kind.NUMBER
    if re.search(r":|\d ?[ap]\.?m\.?$", text, re.I) and parse_time(text):
        return Kind.TIME
    if is_date_text(text):
        return Kind.DATE
    return Kind.NUMBER if is_number_text(text) else Kind.TEXT


def column_kind(cells: pa.Array) -> Kind:
    """What most of a column holds."""
    sample = Counter(spread_sample(cells)[:: 1 if len(cells) < 100 else 4])
    if all(map(is_missing_text, sample)):
        sample = Counter(cells.unique()[:100].to_pylist())
    kinds: Counter[Kind] = Counter()
    for text, count in sample.items():
        kinds[cell_kind(text)] += count
    del kinds[Kind.EMPTY]
    return max(kinds, key=lambda kind: (kinds[kind], kind is not Kind.TEXT), default=Kind.EMPTY)


def tidy(text: str) -> str:
    """Text with its accents composed, and without the invisible marks that copying leaves."""
    return text if text.isascii() else unicodedata.normalize("NFC", text).strip("\u200b\u200e ")


def find_table(grid: Grid, header: int | bool | None, notes: list[str]) -> tuple[list[str], Grid]:
    """The column names, with "" for a column that has none, and the rows of data."""
    filled = np.zeros(len(grid), dtype=np.int32)
    for column in grid.columns:
        filled += pc.binary_length(column).to_numpy() > 0
    grid, filled = grid.keep(filled > 0), filled[filled > 0]
    if not len(grid):
        raise ValueError("The file is empty. Export it again.")
    top = grid.rows(range(min(len(grid), _TOP)))
    if len(top) == 1 and len(top[0]) >= 10 and all(map(is_number_text, top[0])):
        notes.append("The file is one line of numbers, which were taken as a column.")
        return [""], grid_from_rows([[cell] for cell in top[0]], grid.separator)
    if _has_dates_across(top):
        notes.append("The dates ran across the columns, so the table was turned.")
        return find_table(_turned(grid), None, notes)
    kinds = [column_kind(column[_typical_start(top) :]) for column in grid.columns]
    if header is None or header is False:
        start = _first_data_row(top, kinds, int(np.median(filled)))
        place = None if header is False else _header_row(top, start, kinds)
    else:
        place = 0 if header is True else int(np.searchsorted(grid.lines, header))
        if place >= len(grid) or (header is not True and grid.lines[place] != header):
            raise ValueError(f"header={header} must be the line of the column names, from 1.")
        start, top = place + 1, grid.rows(range(place + 1))
    names = [""] * len(kinds) if place is None else _names(top, place, kinds)
    if above := start - (place is not None):
        notes.append(f"Skipped {above} line(s) of titles, comments or units above the data.")
    body = Grid([column[start:] for column in grid.columns], grid.lines[start:], grid.separator)
    if len(body):
        body = _without_asides(body, kinds, None if place is None else top[place], notes)
    if not len(body):
        raise ValueError("The file has a header or titles, but no rows of data. Export it again.")
    return _used_columns(names, body)


def _is_comment(row: list[str]) -> bool:
    return bool(re.match(r"#(?![\dA-Z/]+[!?]?$)|//|```|[-=_*]{3,}$", row[0]))


def _typical_start(top: list[list[str]]) -> int:
    """A row from which on most are data, even in a short file."""
    has_value = [
        not _is_comment(row) and any(cell_kind(c) in (Kind.NUMBER, Kind.DATE) for c in row[:30])
        for row in top[:60]
    ]
    return has_value.index(True) if any(has_value) else 0


def _has_dates_across(top: list[list[str]]) -> bool:
    if len(top[0]) < 4:
        return False
    counts = [sum(cell_kind(cell) is Kind.DATE for cell in row[:60]) for row in top[:12]]
    return max(counts) >= max(3, 0.6 * len(top[0][:60])) and sum(n > 1 for n in counts) == 1


def _turned(grid: Grid) -> Grid:
    """A row for each series and a column for each date, turned the usual way."""
    rows = grid.rows(range(len(grid)))
    counts = [sum(map(is_date_text, row[:60])) for row in rows[:12]]
    head, *series = rows[counts.index(max(counts)) :]
    dated = [i for i, cell in enumerate(head) if is_date_text(cell)]
    names = [" ".join(filter(None, row[: dated[0]])) for row in series]
    body = [[head[i], *(row[i] for row in series)] for i in dated]
    return grid_from_rows([["date", *names], *body], grid.separator)


def _is_data(row: list[str], kinds: list[Kind]) -> bool:
    """A row of data has a date where the others do, or else has numbers where they do."""
    if _is_comment(row):
        return False
    found = [(kind, cell_kind(cell)) for kind, cell in zip(kinds, row, strict=True)]
    if (Kind.DATE, Kind.DATE) in found:
        return True
    numbers, words = (found.count((Kind.NUMBER, kind)) for kind in (Kind.NUMBER, Kind.TEXT))
    if Kind.DATE in kinds:  # a mistyped or absent date is reported later, but 2019 is a name
        is_named = any(
            k is Kind.DATE and re.fullmatch(r"\D+", c) for k, c in zip(kinds, row, strict=True)
        )
        return numbers > words and not is_named and not _are_years(row)
    if not numbers and not words:
        return all(map(is_missing_text, row)) and not set(row) <= {"", "-"}  # dashes are units
    return numbers >= words


def _are_years(row: list[str]) -> bool:
    return all(re.fullmatch(r"(19|20)\d\d|", cell) for cell in row)


def _first_data_row(top: list[list[str]], kinds: list[Kind], usual_fill: int) -> int:
    if Kind.NUMBER not in kinds and Kind.DATE not in kinds:
        return 1 + next((i for i, row in enumerate(top) if sum(map(bool, row)) >= usual_fill), 0)
    typed = [i for i, kind in enumerate(kinds) if kind in (Kind.NUMBER, Kind.DATE)]

    def is_full_header(row: list[str]) -> bool:
        return sum(map(bool, row)) >= usual_fill and all(
            cell_kind(row[i]) is Kind.TEXT and not _SUMMARY.fullmatch(row[0]) for i in typed
        )

    for start, row in enumerate(top):
        if not _is_data(row, kinds):
            continue
        if all(map(is_missing_text, row)) and any(map(is_full_header, top[start + 1 : start + 3])):
            continue
        # "Exported,2024-05-01" looks like data, but the header is still to come.
        ahead = top[start + 1 : min(start + 12, len(top) - 1)]
        later = [other for other in ahead if is_full_header(other) and not _is_comment(other)]
        is_labelled = cell_kind(row[0]) is Kind.TEXT or sum(map(bool, row)) < usual_fill
        if not (later and is_labelled and later[0] not in top[:start]) or (
            start and is_full_header(top[start - 1]) and kinds[0] is Kind.TEXT and len(kinds) > 2
        ):
            return start
    return len(top)


def _header_row(top: list[list[str]], start: int, kinds: list[Kind]) -> int | None:
    """Of the rows just above the data, the one with the most names that are no units."""
    used = [i for i, kind in enumerate(kinds) if kind is not Kind.EMPTY]

    def score(place: int) -> tuple[bool, float, int]:
        cells = [top[place][i] for i in used if top[place][i] and not _is_comment([top[place][i]])]
        units = sum(bool(_UNITS.fullmatch(cell)) for cell in cells)
        values = sum(cell_kind(cell) is not Kind.TEXT for cell in cells)
        names = len(cells) + 0.01 * len(set(cells)) * (len(set(cells)) <= 2 < len(cells))
        worth = names - 0.6 * units * (place == start - 1) - 0.5 * values
        return not _is_comment(top[place]), round(worth), place

    candidates = [
        place
        for place in range(max(0, start - 4), start)
        if sum(bool(top[place][i].strip("#-=_*` ")) for i in used)
        >= (len(used) if _is_comment(top[place]) else min(len(used) - 1, 0.6 * len(used)) or 1)
        and not (_is_comment(top[place]) and len(used) == 1)
    ]
    return max(candidates, key=score, default=None)


def _names(top: list[list[str]], place: int, kinds: list[Kind]) -> list[str]:
    names = [" ".join(tidy(cell).split()) for cell in top[place]]
    names[0] = re.sub(r"^#\s+|^#(?=\w{3})", "", names[0])
    given = [name for name in names if name]
    if len(set(given)) < len(given) and place and not _is_comment(top[place - 1]):
        group = ""  # a merged cell above names several columns
        for i, above in enumerate(top[place - 1]):
            group = tidy(above) or group
            names[i] = f"{group} {names[i]}".strip() if given.count(top[place][i]) > 1 else names[i]
    if len(given) == len(names) - 1 > 0 and not names[-1] and kinds[-1] is not Kind.EMPTY:
        # R gives its column of row names no place in the header.
        firsts = [row[0] for row in top[place + 1 : place + 4]]
        if not is_time_name(names[0]) and (kinds[0] is Kind.DATE or firsts == ["1", "2", "3"]):
            names = ["", *names[:-1]]
    return names


def _without_asides(
    body: Grid, kinds: list[Kind], header: list[str] | None, notes: list[str]
) -> Grid:
    """Drop comments, repeated headers, totals and footnotes."""
    key = next((kinds.index(kind) for kind in (Kind.DATE, Kind.NUMBER) if kind in kinds), 0)
    initials = pc.binary_slice(body.columns[key].cast(pa.binary()), 0, 1)
    plain = pc.is_in(initials, pa.array([bytes([code]) for code in b"0123456789-"]))
    suspects = np.flatnonzero(~plain.to_numpy(zero_copy_only=False))
    if len(suspects) > 2000:  # such as dates that begin with a month's name
        odd = pc.match_substring_regex(body.columns[key], r"^\D*$|(?i)total|^#")
        suspects = np.flatnonzero(odd.to_numpy(zero_copy_only=False))[:100_000]
    bottom = np.arange(max(0, len(body) - _BOTTOM), len(body))
    suspects = np.union1d(suspects, bottom)[::-1]
    asides: dict[str, list[int]] = {}
    keep = np.ones(len(body), dtype=bool)
    end = len(body)
    for place, row in zip(suspects, body.rows(suspects), strict=True):
        if what := _aside(row, kinds, header, is_last=place == end - 1):
            asides.setdefault(what, []).insert(0, body.lines[place])
            keep[place], end = False, end - (place == end - 1)
    if end > 2 and _is_bare_total(body, keep, end - 1, kinds):
        asides.setdefault("a total", []).append(body.lines[end - 1])
        keep[end - 1] = False
    for what, lines in asides.items():
        more = f", and {len(lines) - 1} more" if len(lines) > 1 else ""
        notes.append(f"Skipped {what} on line {lines[0]}{more}.")
    totals = body.rows(np.searchsorted(body.lines, asides.get("a total", [])[-5:]))
    return replace(body.keep(keep), totals=[cell for row in totals for cell in row])


def _aside(row: list[str], kinds: list[Kind], header: list[str] | None, is_last: bool) -> str:
    """What a row is, if it is not data."""
    found = [(kind, cell_kind(cell)) for kind, cell in zip(kinds, row, strict=True)]
    if (Kind.DATE, Kind.DATE) in found:
        return ""
    if row == header:
        return "a repeated header"
    has_numbers = (Kind.NUMBER, Kind.NUMBER) in found
    if _is_comment(row) and not (has_numbers and kinds[0] is Kind.TEXT):
        return "a comment"
    if any(_SUMMARY.fullmatch(cell) for cell in row if len(cell) < 60):
        return "a total" if Kind.DATE in kinds or is_last or kinds[0] is Kind.NUMBER else ""
    words = [cell for cell in row if not is_missing_text(cell)]
    if has_numbers or not words or not {Kind.DATE, Kind.NUMBER} & set(kinds):
        return ""
    # A lone word in a column of numbers or dates may as well be a mistyped value.
    is_prose = len(words[0].split()) > 2 or ":" in words[0] or words[0].startswith("(")
    is_alone = kinds[0] is not Kind.TEXT and len(kinds) > 1 and not re.search(r"\d", words[0])
    return "a note" if (is_last or Kind.DATE in kinds) and (is_prose or is_alone) else ""


def _is_bare_total(body: Grid, keep: np.ndarray, last: int, kinds: list[Kind]) -> bool:
    """Whether a last row without a label holds the sums of the rows above."""
    row = body.rows([last])[0]
    labels = [Kind.DATE] if Kind.DATE in kinds else [Kind.TEXT, Kind.TIME]
    if any(cell for cell, kind in zip(row, kinds, strict=True) if kind in labels):
        return False
    has_gap = not all(cell for cell, kind in zip(row, kinds, strict=True) if kind is not Kind.EMPTY)
    matches = []
    for cells, cell in zip(body.columns, row, strict=True):
        if is_number_text(cell) and (has_gap or len(body) < 10_000):
            column = NumberColumn.of(cells.filter(keep), ())
            readings = [column.read(mark)[0] for mark in column.evidence or ".,"]
            matches.append(any(_ends_in_sum(values, 2 if has_gap else 5) for values in readings))
    return any(matches) if has_gap else bool(matches) and all(matches)


def _ends_in_sum(values: np.ndarray, least_terms: int) -> bool:
    terms = values[:-1][np.isfinite(values[:-1])]
    return np.count_nonzero(terms) >= least_terms and bool(
        np.isclose(terms.sum(), values[-1], 1e-4)
    )


def _used_columns(names: list[str], body: Grid) -> tuple[list[str], Grid]:
    """Drop the unnamed columns that are empty, and refuse rows that spill over the others."""
    filled = [pc.binary_length(column).to_numpy() > 0 for column in body.columns]
    used = [i for i, name in enumerate(names) if name or filled[i].any()]
    last = used[-1]
    if not names[last] and (any(names) or 2 * filled[last].sum() < len(body)) and len(used) > 1:
        first = max([i + 1 for i, name in enumerate(names) if name], default=last)
        row = int(np.argmax(np.any(filled[first:], axis=0)))
        if not filled[last].all() or (body.separator == "," and any(names[:1])):
            raise ValueError(
                f"Line {body.lines[row]} has more cells than there are columns. Put quotes around "
                'a value that holds the separator, as in "1,234", or name the extra column.'
            )
    columns = [body.columns[i] for i in used]
    return [names[i] for i in used], replace(body, columns=columns)
