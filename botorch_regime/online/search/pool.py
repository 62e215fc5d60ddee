"""Choose the next simulation from a pool of candidates that lasts for several choices.

Building a pool costs O(n²) a candidate. After that a new result or a pending trial updates
it at a cost that does not depend on n, which is why this is so much cheaper than `optimize_acqf`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_regime.acquisition.lookahead import joint_slopes, outcome_root, single_slopes
from botorch_regime.models.average import Prediction
from botorch_regime.models.linalg import solve_rows
from botorch_regime.online.belief.failures import MARGIN
from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.online.record.ledger import Batch, Simulation
from botorch_regime.online.search.criteria import Criterion, Outlook

_LOCAL, _PROMISING, _RANDOM, _SCREENED = 24, 28, 14, 48
_SURVEYED = 192
_BOLDNESS = 4.0
_PARAMS_PER_DECISION = 4


class _Outcomes(NamedTuple):
    """Moments of Z at q points, a row for each, as they were when the pool was built."""

    mean: Tensor
    replication: Tensor  # the variance expected of one replication
    noise: Tensor  # the variance expected of the mean
    with_objective: Tensor
    with_candidates: Tensor
    with_themselves: Tensor


class Pool:
    """M decisions, and candidate simulations at each of them.

    Attributes:
        x: `M x d` decisions: a cloud around the optimum, its rivals, and random ones.
        points: `P x D` candidates.
    """

    def __init__(
        self,
        landscape: Landscape,
        criterion: Criterion,
        finished: Sequence[Simulation],
        rng: np.random.Generator,
    ) -> None:
        self.criterion = criterion
        self.landscape, self._average = landscape, landscape.average
        self.x, self._objective = self._choose_decisions(rng)
        own = np.repeat(np.arange(len(self.x)), _PARAMS_PER_DECISION)
        self.points = np.hstack([self.x[own], self._choose_params(len(own), rng)])
        self._own = torch.as_tensor(own, device=landscape.surrogate.device)

        self._positions = {point.tobytes(): i for i, point in enumerate(self.points)}
        latest = next(s for s in reversed(finished) if not s.failed)
        self._is_replicated = latest.num_replications > 1

        points = landscape.tensor(self.points)
        self._outcome = self._average.outcome(points)
        self._candidates = self._relate(points, self._outcome)
        self._penalty = self.failure_penalty(points)

    def scores(
        self,
        results: Sequence[Simulation],
        pending: list[np.ndarray],
        bold: bool = False,
        check: bool = False,
    ) -> Tensor:
        """The candidates' log values, given results that came after the pool was built.

        A `bold` score supposes that the GP is several times too sure of itself. A `check` puts
        the best decision first, if what is predicted there has hardly been tried.
        """
        outlook = self.outlook(results, pending)
        if bold:
            outlook = replace(outlook, slopes=_BOLDNESS * outlook.slopes)
        scores = self.criterion.log_score(outlook) + self._penalty
        if check:
            is_due = outlook.is_untried & (outlook.own == outlook.mean.argmax())
            is_due &= self._penalty == 0
            return scores.masked_fill(is_due.any() & ~is_due, -torch.inf)
        return scores

    def outlook(self, results: Sequence[Simulation], pending: list[np.ndarray]) -> Outlook:
        """Look ahead from each candidate. Pending points lower variances but move no mean."""
        candidates, magnitude = self._candidates, self._average.prior.magnitude
        mean, cross = self._objective.mean, candidates.with_objective
        variance = candidates.with_themselves.diagonal()
        if results or pending:
            seen, told = self._look_up([s.point for s in results] + pending), len(results)
            noise, residuals = seen.noise.clone(), torch.zeros_like(seen.mean)
            if results:
                batch = Batch.of(results, self.landscape.surrogate.device)
                noise[:told] = self.landscape.surrogate.noise_of(batch, seen.replication[:told])
                residuals[:told] = batch.means - seen.mean[:told]
            root = outcome_root(seen.with_themselves, noise, magnitude)
            on_objective = joint_slopes(seen.with_objective.mT, root)
            on_outcome = joint_slopes(seen.with_candidates.mT, root)
            mean = mean + on_objective[:, :told] @ solve_rows(root, residuals[None])[0, :told]
            cross = torch.addmm(cross, on_outcome, on_objective.mT, alpha=-1)
            variance = variance - on_outcome.square().sum(-1)
        slopes = single_slopes(cross, variance[:, None], candidates.noise[:, None], magnitude)
        utility = self.landscape.sign * mean
        return Outlook(utility, slopes, self._own, magnitude, variance > candidates.noise)

    def _relate(self, points: Tensor, sites: Prediction) -> _Outcomes:
        average, surrogate = self._average, self.landscape.surrogate
        with_candidates = average.outcome_covariance(sites, self._outcome)
        replication = surrogate.replication_noise.expected(points)
        return _Outcomes(
            sites.mean,
            replication,
            surrogate.expected_noise(points, replication if self._is_replicated else None),
            average.cross_covariance(self._objective, sites).mT.contiguous(),
            with_candidates,
            with_candidates if sites is self._outcome else average.outcome_covariance(sites, sites),
        )

    def _look_up(self, points: list[np.ndarray]) -> _Outcomes:
        positions = [self._positions.get(point.tobytes()) for point in points]
        if None in positions:
            # Some were chosen from an earlier pool, or by the user.
            tensor = self.landscape.tensor(np.array(points))
            return self._relate(tensor, self._average.outcome(tensor))
        index = torch.tensor(positions, device=self._own.device)
        rows = _Outcomes(*(part[index] for part in self._candidates))
        return rows._replace(with_themselves=rows.with_themselves[:, index])

    def _choose_decisions(self, rng: np.random.Generator) -> tuple[np.ndarray, Prediction]:
        landscape, space = self.landscape, self.landscape.space
        ranked = landscape.survey(rng, _SURVEYED)
        best = landscape.optimum(ranked, rng, num_starts=1)
        contenders = ranked[: 2 * _SCREENED : 2]
        if self.criterion.uses_reference:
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
        hopes = torch.stack([landscape.sign * sites.mean + 2.5 * k * sds for k in (1, _BOLDNESS)])
        is_safe, fixed = landscape.is_safe(x), len(local) + len(scattered)
        orders = np.argsort(
            -np.where(is_safe, hopes.cpu().numpy(), -np.inf)[:, fixed:], kind="stable"
        )
        rivals = list(dict.fromkeys(fixed + orders.T.ravel()))
        keep = np.r_[:fixed, rivals[:_PROMISING]]
        keep = keep[is_safe[keep] | ~is_safe[keep].any()]
        keep = keep[np.sort(np.unique(x[keep], axis=0, return_index=True)[1])]
        return x[keep], sites[torch.as_tensor(keep, device=sds.device)]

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
        """What to add to the log value of points at which simulations tend to fail."""
        failures = self.landscape.failures
        if failures is None:
            return 0.0
        # Where nothing succeeds nothing is learned, so the score there would stay high for ever.
        excess = (failures.chance(points) - failures.usual - MARGIN).clamp_min(0)
        return -1e4 * excess
