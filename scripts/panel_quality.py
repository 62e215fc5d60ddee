"""Measure a panel's orders against each series' exact best, and its time against a loop of runs.

The exact best is the critical quantile of each series' own forecast, so the loss is the search's.
"""

from __future__ import annotations

import argparse
import resource
import time

import numpy as np
import pandas as pd
from score_paths import MODELS

from botorch_regime import (
    Integer,
    Maximize,
    PanelOptimizer,
    RegimeOptimizer,
    RegimeRegression,
    Space,
)

HISTORY, COST = 200, 1.0
SPACE = Space({"order": Integer(0, 4, relative=True)}, context=["stock", "price"])


def profit(order, stock, price, demand):
    return price * np.minimum(order + stock, demand) - COST * order


def simulate(x, inputs, n):
    return profit(x["order"], **inputs.context, demand=inputs.paths(n).sum(axis=1))


def sales(rng: np.random.Generator, levels: np.ndarray, days: int) -> pd.DataFrame:
    dates = pd.date_range("2025-01-06", periods=days)
    week = rng.lognormal(0, 0.15, (7, len(levels))) * np.c_[[0.9, 0.8, 0.85, 1, 1.2, 1.5, 0.75]]
    shapes = rng.uniform(4, 60, len(levels))
    noise = rng.gamma(shapes, 1 / shapes, (days, len(levels)))
    return pd.DataFrame(rng.poisson(levels * week[dates.day_of_week] * noise), dates)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--levels", type=float, nargs=2, default=[2, 800])
    parser.add_argument("--days", type=int, default=4)
    parser.add_argument("--horizon", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--model", choices=MODELS, default="regression")
    arguments = parser.parse_args()
    rng, horizon = np.random.default_rng(arguments.seed), arguments.horizon
    levels = np.exp(rng.uniform(*np.log(arguments.levels), arguments.series))
    data, prices = sales(rng, levels, HISTORY + arguments.days), rng.uniform(1.5, 5, len(levels))
    options = {"objective": Maximize(), "simulator": simulate, "horizon": horizon}
    options |= {"seed": arguments.seed, "progress": False}
    panel = PanelOptimizer(MODELS[arguments.model](), SPACE, **options)
    singles = [RegimeOptimizer(RegimeRegression(), SPACE, **options) for _ in range(4)]
    rows = []
    for day in range(arguments.days):
        stock = (rng.uniform(0, 0.5, len(levels)) * levels * horizon).round()
        context, seen = pd.DataFrame({"stock": stock, "price": prices}), data.iloc[: HISTORY + day]
        began = time.perf_counter()
        panel.observe(seen)
        table, middle = panel.decide(context=context), time.perf_counter()
        for name, single in enumerate(singles):
            single.observe(seen[name])
            single.decide(context=context.loc[name].to_dict())
        looped = (time.perf_counter() - middle) / len(singles) * len(levels)
        ours, best = np.empty((2, min(len(levels), 500)))
        for name in range(len(ours)):
            demand = panel.posterior(name).paths(20_000, seed=1).sum(axis=1)
            wanted = np.quantile(demand, 1 - COST / prices[name], method="inverted_cdf")
            for found, order in (
                (ours, table["order"][name]),
                (best, max(wanted - stock[name], 0)),
            ):
                found[name] = profit(order, stock[name], prices[name], demand).mean()
        rows.append(
            {
                "profit lost %": 100 * (1 - ours.sum() / best.sum()),
                "mean by series %": 100 * np.mean(1 - ours[best > 0] / best[best > 0]),
                "intervals hold %": 100
                * pd.Series(ours)
                .between(*(table[end][: len(ours)] for end in ("lower", "upper")))
                .mean(),
                "seconds": middle - began,
                "times quicker": looped / (middle - began),
                "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20,
            }
        )
    print(pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="day")).round(2).to_string())


if __name__ == "__main__":
    main()
