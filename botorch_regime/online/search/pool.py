"""Choose the next simulation from a pool of candidates that lasts for several choices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.average import Prediction
from botorch_regime.online.belief.failures import MARGIN
from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.online.record.ledger import Simulation
from botorch_regime.online.search import climbing
from botorch_regime.online.search.criteria import Criterion
from botorch_regime.online.search.feasibility import among_feasible, log_value_of_doubt
from botorch_regime.online.search.outlook import LookAhead

_LOCAL, _PROMISING, _RANDOM, _SCREENED = 24, 28, 14, 48
_SURVEYED = 192
_BOLDNESS = 4.0
_PARAMS_PER_DECISION = 4


class Pool:
    """M decisions, and candidate simulations at each of them.

    Attributes:
        best: The best decision when the pool was built.
        x: `M x d` decisions: a cloud around the optimum, its rivals, and random ones.
        points: `P x D` candidates.
        look_aheads: One for the objective, then one for each limit.
    """

    def __init__(
        self, landscape: Landscape, criterion: Criterion, rng: np.random.Generator
    ) -> None:
        self.criterion = criterion
        self.landscape, self._average = landscape, landscape.average
        self.best, self.x, decisions = self._choose_decisions(rng)
        positions = np.repeat(np.arange(len(self.x)), _PARAMS_PER_DECISION)
        self.points = np.hstack([self.x[positions], self._choose_params(len(positions), rng)])
        own = torch.as_tensor(positions, device=landscape.surrogate.device)

        utility = self._utility(self.x, decisions)
        self.look_aheads = [
            LookAhead(landscape.objective, decisions, utility, landscape.sign, self.points, own)
        ]
        for limit, response in zip(
            landscape.statement.objective.limits, landscape.limits, strict=True
        ):
            predicted = response.average.objective(landscape.tensor(self.x))
            room = limit.direction * (predicted.mean - limit.threshold)
            self.look_aheads.append(
                LookAhead(response, predicted, room, limit.direction, self.points, own)
            )
        self._penalty = self.failure_penalty(landscape.tensor(self.points))

    def scores(
        self,
        results: Sequence[Sequence[Simulation]],
        pending: list[np.ndarray],
        bold: bool = False,
        check: bool = False,
    ) -> Tensor:
        """The candidates' log values, given each quantity's results since the pool was built.

        A `bold` score supposes that the GP is several times too sure of itself. A `check` puts
        the best decision first, if what is predicted there has hardly been tried.
        """
        pairs = zip(self.look_aheads, results or [[]] * len(self.look_aheads), strict=True)
        outlooks = [look_ahead.outlook(recent, pending) for look_ahead, recent in pairs]
        if bold:
            outlooks = [replace(each, slopes=_BOLDNESS * each.slopes) for each in outlooks]
        objective, *limits = outlooks
        outlook = among_feasible(objective, limits) if limits else objective
        scores = self.criterion.log_score(outlook)
        if limits:
            scores = scores.logaddexp(log_value_of_doubt(objective, limits))
        scores = scores + self._penalty
        if check:
            is_due = outlook.is_untried & (outlook.own == outlook.mean.argmax())
            is_due &= self._penalty == 0
            return scores.masked_fill(is_due.any() & ~is_due, -torch.inf)
        return scores

    def _utility(self, x: np.ndarray, predicted: Prediction) -> Tensor:
        landscape = self.landscape
        if landscape.is_plain:
            return landscape.sign * predicted.mean
        return landscape.tensor(landscape.gain(x) - landscape.change_cost(x))

    def _choose_decisions(
        self, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, Prediction]:
        landscape, space = self.landscape, self.landscape.space
        ranked = climbing.survey(landscape, rng, _SURVEYED)
        best = climbing.optimum(landscape, ranked, rng, num_starts=1)
        contenders = ranked[: 2 * _SCREENED : 2]
        if self.criterion.uses_reference or not landscape.is_plain:
            local = np.vstack([best, space.near(best, np.geomspace(0.002, 0.25, _LOCAL), rng)])
        else:
            # Offered the optimum itself, EI would simulate nothing else and never learn the slope.
            local = space.near(best, np.geomspace(0.03, 0.25, _LOCAL), rng)
        # Pushing some outward reaches the faces, where a bowl's slope is best measured.
        pushes = np.geomspace(1, 1 + space.dim / 2, _RANDOM)[:, None]
        scattered = space.snap(best + pushes * (space.sample(_RANDOM, rng) - best))
        x = np.vstack([local, scattered, space.sample(2 * _SCREENED, rng), contenders])
        sites = self._average.objective(landscape.tensor(x))

        # Rivals are those that might beat the optimum, if the GP is right or if it is too sure.
        sds = self._average.objective_variance(sites).sqrt()
        reaches = 2.5 * np.array([1, _BOLDNESS])
        hopes = self._utility(x, sites).cpu().numpy() + reaches[:, None] * sds.cpu().numpy()
        for room, sd in landscape.rooms(x):
            hopes[room + reaches[:, None] * sd < 0] = -np.finfo(float).max
        is_safe, fixed = landscape.is_safe(x), len(local) + len(scattered)
        orders = np.argsort(-np.where(is_safe, hopes, -np.inf)[:, fixed:], kind="stable")
        rivals = list(dict.fromkeys(fixed + orders.T.ravel()))
        keep = np.r_[:fixed, rivals[:_PROMISING]]
        keep = keep[is_safe[keep] | ~is_safe[keep].any()]
        keep = keep[np.sort(np.unique(x[keep], axis=0, return_index=True)[1])]
        return best, x[keep], sites[torch.as_tensor(keep, device=sds.device)]

    def _choose_params(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Posterior draws of λ, and for a quarter of the candidates a regime's mean."""
        landscape = self.landscape
        params, centres = landscape.params.cpu().numpy(), landscape.regime_params.cpu().numpy()
        # The root favours unlikely regimes, in which the objective may be extreme.
        chances = (landscape.regime_shares * landscape.regime_probs.sqrt()).flatten().cpu().numpy()
        draw, regime = np.divmod(
            rng.choice(chances.size, count, p=chances / chances.sum()), len(centres)
        )
        is_central = np.arange(count) % _PARAMS_PER_DECISION == 0
        return np.where(is_central[:, None], centres[regime], params[draw, regime])

    def failure_penalty(self, points: Tensor) -> Tensor | float:
        """What to add to the log value of points that tend to fail or be infinite."""
        # Where nothing succeeds nothing is learned, so the score there would stay high for ever.
        excess: Tensor | float = 0.0
        if (failures := self.landscape.failures) is not None:
            excess = (failures.chance(points) - failures.usual - MARGIN).clamp_min(0)
        for response in (self.landscape.objective, *self.landscape.limits):
            if response.frontier is not None:
                excess = excess + (response.frontier.log_odds(points).sigmoid() - 0.5).clamp_min(0)
        return -1e4 * excess
