"""A panel's decisions as a table, with a row for each series."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.online.ledger import Result
from botorch_regime.online.panel.landscape import Member, PanelLandscape, points_of
from botorch_regime.online.panel.run import PanelRun
from botorch_regime.online.tables import beside, named_columns_of
from botorch_regime.problem.outputs import UNNAMED
from botorch_regime.search.measured import limit_chances, measure
from botorch_regime.surrogates.quantities import Quantity


def predicted(run: PanelRun, x: np.ndarray) -> pd.DataFrame:
    """What the GPs say of a row of `x` for each of the run's members."""
    members, bank, landscape = run.members(), run.bank, PanelLandscape(run.bank)
    points = points_of(members, x[:, None])[:, 0]
    quantities = {name: bank.of_output(name) for name in run.ledger.latest_output_names}
    outputs = {n: landscape.estimates(q, points) for n, q in quantities.items() if bank.latest(q)}
    objective, chances = landscape.estimates(bank.objective, points), landscape.chances(points)
    return _table(run, members, x, objective, outputs, chances).pipe(_with_all_series, run)


def measured(
    run: PanelRun, members: list[Member], x: np.ndarray, results: Sequence[Result]
) -> pd.DataFrame:
    """What one result for each of `members` says of its decision."""
    whole, statement = np.ones(1), run.statement

    def estimates(quantity: Quantity) -> np.ndarray:
        found = [measure(quantity, [result], whole, statement).estimate() for result in results]
        return np.array([(mean, *interval) for mean, interval in found]).T

    outputs = {name: estimates(Quantity.of_output(name)) for name in run.ledger.latest_output_names}
    chances = pd.DataFrame([limit_chances([result], whole, statement) for result in results])
    return _table(run, members, x, estimates(run.bank.objective), outputs, chances.to_dict("list"))


def _table(
    run: PanelRun,
    members: list[Member],
    x: np.ndarray,
    objective: np.ndarray,
    outputs: dict[str, np.ndarray],
    chances: dict[str, Any],
) -> pd.DataFrame:
    statement, costs = (
        run.statement,
        PanelLandscape(run.bank).change_costs(members, x[:, None])[:, 0],
    )
    ours = dict(
        zip(("mean", "lower", "upper"), objective - statement.objective.sign * costs, strict=True)
    )
    for name, found in outputs.items():
        if name != UNNAMED:
            ours |= dict(
                zip((f"{name}_mean", f"{name}_lower", f"{name}_upper"), found, strict=True)
            )
    ours |= {f"chance({text})": chance for text, chance in chances.items()}
    if chances:
        ours["feasible"] = np.min(list(chances.values()), axis=0) >= 0.5
    outcomes = run.outcomes()
    ours["note"] = [" ".join(outcomes[member.name].notes) for member in members]
    users = named_columns_of(statement.decisions, x)
    index = pd.Index([member.name for member in members], name=run.by or "series")
    return pd.DataFrame(users | beside(users, ours), index)


def _with_all_series(table: pd.DataFrame, run: PanelRun) -> pd.DataFrame:
    """A series without a decision keeps its row, whose note says why."""
    if len(table) == len(run.names):
        return table
    whole = table.select_dtypes("integer").columns
    table = table.reindex(run.names.rename(table.index.name)).astype(dict.fromkeys(whole, "Int64"))
    table[table.columns[-1]] = [" ".join(outcome.notes) for outcome in run.outcomes().values()]
    return table
