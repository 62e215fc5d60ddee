"""Two loops that keep no simulations from one stage to the next, for the ablations.

Both get the simulations of the full method: the same budget each stage, and an equal share of
its initial design.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch import fit_gpytorch_mll, manual_seed
from botorch.acquisition import AcquisitionFunction, PosteriorMean, qLogNoisyExpectedImprovement
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

from botorch_regime.benchmarks import Problem
from botorch_regime.regimes import RegimeHMM


class _StageByStage:
    def __init__(self, problem: Problem, seed: int, **options: Any) -> None:
        self.problem = problem
        self.options = {**problem.options, **options}
        self.rng = np.random.default_rng(seed)
        self.observed: list[pd.DataFrame] = []
        self.num_simulations = 0
        initial = self.options["num_initial"] * problem.num_regimes
        self.points = self.options["budget"] + math.ceil(initial / problem.stages)

    def observe(self, data: pd.DataFrame) -> None:
        self.observed.append(data)

    def next_seed(self) -> int:
        return int(self.rng.integers(2**31))


class FreshLoop(_StageByStage):
    """RSOBSO with a new GP each stage, which spends half its points on an initial design."""

    def decide(self) -> Any:
        regimes = self.problem.num_regimes
        num_initial = max(self.points // (2 * regimes), 2)
        budget = max(self.points - num_initial * regimes, 1)
        optimizer = self.problem.optimizer(
            RegimeHMM(self.problem.emission, regimes),
            **self.options | {"num_initial": num_initial, "budget": budget},
            seed=self.next_seed(),
        )
        optimizer.observe(pd.concat(self.observed))
        decision = optimizer.decide()
        self.posterior = optimizer.posterior
        self.num_simulations += optimizer.num_simulations
        return decision


@dataclass
class _Bootstrap:
    """Inputs for a simulator: past observations, drawn again."""

    values: np.ndarray
    rng: np.random.Generator

    def sample(self, size: int | tuple[int, ...]) -> np.ndarray:
        return self.rng.choice(self.values, size)


class PlainLoop(_StageByStage):
    """BoTorch as its tutorials use it, on x alone, with past inputs resampled."""

    def decide(self) -> np.ndarray:
        inputs = _Bootstrap(pd.concat(self.observed).squeeze(axis=1).to_numpy(), self.rng)
        bounds = torch.tensor(self.problem.bounds, dtype=torch.float64)
        with manual_seed(self.next_seed()):
            X = draw_sobol_samples(bounds, n=max(self.points // 2, 2), q=1).squeeze(1)
            Y = [self._simulate(x, inputs) for x in X]
            while len(X) < self.points:
                x = _maximize(qLogNoisyExpectedImprovement(_fit(X, Y, bounds), X), bounds)
                X = torch.cat([X, x[None]])
                Y.append(self._simulate(x, inputs))
            return _maximize(PosteriorMean(_fit(X, Y, bounds)), bounds).numpy()

    def _simulate(self, x: torch.Tensor, inputs: _Bootstrap) -> float:
        self.num_simulations += 1
        outputs = self.problem.simulator(x.numpy(), inputs, self.options["num_replications"])
        return -self.problem.sign * float(np.mean(outputs))


def _fit(X: torch.Tensor, Y: list[float], bounds: torch.Tensor) -> SingleTaskGP:
    transform = Normalize(X.shape[-1], bounds=bounds)
    model = SingleTaskGP(X, X.new_tensor(Y)[:, None], input_transform=transform)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def _maximize(acquisition: AcquisitionFunction, bounds: torch.Tensor) -> torch.Tensor:
    return optimize_acqf(acquisition, bounds, q=1, num_restarts=4, raw_samples=64)[0][0].detach()
