"""Simulations and decisions as pandas tables, in the user's names."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.store import span_of
from botorch_regime.forecast.draws import Draws
from botorch_regime.online.engine import Engine
from botorch_regime.problem.statement import Situation, beside
from botorch_regime.problem.trials import UNNAMED, Output
from botorch_regime.problem.variables import Encoding
from botorch_regime.search.decision import Decision, Figures
from botorch_regime.search.totals import TotalFigures, why_broken

_SCALARS = ("regime_sd", "parameter_sd", "simulation_sd", "num_simulations", "clipped")
_ABSENT = Output(math.nan, math.nan, 0)


def simulations_table(engine: Engine) -> pd.DataFrame:
    statement = engine.statement
    results = sorted(engine.results.everything, key=lambda result: result.id)
    param_names: Sequence[str] = ()
    if engine.data.is_panel:
        param_names = list(Draws.of(np.ones((2, engine.data.horizon))).summary)
    elif results or engine.forecaster.warm_starts:
        param_names = engine.family()[1]
    width = statement.decisions.width + statement.context.width + len(param_names)
    x, context, params = statement.split(np.reshape([r.point for r in results], (-1, width)))
    users = _named_columns(statement.decisions, x) | _named_columns(statement.context, context)
    before: dict[str, Any] = {}
    if engine.data.is_panel:
        before["series"] = [engine.data.names[engine.ledger.owner(r.id)] for r in results]
    before |= {"trial": [r.id for r in results], "stage": [r.stage for r in results]}
    after: dict[str, Any] = dict(zip(param_names, params.T, strict=True))
    for name in dict.fromkeys(name for r in results for name in r.outputs) or [UNNAMED]:
        outputs = [result.outputs.get(name, _ABSENT) for result in results]
        after[f"{name}_mean"] = [output.mean for output in outputs]
        after[f"{name}_variance"] = [output.variance for output in outputs]
    after["num_replications"] = [
        max((output.count for output in result.outputs.values()), default=0) for result in results
    ]
    after["failed"] = [result.failed for result in results]
    if stale := {result.id for result in engine.results.stale}:
        after["stale"] = [result.id in stale for result in results]
    return pd.DataFrame(beside(users, before) | users | beside(users, after))


def _named_columns(encoding: Encoding, rows: np.ndarray) -> dict[str, list[Any]]:
    pairs = zip(encoding.variables.items(), encoding.decode(rows).T.tolist(), strict=True)
    return {name: list(map(variable.value, numbers)) for (name, variable), numbers in pairs}


def decisions_table(engine: Engine) -> pd.DataFrame:
    """A row for each of one series' decisions."""
    decisions = engine.decisions.reports(engine.statement)
    rows = []
    for decision in decisions:
        x = decision.x
        users = x if isinstance(x, dict) else {f"x{i}": value for i, value in enumerate(x)}
        users = users | decision.context
        details = {name: getattr(decision, name) for name in _SCALARS}
        details |= {f"regime_prob{i}": chance for i, chance in enumerate(decision.regime_probs)}
        ours = _columns(decision, details, says_feasible=not decision.feasible)
        rows.append(beside(users, {"stage": decision.stage}) | users | beside(users, ours))
    stages = pd.Index([decision.stage for decision in decisions], dtype=int)
    seen = stages.map(engine.observed_by)
    is_labelled = engine.data.sent is not None and 0 not in seen
    return pd.DataFrame(rows, engine.data.index[seen - 1] if is_labelled else stages - 1)


def panel_table(
    engine: Engine,
    situations: Sequence[Situation],
    x: np.ndarray,
    figures: Sequence[Figures],
    totals: Sequence[TotalFigures],
) -> pd.DataFrame:
    """A row for each of some series of a panel, indexed by its position."""
    stage = engine.prepare()
    if note := why_broken(totals):
        figures = [each._replace(feasible=False, advice=(*each.advice, note)) for each in figures]
    says_feasible = bool(totals) or not all(each.feasible for each in figures)
    ours = pd.DataFrame([_columns(each, {}, says_feasible) for each in figures]).to_dict("list")
    for limit, *values in totals:
        named = zip(("total", "chance", "price"), values, strict=True)
        ours |= {f"{name}({limit.text})": value for name, value in named if value is not None}
    if dates := span_of(engine.coming):
        ours["for"] = " to ".join(dict.fromkeys(dates))
    pairs = zip(situations, figures, strict=True)
    ours["note"] = [" ".join([stage.note(s.series), *each.advice]).strip() for s, each in pairs]
    users = _named_columns(engine.statement.decisions, x)
    return pd.DataFrame(users | beside(users, ours), [each.series for each in situations])


def _columns(
    figures: Figures | Decision, details: Mapping[str, Any], says_feasible: bool
) -> dict[str, Any]:
    lower, upper = figures.interval
    columns = {"mean": figures.mean, "lower": lower, "upper": upper, **details}
    for name, (mean, (lower, upper)) in figures.outputs.items():
        if name != UNNAMED:
            columns |= {f"{name}_mean": mean, f"{name}_lower": lower, f"{name}_upper": upper}
    columns |= {f"chance({text})": chance for text, chance in figures.constraints.items()}
    columns |= {f"broken({text})": share for text, share in figures.broken.items()}
    if figures.constraints or says_feasible:
        columns["feasible"] = figures.feasible
    return columns
