"""One quantity as a function of the decision, averaged over the coming stage's forecast."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.average import RegimeAverage, join
from botorch_regime.models.kernels import weigh
from botorch_regime.models.linalg import map_rows
from botorch_regime.online.ledger import Simulation, as_tensor
from botorch_regime.problem.situation import Situation
from botorch_regime.surrogates.botorch_surrogate import BoTorchSurrogate
from botorch_regime.surrogates.frontier import NEGLIGIBLE, Frontier
from botorch_regime.surrogates.quantities import Quantity, natural_range
from botorch_regime.surrogates.surrogate import Surrogate


class ByDraw(NamedTuple):
    """A quantity at one decision, for each of `N` posterior draws.

    Attributes:
        by_regime: `N x R` predictions, given the next regime.
        means: `N` predictions over the regimes.
        variances: The GP's `N` variances of those.
    """

    by_regime: Tensor
    means: Tensor
    variances: Tensor


AnySurrogate = TypeVar("AnySurrogate", bound=Surrogate | BoTorchSurrogate, covariant=True)


class Response(ABC, Generic[AnySurrogate]):
    """G of one quantity. Decisions are `n x d` NumPy rows; predictions leave out infinities.

    Attributes:
        measured: What the surrogate's results say of the quantity.
        frontier: Where it is infinite, if it has ever been.
        regime_shares: `N x R`; each column says how that regime's weight divides among draws.
    """

    def __init__(
        self,
        quantity: Quantity,
        surrogate: AnySurrogate,
        situation: Situation,
        measured: Sequence[Simulation],
        frontier: Frontier | None,
    ) -> None:
        self.quantity, self.surrogate, self.situation = quantity, surrogate, situation
        self.measured, self.frontier = measured, frontier
        self.weights, self.params = self.tensor(situation.weights), self.tensor(situation.params)
        self.regime_shares = (self.weights + 1e-300) / (self.weights + 1e-300).sum(0)

    def tensor(self, array: np.ndarray) -> Tensor:
        return as_tensor(array, self.surrogate.device)

    @cached_property
    def simulated(self) -> np.ndarray:
        """The feasible decisions among the surrogate's points."""
        region = self.situation.region
        x = self.surrogate.points[:, : region.dim].cpu().numpy()
        # Undo the rounding of the surrogate's scales; imported points may lie elsewhere.
        x = region.snapped(np.where(region.is_integer, x.round(), x), 1e-10)
        return x[region.contains(x, 1e-9)]

    @cached_property
    def unit(self) -> float:
        """A size of difference that matters: the spread of the results so far."""
        means = np.array([s.mean for s in self.measured[:200] if not s.failed] or [0.0])
        return float(means.std() or np.abs(means).max() or 1.0)

    @abstractmethod
    def mean(self, x: np.ndarray) -> np.ndarray:
        """The `n` predictions."""

    @abstractmethod
    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean, and the GP's standard deviation."""

    @abstractmethod
    def means_by_regime(self, x: np.ndarray) -> np.ndarray:
        """`n x R` predictions, given the next regime."""

    @abstractmethod
    def by_draw(self, x: np.ndarray) -> ByDraw:
        """The quantity at one decision, under each draw of the regime model."""

    def doubt(self, sd: np.ndarray) -> np.ndarray:
        """The sd to report, where the GP's own is `sd`."""
        return sd

    def within_range(self, values: np.ndarray) -> np.ndarray:
        """Held to what the quantity can be."""
        return values.clip(*natural_range(self.measured))

    def infinite_share(self, x: np.ndarray) -> np.ndarray:
        """The share of the forecast under which the quantity is infinite at each decision."""
        if self.frontier is None:
            return np.zeros(len(x))
        return self.frontier.share_by_regime(self.tensor(x)).sum(-1).cpu().numpy()

    def with_infinities(self, x: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`n` predictions, or `n x R` by regime, with infinity where that is the answer."""
        if self.frontier is None:
            return values
        shares = self.frontier.share_by_regime(self.tensor(x)).cpu().numpy()
        is_infinite = shares.sum(-1) > NEGLIGIBLE
        if values.ndim == 2:
            chances = self.situation.weights.mean(0)
            is_worst = shares == shares.max(axis=-1, keepdims=True)
            is_infinite = (shares > chances / 2) | (is_infinite[:, None] & is_worst)
        return np.where(is_infinite, self.frontier.infinity, values)


class FastResponse(Response[Surrogate]):
    """G of the default GP, in the algebra that the pool shares."""

    @cached_property
    def average(self) -> RegimeAverage:
        """The linear functional of the GP whose uncertainty is this quantity's."""
        return RegimeAverage.of(self.surrogate.process, self.weights, self.params)

    def mean(self, x: np.ndarray) -> np.ndarray:
        return self.average.mean(self.tensor(x)).cpu().numpy()

    def moments(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        average = self.average

        def both(chunk: Tensor) -> Tensor:
            found = average.objective(chunk)
            return torch.stack([found.mean, average.objective_variance(found).sqrt()], dim=-1)

        mean, sd = map_rows(both, self.tensor(x), average.elements_per_site).cpu().numpy().T
        return mean, sd

    def doubt(self, sd: np.ndarray) -> np.ndarray:
        return self.surrogate.doubt(sd)

    def means_by_regime(self, x: np.ndarray) -> np.ndarray:
        process, size = self.surrogate.process, len(self.weights)
        averages = (
            RegimeAverage.of(process, size * self.regime_shares[:, [r]], self.params[:, [r]])
            for r in range(self.weights.shape[1])
        )
        return torch.stack([a.mean(self.tensor(x)) for a in averages], dim=-1).cpu().numpy()

    def by_draw(self, x: np.ndarray) -> ByDraw:
        return self._by_draw(x, self.weights)

    def _by_draw(self, x: np.ndarray, weights: Tensor) -> ByDraw:
        process, kernel = self.surrogate.process, self.surrogate.hyperparameters.kernel()
        d, decision = kernel.x_dim, self.tensor(x)
        located = process.prior.embed(join(decision, self.params[0, :1]))[:, :d]
        on_x = kernel.on_x_against(process.points[:, :d])(located)

        def table(rows: Tensor) -> Tensor:
            shares = rows[..., :1]
            embedded = process.prior.embed(join(decision, rows[..., 1:]))
            cross = weigh(on_x, kernel.on_params(embedded[..., d:], process.points[:, d:]))
            features = process.features((shares * cross).sum(-2))
            prior = (shares.mT @ kernel(embedded, embedded) @ shares)[:, 0]
            variance = (prior - features.square().sum(-1, keepdim=True)).clamp_min(0)
            means = process.prior.mean_at(embedded) + cross @ process.coefficients
            return torch.cat([means, variance], -1)

        draws = torch.cat([weights.unsqueeze(-1), self.params], dim=-1)
        found = map_rows(table, draws, weights.shape[1] * len(process.points))
        return ByDraw(found[:, :-1], (weights * found[:, :-1]).sum(-1), found[:, -1])
