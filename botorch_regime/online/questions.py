"""Questions put to a run: what other decisions would give, and what another forecast would."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.checks import read_count
from botorch_regime.online.execution.runner import Runner
from botorch_regime.online.run import Run
from botorch_regime.online.trial_book import check_replications
from botorch_regime.search.decision import Decision
from botorch_regime.search.explain import estimate
from botorch_regime.search.measured import Sample, confirmed
from botorch_regime.settings import Stream

_PARTS = ("mean", "lower", "upper")
_MOST_ROWS, _MOST_REPLICATIONS, _MOST_SINGLE_RUNS = 10_000, 100_000_000, 5_000
# Trials that a confirmation is split into. Each has one λ, so a forecast of many needs enough.
_FEWEST_TRIALS, _MOST_TRIALS = 24, 200


def predict(run: Run, X: Any) -> pd.DataFrame:
    """See `RegimeOptimizer.predict`."""
    x = run.statement.read_decisions(X, "X")
    if len(x) > _MOST_ROWS:
        raise ValueError(f"`X` has {len(x):,} rows, and the limit is {_MOST_ROWS:,}. Pass fewer.")
    landscape, columns = run.landscape(), dict[str, np.ndarray]()
    if (
        outside := (x < landscape.space.stated_bounds[0]) | (x > landscape.space.stated_bounds[1])
    ).any():
        raise ValueError(
            f"Row {outside.any(axis=1).argmax()} of `X` lies outside the variables' ranges, where "
            "nothing has been simulated. Keep within them, or measure it with `confirm`."
        )
    for name, response in run.bank.outputs(landscape).items():
        with torch.inference_mode():
            found = [estimate(response, row) for row in x]
        table = np.array([(mean, *interval) for mean, interval in found])
        columns |= {f"{name}_{part}": table[:, i] for i, part in enumerate(_PARTS)}
    return pd.DataFrame(columns, index=X.index if isinstance(X, pd.DataFrame) else None)


def read_scale(scale: Any) -> float:
    """A factor for the inputs."""
    if isinstance(scale, bool) or not isinstance(scale, Real) or not 0 < float(scale) < math.inf:
        raise ValueError(f"`scale` must be a number above 0, as 1.2 for 20% more; got {scale!r}.")
    return float(scale)


def suppose(run: Run, scale: float, covariates: Any, context: Any) -> None:
    """Turn the copy of a run into the one that `RegimeOptimizer.what_if` describes."""
    for trial_id in list(run.ledger.pending):
        run.ledger.cancel(trial_id)
    if covariates is not None or context is not None:
        run.prepare(covariates, None, context)
    if scale != 1:
        if not (run.settings.is_drawn or run.source.can_scale_params()):
            run.switch_to_draws()
        run.source.scale *= scale
        run.source.forget()
    run.start_afresh()
    run.ledger.begin_stage()
    run.decisions = [past for past in run.decisions if past.stage != run.source.num_stages]


def confirm(run: Run, runner: Runner, num_replications: int, x: Any) -> Decision:
    """See `RegimeOptimizer.confirm`."""
    statement, total = (
        run.statement,
        read_count(num_replications, "num_replications", 2, _MOST_REPLICATIONS),
    )
    check_replications(statement.objective, total)
    situation = run.situation()
    decided = [past.x for past in run.decisions[-1:] if past.stage == situation.stage]
    chosen = x if x is not None else decided[0] if decided else run.recommend().x
    row = statement.read_decisions(chosen, "x")
    if len(row) != 1:
        raise ValueError(f"`x` must be one decision; got {len(row)}. Confirm each in turn.")
    rng = run.settings.rng(Stream.CHECK, run.ledger.next_id)
    sample = Sample.of(situation.weights, situation.params, _num_trials(run, total), rng)
    sizes = np.diff(np.linspace(0, total, len(sample.regimes) + 1).round().astype(int))
    points = np.hstack([row.repeat(len(sizes), axis=0), sample.params])
    trials = run.issue_extra(points, sizes.clip(min=1 + (statement.objective.cvar is not None)))
    own = runner.results_of(trials)
    chances = situation.weights.mean(axis=0)[sample.regimes]
    shares = chances / np.bincount(sample.regimes)[sample.regimes]
    decision = confirmed(
        run.explain(row[0]), run.bank.objective, own, shares / shares.sum(), statement
    )
    if x is None:
        run.enter(decision)
    return decision


def _num_trials(run: Run, total: int) -> int:
    latest = next((r for r in reversed(run.ledger.finished) if not r.failed), None)
    if latest is not None and all(output.count == 1 for output in latest.outputs.values()):
        if total > _MOST_SINGLE_RUNS:
            raise ValueError(
                f"The simulator returns one number a call, so `num_replications` is a number of "
                f"calls, of which the limit is {_MOST_SINGLE_RUNS:,}. Ask for fewer."
            )
        return total
    fewest = 1 if run.settings.is_drawn else _FEWEST_TRIALS
    wanted = max(math.ceil(total / run.settings.num_replications), fewest)
    return min(wanted, _FEWEST_TRIALS if run.settings.is_drawn else _MOST_TRIALS, total // 2)
