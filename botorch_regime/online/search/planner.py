"""Decide what to simulate next, from the ledger and the regime posterior."""

from __future__ import annotations

import numpy as np
import torch
from scipy.spatial.distance import cdist

from botorch_regime.online.belief.failures import outage_probe
from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.online.belief.surrogate import Surrogate
from botorch_regime.online.record.ledger import Ledger, successes
from botorch_regime.online.search.criteria import CRITERIA
from botorch_regime.online.search.gradient_search import refine
from botorch_regime.online.search.pool import Pool
from botorch_regime.online.settings import Settings, Stream
from botorch_regime.problem.region import DecisionSpace
from botorch_regime.regimes import RegimePosterior

# Results after which the surrogate takes them in and a new pool is drawn.
_POOL_LIFE = 15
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


class Planner:
    """Owns the surrogate and the pool.

    Only `surrogate` and `stage` are state. The pool is a function of them and the seed, and
    looking at the latest model changes neither, so a resumed run chooses the same points.

    Attributes:
        surrogate: The GP that the current pool was built on.
        stage: The number of observed stages at that time.
    """

    def __init__(
        self, space: DecisionSpace, settings: Settings, ledger: Ledger, device: torch.device
    ) -> None:
        self.space, self.settings, self.ledger, self.device = space, settings, ledger, device
        self.surrogate: Surrogate | None = None
        self.stage = -1
        self._latest: Surrogate | None = None
        self._pool: Pool | None = None

    def latest(self) -> Surrogate | None:
        """The GP that knows every result; None while there is none."""
        finished = self.ledger.finished
        if self._latest is None or self._latest.count != len(finished):
            if self.surrogate is not None:
                self._latest = self.surrogate.updated(finished)
            elif successes(finished):
                self._latest = Surrogate.fitted(finished, self.space, self.settings, self.device)
        return self._latest

    def landscape(self, posterior: RegimePosterior) -> Landscape:
        """The objective, as all results so far show it."""
        surrogate = self.latest()
        if surrogate is None:
            raise ValueError(
                "No simulation has finished yet. Call `decide`, or `ask` and `tell`, first."
            )
        return Landscape(surrogate, posterior, self.ledger.finished)

    def design(self, posterior: RegimePosterior) -> np.ndarray:
        """The initial points: each x of a Latin hypercube under a draw of every regime."""
        params = posterior.params.cpu().numpy()
        # Imported simulations stand in for as many initial ones.
        count = self.settings.num_initial - len(successes(self.ledger.finished)) // params.shape[1]
        if count <= 0:
            return np.empty((0, self.space.dim + params.shape[-1]))
        # A design that follows a failed one tries other points.
        retry = [self.ledger.next_id] if self.ledger.next_id else []
        rng = self.settings.rng(Stream.DESIGN, *retry)
        x = np.repeat(self.space.design(count, rng), params.shape[1], axis=0)
        draws = params[np.resize(rng.permutation(len(params)), count)]
        return np.hstack([x, draws.reshape(len(x), -1)])

    def propose(
        self, posterior: RegimePosterior, stage: int, chosen: list[np.ndarray]
    ) -> np.ndarray:
        """One more point for a batch that already holds `chosen`."""
        number = self.ledger.next_id + len(chosen)
        rng = self.settings.rng(Stream.PROPOSAL, number)
        if self.surrogate is None and not successes(self.ledger.finished):
            return np.r_[self.space.sample(1, rng)[0], _draw_params(posterior, rng)]

        is_closing = 0 < self.settings.budget - self.ledger.spent - len(chosen) <= _CLOSING_TRIALS
        surrogate = self._advance(stage, is_closing)
        if (probe := outage_probe(self.ledger.finished, number)) is not None:
            return probe
        if self.settings.acquisition == "random":
            return np.r_[self.space.sample(1, rng)[0], _draw_params(posterior, rng)]
        known = self.ledger.finished[: surrogate.count]
        if self._pool is None:
            criterion = CRITERIA[self.settings.acquisition]
            pool_rng = self.settings.rng(Stream.POOL, stage, surrogate.count)
            self._pool = Pool(Landscape(surrogate, posterior, known), criterion, known, pool_rng)
        pending = [request.point for request in self.ledger.pending.values()] + chosen
        pending = pending[-_MOST_PENDING:]
        if number % _CYCLE == _SCOUT:
            x = self._widest_gap(self._pool.landscape, pending, rng)
            if x is not None:
                return np.r_[x, _draw_params(posterior, rng)]
        # Real objectives have wells far deeper than a Gaussian prior allows. Bold trials look
        # for them wherever the GP is unsure, and on a plain bowl choose much as the others do.
        bold, check = number % 2 == 0, is_closing or number % _CYCLE in _CHECKS
        if self.settings.search == "optimize_acqf" and not bold:
            return refine(self._pool, pending, check, rng)
        scores = self._pool.scores(self.ledger.finished[surrogate.count :], pending, bold, check)
        return np.asarray(self._pool.points[int(scores.argmax())])

    def _widest_gap(
        self, landscape: Landscape, pending: list[np.ndarray], rng: np.random.Generator
    ) -> np.ndarray | None:
        """The decision farthest from all recent trials; None if there is no safe, new one."""
        space = self.space
        tried = np.array([s.point for s in self.ledger.finished[-_SCOUT_MEMORY:]] + pending)
        x = space.sample(_SCOUT_CANDIDATES, rng)
        gaps = cdist(space.to_unit(x), space.to_unit(tried[:, : space.dim])).min(axis=1)
        gaps *= landscape.is_safe(x)
        return x[gaps.argmax()] if gaps.max() > _SMALLEST_GAP else None

    def drop_caches(self) -> None:
        """Have all that is derived rebuilt, after a change of settings."""
        self._pool = self._latest = None

    def _advance(self, stage: int, is_closing: bool) -> Surrogate:
        """Bring the surrogate up to date, and drop the pool, if it has served its time."""
        surrogate = self.surrogate
        recent = self.ledger.finished[surrogate.count :] if surrogate else []
        if self.settings.search != "pool":
            life = 1
        elif is_closing:
            life = _CLOSING_TRIALS + 1  # one new pool, which then lasts to the stage's end
        else:
            life = _POOL_LIFE
        is_due = stage != self.stage or len(recent) >= life or any(s.failed for s in recent)
        self.ledger.num_settled = len(self.ledger.finished)
        if surrogate is None or is_due:
            surrogate = self.latest()
            assert surrogate is not None
            self._pool, self.surrogate, self.stage = None, surrogate, stage
        return surrogate


def _draw_params(posterior: RegimePosterior, rng: np.random.Generator) -> np.ndarray:
    weights = posterior.weights.flatten().cpu().numpy()
    params = posterior.params.flatten(end_dim=-2).cpu().numpy()
    return np.asarray(rng.choice(params, p=weights / weights.sum()))
