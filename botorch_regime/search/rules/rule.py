"""What the engine asks of a rule, and the rule for one series."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from botorch_regime.problem.statement import Situation
from botorch_regime.search.climbing import best_decision, close_rivals
from botorch_regime.search.landscape import Landscape
from botorch_regime.search.rules import algorithm_1
from botorch_regime.search.rules.design import initial_points, num_blind
from botorch_regime.search.rules.pool_rule import PoolRule
from botorch_regime.search.rules.racing import MOST_HEATS, SHORT_RACE, Proposal, Races, winners
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.results import successes

# Allowing for pending trials costs their number cubed, and a pool has no more candidates.
_MOST_PENDING = 256
# Where trials run under the whole forecast, one in so many races. Elsewhere a few suffice.
TRIALS_A_HEAT = 5


class Need(NamedTuple):
    """The trials that a rule is asked for.

    Attributes:
        size: How many.
        initial: The rows of the design that the first of them come from.
        first_id: The id that the first will have.
        pending: The points of the trials that are out, by id.
        budget_left: How much of the stage's budget has not been issued.
    """

    size: int
    initial: np.ndarray
    first_id: int
    pending: Mapping[int, np.ndarray]
    budget_left: int

    def before_race(self, length: int) -> int:
        """How many of them come before a race that ends the budget; all, if they go beyond it."""
        if self.size - len(self.initial) > self.budget_left:
            return self.size
        return min(len(self.initial) + max(self.budget_left - length, 0), self.size)


class Rule(Protocol):
    """Chooses trials and decisions. `SeriesRule` climbs, which 20,000 series could not each do.

    Attributes:
        pool_stage: See `PoolRule.built_in_stage`. It is all that a checkpoint holds of a rule.
    """

    pool_stage: int

    def design(self, situations: Sequence[Situation], first_id: int) -> tuple[np.ndarray, int]:
        """A row for each initial trial, and how many more the first stage's budget is given."""

    def batch_size(self, situations: Sequence[Situation], budget_left: int) -> int:
        """How many trials it should next be asked for."""

    def propose(self, situations: Sequence[Situation], need: Need) -> list[Proposal]: ...

    def utility(self, situations: Sequence[Situation]) -> Any:
        """The `Utility` of these series, as all results so far show it."""

    def best(self, utility: Any, rng: np.random.Generator) -> np.ndarray:
        """A row of x for each series."""

    def reset(self) -> None:
        """Take up a change of the stage, the objective, the settings or past results."""


class SeriesRule:
    """The default is `PoolRule`. A BoTorch surrogate or acquisition goes through `algorithm_1`."""

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        self.settings = bank.settings
        self._pool_rule = PoolRule(bank)
        self._races = Races(bank)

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

    def batch_size(self, situations: Sequence[Situation], budget_left: int) -> int:
        return self.settings.batch_size

    def propose(self, situations: Sequence[Situation], need: Need) -> list[Proposal]:
        (situation,) = situations
        points = [situation.under_forecast(p, self.settings.is_summarised) for p in need.initial]
        num_heats = need.size - need.before_race(self._race_length())
        while len(points) < need.size - num_heats:
            points.append(self._next_point(situation, need, points))
        proposals = [Proposal(situation, point) for point in points]
        if num_heats:
            self._pool_rule.drop_pool()
            first_id = need.first_id + len(points)
            positions = [0] * num_heats
            proposals += self._races.heats(
                situations, positions, need.pending, first_id, self._rivals
            )
        return proposals

    def _race_length(self) -> int:
        settings = self.settings
        if not self._uses_pool or settings.acquisition == "random" or not self.bank.can_search():
            return 0
        length = min(1 + settings.budget // 10, SHORT_RACE)
        if settings.is_summarised:
            length = settings.budget // TRIALS_A_HEAT
        return min(max(length, 1), settings.budget // 3, MOST_HEATS)

    def _rivals(self, situations: Sequence[Situation]) -> tuple[Landscape, list[np.ndarray]]:
        (situation,) = situations
        landscape = Landscape(self.bank, situation, committed=True)
        rng = self.settings.rng(RandomStream.RACE, situation.stage)
        best = best_decision(landscape, rng)
        is_whole = self.settings.is_summarised
        return landscape, [close_rivals(landscape, best, rng) if is_whole else best[None]]

    def _next_point(self, situation: Situation, need: Need, chosen: list[np.ndarray]) -> np.ndarray:
        """One more point for a batch that already holds `chosen`."""
        bank = self.bank
        number = need.first_id + len(chosen)
        rng = self.settings.rng(RandomStream.PROPOSAL, number)
        if bank.can_search():
            bank.results.freeze_order()
            if self.settings.acquisition != "random":
                pending = [*need.pending.values(), *chosen][-_MOST_PENDING:]
                if not self._uses_pool:
                    return algorithm_1.propose(bank, situation, pending, rng)
                return self._pool_rule.propose(situation, pending, number, rng)
            # Otherwise every look at the GPs would fit them from nothing.
            bank.commit_models(bank.searched)
        return np.r_[situation.region.sample(1, rng)[0], situation.draw_params(1, rng)[0]]

    def utility(self, situations: Sequence[Situation]) -> Landscape:
        return Landscape(self.bank, situations[0])

    def best(self, utility: Landscape, rng: np.random.Generator) -> np.ndarray:
        x = best_decision(utility, rng)[None]
        return winners(utility, x) if self._uses_pool else x

    def reset(self) -> None:
        self._pool_rule.drop_pool()
        self._races.reset()
