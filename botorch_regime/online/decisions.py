"""The history of decisions."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.labels import like_dates
from botorch_regime.problem.statement import Statement
from botorch_regime.problem.variables import Encoding
from botorch_regime.search.decision import Decision, Estimate


@dataclass
class DecisionLog:
    """The last decision of each stage that had one.

    Attributes:
        entries: Plain data, as a checkpoint holds them. Each has its `stage`, the numbers `x` of
            each series or None, and for one series the other fields of its `Decision` as `report`.
            The list is replaced at each change, which is how a checkpoint notices one.
    """

    entries: list[dict[str, Any]] = field(default_factory=list)

    def enter(self, stage: int, x: list[Any], decision: Decision | None, context: Encoding) -> None:
        report = None
        if decision is not None:
            report = copy.deepcopy(vars(decision))
            del report["x"], report["stage"]
            report["context"] = context.numbers(decision.context, "context", strict=False)
        self.withdraw(stage)
        self.entries = [*self.entries, {"stage": stage, "x": x, "report": report}]

    def withdraw(self, stage: int) -> None:
        self.entries = [entry for entry in self.entries if entry["stage"] != stage]

    def of(self, stage: int) -> dict[int, np.ndarray]:
        """By series, the numbers of the decisions for the coming `stage`, if it has had any."""
        return next((_numbers(e) for e in self.entries[-1:] if e["stage"] == stage), {})

    def before(self, stage: int) -> dict[int, np.ndarray]:
        """Those of the decisions that are in force when it begins."""
        return next((_numbers(e) for e in reversed(self.entries) if e["stage"] < stage), {})

    def renumber(self, old: pd.Index, new: pd.Index, observed_by: Callable[[int], int]) -> None:
        """Follow a revision of the stages' dates. A decision made after the last one is dropped."""
        dates = like_dates(old, new)
        entries = []
        for entry in self.entries:
            if not (seen := observed_by(entry["stage"])):
                entries.append(entry)
            elif (last := dates[seen - 1]) <= new[-1]:
                shift = int(new.searchsorted(last, side="right")) - seen
                entries.append(entry | {"stage": entry["stage"] + shift})
        self.entries = entries

    def reports(self, statement: Statement) -> list[Decision]:
        """One series' decisions, as they were returned."""
        return [_decision(entry, statement) for entry in self.entries]


def _numbers(entry: dict[str, Any]) -> dict[int, np.ndarray]:
    return {i: np.array(numbers) for i, numbers in enumerate(entry["x"]) if numbers is not None}


def _decision(entry: dict[str, Any], statement: Statement) -> Decision:
    fields = dict(entry["report"])
    fields |= {name: np.array(fields[name]) for name in ("regime_probs", "regime_means")}
    fields |= {name: tuple(fields.get(name, ())) for name in ("interval", "advice", "dates")}
    fields["outputs"] = {
        n: Estimate(mean, tuple(ends)) for n, (mean, ends) in fields["outputs"].items()
    }
    fields |= {name: dict(fields.get(name, {})) for name in ("constraints", "broken")}
    fields["context"] = statement.context.named(np.array(fields["context"]))
    return Decision(statement.present(np.array(entry["x"][0])), stage=entry["stage"], **fields)
