"""What a fit leaves besides its draws. These are immutable values."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from botorch_regime.regimes.inference.gibbs import Chains, Gibbs


@dataclass(frozen=True, eq=False)
class SamplerState:
    """All that the next stage's fit starts from.

    Attributes:
        chains: Where the chains stopped, under their own labels.
        seen: The number of stages that they were fitted to; zero if those were other data.
        searched: The number of stages at the last search among modes.
        extras: What one kind of sampler adds, such as the step sizes of NUTS.
        fit: The mean log-likelihood of a stage at the last search.
        warned: The topics that this run has been warned of already.
    """

    chains: Chains
    seen: int = 0
    searched: int = 0
    extras: Mapping[str, Any] = field(default_factory=dict)
    fit: float | None = None
    warned: tuple[str, ...] = ()

    def chains_for(self, gibbs: Gibbs) -> Chains:
        """Copies of the chains, inside the priors of the fit that goes on from them."""
        return Chains(gibbs.admit(self.chains.params), self.chains.transitions.copy())

    def to_state(self) -> dict[str, Any]:
        """The state as arrays and JSON scalars."""
        own = {
            "seen": self.seen,
            "searched": self.searched,
            "fit": self.fit,
            "warned": list(self.warned),
        }
        return copy.deepcopy({**self.chains._asdict(), **self.extras, **own})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> SamplerState:
        """Undo `to_state`."""
        rest = copy.deepcopy(state)
        chains = Chains(rest.pop("params"), rest.pop("transitions"))
        seen, searched = rest.pop("seen"), rest.pop("searched")
        fit, warned = rest.pop("fit", None), tuple(rest.pop("warned", ()))  # not in format 1
        return cls(chains, seen, searched, rest, fit, warned)


@dataclass(frozen=True, eq=False)
class FitRecord:
    """How a posterior was sampled.

    Attributes:
        traces: Label-free quantities for diagnostics, ``(1 + k) x draws x chains``.
        state: Where the sampler stopped.
        strays: The (row, column) of each value that the fit treated as missing, ``n x 2``.
        first: The regimes in which the series could begin; None for all.
    """

    traces: np.ndarray
    state: SamplerState
    strays: np.ndarray
    first: np.ndarray | None

    def to_state(self) -> dict[str, Any]:
        """The record as arrays and JSON scalars."""
        arrays = copy.deepcopy({"traces": self.traces, "strays": self.strays, "first": self.first})
        return {**arrays, "resume": self.state.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> FitRecord | None:
        """Undo `to_state`; None for a posterior that was saved without a record."""
        if state.get("resume") is None:
            return None
        strays = np.array(state.get("strays", []), dtype=np.int64).reshape(-1, 2)
        resume = SamplerState.from_state(state["resume"])
        return cls(np.array(state["traces"]), resume, strays, copy.copy(state.get("first")))
