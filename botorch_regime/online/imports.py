"""Take in simulations that were made elsewhere, or under another kind of forecast."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import read_numbers, read_rows
from botorch_regime.data.frames import named_columns
from botorch_regime.forecast.draws import Draws
from botorch_regime.forecast.forecast import Family
from botorch_regime.interrupts import uninterrupted
from botorch_regime.online.engine import Engine
from botorch_regime.problem.trials import (
    UNNAMED,
    Outcome,
    Output,
    SimulationError,
    by_name,
    read_outputs,
)

_SUMMARY_DRAWS = 2_000


def check_columns(engine: Engine, count: int, hint: str = "") -> None:
    """Refuse inputs of another number of columns than the run has had."""
    given = engine.conditions.given
    known = engine.data.sent if given is None else given[0]
    if known is not None and count != known.values.shape[-1]:
        raise ValueError(
            f"These inputs have {count} column(s), but this run's have {known.values.shape[-1]}. "
            f"Give the same inputs every time. {hint}".strip()
        )


def switch_to_draws(engine: Engine) -> None:
    """Describe each simulation so far by the summary of its inputs, as later ones will be."""
    ledger = engine.ledger
    if engine.settings.is_summarised:
        return
    if ledger.pending:
        raise ValueError(
            f"Trials {list(ledger.pending)!r:.60} are pending under the regime model's "
            "forecast. `tell` or `cancel` them before the first forecast of your own."
        )
    if ledger.next_id:
        family, names = engine.family()
        width = len(names)
        ledger.rewrite(lambda p: np.r_[p[:-width], _summary_under(family, p[-width:])])
    engine.settings.is_summarised = True
    engine.witness = None
    engine.bank.forget()


def _summary_under(family: Family, params: np.ndarray) -> np.ndarray:
    """The summary of the inputs that one λ of a family gives."""
    samples = family.sample(params, _SUMMARY_DRAWS, np.random.default_rng(0))
    return np.array(list(Draws.of(np.asarray(samples)[:, None]).summary.values()))


def add_simulations(
    engine: Engine, x: Any, params: Any, context: Any, outputs: Any, variances: Any, sizes: Any
) -> None:
    """Enter all of them or, if one is refused, none. See `RegimeOptimizer.add_simulations`."""
    statement = engine.statement
    x = statement.read_decisions(x, "x")
    params = _params_of_run(engine, params)
    if len(params) != len(x):
        raise ValueError(f"`x` has {len(x)} rows and `params` {len(params)}; they must match.")
    points = np.hstack([x, statement.read_contexts(context, len(x)), params])
    outcomes = _read_results(outputs, len(x), variances, sizes)
    for row, outcome in enumerate(outcomes):
        statement.check_outcome(outcome, engine.results.output_names, f"simulation {row}")
    if not engine.forecaster.warm_starts:
        engine.commit_forecast(needs_context=False)
    with uninterrupted():
        for point, outcome in zip(points, outcomes, strict=True):
            engine.ledger.add(engine.num_stages, point, outcome)
        engine.changed()


def _params_of_run(engine: Engine, params: Any) -> np.ndarray:
    """Rows of this run's λ, from those or from the regime model's own."""
    family, names = engine.family()
    try:
        rows = _read_params(params, names)
    except ValueError:
        if not engine.settings.is_summarised or engine.settings.horizon or engine.data.sent is None:
            raise
        posterior: Any = engine.posterior(0)
        rows = _read_params(params, posterior.param_names)
        posterior.emission.check_params(rows)
        return np.array([_summary_under(posterior.emission, row) for row in rows])
    family.check_params(rows)
    return rows


def _read_params(params: Any, names: Sequence[str]) -> np.ndarray:
    """`n x k` parameters, from an array or from columns by name."""
    if isinstance(params, Mapping) and (unknown := [n for n in params if n not in names]):
        raise ValueError(f"`params` has {unknown}; the family's parameters are {list(names)}.")
    is_one_column = np.ndim(params) == 1 and len(names) == 1
    is_records = isinstance(params, list) and any(isinstance(row, Mapping) for row in params)
    table = params if isinstance(params, Mapping | pd.DataFrame) else None
    if table is None and (is_records or not is_one_column):
        table = named_columns(params)
    if table is not None:
        if missing := [name for name in names if name not in table]:
            raise ValueError(
                f"`params` lacks {missing}; the family's parameters are {list(names)}."
            )
        params = pd.DataFrame(
            {name: read_numbers(table[name], "`params`").ravel() for name in names}
        )
    return read_rows(params, len(names), "params")


def _read_results(outputs: Any, count: int, variances: Any, num_replications: Any) -> list[Outcome]:
    """The outcomes of `count` simulations, from their replications or from summaries of them."""
    if (variances is None) != (num_replications is None):
        raise ValueError("Pass `variances` and `num_replications` together, or neither.")
    if isinstance(outputs, list | tuple) and outputs and isinstance(outputs[0], Mapping):
        if any(not isinstance(row, Mapping) or row.keys() != outputs[0].keys() for row in outputs):
            raise ValueError("Every simulation in `outputs` must have the same outputs.")
        outputs = {name: [row[name] for row in outputs] for name in outputs[0]}
    # Columns that are numbered hold replications.
    named = by_name(outputs)
    if named is None:
        named, variances = {UNNAMED: outputs}, {UNNAMED: variances}
    spreads = dict.fromkeys(named) if variances is None else by_name(variances)
    if spreads is None or set(spreads) != set(named):
        raise ValueError(f"`variances` must be by name as `outputs` are: {list(named)}.")
    columns = {
        name: _read_column(column, count, spreads[name], num_replications)
        for name, column in named.items()
    }
    return [{name: column[i] for name, column in columns.items()} for i in range(count)]


def _read_column(outputs: Any, count: int, variances: Any, num_replications: Any) -> list[Output]:
    if not isinstance(outputs, list | tuple):
        outputs = np.atleast_1d(read_numbers(outputs, "`outputs`"))
    rows = [outputs] if count == 1 and len(outputs) > 1 else outputs
    if len(rows) != count:
        raise ValueError(f"`outputs` has {len(rows)} rows for {count} simulations.")
    try:
        outcomes = [
            read_outputs(row, None, f"simulation {i}")[UNNAMED] for i, row in enumerate(rows)
        ]
    except SimulationError as error:
        raise ValueError("`outputs` holds NaN; leave those rows out.") from error
    if variances is None:
        return outcomes

    spreads = read_numbers(variances, "`variances`").ravel()
    sizes = read_numbers(num_replications, "`num_replications`").ravel()
    if {len(spreads), len(sizes)} - {1, count} or any(output.count > 1 for output in outcomes):
        raise ValueError(
            f"With `variances`, pass {count} means as `outputs`, and one variance and one "
            "number of replications for each or for all."
        )
    spreads, sizes = np.broadcast_to(spreads, count), np.broadcast_to(sizes, count)
    is_replicated = (sizes > 1) & (spreads >= 0) & np.isfinite(spreads + sizes)
    is_valid = is_replicated | ((sizes == 1) & np.isnan(spreads))
    if not (is_valid & (sizes == sizes.round())).all():
        raise ValueError(
            "`num_replications` must be whole numbers from 1, and `variances` finite sample "
            "variances of single replications, or NaN where there was only one."
        )
    return [
        Output(output.mean, float(variance), int(size))
        for output, variance, size in zip(outcomes, spreads, sizes, strict=True)
    ]
