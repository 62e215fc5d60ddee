"""Bring the state of an older checkpoint into today's form."""

from __future__ import annotations

from typing import Any

from botorch_regime.online.ledger import Result
from botorch_regime.problem.outputs import UNNAMED, Output
from botorch_regime.storage.contents import DECISIONS, RESULTS, decision_line, pack_parts
from botorch_regime.storage.packing import pack_results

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


def _results(columns: dict[str, Any]) -> list[Result]:
    names = ("id", "stage", "point", "mean", "variance", "num_replications")
    return [
        Result(trial_id, stage, point, {UNNAMED: Output(mean, variance, count)} if count else {})
        for trial_id, stage, point, mean, variance, count in zip(
            *(columns[name] for name in names), strict=True
        )
    ]
