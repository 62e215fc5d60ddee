"""A BoTorch model as the loop's surrogate: the paper's `JointGP`, or one that the user fits."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_regime.models.adapter import read_model
from botorch_regime.models.fast.replication_noise import ReplicationNoise, variances_of_means
from botorch_regime.models.joint_gp import MIN_NOISE, JointGP
from botorch_regime.models.linalg import caching
from botorch_regime.models.process import Process
from botorch_regime.problem.region import Region
from botorch_regime.settings import RandomStream, Settings
from botorch_regime.surrogates.results import Batch, Simulation, as_tensor, successes, thinned
from botorch_regime.surrogates.surrogate import Surrogate

_GROWTH = 1.25  # of the results, after which a `JointGP` is refitted within a stage


@contextmanager
def seeded(rng: np.random.Generator, device: torch.device) -> Iterator[None]:
    """Let BoTorch use gradients and torch's global generator, and leave that as it was."""
    devices = range(torch.cuda.device_count() if device.type == "cuda" else 0)
    with torch.random.fork_rng(devices), torch.inference_mode(False), torch.enable_grad():
        seed = int(rng.integers(2**31))
        torch.default_generator.manual_seed(seed)
        if devices:
            torch.cuda.manual_seed_all(seed)
        yield


@dataclass(frozen=True)
class BoTorchSurrogate(Surrogate):
    """A model of the first `count` results.

    Attributes:
        replication_noise: The noise of the results at the last fit.
        edges: The number of results at the last fit, and after each update since. A checkpoint
            holds only these, and repeats the same steps.
    """

    region: Region
    settings: Settings
    fitted_model: Model
    known_points: Tensor
    replication_noise: ReplicationNoise
    edges: tuple[int, ...]

    @classmethod
    def fitted(
        cls,
        finished: Sequence[Simulation],
        region: Region,
        settings: Settings,
        device: torch.device,
    ) -> BoTorchSurrogate:
        usable = successes(finished)
        if len(usable) > settings.max_points:
            # The room that is left lets results be added without a refit.
            size = settings.max_points - settings.max_points // 8
            usable = usable[-size:] if settings.memory == "window" else thinned(usable, size)
        with torch.inference_mode(False):
            batch = Batch.of(usable, device)
            noise = ReplicationNoise.fit(batch.points, *batch.spreads, region.dim)
        X, Y, Yvar = _training_data(usable, noise, device)
        with seeded(settings.rng(RandomStream.FIT, len(finished)), device):
            if callable(settings.surrogate):
                model = _checked(settings.surrogate(X.clone(), Y, Yvar))
            else:
                bounds = torch.stack(X.aminmax(dim=0))
                bounds[:, : region.dim] = as_tensor(region.bounds, device)
                model = JointGP(X, Y, Yvar, param_dim=X.shape[-1] - region.dim, bounds=bounds)
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return cls(region, settings, model.eval(), X, noise, (len(finished),))

    @property
    def count(self) -> int:
        return self.edges[-1]

    @property
    def points(self) -> Tensor:
        return self.known_points

    @property
    def device(self) -> torch.device:
        return self.points.device

    @cached_property
    def process(self) -> Process:  # type: ignore[override]
        return read_model(self.fitted_model, self.points.shape[-1] - self.region.dim).process

    def predicted(self, points: Tensor) -> Tensor:
        return marginals(self.fitted_model, points)[0]

    def noise_of_means(self, batch: Batch) -> Tensor:
        return variances_of_means(self.replication_noise(batch.points), *batch.spreads)

    def observation_noise(self, batch: Batch) -> Tensor:
        return self.noise_of_means(batch) + MIN_NOISE * self.process.prior.magnitude

    def unreplicated_noise(self, points: Tensor) -> Tensor:
        clean = marginals(self.fitted_model, points)[1]
        return (marginals(self.fitted_model, points, with_noise=True)[1] - clean).clamp_min(0)

    def updated(self, finished: Sequence[Simulation]) -> BoTorchSurrogate:
        """Condition a `JointGP` on the new results, or refit it for a new stage or many."""
        if len(finished) == self.count:
            return self
        new, old = successes(finished[self.count :]), successes(finished[: self.count])
        is_alike = all((s.num_replications > 1) == (old[-1].num_replications > 1) for s in new)
        is_due = (
            len(self.points) + len(new) > self.settings.max_points
            or len(finished) >= _GROWTH * self.edges[0]
            or finished[-1].stage != finished[self.edges[0] - 1].stage
        )
        if callable(self.settings.surrogate) or is_due or not is_alike:
            return self.fitted(finished, self.region, self.settings, self.device)
        return self._conditioned(finished)

    def _conditioned(self, finished: Sequence[Simulation]) -> BoTorchSurrogate:
        model, points = self.fitted_model, self.points
        if new := successes(finished[self.count :]):
            X, Y, Yvar = _training_data(new, self.replication_noise, self.device)
            with torch.inference_mode(False), torch.no_grad():
                model = model.condition_on_observations(X, Y, noise=Yvar)
            points = torch.cat([points, X])
        return replace(
            self, fitted_model=model, known_points=points, edges=(*self.edges, len(finished))
        )

    def moved(self, region: Region, settings: Settings) -> BoTorchSurrogate:
        return replace(self, region=region, settings=settings)

    def model(self, finished: Sequence[Simulation]) -> Model:
        return self.fitted_model

    def to_state(self) -> dict[str, Any]:
        return {"edges": list(self.edges)}

    @classmethod
    def from_state(
        cls,
        state: dict[str, Any],
        finished: Sequence[Simulation],
        region: Region,
        settings: Settings,
        device: torch.device,
    ) -> BoTorchSurrogate:
        first, *stops = state["edges"]
        surrogate = cls.fitted(finished[:first], region, settings, device)
        for stop in stops:
            surrogate = surrogate._conditioned(finished[:stop])
        return surrogate


@torch.inference_mode(False)
def _training_data(
    simulations: Sequence[Simulation], noise: ReplicationNoise, device: torch.device
) -> tuple[Tensor, Tensor, Tensor | None]:
    batch = Batch.of(simulations, device)
    variances = variances_of_means(noise(batch.points), *batch.spreads) * batch.sharing
    is_known = all(simulation.num_replications > 1 for simulation in simulations)
    return batch.points, batch.means[:, None], variances[:, None] if is_known else None


@caching()
def marginals(model: Model, points: Tensor, with_noise: bool = False) -> tuple[Tensor, Tensor]:
    """The mean and variance at each of `n x D` points, over all members of an ensemble."""
    posterior = model.posterior(points.clone().unsqueeze(-2), observation_noise=with_noise)
    with warnings.catch_warnings():
        # At a precise result, rounding can take the variance just below zero.
        warnings.filterwarnings("ignore", "Negative variance")
        moments = posterior.mean, posterior.variance  # type: ignore[attr-defined]
    means, variances = (moment.reshape(len(points), -1) for moment in moments)
    return means.mean(-1).detach(), (variances.mean(-1) + means.var(-1, correction=0)).detach()


def _checked(model: object) -> Model:
    if not isinstance(model, Model) or model.num_outputs != 1:
        raise TypeError(
            "`surrogate(X, Y, Yvar)` must return a fitted BoTorch model of one output; got "
            f"{type(model).__name__}. The simulations so far are kept."
        )
    return model
