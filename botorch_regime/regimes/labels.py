"""Give the regimes of every draw the same numbers.

The posterior is the same under any renumbering, so chains disagree on labels and swap them as
they run. Sorting each draw by its means fails when regimes share a mean, or when an empty regime
wanders past the others. Instead each draw is matched to common centres, in all of its parameters,
with the first claim going to the regimes that hold the most data.
"""

from __future__ import annotations

import numpy as np
from scipy.optimize import linear_sum_assignment

_REFERENCE_DRAWS = 200


def relabel(
    params: np.ndarray, shares: np.ndarray, positive: np.ndarray, previous: np.ndarray | None = None
) -> np.ndarray:
    """For each draw, which of its regimes takes each number.

    Args:
        params: λ, ``N x R x k``.
        shares: The share of the stages that each regime holds, ``N x R``.
        positive: Which of the ``k`` parameters to compare on the log scale.
        previous: The numbered draws of the last stage, if there was one.

    Returns:
        Permutations, ``N x R``, that put the posterior means of the first parameter in
        ascending order, but for ties that ``previous`` settles.
    """
    if params.shape[1] == 1:
        return np.zeros(shares.shape, dtype=int)
    features, claims = _features(params, positive), np.sqrt(shares)
    some = np.linspace(0, len(params) - 1, min(len(params), _REFERENCE_DRAWS)).astype(int)
    centers, scales = _find_centers(features[some], claims[some])
    order = _match(features, claims, centers, scales)
    numbers = np.argsort(permute(params, order)[..., 0].mean(axis=0), kind="stable")
    if previous is not None and previous.shape[1:] == params.shape[1:] and params.shape[2] > 1:
        ordered = permute(features, order[:, numbers])
        numbers = numbers[_settle_ties(ordered, _features(previous, positive), scales)]
    return order[:, numbers]


def permute(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Reorder the regime axis of ``N x R x ...`` values, draw by draw."""
    return values[np.arange(len(order))[:, None], order]


def _features(params: np.ndarray, positive: np.ndarray) -> np.ndarray:
    return np.where(positive, np.log(np.where(positive, params, 1.0)), params)


def _find_centers(features: np.ndarray, claims: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    # Start by sorting on the one parameter that then tells the regimes apart best.
    ranks = np.argsort(features, axis=1)
    centers, scales = _describe(
        np.take_along_axis(features, ranks, axis=1),
        np.take_along_axis(claims[..., None], ranks, axis=1),
    )
    gaps = np.abs(np.diff(centers, axis=0))
    order = ranks[..., np.argmax(np.log1p(gaps / scales).sum(axis=0))]
    for _ in range(3):
        centers, scales = _describe(permute(features, order), permute(claims, order)[..., None])
        before, order = order, _match(features, claims, centers, scales)
        if (before != order).mean() < 0.02:
            break
    return centers, scales


def _describe(features: np.ndarray, claims: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre of each regime (``R x k``) and the spread around them (``k``)."""
    claims = np.broadcast_to(claims**2, features.shape)
    centers = _weighted_median(features, claims)
    size = features.shape[-1]
    deviations = np.abs(features - centers).reshape(-1, size)
    scales = _weighted_median(deviations, claims.reshape(-1, size))
    return centers, np.maximum(scales, 1e-12 * np.ptp(centers, axis=0) + 1e-150)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the first axis."""
    flat = values.reshape(len(values), -1)
    order, columns = flat.argsort(axis=0), np.arange(flat.shape[1])
    mass = weights.reshape(flat.shape)[order, columns].cumsum(axis=0)
    middle = order[(mass < mass[-1] / 2).sum(axis=0), columns]
    return flat[middle, columns].reshape(values.shape[1:])


def _match(
    features: np.ndarray, claims: np.ndarray, centers: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    costs = np.empty((len(features), len(centers), len(centers)))
    for number, center in enumerate(centers):
        # A heavy-tailed cost, so that one wild parameter cannot outvote all the others.
        distance = np.minimum(np.abs(features - center), 1e100 * scales) / (4 * scales)
        costs[:, number] = claims * np.log1p(distance**2).sum(axis=-1)
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


def _settle_ties(features: np.ndarray, previous: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """Keep last stage's order for regimes that differ clearly, but not in their means."""
    count = features.shape[1]
    low, center, high = np.quantile(features, [0.16, 0.5, 0.84], axis=0)
    before = _match(center[None], np.ones((1, count)), np.median(previous, axis=0), scales)[0]
    earlier_number = np.argsort(before)
    variance = ((high - low) / 2) ** 2
    numbers = np.arange(count)
    for _ in range(count):
        for place in range(count - 1):
            a, b = numbers[place : place + 2]
            apart = np.abs(center[a] - center[b]) > 3 * np.sqrt(variance[a] + variance[b])
            if earlier_number[a] > earlier_number[b] and not apart[0] and apart.any():
                numbers[place : place + 2] = b, a
    return numbers
