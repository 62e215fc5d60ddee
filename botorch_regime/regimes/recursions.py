"""The recursions of a hidden Markov chain, over a table of log-likelihoods.

They know no family. With ``S_t`` the regime of stage ``t`` and ``x_t`` its data:

    table[b, r, t]       = log p(x_t | S_t = r), zero for a missing stage
    transitions[b, r, s] = P(S_t+1 = s | S_t = r)

for each member ``b`` of a batch of chains or draws. The first regime is uniform.
"""

from __future__ import annotations

import numpy as np
from numba import njit


@njit(cache=True, error_model="numpy")
def _forward(
    table: np.ndarray, transitions: np.ndarray, filtered: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Fill in P(S_t | x_1..t) and log p(x_t | x_1..t-1); return P(S_T+1 | x_1..T)."""
    num_regimes, num_stages = table.shape
    predicted = np.full(num_regimes, 1.0 / num_regimes)
    for t in range(num_stages):
        # Scale by the likeliest regime within reach, so that an outlier cannot underflow them all.
        top = -np.inf
        for r in range(num_regimes):
            if predicted[r] > 0.0:
                top = max(top, table[r, t])
        total = 0.0
        for r in range(num_regimes):
            gap = table[r, t] - top if top > -np.inf else 0.0
            filtered[t, r] = predicted[r] * np.exp(min(gap, 0.0)) if gap > -700.0 else 0.0
            total += filtered[t, r]
        scores[t] = top + np.log(total)
        for r in range(num_regimes):
            filtered[t, r] /= total
        for s in range(num_regimes):
            mass = 0.0
            for r in range(num_regimes):
                mass += filtered[t, r] * transitions[r, s]
            predicted[s] = mass
    return predicted


@njit(cache=True, error_model="numpy")
def predict(table: np.ndarray, transitions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return P(S_T+1 | x_1..T), ``B x R``, and log p(x_t | x_1..t-1), ``B x T``."""
    batch, num_regimes, num_stages = table.shape
    weights = np.empty((batch, num_regimes))
    scores = np.empty((batch, num_stages))
    filtered = np.empty((num_stages, num_regimes))
    for b in range(batch):
        weights[b] = _forward(table[b], transitions[b], filtered, scores[b])
    return weights, scores


@njit(cache=True, error_model="numpy")
def sample_paths(
    table: np.ndarray, transitions: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw S_1..T given x_1..T by forward filtering and backward sampling.

    Returns:
        The paths, ``B x T``; P(S_T+1 | x_1..T), ``B x R``; and log p(x_1..T), ``B``.
    """
    batch, num_regimes, num_stages = table.shape
    paths = np.empty((batch, num_stages), dtype=np.int8)
    weights = np.empty((batch, num_regimes))
    log_likelihood = np.empty(batch)
    filtered = np.empty((num_stages, num_regimes))
    scores = np.empty(num_stages)
    cumulative = np.empty(num_regimes)
    for b in range(batch):
        weights[b] = _forward(table[b], transitions[b], filtered, scores)
        log_likelihood[b] = scores.sum()
        regime = -1
        for t in range(num_stages - 1, -1, -1):
            total = 0.0
            for r in range(num_regimes):
                total += filtered[t, r] * (transitions[b, r, regime] if regime >= 0 else 1.0)
                cumulative[r] = total
            regime = 0
            for r in range(num_regimes - 1):
                regime += cumulative[r] <= uniforms[b, t] * total
            paths[b, t] = regime
    return paths, weights, log_likelihood


@njit(cache=True, error_model="numpy")
def smooth(table: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return P(S_t | x_1..T), ``T x R``, summed over the batch."""
    batch, num_regimes, num_stages = table.shape
    total = np.zeros((num_stages, num_regimes))
    probs = np.empty((num_stages, num_regimes))
    scores = np.empty(num_stages)
    earlier = np.empty(num_regimes)
    for b in range(batch):
        _forward(table[b], transitions[b], probs, scores)
        for t in range(num_stages - 2, -1, -1):
            earlier[:] = 0.0
            for s in range(num_regimes):
                predicted = 0.0
                for r in range(num_regimes):
                    predicted += probs[t, r] * transitions[b, r, s]
                if predicted > 0.0:
                    for r in range(num_regimes):
                        backward = probs[t, r] * transitions[b, r, s] / predicted
                        earlier[r] += backward * probs[t + 1, s]
            probs[t] = earlier
        total += probs
    return total


@njit(cache=True)
def count_transitions(paths: np.ndarray, num_regimes: int) -> np.ndarray:
    """Count the moves from each regime to each, ``B x R x R``."""
    counts = np.zeros((len(paths), num_regimes, num_regimes))
    for b in range(len(paths)):
        for t in range(1, paths.shape[1]):
            counts[b, paths[b, t - 1], paths[b, t]] += 1.0
    return counts
