"""Where a quantity is infinite, as the cost of a queue that cannot keep up."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.kernels import gaussian
from botorch_regime.models.linalg import add_diagonal
from botorch_regime.models.noise import spread
from botorch_regime.online.ledger import Simulation, as_tensor, successes
from botorch_regime.problem.situation import Situation

# The share of the forecast under which a decision may be infinite and still count as finite.
# Without some allowance, a single far draw of an unused regime would rule out everything.
NEGLIGIBLE = 0.005
# Log odds of being infinite, above which a point counts as that: doubt falls on the safe side.
DOUBTFUL = -2.0
_EACH_SIDE, _NEWTON_STEPS = 160, 40
# The prior sd of the log odds. The change from finite to infinite is abrupt.
_STEEPNESS = 40.0


class Frontier:
    """A GP classifier of infinite results, at its posterior mode.

    Its kernel is linear plus Gaussian. Stability mostly ends at a plane, such as a service rate
    that equals the arrival rate, and the linear part carries that to a λ not yet simulated.

    Attributes:
        infinity: The value beyond it, with its sign.
    """

    def __init__(self, points: Tensor, is_infinite: Tensor, situation: Situation, sign: float):
        self.infinity = math.copysign(math.inf, sign)
        self._centre, self._scale = points.mean(0), spread(points) * points.shape[1] ** 0.5
        self._points = (points - self._centre) / self._scale
        self._coefficients = _logistic_mode(self._kernel(self._points), is_infinite)
        self._d = d = situation.region.dim
        self._weights = as_tensor(situation.weights, points.device)
        params = as_tensor(situation.params, points.device).flatten(end_dim=1)
        params = (params - self._centre[d:]) / self._scale[d:]
        self._slopes = self._coefficients @ self._points
        self._by_params = params @ self._slopes[d:] + self._coefficients.sum()
        self._near_params = self._coefficients[:, None] * gaussian(self._points[:, d:], params)

    @classmethod
    def fit(
        cls, measured: Sequence[Simulation], situation: Situation, device: torch.device
    ) -> Frontier | None:
        """None if no result is infinite."""
        infinite = [simulation for simulation in measured if math.isinf(simulation.mean)]
        if not infinite:
            return None
        # The first results span the box, and the latest lie where the search is.
        first, latest = _EACH_SIDE // 4, 3 * _EACH_SIDE // 4
        chosen = [
            simulation
            for side in (infinite, successes(measured))
            for simulation in side[:first] + side[first:][-latest:]
        ]
        points = as_tensor(np.array([simulation.point for simulation in chosen]), device)
        labels = as_tensor([simulation.failed for simulation in chosen], device)
        return cls(points, labels, situation, infinite[-1].mean)

    def _kernel(self, scaled: Tensor) -> Tensor:
        return _STEEPNESS**2 * (1 + scaled @ self._points.mT + gaussian(scaled, self._points))

    def log_odds(self, points: Tensor) -> Tensor:
        """Of an infinite result, at `n x D` points."""
        return self._kernel((points - self._centre) / self._scale) @ self._coefficients

    def log_odds_by_draw(self, x: Tensor) -> Tensor:
        """The same at `m x d` decisions under every draw and regime, `m x N x R`."""
        d = self._d
        x = (x - self._centre[:d]) / self._scale[:d]
        odds = gaussian(x, self._points[:, :d]) @ self._near_params
        odds += (x @ self._slopes[:d])[:, None] + self._by_params
        return _STEEPNESS**2 * odds.unflatten(-1, self._weights.shape)

    def share_by_regime(self, x: Tensor) -> Tensor:
        """The share of the whole forecast, in each regime, under which each x is infinite."""
        return ((self.log_odds_by_draw(x) > DOUBTFUL) * self._weights).mean(-2)


def _logistic_mode(kernel: Tensor, labels: Tensor) -> Tensor:
    """The kernel's coefficients, by Newton's method (Rasmussen and Williams, algorithm 3.1)."""

    def loss(coefficients: Tensor) -> Tensor:
        odds = kernel @ coefficients
        return torch.nn.functional.softplus((1 - 2 * labels) * odds).sum() + coefficients @ odds / 2

    coefficients = torch.zeros_like(labels)
    current = loss(coefficients)
    for _ in range(_NEWTON_STEPS):
        odds = kernel @ coefficients
        chance = odds.sigmoid()
        root = (chance * (1 - chance)).sqrt()
        target = root.square() * odds + labels - chance
        factor = torch.linalg.cholesky(
            add_diagonal(root[:, None] * kernel * root, root.new_ones(()))
        )
        solved = torch.cholesky_solve((root * (kernel @ target))[:, None], factor)[:, 0]
        step = target - root * solved - coefficients
        options = [coefficients + size * step for size in (0.0, 1.0, 0.3, 0.05)]
        best, position = torch.stack([loss(option) for option in options]).min(0)
        coefficients, gain, current = options[int(position)], current - best, best
        if gain < 1e-3:
            break
    return coefficients
