"""The hidden Markov model with an unknown number of regimes."""

from __future__ import annotations

import logging
import math
from typing import Any

import numpy as np

from botorch_regime.checks import read_count
from botorch_regime.regimes import checks
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.inference import counting, hdp_sampler, starts
from botorch_regime.regimes.inference.gibbs import Draws, Gibbs
from botorch_regime.regimes.inference.hdp_sampler import HDPChains
from botorch_regime.regimes.inference.schedule import sample_gibbs
from botorch_regime.regimes.markov import MarkovModel
from botorch_regime.regimes.record import SamplerState

logger = logging.getLogger(__name__)

_NUM_CHAINS = 8
_COLD_SWEEPS, _WARM_SWEEPS, _COUNTED_SWEEPS = 80, 5, 13


class HDPHMM(MarkovModel):
    """Inputs that switch between an unknown number of regimes.

    Each fit samples a hierarchical Dirichlet process HMM, reads the number of regimes from its
    draws, and returns the posterior of a `RegimeHMM` with that many. From one stage to the next
    the sampler's cap on states moves to one more than the largest count that it saw.

    Example:
        >>> counts = np.random.default_rng(0).poisson(np.repeat([4, 30, 4, 30], 20))
        >>> HDPHMM(Poisson()).fit(counts, seed=0).num_regimes
        2

    Args:
        emission: The family of the inputs within a regime.
        max_regimes: The first cap, and the most that it can grow back to; up to 30.
        stickiness: The extra prior count on staying in a regime. Zero is the plain HDP-HMM;
            10 or more says that regimes persist.
        count_rule: ``"merge"`` merges states for as long as the likelihood does not justify
            keeping them apart. ``"paper"`` takes the most frequent number of global weights of
            at least ``1 / sqrt(stages)``, which tends to count too many.
        strays: ``"skip"`` treats a lone value far from all the others as missing, and names it in
            a warning. ``"keep"`` fits every value.
    """

    saved_settings = ("max_regimes", "stickiness", "count_rule", "strays")

    def __init__(
        self,
        emission: Emission,
        max_regimes: int = 10,
        *,
        stickiness: float = 0.0,
        count_rule: str = "merge",
        strays: str = "skip",
    ) -> None:
        self.max_regimes = read_count(max_regimes, "max_regimes", 1, checks.MAX_REGIMES)
        super().__init__(emission, strays)
        if not 0 <= stickiness < math.inf:
            raise ValueError(f"stickiness must be finite and not negative, got {stickiness}.")
        if count_rule not in ("merge", "paper"):
            raise ValueError(f"count_rule must be 'merge' or 'paper', got {count_rule!r}.")
        self.stickiness, self.count_rule = float(stickiness), count_rule

    def __repr__(self) -> str:
        return f"HDPHMM({self.emission!r}, max_regimes={self.max_regimes})"

    @property
    def most_regimes(self) -> int:
        return self.max_regimes

    def sample_chains(
        self, gibbs: Gibbs, num_samples: int, resume: SamplerState | None, stale: bool
    ) -> tuple[Draws, dict[str, Any]]:
        states, counts = self._run_hdp(gibbs, resume, stale)
        chains = None if resume is None else resume.chains_for(gibbs)
        largest = int(counts.max())
        if self.count_rule == "paper":
            merged, count = None, int(np.bincount(counts).argmax())
        else:
            merged = counting.merge_down(gibbs, states.finite, self.stickiness)
            count = merged.params.shape[1]
            largest = max(int(np.bincount(counts).argmax()), count + 1)
        if chains is None or chains.params.shape[1] != count:
            logger.info("%d regime(s) after %d stages.", count, gibbs.series.num_stages)
            chains, stale = merged, True
        concentration = counting.concentration_for(count, self.stickiness)
        draws = sample_gibbs(gibbs, concentration, num_samples, chains, stale)
        return draws, {"hdp": states._asdict(), "cap": min(largest + 1, self.max_regimes)}

    def _run_hdp(
        self, gibbs: Gibbs, resume: SamplerState | None, stale: bool
    ) -> tuple[HDPChains, np.ndarray]:
        """The chains' last states, and the number of heavy global weights in each draw."""
        earlier = resume.extras if resume is not None and "hdp" in resume.extras else None
        cap = self.max_regimes if earlier is None else min(earlier["cap"], self.max_regimes)
        if earlier is None or stale:
            # Several regimes may have arrived at once, so the default rule lifts the cap again.
            cap = cap if self.count_rule == "paper" else self.max_regimes
            concentration = counting.concentration_for(cap, self.stickiness)
            states = HDPChains.around(starts.fresh_chains(gibbs, concentration, _NUM_CHAINS))
            burn_in = _COLD_SWEEPS
        else:
            states = hdp_sampler.resize(gibbs, HDPChains(**earlier["hdp"]), cap)
            burn_in = _WARM_SWEEPS
        threshold, counts = 1 / math.sqrt(gibbs.series.num_stages), []
        for _ in range(burn_in + _COUNTED_SWEEPS):
            states = hdp_sampler.sweep(gibbs, states, self.stickiness)
            counts.append(np.maximum((states.beta >= threshold).sum(axis=1), 1))
        return states, np.concatenate(counts[burn_in:])
