"""The posterior of a regression: its draws, and what it can say of the history."""

import html
import textwrap
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from botorch_regime.data.labels import show_label
from botorch_regime.forecast import Forecast
from botorch_regime.regimes.families.correlation import correlation_matrix
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.posterior import PosteriorArrays, RegimePosterior
from botorch_regime.regimes.recursions import smooth
from botorch_regime.regimes.regression.blend import join
from botorch_regime.regimes.regression.column import ColumnForecaster
from botorch_regime.regimes.regression.family import MeanSdFamily, params_of, split_variance
from botorch_regime.regimes.regression.horizon import JointForecast
from botorch_regime.regimes.regression.rows import Rows, Timeline
from botorch_regime.regimes.regression.seasons import evident_seasons
from botorch_regime.regimes.regression.tracker import SET_UP_ROWS, Tracker
from botorch_regime.regimes.regression.transforms import curves

_MOST_TYPICAL = 256
_DESCRIBED_DRAWS = 4_000
_SETTLING = 10  # the first forecasts of a series are mostly prior
_CLEAR = 3.0  # standard errors
_LASTING = 0.25  # the correlation of one stage's regime with the next's


class RegressionPosterior(RegimePosterior):
    """What `RegimeRegression.fit` returns: draws of the regimes at the coming stage.

    Attributes:
        timeline: The data, the covariates and the coming stage's label.
        ahead: The same with all stages of the horizon.
        tracker: The filters after the last stage, from which a warm start goes on.
    """

    def __init__(self, arrays: PosteriorArrays, ahead: Timeline, tracker: Tracker) -> None:
        self.timeline = ahead.one_step()
        self.ahead = ahead
        self.tracker = tracker
        self._horizon = len(ahead.labels) - ahead.series.num_stages
        emission = tracker.settings.emission
        family = MeanSdFamily(tracker.supports)
        names = family.param_names()
        if isinstance(emission, Emission) and len(tracker.columns) == 1:
            names = emission.param_names()
        else:
            emission = cast(Emission, family)
        series = ahead.series
        super().__init__(*arrays, names, emission=emission, series=series, device=series.device)

    @property
    def at(self) -> object:
        """The label of the stage that is forecast."""
        return self.timeline.labels[-1]

    @property
    def doubts_last_stage(self) -> bool:
        last = self.timeline.series.num_stages - 1
        return any(column.strays[-1:] == [last] for column in self.tracker.columns)

    def draw_paths(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """See `horizon`. One stage alone is drawn as by `sample`."""
        if len(self.ahead.labels) == len(self.timeline.labels):
            return super().draw_paths(count, rng)
        paths = self._joint.sample(count, rng)
        return paths if paths.shape[-1] > 1 else paths[..., 0]

    @cached_property
    def _joint(self) -> JointForecast:
        return JointForecast(self.tracker, self.ahead)

    def describe(self) -> str:
        """What the fit found, in plain words."""
        timeline = self.timeline
        series = timeline.series
        draws = self.sample(_DESCRIBED_DRAWS, seed=0).reshape(_DESCRIBED_DRAWS, -1)
        stage = "the next stage" + ("" if pd.isna(self.at) else f" ({show_label(self.at)})")
        lines = [f"A regression on {series.num_stages:,} stages."]
        if series.bounds is not None:
            count = (~np.isnan(series.bounds)).any(axis=1).sum()
            lines.append(f"Censored: {count:,} rows, each read as at least the value seen.")
        for position, column in enumerate(self.tracker.columns):
            if series.num_columns > 1:
                lines.append(f"Column {series.columns[position] if series.columns else position}")
            rows = timeline.rows(
                position, max(0, series.num_stages - SET_UP_ROWS), series.num_stages
            )
            low, high = np.quantile(draws[:, position], [0.05, 0.95], method="nearest")
            forecast = (
                f"Forecast: {_number(draws[:, position].mean())} for {stage}, and with 90% "
                f"probability from {_number(low)} to {_number(high)}."
            )
            indent = "  " * (series.num_columns > 1)
            for line in (*_findings(column, rows, timeline), forecast):
                lines += textwrap.wrap(
                    line, 96, initial_indent=indent, subsequent_indent=indent + "  "
                )
        if series.num_columns > 1:
            width = series.num_columns
            pairs = correlation_matrix(self.tracker.links(), width)[np.triu_indices(width, 1)]
            span = " to ".join(dict.fromkeys(f"{each:.2f}" for each in (pairs.min(), pairs.max())))
            lines.append(f"The correlation of the columns' forecast errors is {span}.")
        return "\n".join(lines)

    def summary(self, level: float = 0.9) -> pd.DataFrame:
        """The table of `RegimePosterior.summary`, which prints with `describe` above it."""
        table = DescribedTable(super().summary(level))
        table.description = self.describe()
        return table

    def recent_quantiles(self, levels: Sequence[float]) -> pd.DataFrame:
        """The last stages' one-step forecasts and the coming one's, as in `quantile_forecasts`.

        The set-up has seen those stages, so judge a model by `quantile_forecasts` itself.
        """
        tracker = self.tracker
        series = self.timeline.series
        tables = {}
        names = series.columns or range(series.num_columns)
        for c, column in enumerate(tracker.columns):
            recent = tracker.recent[c].take(self._settled())
            mean, sd, _, weight, _ = join([recent, tracker.coming[c]])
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
        tracker = self.tracker
        emission = tracker.settings.emission
        mean = []
        sd = []
        rows = np.random.default_rng(0).permutation(self._settled())[:_MOST_TYPICAL]
        places = (np.arange(len(rows))[:, None] + 0.5) / len(rows)
        for column, recent in zip(tracker.columns, tracker.recent, strict=True):
            regimes = (np.cumsum(recent.weight[rows], axis=1)[:, :-1] < places).sum(axis=1)
            mean.append(recent.mean[rows, regimes])
            sd.append(split_variance(column.support, recent, emission)[1][rows, regimes])
        return params_of(emission, np.column_stack(mean), np.column_stack(sd), tracker.links())

    def smoothed(self) -> pd.DataFrame:
        """P(regime | all the data) for each stage: ``stages x regimes``, on the data's index."""
        tracker = self.tracker
        series = self.timeline.series
        column = np.argmax([each.structure.num_regimes for each in tracker.columns])
        # The filters keep no history, so that a new row costs the same however long it is.
        replay = Tracker(tracker.settings, self.timeline, tracker.set_up_at, tracker.supports)
        leader = (slice(None), tracker.columns[column].leader, slice(self.num_regimes))
        batches = replay.batches(self.timeline, series.num_stages)
        past = join([each[column].structures.take(leader) for each in batches])
        evidence = np.log(past.belief + 1e-300) - np.log(past.weight + 1e-300)
        moves = tracker.columns[column].moves()
        transitions = moves / moves.sum(axis=1, keepdims=True)
        probabilities = smooth(np.ascontiguousarray(evidence.T)[None], transitions[None])
        return self._by_regime(probabilities, series.index)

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
    family = posterior.emission
    assert family is not None
    return Forecast(
        weights, params, posterior.param_names, family, box, float(len(params)), typical
    )


class DescribedTable(pd.DataFrame):
    """A table that prints below a description. What is computed from it is a plain table."""

    _metadata = ["description"]
    description = ""

    def __repr__(self) -> str:
        return f"{self.description}\n\n{pd.DataFrame(self)!r}"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.description)}</pre>{self.to_html()}"


def _findings(column: ColumnForecaster, rows: Rows, timeline: Timeline) -> Iterator[str]:
    switches, count = column.structure
    by_scale: defaultdict[str, float] = defaultdict(float)
    for share, terms, _ in column.members():
        by_scale[terms.scale.name] += share
    scale = max(by_scale, key=by_scale.__getitem__).replace("real", "plain")
    yield f"Values: {column.support.words}, forecast mostly on the {scale} scale."
    rows = column.aligned(rows)
    seasons = evident_seasons(column.seasons, rows.means(rows.values), rows.clock)
    yield f"Seasons: {' and '.join(map(str, seasons)) or 'none stands out'}."
    moves = column.moves()
    stays = " and ".join(map(_number, np.round(1 / (1 - np.diag(moves) / moves.sum(1) + 1e-9))))
    if count == 1 and switches == "level":
        yield "Regimes: one. The level is steady, and recent values add nothing to the forecast."
    elif count == 1:
        yield "Regimes: one. The level follows the recent values, and nothing switches."
    elif switches == "spread":
        yield (
            f"Regimes: {count}, from calm (0) to turbulent, which last about {stays} stages. They "
            "switch the spread, while the level follows the recent values."
        )
    elif np.sort(np.linalg.eigvals(moves / moves.sum(1, keepdims=True)).real)[-2] < _LASTING:
        yield (
            f"Regimes: {count}, each with its own level and spread. They hardly last, so they "
            "mostly describe the shape of the values' distribution."
        )
    else:
        yield (
            f"Regimes: {count}, which last about {stays} stages. Each has its own level and spread."
        )
    if rows.covariates:
        yield f"Covariates: {'; '.join(_effect(column, name) for name in rows.covariates)}."
    if effects := column.events.effects():
        yield f"Holidays and events: {'; '.join(f'{n} {does}' for n, does in effects.items())}."
    if column.last_break.factor != 1 or column.last_break.shift:
        label = show_label(timeline.labels[column.last_break.position])
        read = "left out" if np.isnan(column.last_break.factor) else "moved to the new level"
        yield f"Break: the series began anew at {label}, so earlier values are {read}."
    if len(column.spells):
        first, last = (show_label(timeline.labels[stage]) for stage in column.spells[[0, -1]])
        yield (
            f"Odd spells: {len(column.spells)} stage(s) between {first} and {last} were unlike "
            "every other year, and are left out."
        )
    if column.strays:
        labels = ", ".join(show_label(timeline.labels[stage]) for stage in column.strays[-5:])
        yield (
            f"Strays: {len(column.strays)} stage(s) lay far outside all earlier values, and were "
            f"read as the nearest of those (the latest: {labels})."
        )


def _effect(column: ColumnForecaster, name: str) -> str:
    """What the most trusted variant has learned of a covariate."""
    _, terms, best = max(column.members(), key=lambda member: member[0])
    groups = np.array(terms.groups)
    line, curve, flag = (
        np.flatnonzero(groups == f"{k}: {name}") for k in ("line", "curve", "flag")
    )
    rise = 0.0
    if len(line):
        # With a memory, each feature is followed by its value a stage earlier.
        own = np.append(line[0], curve[:: len(line)])
        places = np.array([-1.5, 0, 1.5])
        low, middle, high = np.column_stack([places, *curves(places)])
        ends = [best.standard_score(own, end - middle) for end in (low, high)]
        if ends[0] * ends[1] > 0 and np.abs(ends).min() > _CLEAR - 1:
            return f"{name} {'raises' if ends[0] > 0 else 'lowers'} the forecast at both extremes"
        rise = best.standard_score(own, high - low)
    elif len(flag):
        rise = best.standard_score(flag[:1], np.ones(1))
    is_text = column.encodings[name].is_categorical
    if abs(rise) > _CLEAR and not is_text:
        return f"a higher {name} {'raises' if rise > 0 else 'lowers'} the forecast"
    singly = (best.standard_score(term, np.ones(1)) for term in np.r_[line, curve, flag][:, None])
    if max(map(abs, singly), default=0) > _CLEAR - is_text:
        return f"{name} matters"
    return f"{name} has no clear effect of its own"


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.3g}"
