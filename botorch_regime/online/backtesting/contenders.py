"""The ways of deciding that a backtest compares: regime models, rules, and recorded decisions."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.labels import show_label
from botorch_regime.online.backtesting.comparison import Step
from botorch_regime.online.backtesting.history import History, rows_by_stage
from botorch_regime.online.ledger import Result
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.problem.outputs import Outcome
from botorch_regime.problem.statement import Statement
from botorch_regime.search.decision import Decision


class Contender(ABC):
    """One method's way through the history, with the context that it carries."""

    def __init__(self, history: History, statement: Statement) -> None:
        self.history, self.statement = history, statement
        self.steps: list[Step] = []
        self._carried: dict[str, Any] = {}

    @abstractmethod
    def decide(self, stage: int) -> Decision:
        """From the stages before `stage`, and no other."""

    def context(self, stage: int) -> dict[str, Any] | None:
        contexts = self.history.contexts
        return None if contexts is None else contexts[stage] | self._carried

    def record(self, decision: Decision, outcome: Outcome, stage: int) -> None:
        problem = self.statement
        if outcome:
            problem.check_outputs(outcome)
        x = problem.decisions.encode(problem.numbers(decision.x))
        context = problem.read_context(decision.context) if decision.context else np.empty(0)
        self.steps.append(Step(decision, Result(stage, stage, np.r_[x, context], outcome)))

    def carry(self, changes: Mapping[str, Any]) -> None:
        if not isinstance(changes, Mapping) or not self.steps[-1].decision.context:
            raise TypeError(
                "`carry` must return a dict of the next stage's context, which the space must "
                f"declare; got {changes!r:.80}."
            )
        self._carried |= changes


class Optimised(Contender):
    """The loop, under one regime model."""

    def __init__(
        self, history: History, model: Any, optimizer: RegimeOptimizer, is_tested: bool
    ) -> None:
        super().__init__(history, optimizer.problem)
        self._optimizer, self._is_tested = optimizer, is_tested
        self._takes_covariates = is_tested or getattr(model, "takes_covariates", False)

    def decide(self, stage: int) -> Decision:
        history, seen = self.history, self._optimizer.num_stages
        stop, series, frame = stage + (history.horizon or 1), history.series, history.covariates
        labels = series.index[stage:stop]
        with warnings.catch_warnings():
            if not self._is_tested:  # that a simple model fits badly is the point, not a fault
                warnings.simplefilter("ignore", UserWarning)
            # The whole series was read at once, so its gaps are the calendar's own.
            warnings.filterwarnings("ignore", "The new data start")
            self._optimizer.observe(
                series.head(stage).tail(seen),
                covariates=frame.iloc[seen:stop]
                if frame is not None and self._takes_covariates
                else None,
                censored=None if history.censored is None else history.censored[seen:stage],
            )
            at = labels if is_dated(labels) and not labels.hasnans else None
            return self._optimizer.decide(at=at, context=self.context(stage))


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
        self._name, self._as_table, self._rule = name, as_table, rival
        self._rows: list[dict[str, Any]] = []
        if not callable(rival):
            self._rows = self._recorded(rival)
            for stage in history.stages:
                self._numbers(self._rows[stage], stage)

    def _recorded(self, table: Any) -> list[dict[str, Any]]:
        names = list(self.statement.decisions.variables)
        if isinstance(table, pd.Series) and len(names) == 1:
            table = table.to_frame(names[0])
        rows = rows_by_stage(table, self.history.series, self.history.stages)
        if rows is None or not set(names) <= rows[self.history.stages[0]].keys():
            first, last = self.history.series.index[[self.history.stages[i] for i in (0, -1)]]
            raise ValueError(
                f"The rival {self._name!r} in `rivals` must be a regime model, a function "
                f"(history, context) -> x, or a table with the columns {names} and a row for each "
                f"decision from {show_label(first)} to {show_label(last)}."
            )
        return [{name: row.get(name) for name in names} for row in rows]

    def _numbers(self, x: Any, stage: int) -> np.ndarray:
        if self.statement.space is None and isinstance(x, Mapping):
            x = list(x.values())
        try:
            (row,) = self.statement.read_decisions(x, "x")
        except (TypeError, ValueError) as error:
            label = show_label(self.history.series.index[stage])
            raise ValueError(
                f"The rival {self._name!r} gave no decision for {label}: {error}"
            ) from None
        return self.statement.decisions.decode(row)

    def decide(self, stage: int) -> Decision:
        statement, context = self.statement, self.context(stage) or {}
        rule: Callable[..., Any] = self._rule
        x = self._rows[stage] if self._rows else rule(self._seen(stage), dict(context))
        numbers, cost = self._numbers(x, stage), 0.0
        previous = statement.numbers(self.steps[-1].decision.x) if self.steps else statement.start()
        if previous is not None:
            new, old = map(statement.decisions.encode, (numbers, previous))
            cost = float(np.abs(statement.changes(new[None], old)).sum())
        unknown, nothing = math.nan, np.empty(0)
        return Decision(
            statement.present(numbers),
            mean=unknown,
            interval=(unknown, unknown),
            regime_probs=nothing,
            regime_means=nothing,
            regime_sd=unknown,
            parameter_sd=unknown,
            simulation_sd=unknown,
            stage=stage,
            num_simulations=0,
            clipped=0.0,
            change_cost=cost,
            context=context,
        )

    def _seen(self, stage: int) -> Any:
        """A row for each stage so far: the mean of its observations, or NaN."""
        series = self.history.series.head(stage)
        table = pd.DataFrame(series.values, columns=series.columns).groupby(series.stages).mean()
        table = table.reindex(range(stage)).set_axis(series.index)
        seen = table.iloc[:, 0] if series.num_columns == 1 else table
        return seen if self._as_table else seen.to_numpy()
