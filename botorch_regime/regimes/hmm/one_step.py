"""Forecast each stage of a series from the stages before it, with few refits.

Between refits each posterior draw filters the new stages, and is reweighted by how well it
predicted them. That is the exact posterior, up to Monte Carlo error.
"""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from botorch_regime.data.series import Series
from botorch_regime.jit import compiled
from botorch_regime.regimes import diagnostics
from botorch_regime.regimes.families.likelihood import likelihood_of
from botorch_regime.regimes.hmm import starts, strays
from botorch_regime.regimes.model import RegimeModel
from botorch_regime.regimes.posterior import RegimePosterior
from botorch_regime.regimes.recursions import forward_in_logs, log_of
from botorch_regime.regimes.sampled import SampledPosterior

_LONGEST_STRETCH = 20_000
_DRAWS_A_MEMBER = 400
_BINS = 256


class Stretch(NamedTuple):
    """The ``T`` stages that one fit forecasts.

    Attributes:
        posterior: That fit, of ``N`` draws and ``R`` regimes.
        weights: ``T x N x R``, the probability of each draw and regime given the earlier stages.
        log_scores: ``T``, the log predictive density of each stage.
    """

    posterior: RegimePosterior
    weights: np.ndarray
    log_scores: np.ndarray


def stretches(
    model: RegimeModel, series: Series, start: int, num_samples: int, rng: np.random.Generator
) -> Iterator[Stretch]:
    """Cover the stages from ``start`` on.

    The model is refitted when the series has grown by a tenth, and sooner after a stage that its
    draws did not foresee. Early refits are rationed, since data of the wrong kind never stop
    surprising.
    """
    seen, posterior, early = start, None, 0
    while seen < series.num_stages:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", diagnostics.RegimeWarning)  # the results will tell
            seed = int(rng.integers(2**63))
            posterior = model.fit(series.head(seen), num_samples, seed, warm_start=posterior)
        stop = min(series.num_stages, seen + min(math.ceil(seen / 10), _LONGEST_STRETCH))
        stretch, unforeseen = _filter(posterior, series.head(stop), seen)
        ration = 10 + (np.arange(seen, stop) - start) / 50
        length = int(np.append(unforeseen & (early < ration), True).argmax()) + 1
        yield Stretch(posterior, stretch.weights[:length], stretch.log_scores[:length])
        early += length < stop - seen
        seen = min(stop, seen + length)
    if isinstance(posterior, SampledPosterior):
        strays.warn_of_strays(series, posterior.record.strays)


def _filter(posterior: RegimePosterior, series: Series, seen: int) -> tuple[Stretch, np.ndarray]:
    """The stretch after the first ``seen`` stages, and which of its stages call for a refit."""
    assert posterior.emission is not None
    weights, params, transitions = posterior.to_numpy()
    likelihood = likelihood_of(posterior.emission, series)
    tables = (own[:, seen:].copy() for _, table in likelihood.tables(params) for own in table)
    runs = list(map(forward_in_logs, tables, log_of(transitions), log_of(weights)))
    predicted = np.stack([run[0][:-1] for run in runs], axis=1)
    # A stage that no draw can produce says nothing about which is best.
    scores = np.stack([run[2] for run in runs], axis=1)
    evidence = np.maximum(scores, -1e300)
    evidence = np.maximum(evidence - evidence.max(axis=1, keepdims=True), -1e6)
    after = evidence.cumsum(axis=0)
    before = np.vstack([np.zeros(len(weights)), after[:-1]])
    before -= logsumexp(before, axis=1, keepdims=True)
    few_left = 1 / (softmax(after, axis=1) ** 2).sum(axis=1) < len(weights) / 5
    stretch = Stretch(
        posterior, np.exp(before[..., None] + predicted), logsumexp(before + scores, axis=1)
    )
    return stretch, few_left | starts.surprises(likelihood, params, seen)


def quantiles(stretch: Stretch, levels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """``T x columns x levels``, from draws of each member, which any family can make."""
    scenarios = stretch.posterior.scenarios()
    members = scenarios.params.clip(*scenarios.box).reshape(-1, scenarios.params.shape[-1])
    pool = np.concatenate([scenarios.family.sample(each, _DRAWS_A_MEMBER, rng) for each in members])
    weights = stretch.weights.reshape(len(stretch.weights), -1) / _DRAWS_A_MEMBER
    found = []
    for column in pool.reshape(len(pool), -1).T:
        order = np.argsort(column)
        owners, width = order // _DRAWS_A_MEMBER, math.ceil(len(order) / _BINS)
        # The mass below each of a few edges leaves only a short walk to each quantile.
        counts = np.zeros((len(members), _BINS + 1))
        np.add.at(counts, (owners, np.arange(len(order)) // width + 1), 1.0)
        below = weights @ counts.cumsum(axis=1)[:, :-1]
        found.append(column[order[_walk(weights, below, owners, width, levels)]])
    return np.stack(found, axis=1)


@compiled
def _walk(
    weights: np.ndarray, below: np.ndarray, owners: np.ndarray, width: int, levels: np.ndarray
) -> np.ndarray:
    """For each stage and level, the first of the sorted values at which the mass reaches it."""
    ranks = np.empty((len(weights), len(levels)), dtype=np.int64)
    for t in range(len(weights)):
        for q in range(len(levels)):
            edge = 0
            while edge + 1 < below.shape[1] and below[t, edge + 1] < levels[q]:
                edge += 1
            rank = min(edge * width, len(owners) - 1)
            mass = below[t, edge] + weights[t, owners[rank]]
            while mass < levels[q] and rank + 1 < len(owners):
                rank += 1
                mass += weights[t, owners[rank]]
            ranks[t, q] = rank
    return ranks
