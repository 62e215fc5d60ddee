"""An engine as the parts of a checkpoint, and back.

Resuming is exact for three reasons. Every random stream is derived from the seed and a counter.
Results stand in order of trial number until a search has used them. And loading gives the GP the
same blocks of simulations as the run did, so it meets the same rounding.
"""

import os
from typing import Any

import numpy as np
import torch

from botorch_regime.data.labels import index_from_state, index_to_state
from botorch_regime.data.store import Store
from botorch_regime.forecast.draws import Draws
from botorch_regime.online.decisions import DecisionLog
from botorch_regime.online.engine import Engine
from botorch_regime.online.forecaster import Forecaster
from botorch_regime.online.ledger import Ledger
from botorch_regime.online.stage import Conditions
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.witness import Witness
from botorch_regime.regimes.state import model_from_state, model_to_state
from botorch_regime.regimes.warm_starts import warm_starts_from_state, warm_starts_to_state
from botorch_regime.settings import Settings, with_own_parts
from botorch_regime.storage.checkpoint import MISREAD, Checkpoint, blaming, read
from botorch_regime.storage.contents import (
    RESULTS,
    Blobs,
    Contents,
    Part,
    RunState,
    read_decisions,
    unpack_parts,
    unpack_results,
)
from botorch_regime.surrogates.results import Pairing, Results


def snapshot(engine: Engine) -> RunState:
    data = engine.data
    forecaster = engine.forecaster
    witness = engine.witness
    notes = {str(name): str(text) for name, text in engine.notes.items()}
    search = {
        "pool_stage": engine.rule.pool_stage,
        "num_frozen": engine.results.num_frozen,
        "num_stale": len(engine.results.stale),
    }
    fitted = [data, forecaster.warm_starts, forecaster.is_current]
    inputs = [engine.conditions, engine.given_after, engine.held, engine.simulated_for]
    pairings = engine.results.pairings
    parts = {
        "problem": Part(engine.statement.to_state, [engine.statement]),
        "series": Part(lambda: data.sent and data.sent.to_state(), [data.sent]),
        "data": Part(data.to_state, [data]),
        "forecast": Part(lambda: _forecaster_to_state(forecaster, data), fitted),
        "inputs": Part(lambda: _inputs_to_state(engine), inputs),
        "witness": Part(lambda: witness and witness.to_state(), [witness]),
        "beliefs": Part(engine.bank.to_state, list(engine.bank.committed.values())),
        "pairings": Part(
            lambda: np.array([(i, *each) for i, each in pairings.items()], dtype=np.int64),
            # They are only ever added to, so the last one tells whether they have changed.
            [next(reversed(pairings.values()), None)],
        ),
        "settings": Part(lambda: {"settings": engine.settings.to_state(), "notes": notes}),
        "trials": Part(engine.ledger.to_state),
        "search": Part(lambda: search | {"scaling": engine.bank.scaling.to_state()}),
    }
    return RunState(parts, engine.results.arrivals, engine.decisions.entries)


def load(
    path: str | os.PathLike[str],
    own: dict[str, Any],
    device: torch.device,
    autosave: bool | None,
    is_panel: bool,
) -> tuple[Engine, Checkpoint | None]:
    """The engine in a file, and its tie to that file if it or a job saves there unasked.

    `own` has what a file cannot hold: the user's model, emission, surrogate and acquisition.
    """
    blobs, tip = read(path)
    with blaming(path, (*MISREAD, ValueError)):
        states = unpack_parts(blobs)
        is_jobs = bool(states["job"]["autosave"])
    # A ValueError here is about the caller's arguments.
    with blaming(path, MISREAD):
        if states["data"]["is_panel"] != is_panel:
            kind = "RegimeOptimizer" if is_panel else "PanelOptimizer"
            raise ValueError(f"{path} holds a {kind}'s run. Open it with `{kind}.load`.")
        model = own["model"]
        if (saved := states["forecast"]["regime_model"]) is not None:
            model = model_from_state(saved, own["emission"], model)
        parts = {name: own[name] for name in ("surrogate", "acquisition")}
        options = with_own_parts(states["settings"]["settings"], parts)
    with blaming(path, (*MISREAD, ValueError)):
        engine = _restore(blobs, states, model, Settings(**options), device)
    if not (is_jobs or autosave):
        return engine, None
    is_automatic = is_jobs if autosave is None else bool(autosave)
    held = Contents.of_file(blobs, snapshot(engine))
    return engine, Checkpoint.resumed(path, is_automatic, held, tip)


def _restore(
    blobs: Blobs, states: dict[str, Any], model: Any, settings: Settings, device: torch.device
) -> Engine:
    inputs = states["inputs"]
    search = states["search"]
    forecast = states["forecast"]
    data = Store.from_state(states["data"], states["series"], settings.horizon or 1)
    warm_starts = warm_starts_from_state(forecast, data, model)
    everything = unpack_results(blobs[RESULTS])
    num_stale = search["num_stale"]
    results = Results(everything[num_stale:], search["num_frozen"], everything[:num_stale])
    results.pairings = {i: Pairing(*each) for i, *each in states["pairings"].tolist()}
    contexts = dict(zip(inputs["with_context"].tolist(), inputs["contexts"], strict=True))
    held = [(ids, Draws(**draws)) for ids, draws in inputs["held"]]
    given = {i: Draws(**draws) for i, draws in inputs["given"]}
    dates = inputs.get("given_dates")
    engine = Engine(
        Statement.from_state(states["problem"]),
        settings,
        Forecaster(model, settings, forecast["param_bounds"], warm_starts, forecast["is_current"]),
        data,
        device,
        Ledger.from_state(states["trials"], results),
        DecisionLog(read_decisions(blobs)),
        Conditions(contexts, inputs["scale"], given or None, dates and index_from_state(dates)),
        tuple(inputs["given_after"]),
        {trial_id: draws for ids, draws in held for trial_id in ids},
        inputs["simulated_for"],
        states["settings"]["notes"],
        states["witness"] and Witness.from_state(states["witness"]),
    )
    engine.rule.pool_stage = search["pool_stage"]
    engine.bank.scaling.restore(search["scaling"])
    engine.bank.restore(states["beliefs"])
    return engine


def _inputs_to_state(engine: Engine) -> dict[str, Any]:
    conditions = engine.conditions
    dates = conditions.given_dates
    held: dict[Draws, list[int]] = {}
    for trial_id, draws in engine.held.items():
        held.setdefault(draws, []).append(trial_id)
    return {
        "given": [[i, draws.to_state()] for i, draws in (conditions.given or {}).items()],
        "given_dates": None if dates is None else index_to_state(dates),
        "given_after": engine.given_after,
        "scale": conditions.scale,
        "with_context": np.array(list(conditions.contexts), dtype=np.int64),
        "contexts": np.array(list(conditions.contexts.values())),
        "held": [[ids, draws.to_state()] for draws, ids in held.items()],
        "simulated_for": engine.simulated_for,
    }


def _forecaster_to_state(forecaster: Forecaster, data: Store) -> dict[str, Any]:
    model = forecaster.model
    state = {
        "regime_model": None if model is None else model_to_state(model),
        "param_bounds": forecaster.param_bounds,
        "is_current": forecaster.is_current,
    }
    return state | warm_starts_to_state(forecaster.warm_starts, data, model)
