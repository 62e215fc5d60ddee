"""The input data of a benchmark, drawn by seed so that every method sees the same."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from botorch_regime.regimes import Emission


@dataclass(frozen=True)
class Stream:
    """One realisation of a problem's inputs, with what is known of the truth behind it.

    Attributes:
        data: One row a stage, oldest first.
        regimes: The true regime of each stage, or None for real data. As in a posterior, regimes
            are numbered from 0 by ascending mean.
        params: The true parameters, `R x k`, or None for real data.
        transitions: The true `R x R` transition matrix, or None where there is none.
    """

    data: pd.DataFrame
    regimes: np.ndarray | None = None
    params: np.ndarray | None = None
    transitions: np.ndarray | None = None


class MarkovSource:
    """Inputs from a Markov chain of regimes whose first regime is uniform.

    Args:
        params: The parameters of each regime, `R x k`, or `R` numbers when `k` is 1.
        transitions: The `R x R` transition matrix; rows sum to 1.
    """

    def __init__(self, params: ArrayLike, transitions: ArrayLike) -> None:
        self.params = _as_rows(params)
        self.transitions = np.asarray(transitions, dtype=float)
        count = len(self.params)
        if self.transitions.shape != (count, count):
            raise ValueError(
                f"transitions must be {count} x {count}, one row and column for each row of "
                f"params, but has shape {self.transitions.shape}."
            )
        if (self.transitions < 0).any() or not np.allclose(self.transitions.sum(axis=1), 1):
            raise ValueError("Each row of transitions must be non-negative and sum to 1.")

    def draw(self, emission: Emission, length: int, rng: np.random.Generator) -> Stream:
        """Return `length` stages. A longer stream of the same seed extends a shorter one."""
        chain_rng, data_rng = rng.spawn(2)
        regimes = np.empty(length, dtype=int)
        regimes[0] = chain_rng.integers(len(self.params))
        thresholds = self.transitions.cumsum(axis=1)[:, :-1]
        successors = (chain_rng.random(length)[:, None, None] > thresholds).sum(axis=-1)
        for stage in range(1, length):
            regimes[stage] = successors[stage, regimes[stage - 1]]
        labels = pd.Series(regimes, pd.RangeIndex(1, length + 1, name="stage"))
        return _generate(emission, self.params, labels, self.transitions, data_rng)


class LabelledSource:
    """Inputs generated under a given sequence of regimes.

    Args:
        params: The parameters of each regime, `R x k`, or `R` numbers when `k` is 1.
        labels: The row of `params` for each stage. Its index becomes that of the data.
    """

    def __init__(self, params: ArrayLike, labels: pd.Series) -> None:
        self.params = _as_rows(params)
        self.labels = pd.Series(labels)
        if not self.labels.isin(range(len(self.params))).all():
            raise ValueError(
                f"labels must be rows of params: whole numbers from 0 to {len(self.params) - 1}."
            )

    def draw(self, emission: Emission, length: int, rng: np.random.Generator) -> Stream:
        """Return the first `length` stages; only the inputs depend on the seed."""
        return _generate(emission, self.params, self.labels.iloc[:length], None, rng)


class RecordedSource:
    """Real inputs, the same under every seed.

    Args:
        data: One row a stage, oldest first.
    """

    def __init__(self, data: pd.DataFrame | pd.Series) -> None:
        self.data = pd.DataFrame(data)

    def draw(self, emission: Emission, length: int, rng: np.random.Generator) -> Stream:
        """Return the first `length` stages."""
        return Stream(self.data.iloc[:length])


Source = MarkovSource | LabelledSource | RecordedSource


def _as_rows(params: ArrayLike) -> np.ndarray:
    values = np.asarray(params, dtype=float)
    return values.reshape(len(values), -1)


def _generate(
    emission: Emission,
    params: np.ndarray,
    labels: pd.Series,
    transitions: np.ndarray | None,
    rng: np.random.Generator,
) -> Stream:
    """Draw each stage's input under its row of `params`, then renumber the regimes by mean."""
    regimes = labels.to_numpy(dtype=int)
    length = len(regimes)
    # A generator for each regime keeps a stage's input independent of the stream's length.
    generators = rng.spawn(len(params))
    draws = [emission.sample(row, length, own) for row, own in zip(params, generators, strict=True)]
    values = np.reshape(draws, (len(params), length, -1))[regimes, np.arange(length)]
    width = values.shape[1]
    columns = ["input"] if width == 1 else [f"input{i}" for i in range(width)]
    data = pd.DataFrame(values, index=labels.index, columns=columns)

    order = np.argsort(params[:, 0], kind="stable")
    reordered = None if transitions is None else transitions[np.ix_(order, order)]
    return Stream(data, np.argsort(order)[regimes], params[order], reordered)
