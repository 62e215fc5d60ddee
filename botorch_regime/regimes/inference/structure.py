"""What the zeros of a transition prior say about the regimes."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import shortest_path

_MOST_SYMMETRIES = 720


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
