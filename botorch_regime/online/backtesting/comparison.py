"""The result of a backtest: what each method's decisions came to, and who did better."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from botorch_regime.data.store import span_of
from botorch_regime.online.backtesting.history import History
from botorch_regime.online.optimizer import RegimeOptimizer
from botorch_regime.online.panel import PanelOptimizer
from botorch_regime.problem.objective import Limit
from botorch_regime.problem.statement import Statement, beside
from botorch_regime.problem.trials import UNNAMED, TrialResult
from botorch_regime.search.measurement import tail_terms
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.results import Quantity

AWARE, BLIND = "aware", "blind"
LABELS = {
    AWARE: "regime-aware",
    BLIND: "regime-blind",
    "window": "recent window",
    "same_slot": "same slot",
}


class Step(NamedTuple):
    """One method's decision for one stage and series, and its result on the real inputs.

    Attributes:
        values: The decision and its context, by name.
    """

    values: dict[str, Any]
    change_cost: float
    result: TrialResult


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """The user's regime model (`aware`) against simpler forecasts, on the same stages.

    Attributes:
        table: A row for each stage that was decided for. For each method, such as `aware`, it
            has the decision and context (`aware_x0`, or `aware_order` by name), what the decision
            came to (`aware`; NaN where the stage has no data), and any named outputs
            (`aware_served`). `gain` is that of `aware` over `blind`. A panel's has the totals
            over the series, without decisions or context.
        gain: The mean of that column; positive if regime-aware decisions did better.
        interval: Its 95% interval, which allows for correlation between nearby stages.
        summary: A row for each method: its `objective` over all stages, the `gain` of `aware`
            over it with an interval (`lower`, `upper`), and under the text of each constraint
            the level that it reached; with names on both sides, that is the left less the right.
            `feasible` says whether those met them all.
        optimizer: The run of `aware`, as it stood at the last decision.
        num_censored: How many of the scored stages showed only a lower bound of the input.
        by_series: For a panel, the columns of one series' `table`, with a row for each stage and
            series. Only those count that every method decided for.
        inputs: For each row of `table`, the total of the real inputs that it was scored on.
        num_unscored: In a panel, how many of one method's decisions had no data to be scored on.
        strict: The limits on totals without noise. They must hold in every stage, so `summary`
            has their worst level, and for all others the mean.
    """

    table: pd.DataFrame
    gain: float
    interval: tuple[float, float]
    summary: pd.DataFrame
    optimizer: RegimeOptimizer | PanelOptimizer
    num_censored: int
    by_series: pd.DataFrame | None
    inputs: pd.DataFrame
    strict: tuple[str, ...]
    num_unscored: int = 0

    @property
    def methods(self) -> tuple[str, ...]:
        """The names of the methods, `aware` first."""
        return tuple(self.summary.index)

    @property
    def limits(self) -> tuple[Limit, ...]:
        """Those of `subject_to`, with their coefficients as they were written."""
        objective = self.optimizer.problem.objective
        return tuple(limit.as_written for limit in (*objective.limits, *objective.totals))

    @property
    def best_rival(self) -> str:
        """The other method that did best, among those that met the constraints if any did."""
        others = self.summary.drop(index=AWARE)
        return str(others.sort_values(["feasible", "gain"], ascending=[False, True]).index[0])

    def winner_against(self, rival: str) -> str | None:
        """Which of `aware` and a rival did better; None if it is too close to call.

        A method that missed a limit never wins against one that met it.
        """
        row = self.summary.loc[rival]
        if row["lower"] > 0 and self._limits_met(AWARE) >= self._limits_met(rival):
            return AWARE
        if row["upper"] < 0 and self._limits_met(rival) >= self._limits_met(AWARE):
            return rival
        return None

    def missed_beside(self, rival: str) -> list[str]:
        """The limits that `aware` missed and a rival met."""
        return sorted(self._limits_met(rival) - self._limits_met(AWARE))

    def _limits_met(self, method: str) -> set[str]:
        levels = self.summary.loc[method]
        return {limit.text for limit in self.limits if limit.is_met(levels[limit.text])}

    def gains_by_series(self, rival: str) -> pd.Series:
        """In a panel, each series' mean gain a stage of `aware` over a rival, the worst first."""
        if self.by_series is None:
            raise ValueError("This backtest is of one series. Pass `by` for one of a panel.")
        sign = self.optimizer.problem.objective.sign
        gains = sign * (self.by_series[AWARE] - self.by_series[rival])
        keys = list(range(1, gains.index.nlevels))
        return gains.groupby(level=keys, sort=False).mean().dropna().sort_values()

    @property
    def caveat(self) -> str:
        """What the scores assume of inputs that were not seen; empty if all were."""
        censored = (
            f"{self.num_censored} stages were censored, and are scored as though no more had been "
            "wanted than was seen. That favours low stock."
        )
        unscored = (
            f"{self.num_unscored:,} decision(s) for a series had no data, and are left out of the "
            "outputs' totals, also where those are limited."
        )
        return " ".join([censored] * bool(self.num_censored) + [unscored] * bool(self.num_unscored))

    def __repr__(self) -> str:
        title = f"Backtest over {self.table[AWARE].count()} stages"
        if span := span_of(self.table.index):
            title += f", {' to '.join(span)}"
        texts = list(self.summary.columns[5:])
        lines = [title]
        for name, row in self.summary.iterrows():
            line = f"  {LABELS.get(name, name):14}{row['objective']:>10.6g} a stage"
            line += "".join(f"; {row[text]:.4g} for {text}" for text in texts)
            lines.append(line + ("" if row["feasible"] else " (not met)"))
        for name in dict.fromkeys([BLIND, self.best_rival]):
            row, label = self.summary.loc[name], LABELS.get(name, name)
            winner = self.winner_against(name)
            verdict = "too close to call"
            if winner:
                verdict = f"{LABELS.get(winner, winner)} decisions did better"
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


def compare(
    steps: Mapping[str, Mapping[tuple[int, int], Step]],
    history: History,
    optimizer: RegimeOptimizer | PanelOptimizer,
) -> Backtest:
    """Tabulate each method's steps, which are by stage and the position of the series."""
    statement = optimizer.problem
    data = history.data
    stages = history.stages
    keys = [key for key in steps[AWARE] if all(key in own for own in steps.values())]
    shared = {name: [own[key] for key in keys] for name, own in steps.items()}
    parts = [pd.DataFrame([_row(name, s, statement) for s in own]) for name, own in shared.items()]
    table = pd.concat(parts, axis=1)
    places, series = np.array(keys).T
    by_series = None
    if data.is_panel:
        names = data.labels_of(series).to_frame(index=False)
        names.insert(0, data.index.name or "stage", data.index[places])
        by_series = table.set_axis(pd.MultiIndex.from_frame(names))
        decided = {f"{name}_{key}" for name, own in shared.items() for key in own[0].values}
        table = table.drop(columns=list(decided)).groupby(places).sum(min_count=1).reindex(stages)
    table = table.set_axis(data.index[stages])
    scores = {name: _scores(own, stages, statement) for name, own in shared.items()}
    ours = scores[AWARE]
    sign = statement.objective.sign
    with np.errstate(invalid="ignore"):
        # Two decisions that are both infinite are equally bad.
        gains = {name: np.where(s == ours, 0, sign * (ours - s)) for name, s in scores.items()}
    table["gain"] = gains[BLIND]
    bank = optimizer.engine.bank
    strict = _strict_limits(bank)
    # A method's limits hold for all that it decided, whatever the others could decide for.
    rows = [_summary(steps[n].values(), scores[n], gains[n], bank, strict) for n in steps]
    summary = pd.DataFrame(rows, index=pd.Index(list(steps), name="method"))
    gain, lower, upper = map(float, summary.loc[BLIND, ["gain", "lower", "upper"]])
    flags = data.table.censored
    num_censored = 0 if flags is None else int(flags[stages[0] :].any(axis=1).sum())
    inputs = history.real_inputs()
    unscored = sum(step.result.failed for step in shared[AWARE]) if data.is_panel else 0
    interval = lower, upper
    return Backtest(
        table, gain, interval, summary, optimizer, num_censored, by_series, inputs, strict, unscored
    )


def _strict_limits(bank: Bank) -> tuple[str, ...]:
    pairs = zip(bank.statement.objective.totals, bank.totals, strict=True)
    return tuple(limit.text for limit, each in pairs if not each.terms or bank.is_exact(each))


def _summary(
    steps: Collection[Step],
    scores: np.ndarray,
    gains: np.ndarray,
    bank: Bank,
    strict: Sequence[str],
) -> dict[str, Any]:
    statement = bank.statement
    gain, (lower, upper) = mean_and_interval(gains[~np.isnan(gains)])
    row = {"objective": pd.Series(scores).mean(), "gain": gain, "lower": lower, "upper": upper}
    row["feasible"] = True
    for limit in (*statement.objective.limits, *statement.objective.totals):
        if Quantity.of_total(limit, bank.results.latest_output_names).terms:
            quantity = Quantity(limit.terms)
            levels = pd.Series([quantity.measure(step.result, statement).mean for step in steps])
        else:  # What was decided is known without any data.
            levels = pd.Series([sum(w * step.values[n] for n, w in limit.terms) for step in steps])
        if limit.is_total:
            levels = levels.groupby([step.result.stage for step in steps]).sum(min_count=1)
        worst = levels.min() if limit.direction > 0 else levels.max()
        level = worst if limit.text in strict else levels.mean()
        row[limit.text] = limit.scale * level + 0.0  # which is never -0
        row["feasible"] &= limit.is_met(level)
    return row


def _row(method: str, step: Step, statement: Statement) -> dict[str, object]:
    outputs = {name: output.mean for name, output in step.result.outputs.items() if name != UNNAMED}
    return (
        {f"{method}_{name}": value for name, value in step.values.items()}
        | {method: float(_realised(step, statement).mean())}
        | {f"{method}_{name}": value for name, value in beside(step.values, outputs).items()}
    )


def _realised(step: Step, statement: Statement) -> np.ndarray:
    """The objective's replications, or else its mean, with the cost of change."""
    objective = statement.objective
    if not (outputs := step.result.outputs):
        return np.array([math.nan])
    output = outputs[objective.output_among(outputs)]
    has_tail = objective.cvar is not None and len(output.replications)
    values = output.replications if has_tail else np.array([output.mean])
    return values - objective.sign * step.change_cost


def _scores(steps: Sequence[Step], stages: list[int], statement: Statement) -> np.ndarray:
    """A number a stage, whose mean is the objective of the series' total over all stages."""
    objective = statement.objective
    totals: dict[int, np.ndarray] = {}
    for step in steps:
        if not step.result.failed:
            stage = step.result.stage
            totals[stage] = totals.get(stage, 0) + _realised(step, statement)
    losses = {s: -objective.sign * total for s, total in totals.items() if np.isfinite(total).all()}
    if objective.cvar is not None and losses:
        shares = np.full(len(losses), 1 / len(losses))
        terms = tail_terms(list(losses.values()), shares, objective.cvar)
        totals |= {stage: -objective.sign * own for stage, own in zip(losses, terms, strict=True)}
    return np.array([totals[stage].mean() if stage in totals else np.nan for stage in stages])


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
