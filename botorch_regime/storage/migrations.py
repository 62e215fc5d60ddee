"""All that is known of the older formats, and how each becomes the next.

Format 1 is a ZIP archive of one JSON document and the arrays that it names. The others are logs.
"""

import io
import json
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from numpy.lib import format as npy

from botorch_regime.data.calendar import is_dated, next_dates
from botorch_regime.data.covariate_store import Covariate, cells_from_state, shared_table
from botorch_regime.data.covariates import frame_from_state
from botorch_regime.data.keys import read_keys
from botorch_regime.data.series import Series
from botorch_regime.data.store import Store
from botorch_regime.data.table import Table
from botorch_regime.problem.trials import UNNAMED, Output, TrialResult
from botorch_regime.storage.contents import (
    DECISIONS,
    RESULTS,
    Blobs,
    decision_line,
    pack_parts,
    pack_results,
    read_array,
    read_decisions,
    unpack_parts,
)
from botorch_regime.storage.log import Refusal

# Format 1 was written uncompressed. This leaves room for a file that has been zipped anew.
MAX_GROWTH = 32 * 2**20

_FORMAT_NAME = "botorch_regime checkpoint"
_DOCUMENT = "botorch_regime.json"
_ARRAY = "__array__"
_NEW_IN_DECISIONS: dict[str, Any] = {"outputs": {}, "context": [], "advice": []}


def read_archive(file: BinaryIO, size: int) -> dict[str, Any] | None:
    """The state in a file of format 1 and of `size` bytes; None if it is no checkpoint."""
    # Our document is the first entry, so its name shows even in a file that was cut short.
    file.seek(0)
    start = file.read(30 + len(_DOCUMENT))
    is_ours = b"PK\x03\x04".startswith(start[:4]) and _DOCUMENT.encode().startswith(start[30:])
    if not is_ours and not zipfile.is_zipfile(file):
        return None
    with zipfile.ZipFile(file) as archive:
        if not is_ours and _DOCUMENT not in archive.namelist():
            return None
        if (unpacked := sum(entry.file_size for entry in archive.infolist())) > size + MAX_GROWTH:
            raise Refusal(
                f"is too large: it would unpack to {unpacked / 2**20:,.0f} MiB, and the limit is "
                f"{MAX_GROWTH // 2**20} MiB above its own size. Use the file as it was saved."
            )
        return _read_state(archive)


def _read_state(archive: zipfile.ZipFile) -> dict[str, Any] | None:
    document = _read_entry(archive, _DOCUMENT)
    header = json.loads(document)
    if not isinstance(header, dict) or header.get("format") != _FORMAT_NAME:
        return None
    if (version := header["version"]) != 1:
        raise (
            Refusal.of_version(version) if version > 1 else ValueError(f"its version is {version}")
        )
    unread = set(archive.namelist())

    def load_array(entry: dict[str, Any]) -> Any:
        if entry.keys() != {_ARRAY}:
            return entry
        name = f"{entry[_ARRAY]}.npy"
        unread.remove(name)  # an array that was named many times would escape the limit
        return _read_npy(_read_entry(archive, name))

    return dict(json.loads(document, object_hook=load_array)["state"])


def _read_entry(archive: zipfile.ZipFile, name: str) -> bytes:
    """No more than the entry claims to hold. `zipfile` can bound only these two methods."""
    entry = archive.getinfo(name)
    if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{name} has been compressed by method {entry.compress_type}")
    with archive.open(entry) as file:
        return file.read(entry.file_size + 1)  # asking past its end has the checksum verified


def _read_npy(content: bytes) -> np.ndarray:
    """As `np.load`, which would first take all the memory that the header asks for."""
    file = io.BytesIO(content)
    is_first = npy.read_magic(file) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
    shape, is_fortran, dtype = read_header(file)
    return read_array(memoryview(content)[file.tell() :], dtype, shape, "F" if is_fortran else "C")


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


def _results(columns: dict[str, Any]) -> Iterator[TrialResult]:
    names = ("id", "stage", "point", "mean", "variance", "num_replications")
    for trial_id, stage, point, *summary in zip(*(columns[name] for name in names), strict=True):
        output = Output(*summary)
        yield TrialResult(trial_id, stage, point, {UNNAMED: output} if output.count else {})


def from_format_3(blobs: Blobs) -> dict[str, bytes]:
    """The blobs of format 4, which are the same for one series and a panel.

    Format 3 had a layout for each. Format 2 is format 3 without some parts and settings.
    """
    old = unpack_parts(blobs)
    decisions = read_decisions(blobs)
    parts = {name: old[name] for name in ("problem", "settings", "beliefs")}
    if "panel" in old:
        parts |= _panel_parts(old)
        decisions = [decision | {"report": None} for decision in decisions]
    else:
        parts |= _series_parts(old)
        decisions = [{"stage": d.pop("stage"), "x": [d.pop("x")], "report": d} for d in decisions]
    parts["search"]["num_frozen"] = old["search"]["num_settled"]
    parts["search"]["num_stale"] = 0
    parts["trials"]["race_from"] = 0
    parts["pairings"] = np.empty(0, dtype=np.int64)
    parts["witness"] = None
    settings = parts["settings"]["settings"]
    settings["is_summarised"] = settings.pop("is_drawn", False)
    parts["job"] = {"autosave": old["search"]["autosave"]}
    lines = b"".join(map(decision_line, decisions))
    return pack_parts(parts) | {RESULTS: bytes(blobs[RESULTS]), DECISIONS: lines}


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
    pending = old["trials"]["pending"]
    points = dict(zip(pending["id"], pending["point"].tolist(), strict=True))
    # These draws were known by their summary, with which a trial's point ends.
    held = [
        [[i for i, point in points.items() if point[-len(summary) :] == summary], draws]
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
        | {"given": [] if inputs["given"] is None else [[0, inputs["given"]]]}
        | {"simulated_for": None if centre is None else centre[None]},
        "trials": old["trials"] | {"owners": np.empty(0, dtype=np.int64)},
        "search": {"pool_stage": search["surrogate_stage"], "scaling": {"rescalings": rescalings}},
    }


def _panel_parts(old: dict[str, Any]) -> dict[str, Any]:
    data = old["series"]
    panel = old["panel"]
    values = cells_from_state(data["values"])
    cells = values.to_numpy()
    censored = data["censored"]
    flags = censored and cells_from_state(censored).reindex_like(values).to_numpy() > 0
    # Format 3 did not tell a blank from a date without a row. A table that is sent again does.
    absent = np.isnan(cells) & ~np.isnan(cells).all(axis=1, keepdims=True)
    sizes = np.ones(len(cells), dtype=np.int64)
    names = tuple(data["values"]["series"])
    sent = Table(cells, sizes, values.index, names, absent=absent, censored=flags)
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
        "data": Store(1, True, by=read_keys(panel["by"]), faults=dict(data["faults"])).to_state()
        | {"covariates": covariates, "at": panel["at"]},
        "forecast": old["forecast"]
        | {name: panel[name] for name in ("set_up_at", "stand_ins")}
        | {"param_bounds": None, "is_current": False},
        "inputs": {name: panel[name] for name in ("scale", "with_context", "contexts")}
        | {"held": [[[trial_id], draws] for trial_id, draws in panel["held"]]}
        | {"given": [], "given_after": [], "simulated_for": None},
        "trials": old["trials"],
        "search": {"pool_stage": -1, "scaling": old["search"]["scales"]},
    }
