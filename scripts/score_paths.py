"""Score forecasts of several stages on a folder of series, for each step and for the total.

    python scripts/score_paths.py FOLDER [--model pretrained]

The series are as for `score_forecasts.py`. The folder's horizon_costs.csv has a row a series, with
its `horizon`, the `step` between its 25 forecasts, and the costs of other methods in the columns
METHOD_steps and METHOD_total. A ratio is over the lowest of `window`, `same_slot` and `ets`.
"""

from __future__ import annotations

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from score_forecasts import LEVELS, cost, read_series_file

from botorch_regime import (
    Ensemble,
    Pooled,
    Pretrained,
    RegimeModel,
    RegimeRegression,
    RegimeWarning,
)

FORECASTS, PATHS = 25, 2000
MODELS = {
    "regression": RegimeRegression,
    "pooled": Pooled,
    "pretrained": Pretrained,
    "regression+pooled": lambda: Ensemble(RegimeRegression(), Pooled()),
    "regression+pretrained": lambda: Ensemble(RegimeRegression(), Pretrained()),
}


def score(model: RegimeModel, table: pd.DataFrame, horizon: int, step: int) -> dict[str, float]:
    """The mean costs, and how often the total fell within its 90% interval."""
    rows, posterior = [], None
    for seen in len(table) - horizon - step * np.arange(FORECASTS)[::-1]:
        window = table.iloc[: seen + horizon]
        values, known = window["value"], window.drop(columns="value")
        posterior = model.fit(
            values.iloc[:seen],
            seed=0,
            warm_start=posterior,
            covariates=known if known.shape[1] else None,
            at=window.index[seen:] if isinstance(window.index, pd.DatetimeIndex) else None,
            horizon=horizon,
        )
        paths, came = posterior.paths(PATHS, seed=0), values.to_numpy(float)[seen:]
        totals, total = paths.sum(axis=1), came.sum(keepdims=True)
        low, high = np.quantile(totals, [0.05, 0.95])
        steps = cost(came, np.quantile(paths, LEVELS, axis=0).T)
        rows.append([steps, cost(total, np.quantile(totals, LEVELS)), low <= total[0] <= high])
    return dict(zip(["steps", "total", "covered"], np.nanmean(rows, axis=0), strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", choices=MODELS, default="regression")
    options = parser.parse_args()
    folder, model, rows = options.folder, MODELS[options.model](), {}
    warnings.simplefilter("ignore", RegimeWarning)
    for name, given in pd.read_csv(folder / "horizon_costs.csv", index_col=0).iterrows():
        table = read_series_file(folder / f"{name}.csv")
        rows[name] = row = score(model, table, int(given["horizon"]), int(given["step"]))
        for kind in ("steps", "total"):
            best = min(given[f"{rival}_{kind}"] for rival in ("window", "same_slot", "ets"))
            row[kind] /= best
            row[f"chronos_2_{kind}"] = given.get(f"chronos_2_{kind}", np.nan) / best
    table = pd.DataFrame(rows).T
    overall = np.exp(np.log(table).mean())
    overall["covered"] = table["covered"].mean()
    print(pd.concat([table, overall.to_frame("overall").T]).round(3).to_string())


if __name__ == "__main__":
    main()
