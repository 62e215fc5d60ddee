"""What a model is asked for in a stage, and the default answer: a fit of each series alone."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.covariates import check_known
from botorch_regime.data.series import Series
from botorch_regime.data.store import Store
from botorch_regime.forecast.draws import Draws
from botorch_regime.forecast.forecast import Forecast
from botorch_regime.regimes.censoring import completed
from botorch_regime.regimes.posterior import RegimePosterior

PANEL_PATHS = 1_000
_YOUNG = 42  # stages; a series of a panel with fewer borrows an older one's history
_BORROWED = 140  # stages
_DOUBTED = (
    "Its last value lies far outside the earlier ones, and is not believed yet. If it is mistyped, "
    "correct it."
)


class WarmStart(NamedTuple):
    """What a series' next fit goes on from.

    Attributes:
        posterior: The last one. A panel does not save it, and may not keep it either.
        series: The data of that fit, with the censored values drawn. A panel keeps them only if
            there are such values.
        set_up_at: In a panel, the series' length when its regression was last set up, or zero.
            A lost posterior is rebuilt from this.
        learned: What a model has learned of all series together, as plain data. All share it.
        members: Those of an ensemble's models.
    """

    posterior: RegimePosterior | None = None
    series: Series | None = None
    set_up_at: int = 0
    learned: dict[str, Any] | None = None
    members: tuple[Any, ...] = ()

    def light(self) -> "WarmStart":
        """Without the posteriors, which are large."""
        return self._replace(posterior=None, members=tuple(each.light() for each in self.members))


class SeriesForecast(NamedTuple):
    """A model's answer for one series.

    Attributes:
        forecast: None if the series has none, or if it is to be taken from the posterior.
        warm_start: What its next fit would go on from.
        notes: What its row in a panel's table should say.
        clipped: The probability mass of the draws of λ that had to be moved into their box.
    """

    forecast: Forecast | None
    warm_start: WarmStart = WarmStart()
    notes: tuple[str, ...] = ()
    clipped: float = 0.0


@dataclass(frozen=True)
class ForecastRequest:
    """The coming stage's forecasts, as `RegimeModel.forecast_all` is asked for them.

    Attributes:
        data: All values, flags and covariates, and the labels of the coming stages.
        seeds: A generator for each series that is wanted, by its position.
        warm_starts: Likewise. Each is removed as it is used, so that it makes room for the next.
        horizon: As the user gave it.
        shared_seed: For what all series have in common, whichever of them are wanted.
        device: Where a model in torch should compute.
        workers: A function like `map` that runs in other workers, if there are any.
    """

    data: Store
    seeds: Mapping[int, np.random.Generator]
    warm_starts: dict[int, WarmStart]
    num_samples: int
    horizon: int | None
    shared_seed: int
    device: torch.device
    workers: Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]] | None = None


class _Task(NamedTuple):
    """All that one series' fit needs, which a worker can be sent."""

    model: Any
    series: Series
    censored: np.ndarray | None
    covariates: pd.DataFrame | None
    at: pd.Index | None
    warm_start: WarmStart
    seed: int
    num_samples: int
    horizon: int | None
    is_panel: bool
    notes: tuple[str, ...] = ()


def forecasts_of(model: Any, request: ForecastRequest) -> Iterator[SeriesForecast | ValueError]:
    """The answers of any model, also of one that has only `fit`."""
    return (
        model.forecast_all(request) if hasattr(model, "forecast_all") else fit_each(model, request)
    )


def fit_one(
    model: Any, data: Store, num_samples: int, seed: int | None, earlier: WarmStart
) -> WarmStart:
    """Ask a model for one series' forecast as an optimizer does. The result has its posterior."""
    model.validate(data.series)
    own, shared = np.random.default_rng(seed).spawn(2)
    shared_seed = int(shared.integers(2**31))
    request = ForecastRequest(
        data, {0: own}, {0: earlier}, num_samples, data.horizon, shared_seed, data.device
    )
    (answer,) = forecasts_of(model, request)
    if isinstance(answer, ValueError):
        raise answer
    return answer.warm_start


def fit_each(model: Any, request: ForecastRequest) -> Iterator[SeriesForecast | ValueError]:
    """For each series that is wanted, in order: its fit, or what is wrong with its data."""
    tasks = _panel_tasks(model, request) if request.data.is_panel else [_task(model, request)]
    if request.workers is None:
        return map(_fit, tasks)
    light = (task._replace(warm_start=task.warm_start.light()) for task in tasks)
    return request.workers(_fit_in_worker, light)


def _fit(task: _Task) -> SeriesForecast | ValueError:
    model = task.model
    series = task.series
    total = series.num_stages
    try:
        model.validate(series)
        past = None
        if task.covariates is not None:
            check_known(task.covariates, task.covariates.index[total:])
            past = task.covariates.iloc[:total]
        series = completed(model, series, task.censored, task.warm_start.series, task.seed, past)
        arguments = series, task.num_samples, task.seed
        keywords = _keywords(task)
        earlier = _rebuilt(task, series) if task.is_panel else task.warm_start.posterior
        posterior = model.fit(*arguments, warm_start=earlier, **keywords)
        if task.is_panel and earlier is not None and _set_up_at(posterior) == total:
            # A new set-up must owe nothing to the last, of which a checkpoint holds no more.
            posterior = model.fit(*arguments, warm_start=None, **keywords)
        if posterior.horizon != (task.horizon or 1):
            posterior = posterior.with_horizon(task.horizon)
    except ValueError as error:
        return error
    if not task.is_panel:
        return SeriesForecast(None, WarmStart(posterior, series))
    paths = posterior.draw_paths(PANEL_PATHS, np.random.default_rng(task.seed))
    stand_ins = None if series.bounds is None else series
    warm_start = WarmStart(posterior, stand_ins, _set_up_at(posterior))
    notes = (*task.notes, _DOUBTED) if posterior.doubts_last_stage else task.notes
    return SeriesForecast(Forecast.of_draws(Draws.of(paths)), warm_start, notes)


def _fit_in_worker(task: _Task) -> SeriesForecast | ValueError:
    """Without the posterior, which is large to send."""
    fitted = _fit(task)
    if isinstance(fitted, ValueError):
        return ValueError(str(fitted))
    return fitted._replace(warm_start=fitted.warm_start.light())


def _set_up_at(posterior: RegimePosterior) -> int:
    return posterior.tracker.set_up_at if hasattr(posterior, "tracker") else 0


def _rebuilt(task: _Task, series: Series) -> RegimePosterior | None:
    """A panel's warm start, which must give the same whether or not the posterior was kept."""
    earlier, _, set_up_at, *_ = task.warm_start
    if not 0 < set_up_at < series.num_stages:
        return None
    if earlier is not None:
        return earlier
    known = task.covariates
    known = None if known is None else known.iloc[: set_up_at + 1].ffill().bfill()
    at = series.index[set_up_at] if isinstance(series.index, pd.DatetimeIndex) else None
    return task.model.fit(series.head(set_up_at), 1, 0, covariates=known, at=at)


def _keywords(task: _Task) -> dict[str, Any]:
    """A model of the user's own need not care for dates, nor know of horizons."""
    parameters = inspect.signature(task.model.fit).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    keywords: dict[str, Any] = {}
    if task.horizon is not None and (takes_any or "horizon" in parameters):
        keywords["horizon"] = task.horizon
    at = task.at
    if at is not None and is_dated(at) and pd.notna(at[0]) and (takes_any or "at" in parameters):
        keywords["at"] = at if "horizon" in keywords and not at.hasnans else at[0]
    if task.covariates is not None:
        count = task.series.num_stages + keywords.get("horizon", 1)
        keywords["covariates"] = task.covariates.iloc[:count]
    return keywords


def covariate_frame(known: Mapping[str, np.ndarray], labels: Sequence[Any]) -> pd.DataFrame | None:
    """One series' covariates as `fit` takes them; None if it has none."""
    columns = {n: pd.Categorical(c) if c.dtype == object else c for n, c in known.items()}
    return pd.DataFrame(columns, labels) if columns else None


def _task(model: Any, request: ForecastRequest) -> _Task:
    data = request.data
    return _Task(
        model,
        data.series,
        data.table.censored,
        covariate_frame({name: cells[:, 0] for name, cells in data.known.items()}, data.labels),
        data.at,
        request.warm_starts.pop(0, WarmStart()),
        int(request.seeds[0].integers(2**31)),
        request.num_samples,
        request.horizon,
        is_panel=False,
    )


def _panel_tasks(model: Any, request: ForecastRequest) -> Iterator[_Task]:
    """Each series begins at its first value. A young one gets an older one's past before that."""
    data = request.data
    values = data.table.values
    flags = data.table.censored
    total = len(values)
    firsts = (~np.isnan(values)).argmax(axis=0)
    is_old = (total - firsts >= 2 * _YOUNG) & (data.silences >= 0)
    older = np.setdiff1d(np.flatnonzero(is_old), list(data.unusable))
    for i, rng in request.seeds.items():
        first = firsts[i]
        own = values[:, i]
        known = {name: cells[:, i] for name, cells in data.known.items()}
        warm_start = request.warm_starts.pop(i, WarmStart())
        notes = list(data.notes_on(i))
        donor, ratio = _donor(values[first:], i, older) if total - first < _YOUNG else (None, 1.0)
        if donor is not None:
            is_borrowed = np.arange(len(data.labels)) < first
            first = max(firsts[donor], first - _BORROWED)
            lent = values[:, donor] * ratio
            lent = lent if np.nansum(own % 1) else np.floor(lent + rng.random(total))
            own = np.where(is_borrowed[:total], lent, own)
            known = {n: np.where(is_borrowed, c[:, donor], c[:, i]) for n, c in data.known.items()}
            notes.append(f"It is new, and borrows its patterns from {data.names[donor]!r}.")
        is_seen = ~np.isnan(own[first:])
        yield _Task(
            model,
            Series(own[first:][is_seen, None], np.r_[0, is_seen.cumsum()], data.index[first:]),
            None if flags is None else flags[first:, [i]],
            covariate_frame({name: c[first:] for name, c in known.items()}, data.labels[first:]),
            # The dates of a series that began late may not tell the panel's calendar.
            data.coming if first else data.at,
            warm_start if total - firsts[i] > _YOUNG else WarmStart(),
            int(rng.integers(2**31)),
            request.num_samples,
            request.horizon,
            is_panel=True,
            notes=tuple(notes),
        )


def _donor(values: np.ndarray, young: int, older: np.ndarray) -> tuple[int | None, float]:
    """The older series that has moved most like a young one, and the ratio of their levels."""
    rows = values[~np.isnan(values[:, young])]
    own = rows[:, young]
    others = rows[:, older]
    is_usable = ~np.isnan(others).any(axis=0) & (others >= 0).all(axis=0) & (others.sum(axis=0) > 0)
    if not is_usable.any() or (own < 0).any() or not own.any():
        return None, 1.0
    others = others[:, is_usable]
    ratios = own.sum() / others.sum(axis=0)
    # A donor of another size would bring noise of another size.
    misfits = np.square(np.sqrt(others * ratios) - np.sqrt(own)[:, None]).mean(axis=0) + 0.25
    best = int((np.log(misfits) + 0.2 * np.abs(np.log(ratios))).argmin())
    return int(older[is_usable][best]), float(ratios[best])


def is_regime_model(model: object) -> bool:
    """Whether it can be fitted as a `RegimeModel` can."""
    methods = (getattr(model, name, None) for name in ("fit", "validate"))
    return not isinstance(model, type) and all(map(callable, methods))
