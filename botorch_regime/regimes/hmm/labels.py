"""Give the regimes of every draw the same numbers.

The posterior is the same under any renumbering, so chains disagree on labels and swap them as
they run. Sorting each draw by its means fails when regimes share a mean, or when an empty regime
wanders past the others. Instead the draws are clustered, each giving one regime to each cluster, in
all of their parameters and in the share of the data that they hold.

A transition prior with zeros does tell regimes apart, and leaves only some renumberings open.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import shortest_path

_REFERENCE_DRAWS = 200
_TINY = 1e-150
_MOST_SYMMETRIES = 720


class _Clusters(NamedTuple):
    """The mean and sd, ``R x (k + 1)``, of each regime's parameters and of its share."""

    centers: np.ndarray
    scales: np.ndarray

    @classmethod
    def of(cls, features: np.ndarray) -> _Clusters:
        """Describe draws that are already in order."""
        scales = features.std(axis=0) + _TINY
        # Only a gross difference in shares, as between a full and an empty regime, should count.
        scales[:, -1] += 1 / features.shape[1]
        return cls(features.mean(axis=0), scales)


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
    if min(shares.shape) == 1:
        return np.argsort(params[..., 0], axis=1)
    features = _features(params, shares, positive)
    some = np.linspace(0, len(params) - 1, min(len(params), _REFERENCE_DRAWS)).astype(int)
    order = _match(features, _find_clusters(features[some]))
    order = order[:, np.argsort(permute(params, order)[..., 0].mean(axis=0), kind="stable")]
    if previous is None or previous.shape[1:] != params.shape[1:] or params.shape[2] == 1:
        return order
    before = _features(previous, np.zeros(previous.shape[:2]), positive)
    return order[:, _settle_ties(_Clusters.of(permute(features, order)), _Clusters.of(before))]


def relabel_within(params: np.ndarray, positive: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """As `relabel`, where the prior leaves only the ``allowed`` permutations (``P x R``) open.

    Among those, the first regimes get the lowest means.
    """
    features = _features(params, np.zeros(params.shape[:2]), positive)[..., :-1]
    features = features / (features.std(axis=(0, 1)) + _TINY)
    centers, numbers = features[-1], np.arange(params.shape[1])
    for _ in range(4):
        costs = np.stack([np.abs(features - center).sum(axis=-1) for center in centers], axis=1)
        totals = reduce(np.add, (costs[:, n, allowed[:, n]] for n in numbers))
        order = allowed[totals.argmin(axis=1)]
        centers = np.median(permute(features, order), axis=0)
    return order[:, allowed[np.lexsort(centers[allowed, 0].T[::-1])[0]]]


def permute(values: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Reorder the regime axis of ``N x R x ...`` values, draw by draw."""
    return values[np.arange(len(order))[:, None], order]


def permute_transitions(transitions: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Reorder both regime axes of ``N x R x R`` transitions, draw by draw."""
    return np.take_along_axis(permute(transitions, order), order[:, None], axis=2)


def _features(params: np.ndarray, shares: np.ndarray, positive: np.ndarray) -> np.ndarray:
    return np.dstack([np.where(positive, np.log(np.where(positive, params, 1.0)), params), shares])


def _find_clusters(features: np.ndarray) -> _Clusters:
    """The tightest clusters reached from two first guesses."""
    found = []
    for order in (_guess_by_params(features), np.argsort(features[..., -1], axis=1)):
        for _ in range(3):
            before, order = order, _match(features, _Clusters.of(permute(features, order)))
            if (before != order).mean() < 0.03:
                break
        found.append(_Clusters.of(permute(features, order)))
    return min(found, key=lambda clusters: np.log(clusters.scales).sum())


def _guess_by_params(features: np.ndarray) -> np.ndarray:
    """Sort on the parameter that parts the regimes best, heeding those that hold data."""
    params, shares = features[..., :-1], features[..., -1:]
    ranks = np.argsort(params, axis=1)
    ranked, claims = (np.take_along_axis(v, ranks, axis=1) for v in (params, shares))
    centers = np.quantile(ranked, 0.5, axis=0, weights=claims, method="inverted_cdf")
    size = params.shape[-1]
    deviations = np.abs(ranked - centers).reshape(-1, size)
    claims = claims.reshape(-1, size)
    scales = np.quantile(deviations, 0.5, axis=0, weights=claims, method="inverted_cdf") + _TINY
    gaps = np.log(np.abs(np.diff(centers, axis=0)) + scales) - np.log(scales)
    best = np.argmax(gaps.sum(axis=0))
    # An empty regime that strays to one end would shift every other label, so the regimes with
    # the most data choose first, under a cost that a far stray cannot dominate.
    distance = np.abs(params[:, None, :, best] - centers[:, best, None])
    return _assign(np.sqrt(shares[:, None, :, 0]) * np.log(distance + 4 * scales[best]))


def _match(features: np.ndarray, clusters: _Clusters) -> np.ndarray:
    """The likeliest permutation of each draw."""
    costs = [
        (np.minimum(np.abs(features - center) / scale, 1e6) ** 2).sum(axis=-1)
        for center, scale in zip(*clusters, strict=True)
    ]
    return _assign(np.stack(costs, axis=1))


def _assign(costs: np.ndarray) -> np.ndarray:
    """The cheapest regime for each number, given ``N x numbers x regimes`` costs."""
    return np.array([linear_sum_assignment(cost)[1] for cost in costs])


def _settle_ties(now: _Clusters, before: _Clusters) -> np.ndarray:
    """Keep last stage's order for regimes that differ clearly, but not in their means."""
    earlier_number = np.argsort(_match(now.centers[None], before)[0])
    count = len(earlier_number)
    numbers = np.arange(count)
    for _ in range(count):
        for place in range(count - 1):
            a, b = numbers[place : place + 2]
            gap = np.abs(now.centers[a] - now.centers[b])
            apart = gap > 3 * np.hypot(now.scales[a], now.scales[b])
            if earlier_number[a] > earlier_number[b] and not apart[0] and apart[:-1].any():
                numbers[place : place + 2] = b, a
    return numbers


def is_exchangeable(concentration: np.ndarray) -> bool:
    """Whether the prior is the same under every renumbering of the regimes."""
    even = np.where(np.eye(len(concentration)), concentration[0, 0], concentration[0, -1])
    return bool(np.allclose(concentration, even, atol=0))


def first_regimes(concentration: np.ndarray) -> np.ndarray | None:
    """Where a series may begin: in the regimes that no one-way move leads to. None for all.

    Were a left-to-right chain free to begin anywhere, data that have seen two of its three
    regimes would be explained as well by the last two as by the first two.
    """
    if concentration.all():
        return None
    reaches = np.isfinite(shortest_path(concentration > 0, unweighted=True))
    first = ~(reaches & ~reaches.T).any(axis=0)
    return None if first.all() else first


def visiting_order(concentration: np.ndarray) -> np.ndarray:
    """The regimes by the number of moves that it takes to reach them."""
    first = first_regimes(concentration)
    steps = shortest_path(concentration > 0, unweighted=True)
    return np.argsort(steps[0] if first is None else steps[first].min(axis=0), kind="stable")


def symmetries(concentration: np.ndarray) -> np.ndarray | None:
    """The renumberings that leave the prior as it is, such as a cycle's turns; None for all."""
    if is_exchangeable(concentration):
        return None

    def completions(order: list[int]) -> Iterator[list[int]]:
        size = len(order)
        if not np.array_equal(concentration[np.ix_(order, order)], concentration[:size, :size]):
            return
        if size == len(concentration):
            yield order
            return
        for regime in range(len(concentration)):
            if regime not in order and np.array_equal(profiles[regime], profiles[size]):
                yield from completions([*order, regime])

    # Only regimes that lie alike among the others can swap, which cuts the search short.
    steps = shortest_path(concentration > 0, unweighted=True)
    profiles = np.hstack([np.sort(m, axis=1) for m in (concentration, steps, steps.T)])
    return np.array(list(itertools.islice(completions([]), _MOST_SYMMETRIES)))
