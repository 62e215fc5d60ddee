"""Score one-step-ahead forecasts on a folder of series, against everyday forecasters.

    python scripts/score_forecasts.py FOLDER [--parts]

Each CSV file has the date (or a row number) first, a column `value`, and then any covariates that
are known ahead. From row `start` on, a method gives the 50%, 80% and 95% quantiles of each row from
the rows before it. Its cost is the mean of the summed pinball losses: that of three newsvendors. A
series' ratio is that cost over the lowest of `window`, `same_slot`, `ets` and `arima`.

If the folder has a costs.csv, with a row a series and the columns `series`, `start` and those
methods, the rivals' costs are read from it. Otherwise they are computed, the last two only if
statsforecast is installed, and scoring starts 40% of the way in, or at row 300 if that is sooner.
"""

from __future__ import annotations

import argparse
import importlib.util
import warnings
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
from scipy import special

from botorch_regime.regimes import RegimeRegression
from botorch_regime.regimes.regression import blend, column, seasons, terms
from botorch_regime.regimes.regression.filter import SwitchingFilter
from botorch_regime.regimes.regression.rows import Clock

LEVELS = np.array([0.5, 0.8, 0.95])
RIVALS = ["window", "same_slot", "ets", "arima"]
REFIT_EVERY = 175
HAS_STATSFORECAST = importlib.util.find_spec("statsforecast") is not None


def read_series_file(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, index_col=0)
    if not pd.api.types.is_numeric_dtype(table.index):
        table.index = pd.to_datetime(table.index)
    return table


def cost(values: np.ndarray, quantiles: np.ndarray) -> float:
    errors = values[:, None] - quantiles
    return float(np.nanmean(np.maximum(LEVELS * errors, (LEVELS - 1) * errors).sum(axis=1)))


def coverage_misses(values: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """How far each level lies outside the shares of values below, and at or below, its quantile."""
    seen = ~np.isnan(values)
    values, quantiles = values[seen, None], quantiles[seen]
    below, up_to = (values < quantiles).mean(axis=0), (values <= quantiles).mean(axis=0)
    return np.maximum(0, np.maximum(below - LEVELS, LEVELS - up_to))


def regression(table: pd.DataFrame, start: int, **settings) -> np.ndarray:
    known = table.drop(columns="value") if table.shape[1] > 1 else None
    model = RegimeRegression(**settings)
    return model.quantile_forecasts(
        table["value"], LEVELS, start=start, covariates=known
    ).to_numpy()


def without_each_part(table: pd.DataFrame, start: int) -> dict[str, np.ndarray]:
    with without_memory():
        no_memory = regression(table, start)
    return {
        "no memory": no_memory,
        "no seasons": regression(table, start, seasons=[]),
        "no covariates": regression(table[["value"]], start),
        "one regime": regression(table, start, num_regimes=1),
    }


def without_memory():
    """Leave out every term that is made of earlier values or errors, and the slopes' drift."""

    def forgetful_terms(scale, encodings, _, *rest):
        return terms.Terms(scale, encodings, False, *rest)

    def forgetful_filter(prior, regimes, tuning, sizes, _=False):
        return SwitchingFilter(prior, regimes, tuning._replace(drift=0.0), sizes)

    patches = ExitStack()
    patches.enter_context(mock.patch.object(column, "Terms", forgetful_terms))
    patches.enter_context(mock.patch.object(blend, "SwitchingFilter", forgetful_filter))
    return patches


def short_season(table: pd.DataFrame, start: int) -> tuple[int, np.ndarray]:
    """The length of a day, a week or twelve months, and each row's slot; 1 if there is none."""
    calendar = seasons.calendar_seasons(Clock.of(table.index[:start]))
    if not calendar or calendar[0].name == "year" and calendar[0].period > 12:
        return 1, np.zeros(len(table), dtype=int)
    return int(calendar[0].period), calendar[0].slots(Clock.of(table.index))


def recent_quantiles(values: pd.Series, slots: np.ndarray, length: int) -> np.ndarray:
    earlier = values.reset_index(drop=True).groupby(slots).shift(1).groupby(slots)
    windows = earlier.rolling(length, min_periods=1)
    return np.column_stack([windows.quantile(q).droplevel(0).sort_index() for q in LEVELS])


def statsforecast_quantiles(table: pd.DataFrame, start: int, name: str) -> np.ndarray:
    """One-step forecasts with normal errors, from a model that is refitted now and then."""
    from statsforecast.models import AutoARIMA, AutoETS

    values, period = table["value"].ffill().bfill().to_numpy(float), short_season(table, start)[0]
    known = pd.get_dummies(table, drop_first=True)
    known = known.drop(columns="value").astype(float).ffill().fillna(0).to_numpy()
    parts = []
    for first in range(start, len(values), REFIT_EVERY):
        stop, used = min(first + REFIT_EVERY, len(values)), known[:, known[:first].std(axis=0) > 0]
        before, through = (
            (used[:first], used[:stop]) if used.size and name == "arima" else (None,) * 2
        )
        model = AutoETS(period)
        if name == "arima":
            model = AutoARIMA(season_length=period, nmodels=15, approximation=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model.fit(values[:first], before)
            ahead = None if through is None else through[-1:]
            means = model.forward(values[:stop], 1, through, ahead, fitted=True)["fitted"]
        sd = np.nanstd((values[:stop] - means)[period:first])
        parts.append(means[first:, None] + sd * special.ndtri(LEVELS))
    return np.concatenate(parts)


def rival_costs(table: pd.DataFrame) -> dict[str, float]:
    start, values = min(300, int(0.4 * len(table))), table["value"]
    period, slots = short_season(table, start)
    window = recent_quantiles(values, 0 * slots, 28)
    same_slot = recent_quantiles(values, slots, 8) if period > 1 else window
    same_slot = np.where(np.isnan(same_slot), window, same_slot)
    quantiles = {"window": window[start:], "same_slot": same_slot[start:]}
    if HAS_STATSFORECAST:
        quantiles |= {name: statsforecast_quantiles(table, start, name) for name in RIVALS[2:]}
    seen = values.to_numpy(float)[start:]
    return {"start": start, **{name: cost(seen, each) for name, each in quantiles.items()}}


def score(folder: Path, parts: bool = False) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each method's ratio, and the regression's misses of coverage, with a row a series."""
    given = (
        pd.read_csv(folder / "costs.csv", index_col=0) if (folder / "costs.csv").exists() else None
    )
    ratios, misses = {}, {}
    for path in sorted(set(folder.glob("*.csv")) - set(folder.glob("*costs.csv"))):
        table = read_series_file(path)
        if "value" not in table:
            print(f"Skipped {path.name}, which has no column `value`.")
            continue
        is_given = given is not None and path.stem in given.index
        costs = given.loc[path.stem].to_dict() if is_given else rival_costs(table)
        start = int(costs.pop("start"))
        values = table["value"].to_numpy(float)[start:]
        ours = {"regression": regression(table, start)}
        ours |= without_each_part(table, start) if parts else {}
        costs = pd.Series({name: cost(values, each) for name, each in ours.items()} | costs)
        ratios[path.stem] = costs / costs.reindex(RIVALS).min()
        misses[path.stem] = pd.Series(coverage_misses(values, ours["regression"]), LEVELS)
    if not ratios:
        raise SystemExit(f"{folder} has no CSV file with a column `value`.")
    return pd.DataFrame(ratios).T, pd.DataFrame(misses).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--parts", action="store_true", help="also leave out each part in turn")
    arguments = parser.parse_args()
    ratios, misses = score(arguments.folder, arguments.parts)
    overall = {"geometric mean": np.exp(np.log(ratios).mean()), "worst": ratios.max()}
    print(pd.concat([ratios, pd.DataFrame(overall).T]).round(3).to_string())
    by_level = ", ".join(f"{miss:.3f} at {level:.0%}" for level, miss in misses.mean().items())
    print(f"\nThe regression's quantiles miss their coverage, on average, by {by_level}.")


if __name__ == "__main__":
    main()
