"""The forecast of the next stage, in the form that the optimizer works with."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np


class Family(Protocol):
    """The distributions that λ indexes. Every `Emission` is one."""

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Inputs of shape ``size`` under one λ, with a last axis of columns if several."""

    def check_params(self, params: np.ndarray) -> None:
        """Raise a ValueError if any λ of ``... x k`` is outside the domain."""


@dataclass(frozen=True, eq=False)
class Forecast:
    """``N`` equally likely draws, each a mixture of ``R`` members of one family.

    Attributes:
        weights: ``N x R``, the probability of each regime at the next stage.
        params: ``N x R x k``, the λ of each regime, as drawn: some may lie outside ``box``.
        param_names: The name of each entry of λ.
        family: What turns a λ into inputs.
        box: ``2 x k``, the range of λ that is worth simulating.
        effective_draws: How many independent draws the ``N`` are worth.
        typical: ``m x k`` values of λ that coming stages are likely to meet, such as a whole
            season's; None if ``params`` already show them.
    """

    weights: np.ndarray
    params: np.ndarray
    param_names: tuple[str, ...]
    family: Family
    box: np.ndarray
    effective_draws: float
    typical: np.ndarray | None = None


def sample_mixture(
    family: Family,
    weights: np.ndarray,
    params: np.ndarray,
    shape: tuple[int, ...],
    rng: np.random.Generator,
) -> np.ndarray:
    """Independent inputs of ``shape``, each from a draw and regime chosen by ``weights``."""
    members = params.reshape(-1, params.shape[-1])
    counts = rng.multinomial(math.prod(shape), weights.ravel() / weights.sum())
    used = np.flatnonzero(counts) if counts.any() else [0]
    values = np.concatenate([family.sample(members[i], int(counts[i]), rng) for i in used])
    return rng.permutation(values).reshape(*shape, *values.shape[1:])
