"""Replay the VN2 inventory competition, from its published files.

    python scripts/vn2.py FOLDER [--model regression] [--first 149] [--seeds 3]

The folder holds sales.csv (with the eight scored weeks), in_stock.csv, master.csv and state.csv,
each with the columns Store and Product (Vandeput 2025, doi:10.5281/zenodo.23265105). Six weekly
orders arrive two weeks later each. A unit that is left at the end of a week costs 0.2, a lost sale
costs 1, and the score is the cost of weeks 3 to 8.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from score_paths import MODELS

from botorch_regime import Integer, Minimize, PanelOptimizer, Space

FIRST_SCORED = 157  # the row of the competition's first week
HELD = {"stock": "End Inventory", "next_week": "In Transit W+1", "week_after": "In Transit W+2"}


def read(folder: Path, name: str) -> pd.DataFrame:
    table = pd.read_csv(folder / f"{name}.csv")
    return table.set_axis(table.pop("Store").astype(str) + "/" + table.pop("Product").astype(str))


def by_week(table: pd.DataFrame) -> pd.DataFrame:
    return table.T.set_axis(pd.to_datetime(table.columns))


def third_weeks_cost(x: dict[str, int], inputs: Any, n: int) -> np.ndarray:
    demand, held = inputs.paths(n).T, inputs.context
    after_first = np.maximum(held["stock"] + held["next_week"] - demand[0], 0)
    after_second = np.maximum(after_first + held["week_after"] - demand[1], 0)
    balance = after_second + x["order"] - demand[2]
    # A leftover tends to stay for more than one week, so it is charged more than one week's 0.2.
    return np.where(balance > 0, 0.28 * balance, -balance)


def replay(folder: Path, model: Any, first: int, seed: int) -> float:
    sales, in_stock = by_week(read(folder, "sales")), by_week(read(folder, "in_stock")).astype(bool)
    catalogue = read(folder, "master")[["ProductGroup", "Department"]].astype(str)
    held = read(folder, "state")[list(HELD.values())].set_axis(list(HELD), axis=1).astype(float)
    if first != FIRST_SCORED:
        held = pd.DataFrame(dict.fromkeys(HELD, sales[first - 13 : first].mean().round()))
    space = Space({"order": Integer(0, 2, relative=True)}, context=list(HELD))
    options = {"simulator": third_weeks_cost, "horizon": 3, "seed": seed, "progress": False}
    shop = PanelOptimizer(model, space, objective=Minimize(), **options)
    costs = []
    for week in range(first, first + 8):
        orders = 0.0
        if week < first + 6:
            shop.observe(sales[:week], censored=~in_stock[:week], attributes=catalogue)
            orders = shop.decide(context=held)["order"].fillna(0).astype(float)
        balance = held["stock"] + held["next_week"] - sales.iloc[week]
        costs.append(0.2 * balance.clip(lower=0).sum() - balance.clip(upper=0).sum())
        arriving = {"next_week": held["week_after"], "week_after": orders}
        held = pd.DataFrame({"stock": balance.clip(lower=0)} | arriving)
    return float(sum(costs[2:]))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", choices=MODELS, default="pooled")
    parser.add_argument(
        "--first", type=int, default=FIRST_SCORED, help="an earlier week, to tune on"
    )
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    for seed in range(options.seeds):
        start = time.process_time()
        score = replay(options.folder, MODELS[options.model](), options.first, seed)
        print(f"Seed {seed}: {score:,.0f}, in {time.process_time() - start:.0f} s")


if __name__ == "__main__":
    main()
