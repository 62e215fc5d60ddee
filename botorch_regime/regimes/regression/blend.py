"""One forecast from many: each variant counts by how well it has lately forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_regime.regimes.regression.regressors.averages import Averages
from botorch_regime.regimes.regression.rows import Rows
from botorch_regime.regimes.regression.supports import Support, pooled

_LEVELS = np.array([0.1, 0.5, 0.8, 0.95])
_COST_RATE = 0.003
_SHARPNESS = 45.0  # a variant that costs 1.5% more counts half as much
_SCORE_RATE = 0.003
_WORST_SCORE = 3.0  # no single stage counts for more than this against a structure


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

    def take(
        self, rows: slice | np.ndarray | int | tuple[slice | np.ndarray | int, ...]
    ) -> Mixtures:
        """The same part of every field, such as some of the rows."""
        return Mixtures(*(field[rows] for field in self))

    def widened(self, count: int) -> Mixtures:
        """The same mixtures with ``count`` regimes, of which the new ones have no weight."""
        if count == self.mean.shape[-1]:
            return self
        columns = np.minimum(np.arange(count), self.mean.shape[-1] - 1)
        is_own = np.arange(count) < self.mean.shape[-1]
        mean, sd, doubt, weight, belief = (field[..., columns] for field in self)
        return Mixtures(mean, sd, doubt, weight * is_own, belief * is_own)


def join(parts: list[Mixtures]) -> Mixtures:
    """Rows of mixtures, one part after another."""
    count = max(part.mean.shape[-1] for part in parts)
    wide = (part.widened(count) for part in parts)
    return Mixtures(*(np.concatenate(fields) for fields in zip(*wide, strict=True)))


def side_by_side(parts: list[Mixtures]) -> Mixtures:
    """Mixtures of ``rows x variants x regimes``, with the variants of all parts."""
    count = max(part.mean.shape[-1] for part in parts)
    wide = (part.widened(count) for part in parts)
    return Mixtures(*(np.concatenate(fields, axis=1) for fields in zip(*wide, strict=True)))


def past_costs(variants: Mixtures, rows: Rows, is_signed: bool, averages: Averages) -> np.ndarray:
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


def trust(costs: np.ndarray, ages: np.ndarray, is_member: np.ndarray) -> np.ndarray:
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


def unbiased(forecasts: Mixtures, rows: Rows, ages: np.ndarray, averages: Averages) -> Mixtures:
    """Scale forecasts that are never negative, so that each regime's would have added up.

    The way back from a square root or a logarithm loses much of the mean of a lumpy series.
    """
    values = np.broadcast_to(
        rows.means(np.maximum(rows.values, 0))[:, None, None], forecasts.sd.shape
    )
    fields = [values, forecasts.mean, forecasts.sd]
    seen, expected, spread = _past_sums(fields, forecasts.belief, ages, averages)
    prior = 20 * spread / ages.clip(1, 1 / _SCORE_RATE)[:, None, None] + 1e-300
    factor = (seen + prior) / (expected + prior)
    return forecasts._replace(mean=forecasts.mean * factor)


def tilted(variants: Mixtures, rows: Rows, ages: np.ndarray, averages: Averages) -> Mixtures:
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


def past_scores(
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
