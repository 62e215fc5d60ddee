"""Find the table within a grid: its header, and the titles, notes and totals around it."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.dates import is_time_name
from botorch_regime.data.files.asides import SUMMARY, is_comment, without_asides
from botorch_regime.data.files.grid import Grid, grid_from_rows
from botorch_regime.data.files.kinds import Kind, cell_kind, column_kind, tidy
from botorch_regime.data.files.numbers import (
    is_missing_text,
    is_number_text,
)

_TOP = 200  # rows within which the data must begin
_UNITS = re.compile(
    r"[(\[].*[)\]]|in .*|\W+|.{1,2}|[dmy]{2,4}\W[dmy]{2,4}.*|\w{1,3}/\w{1,3}|"
    r"units?|pcs|pieces|each|usd|eur|gbp|[kmg]wh|min|sec|text|deg ?[cf]",
    re.I,
)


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
        if header is None and not start and _is_header_of_numbers(top, kinds):
            place, start = 0, 1
        elif len(kinds) == 1 and place and _is_mistyped_value(grid, place):
            place, start = place - 1, place
    else:
        place = 0 if header is True else int(np.searchsorted(grid.lines, header))
        if place >= len(grid) or (header is not True and grid.lines[place] != header):
            raise ValueError(f"header={header} must be the line of the column names, from 1.")
        start, top = place + 1, grid.rows(range(place + 1))
    names = [""] * len(kinds) if place is None else _names(top, place, kinds)
    if above := start - (place is not None):
        notes.append(f"Skipped {above} line(s) of titles, comments or units above the data.")
    # Copies, since `if_else` in pyarrow 16 garbles the text of a slice.
    columns = [pa.concat_arrays([column[start:]]) for column in grid.columns]
    body = Grid(columns, grid.lines[start:], grid.separator)
    if len(body):
        body = without_asides(body, kinds, None if place is None else top[place], notes)
    if not len(body):
        raise ValueError("The file has a header or titles, but no rows of data. Export it again.")
    if len(kinds) == 1 and 0 < (gaps := np.ptp(body.lines) + 1 - len(body)) < len(body) / 2:
        notes.append(f"{gaps} line(s) among the values hold none. Write NA to keep a stage.")
    return _used_columns(names, body, notes)


def _is_header_of_numbers(top: list[list[str]], kinds: list[Kind]) -> bool:
    """Whether the first row names the columns by number, as pandas does those with no name."""
    first, rest = top[0], top[1:]
    if len(first) > 1 and not first[0] and all(first[1:]) and kinds[0] is Kind.DATE:
        return True
    names = first if first[0] else first[1:]
    if len(rest) < 5 or names != [str(i) for i in range(len(names))]:
        return False
    return not first[0] or all(len(row[-1]) > 2 for row in rest)


def _is_mistyped_value(grid: Grid, place: int) -> bool:
    """Whether what looks like a lone column's name is "about 5", right under the real name."""
    (above,), (name,) = grid.rows([place - 1, place])
    is_next = grid.lines[place] == grid.lines[place - 1] + 1
    has_number = any(is_number_text(word) and not _are_years([word]) for word in name.split())
    return bool(is_next and has_number and len(above.split()) == 1 and not is_comment([above]))


def _typical_start(top: list[list[str]]) -> int:
    """A row from which on most are data, even in a short file."""
    found = [set() if is_comment(row) else set(map(cell_kind, row[:8])) for row in top[:60]]
    dated = [Kind.DATE in kinds for kinds in found]
    for start in range(len(dated) - 4):
        if all(dated[start : start + 5]):
            return start
    has_value = [
        not is_comment(row) and any(cell_kind(c) in (Kind.NUMBER, Kind.DATE) for c in row[:30])
        for row in top[:60]
    ]
    return has_value.index(True) if any(has_value) else 0


def _has_dates_across(top: list[list[str]]) -> bool:
    if len(top[0]) < 4:
        return False
    counts = [len(_dates_in(row[:60])) for row in top[:12]]
    return (
        max(counts) >= max(3, 0.6 * len(top[0][:60]))
        and sum(n > 0 for n in counts[np.argmax(counts) :]) == 1
    )


def _dates_in(row: list[str]) -> list[int]:
    """Where a row has dates, or else a run of years."""
    years = [i for i, cell in enumerate(row) if cell and _are_years([cell])]
    if len(years) >= 8 and (np.abs(np.diff([int(row[i]) for i in years])) == 1).all():
        return years
    return [i for i, cell in enumerate(row) if cell_kind(cell) is Kind.DATE]


def _turned(grid: Grid) -> Grid:
    """A row for each series and a column for each date, turned the usual way."""
    rows = grid.rows(range(len(grid)))
    counts = [len(_dates_in(row[:60])) for row in rows[:12]]
    head, *series = rows[counts.index(max(counts)) :]
    dated = _dates_in(head)
    label = "year" if _are_years([head[dated[0]]]) else "date"
    names = [" ".join(filter(None, row[: dated[0]])) for row in series]
    body = [[head[i], *(row[i] for row in series)] for i in dated]
    return grid_from_rows([[label, *names], *body], grid.separator)


def _is_data(row: list[str], kinds: list[Kind]) -> bool:
    """A row of data has a date where the others do, or else has numbers where they do."""
    if is_comment(row):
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
            cell_kind(row[i]) is Kind.TEXT and not SUMMARY.fullmatch(row[0]) for i in typed
        )

    for start, row in enumerate(top):
        if not _is_data(row, kinds):
            continue
        if all(map(is_missing_text, row)) and any(map(is_full_header, top[start + 1 : start + 3])):
            continue
        # "Exported,2024-05-01" looks like data, but the header is still to come.
        reach = 60 if Kind.DATE in kinds and Kind.DATE not in map(cell_kind, row) else 12
        ahead = top[start + 1 : min(start + reach, len(top) - 1)]
        later = [other for other in ahead if is_full_header(other) and not is_comment(other)]
        is_labelled = cell_kind(row[0]) is Kind.TEXT or sum(map(bool, row)) < usual_fill
        is_labelled = is_labelled or any(cell_kind(row[i]) is not kinds[i] for i in typed if row[i])
        if not (later and is_labelled and later[0] not in top[:start]) or (
            start and is_full_header(top[start - 1]) and kinds[0] is Kind.TEXT and len(kinds) > 2
        ):
            return start
    return len(top)


def _header_row(top: list[list[str]], start: int, kinds: list[Kind]) -> int | None:
    """Of the rows just above the data, the one with the most names that are no units."""
    used = [i for i, kind in enumerate(kinds) if kind is not Kind.EMPTY]
    used = [
        i for i in used if 5 * sum(bool(row[i]) for row in top[start:]) > len(top) - start
    ] or used

    def score(place: int) -> tuple[bool, float, int]:
        cells = [top[place][i] for i in used if top[place][i] and not is_comment([top[place][i]])]
        units = sum(bool(_UNITS.fullmatch(cell)) for cell in cells)
        values = sum(cell_kind(cell) is not Kind.TEXT for cell in cells)
        names = len(cells) + 0.01 * len(set(cells)) * (len(set(cells)) <= 2 < len(cells))
        is_under_names = all(cell_kind(c) in (Kind.TEXT, Kind.EMPTY) for c in top[place - 1])
        worth = names - 0.6 * units * (place == start - 1 and is_under_names) - 0.6 * values
        return not is_comment(top[place]), round(worth), place

    candidates = [
        place
        for place in range(max(0, start - 4), start)
        if sum(bool(top[place][i].strip("#-=_*` ")) for i in used)
        >= (len(used) if is_comment(top[place]) else min(len(used) - 1, 0.6 * len(used)) or 1)
        and not (is_comment(top[place]) and len(used) == 1)
    ]
    return max(candidates, key=score, default=None)


def _names(top: list[list[str]], place: int, kinds: list[Kind]) -> list[str]:
    names = [" ".join(tidy(cell).split()) for cell in top[place]]
    names[0] = re.sub(r"^#\s+|^#(?=\w{3})", "", names[0])
    given = [name for name in names if name]
    if len(set(given)) < len(given) and place and not is_comment(top[place - 1]):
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


def _used_columns(names: list[str], body: Grid, notes: list[str]) -> tuple[list[str], Grid]:
    """Drop the unnamed columns that are empty, and refuse rows that spill over the others."""
    filled = [pc.binary_length(column).to_numpy() > 0 for column in body.columns]
    used = [i for i, name in enumerate(names) if name or filled[i].any()]
    last = used[-1]
    if not names[last] and (any(names) or 2 * filled[last].sum() < len(body)) and len(used) > 1:
        first = max([i + 1 for i, name in enumerate(names) if name], default=last)
        row = int(np.argmax(np.any(filled[first:], axis=0)))
        if body.separator is None or not filled[first].any():  # no separator has split a value
            remarks = [i for i in used if i >= first and 2 * filled[i].sum() < len(body)]
            used = [i for i in used if i not in remarks]
            if remarks:
                notes.append(f"Skipped cells beside the table, first on line {body.lines[row]}.")
        elif not filled[last].all() or (body.separator == "," and any(names[:1])):
            raise ValueError(
                f"Line {body.lines[row]} has more cells than there are columns. Put quotes around "
                'a value that holds the separator, as in "1,234", or name the extra column.'
            )
    columns = [body.columns[i] for i in used]
    return [names[i] for i in used], replace(body, columns=columns)
