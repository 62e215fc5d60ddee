"""The data of a run, and the one place where they become forecasts."""

import contextlib
import warnings
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.data.keys import spelling
from botorch_regime.data.store import Store
from botorch_regime.forecast.draws import Draws
from botorch_regime.forecast.forecast import Family, Forecast, usual_count
from botorch_regime.notices import warn
from botorch_regime.online.execution import mapping_on
from botorch_regime.online.stage import Conditions, Stage
from botorch_regime.progress import progress_bar
from botorch_regime.regimes import (
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    PathPosterior,
    Poisson,
    RegimePosterior,
    RegimeRegression,
    RegimeWarning,
)
from botorch_regime.regimes.batch import ForecastRequest, SeriesForecast, WarmStart, forecasts_of
from botorch_regime.regimes.regression.family import MeanSdFamily
from botorch_regime.settings import RandomStream, Settings

# A posterior takes about a megabyte. A panel keeps so many, and rebuilds the others.
_MOST_KEPT = 3_500
_MOST_COLUMNS = 6
_MUCH_CLIPPED = 0.25
_NOT_GIVEN = "No forecast was given for it."

Noted = tuple[RegimePosterior | None, str]
"""A series' posterior and the model's note on it, or None and the reason why it has none."""


@dataclass
class Forecaster:
    """A regime model, and what its fits go on from.

    Attributes:
        model: None if the user gives every forecast.
        warm_starts: By series: those of the last forecasts that the run acted on.
            A forecast that was only looked at changes nothing.
        is_current: Whether the run's data are still those of these forecasts.
    """

    model: Any
    settings: Settings
    param_bounds: np.ndarray | None = None
    warm_starts: dict[int, WarmStart] = field(default_factory=dict)
    is_current: bool = False
    device: torch.device = torch.device("cpu")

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
            _within_bounds(box, family, self.param_bounds)

    def usable_part(self, data: Store, old: Store) -> Store:
        """Without attributes that the model cannot use. An empty table shows that it said so."""
        if data.attributes is None or getattr(self.model, "takes_attributes", False):
            return data
        if old.attributes is None:
            warn(
                f"{type(self.model).__name__} cannot use attributes, and goes on without them. "
                "Pooled can."
            )
        return replace(data, attributes=pd.DataFrame())

    def is_too_wide(self, data: Store) -> bool:
        """Whether λ would have too many entries for a GP, which must then be shown a summary."""
        is_regression = isinstance(self.model, RegimeRegression) and self.param_bounds is None
        return is_regression and data.table.values.shape[1] > _MOST_COLUMNS

    def warm_start(self, series: int) -> WarmStart:
        return self.warm_starts.get(series, WarmStart())

    def follow(self, old: Store, new: Store) -> None:
        """Take up other data. A model notices a revision by the posterior, if that is kept."""
        self.is_current = False
        if new.is_panel and self.warm_starts:
            is_unchanged = old.unchanged_in(new)
            self.warm_starts = {i: each for i, each in self.warm_starts.items() if is_unchanged[i]}

    def commit(self, stage: Stage) -> None:
        """Have later fits go on from those of this stage."""
        if not self.is_current or self.warm_start(0) is not stage.forecasts[0].warm_start:
            self.warm_starts = {i: each.warm_start for i, each in enumerate(stage.forecasts)}
            self.is_current = True

    def forecast(
        self,
        data: Store,
        conditions: Conditions,
        stage: int,
        is_current: bool,
        executor: Executor | None,
    ) -> list[SeriesForecast]:
        """Each series' forecast. If `is_current`, the warm starts are of these very data."""
        rng = self.settings.rng(RandomStream.PATHS, stage)
        warm_start = self.warm_start(0)
        if conditions.given is not None:
            answers = [SeriesForecast(None, notes=(_NOT_GIVEN,))] * len(data.names)
            for i, draws in conditions.given.items():
                given = SeriesForecast(Forecast.of_draws(draws), self.warm_start(i))
                answers[i] = self._for_trials(given, conditions.scale, rng)
            return answers
        if not data.is_panel:
            answer: SeriesForecast | ValueError = SeriesForecast(None, warm_start)
            if not is_current or warm_start.posterior is None:
                (answer,) = self._ask_model(data, dict(self.warm_starts), [0])
            if isinstance(answer, ValueError):
                raise answer
            return [self._for_trials(answer, conditions.scale, rng)]
        found = {i: SeriesForecast(None, notes=(reason,)) for i, reason in data.unusable.items()}
        wanted = [i for i in range(len(data.names)) if i not in found]
        # The old posteriors are handed over, so that each makes room for its successor.
        warm_starts = self.warm_starts
        self.warm_starts = {i: each.light() for i, each in warm_starts.items()}
        with mapping_on(executor) as workers, _without_regime_warnings():
            asked = self._ask_model(data, warm_starts, wanted, workers)
            bar = progress_bar("forecasts", asked, total=len(wanted), show=self.settings.progress)
            for i, answer in zip(wanted, bar, strict=True):
                if isinstance(answer, ValueError):
                    found[i] = SeriesForecast(None, notes=(str(answer),))
                    continue
                if i >= _MOST_KEPT:
                    answer = answer._replace(warm_start=answer.warm_start.light())
                found[i] = self._for_trials(answer, conditions.scale, rng)
        return [found[i] for i in range(len(data.names))]

    def _ask_model(
        self,
        data: Store,
        warm_starts: dict[int, WarmStart],
        wanted: Sequence[int],
        workers: Any = None,
    ) -> Iterator[SeriesForecast | ValueError]:
        """The model's answer for each of the `wanted` series, from one call."""
        settings = self.settings
        seeds = {}
        for i in wanted:
            # A series' draws do not depend on which others there are.
            key = [zlib.crc32(spelling(data.names[i]).encode())] if data.is_panel else []
            seeds[i] = settings.rng(RandomStream.POSTERIOR, len(data.table), *key)
        shared_seed = int(settings.rng(RandomStream.SHARED, len(data.table)).integers(2**31))
        sizes = settings.num_samples, settings.horizon
        request = ForecastRequest(
            data, seeds, warm_starts, *sizes, shared_seed, self.device, workers
        )
        return forecasts_of(self.model, request)

    def _for_trials(
        self, answer: SeriesForecast, scale: float, rng: np.random.Generator
    ) -> SeriesForecast:
        """Add what trials run under: draws of the inputs if `is_summarised`, or else of λ."""
        if answer.forecast is not None:
            draws = answer.forecast.draws
        else:
            posterior, series, *_ = answer.warm_start
            assert posterior is not None
            assert series is not None
            # Paths belong to no family, so no trial could run under one λ of theirs.
            self.settings.is_summarised |= isinstance(posterior, PathPosterior)
            if not self.settings.is_summarised:
                forecast, clipped = _boxed(posterior, scale, self.param_bounds)
                return answer._replace(forecast=forecast, clipped=clipped)
            count = usual_count(posterior.horizon * series.num_columns)
            draws = Draws.of(posterior.draw_paths(count, rng))
        draws = draws if scale == 1 else draws.scaled(scale, rng)
        return answer._replace(forecast=Forecast.of_draws(draws))

    def posteriors(self, data: Store, wanted: Sequence[int]) -> Iterator[Noted]:
        """Those of some series. Nothing is kept."""
        usable = [i for i in wanted if i not in data.unusable]
        answers = self._ask_model(data, dict(self.warm_starts), usable)
        for i in wanted:
            with _without_regime_warnings() if data.is_panel else contextlib.nullcontext():
                answer = data.unusable.get(i) or next(answers)
            if isinstance(answer, SeriesForecast):
                yield answer.warm_start.posterior, " ".join(answer.notes)
            else:
                yield None, str(answer)


def _without_regime_warnings() -> contextlib.AbstractContextManager[None]:
    """In a panel, a model's warning would not name its series."""
    return warnings.catch_warnings(action="ignore", category=RegimeWarning)


def _boxed(
    posterior: RegimePosterior, scale: float, param_bounds: np.ndarray | None
) -> tuple[Forecast, float]:
    """The posterior's forecast with λ held in its box, and the mass that had to be moved."""
    drawn = posterior.scenarios()
    is_size = [name.partition("[")[0] in ("mean", "sd") for name in drawn.param_names]
    factors = np.where(is_size, scale, 1.0)
    box = _within_bounds(drawn.box * factors, drawn.family, param_bounds)
    params = (drawn.params * factors).clip(*box)
    mass = float((drawn.weights * (params != drawn.params * factors).any(-1)).sum(-1).mean())
    if mass > _MUCH_CLIPPED:
        warn(
            f"Over {_MUCH_CLIPPED:.0%} of the forecast lies outside the box for the input "
            "parameters and is simulated at its edge. Widen `param_bounds` if you set them; if "
            "not, the priors or the number of regimes do not suit the data. See "
            "`Decision.clipped`."
        )
    typical = None if drawn.typical is None else (drawn.typical * factors).clip(*box)
    return replace(drawn, params=params, box=box, typical=typical), mass


def _within_bounds(box: np.ndarray, family: Family, param_bounds: np.ndarray | None) -> np.ndarray:
    """A box for λ, held within the user's `param_bounds`."""
    if param_bounds is None:
        return box
    if param_bounds.shape != box.shape:
        raise ValueError(
            f"`param_bounds` must be 2 x {box.shape[1]}, one column for each parameter of "
            f"the family on these data; got shape {param_bounds.shape}."
        )
    limited = box.clip(*param_bounds)
    if (limited != box).any():
        family.check_params(limited)
    return limited


def scales_with_params(family: Family) -> bool:
    """Whether larger inputs are a matter of larger means and sds in λ."""
    if isinstance(family, Normal) and family.sd is not None:
        return False
    return type(family) in (MeanSdFamily, Normal, Poisson, NegativeBinomial, Gamma, Exponential)
