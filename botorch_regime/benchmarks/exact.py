"""The global optimum of a cheap, vectorised function over a box."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import Bounds, minimize
from scipy.spatial import KDTree
from scipy.stats import qmc

_MAX_STARTS = 8
_STEP = 1e-6  # of the central differences, in the unit cube


def minimize_on_box(
    function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray
) -> tuple[np.ndarray, float]:
    """Minimise `function`, which maps `n x d` points to `n` values, within `2 x d` bounds.

    A fixed cover of the box is scored, and each point that beats all its neighbours starts a
    local search: a bowl costs one search, and a function with several wells one for each.

    Returns:
        The minimiser and the minimum.
    """
    lower, width = bounds[0], bounds[1] - bounds[0]
    dim = len(lower)
    cover, neighbours = _cover(dim)
    values = function(lower + width * cover)
    starts = np.flatnonzero(values <= values[neighbours].min(axis=1))
    starts = starts[np.argsort(values[starts])][:_MAX_STARTS]
    # L-BFGS-B has absolute tolerances, so it must not see the function's units.
    offset, scale = values.min(), np.median(values) - values.min() or 1.0
    searches = [
        _descend(lambda U: (function(lower + width * U) - offset) / scale, cover[start], 0.0, 1.0)
        for start in starts
    ]
    x = lower + width * min(searches, key=lambda search: search[1])[0]
    return x, float(function(x[None])[0])


def minimize_from(
    function: Callable[[np.ndarray], np.ndarray], bounds: np.ndarray, guess: np.ndarray
) -> tuple[np.ndarray, float]:
    """The same for a function with one minimum, by descent from a `guess` of the right size."""
    units = np.minimum(np.abs(guess), np.abs(bounds - guess).min(axis=0))
    scale = abs(function(guess[None])[0]) or 1.0
    x = units * _descend(lambda U: function(units * U) / scale, guess / units, *bounds / units)[0]
    return x, float(function(x[None])[0])


def _descend(
    function: Callable[[np.ndarray], np.ndarray],
    start: np.ndarray,
    lower: np.ndarray | float,
    upper: np.ndarray | float,
) -> tuple[np.ndarray, float]:
    dim = len(start)
    steps = _STEP * np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])

    def value_and_gradient(point: np.ndarray) -> tuple[float, np.ndarray]:
        probes = np.clip(point + steps, lower, upper)
        values = function(probes)
        spans = np.diagonal(probes[1 : dim + 1] - probes[dim + 1 :])
        return values[0], (values[1 : dim + 1] - values[dim + 1 :]) / spans

    result = minimize(
        value_and_gradient,
        start,
        jac=True,
        method="L-BFGS-B",
        bounds=Bounds(lower, upper),
        options={"ftol": 1e-13, "gtol": 1e-8, "maxiter": 200},
    )
    return result.x, result.fun


@cache
def _cover(dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Sobol points in the unit cube, and the indices of the nearest neighbours of each."""
    points = qmc.Sobol(dim, scramble=False).random_base2(min(3 + 3 * dim, 12))
    _, neighbours = KDTree(points).query(points, k=2 * dim * dim + 1)
    return points, neighbours[:, 1:]
