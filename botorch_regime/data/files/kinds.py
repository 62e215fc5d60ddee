"""What a cell or a column of text holds."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from enum import Enum

import pyarrow as pa

from botorch_regime.data.dates import is_date_text, parse_time
from botorch_regime.data.files.numbers import (
    is_missing_text,
    is_number_text,
    spread_sample,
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
