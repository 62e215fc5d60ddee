"""Choose the next simulation from a pool of candidates that lasts for several choices.

Building a pool costs O(n²) a candidate. After that a new result or a pending trial updates
it in O(n) a candidate, which is why this is so much cheaper than `optimize_acqf`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_regime.acquisition.lookahead import joint_slopes, outcome_root, single_slopes
from botorch_regime.models.average import Sites
from botorch_regime.models.linalg import solve_rows
from botorch_regime.online.criteria import Criterion, Outlook
from botorch_regime.online.failures import MARGIN
from botorch_regime.online.landscape import Landscape
from botorch_regime.online.ledger import Batch, Simulation

_LOCAL, _PROMISING, _RANDOM, _SCREENED = 27, 24, 12, 160
_PARAMS_PER_DECISION = 4


class Pool:
    """M decisions, and candidate simulations at each of them.

    Attributes:
        x: `M x d` decisions: the optimum, a cloud around it, its rivals, and random ones.
        points: `P x D` candidates.
    """

    def __init__(
        self, landscape: Landscape, finished: Sequence[Simulation], rng: np.random.Generator
    ) -> None:
        self.landscape, self._average = landscape, landscape.average
        self.x, self._objective = self._choose_decisions(rng)
        own = np.repeat(np.arange(len(self.x)), _PARAMS_PER_DECISION)
        self.points = np.hstack([self.x[own], self._choose_params(len(own), rng)])
        self._own = torch.as_tensor(own, device=landscape.surrogate.device)

        points = landscape.tensor(self.points)
        self._outcome = self._average.outcome(points)
        self._variance = self._average.outcome_variance(self._outcome)
        self._cross = self._average.cross_covariance(self._objective, self._outcome).mT.contiguous()
        latest = next(s for s in reversed(finished) if not s.failed)
        self._is_replicated = latest.num_replications > 1
        self._noise = landscape.surrogate.expected_noise(points, self._is_replicated)
        self._penalty = self.failure_penalty(points)

    def scores(
        self, criterion: Criterion, results: Sequence[Simulation], pending: list[np.ndarray]
    ) -> Tensor:
        """The candidates' log values, given results that came after the pool was built."""
        return criterion.log_score(self.outlook(results, pending)) + self._penalty

    def outlook(self, results: Sequence[Simulation], pending: list[np.ndarray]) -> Outlook:
        """Look ahead from each candidate. Pending points lower variances but move no mean."""
        average, surrogate = self._average, self.landscape.surrogate
        magnitude = average.prior.magnitude
        mean, cross, variance = self._objective.mean, self._cross, self._variance
        if results or pending:
            points = self.landscape.tensor(np.array([s.point for s in results] + pending))
            seen, told = average.outcome(points), len(results)
            noises, residuals = [], torch.zeros_like(seen.mean)
            if results:
                batch = Batch.of(results, surrogate.device)
                noises.append(surrogate.noise_of(batch))
                residuals[:told] = batch.means - seen.mean[:told]
            if pending:
                noises.append(surrogate.expected_noise(points[told:], self._is_replicated))
            root = outcome_root(
                average.outcome_covariance(seen, seen), torch.cat(noises), magnitude
            )
            on_objective = joint_slopes(average.cross_covariance(self._objective, seen), root)
            on_outcome = joint_slopes(average.outcome_covariance(self._outcome, seen), root)
            mean = mean + on_objective[:, :told] @ solve_rows(root, residuals[None])[0, :told]
            cross = torch.addmm(cross, on_outcome, on_objective.mT, alpha=-1)
            variance = variance - on_outcome.square().sum(-1)
        slopes = single_slopes(cross, variance.unsqueeze(-1), self._noise.unsqueeze(-1), magnitude)
        utility = self.landscape.sign * mean
        return Outlook(utility, slopes, self._own, utility.max(), magnitude)

    def _choose_decisions(self, rng: np.random.Generator) -> tuple[np.ndarray, Sites]:
        landscape, space = self.landscape, self.landscape.space
        best = landscape.optimum(rng, num_random=128, num_starts=1)
        local = space.near(best, np.geomspace(0.002, 0.25, _LOCAL), rng)
        # Pushing some outward reaches the faces, where a bowl's slope is best measured.
        scattered = space.snap(best + 1.15 * (space.sample(_RANDOM, rng) - best))
        wide = space.sample(8 * _SCREENED, rng) if space.dim > 1 else space.sample(256, rng)
        tops = np.argsort(-landscape.utility(wide[_SCREENED // 2 :]), kind="stable")
        screened = np.vstack([wide[: _SCREENED // 2], wide[_SCREENED // 2 :][tops[:_SCREENED:2]]])
        x = np.vstack([best, local, scattered, screened])
        sites = self._average.objective(landscape.tensor(x))

        # Rivals are ranked by their chance to beat the optimum, which shared error does not raise.
        sds = self._average.objective_variance(sites).sqrt()
        scores = (landscape.sign * (sites.mean - sites.mean[0]) + 2.5 * sds).cpu().numpy()
        is_safe, fixed = landscape.is_safe(x), len(x) - len(screened)
        rivals = fixed + np.argsort(-np.where(is_safe, scores, -np.inf)[fixed:], kind="stable")
        keep = np.r_[:fixed, rivals[:_PROMISING]]
        keep = keep[is_safe[keep] | (keep == 0)]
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
