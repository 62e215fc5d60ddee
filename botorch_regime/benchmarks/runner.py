"""Run one method on one problem, and score its decisions with the exact objective."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from botorch_regime.benchmarks.catalog import get_problem
from botorch_regime.benchmarks.methods import METHODS, Method
from botorch_regime.benchmarks.problem import Problem
from botorch_regime.benchmarks.streams import Stream


@dataclass(frozen=True)
class Result:
    problem: Problem
    stream: Stream
    optimizer: Any
    table: pd.DataFrame

    @property
    def solver_regret(self) -> float:
        if not {"regret", "exact_gap"} <= set(self.table):
            return float("nan")
        return float(self.table["regret"].sum() / self.table["exact_gap"].sum())


def run(
    problem: str | Problem,
    method: str | Method = "rsobso",
    seed: int = 0,
    stages: int | None = None,
    *,
    progress: bool = False,
    **optimizer_options: Any,
) -> Result:
    problem = get_problem(problem) if isinstance(problem, str) else problem
    build = METHODS[method] if isinstance(method, str) else method
    stream = problem.stream(seed, stages)
    optimizer = build(problem, seed=seed, **optimizer_options)
    rows = []
    seen = 0
    for stage in tqdm(range(problem.history, len(stream.data)), disable=not progress):
        optimizer.observe(stream.data.iloc[seen:stage])
        seen = stage
        x = optimizer.decide().x
        draws = optimizer.posterior.weights, optimizer.posterior.params
        exact_x, best = problem.optimum(*draws)
        row = {f"x{i}": value for i, value in enumerate(x)}
        row["regret"] = problem.sign * (problem.objective(x, *draws)[0] - best)
        if stream.regimes is not None and stream.params is not None:
            truth = stream.params[stream.regimes[stage]]
            gaps = problem.objective([x, exact_x], [1], truth) - problem.optimum([1], truth)[1]
            row["gap"], row["exact_gap"] = problem.sign * np.asarray(gaps)
        rows.append(row)
    return Result(
        problem, stream, optimizer, pd.DataFrame(rows, stream.data.index[problem.history :])
    )
