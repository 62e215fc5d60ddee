"""The default rule: the best of a pool of candidates, among trials that do not trust the GP."""

import numpy as np

from botorch_regime.notices import warn
from botorch_regime.problem.statement import Situation
from botorch_regime.problem.trials import TrialResult
from botorch_regime.search.landscape import Landscape, is_coverable
from botorch_regime.search.rules.acquisitions import (
    RESTARTS,
    TWO_AVERAGES,
    build_acquisition,
    maximise,
)
from botorch_regime.search.rules.pool import Pool
from botorch_regime.settings import RandomStream
from botorch_regime.surrogates.bank import Bank
from botorch_regime.surrogates.botorch_surrogate import seeded
from botorch_regime.surrogates.results import Quantity

# A GP that has seen the rim of a well takes it for a shallow one. So these trials of every ten go
# to the other local optima of the prediction, under each likely regime, if any are untried.
VISITS: tuple[int, ...] = (2, 6)
# When the GP sees nothing left to learn, any safe candidate tests it better than its own choice.
WANDERS = True

# A pool lasts for a share of the results past the first ones, within these bounds. The surrogates
# then take in the new results, and another pool is drawn.
_FIRST_RESULTS = 45
_LIFE_SHARE = 0.25
_SHORTEST_LIFE = 7
_LONGEST_LIFE = 30
# Among many variables the best decision creeps along a limit, by one step for each pool.
_LIFE_ALONG_A_LIMIT = 2


class PoolRule:
    """Owns the pool.

    Only `built_in_stage` is state. The pool follows from the committed surrogates, the situation
    and the seed, so a resumed run chooses the same points.

    Attributes:
        built_in_stage: The stage in which the pool's surrogates were committed; -1 if the next
            trial needs a new pool.
    """

    def __init__(self, bank: Bank) -> None:
        self.bank = bank
        self.settings = bank.settings
        self.results = bank.results
        self.built_in_stage = -1
        self._pool: Pool | None = None

    def propose(
        self,
        situation: Situation,
        pending: list[np.ndarray],
        number: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The point of trial `number`."""
        count = self._refresh_models_if_due(situation)
        if self._pool is None:
            landscape = Landscape(self.bank, situation, committed=True)
            pool_rng = self.settings.rng(RandomStream.POOL, situation.stage, count)
            self._pool = Pool(landscape, str(self.settings.acquisition), pool_rng)
        pool = self._pool
        if self.settings.search == "optimize_acqf":
            if not (pool.landscape.limits and pool.landscape.objective.quantity.cvar):
                return self._climbed(pool, pending, rng)
            warn(f"{TWO_AVERAGES}, so trials come from the pool.")
        recent = self.results.finished[count:]
        results = [self.bank.measure(each, recent) for each in self.bank.searched]
        top, best = pool.scores(results, pending, visit=number % 10 in VISITS).max(0)
        if WANDERS and top < pool.log_nothing:
            return pool.any_candidate(rng)
        return np.asarray(pool.points[int(best)])

    def _climbed(
        self, pool: Pool, pending: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """The top of the acquisition, from the pool's best candidates."""
        order = pool.scores([], pending).argsort(descending=True, stable=True)
        landscape, starts = pool.landscape, pool.points[order[:RESTARTS].cpu().numpy()]
        box, params = landscape.situation.bounds, landscape.situation.params
        box[:, landscape.region.dim :] = params.min(axis=(0, 1)), params.max(axis=(0, 1))
        with seeded(rng, self.bank.device):
            acquisition = build_acquisition(landscape, self.settings, pool.x, pending)
            return maximise(acquisition, landscape, box, starts)

    def drop_pool(self) -> None:
        """Have the pool rebuilt, after a change of the settings, the objective or the situation."""
        self._pool = None
        self.built_in_stage = -1

    def _refresh_models_if_due(self, situation: Situation) -> int:
        """Drop the pool if it has served its time, and return how many results the GPs hold."""
        bank, searched = self.bank, self.bank.searched
        counts = set(bank.committed_counts)
        recent = self.results.finished[min(counts) :]
        self.results.freeze_order()
        if (
            situation.stage != self.built_in_stage
            or len(counts) > 1
            or 0 in counts
            or len(recent) >= self._life(situation, min(counts))
            or any(self._has_failure(quantity, recent) for quantity in searched)
        ):
            bank.commit_models(searched)
            self._pool = None
            self.built_in_stage = situation.stage
        return bank.committed[searched[0]].count

    def _life(self, situation: Situation, count: int) -> int:
        """For how many more results a pool lasts that was built on `count` of them."""
        if self.settings.search != "pool":
            return 1
        life = max(int((count - _FIRST_RESULTS) * _LIFE_SHARE), _SHORTEST_LIFE)
        if is_coverable(situation.region):
            return min(life, _LONGEST_LIFE)
        if self.bank.statement.objective.limits:
            return _LIFE_ALONG_A_LIMIT
        return min(life, _LONGEST_LIFE // 2)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_pool": None}  # which a copy rebuilds, as a resumed run does

    def _has_failure(self, quantity: Quantity, results: list[TrialResult]) -> bool:
        measured = self.bank.measure(quantity, results)
        return any(s.failed for s in self.bank.committed[quantity].without_penalties(measured))
