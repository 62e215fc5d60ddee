"""Sufficient statistics of groups of observations."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_regime.jit import compiled


class Moments(NamedTuple):
    """Arrays of one shape, with an entry for each group and column.

    Attributes:
        count: The number of observed values.
        mean: Their mean; one if there are none, which every family can evaluate.
        scatter: The sum of ``(x - mean)**2``, or on the log scale of ``log_gap(x, mean)``.
    """

    count: np.ndarray  # type: ignore[assignment]
    mean: np.ndarray
    scatter: np.ndarray


@compiled
def log_gap(value: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """``ratio - 1 - log(ratio)`` for ``ratio = value / mean``: zero at one, otherwise positive."""
    ratio = value / mean
    return (ratio - 1.0) - np.log(ratio)


def group_moments(
    values: np.ndarray, groups: np.ndarray, num_groups: int, log_scale: bool = False
) -> Moments:
    """Summarise ``values`` (``n x C``) under each grouping (``B x n``), as ``B x groups x C``."""
    return Moments(*_two_passes(values, groups, num_groups, log_scale))


@compiled
def _two_passes(
    values: np.ndarray, groups: np.ndarray, num_groups: int, log_scale: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    # Raw sums of squares would cancel to nothing under a large offset, hence the second pass.
    shape = (len(groups), num_groups, values.shape[1])
    count, mean, scatter = np.zeros(shape), np.zeros(shape), np.zeros(shape)
    for b in range(len(groups)):
        for c in range(values.shape[1]):
            for i in range(len(values)):
                if not np.isnan(values[i, c]):
                    count[b, groups[b, i], c] += 1.0
                    mean[b, groups[b, i], c] += values[i, c]
            for g in range(num_groups):
                mean[b, g, c] = mean[b, g, c] / count[b, g, c] if count[b, g, c] else 1.0
            for i in range(len(values)):
                value, center = values[i, c], mean[b, groups[b, i], c]
                if not np.isnan(value):
                    gap = log_gap(value, center) if log_scale else (value - center) ** 2
                    scatter[b, groups[b, i], c] += gap
    return count, mean, scatter
