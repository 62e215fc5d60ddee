"""What each candidate simulation would teach, and what that is worth by EI or KG.

Setting this up costs O(n²) a candidate. After that a new result or a pending trial updates it at
a cost that does not depend on n, which is why a pool is so much cheaper than `optimize_acqf`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from botorch_regime.acquisition.lookahead import (
    joint_slopes,
    log_expected_improvement,
    log_knowledge_gradient,
    single_slopes,
)
from botorch_regime.models.average import Projection
from botorch_regime.models.fast.priors import Shape
from botorch_regime.models.fast.tempering import compression_limit, doubt
from botorch_regime.models.linalg import add_diagonal, cholesky, solve_rows
from botorch_regime.search.series_response import GPResponse
from botorch_regime.surrogates.calibration import Expectations
from botorch_regime.surrogates.results import Batch, Simulation, successes

_NODES = 13
_NEAREST = 8  # the first decisions of a pool, which lie beside the best
# A decision may lead with the first chance of meeting the limits, and is sure to with the second.
_PLAUSIBLE = 0.2
_CERTAIN = 0.975
# How many sds worse than predicted a candidate is feared to be.
_PESSIMISM = 2.0
# A result with this many times the variance that was expected of it has taught next to nothing.
_HOPELESS = 30.0


@dataclass(frozen=True)
class Outlook:
    """What each of P candidate simulations would teach about G at M decisions.

    Attributes:
        mean: `M` utilities or, for a limit, how far each prediction lies on its right side.
        slopes: `P x M`; see `acquisition.lookahead`.
        own: For each candidate, the decision at which it would simulate.
        magnitude: The prior variance.
        is_untried: For each candidate, whether one simulation would say more than all so far.
        sd: The `M` standard deviations of G.
    """

    mean: Tensor
    slopes: Tensor
    own: Tensor
    magnitude: Tensor
    is_untried: Tensor
    sd: Tensor


def _expected_improvement(outlook: Outlook) -> Tensor:
    slope = outlook.slopes.gather(-1, outlook.own.unsqueeze(-1)).squeeze(-1)
    gain = outlook.mean[outlook.own] - outlook.mean.max()
    return log_expected_improvement(gain, slope, outlook.magnitude)


def _knowledge_gradient(outlook: Outlook) -> Tensor:
    mean = outlook.mean - outlook.mean.max()
    return log_knowledge_gradient(mean, outlook.slopes, outlook.magnitude, _NODES)


CRITERIA = {"ei": _expected_improvement, "kg": _knowledge_gradient}


def log_values(acquisition: str, objective: Outlook, limits: Sequence[Outlook]) -> Tensor:
    """The `P` candidates' log values, with what each is worth for settling the limits."""
    if not limits:
        return CRITERIA[acquisition](objective)
    scores = CRITERIA[acquisition](_among_feasible(objective, limits))
    return scores.logaddexp(_log_value_for_limits(objective, limits))


def _among_feasible(objective: Outlook, limits: Sequence[Outlook]) -> Outlook:
    """The objective's outlook, in which decisions that hardly can be feasible cannot lead."""
    chances = _log_chances(limits).sum(0)
    is_plausible = (chances >= np.log(_PLAUSIBLE)) | (chances == chances.max())
    floor = objective.mean.min() - 1e3 * objective.magnitude.sqrt()
    return replace(
        objective,
        mean=objective.mean.where(is_plausible, floor),
        slopes=objective.slopes * is_plausible,
    )


def _log_value_for_limits(objective: Outlook, limits: Sequence[Outlook]) -> Tensor:
    """What each candidate is worth for settling whether the limits hold, in the objective's units.

    A decision's stake is its lead over the best one that is certainly feasible. A simulation earns
    the share of that stake by which it can be expected to carry a prediction across its threshold.
    """
    utility, by_limit = objective.mean, _log_chances(limits)
    chances = by_limit.sum(0)
    floor = utility.min() - (utility.max() - utility.min()) - objective.magnitude.sqrt()
    assured = utility.where(chances >= np.log(_CERTAIN), floor).max()
    stakes = (utility - assured).clamp_min(0).log()
    values = [
        log_expected_improvement(-limit.mean.abs(), limit.slopes, limit.magnitude)
        + (stakes + (chances - own) - limit.sd.log())
        for limit, own in zip(limits, by_limit, strict=True)
    ]
    return torch.stack(values).amax(-1).logsumexp(0)


def _log_chances(limits: Sequence[Outlook]) -> Tensor:
    return torch.stack([torch.special.log_ndtr(limit.mean / limit.sd) for limit in limits])


class _Moments(NamedTuple):
    """The joint posterior of what is wanted at M decisions, and of Z at q points."""

    values: Tensor  # M
    variances: Tensor  # M
    cross: Tensor  # q x M, with the regime average
    covariance: Tensor  # q x q

    def given(
        self, rows: Tensor, noise: Tensor, magnitude: Tensor, residuals: Tensor | None = None
    ) -> _Moments:
        """After simulations at some of the points. Without `residuals`, they move no mean."""
        seen = self.covariance.index_select(0, rows)
        root = cholesky(add_diagonal(seen.index_select(1, rows), noise), magnitude)
        on_values = joint_slopes(self.cross.index_select(0, rows).mT, root)
        on_points, values = joint_slopes(seen.mT, root), self.values
        if residuals is not None:
            values = values.addmv(on_values, solve_rows(root, residuals[None])[0])
        return _Moments(
            values,
            self.variances - torch.linalg.vecdot(on_values, on_values),
            self.cross.addmm(on_points, on_values.mT, alpha=-1),
            self.covariance.addmm(on_points, on_points.mT, alpha=-1),
        )


class _Table(NamedTuple):
    """The candidates, followed by any other points that have been tried."""

    moments: _Moments
    mean: Tensor
    expected: Tensor  # a column for each field of `Expectations`
    noise: Tensor  # the variance expected of the mean


class PoolPosterior:
    """The joint posterior of one response at `M` decisions and at `P` candidate points.

    Args:
        response: The quantity.
        decisions: Its regime average at the decisions.
        values: `M` present values of what is wanted, which moves by `sign` times that average.
        sign: 1 or -1.
        points: The candidates.
        own: For each, the position of its decision.

    Attributes:
        candidates: What was known of them when the pool was built.
    """

    def __init__(
        self,
        response: GPResponse,
        decisions: Projection,
        values: Tensor,
        sign: float,
        points: np.ndarray,
        own: Tensor,
    ) -> None:
        self.response, self._average, self._decisions = response, response.average, decisions
        self._values, self._sign, self._own = values, sign, own
        self._positions = {point.tobytes(): i for i, point in enumerate(points)}
        latest = next(s for s in reversed(response.measured) if not s.failed)
        self._is_replicated = latest.num_replications > 1
        candidates = response.tensor(points)
        self._outcome = self._average.outcome(candidates)
        # Where rare events make the costs, a precise result elsewhere says nothing of them, unless
        # Z is a plain parabola. Valued at its own noise, it would keep trials from the decision.
        calibration = response.calibration
        has_rare_events = calibration.replication_noise.has_rare_events
        is_wary = has_rare_events and calibration.fit.shape != Shape.PARABOLIC
        self._least_noise = calibration.noise_at(candidates[own < _NEAREST])[0].mean() * is_wary
        self.candidates = self._table = self._tabulate(candidates, self._outcome)
        self._outside: dict[bytes, int] = {}
        self._told: tuple[list[int], _Moments, Tensor] | None = None

    def outlook(self, results: Sequence[Simulation], pending: list[np.ndarray]) -> Outlook:
        """Look ahead from each candidate. Pending points lower variances but move no mean."""
        results, magnitude = successes(results), self._average.prior.magnitude
        rows = self._rows([result.point for result in results] + pending)
        ids, count = [result.id for result in results], len(self._own)
        if self._told is None or self._told[0] != ids:
            self._told = ids, *self._after(results, rows[: len(results)])
        _, moments, noise = self._told
        if pending:
            rows = rows[len(results) :]
            moments = moments.given(rows, self._table.noise[rows], magnitude)
        variance = moments.covariance.diagonal()[:count, None]
        slopes = single_slopes(moments.cross[:count], variance, noise, magnitude)
        is_untried = variance[:, 0] > self.candidates.noise
        sd = moments.variances.clamp_min(1e-14 * magnitude).sqrt()
        return Outlook(moments.values, slopes, self._own, magnitude, is_untried, sd)

    def _after(self, results: Sequence[Simulation], rows: Tensor) -> tuple[_Moments, Tensor]:
        """The moments given some results, and the `P x 1` noise that a further one would have."""
        table, surrogate, count = self._table, self.response.surrogate, len(self._own)
        moments = table.moments
        least = table.noise.new_zeros(())
        if results:
            expected = Expectations(*table.expected[rows].unbind(-1))
            batch = Batch.of(results, surrogate.device)
            observed, noise = self.response.calibration.observations(batch, expected)
            residuals = self._sign * (observed - table.mean[rows])
            moments = moments.given(rows, noise, self._average.prior.magnitude, residuals)
            # A hopeless result teaches little, and would teach no more a second time.
            wasted = noise * (noise > _HOPELESS * table.noise[rows]) * (rows < count)
            least = (self._own[:, None] == self._own[rows % count]).to(noise) @ wasted
        distrust = self._distrust(moments.values, moments.covariance.diagonal()[:count])
        return moments, torch.maximum(self.candidates.noise + distrust, least)[:, None]

    def _distrust(self, values: Tensor, variance: Tensor) -> Tensor | float:
        """The noise that a candidate's result will be given if it turns out hopeless."""
        calibration = self.response.calibration
        if not calibration.sign:
            return 0.0
        excess = (values.max() - values)[self._own] + _PESSIMISM * variance.clamp_min(0).sqrt()
        cap, distrust, beyond, uncompressed = calibration.fit.tempering
        usual = Expectations(*self.candidates.expected.unbind(-1)).usual
        return doubt(excess, compression_limit(usual, cap, uncompressed), distrust, beyond)

    def _tabulate(self, points: Tensor, outcome: Projection) -> _Table:
        average = self._average
        expected = self.response.calibration.expectations(points)
        replication = expected.replication.maximum(self._least_noise)
        replicated = expected.floor + replication / self.response.bank.settings.num_replications
        moments = _Moments(
            self._values,
            average.objective_variance(self._decisions),
            average.cross_covariance(self._decisions, outcome).mT.contiguous(),
            average.outcome_covariance(outcome, outcome),
        )
        noise = replicated if self._is_replicated else expected.single_floor
        return _Table(moments, outcome.mean, torch.stack(expected, dim=-1), noise)

    def _rows(self, points: list[np.ndarray]) -> Tensor:
        """Where points are in the table, which is extended by those that are no candidates."""
        keys = [point.tobytes() for point in points]
        # These were chosen from an earlier pool, or by the user.
        outside = {k: p for k, p in zip(keys, points, strict=True) if k not in self._positions}
        if list(outside) != list(self._outside):
            self._outside = {key: len(self._own) + i for i, key in enumerate(outside)}
            self._table, self._told = self._with(list(outside.values())), None
        rows = [self._positions.get(key, self._outside.get(key)) for key in keys]
        return torch.tensor(rows, dtype=torch.long, device=self._own.device)

    def _with(self, points: list[np.ndarray]) -> _Table:
        if not points:
            return self.candidates
        tensor = self.response.tensor(np.array(points))
        outcome = self._average.outcome(tensor)
        own, other = self.candidates, self._tabulate(tensor, outcome)
        between = self._average.outcome_covariance(outcome, self._outcome)
        top = torch.cat([own.moments.covariance, between.mT], dim=-1)
        bottom = torch.cat([between, other.moments.covariance], dim=-1)
        moments = own.moments._replace(
            cross=torch.cat([own.moments.cross, other.moments.cross]),
            covariance=torch.cat([top, bottom]),
        )
        return _Table(moments, *map(torch.cat, zip(own[1:], other[1:], strict=True)))
