"""The forecaster of one column: its set-up, its variants and their blend."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from botorch_regime.regimes.families.builtin import Exponential, NegativeBinomial
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.regression import blend, variants
from botorch_regime.regimes.regression.averages import Averages
from botorch_regime.regimes.regression.blend import Mixtures
from botorch_regime.regimes.regression.covariates import Encoding
from botorch_regime.regimes.regression.family import fixed_sd, support_of
from botorch_regime.regimes.regression.filter import SwitchingFilter
from botorch_regime.regimes.regression.rows import Rows, StrayGuard
from botorch_regime.regimes.regression.scales import Scale
from botorch_regime.regimes.regression.seasons import choose_seasons, usual_step
from botorch_regime.regimes.regression.supports import Support, find_support, pooled
from botorch_regime.regimes.regression.terms import Terms, cycles_at

_LEAST_FOR_LEVELS = 20  # observations
_MOST_SCORED = 16  # observations a stage
_PRICE_OF_A_REGIME = 2.0  # in log density
_CEILING = 3.0  # times the largest value so far


@dataclass(frozen=True)
class Settings:
    """The arguments of `RegimeRegression`, checked."""

    emission: Emission | str
    num_regimes: int | Literal["auto"]
    seasons: Literal["auto"] | Sequence[float | str]


class Variant(NamedTuple):
    """A filter, and the position of its terms among the column's."""

    terms: int
    filter: SwitchingFilter


class Structure(NamedTuple):
    """Variants whose regimes mean the same: they switch the "spread", or the "level" too."""

    switches: Literal["spread", "level"]
    num_regimes: int
    members: list[int]


class Forecasts(NamedTuple):
    """What a column forecast for some rows.

    Attributes:
        chosen: The forecasts of the structure that led at each row.
        structures: Those of every structure.
    """

    chosen: Mixtures
    structures: list[Mixtures]


class ColumnForecaster:
    """Forecasts the rows of one column in order, learning from each.

    Args:
        settings: The user's choices.
        rows: The rows of the set-up.
        support: The support that the forecasts must keep; None to take the data's.

    Attributes:
        support: The support of the forecasts.
        seasons: The seasons in use.
        strays: The positions of the stages with a value that was taken as mistyped.
        leader: The position of the structure that leads at the last row forecast.
        shares: Each of its members' share of that forecast.
    """

    def __init__(self, settings: Settings, rows: Rows, support: Support | None) -> None:
        self._emission = settings.emission
        self._guard = StrayGuard(rows.values)
        rows = replace(rows, values=copy.deepcopy(self._guard).tame(rows.values))
        self._own_support = find_support(rows.values)
        self.support = support or support_of(settings.emission) or self._own_support
        self._constant = rows.values[0] if np.ptp(rows.values) == 0 else None
        self._size = float(np.abs(rows.values).mean()) or 1 / len(rows.values)
        self._largest = 0.0
        self._step, self._last_time = usual_step(rows.clock), 0.0
        rows = self.timed(rows)
        self.seasons = choose_seasons(settings.seasons, rows.means(rows.values), rows.clock)
        self._encodings = {name: Encoding(cells) for name, cells in rows.covariates.items()}
        self.terms: list[Terms] = []
        self.variants: list[Variant] = []
        self.structures: list[Structure] = []
        self._add_variants(settings.num_regimes, rows)
        self._averages = Averages()
        self.strays: list[int] = []
        self.leader, self.shares = 0, np.ones(1)

    def _add_variants(self, asked: int | Literal["auto"], rows: Rows) -> None:
        shift = max(0.02 * self._size, float(self._own_support.is_whole))
        scales = [Scale("real", self._size)]
        if not self._own_support.is_signed:
            scales = [Scale(name, shift) for name in ("square root", "plain", "logarithmic")]
        cycles = cycles_at(self.seasons, rows.clock)
        sizes = [cycle.size for cycle in cycles]
        spread_counts = sorted({1, 2 if asked == "auto" else asked})
        for position, scale in enumerate(scales):
            self.terms.append(Terms(scale, self._encodings, True, rows, cycles))
            for count in spread_counts:
                filters = variants.memory_filters(self.terms[-1].prior, count, sizes)
                self.variants += [Variant(position, each) for each in filters]
        for count in spread_counts if asked == "auto" else [asked]:
            members = [i for i, each in enumerate(self.variants) if len(each.filter.moves) <= count]
            self.structures.append(Structure("spread", count, members))
        if asked == 1 or len(rows.values) < _LEAST_FOR_LEVELS or self._constant is not None:
            return
        terms = Terms(scales[0], self._encodings, False, rows, cycles)
        design = copy.deepcopy(terms).design(rows, cycles)
        for count in variants.LEVEL_COUNTS if asked == "auto" else [asked]:
            self.structures.append(Structure("level", count, [len(self.variants)]))
            level_filter = variants.level_filter(terms.prior, count, sizes, design)
            self.variants.append(Variant(len(self.terms), level_filter))
        self.terms.append(terms)

    def outdates_set_up(self, rows: Rows) -> np.ndarray:
        """Whether each of the next ``rows`` shows something that the set-up did not allow for."""
        values = copy.deepcopy(self._guard).tame(rows.values)
        is_new = ~self._own_support.holds(values)
        if self._constant is not None:
            is_new |= values != self._constant
        outdates = np.bincount(rows.stages, is_new, len(rows)) > 0
        for name, encoding in self._encodings.items():
            outdates |= encoding.is_new(rows.covariates[name])
        return outdates

    def advance(self, rows: Rows, num_past: int) -> Forecasts:
        """Forecast the next ``rows``. The last may be the coming stage, beyond ``num_past``."""
        values = self._guard.tame(rows.values)
        self.strays += np.unique(rows.clock.positions[rows.stages[values != rows.values]]).tolist()
        rows = self.timed(replace(rows, values=values))
        if num_past and rows.clock.seconds is not None:
            self._last_time = rows.clock.seconds[num_past - 1]
        forecasts = self._variant_forecasts(rows, num_past)
        rows, positions = _thinned(rows), rows.clock.positions
        self._averages.rewind(rows.counts() > 0)
        least = self._least_dispersion(forecasts[0], rows)
        forecasts = [self._admitted(each, least) for each in forecasts]
        blended = max((each.members for each in self.structures), key=len)
        costs = blend.past_costs(
            [forecasts[i] for i in blended], rows, self.support.is_signed, self._averages
        )
        structures, last_shares = [], []
        for _, _, members in self.structures:
            shares = np.ones((len(rows), 1))
            if len(members) > 1:
                shares = blend.trust(np.ascontiguousarray(costs[:, members]), positions)
            mixtures = blend.blend([forecasts[i] for i in members], shares)
            structures.append(self._admitted(mixtures, least))
            last_shares.append(shares[-1])
        scores = blend.past_scores(structures, rows, self.support, self._averages)
        leaders = (scores - self._prices()).argmax(axis=1)
        self.leader = int(leaders[-1])
        self.shares = last_shares[self.leader]
        count = max(each.num_regimes for each in self.structures)
        table = np.array([each.widened(count) for each in structures])
        return Forecasts(Mixtures(*table[leaders, :, range(len(rows))].swapaxes(0, 1)), structures)

    @property
    def switches_level(self) -> bool:
        """Whether the leading structure's regimes differ in level."""
        return self.structures[self.leader].switches == "level"

    def moves(self) -> np.ndarray:
        """The counts of transitions among the leading structure's regimes."""
        _, count, members = self.structures[self.leader]
        tables = [self.variants[i].filter.moves for i in members]
        full = [i for i, table in enumerate(tables) if len(table) == count]
        return np.average([tables[i] for i in full], axis=0, weights=self.shares[full] + 1e-300)

    def categorical_names(self) -> list[str]:
        """The covariates that hold categories."""
        return [name for name, encoding in self._encodings.items() if encoding.is_categorical]

    def _prices(self) -> np.ndarray:
        """What each structure must gain to lead. Levels have seen the set-up's rows before."""
        return _PRICE_OF_A_REGIME * np.array(
            [
                count - 1 if switches == "spread" else 1.5 * count
                for switches, count, _ in self.structures
            ]
        )

    def timed(self, rows: Rows) -> Rows:
        """The rows, with each unknown date taken as one usual step after the last."""
        return replace(rows, clock=rows.clock.filled(self._step, self._last_time))

    def _variant_forecasts(self, rows: Rows, num_past: int) -> list[Mixtures]:
        cycles = cycles_at(self.seasons, rows.clock)
        designs = [terms.design(rows, cycles) for terms in self.terms]
        peaks = np.full(len(rows) + 1, max(self._largest, self._size))
        np.maximum.at(peaks, rows.stages + 1, rows.values)
        peaks = np.maximum.accumulate(peaks)
        self._largest = peaks[-1]
        forecasts = []
        for position, each in self.variants:
            terms, design = self.terms[position], designs[position]
            mean, variance, doubt, weight, belief = each.run(design, num_past).swapaxes(0, 1)
            centre = design.level[:, None] + terms.unit * mean
            ceiling = _CEILING * peaks[:-1, None] + 5 * terms.scale.shift
            if terms.scale.name != "logarithmic":
                ceiling = 100 * ceiling
            moments = terms.scale.moments(centre, terms.unit * np.sqrt(variance), ceiling)
            forecasts.append(Mixtures(*moments, doubt / variance, weight, belief))
        return forecasts

    def _least_dispersion(self, forecast: Mixtures, rows: Rows) -> np.ndarray:
        """The least variance of counts over their mean: Poisson's, unless they are steadier."""
        if not self.support.is_whole or isinstance(self._emission, NegativeBinomial):
            return np.full((len(rows), 1), float(self.support.is_whole))
        mean = pooled(forecast.weight, forecast.mean, forecast.sd)[0]
        errors = self._averages.past(rows.means((rows.values - mean[rows.stages]) ** 2), 0.01)
        ratio = np.nan_to_num(errors / (self._averages.past(mean, 0.01) + 1e-9), nan=1.0)
        ratio += 4 / (rows.clock.positions + 4)
        return np.minimum(ratio / 0.75, 1)[:, None] ** 4

    def _admitted(self, forecast: Mixtures, least_dispersion: np.ndarray) -> Mixtures:
        """The nearest forecast that the family can make."""
        mean, sd = forecast.mean, forecast.sd
        if self.support.is_signed:
            sd = np.maximum(sd, 1e-9 * (np.abs(mean) + self._size))
        else:
            mean = np.maximum(mean, 1e-3 * min(self._size, 10 if self.support.is_whole else np.inf))
            sd = np.clip(sd, 1e-6 * mean, 10 * mean)
            doubt = forecast.doubt * sd**2
            sd = np.maximum(sd, np.sqrt(least_dispersion * mean + doubt))
            forecast = forecast._replace(doubt=doubt / sd**2)
        within = fixed_sd(self._emission, mean)
        if within is None:
            return forecast._replace(mean=mean, sd=sd)
        # What such a family cannot spread within a regime, the draws of its mean must.
        variance = within**2 + forecast.doubt * sd**2
        if not isinstance(self._emission, Exponential):
            variance = np.maximum(sd**2, within**2 * 1.001)
        return forecast._replace(mean=mean, sd=np.sqrt(variance), doubt=1 - within**2 / variance)


def _thinned(rows: Rows) -> Rows:
    """The rows with a few observations of each stage, evenly spaced, which is enough to score."""
    counts = rows.counts().astype(int)
    if counts.max() <= _MOST_SCORED:
        return rows
    place = np.arange(len(rows.stages)) - (np.cumsum(counts) - counts)[rows.stages]
    stride = -(-counts[rows.stages] // _MOST_SCORED)
    kept = place % stride == stride // 2
    return replace(rows, values=rows.values[kept], stages=rows.stages[kept])
