"""Several models as one, by averaging their quantiles."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_regime.data.covariate_store import Covariates
from botorch_regime.regimes.batch import (
    ForecastRequest,
    SeriesForecast,
    WarmStart,
    forecasts_of,
    is_regime_model,
)
from botorch_regime.regimes.linking import ranks_of
from botorch_regime.regimes.path_model import TableModel, answer_of, num_paths


class Ensemble(TableModel):
    """The average of several models' quantiles, step by step.

    Models that err in different ways are better together than most are alone. Each gets the
    covariates and attributes if it can use them. In a panel, a series that some cannot forecast is
    left to the others.

    Example:
        >>> model = Ensemble(RegimeRegression(), RegimeHMM(Poisson(), 2))
        >>> model.fit([3, 1, 2, 14, 11, 12], horizon=3, seed=0).paths(100).shape
        (100, 3)

    Args:
        *models: Two or more. The steps of a path move together as they do in the first.
    """

    def __init__(self, *models: Any) -> None:
        if len(models) < 2 or not all(map(is_regime_model, models)):
            raise TypeError(
                "Pass two or more models, as in Ensemble(RegimeRegression(), Pooled()); got "
                f"{models!r:.120}."
            )
        self.models = models
        self.takes_covariates = any(getattr(m, "takes_covariates", False) for m in models)
        self.takes_attributes = any(getattr(m, "takes_attributes", False) for m in models)

    def __repr__(self) -> str:
        return f"Ensemble({', '.join(map(repr, self.models))})"

    def validate(self, series: Any) -> None:
        for model in self.models:
            model.validate(series)

    def forecast_all(self, request: ForecastRequest) -> Iterator[SeriesForecast | ValueError]:
        data = request.data
        streams = [
            forecasts_of(m, self._request_for(j, request)) for j, m in enumerate(self.models)
        ]
        request.warm_starts.clear()
        for rng, *answers in zip(request.seeds.values(), *streams, strict=True):
            found = [each for each in answers if isinstance(each, SeriesForecast)]
            faults = [each for each in answers if isinstance(each, ValueError)]
            if not found or (faults and not data.is_panel):
                yield faults[0]
                continue
            paths = _averaged([_paths_of(each, num_paths(data), rng) for each in found], rng)
            members = tuple(getattr(each, "warm_start", WarmStart()) for each in answers)
            notes = [note for each in found for note in each.notes]
            notes += [f"One of the models has no forecast: {fault}" for fault in faults[:1]]
            yield answer_of(paths, data, WarmStart(members=members), tuple(dict.fromkeys(notes)))

    def _request_for(self, position: int, request: ForecastRequest) -> ForecastRequest:
        data = request.data
        takes_covariates = getattr(self.models[position], "takes_covariates", False)
        if data.covariates.columns and not takes_covariates:
            data = replace(data, covariates=Covariates())
        return replace(
            request,
            data=data,
            seeds={i: rng.spawn(1)[0] for i, rng in request.seeds.items()},
            warm_starts={
                i: w.members[position] for i, w in request.warm_starts.items() if w.members
            },
            shared_seed=request.shared_seed + position,
        )


def _paths_of(answer: SeriesForecast, count: int, rng: np.random.Generator) -> np.ndarray:
    if answer.forecast is None:
        assert answer.warm_start.posterior is not None
        paths = answer.warm_start.posterior.draw_paths(count, rng)
        return paths.reshape(*paths.shape[:2], -1)
    values = answer.forecast.draws.values
    return values[np.arange(count) % len(values)]


def _averaged(members: Sequence[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    quantiles = np.mean([np.sort(paths, axis=0) for paths in members], axis=0)
    is_whole = np.all([(paths % 1 == 0).all(axis=(0, 1)) for paths in members], axis=0)
    # Rounding at random keeps the mean, and the jitter breaks ties between equal counts.
    quantiles = np.where(is_whole, np.floor(quantiles + rng.random(quantiles.shape)), quantiles)
    first = members[0]
    jitter = 1e-9 * np.abs(first).mean() * rng.random(first.shape)
    return np.take_along_axis(quantiles, ranks_of(first + jitter), axis=0)
