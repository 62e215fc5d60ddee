"""Slice sampling of many independent scalars at once (Neal, 2003, with shrinkage only)."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from botorch_regime.jit import compiled

_MAX_PROPOSALS = 240  # each shrinks the bracket by about 40%, so this exhausts float64


def slice_sample(
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray],
    current: np.ndarray,
    width: np.ndarray,
    block: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Move each entry of ``current`` by one step that keeps its own density.

    The proposals that follow a rejection depend on where it fell and not on its density, so a
    whole block of them can be laid out first and evaluated in one call.

    Args:
        log_density: Maps ``n x shape`` values to as many log densities. Its second argument marks
            the entries that are still undecided; it may return anything for the rest.
        current: The present values, of any ``shape``.
        width: The width of the first bracket, which must not depend on ``current``.
        block: How many proposals to evaluate at a time.
        rng: The source of randomness.
    """
    origin = current.ravel()
    left = (current - width * rng.random(current.shape)).ravel()
    right = (left.reshape(current.shape) + width).ravel()
    drops = rng.standard_exponential(origin.size)
    result, pending = origin.copy(), np.ones(origin.size, dtype=np.bool_)
    for _ in range(_MAX_PROPOSALS // block):
        points = _lay_out(origin, left, right, rng.random((block, origin.size)))
        heights = log_density(points.reshape(-1, *current.shape), pending.reshape(current.shape))
        if _take_first_inside(points, heights.reshape(points.shape), drops, result, pending):
            break
    return result.reshape(current.shape)


@compiled
def _lay_out(
    origin: np.ndarray, left: np.ndarray, right: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """The present values, then proposals as if each were rejected. Shrinks the brackets."""
    points = np.empty((len(uniforms) + 1, len(origin)))
    for i in range(len(origin)):
        points[0, i] = origin[i]
    for step in range(len(uniforms)):
        for i in range(len(origin)):
            point = left[i] + uniforms[step, i] * (right[i] - left[i])
            points[step + 1, i] = point
            left[i] = point if point < origin[i] else left[i]
            right[i] = right[i] if point < origin[i] else point
    return points


@compiled
def _take_first_inside(
    points: np.ndarray,
    heights: np.ndarray,
    drops: np.ndarray,
    result: np.ndarray,
    pending: np.ndarray,
) -> bool:
    """Accept the first proposal above each pending level; return whether none is left."""
    for i in range(len(result)):
        level = -np.inf if np.isnan(heights[0, i]) else heights[0, i]
        for step in range(1, len(points)):
            if pending[i] and heights[step, i] - level > -drops[i]:
                result[i], pending[i] = points[step, i], False
    return not pending.any()
