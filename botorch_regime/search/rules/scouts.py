"""Places away from the optimum, where a better one could hide from a confident GP."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from botorch_regime.search.landscape import Landscape
from botorch_regime.search.unit_cube import UnitCube, is_coverable

_CANDIDATES, _MEMORY = 64, 2000
_GAPS, _SMALLEST_GAP = 3, 0.01  # the latter is a share of the box
_LEAPS, _HOPE = 2, 2.5  # the latter is in the GP's sds
_HILLTOPS, _NEIGHBOURS_A_COLUMN, _APART = 3, 4, 0.15  # the last is a share of the box
_STEPS = np.geomspace(0.01, 0.08, 10)  # likewise, towards a hilltop


def choose_scouts(landscape: Landscape, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A few points at safe decisions, the most promising first."""
    # The root favours unlikely regimes, whose turn will come.
    chances = landscape.regime_probs.sqrt().cpu().numpy()
    regimes = rng.choice(len(chances), max(_GAPS, _LEAPS), p=chances / chances.sum())
    if is_coverable(landscape.space):
        return _widest_gaps(landscape, regimes, rng)
    x = _leaps(landscape, best, rng)
    return np.hstack([x, landscape.regime_params.cpu().numpy()[regimes[: len(x)]]])


def other_hilltops(
    landscape: Landscape, ranked: np.ndarray, best: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The highest local optima of the prediction apart from `best`, given a survey.

    A GP that has seen only the rim of a well is sure that the well is shallow.
    """
    space = landscape.space
    if not is_coverable(space):
        return ranked[:0]
    unit = space.to_unit(np.vstack([best, ranked]))
    distances = cdist(unit[: 1 + len(ranked) * 3 // 4], unit)
    count = min(_NEIGHBOURS_A_COLUMN * space.dim, len(ranked))
    reach = np.maximum(np.partition(distances, count)[:, count], _APART)
    has_better_neighbour = np.tril(distances <= reach[:, None], -1).any(axis=1)
    tops = []
    for start in ranked[np.flatnonzero(~has_better_neighbour[1:])[:_HILLTOPS]]:
        x = np.vstack([start, UnitCube(space).near(start, _STEPS, rng)])
        tops.append(x[landscape.utility(x).argmax()])
    return np.reshape(tops, (-1, space.dim))


def _widest_gaps(landscape: Landscape, regimes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """For each of some regimes, a point far from all the trials that were made under it."""
    space, centres = landscape.space, landscape.regime_params.cpu().numpy()
    points = np.array([s.point for s in landscape.objective.measured[-_MEMORY:]])
    owners = landscape.regimes_of(points[:, space.dim :])
    x = space.sample(_CANDIDATES, rng)
    unit, is_safe, chosen = space.to_unit(x), landscape.is_safe(x), list[np.ndarray]()
    tried = space.to_unit(points[:, : space.dim])
    for regime in regimes:
        gaps = cdist(unit, tried[owners == regime]).min(axis=1, initial=space.dim) * is_safe
        if gaps.max(initial=0) > _SMALLEST_GAP:
            chosen.append(np.r_[x[gaps.argmax()], centres[regime]])
            tried, owners = np.vstack([tried, unit[gaps.argmax()]]), np.r_[owners, regime]
    return np.reshape(chosen, (-1, points.shape[1]))


def _leaps(landscape: Landscape, best: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Those that move one column of `best` far. Small steps would never leave a plateau."""
    x = np.vstack([best, UnitCube.of(landscape).along_axes(best, _CANDIDATES, rng)])
    utility = landscape.utility(x)
    # Only doubt that the leap adds counts, or the smallest leaps would look the most hopeful.
    sd = landscape.objective.moments(x)[1]
    hopes = utility + _HOPE * np.sqrt(np.maximum(sd**2 - sd[0] ** 2, 0))
    chosen = np.argsort(-hopes, kind="stable")[:_LEAPS]
    return np.asarray(x[chosen[(hopes[chosen] > utility[0]) & landscape.is_safe(x[chosen])]])
