"""NUTS on the Pyro model."""

import math
import threading
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import NUTS
from torch.distributions import biject_to, constraints

from botorch_regime.regimes.families.priors import as_double
from botorch_regime.regimes.hmm import starts
from botorch_regime.regimes.hmm.gibbs import ChainDraws, Chains, Gibbs, shares_of
from botorch_regime.regimes.hmm.pyro_model import PyroModel
from botorch_regime.regimes.hmm.starts import MIN_DRAWS
from botorch_regime.regimes.recursions import count_transitions

_NUM_CHAINS = 2
_COLD_WARMUP = 100
_WARM_WARMUP = 3
_LOCK = threading.Lock()  # Pyro's handlers and torch's generator belong to the whole process


class _Target:
    """The model's negative log posterior over one unconstrained vector."""

    def __init__(self, gibbs: Gibbs, concentration: np.ndarray) -> None:
        self.model = model = PyroModel(gibbs.emission, gibbs.series, concentration)
        self.size = size = len(concentration)
        self.maps = {name: biject_to(prior.support) for name, prior in model.priors.items()}
        self.maps.update(dict.fromkeys(model.moves, biject_to(constraints.simplex)))
        # The free values form a table with a row a regime: its λ, then its moves but the last.
        self.places: dict[str, tuple[int | slice, slice]] = {}
        end = 0
        for name, prior in model.priors.items():
            self.places[name] = slice(None), slice(end, end := end + prior.batch_shape[0])
        for name, (rows, targets) in model.moves.items():
            self.places[name] = rows, slice(end, end + len(targets) - 1)
        self.used = np.zeros((size, end + size - 1), dtype=bool)  # forbidden moves leave holes
        for place in self.places.values():
            self.used[place] = True

    def to_free(self, chains: Chains) -> np.ndarray:
        """Map ``... x R x k`` params and their transitions to ``... x R x width``."""
        free = np.zeros((*chains.params.shape[:-2], *self.used.shape))
        for name, place in self.places.items():
            if name in self.model.moves:
                rows, targets = self.model.moves[name]
                value = np.maximum(chains.transitions[..., rows, :][..., targets], 1e-12)
            else:
                value = chains.params[..., *place]
            free[..., *place] = self.maps[name].inv(as_double(value)).numpy()
        return free

    def from_free(self, free: np.ndarray) -> Chains:
        """Undo `to_free`."""
        sites = {
            name: self.maps[name](as_double(free[..., *place])).numpy()
            for name, place in self.places.items()
        }
        transitions = self.model.allowed * np.ones((*free.shape[:-1], 1))
        for name, (rows, targets) in self.model.moves.items():
            transitions[..., rows, :][..., targets] = sites[name]
        params = np.concatenate([sites[name] for name in self.model.priors], axis=-1)
        return Chains(self.model.numerics.canonical(params), transitions)

    def potential(self, free: torch.Tensor) -> torch.Tensor:
        sites, log_jacobian = {}, free.new_zeros(())
        for name, to_site in self.maps.items():
            part = free[self.places[name]]
            sites[name] = to_site(part)
            log_jacobian = log_jacobian + to_site.log_abs_det_jacobian(part, sites[name]).sum()
        trace = poutine.trace(poutine.condition(self.model, sites)).get_trace()
        return -trace.log_prob_sum() - log_jacobian


@torch.inference_mode(False)
def sample(
    gibbs: Gibbs,
    concentration: np.ndarray,
    num_samples: int,
    chains: Chains | None,
    tuning: dict[str, Any] | None,
) -> tuple[ChainDraws, dict[str, Any]]:
    """Run NUTS from ``chains`` with their ``tuning``, or find both if either is missing.

    Returns:
        The draws, and each chain's step size and scales for the next stage.
    """
    target = _Target(gibbs, concentration)
    cold = chains is None or tuning is None
    if chains is None or tuning is None:
        # NUTS cannot cross between modes, so Gibbs sweeps find the main one and its scales.
        chains = starts.search(gibbs, concentration, _NUM_CHAINS, chains)
        pilot = gibbs.run(chains, concentration, 60, 1)
        chains, scales = pilot.last, target.to_free(Chains(*pilot[:2])).std(axis=0)
        tuning = {"scales": scales, "step_sizes": np.full(_NUM_CHAINS, 0.3)}
    num_draws = max(MIN_DRAWS, math.ceil(num_samples / _NUM_CHAINS))
    origins = zip(target.to_free(chains), tuning["scales"], tuning["step_sizes"], strict=True)
    with (
        _LOCK,
        torch.random.fork_rng(devices=[]),
        torch.enable_grad(),
        pyro.validation_enabled(False),
        nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"),
    ):
        torch.default_generator.manual_seed(int(gibbs.rng.integers(2**63)))
        runs = [_run_chain(target, *origin, cold, num_draws) for origin in origins]
    free, step_sizes = zip(*runs, strict=True)
    kept = []
    for position in np.stack(free, axis=1):
        chains = target.from_free(position)
        paths, weights, log_likelihood = gibbs.draw_paths(chains)
        shares = shares_of(count_transitions(paths, target.size), weights)
        kept.append((*chains, weights, shares, log_likelihood))
    return ChainDraws.stack(kept), {**tuning, "step_sizes": np.array(step_sizes)}


def _run_chain(
    target: _Target,
    origin: np.ndarray,
    scales: np.ndarray,
    step_size: float,
    adapt: bool,
    num_draws: int,
) -> tuple[np.ndarray, float]:
    # Sampling in units of the posterior's scales stands in for a mass matrix, and keeps the
    # units and offset of the data out of the step size.
    shift, stretch, used = as_double(origin), as_double(scales), torch.from_numpy(target.used)

    def position(z: torch.Tensor) -> torch.Tensor:
        return shift + stretch * torch.zeros_like(shift).masked_scatter(used, z)

    kernel = NUTS(
        potential_fn=lambda state: target.potential(position(state["z"])),
        step_size=float(step_size),
        adapt_step_size=adapt,
        adapt_mass_matrix=False,
        max_tree_depth=7,
    )
    warmup = _COLD_WARMUP if adapt else _WARM_WARMUP
    state = kernel.initial_params = {"z": torch.zeros_like(shift[used])}
    kernel.setup(warmup)
    visited = []
    for _ in range(warmup + num_draws):
        state = kernel.sample(state)
        visited.append(position(state["z"].detach()).numpy())
    return np.array(visited[warmup:]), float(kernel.step_size)
