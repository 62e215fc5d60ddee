"""States and results as bytes. With no pickle or compression, reading runs and expands nothing."""

from __future__ import annotations

import json
import math
import struct
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from botorch_regime.problem.outputs import Output
from botorch_regime.problem.trials import TrialResult
from botorch_regime.storage.files import Chunk

_KINDS = "biufcmMSU"
_LONGEST_AXIS = 2**31
_RESULT = struct.Struct("<qqqII")  # position, id, stage, columns of the point, outputs
_OUTPUT = struct.Struct("<dddII")  # mean, variance, count, replications kept, bytes of the name
_FLOAT = np.dtype("<f8")


def pack_state(name: str, state: Any) -> dict[str, bytes]:
    """A JSON document under `name`, and the bytes of each array under its path in the state."""
    blobs: dict[str, bytes] = {}
    arrays: list[Any] = []

    def plain(value: Any, path: tuple[str | int, ...]) -> Any:
        if isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int | float):
            return value
        if isinstance(value, list | tuple):
            return [plain(item, (*path, i)) for i, item in enumerate(value)]
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {key: plain(item, (*path, key)) for key, item in value.items()}
        if isinstance(value, np.ndarray) and value.dtype.kind in _KINDS:
            order: Any = "F" if np.isfortran(value) else "C"  # which can affect rounding
            arrays.append([path, value.dtype.str, value.shape, order])
            blobs[_blob_name(name, path)] = value.tobytes(order)
            return None
        raise TypeError(
            f"A checkpoint cannot hold {value!r:.80}, at {list(path)} in {name!r}. It takes "
            "numbers, text, lists, dicts with text keys, and arrays that hold no objects."
        )

    document = {"state": plain(state, ()), "arrays": arrays}
    return {name: json.dumps(document, separators=(",", ":")).encode()} | blobs


def unpack_state(name: str, blobs: Mapping[str, Chunk]) -> Any:
    """Undo `pack_state`."""
    document, seen = json.loads(bytes(blobs[name])), set()
    for path, dtype, shape, order in document["arrays"]:
        if (blob := _blob_name(name, path)) in seen:
            raise ValueError("an array is listed twice")
        seen.add(blob)
        holder, key = document, "state"
        for step in path:
            holder, key = holder[key], step
        holder[key] = read_array(blobs[blob], np.dtype(dtype), shape, order)
    return document["state"]


def _blob_name(name: str, path: Iterable[str | int]) -> str:
    steps = (str(step).replace("%", "%25").replace("/", "%2F") for step in path)
    return f"{name}/{'/'.join(steps)}"


def read_array(data: Chunk, dtype: np.dtype, shape: Iterable[int], order: Any) -> np.ndarray:
    """An array of its own from `data`, which must be all there before any memory is taken."""
    shape = tuple(shape)
    is_plain = dtype.kind in _KINDS and dtype.itemsize and max(shape, default=0) < _LONGEST_AXIS
    if not is_plain or math.prod(shape) * dtype.itemsize != len(data):
        raise ValueError(f"an array of {len(data)} bytes claims to be {shape} of {dtype}")
    return np.frombuffer(data, dtype).reshape(shape, order=order).copy(order)


def pack_results(arrivals: Iterable[tuple[int, TrialResult]]) -> bytes:
    """One record for each result, with the position in the ledger at which it came in."""
    chunks = []
    for position, (trial_id, stage, point, outputs) in arrivals:
        chunks.append(_RESULT.pack(position, trial_id, stage, len(point), len(outputs)))
        chunks.append(np.asarray(point, _FLOAT).tobytes())
        for name, (mean, variance, count, kept) in outputs.items():
            text = name.encode(errors="surrogatepass")
            chunks.append(_OUTPUT.pack(mean, variance, count, len(kept), len(text)))
            chunks += [text, np.asarray(kept, _FLOAT).tobytes()]
    return b"".join(chunks)


def unpack_results(data: Chunk) -> list[TrialResult]:
    """The ledger's results in their order, from what `pack_results` gave."""
    results: list[TrialResult] = []
    offset = 0
    while offset < len(data):
        position, trial_id, stage, width, num_outputs = _RESULT.unpack_from(data, offset)
        point = np.frombuffer(data, _FLOAT, width, offset + _RESULT.size).astype(float)
        offset += _RESULT.size + point.nbytes
        outputs = {}
        for _ in range(num_outputs):
            mean, variance, count, num_kept, length = _OUTPUT.unpack_from(data, offset)
            offset += _OUTPUT.size + length
            name = str(data[offset - length : offset], "utf-8", "surrogatepass")
            kept = np.frombuffer(data, _FLOAT, num_kept, offset).astype(float)
            offset += kept.nbytes
            outputs[name] = Output(mean, variance, int(count), kept)
        results.insert(position, TrialResult(trial_id, stage, point, outputs))
    return results
