"""Compare the loop with what an analyst would write in ten lines: SciPy on fixed paths.

Each stage, the rival draws as many paths as one of our trials has, evenly over the same forecast.
It then runs a local search on their mean, from its last decision, for as many evaluations as we
have trials. In stage 1 it also gets our initial trials, and begins with a Latin hypercube. Each
finished run is a small file, so the same command resumes.
"""

from __future__ import annotations

import argparse
import contextlib
import json
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from calibration import regret, truth_for
from problem_parts.hard_cases import CASES, HISTORY
from scipy.optimize import minimize
from scipy.stats import qmc

from botorch_regime import Integer, RegimeOptimizer
from botorch_regime.online import Inputs

PROBLEMS = ["newsvendor", "shortage-50", "two-regimes", "pricing", "lead-time", "roster-paths"]
STAGES = 6
REPLICATIONS = 100
STEP = 0.05  # the first of a local search, in box widths


class Spent(Exception):
    """The budget is."""


class FixedPaths:
    """One stage's problem on the unit cube. A decision that is asked for again costs nothing."""

    def __init__(self, optimizer: RegimeOptimizer, context: dict, budget: int, seed: int) -> None:
        self.optimizer = optimizer
        self.context = context
        self.budget = budget
        self.seed = seed
        paths = optimizer.forecast.paths(20 * REPLICATIONS, seed=seed)
        order = paths.reshape(len(paths), -1).sum(axis=1).argsort()
        self.paths = paths[order[10::20]]
        self.tried: dict[tuple, tuple[float, float, np.ndarray]] = {}

    def decision(self, unit: np.ndarray) -> dict:
        x = {}
        for (name, v), u in zip(
            self.optimizer.space.variables.items(), unit.clip(0, 1), strict=True
        ):
            value = v.low + u * (v.high - v.low)
            x[name] = round(value) if isinstance(v, Integer) else value
        return x

    def __call__(self, unit: np.ndarray) -> tuple[float, float]:
        """The loss, and the slack of the limit."""
        x = self.decision(unit)
        if (key := tuple(x.values())) not in self.tried:
            if len(self.tried) == self.budget:
                raise Spent
            rng = np.random.default_rng(self.seed)
            samplers = (lambda *_: self.paths[:, 0]), (lambda *_: self.paths)
            inputs = Inputs(samplers[0], (), np.empty(0), rng, self.context, samplers[1])
            outputs = self.optimizer.simulator(x, inputs, REPLICATIONS)
            objective = self.optimizer.problem.objective
            slacks = [np.mean(outputs[c.terms[0][0]]) - c.threshold for c in objective.limits]
            loss = -objective.sign * np.mean(outputs[objective.output])
            self.tried[key] = loss, min(slacks, default=1.0), unit.copy()
        return self.tried[key][:2]

    def best(self) -> np.ndarray:
        return min(self.tried.values(), key=lambda each: (max(-each[1], 0), each[0]))[2]

    def search(self, start: np.ndarray) -> np.ndarray:
        """COBYQA, which is begun again from the best decision while any budget is left."""
        has_limit = bool(self.optimizer.problem.objective.limits)
        with contextlib.suppress(Spent):
            for step in STEP * np.array([1, 0.3, 2, 0.15]):
                minimize(
                    lambda unit: self(unit)[0],
                    start,
                    method="COBYQA",
                    bounds=[(0, 1)] * len(start),
                    constraints=[{"type": "ineq", "fun": lambda u: 100 * self(u)[1]}] * has_limit,
                    options={"initial_tr_radius": step, "final_tr_radius": 0.002},
                )
                start = self.best()
        return self.best()


def play(name: str, budget: int, seed: int, folder: Path) -> None:
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    case = CASES[name]
    rng = np.random.default_rng(seed)
    data = case.stream(rng, (HISTORY + STAGES) * case.rows_a_stage)
    options = case.options | {"objective": case.objective, "simulator": case.simulator}
    optimizer = RegimeOptimizer(
        case.model, case.space, seed=seed, progress=False, budget=budget, **options
    )
    rows = []
    unit = None
    for stage in range(STAGES):
        optimizer.observe(data.iloc[optimizer.num_stages : (HISTORY + stage) * case.rows_a_stage])
        context = {key: int(rng.integers(v.high)) for key, v in optimizer.space.context.items()}
        before = optimizer.num_simulations
        ours = optimizer.decide(context=context or None).x
        rival = FixedPaths(
            optimizer, context, optimizer.num_simulations - before, 100 * seed + stage
        )
        if unit is None:
            for point in qmc.LatinHypercube(len(ours), seed=seed).random(rival.budget // 3):
                rival(point)
            unit = rival.best()
        unit = rival.search(unit)
        truth = truth_for(optimizer, context)
        for solver, x in (("ours", ours), ("scipy", rival.decision(unit))):
            rows.append({"problem": name, "budget": budget, "seed": seed, "stage": stage + 1})
            rows[-1] |= {"solver": solver, "excess": 100 * regret(optimizer, truth, x)}
    (folder / f"{name}-{budget}-{seed}.json").write_text(json.dumps(rows))


def report(rows: pd.DataFrame) -> str:
    """The mean excess in % from stage 2, and our lead with its standard error over the seeds."""
    later = rows[rows["stage"] > 1]
    runs = later.pivot_table("excess", ["problem", "budget", "seed"], "solver")
    runs["lead"] = runs["scipy"] - runs["ours"]
    groups = runs.groupby(["problem", "budget"])
    return groups.mean().assign(error=groups["lead"].sem()).round(2).to_string()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", choices=CASES, default=PROBLEMS)
    parser.add_argument("--budgets", nargs="*", type=int, default=[5, 15, 60])
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("results/local_search"))
    arguments = parser.parse_args()
    folder = arguments.out
    folder.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(arguments.workers) as pool:
        futures = [
            pool.submit(play, name, budget, seed, folder)
            for seed in range(arguments.seeds)
            for name in arguments.problems
            for budget in arguments.budgets
            if not (folder / f"{name}-{budget}-{seed}.json").exists()
        ]
        for future in futures:
            future.result()
    rows = [row for file in folder.glob("*.json") for row in json.loads(file.read_text())]
    print(report(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
