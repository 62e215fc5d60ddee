"""A run as the blobs of a checkpoint, and what must change in them as the run goes on.

`results` has a binary record for each result, and `decisions` a line of JSON for each decision. The
other blobs are JSON documents, whose arrays are raw bytes under names such as `series/values`.

Resuming is exact for three reasons. Every random stream is derived from the seed and a counter.
Results stand in order of trial number until a search has used them. And loading gives the GP the
same blocks of simulations as the run did, so it meets the same rounding.
"""

from __future__ import annotations

import functools
import itertools
import json
import operator
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_regime.online.forecaster import Forecaster
from botorch_regime.online.input_source import InputSource
from botorch_regime.online.ledger import Ledger, Result
from botorch_regime.online.run import Run
from botorch_regime.online.trial_book import TrialBook
from botorch_regime.problem.statement import Statement
from botorch_regime.regimes import Emission
from botorch_regime.regimes.state import model_from_state, model_to_state
from botorch_regime.search.decision import Decision, Estimate
from botorch_regime.settings import Settings, with_own_parts
from botorch_regime.storage.files import Chunk
from botorch_regime.storage.log import Changes, Splice
from botorch_regime.storage.packing import (
    pack_results,
    pack_state,
    unpack_results,
    unpack_state,
)

RESULTS, DECISIONS = "results", "decisions"
# What only a user's own act changes. The other parts also change when someone merely recommends.
_SUBSTANCE = ("problem", "settings", "series", "trials")

Blobs = Mapping[str, Chunk]


class OwnParts(NamedTuple):
    """What a file cannot hold, and so the user passes to `load`."""

    emission: Emission | None = None
    model: Any = None
    surrogate: Any = None
    acquisition: Any = None


class Part(NamedTuple):
    """How to build some parts of the state.

    Attributes:
        sources: Immutable values. While they are the same objects, so are the parts. None for
            small parts, which are built for every save.
    """

    sources: Sequence[object] | None
    build: Callable[[], dict[str, Any]]


@functools.singledispatch
def parts_of(run: TrialBook, autosave: bool) -> dict[str, Part]:
    """All that a checkpoint holds of a run but its results and decisions, by group."""
    raise NotImplementedError


@parts_of.register
def _(run: Run, autosave: bool) -> dict[str, Part]:
    forecaster, source, settled = run.forecaster, run.source, run.bank.settled

    def forecast() -> dict[str, Any]:
        state = forecaster.to_state()
        model = forecaster.regime_model
        state["regime_model"] = None if model is None else model_to_state(model)
        state["param_bounds"] = source.param_bounds
        return {"series": state.pop("series"), "forecast": state}

    def small() -> dict[str, Any]:
        notes = {str(name): str(text) for name, text in run.notes.items()}
        return {
            "settings": {"settings": run.settings.to_state(), "notes": notes},
            "trials": run.ledger.to_state(),
            "search": {
                "context": run.context,
                "surrogate_stage": run.planner.pool_rule.stage,
                "simulated_for": run.simulated_for,
                "num_settled": run.ledger.num_settled,
                "autosave": autosave,
            },
        }

    return {
        "problem": Part([run.statement], lambda: {"problem": run.statement.to_state()}),
        "forecast": Part(list(vars(forecaster).values()), forecast),
        "inputs": Part(list(vars(source).values()), lambda: {"inputs": source.to_state()}),
        "beliefs": Part(list(settled.values()), lambda: {"beliefs": run.bank.to_state()}),
        "small": Part(None, small),
    }


@dataclass(frozen=True)
class Contents:
    """What a file holds, in enough detail to find what has changed without going through it all.

    Attributes:
        blobs: All but the results and the decisions, which only ever change at their ends.
        built: For each group of parts, its sources and the names of its blobs.
        arrivals, num_arrivals: The ledger's list, and how much of it has been written.
        results_size, results_checksum: Those of its blob.
        decision_ends: The offset before the first decision, and after each.
    """

    blobs: Mapping[str, bytes] = field(default_factory=dict)
    built: Mapping[str, tuple[Sequence[object] | None, list[str]]] = field(default_factory=dict)
    arrivals: Sequence[tuple[int, Result]] | None = None
    num_arrivals: int = 0
    results_size: int = 0
    results_checksum: int = 0
    decisions: Sequence[Decision] = ()
    decision_ends: Sequence[int] = (0,)

    @classmethod
    def of_file(cls, blobs: Blobs, run: TrialBook) -> Contents:
        """For the `run` that `restore` has just made from `blobs`."""
        lines = bytes(blobs[DECISIONS]).splitlines(keepends=True)
        return cls(
            {name: bytes(blob) for name, blob in blobs.items() if name not in (RESULTS, DECISIONS)},
            arrivals=run.ledger.arrivals,
            num_arrivals=len(run.ledger.arrivals),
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

    def updated(self, run: TrialBook, autosave: bool) -> tuple[Contents, Changes]:
        """The contents of `run` as it is now, and the changes that lead there from this one."""
        changes: dict[str, Splice | None] = {}
        contents = self._with_parts(parts_of(run, autosave), changes)
        contents = contents._with_results(run.ledger.arrivals, changes)
        return contents._with_decisions(run, changes), changes

    def _with_parts(self, parts: dict[str, Part], changes: dict[str, Splice | None]) -> Contents:
        blobs, built = {}, {}
        for group, (sources, build) in parts.items():
            old_sources, names = self.built.get(group, (None, []))
            if _are_same(sources, old_sources):
                own = {name: self.blobs[name] for name in names}
            else:
                own = pack_parts(build())
            blobs.update(own)
            built[group] = (sources, list(own))
        changes.update(dict.fromkeys(sorted(self.blobs.keys() - blobs.keys())))
        for name, blob in blobs.items():
            if blob != (old := self.blobs.get(name)):
                keep = len(old) if old and blob.startswith(old) else 0
                changes[name] = Splice(keep, memoryview(blob)[keep:])
        return replace(self, blobs=blobs, built=built)

    def _with_results(
        self, arrivals: Sequence[tuple[int, Result]], changes: dict[str, Splice | None]
    ) -> Contents:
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

    def _with_decisions(self, run: TrialBook, changes: dict[str, Splice | None]) -> Contents:
        if run.decisions is self.decisions:
            return self
        kept, ends = min(len(run.decisions), len(self.decisions)), self.decision_ends
        while kept and run.decisions[kept - 1] is not self.decisions[kept - 1]:
            kept -= 1
        lines = [decision_line(_decision_state(d, run.statement)) for d in run.decisions[kept:]]
        changes[DECISIONS] = Splice(ends[kept], b"".join(lines))
        ends = [*ends[:kept], *itertools.accumulate(map(len, lines), initial=ends[kept])]
        return replace(self, decisions=run.decisions, decision_ends=ends)


def _are_same(first: Sequence[object] | None, second: Sequence[object] | None) -> bool:
    if first is None or second is None:
        return False
    return len(first) == len(second) and all(map(operator.is_, first, second))


def pack_parts(parts: Mapping[str, Any]) -> dict[str, bytes]:
    return {k: v for name, state in parts.items() for k, v in pack_state(name, state).items()}


def _substance(blobs: Blobs) -> dict[str, Chunk]:
    return {name: blob for name, blob in blobs.items() if name.partition("/")[0] in _SUBSTANCE}


def saves_itself(blobs: Blobs) -> bool:
    """Whether the file was written through `checkpoint=`."""
    return bool(unpack_state("search", blobs)["autosave"])


def restore_own(blobs: Blobs, own: OwnParts) -> tuple[Any, dict[str, Any]]:
    """The regime model and the settings, which are all that may need the user's own parts."""
    saved = unpack_state("forecast", blobs)["regime_model"]
    model = own.model if saved is None else model_from_state(saved, own.emission, own.model)
    parts = {"surrogate": own.surrogate, "acquisition": own.acquisition}
    return model, with_own_parts(unpack_state("settings", blobs)["settings"], parts)


def restore(blobs: Blobs, regime_model: Any, options: dict[str, Any], device: torch.device) -> Run:
    chosen, forecast, search = (unpack_state(n, blobs) for n in ("settings", "forecast", "search"))
    statement = Statement.from_state(unpack_state("problem", blobs))
    settings = Settings(**options)
    source = InputSource(Forecaster(regime_model, settings), forecast["param_bounds"])
    source.forecaster.restore(forecast | {"series": unpack_state("series", blobs)})
    if "inputs" in blobs:  # formats 1 and 2 had only the regime model's forecasts
        source.restore(unpack_state("inputs", blobs))
    results = unpack_results(blobs[RESULTS])
    run = Run(
        statement,
        settings,
        source,
        device,
        Ledger.from_state(unpack_state("trials", blobs), results, search["num_settled"]),
        [_decision(json.loads(line), statement) for line in bytes(blobs[DECISIONS]).splitlines()],
        search["context"],
        chosen["notes"],
        search.get("simulated_for"),
    )
    run.planner.pool_rule.stage = search["surrogate_stage"]
    run.bank.restore(unpack_state("beliefs", blobs))
    return run


def decision_line(state: dict[str, Any]) -> bytes:
    text = json.dumps(state, separators=(",", ":"), default=operator.methodcaller("tolist"))
    return text.encode() + b"\n"


def _decision_state(decision: Decision | dict[str, Any], statement: Statement) -> dict[str, Any]:
    if isinstance(decision, dict):  # a panel's
        return decision
    return vars(decision) | {
        "x": statement.numbers(decision.x),
        "context": statement.context.numbers(decision.context, "context", strict=False),
    }


def _decision(state: dict[str, Any], statement: Statement) -> Decision:
    outputs = state["outputs"].items()
    state |= {name: np.array(state[name]) for name in ("regime_probs", "regime_means")}
    state |= {
        "x": statement.present(np.array(state["x"])),
        "interval": tuple(state["interval"]),
        "outputs": {name: Estimate(mean, tuple(interval)) for name, (mean, interval) in outputs},
        "context": statement.context.named(np.array(state["context"])),
        "advice": tuple(state["advice"]),
        "dates": tuple(state.get("dates", ())),
    }
    return Decision(**state)
