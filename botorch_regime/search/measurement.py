"""What simulations of a decision under the whole forecast measure of it, without any GP."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from botorch_regime.problem.statement import Statement
from botorch_regime.problem.trials import TrialResult
from botorch_regime.search.decision import Estimate, Figures
from botorch_regime.surrogates.results import Quantity


class Sample(NamedTuple):
    """A stratified sample of the forecast: each regime is a stratum.

    Attributes:
        params: The λ of each trial, in order within each regime.
        shares: The part of the forecast that each stands for.
    """

    params: np.ndarray
    shares: np.ndarray

    @classmethod
    def of(
        cls, weights: np.ndarray, params: np.ndarray, count: int, rng: np.random.Generator
    ) -> Sample:
        """About `count` trials. A rare regime gets at least two, since it may be the dear one."""
        chances, chosen = weights.mean(axis=0), []
        edges = np.rint(np.r_[0, chances.cumsum()] * count).astype(int)
        sizes = np.where(chances > 1e-6, np.diff(edges).clip(min=min(2, count)), 0)
        for regime in np.flatnonzero(sizes):
            order = params[:, regime, params[:, regime].std(axis=0).argmax()].argsort(kind="stable")
            shares = weights[order, regime].cumsum() / weights[:, regime].sum()
            places = (np.arange(sizes[regime]) + rng.random(sizes[regime])) / sizes[regime]
            chosen.append(params[order[shares[:-1].searchsorted(places)], regime])
        shares = np.repeat(chances / sizes.clip(min=1), sizes)
        return cls(np.vstack(chosen), shares / shares.sum())


class Measurement(NamedTuple):
    """A mean, its standard error, and the degrees of freedom of that."""

    mean: float
    error: float
    freedom: float
    is_share: bool = False

    def estimate(self) -> Estimate:
        if not math.isfinite(self.mean) or not self.error:
            return Estimate(self.mean, (self.mean, self.mean))
        reach = float(stats.t.ppf(0.975, self.freedom)) * self.error
        lower, upper = self.mean - reach, self.mean + reach
        return Estimate(
            self.mean, (max(lower, 0), min(upper, 1)) if self.is_share else (lower, upper)
        )

    def chance_above(self, threshold: float) -> float:
        if not math.isfinite(self.mean) or not self.error:
            return 0.5 if math.isnan(self.mean) else float(self.mean >= threshold)
        return float(stats.t.cdf((self.mean - threshold) / self.error, self.freedom))


def measure(
    quantity: Quantity, results: Sequence[TrialResult], shares: np.ndarray, statement: Statement
) -> Measurement:
    """The quantity's mean over `results`, of which neighbours ran under like λ.

    Args:
        quantity: What to measure.
        results: Those of a `Sample`, in its order.
        shares: The part of the forecast that each stands for.
        statement: The problem.
    """
    found = [quantity._replace(cvar=None).measure(result, statement) for result in results]
    means, counts = np.array([(s.mean, s.num_replications) for s in found]).T
    if not np.isfinite(means).all():
        return Measurement(float(shares @ means), 0.0, 1.0)
    variances = np.array([s.variance for s in found])
    if quantity.cvar is not None:
        means, variances = _tail_terms(quantity, results, shares)
    mean = float(shares @ means) if np.ptp(means) else float(means[0])
    within = float(np.nan_to_num(shares**2 @ (variances / counts)))
    # The step from one trial to the next holds both its noise and what λ adds within a stratum.
    is_paired = shares[1:] == shares[:-1]
    steps = (np.diff(means) * shares[1:])[is_paired]
    between = float(steps @ steps) / 2 * len(means) / max(len(steps), 1)
    if all(np.array_equal(result.point, results[0].point) for result in results) and within:
        between = 0.0
    is_share = quantity.cvar is None and all(each.is_boolean for each in found)
    if is_share:
        # Agresti and Coull: a share in which nothing went wrong is still in doubt.
        size = 1 / (shares**2 @ (1 / counts))
        within += 2 / (size + 4) ** 2 * (1 - 4 * mean * (1 - mean))
    freedom = len(steps) if between > 1.5 * within else counts.sum() - 1
    return Measurement(mean, math.sqrt(max(within, between)), max(freedom, 1), is_share)


def _tail_terms(
    quantity: Quantity, results: Sequence[TrialResult], shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each result's mean and variance of the terms whose overall mean is the CVaR."""
    assert quantity.cvar is not None
    terms = tail_terms([quantity.losses(result) for result in results], shares, quantity.cvar)
    sign = -1 if quantity.maximize else 1
    return np.array([sign * t.mean() for t in terms]), np.array([t.var(ddof=1) for t in terms])


def tail_terms(losses: Sequence[np.ndarray], shares: np.ndarray, level: float) -> list[np.ndarray]:
    """CVaR is the mean of c + (loss - c)+ / (1 - level), where c is the quantile at that level."""
    values = np.concatenate(losses)
    masses = np.repeat(shares / list(map(len, losses)), list(map(len, losses)))
    order = values.argsort()
    edge = values[order[min(int(masses[order].cumsum().searchsorted(level)), len(order) - 1)]]
    return [edge + np.maximum(own - edge, 0) / (1 - level) for own in losses]


def measured_figures(
    objective: Quantity,
    results: Sequence[TrialResult],
    shares: np.ndarray,
    statement: Statement,
    change_cost: float,
) -> tuple[Figures, float]:
    """What `results` measure of their decision, and the objective's standard error."""

    def of(quantity: Quantity) -> Measurement:
        return measure(quantity, results, shares, statement)

    chances = {}
    breaches = {}
    for limit in statement.objective.limits:
        level = of(Quantity(limit.terms))
        turned = level._replace(mean=limit.direction * level.mean)
        chances[limit.text] = turned.chance_above(limit.direction * limit.threshold)
        if not math.isnan(share := of(Quantity.of_breach(limit)).mean):
            breaches[limit.text] = share
    broken = [text for text, chance in chances.items() if chance < 0.5]
    found = of(objective)
    mean, (lower, upper) = found.estimate()
    charge = -statement.objective.sign * change_cost
    figures = Figures(
        mean=mean + charge,
        interval=(lower + charge, upper + charge),
        outputs={name: of(Quantity.of_output(name)).estimate() for name in results[0].outputs},
        constraints=chances,
        feasible=math.isfinite(mean) and not broken,
        change_cost=change_cost,
        advice=tuple(f"When simulated, this decision breaks {text!r}." for text in broken),
        broken=breaches,
    )
    return figures, found.error
