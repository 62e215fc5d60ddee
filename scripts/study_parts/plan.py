"""Which runs the study consists of. A configuration that two parts need is run once."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product
from pathlib import Path
from typing import NamedTuple

SYNTHETIC = ("exponential", "gaussian")
INVENTORY = ("inventory-2", "inventory-4")
PORTFOLIO = ("portfolio-smb", "portfolio-hml")
SOLVER_PROBLEMS = (*SYNTHETIC, "inventory-2")
OWN_PROBLEMS = ("revenue", "multimodal", "lot-size")
ABLATION_PROBLEMS = ("exponential", "inventory-2")

REGIME_BLIND = ("nobso", "nopso", "nokso")
PAPER_METHODS = ("rsobso", "rsopso", *REGIME_BLIND)
ACQUISITIONS = ("ei", "kg", "random")
BUDGETS = (5, 10, 30)
PLAIN_BUDGET = 10  # a plain BoTorch loop refits for every point, which is slow

PLAIN_SEEDS = 3
THEORY_SERIES_PER_SEED = 5
QUICK_SEEDS = 2

SETTINGS = "settings.json"  # in the folder of runs: their size and their regime labels


class Config(NamedTuple):
    """What is run. The defaults are the paper's."""

    problem: str
    method: str = "rsobso"
    acquisition: str = "ei"
    budget: int = 30

    def folder(self, runs: Path) -> Path:
        return runs / self.problem / f"{self.method}-{self.acquisition}-{self.budget}"


class Job(NamedTuple):
    config: Config
    seed: int

    def path(self, runs: Path) -> Path:
        return self.config.folder(runs) / f"{self.seed}.csv"


def _grid(*axes: Iterable) -> list[Config]:
    return [Config(*values) for values in product(*axes)]


PARTS = {
    "synthetic": _grid(SYNTHETIC, (*PAPER_METHODS, "oracle")),
    "inventory": [*_grid(INVENTORY, PAPER_METHODS), Config("inventory-2", "hdp")],
    "portfolio": _grid(PORTFOLIO, (*PAPER_METHODS, "equal")),
    "solver": [
        *_grid(SOLVER_PROBLEMS, ["rsobso"], ("ei", "kg"), (10, 30)),
        *_grid(OWN_PROBLEMS, ["rsobso"], ("ei", "kg")),
    ],
    "budgets": _grid(ABLATION_PROBLEMS, ["rsobso"], ACQUISITIONS, BUDGETS),
    "reuse": _grid(ABLATION_PROBLEMS, ("rsobso", "fresh")),
    "plain": _grid(["exponential"], ("rsobso", "plain"), ["ei"], [PLAIN_BUDGET]),
    "algorithm": _grid(SOLVER_PROBLEMS, ("paper", "default"), ["ei"], [PLAIN_BUDGET]),
    "theory": _grid(SYNTHETIC, ["theory"]),
}


def jobs(parts: Iterable[str], seeds: int, quick: bool) -> list[Job]:
    """The runs of these parts, seed by seed, so that an unfinished study is still paired."""
    if quick:
        seeds = min(seeds, QUICK_SEEDS)
    counts = {
        "plain": min(seeds, PLAIN_SEEDS),
        "theory": seeds * THEORY_SERIES_PER_SEED,
    }
    unique = dict.fromkeys(
        Job(config, seed)
        for part in parts
        for config in PARTS[part]
        for seed in range(counts.get(part, seeds))
    )
    return sorted(unique, key=_round)


def _round(job: Job) -> int:
    return job.seed // THEORY_SERIES_PER_SEED if job.config.method == "theory" else job.seed
