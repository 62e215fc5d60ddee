"""Find the table within a grid: its header, and the titles, notes and totals around it."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.dates import is_time_name
from botorch_regime.data.files.cells import Kind, cell_kind, column_kind, tidy
from botorch_regime.data.files.grid import Grid, grid_from_rows
from botorch_regime.data.files.numbers import (
    NumberColumn,
    is_missing_text,
    is_number_text,
    spread_sample,
)

_TOP = 200  # The data must begin within this many rows.
_BOTTOM = 30  # This many last rows are always checked for totals and notes.
_YEAR = re.compile(r"(19|20)\d\d")
_UNITS = re.compile(
    r"[(\[].*[)\]]|in .*|\W+|.{1,2}|[dmy]{2,4}\W[dmy]{2,4}.*|\w{1,3}/\w{1,3}|"
    r"units?|pcs|pieces|each|usd|eur|gbp|[kmg]wh|min|sec|text|deg ?[cf]",
    re.I,
)
TOTAL_LABEL = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|totaal|totale|totalt|sum|summe|suma|somme|gesamt\w*|insgesamt|"
    r"average|mean|overall|\u5408\u8a08|\u5408\u8ba1|\u0438\u0442\u043e\u0433\u043e)\b.*|.* total",
    re.I,
)


def find_table(
    grid: Grid, header: int | bool | None, notes: list[str], may_turn: bool
) -> tuple[list[str], Grid]:
    """The column names, with "" for a column that has none, and the rows of data."""
    grid = grid.keep(np.any([_is_filled(column) for column in grid.columns], axis=0))
    if not len(grid):
        raise ValueError("The file is empty. Export it again.")
    top = grid.rows(range(min(len(grid), _TOP)))
    if len(top) == 1 and len(top[0]) >= 10 and all(map(is_number_text, top[0])):
        notes.append("The file is one line of numbers, which were taken as a column.")
        return [""], grid_from_rows([[cell] for cell in top[0]], grid.separator)
    dates_row = _row_of_dates(top)
    if dates_row is not None and may_turn:
        notes.append("The dates ran across the columns, so the table was turned.")
        return find_table(_transposed(grid, dates_row), None, notes, False)
    header = header if dates_row is None else int(grid.lines[dates_row])
    first = _typical_start(top)
    kinds = [column_kind(column[first:]) for column in grid.columns]
    header_row, start = _header_and_start(grid, top, kinds, header)
    given = [""] * len(kinds) if header_row is None else grid.rows([header_row])[0]
    if above := start - (header_row is not None):
        notes.append(f"Skipped {above} line(s) of titles, comments or units above the data.")
    # These are copies, since `if_else` in pyarrow 16 garbles the text of a slice.
    columns = [pa.concat_arrays([column[start:]]) for column in grid.columns]
    body = _data_rows(Grid(columns, grid.lines[start:], grid.separator), kinds, given, notes)
    if not len(body):
        raise ValueError("The file has a header or titles, but no rows of data. Export it again.")
    if len(kinds) == 1 and 0 < (gaps := np.ptp(body.lines) + 1 - len(body)) < len(body) / 2:
        notes.append(f"{gaps} line(s) among the values hold none. Write NA to keep a stage.")
    above_header = grid.rows([header_row - 1])[0] if header_row else []
    names = _names(given, above_header)
    if _lacks_first_name(names, body, kinds):
        names = ["", *names[:-1]]
    return _used_columns(names, body, notes)


def _is_filled(column: pa.Array) -> np.ndarray:
    return pc.binary_length(column).to_numpy() > 0


def _is_comment(row: list[str]) -> bool:
    return bool(re.match(r"#(?![\dA-Z/]+[!?]?$)|//|```|[-=_*+]{3,}$", row[0]))


def _row_of_dates(top: list[list[str]]) -> int | None:
    """The row whose dates run across the columns, if no row below it has any."""
    width = min(len(top[0]), 60)
    counts = [len(_dates_in(row[:width])) for row in top[:12]]
    row = int(np.argmax(counts))
    is_across = width >= 4 and counts[row] >= max(3, 0.6 * width) and not any(counts[row + 1 :])
    return row if is_across else None


def _dates_in(row: list[str]) -> list[int]:
    """Where a row has dates, or else a run of years."""
    years = [i for i, cell in enumerate(row) if _YEAR.fullmatch(cell)]
    if len(years) >= 8 and (np.abs(np.diff([int(row[i]) for i in years])) == 1).all():
        return years
    return [i for i, cell in enumerate(row) if cell_kind(cell) is Kind.DATE]


def _transposed(grid: Grid, dates_row: int) -> Grid:
    """A row for each series and a column for each date, turned the usual way."""
    head, *series = grid.rows(range(dates_row, len(grid)))
    dated = _dates_in(head)
    label = "year" if _YEAR.fullmatch(head[dated[0]]) else "date"
    names = [" ".join(filter(None, row[: dated[0]])) for row in series]
    body = [[head[i], *(row[i] for row in series)] for i in dated]
    return grid_from_rows([[label, *names], *body], grid.separator)


def _typical_start(top: list[list[str]]) -> int:
    """A row from which on most are data, even in a short file."""
    found = [set() if _is_comment(row) else set(map(cell_kind, row[:30])) for row in top[:60]]
    for start in range(len(found) - 4):
        if all(Kind.DATE in kinds for kinds in found[start : start + 5]):
            return start
    return next((i for i, kinds in enumerate(found) if kinds & {Kind.NUMBER, Kind.DATE}), 0)


def _header_and_start(
    grid: Grid, top: list[list[str]], kinds: list[Kind], header: int | bool | None
) -> tuple[int | None, int]:
    """The row of the column names, if there is one, and the first row of data."""
    if header is True:
        return 0, 1
    if header is False:
        return None, _first_data_row(top, kinds)
    if header is not None:
        if header not in grid.lines:
            raise ValueError(f"header={header} must be the line of the column names, from 1.")
        row = int(np.searchsorted(grid.lines, header))
        return row, row + 1
    start = _first_data_row(top, kinds)
    if start == 0 and _is_header_of_numbers(top, kinds):
        return 0, 1
    guess = _header_row(top, start, kinds)
    if len(kinds) == 1 and guess and _is_mistyped_value(grid, guess):
        return guess - 1, guess
    return guess, start


def _first_data_row(top: list[list[str]], kinds: list[Kind]) -> int:
    fills = [sum(map(bool, row)) for row in top]
    is_full = np.array(fills) >= int(np.median(fills[len(fills) // 2 :]))
    typed = [i for i, kind in enumerate(kinds) if kind in (Kind.NUMBER, Kind.DATE)]
    if not typed:
        return 1 + int(is_full.argmax())

    def is_header(row: int) -> bool:
        has_names = all(cell_kind(top[row][i]) is Kind.TEXT for i in typed)
        is_aside = _is_comment(top[row]) or TOTAL_LABEL.fullmatch(top[row][0])
        return bool(is_full[row]) and has_names and not is_aside

    for start, row in enumerate(top):
        if not _is_data(row, kinds):
            continue
        if start and is_header(start - 1) and kinds[0] is Kind.TEXT and len(kinds) > 2:
            return start
        # "Exported,2024-05-01" looks like data, but the header is still to come.
        found = [cell_kind(cell) for cell in row]
        is_misfit = any(found[i] is not kinds[i] for i in typed if row[i])
        is_like_title = found[0] is Kind.TEXT or set(found) == {Kind.EMPTY} or not is_full[start]
        reach = 60 if Kind.DATE in kinds and Kind.DATE not in found else 12
        ahead = range(start + 1, min(start + reach, len(top) - 1))
        header = next((top[later] for later in ahead if is_header(later)), None)
        if header is None or header in top[:start] or not (is_like_title or is_misfit):
            return start
    return len(top)


def _is_data(row: list[str], kinds: list[Kind]) -> bool:
    """A row of data has a date where the others do, or else has numbers where they do."""
    if _is_comment(row):
        return False
    found = [(kind, cell_kind(cell)) for kind, cell in zip(kinds, row, strict=True)]
    if (Kind.DATE, Kind.DATE) in found:
        return True
    numbers = found.count((Kind.NUMBER, Kind.NUMBER))
    words = found.count((Kind.NUMBER, Kind.TEXT))
    if Kind.DATE in kinds:  # A mistyped or absent date is reported later, but 2019 is a name.
        is_named = re.fullmatch(r"\D+", row[kinds.index(Kind.DATE)])
        return numbers > words and not is_named and not all(map(_YEAR.fullmatch, filter(None, row)))
    if not numbers and not words:  # A row of dashes stands for units.
        return all(map(is_missing_text, row)) and not set(row) <= {"", "-"}
    return numbers >= words


def _header_row(top: list[list[str]], start: int, kinds: list[Kind]) -> int | None:
    """Of the rows just above the data, the one with the most names that are no units."""
    typed = [i for i, kind in enumerate(kinds) if kind is not Kind.EMPTY]
    data = top[start:]
    used = [i for i in typed if 5 * sum(bool(row[i]) for row in data) > len(data)] or typed

    def is_wide_enough(row: list[str]) -> bool:
        filled = sum(bool(row[i].strip("#-=_*` ")) for i in used)
        if _is_comment(row):
            return filled == len(used) > 1
        return filled >= (min(len(used) - 1, 0.6 * len(used)) or 1)

    def score(row: int) -> tuple[bool, int, int]:
        cells = [top[row][i] for i in used if top[row][i] and not _is_comment([top[row][i]])]
        others = sum(cell_kind(cell) is not Kind.TEXT for cell in cells)
        if row == start - 1 and {*map(cell_kind, top[row - 1])} <= {Kind.TEXT, Kind.EMPTY}:
            others += sum(bool(_UNITS.fullmatch(cell)) for cell in cells)
        return not _is_comment(top[row]), round(len(cells) - 0.6 * others), row

    candidates = [row for row in range(max(0, start - 4), start) if is_wide_enough(top[row])]
    return max(candidates, key=score, default=None)


def _is_header_of_numbers(top: list[list[str]], kinds: list[Kind]) -> bool:
    """Whether the first row names the columns by number, as pandas does those with no name."""
    first, *rest = top
    if len(first) > 1 and not first[0] and all(first[1:]) and kinds[0] is Kind.DATE:
        return True
    names = first if first[0] else first[1:]
    if len(rest) < 5 or names != [str(i) for i in range(len(names))]:
        return False
    return not first[0] or all(len(row[-1]) > 2 for row in rest)


def _is_mistyped_value(grid: Grid, row: int) -> bool:
    """Whether what looks like a lone column's name is "about 5", right under the real name."""
    (above,), (name,) = grid.rows([row - 1, row])
    is_next = grid.lines[row] == grid.lines[row - 1] + 1
    has_number = any(is_number_text(word) and not _YEAR.fullmatch(word) for word in name.split())
    return bool(is_next and has_number and len(above.split()) == 1 and not _is_comment([above]))


def _names(header: list[str], above: list[str]) -> list[str]:
    """Names that repeat are told apart by the merged cells above them, if there are any."""
    names = [" ".join(tidy(cell).split()) for cell in header]
    names[0] = re.sub(r"^#\s+|^#(?=\w{3})", "", names[0])
    group = ""
    for i, cell in enumerate(above if above and not _is_comment(above) else []):
        group = tidy(cell) or group
        if header[i] and header.count(header[i]) > 1:
            names[i] = f"{group} {names[i]}".strip()
    return names


def _lacks_first_name(names: list[str], body: Grid, kinds: list[Kind]) -> bool:
    """R gives its column of row names no place in the header."""
    if len(names) < 2 or not all(names[:-1]) or names[-1] or kinds[-1] is Kind.EMPTY:
        return False
    are_row_names = kinds[0] is Kind.DATE or body.columns[0][:3].to_pylist() == ["1", "2", "3"]
    return are_row_names and not is_time_name(names[0])


def _data_rows(body: Grid, kinds: list[Kind], header: list[str], notes: list[str]) -> Grid:
    """Drop comments, repeated headers, totals and footnotes."""
    key = next((kinds.index(kind) for kind in (Kind.DATE, Kind.NUMBER) if kind in kinds), 0)
    suspects = _suspect_rows(body.columns[key])[::-1]
    skipped: dict[int, str] = {}
    last = len(body) - 1
    for row, cells in zip(suspects.tolist(), body.rows(suspects), strict=True):
        if what := _other_than_data(cells, kinds, header, is_last=row == last):
            skipped[row] = what
            if row == last:
                last -= 1
    if last >= 5 and Kind.DATE in kinds and _is_lone_date(body, last, key):
        skipped[last] = "a lone date"
    keep = np.ones(len(body), dtype=bool)
    keep[list(skipped)] = False
    for row in (last, 0) if Kind.DATE in kinds else (last,):
        if last >= 2 and keep[row] and _is_bare_total(body, keep, row, kinds):
            skipped[row] = "a total"
            keep[row] = False
    for what in dict.fromkeys(skipped.values()):
        rows = [row for row in skipped if skipped[row] == what]
        more = f", and {len(rows) - 1} more" if len(rows) > 1 else ""
        notes.append(f"Skipped {what} on line {body.lines[min(rows)]}{more}.")
    totals = body.rows([row for row in skipped if skipped[row] == "a total"][:5])
    return replace(body.keep(keep), totals=[cell for row in totals for cell in row])


def _suspect_rows(key: pa.Array) -> np.ndarray:
    """The few rows that may be no data, by a column of dates or numbers. Python checks those."""
    initials = pc.binary_slice(key.cast(pa.binary()), 0, 1)
    is_odd = pc.invert(pc.is_in(initials, pa.array([bytes([code]) for code in b"0123456789-"])))
    if is_odd.true_count > 2000:  # The dates may all begin with a month's name.
        is_odd = pc.match_substring_regex(key, r"^\D*$|(?i)total|^#")
    odd = np.flatnonzero(pc.or_(is_odd, pc.ends_with(key, "otal")).to_numpy(zero_copy_only=False))
    return np.union1d(odd[:100_000], np.arange(max(0, len(key) - _BOTTOM), len(key)))


def _other_than_data(row: list[str], kinds: list[Kind], header: list[str], is_last: bool) -> str:
    """What a row is, if it is not data."""
    found = [(kind, cell_kind(cell)) for kind, cell in zip(kinds, row, strict=True)]
    if (Kind.DATE, Kind.DATE) in found:
        return ""
    if row == header:
        return "a repeated header"
    has_numbers = (Kind.NUMBER, Kind.NUMBER) in found
    if _is_comment(row) and not (has_numbers and kinds[0] is Kind.TEXT):
        return "a comment"
    if any(TOTAL_LABEL.fullmatch(cell) for cell in row if len(cell) < 60):
        return "a total" if Kind.DATE in kinds or is_last or kinds[0] is Kind.NUMBER else ""
    label = row[kinds.index(Kind.DATE)] if Kind.DATE in kinds else ""
    if has_numbers and is_last and not is_missing_text(label) and not re.search(r"\d", label):
        return "a summary"  # This may be Max, YTD, or a total in another language.
    words = [cell for cell in row if not is_missing_text(cell)]
    if has_numbers or not words or not {Kind.DATE, Kind.NUMBER} & set(kinds):
        return ""
    # A lone word in a column of numbers or dates may as well be a mistyped value.
    is_prose = len(words[0].split()) > 2 or ":" in words[0] or words[0].startswith("(")
    is_alone = kinds[0] is not Kind.TEXT and len(kinds) > 1 and not re.search(r"\d", words[0])
    return "a note" if (is_last or Kind.DATE in kinds) and (is_prose or is_alone) else ""


def _is_lone_date(body: Grid, last: int, key: int) -> bool:
    """Whether the last row is only a date, unlike the others: the export's time, or a cut line."""
    row = body.rows([last])[0]
    lengths = set(map(len, spread_sample(body.columns[key][:last])))
    is_alone = sum(map(bool, row)) == 1 < len(row)
    return is_alone and len(lengths) == 1 and len(row[key]) not in {0, *lengths}


def _is_bare_total(body: Grid, keep: np.ndarray, place: int, kinds: list[Kind]) -> bool:
    """Whether the first or last row, which has no label, holds the sums of the others."""
    row = body.rows([place])[0]
    labels = [Kind.DATE] if Kind.DATE in kinds else [Kind.TEXT, Kind.TIME]
    if any(cell for cell, kind in zip(row, kinds, strict=True) if kind in labels):
        return False
    has_gap = not all(cell for cell, kind in zip(row, kinds, strict=True) if kind is not Kind.EMPTY)
    matches = []
    for cells, cell in zip(body.columns, row, strict=True):
        if is_number_text(cell) and (has_gap or len(body) < 10_000):
            column = NumberColumn.of(cells.filter(pa.array(keep)), ())
            readings = [column.read(mark)[0] for mark in column.decimal_mark or ".,"]
            matches.append(any(_holds_sum(values, place, has_gap) for values in readings))
    return any(matches) if has_gap else bool(matches) and all(matches)


def _holds_sum(values: np.ndarray, place: int, has_gap: bool) -> bool:
    """A row with no gap to set it apart needs more terms, since a few may add up by chance."""
    end = -1 if place else 0
    terms = np.delete(values, end)
    terms = terms[np.isfinite(terms)]
    is_enough = np.count_nonzero(terms) >= (2 if has_gap else 5)
    return bool(is_enough and np.isclose(terms.sum(), values[end], 1e-4))


def _used_columns(names: list[str], body: Grid, notes: list[str]) -> tuple[list[str], Grid]:
    """Drop the unnamed columns that are empty, and refuse rows that spill over the others."""
    filled = [_is_filled(column) for column in body.columns]
    used = [i for i, name in enumerate(names) if name or filled[i].any()]
    last = used[-1]
    if not names[last] and (any(names) or 2 * filled[last].sum() < len(body)) and len(used) > 1:
        first = max([i + 1 for i, name in enumerate(names) if name], default=last)
        line = body.lines[np.argmax(np.any(filled[first:], axis=0))]
        # A value that holds the separator would spill into the very next column.
        if body.separator is None or not filled[first].any():
            if remarks := [i for i in used if i >= first and 2 * filled[i].sum() < len(body)]:
                notes.append(f"Skipped cells beside the table, first on line {line}.")
                used = [i for i in used if i not in remarks]
        elif not filled[last].all() or (body.separator == "," and names[0]):
            raise ValueError(
                f"Line {line} has more cells than there are columns. Put quotes around a value "
                'that holds the separator, as in "1,234", or name the extra column.'
            )
    return [names[i] for i in used], replace(body, columns=[body.columns[i] for i in used])
