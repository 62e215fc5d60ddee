"""The coming stage: each series' forecast, context and region."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from botorch_regime.forecast.draws import Draws
from botorch_regime.problem.statement import Situation, Statement
from botorch_regime.regimes.batch import SeriesForecast

BySeries = Mapping[int, np.ndarray]
"""A row of numbers for some series, by their positions."""


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the user has said of the coming stage, beside its dates and covariates.

    Attributes:
        contexts: Those of the series that have been given one.
        scale: What the inputs are multiplied by.
        given: The user's own forecasts, by position, which take the place of the model's.
        given_dates: The dates that those are for, if they say.
    """

    contexts: BySeries = field(default_factory=dict)
    scale: float = 1.0
    given: Mapping[int, Draws] | None = None
    given_dates: pd.Index | None = None

    def has_contexts(self, contexts: BySeries) -> bool:
        if contexts is self.contexts:
            return True
        if contexts.keys() != self.contexts.keys():
            return False
        return all(np.array_equal(row, self.contexts[i]) for i, row in contexts.items())


@dataclass(frozen=True, eq=False)
class Stage:
    """All that the engine works out of the coming stage. It is the engine's only cache.

    Attributes:
        forecasts: For each series.
        situations: For each series that can be decided for. There are none without the context.
        obstacles: By position, why a series that has a forecast cannot be decided for.
    """

    number: int
    forecasts: Sequence[SeriesForecast]
    situations: Sequence[Situation] = ()
    obstacles: Mapping[int, str] = field(default_factory=dict)

    def note(self, series: int) -> str:
        return self.obstacles.get(series) or " ".join(self.forecasts[series].notes)

    def situated(self, statement: Statement, contexts: BySeries, previous: BySeries) -> Stage:
        """With its situations, given the numbers of the `previous` stage's decisions."""
        situations = []
        obstacles = {}
        start = statement.start()
        for i, (forecast, *_) in enumerate(self.forecasts):
            if forecast is None:
                continue
            if statement.context.width and i not in contexts:
                obstacles[i] = "It is in neither the latest rows nor the context, and is left out."
                continue
            context = contexts.get(i, np.empty(0))
            level = (forecast.level or 1e-9) if statement.is_relative else None
            try:
                region = statement.region_under(context, level)
            except ValueError as error:
                obstacles[i] = str(error)
                continue
            numbers = previous.get(i, start)
            row = None if numbers is None else statement.decisions.encode(numbers)
            situations.append(Situation(i, self.number, forecast, context, region, row))
        if situations and (lacking := contexts.keys() - {each.series for each in situations}):
            situations[0] = replace(situations[0], left_out=[contexts[i] for i in sorted(lacking)])
        return replace(self, situations=situations, obstacles=obstacles)

    def centres_and_spreads(self) -> np.ndarray:
        """`2 x situations x k`: the mean of each one's λ, and its sd between draws."""
        forecasts = (situation.forecast for situation in self.situations)
        by_draw = np.array([(each.weights[..., None] * each.params).sum(1) for each in forecasts])
        return np.stack([by_draw.mean(axis=1), by_draw.std(axis=1)])
