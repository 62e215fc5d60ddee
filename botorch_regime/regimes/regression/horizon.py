"""The joint forecast of several stages: each one's distribution, and how they move together.

Each coming stage is forecast directly, by a regression that is fitted for its own lead. Feeding a
one-step forecast back into itself compounds its faults, and says nothing of how wide the result
should be. A regression for each lead shows its own past errors instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_regime.data.labels import leads_of
from botorch_regime.regimes.regression.blend import Mixtures
from botorch_regime.regimes.regression.column import ColumnForecaster
from botorch_regime.regimes.regression.rows import Rows, Timeline
from botorch_regime.regimes.regression.supports import Support, pooled
from botorch_regime.regimes.regression.terms import (
    COVARIATE_PRIOR,
    Cycle,
    cycles_at,
    learned_prior,
)
from botorch_regime.regimes.regression.tracker import Tracker
from botorch_regime.regimes.regression.transforms import (
    Averages,
    CovariateEncoder,
    Scale,
    row_medians,
)

_HISTORY = 3_000  # rows that the regressions read
_ORIGINS = 400  # the latest past forecasts, whose errors say how stages and columns move together
_ERROR_RATE = 0.012  # the weight of the newest error in a spread
_SDS_A_SIZE = np.sqrt(np.pi / 2)  # a normal's sd over its mean absolute error
_WILD = 6.0  # sds
_SLOT_PRIOR = 2.0  # errors of the usual size that each slot's spread begins with
_CALMING = 0.85  # how much of today's unusual spread is left one stage later
_ROWS_A_CORRELATION = 6.0  # with so many past errors, half of their correlation is believed
_LEVEL_RATE = 0.08
_SHAPE_RATE = 0.15
_OUTLYING = 0.4  # sds, past which an error counts for less in the fit
_FEWEST_ERRORS = 4
_MEDIAN_OF = 6
_LONG_CYCLE = 30  # slots; a history holds too few rounds of more to learn how much they count


class Marginals(NamedTuple):
    """One column's forecast of each coming stage.

    Attributes:
        mean: One for each stage, and so for `sd`.
        errors: `origins x stages` past errors in units of their spread; zero where unknown.
    """

    mean: np.ndarray
    sd: np.ndarray
    errors: np.ndarray


def marginals(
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
        for scale, fit, (centre, fitted) in members:
            spreads, scores = _spreads(fit.values - fitted, np.r_[slots[:n], slots[n + h]])
            recent = slice(-_ORIGINS - 1, None)
            moments = scale.moments(np.r_[fitted, centre][recent], spreads[recent], peak)
            found.append(_recalibrated(*moments, values[-_ORIGINS:], column.support))
            errors[: len(errors) - lead, h] += scores[n - len(errors) + lead :] / len(members)
        centres, spreads, losses = np.array(found).T
        shares = (losses.min() / losses) ** min(n / 10, 15)
        mean[h], sd[h] = (np.average(each, weights=shares) for each in (centres, spreads))
    sd *= (leads / fitted_leads) ** 0.25
    coming = column.timed(timeline.rows(position, total, len(timeline.labels)))
    if (mean > 0).all() or column.support.is_signed:
        mean, sd = column.events.copy().adjusted(coming, mean, sd)
    return _anchored(Marginals(mean, sd, errors.clip(-4, 4)), leads, next_stage, column.support)


def _spreads(errors: np.ndarray, slots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sd of each past error and of the coming one, by their `slots`; and the errors in sds."""
    seen, errors = ~np.isnan(errors), np.nan_to_num(errors)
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
    errors = values[seen] - mean[seen]
    scores = np.abs(errors / sd[seen]).clip(max=_WILD)
    weights = (1 - _ERROR_RATE) ** (seen[-1] - seen)
    # Heavy tails make the root mean square too wide for the body, and the mean size too narrow.
    by_squares, by_sizes = (np.average(scores**p, weights=weights) ** (1 / p) for p in (2, 1))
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


@dataclass(frozen=True)
class JointForecast:
    """Marginals on their supports, joined by a Gaussian copula with the past errors' correlations.

    Attributes:
        first: For each column, the mixture that the first stage has; None to use its marginal.
    """

    columns: list[Marginals]
    supports: list[Support]
    first: list[Mixtures] | None

    @classmethod
    def of(cls, tracker: Tracker, timeline: Timeline) -> JointForecast:
        """For the coming stages of `timeline`, the first of which `tracker` has just forecast."""
        leads = leads_of(timeline.series.index, timeline.labels[timeline.series.num_stages :])
        columns = [
            marginals(column, c, timeline, leads, tracker.coming[c])
            for c, column in enumerate(tracker.columns)
        ]
        supports = [column.support for column in tracker.columns]
        return cls(columns, supports, tracker.coming if leads[0] == 1 else None)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count x stages x columns` paths."""
        errors = np.stack([column.errors for column in self.columns], axis=-1)
        known, squares = (errors != 0).sum(axis=0), (errors**2).sum(axis=0)
        shared = known / (known + _ROWS_A_CORRELATION)
        # A random sum of whole error paths has their correlations, and needs no matrix of them.
        weights = rng.standard_normal((count, len(errors)))
        scores = np.tensordot(weights, errors * np.sqrt(shared / (squares + 1e-300)), 1)
        scores += np.sqrt(1 - shared) * rng.standard_normal(scores.shape)
        for c, (column, support) in enumerate(zip(self.columns, self.supports, strict=True)):
            for h, (mean, sd) in enumerate(zip(column.mean, column.sd, strict=True)):
                if h or self.first is None:
                    scores[:, h, c] = support.from_normal(scores[:, h, c], mean, sd)
                else:
                    scores[:, h, c] = _from_mixture(scores[:, h, c], self.first[c], support, rng)
        return scores


def first_stage(tracker: Tracker, timeline: Timeline) -> list[Mixtures]:
    """Each column's one-step forecast, moved and widened if stages lie between it and the data."""
    if leads_of(timeline.series.index, timeline.labels[-1:])[0] == 1:
        return tracker.coming
    moved = []
    for near, far in zip(tracker.coming, JointForecast.of(tracker, timeline).columns, strict=True):
        ones = np.ones_like(near.mean)
        moved.append(near._replace(mean=far.mean * ones, sd=far.sd * ones))
    return moved


def _from_mixture(
    scores: np.ndarray, mixture: Mixtures, support: Support, rng: np.random.Generator
) -> np.ndarray:
    """Independent draws of a one-row `mixture`, in the order of the normal `scores`."""
    counts = rng.multinomial(len(scores), mixture.weight[0] / mixture.weight[0].sum())
    members = zip(mixture.mean[0], mixture.sd[0], counts, strict=True)
    draws = np.concatenate([support.sample(m, s, (count,), rng) for m, s, count in members])
    return np.sort(draws)[scores.argsort().argsort()]


class _Term(NamedTuple):
    """A regressor: `at_target` of the stage forecast, plus what is `known` when that is done.

    Attributes:
        known: For each row, an average of the rows before it.
        cycle: The position of the cycle within whose slots that average is taken; -1 for none.
        is_level: Whether it is in the series' own terms, and so counts from the running level.
    """

    group: str
    variance: float
    known: np.ndarray
    cycle: int = -1
    is_level: bool = False
    at_target: np.ndarray | None = None


class LeadForecast(NamedTuple):
    """A forecast at one lead, on a scale.

    Attributes:
        mean: That of the coming stage.
        fitted: For each past row, what the others would have forecast for it; NaN if nothing.
    """

    mean: float
    fitted: np.ndarray


class DirectRegression:
    """The regressions of one column on one scale.

    Args:
        scale: The scale.
        rows: Those that have gone by, and then the coming ones.
        cycles: The seasons at all those rows.
        encodings: The encoding of each covariate.

    Attributes:
        values: The past rows on the scale; NaN where they are missing.
    """

    def __init__(
        self, scale: Scale, rows: Rows, cycles: list[Cycle], encodings: dict[str, CovariateEncoder]
    ) -> None:
        num_past = rows.num_past
        self._cycles = cycles
        self._averages = Averages()
        values = rows.means(scale.forward(rows.values))
        self._averages.begin_batch(~np.isnan(values))
        self._level = self._averages.past(values, _LEVEL_RATE)
        self.values = values[:num_past]
        departures = np.nan_to_num(values - self._level)[:num_past]
        self._unit = float(np.sqrt(np.mean(departures**2))) or 1.0
        self._earlier = [_earlier_in_slot(cycle.slots, num_past) for cycle in cycles]
        terms = [*self._memory(values), *self._drivers(rows, encodings, scale)]
        self._terms = terms = sorted(terms, key=lambda term: term.cycle)
        self._known = np.array([term.known for term in terms]).T
        zeros = np.zeros(len(rows))
        self._at_target = np.array([zeros if t.at_target is None else t.at_target for t in terms]).T
        self._is_level = np.array([term.is_level for term in terms], dtype=float)
        self._edges = np.searchsorted([t.cycle for t in terms], np.arange(-1, len(cycles) + 1))
        self._firsts = [np.arange(num_past) for _ in cycles]
        medians = [j for j, term in enumerate(terms) if term.group.startswith("median of")]
        self._median = max(medians, key=lambda j: cycles[terms[j].cycle].size, default=None)

    def _memory(self, values: np.ndarray) -> Iterator[_Term]:
        past, values = self._averages.past, values / self._unit
        departure, last = values - self._level / self._unit, past(values, 1.0)
        yield _Term("constant", 0.01, np.ones(len(values)))
        yield _Term("last value", 0.3, last, is_level=True)
        yield _Term("earlier values", 0.06, past(last, 1.0), is_level=True)
        for rate in (0.3, 0.02, 0.002):
            yield _Term("recent means", 0.2, past(values, rate), is_level=True)
        for c, (name, slots, size, _, is_dense) in enumerate(self._cycles):
            if not is_dense and size > 300:
                continue
            shape, variance = past(departure, _SHAPE_RATE, slots, size), 0.2 if is_dense else 0.03
            yield _Term(f"shape of {name}", variance, shape, c)
            for rate in (1.0, 0.3, _LEVEL_RATE):
                yield _Term(f"recent shape of {name}", variance / 2, past(shape, rate))
            if is_dense:
                for rate in (1.0, 0.3, _LEVEL_RATE):
                    yield _Term(f"slot of {name}", 0.2, past(values, rate, slots, size), c, True)
                # A holiday spoils its slot's mean for weeks, but hardly its median.
                median = _slot_medians(values, self._earlier[c])
                yield _Term(f"median of {name}", 0.3, median, c, True)
                anomaly = values - median
                for rate in (1.0, 0.3, _LEVEL_RATE, 0.02):
                    yield _Term(f"anomaly of {name}", 0.05, past(anomaly, rate))

    def _drivers(
        self, rows: Rows, encodings: dict[str, CovariateEncoder], scale: Scale
    ) -> Iterator[_Term]:
        """Waves and covariates. The level and the last value have their past effects in them."""
        past = self._averages.past
        for cycle in self._cycles:
            for group, variance, values, _ in cycle.waves:
                yield _Term(group, variance, -past(values, _LEVEL_RATE), at_target=values)
        for name, encoding in encodings.items():
            for kind, values in encoding.features(rows.covariates[name], scale.bend):
                group, variance = f"{kind}: {name}", COVARIATE_PRIOR[kind]
                usual = past(values, _LEVEL_RATE)
                yield _Term(group, variance, -usual, at_target=values)
                yield _Term(group, variance, past(values, 1.0) - usual)
                before = np.r_[np.nan, values[:-1]]
                yield _Term(f"{group} before", variance / 2, -usual, at_target=before)

    def steps(self, row: int, lead: int) -> list[LeadForecast]:
        """Forecast a coming `row`, as past ones were `lead` stages before. Leads must not fall.

        The regression comes first. The plain median of the longest cycle's slot follows, if any.
        """
        n = len(self.values)
        targets = np.arange(min(lead, n), n)
        origins = np.maximum(np.arange(n) - lead, -1)
        for first, earlier in zip(self._firsts, self._earlier, strict=True):
            while (is_late := earlier[first] > origins).any():
                first[is_late] = earlier[first[is_late]]
        # An average of the rows before the first one after the origin is known at the origin.
        places = [np.r_[targets - lead + 1, n], *(np.r_[f[targets], row] for f in self._firsts)]
        spans = zip(places, self._edges[:-1], self._edges[1:], strict=True)
        table = np.hstack([self._known[place, begin:end] for place, begin, end in spans])
        level = self._level[places[0]]
        table += self._at_target[np.r_[targets, row]] - np.outer(level / self._unit, self._is_level)
        table[np.isnan(table)] = 0.0
        others, is_centred = [], False
        if self._median is not None:
            cycle = self._terms[self._median].cycle
            medians = self._unit * self._known[places[1 + cycle], self._median]
            if not np.isnan(medians[-1]):
                others = [
                    LeadForecast(
                        medians[-1], np.r_[np.full(n - len(targets), np.nan), medians[:-1]]
                    )
                ]
            if is_centred := self._cycles[cycle].size > _LONG_CYCLE:
                # Slopes shrink towards zero, and so the forecast towards this median.
                level = np.where(np.isnan(medians), level, medians)
        response = (self.values[targets] - level[:-1]) / self._unit
        seen = np.flatnonzero(~np.isnan(response))
        fitted = np.full(n, np.nan)
        if len(seen) < _FEWEST_ERRORS:
            return [LeadForecast(float(level[-1]), fitted)]
        slopes, errors = self._fit(table[seen], response[seen], 1.0 if is_centred else 0.5)
        fitted[targets[seen]] = self.values[targets[seen]] - self._unit * errors
        return [LeadForecast(float(level[-1] + self._unit * table[-1] @ slopes), fitted), *others]

    def _fit(
        self, table: np.ndarray, response: np.ndarray, caution: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes, and each row's error when it is left out.

        With a `caution` of 1, rows count only as far as they are independent. That shrinks the
        slopes much, which pays only where the forecast without them is a good one.
        """
        groups, variances = zip(*(term[:2] for term in self._terms), strict=True)
        prior = learned_prior(table, response, list(groups), np.array(variances))
        weights, noise = np.ones(len(response)), 0.5 * float(np.mean(response**2)) + 1e-9
        overlap = 1.0
        for _ in range(3):
            weighted = table * (weights / noise / overlap)[:, None]
            covariance = np.linalg.inv(weighted.T @ table + np.diag(1 / prior))
            slopes = covariance @ (weighted.T @ response)
            errors = response - table @ slopes
            noise = float(np.mean(weights * errors**2)) + 1e-9
            weights = 1 / np.maximum(np.abs(errors) / (_OUTLYING * noise**0.5), 1)
            # Neighbouring rows share their errors, and so are worth fewer independent ones.
            shared = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300), 0, 0.95)
            overlap = ((1 + shared) / (1 - shared)) ** caution
        leverage = overlap * ((table @ covariance) * weighted).sum(axis=1)
        return slopes, errors / (1 - leverage.clip(max=0.8))


def _earlier_in_slot(slots: np.ndarray, num_past: int) -> np.ndarray:
    """For each row, the last past one before it in its slot; -1 if there is none."""
    order, earlier = np.argsort(slots, kind="stable"), np.full(len(slots), -1)
    is_same = slots[order[1:]] == slots[order[:-1]]
    earlier[order[1:][is_same]] = order[:-1][is_same]
    while (is_coming := earlier >= num_past).any():
        earlier[is_coming] = earlier[earlier[is_coming]]
    return earlier


def _slot_medians(values: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """For each row, the median of the last few values in its slot; NaN if there is none."""
    values, earlier, rows = np.r_[values, np.nan], np.r_[earlier, -1], [earlier]
    for _ in range(_MEDIAN_OF - 1):
        rows.append(earlier[rows[-1]])
    return row_medians(values[np.column_stack(rows)])
