"""Score RegimeRegression on synthetic series, where the best possible forecast is known.

    python scripts/forecast_truth.py [--seeds 5] [--totals FILE.csv ...]

Each figure is a cost over that of the forecaster who knows the truth, from row 300 of 1,000 on.
`--totals` also gives, for each table of several columns, how often the 90% interval of the
columns' total held it.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from score_forecasts import LEVELS, cost, read_series_file

from botorch_regime.benchmarks import get_problem
from botorch_regime.benchmarks.streams import MarkovSource
from botorch_regime.regimes import Exponential, Normal, Poisson, RegimeRegression

ROWS, START = 1_000, 300


def streams() -> Iterator[tuple[str, object, MarkovSource]]:
    for name in ("exponential", "gaussian", "revenue", "multimodal", "lot-size"):
        problem = get_problem(name)
        yield name, problem.emission, problem.source
    for stay in (0.8, 0.95):
        source = MarkovSource([20.0, 45.0], [[stay, 1 - stay], [1 - stay, stay]])
        yield f"Poisson at 20 or 45, staying with {stay}", Poisson(), source


def members(emission, means: np.ndarray):
    """The true distribution of each regime, in SciPy."""
    if isinstance(emission, Normal):
        return stats.norm(means, emission.sd)
    return stats.expon(scale=means) if isinstance(emission, Exponential) else stats.poisson(means)


def known_filter(values: np.ndarray, regimes, transitions: np.ndarray) -> np.ndarray:
    """The quantiles of the filter that knows the parameters."""
    is_count = hasattr(regimes, "pmf")
    density = (regimes.pmf if is_count else regimes.pdf)(values[:, None])
    low, high = regimes.ppf(1e-4).min(), regimes.ppf(1 - 1e-4).max()
    grid = np.arange(low, high + 1) if is_count else np.linspace(low, high, 4_000)
    table, weights, rows = regimes.cdf(grid[:, None]), np.full(len(transitions), 1.0), []
    for row in density:
        weights = weights / weights.sum()
        rows.append(grid[np.searchsorted(table @ weights, LEVELS)])
        weights = (weights * row) @ transitions
    return np.array(rows)


def ratio(values: np.ndarray, best: np.ndarray, covariates=None) -> float:
    ours = RegimeRegression().quantile_forecasts(values, LEVELS, start=START, covariates=covariates)
    return cost(values[START:], ours.to_numpy()) / cost(values[START:], best[START:])


def stream_ratio(emission, source: MarkovSource, seed: int) -> float:
    values = source.draw(emission, ROWS, np.random.default_rng(seed)).data.to_numpy()[:, 0]
    regimes = members(emission, source.params[:, 0])
    return ratio(values, known_filter(values, regimes, source.transitions))


def own_forecast_ratio(level: float, persistence: float, seed: int) -> float:
    """Poisson counts whose mean is 1.3 times a forecast that the user supplies."""
    rng, swings = np.random.default_rng(seed), np.zeros(ROWS)
    for t in range(1, ROWS):
        swings[t] = persistence * swings[t - 1] + rng.normal(0, np.sqrt(1 - persistence**2))
    forecast = level * np.exp(0.7 * swings)
    best = stats.poisson(1.3 * forecast[:, None]).ppf(LEVELS)
    return ratio(rng.poisson(1.3 * forecast).astype(float), best, {"forecast": forecast})


def total_coverage(table: pd.DataFrame) -> float:
    posterior, held = None, []
    for seen in range(min(START, len(table) // 2), len(table)):
        posterior = RegimeRegression().fit(table.iloc[:seen], 50, seen, posterior)
        low, high = np.quantile(posterior.sample(1_000, seen).sum(axis=1), [0.05, 0.95])
        held.append(low <= table.iloc[seen].sum() <= high)
    return float(np.mean(held))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--totals", type=Path, nargs="*", default=[])
    arguments = parser.parse_args()
    seeds, ratios = range(arguments.seeds), {}
    for name, emission, source in streams():
        ratios[name] = [stream_ratio(emission, source, seed) for seed in seeds]
    for level, persistence in ((3, 0.0), (50, 0.0), (50, 0.95), (2_000, 0.8)):
        name = f"own forecast near {level}, autocorrelation {persistence}"
        ratios[name] = [own_forecast_ratio(level, persistence, seed) for seed in seeds]
    print(pd.DataFrame(ratios).agg(["mean", "max"]).T.round(3).to_string())
    for path in arguments.totals:
        held = total_coverage(read_series_file(path))
        print(f"{path.stem}: the 90% interval held the total {held:.1%} of the time")


if __name__ == "__main__":
    main()
