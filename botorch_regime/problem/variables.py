"""The kinds of variable, and their layout as the GP's columns."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_regime.checks import read_numbers
from botorch_regime.problem.expressions import check_name
from botorch_regime.problem.region import Constraint, Region

MAX_OPTIONS = 50


@dataclass(frozen=True, repr=False)
class Real:
    """A number from `low` to `high`, both included. Its values are Python floats.

    Args:
        low: The least value.
        high: The greatest value.
        log: Whether to search on a logarithmic scale, for a range of several orders of magnitude.
        step: Allows only `low`, `low + step`, `low + 2 * step` and so on.
        relative: Whether the bounds are multiples of the input that is expected over the horizon.
            Values are still in plain units, and with a `step` they are its multiples.

    Example:
        >>> Real(0, 3, relative=True).at_level(20.0)
        Real(low=0.0, high=60.0, log=False)
    """

    low: float
    high: float
    log: bool = False
    step: float | None = None
    relative: bool = False

    def __post_init__(self) -> None:
        kind = type(self).__name__
        for flag in ("log", "relative"):
            if not isinstance(value := getattr(self, flag), bool | np.bool_):
                raise TypeError(f"`{flag}` of {kind} must be True or False; got {value!r}.")
        for name in ("low", "high", "step")[: 2 if self.step is None else 3]:
            given = read_numbers(getattr(self, name), place := f"`{name}` of {kind}")
            if given.ndim or not np.isfinite(given):
                raise ValueError(f"{place} must be one finite number; got {given}.")
            is_multiple = self.relative and name != "step"
            number = float(given) if is_multiple else self._cast(float(given), place)
            object.__setattr__(self, name, number)
        if self.step is not None and (self.step <= 0 or self.log):
            raise ValueError(f"`step` of {self!r} must be above zero, and cannot go with `log`.")
        if self.low > self.high:
            raise ValueError(f"The bounds of {self!r} are reversed: give the lower one first.")
        if self.log and self.low <= 0:
            raise ValueError(f"{self!r} has no logarithmic scale: `low` must be above zero.")

    def __repr__(self) -> str:
        extras = {"step": self.step, "relative": self.relative}
        given = "".join(f", {name}={value!r}" for name, value in extras.items() if value)
        return f"{type(self).__name__}(low={self.low!r}, high={self.high!r}, log={self.log}{given})"

    @property
    def grid(self) -> float:
        """The distance between its values; zero if they are continuous."""
        return self.step or float(isinstance(self, Integer))

    def at_level(self, level: float) -> Real:
        """The same with plain bounds, where the expected input is `level`."""
        if not self.relative:
            return self
        low = level * self.low
        high = level * self.high
        if self.grid:
            first = np.ceil(low / self.grid - 1e-9) + 0.0  # Adding zero turns -0.0 into 0.0.
            # However slow an item is, one step more than the least stays possible.
            last = max(np.floor(high / self.grid + 1e-9), first + (self.high > self.low))
            low = self.grid * first
            high = self.grid * last
        return type(self)(low, high, self.log, self.step)

    @property
    def width(self) -> int:
        """The number of its columns."""
        return 1

    def number(self, value: Any, name: str) -> float:
        """Check a user's value, and return it as a number."""
        number = read_numbers(value, name)
        if number.size != 1 or not np.isfinite(number).all():
            raise ValueError(f"{name} must be one finite number; got {value!r}.")
        return float(self._cast(number.item(), name))

    def value(self, number: float) -> Any:
        """Undo `number`."""
        return float(number)

    def _cast(self, number: float, name: str) -> float:
        return number


@dataclass(frozen=True, repr=False)
class Integer(Real):
    """A whole number from `low` to `high`, both included. Its values are Python ints.

    Args:
        low: The least value.
        high: The greatest value.
        log: Whether to search on a logarithmic scale, for a range of several orders of magnitude.
        step: As for `Real`, such as 12 for packs of twelve; and so is `relative`.

    Example:
        >>> Integer(0, 4, step=12, relative=True).at_level(20.0)
        Integer(low=0, high=72, log=False, step=12)
    """

    def value(self, number: float) -> int:
        return round(number)

    def _cast(self, number: float, name: str) -> int:
        if number != math.floor(number):
            raise ValueError(f"{name} must be a whole number; got {number}. Round it, or use Real.")
        return int(number)


@dataclass(frozen=True)
class Choice:
    """One of a few options that have no order. Its values are the options themselves.

    Example:
        >>> Choice(["road", "air"]).options
        ('road', 'air')

    Args:
        options: Up to 50 different ones. A checkpoint can hold text, numbers, booleans, None and
            tuples of those.
    """

    options: tuple[Any, ...]

    def __init__(self, options: Iterable[Any]) -> None:
        if isinstance(options, str | bytes | Set) or not isinstance(options, Iterable):
            raise TypeError(f'Choice takes a list, such as ["air", "road"]; got {options!r}.')
        listed = tuple(o.item() if isinstance(o, np.generic) else o for o in options)
        if not 1 <= len(listed) <= MAX_OPTIONS:
            raise ValueError(
                f"A Choice has from 1 to {MAX_OPTIONS} options; got {len(listed)}. For many "
                "numbers, use Integer."
            )
        object.__setattr__(self, "options", listed)
        for position, option in enumerate(listed):
            if self._position(option) != position:
                raise ValueError(f"The option {option!r} of a Choice is listed twice.")

    @property
    def width(self) -> int:
        """The number of its columns: one for each option, of which one is 1 and the rest 0."""
        return len(self.options)

    @property
    def is_numeric(self) -> bool:
        """Whether the options are numbers, and so can stand in a constraint."""
        return all(isinstance(option, numbers.Real) for option in self.options)

    def number(self, value: Any, name: str) -> float:
        """Check a user's value, and return its position."""
        position = self._position(value)
        if position is None:
            raise ValueError(f"{name} must be one of {list(self.options)}; got {value!r}.")
        return float(position)

    def value(self, number: float) -> Any:
        """Undo `number`."""
        return self.options[round(number)]

    def _position(self, value: Any) -> int | None:
        for position, option in enumerate(self.options):
            # Options such as arrays compare element by element, and so only by identity here.
            same = option is value or option == value
            if isinstance(same, bool | np.bool_) and same:
                return position
        return None


Variable = Real | Choice


def variable_to_state(variable: Variable | None) -> dict[str, Any] | None:
    """The variable as JSON data."""
    if variable is None:
        return None
    if isinstance(variable, Choice):
        return {"kind": "Choice", "options": [_savable(option) for option in variable.options]}
    kind = "Integer" if isinstance(variable, Integer) else "Real"
    flags = {"log": bool(variable.log), "relative": bool(variable.relative)}
    return {"kind": kind, "low": variable.low, "high": variable.high, "step": variable.step} | flags


def variable_from_state(state: Mapping[str, Any] | None) -> Variable | None:
    """Undo `variable_to_state`."""
    if state is None:
        return None
    if state["kind"] == "Choice":
        return Choice(map(_as_tuples, state["options"]))
    return {"Real": Real, "Integer": Integer}[state["kind"]](
        state["low"], state["high"], state["log"], state.get("step"), state.get("relative", False)
    )


def _savable(option: Any) -> Any:
    if type(option) is tuple:
        return [_savable(part) for part in option]
    if option is None or type(option) in (str, int, float, bool):
        return option
    raise TypeError(
        f"A checkpoint cannot hold the option {option!r} of a Choice. Use names as the options, "
        "and look the objects up in the simulator."
    )


def _as_tuples(option: Any) -> Any:
    return tuple(map(_as_tuples, option)) if isinstance(option, list) else option


_UNBOUNDED = Real(0.0, 0.0)  # reads the values of a context that states no range


class Encoding:
    """Lays named variables out as columns.

    A number takes one column, which holds its logarithm if it is a `Real` with `log=True`, and
    the number of steps if it has a `step`. A `Choice` takes one for each option. Values have three
    forms: a dict of the user's own, a vector of *numbers* with one a variable (a choice's
    position), and a *row* of columns.

    Args:
        variables: By name; None for a number without a stated range.
        linear: The names that must keep their raw scale, since linear constraints hold on it.

    Attributes:
        columns: The slice of a row that each name takes.
        logged: The names whose column holds a logarithm.
        width: The number of columns.
    """

    def __init__(
        self, variables: Mapping[str, Variable | None], linear: Collection[str] = ()
    ) -> None:
        self.variables = {name: v or _UNBOUNDED for name, v in variables.items()}
        reals = {name: v for name, v in variables.items() if isinstance(v, Real)}
        self._ranges = {name: (v.low, v.high) for name, v in reals.items() if not v.relative}
        self._steps = {name: v.step for name, v in reals.items() if v.step}
        self.logged = {name for name, v in reals.items() if v.log and not v.grid} - set(linear)
        self.columns: dict[str, slice] = {}
        self.width = 0
        for name, variable in self.variables.items():
            self.columns[name] = slice(self.width, self.width + variable.width)
            self.width += variable.width

    def step(self, name: str) -> float:
        """What one unit of a name's column is worth in plain units."""
        return self._steps.get(name, 1.0)

    def _offset(self, name: str) -> float:
        """The plain value at which a name's column is zero."""
        if name not in self._steps or name not in self._ranges:
            return 0.0
        low, _ = self._ranges[name]
        return low - round(low / self.step(name)) * self.step(name)

    def numbers(self, values: Mapping[str, Any], argument: str, *, strict: bool) -> np.ndarray:
        """Check a user's values; `strict` also holds them to their ranges."""
        for name in values:
            check_name(name, self.variables, "variable here", f"`{argument}`")
        if missing := [name for name in self.variables if name not in values]:
            raise ValueError(f"`{argument}` lacks {missing}. Give a value for each.")
        numbers = []
        for name, variable in self.variables.items():
            place = f"{name!r} in `{argument}`"
            number = variable.number(values[name], place)
            low, high = self._ranges.get(name, (-math.inf, math.inf))
            if (strict and not low <= number <= high) or (name in self.logged and number <= 0):
                raise ValueError(f"{place} is {number:g}, outside {variable}. Widen the range.")
            numbers.append(number)
        return np.array(numbers)

    def rows(self, records: Sequence[Mapping[str, Any]], argument: str) -> np.ndarray:
        """Check and encode a user's values, which may lie outside their ranges."""
        if not records:
            raise ValueError(f"`{argument}` has no rows.")
        numbers = [self.numbers(values, argument, strict=False) for values in records]
        return self.encode(np.array(numbers))

    def named(self, numbers: np.ndarray) -> dict[str, Any]:
        """Undo `numbers`."""
        pairs = zip(self.variables.items(), numbers.tolist(), strict=True)
        return {name: variable.value(number) for (name, variable), number in pairs}

    def encode(self, numbers: np.ndarray) -> np.ndarray:
        """`... x variables` numbers as `... x width` rows."""
        rows = np.empty((*numbers.shape[:-1], self.width))
        for position, (name, variable) in enumerate(self.variables.items()):
            part = numbers[..., position, None]
            if isinstance(variable, Choice):
                part = part == np.arange(variable.width)
            elif name in self._steps:
                part = ((part - self._offset(name)) / self.step(name)).round(9)
            rows[..., self.columns[name]] = np.log(part) if name in self.logged else part
        return rows

    def decode(self, rows: np.ndarray) -> np.ndarray:
        """Undo `encode`."""
        numbers = np.empty((*rows.shape[:-1], len(self.variables)))
        for position, (name, variable) in enumerate(self.variables.items()):
            part = rows[..., self.columns[name]]
            if isinstance(variable, Choice):
                numbers[..., position] = part.argmax(-1)
            elif name in self.logged:
                numbers[..., position] = _exponential(part[..., 0], variable)
            elif name in self._steps:
                plain = self._offset(name) + self.step(name) * part[..., 0]
                numbers[..., position] = plain.round(10 - math.ceil(math.log10(self.step(name))))
            else:
                numbers[..., position] = part[..., 0]
        return numbers

    def bounds(self) -> np.ndarray:
        """`2 x width`; NaN where no range is stated in plain units."""
        ends = [self._ranges.get(name, (np.nan, np.nan)) for name in self.variables]
        bounds = self.encode(np.transpose(ends))
        bounds[1, self.positions(Choice)] = 1
        return bounds

    def positions(self, kind: type) -> list[int]:
        """The columns of all variables of one kind."""
        return [
            column
            for name, variable in self.variables.items()
            if isinstance(variable, kind)
            for column in range(self.width)[self.columns[name]]
        ]

    def constraint(self, terms: Mapping[str, float], level: float) -> Constraint:
        """A comparison of the variables with a `level`, as one of the columns."""
        row = np.zeros(self.width)
        for name, coefficient in terms.items():
            variable = self.variables[name]
            values = variable.options if isinstance(variable, Choice) else self.step(name)
            row[self.columns[name]] = coefficient * np.asarray(values, dtype=float)
            level -= coefficient * self._offset(name)
        return range(self.width), row, level

    def region(
        self, equalities: Sequence[Constraint] = (), inequalities: Sequence[Constraint] = ()
    ) -> Region:
        """The rows that lie within the variables' ranges and meet some constraints."""
        reals = {name: v for name, v in self.variables.items() if isinstance(v, Real)}
        whole = self.positions(Choice) + [self.columns[n].start for n, v in reals.items() if v.grid]
        choices = [self.columns[n] for n, v in self.variables.items() if isinstance(v, Choice)]
        logs = [self.columns[n].start for n, v in reals.items() if v.log and n not in self.logged]
        return Region(self.bounds(), whole, equalities, inequalities, choices, logs)


def _exponential(logs: np.ndarray, variable: Real) -> np.ndarray:
    """Rounded to 14 digits, so that a bound or a user's round value comes back as it was."""
    values = np.array([float(f"{value:.14g}") for value in np.exp(logs).ravel().tolist()])
    values = values.reshape(logs.shape)
    is_inside = (logs >= np.log(variable.low)) & (logs <= np.log(variable.high))
    return np.where(is_inside, values.clip(variable.low, variable.high), values)
