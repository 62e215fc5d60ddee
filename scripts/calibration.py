"""Measure how often intervals hold and stated chances come true, on problems that make it hard.

The truth is a large simulation under the optimizer's own forecast. Each finished run is a small
file, so the same command resumes, and the report covers all that are there.
"""

from __future__ import annotations

import argparse
import functools
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from problem_parts.hard_cases import CASES, HISTORY
from scipy.optimize import minimize

from botorch_regime import Integer, RegimeOptimizer
from botorch_regime.online import Inputs

STAGES, CELLS = 6, 100_000


def truth_for(optimizer: RegimeOptimizer, context: dict):
    """A function from a decision to its true means, on the same random numbers for all."""
    paths = optimizer.forecast.paths(CELLS, seed=1)
    # Thinned evenly over their totals, the few keep most of the precision of them all.
    step = paths[0].size
    paths = paths[paths.reshape(CELLS, -1).sum(axis=1).argsort()[step // 2 :: step]]

    def truth(x: dict, few: bool = False) -> dict[str, float]:
        rng = np.random.default_rng(1)
        every = len(paths) // 1000 if few else 1
        own = paths[every // 2 :: every]
        inputs = Inputs(lambda *_: own[:, 0], (), np.empty(0), rng, context, lambda *_: own)
        outputs = optimizer.simulator(x, inputs, len(own))
        return {name: float(np.mean(values)) for name, values in outputs.items()}

    return truth


def regret(optimizer: RegimeOptimizer, truth, x: dict) -> float:
    """The share by which `x` is worse than the best feasible decision that can be found."""
    objective, variables = optimizer.problem.objective, optimizer.space.variables

    def loss(values) -> float:
        return -objective.sign * truth(dict(zip(x, values, strict=True)))[objective.output]

    def is_allowed(*values) -> bool:
        means = truth(dict(zip(x, values, strict=True))) if objective.limits else {}
        return all(means[each.terms[0][0]] >= each.threshold for each in objective.limits)

    if len(x) == 1:

        def best_of(grid) -> int:
            return min((q for q in grid if is_allowed(q)), key=lambda q: loss([q]))

        coarse = best_of(range(0, variables["q"].high + 1, 5))
        best = loss([best_of(range(max(coarse - 4, 0), coarse + 5))])
    elif objective.limits:
        best = loss(_cheapest_beside(np.array([*x.values()]), truth, list(x), objective))
    else:
        best = minimize(loss, list(x.values()), method="Nelder-Mead").fun
    return (loss(x.values()) - best) / abs(best)


def _cheapest_beside(x: np.ndarray, truth, names: list[str], objective) -> np.ndarray:
    """Climb in whole steps of one or two variables, with a steep price on missing the limit."""
    limit, units = objective.limits[0], np.vstack([np.eye(len(x)), -np.eye(len(x)), 0 * x])
    steps = np.unique((units[:, None] + units).reshape(-1, len(x)), axis=0).astype(int)

    @functools.cache
    def priced(*values: int) -> float:
        means = truth(dict(zip(names, values, strict=True)), few=True)
        short = max(limit.threshold - means[limit.terms[0][0]], 0)
        return means[objective.output] * (1 + 10 * short)

    while priced(*(best := min((x + steps).clip(0), key=lambda row: priced(*row)))) < priced(*x):
        x = best
    return x


def claims(optimizer: RegimeOptimizer, decision, rng: np.random.Generator) -> list[dict]:
    """A row for each interval or chance that `decide`, `predict` and `trade_off` state."""
    truth, objective = truth_for(optimizer, decision.context), optimizer.problem.objective
    name = objective.limits[0].terms[0][0] if objective.limits else objective.output

    def row(source: str, x: dict, lower: float, upper: float) -> dict:
        true = truth(x)[name]
        return {"source": source, "true": true, "lower": lower, "upper": upper}

    rows = [row("decide", decision.x, *decision.outputs[name].interval)]
    rows[0] |= {"regret": regret(optimizer, truth, decision.x), "noted": bool(decision.advice)}
    for limit in objective.limits:
        rows[0] |= {"chance": decision.constraints[limit.text], "threshold": limit.threshold}
        table = optimizer.trade_off(thresholds=1 - (1 - limit.threshold) * np.array([0.6, 1.5]))
        for threshold, found in table.iterrows():
            true = truth(found[list(decision.x)].to_dict())[name]
            rows.append({"source": "trade_off", "true": true, "threshold": threshold})
            rows[-1]["chance"] = found["chance"]
    for _ in range(2):
        near = {}
        for key, variable in optimizer.space.variables.items():
            value = np.clip(decision.x[key] * rng.uniform(0.9, 1.1), variable.low, variable.high)
            near[key] = round(value) if isinstance(variable, Integer) else value
        found = optimizer.predict(near).iloc[0]
        rows.append(row("predict", near, found[f"{name}_lower"], found[f"{name}_upper"]))
        rows[-1]["error"] = abs(found[f"{name}_mean"] - rows[-1]["true"])
    return rows


def play(name: str, seed: int, folder: Path) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    case, rng, rows = CASES[name], np.random.default_rng(seed), []
    data = case.stream(rng, (HISTORY + STAGES) * case.rows_a_stage)
    options = case.options | {"objective": case.objective, "simulator": case.simulator}
    optimizer = RegimeOptimizer(case.model, case.space, seed=seed, progress=False, **options)
    for stage in range(STAGES):
        optimizer.observe(data.iloc[optimizer.num_stages : (HISTORY + stage) * case.rows_a_stage])
        context = {key: int(rng.integers(v.high)) for key, v in optimizer.space.context.items()}
        found = claims(optimizer, optimizer.decide(context=context or None), rng)
        rows += [row | {"problem": name, "seed": seed, "stage": stage + 1} for row in found]
    (folder / f"{name}-{seed}.json").write_text(json.dumps(rows))


def report(rows: pd.DataFrame) -> str:
    rows = rows.reindex(columns=[*rows, *{"chance", "threshold"}.difference(rows)])
    holds = 100 * rows["true"].between(rows["lower"] - 1e-9, rows["upper"] + 1e-9)
    stated, decided = rows["source"] != "trade_off", rows[rows["source"] == "decide"]
    table = holds[stated].groupby([rows["problem"], rows["source"]]).mean().unstack()
    table.loc["all"] = holds[stated].groupby(rows["source"]).mean()
    by_problem = decided.groupby("problem")
    table["width %"] = (
        100
        * ((decided["upper"] - decided["lower"]) / decided["true"])
        .groupby(decided["problem"])
        .median()
    )
    table["regret %"] = 100 * by_problem["regret"].mean()
    table["later %"] = 100 * decided[decided["stage"] > 3].groupby("problem")["regret"].mean()
    table["noted %"] = 100 * by_problem["noted"].mean()
    later = decided[decided["stage"] > 3]
    table["short, points"] = (
        100 * (later["threshold"] - later["true"]).groupby(later["problem"]).max()
    )
    sure = rows[rows["chance"] > 0.9]
    missed = (sure["true"] < sure["threshold"] - 0.01).sum()
    return (
        f"{table.astype(float).round(1).to_string()}\n\n{len(decided)} decisions. Of {len(sure)} "
        f"limits given a chance over 90%, {missed} were missed by more than a point.\n\n"
        f"{bands(rows).round().to_string()}"
    )


def bands(rows: pd.DataFrame) -> pd.DataFrame:
    """For each band of stated chances: how many, their mean, and the share that came true."""
    limits = rows.dropna(subset="chance")
    table = 100 * pd.DataFrame(
        {"stated": limits["chance"], "held": limits["true"] >= limits["threshold"]}, dtype=float
    )
    groups = table.groupby(pd.cut(table["stated"], [0, 50, 70, 80, 90, 100]), observed=True)
    return groups.mean().assign(count=groups.size()).rename_axis("band")


def plot(rows: pd.DataFrame, path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
    stated = rows[rows["source"] != "trade_off"]
    holds = 100 * stated["true"].between(stated["lower"] - 1e-9, stated["upper"] + 1e-9)
    for source, marker in (("decide", "o"), ("predict", "x")):
        shares = holds[stated["source"] == source].groupby(stated["problem"]).mean()
        left.plot(shares, shares.index, marker, label=source)
    left.axvline(95, color="grey", linewidth=1)
    left.set(xlabel="95% intervals that hold (%)", xlim=(50, 102))
    left.legend()
    found = bands(rows)
    right.plot([0, 100], [0, 100], color="grey", linewidth=1)
    right.scatter(found["stated"], found["held"], s=found["count"])
    right.set(xlabel="Stated chance that a limit holds (%)", ylabel="Limits that held (%)")
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="*", type=int, default=range(5))
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results/calibration"))
    arguments = parser.parse_args()
    (folder := arguments.out).mkdir(parents=True, exist_ok=True)
    runs = [(name, seed) for seed in arguments.seeds for name in arguments.problems]
    with ProcessPoolExecutor(arguments.workers) as pool:
        missing = [run for run in runs if not (folder / f"{run[0]}-{run[1]}.json").exists()]
        for future in [pool.submit(play, *run, folder) for run in missing]:
            future.result()
    rows = pd.DataFrame([row for f in folder.glob("*.json") for row in json.loads(f.read_text())])
    print(report(rows))
    if "chance" in rows:
        plot(rows, folder / "calibration.png")


if __name__ == "__main__":
    main()
