"""The filters that run side by side, and the regimes that each begins with."""

from __future__ import annotations

import numpy as np

from botorch_regime.regimes.regression.filter import Regimes, SwitchingFilter, Tuning
from botorch_regime.regimes.regression.terms import Design

MAX_REGIMES = 8
LEVEL_COUNTS = (2, 3, 4)
DRIFTS = (0.0, 2e-3, 1.5e-2)
_PASSES = 3


def spread_regimes(count: int) -> Regimes:
    """Regimes from calm to turbulent: each is rarer, noisier and quicker to drift."""
    if count == 1:
        return Regimes(np.ones((1, 1)), np.ones(1), np.ones(1))
    shares = np.geomspace(0.85, 0.15, count)
    moves = 30 * (0.85 * np.eye(count) + 0.15 * shares / shares.sum())
    return Regimes(moves, np.geomspace(0.6, 5, count), np.geomspace(0.5, 5, count))


def memory_filters(prior: np.ndarray, count: int, sizes: list[int]) -> list[SwitchingFilter]:
    """A filter for each drift, with ``count`` regimes of spread."""
    tuning = Tuning(learns_base=True, learns_moves=True, burst=0.3)
    return [
        SwitchingFilter(prior, spread_regimes(count), tuning._replace(drift=drift), sizes, True)
        for drift in DRIFTS
    ]


def level_filter(
    prior: np.ndarray, count: int, sizes: list[int], design: Design
) -> SwitchingFilter:
    """A filter whose ``count`` regimes each have their own level and spread.

    Such a filter finds its regimes slowly from a poor start, so it first passes over the
    set-up's ``design`` a few times, each from where the last one ended.
    """
    seen = ~np.isnan(design.response)
    terms, response = design.terms[seen], design.response[seen]
    slopes = np.linalg.solve(terms.T @ terms + np.diag(1 / prior), terms.T @ response)
    rest = response - terms @ slopes
    variance = rest.var() + 1e-6
    centres = _cluster_centres(rest, count)
    noise = np.mean(np.min((rest[:, None] - centres) ** 2, axis=1)) + 0.05 * variance
    flat = 0.5 + 2 * np.eye(count)
    regimes = Regimes(4 * flat, np.full(count, noise), np.ones(count), centres, 0.05 * variance)
    tuning = Tuning(learns_multiples=True, learns_moves=True)
    for _ in range(_PASSES):
        trial = SwitchingFilter(prior, regimes, tuning, sizes)
        trial.run(design, len(design.terms))
        order = np.argsort(trial.slopes[:count])
        moves = (trial.moves - regimes.moves)[np.ix_(order, order)]
        regimes = regimes._replace(
            moves=flat + moves * min(1, 15 * count / max(moves.sum(), 1)),
            multiples=np.maximum(trial.multiples[order], 1e-3 * variance),
            intercepts=trial.slopes[order],
        )
    return SwitchingFilter(prior, regimes, tuning, sizes)


def _cluster_centres(values: np.ndarray, count: int) -> np.ndarray:
    """Lloyd's algorithm, from centres that span the values."""
    centres = np.linspace(*np.quantile(values, [0.03, 0.97]), 2 * count + 1)[1::2]
    for _ in range(10):
        nearest = np.abs(values[:, None] - centres).argmin(axis=1)
        sizes = np.bincount(nearest, minlength=count)
        centres = (np.bincount(nearest, values, count) + 0.1 * centres) / (sizes + 0.1)
    return centres
