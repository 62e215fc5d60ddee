"""How good each decision is for the coming stage, all things considered."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from botorch_regime.models.average import RegimeAverage, join
from botorch_regime.problem.situation import Situation
from botorch_regime.problem.statement import Statement
from botorch_regime.search.response import FastResponse, Response
from botorch_regime.surrogates.failures import MARGIN, FailureMap
from botorch_regime.surrogates.frontier import NEGLIGIBLE, Frontier
from botorch_regime.surrogates.surrogate import FEW_A_COLUMN

# A decision must clear each limit by this many of the GP's sds. With none, the optimum would
# seek out the GP's errors; with many, it would pay for doubt that a few simulations remove.
CAUTION = 0.5
_SLIGHT = 0.01  # an sd, as a share of the spread of the results
_NO_RISK = 0.01  # a chance of failure
# Utilities below these rank decisions that break a limit, and those that are infinite.
_INFEASIBLE, _INFINITE = -1e200, -1e250


class Landscape:
    """The objective, its limits and the cost of change. Decisions are `n x d` NumPy rows.

    Attributes:
        objective: The response to optimise. `surrogate`, `average`, `weights`, `params`,
            `regime_shares` and `simulated` are its own.
        limits: A response for each limit of `subject_to`.
        space: The feasible region of this stage.
        regime_probs: `R` probabilities of the next regime.
        regime_params: `R x k`, the mean of each regime's λ.
        previous: The decision in force as a row, if changing it has a price.
    """

    def __init__(
        self,
        statement: Statement,
        situation: Situation,
        objective: Response,
        limits: Sequence[Response],
        failures: FailureMap | None,
    ) -> None:
        self.statement, self.situation, self.space = statement, situation, situation.region
        self.objective, self.limits, self.failures = objective, limits, failures
        self.sign, self.tensor = statement.objective.sign, objective.tensor
        self.surrogate, self.simulated = objective.surrogate, objective.simulated
        self.weights, self.params = objective.weights, objective.params
        self.regime_shares, self.device = objective.regime_shares, objective.surrogate.device
        self.regime_probs = self.weights.mean(0)
        centres = (self.regime_shares.unsqueeze(-1) * self.params).sum(0)
        self.regime_params = centres.clamp(*self.params.aminmax(dim=0))
        self.previous, self._usual_sds = None, [np.inf] * len(limits)
        if situation.previous is not None and any(statement.objective.change_cost.values()):
            self.previous = statement.decisions.encode(situation.previous)

    @property
    def is_fast(self) -> bool:
        """Whether the GPs are the default ones. A BoTorch model is taken at its word, unguarded."""
        return isinstance(self.objective, FastResponse)

    @property
    def fast(self) -> FastResponse:
        """The objective, for the steps that work with the default GP only."""
        assert isinstance(self.objective, FastResponse)
        return self.objective

    @property
    def average(self) -> RegimeAverage:
        return self.fast.average

    @property
    def is_plain(self) -> bool:
        """Whether the utility is just the mean of one GP's regime average."""
        return not self.limits and self.previous is None and self.objective.quantity.cvar is None

    @cached_property
    def wariness(self) -> float:
        """What the GP's sds are multiplied by, since from few results it is far too sure."""
        if not self.is_fast:
            return 1.0
        width = self.space.dim + self.params.shape[-1]
        return 1 + min(FEW_A_COLUMN * width / self.surrogate.count, 2) ** 2

    @cached_property
    def usual_difference(self) -> float:
        """By how much good results differ under inputs like the forecast's."""
        thresholds = self.fast.surrogate.calibration.best_results.thresholds(self.regime_params)
        return float(thresholds.usual @ self.regime_probs)

    def utility(self, x: np.ndarray) -> np.ndarray:
        """Ranks decisions; more is better.

        It is `gain` less `change_cost` for those that meet the limits. Below them come the
        others by how far they fall short, then the infinite ones, then those that fail.
        """
        utility = self.gain(x) - self.change_cost(x)
        if self.limits:
            shortfall = np.maximum(-self.margins(x), 0).sum(axis=1)
            utility = np.where(shortfall > 0, _INFEASIBLE * (1 + shortfall), utility)
        if self.barriers:
            share = self._infinite_share(x)
            utility = np.where(share > NEGLIGIBLE, _INFINITE * (1 + share), utility)
        return utility if self.failures is None else np.where(self._works(x), utility, -np.inf)

    @staticmethod
    def is_allowed(utility: float) -> bool:
        """Whether a `utility` is that of a decision that works and meets the limits."""
        return bool(utility > _INFEASIBLE / 2)

    def regimes_of(self, params: np.ndarray) -> np.ndarray:
        """For each of `n x k` values of λ, the regime whose own is nearest."""
        centres = self.regime_params.cpu().numpy()
        sizes = np.where(np.ptp(centres, axis=0) > 0, np.ptp(centres, axis=0), np.inf)
        return np.asarray(cdist(params / sizes, centres / sizes).argmin(axis=1))

    def gain(self, x: np.ndarray) -> np.ndarray:
        """The predicted objective, turned so that more is better. It is smooth in x."""
        return self.sign * self.objective.mean(x)

    def margins(self, x: np.ndarray, caution: float = CAUTION) -> np.ndarray:
        """`n x limits`: the room beyond `caution` sds, in each quantity's own `unit`."""
        margins = np.empty((len(x), len(self.limits)))
        for j, (room, sd) in enumerate(self.rooms(x)):
            # A prediction far less sure than a simulated one is a guess, and can be many sds out.
            guess = sd * np.maximum(sd / self._usual_sds[j] - 1, 0)
            room = room - self.wariness * (caution * sd + guess)
            margins[:, j] = np.clip(room / self.limits[j].unit, -1e12, 1e12)
        return margins

    def beside(self, simulated: np.ndarray) -> Landscape:
        """A copy in which decisions far less sure than this one must clear the limits by more."""
        found = copy.copy(self)
        found._usual_sds = [
            max(2 * float(limit.moments(simulated[None])[1][0]), _SLIGHT * limit.unit)
            for limit in self.limits
        ]
        return found

    def is_guess(self, x: np.ndarray) -> bool:
        """Whether a limit is far less sure at one decision than at the one given to `beside`."""
        return bool(np.greater([sd[0] for _, sd in self.rooms(x[None])], self._usual_sds).any())

    def rooms(self, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each limit, how far each prediction lies on its right side, and the GP's sd."""
        found = []
        for limit, response in zip(self.statement.objective.limits, self.limits, strict=True):
            mean, sd = response.moments(x)
            room = limit.direction * (response.with_infinities(x, mean) - limit.threshold)
            found.append((room, sd))
        return found

    def changes(self, x: np.ndarray) -> np.ndarray:
        """Each priced variable's change times its price, with its sign; a column for each."""
        if self.previous is None:
            return np.empty((len(x), 0))
        return self.statement.changes(x, self.previous)

    def change_cost(self, x: np.ndarray) -> np.ndarray:
        return np.abs(self.changes(x)).sum(axis=1)

    @cached_property
    def barriers(self) -> list[Frontier]:
        """The frontiers beyond which a decision is infinitely bad, or breaks a limit."""
        limits = zip(self.statement.objective.limits, self.limits, strict=True)
        breaking = [
            r.frontier
            for limit, r in limits
            if r.frontier and limit.direction * r.frontier.infinity < 0
        ]
        return ([self.objective.frontier] if self.objective.frontier else []) + breaking

    def is_safe(self, x: np.ndarray) -> np.ndarray:
        """Whether simulations at each decision can be expected to work, and to be finite."""
        return self._works(x) & (self._infinite_share(x) <= NEGLIGIBLE)

    def borders_on_failure(self, x: np.ndarray) -> bool:
        """Whether simulations fail in certain places only, and one of those is beside `x`."""
        if self.failures is None or self.failures.usual > _NO_RISK:
            return False
        is_risky = self._risk(x[None])[0] > self._tolerable_risk - MARGIN + _NO_RISK
        return bool(is_risky) or self.failures.is_beside_failure(self.tensor(x))

    def _infinite_share(self, x: np.ndarray) -> np.ndarray:
        shares = [b.share_by_regime(self.tensor(x)).sum(-1).cpu().numpy() for b in self.barriers]
        return np.max([np.zeros(len(x)), *shares], axis=0)

    def _works(self, x: np.ndarray) -> np.ndarray:
        if self.failures is None:
            return np.ones(len(x), dtype=bool)
        return self._risk(x) <= self._tolerable_risk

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
