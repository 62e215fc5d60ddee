"""The coming stage: each series' forecast, context and region."""

from __future__ import annotations

import warnings
import zlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from botorch_regime.data.store import Store
from botorch_regime.forecast.draws import Draws
from botorch_regime.forecast.forecast import Family, Forecast
from botorch_regime.forecast.reading import usual_count
from botorch_regime.problem.situation import Situation
from botorch_regime.problem.statement import Statement
from botorch_regime.regimes import (
    Exponential,
    Gamma,
    NegativeBinomial,
    Normal,
    Poisson,
    RegimePosterior,
)
from botorch_regime.regimes.batch import Fitted, ForecastRequest, Memory, fit_each
from botorch_regime.regimes.regression.family import MeanSdFamily
from botorch_regime.settings import RandomStream, Settings

_MUCH_CLIPPED = 0.25


@dataclass(frozen=True, eq=False)
class Conditions:
    """What the user has said of the coming stage, beside its dates and covariates.

    Attributes:
        contexts: The row of context of each series that has been given one, by its position.
        scale: What the inputs are multiplied by.
        given: The user's own forecast, which takes the place of the model's.
    """

    contexts: Mapping[int, np.ndarray] = field(default_factory=dict)
    scale: float = 1.0
    given: Draws | None = None


class SeriesForecast(NamedTuple):
    """One series' forecast, or None if it has none; and what its row should say.

    Attributes:
        memory: What its next fit would go on from.
        clipped: The probability mass of the draws of λ that had to be moved into their box.
    """

    forecast: Forecast | None
    memory: Memory = Memory()
    notes: tuple[str, ...] = ()
    clipped: float = 0.0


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

    def situated(
        self, statement: Statement, contexts: Mapping[int, np.ndarray], previous: Sequence[Any]
    ) -> Stage:
        """With its situations, given the numbers of the `previous` stage's decisions."""
        situations = []
        obstacles = {}
        start = statement.start()
        for i, (forecast, *_) in enumerate(self.forecasts):
            if forecast is None:
                continue
            context = contexts.get(i, np.empty(0))
            level = (forecast.level or 1e-9) if statement.is_relative else None
            try:
                region = statement.region_under(context, level)
            except ValueError as error:
                obstacles[i] = str(error)
                continue
            numbers = previous[i] if i < len(previous) and previous[i] is not None else start
            row = None if numbers is None else statement.decisions.encode(np.array(numbers))
            situations.append(Situation(i, self.number, forecast, context, region, row))
        return replace(self, situations=situations, obstacles=obstacles)

    def centres_and_spreads(self) -> np.ndarray:
        """`2 x situations x k`: the mean of each one's λ, and its sd between draws."""
        forecasts = (situation.forecast for situation in self.situations)
        by_draw = np.array([(each.weights[..., None] * each.params).sum(1) for each in forecasts])
        return np.stack([by_draw.mean(axis=1), by_draw.std(axis=1)])


def ask_model(
    model: Any,
    data: Store,
    settings: Settings,
    memories: dict[int, Memory],
    wanted: Sequence[int],
    workers: Any = None,
) -> Iterator[Fitted | ValueError]:
    """The model's answer for each of the `wanted` series, from one call."""
    seeds = {}
    for i in wanted:
        # A series' draws do not depend on which others there are.
        key = [zlib.crc32(str(data.names[i]).encode())] if data.is_panel else []
        seeds[i] = settings.rng(RandomStream.POSTERIOR, len(data.table), *key)
    request = ForecastRequest(
        data, seeds, memories, settings.num_samples, settings.horizon, workers
    )
    if hasattr(model, "forecast_all"):
        return model.forecast_all(request)
    return fit_each(model, request)


def forecast_from(
    fitted: Fitted,
    scale: float,
    param_bounds: np.ndarray | None,
    is_drawn: bool,
    rng: np.random.Generator,
) -> SeriesForecast:
    """What trials run under: draws of the inputs if `is_drawn`, and otherwise draws of λ."""
    memory, draws, notes = fitted
    posterior = memory.posterior
    if draws is None:
        assert posterior is not None
        assert memory.series is not None
        if not is_drawn:
            forecast, clipped = _boxed(posterior, scale, param_bounds)
            return SeriesForecast(forecast, memory, notes, clipped)
        count = usual_count(posterior.horizon * memory.series.num_columns)
        draws = Draws.of(posterior.draw_paths(count, rng))
    draws = draws if scale == 1 else draws.scaled(scale, rng)
    return SeriesForecast(Forecast.of_draws(draws), memory, notes)


def _boxed(
    posterior: RegimePosterior, scale: float, param_bounds: np.ndarray | None
) -> tuple[Forecast, float]:
    """The posterior's forecast with λ held in its box, and the mass that had to be moved."""
    drawn = posterior.scenarios()
    is_size = [name.partition("[")[0] in ("mean", "sd") for name in drawn.param_names]
    factors = np.where(is_size, scale, 1.0)
    box = within_bounds(drawn.box * factors, drawn.family, param_bounds)
    params = (drawn.params * factors).clip(*box)
    mass = float((drawn.weights * (params != drawn.params * factors).any(-1)).sum(-1).mean())
    if mass > _MUCH_CLIPPED:
        warnings.warn(
            f"Over {_MUCH_CLIPPED:.0%} of the forecast lies outside the box for the input "
            "parameters and is simulated at its edge. Widen `param_bounds` if you set them; if "
            "not, the priors or the number of regimes do not suit the data. See "
            "`Decision.clipped`.",
            stacklevel=6,
        )
    typical = None if drawn.typical is None else (drawn.typical * factors).clip(*box)
    return replace(drawn, params=params, box=box, typical=typical), mass


def within_bounds(box: np.ndarray, family: Family, param_bounds: np.ndarray | None) -> np.ndarray:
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
