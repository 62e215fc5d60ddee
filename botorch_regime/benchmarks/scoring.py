"""Score a run's decisions with the exact objective."""

from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.benchmarks.baselines import TrueParameters
from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.streams import Stream
from botorch_regime.regimes import RegimePosterior


class Scorer:
    """Makes the rows of a run's table; `Result.table` describes the columns."""

    def __init__(self, problem: Problem, stream: Stream) -> None:
        self._problem = problem
        self._stream = stream
        params = () if stream.params is None else stream.params
        self._best_by_regime = [problem.optimum([1], row)[1] for row in params]

    def row(self, stage: int, decision: Any, posterior: RegimePosterior | None) -> dict[str, Any]:
        """Score the decision made for the stage at this position of the stream.

        Args:
            stage: The number of stages observed before the decision.
            decision: A `Decision`, or just its x.
            posterior: The draws that the decision was optimised for, if z applies to them.
        """
        problem, stream = self._problem, self._stream
        x = np.asarray(getattr(decision, "x", decision), dtype=float)
        width = np.shape(problem.bounds)[1]
        if x.shape != (width,):
            raise ValueError(f"A decision must be {width} numbers, but has shape {x.shape}.")
        inputs = stream.data.iloc[stage]
        row: dict[str, Any] = {} if stream.regimes is None else {"regime": stream.regimes[stage]}
        row |= inputs.to_dict() | {f"x{i}": value for i, value in enumerate(x)}
        if hasattr(decision, "interval"):
            row["predicted"], (row["lower"], row["upper"]) = decision.mean, decision.interval
        if stream.transitions is not None:
            truth = TrueParameters(problem).fit(stream.data.iloc[:stage])
            row["true_objective"] = problem.objective(x, truth.weights, truth.params)[0]
            if "lower" in row:
                row["covered"] = row["lower"] <= row["true_objective"] <= row["upper"]
        if problem.realised_return is not None:
            row["return"] = problem.realised_return(x, inputs.to_numpy())
        row |= self._gap("gap", stage, x)
        if posterior is not None:
            exact_x, best = problem.optimum(posterior.weights, posterior.params)
            reached = problem.objective(x, posterior.weights, posterior.params)[0]
            row["regret"] = problem.sign * (reached - best)
            row |= self._gap("exact_gap", stage, exact_x)
            row["num_regimes"] = posterior.num_regimes
        return row

    def _gap(self, column: str, stage: int, x: np.ndarray) -> dict[str, float]:
        if self._stream.regimes is None or self._stream.params is None:
            return {}
        regime = self._stream.regimes[stage]
        value = self._problem.objective(x, [1], self._stream.params[regime])[0]
        return {column: self._problem.sign * (value - self._best_by_regime[regime])}


def solver_regret(table: pd.DataFrame) -> float:
    """The summed regret as a share of the exact optimiser's summed GAP, or NaN without one."""
    if "exact_gap" not in table or table["exact_gap"].sum() <= 0:
        return float("nan")
    return float(table["regret"].sum() / table["exact_gap"].sum())


def cumulative_return(table: pd.DataFrame) -> pd.Series:
    """The compounded return in percent, up to each stage."""
    return 100 * ((1 + table["return"] / 100).cumprod() - 1)
