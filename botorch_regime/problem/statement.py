"""The problem as the user stated it, and as it stands for one series in one stage."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import read_rows
from botorch_regime.data.frames import named_columns
from botorch_regime.forecast.forecast import Forecast
from botorch_regime.problem.expressions import check_name
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.region import Constraint, Region
from botorch_regime.problem.space import Space
from botorch_regime.problem.trials import UNNAMED, Outcome, SimulationError
from botorch_regime.problem.variables import Choice, Encoding


class Statement:
    """Translates between the user's terms and the GP's *points*: x, then context, then λ.

    Attributes:
        space: The named variables; None if the bounds were an array, whose columns are then
            called x0, x1, ...
        region: The feasible x under any context.
        decisions, context: The encodings of both.
    """

    def __init__(self, bounds: Space | Region, objective: Objective) -> None:
        self.space = bounds if isinstance(bounds, Space) else None
        if isinstance(bounds, Space):
            self.region = bounds.region()
            self.decisions, self.context = bounds.encoding, bounds.context_encoding
        else:
            self.region = bounds
            self.decisions = Encoding(dict.fromkeys(f"x{i}" for i in range(bounds.dim)))
            self.context = Encoding({})
        for name in objective.change_cost:
            check_name(name, self.decisions.variables, "decision variable", "`change_cost`")
        self.objective = objective

    @classmethod
    def read(
        cls,
        bounds: Any,
        objective: Objective,
        integer_dims: Sequence[int] | None,
        equalities: Sequence[Constraint] | None,
        inequalities: Sequence[Constraint] | None,
    ) -> Statement:
        """From the optimizer's arguments."""
        if not isinstance(bounds, Space | Mapping):
            return cls(Region(bounds, integer_dims, equalities, inequalities), objective)
        if any(
            given is not None and len(given) for given in (integer_dims, equalities, inequalities)
        ):
            raise ValueError(
                "`integer_dims` and constraints by column go with an array of bounds. With named "
                'variables, use Integer and Space(variables, constraints=["a + b <= 10"]).'
            )
        return cls(bounds if isinstance(bounds, Space) else Space(bounds), objective)

    def with_objective(self, objective: Objective) -> Statement:
        return Statement(self.space or self.region, objective)

    @property
    def is_relative(self) -> bool:
        """Whether the bounds follow the forecast's level."""
        return self.space is not None and self.space.is_relative

    def region_under(self, context: np.ndarray, level: float | None = None) -> Region:
        """The feasible x under a row of context and, for relative bounds, an expected input."""
        if self.space is None:
            return self.region
        return (self.space if level is None else self.space.at_level(level)).region(context)

    def split(self, points: np.ndarray) -> list[np.ndarray]:
        """The x, the context and the λ of points, as copies."""
        first = self.decisions.width
        second = first + self.context.width
        points = points.copy()
        return [points[..., :first], points[..., first:second], points[..., second:]]

    def present(self, numbers: np.ndarray) -> Any:
        """A decision as the user sees it, from its numbers (see `Encoding`)."""
        return numbers.copy() if self.space is None else self.decisions.named(numbers)

    def named(self, x: np.ndarray) -> dict[str, Any]:
        """A row of x by name."""
        return self.decisions.named(self.decisions.decode(x))

    def numbers(self, x: Any) -> np.ndarray:
        """Undo `present`."""
        return np.array(x) if self.space is None else self.decisions.numbers(x, "x", strict=False)

    def start(self) -> np.ndarray | None:
        """The numbers of the decision in force before the first, if it was stated."""
        return self.numbers(self.space.start) if self.space and self.space.start else None

    def changes(self, x: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """For rows of x, each priced variable's change from `previous` times its price."""
        encoding, prices = self.decisions, self.objective.change_cost
        changes = np.empty((*x.shape[:-1], len(prices)))
        for i, (name, price) in enumerate(prices.items()):
            new, old = x[..., encoding.columns[name]], previous[..., encoding.columns[name]]
            if isinstance(encoding.variables[name], Choice):
                changes[..., i] = price * (1 - (new * old).sum(axis=-1))
            elif name in encoding.logged:
                changes[..., i] = price * (np.exp(new) - np.exp(old))[..., 0]
            else:
                changes[..., i] = price * encoding.step(name) * (new - old)[..., 0]
        return changes

    def change_cost(self, x: np.ndarray, previous: np.ndarray | None) -> float:
        """The price of going to one row of x from another."""
        return 0.0 if previous is None else float(np.abs(self.changes(x, previous)).sum())

    def read_decisions(self, x: Any, argument: str) -> np.ndarray:
        """Rows of x from a table, a dict, a list of dicts, or an array in the variables' order."""
        names = list(self.decisions.variables)
        if self.space is None:
            table = named_columns(x)
            # Names of the user's own for an array's columns say nothing about their order.
            if table is not None and set(table).intersection(names):
                x = _columns_of(table, names, argument)
            return read_rows(x, len(names), argument)
        if isinstance(x, Mapping) and all(self._is_one_value(*item) for item in x.items()):
            x = [x]
        if isinstance(x, list | tuple) and x and isinstance(x[0], Mapping):
            records = x
        elif (table := named_columns(x)) is not None:
            records = _columns_of(table, names, argument).to_dict("records")
        elif self.decisions.positions(Choice):
            raise ValueError(f"Give `{argument}` by name: as a table, a dict or a list of dicts.")
        else:
            rows = read_rows(x, len(names), argument).tolist()
            records = [dict(zip(names, row, strict=True)) for row in rows]
        return self.decisions.rows(records, argument)

    def _is_one_value(self, name: str, value: Any) -> bool:
        is_choice = isinstance(self.decisions.variables.get(name), Choice)
        return np.ndim(value) == 0 or (is_choice and isinstance(value, tuple))

    def read_context(self, context: Any) -> np.ndarray:
        """The row of one stage's context."""
        if not self.context.width:
            raise ValueError(
                "`context` was given, but the problem has none. Declare it, as in "
                'Space(variables, context={"stock": Real(0, 100)}).'
            )
        if not isinstance(context, Mapping):
            table = named_columns(context)
            if table is None or len(table) != 1:
                raise TypeError(f"`context` must be a dict of values by name; got {context!r:.80}.")
            (context,) = table.to_dict("records")
        return self.context.encode(self.context.numbers(context, "context", strict=True))

    def read_contexts(self, context: Any, count: int) -> np.ndarray:
        """`count` rows of context from a table that holds its columns, or from one dict for all."""
        names = list(self.context.variables)
        if not names and context is None:
            return np.empty((count, 0))
        table = named_columns(context)
        if not names or table is None or set(names) - set(table) or len(table) not in (1, count):
            raise ValueError(
                f"`context` must give the problem's context, {names}, for each of {count} rows or "
                "once for all."
            )
        rows = self.context.rows(table[names].to_dict("records"), "context")
        return np.broadcast_to(rows, (count, rows.shape[1]))

    def spread_context(self, context: np.ndarray, cube: np.ndarray) -> np.ndarray:
        """Rows of context over its stated ranges, one for each point of a unit cube.

        Without a range, or where it decides which x are feasible, it stays at `context`.
        """
        rows = np.tile(context, (len(cube), 1))
        if self.space is None or self.space.moves_with_context:
            return rows
        for (name, variable), shares in zip(self.space.context.items(), cube.T, strict=True):
            columns = self.context.columns[name]
            if isinstance(variable, Choice):
                rows[:, columns] = np.eye(variable.width)[(shares * variable.width).astype(int)]
            elif variable is not None and not variable.relative:
                low, high = self.context.bounds()[:, columns.start]
                values = low + shares * (high - low)
                rows[:, columns.start] = values.round() if variable.grid else values
        return rows

    def check_outputs(self, outputs: Collection[str]) -> None:
        """Refuse outputs that do not suffice for the objective."""
        objective = self.objective
        if list(outputs) == [UNNAMED] and objective.output not in (None, UNNAMED):
            raise ValueError(
                f"The objective names {objective.output!r}, but the simulator's output has no "
                f"name. Return a dict, such as {{{objective.output!r}: ...}}."
            )
        objective.output_among(outputs)
        variables = self.decisions.variables | self.context.variables
        for limit in (*objective.limits, *objective.totals):
            place = f"The constraint {limit.text!r}"
            for name, _ in limit.terms:
                check_name(name, [*outputs, *variables], "output of the simulator", place)
                if name not in outputs and isinstance(variables[name], Choice):
                    raise ValueError(f"{place} counts with the Choice {name!r}. Use an output.")
            if not limit.is_total and not any(name in outputs for name, _ in limit.terms):
                raise ValueError(f"{place} names no output. Give it to `Space` as a constraint.")

    def check_outcome(self, outcome: Outcome, earlier: Collection[str], source: str) -> None:
        """Refuse a result that lacks an output, or that the objective cannot use."""
        if missing := [name for name in earlier if name not in outcome]:
            raise ValueError(
                f"The result of {source} lacks {missing}, which earlier results have; it has "
                f"{list(outcome)}. Give every output every time."
            )
        self.check_outputs(outcome)
        objective = self.objective
        output = outcome[name := objective.output_among(outcome)]
        if objective.sign * output.mean == np.inf:
            raise SimulationError(
                f"The output {name!r} of {source} is {output.mean}, which is infinitely good. Mend "
                "the simulator; with on_failure='skip' the optimizer avoids such points."
            )
        if objective.cvar and np.isfinite(output.mean) and len(output.replications) < 2:
            raise ValueError(
                f"`cvar` is over single replications, but {source} gives only a mean of {name!r}. "
                "Return all its replications."
            )

    def to_state(self) -> dict[str, Any]:
        return {
            "bounds": self.region.to_state() if self.space is None else None,
            "space": None if self.space is None else self.space.to_state(),
            "objective": self.objective.to_state(),
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Statement:
        bounds = Space.from_state(state["space"]) if state["space"] else Region(**state["bounds"])
        return cls(bounds, Objective.from_state(state["objective"]))


def _columns_of(table: pd.DataFrame, names: list[str], argument: str) -> pd.DataFrame:
    if missing := [name for name in names if name not in table]:
        raise ValueError(f"`{argument}` lacks the columns {missing}; it has {list(table)}.")
    return table[names]


def beside(users: Mapping[str, Any], ours: Mapping[str, Any]) -> dict[str, Any]:
    """Our columns, each with an underscore added for as long as the user has taken its name."""
    renamed = {}
    for name, value in ours.items():
        while name in users:
            name += "_"
        renamed[name] = value
    return renamed


@dataclass(frozen=True, eq=False)
class Situation:
    """One series in the coming stage. To the GP, context is a part of λ that all draws share.

    Attributes:
        series: The position of the series.
        stage: The number of the coming stage.
        context: The row of its context.
        region: The decisions that are feasible under this context and forecast.
        previous: The row of the decision in force, if there is one.
        left_out: In the first, the contexts of the series that cannot be decided for. Their stock
            still takes up room, so it counts towards a total.
    """

    series: int
    stage: int
    forecast: Forecast
    context: np.ndarray
    region: Region
    previous: np.ndarray | None
    left_out: Sequence[np.ndarray] = ()

    @property
    def weights(self) -> np.ndarray:
        """`N x R` probabilities of the next regime."""
        return self.forecast.weights

    @cached_property
    def params(self) -> np.ndarray:
        """`N x R x (c + k)`: the context's columns, then λ."""
        return np.dstack([np.tile(self.context, (*self.weights.shape, 1)), self.forecast.params])

    @property
    def bounds(self) -> np.ndarray:
        """`2 x D`: where this stage's trials may lie."""
        return np.hstack([self.region.bounds, np.tile(self.context, (2, 1)), self.forecast.box])

    def under_forecast(self, point: np.ndarray, is_summarised: bool) -> np.ndarray:
        """A point of an earlier stage. If λ is a summary, it now runs under this stage's draws."""
        summary = self.forecast.params[0, 0]
        return np.r_[point[: -len(summary)], summary] if is_summarised else point

    def params_at(self, quantile: float) -> np.ndarray:
        """The row of `params` at that share of the weight, going through the regimes in turn."""
        weights = self.weights.T.ravel()
        row = weights.cumsum()[:-1].searchsorted(quantile * weights.sum())
        return np.asarray(self.params.swapaxes(0, 1).reshape(len(weights), -1)[row])

    def draw_params(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` rows of `params`, each as likely as its weight."""
        weights = self.weights.ravel()
        return rng.choice(self.params.reshape(len(weights), -1), count, p=weights / weights.sum())
