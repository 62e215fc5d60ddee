"""Bring the state of an older checkpoint into today's form."""

from __future__ import annotations

from typing import Any

import numpy as np

from botorch_regime.problem.outputs import UNNAMED


def from_format_1(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had an array of bounds, and one output without its replications."""
    settings = dict(old["settings"])
    maximize = settings.pop("maximize")
    quantity = {"terms": [[UNNAMED, 1.0]], "maximize": maximize, "cvar": None}
    fitted, series = old["forecaster"]["num_fitted"], old["forecaster"]["series"]
    forecaster = dict.fromkeys(("drivers", "at", "fitted_series")) | {
        "is_current": series is not None and fitted == len(series["offsets"]) - 1
    }
    return {
        "regime_model": old["regime_model"],
        "param_bounds": old["param_bounds"],
        "problem": {
            "bounds": old["space"],
            "space": None,
            "objective": {"maximize": maximize, "arguments": {}},
        },
        "context": None,
        "settings": settings,
        "autosave": old["autosave"],
        "forecaster": old["forecaster"] | forecaster,
        "ledger": _ledger(old["ledger"]),
        "beliefs": [] if old["surrogate"] is None else [[quantity, old["surrogate"]]],
        "surrogate_stage": old["surrogate_stage"],
        "decisions": old["decisions"],
        "notes": {},
    }


def _ledger(old: dict[str, Any]) -> dict[str, Any]:
    finished, pending = old["finished"], dict(old["pending"])
    pending["is_for_decide"] = pending.pop("is_ours")
    rows = np.flatnonzero(finished["num_replications"])
    output = {
        "name": UNNAMED,
        "row": rows,
        "mean": finished["mean"][rows],
        "variance": finished["variance"][rows],
        "count": finished["num_replications"][rows],
        "num_kept": np.zeros_like(rows),
        "replications": np.empty(0),
    }
    return old | {
        "finished": {name: finished[name] for name in ("id", "stage", "point")}
        | {"outputs": [output]},
        "pending": pending,
        "retracted": {name: column[:0] for name, column in pending.items()},
    }
