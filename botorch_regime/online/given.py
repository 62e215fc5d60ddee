"""Begin a stage under the user's own forecast, of one series or of a panel's."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.keys import By, as_known
from botorch_regime.data.labels import like_dates, show_label
from botorch_regime.data.panel import LongTable, check_count
from botorch_regime.forecast.draws import Draws
from botorch_regime.forecast.forecast import Forecast
from botorch_regime.forecast.quantiles import checked_quantiles, linked_scores, paths_through
from botorch_regime.interrupts import uninterrupted
from botorch_regime.notices import warn
from botorch_regime.online.engine import Engine
from botorch_regime.online.imports import check_columns, switch_to_draws
from botorch_regime.regimes.batch import PANEL_PATHS


def set_forecast(engine: Engine, forecast: object) -> None:
    """See `RegimeOptimizer.set_forecast`."""
    stages = _as_forecast(forecast).draws.values.shape[1]
    horizon = engine.settings.horizon or (1 if engine.num_stages else stages)
    draws, dates = _for_coming(engine, _as_forecast(forecast), horizon)
    check_columns(engine, draws.values.shape[2], "For paths, pass `horizon` to `from_samples`.")
    with uninterrupted():
        switch_to_draws(engine)
        if horizon > 1:
            engine.settings.horizon = horizon
            engine.data = replace(engine.data, horizon=horizon)
        engine.set_forecast({0: draws}, dates)


def set_panel_forecast(engine: Engine, table: Any, by: By, correlation: float) -> None:
    """See `PanelOptimizer.set_forecast`."""
    data = engine.data
    keys = data.read_keys(by) or data.by
    if isinstance(table, Mapping) and any(isinstance(each, Forecast) for each in table.values()):
        by_name, dates = _read_forecasts(engine, table)
    else:
        if not keys:
            raise ValueError("Name the column that holds the series, as in by='unique_id'.")
        rows = LongTable.read(table, keys, data.index, data.names)
        by_name, dates = _read_table(engine, rows, correlation)
    positions = {name: i for i, name in enumerate(data.names)}
    new = [name for name in by_name if name not in positions]
    if new and data.sent is not None:
        raise ValueError(
            f"The forecast names {len(new):,} series that the panel does not have: {new!r:.200}. "
            "Correct the names, or `observe` those series first."
        )
    check_count(len(positions) + len(new))
    positions |= {name: i for i, name in enumerate(new, len(data.names))}
    with uninterrupted():
        engine.data = replace(data, listed=(*data.listed, *new), by=data.by or keys)
        engine.set_forecast({positions[n]: each for n, each in by_name.items()}, dates)


def _as_forecast(forecast: object) -> Forecast:
    if not isinstance(forecast, Forecast):
        raise TypeError(
            "Pass a Forecast, such as Forecast.from_samples(draws) or "
            f"Forecast.from_quantiles(table); got {type(forecast).__name__}."
        )
    return forecast


def _for_coming(engine: Engine, forecast: Forecast, horizon: int) -> tuple[Draws, pd.Index | None]:
    draws = forecast.draws
    steps = _coming_steps(engine, forecast.dates, draws.values.shape[1], horizon)
    dates = None if forecast.dates is None else forecast.dates[steps]
    return replace(draws, values=draws.values[:, steps]), dates


def _coming_steps(engine: Engine, dates: pd.Index | None, count: int, horizon: int) -> np.ndarray:
    """Which of a forecast's `count` stages are the coming ones."""
    data = engine.data
    if dates is not None:
        last = engine.conditions.given_dates
        if last is not None and like_dates(dates, last)[0] < last[0] and count == horizon:
            raise ValueError(
                f"The forecast begins on {show_label(dates[0])}, before the last one, which began "
                f"on {show_label(last[0])}. Give that of the coming dates."
            )
        if data.span and engine.conditions.given is None:
            steps = like_dates(dates, data.coming).get_indexer(data.coming)
            if (steps >= 0).all():
                return np.asarray(steps)
            raise ValueError(
                f"The forecast is for {show_label(dates[0])} to {show_label(dates[-1])}, but the "
                f"coming stages are {' to '.join(data.span)}. Give that of those dates, or "
                "`observe` the stages in between."
            )
    if count != horizon:
        raise ValueError(
            f"The forecast covers {count} stage(s), but this run's horizon is {horizon}. Give "
            "the optimizer and every forecast the same `horizon`."
        )
    return np.arange(count)


def _read_forecasts(
    engine: Engine, forecasts: Mapping[Hashable, object]
) -> tuple[dict[Hashable, Draws], pd.Index | None]:
    found = {}
    spans: dict[tuple[Any, ...], tuple[Hashable, pd.Index]] = {}
    names = as_known(forecasts, engine.data.names)
    for name, forecast in zip(names, forecasts.values(), strict=True):
        try:
            draws, dates = _for_coming(engine, _as_forecast(forecast), engine.data.horizon)
        except (TypeError, ValueError) as error:
            raise type(error)(f"For the series {name!r}: {error}") from None
        if draws.has_columns:
            raise ValueError(f"The forecast of {name!r} has several columns. A panel's have one.")
        found[name] = draws
        if dates is not None:
            spans.setdefault(tuple(dates), (name, dates))
    if len(spans) > 1:
        first, second, *_ = (name for name, _ in spans.values())
        raise ValueError(
            f"{first!r} and {second!r} are forecast for other dates. Give all the same."
        )
    return found, next((dates for _, dates in spans.values()), None)


def _read_table(
    engine: Engine, rows: LongTable, correlation: float
) -> tuple[dict[Hashable, Draws], pd.Index | None]:
    rows.refuse_repeats()
    places = rows.spread(np.arange(len(rows.frame)), -1)
    dates = rows.labels if rows.labels is not None and is_dated(rows.labels) else None
    if dates is None or not engine.data.span:
        _check_complete(rows, places, np.arange(len(places)))
    steps = _coming_steps(engine, dates, len(places), engine.data.horizon)
    _check_complete(rows, places, steps)
    chosen = places[steps].T
    labels = [f"{name!r}, stage {step + 1}," for name in rows.names for step in range(len(steps))]
    levels, quantiles = checked_quantiles(rows.frame.iloc[chosen.ravel()].set_axis(labels))
    quantiles = quantiles.reshape(*chosen.shape, -1)
    if count := (quantiles < 0).any(axis=(1, 2)).sum():
        warn(
            f"{count:,} series have negative quantiles, so some of their inputs will be negative. "
            "If none can be, clip the table at zero."
        )
    scores = linked_scores((PANEL_PATHS, len(steps), 1), correlation)[..., 0]
    draws = (Draws.of(paths_through(scores, levels, own)) for own in quantiles)
    return dict(zip(rows.names, draws, strict=True)), None if dates is None else dates[steps]


def _check_complete(rows: LongTable, places: np.ndarray, steps: np.ndarray) -> None:
    for step, series in np.argwhere(places[steps] < 0)[:1]:
        when = f"stage {step + 1}" if rows.labels is None else show_label(rows.labels[steps[step]])
        raise ValueError(
            f"The forecast has no row of {rows.names[series]!r} for {when}. Give every series "
            "the same coming dates."
        )
