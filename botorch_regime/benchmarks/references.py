"""Two ways to decide that simulate nothing, to measure the others against."""

import numpy as np
import pandas as pd

from botorch_regime.benchmarks.baselines import TrueParameters
from botorch_regime.benchmarks.problem import Problem


class Oracle:
    """The exact optimum under the true parameters: no method has a lower expected GAP."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._model = TrueParameters(problem)
        self._observed: list[pd.DataFrame] = []

    def observe(self, data: pd.DataFrame) -> None:
        self._observed.append(data)

    def decide(self) -> np.ndarray:
        truth = self._model.fit(pd.concat(self._observed))
        return self._problem.optimum(truth.weights, truth.params)[0]


class FixedDecision:
    """The same decision, whatever the data."""

    def __init__(self, x: np.ndarray) -> None:
        self._x = x

    def observe(self, data: pd.DataFrame) -> None:
        """Ignore the data."""

    def decide(self) -> np.ndarray:
        return self._x
