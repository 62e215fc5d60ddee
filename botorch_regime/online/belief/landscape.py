"""One stage's objective G over the feasible decisions, and the search for its optimum."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from scipy.optimize import LinearConstraint, minimize
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_regime.models.average import RegimeAverage, join
from botorch_regime.online.belief.failures import MARGIN, FailureMap
from botorch_regime.online.belief.surrogate import Surrogate
from botorch_regime.online.record.ledger import Simulation, as_tensor
from botorch_regime.problem.polytope import independent_rows
from botorch_regime.regimes import RegimePosterior

_STEP = 1e-4  # of finite differences, in box widths
_APART = 0.05  # between hilltops, in box widths
_UNIT_STEPS = 20  # for each integer column
_TOP = 256  # points of a survey among which hilltops are sought


class Landscape:
    """G under one posterior and one surrogate. Decisions are NumPy rows in raw units.

    Attributes:
        regime_probs: `R` probabilities of the next regime.
        regime_shares: `N x R`; each column says how that regime's weight divides among draws.
        regime_params: `R x k`, the mean of each regime's λ under those shares.
    """

    def __init__(
        self, surrogate: Surrogate, posterior: RegimePosterior, finished: Sequence[Simulation]
    ) -> None:
        self.surrogate, self.space = surrogate, surrogate.space
        self.sign = surrogate.settings.sign
        self.weights = self.tensor(posterior.weights.cpu().numpy())
        self.params = self.tensor(posterior.params.cpu().numpy())
        self.average = RegimeAverage.of(surrogate.process, self.weights, self.params)
        self.failures = FailureMap.fit(finished, self.space.dim, surrogate.device)
        self.regime_probs = self.weights.mean(0)
        self.regime_shares = (self.weights + 1e-300) / (self.weights + 1e-300).sum(0)
        centres = (self.regime_shares.unsqueeze(-1) * self.params).sum(0)
        self.regime_params = centres.clamp(*self.params.aminmax(dim=0))

    def tensor(self, array: np.ndarray) -> Tensor:
        return as_tensor(array, self.surrogate.device)

    @cached_property
    def simulated(self) -> np.ndarray:
        """The feasible decisions among the surrogate's points."""
        x = self.surrogate.points[:, : self.space.dim].cpu().numpy()
        # Undo the rounding of the surrogate's centring; imported points may lie elsewhere.
        x = np.where(self.space.is_integer, x.round(), x)
        return x[self.space.contains(x, 1e-9)].clip(*self.space.bounds)

    def utility(self, x: np.ndarray) -> np.ndarray:
        """E[G], turned so that more is better; minus infinity where simulations fail."""
        return np.where(self.is_safe(x), self._smooth_utility(x), -np.inf)

    def is_safe(self, x: np.ndarray) -> np.ndarray:
        """Whether simulations at each decision can be expected to work."""
        if self.failures is None:
            return np.ones(len(x), dtype=bool)
        return self._risk(x) <= self._tolerable_risk

    def means_by_regime(self, x: np.ndarray) -> np.ndarray:
        """`n x R` predicted objectives, given the next regime."""
        process, size = self.surrogate.process, len(self.weights)
        averages = (
            RegimeAverage.of(process, size * self.regime_shares[:, [r]], self.params[:, [r]])
            for r in range(self.weights.shape[1])
        )
        return torch.stack([a.mean(self.tensor(x)) for a in averages], dim=-1).cpu().numpy()

    def survey(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` random decisions and up to `count` simulated ones, the best first."""
        simulated = rng.permutation(self.simulated)[:count]
        x = np.vstack([self.space.sample(count, rng), simulated])
        return x[np.argsort(-self.utility(x), kind="stable")]

    def optimum(self, ranked: np.ndarray, rng: np.random.Generator, num_starts: int) -> np.ndarray:
        """The best decision found by climbing from the highest hilltops of a survey."""
        top = self.space.to_unit(ranked[: 1 if num_starts == 1 else _TOP])
        has_better_neighbour = np.tril(cdist(top, top, "chebyshev") < _APART, -1).any(axis=1)
        starts = ranked[np.flatnonzero(~has_better_neighbour)[:num_starts]]
        return self._best(np.array([self._climb(start, rng) for start in starts]))

    def _climb(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        if self.failures is not None or self.space.is_integer.any():
            # Random steps cross what gradients cannot: whole numbers and the edge of failure.
            for scale in (0.1, 0.03, 0.01, 0.003):
                x = self._best(np.vstack([x, self.space.near(x, np.full(48, scale), rng)]))
        is_integer = self.space.is_integer
        if is_integer.any():
            # Over a wide range, unit steps alone would take far too long.
            x = self._polish(x, np.ones_like(is_integer))
        x = self._polish(x, ~is_integer)
        for _ in range(_UNIT_STEPS * is_integer.sum()):
            moved = self._best(np.vstack([x, self.space.neighbours(x)]))
            if (moved == x)[is_integer].all():
                break
            x = self._polish(moved, ~is_integer)
        return x

    def _polish(self, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Climb in the flagged columns, and keep the nearest feasible point if it is better."""
        space = self.space
        free = columns & (space.bounds[1] > space.bounds[0])
        if not free.any():
            return x
        origin, axes = np.where(free, 0, space.to_unit(x)), np.eye(space.dim)[free]
        stencil = _STEP * np.vstack([0 * origin, axes, -axes])

        def probe(u: np.ndarray) -> np.ndarray:
            # One batch of differences costs less than a backward pass.
            return -self._smooth_utility(space.from_unit(origin + u @ axes + stencil))

        start = space.to_unit(x)[free]
        first = probe(start)
        unit = max(float(np.ptp(first)) / _STEP * 2, 1e-300)

        def loss(u: np.ndarray) -> tuple[float, np.ndarray]:
            values = ((first if (u == start).all() else probe(u)) - first[0]) / unit
            return values[0], np.subtract(*np.split(values[1:], 2)) / (2 * _STEP)

        matrix, offset = space.constraint.A[:, free], space.constraint.A @ origin
        lower, upper = space.constraint.lb - offset, space.constraint.ub - offset
        count = len(space.inequalities)
        kinds = np.flatnonzero(matrix[:count].any(axis=1)), count + independent_rows(matrix[count:])
        result = minimize(
            loss,
            start,
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(start),
            constraints=[LinearConstraint(matrix[k], lower[k], upper[k]) for k in kinds if len(k)],
            options={"maxiter": 20 + 4 * len(start), "ftol": 1e-7},
        )
        polished = np.where(free, space.from_unit(np.nan_to_num(result.x) @ axes), x)
        return self._best(np.vstack([x, space.snap(polished[None])]))

    def _best(self, x: np.ndarray) -> np.ndarray:
        return np.asarray(x[self.utility(x).argmax() if len(x) > 1 else 0])

    def _smooth_utility(self, x: np.ndarray) -> np.ndarray:
        return self.sign * self.average.mean(self.tensor(x)).cpu().numpy()

    def _risk(self, x: np.ndarray) -> np.ndarray:
        assert self.failures is not None
        chances = self.failures.chance(join(self.tensor(x).unsqueeze(-2), self.regime_params))
        return (chances @ self.regime_probs).cpu().numpy()

    @cached_property
    def _tolerable_risk(self) -> float:
        assert self.failures is not None
        # If a whole regime fails, every decision bears that risk alike.
        least = self._risk(self.simulated).min() if len(self.simulated) else 1.0
        return max(float(self.failures.usual), float(least)) + MARGIN
