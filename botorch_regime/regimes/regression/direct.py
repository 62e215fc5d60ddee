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
        self._fitted_lead = 0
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
        self._known = np.column_stack([term.known for term in terms])
        zeros = np.zeros(len(rows))
        self._at_target = np.column_stack(
            [zeros if t.at_target is None else t.at_target for t in terms]
        )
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
        is_due = len(self._level) - n <= _SHORT_HORIZON or lead >= 2 * self._fitted_lead
        targets = np.arange(min(max(lead, 0 if is_due else n - _LATEST_ROWS), n), n)
        origins = np.maximum(np.arange(n) - lead, -1)
        for first, earlier in zip(self._firsts, self._earlier, strict=True):
            while (is_late := earlier[first] > origins).any():
                first[is_late] = earlier[first[is_late]]
        # An average of the rows before the first one after the origin is known at the origin.
        places = [np.append(targets - lead + 1, n)]
        places += [np.append(first[targets], row) for first in self._firsts]
        spans = zip(places, self._edges[:-1], self._edges[1:], strict=True)
        table = np.hstack([self._known[place, begin:end] for place, begin, end in spans])
        level = self._level[places[0]]
        table += self._at_target[np.append(targets, row)]
        table -= np.outer(level / self._unit, self._is_level)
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
        if is_due:
            self._fitted_lead = lead
            self._leverage = np.zeros(n)
            found = self._fit(table[seen], response[seen], 1.0 if is_centred else 0.5)
            self._slopes, self._leverage[targets[seen]] = found
        predicted = table @ self._slopes
        errors = (response - predicted[:-1]) / (1 - self._leverage[targets])
        fitted[targets] = self.values[targets] - self._unit * errors
        return [LeadForecast(float(level[-1] + self._unit * predicted[-1]), fitted), *others]

    def _fit(
        self, table: np.ndarray, response: np.ndarray, caution: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The slopes, and each row's leverage, which gives its error when it is left out.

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
        return slopes, leverage.clip(max=0.8)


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
