"""The result of a backtest: what each method's decisions came to, and who did better."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from botorch_regime.online.ledger import Result
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.online.tables import beside, named_values
from botorch_regime.problem.outputs import UNNAMED
from botorch_regime.problem.statement import Statement
from botorch_regime.search.decision import Decision
from botorch_regime.search.measured import tail_terms
from botorch_regime.surrogates.quantities import Quantity

AWARE, BLIND = "aware", "blind"
LABELS = {
    AWARE: "regime-aware",
    BLIND: "regime-blind",
    "window": "recent window",
    "same_slot": "same slot",
}


class Step(NamedTuple):
    """One method's decision for one stage, and its result on that stage's real inputs."""

    decision: Decision
    result: Result


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The user's regime model (`aware`) against simpler forecasts, on the same stages.

    Attributes:
        table: A row for each stage that was decided for. For each method, such as `aware`, it
            has the decision and context (`aware_x0`, or `aware_order` by name), what the decision
            came to (`aware`; NaN where the stage has no data), and any named outputs
            (`aware_served`). `gain` is that of `aware` over `blind`.
        gain: The mean of that column; positive if regime-aware decisions did better.
        interval: Its 95% interval, which allows for correlation between nearby stages.
        summary: A row for each method: its `objective` over all stages, the `gain` of `aware`
            over it with an interval (`lower`, `upper`), and under the text of each constraint
            the level that it reached. `feasible` says whether those met them all.
        optimizer: The run of `aware`, as it stood at the last decision.
        num_censored: How many of the scored stages showed only a lower bound of the input.
    """

    table: pd.DataFrame
    gain: float
    interval: tuple[float, float]
    summary: pd.DataFrame = field(default_factory=pd.DataFrame)
    optimizer: RegimeOptimizer | None = None
    num_censored: int = 0

    @property
    def methods(self) -> tuple[str, ...]:
        """The names of the methods, `aware` first."""
        return tuple(self.summary.index) or (AWARE, BLIND)

    @property
    def best_rival(self) -> str:
        """The other method that did best, among those that met the constraints if any did."""
        others = self.summary.drop(index=AWARE)
        return str(others.sort_values(["feasible", "gain"], ascending=[False, True]).index[0])

    def winner_against(self, rival: str) -> str | None:
        """Which of `aware` and a rival did better; None if it is too close to call.

        A method that missed a limit never wins against one that met it.
        """
        ours, theirs = self.summary.loc[AWARE], self.summary.loc[rival]
        met = [_limits_met(self, row) for row in (ours, theirs)]
        winner = AWARE if theirs["lower"] > 0 else rival if theirs["upper"] < 0 else None
        return None if winner and met[winner == AWARE] - met[winner != AWARE] else winner

    def missed_beside(self, rival: str) -> list[str]:
        """The limits that `aware` missed and a rival met."""
        ours, theirs = (_limits_met(self, self.summary.loc[name]) for name in (AWARE, rival))
        return sorted(theirs - ours)

    @property
    def caveat(self) -> str:
        """What the scores assume of inputs that were not seen; empty if all were."""
        return bool(self.num_censored) * (
            f"{self.num_censored} stages were censored, and are scored as though no more had been "
            "wanted than was seen. That favours low stock."
        )

    def __repr__(self) -> str:
        title = f"Backtest over {self.table[AWARE].count()} stages"
        if self.summary.empty:
            return f"{title}: a gain of {self.gain:.4g} a stage"
        texts = list(self.summary.columns[5:])
        lines = [title]
        for name, row in self.summary.iterrows():
            line = f"  {LABELS.get(name, name):14}{row['objective']:>10.6g} a stage"
            line += "".join(f"; {row[text]:.4g} for {text}" for text in texts)
            lines.append(line + ("" if row["feasible"] else " (not met)"))
        for name in dict.fromkeys([BLIND, self.best_rival]):
            row, label = self.summary.loc[name], LABELS.get(name, name)
            winner = self.winner_against(name)
            verdict = (
                f"{LABELS.get(winner, winner)} decisions did better"
                if winner
                else "too close to call"
            )
            if missed := self.missed_beside(name):
                verdict = f"but only {label} met {' and '.join(missed)}"
            elif self.summary.loc[AWARE, "feasible"] and not row["feasible"]:
                verdict = f"{verdict if winner else 'no verdict'}, and {label} missed a limit"
            elif not row["feasible"]:
                verdict += " on the objective alone"
            lines.append(
                f"  gain over {label}: {row['gain']:.4g} (95% interval {row['lower']:.4g} to "
                f"{row['upper']:.4g}), {verdict}"
            )
        return "\n".join(lines + [f"  {self.caveat}"] * bool(self.caveat))


def _limits_met(result: Backtest, row: pd.Series) -> set[str]:
    limits = () if result.optimizer is None else result.optimizer.problem.objective.limits
    return {each.text for each in limits if each.direction * (row[each.text] - each.threshold) >= 0}


def compare(
    steps: Mapping[str, Sequence[Step]], index: pd.Index, optimizer: RegimeOptimizer
) -> Backtest:
    """Tabulate each method's steps, one for each stage of `index`."""
    statement = optimizer.problem
    parts = [pd.DataFrame([_row(name, s, statement) for s in own]) for name, own in steps.items()]
    table = pd.concat(parts, axis=1).set_axis(index)
    scores = {name: _scores(own, statement) for name, own in steps.items()}
    with np.errstate(invalid="ignore"):
        # Two decisions that are both infinite are equally bad.
        gains = {
            name: np.where(
                own == scores[AWARE], 0, statement.objective.sign * (scores[AWARE] - own)
            )
            for name, own in scores.items()
        }
    table["gain"] = gains[BLIND]
    rows = []
    for name, own in steps.items():
        gain, (lower, upper) = mean_and_interval(gains[name][~np.isnan(gains[name])])
        limits = statement.objective.limits
        levels = [
            pd.Series([Quantity(limit.terms).measure(s.result, statement).mean for s in own]).mean()
            for limit in limits
        ]
        pairs = list(zip(limits, levels, strict=True))
        row = {
            "objective": pd.Series(scores[name]).mean(),
            "gain": gain,
            "lower": lower,
            "upper": upper,
        }
        row["feasible"] = not any(limit.direction * (v - limit.threshold) < 0 for limit, v in pairs)
        rows.append(row | {limit.text: level for limit, level in pairs})
    summary = pd.DataFrame(rows, index=pd.Index(list(steps), name="method"))
    gain, lower, upper = map(float, summary.loc[BLIND, ["gain", "lower", "upper"]])
    return Backtest(table, gain, (lower, upper), summary, optimizer)


def _row(method: str, step: Step, statement: Statement) -> dict[str, object]:
    decided = named_values(step.decision.x) | step.decision.context
    outputs = {name: output.mean for name, output in step.result.outputs.items() if name != UNNAMED}
    return (
        {f"{method}_{name}": value for name, value in decided.items()}
        | {method: _realised(step, statement)}
        | {f"{method}_{name}": value for name, value in beside(decided, outputs).items()}
    )


def _realised(step: Step, statement: Statement) -> float:
    objective, outputs = statement.objective, step.result.outputs
    if not outputs:
        return math.nan
    return (
        outputs[objective.output_among(outputs)].mean - objective.sign * step.decision.change_cost
    )


def _scores(steps: Sequence[Step], statement: Statement) -> np.ndarray:
    """A number a stage, whose mean is the objective over all stages."""
    objective = statement.objective
    scores = np.array([_realised(step, statement) for step in steps])
    finite: list[int] = np.flatnonzero(np.isfinite(scores)).tolist()
    if objective.cvar is None or not finite:
        return scores
    outputs = [steps[i].result.outputs for i in finite]
    losses = [-objective.sign * own[objective.output_among(own)].replications for own in outputs]
    terms = tail_terms(losses, np.full(len(losses), 1 / len(losses)), objective.cvar)
    for i, own in zip(finite, terms, strict=True):
        scores[i] = -objective.sign * (own.mean() + steps[i].decision.change_cost)
    return scores


def mean_and_interval(gains: np.ndarray) -> tuple[float, tuple[float, float]]:
    """A t interval on the means of consecutive blocks, because regimes make gains persist."""
    with np.errstate(invalid="ignore"):
        mean = float(gains.mean()) if len(gains) else np.nan
    if math.isinf(mean):
        return mean, (mean, mean)
    if len(gains) < 2 or math.isnan(mean):
        return mean, (-np.inf, np.inf)
    count = min(len(gains), max(8, round(len(gains) ** 0.5)))
    means = np.array([block.mean() for block in np.array_split(gains, count)])
    margin = float(stats.t.ppf(0.975, count - 1) * means.std(ddof=1) / math.sqrt(count))
    return mean, (mean - margin, mean + margin)
