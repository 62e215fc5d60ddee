"""What may be decided, in the user's own names."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from botorch_regime.problem.expressions import Comparison, check_name, read_comparisons
from botorch_regime.problem.region import Constraint, EmptySetError, Region
from botorch_regime.problem.variables import (
    Choice,
    Encoding,
    Integer,
    Real,
    Variable,
    variable_from_state,
    variable_to_state,
)

MAX_COLUMNS = 500


class Space:
    """Named decision variables, with linear constraints between them.

    Example:
        >>> space = Space({"s": Integer(0, 50), "S": Integer(0, 100)}, constraints=["s <= S"])

    Args:
        variables: A `Real`, `Integer` or `Choice` for each name.
        constraints: Linear comparisons as text, such as `"a + b == 1"`. They may name context
            too. `<` and `>` exclude equality between whole numbers only.
        context: Quantities that each stage gives and nobody chooses, such as the stock in hand:
            a dict of variables, or a list of names for numbers of any size. The simulator reads
            them from `inputs.context`.
        start: The decision now in force, from which the first change is priced.
    """

    def __init__(
        self,
        variables: Mapping[str, Variable],
        constraints: str | Iterable[str] = (),
        context: Mapping[str, Variable | None] | Iterable[str] | None = None,
        start: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(variables, Mapping) or not variables:
            raise ValueError(
                f'`variables` must be a dict such as {{"order": Real(0, 80)}}; got {variables!r}.'
            )
        if not isinstance(context, Mapping):
            context = dict.fromkeys([context] if isinstance(context, str) else context or ())
        self.variables, self.context = dict(variables), dict(context)
        self._check_variables()
        self._comparisons = read_comparisons(constraints, "constraints")
        self.constraints = tuple(comparison.text for comparison in self._comparisons)
        for comparison in self._comparisons:
            self._check_comparison(comparison)
        constrained = {name for comparison in self._comparisons for name in comparison.terms}
        self.encoding = Encoding(self.variables, constrained)
        self.context_encoding = Encoding(self.context, constrained)
        self.moves_with_context = not constrained.isdisjoint(self.context)
        if self.encoding.width + self.context_encoding.width > MAX_COLUMNS:
            raise ValueError(
                f"The limit is {MAX_COLUMNS} columns, of which each option of a Choice takes one."
            )
        self.start = None
        if start is not None:
            if not isinstance(start, Mapping):
                raise TypeError(f"`start` must be a dict of values by name; got {start!r}.")
            # Today's decision may well lie outside what is now allowed.
            self.start = self.encoding.named(self.encoding.numbers(start, "start", strict=False))
        self.is_relative = any(isinstance(v, Real) and v.relative for v in self.variables.values())
        # Until a forecast gives the level, only the columns and their kinds are known.
        self._widest = (
            Encoding(self._plain(100.0), constrained).region()
            if self.is_relative
            else self._region({})
        )

    def _plain(self, level: float) -> dict[str, Variable]:
        pairs = self.variables.items()
        return {name: v.at_level(level) if isinstance(v, Real) else v for name, v in pairs}

    def at_level(self, level: float) -> Space:
        """The same with plain bounds, where the input expected over the horizon is `level`."""
        if not level > 0:
            raise ValueError(
                f"`relative=True` makes the bounds multiples of the expected input, which is "
                f"{level:.3g} here. It must be above zero; otherwise give plain bounds."
            )
        return Space(self._plain(level), self.constraints, self.context, self.start)

    def _check_variables(self) -> None:
        for name, variable in [*self.variables.items(), *self.context.items()]:
            if not isinstance(name, str) or not name.strip():
                raise TypeError(f"A variable's name must be text; got {name!r}.")
            if name in self.variables and name in self.context:
                raise ValueError(f"{name!r} is both a decision and context. Rename one.")
            if not isinstance(variable, Real | Choice) and (
                variable is not None or name in self.variables
            ):
                raise TypeError(
                    f"{name!r} must be a Real(low, high), an Integer(low, high) or a "
                    f"Choice(options); got {variable!r}."
                )

    def _check_comparison(self, comparison: Comparison) -> None:
        known, place = self.variables | self.context, f"The constraint {comparison.text!r}"
        if comparison.is_total:
            raise ValueError(f"{place} is on a total over series. Give it to `subject_to`.")
        for name in comparison.terms:
            check_name(name, known, "variable (limit an output in `subject_to`)", place)
            if isinstance(variable := known[name], Choice) and not variable.is_numeric:
                raise ValueError(f"{place} counts with {name!r}, a Choice that is not of numbers.")
        if comparison.terms.keys().isdisjoint(self.variables):
            raise ValueError(f"{place} names only context, which nobody chooses. Leave it out.")

    def region(self, context: np.ndarray | None = None) -> Region:
        """The feasible columns under a row of context; with None, under any context."""
        if context is not None and self.moves_with_context and not self.is_relative:
            return self._region(self.context_encoding.named(self.context_encoding.decode(context)))
        return self._widest

    def _region(self, context: Mapping[str, Any]) -> Region:
        """Without the `context`, the constraints that name it are left out."""
        equalities: list[Constraint] = []
        inequalities: list[Constraint] = []
        for comparison in self._comparisons:
            level = comparison.level
            if comparison.is_strict and self._is_whole(comparison):
                level = math.floor(level) + 1
            level -= sum(c * context[n] for n, c in comparison.terms.items() if n in context)
            terms = {n: c for n, c in comparison.terms.items() if n not in context}
            if terms.keys() <= self.variables.keys():
                rows = equalities if comparison.is_equality else inequalities
                rows.append(self.encoding.constraint(terms, level))
        try:
            return self.encoding.region(equalities, inequalities)
        except EmptySetError:
            when = f" with the context {context}" if context else ""
            raise ValueError(
                f"No decision is feasible{when}: the constraints {list(self.constraints)} "
                "contradict each other or the variables' ranges. Loosen one."
            ) from None

    def _is_whole(self, comparison: Comparison) -> bool:
        known = self.variables | self.context
        return all(
            isinstance(known[name], Integer) and coefficient.is_integer()
            for name, coefficient in comparison.terms.items()
        )

    def to_state(self) -> dict[str, Any]:
        """The space as JSON data and arrays."""
        start = self.start and self.encoding.numbers(self.start, "start", strict=False)
        return {
            "variables": [[name, variable_to_state(v)] for name, v in self.variables.items()],
            "constraints": list(self.constraints),
            "context": [[name, variable_to_state(v)] for name, v in self.context.items()],
            "start": start,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Space:
        """Undo `to_state`."""
        variables: dict[str, Any] = {n: variable_from_state(v) for n, v in state["variables"]}
        context = {name: variable_from_state(variable) for name, variable in state["context"]}
        start = None if state["start"] is None else Encoding(variables).named(state["start"])
        return cls(variables, state["constraints"], context, start)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Space) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        extras = {
            "constraints": list(self.constraints),
            "context": self.context,
            "start": self.start,
        }
        given = "".join(f", {name}={value!r}" for name, value in extras.items() if value)
        return f"Space({self.variables!r}{given})"
