"""The hidden Markov model as a Pyro program. It defines the posterior of both samplers."""

from __future__ import annotations

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from botorch_regime.data.series import Series
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.numerics import numerics_of
from botorch_regime.regimes.families.priors import as_double


class PyroModel:
    """The model of one series; calling it runs the program."""

    def __init__(self, emission: Emission, series: Series, concentration: np.ndarray) -> None:
        self.emission, self.num_stages = emission, series.num_stages
        self.concentration = as_double(concentration)
        self.priors = [prior.to_torch() for prior in numerics_of(emission).bind_priors(series)]
        self.stages = torch.from_numpy(series.stages)
        missing = np.isnan(series.values)
        self.observed = torch.from_numpy(~missing)[:, None]
        # Gaps are masked, but must hold valid values or their gradients would be NaN.
        filled = np.where(missing, np.nanmax(series.values, axis=0), series.values)
        self.values = as_double(filled)[:, None]

    def __call__(self) -> None:
        size = len(self.concentration)
        params = {
            name: pyro.sample(name, prior.expand_by([size]).to_event(2))
            for name, prior in zip(self.emission.parameters, self.priors, strict=True)
        }
        density = self.emission.distribution(**params).log_prob(self.values)
        by_observation = torch.where(self.observed, density, 0.0).sum(-1)
        table = by_observation.new_zeros(self.num_stages, size)
        table = table.index_add(0, self.stages, by_observation)
        if size == 1:
            pyro.factor("data", table.sum())
            return
        transitions = pyro.sample("transitions", dist.Dirichlet(self.concentration).to_event(1))
        # DiscreteHMM moves once before the first observation. A uniform first move makes the
        # first regime uniform.
        later_moves = transitions.log().expand(self.num_stages - 1, size, size)
        moves = torch.cat([table.new_zeros(1, size, size), later_moves])
        chain = dist.DiscreteHMM(table.new_zeros(size), moves, dist.Unit(table), False)
        pyro.factor("data", chain.log_prob(table.new_empty(self.num_stages, 0)))
