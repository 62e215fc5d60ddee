"""Decide what to simulate next, from the ledger and the regime posterior."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_regime.online.belief.beliefs import Beliefs
from botorch_regime.online.belief.failures import outage_probe
from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.online.record.ledger import successes
from botorch_regime.online.search.chart import is_coverable
from botorch_regime.online.search.criteria import CRITERIA
from botorch_regime.online.search.design import initial_points, num_blind
from botorch_regime.online.search.feasibility import frontier_probe
from botorch_regime.online.search.gradient_search import refine
from botorch_regime.online.search.pool import Pool
from botorch_regime.online.settings import Stream
from botorch_regime.online.situation import Situation

# The surrogates take in the results, and a new pool is drawn, when those have grown by a tenth.
_LIFE_DIVISOR, _SHORTEST_LIFE, _LONGEST_LIFE = 10, 7, 30
# Allowing for pending trials costs their number cubed, and a pool has no more candidates.
_MOST_PENDING = 256
# Scouts and checks have fixed places in each cycle of trials.
_CYCLE = 10
# A GP that has seen only a bowl is sure that there is no narrow well in it, and no acquisition
# would look for one. So every tenth trial goes where no trial has been, while such gaps remain.
_SCOUT, _SCOUT_CANDIDATES, _SCOUT_MEMORY, _SMALLEST_GAP = 1, 64, 2000, 0.005
# A GP that is sure of a false optimum has no reason to simulate it. So two trials in ten, and
# the last few of a stage, go to the best decision if it is untried.
_CHECKS, _CLOSING_TRIALS = (3, 7), 3
# A GP learns nothing from an infinite result, so it would never test how far it may go.
_FRONTIER_PROBES = (5, 9)


class Planner:
    """Owns the pool.

    Only `stage` is state. The pool is a function of the settled surrogates, the situation and
    the seed, so a resumed run chooses the same points.

    Attributes:
        stage: The number of observed stages when the pool's surrogates were settled; -1 if the
            next trial needs a new pool.
    """

    def __init__(self, beliefs: Beliefs) -> None:
        self.beliefs, self.settings, self.ledger = beliefs, beliefs.settings, beliefs.ledger
        self.stage = -1
        self._pool: Pool | None = None

    def design(self, situation: Situation) -> np.ndarray:
        """The initial points that are fixed in advance; the rest are added to the budget."""
        # Imported simulations stand in for as many initial ones.
        num_regimes = situation.params.shape[1]
        imported = len(successes(self.ledger.finished)) // num_regimes
        total = (self.settings.num_initial - imported) * num_regimes
        if total <= 0:
            return np.empty((0, situation.region.dim + situation.params.shape[-1]))
        count = num_blind(total, situation.region)
        self.ledger.extend_budget(total - count)
        # A design that follows a failed one tries other points.
        retry = [self.ledger.next_id] if self.ledger.next_id else []
        return initial_points(situation, count, self.settings.rng(Stream.DESIGN, *retry))

    def propose(self, situation: Situation, chosen: list[np.ndarray]) -> np.ndarray:
        """One more point for a batch that already holds `chosen`."""
        number = self.ledger.next_id + len(chosen)
        rng = self.settings.rng(Stream.PROPOSAL, number)
        if not self.beliefs.can_search():
            return np.r_[situation.region.sample(1, rng)[0], _draw_params(situation, rng)]

        is_closing = 0 < self.settings.budget - self.ledger.spent - len(chosen) <= _CLOSING_TRIALS
        count = self._advance(situation, is_closing)
        if (probe := outage_probe(self.ledger.finished, number)) is not None:
            return probe
        if self.settings.acquisition == "random":
            return np.r_[situation.region.sample(1, rng)[0], _draw_params(situation, rng)]
        if self._pool is None:
            criterion = CRITERIA[self.settings.acquisition]
            pool_rng = self.settings.rng(Stream.POOL, situation.stage, count)
            self._pool = Pool(self.beliefs.landscape(situation, settled=True), criterion, pool_rng)
        pool = self._pool
        pending = [request.point for request in self.ledger.pending.values()] + chosen
        pending = pending[-_MOST_PENDING:]
        if number % _CYCLE == _SCOUT and is_coverable(situation.region):
            x = self._widest_gap(pool.landscape, pending, rng)
            if x is not None:
                return np.r_[x, _draw_params(situation, rng)]
        if number % _CYCLE in _FRONTIER_PROBES:
            probe = frontier_probe(pool.landscape, pool.best, rng)
            if probe is not None:
                return probe
        # Real objectives have wells far deeper than a Gaussian prior allows. Bold trials look
        # for them wherever the GP is unsure, and on a plain bowl choose much as the others do.
        bold, check = number % 2 == 0, is_closing or number % _CYCLE in _CHECKS
        if self.settings.search == "optimize_acqf" and not bold:
            return refine(pool, pending, check)
        recent = self.ledger.finished[count:]
        results = [self.beliefs.measure(quantity, recent) for quantity in self.beliefs.searched]
        return np.asarray(pool.points[int(pool.scores(results, pending, bold, check).argmax())])

    def _widest_gap(
        self, landscape: Landscape, pending: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray | None:
        """The decision farthest from all recent trials; None if there is no safe, new one."""
        space = landscape.space
        tried = np.array([s.point for s in self.ledger.finished[-_SCOUT_MEMORY:]] + pending)
        x = space.sample(_SCOUT_CANDIDATES, rng)
        gaps = cdist(space.to_unit(x), space.to_unit(tried[:, : space.dim])).min(axis=1)
        gaps *= landscape.is_safe(x)
        return x[gaps.argmax()] if gaps.max() > _SMALLEST_GAP else None

    def drop_pool(self) -> None:
        """Have the pool rebuilt, after a change of the settings, the objective or the situation."""
        self._pool, self.stage = None, -1

    def _advance(self, situation: Situation, is_closing: bool) -> int:
        """Drop the pool if it has served its time, and return how many results the GPs hold."""
        beliefs, searched = self.beliefs, self.beliefs.searched
        counts = {beliefs.settled[q].count if q in beliefs.settled else 0 for q in searched}
        recent = self.ledger.finished[min(counts) :]
        stage, longest = (
            situation.stage,
            _LONGEST_LIFE // (1 if is_coverable(situation.region) else 2),
        )
        life = min(max(min(counts) // _LIFE_DIVISOR, _SHORTEST_LIFE), longest)
        if self.settings.search != "pool":
            life = 1
        elif is_closing and life < _LONGEST_LIFE:
            life = _CLOSING_TRIALS + 1  # one new pool, which then lasts to the stage's end
        self.ledger.settle()
        if (
            stage != self.stage
            or len(counts) > 1
            or 0 in counts
            or len(recent) >= life
            or any(s.failed for q in searched for s in beliefs.measure(q, recent))
        ):
            beliefs.settle(searched)
            self._pool, self.stage = None, stage
        return beliefs.settled[searched[0]].count


def _draw_params(situation: Situation, rng: np.random.Generator) -> np.ndarray:
    weights = situation.weights.ravel()
    params = situation.params.reshape(len(weights), -1)
    return np.asarray(rng.choice(params, p=weights / weights.sum()))
