"""What the engine asks of a rule, and the rule for one series."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from botorch_regime.problem.statement import Situation
from botorch_regime.search.climbing import best_decision, last_simulated_x
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules import algorithm_1
from botorch_regime.search.rules.design import initial_points, num_blind
from botorch_regime.search.rules.pool_rule import PoolRule
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.feasibility import outage_probe
from botorch_regime.surrogates.results import successes

# Allowing for pending trials costs their number cubed, and a pool has no more candidates.
_MOST_PENDING = 256

Proposal = tuple[Situation, np.ndarray]
"""A series, and the point of x, context and λ at which to simulate it."""


class Need(NamedTuple):
    """The trials that a rule is asked for.

    Attributes:
        size: How many.
        initial: The rows of the design that the first of them come from.
        first_id: The id that the first will have.
        pending: The points of the trials that are out.
        budget_left: How much of the stage's budget has not been issued.
    """

    size: int
    initial: np.ndarray
    first_id: int
    pending: list[np.ndarray]
    budget_left: int


class Rule(Protocol):
    """Chooses trials and decisions. `SeriesRule` climbs, which 20,000 series could not each do.

    Attributes:
        least_batch: The fewest trials that it should be asked for at once.
        pool_stage: See `PoolRule.built_in_stage`. It is all that a checkpoint holds of a rule.
    """

    least_batch: int
    pool_stage: int

    def design(self, situations: Sequence[Situation], first_id: int) -> tuple[np.ndarray, int]:
        """A row for each initial trial, and how many more the first stage's budget is given."""

    def propose(self, situations: Sequence[Situation], need: Need) -> list[Proposal]: ...

    def utility(self, situations: Sequence[Situation]) -> Any:
        """The `Utility` of these series, as all results so far show it."""

    def best(self, utility: Any, rng: np.random.Generator) -> np.ndarray:
        """A row of x for each series."""

    def reset(self) -> None:
        """Take up a change of the stage, the objective, the settings or past results."""


class SeriesRule:
    """The default is `PoolRule`. A BoTorch surrogate or acquisition goes through `algorithm_1`."""

    least_batch = 1

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        self.settings = bank.settings
        self._pool_rule = PoolRule(bank)

    @property
    def pool_stage(self) -> int:
        return self._pool_rule.built_in_stage

    @pool_stage.setter
    def pool_stage(self, stage: int) -> None:
        self._pool_rule.built_in_stage = stage

    @property
    def _uses_pool(self) -> bool:
        return self.settings.surrogate == "fast" and not callable(self.settings.acquisition)

    def design(self, situations: Sequence[Situation], first_id: int) -> tuple[np.ndarray, int]:
        (situation,) = situations
        # Imported simulations stand in for as many initial ones.
        num_regimes = situation.params.shape[1]
        imported = len(successes(self.bank.results.finished)) // num_regimes
        total = (self.settings.num_initial - imported) * num_regimes
        if total <= 0:
            return np.empty((0, situation.bounds.shape[1])), 0
        # A design that follows a failed one tries other points.
        rng = self.settings.rng(RandomStream.DESIGN, *[first_id] * bool(first_id))
        if self.settings.surrogate != "fast":
            return algorithm_1.design(situation, total, rng), 0
        count = num_blind(total, situation.region)
        return initial_points(self.bank.statement, situation, count, rng), total - count

    def propose(self, situations: Sequence[Situation], need: Need) -> list[Proposal]:
        (situation,) = situations
        points = list(need.initial)
        if self.settings.is_summarised:
            # A design that outlives its stage runs under the draws of the present one.
            summary = situation.forecast.params[0, 0]
            points = [np.r_[point[: -len(summary)], summary] for point in points]
        while len(points) < need.size:
            points.append(self._next_point(situation, need, points))
        return [(situation, point) for point in points]

    def _next_point(self, situation: Situation, need: Need, chosen: list[np.ndarray]) -> np.ndarray:
        """One more point for a batch that already holds `chosen`."""
        bank = self.bank
        number = need.first_id + len(chosen)
        rng = self.settings.rng(RandomStream.PROPOSAL, number)
        if bank.can_search():
            bank.results.freeze_order()
            if (probe := outage_probe(bank.results.finished, number)) is not None:
                return probe
            if self.settings.acquisition != "random":
                pending = (need.pending + chosen)[-_MOST_PENDING:]
                if not self._uses_pool:
                    return algorithm_1.propose(bank, situation, pending, rng)
                left = need.budget_left - len(chosen) + len(need.initial)
                return self._pool_rule.propose(situation, pending, number, left, rng)
            # Otherwise every look at the GPs would fit them from nothing.
            bank.commit_models(bank.searched)
        return np.r_[situation.region.sample(1, rng)[0], situation.draw_params(1, rng)[0]]

    def utility(self, situations: Sequence[Situation]) -> Landscape:
        return Landscape(self.bank, situations[0])

    def best(self, utility: Landscape, rng: np.random.Generator) -> np.ndarray:
        checked = last_simulated_x(utility) if self._uses_pool else None
        return best_decision(utility, rng, checked)[None]

    def reset(self) -> None:
        self._pool_rule.drop_pool()
