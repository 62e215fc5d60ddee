"""Which series to simulate next, and at which decisions."""

from __future__ import annotations

import numpy as np
import torch

from botorch_regime.acquisition.lookahead import single_slopes
from botorch_regime.online.ledger import as_tensor
from botorch_regime.online.panel.landscape import Member, PanelLandscape, around, points_of
from botorch_regime.search.rules.criteria import CRITERIA, Outlook
from botorch_regime.search.rules.feasibility import among_feasible, log_value_of_doubt
from botorch_regime.surrogates.quantities import Quantity

_SERIES_A_TRIAL = 3  # that are compared
_NEAR, _FAR = 12, 4  # decisions around a series' best, and anywhere


def spread_out(
    members: list[Member], sizes: np.ndarray, count: int, rng: np.random.Generator
) -> list[tuple[Member, np.ndarray]]:
    """Trials that need no GP: series evenly by size, and decisions evenly over their regions."""
    places = (np.arange(count) + rng.random(count)) / count * len(members)
    chosen = [members[i] for i in rng.permutation(sizes.argsort(kind="stable")[places.astype(int)])]
    first = chosen[0].region
    strata = (rng.permuted(np.tile(np.arange(count), (first.dim, 1)), axis=1).T + 0.5) / count
    return [
        (
            m,
            m.region.sample(1, rng)[0]
            if m.region.is_constrained
            else m.region.fill_box(u[None])[0],
        )
        for m, u in zip(chosen, strata, strict=True)
    ]


@torch.inference_mode()
def most_valuable(
    landscape: PanelLandscape,
    members: list[Member],
    sizes: np.ndarray,
    count: int,
    rng: np.random.Generator,
) -> list[tuple[Member, np.ndarray]]:
    """`count` trials that would most improve their own series' decisions.

    A series' size counts once in all: its root in being compared, and its root in the comparison.
    So the large series, which make the total, get most trials, and the small ones still get some.
    """
    chances = np.sqrt(sizes) / np.sqrt(sizes).sum()
    wanted = _SERIES_A_TRIAL * count
    chosen = rng.choice(len(members), wanted, replace=wanted > len(members), p=chances)
    members = [members[i] for i in chosen]
    best = landscape.best(members, rng)
    near = around(members, best, np.geomspace(0.01, 0.2, _NEAR), rng)
    far = np.array([member.region.sample(_FAR, rng) for member in members])
    x = np.concatenate([best[:, None], near, far], axis=1)
    points, costs = points_of(members, x), landscape.change_costs(members, x)
    scores = np.array([_log_values(landscape, *each) for each in zip(points, costs, strict=True)])
    scores -= np.log(landscape.bank.units(landscape.bank.objective, points)) / 2
    scores = np.where(landscape.is_safe(points), scores, -np.inf)
    order = np.argsort(-scores.max(axis=1), kind="stable")[:count]
    return [(members[i], x[i, scores[i].argmax()]) for i in order]


def _log_values(landscape: PanelLandscape, points: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Of simulating each of one series' points, in the objective's plain units."""
    bank, objective = landscape.bank, landscape.bank.statement.objective
    outlook = _outlook(landscape, bank.objective, points, objective.sign, -costs)
    limits = [
        _outlook(
            landscape, bank.of_limit(each), points, each.direction, -each.direction * each.threshold
        )
        for each in objective.limits
    ]
    criterion = CRITERIA[str(bank.settings.acquisition)]
    if not limits:
        return criterion.log_score(outlook).cpu().numpy()
    scores = criterion.log_score(among_feasible(outlook, limits))
    return scores.logaddexp(log_value_of_doubt(outlook, limits)).cpu().numpy()


def _outlook(
    landscape: PanelLandscape,
    quantity: Quantity,
    points: np.ndarray,
    sign: float,
    shift: np.ndarray | float,
) -> Outlook:
    bank, surrogate = landscape.bank, landscape.surrogate(quantity)
    rows, unit = (
        as_tensor(bank.relative(points), bank.device),
        float(bank.units(quantity, points[0])),
    )
    prior = surrogate.process.prior
    mean, covariance = surrogate.process.moments(prior.embed(rows))
    noise = surrogate.calibration.expected_noise(rows, bank.settings.num_replications)
    variance = covariance.diagonal().clamp_min(1e-14 * prior.magnitude)
    return Outlook(
        sign * unit * mean + as_tensor(shift, bank.device),
        unit * single_slopes(covariance, variance[:, None], noise[:, None], prior.magnitude),
        torch.arange(len(rows), device=bank.device),
        unit**2 * prior.magnitude,
        variance > noise,
        unit * variance.sqrt(),
    )
