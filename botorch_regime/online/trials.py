"""The trials of an engine's ledger, in the form that a simulator takes."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from botorch_regime.forecast.draws import Draws
from botorch_regime.online.engine import Engine
from botorch_regime.problem.trials import Inputs, Trial
from botorch_regime.settings import RandomStream


def pending_trials(engine: Engine, ids: Iterable[int]) -> list[Trial]:
    """Each has its random stream at the start."""
    trials = []
    for trial_id in ids:
        stage, point, size, _ = engine.ledger.pending[trial_id]
        dates = engine.conditions.given_dates
        if dates is None or stage != engine.num_stages:
            first = engine.observed_by(stage)
            dates = engine.data.labels[first : first + engine.data.horizon]
        trials.append(build_trial(engine, trial_id, point, size, engine.held.get(trial_id), dates))
    return trials


def build_trial(
    engine: Engine,
    trial_id: int,
    point: np.ndarray,
    size: int,
    draws: Draws | None,
    dates: pd.Index,
) -> Trial:
    """Any trial, under its own `draws` or else under the present forecast's family."""
    statement = engine.statement
    series = engine.ledger.owner(trial_id)
    x, context, params = statement.split(point)
    family, names = engine.family(series) if draws is None else (draws, tuple(draws.summary))
    stream = engine.results.stream_of(trial_id)
    rng = engine.settings.rng(RandomStream.TRIAL, stream)
    named = statement.context.named(statement.context.decode(context))
    # Balancing takes longer than most of a panel's many trials do.
    is_balanced = not engine.data.is_panel
    inputs = Inputs.under(family, names, params, rng, named, size, stream, is_balanced)
    inputs.dates = dates
    decision = statement.present(statement.decisions.decode(x))
    return Trial(trial_id, decision, inputs, size, engine.data.names[series])
