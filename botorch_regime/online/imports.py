"""Read simulations that were run elsewhere."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import read_numbers, read_rows
from botorch_regime.data.frames import named_columns
from botorch_regime.problem.outputs import (
    UNNAMED,
    Outcome,
    Output,
    SimulationError,
    by_name,
    read_outputs,
)


def read_params(params: Any, names: Sequence[str]) -> np.ndarray:
    """`n x k` parameters, from an array or from columns by name."""
    if isinstance(params, Mapping) and (unknown := [n for n in params if n not in names]):
        raise ValueError(f"`params` has {unknown}; the family's parameters are {list(names)}.")
    is_one_column = np.ndim(params) == 1 and len(names) == 1
    table = params if isinstance(params, Mapping | pd.DataFrame) else None
    if table is None and not is_one_column:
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


def read_results(outputs: Any, count: int, variances: Any, num_replications: Any) -> list[Outcome]:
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
