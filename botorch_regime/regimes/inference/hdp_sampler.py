"""The weak-limit blocked Gibbs sampler of the sticky HDP-HMM (Fox et al., 2011).

With ``L`` states, global weights ``beta`` and stickiness ``kappa``:

    beta ~ Dirichlet(gamma / L, ...)        row j ~ Dirichlet(alpha * beta + kappa * e_j)

and ``alpha`` and ``gamma`` are Gamma(5, 1).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_regime.regimes.inference.gibbs import Chains, Gibbs, draw_dirichlet
from botorch_regime.regimes.inference.labels import permute
from botorch_regime.regimes.inference.recursions import count_transitions

_SHAPE, _RATE = 5.0, 1.0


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
    transitions = np.take_along_axis(permute(chains.transitions, order), order[:, None], axis=2)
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
    chains = draw_transitions(chains, counts, kappa, gibbs.rng)
    return chains._replace(params=gibbs.draw_params(chains.params, paths))


def draw_transitions(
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
