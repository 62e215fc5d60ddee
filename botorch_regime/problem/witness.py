"""Notice that the simulator has changed, by running an old trial again.

A trial's seed reproduces it, so one call shows that nothing has changed. A simulator with
randomness of its own never repeats itself, and is compared within its noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import stdtr

from botorch_regime.data.labels import index_from_state, index_to_state
from botorch_regime.forecast.draws import Draws
from botorch_regime.problem.trials import Outcome, Output, Trial

_ROUNDING = 1e-7  # relative
_CHANCE = 1e-3  # that replications of an unchanged simulator differ from the old ones so much
_MOST_RUNS = 8
# The old mean must lie so many sds from the new ones. A single number can be a rare event.
_SDS_IF_REPLICATED = 5.0
_SDS_IF_SINGLE = 30.0


@dataclass(frozen=True, eq=False)
class Witness:
    """A finished trial, with what it takes to run it again.

    Attributes:
        draws: Those that it ran under, if λ is a summary.
        first_inputs: What its inputs gave first. If they now give others, it proves nothing.
        is_seeded: False once the simulator has shown randomness of its own.
    """

    trial_id: int
    num_replications: int
    draws: Draws | None
    dates: pd.Index
    first_inputs: np.ndarray
    is_seeded: bool = True

    def to_state(self) -> dict[str, Any]:
        draws = self.draws and self.draws.to_state()
        return vars(self) | {"draws": draws, "dates": index_to_state(self.dates)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Self:
        draws = state["draws"] and Draws(**state["draws"])
        fields: dict[str, Any] = state | {"draws": draws, "dates": index_from_state(state["dates"])}
        return cls(**fields)


def first_inputs(trial: Trial) -> np.ndarray:
    """A few of its replications' draws, and a few more. They use up its random stream's start."""
    even = trial.inputs.sample(trial.num_replications)[:8]
    return np.concatenate([even, trial.inputs.sample(8)], dtype=float)


def find_change(old: Outcome, rerun: Callable[[], Outcome], is_seeded: bool) -> tuple[str, bool]:
    """How a trial's outputs have changed, in words, if they have; and whether it `is_seeded`."""
    runs = [rerun()]
    suspects = [n for n in old if n in runs[0] and not _are_close(old[n].mean, runs[0][n].mean)]
    while len(runs) < _MOST_RUNS:
        # On one seed, the least difference is a change. Otherwise it must be beyond chance.
        suspects = [n for n in suspects if is_seeded or _is_unlike(old[n], runs[0][n], len(old))]
        if not suspects:
            break
        runs.append(rerun())
        suspects = [name for name in suspects if name in runs[-1]]
        is_seeded &= all(_are_close(runs[0][name].mean, runs[-1][name].mean) for name in suspects)
        is_last = len(runs) == _MOST_RUNS
        suspects = [
            name
            for name in suspects
            if _stands_apart(old[name], [run[name].mean for run in runs], is_seeded, is_last)
        ]
    if not suspects:
        return "", is_seeded
    name = suspects[0]
    return f"{name} was {old[name].mean:.6g} and is now {runs[0][name].mean:.6g}", is_seeded


def _are_close(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_ROUNDING)


def _is_unlike(old: Output, new: Output, num_outputs: int) -> bool:
    """Whether two means differ by more than chance, or have no replications to tell that by."""
    if not old.count == new.count > 1 or not math.isfinite(old.mean - new.mean):
        return True
    variance = old.variance + new.variance
    if len(old.replications) == old.count:
        # Replications on one seed are pairs, whose differences show even a slight change.
        variance = float((new.replications - old.replications).var(ddof=1))
    score = abs(new.mean - old.mean) / math.sqrt(variance / old.count + 1e-300)
    return bool(2 * stdtr(old.count - 1, -score) < _CHANCE / num_outputs)


def _stands_apart(old: Output, means: list[float], is_seeded: bool, is_last: bool) -> bool:
    """Whether the old mean lies outside the scatter of the new ones, which few runs overstate."""
    if all(_are_close(mean, means[0]) for mean in means):
        return is_seeded or old.count > 1
    if not np.isfinite([old.mean, *means]).all():
        return False
    sds = _SDS_IF_REPLICATED if old.count > 1 else _SDS_IF_SINGLE
    needed = sds if is_last else sds / 3
    return bool(abs(old.mean - np.mean(means)) > needed * np.std(means, ddof=1))
