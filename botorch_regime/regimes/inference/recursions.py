"""The recursions of a hidden Markov chain, over a table of log-likelihoods.

They know no family. With ``S_t`` the regime of stage ``t`` and ``x_t`` its data:

    table[b, r, t]       = log p(x_t | S_t = r), zero for a missing stage
    transitions[b, r, s] = P(S_t+1 = s | S_t = r)

for each member ``b`` of a batch of chains or draws. The first regime is uniform.
"""

from __future__ import annotations

import numpy as np

from botorch_regime.jit import compiled
from botorch_regime.regimes.inference import log_recursions

# Every regime keeps this much probability, so that no stage is impossible under all that remain.
_FLOOR = 1e-150


@compiled
def _forward(
    table: np.ndarray,
    transitions: np.ndarray,
    filtered: np.ndarray,
    normalise: np.bool_,
    unroll: tuple[int, ...],
) -> tuple[np.ndarray, float]:
    """Fill in P(S_t | x_1..t), up to a factor a stage unless asked to ``normalise``.

    Returns:
        P(S_T+1 | x_1..T) and log p(x_1..T).
    """
    num_regimes, num_stages = len(unroll) or len(table), table.shape[1]
    # A pass of its own lets the exponentials overlap, which the recursion would serialise.
    tops = np.empty(num_stages)
    for t in range(num_stages):
        top = table[0, t]
        for r in range(1, num_regimes):
            top = max(top, table[r, t])
        tops[t] = top
        for r in range(num_regimes):
            gap = table[r, t] - top
            filtered[t, r] = np.exp(max(gap, -700.0)) if top > -np.inf else 1.0
    predicted = np.full(num_regimes, 1.0 / num_regimes)
    log_scale, total = 0.0, 1.0
    for t in range(num_stages):
        log_scale += tops[t]
        total = 0.0
        for r in range(num_regimes):
            filtered[t, r] *= predicted[r]
            total += filtered[t, r]
        if total < 1e-20 or normalise:  # normalising at every stage would cost a third more
            log_scale += np.log(total)
            for r in range(num_regimes):
                filtered[t, r] /= total
            total = 1.0
        for s in range(num_regimes):
            mass = _FLOOR
            for r in range(num_regimes):
                mass += filtered[t, r] * transitions[r, s]
            predicted[s] = mass
    return predicted / predicted.sum(), log_scale + np.log(total)


def sample_paths(
    table: np.ndarray, transitions: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Draw S_1..T given x_1..T by forward filtering and backward sampling.

    Returns:
        The paths, ``B x T``; P(S_T+1 | x_1..T), ``B x R``; and log p(x_1..T), ``B``.
    """
    if not transitions.all():
        return log_recursions.sample_paths(table, transitions, uniforms)
    # The length of a tuple is part of its type, so the compiler unrolls the loops over regimes,
    # which halves the time. Each length is compiled apart, hence only for the usual ones.
    num_regimes = table.shape[1]
    unroll = (0,) * num_regimes if 2 <= num_regimes <= 4 else ()
    return _sample_paths(table, transitions, uniforms, unroll)


@compiled
def _sample_paths(
    table: np.ndarray, transitions: np.ndarray, uniforms: np.ndarray, unroll: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    batch, num_regimes, num_stages = len(table), len(unroll) or table.shape[1], table.shape[2]
    paths = np.empty((batch, num_stages), dtype=np.int8)
    weights = np.empty((batch, num_regimes))
    log_likelihood = np.empty(batch)
    filtered = np.empty((num_stages, num_regimes))
    cumulative = np.empty(num_regimes)
    into = np.ones((num_regimes + 1, num_regimes))  # the extra row serves the last stage
    for b in range(batch):
        ahead, log_likelihood[b] = _forward(
            table[b], transitions[b], filtered, np.bool_(False), unroll
        )
        for r in range(num_regimes):  # array assignments would triple the time to compile
            weights[b, r] = ahead[r]
            for s in range(num_regimes):
                into[s, r] = transitions[b, r, s]
        regime = num_regimes
        for t in range(num_stages - 1, -1, -1):
            total = 0.0
            for r in range(num_regimes):
                total += filtered[t, r] * into[regime, r]
                cumulative[r] = total
            regime = 0
            for r in range(num_regimes - 1):
                regime += cumulative[r] <= uniforms[b, t] * total
            paths[b, t] = regime
    return paths, weights, log_likelihood


def smooth(table: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return P(S_t | x_1..T), ``T x R``, summed over the batch."""
    return (_smooth if transitions.all() else log_recursions.smooth)(table, transitions)


@compiled
def _smooth(table: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    batch, num_regimes, num_stages = table.shape
    total = np.zeros((num_stages, num_regimes))
    probs = np.empty((num_stages, num_regimes))
    earlier = np.empty(num_regimes)
    for b in range(batch):
        _forward(table[b], transitions[b], probs, np.bool_(True), ())
        for t in range(num_stages - 2, -1, -1):
            earlier[:] = 0.0
            for s in range(num_regimes):
                predicted = _FLOOR
                for r in range(num_regimes):
                    predicted += probs[t, r] * transitions[b, r, s]
                for r in range(num_regimes):
                    backward = probs[t, r] * (transitions[b, r, s] + _FLOOR) / predicted
                    earlier[r] += backward * probs[t + 1, s]
            probs[t] = earlier
        total += probs
    return total


@compiled
def count_transitions(paths: np.ndarray, num_regimes: int) -> np.ndarray:
    """Count the moves from each regime to each, ``B x R x R``."""
    counts = np.zeros((len(paths), num_regimes, num_regimes))
    for b in range(len(paths)):
        for t in range(1, paths.shape[1]):
            counts[b, paths[b, t - 1], paths[b, t]] += 1.0
    return counts
