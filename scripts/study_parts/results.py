"""Load finished runs, and the statistics that tables and claims share."""

from __future__ import annotations

import json
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from botorch_regime.benchmarks.scoring import cumulative_return, solver_regret
from study_parts.plan import SETTINGS, Config

Score = Callable[[pd.DataFrame], float]
_RESAMPLES = 2000


class Runs:
    """The result files under one folder."""

    def __init__(self, folder: Path) -> None:
        if not (folder / SETTINGS).exists():
            raise ValueError(f"There are no runs in {folder}. Run the study first, or pass --runs.")
        self.folder = folder
        self.settings = json.loads((folder / SETTINGS).read_text())
        self.tables = cache(self._read)

    def _read(self, config: Config) -> dict[int, pd.DataFrame]:
        files = {int(path.stem): path for path in config.folder(self.folder).glob("*.csv")}
        return {seed: _read_table(files[seed]) for seed in sorted(files)}

    def scores(self, config: Config, score: Score) -> pd.Series:
        """One number for each seed; seeds where it is undefined are left out."""
        values = {seed: score(table) for seed, table in self.tables(config).items()}
        return pd.Series(values, dtype=float).dropna()

    def difference(self, first: Config, second: Config, score: Score) -> Estimate:
        """The first's score less the second's, paired over the seeds that both have."""
        return mean_of((self.scores(first, score) - self.scores(second, score)).dropna())


def _read_table(path: Path) -> pd.DataFrame:
    table = pd.read_csv(path, index_col=0)
    if table.index.name == "month":
        table.index = pd.to_datetime(table.index)
    return table


def total_gap(table: pd.DataFrame) -> float:
    return table["gap"].sum(min_count=1)


def final_return(table: pd.DataFrame) -> float:
    return cumulative_return(table).iloc[-1] if len(table) else np.nan


def regret_percent(table: pd.DataFrame) -> float:
    return 100 * solver_regret(table)


class Estimate(NamedTuple):
    """A value with its 95% interval, which is NaN with too few seeds."""

    value: float
    lower: float
    upper: float
    seeds: int

    def __str__(self) -> str:
        if np.isnan(self.lower):
            return number(self.value)
        return f"{number(self.value)} ({number(self.lower)} to {number(self.upper)})"


def mean_of(values: pd.Series) -> Estimate:
    """The mean, with Student's interval."""
    mean, half = values.mean(), values.sem() * stats.t.ppf(0.975, len(values) - 1)
    return Estimate(mean, mean - half, mean + half, len(values))


def bootstrap(statistic: Callable[[np.ndarray], float], rows: np.ndarray) -> Estimate:
    """A statistic of one row for each seed, with a percentile interval."""
    if len(rows) < 5:  # resampling so few says nothing about the spread
        return Estimate(statistic(rows) if len(rows) > 1 else np.nan, np.nan, np.nan, len(rows))
    picks = np.random.default_rng(0).integers(len(rows), size=(_RESAMPLES, len(rows)))
    with np.errstate(invalid="ignore", divide="ignore"):
        values = [statistic(rows[pick]) for pick in picks]
    return Estimate(statistic(rows), *np.nanquantile(values, [0.025, 0.975]), len(rows))


def number(value: float) -> str:
    """Three significant digits, or a whole number from 100 up."""
    if np.isnan(value):
        return "n/a"
    if abs(value) >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(value, 3, fractional=False, trim="-")


def markdown(rows: list[dict[str, object]]) -> str:
    if not rows:
        return "No runs have finished yet."
    columns = list(dict.fromkeys(key for row in rows for key in row))
    caption = ""
    for size in ("Seeds", "Series", "Lengths"):
        values = {row.get(size) for row in rows}
        if size in columns and len(values) == 1:
            columns.remove(size)
            caption += f"{size}: {values.pop()}.\n\n"
    lines = [columns, ["---"] * len(columns)]
    lines += [[str(row.get(column, "")) for column in columns] for row in rows]
    return caption + "\n".join(f"| {' | '.join(line)} |" for line in lines)
