"""The forecast of the next stage, in the form that the optimizer works with."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from botorch_regime.checks import read_count
from botorch_regime.forecast.draws import Draws
from botorch_regime.forecast.reading import read_quantiles, read_samples

_LEVEL_DRAWS = 20_000


class Family(Protocol):
    """The distributions that λ indexes. Every `Emission` is one."""

    def sample(
        self, params: np.ndarray, size: int | tuple[int, ...], rng: np.random.Generator
    ) -> np.ndarray:
        """Inputs of shape ``size`` under one λ, with a last axis of columns if several."""

    def check_params(self, params: np.ndarray) -> None:
        """Raise a ValueError if any λ of ``... x k`` is outside the domain."""


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """What the coming stage's inputs may be, in the form that simulations are averaged over.

    Make one from any tool's output with `from_samples` or `from_quantiles`, and pass it to
    `RegimeOptimizer.set_forecast`. A regime model's is ``N`` equally likely draws, each a mixture
    of ``R`` members of one family.

    Example:
        >>> forecast = Forecast.from_quantiles({0.1: [80], 0.5: [100], 0.9: [130]})
        >>> forecast.sample(1000, seed=0).shape
        (1000,)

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

    @staticmethod
    def from_samples(draws: Any, horizon: int | None = None) -> Forecast:
        """A forecast that resamples equally likely draws, and so keeps their shape.

        Args:
            draws: ``n`` numbers or ``n x columns``; with a horizon, ``n x horizon`` or
                ``n x horizon x columns``.
            horizon: The number of stages in a draw.
        """
        return Forecast.of_draws(read_samples(draws, horizon))

    @staticmethod
    def from_quantiles(table: Any, correlation: float = 0.5) -> Forecast:
        """A forecast that runs through the given quantiles, and on into normal tails.

        It is never negative if no quantile is, and takes whole numbers if all of them are whole.

        Args:
            table: A column for each level, such as 0.9, and a row for each coming stage. For
                several inputs, the columns are pairs of (input, level).
            correlation: That of each stage with the next. Quantiles do not tell it, and it sets
                the spread of a total. Several inputs are taken to be independent.
        """
        return Forecast.of_draws(read_quantiles(table, correlation))

    @staticmethod
    def of_draws(draws: Draws) -> Forecast:
        """A single member, whose λ is the summary of the draws."""
        params = np.array([[list(draws.summary.values())]])
        box = params[0].repeat(2, axis=0)
        return Forecast(np.ones((1, 1)), params, tuple(draws.summary), draws, box, math.inf)

    @property
    def draws(self) -> Draws:
        """Its own paths, or many that stand for a regime model's forecast."""
        if isinstance(self.family, Draws):
            return self.family
        return Draws.of(self.paths(_LEVEL_DRAWS, seed=0))

    @property
    def level(self) -> float:
        """The input that is expected in all, over every stage and column."""
        if isinstance(self.family, Draws):
            return float(self.family.values.sum() / len(self.family.values))
        return float(self.sample(_LEVEL_DRAWS, seed=0).sum() / _LEVEL_DRAWS)

    def sample(self, size: int, seed: int | None = None) -> np.ndarray:
        """``size`` draws of the next stage's input, with a last axis of columns if several."""
        shape, rng = (read_count(size, "size", 1),), np.random.default_rng(seed)
        return sample_mixture(self.family, self.weights, self.params, shape, rng)

    def paths(self, n: int, seed: int | None = None) -> np.ndarray:
        """``n x stages`` draws, with a last axis of columns if several."""
        if isinstance(self.family, Draws):
            return self.family.paths(read_count(n, "n", 1), np.random.default_rng(seed))
        return self.sample(n, seed)[:, None]

    def __repr__(self) -> str:
        means = np.average(self.params.reshape(self.weights.size, -1), 0, self.weights.ravel())
        pairs = zip(self.param_names, means, strict=True)
        return f"{type(self).__name__}({', '.join(f'{name}={v:.4g}' for name, v in pairs)})"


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
