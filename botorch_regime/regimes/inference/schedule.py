"""How many Gibbs chains run, and for how long."""

from __future__ import annotations

import math

import numpy as np

from botorch_regime.data.series import Series
from botorch_regime.regimes.inference import diagnostics, starts
from botorch_regime.regimes.inference.gibbs import Chains, Draws, Gibbs

MIN_DRAWS = 12  # a chain, for R-hat to mean anything
_SHORT = 1_000  # stages; below this a sweep costs little more than its overhead


def num_chains(series: Series, num_samples: int) -> int:
    """Four chains, or more where they share the overhead of a sweep."""
    if series.num_stages > _SHORT:
        return 4
    return int(np.clip(num_samples // 128, 8, 64))


def sample_gibbs(
    gibbs: Gibbs, concentration: np.ndarray, num_samples: int, chains: Chains | None, stale: bool
) -> Draws:
    """Burn in, from ``chains`` unless they are ``stale``, and draw at least ``num_samples``."""
    count = num_chains(gibbs.series, num_samples)
    num_draws = max(MIN_DRAWS, math.ceil(num_samples / count))
    thin = 2 if gibbs.series.num_stages <= _SHORT else 1
    if chains is None or stale:
        chains = starts.search(gibbs, concentration, count, chains)
        if gibbs.series.num_stages <= _SHORT and num_draws <= 2 * MIN_DRAWS:
            thin *= 4  # beside the search, all but independent draws cost little
    else:
        chains = chains.take(np.arange(count) % len(chains.params))
        chains = gibbs.run(chains, concentration, 1, 3 * thin).last
    draws = gibbs.run(chains, concentration, num_draws, thin)
    # Overlapping regimes mix slowly. A search can afford to go on; a routine stage does so only
    # when it would otherwise have to warn.
    limit = diagnostics.R_HAT_LIMIT + (1 if stale else 12) / num_draws
    while thin < 9 and diagnostics.r_hat(diagnostics.label_free_traces(gibbs, draws)).max() > limit:
        thin *= 3
        draws = gibbs.run(draws.last, concentration, num_draws, thin)
    return draws
