"""The recursions of a hidden Markov chain, over a table of log-likelihoods.

They know no family. With ``S_t`` the regime of stage ``t`` and ``x_t`` its data:

    table[b, r, t]       = log p(x_t | S_t = r), zero for a missing stage
    transitions[b, r, s] = P(S_t+1 = s | S_t = r)

for each member ``b`` of a batch of chains or draws. The first regime is uniform.

The sampler's inner loop works in probabilities, which is quick. That keeps a sliver of probability
on every regime, through which data that are unlikely enough would make a forbidden move. So chains
with forbidden moves work in logs, as does everything outside that loop.
"""

import numpy as np

from botorch_regime.jit import compiled

# Every regime keeps this much probability, so that no stage is impossible under all that remain.
_FLOOR = 1e-150
_WORST = -1e12  # stands for an impossible stage, so that some path always remains


@compiled
def _forward(
    table: np.ndarray, transitions: np.ndarray, filtered: np.ndarray, unroll: tuple[int, ...]
) -> tuple[np.ndarray, float]:
    """Fill in P(S_t | x_1..t), up to a factor a stage.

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
        if total < 1e-20:  # normalising at every stage would cost a third more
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
        return _sample_paths_in_logs(table, transitions, uniforms)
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
        ahead, log_likelihood[b] = _forward(table[b], transitions[b], filtered, unroll)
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


@compiled
def count_transitions(paths: np.ndarray, num_regimes: int) -> np.ndarray:
    """Count the moves from each regime to each, ``B x R x R``."""
    counts = np.zeros((len(paths), num_regimes, num_regimes))
    for b in range(len(paths)):
        for t in range(1, paths.shape[1]):
            counts[b, paths[b, t - 1], paths[b, t]] += 1.0
    return counts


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
def forward_in_logs(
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


def _sample_paths_in_logs(
    table: np.ndarray, transitions: np.ndarray, uniforms: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `sample_paths`, for chains with forbidden moves."""
    first, parts = np.full(table.shape[1], -np.log(table.shape[1])), []
    for own, log_moves, own_uniforms in zip(table, log_of(transitions), uniforms, strict=True):
        predicted, filtered, scores = forward_in_logs(own, log_moves, first)
        weights = np.exp(predicted[-1])
        path = _draw_backwards(filtered, log_moves, own_uniforms)
        parts.append((path, weights / weights.sum(), scores.sum()))
    paths, weights, log_likelihood = map(np.array, zip(*parts, strict=True))
    return paths, weights, log_likelihood


def smooth(table: np.ndarray, transitions: np.ndarray) -> np.ndarray:
    """Return P(S_t | x_1..T), ``T x R``, summed over the batch."""
    first, total = np.full(table.shape[1], -np.log(table.shape[1])), np.zeros(table.shape[:0:-1])
    for own, log_moves in zip(table, log_of(transitions), strict=True):
        predicted, filtered, _ = forward_in_logs(own, log_moves, first)
        total += _smooth_backwards(predicted, filtered, log_moves)
    return total
