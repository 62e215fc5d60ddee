"""Measure the speed and memory of the regime model, as ratios within one run.

Usage: OMP_NUM_THREADS=1 python scripts/regime_speed.py [samplers] [em] [length] [warm]

Times are processor time on one thread, taken after the compiled code has loaded.
"""

from __future__ import annotations

import argparse
import logging
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from hmmlearn.hmm import GaussianHMM
from regime_quality import persistent, simulate

from botorch_regime.regimes import Exponential, Normal, RegimeHMM

NORMAL_MODEL = RegimeHMM(Normal(), 3)
PAPER_FAMILY = Exponential(torch.distributions.Gamma(1.0, 0.1))


def normal_series(length: int) -> np.ndarray:
    """Three normal regimes that overlap a little."""
    params = np.array([[0.0, 1.0], [3.0, 1.0], [7.0, 2.0]])
    return simulate(Normal(), params, persistent(3, 0.95), length, np.random.default_rng(0))[0]


def paper_series(length: int, seed: int = 0) -> np.ndarray:
    """The four exponential regimes of the paper's first problem."""
    means = np.array([[30.0], [20.0], [10.0], [1.0]])
    transitions = persistent(4, 0.7)
    transitions[3] = [0.05, 0.05, 0.1, 0.8]
    return simulate(PAPER_FAMILY, means, transitions, length, np.random.default_rng(seed))[0]


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The least time of ``repeats`` calls, and the last result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def report(what: str, ours: float, theirs: float, unit: str) -> None:
    print(f"{what}: {ours:.4g} / {theirs:.4g} {unit} = {ours / theirs:.4g}", flush=True)


def samplers() -> None:
    """Effective draws a second of the predictive mean over three series, burn-in included."""
    rates = {}
    for sampler, num_samples in (("gibbs", 20_000), ("nuts", 100)):
        model, effective, seconds = RegimeHMM(PAPER_FAMILY, 4, sampler), 0.0, 0.0
        for seed in range(3):
            elapsed, posterior = timed(partial(model.fit, paper_series(100, seed), num_samples, 0))
            effective += posterior.diagnostics().loc["next_mean", "ess"]
            seconds += elapsed
        rates[sampler] = effective / seconds
    report("Gibbs / NUTS", rates["gibbs"], rates["nuts"], "effective draws/s")


def em() -> None:
    """A posterior for 10,000 points against 200 EM steps, in both of hmmlearn's forms."""
    data = normal_series(10_000)
    ours = timed(partial(NORMAL_MODEL.fit, data, seed=0), 3)[0]
    logging.getLogger("hmmlearn").setLevel(logging.ERROR)  # it logs steps past convergence
    for form in ("log", "scaling"):
        rival = GaussianHMM(3, n_iter=200, tol=-np.inf, implementation=form, random_state=0)
        theirs = timed(partial(rival.fit, data[:, None]), 3)[0]
        report(f"Posterior / hmmlearn ({form})", ours, theirs, "s")


def length() -> None:
    """From 10,000 to 100,000 points. Memory is the peak that the fit itself allocates."""
    seconds, megabytes = [], []
    for size in (100_000, 10_000):
        fit = partial(NORMAL_MODEL.fit, normal_series(size), seed=0)
        seconds.append(timed(fit, 2)[0])
        tracemalloc.start()
        fit()
        megabytes.append(tracemalloc.get_traced_memory()[1] / 1e6)
        tracemalloc.stop()
    report("Time, 100,000 / 10,000 points", *seconds, "s")
    report("Memory, 100,000 / 10,000 points", *megabytes, "MB")


def warm() -> None:
    """The mean of ten stages, one new observation each, against a cold fit; best of three each."""
    cases = (
        ("10,000 normal points", NORMAL_MODEL, normal_series(10_010)),
        ("100 exponential points", RegimeHMM(PAPER_FAMILY, 4), paper_series(110)),
    )
    for name, model, data in cases:
        cold, posterior = timed(partial(model.fit, data[:-10], seed=0), 3)
        total = 0.0
        for stop in range(len(data) - 9, len(data) + 1):
            elapsed, posterior = timed(
                partial(model.fit, data[:stop], seed=stop, warm_start=posterior), 3
            )
            total += elapsed
        report(f"One new observation / from nothing, {name}", total / 10, cold, "s")


def main() -> None:
    parts = {part.__name__: part for part in (samplers, em, length, warm)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    chosen = parser.parse_args().parts or parts
    torch.set_num_threads(1)
    NORMAL_MODEL.fit(normal_series(200), seed=0)
    RegimeHMM(PAPER_FAMILY, 4).fit(paper_series(100), seed=0)
    for name in chosen:
        parts[name]()


if __name__ == "__main__":
    main()
