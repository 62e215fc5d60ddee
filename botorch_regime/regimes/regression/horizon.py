"""The joint forecast of several stages: each one's distribution, and how they move together."""

from __future__ import annotations

import copy
from typing import NamedTuple

import numpy as np

from botorch_regime.data.labels import leads_of
from botorch_regime.regimes.regression.blend import Mixtures
from botorch_regime.regimes.regression.column import ColumnForecaster
from botorch_regime.regimes.regression.direct import DirectRegression
from botorch_regime.regimes.regression.rows import Timeline
from botorch_regime.regimes.regression.supports import Support, pooled
from botorch_regime.regimes.regression.terms import cycles_at
from botorch_regime.regimes.regression.tracker import Tracker

_HISTORY = 3_000  # rows that the regressions read
_ORIGINS = 400  # the latest past forecasts, whose errors say how stages and columns move together
_ERROR_RATE = 0.012  # the weight of the newest error in a spread
_SDS_A_SIZE = np.sqrt(np.pi / 2)  # a normal's sd over its mean absolute error
_UNFORESEEN = 0.9  # the share of the values' variance that remains, if a forecast explains none
_WILD = 6.0  # sds
_SLOT_PRIOR = 2.0  # errors of the usual size that each slot's spread begins with
_CALMING = 0.85  # how much of today's unusual spread is left one stage later
_ROWS_A_CORRELATION = 6.0  # with so many past errors, half of their correlation is believed


class Marginals(NamedTuple):
    """One column's forecast of each coming stage.

    Attributes:
        mean: One for each stage, and so for `sd`.
        errors: `origins x stages` past errors in units of their spread; zero where unknown.
    """

    mean: np.ndarray
    sd: np.ndarray
    errors: np.ndarray


def _marginals(
    column: ColumnForecaster,
    position: int,
    timeline: Timeline,
    leads: np.ndarray,
    next_stage: Mixtures,
) -> Marginals:
    """Forecast the coming stages of `timeline`, which lie `leads` stages past the last one seen.

    Args:
        column: The one-step forecaster, whose seasons and covariates these forecasts share.
        position: Its column in the data.
        timeline: The data, with the labels and covariates of the coming stages.
        leads: They rise, from 1 or more.
        next_stage: The one-step forecast. It knows the regime, and so corrects the nearest stages.
    """
    total = timeline.series.num_stages
    first = max(0, total - _HISTORY)
    n, rows = total - first, column.prepared(timeline.rows(position, first, len(timeline.labels)))
    rows.clock.positions[n:] = total - 1 + leads
    cycles, values = cycles_at(column.seasons, rows.clock), rows.means(rows.values)[:n]
    slots = next((c.slots for c in cycles if c.is_dense), np.zeros(len(rows), dtype=int))
    fits = [DirectRegression(s, rows, cycles, column.encodings) for s in column.scales]
    peak = np.array(max(np.abs(rows.values).max(initial=0), 1e-9))
    # A lead longer than the history can show is fitted at the longest that it can.
    fitted_leads = np.minimum(leads, max(1, n // 3))
    mean, sd = np.empty((2, len(leads)))
    errors = np.zeros((min(n, _ORIGINS), len(leads)))
    for h, lead in enumerate(fitted_leads.tolist()):
        # A median is the same on every scale, so the first scale's is enough.
        members = [
            (scale, fit, step)
            for scale, fit in zip(column.scales, fits, strict=True)
            for step in fit.steps(n + h, lead)[: 2 if fit is fits[0] else 1]
        ]
        found = []
        lead_slots = np.append(slots[:n], slots[n + h])
        for scale, fit, (centre, fitted) in members:
            spreads, scores = _spreads(fit.values - fitted, lead_slots)
            recent = slice(-_ORIGINS - 1, None)
            moments = scale.moments(np.append(fitted, centre)[recent], spreads[recent], peak)
            found.append(_recalibrated(*moments, values[-_ORIGINS:], column.support))
            errors[: len(errors) - lead, h] += scores[n - len(errors) + lead :] / len(members)
        centres, spreads, losses = np.array(found).T
        shares = (losses.min() / losses) ** min(n / 10, 15)
        mean[h], sd[h] = (np.average(each, weights=shares) for each in (centres, spreads))
    sd *= (leads / fitted_leads) ** 0.25
    coming = column.aligned(timeline.rows(position, total, len(timeline.labels)))
    if (mean > 0).all() or column.support.is_signed:
        mean, sd = copy.deepcopy(column.events).adjusted(coming, mean, sd)
    return _anchored(Marginals(mean, sd, errors.clip(-4, 4)), leads, next_stage, column.support)


def _spreads(errors: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sd of each past error and of the coming one, by their `slots`; and the errors in sds."""
    seen = ~np.isnan(errors)
    errors = np.where(seen, errors, 0.0)
    if not errors.any():
        return np.zeros(len(slots)), errors
    sizes, past = np.abs(errors), slots[:-1]
    sizes = sizes.clip(max=_WILD / 2 * sizes[seen].mean())
    usual, count = sizes[seen].mean(), slots.max() + 1
    totals, counts = np.bincount(past, sizes / usual, count), np.bincount(past, seen, count)
    spreads = _SDS_A_SIZE * usual * ((totals + _SLOT_PRIOR) / (counts + _SLOT_PRIOR))[slots]
    return spreads, errors / spreads[:-1]


def _recalibrated(
    mean: np.ndarray, sd: np.ndarray, values: np.ndarray, support: Support
) -> tuple[float, float, float]:
    """The last `mean` and `sd`, corrected by how the others fared on `values`; and their loss."""
    seen = np.flatnonzero(~np.isnan(values - mean[:-1]) & (sd[:-1] > 0))
    if not len(seen):
        return mean[-1], sd[-1], 1.0
    if not support.is_signed:
        # The way back from a scale is unbiased only if the errors on it are normal.
        mean = mean * ((values[seen].sum() + sd[-1]) / (mean[seen].sum() + sd[-1])).clip(0.7, 1.4)
        # Under lumpy demand a robust fit is near zero, and no factor could mend that.
        # So what is missing is added, unless it was foreseen where, as in an outbreak.
        misses = values[seen] - mean[seen]
        is_foreseen = misses.var() < _UNFORESEEN * values[seen].var()
        shortfall = 0 if is_foreseen else max(misses.mean(), 0)
        sd = np.hypot(sd, shortfall)
        mean = mean + shortfall
    errors = values[seen] - mean[seen]
    scores = np.abs(errors / sd[seen]).clip(max=_WILD)
    weights = (1 - _ERROR_RATE) ** (seen[-1] - seen)
    # Heavy tails make the root mean square too wide for the body, and the mean size too narrow.
    by_squares = np.sqrt(weights @ scores**2 / weights.sum())
    by_sizes = weights @ scores / weights.sum()
    factor = np.sqrt(by_squares * _SDS_A_SIZE * by_sizes)
    return mean[-1], sd[-1] * factor, np.average(np.abs(errors), weights=weights**0.3) + 1e-300


def _anchored(
    direct: Marginals, leads: np.ndarray, next_stage: Mixtures, support: Support
) -> Marginals:
    """Carry what the one-step forecast knows better into the stages that follow."""
    centre, spread = (float(each[0]) for each in pooled(next_stage.weight, *next_stage[:2]))
    mean, sd, errors = direct
    is_unknown = sd <= 1e-6 * spread
    mean, sd = np.where(is_unknown, centre, mean), np.where(is_unknown, spread, sd)
    if leads[0] == 1:
        follows = (errors[:, 0] @ errors / (errors[:, 0] @ errors[:, 0] + 1)).clip(0, 1)
        mean = mean + np.clip((centre - mean[0]) / sd[0], -3, 3) * follows * sd
        sd = sd * (spread / sd[0]) ** (0.5 * _CALMING ** (leads - 1.0))
        mean[0], sd[0] = centre, spread
    if not support.is_signed:
        mean = np.maximum(mean, 1e-3 * min(centre, 10.0))
        # Counts are no steadier than the next stage's are, or than a Poisson's.
        steadiest = min(spread**2 / centre, 1.0) * support.is_whole
        sd = np.clip(np.maximum(sd, np.sqrt(steadiest * mean)), 1e-6 * mean, 10 * mean)
    return Marginals(mean, sd, errors)


class JointForecast:
    """Marginals on their supports, joined by a Gaussian copula with the past errors' correlations.

    Args:
        tracker: It has just forecast the first of the coming stages.
        timeline: The data, with the labels and covariates of the coming stages.
    """

    def __init__(self, tracker: Tracker, timeline: Timeline) -> None:
        leads = leads_of(timeline.series.index, timeline.labels[timeline.series.num_stages :])
        self.columns = [
            _marginals(column, c, timeline, leads, tracker.coming[c])
            for c, column in enumerate(tracker.columns)
        ]
        self._supports = [column.support for column in tracker.columns]
        # The very next stage keeps its mixture of regimes.
        self._first = tracker.coming if leads[0] == 1 else None

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count x stages x columns` paths."""
        errors = np.stack([column.errors for column in self.columns], axis=-1)
        known, squares = (errors != 0).sum(axis=0), (errors**2).sum(axis=0)
        shared = known / (known + _ROWS_A_CORRELATION)
        # A random sum of whole error paths has their correlations, and needs no matrix of them.
        weights = rng.standard_normal((count, len(errors)))
        scores = np.tensordot(weights, errors * np.sqrt(shared / (squares + 1e-300)), 1)
        scores += np.sqrt(1 - shared) * rng.standard_normal(scores.shape)
        for c, (column, support) in enumerate(zip(self.columns, self._supports, strict=True)):
            for h, (mean, sd) in enumerate(zip(column.mean, column.sd, strict=True)):
                if h or self._first is None:
                    scores[:, h, c] = support.from_normal(scores[:, h, c], mean, sd)
                else:
                    scores[:, h, c] = _from_mixture(scores[:, h, c], self._first[c], support, rng)
        return scores


def first_stage(tracker: Tracker, timeline: Timeline) -> list[Mixtures]:
    """Each column's one-step forecast, moved and widened if stages lie between it and the data."""
    if leads_of(timeline.series.index, timeline.labels[-1:])[0] == 1:
        return tracker.coming
    pairs = zip(tracker.coming, JointForecast(tracker, timeline).columns, strict=True)
    return [near.moved_to(far.mean, far.sd) for near, far in pairs]


def _from_mixture(
    scores: np.ndarray, mixture: Mixtures, support: Support, rng: np.random.Generator
) -> np.ndarray:
    """Independent draws of a one-row `mixture`, in the order of the normal `scores`."""
    counts = rng.multinomial(len(scores), mixture.weight[0] / mixture.weight[0].sum())
    members = zip(mixture.mean[0], mixture.sd[0], counts, strict=True)
    draws = np.concatenate([support.sample(m, s, (count,), rng) for m, s, count in members])
    return np.sort(draws)[scores.argsort().argsort()]
