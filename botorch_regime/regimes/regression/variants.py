"""The filters that run side by side, and the regimes that each begins with."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_regime.regimes.regression.blend import Mixtures
from botorch_regime.regimes.regression.filter import (
    MEAN,
    VARIANCE,
    WEIGHT,
    Regimes,
    SwitchingFilter,
    Tuning,
)
from botorch_regime.regimes.regression.regressors.terms import Cycle, Design, Terms
from botorch_regime.regimes.regression.rows import Rows

MAX_REGIMES = 8
LEVEL_COUNTS = (1, 2, 3, 4)
# Each variant's drift of the slopes, and its multiple of their prior variance.
_TEMPERS = ((0.0, 0.15), (5e-4, 2.0), (2e-3, 3.0), (1.5e-2, 1.0))
_PASSES = 3


class Bank(NamedTuple):
    """Filters that share their terms."""

    terms: Terms
    filters: list[SwitchingFilter]

    def copy(self) -> Bank:
        """A bank that can go on without changing this one."""
        return Bank(self.terms.copy(), [each.copy() for each in self.filters])

    def run(self, rows: Rows, cycles: list[Cycle], num_past: int, peaks: np.ndarray) -> Mixtures:
        """Forecasts of ``rows x filters x regimes``, given the ``peaks`` before each row."""
        design, scale, unit = self.terms.design(rows, cycles), self.terms.scale, self.terms.unit
        room = max(len(each.moves) for each in self.filters)
        table = np.array([each.run(design, num_past, room) for each in self.filters])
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
    """For each temper, a filter with one regime and one with ``count`` regimes of spread."""
    tuning = Tuning(learns_base=True, learns_moves=True, burst=0.3, follows_shifts=True)
    return [
        SwitchingFilter(terms.prior * k, regimes, tuning._replace(drift=drift), sizes, terms.carry)
        for regimes in map(spread_regimes, sorted({1, count}))
        for drift, k in _TEMPERS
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
        starts.append(
            Regimes(4 * flat, variance * np.array([0.2, 2]), ones, 0 * ones, 0.01 * variance)
        )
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
