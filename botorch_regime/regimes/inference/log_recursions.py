"""The recursions of a hidden Markov chain in logs, for chains with forbidden moves.

Those of `recursions` are quicker, but keep a sliver of probability on every regime, through which
data that are unlikely enough would make a forbidden move. The shapes are the same.
"""

from __future__ import annotations

import numpy as np

from botorch_regime.jit import compiled

_WORST = -1e12  # stands for an impossible stage, so that some path always remains


@compiled
def _log_sum(terms: np.ndarray) -> float:
    top, total = -np.inf, 0.0
    for term in terms:
        top = max(top, term)
    if top == -np.inf:
        return top
    for term in terms:
        total += np.exp(term - top)
    return top + np.log(total)


@compiled
def forward(
    table: np.ndarray, log_moves: np.ndarray, log_first: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Filter one chain, whose first regime has the log probabilities ``log_first``.

    Returns:
        log P(S_t | x_1..t-1), ``(T + 1) x R``; log P(S_t | x_1..t), ``T x R``; and
        log p(x_t | x_1..t-1), ``T``.
    """
    num_regimes, num_stages = table.shape
    predicted = np.empty((num_stages + 1, num_regimes))
    filtered = np.empty((num_stages, num_regimes))
    scores, terms = np.empty(num_stages), np.empty(num_regimes)
    for r in range(num_regimes):
        predicted[0, r] = log_first[r]
    for t in range(num_stages):
        top = -np.inf
        for r in range(num_regimes):
            top = max(top, table[r, t])
        for r in range(num_regimes):
            terms[r] = predicted[t, r] + (max(table[r, t] - top, _WORST) if top > -np.inf else 0.0)
        total = _log_sum(terms)
        scores[t] = top + total
        for r in range(num_regimes):
            filtered[t, r] = terms[r] - total
        for s in range(num_regimes):
            for r in range(num_regimes):
                terms[r] = filtered[t, r] + log_moves[r, s]
            predicted[t + 1, s] = _log_sum(terms)
    return predicted, filtered, scores


@compiled
def _draw_backwards(
    filtered: np.ndarray, log_moves: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    num_stages, num_regimes = filtered.shape
    path, terms = np.empty(num_stages, dtype=np.int8), np.empty(num_regimes)
    for t in range(num_stages - 1, -1, -1):
        for r in range(num_regimes):
            terms[r] = filtered[t, r] + (log_moves[r, path[t + 1]] if t + 1 < num_stages else 0.0)
        total, left = _log_sum(terms), uniforms[t]
        for r in range(num_regimes):
            if terms[r] > -np.inf and left >= 0:
                path[t] = r
                left -= np.exp(terms[r] - total)
    return path


@compiled
def _smooth_backwards(
    predicted: np.ndarray, filtered: np.ndarray, log_moves: np.ndarray
) -> np.ndarray:
    num_stages, num_regimes = filtered.shape
    probs = np.exp(filtered)
    for t in range(num_stages - 2, -1, -1):
        for r in range(num_regimes):
            probs[t, r] = 0.0
            for s in range(num_regimes):
                if probs[t + 1, s] > 0:
                    backward = filtered[t, r] + log_moves[r, s] - predicted[t + 1, s]
                    probs[t, r] += np.exp(backward) * probs[t + 1, s]
    return probs


def log_of(probabilities: np.ndarray) -> np.ndarray:
    """The logarithm, with no complaint about zeros."""
    with np.errstate(divide="ignore"):
        return np.log(probabilities)


def sample_paths(
    table: np.ndarray, transitions: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `recursions.sample_paths`."""
    first, parts = np.full(table.shape[1], -np.log(table.shape[1])), []
    for own, log_moves, own_uniforms in zip(table, log_of(transitions), uniforms, strict=True):
        predicted, filtered, scores = forward(own, log_moves, first)
        weights = np.exp(predicted[-1])
        path = _draw_backwards(filtered, log_moves, own_uniforms)
        parts.append((path, weights / weights.sum(), scores.sum()))
    paths, weights, log_likelihood = map(np.array, zip(*parts, strict=True))
    return paths, weights, log_likelihood


def smooth(table: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """As `recursions.smooth`."""
    first, total = np.full(table.shape[1], -np.log(table.shape[1])), np.zeros(table.shape[:0:-1])
    for own, log_moves in zip(table, log_of(transitions), strict=True):
        predicted, filtered, _ = forward(own, log_moves, first)
        total += _smooth_backwards(predicted, filtered, log_moves)
    return total
