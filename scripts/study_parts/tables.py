"""The study's tables, in Markdown."""

from __future__ import annotations

from itertools import product

import pandas as pd

from study_parts import plan, theory
from study_parts.plan import Config
from study_parts.results import (
    Runs,
    Score,
    final_return,
    markdown,
    mean_of,
    number,
    regret_percent,
    total_gap,
)

NAMES = {
    "hdp": "HDP-HMM",
    "oracle": "true parameters",
    "equal": "equal weights",
    "paper": "Algorithm 1",
    "default": "the default GP",
    "fresh": "a new GP each stage",
    "plain": "plain BoTorch",
    "random": "random",
}


def label(name: str) -> str:
    return NAMES.get(name, name.upper())


def gaps(runs: Runs) -> str:
    configs = plan.PARTS["synthetic"] + plan.PARTS["inventory"]
    table = _comparison(runs, configs, total_gap, "Cumulative GAP", regret_percent, "%")
    settings = runs.settings
    sources = [f"{name}: {settings[name]['name']}" for name in plan.INVENTORY if name in settings]
    return (
        f"{table}\n\nMeans over seeds, with 95% intervals; differences are paired by seed. All "
        "loops use EI, as in the paper."
        + (f" Regime labels of {'; of '.join(sources)}." if sources else "")
    )


def returns(runs: Runs) -> str:
    def regret(table: pd.DataFrame) -> float:
        return table["regret"].sum() if "regret" in table else float("nan")

    table = _comparison(
        runs, plan.PARTS["portfolio"], final_return, "Cumulative return, %", regret, "points of CEQ"
    )
    return (
        f"{table}\n\nThese are one path of real returns. Seeds vary only the sampler and the "
        "simulations, so the intervals say nothing about other months."
    )


def _comparison(
    runs: Runs, configs: list[Config], score: Score, title: str, regret: Score, unit: str
) -> str:
    rows = []
    for config in sorted(configs, key=lambda config: config.problem):
        if not runs.tables(config):
            continue
        difference = runs.difference(config, Config(config.problem), score)
        regrets = runs.scores(config, regret)
        rows.append(
            {
                "Problem": config.problem,
                "Method": label(config.method),
                "Seeds": len(runs.tables(config)),
                title: mean_of(runs.scores(config, score)),
                "Minus RSOBSO": "" if config.method == "rsobso" else difference,
                f"Solver regret, {unit}": ""
                if config.method == "oracle"
                else number(regrets.mean()),
            }
        )
    return markdown(rows)


def solver(runs: Runs) -> str:
    """Solver regret of EI and KG over all seeds."""
    rows: dict[str, dict[str, object]] = {}
    counts: dict[str, set[int]] = {}
    for config in plan.PARTS["solver"]:
        regrets = runs.scores(config, regret_percent)
        if len(regrets):
            row = rows.setdefault(config.problem, {"Problem": config.problem, "Seeds": ""})
            row[f"{label(config.acquisition)}, {config.budget} points"] = mean_of(regrets)
            counts.setdefault(config.problem, set()).add(len(regrets))
    for problem, found in counts.items():
        rows[problem]["Seeds"] = " to ".join(map(str, sorted({min(found), max(found)})))
    return f"{markdown(list(rows.values()))}\n\nMean solver regret in %, with 95% intervals."


def regret_by_budget(runs: Runs, problem: str) -> pd.DataFrame:
    """Seeds by (acquisition, budget), over the seeds that all those runs have."""
    keys = product(plan.ACQUISITIONS, plan.BUDGETS)
    columns = {key: runs.scores(Config(problem, "rsobso", *key), regret_percent) for key in keys}
    return pd.DataFrame(columns).dropna()


def budgets(runs: Runs) -> str:
    """Only a caption, since the table of solver regret has the same runs."""
    seeds = min(len(regret_by_budget(runs, problem)) for problem in plan.ABLATION_PROBLEMS)
    return f"Solver regret by points a stage, over {seeds} seeds:"


def loops(runs: Runs) -> str:
    """The ablated loops against RSOBSO with the same budget and seeds."""
    rows = []
    for config in plan.PARTS["reuse"] + plan.PARTS["plain"]:
        full = config._replace(method="rsobso")
        seeds = sorted(runs.tables(config).keys() & runs.tables(full).keys())
        if config == full or not seeds:
            continue
        own, theirs = (runs.scores(each, regret_percent).reindex(seeds) for each in (config, full))
        rows.append(
            {
                "Problem": config.problem,
                "Loop": label(config.method),
                "Points a stage": config.budget,
                "Seeds": len(seeds),
                "Cumulative GAP": number(runs.scores(config, total_gap)[seeds].mean()),
                "Minus RSOBSO": runs.difference(config, full, total_gap),
                "Solver regret, %": number(own.mean()),
                "RSOBSO's, %": number(theirs.mean()),
            }
        )
    return markdown(rows)


def algorithm(runs: Runs) -> str:
    """The paper's own parts beside the default GP under the same acquisition."""
    rows = [
        {
            "Problem": config.problem,
            "Loop": label(config.method),
            "Seeds": len(regrets),
            "Solver regret, %": number(regrets.mean()),
            "Seconds a point": number(
                runs.scores(config, lambda t: t["seconds_a_point"].mean()).mean()
            ),
        }
        for config in sorted(plan.PARTS["algorithm"])
        if len(regrets := runs.scores(config, regret_percent))
    ]
    return markdown(rows)


def coverage(runs: Runs) -> str:
    rows = []
    for problem in plan.SYNTHETIC + plan.OWN_PROBLEMS:
        row: dict[str, object] = {}
        for acquisition in ("ei", "kg"):
            config = Config(problem, acquisition=acquisition)
            covered = runs.scores(config, lambda table: 100 * table["covered"].mean())
            if len(covered):
                row[label(acquisition)] = mean_of(covered)
        if row:
            rows.append({"Problem": problem} | row)
    return (
        f"{markdown(rows)}\n\nThe share of stages, in %, in which the 95% interval of the decision "
        "held its objective under the true parameters. In brackets: the 95% interval over seeds."
    )


def convergence(runs: Runs) -> str:
    rows = []
    for problem, (column, name) in product(plan.SYNTHETIC, theory.QUANTITIES.items()):
        errors = theory.collect(runs, problem, column)
        if errors.empty:
            continue
        standardised = errors / theory.collect(runs, problem, f"{column}_sd")
        rows.append(
            {
                "Problem": problem,
                "Error of the": name,
                "Series": len(errors),
                "Lengths": f"{errors.columns[0]:,} to {errors.columns[-1]:,}",
                "Slope": theory.slope(errors),
                "Slope, longest three": theory.slope(errors.iloc[:, -3:]),
                "Normality, p": f"{theory.normality(errors):.2g}",
                "The same, in posterior sds": f"{theory.normality(standardised):.2g}",
            }
        )
    return (
        f"{markdown(rows)}\n\nThe slope is that of the root-mean-square error against the length, "
        "on log scales. Normality is Shapiro and Wilk's test at the longest length."
    )
