"""The ways of deciding that a backtest compares, and what their decisions come to."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.covariate_store import Covariates
from botorch_regime.data.labels import show_label
from botorch_regime.online.backtesting.comparison import Step
from botorch_regime.online.backtesting.history import History, Records
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.online.panel import PanelOptimizer
from botorch_regime.problem.simulator import Simulator, simulate
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import Inputs, Outcome, Trial, TrialResult, read_outputs

Carry = Callable[[Any, dict[str, Any], np.ndarray], Mapping[str, Any]]
Loop = RegimeOptimizer | PanelOptimizer
Contexts = Mapping[int, dict[str, Any]]


@dataclass
class Contender:
    """One method's way through the history.

    Attributes:
        decide: Gives the numbers of each series' decision for a stage, from the stages before it
            and no other.
        steps: By stage and the position of the series.
        carried, previous: By series, the context that it carries and its last row of x.
    """

    decide: Callable[[int, Contexts], dict[int, np.ndarray]]
    steps: dict[tuple[int, int], Step] = field(default_factory=dict)
    carried: dict[int, dict[str, Any]] = field(default_factory=dict)
    previous: dict[int, np.ndarray] = field(default_factory=dict)


def optimise(
    history: History, optimizer: Loop, stage: int, contexts: Contexts, is_tested: bool
) -> dict[int, np.ndarray]:
    """Decide by the loop, under one regime model."""
    engine = optimizer.engine
    data = history.data.head(stage)
    if not (is_tested or getattr(engine.forecaster.model, "takes_covariates", False)):
        data = replace(data, covariates=Covariates())
    context: Any = {data.names[i]: row for i, row in contexts.items()}
    with warnings.catch_warnings():
        if not is_tested:  # that a simple model fits badly is the point, not a fault
            warnings.simplefilter("ignore", UserWarning)
        engine.observe(data)
        optimizer.decide(context=(context if data.is_panel else context.get(None)) or None)
    return engine.decisions.of(engine.num_stages)


@dataclass
class OwnRival:
    """Decides by a rule of the user's, or as they did.

    Attributes:
        rival: A function of (history, context), or a table of decisions.
        as_table: Whether the function is shown the history in pandas, and not as an array.
    """

    history: History
    statement: Statement
    name: str
    rival: Any
    as_table: bool

    def __post_init__(self) -> None:
        self._recorded = {} if callable(self.rival) else self._read(self.rival)

    def _read(self, table: Any) -> dict[tuple[int, int], np.ndarray]:
        history = self.history
        names = list(self.statement.decisions.variables)
        if isinstance(table, pd.Series) and len(names) == 1:
            table = table.to_frame(names[0])
        records = history.records(table, names, "rivals")
        if history.lacks(records):
            first, last = history.data.index[[history.stages[0], history.stages[-1]]]
            raise ValueError(
                f"The rival {self.name!r} in `rivals` must be a regime model, a function "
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
            f"The rival {self.name!r} gave no decision{owner} for {show_label(data.index[stage])}"
        )

    def decide(self, stage: int, contexts: Contexts) -> dict[int, np.ndarray]:
        data = self.history.data.head(stage)
        found = {}
        listed = contexts if self.statement.context.width else range(len(data.names))
        for i in (i for i in listed if i not in data.unusable):
            if callable(self.rival):
                seen = self.history.before(i, stage)
                shown = seen if self.as_table else seen.to_numpy()
                try:
                    x = self.rival(shown, dict(contexts.get(i, {})))
                except Exception as error:
                    error.add_note(f"{self._gave_none(stage, i)}.")
                    raise
                found[i] = self._numbers(x, stage, i)
            elif (stage, i) in self._recorded:
                found[i] = self._recorded[stage, i]
            else:
                raise ValueError(f"{self._gave_none(stage, i)}. Give its table that row.")
        return found


@dataclass(frozen=True)
class Judge:
    """Works out what a decision came to on the real inputs."""

    history: History
    statement: Statement
    contexts: Records
    carry: Carry | None
    simulator: Simulator
    score: Callable[..., Any] | None
    num_replications: int
    seeds: np.random.SeedSequence

    def play(self, method: Contender, stage: int) -> None:
        """Have a method decide, and enter what that came to."""
        statement = self.statement
        given = {i: self.contexts.get((stage, i)) for i in range(len(self.history.data.names))}
        contexts = {i: row | method.carried.get(i, {}) for i, row in given.items() if row}
        start = statement.start()
        first_x = None if start is None else statement.decisions.encode(start)
        for i, numbers in method.decide(stage, contexts).items():
            x = statement.decisions.encode(numbers)
            row = statement.read_context(contexts[i]) if i in contexts else np.empty(0)
            context = statement.context.named(statement.context.decode(row))
            outcome = self._outcome(statement.present(numbers), context, i, stage)
            if outcome:
                statement.check_outputs(outcome)
            cost = statement.change_cost(x, method.previous.get(i, first_x))
            method.previous[i] = x
            result = TrialResult(stage, stage, np.r_[x, row], outcome)
            method.steps[stage, i] = Step(statement.named(x) | context, cost, result)
            if self.carry is not None and len(observed := self.history.until_next(i, stage)):
                changes = self.carry(statement.present(numbers), dict(context), observed)
                if not isinstance(changes, Mapping) or not context:
                    raise TypeError(
                        "`carry` must return a dict of the next stage's context, which the space "
                        f"must declare; got {changes!r:.80}."
                    )
                method.carried.setdefault(i, {}).update(changes)

    def _outcome(self, x: Any, context: Mapping[str, Any], series: int, stage: int) -> Outcome:
        """On inputs that resample each step's real observations; nothing if a step has none."""
        came = self.history.came(series, stage)
        if not all(map(len, came)):
            return {}
        if self.score is not None:
            more = [dict(context)] if context else []
            observed = np.array([v.mean(axis=0) for v in came]) if self.history.horizon else came[0]
            outputs = self.score(x.copy(), observed.copy(), *more)
            return read_outputs(outputs, len(observed), f"`score` in stage {stage}")
        rng = np.random.default_rng([*self.seeds.generate_state(4), stage, series])
        inputs = Inputs(
            sampler=lambda _, size, rng: rng.choice(came[0], size),
            names=(),
            values=np.empty(0),
            rng=rng,
            context=context,
            path_sampler=lambda count, rng: np.stack([rng.choice(v, count) for v in came], axis=1),
        )
        inputs.params = _NoParams()
        inputs.dates = self.history.data.index[stage : stage + len(came)]
        name = self.history.data.names[series]
        return simulate(self.simulator, Trial(stage, x, inputs, self.num_replications, name))


class _NoParams(dict[str, Any]):
    def __missing__(self, name: str) -> None:
        raise ValueError("real data have no `inputs.params`, so pass `score=` to `backtest`")

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]  # a default would stand in for the real data unnoticed
