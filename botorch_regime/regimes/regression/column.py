"""The forecaster of one column: its set-up, its variants and their blend."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from botorch_regime.data.holidays import Holidays
from botorch_regime.regimes.families.builtin import Exponential, NegativeBinomial
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.regression import blend
from botorch_regime.regimes.regression.blend import FilterGroup, Mixtures
from botorch_regime.regimes.regression.events import Events
from botorch_regime.regimes.regression.family import fixed_sd, support_of
from botorch_regime.regimes.regression.filter import SwitchingFilter
from botorch_regime.regimes.regression.outliers import Break, StrayGuard
from botorch_regime.regimes.regression.rows import Rows
from botorch_regime.regimes.regression.seasons import choose_seasons, usual_step
from botorch_regime.regimes.regression.spells import odd_spells
from botorch_regime.regimes.regression.supports import Support, find_support, pooled
from botorch_regime.regimes.regression.terms import Terms, cycles_at
from botorch_regime.regimes.regression.transforms import Averages, CovariateEncoder, Scale

_LEAST_FOR_LEVELS = 20  # observations
_MOST_SCORED = 16  # observations a stage
_PRICE_OF_A_REGIME = 2.0  # in log density


@dataclass(frozen=True)
class Arguments:
    """The arguments of `RegimeRegression`, checked."""

    emission: Emission | str
    num_regimes: int | Literal["auto"]
    seasons: Literal["auto"] | Sequence[float | str]
    holidays: Holidays | None


class Structure(NamedTuple):
    """A number of regimes, which switch the "spread" of a series or its "level" too."""

    switches: Literal["spread", "level"]
    num_regimes: int


class Forecasts(NamedTuple):
    """What a column forecast for some rows.

    Attributes:
        chosen: The forecasts of the structure that led at each row.
        structures: Those of every structure, ``rows x structures x regimes``.
    """

    chosen: Mixtures
    structures: Mixtures


class ColumnForecaster:
    """Forecasts the rows of one column in order, learning from each.

    Args:
        settings: The user's choices.
        rows: The rows of the set-up.
        support: The support that the forecasts must keep; None to take the data's.

    Attributes:
        support: The support of the forecasts.
        seasons: The seasons in use.
        last_break: A launch or a jump, if the set-up found one.
        events: The holidays and yearly events.
        spells: The positions of the stages in odd spells, which are left out.
        encodings: The encoding of each covariate.
        scales: The scales that the regressions run on.
        strays: The positions of the stages with a value that was taken as mistyped.
        leader: The position of the structure that leads at the last row forecast.
        structures: The structures that compete.
    """

    def __init__(self, settings: Arguments, rows: Rows, support: Support | None) -> None:
        self._emission = settings.emission
        self._step = usual_step(rows.clock)
        self._last_time = 0.0
        rows = replace(rows, clock=rows.clock.filled(self._step))
        self.last_break = Break.find(rows)
        self.events = Events(settings.holidays, self.last_break.applied(rows), self._step)
        rows = self._ordinary(rows)
        self.spells = odd_spells(rows, self._step)
        rows = self._without_spells(rows)
        self._guard = StrayGuard(rows)
        rows = StrayGuard(rows).winsorize(rows)
        self._own_support = find_support(rows.values)
        self.support = support or support_of(settings.emission) or self._own_support
        self._constant = rows.values[0] if np.ptp(rows.values) == 0 else None
        self._size = float(np.abs(rows.values).mean()) or 1 / len(rows.values)
        self._largest = 0.0
        self.seasons = choose_seasons(settings.seasons, rows.means(rows.values), rows.clock)
        self.encodings = {name: CovariateEncoder(cells) for name, cells in rows.covariates.items()}
        self.structures: list[Structure] = []
        self._memory: list[FilterGroup] = []
        self._levels: list[FilterGroup] = []
        self._add_filters(settings.num_regimes, rows)
        self._averages = Averages()
        self._age = 0
        self.strays: list[int] = []
        self.leader = 0
        self._shares = np.ones(1)

    def _add_filters(self, asked: int | Literal["auto"], rows: Rows) -> None:
        shift = max(0.02 * self._size, float(self._own_support.is_whole))
        scales = [Scale("real", self._size)]
        if not self._own_support.is_signed:
            scales = [Scale(name, shift) for name in ("square root", "plain", "logarithmic")]
        self.scales, cycles = scales, cycles_at(self.seasons, rows.clock)
        sizes = [cycle.size for cycle in cycles]
        counts = [1, 2] if asked == "auto" else [asked]
        for scale in scales:
            terms = Terms(scale, self.encodings, True, rows, cycles)
            self._memory.append(FilterGroup(terms, blend.memory_filters(terms, counts[-1], sizes)))
        self.structures += [Structure("spread", count) for count in counts]
        if len(rows.values) >= _LEAST_FOR_LEVELS and self._constant is None:
            terms = Terms(scales[0], self.encodings, False, rows, cycles)
            design = terms.design(rows, cycles)
            counts = list(blend.LEVEL_COUNTS) if asked == "auto" else counts
            filters = [blend.level_filter(terms.prior, count, sizes, design) for count in counts]
            self._levels.append(FilterGroup(terms, filters))
            self.structures += [Structure("level", count) for count in counts]

    def outdates_set_up(self, rows: Rows) -> np.ndarray:
        """Whether each of the next ``rows`` shows something that the set-up did not allow for."""
        rows = self._ordinary(rows)
        values = copy.deepcopy(self._guard).winsorize(rows).values
        is_new = ~self._own_support.holds(values)
        low, high = self.last_break.limits
        is_new |= (values < low) | (values > high) | self._guard.leaps(values)
        if self._constant is not None:
            is_new |= values != self._constant
        outdates = np.bincount(rows.stages, is_new, len(rows)) > 0
        for name, encoding in self.encodings.items():
            outdates |= encoding.is_new(rows.covariates[name])
        return outdates

    def advance(self, rows: Rows) -> Forecasts:
        """Forecast the next ``rows``. The last may be the coming stage."""
        whole = self._without_spells(self.aligned(rows))
        is_event = self.events.flags(whole.clock)
        ordinary = whole.without(is_event)
        rows = self._guard.winsorize(ordinary)
        held_back = rows.stages[rows.values != ordinary.values]
        self.strays += np.unique(rows.clock.positions[held_back]).tolist()
        if rows.num_past and rows.clock.seconds is not None:
            self._last_time = rows.clock.seconds[rows.num_past - 1]
        cycles, peaks = cycles_at(self.seasons, rows.clock), self._peaks(rows)
        memory = blend.join([each.run(rows, cycles, peaks) for each in self._memory], axis=1)
        levels = [group.run(rows, cycles, peaks) for group in self._levels]

        rows = _thinned(rows)
        counted = rows.counts > 0
        ages = self._age + np.cumsum(counted) - counted
        self._age += int(counted.sum())
        self._averages.begin_batch(counted)
        least = self._least_dispersion(memory.mean[:, 0, 0].copy(), rows, ages)
        memory = self._admitted(memory, least)
        if not self.support.is_signed:
            memory = blend.with_variance_power(memory, rows, ages, self._averages)
            memory = self._admitted(memory, least)
            levels = [blend.bias_corrected(each, rows, ages, self._averages) for each in levels]
        levels = [blend.recalibrated(each, rows, ages, self._averages) for each in levels]
        costs = blend.pinball_losses(memory, rows, self.support.is_signed, self._averages)
        sizes = np.array([len(each.moves) for group in self._memory for each in group.filters])
        counts = [count for switches, count in self.structures if switches == "spread"]
        shares = [blend.blend_weights(costs, ages, sizes <= count) for count in counts]
        blends = [
            blend.blend(memory, by, sizes == count)
            for by, count in zip(shares, counts, strict=True)
        ]
        structures = self._admitted(blend.join(blends + levels, axis=1), least)

        scores = blend.log_score_gaps(structures, rows, ages, self.support, self._averages)
        leaders = (scores - self._prices()).argmax(axis=1)
        self.leader = int(leaders[-1])
        self._shares = shares[min(self.leader, len(shares) - 1)][-1].copy()
        chosen = structures.take((np.arange(len(rows)), leaders))
        if is_event.any():
            adjusted = self.events.adjusted(whole, *pooled(chosen.weight, chosen.mean, chosen.sd))
            moved = self._admitted(chosen.moved_to(*adjusted), least[:, 0])
            chosen = Mixtures(*np.where(is_event[:, None], moved, chosen))
        return Forecasts(chosen, structures)

    @property
    def structure(self) -> Structure:
        """The structure that leads."""
        return self.structures[self.leader]

    def members(self) -> list[tuple[float, Terms, SwitchingFilter]]:
        """The variants of the leading structure, each with its share of the last forecast."""
        switches, count = self.structure
        groups = self._levels if switches == "level" else self._memory
        pairs = [(group.terms, each) for group in groups for each in group.filters]
        if switches == "level":
            return [(1.0, terms, each) for terms, each in pairs if len(each.moves) == count]
        return [(share, *pair) for share, pair in zip(self._shares, pairs, strict=True) if share]

    def moves(self) -> np.ndarray:
        """The counts of transitions among the leading structure's regimes."""
        count = self.structure.num_regimes
        full = [
            (share, each.moves) for share, _, each in self.members() if len(each.moves) == count
        ]
        shares, tables = zip(*full, strict=True)
        return np.average(tables, axis=0, weights=shares)

    def _prices(self) -> np.ndarray:
        """What each structure must gain to lead. Levels have seen the set-up's rows before."""
        extra = [n - 1 if switches == "spread" else 2 * n - 1 for switches, n in self.structures]
        return _PRICE_OF_A_REGIME * np.array(extra)

    def aligned(self, rows: Rows) -> Rows:
        """The rows at the level since the last break, with a date for each stage.

        Holidays that count as covariates are added to those.
        """
        clock = rows.clock.filled(self._step, self._last_time)
        covariates = self.events.as_covariates(clock) | rows.covariates
        return self.last_break.applied(replace(rows, clock=clock, covariates=covariates))

    def prepared(self, rows: Rows) -> Rows:
        """Any of the series' rows as the regressions read them."""
        rows = self._without_spells(self._ordinary(rows))
        return StrayGuard(rows).winsorize(rows) if len(rows.values) else rows

    def _ordinary(self, rows: Rows) -> Rows:
        rows = self.aligned(rows)
        return rows.without(self.events.flags(rows.clock))

    def _without_spells(self, rows: Rows) -> Rows:
        return rows.without(np.isin(rows.clock.positions, self.spells))

    def spell_searches(self, first: int, stop: int) -> list[int]:
        """The stages after ``first``, up to ``stop``, at which a quarter of a year is complete."""
        years = [season.period for season in self.seasons if season.name == "year"]
        if not years:
            return []
        quarter = max(round(years[0] / 4), 1)
        return list(range((first // quarter + 1) * quarter, stop + 1, quarter))

    def has_other_spells(self, rows: Rows) -> bool:
        """Whether a set-up on ``rows`` would leave out other stages than this one does."""
        return not np.array_equal(odd_spells(self._ordinary(rows), self._step), self.spells)

    def _peaks(self, rows: Rows) -> np.ndarray:
        """The largest value before each row."""
        peaks = np.full(len(rows) + 1, max(self._largest, self._size))
        np.maximum.at(peaks, rows.stages + 1, rows.values)
        peaks = np.maximum.accumulate(peaks)
        self._largest = peaks[-1]
        return peaks[:-1]

    def _least_dispersion(self, mean: np.ndarray, rows: Rows, ages: np.ndarray) -> np.ndarray:
        """The least variance of counts over their mean: Poisson's, unless they are steadier."""
        if not self.support.is_whole or isinstance(self._emission, NegativeBinomial):
            return np.full((len(rows), 1, 1), float(self.support.is_whole))
        errors = self._averages.past(rows.means((rows.values - mean[rows.stages]) ** 2), 0.01)
        ratio = errors / (self._averages.past(mean, 0.01) + 1e-9) + 4 / (ages + 4)
        return np.fmin(ratio / 0.75, 1)[:, None, None] ** 4

    def _admitted(self, forecast: Mixtures, least_dispersion: np.ndarray) -> Mixtures:
        """The nearest forecast that the family can make."""
        mean, sd = forecast.mean, forecast.sd
        if self.support.is_signed:
            sd = np.maximum(sd, 1e-9 * (np.abs(mean) + self._size))
        else:
            mean = np.maximum(mean, 1e-3 * min(self._size, 10 if self.support.is_whole else np.inf))
            sd = np.clip(sd, 1e-6 * mean, 10 * mean)
            doubt = forecast.doubt * sd**2
            if self.support.name == "intermittent":  # a mean near zero stands for mostly zeros
                least_dispersion = np.maximum(0.1 * self._size - mean, 0)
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
    counts = rows.counts.astype(int)
    if counts.max() <= _MOST_SCORED:
        return rows
    place = np.arange(len(rows.stages)) - (np.cumsum(counts) - counts)[rows.stages]
    stride = -(-counts[rows.stages] // _MOST_SCORED)
    kept = place % stride == stride // 2
    return replace(rows, values=rows.values[kept], stages=rows.stages[kept])
