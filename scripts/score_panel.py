"""Score forecasts of a long table's series, for each step and for the total, beside the regression.

    python scripts/score_panel.py FILE --by series --column sold --covariates promotion holiday

A cost is as in `score_forecasts.py`, summed over the series. The last one ends at the last row.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from score_forecasts import LEVELS, cost
from score_paths import MODELS

from botorch_regime import PanelOptimizer, Real, read_table


def scores(came: np.ndarray, paths: np.ndarray) -> list[float]:
    """The cost and the 90% interval's coverage of `cases` values, given `cases x n` draws."""
    ties = np.random.default_rng(0).random(len(came)) * (paths == came[:, None]).mean(axis=1)
    places = (paths < came[:, None]).mean(axis=1) + ties
    held = np.mean(np.abs(places[~np.isnan(came)] - 0.5) < 0.45)
    return [cost(came, np.quantile(paths, LEVELS, axis=1).T), held]


def replay(name: str, table: pd.DataFrame, options: argparse.Namespace) -> list[float]:
    horizon, dates = options.horizon, table.index.unique()
    wide = table.pivot(columns=options.by, values=options.column)
    shop = PanelOptimizer(
        MODELS[name](), {"x": Real(0, 1)}, maximize=True, horizon=horizon, seed=options.seed
    )
    came, paths = [], []
    for seen in len(dates) - options.skip - horizon - options.step * np.arange(options.count)[::-1]:
        rows = table[: dates[seen + horizon * bool(options.covariates) - 1]].copy()
        rows[options.column] = rows[options.column].where(rows.index < dates[seen])
        shop.observe(rows, options.by, options.column, covariates=options.covariates or None)
        shop.engine.commit_forecast()
        paths += [shop.posterior(each).paths(1000, seed=0).T for each in wide]
        came += list(wide.iloc[seen : seen + horizon].to_numpy(float).T)
    totals = scores(np.sum(came, axis=1), np.sum(paths, axis=1))
    return [*scores(np.concatenate(came), np.concatenate(paths)), *totals]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--by", required=True)
    parser.add_argument("--column", required=True)
    parser.add_argument("--covariates", nargs="*", default=[])
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["regression", "pooled"])
    for name, default in {"horizon": 3, "step": 11, "count": 8, "skip": 0, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    table = read_table(options.file, by=options.by, column=[options.column, *options.covariates])
    rows = {name: replay(name, table, options) for name in options.models}
    columns = ["steps", "steps held", "total", "total held"]
    print(pd.DataFrame.from_dict(rows, orient="index", columns=columns).round(3).to_string())


if __name__ == "__main__":
    main()
