"""Run the jobs that have no result file yet."""

from __future__ import annotations

import json
import multiprocessing
import time
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import torch
from tqdm import tqdm

from botorch_regime.benchmarks import get_problem, run
from study_parts import theory
from study_parts.loops import FreshLoop, PlainLoop
from study_parts.plan import INVENTORY, SETTINGS, Job

ABLATED_LOOPS = {"fresh": FreshLoop, "plain": PlainLoop}
TIMED_LOOPS = {"paper": {"surrogate": "joint", "search": "optimize_acqf"}, "default": {}}
QUICK_STAGES = 2

Labels = dict[str, Path | None]
_problem = cache(get_problem)


class Outcome(NamedTuple):
    job: Job
    error: str | None
    warnings: set[str]


def run_missing(jobs: list[Job], runs: Path, labels: Labels, quick: bool, workers: int) -> int:
    """Run each job whose file is missing, and return the number that failed."""
    _check_settings(jobs, runs, labels, quick)
    missing = [job for job in jobs if not job.path(runs).exists()]
    outcomes = _outcomes(partial(_attempt, runs=runs, labels=labels, quick=quick), missing, workers)
    failures = 0
    warned: Counter[str] = Counter()
    done = len(jobs) - len(missing)
    for outcome in tqdm(outcomes, total=len(jobs), initial=done, unit="run", smoothing=0):
        warned.update(outcome.warnings)
        if outcome.error:
            failures += 1
            tqdm.write(f"{outcome.job} failed:\n{outcome.error}")
    for source, count in warned.most_common():
        print(f"{count} runs gave a {source}")
    return failures


def _check_settings(jobs: list[Job], runs: Path, labels: Labels, quick: bool) -> None:
    """Refuse to mix runs of different sizes, or under different labels, in one folder."""
    settings: dict[str, dict] = {"size": {"name": "quick" if quick else "full"}}
    for name in {job.config.problem for job in jobs}.intersection(INVENTORY):
        file = labels[name]
        regimes = "".join(map(str, _problem(name, file).stream(0).regimes))
        settings[name] = {"name": file.name if file else "default", "regimes": regimes}
    path = runs / SETTINGS
    stored = json.loads(path.read_text()) if path.exists() else {}
    for key in settings.keys() & stored.keys():
        old, new = stored[key], settings[key]
        field = "name" if key == "size" else "regimes"
        if old[field] != new[field]:
            what = "size" if key == "size" else f"labels of {key}"
            raise ValueError(
                f"The runs in {runs} differ from these in the {what}: {old['name']} then, "
                f"{new['name']} now. Pass the same options, or another folder as --runs."
            )
    runs.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(settings | stored, indent=2))


def _outcomes(attempt: partial[Outcome], jobs: list[Job], workers: int) -> Iterator[Outcome]:
    if workers == 1:
        yield from map(attempt, jobs)
        return
    pool = ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))
    try:
        for future in as_completed([pool.submit(attempt, job) for job in jobs]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _attempt(job: Job, runs: Path, labels: Labels, quick: bool) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        try:
            table = _table(job, labels, quick)
        except Exception:  # one failure must not cost the runs that wait behind it
            return Outcome(job, traceback.format_exc(), set())
    path = job.path(runs)
    path.parent.mkdir(parents=True, exist_ok=True)
    # Renamed once complete, so that an interruption never leaves half a result.
    unfinished = path.with_suffix(".part")
    table.to_csv(unfinished, float_format="%.10g")
    unfinished.replace(path)
    sources = {f"{w.category.__name__} at {Path(w.filename).name}:{w.lineno}" for w in caught}
    return Outcome(job, None, sources)


def _table(job: Job, labels: Labels, quick: bool) -> pd.DataFrame:
    name, method, acquisition, budget = job.config
    problem = _problem(name, labels.get(name))
    if method == "theory":
        return theory.errors(problem, job.seed, theory.QUICK_LENGTHS if quick else theory.LENGTHS)
    options = {"acquisition": acquisition, "budget": budget}
    if quick:
        options.update(budget=max(budget // 10, 1), num_initial=3, num_samples=10)
    if method in ("oracle", "equal"):
        options = {}
    stages = QUICK_STAGES if quick else None
    if method in TIMED_LOOPS:
        began = time.process_time()
        result = run(problem, "rsobso", job.seed, stages, **options | TIMED_LOOPS[method])
        seconds = (time.process_time() - began) / result.optimizer.num_simulations
        return result.table.assign(seconds_a_point=seconds)
    # Only the plain loop needs gradients; the others run faster without autograd's bookkeeping.
    with torch.inference_mode(method != "plain"):
        return run(problem, ABLATED_LOOPS.get(method, method), job.seed, stages, **options).table
