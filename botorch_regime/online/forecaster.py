"""The data of a run, and the one place where they become forecasts."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from botorch_regime.data.store import Store
from botorch_regime.online.execution.dispatch import mapping_on
from botorch_regime.online.stage import (
    Conditions,
    SeriesForecast,
    Stage,
    ask_model,
    forecast_from,
    within_bounds,
)
from botorch_regime.progress import progress_bar
from botorch_regime.regimes import RegimePosterior, RegimeRegression, RegimeWarning
from botorch_regime.regimes.batch import Fitted, Memory
from botorch_regime.settings import RandomStream, Settings

# A posterior takes about a megabyte. A panel keeps so many, and rebuilds the others.
_MOST_KEPT = 3_500
_MOST_COLUMNS = 6


@dataclass
class Forecaster:
    """A regime model, and what its fits go on from.

    Attributes:
        model: None if the user gives every forecast.
        memories: By the position of the series: those of the last forecasts that the run acted on.
            A forecast that was only looked at changes nothing.
        is_current: Whether the run's data are still those of these forecasts.
    """

    model: Any
    settings: Settings
    param_bounds: np.ndarray | None = None
    memories: dict[int, Memory] = field(default_factory=dict)
    is_current: bool = False

    def check(self, data: Store) -> None:
        """Refuse data that the model cannot take. A panel's series are refused one by one."""
        if self.model is None:
            raise ValueError(
                "This optimizer has no regime model to learn from data. Give each stage's "
                "forecast to `set_forecast`, or pass a model such as RegimeRegression()."
            )
        takes_covariates = getattr(self.model, "takes_covariates", False)
        if data.covariates.columns and not takes_covariates:
            raise ValueError(
                f"{type(self.model).__name__} cannot use covariates. Use RegimeRegression, "
                "whose forecast follows them, or leave them out."
            )
        if data.is_panel:
            return
        self.model.validate(data.series)
        family: Any = getattr(self.model, "emission", None)
        is_boxed = self.param_bounds is not None and hasattr(family, "param_box")
        if is_boxed and not takes_covariates and (box := family.param_box(data.series)) is not None:
            within_bounds(box, family, self.param_bounds)

    def is_too_wide(self, data: Store) -> bool:
        """Whether λ would have too many entries for a GP, which must then be shown a summary."""
        is_regression = isinstance(self.model, RegimeRegression) and self.param_bounds is None
        return is_regression and data.table.values.shape[1] > _MOST_COLUMNS

    def memory(self, series: int) -> Memory:
        return self.memories.get(series, Memory())

    def follow(self, old: Store, new: Store) -> None:
        """Take up other data. A model notices a revision by the posterior, if that is kept."""
        self.is_current = False
        if new.is_panel and self.memories:
            is_unchanged = old.unchanged_in(new)
            self.memories = {i: each for i, each in self.memories.items() if is_unchanged[i]}

    def commit(self, stage: Stage) -> None:
        """Have later fits go on from those of this stage."""
        if not self.is_current or self.memory(0) is not stage.forecasts[0].memory:
            self.memories = {i: each.memory for i, each in enumerate(stage.forecasts)}
            self.is_current = True

    def forecast(
        self,
        data: Store,
        conditions: Conditions,
        stage: int,
        is_current: bool,
        executor: Executor | None,
    ) -> list[SeriesForecast]:
        """Each series' forecast. If `is_current`, the memories are of these very data."""
        rng = self.settings.rng(RandomStream.PATHS, stage)
        options = conditions.scale, self.param_bounds, self.settings.is_drawn, rng
        memory = self.memory(0)
        if conditions.given is not None:
            return [forecast_from(Fitted(memory, conditions.given), *options)]
        if not data.is_panel:
            answer: Fitted | ValueError = Fitted(memory)
            if not is_current or memory.posterior is None:
                (answer,) = ask_model(self.model, data, self.settings, dict(self.memories), [0])
            if isinstance(answer, ValueError):
                raise answer
            return [forecast_from(answer, *options)]
        found = {i: SeriesForecast(None, notes=(reason,)) for i, reason in data.unusable.items()}
        wanted = [i for i in range(len(data.names)) if i not in found]
        # The old posteriors are handed over, so that each makes room for its successor.
        memories = self.memories
        self.memories = {i: each._replace(posterior=None) for i, each in memories.items()}
        with mapping_on(executor) as workers, _without_regime_warnings():
            answers = ask_model(self.model, data, self.settings, memories, wanted, workers)
            bar = progress_bar("forecasts", answers, total=len(wanted), show=self.settings.progress)
            for i, answer in zip(wanted, bar, strict=True):
                if isinstance(answer, ValueError):
                    found[i] = SeriesForecast(None, notes=(str(answer),))
                    continue
                if i >= _MOST_KEPT:
                    answer = answer._replace(memory=answer.memory._replace(posterior=None))
                found[i] = forecast_from(answer, *options)
        return [found[i] for i in range(len(data.names))]

    def posteriors(self, data: Store, wanted: Sequence[int]) -> Iterator[RegimePosterior | str]:
        """Those of some series, or the reason why one has none. Nothing is kept."""
        usable = [i for i in wanted if i not in data.unusable]
        answers = ask_model(self.model, data, self.settings, dict(self.memories), usable)
        for i in wanted:
            with _without_regime_warnings() if data.is_panel else contextlib.nullcontext():
                answer = data.unusable.get(i) or next(answers)
            yield answer.memory.posterior or "" if isinstance(answer, Fitted) else str(answer)


def _without_regime_warnings() -> warnings.catch_warnings[None]:
    """In a panel, a model's warning would not name its series."""
    return warnings.catch_warnings(action="ignore", category=RegimeWarning)
