"""A simulation to run, the inputs that it runs under, and the outputs that it gives."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_regime.checks import read_count, read_numbers
from botorch_regime.data.frames import named_columns
from botorch_regime.forecast.draws import Draws, EvenDraws
from botorch_regime.forecast.forecast import Family

UNNAMED = "output"
MAX_OUTPUTS = 100
MOST_KEPT = 2000  # replications of one output; more are kept as this many quantiles
Sampler = Callable[[np.ndarray, Any, np.random.Generator], np.ndarray]
PathSampler = Callable[[int, np.random.Generator], np.ndarray]


class SimulationError(RuntimeError, ValueError):
    """A simulation raised or gave NaN. The message names the decision and the inputs.

    Example:
        >>> def simulate(x, inputs, n):
        ...     return 3 * np.minimum(x["order"], inputs.sample(n)) - x["order"]
        >>> space, options = {"order": Integer(0, 40)}, {"maximize": True, "simulator": simulate}
        >>> optimizer = RegimeOptimizer(RegimeRegression(), space, **options)
        >>> optimizer.observe([18, 22, 25, 19, 21, 17, 24, 20])
        >>> optimizer.simulator = lambda x, inputs, n: np.nan
        >>> try:
        ...     optimizer.decide()
        ... except SimulationError:
        ...     print("Mend the simulator, and decide again.")
        Mend the simulator, and decide again.
    """


class Output(NamedTuple):
    """One output of one simulation.

    Attributes:
        mean: It may be infinite.
        variance: The sample variance of the replications; NaN for one number.
        count: How many replications there were.
        replications: All of them in order, or past `MOST_KEPT` the means of that many equal
            groups by size. Empty if only a summary was given.
    """

    mean: float
    variance: float
    count: int  # type: ignore[assignment]
    replications: np.ndarray = np.empty(0)

    @classmethod
    def of(cls, values: np.ndarray) -> Output:
        """Summarise a vector of replications."""
        with np.errstate(all="ignore"):
            # Shifting makes the variance of equal values exactly zero.
            variance = float((values - values[0]).var(ddof=1)) if len(values) > 1 else math.nan
            mean, kept = float(values.mean()), values
            if len(values) > MOST_KEPT:
                kept = group_means(values, np.linspace(0, 1, MOST_KEPT + 1))
        return cls(mean, variance, len(values), kept if math.isfinite(mean) else np.empty(0))


Outcome = dict[str, Output]
"""A simulation's outputs by name; empty if it failed."""


def group_means(values: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The means of the sorted `values` between shares `edges`, which run from 0 to at most 1."""
    ordered = np.sort(values)
    middle = ordered[len(ordered) // 2]
    sums = np.r_[0, (ordered - middle).cumsum()] / len(ordered)
    return middle + np.diff(np.interp(edges, np.linspace(0, 1, len(sums)), sums)) / np.diff(edges)


def by_name(outputs: Any) -> Mapping[Any, Any] | None:
    """A dict of outputs, a list of those or a table of several, as a mapping; otherwise None."""
    if isinstance(outputs, Mapping):
        return outputs
    is_records = isinstance(outputs, list) and outputs and isinstance(outputs[0], Mapping)
    if is_records or len(getattr(outputs, "columns", ())) > 1:
        table = named_columns(outputs)
        return None if table is None else dict(table.items())
    return None


def read_outputs(outputs: Any, expected: int | None, source: str) -> Outcome:
    """Read one output or several by name, each one number or `expected` replications.

    With `expected` None, any number of replications will do.

    Raises:
        SimulationError: If a value is NaN.
        ValueError: If the outputs have another form.
    """
    named = by_name(outputs)
    if named is None:
        return {UNNAMED: _read_output(outputs, expected, f"The output of {source}")}
    if not 1 <= len(named) <= MAX_OUTPUTS or not all(isinstance(name, str) for name in named):
        raise ValueError(
            f"The outputs of {source} must be 1 to {MAX_OUTPUTS}, named by text; got "
            f"{list(named)!r:.80}."
        )
    return {
        name: _read_output(values, expected, f"The output {name!r} of {source}")
        for name, values in named.items()
    }


def _read_output(given: Any, expected: int | None, place: str) -> Output:
    values = read_numbers(given, place)
    is_vector = values.ndim < 2 or values.shape[1:] == (1,)
    if not is_vector or not values.size or values.size not in (1, expected or values.size):
        raise ValueError(
            f"{place} has shape {values.shape}. Return one number, or a vector of "
            f"{expected or 'its'} replications; for several outputs, a dict of those by name."
        )
    output = Output.of(values.ravel())
    is_infinite = math.isinf(output.mean) and np.isinf(values).any()
    if not is_infinite and (
        not math.isfinite(output.mean * output.mean) or output.variance == math.inf
    ):
        raise SimulationError(
            f"{place} holds NaN or overflowing values. Mend the simulator; with "
            "on_failure='skip' the optimizer avoids such points."
        )
    return output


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
        context: The values of the space's context, by name.
        rng: A generator for the simulator's other randomness. Trials that race share its numbers.
        dates: The labels of the stages that are played out. For dated data, those are dates.
    """

    dates: pd.Index = pd.Index([])
    _path: np.ndarray | None = None

    def __init__(
        self,
        sampler: Sampler,
        names: Sequence[str],
        values: np.ndarray,
        rng: np.random.Generator,
        context: Mapping[str, Any] | None = None,
        path_sampler: PathSampler | None = None,
    ) -> None:
        self._sampler, self._values, self._path_sampler = sampler, values.copy(), path_sampler
        self.params: dict[str, Any] = _Params(zip(names, values.tolist(), strict=True))
        self.context = dict(context or {})
        self.rng = rng

    def sample(self, size: int | tuple[int, ...] = ()) -> np.ndarray:
        """Draw an array of shape `size`, with a last axis of columns if the data have several."""
        return self._sampler(self._values, size, self.rng)

    def paths(self, n: int) -> np.ndarray:
        """Draw `n x horizon` inputs, with a last axis of columns if the data have several."""
        count = read_count(n, "n", 0)
        if self._path_sampler is None:
            return self.sample((count, 1))
        return self._path_sampler(count, self.rng)

    def path(self) -> np.ndarray:
        """One replication's inputs over the horizon, with an axis of columns if there are several.

        In a simulator without `n` it stays the same throughout a call. Elsewhere it is drawn anew.
        """
        return self.paths(1)[0] if self._path is None else self._path.copy()

    def along(self, path: np.ndarray) -> Inputs:
        """These inputs as one replication sees them. They share the generator."""
        other = copy.copy(self)
        other._path = path
        return other

    @staticmethod
    def under(
        family: Family,
        names: Sequence[str],
        params: np.ndarray,
        rng: np.random.Generator,
        context: Mapping[str, Any],
        num_replications: int,
        stream: int,
        is_balanced: bool,
    ) -> Inputs:
        """The inputs that one λ of a family gives. The last three are for `EvenDraws`."""
        if not isinstance(family, Draws):
            return Inputs(family.sample, names, params, rng, context)
        described = dict(zip(names, params.tolist(), strict=True))
        described |= {name: v for name, v in family.moments.items() if name not in described}
        values = np.array(list(described.values()))
        even = EvenDraws(family, num_replications, stream, is_balanced)
        return Inputs(even.sample, list(described), values, rng, context, even.paths)

    def __repr__(self) -> str:
        parts = [f"{name}={value:.6g}" for name, value in self.params.items()]
        return f"Inputs({', '.join(parts + [f'context={self.context}'] * bool(self.context))})"


@dataclass(frozen=True, eq=False)
class Trial:
    """One simulation to run: `simulator(trial.x, trial.inputs, trial.num_replications)`.

    Example:
        >>> def simulate(x, inputs, n):
        ...     return 3 * np.minimum(x["order"], inputs.sample(n)) - x["order"]
        >>> space, options = {"order": Integer(0, 40)}, {"maximize": True, "simulator": simulate}
        >>> optimizer = RegimeOptimizer(RegimeRegression(), space, **options)
        >>> optimizer.observe([18, 22, 25, 19, 21, 17, 24, 20])
        >>> (trial,) = optimizer.ask()
        >>> optimizer.tell(trial, simulate(trial.x, trial.inputs, trial.num_replications))

    Attributes:
        id: Its number within the run, by which `tell` knows it.
        x: The decision to simulate: a dict by name, or an array if the bounds were one.
        inputs: The input distribution to simulate under.
        num_replications: How many outputs to return.
        series: In a panel, the name of the series that it is for.
    """

    id: int
    x: Any
    inputs: Inputs
    num_replications: int
    series: Any = None


class TrialResult(NamedTuple):
    """A finished trial at a point of x, context and λ. It has no outputs if it failed."""

    id: int
    stage: int
    point: np.ndarray
    outputs: Outcome

    @property
    def failed(self) -> bool:
        return not self.outputs
