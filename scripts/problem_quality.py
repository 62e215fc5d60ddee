"""Service levels, CVaR and context against exact answers, and beside stock BoTorch.

    python scripts/problem_quality.py [CASE ...] [--seeds 20] [--stock] [--runs runs/problems]
    python scripts/problem_quality.py --outputs     # the time of three outputs against one

Each decision is scored against the exact optimum under the optimizer's own forecast, so the
figures are the search's error alone. Finished runs are kept, and not run again.
"""

import argparse
import json
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from problem_parts.cases import CASES, STAGES, Newsvendor
from problem_parts.stock import StockLoop

from botorch_regime import Maximize, RegimeOptimizer


def play(case, seed, stock):
    data, rng = case.data(seed), np.random.default_rng(seed)
    optimizer = RegimeOptimizer(
        case.model(),
        case.space,
        objective=case.objective,
        simulator=case.simulate,
        seed=seed,
        progress=False,
    )
    peer = StockLoop(case, seed) if stock else None
    optimizer.observe(data[:-STAGES])
    rows = []
    for stage in range(STAGES):
        context = case.context(rng)
        decision = None if peer else optimizer.decide(context=context)
        x = decision.x if decision else peer.decide(optimizer.posterior)
        row = {"stage": stage + 1} | case.judge(x, optimizer.posterior, context)
        rows.append(row | ({"predicted": decision.mean} if decision else {}))
        optimizer.observe(data[[stage - STAGES]])
    return rows


def report(name, method, rows):
    table = pd.DataFrame(rows)
    later = table[table["stage"] >= 3]
    if "short" in table:
        good = (table["excess"] <= 0.05 + 1e-9) & (table["short"] <= 0.02)
        detail = (
            f"{good.mean():.1%} of {len(table)} stages good; excess {table['excess'].mean():.2%}, "
        )
        detail += f"most short {table['short'].max():.3f}"
    else:
        first = table.loc[table["stage"] == 1, "excess"].mean()
        detail = f"loss {first:.2%} in stage 1; from stage 3 mean {later['excess'].mean():.2%}, "
        detail += (
            f"90% below {later['excess'].quantile(0.9):.2%}, worst {later['excess'].max():.2%}"
        )
    if {"risk", "predicted"} <= set(table):
        detail += f"; predicted over true CVaR {(later['predicted'] / later['risk']).mean():.3f}"
    print(f"{name:12}{method:7}{detail}", flush=True)


def time_outputs(seeds):
    case = Newsvendor()

    def three(x, inputs, n):
        demand = inputs.sample(n)
        left = np.maximum(x["order"] - demand, 0)
        return {"profit": 3 * x["order"] - 5 * left, "served": demand <= x["order"], "left": left}

    variants = {
        "one output": (lambda x, inputs, n: three(x, inputs, n)["profit"], Maximize()),
        "three, none limited": (three, Maximize("profit")),
        "three, one limited": (three, Maximize("profit", ["served >= 0.8"])),
        "three, two limited": (three, Maximize("profit", ["served >= 0.8", "left <= 25"])),
    }
    seconds = dict.fromkeys(variants, 0.0)
    for seed in range(-1, seeds):  # the first round warms up
        for name, (simulate, objective) in variants.items():
            data = case.data(abs(seed))
            optimizer = RegimeOptimizer(
                case.model(),
                case.space,
                objective=objective,
                simulator=simulate,
                seed=abs(seed),
                progress=False,
            )
            began = time.process_time()
            optimizer.observe(data[:-12])
            for value in data[-12:]:
                optimizer.decide()
                optimizer.observe(value)
            seconds[name] += (time.process_time() - began) * (seed >= 0)
    for name, spent in seconds.items():
        print(f"{name:22}{spent / seconds['one output']:.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--stock", action="store_true", help="run stock BoTorch in our place")
    parser.add_argument("--runs", type=Path, help="keep finished runs in this folder")
    parser.add_argument("--outputs", action="store_true", help="time three outputs against one")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.outputs:
        time_outputs(min(arguments.seeds, 3))
        return
    method = "stock" if arguments.stock else "ours"
    for name in arguments.cases:
        case, rows = CASES[name](), []
        if arguments.stock and case.space.context:
            continue
        for seed in range(arguments.seeds):
            file = arguments.runs and arguments.runs / f"{name}-{method}-{seed}.json"
            if file and file.exists():
                rows += json.loads(file.read_text())
                continue
            own = play(case, seed, arguments.stock)
            if file:
                file.parent.mkdir(parents=True, exist_ok=True)
                file.write_text(json.dumps(own))
            rows += own
        report(name, method, rows)


if __name__ == "__main__":
    main()
