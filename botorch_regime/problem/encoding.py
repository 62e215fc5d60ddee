"""Between the user's named values and the GP's columns."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from botorch_regime.problem.expressions import check_name
from botorch_regime.problem.variables import Choice, Integer, Real, Variable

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
        self._unbounded = {name for name, variable in variables.items() if variable is None}
        self.logged = {
            name for name, v in variables.items() if type(v) is Real and v.log
        }.difference(linear)
        self._stepped = {n: v for n, v in variables.items() if isinstance(v, Real) and v.step}
        self.columns: dict[str, slice] = {}
        self.width = 0
        for name, variable in self.variables.items():
            self.columns[name] = slice(self.width, self.width + variable.width)
            self.width += variable.width

    def step(self, name: str) -> float:
        """What one unit of a name's column is worth in plain units."""
        return (self._stepped[name].step or 1.0) if name in self._stepped else 1.0

    def offset(self, name: str) -> float:
        """The plain value at which a name's column is zero."""
        variable = self._stepped.get(name)
        if variable is None or variable.relative:
            return 0.0
        return float(variable.low - round(variable.low / self.step(name)) * self.step(name))

    def numbers(self, values: Mapping[str, Any], argument: str, *, strict: bool) -> np.ndarray:
        """Check a user's values; `strict` also holds them to their ranges."""
        for name in values:
            check_name(name, self.variables, "variable here", f"`{argument}`")
        if missing := [name for name in self.variables if name not in values]:
            raise ValueError(f"`{argument}` lacks {missing}. Give a value for each.")
        numbers = []
        for name, variable in self.variables.items():
            place = f"{name!r} in `{argument}`"
            numbers.append(number := variable.number(values[name], place))
            if isinstance(variable, Real) and name not in self._unbounded and not variable.relative:
                is_outside = not variable.low <= number <= variable.high
                if is_outside and (strict or (name in self.logged and number <= 0)):
                    raise ValueError(f"{place} is {number:g}, outside {variable}. Widen the range.")
        return np.array(numbers)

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
            elif name in self._stepped:
                part = ((part - self.offset(name)) / self.step(name)).round(9)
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
            elif name in self._stepped:
                plain = self.offset(name) + self.step(name) * part[..., 0]
                numbers[..., position] = plain.round(10 - math.ceil(math.log10(self.step(name))))
            else:
                numbers[..., position] = part[..., 0]
        return numbers

    def bounds(self) -> np.ndarray:
        """`2 x width`; NaN where no range is stated."""
        ends = np.full((2, len(self.variables)), np.nan)
        for position, (name, variable) in enumerate(self.variables.items()):
            if isinstance(variable, Real) and name not in self._unbounded:
                ends[:, position] = variable.low, variable.high
        bounds = self.encode(ends)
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

    def coefficients(self, terms: Mapping[str, float]) -> np.ndarray:
        """A linear form over the variables as one over the columns; other names are skipped."""
        row = np.zeros(self.width)
        for name in terms.keys() & self.variables.keys():
            variable = self.variables[name]
            values = variable.options if isinstance(variable, Choice) else self.step(name)
            row[self.columns[name]] = terms[name] * np.asarray(values, dtype=float)
        return row

    def whole_columns(self) -> list[int]:
        """The columns that hold whole numbers."""
        stepped = [self.columns[name].start for name in self._stepped]
        return sorted({*self.positions(Integer), *self.positions(Choice), *stepped})


def _exponential(logs: np.ndarray, variable: Real) -> np.ndarray:
    """Rounded to 14 digits, so that a bound or a user's round value comes back as it was."""
    values = np.array([float(f"{value:.14g}") for value in np.exp(logs).ravel().tolist()])
    values = values.reshape(logs.shape)
    is_inside = (logs >= np.log(variable.low)) & (logs <= np.log(variable.high))
    return np.where(is_inside, values.clip(variable.low, variable.high), values)
