"""A run as the blobs of a checkpoint, and what must change in them as the run goes on.

`results` has a binary record for each result, and `decisions` a line of JSON for each decision. The
other blobs are JSON documents, whose arrays are raw bytes under names such as `series/values`.
With no pickle or compression, reading runs and expands nothing.
"""

from __future__ import annotations

import itertools
import json
import math
import operator
import struct
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from botorch_regime.problem.trials import Output, TrialResult
from botorch_regime.storage.files import Chunk
from botorch_regime.storage.log import Changes, Splice

_KINDS = "biufcmMSU"
_LONGEST_AXIS = 2**31
_RESULT = struct.Struct("<qqqII")  # position, id, stage, columns of the point, outputs
_OUTPUT = struct.Struct("<dddII")  # mean, variance, count, replications kept, bytes of the name
_FLOAT = np.dtype("<f8")
RESULTS = "results"
DECISIONS = "decisions"
# What only a user's own act changes. The other parts also change when someone merely recommends.
_SUBSTANCE = ("problem", "settings", "series", "trials")

Blobs = Mapping[str, Chunk]
Sources = Sequence[object] | None
Arrivals = Sequence[tuple[int, TrialResult]]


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


def pack_parts(parts: Mapping[str, Any]) -> dict[str, bytes]:
    return {k: v for name, state in parts.items() for k, v in pack_state(name, state).items()}


def unpack_parts(blobs: Blobs) -> dict[str, Any]:
    """Every document's state, by its name."""
    names = (name for name in blobs if "/" not in name and name not in (RESULTS, DECISIONS))
    return {name: unpack_state(name, blobs) for name in names}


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


def decision_line(state: dict[str, Any]) -> bytes:
    text = json.dumps(state, separators=(",", ":"), default=operator.methodcaller("tolist"))
    return text.encode() + b"\n"


def read_decisions(blobs: Blobs) -> list[dict[str, Any]]:
    return [json.loads(line) for line in bytes(blobs[DECISIONS]).splitlines()]


class Part(NamedTuple):
    """How to build the state in one document.

    Attributes:
        sources: Immutable values. While they are the same objects, so is the state. A small part
            has None, and is built for every save.
    """

    build: Callable[[], Any]
    sources: Sources = None


class RunState(NamedTuple):
    """A run as it is now.

    Attributes:
        parts: All but its results and decisions, by the name of the document.
        arrivals: Its results; see `Results.arrivals`.
    """

    parts: dict[str, Part]
    arrivals: Arrivals
    decisions: Sequence[dict[str, Any]]


@dataclass(frozen=True)
class Contents:
    """What a file holds, in enough detail to find what has changed without going through it all.

    Attributes:
        blobs: All but the results and the decisions, which only ever change at their ends.
        built: For each part, its sources and its blobs.
        arrivals, num_arrivals: The run's list, and how much of it has been written.
        results_size, results_checksum: Those of its blob.
        decision_ends: The offset before the first decision, and after each.
    """

    blobs: Mapping[str, bytes] = field(default_factory=dict)
    built: Mapping[str, tuple[Sources, dict[str, bytes]]] = field(default_factory=dict)
    arrivals: Arrivals | None = None
    num_arrivals: int = 0
    results_size: int = 0
    results_checksum: int = 0
    decisions: Sequence[dict[str, Any]] = ()
    decision_ends: Sequence[int] = (0,)

    @classmethod
    def of_file(cls, blobs: Blobs, run: RunState) -> Contents:
        """For the `run` that has just been made from `blobs`."""
        lines = bytes(blobs[DECISIONS]).splitlines(keepends=True)
        return cls(
            {name: bytes(blob) for name, blob in blobs.items() if name not in (RESULTS, DECISIONS)},
            arrivals=run.arrivals,
            num_arrivals=len(run.arrivals),
            results_size=len(blobs[RESULTS]),
            results_checksum=zlib.crc32(blobs[RESULTS]),
            decisions=run.decisions,
            decision_ends=[0, *itertools.accumulate(map(len, lines))],
        )

    @property
    def size(self) -> int:
        return sum(map(len, self.blobs.values())) + self.results_size + self.decision_ends[-1]

    def has_same_work(self, blobs: Blobs) -> bool:
        """Whether a file's blobs differ from these only as when someone merely recommends."""
        has_same_results = zlib.crc32(blobs.get(RESULTS, b"")) == self.results_checksum
        return has_same_results and _substance(blobs) == _substance(self.blobs)

    def updated(self, run: RunState, autosave: bool) -> tuple[Contents, Changes]:
        """The contents of `run` as it is now, and the changes that lead there from this one."""
        changes: Changes = {}
        job = Part(lambda: {"autosave": autosave})
        contents = self._with_parts(run.parts | {"job": job}, changes)
        contents = contents._with_results(run.arrivals, changes)
        return contents._with_decisions(run, changes), changes

    def _with_parts(self, parts: dict[str, Part], changes: Changes) -> Contents:
        built = {}
        for name, (build, sources) in parts.items():
            old_sources, own = self.built.get(name, (None, {}))
            if not _are_same(sources, old_sources):
                own = pack_state(name, build())
            built[name] = (sources, own)
        blobs = {name: blob for _, own in built.values() for name, blob in own.items()}
        changes.update(dict.fromkeys(sorted(self.blobs.keys() - blobs.keys())))
        for name, blob in blobs.items():
            if blob != (old := self.blobs.get(name)):
                keep = len(old) if old and blob.startswith(old) else 0
                changes[name] = Splice(keep, memoryview(blob)[keep:])
        return replace(self, blobs=blobs, built=built)

    def _with_results(self, arrivals: Arrivals, changes: Changes) -> Contents:
        held = self if arrivals is self.arrivals else Contents()
        data = pack_results(arrivals[held.num_arrivals :])
        if data or held is not self:
            changes[RESULTS] = Splice(held.results_size, data)
        return replace(
            self,
            arrivals=arrivals,
            num_arrivals=len(arrivals),
            results_size=held.results_size + len(data),
            results_checksum=zlib.crc32(data, held.results_checksum),
        )

    def _with_decisions(self, run: RunState, changes: Changes) -> Contents:
        if run.decisions is self.decisions:
            return self
        kept, ends = min(len(run.decisions), len(self.decisions)), self.decision_ends
        while kept and run.decisions[kept - 1] is not self.decisions[kept - 1]:
            kept -= 1
        lines = [decision_line(decision) for decision in run.decisions[kept:]]
        changes[DECISIONS] = Splice(ends[kept], b"".join(lines))
        ends = [*ends[:kept], *itertools.accumulate(map(len, lines), initial=ends[kept])]
        return replace(self, decisions=run.decisions, decision_ends=ends)


def _are_same(first: Sources, second: Sources) -> bool:
    if first is None or second is None:
        return False
    return len(first) == len(second) and all(map(operator.is_, first, second))


def _substance(blobs: Blobs) -> dict[str, Chunk]:
    return {name: blob for name, blob in blobs.items() if name.partition("/")[0] in _SUBSTANCE}
