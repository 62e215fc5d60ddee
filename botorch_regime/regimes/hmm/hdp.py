"""The hidden Markov model with an unknown number of regimes.

It runs the weak-limit blocked Gibbs sampler of the sticky HDP-HMM (Fox et al., 2011). With ``L``
states, global weights ``beta`` and stickiness ``kappa``:

    beta ~ Dirichlet(gamma / L, ...)        row j ~ Dirichlet(alpha * beta + kappa * e_j)

and ``alpha`` and ``gamma`` are Gamma(5, 1).
"""

from __future__ import annotations

import logging
import math
from typing import NamedTuple

import numpy as np

from botorch_regime.checks import check_choice, read_count
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.hmm import starts
from botorch_regime.regimes.hmm.gibbs import ChainDraws, Chains, Gibbs, draw_dirichlet
from botorch_regime.regimes.hmm.labels import permute, permute_transitions
from botorch_regime.regimes.hmm.markov import MAX_REGIMES, MarkovModel, SamplerState, earlier_chains
from botorch_regime.regimes.recursions import count_transitions

logger = logging.getLogger(__name__)

_NUM_CHAINS = 8
_COLD_SWEEPS = 80
_WARM_SWEEPS = 5
_COUNTED_SWEEPS = 13
_SHAPE = 5.0
_RATE = 1.0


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
        self.max_regimes = read_count(max_regimes, "max_regimes", 1, MAX_REGIMES)
        super().__init__(emission, strays)
        if not 0 <= stickiness < math.inf:
            raise ValueError(f"stickiness must be finite and not negative, got {stickiness}.")
        check_choice(count_rule, "count_rule", ("merge", "paper"))
        self.stickiness = float(stickiness)
        self.count_rule = count_rule

    def __repr__(self) -> str:
        return f"HDPHMM({self.emission!r}, max_regimes={self.max_regimes})"

    def sample_chains(
        self, gibbs: Gibbs, num_samples: int, resume: SamplerState, stale: bool
    ) -> tuple[ChainDraws, SamplerState]:
        states, counts = self._run_hdp(gibbs, resume, stale)
        chains = earlier_chains(gibbs, resume)
        commonest = int(np.bincount(counts).argmax())
        if self.count_rule == "paper":
            merged = None
            count = commonest
            largest = int(counts.max())
        else:
            merged = merge_down(gibbs, states.finite, self.stickiness)
            count = merged.params.shape[1]
            largest = max(commonest, count + 1)
        if chains is None or chains.params.shape[1] != count:
            logger.info("%d regime(s) after %d stages.", count, gibbs.series.num_stages)
            chains = merged
            stale = True
        concentration = concentration_for(count, self.stickiness)
        draws = starts.sample_gibbs(gibbs, concentration, num_samples, chains, stale)
        return draws, {"hdp": states._asdict(), "cap": min(largest + 1, self.max_regimes)}

    def _run_hdp(
        self, gibbs: Gibbs, resume: SamplerState, stale: bool
    ) -> tuple[HDPChains, np.ndarray]:
        """The chains' last states, and the number of heavy global weights in each draw."""
        cap = min(resume.get("cap", self.max_regimes), self.max_regimes)
        if stale or "hdp" not in resume:
            # Several regimes may have arrived at once, so the default rule lifts the cap again.
            cap = cap if self.count_rule == "paper" else self.max_regimes
            concentration = concentration_for(cap, self.stickiness)
            states = HDPChains.around(starts.fresh_chains(gibbs, concentration, _NUM_CHAINS))
            burn_in = _COLD_SWEEPS
        else:
            states = resize(gibbs, HDPChains(**resume["hdp"]), cap)
            burn_in = _WARM_SWEEPS
        threshold = 1 / math.sqrt(gibbs.series.num_stages)
        counts = []
        for _ in range(burn_in + _COUNTED_SWEEPS):
            states = sweep(gibbs, states, self.stickiness)
            counts.append(np.maximum((states.beta >= threshold).sum(axis=1), 1))
        return states, np.concatenate(counts[burn_in:])


class HDPChains(NamedTuple):
    """The state of a batch of ``B`` chains with ``L`` states."""

    params: np.ndarray  # B x L x k
    transitions: np.ndarray  # B x L x L
    beta: np.ndarray  # B x L
    alpha: np.ndarray  # B
    gamma: np.ndarray  # B

    @classmethod
    def around(cls, chains: Chains) -> HDPChains:
        """Add even global weights, and concentrations at their prior mean."""
        batch, size = chains.params.shape[:2]
        mean = np.full(batch, _SHAPE / _RATE)
        return cls(*chains, np.full((batch, size), 1 / size), mean, mean)

    @property
    def finite(self) -> Chains:
        """The chains as those of a model with ``L`` regimes."""
        return Chains(self.params, self.transitions)


def resize(gibbs: Gibbs, chains: HDPChains, size: int) -> HDPChains:
    """Drop the states of least global weight, or add empty ones, to have ``size``."""
    order = np.argsort(-chains.beta, axis=1)[:, :size]
    extra = size - order.shape[1]
    transitions = permute_transitions(chains.transitions, order)
    transitions = np.pad(transitions, [(0, 0), (0, extra), (0, extra)], constant_values=1e-3)
    beta = np.pad(permute(chains.beta, order), [(0, 0), (0, extra)], constant_values=1e-2)
    params = [gibbs.admit(permute(chains.params, order)), gibbs.typical_params(len(order), extra)]
    return chains._replace(
        params=np.concatenate(params, axis=1),
        transitions=transitions / transitions.sum(axis=-1, keepdims=True),
        beta=beta / beta.sum(axis=-1, keepdims=True),
    )


def sweep(gibbs: Gibbs, chains: HDPChains, kappa: float) -> HDPChains:
    """Update everything once."""
    paths = gibbs.draw_paths(chains.finite)[0]
    counts = count_transitions(paths, chains.beta.shape[1])
    chains = draw_hdp_transitions(chains, counts, kappa, gibbs.rng)
    return chains._replace(params=gibbs.draw_params(chains.params, paths))


def draw_hdp_transitions(
    chains: HDPChains, counts: np.ndarray, kappa: float, rng: np.random.Generator
) -> HDPChains:
    """Update the concentrations, ``beta`` and the rows, given ``B x L x L`` transition counts."""
    size = chains.beta.shape[1]
    sticky = kappa * np.eye(size)
    shared = np.maximum(chains.alpha[:, None, None] * chains.beta[:, None], 1e-300)
    # Tables of the Chinese restaurant franchise, less those that stickiness accounts for.
    tables = rng.binomial(_count_tables(counts, shared + sticky, rng), shared / (shared + sticky))
    dishes = tables.sum(axis=1)
    alpha = _draw_concentration(chains.alpha + kappa, counts.sum(axis=2), dishes.sum(axis=1), rng)
    # Seating the tables once more makes gamma's update exact for finite L.
    top_tables = _count_tables(dishes, chains.gamma[:, None] / size, rng).sum(axis=1)
    gamma = _draw_concentration(chains.gamma, dishes.sum(axis=1, keepdims=True), top_tables, rng)
    beta = draw_dirichlet(gamma[:, None] / size + dishes, rng)
    rows = draw_dirichlet(alpha[:, None, None] * beta[:, None] + sticky + counts, rng)
    return HDPChains(chains.params, rows, beta, alpha, gamma)


def _count_tables(
    customers: np.ndarray, concentration: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The tables that ``customers`` fill in a Chinese restaurant, entry by entry."""
    sizes = customers.astype(np.int64).ravel()
    owners = np.repeat(np.arange(len(sizes)), sizes)
    seated = np.arange(len(owners)) - (np.cumsum(sizes) - sizes)[owners]
    mass = np.broadcast_to(concentration, customers.shape).ravel()[owners]
    opens = rng.random(len(owners)) * (mass + seated) <= mass
    return np.bincount(owners[opens], minlength=len(sizes)).reshape(customers.shape)


def _draw_concentration(
    total_mass: np.ndarray, customers: np.ndarray, tables: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The auxiliary-variable update, given each restaurant's ``customers`` (``B x J``)."""
    auxiliary = rng.beta(total_mass[:, None], np.maximum(customers, 1))
    logs = np.where(customers > 0, np.log(np.maximum(auxiliary, 1e-300)), 0.0)
    return rng.gamma(_SHAPE + tables, 1 / (_RATE - logs.sum(axis=1)))


def concentration_for(num_regimes: int, stickiness: float) -> np.ndarray:
    """The Dirichlet prior of the rows once the number of regimes is fixed."""
    return 1 + stickiness * np.eye(num_regimes)


def merge_down(gibbs: Gibbs, chains: Chains, stickiness: float) -> Chains:
    """Merge states one at a time; return the chains of the count with the best score.

    The HDP readily splits one regime into near copies, each with a fair global weight, so a
    threshold on those weights counts too many. It also misses a new regime until that has been
    entered several times. What sets a real regime apart is that the likelihood falls when it is
    merged away.

    The score is the mean log-likelihood less a penalty for each parameter, as in the Bayesian
    information criterion.
    """
    best = chains
    best_score = -np.inf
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
            best = chains
            best_score = score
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
