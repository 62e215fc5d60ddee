"""Give each column of a table its type: numbers, truth values or text."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.files.kinds import Kind, column_kind, tidy
from botorch_regime.data.files.numbers import NumberColumn, spread_sample
from botorch_regime.data.frames import list_names

_TRUTH = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_MOST_LABELS = 10_000
_CODE_NAME = re.compile(r"(^|[^a-z])(id|code|sku|zip|key|ref|uuid)$")


class UnknownNameError(ValueError):
    """A column or label that the table does not have."""


def fold(text: object) -> str:
    """Text without the differences that a person would overlook."""
    plain = unicodedata.normalize("NFKC", str(text)).casefold().replace("_", " ")
    return " ".join(plain.split()).rstrip(".")


def find_name(wanted: object, names: Collection[str], what: str = "column") -> str:
    """The name that is meant, whatever its letter case or spacing."""
    if str(wanted) in names:
        return str(wanted)
    alike = [name for name in names if fold(name) == fold(wanted)]
    if len(alike) == 1:
        return alike[0]
    close = difflib.get_close_matches(str(wanted), list(names)[:2000], 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise UnknownNameError(
        f"There is no {what} {wanted!r}, only {list_names(list(names), 12)}.{hint}"
    )


def is_code_name(name: str) -> bool:
    """Whether a column's name says that its numbers identify things, as "order_id" does."""
    return bool(_CODE_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


@dataclass
class Cells:
    """The named columns of a table: text still to be read, or values that came typed.

    Attributes:
        lines: Where each row is in the file; None if the source has no lines.
        unnamed: The columns whose names were made up.
        totals: The cells of rows of totals, which are skipped but may show the decimal mark.
        typed: The spellings of a workbook's own numbers, to which no decimal mark applies.
        notes: Where to record what was assumed.
        decimal: The decimal mark, if the user gave it.
        missing: The user's own marks of a missing value.
    """

    columns: dict[str, pa.Array | pd.Series]
    lines: np.ndarray | None = None
    separator: str | None = None
    unnamed: Collection[str] = ()
    totals: Sequence[str] = ()
    typed: Collection[str] = ()
    notes: list[str] = field(default_factory=list)
    decimal: str | None = None
    missing: Sequence[str] = ()
    _kinds: dict[str, Kind] = field(default_factory=dict)
    _numbers: dict[str, NumberColumn] = field(default_factory=dict)

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for a message."""
        where = f"Row {row + 1}" if self.lines is None else f"Line {self.lines[row]}"
        return f"{where}, column {name!r}"

    def kind(self, name: str) -> Kind:
        """What most of a column holds."""
        if name not in self._kinds:
            cells = self.columns[name]
            if isinstance(cells, pa.Array):
                if self.missing:
                    cells = cells.filter(pc.invert(pc.is_in(cells, pa.array(self.missing))))
                self._kinds[name] = column_kind(cells)
            elif cells.dtype.kind == "M" or isinstance(cells.dtype, pd.PeriodDtype):
                self._kinds[name] = Kind.DATE
            else:
                self._kinds[name] = Kind.NUMBER if cells.dtype.kind in "biuf" else Kind.TEXT
        return self._kinds[name]

    def values(self, name: str, as_numbers: bool = False) -> np.ndarray | pd.Series:
        """A column as numbers if it holds numbers. Codes, such as 007, stay text unless asked."""
        cells = self.columns[name]
        if isinstance(cells, pd.Series):
            if cells.dtype.kind not in "iuf":
                return cells
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            if cells.dtype.kind in "iu" and (np.abs(values) >= 2**53).any():
                return cells  # a float would merge neighbouring ids
            marks = pd.to_numeric(pd.Series(self.missing, dtype=object), errors="coerce")
            return _narrowed(np.where(np.isin(values, marks), np.nan, values))
        kind = self.kind(name)
        if kind is Kind.EMPTY:
            return np.full(len(cells), np.nan)
        if kind is Kind.NUMBER and (as_numbers or not _holds_codes(cells)):
            values, strays = self._number_column(name).read(self._decimal_mark(name))
            if not len(strays):
                return self._finite(name, values)
            if as_numbers or not (is_code_name(name) or len(strays) > max(2, len(cells) / 10)):
                text = cells[strays[0]].as_py()
                raise ValueError(
                    f"{self.place(strays[0], name)}: {text!r:.60} is not a number like the rest of "
                    f'the column. Correct it, or if it marks a gap pass missing="{text:.60}".'
                )
        return self.text(name)

    def text(self, name: str) -> np.ndarray | pd.Series:
        """A column as text, or as 0 and 1 if it holds only true and false."""
        coded = self.columns[name].dictionary_encode()
        words = coded.dictionary
        if not pc.all(pc.string_is_ascii(words)).as_py():
            words = pa.array([tidy(word) for word in words.to_pylist()], words.type)
        if len(words) <= _MOST_LABELS:
            words = self._one_spelling(name, words, coded.indices.to_numpy())
        gaps = pc.is_in(words, pa.array(["", *self.missing]))
        if len(words) <= 8:
            known = [
                None if gap else w.lower()
                for w, gap in zip(words.to_pylist(), gaps.to_pylist(), strict=True)
            ]
            if any(known) and set(known) <= {None, "na", *_TRUTH} and set(known) & set(_TRUTH):
                truth = np.array([_TRUTH.get(word or "", np.nan) for word in known])
                return _narrowed(truth[coded.indices.to_numpy()])
        return pc.if_else(gaps, None, words).take(coded.indices).to_pandas()

    def _one_spelling(self, name: str, words: pa.Array, codes: np.ndarray) -> pa.Array:
        """Give "North", "NORTH" and "North." the commonest spelling. "a" and "A" stay apart."""
        given = words.to_pylist()
        keys = [fold(word) if len(word) > 1 else word for word in given]
        commonest: dict[str, str] = {}
        for code in np.argsort(-np.bincount(codes, minlength=len(given)), kind="stable"):
            commonest.setdefault(keys[code], given[code])
        spelled = [commonest[key] for key in keys]
        if changed := [pair for pair in zip(given, spelled, strict=True) if pair[0] != pair[1]]:
            more = f", and {len(changed) - 1} more like it" if len(changed) > 1 else ""
            self.notes.append(f"In {name!r}, took {changed[0][0]!r} as {changed[0][1]!r}{more}.")
        return pa.array(spelled, words.type)

    def _finite(self, name: str, values: np.ndarray) -> np.ndarray:
        if np.isinf(values).any():
            row = int(np.isinf(values).argmax())
            text = self.columns[name][row].as_py()
            raise ValueError(
                f"{self.place(row, name)}: {text!r} is infinite. Correct it, or if it marks a gap "
                f'pass missing="{text}".'
            )
        return _narrowed(values)

    def _number_column(self, name: str) -> NumberColumn:
        if name not in self._numbers:
            self._numbers[name] = NumberColumn.of(self._without_marks(name), self.missing)
        return self._numbers[name]

    def _without_marks(self, name: str) -> pa.Array:
        """The column with each typed number as whole digits and an exponent."""
        cells = self.columns[name]
        if not self.typed:
            return cells

        def respelled(text: str) -> str:
            sign, digits, exponent = Decimal(text).as_tuple()
            return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"

        typed, texts = self.typed, cells.to_pylist()
        return pa.array(
            [respelled(t) if t in typed and t not in self.missing else t for t in texts], cells.type
        )

    def _decimal_mark(self, name: str) -> str:
        """By the column's own values, then by the other columns, then by the kind of file."""
        column = self._number_column(name)
        if not self.decimal and (row := column.lone_witness()) is not None:
            raise ValueError(
                f"{self.place(row, name)}: only {column.cells[row].as_py()!r} has decimals, "
                "where the other marks seem to set off thousands. Correct it, or pass "
                f'decimal="{column.evidence}".'
            )
        if mark := self.decimal or column.evidence:
            return mark
        row = column.doubtful_row()
        if row is None:
            return "."
        others = {
            self._number_column(other).evidence
            for other, cells in self.columns.items()
            if isinstance(cells, pa.Array) and self.kind(other) is Kind.NUMBER
        }
        others.add(NumberColumn.of(pa.array(self.totals, pa.string()), ()).evidence)
        others.discard(None)
        if len(others) == 1:
            return others.pop() or "."
        text = column.cells[row].as_py()
        if "," in text:
            is_usual = self.separator == "," and not self._has_dotted_dates()
            is_usual = is_usual or column.unit in ("$", "\u00a3")
            is_settled = is_usual or column.has_hundreds()
        elif column.has_hundreds():
            if self.separator == ";":
                return ","
            is_settled = False
        else:
            is_settled = self.separator in (",", None) or not (
                self.separator == ";" or self._has_dotted_dates()
            )
        if is_settled:
            return "."
        raise ValueError(
            f"{self.place(row, name)}: the mark in {text!r} may set off thousands or decimals, and "
            'no other value shows which. Pass decimal="." or decimal=",".'
        )

    def _has_dotted_dates(self) -> bool:
        """Most who write 31.12.2024 also write a decimal comma."""
        firsts = (c[0].as_py() for c in self.columns.values() if isinstance(c, pa.Array))
        return any(re.match(r"\d\d?\.\d\d?\.\d\d(\d\d)?\b", text) for text in firsts)


def _holds_codes(cells: pa.Array) -> bool:
    """Leading zeros, or more digits than a float holds, would be lost in a number."""
    sample = spread_sample(cells)
    is_marked = 2 * sum("." in text or "," in text for text in sample) > len(sample)
    return not is_marked and any(re.fullmatch(r"0\d+|\d{16,}", text) for text in sample)


def _narrowed(values: np.ndarray) -> np.ndarray:
    """Whole numbers as integers."""
    is_whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return values.astype(np.int64) if is_whole else values
