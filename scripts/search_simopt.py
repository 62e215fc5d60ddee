"""Compare the search with other solvers on SimOpt's problems, at equal replications.

Needs the `benchmark` extra. Each finished run is a small file, so the same command resumes.
"""

from __future__ import annotations

import argparse
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import t as student
from search_parts.peers import PEERS
from search_parts.simopt_cases import BUDGET, CASES, REPLICATIONS, STAGES, Case, brisk_chance

from botorch_regime import Integer, Normal, Real, RegimeOptimizer, RegimePosterior, Space

OURS = "Ours"
SCORED = (0, 3, 4)


class GivenForecast:
    """A regime model that knows the case's forecast, which the peers are given too."""

    def __init__(self, case: Case) -> None:
        self.emission, self.params, self.brisk = Normal(sd=case.levels[0]), case.params, 0.5

    def validate(self, series: Any) -> None:
        """Any series will do."""

    def fit(self, series: Any, *args: Any, **kwargs: Any) -> RegimePosterior:
        weights = np.tile([1 - self.brisk, self.brisk], (len(self.params), 1))
        transitions = np.stack([weights, weights], axis=1)
        return RegimePosterior(
            weights, self.params[..., None], transitions, emission=self.emission, series=series
        )


def our_decisions(case: Case, seed: int) -> Iterator[np.ndarray]:
    def simulate(x: dict[str, float], inputs: Any, n: int) -> list[float]:
        seeds = inputs.rng.integers(2**31, size=n)
        return [case.cost(list(x.values()), inputs.params["mean"], s) for s in seeds]

    variables, start = {}, {}
    for i, (low, high, value) in enumerate(zip(case.lower, case.upper, case.start, strict=True)):
        variables[f"x{i}"] = (Integer if i in case.whole else Real)(low, high)
        start[f"x{i}"] = round(value) if i in case.whole else float(value)
    model = GivenForecast(case)
    optimizer = RegimeOptimizer(
        model,
        Space(variables, start=start),
        maximize=False,
        simulator=simulate,
        budget=BUDGET,
        num_replications=REPLICATIONS,
        seed=seed,
        progress=False,
    )
    optimizer.observe(case.params.ravel())
    for stage in range(STAGES):
        model.brisk = brisk_chance(seed, stage)
        optimizer.observe(case.levels[0])
        yield np.array(list(optimizer.decide().x.values()), dtype=float)


def peer_decisions(case: Case, solver: str, seed: int) -> Iterator[np.ndarray]:
    x = case.start
    for stage in range(STAGES):
        brisk, stream = brisk_chance(seed, stage), 10**6 * (STAGES * seed + stage)

        def replicate(x: np.ndarray, i: int, brisk: float = brisk, stream: int = stream) -> float:
            return case.forecast_cost(x, brisk, stream, i)

        x = PEERS[solver](case, replicate, x, case.trials(stage), STAGES * seed + stage)
        yield x


def run(name: str, solver: str, seed: int) -> list[dict[str, Any]]:
    case = CASES[name]
    decisions = our_decisions(case, seed) if solver == OURS else peer_decisions(case, solver, seed)
    return [
        {"problem": name, "solver": solver, "seed": seed, "stage": stage + 1, "x": x.tolist()}
        | {"brisk": (brisk := brisk_chance(seed, stage)), "cost": case.judge(x, brisk)}
        for stage, x in enumerate(decisions)
        if stage in SCORED
    ]


def report(folder: Path) -> str:
    """Excess costs over the best decision that any run found for the same forecast."""
    rows = pd.DataFrame([row for f in folder.glob("*.json") for row in json.loads(f.read_text())])
    least = rows.groupby(["problem", "brisk"])["cost"].transform("min")
    rows["excess"] = 100 * (rows["cost"] - least) / least.abs()
    solvers = [solver for solver in (OURS, *PEERS) if solver in set(rows["solver"])]
    lines = [["Problem", "Decisions", "Seeds", *solvers, "From stage 4"]]
    lines.append(["---"] * len(lines[0]))
    for name, case in CASES.items():
        own = rows[rows["problem"] == name]
        first, later = (
            part.pivot_table("excess", "seed", "solver").reindex(columns=solvers).dropna()
            for part in (own[own["stage"] == 1], own[own["stage"] >= 4])
        )
        if len(later):
            cells = [
                f"{first[solver].mean():.2f}, {later[solver].mean():.2f}" for solver in solvers
            ]
            lines.append([name, str(case.dim), str(len(later)), *cells, verdict(later)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def verdict(later: pd.DataFrame) -> str:
    """Ours against the peer with the lowest mean, by a paired 95% interval over seeds."""
    if OURS not in later or min(later.shape) < 2:
        return ""
    gaps = later[OURS] - later[later.drop(columns=OURS).mean().idxmin()]
    is_clear = abs(gaps.mean()) > student.ppf(0.975, len(gaps) - 1) * gaps.sem()
    return ("best" if gaps.mean() <= 0 else "behind") + ("" if is_clear else ", within noise")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--solvers", nargs="*", choices=[OURS, *PEERS], default=[OURS, *PEERS])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--runs", type=Path, default=Path("runs", "simopt"))
    options = parser.parse_args()
    options.runs.mkdir(parents=True, exist_ok=True)
    jobs = itertools.product(range(options.seeds), options.problems, options.solvers)
    for seed, name, solver in jobs:
        path = options.runs / f"{name}-{solver}-{seed}.json"
        if not path.exists():
            path.write_text(json.dumps(run(name, solver, seed)))
    print(report(options.runs))


if __name__ == "__main__":
    main()
