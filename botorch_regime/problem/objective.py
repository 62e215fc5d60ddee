"""What makes one decision better than another."""

from __future__ import annotations

import math
import numbers
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from botorch_regime.problem.expressions import Comparison, check_name, read_comparisons


@dataclass(frozen=True)
class Limit:
    """One constraint of `subject_to`: `direction * (mean of the terms - threshold) >= 0`.

    Attributes:
        text: As the user wrote it.
        terms: Names with their coefficients; the first is one, unless they make a total.
        direction: 1 for a floor, -1 for a ceiling.
        is_total: Whether it holds for the sum over a panel's series, and not for each.
        scale: What it has been divided by for the search, as 2 for `2 * a <= 9`.
        is_strict: Whether it was written with `<` or `>`.
    """

    text: str
    terms: tuple[tuple[str, float], ...]
    direction: float
    threshold: float
    is_total: bool = False
    scale: float = 1.0
    is_strict: bool = False

    def slack(self, level: Any) -> Any:
        """By how much a value of its terms clears it; a number, an array or a tensor."""
        return self.direction * (level - self.threshold)

    def slack_and_sd(
        self, mean: np.ndarray, sd: np.ndarray, known: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of predictions, or of the `known` values where these are not NaN."""
        is_open = np.isnan(known) | np.isinf(mean)
        # A value that lies on the threshold must fall to the side on which it was written.
        rounding = (1e-12 * abs(self.threshold) + 1e-100) * (-1 if self.is_strict else 1)
        return np.where(is_open, self.slack(mean), self.slack(known) + rounding), sd * is_open

    def is_met(self, level: float) -> bool:
        """By this value of its terms. A total may miss by the rounding of its sum."""
        rounding = 1e-12 * abs(self.threshold) * self.is_total
        return not self.slack(level) < -rounding

    @property
    def as_written(self) -> Limit:
        """The same, with the coefficients of its text."""
        terms = tuple((name, self.scale * weight) for name, weight in self.terms)
        direction = math.copysign(1, self.scale * self.direction)
        threshold = self.scale * self.threshold
        return replace(self, terms=terms, direction=direction, threshold=threshold, scale=1.0)

    @classmethod
    def of(cls, comparison: Comparison) -> Limit:
        if comparison.is_equality:
            raise ValueError(
                f"A simulated mean never meets {comparison.text!r} exactly. Use >= or <=; a "
                "boolean output takes the chance with which it must be true, as in 'ok >= 0.9'."
            )
        side = 1.0 if comparison.is_floor else -1.0
        # A total and its price are reported, and so must stay in the units that were written.
        first = side if comparison.is_total else next(iter(comparison.terms.values()))
        terms = tuple((name, value / first) for name, value in comparison.terms.items())
        level = comparison.level
        if comparison.is_total and comparison.is_strict:
            level += 1e-9 * max(abs(level), 1)
        direction = math.copysign(1, first)
        threshold = level / first + 0.0
        scale = side * first
        is_strict = comparison.is_strict
        return cls(
            comparison.text, terms, direction, threshold, comparison.is_total, scale, is_strict
        )


class Objective:
    """The output to optimise, and what limits the decision. Use `Minimize` or `Maximize`.

    Args:
        output: The name of the output. It may be left out if the simulator has only one.
        subject_to: Linear comparisons as text, such as `"served >= 0.85"`. Each holds for the
            mean over the whole forecast, not within each regime. A boolean output makes it a
            chance constraint. They may name variables and context too. In a panel,
            `"sum(spend) <= 30000"` limits the total over all series.
        cvar: A level such as 0.8, to optimise the mean of the worst 20% of single replications
            over the forecast in place of the mean of all.
        change_cost: By variable, the price of each unit of change from the last stage's
            decision, or of switching a `Choice`, in the output's units.
    """

    maximize: ClassVar[bool]

    def __init__(
        self,
        output: str | None = None,
        subject_to: str | Iterable[str] = (),
        cvar: float | None = None,
        change_cost: Mapping[str, float] | None = None,
    ) -> None:
        if output is not None and not isinstance(output, str):
            raise TypeError(f"`output` must be the name of one output; got {output!r}.")
        if cvar is not None and not (_is_number(cvar) and 0 < cvar < 1):
            raise ValueError(
                f"`cvar` must lie between 0 and 1, as 0.8 for the worst 20%; got {cvar!r}."
            )
        if change_cost is not None and not (
            isinstance(change_cost, Mapping)
            and all(_is_number(price) and 0 <= price < math.inf for price in change_cost.values())
        ):
            raise ValueError(
                '`change_cost` must be a dict of prices from 0 up, such as {"staff": 2.0}; got '
                f"{change_cost!r}."
            )
        self.output = output
        stated = list(map(Limit.of, read_comparisons(subject_to, "subject_to")))
        self.limits = tuple(limit for limit in stated if not limit.is_total)
        self.totals = tuple(limit for limit in stated if limit.is_total)
        self.subject_to = tuple(limit.text for limit in stated)
        self.cvar = None if cvar is None else float(cvar)
        self.change_cost = {name: float(price) for name, price in (change_cost or {}).items()}

    @property
    def sign(self) -> float:
        """Turns the output into one to maximise."""
        return 1.0 if self.maximize else -1.0

    def output_among(self, outputs: Collection[str]) -> str:
        """The name of the output to optimise, given those that a simulation has."""
        if self.output is None:
            if len(outputs) > 1:
                raise ValueError(
                    f"The simulator gives {list(outputs)}. Name the one to optimise, as in "
                    f"objective={type(self).__name__}({next(iter(outputs))!r})."
                )
            return next(iter(outputs))
        check_name(self.output, outputs, "output of the simulator", "The objective")
        return self.output

    def to_state(self) -> dict[str, Any]:
        """The objective as JSON data."""
        arguments = {
            "output": self.output,
            "subject_to": list(self.subject_to),
            "cvar": self.cvar,
            "change_cost": dict(self.change_cost),
        }
        return {"maximize": self.maximize, "arguments": arguments}

    @staticmethod
    def from_state(state: Mapping[str, Any]) -> Objective:
        """Undo `to_state`."""
        return (Maximize if state["maximize"] else Minimize)(**state["arguments"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Objective) and self.to_state() == other.to_state()

    def __hash__(self) -> int:
        return hash((self.maximize, self.output, self.subject_to, self.cvar))

    def __repr__(self) -> str:
        given = [
            repr(value) if name == "output" else f"{name}={value!r}"
            for name, value in self.to_state()["arguments"].items()
            if value
        ]
        return f"{type(self).__name__}({', '.join(given)})"


class Minimize(Objective):
    """Make an output small: `Minimize("cost", subject_to=["served >= 0.85"])`.

    Example:
        >>> objective = Minimize("cost", subject_to=["served >= 0.9"])
    """

    maximize = False


class Maximize(Objective):
    """Make an output large: `Maximize("profit", cvar=0.8)`. The worst outcomes are the lowest.

    Example:
        >>> objective = Maximize("profit", cvar=0.8)
    """

    maximize = True


def read_objective(objective: Objective | None, maximize: bool | None) -> Objective:
    """The objective from whichever of the two arguments was given."""
    if (objective is None) == (maximize is None):
        raise TypeError(
            "Pass one of `objective` and `maximize`, such as objective=Minimize() or maximize=True."
        )
    if objective is None:
        if not isinstance(maximize, bool | np.bool_):
            raise TypeError(f"`maximize` must be True or False; got {maximize!r}.")
        return Maximize() if maximize else Minimize()
    if not isinstance(objective, Minimize | Maximize):
        raise TypeError(
            f'`objective` must be Minimize("cost"), Maximize() or the like; got {objective!r}.'
        )
    return objective


def _is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
