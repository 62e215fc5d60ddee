"""Decisions to compare, for all of a panel's series at once, as `series x m x d`."""

from collections.abc import Sequence

import numpy as np
import torch

from botorch_regime.problem.statement import Situation
from botorch_regime.search.utility import PanelUtility

# A decision is worth its prediction less this many of the GP's sds.
CAUTION = 0.5
_FIRST_TRIES = 12  # decisions a series, for each column up to three
_TRIES = 6  # likewise, in each later round
_WIDEST_STEP = 0.08  # in box widths
_FINEST_STEP = 0.006


def first_candidates(utility: PanelUtility, rng: np.random.Generator) -> np.ndarray:
    """Spread over each region, with its lowest decision and the one in force."""
    situations = utility.situations
    count = _FIRST_TRIES * min(situations[0].region.dim, 3)
    x = np.array([each.region.design(count, rng) for each in situations])
    for own, each in zip(x, situations, strict=True):
        is_priced = utility.previous is not None and each.previous is not None
        if is_priced and each.region.contains(np.asarray(each.previous)):
            own[0] = each.previous
        # Doing nothing is always weighed, since random steps would hardly find it.
        lowest = each.region.snap(each.region.bounds[:1])
        own[len(own) - len(lowest) :] = lowest
    return x


def rounds_of_steps(dim: int) -> np.ndarray:
    """`rounds x tries`: the sizes of random steps, which grow ever finer."""
    sizes = np.geomspace(_WIDEST_STEP, _FINEST_STEP, 3 * dim + 1)
    return np.tile(sizes[:, None], _TRIES * min(dim, 3))


def around(
    situations: Sequence[Situation],
    centres: np.ndarray,
    steps: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """For each series, a feasible decision about each of `steps` box widths from its centre."""
    x = centres[:, None].repeat(len(steps), axis=1)
    for own, situation in zip(x, situations, strict=True):
        near = situation.region.near(own[0], steps, rng)
        own[: len(near)] = near
    return x


@torch.inference_mode()
def best_predicted(utility: PanelUtility, rng: np.random.Generator) -> np.ndarray:
    """The row of x of each series that the GPs rank first, at the utility's prices."""
    x = first_candidates(utility, rng)
    best = x[:, 0]
    top = np.full(len(x), -np.inf)
    for steps in [None, *rounds_of_steps(x.shape[-1])]:
        if steps is not None:
            x = around(utility.situations, best, steps, rng)
        values = utility(x, CAUTION)
        leaders = x[np.arange(len(x)), values.argmax(axis=1)]
        best = np.where((values.max(axis=1) > top)[:, None], leaders, best)
        top = np.maximum(top, values.max(axis=1))
    return best
