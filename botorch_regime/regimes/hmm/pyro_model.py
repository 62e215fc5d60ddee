"""The hidden Markov model as a Pyro program. It defines the posterior of both samplers."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.util import broadcast_shape
from pyro.ops.indexing import Vindex

from botorch_regime.data.series import Series
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.numerics import numerics_of
from botorch_regime.regimes.families.priors import as_double
from botorch_regime.regimes.hmm.labels import first_regimes

_FORBIDDEN = -1e30  # the log of zero, but with a gradient


class PyroModel:
    """The model of one series; calling it runs the program, under any plates of the caller's.

    Attributes:
        priors: The prior of each of the family's sites, for one regime.
        moves: For each site of transition probabilities, the entries of the matrix that it fills.
    """

    def __init__(self, emission: Emission, series: Series, concentration: np.ndarray) -> None:
        self.numerics = numerics_of(emission)
        self.num_stages = series.num_stages
        self.concentration = as_double(concentration)
        self.allowed = concentration > 0
        first = first_regimes(concentration)
        chances = as_double(np.ones(len(concentration)) if first is None else first)
        self._log_first = (chances / chances.sum()).log().clamp(min=_FORBIDDEN)
        bound = zip(emission.parameters, self.numerics.bind_priors(series), strict=True)
        self.priors = {name: prior.to_torch() for name, prior in bound if prior.lower.size}
        self.moves = _transition_sites(self.allowed)
        self.stages = torch.from_numpy(series.stages)
        missing = np.isnan(series.values)
        self.observed = torch.from_numpy(~missing)
        # Gaps are masked, but must hold valid values or their gradients would be NaN.
        self.values = as_double(np.where(missing, np.nanmax(series.values, axis=0), series.values))

    def __call__(self, regime_sites: bool = False) -> None:
        table = self._log_densities()
        log_moves = self._log_moves(table)
        if regime_sites:
            self._visit_regimes(table, log_moves)
        elif len(self.allowed) == 1:
            pyro.factor("data", table.sum((-2, -1)))
        elif self.allowed.all():
            pyro.factor("data", _log_likelihood(table, log_moves))
        else:
            pyro.factor("data", self._restricted_log_likelihood(table, log_moves))

    def _log_densities(self) -> torch.Tensor:
        """Sample λ, and give the ``... x stages x regimes`` log densities of the data."""
        size = len(self.allowed)
        sites = [
            pyro.sample(name, prior.expand_by([size]).to_event(2))
            for name, prior in self.priors.items()
        ]
        # A new axis for the observations, after those of the plates.
        params = {name: site.unsqueeze(-3) for name, site in zip(self.priors, sites, strict=True)}
        density = self.numerics.torch_log_density(
            self.values[:, None], self.observed[:, None], params
        )
        table = density.new_zeros(*density.shape[:-2], self.num_stages, size)
        return table.index_add(-2, self.stages, density)

    def _log_moves(self, like: torch.Tensor) -> torch.Tensor:
        """Sample the ``... x regimes x regimes`` transitions, and give their logarithms."""
        if "transitions" in self.moves:
            return pyro.sample("transitions", dist.Dirichlet(self.concentration).to_event(1)).log()
        rows = []
        for regime, allowed in enumerate(torch.from_numpy(self.allowed)):
            logs = like.new_zeros(1)
            if (name := f"transitions[{regime}]") in self.moves:
                logs = pyro.sample(name, dist.Dirichlet(self.concentration[regime, allowed])).log()
            rows.append(
                torch.where(allowed, logs[..., (allowed.cumsum(0) - 1).clamp(min=0)], _FORBIDDEN)
            )
        return torch.stack(torch.broadcast_tensors(*rows), dim=-2)

    def _visit_regimes(self, table: torch.Tensor, log_moves: torch.Tensor) -> None:
        logits = self._log_first
        for t in pyro.markov(range(self.num_stages)):
            chain = dist.Categorical(logits=logits)
            regime = pyro.sample(f"regime_{t}", chain, infer={"enumerate": "parallel"})
            pyro.factor(f"data_{t}", Vindex(table[..., t, :])[..., regime])
            logits = Vindex(log_moves)[..., regime, :]

    def sites_of(self, params: np.ndarray, transitions: np.ndarray) -> dict[str, torch.Tensor]:
        """The values of the latent sites, for ``R x k`` params and their transitions."""
        widths = [prior.batch_shape[0] for prior in self.priors.values()]
        sites = dict(zip(self.priors, as_double(params).split(widths, dim=-1), strict=True))
        for name, (rows, targets) in self.moves.items():
            sites[name] = as_double(transitions[rows][..., targets]).clamp_min(1e-12)
        return sites

    def read(self, nodes: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Undo `sites_of`, given the nodes of a trace. One value may stand for all regimes."""
        size = len(self.allowed)
        params = []
        for name, prior in self.priors.items():
            value = as_double(nodes[name]["value"]).numpy()
            shape = (size, *prior.batch_shape)
            is_whole = value.size == math.prod(shape)
            params.append(value.reshape(shape) if is_whole else np.broadcast_to(value, shape))
        transitions = self.allowed.astype(float)
        for name, (rows, targets) in self.moves.items():
            transitions[rows][..., targets] = as_double(nodes[name]["value"]).numpy()
        transitions /= transitions.sum(axis=-1, keepdims=True)
        return np.hstack(params), transitions

    def _restricted_log_likelihood(
        self, table: torch.Tensor, log_moves: torch.Tensor
    ) -> torch.Tensor:
        # DiscreteHMM multiplies probabilities, in which the only allowed path can underflow.
        steps = log_moves.unsqueeze(-3) + table.unsqueeze(-2)
        start = (self._log_first + table[..., :1, :]).unsqueeze(-2).expand_as(steps[..., :1, :, :])
        steps = torch.cat([start, steps[..., 1:, :, :]], dim=-3)
        while (length := steps.shape[-3]) > 1:
            left, right = steps[..., 0 : length - 1 : 2, :, :], steps[..., 1:length:2, :, :]
            joined = (left.unsqueeze(-1) + right.unsqueeze(-3)).logsumexp(-2)
            steps = torch.cat([joined, steps[..., length - length % 2 :, :, :]], dim=-3)
        return steps[..., 0, 0, :].logsumexp(-1)


def _transition_sites(allowed: np.ndarray) -> dict[str, tuple[int | slice, np.ndarray]]:
    """A Dirichlet has no zeros, so with forbidden moves each row that has a choice is a site."""
    if allowed.all():
        return {"transitions": (slice(None), np.arange(len(allowed)))} if len(allowed) > 1 else {}
    rows = enumerate(map(np.flatnonzero, allowed))
    return {f"transitions[{row}]": (row, targets) for row, targets in rows if len(targets) > 1}


def _log_likelihood(table: torch.Tensor, log_moves: torch.Tensor) -> torch.Tensor:
    *_, num_stages, size = table.shape
    batch = broadcast_shape(table.shape[:-2], log_moves.shape[:-2])
    # DiscreteHMM moves once before the first observation. A uniform first move makes the first
    # regime uniform.
    later = log_moves.unsqueeze(-3).expand(*batch, num_stages - 1, size, size)
    moves = torch.cat([table.new_zeros(*batch, 1, size, size), later], dim=-3)
    chain = dist.DiscreteHMM(table.new_zeros(size), moves, dist.Unit(table), False)
    return chain.log_prob(table.new_empty(num_stages, 0))
