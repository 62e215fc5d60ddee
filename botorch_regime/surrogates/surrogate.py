"""What the search asks of a model of one quantity."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_regime.models.fast.warping import Warp, Zoom
from botorch_regime.models.process import Process
from botorch_regime.problem.region import Region
from botorch_regime.settings import Settings
from botorch_regime.surrogates.results import Batch, Simulation

# With fewer results a column than this, a GP's own settings are much in doubt.
_FEW_A_COLUMN = 6


class Surrogate(Protocol):
    """An immutable model of the first `count` results: `DefaultGP` or `BoTorchSurrogate`.

    The methods that have a body serve a model that knows nothing of its own errors.
    """

    process: Process  # which a model of the user's own need not have

    @classmethod
    def fitted(
        cls,
        finished: Sequence[Simulation],
        region: Region,
        settings: Settings,
        device: torch.device,
    ) -> Self: ...

    def updated(self, finished: Sequence[Simulation]) -> Self:
        """Take in the entries of `finished` past `count`, and refit if that is due."""

    def moved(self, region: Region, settings: Settings) -> Self | None:
        """The same under other bounds or settings; None if it must be fitted anew."""

    def model(self, finished: Sequence[Simulation]) -> Model:
        """The posterior as a BoTorch model."""

    def predicted(self, points: Tensor) -> Tensor:
        """Its means at `n x D` raw points."""

    def noise_of_means(self, batch: Batch) -> Tensor:
        """The variances of some results, as far as replications tell them."""

    def observation_noise(self, batch: Batch) -> Tensor:
        """The variances with which it takes them in."""

    def unreplicated_noise(self, points: Tensor) -> Tensor:
        """The variances that results of one number would have."""

    def to_state(self) -> dict[str, Any]: ...

    @property
    def count(self) -> int: ...

    @property
    def points(self) -> Tensor:
        """The raw points that it holds."""

    @property
    def device(self) -> torch.device: ...

    @property
    def scales(self) -> tuple[Warp | Zoom, ...]:
        """What the unit cube of x goes through to become the scale that it has learned."""
        return ()

    @property
    def sd_inflation(self) -> float:
        """What its sds are multiplied by, since they take its fit as true."""
        return self.scarcity

    @property
    def scarcity(self) -> float:
        """From 2, while there are few results for each column, down towards 1."""
        return 1 + min(_FEW_A_COLUMN * self.points.shape[-1] / self.count, 1)

    @property
    def misfit(self) -> float:
        """The sd by which replicated results stray from it beyond their own noise."""
        return 0.0

    def reported_sd(self, sd: np.ndarray) -> np.ndarray:
        """The sd to state. Its own, `sd`, takes the fit as true and leaves out the misfit."""
        return np.asarray(np.hypot(self.sd_inflation * sd, self.misfit))

    def overruled(self, finished: Sequence[Simulation]) -> list[Simulation]:
        """The results that are far worse than it predicts them to be."""
        return []

    def without_penalties(self, simulations: Sequence[Simulation]) -> Sequence[Simulation]:
        """The same, with the penalties that it has recognised turned into infinite results."""
        return simulations
