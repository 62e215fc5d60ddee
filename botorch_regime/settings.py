"""The optimizer's scalar settings, their limits, and the random streams of its seed."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import timedelta
from enum import IntEnum
from numbers import Real
from typing import Any

import numpy as np
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.checks import check_choice, read_count, read_horizon

OwnSurrogate = Callable[[Tensor, Tensor, Tensor | None], Model]
OwnAcquisition = Callable[[Model, Tensor, Tensor], AcquisitionFunction]
_OWN = "own"  # what a checkpoint holds in place of a function

_COUNT_LIMITS = {
    "budget": (0, 100_000),
    "num_replications": (1, None),
    "num_samples": (1, 10_000),
    "num_initial": (0, 1_000),
    "batch_size": (1, 1_000),
    "max_points": (8, 10_000),
    "seed": (0, None),
}
# The others define the run, or the shape of its surrogate.
_ADJUSTABLE = (
    "budget",
    "num_replications",
    "acquisition",
    "search",
    "batch_size",
    "on_failure",
    "timeout",
    "progress",
)


class RandomStream(IntEnum):
    """What a random stream is for. Checkpoints rely on these numbers."""

    POSTERIOR = 0
    DESIGN = 1
    POOL = 2
    TRIAL = 3
    DECISION = 4
    PROPOSAL = 5
    PATHS = 7
    FIT = 8
    CHECK = 9
    RACE = 10
    SHARED = 11
    PRICES = 12


@dataclass
class Settings:
    """See `RegimeOptimizer` for the meaning of each.

    Attributes:
        maximize: None, but in the copy that the objective's own GP is given.
        is_summarised: Whether λ is only a summary of the stage's `Draws`, under all of which each
            trial runs. Otherwise a trial runs under one λ of a family. Once true, it stays so,
            since all points must have the same columns.
    """

    budget: int
    num_replications: int
    seed: int
    acquisition: str | OwnAcquisition
    search: str
    num_samples: int
    num_initial: int
    batch_size: int
    max_points: int
    memory: str
    on_failure: str
    progress: bool
    timeout: float | None = None
    maximize: bool | None = None
    surrogate: str | OwnSurrogate = "fast"
    horizon: int | None = None
    is_summarised: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.progress, bool | np.bool_):
            raise TypeError(f"`progress` must be True or False; got {self.progress!r}.")
        self.progress = bool(self.progress)
        self.timeout = _read_timeout(self.timeout)
        for name, limits in _COUNT_LIMITS.items():
            setattr(self, name, read_count(getattr(self, name), name, *limits))
        self.horizon = read_horizon(self.horizon)
        self.is_summarised |= self.horizon is not None
        _check_part(
            self.acquisition, "acquisition", ["ei", "kg", "random"], "model, weights, params"
        )
        _check_part(self.surrogate, "surrogate", ["fast", "joint"], "X, Y, Yvar")
        check_choice(self.search, "search", ["pool", "optimize_acqf"])
        check_choice(self.memory, "memory", ["sparse", "window"])
        check_choice(self.on_failure, "on_failure", ["raise", "skip"])

    def adjust(self, changes: dict[str, Any]) -> None:
        """Make all the changes or, if one is refused, none."""
        for name in changes.keys() - set(_ADJUSTABLE):
            allowed = ", ".join(("objective", *_ADJUSTABLE))
            raise ValueError(f"`{name}` cannot be changed in a run; {allowed} can.")
        vars(self).update(vars(replace(self, **changes)))

    @property
    def sign(self) -> float:
        """Turns the objective into one to maximise; zero for any other quantity."""
        return 0.0 if self.maximize is None else 1.0 if self.maximize else -1.0

    def rng(self, stream: RandomStream, *counters: int) -> np.random.Generator:
        """A generator that depends on the seed and the counters alone, so none needs saving."""
        key = (int(stream), *counters)
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=key))

    def to_state(self) -> dict[str, Any]:
        return {name: _OWN if callable(value) else value for name, value in vars(self).items()}


def with_own_parts(state: dict[str, Any], parts: dict[str, Any]) -> dict[str, Any]:
    """Saved settings with the user's functions, by the names of their arguments, put back."""
    for name, part in parts.items():
        if state.get(name) == _OWN and part is None:
            raise ValueError(
                f"The run was saved with a `{name}` of your own, and loading runs no code from "
                f"the file. Pass the same function again as {name}=."
            )
    if parts["surrogate"] is not None and state.get("surrogate") not in (_OWN, parts["surrogate"]):
        raise ValueError(
            f"The run was saved with surrogate={state.get('surrogate', 'fast')!r}, which cannot "
            "change. Leave `surrogate` out, or start a new run and use `add_simulations`."
        )
    return state | {name: part for name, part in parts.items() if part is not None}


def _check_part(part: object, name: str, choices: list[str], arguments: str) -> None:
    if not callable(part):
        check_choice(part, name, choices)
        return
    try:
        inspect.signature(part).bind(None, None, None)
    except TypeError as error:
        raise TypeError(f"`{name}` must be a function of ({arguments}): {error}.") from None


def _read_timeout(timeout: object) -> float | None:
    seconds = timeout.total_seconds() if isinstance(timeout, timedelta) else timeout
    if seconds is None:
        return None
    if isinstance(seconds, bool | np.timedelta64) or not isinstance(seconds, Real):
        raise TypeError(f"`timeout` must be a number of seconds, or None; got {timeout!r}.")
    if not float(seconds) > 0:
        raise ValueError(f"`timeout` must be above 0 seconds, or None for no limit; got {timeout}.")
    return float(seconds)
