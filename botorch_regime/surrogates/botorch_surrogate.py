"""A BoTorch model as the loop's surrogate: the paper's `JointGP`, or one that the user fits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models.model import Model
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_regime.models.joint_gp import JointGP
from botorch_regime.problem.region import Region
from botorch_regime.settings import RandomStream, Settings
from botorch_regime.surrogates.results import Batch, Simulation, as_tensor, successes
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
        edges: The number of results at the last fit, and after each update since. A checkpoint
            holds only these, and repeats the same steps.
    """

    region: Region
    settings: Settings
    fitted_model: Model
    known_points: Tensor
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
        if settings.memory == "window":
            usable = usable[-settings.max_points :]
        X, Y, Yvar = _training_data(usable, device)
        with seeded(settings.rng(RandomStream.FIT, len(finished)), device):
            if callable(settings.surrogate):
                model = _checked(settings.surrogate(X.clone(), Y, Yvar))
            else:
                bounds = torch.stack(X.aminmax(dim=0))
                bounds[:, : region.dim] = as_tensor(region.bounds, device)
                model = JointGP(X, Y, Yvar, param_dim=X.shape[-1] - region.dim, bounds=bounds)
                fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return cls(region, settings, model.eval(), X, (len(finished),))

    @property
    def count(self) -> int:
        return self.edges[-1]

    @property
    def points(self) -> Tensor:
        return self.known_points

    @property
    def device(self) -> torch.device:
        return self.points.device

    def updated(self, finished: Sequence[Simulation]) -> BoTorchSurrogate:
        """Condition a `JointGP` on the new results, or refit it for a new stage or many."""
        if len(finished) == self.count:
            return self
        new, old = successes(finished[self.count :]), successes(finished[: self.count])
        is_alike = all((s.num_replications > 1) == (old[-1].num_replications > 1) for s in new)
        is_due = (
            len(finished) >= _GROWTH * self.edges[0]
            or finished[-1].stage != finished[self.edges[0] - 1].stage
        )
        if callable(self.settings.surrogate) or is_due or not is_alike:
            return self.fitted(finished, self.region, self.settings, self.device)
        return self._conditioned(finished)

    def _conditioned(self, finished: Sequence[Simulation]) -> BoTorchSurrogate:
        model, points = self.fitted_model, self.points
        if new := successes(finished[self.count :]):
            X, Y, Yvar = _training_data(new, self.device)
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


def _training_data(
    simulations: Sequence[Simulation], device: torch.device
) -> tuple[Tensor, Tensor, Tensor | None]:
    with torch.inference_mode(False):
        points, means, variances, counts, *_ = Batch.of(simulations, device)
        is_known = all(simulation.num_replications > 1 for simulation in simulations)
        return points, means[:, None], (variances / counts)[:, None] if is_known else None


def _checked(model: object) -> Model:
    if not isinstance(model, Model) or model.num_outputs != 1:
        raise TypeError(
            "`surrogate(X, Y, Yvar)` must return a fitted BoTorch model of one output; got "
            f"{type(model).__name__}. The simulations so far are kept."
        )
    return model
