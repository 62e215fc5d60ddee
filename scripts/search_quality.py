"""Measure the search on problems with exact answers, whole and with parts left out.

A decision is scored against the exact optimum under the optimizer's own forecast. Each finished
run is a small file, so the same command resumes, and the report covers all that are there.
"""

from __future__ import annotations

import argparse
import itertools
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from search_parts.ablations import ABLATIONS

from botorch_regime import RegimeHMM
from botorch_regime.benchmarks import get_problem
from botorch_regime.benchmarks.catalog import STRESS_PROBLEMS

PROBLEMS = (*STRESS_PROBLEMS, "multimodal", "lot-size")
LATER = 4  # the first of the stages that count as later


def play(name: str, seed: int, stages: int | None = None) -> list[dict[str, Any]]:
    """A row for the first stage, and for each later one."""
    problem = get_problem(name)
    data = problem.stream(seed).data
    optimizer = problem.optimizer(RegimeHMM(problem.emission, problem.num_regimes), seed=seed)
    optimizer.observe(data.iloc[: problem.history - 1])
    rows = []
    for stage in range(1, (stages or problem.stages) + 1):
        optimizer.observe(data.iloc[[problem.history + stage - 2]])
        decision = optimizer.decide()
        if stage == 1 or stage >= LATER:
            forecast = optimizer.posterior.weights, optimizer.posterior.params
            best = problem.optimum(*forecast)[1]
            tried = optimizer.simulations_table().filter(regex=r"^x\d+$").to_numpy(float)
            reached = problem.objective(np.vstack([decision.x, tried]), *forecast)
            excess = 100 * problem.sign * (reached - best) / abs(best)
            scores = {"excess": excess[0], "best_tried": excess[1:].min()}
            rows.append({"stage": stage, "flagged": bool(decision.advice), **scores})
    return rows


def report(folder: Path) -> str:
    """Mean excess costs in %: in stage 1, and from stage 4."""
    rows = pd.DataFrame([row for f in folder.glob("*.json") for row in json.loads(f.read_text())])
    variants = [variant for variant in ABLATIONS if variant in set(rows["variant"])]
    lines = [["Problem", *variants], ["---"] * (1 + len(variants))]
    for name in (name for name in PROBLEMS if name in set(rows["problem"])):
        own = rows[rows["problem"] == name]
        lines.append([name, *(_cell(own[own["variant"] == variant]) for variant in variants)])
    whole = rows[rows["variant"] == "whole"]
    poor, good = whole[whole["excess"] > 10], whole[whole["excess"] < 1]
    behind = whole["excess"] - whole["best_tried"]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + (
        f"\n\nAdvice came with {poor['flagged'].sum()} of {len(poor)} decisions that lost over "
        f"10%, and with {good['flagged'].sum()} of {len(good)} that lost under 1%.\n"
        f"Of {len(whole)} decisions, {(behind > 5).sum()} lost over 5 points more than the best "
        f"that had been simulated, and {(behind > 20).sum()} over 20."
    )


def _cell(rows: pd.DataFrame) -> str:
    first, later = rows.loc[rows["stage"] == 1, "excess"], rows.loc[rows["stage"] > 1, "excess"]
    return f"{first.mean():.1f}, {later.mean():.2f} ({len(first)} seeds)" if len(rows) else ""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--variants", nargs="+", choices=ABLATIONS, default=["whole"])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--runs", type=Path, default=Path("runs", "search"))
    options = parser.parse_args()
    options.runs.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    jobs = itertools.product(range(options.seeds), options.problems, options.variants)
    for seed, name, variant in jobs:
        path = options.runs / f"{name}-{variant}-{seed}.json"
        if not path.exists():
            with ABLATIONS[variant]():
                labels = {"problem": name, "variant": variant, "seed": seed}
                path.write_text(json.dumps([labels | row for row in play(name, seed)]))
    print(report(options.runs))


if __name__ == "__main__":
    main()
