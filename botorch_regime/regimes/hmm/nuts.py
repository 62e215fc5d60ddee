"""NUTS on a Pyro program: `PyroModel`, or a subclass's own `pyro_model`."""

import math
import threading
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import NUTS, TraceEnum_ELBO
from pyro.infer.autoguide import init_to_median
from pyro.infer.mcmc.util import initialize_model

from botorch_regime.regimes.families.priors import as_double
from botorch_regime.regimes.hmm import starts
from botorch_regime.regimes.hmm.gibbs import ChainDraws, Chains, Gibbs, shares_of
from botorch_regime.regimes.hmm.pyro_model import PyroModel
from botorch_regime.regimes.recursions import count_transitions

Program = Callable[[], object]

_NUM_CHAINS = 2
_COLD_WARMUP = 100
_WARM_WARMUP = 3
_LOCK = threading.Lock()  # Pyro's handlers and torch's generator belong to the whole process


class _Target:
    """A program's negative log posterior, over one vector of all its free values.

    Attributes:
        typical: That vector at the priors' medians.
    """

    def __init__(self, standard: PyroModel, program: Program) -> None:
        self._standard = standard
        self._program = program
        self._typical, self._potential, self._to_free, self._trace = initialize_model(
            program, init_strategy=init_to_median
        )
        self.typical = self._flattened(self._typical)
        for name in (*standard.priors, *standard.moves):
            if name not in self._trace.nodes:
                raise ValueError(
                    f"`pyro_model` has no site {name!r}, from which the forecast is read. Sample "
                    "it, or name its value with `pyro.deterministic`."
                )

    def _flattened(self, free: dict[str, torch.Tensor]) -> np.ndarray:
        return np.concatenate([free[name].detach().numpy().ravel() for name in self._typical])

    def _by_site(self, vector: torch.Tensor) -> dict[str, torch.Tensor]:
        parts = vector.split([like.numel() for like in self._typical.values()])
        pairs = zip(self._typical.items(), parts, strict=True)
        return {name: part.reshape(like.shape).to(like) for (name, like), part in pairs}

    def potential(self, vector: torch.Tensor) -> torch.Tensor:
        return self._potential(self._by_site(vector))

    def vector_of(
        self, params: np.ndarray, transitions: np.ndarray, rest: np.ndarray
    ) -> np.ndarray:
        """One chain's state. `rest` has the sites that it lacks, or that do not admit its value."""
        free = self._by_site(as_double(rest))
        for name, value in self._standard.sites_of(params, transitions).items():
            if name in free and value.shape == self._trace.nodes[name]["value"].shape:
                found = self._to_free[name](value)
                free[name] = found if found.isfinite().all() else free[name]
        return self._flattened(free)

    def _at(self, vector: np.ndarray) -> Program:
        free = self._by_site(as_double(vector))
        values = {name: self._to_free[name].inv(value) for name, value in free.items()}
        return poutine.condition(self._program, values)

    def chains_at(self, vectors: np.ndarray) -> Chains:
        """The parameters and transitions of each chain."""
        traces = [poutine.trace(self._at(vector)).get_trace() for vector in vectors]
        draws = [self._standard.read(trace.nodes) for trace in traces]
        return Chains(*map(np.stack, zip(*draws, strict=True)))

    def last_regime(self, vector: np.ndarray) -> np.ndarray | None:
        """The chances of the last stage's regimes; None if the program has no site for it."""
        site = f"regime_{self._standard.num_stages - 1}"
        if site not in self._trace.nodes:
            return None
        regimes = torch.arange(len(self._standard.allowed))
        given = (poutine.condition(self._at(vector), {site: regime}) for regime in regimes)
        nodes = self._trace.nodes.values()
        dims = [plate.dim or 0 for node in nodes for plate in node.get("cond_indep_stack", ())]
        elbo = TraceEnum_ELBO(max_plate_nesting=-min(dims, default=0))
        losses = as_double([elbo.loss(each, lambda: None) for each in given])
        return (-losses).softmax(0).numpy()


@torch.inference_mode(False)
def sample(
    gibbs: Gibbs,
    concentration: np.ndarray,
    own: Program | None,
    num_samples: int,
    chains: Chains | None,
    tuning: dict[str, Any],
) -> tuple[ChainDraws, dict[str, Any]]:
    """Run NUTS from ``chains`` with their ``tuning``, or find both if there is none that fits.

    Returns:
        The draws, and each chain's step size, scales and position for the next stage.
    """
    with (
        _LOCK,
        torch.random.fork_rng(devices=[]),
        torch.enable_grad(),
        pyro.validation_enabled(False),
        nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"),
    ):
        torch.default_generator.manual_seed(int(gibbs.rng.integers(2**63)))
        standard = PyroModel(gibbs.emission, gibbs.series, concentration)
        target = _Target(standard, own or standard)
        is_cold = np.shape(tuning.get("positions", ())) != (_NUM_CHAINS, len(target.typical))
        if chains is None or is_cold:
            chains, tuning = _pilot(target, gibbs, concentration, chains)
        num_draws = max(starts.MIN_DRAWS, math.ceil(num_samples / _NUM_CHAINS))
        runs = []
        for i in range(_NUM_CHAINS):
            origin = target.vector_of(
                chains.params[i], chains.transitions[i], tuning["positions"][i]
            )
            pace = tuning["scales"][i], tuning["step_sizes"][i]
            runs.append(_run_chain(target, origin, *pace, is_cold, own is not None, num_draws))
        visited, scales, step_sizes = map(np.array, zip(*runs, strict=True))
        draws = ChainDraws.stack([_draw(target, gibbs, each) for each in visited.swapaxes(0, 1)])
    return draws, {"scales": scales, "step_sizes": step_sizes, "positions": visited[:, -1]}


def _pilot(
    target: _Target, gibbs: Gibbs, concentration: np.ndarray, chains: Chains | None
) -> tuple[Chains, dict[str, Any]]:
    """NUTS cannot cross between modes, so Gibbs sweeps find the main one and its scales."""
    chains = starts.search(gibbs, concentration, _NUM_CHAINS, chains)
    pilot = gibbs.run(chains, concentration, 60, 1)
    scales = []
    for params, transitions in zip(*(part.swapaxes(0, 1) for part in pilot[:2]), strict=True):
        sweeps = zip(params, transitions, strict=True)
        vectors = np.array([target.vector_of(*sweep, target.typical) for sweep in sweeps])
        scales.append(np.where(np.ptp(vectors, axis=0) > 0, vectors.std(axis=0), 1.0))
    positions = np.tile(target.typical, (_NUM_CHAINS, 1))
    return pilot.last, {"scales": scales, "step_sizes": [0.3] * _NUM_CHAINS, "positions": positions}


def _run_chain(
    target: _Target,
    origin: np.ndarray,
    scales: np.ndarray,
    step_size: float,
    is_cold: bool,
    is_own: bool,
    num_draws: int,
) -> tuple[np.ndarray, np.ndarray, float]:
    """The draws, and the scales and step size to go on with."""
    # Sampling in units of the posterior's scales stands in for a mass matrix, and keeps the units
    # of the data out of the step size. The pilot's scales may not be those of a user's own model.
    shift = as_double(origin)
    stretch = as_double(scales)
    kernel = NUTS(
        potential_fn=lambda state: target.potential(shift + stretch * state["z"]),
        step_size=float(step_size),
        adapt_step_size=is_cold,
        adapt_mass_matrix=is_cold and is_own,
        max_tree_depth=7,
    )
    warmup = _COLD_WARMUP * (1 + is_own) if is_cold else _WARM_WARMUP
    state = kernel.initial_params = {"z": torch.zeros_like(shift)}
    kernel.setup(warmup)
    visited = []
    for _ in range(warmup + num_draws):
        state = kernel.sample(state)
        visited.append(origin + scales * state["z"].detach().numpy())
    learned = kernel.inverse_mass_matrix["z",].sqrt().numpy()
    return np.array(visited[warmup:]), scales * learned, float(kernel.step_size)


def _draw(target: _Target, gibbs: Gibbs, vectors: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fields of `ChainDraws`, at one step of all the chains."""
    chains = target.chains_at(vectors)
    paths, weights, log_likelihood = gibbs.draw_paths(chains)
    for i, vector in enumerate(vectors):
        if (last := target.last_regime(vector)) is not None:
            weights[i] = last @ chains.transitions[i]
    shares = shares_of(count_transitions(paths, weights.shape[-1]), weights)
    return *chains, weights, shares, log_likelihood
