"""The forecasts that people make by hand, as regime models for a backtest to beat."""

import math
from typing import Any, cast

import numpy as np
import pandas as pd

from botorch_regime.checks import read_count, read_horizon
from botorch_regime.data.censoring import read_censored
from botorch_regime.data.labels import coming_labels, index_from_state, index_to_state
from botorch_regime.data.series import Series
from botorch_regime.forecast import Forecast
from botorch_regime.regimes.censoring import completed
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.model import RegimeModel
from botorch_regime.regimes.posterior import PosteriorArrays, RegimePosterior
from botorch_regime.regimes.regression.blend import Mixtures
from botorch_regime.regimes.regression.family import (
    ComingRegimes,
    MeanSdFamily,
    draw_posterior,
    links_of,
)
from botorch_regime.regimes.regression.posterior import forecast_around
from botorch_regime.regimes.regression.rows import Clock
from botorch_regime.regimes.regression.seasons import (
    choose_seasons,
    evident_seasons,
    usual_step,
)
from botorch_regime.regimes.regression.supports import find_support

_WINDOW = 28
_GROWTH = 1.2  # the season and the support are chosen anew as the series grows by this factor
_READ = 4_000  # stages that the choice of a season reads
_TYPICAL = 48


class _Pools:
    """For each stage, the last ``length`` observed stages of its slot."""

    def __init__(self, series: Series, slots: np.ndarray, length: int) -> None:
        self.series = series
        self.slots = slots
        self.length = length
        self._observed = np.flatnonzero(np.diff(series.offsets))
        self._by_slot: dict[int, np.ndarray] = {}

    def values(self, stage: int) -> np.ndarray:
        """The ``observations x columns`` that forecast ``stage``; a window if its slot is new."""
        slot = self.slots[stage]
        if slot not in self._by_slot:
            self._by_slot[slot] = self._observed[self.slots[self._observed] == slot]
        stages = _last(self._by_slot[slot], stage, self.length)
        if len(stages) < min(2, self.length):
            stages = _last(self._observed, stage, _WINDOW)
        return np.concatenate([self.series.stage_values(each) for each in stages])

    def forecast(self, stage: int, family: MeanSdFamily) -> Mixtures:
        """A forecast of one regime for each column: ``columns x 1``."""
        fields = []
        for c, (values, support) in enumerate(
            zip(self.values(stage).T, family.columns, strict=True)
        ):
            values = values[~np.isnan(values)]
            if not len(values):
                values = self.series.head(stage).column(c)[-_WINDOW:]
            count = len(values)
            mean = values.mean()
            sd = values.std(ddof=1) * math.sqrt(1 + 1 / count) if count > 1 else abs(mean) / 2
            mean = mean if support.is_signed else max(mean, 0) or 1e-3 * support.is_whole or 1e-9
            fields.append([mean, max(sd, 1e-6 * abs(mean)) or 1e-9, 1 / (count + 1), 1, 1])
        return Mixtures(*np.array(fields).T[..., None])


def _last(stages: np.ndarray, before: int, count: int) -> np.ndarray:
    return stages[: np.searchsorted(stages, before)][-count:]


class _BaselinePosterior(RegimePosterior):
    def __init__(
        self, arrays: PosteriorArrays, family: MeanSdFamily, pools: _Pools, coming: pd.Index
    ) -> None:
        self.family = family
        self.coming = coming
        self._pools = pools
        self._horizon = len(coming)
        series = pools.series
        emission = cast(Emission, family)
        names = family.param_names()
        super().__init__(*arrays, names, emission=emission, series=series, device=series.device)

    def scenarios(self) -> Forecast:
        series = self._pools.series
        first = min(max(_first_forecast(series) + 1, series.num_stages - 200), series.num_stages)
        stages = np.random.default_rng(0).permutation(np.arange(first, series.num_stages + 1))
        recent = np.array([self._pools.forecast(stage, self.family) for stage in stages[:_TYPICAL]])
        typical = np.tile(self.to_numpy().params[0], (len(recent), 1))
        typical[:, : 2 * series.num_columns] = recent[:, :2].reshape(len(recent), -1)
        return forecast_around(self, typical)

    def draw_paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each stage from its own pool, independently of the others, as a rule of thumb has it."""
        series = self._pools.series
        links = self._params[0, 0, 2 * series.num_columns :]
        steps = []
        for stage in range(series.num_stages, series.num_stages + len(self.coming)):
            mean, sd, *_ = self._pools.forecast(stage, self.family)
            params = self.family.join(mean[:, 0], sd[:, 0], links)
            steps.append(self.family.sample(params, count, rng))
        return np.stack(steps, axis=1)

    def smoothed(self) -> pd.DataFrame:
        return self._by_regime(1.0, self._pools.series.index)


class _Baseline(RegimeModel):
    """Takes the next stage to have the mean and sd of a pool of earlier ones, in their support."""

    def __init__(self, length: int) -> None:
        self.length = read_count(length, "length", 1, 100_000)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.length})"

    def _pools(self, series: Series, labels: pd.Index, seen: int) -> _Pools:
        """The pools of the stages with these ``labels``, as chosen from the first ``seen``."""
        return _Pools(series, np.zeros(len(labels), dtype=int), self.length)

    def fit(
        self,
        data: Any,
        num_samples: int = 100,
        seed: int | None = None,
        warm_start: RegimePosterior | None = None,
        *,
        covariates: Any = None,
        at: Any = None,
        horizon: int | None = None,
        censored: Any = None,
    ) -> RegimePosterior:
        """Forecast the next stage. The arguments are those of `RegimeRegression.fit`."""
        self.check_fit_arguments(num_samples, seed, covariates)
        series, flags = read_censored(data, censored)
        self.validate(series)
        series = completed(self, series, flags, getattr(warm_start, "series", None), seed)
        total = series.num_stages
        coming = coming_labels(series.index, at, read_horizon(horizon))
        family = _family_of(series)
        if isinstance(warm_start, _BaselinePosterior):
            family = warm_start.family
        pools = self._pools(series, series.index.append(coming), _last_choice(total))
        forecast = pools.forecast(total, family)
        links = np.zeros(0)
        if series.num_columns > 1:
            correlation = pd.DataFrame(pools.values(total)).corr().to_numpy()
            links = links_of(np.nan_to_num(correlation))
        columns = [
            ComingRegimes(support, forecast.take(c), np.ones((1, 1)), "level")
            for c, support in enumerate(family.columns)
        ]
        rng = np.random.default_rng(seed)
        arrays = draw_posterior(columns, links, num_samples, total, "auto", rng)
        return _BaselinePosterior(arrays, family, pools, coming)

    def one_step_quantiles(
        self, series: Series, levels: np.ndarray, start: int, seed: int | None, covariates: Any
    ) -> np.ndarray:
        """The quantiles of each stage's pool. Nothing here is random."""
        if start < _first_forecast(series):
            raise ValueError(f"A column has no value before start={start}. Start later.")
        stages = np.arange(start, series.num_stages)
        choices = np.array([_last_choice(stage) for stage in stages.tolist()])
        parts = []
        for seen in np.unique(choices):
            own = stages[choices == seen]
            family = _family_of(series.head(own[0]))
            pools = self._pools(series, series.index, seen)
            mean, sd, _, weight, _ = np.stack([pools.forecast(stage, family) for stage in own], 2)
            by_column = zip(family.columns, weight, mean, sd, strict=True)
            parts.append([each.quantiles(w, m, s, levels) for each, w, m, s in by_column])
        return np.concatenate(parts, axis=1).swapaxes(0, 1)

    def to_state(self) -> dict[str, Any]:
        """The settings as plain data."""
        return {"settings": {"length": self.length}}

    def posterior_to_state(self, posterior: RegimePosterior) -> dict[str, Any] | None:
        """The draws and their family."""
        if not isinstance(posterior, _BaselinePosterior):
            return None
        return {
            **posterior.to_numpy()._asdict(),
            "supports": list(posterior.family.supports),
            "coming": index_to_state(posterior.coming),
        }

    def posterior_from_state(self, state: dict[str, Any], series: Series) -> RegimePosterior:
        """Undo `posterior_to_state`, given the data of that fit."""
        coming = index_from_state(state["coming"])
        pools = self._pools(series, series.index.append(coming), _last_choice(series.num_stages))
        arrays = PosteriorArrays(*(state[name] for name in PosteriorArrays._fields))
        return _BaselinePosterior(arrays, MeanSdFamily(tuple(state["supports"])), pools, coming)


class RecentWindow(_Baseline):
    """The next stage is like the last ``length`` stages: λ is their (mean, sd)."""

    def __init__(self, length: int = _WINDOW) -> None:
        super().__init__(length)


class SameSlot(_Baseline):
    """The next stage is like the last ``length`` of the same hour, weekday or month.

    Of the seasons that the series plainly has, it takes the one that would have forecast best so
    far. With none, it is a `RecentWindow`.
    """

    def __init__(self, length: int = 8) -> None:
        super().__init__(length)

    def _pools(self, series: Series, labels: pd.Index, seen: int) -> _Pools:
        first = max(0, seen - _READ)
        early = series.head(seen).tail(first)
        values = pd.Series(early.values[:, 0]).groupby(early.stages).mean()
        values = values.reindex(range(early.num_stages))
        clock = Clock.of(labels[first:seen], first)
        step = usual_step(clock)
        clock = clock.filled(step)
        means = values.to_numpy()
        seasons = evident_seasons(choose_seasons("auto", means, clock), means, clock)
        errors = {}
        for season in (each for each in seasons if 2 * each.period <= len(means)):
            slots = season.slots(clock)
            earlier = values.groupby(slots).shift(1).groupby(slots).rolling(self.length, 1).mean()
            misses = (values - earlier.droplevel(0).sort_index()).abs()
            errors[season] = np.nan_to_num(misses.iloc[len(means) // 2 :].mean(), nan=np.inf)
        if not errors:
            return _Pools(series, np.zeros(len(labels), dtype=int), _WINDOW)
        best = min(errors, key=errors.__getitem__)
        return _Pools(series, best.slots(Clock.of(labels).filled(step)), self.length)


def _family_of(series: Series) -> MeanSdFamily:
    columns = range(series.num_columns)
    return MeanSdFamily(tuple(find_support(series.column(c)).name for c in columns))


def _first_forecast(series: Series) -> int:
    """The first stage before which every column has a value."""
    return int(series.stages[(~np.isnan(series.values)).argmax(axis=0).max()]) + 1


def _last_choice(num_stages: int) -> int:
    return min(num_stages, math.ceil(_GROWTH ** math.floor(math.log(num_stages, _GROWTH))))
