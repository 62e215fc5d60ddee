"""What the search loses while the input moves through a season.

    python scripts/seasonal_loop.py [FILE ...] [--stages 28] [--budget 30] [--seeds 3]

A newsvendor who pays 4 for each unit short and 1 for each unit over should order the 80% quantile.
This prints the cost of the loop's orders over the last stages of each series, divided by the cost
of that quantile from `quantile_forecasts`. Without a file it takes the demo's calls.
"""

import argparse

import numpy as np
from demo import hourly_calls

from botorch_regime import Minimize, Real, RegimeOptimizer, RegimeRegression, read_table


def cost(order, demand):
    return np.maximum(4 * (demand - order), order - demand)


def simulate(x, inputs, n):
    return cost(x["order"], inputs.sample(n))


def ratio(series, stages, budget, seed):
    start, real = len(series) - stages, series.to_numpy()[-stages:]
    space = {"order": Real(0, 1.5 * series.iloc[:start].max())}
    optimizer = RegimeOptimizer(
        RegimeRegression(),
        space,
        objective=Minimize(),
        simulator=simulate,
        budget=budget,
        seed=seed,
        progress=False,
    )
    orders = []
    for stage in range(start, len(series)):
        optimizer.observe(series.iloc[:stage])
        orders.append(optimizer.decide(at=series.index[stage]).x["order"])
    exact = RegimeRegression().quantile_forecasts(series, [0.8], start=start, seed=seed)[0.8]
    return np.nansum(cost(np.array(orders), real)) / np.nansum(cost(exact.to_numpy(), real))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("files", nargs="*", help="dated tables; the first column is the demand")
    parser.add_argument("--stages", type=int, default=28)
    parser.add_argument("--budget", type=int, default=30)
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    given = {file: read_table(file).iloc[:, 0] for file in arguments.files}
    for name, series in (given or {"calls": hourly_calls().iloc[-1000:]}).items():
        ratios = [
            ratio(series, arguments.stages, arguments.budget, s) for s in range(arguments.seeds)
        ]
        print(name, f"mean {np.mean(ratios):.3f}, by seed {np.round(ratios, 3)}", flush=True)


if __name__ == "__main__":
    main()
