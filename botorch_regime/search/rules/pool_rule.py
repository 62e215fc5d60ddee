"""The default rule: the best of a pool of candidates, among trials that do not trust the GP."""

from __future__ import annotations

import warnings

import numpy as np

from botorch_regime.online.ledger import Result
from botorch_regime.problem.situation import Situation
from botorch_regime.search.climbing import best_decision, checked_decision
from botorch_regime.search.rules import guards
from botorch_regime.search.rules.acquisitions import TWO_AVERAGES, build_acquisition
from botorch_regime.search.rules.criteria import CRITERIA
from botorch_regime.search.rules.feasibility import frontier_probe
from botorch_regime.search.rules.maximise import RESTARTS, maximise
from botorch_regime.search.rules.pool import Pool
from botorch_regime.search.unit_cube import is_coverable
from botorch_regime.settings import Stream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.botorch_surrogate import seeded
from botorch_regime.surrogates.quantities import Quantity

# The surrogates take in the results, and a new pool is drawn, after this many. Past the first
# results, a pool lasts for a share of the others.
_SHORTEST_LIFE, _LONGEST_LIFE, _FIRST_RESULTS, _LIFE_DIVISOR = 7, 30, 45, 4
_RESULTS_A_WAITING_ONE, _LARGEST_GROUP = 100, 5


class PoolRule:
    """Owns the pool.

    Only `stage` is state. The pool is a function of the settled surrogates, the situation and
    the seed, so a resumed run chooses the same points.

    Attributes:
        stage: The number of observed stages when the pool's surrogates were settled; -1 if the
            next trial needs a new pool.
    """

    def __init__(self, bank: Bank) -> None:
        self.bank, self.settings, self.ledger = bank, bank.settings, bank.ledger
        self.stage = -1
        self._pool: Pool | None = None

    def propose(
        self,
        situation: Situation,
        pending: list[np.ndarray],
        number: int,
        left: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The point of trial `number`, with `left` trials of the budget still to be issued."""
        checks = min(
            guards.CLOSING_CHECKS, 1 + self.settings.budget // 10, self.settings.budget // 3
        )
        if 0 < left <= checks:
            return self._check(situation, (left - rng.random()) / checks, left < checks, pending)
        count = self._advance(situation)
        if self._pool is None:
            criterion = CRITERIA[str(self.settings.acquisition)]
            pool_rng = self.settings.rng(Stream.POOL, situation.stage, count)
            self._pool = Pool(self.bank.landscape(situation, settled=True), criterion, pool_rng)
        pool = self._pool
        recent, place = self.ledger.finished[count:], number % guards.CYCLE
        if place in guards.SCOUTS:
            scout = pool.scout([result.point for result in recent] + pending)
            if scout is not None:
                return scout
        if place in guards.FRONTIER_PROBES:
            probe = frontier_probe(pool.landscape, pool.best, rng)
            if probe is not None:
                return probe
        if place in guards.CLOSE_UPS and (close_up := pool.close_up(rng)) is not None:
            return close_up
        if self.settings.search == "optimize_acqf":
            if not (pool.landscape.limits and pool.landscape.objective.quantity.cvar):
                return self._climbed(pool, pending, rng)
            warnings.warn(f"{TWO_AVERAGES}, so trials come from the pool.", stacklevel=2)
        return self._best_candidate(pool, count, pending, place in guards.VISITS, rng)

    def _check(
        self, situation: Situation, place: float, is_repeat: bool, pending: list[np.ndarray]
    ) -> np.ndarray:
        """The stage's decision, under the λ at a `place` from 0 to 1 in the whole forecast."""
        self.drop_pool()
        x = self._unconstrained_repeat(situation) if is_repeat and not pending else None
        x = self._decision(situation, is_repeat, pending) if x is None else x
        weights, params = situation.weights.T.ravel(), situation.params.swapaxes(0, 1)
        row = weights.cumsum()[:-1].searchsorted(place * weights.sum())
        return np.r_[x, params.reshape(len(weights), -1)[row]]

    def _unconstrained_repeat(self, situation: Situation) -> np.ndarray | None:
        """Without limits, a decision that has given a finite result needs no GP to be kept."""
        (latest,) = self.bank.measure(self.bank.objective, self.ledger.finished[-1:])
        x = latest.point[: situation.region.dim]
        is_own = latest.stage == situation.stage and situation.region.contains(x, 1e-9)
        if (
            not is_own
            or self.bank.statement.objective.limits
            or self.bank.objective not in self.bank.settled
        ):
            return None
        return None if self._has_failure(self.bank.objective, self.ledger.finished[-1:]) else x

    def _decision(
        self, situation: Situation, is_repeat: bool, pending: list[np.ndarray]
    ) -> np.ndarray:
        """The one that is being checked if it is still allowed, and otherwise the best."""
        self.bank.settle(self.bank.searched)
        landscape = self.bank.landscape(situation, settled=True)
        x = pending[-1][: situation.region.dim] if is_repeat and pending else None
        x = checked_decision(landscape) if is_repeat and x is None else x
        if x is None or not landscape.is_allowed(landscape.utility(x[None])[0]):
            x = best_decision(landscape, self.settings.rng(Stream.DECISION, situation.stage))
        return x

    def _climbed(
        self, pool: Pool, pending: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """The top of the acquisition, from the pool's best candidates."""
        order = pool.scores([], pending).argsort(descending=True, stable=True)
        landscape, starts = pool.landscape, pool.points[order[:RESTARTS].cpu().numpy()]
        box, params = landscape.situation.bounds, landscape.situation.params
        box[:, landscape.space.dim :] = params.min(axis=(0, 1)), params.max(axis=(0, 1))
        with seeded(rng, self.bank.device):
            acquisition = build_acquisition(landscape, self.settings, pool.x, pending)
            return maximise(acquisition, landscape, box, starts)

    def _best_candidate(
        self,
        pool: Pool,
        count: int,
        pending: list[np.ndarray],
        visit: bool,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The pool's choice, given the results past the `count` that it was built on."""
        recent = self.ledger.finished[count:]
        # Beside hundreds of results a few more can wait, and are cheaper to take in together.
        group = min(1 + count // _RESULTS_A_WAITING_ONE, _LARGEST_GROUP)
        told = len(recent) - len(recent) % group
        pending = [result.point for result in recent[told:]] + pending
        results = [self.bank.measure(each, recent[:told]) for each in self.bank.searched]
        top, best = pool.scores(results, pending, visit).max(0)
        if guards.WANDERS and top < pool.log_nothing:
            return pool.any_candidate(rng)
        return np.asarray(pool.points[int(best)])

    def drop_pool(self) -> None:
        """Have the pool rebuilt, after a change of the settings, the objective or the situation."""
        self._pool, self.stage = None, -1

    def _advance(self, situation: Situation) -> int:
        """Drop the pool if it has served its time, and return how many results the GPs hold."""
        bank, searched = self.bank, self.bank.searched
        counts = {bank.settled[q].count if q in bank.settled else 0 for q in searched}
        recent = self.ledger.finished[min(counts) :]
        stage, longest = situation.stage, _LONGEST_LIFE // (2 - is_coverable(situation.region))
        life = min(max((min(counts) - _FIRST_RESULTS) // _LIFE_DIVISOR, _SHORTEST_LIFE), longest)
        if self.settings.search != "pool":
            life = 1
        self.ledger.settle()
        if (
            stage != self.stage
            or len(counts) > 1
            or 0 in counts
            or len(recent) >= life
            or any(self._has_failure(quantity, recent) for quantity in searched)
        ):
            bank.settle(searched)
            self._pool, self.stage = None, stage
        return bank.settled[searched[0]].count

    def _has_failure(self, quantity: Quantity, results: list[Result]) -> bool:
        measured = self.bank.measure(quantity, results)
        return any(s.failed for s in self.bank.settled[quantity].without_penalties(measured))
