"""Measure the online loop. Times are ratios within one run.

python scripts/loop_speed.py [--only NAME ...] [--device cuda] [--seeds N]
"""

import argparse
import os
import resource
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
from study_parts.loops import PlainLoop

from botorch_regime import Normal, RegimeHMM, RegimeOptimizer
from botorch_regime.benchmarks import get_problem, run


class Timed:
    """The paper's method, with the seconds that each stage took, inference included."""

    def __init__(self, problem: Any, **options: Any) -> None:
        model = RegimeHMM(problem.emission, problem.num_regimes)
        self.optimizer = problem.optimizer(model, **options)
        self.seconds: list[float] = []

    def observe(self, data: Any) -> None:
        self._start = time.perf_counter()
        self.optimizer.observe(data)

    def decide(self) -> Any:
        decision = self.optimizer.decide()
        self.seconds.append(time.perf_counter() - self._start)
        self.posterior = self.optimizer.posterior
        return decision


def against_plain(options: argparse.Namespace) -> None:
    problem = get_problem("exponential")
    seconds = dict.fromkeys(("kg", "ei", "plain"), 0.0)
    for seed in range(3):
        for name in ("kg", "ei"):
            timed = run(problem, Timed, seed, acquisition=name, device=options.device).optimizer
            seconds[name] += sum(timed.seconds) / (problem.stages * problem.options["budget"])
        # Half of a plain loop's points are its random start; only the 30 chosen ones are counted.
        plain = PlainLoop(problem, seed=seed, budget=60, num_initial=0)
        plain.observe(problem.stream(seed).data.iloc[: problem.history])
        start = time.perf_counter()
        plain.decide()
        seconds["plain"] += (time.perf_counter() - start) / 30
    print(f"Time a point, plain BoTorch / ours: {seconds['plain'] / seconds['kg']:.0f}")
    print(f"A whole run, KG / EI: {seconds['kg'] / seconds['ei']:.2f}")
    print(f"A point with KG: {1000 * seconds['kg'] / 3:.1f} ms")


def many_decisions(options: argparse.Namespace) -> None:
    few, many = (
        np.mean([run(name, Timed, s, device=options.device).optimizer.seconds for s in range(2)], 0)
        for name in ("newsvendors-5", "newsvendors-50")
    )
    print(f"50 decisions / 5, stage 1: {many[0] / few[0]:.1f}")
    print(f"50 decisions / 5, stages 2 to 5: {many[1:].sum() / few[1:].sum():.1f}")
    print(f"Peak memory: {peak_gigabytes(resource.RUSAGE_SELF):.2f} GB")


def peak_gigabytes(who: int) -> float:
    return resource.getrusage(who).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def memory(options: argparse.Namespace) -> None:
    command = [sys.executable, "-m", "botorch_regime", "run", "exponential"]
    subprocess.run(command, check=True, capture_output=True)
    peak = peak_gigabytes(resource.RUSAGE_CHILDREN)
    print(f"Peak memory of a run of the paper: {peak:.2f} GB")


def long_run(options: argparse.Namespace) -> None:
    result = run("exponential", Timed, stages=250, device=options.device)
    seconds, regret = np.array(result.optimizer.seconds), result.table["regret"].to_numpy()
    ratio = seconds[-20:].mean() / seconds[35:45].mean()
    print(f"Stages 231-250 / stages 36-45, time: {ratio:.2f}")
    print(f"Slowest stage / median stage: {seconds[1:].max() / np.median(seconds):.1f}")
    for name, part in {"226-250": regret[-25:], "26-250": regret[25:]}.items():
        ratio = part.mean() / regret[:25].mean()
        print(f"Stages {name} / stages 1-25, regret a stage: {ratio:.2f}")
    print(f"Peak memory: {peak_gigabytes(resource.RUSAGE_SELF):.2f} GB")


def parallel(options: argparse.Namespace) -> None:
    quick = get_problem("exponential")

    def sleepy(*arguments: Any) -> Any:
        time.sleep(0.5)
        return quick.simulator(*arguments)

    def second_stage(**settings: Any) -> float:
        timed, data = Timed(quick, seed=0, **settings), quick.stream(0).data
        timed.observe(data.iloc[: quick.history])
        timed.decide()
        timed.optimizer.simulator = sleepy
        timed.observe(data.iloc[[quick.history]])
        timed.decide()
        return timed.seconds[-1]

    with ThreadPoolExecutor(8) as executor:
        ratio = second_stage() / second_stage(executor=executor, batch_size=8)
    print(f"A stage of 0.5 s simulations, serial / 8 workers: {ratio:.1f}")


def batches(options: argparse.Namespace) -> None:
    for name in ("exponential", "gaussian", "inventory-2"):
        problem = replace(get_problem(name), stages=12)
        single, batched = (
            sum(run(problem, seed=s, batch_size=size).table["regret"].sum() for s in options.seeds)
            for size in (1, 8)
        )
        print(f"Regret on {name}, batches of 8 / single: {batched / single:.2f}")


def simplex(options: argparse.Namespace) -> None:
    def certainty_equivalent(x: np.ndarray, inputs: Any, n: int) -> float:
        returns = inputs.sample(n) @ x
        return returns.mean() - 0.5 * returns.var(ddof=1)

    shares = []
    for seed in options.seeds:
        rng = np.random.default_rng(seed)
        means = rng.normal([[0.8], [-0.4]], 0.8, (2, 9))
        sds = rng.uniform(0.8, 2.5, (2, 9)) * [[1.0], [1.5]]
        regimes = np.cumsum(rng.random(130) < 0.1) % 2
        returns = rng.normal(means[regimes], sds[regimes])
        optimizer = RegimeOptimizer(
            RegimeHMM(Normal(), num_regimes=2),
            bounds=[[0.0] * 9, [1.0] * 9],
            equality_constraints=[(range(9), np.ones(9), 1.0)],
            maximize=True,
            simulator=certainty_equivalent,
            num_replications=1000,
            seed=seed,
            progress=False,
            device=options.device,
        )
        optimizer.observe(returns[:120])
        gains = []
        for row in returns[120:]:
            gains.append(gains_over_equal_weights(optimizer.decide().x, optimizer.posterior))
            optimizer.observe(row)
        shares.append(np.divide(*np.sum(gains, axis=0)))
    print(
        f"Nine assets, share of the exact optimum's gain: {statistics.mean(shares):.0%}, "
        f"worst seed {min(shares):.0%}"
    )


def gains_over_equal_weights(x: np.ndarray, posterior: Any) -> np.ndarray:
    """The gain of `x`, and that of the exact optimum, which water-filling finds."""
    weights, params = posterior.weights.numpy()[..., None], posterior.params.numpy()
    mean = (weights * params[..., :9]).sum(1).mean(0)
    variance = (weights * params[..., 9:] ** 2).sum(1).mean(0)
    order = np.argsort(-mean)
    level = ((np.cumsum((mean / variance)[order]) - 1) / np.cumsum(1 / variance[order])).max()
    options = np.stack([x, np.maximum(mean - level, 0) / variance, np.full(9, 1 / 9)])
    values = options @ mean - 0.5 * options**2 @ variance
    return values[:2] - values[2]


PARTS = {
    f.__name__: f
    for f in (memory, many_decisions, long_run, against_plain, parallel, batches, simplex)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seeds", type=lambda text: range(int(text)), default=range(5))
    arguments = parser.parse_args()
    print(f"OMP_NUM_THREADS={os.environ.get('OMP_NUM_THREADS', 'unset')}")
    run("exponential", stages=1)  # compile and load before anything is timed
    for part in arguments.only:
        PARTS[part](arguments)
