"""A panel's trials that are chosen without a GP."""

from collections.abc import Sequence

import numpy as np

from botorch_regime.problem.statement import Situation

_ON_A_BOUND = 0.1  # of the blind trials, about so many lie on each bound of a column
_LEAST_AMOUNT = 0.01  # of a real variable, as a share of its range


def spread_out(
    situations: Sequence[Situation], sizes: np.ndarray, count: int, rng: np.random.Generator
) -> list[tuple[Situation, np.ndarray]]:
    """Series evenly by size, and decisions evenly over their regions."""
    places = ((np.arange(count) + rng.random(count)) / count * len(sizes)).astype(int)
    chosen = [situations[i] for i in rng.permutation(sizes.argsort(kind="stable")[places])]
    ranks = np.tile(np.arange(count), (chosen[0].region.dim, 1))
    strata = (rng.permuted(ranks, axis=1).T + 0.5) / count
    # Costs often jump at a bound, as they do with a fee for ordering at all.
    strata = (strata * (1 + 2 * _ON_A_BOUND) - _ON_A_BOUND).clip(0, 1 - 1e-12)
    found = []
    for situation, cube in zip(chosen, strata, strict=True):
        region = situation.region
        x = region.sample(1, rng) if region.is_constrained else region.fill_box(cube[None])
        found.append((situation, x[0]))
    return found


def at_unreached_ends(
    situations: Sequence[Situation], points: Sequence[np.ndarray], is_limited: bool
) -> list[tuple[Situation, np.ndarray]]:
    """A trial at each end of the context and, under limits, of x, if none has been so far out.

    Neither a GP nor a formula can foresee the one chilled item, or a surcharge on small orders.
    """
    bounds = np.array([each.region.bounds for each in situations])
    dim = bounds.shape[-1]
    ends = np.dstack([bounds, np.array([[each.context] * 2 for each in situations])])
    least = np.where(situations[0].region.is_integer, 1, _LEAST_AMOUNT * bounds[:, 1])
    ends[:, 0, :dim] = np.where(bounds[:, 0] == 0, least, bounds[:, 0])
    # Doing nothing shows no effect of either.
    tried = np.array(points)[:, : ends.shape[-1]]
    tried = tried[tried[:, :dim].any(axis=1)]
    found = []
    for column in reversed(range(0 if is_limited else dim, ends.shape[-1])):
        seen = tried[(tried[:, column] != 0) | (column >= dim), column]
        for side, sign in enumerate((-1, 1)):
            i = (sign * ends[:, side, column]).argmax()
            point = ends[i].mean(axis=0)
            point[column] = ends[i, side, column]
            for x in situations[i].region.snap(point[None, :dim]):
                value = np.r_[x, situations[i].context][column]
                if x.any() and (value or column >= dim) and (sign * value > sign * seen).all():
                    found.append((situations[i], x))
    return found
