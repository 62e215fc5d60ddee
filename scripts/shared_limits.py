"""Measure a panel's orders under limits on totals against the best allocation, and their time.

    python scripts/shared_limits.py --seeds 6
    python scripts/shared_limits.py --time 5000

The best is a linear program over every order of every series, on draws of its own forecast.
"""

import argparse
import time
from collections.abc import Iterator

import numpy as np
import pandas as pd
from panel_quality import sales
from scipy import sparse
from scipy.optimize import linprog

from botorch_regime import Integer, Maximize, PanelOptimizer, RegimeRegression, Space

HISTORY = 100
DAYS = 3
SPACE = Space({"order": Integer(0, 3, relative=True)}, context=["cost", "price"])
# Each limit's level is so many times the usual demand of all series.
CASES = {
    "a budget": {"sum(spend) <= {}": 0.8},
    "a budget and a capacity": {"sum(spend) <= {}": 0.8, "sum(order) <= {}": 0.65},
    "whole crates": {"sum(crates) <= {}": 0.035},
    "waste": {"sum(waste) <= {}": 0.04},
    "a fill rate": {"sum(sold) - 0.97 * sum(demand) >= {}": 0},
}


def outputs(order, demand, cost, price):
    sold = np.minimum(order, demand)
    return {
        "profit": price * sold - cost * order,
        "spend": cost * order,
        "crates": np.ceil(order / 24),
        "waste": order - sold,
        "sold": sold,
        "demand": demand,
    }


def simulate(x, inputs, n):
    return outputs(x["order"], inputs.sample(n), **inputs.context)


def shop(count: int, limits: dict[str, float], seed: int):
    rng = np.random.default_rng(seed)
    levels = np.exp(rng.uniform(np.log(3), np.log(300), count))
    cost = rng.uniform(0.5, 2, count)
    context = pd.DataFrame({"cost": cost, "price": cost * rng.uniform(1.3, 4, count)})
    texts = [text.format(round(share * levels.sum())) for text, share in limits.items()]
    objective = Maximize("profit", subject_to=texts)
    options = {"objective": objective, "simulator": simulate, "seed": seed, "progress": False}
    panel = PanelOptimizer(RegimeRegression(), SPACE, **options)
    return panel, sales(rng, levels, HISTORY + DAYS), context


def menus(panel: PanelOptimizer, context: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """For each series, the true mean outputs of every order."""
    for name in panel.series:
        draws = panel.posterior(name).sample(40_000, seed=1)
        demand, counts = np.unique(draws, return_counts=True)
        orders = np.arange(int(max(demand.max(), 3.5 * draws.mean())) + 2)
        found = outputs(orders[:, None], demand[None], **context.loc[name])
        means = {key: (values * counts).sum(axis=1) / len(draws) for key, values in found.items()}
        yield pd.DataFrame(
            {key: mean + 0 * orders for key, mean in means.items()} | {"order": orders}
        )


def scores(case: str, seed: int) -> Iterator[dict[str, object]]:
    panel, data, context = shop(40, CASES[case], seed)
    limits = panel.problem.objective.totals
    for day in range(DAYS):
        panel.observe(data[: HISTORY + day])
        before = panel.num_simulations
        table = panel.decide(context=context)
        options = pd.concat(menus(panel, context), keys=panel.series)
        usage = np.array([sum(w * options[n] for n, w in each.terms) for each in limits])
        signs = -np.array([limit.direction for limit in limits])
        levels = np.array([limit.threshold for limit in limits])
        owners = options.index.codes[0]
        once = sparse.coo_array((np.ones(len(owners)), (owners, np.arange(len(owners)))))
        best = linprog(
            -options["profit"], signs[:, None] * usage, signs * levels, once, np.ones(40)
        )
        chosen = options.index.get_indexer(list(table["order"].items()))
        yield {
            "case": case,
            "profit lost %": 100 * (1 + options["profit"].iloc[chosen].sum() / best.fun),
            "stated chance %": 100 * table[f"chance({limits[0].text})"].iloc[0],
            "held %": 100.0 * all(signs * (usage[:, chosen].sum(axis=1) - levels) < 1e-6),
            "price / true": table[f"price({limits[0].text})"].iloc[0] / -best.ineqlin.marginals[0],
            "later trials": panel.num_simulations - before if day else np.nan,
        }


def seconds(count: int, limits: dict[str, float]) -> Iterator[float]:
    panel, data, context = shop(count, limits, 0)
    for day in range(DAYS):
        began = time.process_time()
        panel.observe(data[: HISTORY + day])
        panel.decide(context=context)
        yield time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--time", type=int, metavar="SERIES", help="time the days instead")
    arguments = parser.parse_args()
    if arguments.time:
        both = CASES["a budget"] | CASES["waste"]
        free = pd.Series(seconds(arguments.time, {}))
        limited = pd.Series(seconds(arguments.time, both))
        table = pd.DataFrame({"free": free, "two limits": limited, "ratio": limited / free})
    else:
        pairs = [(case, seed) for case in arguments.cases for seed in range(arguments.seeds)]
        rows = [row for pair in pairs for row in scores(*pair)]
        table = pd.DataFrame(rows).groupby("case", sort=False).mean()
    print(table.round(2).to_string())


if __name__ == "__main__":
    main()
