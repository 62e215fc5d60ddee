"""Numbers as people write them: decimal commas, thousands marks, currencies and units."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from botorch_regime.data.frames import MISSING_WORDS

_ERRORS = {"#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!", "#nv", "#wert!"}
_CURRENCY = (
    r"(?:[A-Z]{0,2}\$|[\u00a3\u00a5\u20a0-\u20bf]|USD|EUR|GBP|CHF|JPY|CNY|INR|[ACN][UAZ]D|[SND][EOK]K"
    r"|PLN|BRL|MXN|ZAR|CZK|HUF|RON|TRY|RUB|KRW|HKD|SGD|AED|SAR|ILS|THB|IDR|MYR|PHP|NGN|ARS|CLP|COP"
    r"|kr\.?|Rs\.?|Fr\.|Rp\.?|RM|R(?= )|Ft|z\u0142|K\u010d"
    r"|\u0440\u0443\u0431\.?|[\u5186\u5143\uc6d0\u0e3f])"
)
_UNIT = r" [^\W\d][\w/.]{0,9}| ?(?:%|\u00b0[CF]?|kg|km|cm|mm|ml|kWh|MWh?|min|ms|pcs)"
_DIGITS = r"(?:\d(?:[\d.,' ]*[\d.,])?|[.,]\d+)(?:[eE][+-]?\d+)?"
_NUMBER = re.compile(
    rf"(?P<open>\()?(?P<sign>[+-]?) ?(?P<before>{_CURRENCY} ?)?(?P<inner>[(+-]?)"
    rf"(?P<digits>{_DIGITS})(?P<last>[-)]?)(?P<after> ?{_CURRENCY}|{_UNIT})?(?(open)\)?)",
    re.ASCII,
)
_MULTIPLE = re.compile(r"(?<=\d)(K| ?(?:k|M|B|bn|Mio\.?))(?=$|[) ]|[^\w/])")  # "5 K" is kelvins.
_POWERS = {"k": "e3", "m": "e6", "b": "e9"}
_SPACES = (" ", "'", "\u00a0", "\u202f")
_SAMPLE = 400


def _grammar(decimal: str, thousands: str) -> str:
    """Digits in groups of three, or of two before the last as in India, and then decimals."""
    mark = f"[{thousands}{''.join(_SPACES)}]"
    whole = rf"\d+|[1-9]\d{{0,2}}({mark}\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}"
    whole = whole if thousands == "," else whole.rpartition("|")[0]
    return rf"^[+-]?(({whole})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def is_missing_text(text: str) -> bool:
    """Whether a cell is empty, or says that its value is missing."""
    return text.lower() in MISSING_WORDS or text.lower() in _ERRORS


def is_number_text(text: str) -> bool:
    """Whether one cell spells a number, with either decimal mark."""
    parts = _take_apart(text)
    if re.fullmatch(r"\d\d?[BM]", text):  # a gate or a class, as likely as a million
        return False
    return parts is not None and any(re.match(g, parts[0]) for g in _GRAMMARS.values())


def _take_apart(text: str) -> tuple[str, str] | None:
    """The signed digits of a number, and its currency or unit."""
    if len(text) > 60:
        return None
    if not text.isascii():
        text = re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", text))
        text = re.sub("[\u200b-\u200f]", "", text.replace("\u2019", "'"))
    # A spreadsheet keeps a number as text by an apostrophe, or by a formula.
    text = text.strip().removeprefix("'").removeprefix('="').removesuffix('"')
    text = re.sub(r"(?<=\d)[.,]--?(?!\d)", "", text)  # 12,- is a round sum, and not negative.
    text = _MULTIPLE.sub(lambda multiple: _POWERS[multiple[0].strip()[0].lower()], text)
    match = _NUMBER.fullmatch(text)
    if match is None or text.count("(") != text.count(")"):
        return None
    signs = [s for s in match.group("open", "sign", "inner", "last") if s and s != ")"]
    if len(signs) > 1:
        return None
    unit = (match["before"] or "").strip() + (match["after"] or "").strip()
    sign = "" if signs in ([], ["+"]) else "-"
    return sign + match["digits"], unit


@dataclass(frozen=True)
class NumberColumn:
    """A column of text that may be numbers, before its decimal mark is known."""

    cells: pa.Array
    digits: pa.Array  # without currency or unit; null where missing
    unit: str = ""
    plain: np.ndarray | None = None  # the values, if they need no more than a decimal point

    @classmethod
    def of(cls, cells: pa.Array, missing: Collection[str]) -> NumberColumn:
        """Strip the cells to their digits. A cell that is no number stays as it is."""
        words = MISSING_WORDS | _ERRORS
        spellings = {spell(word) for word in words for spell in (str, str.upper, str.title)}
        absent = pc.is_in(cells, pa.array([*spellings, "NaN", *missing], cells.type))
        digits = pc.if_else(absent, None, cells) if absent.true_count else cells
        sample = [text for text in spread_sample(digits) if text]
        if all(re.fullmatch(r"[-+.\deE]+|[-+]?inf(inity)?", text, re.I) for text in sample):
            try:
                values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
                return cls(cells, digits, plain=values)
            except pa.ArrowInvalid:
                pass
        units = Counter(parts[1] for text in sample if (parts := _take_apart(text)))
        unit = max(units, key=lambda u: (bool(re.fullmatch(_CURRENCY, u)), units[u]), default="")
        return cls(cells, _stripped(digits, unit, sample), unit)

    @cached_property
    def _sampled_fits(self) -> dict[str, int]:
        return _count_fits(pa.array(spread_sample(self.digits), self.digits.type))

    @cached_property
    def decimal_mark(self) -> str | None:
        """The decimal mark, if only one reads the column."""
        fits = self._sampled_fits
        if fits["."] == fits[","] and not self._is_unmarked:
            fits = _count_fits(self.digits)
        return None if fits["."] == fits[","] else max(fits, key=fits.__getitem__)

    @cached_property
    def _is_unmarked(self) -> bool:
        text = raw_bytes(self.digits)
        return b"." not in text and b"," not in text

    def ambiguous_row(self) -> int | None:
        """The first row, such as 1.234, whose value depends on a mark that nothing here shows."""
        if self._is_unmarked:
            return None
        row = pc.index(pc.match_substring_regex(self.digits, r"^[+-]?\d+[.,]\d{3}$"), True).as_py()
        return None if row < 0 else row

    def count_hundreds(self) -> int:
        """How many values are such as 987, beside which 1.234 is hardly a small number."""
        return pc.match_substring_regex(self.digits, r"^[+-]?\d{3}$").true_count

    def lone_decimal_row(self) -> int | None:
        """The row of a slip such as 3.78, if it alone makes 4.327 small beside 684 and 838."""
        mark = self.decimal_mark
        if mark is None or not 0 <= self._sampled_fits[mark] - min(self._sampled_fits.values()) < 2:
            return None
        other = "," if mark == "." else "."
        odd = pc.invert(pc.match_substring_regex(self.digits, _GRAMMARS[other]))
        marked = pc.match_substring(self.digits, mark).true_count
        is_lone = odd.true_count == 1 and self.count_hundreds() >= 2 and marked > 5
        return pc.index(odd, True).as_py() if is_lone else None

    def read(self, decimal: str) -> tuple[np.ndarray, np.ndarray]:
        """The values, and the rows that hold something else."""
        if self.plain is not None and (decimal == "." or self._is_unmarked):
            return self.plain, np.empty(0, dtype=int)
        fits = pc.match_substring_regex(self.digits, _GRAMMARS[decimal])
        strays = np.flatnonzero(~fits.fill_null(True).to_numpy(zero_copy_only=False))
        digits = pc.if_else(fits, self.digits, None) if len(strays) else self.digits
        text = raw_bytes(digits)
        for mark in ("," if decimal == "." else ".", *_SPACES):
            if mark.encode() in text:
                digits = pc.replace_substring(digits, mark, "")
        digits = pc.replace_substring(digits, ",", ".") if decimal == "," else digits
        values = digits.cast(pa.float64()).to_numpy(zero_copy_only=False, writable=True)
        return values / 100 if self.unit == "%" else values, strays


def spread_sample(cells: pa.Array) -> list[str]:
    """Some cells from all over a column."""
    rows = np.linspace(0, len(cells) - 1, min(len(cells), _SAMPLE)).astype(int)
    return cells.take(rows).to_pylist()


def raw_bytes(cells: pa.Array) -> bytes:
    """A column's text in one piece, which is far faster to search than its cells."""
    return bytes(cells.buffers()[2] or b"")


def _count_fits(digits: pa.Array) -> dict[str, int]:
    return {m: pc.match_substring_regex(digits, g).true_count for m, g in _GRAMMARS.items()}


def _stripped(cells: pa.Array, unit: str, sample: list[str]) -> pa.Array:
    """Most cells lose the usual unit in one pass, and the others are taken apart one by one."""
    digits = cells
    if unit and (model := next((text for text in sample if unit in text), None)):
        at_end = model.endswith(unit)
        has_unit = (pc.ends_with if at_end else pc.starts_with)(cells, unit)
        cut = (0, -len(unit.encode())) if at_end else (len(unit.encode()), 2**30)
        rest = pc.if_else(has_unit, pc.binary_slice(cells.cast(pa.binary()), *cut), b"?")
        digits = pc.utf8_trim_whitespace(rest.cast(cells.type))
    simple = rf"^[+-]?[\d.,][\d.,{''.join(_SPACES)}]*([eE][+-]?\d+)?$"
    odd = pc.invert(pc.match_substring_regex(digits, simple)).fill_null(False)
    if not odd.true_count:
        return digits

    def strip(text: str) -> str | None:
        if re.fullmatch(_CURRENCY, unit) and unit in text and text.replace(unit, "").strip() == "-":
            return "0"  # A spreadsheet's accounting format shows zero so.
        if is_missing_text(text) or (unit and is_missing_text(text.replace(unit, "").strip())):
            return None
        parts = _take_apart(text)
        # Among percentages a bare 5 may be 5% or 500%, but 0 is 0.
        allowed = (unit, "") if unit != "%" or text == "0" else (unit,)
        return parts[0] if parts and parts[1] in allowed else f"?{text}"

    others = cells.filter(odd).dictionary_encode()
    mended = pa.array([strip(text) for text in others.dictionary.to_pylist()], cells.type)
    return pc.replace_with_mask(digits, odd, mended.take(others.indices))
