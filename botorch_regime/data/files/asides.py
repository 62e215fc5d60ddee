"""The rows of a table that are no data: comments, repeated headers, totals and footnotes."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.files.grid import Grid
from botorch_regime.data.files.kinds import Kind, cell_kind
from botorch_regime.data.files.numbers import (
    NumberColumn,
    is_missing_text,
    is_number_text,
    spread_sample,
)

_BOTTOM = 30
SUMMARY = re.compile(
    r"\W*((grand|sub)[ -]?)?(totals?|totaal|totale|totalt|sum|summe|suma|somme|gesamt\w*|insgesamt|"
    r"average|mean|overall|\u5408\u8a08|\u5408\u8ba1|\u0438\u0442\u043e\u0433\u043e)\b.*|.* total",
    re.I,
)


def is_comment(row: list[str]) -> bool:
    return bool(re.match(r"#(?![\dA-Z/]+[!?]?$)|//|```|[-=_*+]{3,}$", row[0]))


def without_asides(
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
    subtotals = np.flatnonzero(
        pc.ends_with(body.columns[key], "otal").to_numpy(zero_copy_only=False)
    )
    bottom = np.arange(max(0, len(body) - _BOTTOM), len(body))
    suspects = np.unique(np.concatenate([suspects, subtotals, bottom]))[::-1]
    asides: dict[str, list[int]] = {}
    keep = np.ones(len(body), dtype=bool)
    end = len(body)
    for place, row in zip(suspects.tolist(), body.rows(suspects), strict=True):
        if what := _aside(row, kinds, header, is_last=place == end - 1):
            asides.setdefault(what, []).insert(0, body.lines[place])
            keep[place], end = False, end - (place == end - 1)
    if end > 5 and Kind.DATE in kinds and _is_stamp(body, end - 1, key):
        asides.setdefault("a lone date", []).append(body.lines[end - 1])
        keep[end - 1] = False
    for place in [end - 1] + [0] * (Kind.DATE in kinds):
        if end > 2 and keep[place] and _is_bare_total(body, keep, place, kinds):
            asides.setdefault("a total", []).append(body.lines[place])
            keep[place] = False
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
    if is_comment(row) and not (has_numbers and kinds[0] is Kind.TEXT):
        return "a comment"
    if any(SUMMARY.fullmatch(cell) for cell in row if len(cell) < 60):
        return "a total" if Kind.DATE in kinds or is_last or kinds[0] is Kind.NUMBER else ""
    label = row[kinds.index(Kind.DATE)] if Kind.DATE in kinds else ""
    if has_numbers and is_last and not is_missing_text(label) and not re.search(r"\d", label):
        return "a summary"  # such as Max or YTD, or a total in another language
    words = [cell for cell in row if not is_missing_text(cell)]
    if has_numbers or not words or not {Kind.DATE, Kind.NUMBER} & set(kinds):
        return ""
    # A lone word in a column of numbers or dates may as well be a mistyped value.
    is_prose = len(words[0].split()) > 2 or ":" in words[0] or words[0].startswith("(")
    is_alone = kinds[0] is not Kind.TEXT and len(kinds) > 1 and not re.search(r"\d", words[0])
    return "a note" if (is_last or Kind.DATE in kinds) and (is_prose or is_alone) else ""


def _is_stamp(body: Grid, last: int, key: int) -> bool:
    """Whether the last row is only a date, unlike the others: the export's time, or a cut line."""
    row = body.rows([last])[0]
    lengths = set(map(len, spread_sample(body.columns[key][:last])))
    return (
        sum(map(bool, row)) == 1 < len(row)
        and len(lengths) == 1
        and len(row[key]) not in {0, *lengths}
    )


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
            readings = [
                column.read(mark)[0][:: 1 if place else -1] for mark in column.evidence or ".,"
            ]
            matches.append(any(_ends_in_sum(values, 2 if has_gap else 5) for values in readings))
    return any(matches) if has_gap else bool(matches) and all(matches)


def _ends_in_sum(values: np.ndarray, least_terms: int) -> bool:
    terms = values[:-1][np.isfinite(values[:-1])]
    return bool(
        np.count_nonzero(terms) >= least_terms and np.isclose(terms.sum(), values[-1], 1e-4)
    )
