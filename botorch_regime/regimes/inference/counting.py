"""Count the regimes in a draw of the HDP-HMM by merging the states that the data cannot part.

The HDP readily splits one regime into near copies, each with a fair global weight, so a threshold
on those weights counts too many. A threshold also misses a new regime until it has been entered
several times. What sets a real regime apart is that the likelihood falls when it is merged away.
"""

from __future__ import annotations

import numpy as np

from botorch_regime.regimes.inference import starts
from botorch_regime.regimes.inference.gibbs import Chains, Gibbs, draw_dirichlet
from botorch_regime.regimes.inference.labels import permute
from botorch_regime.regimes.inference.recursions import count_transitions


def concentration_for(num_regimes: int, stickiness: float) -> np.ndarray:
    """The Dirichlet prior of the rows once the number of regimes is fixed."""
    return 1 + stickiness * np.eye(num_regimes)


def merge_down(gibbs: Gibbs, chains: Chains, stickiness: float) -> Chains:
    """Merge states one at a time; return the chains of the count with the best score.

    The score is the mean log-likelihood less a penalty for each parameter, as in the Bayesian
    information criterion.
    """
    best, best_score = chains, -np.inf
    observed = np.count_nonzero(np.diff(gibbs.series.offsets))
    # The mean over draws is already half a unit a parameter below the maximum.
    price = max(0.5 * np.log(observed / (2 * np.pi)), 0.75)
    size = chains.params.shape[2]
    for count in range(chains.params.shape[1], 0, -1):
        concentration = concentration_for(count, stickiness)
        if count < chains.params.shape[1]:
            chains = _merge_closest(gibbs, chains, concentration)
        draws = gibbs.run(chains, concentration, 8, 1)
        fit = draws.log_likelihood[3:].mean(axis=0)
        kept = starts.survivors(fit, chains, len(fit))
        chains = draws.last.take(kept)
        score = fit[kept].mean() - price * count * (size + count - 1)
        if score >= best_score:
            best, best_score = chains, score
    return best


def _merge_closest(gibbs: Gibbs, chains: Chains, concentration: np.ndarray) -> Chains:
    """In each chain, hand the stages of one state to the state that explains them next best."""
    batch, size = chains.params.shape[:2]
    paths = gibbs.draw_paths(chains)[0]
    explained = np.empty((batch, size, size))  # [b, i, j]: the stages of i, under state j
    for part, table in gibbs.likelihood.tables(chains.params):
        members = paths[part, None] == np.arange(size)[:, None]
        explained[part] = members @ np.maximum(table, -1e200).transpose(0, 2, 1)
    loss = np.diagonal(explained, axis1=1, axis2=2)[..., None] - explained
    loss[:, np.arange(size), np.arange(size)] = np.inf
    gone, heir = np.divmod(loss.reshape(batch, -1).argmin(axis=1)[:, None], size)
    paths = np.where(paths == gone, heir, paths)
    paths = (paths - (paths > gone)).astype(np.int8)
    remaining = np.arange(size - 1) + (np.arange(size - 1) >= gone)
    params = gibbs.draw_params(permute(chains.params, remaining), paths, far=True)
    counts = count_transitions(paths, size - 1)
    return Chains(params, draw_dirichlet(concentration + counts, gibbs.rng))
