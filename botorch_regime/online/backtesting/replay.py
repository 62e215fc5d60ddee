"""Replay a series, to see whether a regime model's decisions would have beaten simpler ones."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import read_count
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.covariates import align_covariates, check_known
from botorch_regime.data.frames import dates_to_index, named_columns
from botorch_regime.online.backtesting.comparison import AWARE, BLIND, Backtest, Step, compare
from botorch_regime.online.evaluate.decision import Decision
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.online.record.ledger import Result
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.outputs import Outcome, SimulationError, read_outputs
from botorch_regime.problem.trials import Inputs, Simulator, Trial, simulate
from botorch_regime.progress import progress_bar
from botorch_regime.regimes import (
    Emission,
    RecentWindow,
    RegimeHMM,
    RegimeModel,
    SameSlot,
    Series,
    read_series,
)

Carry = Callable[[Any, dict[str, Any], np.ndarray], Mapping[str, Any]]
_ALL_HISTORY = 100_000


def backtest(
    regime_model: RegimeModel,
    data: Any,
    bounds: Any,
    *,
    simulator: Simulator,
    start: int,
    objective: Objective | None = None,
    maximize: bool | None = None,
    score: Callable[..., Any] | None = None,
    covariates: Any = None,
    context: Any = None,
    carry: Carry | None = None,
    rivals: bool | Mapping[str, RegimeModel] = True,
    blind_model: RegimeModel | None = None,
    num_replications: int = 100,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Backtest:
    """Decide each stage from the stages before it, with this model and with simpler ones.

    All have the same budget a stage. All are scored on the stage's real inputs: by the
    simulator, whose `inputs.sample` then resamples that stage's observations, with the same
    random numbers for all.

    Args:
        regime_model: The model to test.
        data: The whole series, in any form that `RegimeOptimizer.observe` takes.
        bounds: As for `RegimeOptimizer`, and so are `simulator`, `objective`, `maximize`,
            `num_replications`, `seed`, `progress` and all further `options`.
        start: How many stages to observe before the first decision.
        score: `score(x, observed)` gives the output or outputs that x would have had, in place
            of the simulator. `observed` has a row for each of the stage's observations, and
            columns if the data have several. If the space has context, that is a third argument.
            A simulator that reads `inputs.params` needs `score`, as real data have no parameters.
        covariates: A row for each stage, for the models that take them.
        context: The first stage's context as a dict, or a table with a row for each stage.
        carry: `carry(x, context, observed)` gives the context that changes for the next stage,
            such as the stock that is left. Each method carries its own. A stage without data
            leaves it as it was.
        rivals: Whether to try the forecasts that people make by hand: the last 28 stages
            (`window`), and the last 8 of the same hour or weekday (`same_slot`). Or regime models
            of your own choice, by name.
        blind_model: The model without regimes. By default, the same family with one regime or,
            for a `RegimeRegression`, all history alike. If a family has no free spread, as
            `Poisson`, regimes win partly by fitting the spread. `RegimeHMM(NegativeBinomial(), 1)`
            is then the harder test.
    """
    series = read_series(data)
    regime_model.validate(series)
    start = read_count(start, "start", 1, series.num_stages - 1)
    if "checkpoint" in options:
        raise ValueError("A backtest makes several runs, so it cannot take `checkpoint`.")
    seeds = np.random.SeedSequence(None if seed is None else read_count(seed, "seed", 0))
    options |= {"simulator": simulator, "objective": objective, "maximize": maximize}
    options |= {"num_replications": num_replications, "seed": seeds.entropy, "progress": False}
    blind = blind_model or _without_regimes(regime_model)
    blind.validate(series)
    runs = {}
    for name, model in ({AWARE: regime_model, BLIND: blind} | _read_rivals(rivals)).items():
        # Limits on one family's parameters mean nothing to another's.
        shares_family = name == AWARE or (name == BLIND and isinstance(model, RegimeHMM))
        own = options if shares_family else options | {"param_bounds": None}
        runs[name] = _Method(model, RegimeOptimizer(model, bounds, **own))
    history = _History.read(series, start, covariates, context, runs[AWARE].optimizer)
    judge = _Judge(simulator, score, num_replications, seeds)

    for stage in progress_bar("backtest", range(start, series.num_stages), show=progress):
        for name, method in list(runs.items()):
            try:
                decision = method.decide(history, stage, is_tested=name == AWARE)
            except SimulationError as failure:
                if name in (AWARE, BLIND) or rivals is not True:
                    raise
                # As when the simulator reads a parameter that only the user's family has.
                warnings.warn(f"The rival {name!r} is left out. {failure}", stacklevel=2)
                del runs[name]
                continue
            observed = history.observed(stage)
            method.record(decision, judge.outcome(decision, observed, stage), stage)
            if carry is not None and len(observed):
                method.carry(carry(decision.x.copy(), dict(decision.context), observed.copy()))
    steps = {name: method.steps for name, method in runs.items()}
    return compare(steps, series.index[start:], runs[AWARE].optimizer)


def _without_regimes(model: RegimeModel) -> RegimeModel:
    emission = getattr(model, "emission", None)
    if isinstance(emission, Emission) and not getattr(model, "takes_covariates", False):
        return RegimeHMM(emission, num_regimes=1)
    return RecentWindow(_ALL_HISTORY)


def _read_rivals(rivals: bool | Mapping[str, RegimeModel]) -> dict[str, RegimeModel]:
    if isinstance(rivals, bool):
        return {"window": RecentWindow(), "same_slot": SameSlot()} if rivals else {}
    if not isinstance(rivals, Mapping) or rivals.keys() & {AWARE, BLIND, "gain"}:
        raise ValueError(
            "`rivals` must be True, False, or regime models by name; the names 'aware', 'blind' "
            "and 'gain' are taken."
        )
    return dict(rivals)


@dataclass(frozen=True)
class _History:
    """What really happened, by stage."""

    series: Series
    covariates: pd.DataFrame | None
    contexts: list[dict[str, Any]] | None

    @classmethod
    def read(
        cls, series: Series, start: int, covariates: Any, context: Any, tested: RegimeOptimizer
    ) -> _History:
        frame = None
        if covariates is not None:
            frame = align_covariates(covariates, series.index, series=series)
            for stage in start + np.flatnonzero(frame.iloc[start:].isna().any(axis=1))[:1]:
                check_known(frame.iloc[: stage + 1], series.index[stage : stage + 1])
            frame = frame.reset_index(drop=True)
        contexts = None if context is None else _contexts(context, series, start)
        if contexts is not None:
            tested.problem.read_context(contexts[start])
        return cls(replace(series, was_sorted=False, num_skipped=0), frame, contexts)

    def observed(self, stage: int) -> np.ndarray:
        values = self.series.stage_values(stage)
        values = values[~np.isnan(values).any(axis=1)]
        return values[:, 0] if self.series.num_columns == 1 else values


def _contexts(context: Any, series: Series, start: int) -> list[dict[str, Any]]:
    total = series.num_stages
    if isinstance(context, Mapping) and not any(np.size(v) == total for v in context.values()):
        return [dict(context)] * total
    table = named_columns(context)
    if table is not None:
        table = dates_to_index(table)
        if is_dated(table.index) and is_dated(series.index):
            positions = pd.DataFrame({"row": np.arange(len(table))}, table.index)
            rows = align_covariates(positions, series.index)["row"].iloc[start:]
            if rows.notna().all():
                return [{}] * start + table.iloc[rows.astype(int)].to_dict("records")
        elif len(table) == total and not series.was_sorted:
            return table.to_dict("records")
    raise ValueError(
        f"`context` must be a dict of values, or a table with a row for each of the {total} "
        "stages: in their order, or with their dates."
    )


@dataclass
class _Method:
    """One model's run through the history."""

    model: RegimeModel
    optimizer: RegimeOptimizer
    steps: list[Step] = field(default_factory=list)
    carried: dict[str, Any] = field(default_factory=dict)

    def decide(self, history: _History, stage: int, is_tested: bool) -> Decision:
        """Show the optimizer the stages before `stage`, and no other."""
        seen, series, frame = self.optimizer.num_stages, history.series, history.covariates
        if not (is_tested or getattr(self.model, "takes_covariates", False)):
            frame = None
        label = series.index[stage]
        knows_dates = is_dated(series.index) and isinstance(self.model, RegimeModel)
        context = None if history.contexts is None else history.contexts[stage] | self.carried
        with warnings.catch_warnings():
            if not is_tested:  # that a simple model fits badly is the point, not a fault
                warnings.simplefilter("ignore", UserWarning)
            # The whole series was read at once, so its gaps are the calendar's own.
            warnings.filterwarnings("ignore", "The new data start")
            self.optimizer.observe(
                series.head(stage).tail(seen),
                covariates=None if frame is None else frame.iloc[seen : stage + 1],
            )
            at = label if knows_dates and pd.notna(label) else None
            return self.optimizer.decide(at=at, context=context)

    def record(self, decision: Decision, outcome: Outcome, stage: int) -> None:
        problem = self.optimizer.problem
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
        self.carried |= changes


@dataclass(frozen=True)
class _Judge:
    """Works out what a decision came to on a stage's real inputs."""

    simulator: Simulator
    score: Callable[..., Any] | None
    num_replications: int
    seeds: np.random.SeedSequence

    def outcome(self, decision: Decision, observed: np.ndarray, stage: int) -> Outcome:
        if not len(observed):
            return {}
        if self.score is not None:
            context = [dict(decision.context)] if decision.context else np.empty(0)
            outputs = self.score(decision.x.copy(), observed.copy(), *context)
            return read_outputs(outputs, len(observed), f"`score` in stage {stage}")
        rng = np.random.default_rng([*self.seeds.generate_state(4), stage])
        inputs = _Replay(observed, rng, decision.context)
        return simulate(self.simulator, Trial(stage, decision.x, inputs, self.num_replications))


class _NoParams(dict[str, Any]):
    def __missing__(self, name: str) -> None:
        raise ValueError("real data have no `inputs.params`, so pass `score=` to `backtest`")

    def get(self, name: str, default: Any = None) -> Any:
        return self[name]  # a default would stand in for the real data unnoticed


class _Replay(Inputs):
    """Inputs that resample one stage's real observations."""

    def __init__(
        self, observed: np.ndarray, rng: np.random.Generator, context: Mapping[str, Any]
    ) -> None:
        super().__init__(
            lambda _, size, rng: rng.choice(observed, size), (), np.empty(0), rng, context
        )
        self.params = _NoParams()
