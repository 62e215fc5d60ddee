"""Replay a panel, to see whether its decisions would have beaten those from simpler forecasts."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.series import Series
from botorch_regime.online.backtesting.comparison import AWARE, mean_and_interval
from botorch_regime.online.backtesting.history import History, Judge
from botorch_regime.online.ledger import Result
from botorch_regime.online.panel.optimizer import PanelOptimizer
from botorch_regime.problem.statement import Statement
from botorch_regime.progress import progress_bar
from botorch_regime.surrogates.quantities import Quantity


@dataclass(frozen=True)
class PanelBacktest:
    """What each method's decisions came to.

    Attributes:
        table: A row for each method, stage and series, with the decision, its `objective` and
            the level of each limit. Only those that every method decided for count.
    """

    table: pd.DataFrame
    statement: Statement

    def summary(self) -> pd.DataFrame:
        """Each method's total a stage, the gain of `aware` over it, and its limits' levels."""
        totals = self.table["objective"].groupby(level=["stage", "method"]).sum().unstack()
        objective, rows = self.statement.objective, {}
        for name in self.table.index.unique("method"):
            gain, (lower, upper) = mean_and_interval(
                objective.sign * (totals[AWARE] - totals[name]).to_numpy()
            )
            own = self.table[self.table.index.get_level_values("method") == name]
            levels = {each.text: own[each.text].mean() for each in objective.limits}
            is_met = all(
                e.direction * (levels[e.text] - e.threshold) >= 0 for e in objective.limits
            )
            rows[name] = {
                "objective": totals[name].mean(),
                "gain": gain,
                "lower": lower,
                "upper": upper,
            }
            rows[name] |= {"feasible": is_met, **levels}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    def gains_by_series(self, rival: str) -> pd.Series:
        """The mean gain a stage of `aware` over a rival, the worst first."""
        means = self.table["objective"].groupby(level=["series", "method"]).mean().unstack()
        return (self.statement.objective.sign * (means[AWARE] - means[rival])).sort_values()


def replay_panel(
    panels: Mapping[str, PanelOptimizer],
    values: pd.DataFrame,
    show: Callable[[PanelOptimizer, int], Mapping[Hashable, dict[str, Any]]],
    stages: range,
    problem: Any,
) -> PanelBacktest:
    """Have each panel decide at each of the `stages`, and score that on the values that came.

    Args:
        panels: By method, with `aware` first.
        values: `stages x series`.
        show: Lets a panel observe the stages before one, and returns each series' context then.
        stages: Those at which to decide.
        problem: It has `simulate`, and perhaps `score` and `carry`, as `backtest` takes them.
    """
    statement, settings = panels[AWARE].problem, panels[AWARE].settings
    seeds, judges, rows = np.random.SeedSequence(settings["seed"]), {}, {}
    for name, column in values.items():
        seen = column.notna().to_numpy()
        series = Series(column.to_numpy(float)[seen, None], np.r_[0, seen.cumsum()], values.index)
        history = History(series, None, None, None, settings.get("horizon"), stages.step, stages)
        score = getattr(problem, "score", None)
        judges[name] = Judge(history, problem.simulate, score, settings["num_replications"], seeds)
    carried: dict[tuple[str, Hashable], dict[str, Any]] = {}
    previous: dict[tuple[str, Hashable], np.ndarray] = {}
    for stage in progress_bar("backtest", stages, show=settings["progress"]):
        for method, panel in panels.items():
            contexts = {n: c | carried.get((method, n), {}) for n, c in show(panel, stage).items()}
            table = panel.decide(
                context=pd.DataFrame.from_dict(contexts, orient="index") if contexts else None
            )
            decided = table[list(statement.decisions.variables)].dropna()
            for name, x in decided.to_dict("index").items():
                key, context, judge = (method, name), contexts.get(name, {}), judges[name]
                row = statement.read_decisions([x], "x")[0]
                if outcome := judge.outcome(x, context, stage):
                    point = np.r_[row, statement.read_context(context) if context else []]
                    found = _realised(
                        Result(0, stage, point, outcome), previous.get(key, row), statement
                    )
                    rows[method, values.index[stage], name] = x | found
                previous[key] = row
                if hasattr(problem, "carry") and len(came := judge.history.until_next(stage)):
                    carried[key] = carried.get(key, {}) | problem.carry(x, dict(context), came)
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis(["method", "stage", "series"])
    counts = table["objective"].groupby(level=["stage", "series"]).transform("size")
    return PanelBacktest(table[counts == len(panels)], statement)


def _realised(result: Result, previous: np.ndarray, statement: Statement) -> dict[str, float]:
    objective, x = statement.objective, statement.split(result.point)[0]
    charge = objective.sign * float(np.abs(statement.changes(x, previous)).sum())
    levels = {
        each.text: Quantity(each.terms).measure(result, statement).mean for each in objective.limits
    }
    return {
        "objective": result.outputs[objective.output_among(result.outputs)].mean - charge
    } | levels
