"""Time RegimeRegression beside AutoARIMA, and as its series grows.

    python scripts/forecast_speed.py

The series is made here: daily counts with a wandering level, a weekly pattern and a price. Each
short time is the least of a few runs, after one that compiles. Needs statsforecast.
"""

from __future__ import annotations

import time
import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy import signal
from statsforecast.models import AutoARIMA, AutoETS

from botorch_regime import RegimeRegression


def shop(rows: int, step: str = "D") -> tuple[pd.Series, pd.DataFrame]:
    """Sales, and prices that run one stage further."""
    rng, dates = np.random.default_rng(0), pd.date_range("2010-01-04", periods=rows + 1, freq=step)
    level = signal.lfilter([1], [1, -0.98], rng.normal(0, 0.03, rows + 1))
    price = rng.uniform(1, 1.5, rows + 1)
    mean = 80 * np.exp(level) * (1 + 0.5 * (dates.day_of_week >= 5)) / price
    sales = pd.Series(rng.poisson(mean), dates, float)
    return sales.iloc[:-1], pd.DataFrame({"price": price}, dates)


def seconds(job: Callable[[], object], runs: int) -> float:
    return min(timeit.repeat(job, number=1, repeat=runs))


def peak_megabytes(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def beside_arima(model: RegimeRegression) -> None:
    sales, prices = shop(1_000)
    levels, known = [0.5, 0.8, 0.95], prices.iloc[:-1]
    ours = seconds(lambda: model.quantile_forecasts(sales, levels, start=300, covariates=known), 4)
    print(f"quantile_forecasts on 1,000 rows, from row 300: {ours:.3f} s")
    searches = {"its defaults": {}, "a short search": {"nmodels": 15, "approximation": True}}
    for name, settings in searches.items():
        arima = AutoARIMA(season_length=7, **settings)
        theirs = seconds(partial(arima.fit, sales.to_numpy(), known.to_numpy()), 1)
        print(f"One AutoARIMA fit with {name}: {theirs:.2f} s, {theirs / ours:.1f} times as long")


def one_more_row(model: RegimeRegression) -> None:
    sales, prices = shop(1_001)
    dated = {"dates and a covariate": (sales, prices), "dates": (sales, None)}
    for name, (data, known) in (dated | {"no dates": (sales.to_numpy(), None)}).items():
        cold = partial(model.fit, data[:-1], covariates=known)
        warm = partial(model.fit, data, warm_start=cold(), covariates=known)
        whole, step = seconds(cold, 10), seconds(warm, 50)
        print(
            f"With {name}, a fit on 1,000 rows: {1e3 * whole:.0f} ms; "
            f"one more row: {1e3 * step:.1f} ms, {step / whole:.3f} of it"
        )


def paths(model: RegimeRegression) -> None:
    sales = shop(1_001, "h")[0]
    earlier = model.fit(sales.iloc[:-1])

    def ours(horizon: int) -> float:
        return seconds(lambda: model.fit(sales, warm_start=earlier, horizon=horizon).paths(1000), 3)

    theirs = seconds(lambda: AutoETS(24).fit(sales.to_numpy()).simulate(24, n_paths=1000), 2)
    print(f"1,000 paths of 24 steps after a row: {ours(24):.2f} s; AutoETS {theirs:.2f} s")
    print(f"336 steps take {ours(336) / ours(24):.1f} times as long as 24")


def growth(model: RegimeRegression) -> None:
    for rows in (1_000, 10_000, 100_000):
        sales, prices = shop(rows, "h")
        cold = partial(model.fit, sales.iloc[:-1], covariates=prices)
        began = time.perf_counter()
        posterior = cold()
        whole, peak = time.perf_counter() - began, peak_megabytes(cold)
        step = seconds(partial(model.fit, sales, warm_start=posterior, covariates=prices), 5)
        print(
            f"{rows:,} hourly rows: a fit {whole:.2f} s and {peak:.0f} MB; "
            f"one more row {1e3 * step:.1f} ms"
        )


def main() -> None:
    warnings.filterwarnings("ignore", module="statsforecast")
    model = RegimeRegression()
    for part in (one_more_row, beside_arima, paths, growth):
        part(model)


if __name__ == "__main__":
    main()
