"""Replay a series or a panel, to see whether a model's decisions would have beaten simpler ones."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import read_count, read_horizon
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.covariates import check_known
from botorch_regime.data.keys import By
from botorch_regime.data.store import Store
from botorch_regime.notices import warn
from botorch_regime.online.backtesting.comparison import AWARE, BLIND, Backtest, compare
from botorch_regime.online.backtesting.contenders import Carry, Contender, Judge, OwnRival, optimise
from botorch_regime.online.backtesting.history import History, Records
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.online.panel import PanelOptimizer
from botorch_regime.problem.objective import Objective
from botorch_regime.problem.simulator import Simulator
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import SimulationError
from botorch_regime.progress import progress_bar
from botorch_regime.regimes import Emission, RecentWindow, RegimeHMM, RegimeModel, SameSlot
from botorch_regime.regimes.batch import covariate_frame, is_regime_model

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
    rivals: bool | Mapping[str, Any] = True,
    blind_model: RegimeModel | None = None,
    num_replications: int = 100,
    seed: int | None = None,
    progress: bool = True,
    horizon: int | None = None,
    decide_every: int | None = None,
    censored: Any = None,
    by: By = None,
    column: str | None = None,
    empty: str | None = None,
    attributes: Any = None,
    **options: Any,
) -> Backtest:
    """Decide each stage from the stages before it, with this model and with simpler ones.

    All have the same budget a stage. All are scored on the stage's real inputs: by the
    simulator, whose `inputs.sample` then resamples that stage's observations, with the same
    random numbers for all. With a `horizon`, `inputs.paths` replays the values that came.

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
            With a `horizon`, `observed` has a row for each of its stages.
        covariates: A row for each stage, for the models that take them.
        context: The first stage's context as a dict, or a table with a row for each stage.
        carry: `carry(x, context, observed)` gives the context that changes for the next stage,
            such as the stock that is left, from the observations until the next decision. Each
            method carries its own. A stage without data leaves it as it was.
        rivals: Whether to try the forecasts that people make by hand: the last 28 stages
            (`window`), and the last 8 of the same hour or weekday (`same_slot`). Or your own, by
            name: each a regime model, a function `(history, context) -> x`, or a dated table of
            the decisions that were made. `history` is in pandas if the data were, or have dates.
        blind_model: The model without regimes. By default, the same family with one regime or,
            for a `RegimeRegression`, all history alike. If a family has no free spread, as
            `Poisson`, regimes win partly by fitting the spread. `RegimeHMM(NegativeBinomial(), 1)`
            is then the harder test.
        horizon: The number of stages that each decision is for. The last is made that many
            stages before the end.
        decide_every: The number of stages from one decision to the next. By default it is 1, but
            if the data have several stages a day and the horizon is of whole days, there is one
            decision as each day begins.
        censored: As for `RegimeOptimizer.observe`. Decisions are scored on the values that were
            seen, as though no more had been wanted, which favours low stock.
        by: For a panel, the column or columns that name the series. `column`, `empty`,
            `attributes`, `covariates` and `censored` are then as for `PanelOptimizer.observe`, and
            a stage's objective is the total over the series. `score`, `carry` and a rival's
            function are called for each series. A table of `context` or of a rival's decisions has
            the column `by`, and dates unless it holds for every stage.
    """
    horizon = read_horizon(horizon)
    store = Store(horizon or 1, is_panel=by is not None)
    if by is None:
        if column is not None or empty is not None or attributes is not None:
            raise ValueError(
                "`column`, `empty` and `attributes` are for a long table. Pass `by` too."
            )
        store = store.with_series(data, False, covariates, censored, revise=False)
    else:
        store = store.with_panel(data, by, column, covariates, censored, False, empty)
        store = store.with_attributes(attributes)
    last = len(store.index) - store.horizon
    if last < 1:
        raise ValueError(f"The data have {len(store.index)} stage(s), too few to test a decision.")
    first = read_count(start, "start", 1, last)
    every = None if decide_every is None else read_count(decide_every, "decide_every", 1)
    history = History.from_start(store, horizon, first, every)
    if "checkpoint" in options:
        raise ValueError("A backtest makes several runs, so it cannot take `checkpoint`.")
    seeds = np.random.SeedSequence(None if seed is None else read_count(seed, "seed", 0))
    options |= {"simulator": simulator, "objective": objective, "maximize": maximize}
    options |= {"num_replications": num_replications, "seed": seeds.entropy, "progress": False}
    options["horizon"] = horizon
    kind: Any = RegimeOptimizer if by is None else PanelOptimizer
    tested = kind(regime_model, bounds, **options)
    tested.engine.forecaster.check(store)
    blind = blind_model or _without_regimes(regime_model)
    if by is None:
        blind.validate(store.series)
        _check_covariates(store, first)
    contexts = _read_contexts(context, history, tested.problem)
    runs = {AWARE: Contender(partial(optimise, history, tested, is_tested=True))}
    as_table = is_dated(store.index) or isinstance(data, pd.Series | pd.DataFrame)
    for name, rival in ({BLIND: blind} | _read_rivals(rivals)).items():
        if is_regime_model(rival):
            # Limits on one family's parameters mean nothing to another's.
            shares_family = name == BLIND and isinstance(rival, RegimeHMM)
            own = {n: value for n, value in options.items() if shares_family or n != "param_bounds"}
            optimizer = kind(rival, bounds, **own)
            runs[name] = Contender(partial(optimise, history, optimizer, is_tested=False))
        else:
            runs[name] = Contender(OwnRival(history, tested.problem, name, rival, as_table).decide)
    judge = Judge(
        history, tested.problem, contexts, carry, simulator, score, num_replications, seeds
    )

    for stage in progress_bar("backtest", history.stages, show=progress):
        for name, method in list(runs.items()):
            try:
                judge.play(method, stage)
            except SimulationError as failure:
                if name in (AWARE, BLIND) or rivals is not True:
                    raise
                # As when the simulator reads a parameter that only the user's family has.
                warn(f"The rival {name!r} is left out. {failure}")
                del runs[name]
    return compare({name: method.steps for name, method in runs.items()}, history, tested)


def _check_covariates(store: Store, first: int) -> None:
    """Refuse now what would stop the replay at a later stage."""
    count = len(store.index)
    frame = covariate_frame({n: cells[:count, 0] for n, cells in store.known.items()}, store.index)
    if frame is not None:
        for stage in first + np.flatnonzero(frame.iloc[first:].isna().any(axis=1))[:1]:
            check_known(frame.iloc[: stage + 1], store.index[stage : stage + 1])


def _read_contexts(context: Any, history: History, statement: Statement) -> Records:
    data = history.data
    if context is None:
        return {}
    if not statement.context.width:
        statement.read_context(context)  # which refuses it
    is_first = isinstance(context, Mapping) and not data.is_panel
    if is_first and all(np.size(value) != len(data.index) for value in context.values()):
        return {(stage, 0): dict(context) for stage in history.stages}
    names = list(statement.context.variables)
    records = history.records(context, names, "context")
    if history.lacks(records):
        raise ValueError(
            f"`context` must be a dict of values, or a table with the columns {names} and a row "
            f"for each of the {len(data.index)} stages: in their order, or with their dates."
        )
    return records


def _without_regimes(model: RegimeModel) -> RegimeModel:
    emission = getattr(model, "emission", None)
    if isinstance(emission, Emission) and not getattr(model, "takes_covariates", False):
        return RegimeHMM(emission, num_regimes=1)
    return RecentWindow(_ALL_HISTORY)


def _read_rivals(rivals: bool | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(rivals, bool):
        return {"window": RecentWindow(), "same_slot": SameSlot()} if rivals else {}
    if not isinstance(rivals, Mapping) or rivals.keys() & {AWARE, BLIND, "gain"}:
        raise ValueError(
            "`rivals` must be True, False, or a dict of rivals by name; the names 'aware', "
            "'blind' and 'gain' are taken."
        )
    for name, rival in rivals.items():
        if isinstance(rival, type):
            raise TypeError(f"The rival {name!r} is a class. Pass an instance: {rival.__name__}().")
    return dict(rivals)
