"""The paper's Section 4 by experiment: the Bayesian objective's error as the series grows."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from botorch_regime.benchmarks import Problem
from botorch_regime.benchmarks.baselines import TrueParameters, within_box
from botorch_regime.regimes import RegimeHMM
from study_parts.plan import Config
from study_parts.results import Estimate, Runs, bootstrap

LENGTHS = (100, 400, 1600, 6400, 25_600)
QUICK_LENGTHS = (25, 50)
QUANTITIES = {"objective": "objective at a fixed x", "optimum": "optimal value"}


def errors(problem: Problem, seed: int, lengths: tuple[int, ...]) -> pd.DataFrame:
    """The errors after each length of one series, with exact z, so that no GP is involved."""
    stream = problem.stream(seed, max(lengths))
    model = RegimeHMM(problem.emission, problem.num_regimes)
    x = np.asarray(problem.bounds).T @ [0.25, 0.75]
    rows = []
    for length in lengths:
        data = stream.data.iloc[:length]
        posterior = within_box(model.fit(data, seed=seed))
        true = TrueParameters(problem).fit(data)
        draws, truth = (posterior.weights, posterior.params), (true.weights, true.params)
        best_x, best = problem.optimum(*draws)
        by_draw = [problem.objective([x, best_x], *draw) for draw in zip(*draws, strict=True)]
        rows.append(
            {
                "objective": (problem.objective(x, *draws) - problem.objective(x, *truth))[0],
                "optimum": best - problem.optimum(*truth)[1],
                **dict(zip(("objective_sd", "optimum_sd"), np.std(by_draw, axis=0), strict=True)),
            }
        )
    return pd.DataFrame(rows, index=pd.Index(lengths, name="length"))


def collect(runs: Runs, problem: str, column: str) -> pd.DataFrame:
    """One row for each series and one column for each length."""
    tables = runs.tables(Config(problem, "theory"))
    return pd.DataFrame({seed: table[column] for seed, table in tables.items()}).T


def root_mean_square(errors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.mean(errors**2, axis=0))


def slope(errors: pd.DataFrame) -> Estimate:
    """The slope of log root-mean-square error against log length; the theory says -0.5."""
    log_lengths = np.log(errors.columns.to_numpy(dtype=float))
    return bootstrap(
        lambda rows: np.polyfit(log_lengths, np.log(root_mean_square(rows)), 1)[0],
        errors.to_numpy(),
    )


def normality(errors: pd.DataFrame) -> float:
    """Shapiro and Wilk's p-value at the longest length."""
    return stats.shapiro(errors.iloc[:, -1]).pvalue if len(errors) >= 3 else np.nan
