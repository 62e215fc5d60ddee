"""A best decision of which nothing around it gives a hint."""

import numpy as np

from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.problems.stress.common import box, of_demand


def needle() -> Problem:
    """A bowl, with a well on its side that is about a fortieth of the range wide."""

    def cost(X: np.ndarray, demand: np.ndarray) -> np.ndarray:
        well = 12 * np.exp(-np.square((X - 7.3) / 0.07))
        return np.asarray(20 + np.square(X - demand / 10) / 8 - well)

    return of_demand("needle-1", cost, box(0, 10, 1), [7.3], 0.1)
