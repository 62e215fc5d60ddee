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
    """

    chains: Chains
    seen: int = 0
    searched: int = 0
    extras: Mapping[str, Any] = field(default_factory=dict)

    def chains_for(self, gibbs: Gibbs) -> Chains:
        """Copies of the chains, inside the priors of the fit that goes on from them."""
        return Chains(gibbs.admit(self.chains.params), self.chains.transitions.copy())

    def to_state(self) -> dict[str, Any]:
        """The state as arrays and JSON scalars."""
        own = {"seen": self.seen, "searched": self.searched}
        return copy.deepcopy({**self.chains._asdict(), **self.extras, **own})

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> SamplerState:
        """Undo `to_state`."""
        rest = copy.deepcopy(state)
        chains = Chains(rest.pop("params"), rest.pop("transitions"))
        return cls(chains, rest.pop("seen"), rest.pop("searched"), rest)


@dataclass(frozen=True, eq=False)
class FitRecord:
    """How a posterior was sampled.

    Attributes:
        traces: Label-free quantities for diagnostics, ``(1 + k) x draws x chains``.
        state: Where the sampler stopped.
    """

    traces: np.ndarray
    state: SamplerState

    def to_state(self) -> dict[str, Any]:
        """The record as arrays and JSON scalars."""
        return {"traces": self.traces.copy(), "resume": self.state.to_state()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> FitRecord | None:
        """Undo `to_state`; None for a posterior that was saved without a record."""
        if state.get("resume") is None:
            return None
        return cls(np.array(state["traces"]), SamplerState.from_state(state["resume"]))
