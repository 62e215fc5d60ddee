"""Give each column of a table its type: numbers, truth values or text."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from enum import Enum

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.dates import is_date_text, parse_time
from botorch_regime.data.files.numbers import (
    NumberColumn,
    is_missing_text,
    is_number_text,
    spread_sample,
)
from botorch_regime.data.frames import list_names

_TRUTH = {"true": 1.0, "false": 0.0, "wahr": 1.0, "falsch": 0.0, "vrai": 1.0, "faux": 0.0}
_MOST_LABELS = 10_000
_CODE_NAME = re.compile(r"(^|[^a-z])(id|code|sku|zip|key|ref|uuid)$")


class UnknownNameError(ValueError):
    """A column or label that the table does not have."""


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


def listed(value: object) -> list[object]:
    """The items of an argument that may give one or several."""
    return list(value) if isinstance(value, list | tuple | set | pd.Index) else [value]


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
        keys: The columns that name the series, which hold labels whatever they look like.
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
    keys: Sequence[str] = ()
    _kinds: dict[str, Kind] = field(default_factory=dict)
    _numbers: dict[str, NumberColumn] = field(default_factory=dict)

    def place(self, row: int, name: str) -> str:
        """Where a cell is, for a message."""
        where = f"Row {row + 1}" if self.lines is None else f"Line {self.lines[row]}"
        return f"{where}, column {name!r}"

    def kind(self, name: str) -> Kind:
        """What most of a column holds."""
        if name in self.keys:
            return Kind.TEXT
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
            if cells.dtype.kind not in "iuf" or name in self.keys:
                return cells
            values = cells.to_numpy(dtype=float, na_value=np.nan)
            if cells.dtype.kind in "iu" and (np.abs(values) >= 2**53).any():
                return cells  # A float would merge neighbouring ids.
            marks = pd.to_numeric(pd.Series(self.missing, dtype=object), errors="coerce")
            if cells.dtype.kind == "f":  # The mark was rounded when it was stored.
                marks = marks.astype(f"f{cells.dtype.itemsize}")
            return narrowed(np.where(np.isin(values, marks), np.nan, values))
        kind = self.kind(name)
        if kind is Kind.EMPTY:
            return np.full(len(cells), np.nan)
        if kind is Kind.NUMBER and (as_numbers or not _holds_codes(cells)):
            values, strays = self._number_column(name).read(self._decimal_mark(name))
            if not len(strays) and np.isinf(values).any():
                raise self._fault(np.isinf(values).argmax(), name, "infinite")
            if not len(strays):
                return narrowed(values)
            if as_numbers or not (is_code_name(name) or len(strays) > max(2, len(cells) / 10)):
                raise self._fault(strays[0], name, "not a number like the rest of the column")
        return self.text(name)

    def text(self, name: str) -> np.ndarray | pd.Series:
        """A column as text, or as 0 and 1 if it holds only true and false."""
        coded = self.columns[name].dictionary_encode()
        words = coded.dictionary
        if not pc.all(pc.string_is_ascii(words)).as_py():
            words = pa.array([tidy(word) for word in words.to_pylist()], words.type)
        if self.typed:  # The exponent that marks a typed 1.125 is no part of a label.
            words = pc.replace_substring_regex(words, r"^(-?\d+\.\d{3})e0$", r"\1")
        if name in self.keys:
            words = _as_plain_ids(words)
        if len(words) <= _MOST_LABELS:
            words = self._one_spelling(name, words, coded.indices.to_numpy())
        words = pc.if_else(pc.is_in(words, pa.array(["", *self.missing])), None, words)
        if len(words) <= 8 and name not in self.keys:
            lowered = [(word or "na").lower() for word in words.to_pylist()]
            if set(lowered) <= {"na", *_TRUTH} and set(lowered) != {"na"}:
                truth = np.array([_TRUTH.get(word, np.nan) for word in lowered])
                return narrowed(truth[coded.indices.to_numpy()])
        return words.take(coded.indices).to_pandas()

    def _one_spelling(self, name: str, words: pa.Array, codes: np.ndarray) -> pa.Array:
        """Give "North", "NORTH" and "North." the commonest spelling. Codes such as "aB1" stay."""
        given = words.to_pylist()
        keys = [word if re.fullmatch(r".|\S*\d\S*", word) else fold(word) for word in given]
        commonest: dict[str, str] = {}
        for code in np.argsort(-np.bincount(codes, minlength=len(given)), kind="stable"):
            commonest.setdefault(keys[code], given[code])
        spelled = [commonest[key] for key in keys]
        if changed := [pair for pair in zip(given, spelled, strict=True) if pair[0] != pair[1]]:
            more = f", and {len(changed) - 1} more like it" if len(changed) > 1 else ""
            self.notes.append(f"In {name!r}, took {changed[0][0]!r} as {changed[0][1]!r}{more}.")
        return pa.array(spelled, words.type)

    def _fault(self, row: np.integer, name: str, fault: str) -> ValueError:
        text = self.columns[name][row].as_py()
        return ValueError(
            f"{self.place(int(row), name)}: {text!r:.60} is {fault}. Correct it, or if it marks a "
            f'gap pass missing="{text:.60}".'
        )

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

        typed = set(self.typed).difference(self.missing)
        return pa.array([respelled(t) if t in typed else t for t in cells.to_pylist()], cells.type)

    def _decimal_mark(self, name: str) -> str:
        """By the column's own values, then by the other columns, then by the kind of file."""
        column = self._number_column(name)
        if not self.decimal and (row := column.lone_decimal_row()) is not None:
            raise ValueError(
                f"{self.place(row, name)}: only {column.cells[row].as_py()!r} has decimals, "
                "where the other marks seem to set off thousands. Correct it, or pass "
                f'decimal="{column.decimal_mark}".'
            )
        if mark := self.decimal or column.decimal_mark:
            return mark
        row = column.ambiguous_row()
        if row is None:
            return "."
        others = {
            self._number_column(other).decimal_mark
            for other, cells in self.columns.items()
            if isinstance(cells, pa.Array) and self.kind(other) is Kind.NUMBER
        }
        others.add(NumberColumn.of(pa.array(self.totals, pa.string()), ()).decimal_mark)
        others.discard(None)
        if len(others) == 1:
            return others.pop() or "."
        text = column.cells[row].as_py()
        if mark := self._customary_mark(column, text):
            return mark
        raise ValueError(
            f"{self.place(row, name)}: the mark in {text!r} may set off thousands or decimals, and "
            'no other value shows which. Pass decimal="." or decimal=",".'
        )

    def _customary_mark(self, column: NumberColumn, text: str) -> str | None:
        """The decimal mark that the kind of file suggests for `text`, such as 1,234 or 1.234."""
        if "," in text:
            is_english = self.separator == "," and not self._has_dotted_dates()
            is_thousands = is_english or column.unit in ("$", "\u00a3") or column.count_hundreds()
            return "." if is_thousands else None
        if column.count_hundreds():
            return "," if self.separator == ";" else None
        if self.separator in (",", None):
            return "."
        return None if self.separator == ";" or self._has_dotted_dates() else "."

    def _has_dotted_dates(self) -> bool:
        """Most who write 31.12.2024 also write a decimal comma."""
        firsts = (c[0].as_py() for c in self.columns.values() if isinstance(c, pa.Array))
        return any(re.match(r"\d\d?\.\d\d?\.\d\d(\d\d)?\b", text) for text in firsts)


def _as_plain_ids(words: pa.Array) -> pa.Array:
    """Whole numbers as they were before pandas gave all a ".0", or a spreadsheet a comma."""
    words = pa.array(
        [unicodedata.normalize("NFKC", w) if w.isdecimal() else w for w in words.to_pylist()],
        words.type,
    )
    for form in (r"^(\d+\.0)?$", r"^(\d{1,3}([, \x{a0}\x{202f}]\d{3})*)?$"):
        if pc.all(pc.match_substring_regex(words, form)).as_py():
            return pc.replace_substring_regex(words, r"\.0$|\D", "")
    return words


def _holds_codes(cells: pa.Array) -> bool:
    """Leading zeros, or more digits than a float holds, would be lost in a number."""
    sample = spread_sample(cells)
    is_marked = 2 * sum("." in text or "," in text for text in sample) > len(sample)
    return not is_marked and any(re.fullmatch(r"0\d+|\d{16,}", text) for text in sample)


def narrowed(values: np.ndarray) -> np.ndarray:
    """Whole numbers as integers."""
    is_whole = (np.abs(values) < 2**53).all() and (values == np.floor(values)).all()
    return values.astype(np.int64) if is_whole else values
