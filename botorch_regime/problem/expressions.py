"""Read linear constraints from text. The text is parsed, and never evaluated."""

import difflib
import math
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NoReturn

MAX_LENGTH, _MAX_DEPTH = 10_000, 50
_TOKEN = re.compile(
    r"""\s*(?:
      (?P<number>(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?\s*%?)
    | `(?P<quoted>[^`]+)`
    | (?P<name>[^\W\d]\w*(?:\[\d+\])?)
    | (?P<symbol><=|>=|==|!=|\*\*|\S)
    )""",
    re.VERBOSE,
)
_TYPOGRAPHY = {"\u2264": "<=", "\u2265": ">=", "\u2212": "-", "\u00d7": "*", "=": "=="}
_COMPARISONS = ("<=", ">=", "==", "<", ">")

# Coefficients by name. The constant stands under None.
_Form = dict[str | None, float]
_SUMMED = "\0"  # marks the names of a form that stand within sum(...)


@dataclass(frozen=True)
class Comparison:
    """`sum(coefficient * name) >= level`, or `== level`.

    Attributes:
        text: What it was read from; a chain such as `1 <= a <= b` gives one for each sign.
        terms: The coefficients by name, none of them zero.
        is_strict: Whether it was written with `<` or `>`.
        is_total: Whether its names stand within `sum(...)`, for their totals over a panel.
        is_floor: Whether the first side that has names is the greater one.
    """

    text: str
    terms: dict[str, float]
    level: float
    is_equality: bool
    is_strict: bool
    is_total: bool
    is_floor: bool


def read_comparisons(texts: str | Iterable[str], argument: str) -> list[Comparison]:
    """Parse the constraints that were given as `argument`."""
    if isinstance(texts, str) or not isinstance(texts, Iterable):
        texts = [texts]
    comparisons = []
    for text in texts:
        if not isinstance(text, str):
            raise TypeError(f'`{argument}` holds text such as "a + b <= 10"; got {text!r}.')
        if len(text) > MAX_LENGTH:
            raise ValueError(f"A constraint may have {MAX_LENGTH:,} characters; split this one.")
        comparisons += _Parser(text).comparisons()
    return comparisons


def check_name(name: object, known: Collection[str], what: str, place: str) -> None:
    """Refuse a name that is not `known`, and offer the nearest that is."""
    if name in known:
        return
    by_spelling = {other.casefold(): other for other in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_spelling, n=1, cutoff=0.5)
    hint = f"Did you mean {by_spelling[nearest[0]]!r}? " if nearest else ""
    raise ValueError(f"{place} names {name!r}, which is no {what}. {hint}There are {list(known)}.")


class _Parser:
    """Recursive descent over sums, products, signs and brackets."""

    def __init__(self, text: str) -> None:
        self.text, self.position = text, 0
        # Each token as its kind, its text, and where it starts.
        self.tokens = [
            (kind, _TYPOGRAPHY.get(m[kind], m[kind]) if kind == "symbol" else m[kind], m.start())
            for m in _TOKEN.finditer(text.rstrip())
            if (kind := m.lastgroup)
        ]
        self.tokens.append(("end", "", len(text)))

    def comparisons(self) -> list[Comparison]:
        found, start, left = [], 0, self._sum(0)
        while sign := self._take(*_COMPARISONS):
            middle, right = self.tokens[self.position][2], self._sum(0)
            text = self.text[start : self.tokens[self.position][2]].strip()
            excess = _add(left, right, -1) if ">" in sign else _add(right, left, -1)
            is_floor = (">" in sign) == (left.keys() != {None})
            found.append(self._comparison(text, excess, sign, is_floor))
            start, left = middle, right
        if self.tokens[self.position][0] != "end":
            self._unexpected()
        if not found:
            self._refuse("it compares nothing. Use <=, >= or ==")
        return found

    def _comparison(self, text: str, excess: _Form, sign: str, is_floor: bool) -> Comparison:
        if not all(map(math.isfinite, excess.values())):
            self._refuse("a number in it is too large")
        terms = {name: value for name, value in excess.items() if name is not None and value}
        if not terms:
            self._refuse("no name is left in it to constrain")
        is_total, *others = {name.startswith(_SUMMED) for name in terms}
        if others:
            self._refuse("it mixes totals with one series' own names. Put each within sum(...)")
        terms = {name.removeprefix(_SUMMED): value for name, value in terms.items()}
        level = 0.0 - excess.get(None, 0.0)
        return Comparison(text, terms, level, sign == "==", len(sign) == 1, is_total, is_floor)

    def _sum(self, depth: int) -> _Form:
        total = self._product(depth)
        while sign := self._take("+", "-"):
            total = _add(total, self._product(depth), 1 if sign == "+" else -1)
        return total

    def _product(self, depth: int) -> _Form:
        left = self._factor(depth)
        while operator := self._take("*", "/", "**", "^"):
            right = self._factor(depth)
            if operator in ("**", "^"):
                self._nonlinear("takes a power")
            if operator == "*" and left.keys() == {None}:
                left, right = right, left
            if operator == "/" and any(name and name.startswith(_SUMMED) for name in right):
                self._refuse("write a ratio of totals as in 'sum(sold) >= 0.95 * sum(demand)'")
            if right.keys() != {None}:
                self._nonlinear("multiplies names" if operator == "*" else "divides by a name")
            if operator == "/" and not right[None]:
                self._refuse("it divides by zero")
            by = right[None]
            left = {name: v * by if operator == "*" else v / by for name, v in left.items()}
        return left

    def _factor(self, depth: int) -> _Form:
        if depth > _MAX_DEPTH:
            self._refuse("it is nested too deeply")
        if sign := self._take("+", "-"):
            return _add({}, self._factor(depth + 1), 1 if sign == "+" else -1)
        if self._take("("):
            inner = self._sum(depth + 1)
            return inner if self._take(")") else self._unexpected()
        kind, word, _ = self.tokens[self.position]
        if kind in ("symbol", "end"):
            self._unexpected()
        self.position += 1
        if kind == "number":
            digits = word.rstrip("%")
            return {None: float(digits) / (1 if digits == word else 100)}
        if not self._take("("):
            return {word: 1.0}
        if word.lower() != "sum":
            self._nonlinear(f"calls {word}()")
        inner = self._sum(depth + 1)
        if any(name is None or name.startswith(_SUMMED) for name in inner):
            self._refuse("sum(...) holds names and their multiples, but no number or other sum")
        summed: _Form = {f"{_SUMMED}{name}": value for name, value in inner.items()}
        return summed if self._take(")") else self._unexpected()

    def _take(self, *symbols: str) -> str | None:
        kind, word, _ = self.tokens[self.position]
        if kind != "symbol" or word not in symbols:
            return None
        self.position += 1
        return word

    def _unexpected(self) -> NoReturn:
        kind, word, _ = self.tokens[self.position]
        if kind == "end":
            self._refuse("it ends too early")
        self._refuse(
            f"{word!r} is out of place. Write one comparison such as '2 * a + b <= 1000.5', with "
            "`backticks` around a name that holds spaces or signs"
        )

    def _nonlinear(self, cause: str) -> NoReturn:
        raise ValueError(
            f"The constraint {self.text!r} is nonlinear: it {cause}. Only linear constraints can "
            "be stated. Have the simulator return the quantity as an output, and limit that in "
            "`subject_to`."
        )

    def _refuse(self, cause: str) -> NoReturn:
        raise ValueError(f"Cannot read the constraint {self.text!r}: {cause}.")


def _add(left: _Form, right: _Form, sign: int) -> _Form:
    return left | {name: left.get(name, 0.0) + sign * value for name, value in right.items()}
