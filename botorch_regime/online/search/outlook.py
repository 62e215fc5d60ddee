"""What each candidate simulation would teach about one quantity at a pool's decisions.

Setting this up costs O(n²) a candidate. After that a new result or a pending trial updates it at
a cost that does not depend on n, which is why a pool is so much cheaper than `optimize_acqf`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_regime.acquisition.lookahead import joint_slopes, single_slopes
from botorch_regime.models.average import Projection
from botorch_regime.models.linalg import add_diagonal, cholesky, solve_rows
from botorch_regime.models.loop.tempering import compression_limit, doubt
from botorch_regime.online.belief.response import Response
from botorch_regime.online.belief.surrogate import Expectations
from botorch_regime.online.record.ledger import Batch, Simulation, successes
from botorch_regime.online.search.criteria import Outlook

# How many sds worse than predicted a candidate is feared to be.
_PESSIMISM = 2.0
# A result with this many times the variance that was expected of it has taught next to nothing.
_HOPELESS = 30.0


class _Outcomes(NamedTuple):
    """Moments of Z at q points, a row for each, as they were when the pool was built."""

    mean: Tensor
    expected: Tensor  # a column for each field of `Expectations`
    noise: Tensor  # the variance expected of the mean
    with_objective: Tensor
    with_candidates: Tensor
    with_themselves: Tensor


class PoolPosterior:
    """The joint posterior of one response at `M` decisions and at `P` candidate points.

    Args:
        response: The quantity.
        decisions: Its regime average at the decisions.
        values: `M` present values of what is wanted, which moves by `sign` times that average.
        sign: 1 or -1.
        points: `P x D` candidates.
        own: For each candidate, the position of its decision.
    """

    def __init__(
        self,
        response: Response,
        decisions: Projection,
        values: Tensor,
        sign: float,
        points: np.ndarray,
        own: Tensor,
    ) -> None:
        self.response, self._average, self._decisions = response, response.average, decisions
        self._values, self._sign, self._own = values, sign, own
        self._variance = self._average.objective_variance(decisions)
        self._positions = {point.tobytes(): i for i, point in enumerate(points)}
        latest = next(s for s in reversed(response.measured) if not s.failed)
        self._is_replicated = latest.num_replications > 1
        self._outcome = self._average.outcome(response.tensor(points))
        self.candidates = self._relate(response.tensor(points), self._outcome)
        self._observed: dict[int, Tensor] = {}
        self._outside: list[bytes] = []
        self._table = self.candidates

    def outlook(self, results: Sequence[Simulation], pending: list[np.ndarray]) -> Outlook:
        """Look ahead from each candidate. Pending points lower variances but move no mean."""
        candidates, magnitude = self.candidates, self._average.prior.magnitude
        results = successes(results)
        values, cross, unknown = self._values, candidates.with_objective, self._variance
        variance, least = candidates.with_themselves.diagonal(), torch.zeros_like(candidates.noise)
        if results or pending:
            seen, told = self._look_up([s.point for s in results] + pending), len(results)
            noise, residuals = seen.noise.clone(), torch.zeros_like(seen.mean)
            if results:
                rows = [self._observe(*pair) for pair in zip(results, seen.expected, strict=False)]
                observed, noise[:told] = torch.stack(rows, dim=-1)
                residuals[:told] = observed - seen.mean[:told]
                # A hopeless result teaches little, and would teach no more a second time.
                wasted = noise.where(noise > _HOPELESS * seen.noise, 0)
                least = self._by_decision(results, wasted[:told])
            root = cholesky(add_diagonal(seen.with_themselves, noise), magnitude)
            on_objective = joint_slopes(seen.with_objective.mT, root)
            on_outcome = joint_slopes(seen.with_candidates.mT, root)
            shift = on_objective[:, :told] @ solve_rows(root, residuals[None])[0, :told]
            values = values + self._sign * shift
            unknown = unknown - on_objective.square().sum(-1)
            cross = torch.addmm(cross, on_outcome, on_objective.mT, alpha=-1)
            variance = variance - on_outcome.square().sum(-1)
        sd = unknown.clamp_min(1e-14 * magnitude).sqrt()
        noise = torch.maximum(candidates.noise + self._distrust(values, variance), least)
        slopes = single_slopes(cross, variance[:, None], noise[:, None], magnitude)
        return Outlook(values, slopes, self._own, magnitude, variance > candidates.noise, sd)

    def _by_decision(self, results: Sequence[Simulation], noise: Tensor) -> Tensor:
        """For each candidate, the summed `noise` of the results at its decision."""
        places = [self._positions.get(result.point.tobytes(), -1) for result in results]
        own = torch.nn.functional.pad(self._own, (0, 1), value=-1)[places]
        return (self._own[:, None] == own).to(noise) @ noise

    def _distrust(self, values: Tensor, variance: Tensor) -> Tensor | float:
        """The noise that a candidate's result will be given if it turns out hopeless."""
        surrogate = self.response.surrogate
        if not surrogate.settings.sign:
            return 0.0
        excess = (values.max() - values)[self._own] + _PESSIMISM * variance.clamp_min(0).sqrt()
        cap, distrust, beyond, spared = surrogate.fit.tempering
        usual = Expectations(*self.candidates.expected.unbind(-1)).usual
        return doubt(excess, compression_limit(usual, cap, spared), distrust, beyond)

    def _observe(self, result: Simulation, expected: Tensor) -> Tensor:
        """A result's value and noise as the GP takes them, worked out once."""
        if result.id not in self._observed:
            surrogate = self.response.surrogate
            batch = Batch.of([result], surrogate.device)
            pair = surrogate.observations(batch, Expectations(*expected[:, None]))
            self._observed[result.id] = torch.cat(pair)
        return self._observed[result.id]

    def _relate(self, points: Tensor, outcome: Projection) -> _Outcomes:
        average, surrogate = self._average, self.response.surrogate
        with_candidates = average.outcome_covariance(outcome, self._outcome)
        expected = surrogate.expectations(points)
        replicated = expected.floor + expected.replication / surrogate.settings.num_replications
        is_pool = outcome is self._outcome
        return _Outcomes(
            outcome.mean,
            torch.stack(expected, dim=-1),
            replicated if self._is_replicated else expected.single_floor,
            average.cross_covariance(self._decisions, outcome).mT.contiguous(),
            with_candidates,
            with_candidates if is_pool else average.outcome_covariance(outcome, outcome),
        )

    def _look_up(self, points: list[np.ndarray]) -> _Outcomes:
        keys = [point.tobytes() for point in points]
        # Scouts, and points that were chosen from an earlier pool or by the user.
        outside = {k: p for k, p in zip(keys, points, strict=True) if k not in self._positions}
        if list(outside) != self._outside:
            self._outside, self._table = list(outside), self._with(list(outside.values()))
        places = {key: len(self._own) + i for i, key in enumerate(outside)}
        positions = [self._positions.get(key, places.get(key)) for key in keys]
        index = torch.tensor(positions, device=self._own.device)
        rows = _Outcomes(*(part[index] for part in self._table))
        return rows._replace(with_themselves=rows.with_themselves[:, index])

    def _with(self, points: list[np.ndarray]) -> _Outcomes:
        """The candidates' rows, followed by those of other points."""
        if not points:
            return self.candidates
        tensor = self.response.tensor(np.array(points))
        own, other = self.candidates, self._relate(tensor, self._average.outcome(tensor))
        top = torch.cat([own.with_themselves, other.with_candidates.mT], dim=-1)
        bottom = torch.cat([other.with_candidates, other.with_themselves], dim=-1)
        pairs = zip((*own[:-1], top), (*other[:-1], bottom), strict=True)
        return _Outcomes(*map(torch.cat, pairs))
