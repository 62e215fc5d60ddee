"""A simulation to run, the inputs that it runs under, and the reading of its output."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_regime.checks import read_numbers

Sampler = Callable[[np.ndarray, Any, np.random.Generator], np.ndarray]


class SimulationError(RuntimeError, ValueError):
    """A simulation raised, or gave NaN or infinite output. The message names x and λ."""


class _Params(dict[str, float]):
    """Parameters by name. With several data columns, "mean" gathers "mean[0]", "mean[1]", ..."""

    def __missing__(self, name: str) -> np.ndarray:
        values = [value for key, value in self.items() if key.startswith(f"{name}[")]
        if not values:
            raise KeyError(f"{name!r} is no parameter of this family; it has {list(self)}")
        return np.array(values)

    def get(self, name: str, default: Any = None) -> Any:
        try:
            return self[name]
        except KeyError:
            return default


class Inputs:
    """The input distribution that one simulation runs under.

    Attributes:
        params: Its parameters by name, such as `params["mean"]`. With several data columns,
            `params["mean[0]"]` is one column's and `params["mean"]` an array of them all.
        rng: A generator of this simulation's own, for the simulator's other randomness.
    """

    def __init__(
        self, sampler: Sampler, names: Sequence[str], values: np.ndarray, rng: np.random.Generator
    ) -> None:
        self._sampler, self._values = sampler, values.copy()
        self.params: dict[str, Any] = _Params(zip(names, values.tolist(), strict=True))
        self.rng = rng

    def sample(self, size: int | tuple[int, ...] = ()) -> np.ndarray:
        """Draw an array of shape `size`, with a last axis of columns if the data have several."""
        return self._sampler(self._values, size, self.rng)

    def __repr__(self) -> str:
        return f"Inputs({', '.join(f'{k}={v:.6g}' for k, v in self.params.items())})"


@dataclass(frozen=True, eq=False)
class Trial:
    """One simulation to run: `simulator(trial.x, trial.inputs, trial.num_replications)`.

    Attributes:
        id: Its number within the run, by which `tell` knows it.
        x: The decision to simulate.
        inputs: The input distribution to simulate under.
        num_replications: How many outputs to return.
    """

    id: int
    x: np.ndarray
    inputs: Inputs
    num_replications: int


Simulator = Callable[[np.ndarray, Inputs, int], Any]
Outcome = tuple[float, float, int]
"""The mean, sample variance (NaN for one number) and count of a simulation's replications."""


def describe(trial: Trial) -> str:
    """Name a trial in a message."""
    return f"trial {trial.id} at x={trial.x.tolist()}, λ={dict(trial.inputs.params)}"


def read_outputs(outputs: Any, expected: int | None, source: str) -> Outcome:
    """Summarise one number, or `expected` replications (any number of them if it is None)."""
    values = read_numbers(outputs, f"The output of {source}")
    is_vector = values.ndim < 2 or values.shape[1:] == (1,)
    if not is_vector or not values.size or values.size not in (1, expected or values.size):
        raise ValueError(
            f"The output of {source} has shape {values.shape}. Return one number, or a vector "
            f"of {expected or 'its'} replications."
        )
    with np.errstate(all="ignore"):
        mean = float(values.mean())
        # Shifting makes the variance of equal values exactly zero.
        variance = float((values - values.flat[0]).var(ddof=1)) if values.size > 1 else np.nan
    if not np.isfinite(mean * mean) or np.isinf(variance):
        raise SimulationError(
            f"The output of {source} holds NaN, infinite or overflowing values. Mend the "
            "simulator; with on_failure='skip' the optimizer avoids such points."
        )
    return mean, variance, values.size


def simulate(simulator: Simulator, trial: Trial) -> Outcome:
    """Run one trial; this is what an executor's workers are given."""
    try:
        outputs = simulator(trial.x.copy(), trial.inputs, trial.num_replications)
    except Exception as error:
        raise SimulationError(
            f"The simulator raised {type(error).__name__} in {describe(trial)}: {error}"
        ) from error
    except BaseException as interruption:
        interruption.add_note(f"The simulator was interrupted in {describe(trial)}.")
        raise
    return read_outputs(outputs, trial.num_replications, describe(trial))
