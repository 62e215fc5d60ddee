"""Where trials fail: where the simulator raises, or gives infinity or a huge penalty.

No smooth surface can follow such a step, so the GP never sees these results. One classifier,
`Frontier`, learns where they lie.
"""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_regime.models.kernels import gaussian
from botorch_regime.models.linalg import add_diagonal, map_rows
from botorch_regime.models.noise import LocalAverage, spread
from botorch_regime.problem.trials import TrialResult
from botorch_regime.surrogates.results import Simulation, as_tensor, successes

# The share of the forecast under which a decision may lie beyond a frontier and still be chosen.
# Without some allowance, a single far draw of an unused regime would rule out everything.
NEGLIGIBLE = 0.005
# A point lies beyond a frontier above these log odds, so doubt falls on the safe side.
DOUBTFUL = -2.0
# The prior sd of the log odds is large, because the change from working to failing is abrupt.
STEEPNESS = 40.0
_FIRST_POINTS = 40  # of each class; they span the box
_LATEST_POINTS = 120  # likewise; they lie where the search is
_NEWTON_STEPS = 40
# The length scales of x and of the other columns: for a frontier that moves with the inputs, for
# one that hardly does, and for a sheer wall in x alone. The likeliest is taken.
_STRETCHES = ((1.0, 1.0), (0.25, 8.0), (0.05, 200.0))
_RECENT_TRIALS = 1000
# Failures lie in certain places if that foretells them better than bad luck does by this much, in
# log likelihood. A false frontier would do more harm than a few more failed trials.
_EVIDENCE = 4.0
# After this many failures in a row, the simulator itself may be down.
_OUTAGE = 5
# A penalty is this many times as large as every ordinary result, and as the number one.
_GAP = 300.0
# Penalties agree to within this share, between replications and between decisions.
_ALIKE = 0.01
_FEWEST_ORDINARY = 3


class Frontier:
    """A GP classifier of `bad` points against `good` ones, at its posterior mode.

    Its kernel is linear plus Gaussian. Stability mostly ends at a plane, such as a service rate
    that equals the arrival rate, and the linear part carries that to a λ not yet simulated.

    Attributes:
        value: What a result is beyond it: infinity with its sign, or NaN for a failure.
    """

    def __init__(self, bad: Tensor, good: Tensor, x_dim: int, value: float) -> None:
        self.value = value
        bad, good = map(_first_and_latest, (bad, good))
        points = torch.cat([bad, good])
        self._centre = points.mean(0)
        labels = torch.cat([bad.new_ones(len(bad)), good.new_zeros(len(good))])
        is_x = torch.arange(points.shape[1], device=points.device) < x_dim
        fits = []
        for stretches in _STRETCHES:
            scale = spread(points) * points.shape[1] ** 0.5 * torch.where(is_x, *stretches)
            scaled = (points - self._centre) / scale
            fits.append((*_logistic_mode(_kernel(scaled, scaled), labels), scale, scaled))
        _, self._coefficients, self._scale, self._points = max(fits, key=lambda fit: fit[0])

    def log_odds(self, points: Tensor) -> Tensor:
        """Of a bad result, at `n x D` points."""
        scaled = (points - self._centre) / self._scale
        return map_rows(
            lambda s: _kernel(s, self._points) @ self._coefficients, scaled, len(self._points)
        )

    def log_odds_under(self, params: Tensor) -> Callable[[Tensor], Tensor]:
        """A function from `m x d` decisions to their `m x N x R` log odds under all `params`."""
        d = len(self._centre) - params.shape[-1]
        scaled = (params.flatten(end_dim=1) - self._centre[d:]) / self._scale[d:]
        slopes = self._coefficients @ self._points
        linear = scaled @ slopes[d:] + self._coefficients.sum()
        loadings = self._coefficients[:, None] * gaussian(self._points[:, d:], scaled)

        def log_odds(decisions: Tensor) -> Tensor:
            x = (decisions - self._centre[:d]) / self._scale[:d]
            odds = gaussian(x, self._points[:, :d]) @ loadings + (x @ slopes[:d])[:, None] + linear
            return STEEPNESS**2 * odds.unflatten(-1, params.shape[:2])

        return log_odds


def _kernel(first: Tensor, second: Tensor) -> Tensor:
    return STEEPNESS**2 * (1 + first @ second.mT + gaussian(first, second))


def _first_and_latest(points: Tensor) -> Tensor:
    return torch.cat([points[:_FIRST_POINTS], points[_FIRST_POINTS:][-_LATEST_POINTS:]])


def _logistic_mode(kernel: Tensor, labels: Tensor) -> tuple[float, Tensor]:
    """The log evidence and the kernel's coefficients (Rasmussen and Williams, algorithm 3.1)."""

    def loss(coefficients: Tensor) -> Tensor:
        odds = kernel @ coefficients
        return torch.nn.functional.softplus((1 - 2 * labels) * odds).sum() + coefficients @ odds / 2

    coefficients = torch.zeros_like(labels)
    current = loss(coefficients)
    for _ in range(_NEWTON_STEPS):
        odds = kernel @ coefficients
        chance = odds.sigmoid()
        root = (chance * (1 - chance)).sqrt()
        target = root.square() * odds + labels - chance
        factor = torch.linalg.cholesky(
            add_diagonal(root[:, None] * kernel * root, root.new_ones(()))
        )
        solved = torch.cholesky_solve((root * (kernel @ target))[:, None], factor)[:, 0]
        step = target - root * solved - coefficients
        options = [coefficients + size * step for size in (0.0, 1.0, 0.3, 0.05)]
        best, position = torch.stack([loss(option) for option in options]).min(0)
        coefficients, gain, current = options[int(position)], current - best, best
        if gain < 1e-3:
            break
    return float(-current - factor.diagonal().log().sum()), coefficients


def clustered_failures(
    finished: Sequence[TrialResult],
    points: Callable[[np.ndarray], Tensor],
    x_dim: int,
    repeated: slice,
) -> tuple[Tensor, Tensor] | None:
    """The `points` of recent failures that bad luck does not explain, and those of successes.

    A trial repeats another if they agree in the columns `repeated`.
    """
    if not any(result.failed for result in finished[-_RECENT_TRIALS:]):
        return None
    recent = _without_outages(finished[-_RECENT_TRIALS:], repeated)
    if len({result.failed for result in recent}) < 2:
        return None
    rows = points(np.array([result.point for result in recent]))
    failed = as_tensor([result.failed for result in recent], rows.device)
    scale = spread(rows)
    is_param = scale.new_tensor(np.arange(len(scale)) >= x_dim)
    # Held-out error tells a failing region of x, one of λ, and mere bad luck apart.
    local = torch.stack(
        [
            LocalAverage(rows, failed, scale * stretch**is_param, neighbours).held_out()
            for stretch in (1.0, 30.0, 1 / 30)
            for neighbours in (4, 60)
        ]
    )
    chances = local.lerp(failed.mean(), 0.1)
    ratios = torch.where(failed > 0, chances / failed.mean(), (1 - chances) / (1 - failed.mean()))
    evidence, best = ratios.log().sum(-1).max(0)
    usual = local[best][failed == 0].median()
    is_clustered = (failed > 0) & (local[best] > (1 + usual) / 2) & (evidence > _EVIDENCE)
    return (rows[is_clustered], rows[failed == 0]) if is_clustered.any() else None


def worked_before_outage(finished: Sequence[TrialResult]) -> list[TrialResult]:
    """After several failures in a row, the last trials that worked; otherwise none.

    If those fail too, the failures say nothing about where they happened.
    """
    return [] if successes(finished[-_OUTAGE:]) else successes(finished)[-_OUTAGE:]


def _without_outages(results: Sequence[TrialResult], repeated: slice) -> Sequence[TrialResult]:
    """Leave out each long run of failures that includes a point which has also worked."""
    worked = {result.point[repeated].tobytes() for result in successes(results)}
    kept: list[TrialResult] = []
    for failed, group in itertools.groupby(results, key=lambda result: result.failed):
        run = list(group)
        is_long = failed and len(run) > _OUTAGE
        if not (is_long and any(result.point[repeated].tobytes() in worked for result in run)):
            kept += run
    return kept


def find_ceiling(simulations: Sequence[Simulation], sign: float, x_dim: int) -> float:
    """The size above which results are penalties; infinite if none is.

    `sign` is 1 if larger results are better, -1 if smaller ones are, and 0 if neither.
    """
    ranked = sorted(
        successes(simulations), key=lambda simulation: abs(simulation.mean * simulation.unit)
    )
    sizes = np.maximum([abs(simulation.mean * simulation.unit) for simulation in ranked], 1.0)
    for count in np.flatnonzero(sizes[1:] > _GAP * sizes[:-1]) + 1:
        ordinary = ranked[:count]
        huge = ranked[count:]
        if (
            count >= _FEWEST_ORDINARY
            and all(sign * each.mean <= 0 and each.mean * huge[0].mean > 0 for each in huge)
            and _has_plateau(huge, x_dim)
            and _share_inputs(ordinary, huge, x_dim)
        ):
            return math.sqrt(sizes[count - 1]) * math.sqrt(sizes[count])
    return math.inf


def mask_penalties(simulations: Sequence[Simulation], ceiling: float) -> Sequence[Simulation]:
    """The same simulations, with each penalty turned into an infinite result."""
    if math.isinf(ceiling):
        return simulations
    return [
        Simulation(*s[:3], math.copysign(math.inf, s.mean), math.nan, 0)
        if abs(s.mean * s.unit) > ceiling
        else s
        for s in simulations
    ]


def _has_plateau(ranked: Sequence[Simulation], x_dim: int) -> bool:
    """Whether most gave one steady value, as a steep wall or a rare event would not."""
    steady = [s for s in ranked if not math.sqrt(s.variance) > _ALIKE * abs(s.mean)]
    values = [s.mean * s.unit for s in steady]
    level = values[len(values) // 2] if values else math.nan
    alike = [s for s in steady if math.isclose(s.mean * s.unit, level, rel_tol=_ALIKE)]
    decisions = {s.point[:x_dim].tobytes() for s in alike}
    return len(decisions) > 1 and 2 * len(alike) >= len(steady)


def _share_inputs(ordinary: Sequence[Simulation], huge: Sequence[Simulation], x_dim: int) -> bool:
    """Whether a huge result had ordinary inputs. If none had, their regime is merely dear."""
    usual, others = (np.array([s.point[x_dim:] for s in side]) for side in (ordinary, huge))
    lower = usual.min(axis=0)
    upper = usual.max(axis=0)
    slack = 0.5 * (upper - lower)
    return bool(((others >= lower - slack) & (others <= upper + slack)).all(axis=1).any())
