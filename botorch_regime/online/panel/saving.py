"""A panel as the parts of a checkpoint. Its tables only ever grow at their ends."""

from __future__ import annotations

import json
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.data.index_state import index_from_state, index_to_state
from botorch_regime.data.panel import Panel
from botorch_regime.data.series import Series
from botorch_regime.forecast.draws import Draws
from botorch_regime.online.ledger import Ledger
from botorch_regime.online.panel.forecasts import Memory
from botorch_regime.online.panel.run import PanelRun
from botorch_regime.problem.statement import Statement
from botorch_regime.regimes.state import model_to_state
from botorch_regime.settings import Settings
from botorch_regime.storage.contents import DECISIONS, RESULTS, Blobs, Part, parts_of
from botorch_regime.storage.packing import unpack_results, unpack_state


@parts_of.register
def _(run: PanelRun, autosave: bool) -> dict[str, Part]:
    def stage() -> dict[str, Any]:
        memories = [run.memories.get(name, Memory()) for name in run.names]
        given = [i for i, name in enumerate(run.names) if name in run.contexts]
        return {
            "forecast": {"regime_model": model_to_state(run.model)},
            "panel": {
                "by": run.by,
                "at": None if run.at is None else index_to_state(run.at),
                "scale": run.scale,
                "with_context": np.array(given, dtype=np.int64),
                "contexts": np.array([run.contexts[name] for name in run.names[given]]),
                "set_up_at": np.array([memory.set_up_at for memory in memories], dtype=np.int64),
                "stand_ins": _stand_ins(memories),
                "held": [[trial_id, draws.to_state()] for trial_id, draws in run.held.items()],
            },
        }

    def small() -> dict[str, Any]:
        notes = {str(name): str(text) for name, text in run.notes.items()}
        return {
            "settings": {"settings": run.settings.to_state(), "notes": notes},
            "trials": run.ledger.to_state() | {"owners": np.array(run.owners, dtype=np.int64)},
            "search": {
                "num_settled": run.ledger.num_settled,
                "autosave": autosave,
                "scales": run.bank.scales_to_state(),
            },
        }

    return {
        "problem": Part([run.statement], lambda: {"problem": run.statement.to_state()}),
        "series": Part([run.data], lambda: {"series": run.data.to_state()}),
        "stage": Part([run.data, run.at, run.scale, run.contexts, run.memories, run.held], stage),
        "beliefs": Part(list(run.bank.settled.values()), lambda: {"beliefs": run.bank.to_state()}),
        "small": Part(None, small),
    }


def _stand_ins(memories: list[Memory]) -> np.ndarray:
    """A row for each censored value: its series' position, its place in that series, its draw."""
    rows = [
        (c, place, series.values[place, 0])
        for c, series in enumerate(memory.completed for memory in memories)
        if series is not None and series.bounds is not None
        for place in np.flatnonzero(~np.isnan(series.bounds[:, 0]))
    ]
    return np.array(rows).reshape(-1, 3)


def restore(blobs: Blobs, model: Any, options: dict[str, Any], device: torch.device) -> PanelRun:
    stage, trials, search = (unpack_state(name, blobs) for name in ("panel", "trials", "search"))
    data = Panel.from_state(unpack_state("series", blobs))
    names = data.values.columns
    run = PanelRun(
        Statement.from_state(unpack_state("problem", blobs)),
        Settings(**options),
        model,
        device,
        Ledger.from_state(trials, unpack_results(blobs[RESULTS]), search["num_settled"]),
        data,
        stage["by"],
        None if stage["at"] is None else index_from_state(stage["at"]),
        stage["scale"],
        dict(zip(names[stage["with_context"]], stage["contexts"], strict=True)),
        dict(zip(names, map(Memory, stage["set_up_at"].tolist()), strict=True)),
        trials["owners"].tolist(),
        {trial_id: Draws(**draws) for trial_id, draws in stage["held"]},
        [json.loads(line) for line in bytes(blobs[DECISIONS]).splitlines()],
        unpack_state("settings", blobs)["notes"],
    )
    for c in np.unique(stage["stand_ins"][:, 0]).astype(int):
        _, places, draws = stage["stand_ins"][stage["stand_ins"][:, 0] == c].T
        completed = _completed(
            data.values.iloc[:, c].dropna().to_numpy(), places.astype(int), draws
        )
        run.memories[names[c]] = run.memories[names[c]]._replace(completed=completed)
    run.bank.restore_scales(search["scales"])
    run.bank.restore(unpack_state("beliefs", blobs))
    return run


def _completed(seen: np.ndarray, places: np.ndarray, draws: np.ndarray) -> Series:
    """Only its values and bounds are read again."""
    values = seen[: places.max() + 1, None].copy()
    bounds = np.full_like(values, np.nan)
    bounds[places], values[places, 0] = values[places], draws
    return Series(values, np.arange(len(values) + 1), pd.RangeIndex(len(values)), bounds=bounds)
