"""Draws of (w, λ) that carry the uncertainty of a forecast."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from botorch_regime.regimes.regression.blend import Mixtures
from botorch_regime.regimes.regression.family import linked_scores, matrix_of
from botorch_regime.regimes.regression.supports import SUPPORTS, Support

_MOST_DOUBT = 0.9
_SD_ROWS = 130  # about the number of errors that the filters' noise rests on


class Coming(NamedTuple):
    """One column's forecast of the coming stage.

    Attributes:
        support: Its support.
        mixture: The forecast, with an entry a regime.
        moves: The counts of transitions among those regimes.
        switches: What they switch: the "spread", or the "level" too.
    """

    support: Support
    mixture: Mixtures
    moves: np.ndarray
    switches: str


class ForecastDraws(NamedTuple):
    """``weights`` is ``N x R``, ``transitions`` ``N x R x R``, the rest ``N x R x columns``."""

    weights: np.ndarray
    transitions: np.ndarray
    mean: np.ndarray
    sd: np.ndarray


def leading_column(counts: list[int]) -> int:
    """The column whose regimes stand for all, given the number that each has."""
    return int(np.argmax(counts))


def draw(
    columns: list[Coming],
    links: np.ndarray,
    num_samples: int,
    num_stages: int,
    sd_is_fixed: bool,
    rng: np.random.Generator,
) -> ForecastDraws:
    """Draws whose mixture has each column's forecast mean and variance in each regime."""
    anchor = leading_column([len(each.moves) for each in columns])
    leader = columns[anchor]
    count = len(leader.moves)
    gammas = rng.standard_gamma(leader.moves, (num_samples, count, count)) + 1e-300
    weights = _weights(leader.mixture.weight, leader.moves.sum() / count, num_samples, rng)
    shape = (num_samples, count)
    scores = _evenly(linked_scores(links, len(columns), shape, rng))
    wobble = np.exp(
        _evenly(rng.standard_normal(scores.shape)) / np.sqrt(2 * min(num_stages + 4, _SD_ROWS))
    )
    wobble /= np.sqrt(np.mean(wobble**2, axis=0))
    # Where each draw's regime lies among the leader's, as a normal score.
    places = np.cumsum(weights, axis=1) - weights * special.ndtr(
        _evenly(rng.standard_normal(shape))
    )
    places = special.ndtri(places.clip(1e-9, 1 - 1e-9))
    mean, sd = np.empty(scores.shape), np.empty(scores.shape)
    for c, column in enumerate(columns):
        regimes = np.broadcast_to(np.arange(count), shape)
        if c != anchor:
            # Turbulence comes to all columns at once; levels move together as the errors do.
            link = float(column.switches == leader.switches == "spread")
            if column.switches == leader.switches == "level":
                link = np.sin(np.pi / 2 * matrix_of(links, len(columns))[c, anchor])
            own = link * places + np.sqrt(1 - link**2) * _evenly(rng.standard_normal(shape))
            regimes = np.searchsorted(np.cumsum(column.mixture.weight)[:-1], special.ndtr(own))
        mean[..., c], sd[..., c] = _members(column, regimes, scores[..., c], sd_is_fixed)
    return ForecastDraws(weights, gammas / gammas.sum(-1, keepdims=True), mean, sd * wobble)


def split_variance(
    support: Support, mixture: Mixtures, sd_is_fixed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The sd of each regime's mean, and the sd about that mean."""
    variance = mixture.sd**2
    doubt = variance * (mixture.doubt if sd_is_fixed else np.minimum(mixture.doubt, _MOST_DOUBT))
    if not support.is_signed and not sd_is_fixed:
        # Means drawn near zero would give the mixture another shape than the forecast's.
        doubt = np.minimum(doubt, 0.25 * mixture.mean**2)
    return np.sqrt(np.maximum(doubt, 1e-12 * variance)), np.sqrt(variance - doubt)


def _members(
    column: Coming, regimes: np.ndarray, scores: np.ndarray, sd_is_fixed: bool
) -> tuple[np.ndarray, np.ndarray]:
    centres = column.mixture.mean
    doubts, sds = split_variance(column.support, column.mixture, sd_is_fixed)
    if column.support.is_signed:
        return centres[regimes] + doubts[regimes] * scores, sds[regimes]
    mean = np.empty(scores.shape)
    for regime, (centre, doubt) in enumerate(zip(centres, doubts, strict=True)):
        own = regimes == regime
        mean[own] = SUPPORTS["amounts"].from_normal(scores[own], centre, doubt)
    mean = np.maximum(mean, 1e-3 * centres[regimes])
    return mean, sds[regimes] * np.sqrt(mean / centres[regimes])


def _weights(
    centre: np.ndarray, concentration: float, num_samples: int, rng: np.random.Generator
) -> np.ndarray:
    """Dirichlet draws, rescaled so that their own mean is ``centre``."""
    weights = rng.standard_gamma(concentration * centre + 0.05, (num_samples, len(centre))) + 1e-12
    for _ in range(5):
        weights *= (centre + 1e-12) / weights.mean(axis=0)
        weights /= weights.sum(axis=1, keepdims=True)
    return weights


def _evenly(scores: np.ndarray) -> np.ndarray:
    """Normal scores in the same order along the first axis, but evenly spread."""
    even = special.ndtri((np.arange(len(scores)) + 0.5) / len(scores))
    return even[scores.argsort(axis=0).argsort(axis=0)] / (even.std() or 1.0)
