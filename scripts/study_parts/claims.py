"""The paper's empirical claims, each judged from the runs by a rule fixed in advance."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from study_parts import plan, theory
from study_parts.plan import PAPER_METHODS, REGIME_BLIND, Config
from study_parts.results import (
    Estimate,
    Runs,
    Score,
    bootstrap,
    final_return,
    markdown,
    mean_of,
    number,
    total_gap,
)
from study_parts.tables import label

HELD, NOT_HELD, UNDECIDED = "held", "not held", "undecided"
_ALIKE = 0.05  # two GAPs within this share of each other count as alike
_SLOPES = (-0.6, -0.4)


class Finding(NamedTuple):
    verdict: str
    figure: str


def judge(estimate: Estimate, lower: float = -np.inf, upper: float = np.inf) -> str:
    """Whether the estimate's interval lies inside the claimed range, outside it, or across."""
    if lower < estimate.lower and estimate.upper < upper:
        return HELD
    if estimate.upper <= lower or upper <= estimate.lower:
        return NOT_HELD
    return UNDECIDED


def ranks(
    runs: Runs, problem: str, method: str, side: str, rivals: Iterable[str], score: Score
) -> Finding | None:
    """Whether `method` scores "below" or "above" every rival. The figure is its weakest case."""
    differences = {
        rival: runs.difference(Config(problem, method), Config(problem, rival), score)
        for rival in rivals
        if rival != method
    }
    if not all(difference.seeds for difference in differences.values()):
        return None
    limit, sign = ({"upper": 0}, -1) if side == "below" else ({"lower": 0}, 1)
    verdicts = {rival: judge(difference, **limit) for rival, difference in differences.items()}
    order = (NOT_HELD, UNDECIDED, HELD)
    rival = min(verdicts, key=lambda r: (order.index(verdicts[r]), sign * differences[r].value))
    return Finding(verdicts[rival], f"{label(method)} minus {label(rival)}: {differences[rival]}")


def _alike(runs: Runs, problem: str) -> Finding | None:
    first, second = Config(problem, "nopso"), Config(problem, "nobso")
    difference = runs.difference(first, second, total_gap)
    if not difference.seeds:
        return None
    margin = _ALIKE * runs.scores(second, total_gap).mean()
    return Finding(judge(difference, -margin, margin), f"NOPSO minus NOBSO: {difference}")


def _more_variable(runs: Runs, problem: str, method: str, rival: str) -> Finding | None:
    scores = [runs.scores(Config(problem, each), total_gap) for each in (method, rival)]
    pairs = pd.concat(scores, axis=1).dropna().to_numpy()
    if len(pairs) < 2:
        return None
    ratio = bootstrap(lambda rows: np.divide(*rows.std(axis=0)), pairs)
    return Finding(judge(ratio, lower=1), f"ratio of sds: {ratio}")


def _shift_to_market(runs: Runs) -> Finding | None:
    def shift(table: pd.DataFrame) -> float:
        return table["x0"].diff().get(pd.Timestamp("2009-05"), np.nan)

    change = mean_of(runs.scores(Config("portfolio-hml"), shift))
    if not change.seeds:
        return None
    return Finding(judge(change, lower=0), f"change in the market's weight: {change}")


def _regime_count(runs: Runs) -> Finding | None:
    config = Config("inventory-2", "hdp")
    share = mean_of(runs.scores(config, lambda t: 100 * t["num_regimes"].between(2, 4).mean()))
    if not share.seeds:
        return None
    return Finding(judge(share, lower=90), f"% of stages: {share}")


def _theory(runs: Runs) -> Iterator[tuple[str, str, Finding]]:
    for (column, name), problem in product(theory.QUANTITIES.items(), plan.SYNTHETIC):
        errors = theory.collect(runs, problem, column)
        if len(errors) < 3:
            continue
        slope, p = theory.slope(errors), theory.normality(errors)
        rate = Finding(judge(slope, *_SLOPES), f"slope: {slope}")
        yield f"4: the error of the {name} falls as 1/√t", problem, rate
        shape = Finding(
            HELD if p > 0.05 else NOT_HELD, f"p = {p:.2g} at t = {errors.columns[-1]:,}"
        )
        yield f"4: the error of the {name} is normal", problem, shape


def _findings(runs: Runs) -> Iterator[tuple[str, str, Finding | None]]:
    def late_gap(table: pd.DataFrame) -> float:
        return total_gap(table.loc["2009-02":])

    def boom_gap(table: pd.DataFrame) -> float:
        return total_gap(table[table["regime"] == 3])

    def crisis_return(table: pd.DataFrame) -> float:
        return final_return(table.loc["2008-10":"2009-02"])

    with_gap = plan.SYNTHETIC + plan.INVENTORY
    # Each: the claim, its problems, and the arguments of `ranks`.
    rankings = {
        "6.1, 6.2: RSOBSO has a lower GAP than the regime-blind methods": (
            with_gap, "rsobso", "below", REGIME_BLIND, total_gap,
        ),
        "6.1, 6.2: RSOBSO has a lower GAP than RSOPSO": (
            with_gap, "rsobso", "below", ["rsopso"], total_gap,
        ),
        "6.1, 6.2: with four regimes, RSOPSO is the worst method": (
            ["exponential", "inventory-4"], "rsopso", "above", PAPER_METHODS, total_gap,
        ),
        "6.2: with two regimes, RSOPSO also beats the regime-blind methods": (
            ["inventory-2"], "rsopso", "below", REGIME_BLIND, total_gap,
        ),
        "6.2: from February 2009, RSOBSO beats the regime-blind methods": (
            ["inventory-2"], "rsobso", "below", REGIME_BLIND, late_gap,
        ),
        "6.2: RSOBSO has the lowest GAP in the months of highest demand": (
            ["inventory-4"], "rsobso", "below", PAPER_METHODS, boom_gap,
        ),
        "6.3: RSOBSO has the highest cumulative return": (
            plan.PORTFOLIO, "rsobso", "above", PAPER_METHODS, final_return,
        ),
        "6.3: RSOBSO has the best return from October 2008 to February 2009": (
            ["portfolio-smb"], "rsobso", "above", PAPER_METHODS, crisis_return,
        ),
        "7: the HDP-HMM has a lower GAP than NOBSO": (
            ["inventory-2"], "hdp", "below", ["nobso"], total_gap,
        ),
    }  # fmt: skip
    for claim, (problems, *comparison) in rankings.items():
        for problem in problems:
            yield claim, problem, ranks(runs, problem, *comparison)
    for problem in plan.SYNTHETIC:
        yield "6.1: NOBSO and NOPSO do alike", problem, _alike(runs, problem)
        for method, rival in (("nokso", "nobso"), ("rsopso", "rsobso")):
            claim = f"6.1: {label(method)}'s GAP varies more than {label(rival)}'s"
            yield claim, problem, _more_variable(runs, problem, method, rival)
    yield "6.3: RSOBSO moves into the market in May 2009", "portfolio-hml", _shift_to_market(runs)
    yield "7: the HDP-HMM counts 2 to 4 regimes", "inventory-2", _regime_count(runs)
    yield from _theory(runs)


def findings(runs: Runs) -> pd.DataFrame:
    """A row for each claim and problem, with its verdict and the figure that it rests on."""
    rows = [(c, p, found.verdict, found.figure) for c, p, found in _findings(runs) if found]
    frame = pd.DataFrame(rows, columns=["claim", "problem", "verdict", "figure"])
    return frame.sort_values("claim", key=lambda c: c.str.split(":").str[0], kind="stable")


def table(runs: Runs) -> str:
    rows: list[dict[str, object]] = []
    for claim, own in findings(runs).groupby("claim", sort=False):
        problems = own.groupby("verdict")["problem"].agg(", ".join)
        verdict = "; ".join(f"**{name}** on {names}" for name, names in problems.items())
        verdict = f"**{problems.index[0]}**" if len(problems) == 1 else verdict
        rows.append({"Section of the paper, and claim": claim, "Verdict": verdict})
    return (
        f"{markdown(rows)}\n\n[A file](figures/study-claims.csv) has the figure behind each. "
        "A claim held if the 95% interval lies wholly in the claimed range, did not hold if it "
        "lies wholly outside, and is otherwise undecided. Against several methods, the figure is "
        f"the least favourable comparison. Alike means within {number(100 * _ALIKE)}%, 1/√t a "
        f"slope of {_SLOPES[0]} to {_SLOPES[1]}, normal not rejected at the 5% level, and a count "
        "must be in range in 90% of stages. No correction is made for the number of claims."
    )
