"""The ways of deciding that a backtest compares: regime models, rules, and recorded decisions."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.covariate_store import Covariates
from botorch_regime.data.labels import show_label
from botorch_regime.online.backtesting.comparison import Step
from botorch_regime.online.backtesting.history import History, Judge, Records
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.online.panel import PanelOptimizer
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import TrialResult

Carry = Callable[[Any, dict[str, Any], np.ndarray], Mapping[str, Any]]
Contexts = Mapping[int, dict[str, Any]]


class Contender(ABC):
    """One method's way through the history, with the context that it carries.

    Attributes:
        steps: By stage and the position of the series.
    """

    def __init__(self, history: History, statement: Statement) -> None:
        self.history = history
        self.statement = statement
        self.steps: dict[tuple[int, int], Step] = {}
        self._carried: dict[int, dict[str, Any]] = {}
        self._previous: dict[int, np.ndarray] = {}

    @abstractmethod
    def decide(self, stage: int, contexts: Contexts) -> dict[int, np.ndarray]:
        """The numbers of each series' decision, from the stages before `stage` and no other."""

    def play(self, stage: int, records: Records, judge: Judge, carry: Carry | None) -> None:
        """Decide, and find what that came to."""
        statement = self.statement
        given = {i: records.get((stage, i)) for i in range(len(self.history.data.names))}
        contexts = {i: row | self._carried.get(i, {}) for i, row in given.items() if row}
        for i, numbers in self.decide(stage, contexts).items():
            x = statement.decisions.encode(numbers)
            row = statement.read_context(contexts[i]) if i in contexts else np.empty(0)
            context = statement.context.named(statement.context.decode(row))
            outcome = judge.outcome(statement.present(numbers), context, i, stage)
            if outcome:
                statement.check_outputs(outcome)
            previous = self._previous.get(i, statement.start())
            cost = statement.change_cost(
                x, None if previous is None else statement.decisions.encode(previous)
            )
            self._previous[i] = numbers
            result = TrialResult(stage, stage, np.r_[x, row], outcome)
            self.steps[stage, i] = Step(statement.named(x) | context, cost, result)
            if carry is not None and len(observed := self.history.until_next(i, stage)):
                changes = carry(statement.present(numbers), dict(context), observed)
                if not isinstance(changes, Mapping) or not context:
                    raise TypeError(
                        "`carry` must return a dict of the next stage's context, which the space "
                        f"must declare; got {changes!r:.80}."
                    )
                self._carried[i] = self._carried.get(i, {}) | dict(changes)


class Optimised(Contender):
    """The loop, under one regime model."""

    def __init__(
        self, history: History, optimizer: RegimeOptimizer | PanelOptimizer, is_tested: bool
    ) -> None:
        super().__init__(history, optimizer.problem)
        self._optimizer = optimizer
        self._is_tested = is_tested

    def decide(self, stage: int, contexts: Contexts) -> dict[int, np.ndarray]:
        engine = self._optimizer.engine
        data = self.history.data.head(stage)
        if not (self._is_tested or getattr(engine.forecaster.model, "takes_covariates", False)):
            data = replace(data, covariates=Covariates())
        context: Any = {data.names[i]: row for i, row in contexts.items()}
        with warnings.catch_warnings():
            if not self._is_tested:  # that a simple model fits badly is the point, not a fault
                warnings.simplefilter("ignore", UserWarning)
            engine.observe(data)
            self._optimizer.decide(
                context=(context if data.is_panel else context.get(None)) or None
            )
        decided = enumerate(engine.decisions.of(engine.num_stages))
        return {i: np.array(numbers) for i, numbers in decided if numbers is not None}


class Ruled(Contender):
    """A rule of the user's, or the decisions that they made.

    Args:
        history: The data.
        statement: The problem.
        name: The rival's, for messages.
        rival: A function of (history, context), or a table of decisions.
        as_table: Whether the function is shown the history in pandas, and not as an array.
    """

    def __init__(
        self, history: History, statement: Statement, name: str, rival: Any, as_table: bool
    ) -> None:
        super().__init__(history, statement)
        self._name = name
        self._as_table = as_table
        self._rule = rival
        self._recorded = {} if callable(rival) else self._read(rival)

    def _read(self, table: Any) -> dict[tuple[int, int], np.ndarray]:
        history = self.history
        names = list(self.statement.decisions.variables)
        if isinstance(table, pd.Series) and len(names) == 1:
            table = table.to_frame(names[0])
        records = history.records(table, names, "rivals")
        if history.lacks(records):
            first, last = history.data.index[[history.stages[0], history.stages[-1]]]
            raise ValueError(
                f"The rival {self._name!r} in `rivals` must be a regime model, a function "
                f"(history, context) -> x, or a table with the columns {names} and a row for each "
                f"decision from {show_label(first)} to {show_label(last)}."
            )
        return {key: self._numbers(x, *key) for key, x in records.items()}

    def _numbers(self, x: Any, stage: int, series: int) -> np.ndarray:
        if self.statement.space is None and isinstance(x, Mapping):
            x = list(x.values())
        try:
            (row,) = self.statement.read_decisions(x, "x")
        except (TypeError, ValueError) as error:
            raise ValueError(f"{self._gave_none(stage, series)}: {error}") from None
        return self.statement.decisions.decode(row)

    def _gave_none(self, stage: int, series: int) -> str:
        data = self.history.data
        owner = f" of {data.names[series]!r}" if data.is_panel else ""
        return (
            f"The rival {self._name!r} gave no decision{owner} for {show_label(data.index[stage])}"
        )

    def decide(self, stage: int, contexts: Contexts) -> dict[int, np.ndarray]:
        data = self.history.data.head(stage)
        found = {}
        listed = contexts if self.statement.context.width else range(len(data.names))
        for i in (i for i in listed if i not in data.unusable):
            if callable(self._rule):
                seen = self.history.before(i, stage)
                x = self._rule(
                    seen if self._as_table else seen.to_numpy(), dict(contexts.get(i, {}))
                )
                found[i] = self._numbers(x, stage, i)
            elif (stage, i) in self._recorded:
                found[i] = self._recorded[stage, i]
            else:
                raise ValueError(f"{self._gave_none(stage, i)}. Give its table that row.")
        return found
