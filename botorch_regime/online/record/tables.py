"""Simulations and decisions as pandas tables, and simulations from elsewhere as records."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.checks import read_numbers, read_rows
from botorch_regime.online.decision import Decision
from botorch_regime.online.record.ledger import Simulation
from botorch_regime.problem.trials import Outcome, SimulationError, read_outputs

_SCALARS = ("regime_sd", "parameter_sd", "simulation_sd", "num_simulations", "clipped")


def _numbered(prefix: str, values: np.ndarray) -> dict[str, float]:
    return {f"{prefix}{i}": value for i, value in enumerate(values)}


def simulations_table(
    finished: Sequence[Simulation], dim: int, names: Sequence[str]
) -> pd.DataFrame:
    columns = ["trial", "stage", *(f"x{i}" for i in range(dim)), *names]
    columns += ["output_mean", "output_variance", "num_replications", "failed"]
    rows = [
        (s.id, s.stage, *s.point, s.mean, s.variance, s.num_replications, s.failed)
        for s in sorted(finished, key=lambda simulation: simulation.id)
    ]
    return pd.DataFrame(rows, columns=columns)


def decisions_table(decisions: Sequence[Decision], labels: pd.Index) -> pd.DataFrame:
    rows = [
        {"stage": d.stage, **_numbered("x", d.x), "mean": d.mean}
        | dict(zip(("lower", "upper"), d.interval, strict=True))
        | {name: getattr(d, name) for name in _SCALARS}
        | _numbered("regime_prob", d.regime_probs)
        for d in decisions
    ]
    return pd.DataFrame(rows, index=labels[[decision.stage - 1 for decision in decisions]])


def read_params(params: Any, names: Sequence[str]) -> np.ndarray:
    """`n x k` parameters, from an array or from columns by name."""
    if isinstance(params, Mapping | pd.DataFrame):
        if missing := [name for name in names if name not in params]:
            raise ValueError(
                f"`params` lacks {missing}; the family's parameters are {list(names)}."
            )
        if isinstance(params, Mapping) and (unknown := [n for n in params if n not in names]):
            raise ValueError(f"`params` has {unknown}; the family's parameters are {list(names)}.")
        params = pd.DataFrame({name: np.ravel(params[name]) for name in names})
    return read_rows(params, len(names), "params")


def read_results(outputs: Any, count: int, variances: Any, num_replications: Any) -> list[Outcome]:
    """The outcomes of `count` simulations, from their replications or from summaries of them."""
    if (variances is None) != (num_replications is None):
        raise ValueError("Pass `variances` and `num_replications` together, or neither.")
    if not isinstance(outputs, list | tuple):
        outputs = np.atleast_1d(read_numbers(outputs, "`outputs`"))
    rows = [outputs] if count == 1 and len(outputs) > 1 else outputs
    if len(rows) != count:
        raise ValueError(f"`outputs` has {len(rows)} rows for {count} simulations.")
    try:
        outcomes = [read_outputs(row, None, f"simulation {i}") for i, row in enumerate(rows)]
    except SimulationError as error:
        raise ValueError("`outputs` holds NaN or infinite values; leave those rows out.") from error
    if variances is None:
        return outcomes

    spreads = read_numbers(variances, "`variances`").ravel()
    sizes = read_numbers(num_replications, "`num_replications`").ravel()
    if {len(spreads), len(sizes)} - {1, count} or any(size > 1 for _, _, size in outcomes):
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
        (mean, float(variance), int(size))
        for (mean, _, _), variance, size in zip(outcomes, spreads, sizes, strict=True)
    ]
