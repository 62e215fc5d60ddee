"""Decide what to simulate next, by the rule that the settings ask for."""

from __future__ import annotations

import numpy as np

from botorch_regime.online.ledger import successes
from botorch_regime.problem.situation import Situation
from botorch_regime.search.rules import algorithm_1
from botorch_regime.search.rules.design import initial_points, num_blind
from botorch_regime.search.rules.pool_rule import PoolRule
from botorch_regime.settings import Stream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.failures import outage_probe

# Allowing for pending trials costs their number cubed, and a pool has no more candidates.
_MOST_PENDING = 256


class Planner:
    """The default is `PoolRule`. A BoTorch surrogate or acquisition goes through `algorithm_1`."""

    def __init__(self, bank: Bank) -> None:
        self.bank, self.settings, self.ledger = bank, bank.settings, bank.ledger
        self.pool_rule = PoolRule(bank)

    @property
    def _uses_pool_rule(self) -> bool:
        return self.settings.surrogate == "fast" and not callable(self.settings.acquisition)

    def design(self, situation: Situation) -> np.ndarray:
        """The initial points that are fixed in advance; the rest are added to the budget."""
        # Imported simulations stand in for as many initial ones.
        num_regimes = situation.params.shape[1]
        imported = len(successes(self.ledger.finished)) // num_regimes
        total = (self.settings.num_initial - imported) * num_regimes
        if total <= 0:
            return np.empty((0, situation.region.dim + situation.params.shape[-1]))
        # A design that follows a failed one tries other points.
        rng = self.settings.rng(Stream.DESIGN, *[self.ledger.next_id] * bool(self.ledger.next_id))
        if self.settings.surrogate != "fast":
            return algorithm_1.design(situation, total, rng)
        count = num_blind(total, situation.region)
        self.ledger.extend_budget(total - count)
        encoding, previous = self.bank.statement.decisions, situation.previous
        start = None if previous is None else encoding.encode(previous)
        return initial_points(situation, count, start, rng)

    def propose(self, situation: Situation, chosen: list[np.ndarray]) -> np.ndarray:
        """One more point for a batch that already holds `chosen`."""
        number = self.ledger.next_id + len(chosen)
        rng = self.settings.rng(Stream.PROPOSAL, number)
        if self.bank.can_search():
            self.ledger.settle()
            if (probe := outage_probe(self.ledger.finished, number)) is not None:
                return probe
            if self.settings.acquisition != "random":
                pending = [request.point for request in self.ledger.pending.values()] + chosen
                pending = pending[-_MOST_PENDING:]
                if not self._uses_pool_rule:
                    return algorithm_1.propose(self.bank, situation, pending, rng)
                left = self.settings.budget - self.ledger.spent - len(chosen)
                return self.pool_rule.propose(situation, pending, number, left, rng)
            # Otherwise every look at the GPs would fit them from nothing.
            self.bank.settle(self.bank.searched)
        return np.r_[situation.region.sample(1, rng)[0], situation.draw_params(1, rng)[0]]
