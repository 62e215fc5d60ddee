"""Bring the state of an older checkpoint into today's form."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.covariate_store import Covariate, cells_from_state, shared_table
from botorch_regime.data.covariates import frame_from_state
from botorch_regime.data.series import Series
from botorch_regime.data.store import Store
from botorch_regime.data.table import Table
from botorch_regime.problem.outputs import UNNAMED, Output
from botorch_regime.problem.trials import TrialResult
from botorch_regime.storage.contents import (
    DECISIONS,
    RESULTS,
    Blobs,
    decision_line,
    pack_parts,
    read_decisions,
)
from botorch_regime.storage.packing import pack_results, unpack_state

_NEW_IN_DECISIONS: dict[str, Any] = {"outputs": {}, "context": [], "advice": []}


def from_format_1(old: dict[str, Any]) -> dict[str, bytes]:
    """The blobs of format 2. Format 1 had an array of bounds, and one output in summary."""
    settings, forecast, ledger = dict(old["settings"]), dict(old["forecaster"]), dict(old["ledger"])
    maximize, series = settings.pop("maximize"), forecast.pop("series")
    finished, num_settled = ledger.pop("finished"), ledger.pop("num_settled")
    pending = dict(ledger["pending"])
    pending["is_for_decide"] = pending.pop("is_ours")
    quantity = {"terms": [[UNNAMED, 1.0]], "maximize": maximize, "cvar": None}
    is_current = series is not None and forecast["num_fitted"] == len(series["offsets"]) - 1
    parts = {
        "problem": {
            "bounds": old["space"],
            "space": None,
            "objective": {"maximize": maximize, "arguments": {}},
        },
        "series": series,
        "forecast": forecast
        | dict.fromkeys(("drivers", "at", "fitted_series"))
        | {"is_current": is_current}
        | {name: old[name] for name in ("regime_model", "param_bounds")},
        "beliefs": [] if old["surrogate"] is None else [[quantity, old["surrogate"]]],
        "settings": {"settings": settings, "notes": {}},
        "trials": ledger
        | {"pending": pending, "retracted": {name: column[:0] for name, column in pending.items()}},
        "search": {"context": None, "num_settled": num_settled}
        | {name: old[name] for name in ("surrogate_stage", "autosave")},
    }
    return pack_parts(parts) | {
        RESULTS: pack_results(enumerate(_results(finished))),
        DECISIONS: b"".join(decision_line(d | _NEW_IN_DECISIONS) for d in old["decisions"]),
    }


def _results(columns: dict[str, Any]) -> list[TrialResult]:
    names = ("id", "stage", "point", "mean", "variance", "num_replications")
    return [
        TrialResult(
            trial_id, stage, point, {UNNAMED: Output(mean, variance, count)} if count else {}
        )
        for trial_id, stage, point, mean, variance, count in zip(
            *(columns[name] for name in names), strict=True
        )
    ]


def from_format_3(blobs: Blobs) -> dict[str, bytes]:
    """The blobs of format 4, which are the same for one series and a panel.

    Format 3 had a layout for each. Format 2 is format 3 without some parts and settings.
    """
    old = {name: unpack_state(name, blobs) for name in blobs if _is_document(name)}
    decisions = read_decisions(blobs)
    parts = {name: old[name] for name in ("problem", "settings", "beliefs")}
    if "panel" in old:
        parts |= _panel_parts(old)
        decisions = [decision | {"report": None} for decision in decisions]
    else:
        parts |= _series_parts(old)
        decisions = [{"stage": d.pop("stage"), "x": [d.pop("x")], "report": d} for d in decisions]
    parts["search"]["num_frozen"] = old["search"]["num_settled"]
    parts["job"] = {"autosave": old["search"]["autosave"]}
    lines = b"".join(map(decision_line, decisions))
    return pack_parts(parts) | {RESULTS: bytes(blobs[RESULTS]), DECISIONS: lines}


def _is_document(name: str) -> bool:
    return "/" not in name and name not in (RESULTS, DECISIONS)


def _series_parts(old: dict[str, Any]) -> dict[str, Any]:
    forecast = old["forecast"]
    search = old["search"]
    sent = None
    if old["series"] is not None:
        table = Series.from_state(old["series"]).to_table()
        table = replace(table, censored=forecast.get("censored"))
        sent = table.take(np.arange(len(table)), table.index).to_state()
    frames = {name: frame_from_state(each) for name, each in (forecast["drivers"] or {}).items()}
    covariates = []
    for name in frames.get("past", ()):
        tables = {kind: shared_table(frame[name]) for kind, frame in frames.items()}
        by_date = tables.pop("dated", None)
        by_stage = pd.concat(tables.values(), ignore_index=True)
        covariates.append([name, Covariate(by_stage, by_date).to_state()])
    inputs = old.get("inputs", {"given": None, "given_after": [], "scale": 1.0, "held": []})
    pending = list(
        zip(old["trials"]["pending"]["id"], old["trials"]["pending"]["point"], strict=True)
    )
    # These draws were known by their summary, with which a trial's point ends.
    held = [
        [[i for i, point in pending if point[-len(summary) :].tolist() == summary], draws]
        for summary, draws in inputs["held"]
    ]
    contexts = [] if search["context"] is None else [search["context"]]
    centre = search.get("simulated_for")
    rescalings = [[q, gp["rescaling"]] for q, gp in old["beliefs"] if gp.get("rescaling")]
    return {
        "series": sent,
        "data": Store(1, False).to_state() | {"covariates": covariates, "at": forecast["at"]},
        "forecast": {n: v for n, v in forecast.items() if n not in ("drivers", "at", "censored")},
        "inputs": inputs
        | {"held": held, "with_context": np.arange(len(contexts)), "contexts": np.array(contexts)}
        | {"simulated_for": None if centre is None else centre[None]},
        "trials": old["trials"] | {"owners": np.empty(0, dtype=np.int64)},
        "search": {"pool_stage": search["surrogate_stage"], "scaling": {"rescalings": rescalings}},
    }


def _panel_parts(old: dict[str, Any]) -> dict[str, Any]:
    data = old["series"]
    panel = old["panel"]
    values = cells_from_state(data["values"])
    cells = values.to_numpy()
    flags = (
        data["censored"] and cells_from_state(data["censored"]).reindex_like(values).to_numpy() > 0
    )
    # Format 3 did not tell a blank from a date without a row. A table that is sent again does.
    absent = np.isnan(cells) & ~np.isnan(cells).all(axis=1, keepdims=True)
    sizes = np.ones(len(cells), dtype=np.int64)
    sent = Table(cells, sizes, values.index, tuple(values), absent=absent, censored=flags)
    covariates = []
    for name, state in data["covariates"]:
        table = cells_from_state(state)
        covariate = Covariate(table.iloc[:0].reset_index(drop=True), table)
        if not is_dated(table.index):
            labels = values.index.append(next_dates(values.index, len(table)))
            covariate = Covariate(table.reindex(labels).reset_index(drop=True))
        covariates.append([name, covariate.to_state()])
    return {
        "series": sent.to_state() if len(sent) else None,
        "data": Store(1, True, by=panel["by"], faults=dict(data["faults"])).to_state()
        | {"covariates": covariates, "at": panel["at"]},
        "forecast": old["forecast"]
        | {name: panel[name] for name in ("set_up_at", "stand_ins")}
        | {"param_bounds": None, "is_current": False},
        "inputs": {name: panel[name] for name in ("scale", "with_context", "contexts")}
        | {"held": [[[trial_id], draws] for trial_id, draws in panel["held"]]}
        | {"given": None, "given_after": [], "simulated_for": None},
        "trials": old["trials"],
        "search": {"pool_stage": -1, "scaling": old["search"]["scales"]},
    }
