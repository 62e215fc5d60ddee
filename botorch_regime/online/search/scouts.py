"""Decisions away from the optimum, where a better one could hide from a confident GP."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.online.search.chart import Chart, is_coverable

_CANDIDATES, _MEMORY = 64, 2000
_GAPS, _SMALLEST_GAP = 3, 0.01  # the latter is a share of the box
_LEAPS, _HOPE = 2, 2.5  # the latter is in the GP's sds


def choose_scouts(landscape: Landscape, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A few safe decisions, the most promising first."""
    if is_coverable(landscape.space):
        return _widest_gaps(landscape, rng)
    return _leaps(landscape, best, rng)


def _widest_gaps(landscape: Landscape, rng: np.random.Generator) -> np.ndarray:
    """Those that lie far from all trials and from each other."""
    space = landscape.space
    x = space.sample(_CANDIDATES, rng)
    tried = np.array([s.point[: space.dim] for s in landscape.objective.measured[-_MEMORY:]])
    unit, chosen = space.to_unit(x), list[int]()
    gaps = cdist(unit, space.to_unit(tried)).min(axis=1) * landscape.is_safe(x)
    while len(chosen) < _GAPS and gaps.max() > _SMALLEST_GAP:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(unit - unit[chosen[-1]], axis=1))
    return x[chosen]


def _leaps(landscape: Landscape, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Those that move one column of `best` far. Small steps would never leave a plateau."""
    x = np.vstack([best, Chart.of(landscape).along_axes(best, _CANDIDATES, rng)])
    utility = landscape.utility(x)
    # Only doubt that the leap adds counts, or the smallest leaps would look the most hopeful.
    sd = landscape.objective.moments(x)[1]
    hopes = utility + _HOPE * np.sqrt(np.maximum(sd**2 - sd[0] ** 2, 0))
    chosen = np.argsort(-hopes, kind="stable")[:_LEAPS]
    return np.asarray(x[chosen[(hopes[chosen] > utility[0]) & landscape.is_safe(x[chosen])]])
