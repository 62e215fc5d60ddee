"""Filters that run side by side, and their blend: each counts by how well it lately forecast."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from botorch_regime.regimes.regression.filter import (
    MEAN,
    VARIANCE,
    WEIGHT,
    Regimes,
    SwitchingFilter,
    Tuning,
)
from botorch_regime.regimes.regression.rows import Rows
from botorch_regime.regimes.regression.supports import Support, pooled
from botorch_regime.regimes.regression.terms import Cycle, Design, Terms
from botorch_regime.regimes.regression.transforms import Averages

_LEVELS = np.array([0.1, 0.5, 0.8, 0.95])
_COST_RATE = 0.003
_SHARPNESS = 45.0  # a variant that costs 1.5% more counts half as much
_SCORE_RATE = 0.003
_WORST_SCORE = 3.0  # no single stage counts for more than this against a structure
MAX_REGIMES = 8
LEVEL_COUNTS = (1, 2, 3, 4)
# Each variant's drift of the slopes, and its multiple of their prior variance.
_DRIFTS_AND_PRIORS = ((0.0, 0.15), (5e-4, 2.0), (2e-3, 3.0), (1.5e-2, 1.0))
_PASSES = 3


class Mixtures(NamedTuple):
    """Forecasts in the data's units. Each field is ``... x regimes``.

    Attributes:
        mean: Each regime's mean.
        sd: Its standard deviation, with the uncertainty of the mean in it.
        doubt: That uncertainty's share of the variance.
        weight: The regime's probability before the row is seen.
        belief: Its probability after.
    """

    mean: np.ndarray
    sd: np.ndarray
    doubt: np.ndarray
    weight: np.ndarray
    belief: np.ndarray

    def take(self, rows: Any) -> Mixtures:
        """The same part of every field, such as some of the rows."""
        return Mixtures(*(field[rows] for field in self))

    def moved_to(self, mean: np.ndarray, sd: np.ndarray) -> Mixtures:
        """These ``rows x regimes`` mixtures, with one ``mean`` and ``sd`` for all of each row."""
        ones = np.ones_like(self.mean)
        return self._replace(mean=mean[:, None] * ones, sd=sd[:, None] * ones)

    def widened(self, count: int) -> Mixtures:
        """The same mixtures with ``count`` regimes, of which the new ones have no weight."""
        if count == self.mean.shape[-1]:
            return self
        columns = np.minimum(np.arange(count), self.mean.shape[-1] - 1)
        is_own = np.arange(count) < self.mean.shape[-1]
        mean, sd, doubt, weight, belief = (field[..., columns] for field in self)
        return Mixtures(mean, sd, doubt, weight * is_own, belief * is_own)


def join(parts: list[Mixtures], axis: int = 0) -> Mixtures:
    """The rows of all parts, or along axis 1 their variants, each with as many regimes."""
    count = max(part.mean.shape[-1] for part in parts)
    wide = (part.widened(count) for part in parts)
    return Mixtures(*(np.concatenate(fields, axis) for fields in zip(*wide, strict=True)))


def pinball_losses(
    variants: Mixtures, rows: Rows, is_signed: bool, averages: Averages
) -> np.ndarray:
    """``rows x variants``: the recent cost of newsvendors who had followed each variant."""
    mean, sd = pooled(variants.weight, variants.mean, variants.sd)
    # A mixture's middle quantiles lie closer in than its sd suggests.
    sd = (sd + (variants.weight * variants.sd).sum(-1)) / 2
    mean, sd, scores = mean[rows.stages, :, None], sd[rows.stages, :, None], special.ndtri(_LEVELS)
    if is_signed:
        quantiles = mean + sd * scores
    else:  # Wilson and Hilferty's approximation of the gamma's
        third = np.minimum(sd / mean, 2.9) / 3
        root = np.maximum(1 - third**2 + third * scores, 0)
        quantiles = mean * root * root * root
    errors = rows.values[:, None, None] - quantiles
    costs = rows.means(np.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).sum(-1))
    # Left as they are, the costs of one outbreak would settle the blend for years.
    typical = costs.mean(-1)
    lately = averages.past(typical, 0.1)
    size = np.sqrt(np.where(np.isnan(lately), typical, 0.9 * lately + 0.1 * typical)) + 1e-150
    return np.fmax(averages.past_of_columns(costs / size[:, None], _COST_RATE), 1e-300)


def blend_weights(costs: np.ndarray, ages: np.ndarray, is_member: np.ndarray) -> np.ndarray:
    """Each variant's share of each row's blend, given their ``costs`` over ``ages`` stages."""
    sharpness = _SHARPNESS * np.minimum(ages / 100, 1)[:, None]
    least = costs[:, is_member].min(-1, keepdims=True)
    shares = np.where(is_member, np.minimum(least / costs, 1) ** sharpness + 1e-100, 0)
    return shares / shares.sum(-1, keepdims=True)


def blend(variants: Mixtures, shares: np.ndarray, is_full: np.ndarray) -> Mixtures:
    """Average the variants regime by regime, to ``rows x 1 x regimes``.

    Only those that have all the regimes, as ``is_full`` says, have a say in their weights.
    """
    full = shares * is_full
    full /= full.sum(-1, keepdims=True)
    pairs = zip(variants, (shares, shares, shares, full, full), strict=True)
    # Summing along the last axis of a new array rounds alike for one row and for many.
    terms = (np.multiply(field.swapaxes(1, 2), by[:, None], order="C") for field, by in pairs)
    return Mixtures(*(each.sum(-1)[:, None] for each in terms))


def recalibrated(forecasts: Mixtures, rows: Rows, ages: np.ndarray, averages: Averages) -> Mixtures:
    """Scale each regime's sd to the errors made in it, in the data's own units.

    A filter takes the noise on its scale as normal, which understates a long tail.
    """
    own = forecasts.take(rows.stages)
    errors = (rows.values[:, None, None] - own.mean) / (own.sd + 1e-150)
    squares = rows.means(np.minimum(np.abs(errors), 5) ** 2)
    total, count = _past_sums([squares, np.ones_like(squares)], forecasts.belief, ages, averages)
    return forecasts._replace(sd=forecasts.sd * np.sqrt((total + 20) / (count + 20)))


def bias_corrected(
    forecasts: Mixtures, rows: Rows, ages: np.ndarray, averages: Averages
) -> Mixtures:
    """Scale forecasts that are never negative, so that each regime's would have added up.

    The way back from a square root or a logarithm loses much of the mean of a lumpy series.
    """
    values = rows.means(np.maximum(rows.values, 0))[:, None, None]
    fields = [np.broadcast_to(values, forecasts.sd.shape), forecasts.mean, forecasts.sd]
    seen, expected, spread = _past_sums(fields, forecasts.belief, ages, averages)
    prior = 20 * spread / ages.clip(1, 1 / _SCORE_RATE)[:, None, None] + 1e-300
    factor = (seen + prior) / (expected + prior)
    return forecasts._replace(mean=forecasts.mean * factor)


def with_variance_power(
    variants: Mixtures, rows: Rows, ages: np.ndarray, averages: Averages
) -> Mixtures:
    """Let each variant's sd grow with its positive mean as its errors have.

    A scale implies one such growth: none on the plain scale, in proportion on the logarithmic. The
    scale on which the terms add up is often not the one on which the noise is even.
    """
    own = variants.take(rows.stages)
    errors = np.minimum(np.abs(rows.values[:, None, None] - own.mean) / own.sd, 4)
    sizes = (rows.means(errors) * variants.belief).sum(-1)
    heights = np.log(variants.mean[..., 0])
    heights = np.nan_to_num(heights - averages.past_of_columns(heights, 0.015)).clip(-3, 3)
    table = np.hstack([sizes, heights, heights * sizes, heights**2])
    means = np.nan_to_num(averages.past_of_columns(table, _SCORE_RATE))
    size, height, product, square = np.split(means, 4, axis=1)
    variance = np.maximum(square - height**2, 0)
    shrinkage = 15 / ages.clip(1, 1 / _SCORE_RATE)[:, None]
    power = ((product - size * height) / (size + 1e-9) / (variance + shrinkage)).clip(-0.6, 0.6)
    factor = np.exp(power * (heights - height) - power**2 * variance)
    return variants._replace(sd=variants.sd * factor[..., None])


def _past_sums(
    fields: list[np.ndarray], belief: np.ndarray, ages: np.ndarray, averages: Averages
) -> np.ndarray:
    """For each of ``fields``, its sum over the recent stages that were spent in each regime."""
    table = np.stack(fields, axis=1) * belief[:, None]
    means = averages.past_of_columns(table.reshape(len(table), -1), _SCORE_RATE)
    sums = np.where(np.isnan(means), 0, means) * ages.clip(max=1 / _SCORE_RATE)[:, None]
    return sums.reshape(table.shape).swapaxes(0, 1)


def log_score_gaps(
    structures: Mixtures, rows: Rows, ages: np.ndarray, support: Support, averages: Averages
) -> np.ndarray:
    """``rows x structures``: how much each one's log density has lately trailed the best's."""
    values = rows.values if support.is_signed else np.maximum(rows.values, 0)
    mean, sd, _, weight, _ = structures.take(rows.stages)
    densities, used = np.full(mean.shape, -1e300), weight > 0
    values = np.broadcast_to(values[:, None, None], mean.shape)[used]
    densities[used] = support.log_density(values, mean[used], sd[used]) + np.log(weight[used])
    scores = rows.means(np.logaddexp.reduce(np.maximum(densities, -1e290), axis=-1))
    # The observations of one stage are evidence, though less than as many stages would be.
    gaps = (scores - scores.max(-1, keepdims=True)) * np.sqrt(rows.counts)[:, None]
    means = averages.past_of_columns(np.maximum(gaps, -_WORST_SCORE), _SCORE_RATE)
    stages = np.minimum(ages, 1 / _SCORE_RATE)
    return np.nan_to_num(means) * stages[:, None]


class FilterGroup(NamedTuple):
    """Filters that share their terms."""

    terms: Terms
    filters: list[SwitchingFilter]

    def run(self, rows: Rows, cycles: list[Cycle], peaks: np.ndarray) -> Mixtures:
        """Forecasts of ``rows x filters x regimes``, given the ``peaks`` before each row."""
        design, scale, unit = self.terms.design(rows, cycles), self.terms.scale, self.terms.unit
        room = max(len(each.moves) for each in self.filters)
        table = np.array([each.run(design, rows.num_past, room) for each in self.filters])
        for forecasts, each in zip(table, self.filters, strict=True):
            # A regime that a filter lacks repeats its first, with no weight.
            forecasts[:, :WEIGHT, len(each.moves) :] = forecasts[:, :WEIGHT, :1]
        mean, variance, doubt, weight, belief = np.ascontiguousarray(table.transpose(2, 1, 0, 3))
        centre, sd = design.level[:, None, None] + unit * mean, unit * np.sqrt(variance)
        moments = scale.moments(centre, sd, peaks[:, None, None])
        return Mixtures(*moments, doubt / variance, weight, belief)


def spread_regimes(count: int) -> Regimes:
    """Regimes from calm to turbulent: each is rarer, noisier and quicker to drift."""
    if count == 1:
        return Regimes(np.ones((1, 1)), np.ones(1), np.ones(1))
    shares = np.geomspace(0.85, 0.15, count)
    moves = 30 * (0.5 * np.eye(count) + 0.5 * shares / shares.sum())
    # An intercept of its own lets turbulence lean to one side, as outbreaks and holidays do.
    multiples, paces = np.geomspace(0.6, 5, count), np.geomspace(0.5, 5, count)
    return Regimes(moves, multiples, paces, np.zeros(count), 0.05)


def memory_filters(terms: Terms, count: int, sizes: list[int]) -> list[SwitchingFilter]:
    """For each drift, a filter with one regime and one with ``count`` regimes of spread."""
    tuning = Tuning(learns_base=True, learns_moves=True, burst=0.3, follows_shifts=True)
    return [
        SwitchingFilter(terms.prior * k, regimes, tuning._replace(drift=drift), sizes, terms.carry)
        for regimes in map(spread_regimes, sorted({1, count}))
        for drift, k in _DRIFTS_AND_PRIORS
    ]


def level_filter(
    prior: np.ndarray, count: int, sizes: list[int], design: Design
) -> SwitchingFilter:
    """A filter whose ``count`` regimes each have their own level and spread.

    Such a filter finds its regimes slowly from a poor start, so it first passes over the
    set-up's ``design`` a few times: from regimes apart in level, and from regimes apart in spread.
    """
    seen = ~np.isnan(design.response)
    terms, response = design.terms[seen], design.response[seen]
    slopes = np.linalg.solve(terms.T @ terms + np.diag(1 / prior), terms.T @ response)
    rest = response - terms @ slopes
    variance, ones = rest.var() + 1e-6, np.ones(count)
    centres = _cluster_centres(rest, count)
    noise = np.mean(np.min((rest[:, None] - centres) ** 2, axis=1)) + 0.05 * variance
    flat = 0.5 + 2 * np.eye(count)
    starts = [Regimes(4 * flat, noise * ones, ones, centres, 0.05 * variance)]
    if count == 2:
        multiples = variance * np.array([0.2, 2])
        starts.append(Regimes(4 * flat, multiples, ones, 0 * ones, 0.01 * variance))
    # With several observations a stage, the noise between stages is learned apart from theirs.
    tuning = Tuning(
        learns_base=design.counts.max() > 1,
        learns_multiples=True,
        learns_moves=True,
        follows_shifts=True,
    )
    ends = []
    for regimes in starts:
        for _ in range(_PASSES):
            trial = SwitchingFilter(prior, regimes, tuning, sizes)
            forecasts = trial.run(design, len(design.terms))[seen]
            levels, multiples = trial.slopes[:count], np.maximum(trial.multiples, 1e-3 * variance)
            order = np.argsort(levels if np.ptp(levels) > np.ptp(multiples**0.5) else multiples)
            moves = (trial.moves - regimes.moves)[np.ix_(order, order)]
            moves = flat + moves * min(1, 15 * count / max(moves.sum(), 1))
            regimes = regimes._replace(
                moves=moves, multiples=multiples[order], intercepts=levels[order]
            )
        sd = np.sqrt(forecasts[:, VARIANCE])
        densities = np.exp(-0.5 * ((response[:, None] - forecasts[:, MEAN]) / sd) ** 2) / sd
        ends.append((np.log((forecasts[:, WEIGHT] * densities).sum(1) + 1e-300).sum(), regimes))
    return SwitchingFilter(prior, max(ends, key=lambda end: end[0])[1], tuning, sizes)


def _cluster_centres(values: np.ndarray, count: int) -> np.ndarray:
    """Lloyd's algorithm, from centres that span the values."""
    low, high = np.quantile(values, [0.03, 0.97])
    centres = np.linspace(low, high, 2 * count + 1)[1::2]
    for _ in range(10):
        nearest = np.abs(values[:, None] - centres).argmin(axis=1)
        sizes = np.bincount(nearest, minlength=count)
        centres = (np.bincount(nearest, values, count) + 0.1 * centres) / (sizes + 0.1)
    return centres
