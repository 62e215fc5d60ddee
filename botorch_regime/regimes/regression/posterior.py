"""The posterior of a regression: its draws, and what it can say of the history."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from botorch_regime.forecast import Forecast
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.posterior import RegimePosterior
from botorch_regime.regimes.recursions import smooth
from botorch_regime.regimes.regression import draws, words
from botorch_regime.regimes.regression.ahead.paths import JointForecast
from botorch_regime.regimes.regression.blend import join
from botorch_regime.regimes.regression.family import MeanSdFamily, fixed_sd, own_params
from botorch_regime.regimes.regression.rows import Timeline
from botorch_regime.regimes.regression.tracker import Tracker

if TYPE_CHECKING:
    from botorch_regime.regimes.posterior import PosteriorArrays

_MOST_TYPICAL = 256
_SETTLING = 10  # the first forecasts of a series are mostly prior


class RegressionPosterior(RegimePosterior):
    """What `RegimeRegression.fit` returns: draws of the regimes at the coming stage.

    Attributes:
        timeline: The data, the covariates and the coming stage's label.
        ahead: The same with all stages of the horizon.
        tracker: The filters after the last stage, from which a warm start goes on.
    """

    def __init__(self, arrays: PosteriorArrays, ahead: Timeline, tracker: Tracker) -> None:
        self.timeline = timeline = ahead.head(ahead.series.num_stages + 1)
        self.ahead, self.tracker = ahead, tracker
        self._horizon = len(ahead.labels) - ahead.series.num_stages
        emission = tracker.settings.emission
        family = MeanSdFamily(tracker.supports)
        names = family.param_names()
        if isinstance(emission, Emission) and len(tracker.columns) == 1:
            names = emission.param_names()
        else:
            emission = cast(Emission, family)
        series = timeline.series
        super().__init__(*arrays, names, emission=emission, series=series, device=series.device)

    @property
    def at(self) -> object:
        """The label of the stage that is forecast."""
        return self.timeline.labels[-1]

    def draw_paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """See `ahead.paths`. One stage alone is drawn as by `sample`."""
        if len(self.ahead.labels) == len(self.timeline.labels):
            return super().draw_paths(count, rng)
        paths = self._joint.sample(count, rng)
        return paths if paths.shape[-1] > 1 else paths[..., 0]

    @cached_property
    def _joint(self) -> JointForecast:
        return JointForecast.of(self.tracker, self.ahead)

    def describe(self) -> str:
        """What the fit found, in plain words."""
        return words.describe(self.tracker, self.timeline, self.sample(4000, seed=0))

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """The table of `RegimePosterior.summary`, which prints with `describe` above it."""
        return words.DescribedTable.of(super().summary(level), self.describe())

    def recent_quantiles(self, levels: Sequence[float]) -> pd.DataFrame:
        """The last stages' one-step forecasts and the coming one's, as in `quantile_forecasts`.

        The set-up has seen those stages, so judge a model by `quantile_forecasts` itself.
        """
        tracker, series, tables = self.tracker, self.timeline.series, {}
        names = series.columns or range(series.num_columns)
        for c, column in enumerate(tracker.columns):
            mean, sd, _, weight, _ = join(
                [tracker.recent[c].take(self._settled()), tracker.coming[c]]
            )
            quantiles = column.support.quantiles(weight, mean, sd, np.array(levels, dtype=float))
            tables[c] = pd.DataFrame(quantiles, self.timeline.labels[-len(mean) :], list(levels))
        return pd.concat(tables.values(), axis=1, keys=names) if len(tables) > 1 else tables[0]

    def _settled(self) -> np.ndarray:
        """The rows of the recent forecasts, less those that had next to nothing to go on."""
        length = len(self.tracker.recent[0].mean)
        return np.arange(np.clip(_SETTLING + length - self.tracker.num_seen, 0, length - 1), length)

    def scenarios(self) -> Forecast:
        """What the optimizer needs, with a season's forecasts as the typical values of λ."""
        return forecast_around(self, self._recent_params())

    def _recent_params(self) -> np.ndarray:
        """A λ for each recent stage, in regimes that come up as often as they were likely."""
        tracker, mean, sd = self.tracker, [], []
        rows = np.random.default_rng(0).permutation(self._settled())[:_MOST_TYPICAL]
        places = (np.arange(len(rows))[:, None] + 0.5) / len(rows)
        for column, recent in zip(tracker.columns, tracker.recent, strict=True):
            regimes = (np.cumsum(recent.weight[rows], axis=1)[:, :-1] < places).sum(axis=1)
            is_fixed = fixed_sd(tracker.settings.emission, recent.mean) is not None
            mean.append(recent.mean[rows, regimes])
            sd.append(draws.split_variance(column.support, recent, is_fixed)[1][rows, regimes])
        return params_of(tracker, np.column_stack(mean), np.column_stack(sd), tracker.links())

    def smoothed(self) -> pd.DataFrame:
        """P(regime | all the data) for each stage: ``stages x regimes``, on the data's index."""
        tracker, series = self.tracker, self.timeline.series
        counts = [each.structure.num_regimes for each in tracker.columns]
        column = draws.leading_column(counts)
        # The filters keep no history, so that a new row costs the same however long it is.
        replay = Tracker(tracker.settings, self.timeline, tracker.set_up_at, tracker.supports)
        leader = (slice(None), tracker.columns[column].leader, slice(self.num_regimes))
        batches = replay.batches(self.timeline, series.num_stages)
        past = join([each[column].structures.take(leader) for each in batches])
        evidence = np.log(past.belief + 1e-300) - np.log(past.weight + 1e-300)
        moves = tracker.columns[column].moves()
        transitions = moves / moves.sum(axis=1, keepdims=True)
        probabilities = smooth(np.ascontiguousarray(evidence.T)[None], transitions[None])
        columns = pd.RangeIndex(self.num_regimes, name="regime")
        return pd.DataFrame(probabilities, index=series.index, columns=columns)

    def diagnostics(self) -> pd.DataFrame:
        """The table of `RegimePosterior.diagnostics`. A filter has no chains, so no R-hat."""
        names = [f"next_{name}" for name in self.param_names]
        return pd.DataFrame({"r_hat": np.nan, "ess": float(self.num_samples)}, index=names)


def forecast_around(posterior: RegimePosterior, recent: np.ndarray) -> Forecast:
    """The forecast of independent draws, in a box that also holds the ``recent`` values of λ."""
    weights, params, _ = posterior.to_numpy()
    typical = np.concatenate([recent, np.median(params, axis=0)])
    both = np.concatenate([typical, params.reshape(-1, params.shape[-1])])
    box = np.stack([both.min(axis=0), both.max(axis=0)])
    assert posterior.emission is not None
    names, family = posterior.param_names, posterior.emission
    return Forecast(weights, params, names, family, box, float(len(params)), typical)


def params_of(tracker: Tracker, mean: np.ndarray, sd: np.ndarray, links: np.ndarray) -> np.ndarray:
    """λ for means and sds of ``... x columns``."""
    emission = tracker.settings.emission
    if isinstance(emission, Emission) and len(tracker.columns) == 1:
        return own_params(emission, mean, sd)
    fixed = fixed_sd(emission, mean)
    return MeanSdFamily(tracker.supports).join(mean, sd if fixed is None else fixed, links)
