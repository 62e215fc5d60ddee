"""Two ways to decide that simulate nothing, to measure the others against."""

from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.benchmarks.baselines import TrueParameters
from botorch_regime.benchmarks.problem import Problem


class Oracle:
    """The exact optimum under the true parameters: no method has a lower expected GAP."""

    def __init__(self, problem: Problem, seed: int, **options: Any) -> None:
        _refuse_options("oracle", options)
        self._problem = problem
        self._model = TrueParameters(problem)
        self._observed: list[pd.DataFrame] = []

    def observe(self, data: pd.DataFrame) -> None:
        self._observed.append(data)

    def decide(self) -> np.ndarray:
        truth = self._model.fit(pd.concat(self._observed))
        return self._problem.optimum(truth.weights, truth.params)[0]


class EqualWeights:
    """The same weight for each asset of a portfolio, whatever the data."""

    def __init__(self, problem: Problem, seed: int, **options: Any) -> None:
        _refuse_options("equal", options)
        if problem.realised_return is None:
            raise ValueError(
                f"Equal weights apply to the portfolio problems, not to {problem.name}."
            )
        self._width = np.shape(problem.bounds)[1]

    def observe(self, data: pd.DataFrame) -> None:
        """Ignore the data."""

    def decide(self) -> np.ndarray:
        # The last asset takes what the others leave.
        return np.full(self._width, 1 / (self._width + 1))


def _refuse_options(method: str, options: dict[str, Any]) -> None:
    if options:
        raise ValueError(f"The method {method} simulates nothing. Leave out: {', '.join(options)}.")
