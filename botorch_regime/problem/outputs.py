"""What a simulation gives: its named outputs, each with its replications."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from botorch_regime.checks import read_numbers
from botorch_regime.data.frames import named_columns

UNNAMED = "output"
MAX_OUTPUTS = 100
MOST_KEPT = 2000  # replications of one output; more are kept as this many quantiles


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
