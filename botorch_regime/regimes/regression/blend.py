"""One forecast from many: each variant counts by how well it has lately forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_regime.regimes.regression.averages import Averages
from botorch_regime.regimes.regression.rows import Rows
from botorch_regime.regimes.regression.supports import Support, pooled

_LEVELS = np.array([0.1, 0.5, 0.8, 0.95])
_COST_RATE = 0.003
_SHARPNESS = 45.0  # a variant that costs 1.5% more counts half as much
_SCORE_RATE = 0.003
_WORST_SCORE = 5.0  # no single stage counts for more than this against a structure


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

    def take(self, rows: slice | np.ndarray | int) -> Mixtures:
        """Some of the rows."""
        return Mixtures(*(field[rows] for field in self))

    def widened(self, count: int) -> Mixtures:
        """The same mixtures with ``count`` regimes, of which the new ones have no weight."""
        columns = np.minimum(np.arange(count), self.mean.shape[-1] - 1)
        is_own = np.arange(count) < self.mean.shape[-1]
        mean, sd, doubt, weight, belief = (field[..., columns] for field in self)
        return Mixtures(mean, sd, doubt, weight * is_own, belief * is_own)


def join(parts: list[Mixtures]) -> Mixtures:
    """Rows of mixtures, one part after another."""
    count = max(part.mean.shape[-1] for part in parts)
    wide = (part.widened(count) for part in parts)
    return Mixtures(*(np.concatenate(fields) for fields in zip(*wide, strict=True)))


def past_costs(
    variants: list[Mixtures], rows: Rows, is_signed: bool, averages: Averages
) -> np.ndarray:
    """``rows x variants``: the recent cost of newsvendors who had followed each variant."""
    moments = [pooled(each.weight, each.mean, each.sd) for each in variants]
    mean = np.column_stack([centre for centre, _ in moments])[rows.stages]
    # A mixture's middle quantiles lie closer in than its sd suggests.
    halves = zip(moments, variants, strict=True)
    sd = np.column_stack([sd + (each.weight * each.sd).sum(-1) for (_, sd), each in halves]) / 2
    mean, sd, scores = mean[..., None], sd[rows.stages, :, None], special.ndtri(_LEVELS)
    if is_signed:
        quantiles = mean + sd * scores
    else:  # Wilson and Hilferty's approximation of the gamma's
        third = np.minimum(sd / mean, 2.9) / 3
        root = np.maximum(1 - third**2 + third * scores, 0)
        quantiles = mean * root * root * root
    errors = rows.values[:, None, None] - quantiles
    costs = np.maximum(_LEVELS * errors, (_LEVELS - 1) * errors).sum(-1)
    # Left as they are, the costs of one outbreak would settle the blend for years.
    typical = rows.means(costs.mean(-1))
    lately = averages.past(typical, 0.1)
    size = np.sqrt(np.where(np.isnan(lately), typical, 0.9 * lately + 0.1 * typical)) + 1e-150
    columns = [averages.past(rows.means(cost) / size, _COST_RATE) for cost in costs.T]
    return np.nan_to_num(np.column_stack(columns)) + 1e-300


def trust(costs: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Each variant's share of each row's blend, given their ``costs`` so far."""
    sharpness = _SHARPNESS * np.minimum(positions / 100, 1)[:, None]
    shares = (costs.min(-1, keepdims=True) / costs) ** sharpness
    return shares / shares.sum(-1, keepdims=True)


def blend(variants: list[Mixtures], shares: np.ndarray) -> Mixtures:
    """Average the variants regime by regime. One with a single regime joins each of the others'."""
    count = max(each.mean.shape[-1] for each in variants)
    full = np.array([each.mean.shape[-1] == count for each in variants])
    sums = np.zeros((5, len(shares), count))
    for share, each, is_full in zip(shares.T, variants, full, strict=True):
        fields = np.array(each)
        sums[:3] += share[:, None] * fields[:3]
        if is_full:
            sums[3:] += (share[:, None] + 1e-300) * fields[3:]
    sums[3:] /= sums[3:].sum(-1, keepdims=True)
    return Mixtures(*sums)


def past_scores(
    structures: list[Mixtures], rows: Rows, support: Support, averages: Averages
) -> np.ndarray:
    """``rows x structures``: how much each one's log density has lately trailed the best's."""
    values = rows.values if support.is_signed else np.maximum(rows.values, 0)
    scores = []
    for each in structures:
        mean, sd, _, weight, _ = each.take(rows.stages)
        densities = support.log_density(values[:, None], mean, sd) + np.log(weight + 1e-300)
        scores.append(rows.means(np.logaddexp.reduce(np.maximum(densities, -1e300), axis=-1)))
    gaps = np.maximum(scores - np.max(scores, axis=0), -_WORST_SCORE)
    means = np.column_stack([averages.past(gap, _SCORE_RATE) for gap in gaps])
    return np.nan_to_num(means) * np.minimum(rows.clock.positions, 1 / _SCORE_RATE)[:, None]
