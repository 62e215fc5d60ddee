"""Simulations and decisions as pandas tables, in the user's names."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.online.ledger import Result
from botorch_regime.problem.encoding import Encoding
from botorch_regime.problem.outputs import UNNAMED, Output
from botorch_regime.problem.statement import Statement
from botorch_regime.search.decision import Decision

_SCALARS = ("regime_sd", "parameter_sd", "simulation_sd", "num_simulations", "clipped")
_ABSENT = Output(math.nan, math.nan, 0)


def named_values(x: Any) -> dict[str, Any]:
    """A decision by name; an array's columns are x0, x1, ..."""
    return x if isinstance(x, dict) else {f"x{i}": value for i, value in enumerate(x)}


def beside(users: Mapping[str, Any], ours: Mapping[str, Any]) -> dict[str, Any]:
    """Our columns, each with an underscore added for as long as the user has taken its name."""
    renamed = {}
    for name, value in ours.items():
        while name in users:
            name += "_"
        renamed[name] = value
    return renamed


def simulations_table(
    finished: Sequence[Result], statement: Statement, param_names: Sequence[str]
) -> pd.DataFrame:
    results = sorted(finished, key=lambda result: result.id)
    width = statement.decisions.width + statement.context.width + len(param_names)
    x, context, params = statement.split(np.reshape([r.point for r in results], (-1, width)))
    users = named_columns_of(statement.decisions, x) | named_columns_of(statement.context, context)
    before = {"trial": [r.id for r in results], "stage": [r.stage for r in results]}
    after: dict[str, Any] = dict(zip(param_names, params.T, strict=True))
    for name in dict.fromkeys(name for r in results for name in r.outputs) or [UNNAMED]:
        outputs = [result.outputs.get(name, _ABSENT) for result in results]
        after[f"{name}_mean"] = [output.mean for output in outputs]
        after[f"{name}_variance"] = [output.variance for output in outputs]
    after["num_replications"] = [
        max((output.count for output in result.outputs.values()), default=0) for result in results
    ]
    after["failed"] = [result.failed for result in results]
    return pd.DataFrame(beside(users, before) | users | beside(users, after))


def named_columns_of(encoding: Encoding, rows: np.ndarray) -> dict[str, list[Any]]:
    pairs = zip(encoding.variables.items(), encoding.decode(rows).T.tolist(), strict=True)
    return {name: list(map(variable.value, numbers)) for (name, variable), numbers in pairs}


def decisions_table(decisions: Sequence[Decision], index: pd.Index) -> pd.DataFrame:
    return pd.DataFrame([_decision_row(decision) for decision in decisions], index=index)


def _decision_row(decision: Decision) -> dict[str, Any]:
    users = named_values(decision.x) | decision.context
    after: dict[str, Any] = {"mean": decision.mean}
    after["lower"], after["upper"] = decision.interval
    after |= {name: getattr(decision, name) for name in _SCALARS}
    after |= {f"regime_prob{i}": chance for i, chance in enumerate(decision.regime_probs)}
    for name, (mean, (lower, upper)) in decision.outputs.items():
        if name != UNNAMED:
            after |= {f"{name}_mean": mean, f"{name}_lower": lower, f"{name}_upper": upper}
    after |= {f"chance({text})": chance for text, chance in decision.constraints.items()}
    if decision.constraints or not decision.feasible:
        after["feasible"] = decision.feasible
    return beside(users, {"stage": decision.stage}) | users | beside(users, after)
