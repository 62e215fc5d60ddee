"""A regression for each lead.

Each coming stage is forecast directly, by a regression that is fitted for its own lead. Feeding a
one-step forecast back into itself compounds its faults, and says nothing of how wide the result
should be. A regression for each lead shows its own past errors instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from botorch_regime.regimes.regression.rows import Rows
from botorch_regime.regimes.regression.terms import COVARIATE_PRIOR, Cycle, learned_prior
from botorch_regime.regimes.regression.transforms import (
    Averages,
    CovariateEncoder,
    Scale,
    row_medians,
)

_LEVEL_RATE = 0.08
_SHAPE_RATE = 0.15
_OUTLYING = 0.4  # sds, past which an error counts for less in the fit
_FEWEST_ERRORS = 4
_MEDIAN_OF = 6
# Over a longer horizon, slopes serve until the lead has doubled, and are tried on the latest rows.
_SHORT_HORIZON = 14
_LATEST_ROWS = 400
_LONG_CYCLE = 30  # slots; a history holds too few rounds of more to learn how much they count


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


class _Design(NamedTuple):
    """A regression at one lead. `table` and `medians` end with the coming row, at its `level`."""

    targets: np.ndarray
    table: np.ndarray
    response: np.ndarray
    level: float
    medians: np.ndarray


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
        self._slots = [_Slots(cycle.slots) for cycle in cycles]
        terms = [*self._memory(values), *self._drivers(rows, encodings, scale)]
        self._terms = terms = sorted(terms, key=lambda term: term.cycle)
        self._known = np.column_stack([term.known for term in terms])
        zeros = np.zeros(len(rows))
        self._at_target = np.column_stack(
            [zeros if t.at_target is None else t.at_target for t in terms]
        )
        self._is_level = np.array([term.is_level for term in terms], dtype=float)
        self._edges = np.searchsorted([t.cycle for t in terms], np.arange(-1, len(cycles) + 1))
        medians = [j for j, term in enumerate(terms) if term.group.startswith("median of")]
        self._median = max(medians, key=lambda j: cycles[terms[j].cycle].size, default=None)
        # With a long cycle the slopes shrink the forecast towards that median, not the level.
        self._is_centred = any(cycles[terms[j].cycle].size > _LONG_CYCLE for j in medians)
        self._slopes = np.zeros(len(terms))
        self._leverage = np.zeros(num_past)
        self._last_served = 0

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
                median = self._slots[c].medians(values, len(self.values))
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
        horizon = len(self._level) - n
        design = self._design(row, lead, n if horizon <= _SHORT_HORIZON else _LATEST_ROWS)
        if horizon <= _SHORT_HORIZON:
            self._fit(design)
        elif lead > self._last_served:
            # Slopes from the first lead that they serve would overrate the present at all others.
            self._last_served = max(min(2 * lead - 1, horizon), lead)
            self._fit(self._design(row, (lead + self._last_served) // 2, n))
        targets, table, response, level, medians = design
        fitted, past_medians = np.full((2, n), np.nan)
        if np.count_nonzero(~np.isnan(response)) < _FEWEST_ERRORS:
            return [LeadForecast(level, fitted)]
        predicted = table @ self._slopes
        errors = (response - predicted[:-1]) / (1 - self._leverage[targets])
        fitted[targets] = self.values[targets] - self._unit * errors
        past_medians[targets] = medians[:-1]
        own = LeadForecast(level + self._unit * predicted[-1], fitted)
        return [own] if np.isnan(medians[-1]) else [own, LeadForecast(medians[-1], past_medians)]

    def _design(self, row: int, lead: int, most: int) -> _Design:
        """The regression at the `most` latest past rows, and at a coming `row`."""
        n = len(self.values)
        targets = np.arange(min(max(lead, n - most), n), n)
        # An average of the rows before the first one after the origin is known at the origin.
        places = [np.append(targets - lead + 1, n)]
        places += [np.append(slots.first_since(targets, lead), row) for slots in self._slots]
        spans = zip(places, self._edges[:-1], self._edges[1:], strict=True)
        table = np.hstack([self._known[place, begin:end] for place, begin, end in spans])
        level = self._level[places[0]]
        table += self._at_target[np.append(targets, row)]
        table -= np.outer(level / self._unit, self._is_level)
        table[np.isnan(table)] = 0.0
        medians = np.full(len(table), np.nan)
        if self._median is not None:
            place = places[1 + self._terms[self._median].cycle]
            medians = self._unit * self._known[place, self._median]
        if self._is_centred:
            level = np.where(np.isnan(medians), level, medians)
        response = (self.values[targets] - level[:-1]) / self._unit
        return _Design(targets, table, response, float(level[-1]), medians)

    def _fit(self, design: _Design) -> None:
        """Find the slopes, and each row's leverage, which gives its error when it is left out."""
        seen = np.flatnonzero(~np.isnan(design.response))
        if len(seen) < _FEWEST_ERRORS:
            return
        table, response = design.table[seen], design.response[seen]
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
            # Allowing for that in full shrinks the slopes much, which pays only around a median.
            overlap = ((1 + shared) / (1 - shared)) ** (1.0 if self._is_centred else 0.5)
        leverage = overlap * ((table @ covariance) * weighted).sum(axis=1)
        self._slopes = slopes
        self._leverage = np.zeros(len(self.values))
        self._leverage[design.targets[seen]] = leverage.clip(max=0.8)


class _Slots:
    """The rows of one cycle, in order of their slot and then of time."""

    def __init__(self, slots: np.ndarray) -> None:
        self._slots = slots
        self._order = np.argsort(slots, kind="stable")
        self._keys = slots[self._order] * len(slots) + self._order

    def _place(self, rows: np.ndarray, since: np.ndarray) -> np.ndarray:
        return self._keys.searchsorted(self._slots[rows] * len(self._slots) + since)

    def first_since(self, rows: np.ndarray, lead: int) -> np.ndarray:
        """For each of `rows`, the first in its slot that lies less than `lead` rows before it."""
        return self._order[self._place(rows, rows - lead + 1)]

    def medians(self, values: np.ndarray, num_past: int) -> np.ndarray:
        """For each row, the median of the last few past values in its slot; NaN if none."""
        rows = np.arange(len(values))
        places = self._place(rows, np.minimum(rows, num_past))[:, None] - 1 - np.arange(_MEDIAN_OF)
        earlier = self._order[places.clip(min=0)]
        is_own = (places >= 0) & (self._slots[earlier] == self._slots[:, None])
        return row_medians(np.where(is_own, values[earlier], np.nan))
