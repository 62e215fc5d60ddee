"""The forecast that the optimizer works with, from a regime model or from any other tool."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from scipy import special

from botorch_regime.checks import MAX_HORIZON, read_count, read_horizon, read_numbers
from botorch_regime.data.frames import dates_to_index, named_columns
from botorch_regime.forecast.draws import MOST_CELLS, Draws

_LEVEL_DRAWS = 20_000
_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 300_000, 2_000, 20_000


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


def usual_count(cells: int) -> int:
    """How many draws of so many ``cells`` each stand for a distribution."""
    return min(max(_CELLS // cells, _FEWEST_DRAWS), _MOST_DRAWS)


def read_samples(draws: Any, horizon: int | None) -> Draws:
    """See `Forecast.from_samples`."""
    stages, values = read_horizon(horizon), read_numbers(draws, "`draws`")
    paths = values[:, None] if stages is None and values.ndim else values
    paths = paths[:, None] if stages == 1 and paths.ndim == 1 else paths
    if paths.ndim not in (2, 3) or paths.shape[1] != (stages or 1) or not paths.size:
        wanted = f"n x {stages} or n x {stages} x columns" if stages else "n or n x columns"
        raise ValueError(
            f"`draws` must be {wanted}, with a row for each draw; got shape {values.shape}."
            + " For paths of several stages, pass `horizon`." * (stages is None)
        )
    if len(paths) < 2 or paths.size > MOST_CELLS:
        raise ValueError(
            f"`draws` must have at least 2 rows and at most {MOST_CELLS:,} values; got shape "
            f"{values.shape}. A few thousand draws are enough."
        )
    if len(faults := np.argwhere(~np.isfinite(paths))):
        raise ValueError(f"Draw {faults[0][0]} of `draws` is NaN or infinite. Remove or mend it.")
    return Draws.of(paths)


def read_quantiles(table: Any, correlation: float) -> Draws:
    """See `Forecast.from_quantiles`."""
    if not isinstance(correlation, int | float) or not -1 < correlation <= 1:
        raise ValueError(f"`correlation` must be above -1 and at most 1; got {correlation!r}.")
    frame = _as_table(table)
    parts = [frame]
    if isinstance(frame.columns, pd.MultiIndex):
        parts = [frame[name] for name in frame.columns.unique(0)]
    count, rng = usual_count(len(frame) * len(parts)), np.random.default_rng(0)
    scores = rng.standard_normal((count, len(frame), len(parts)))
    for stage in range(1, len(frame)):
        scores[:, stage] *= np.sqrt(1 - correlation**2)
        scores[:, stage] += correlation * scores[:, stage - 1]
    # Evenly spread scores reproduce each quantile, where random ones would only come near it.
    scores = special.ndtri((np.arange(count) + 0.5) / count)[scores.argsort(0).argsort(0)]
    for c, part in enumerate(parts):
        levels, quantiles = _checked(part)
        for stage, row in enumerate(quantiles):
            scores[:, stage, c] = _interpolated(scores[:, stage, c], special.ndtri(levels), row)
        if (quantiles >= 0).all():
            scores[..., c] = scores[..., c].clip(min=0)
        if (quantiles % 1 == 0).all():
            scores[..., c] = scores[..., c].round()
    return Draws.of(scores)


def _as_table(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        table = table.to_frame().T
    frame = table if isinstance(table, pd.DataFrame) else named_columns(table)
    if frame is None:
        raise TypeError(
            "`table` must be a table with a column for each level, such as 0.1, 0.5 and 0.9, and "
            f"a row for each coming stage; got {type(table).__name__}."
        )
    frame = frame if isinstance(frame.columns, pd.MultiIndex) else dates_to_index(frame)
    if not 1 <= len(frame) <= MAX_HORIZON:
        raise ValueError(
            f"`table` must have a row for each coming stage, up to {MAX_HORIZON:,}; it has "
            f"{len(frame)}."
        )
    return frame.sort_index() if isinstance(frame.index, pd.DatetimeIndex) else frame


def level_of(label: object) -> float:
    """The probability that a column's label names, as 0.9, "0.9" or "90%"; NaN if none."""
    text = str(label).strip().replace(",", ".")
    try:
        level = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        return np.nan
    return level if 0 < level < 1 else np.nan


def _checked(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The levels in rising order, and their ``stages x levels`` quantiles."""
    levels = np.array([level_of(label) for label in frame.columns])
    if np.isnan(levels).any() or len(set(levels)) < max(len(levels), 2):
        raise ValueError(
            "The columns of `table` must be two or more different levels between 0 and 1, such "
            f"as 0.1, 0.5 and 0.9; got {list(frame.columns)!r:.120}. Drop or rename the others."
        )
    order = levels.argsort()
    levels, quantiles = levels[order], read_numbers(frame, "The quantiles")[:, order]
    for faults, fault in (
        (~np.isfinite(quantiles), "is NaN or infinite. Give every quantile"),
        (np.diff(quantiles, prepend=-np.inf) < 0, "crosses the one below it. Sort that row"),
    ):
        if faults.any():
            row, column = np.argwhere(faults)[0]
            raise ValueError(f"The {levels[column]:g} quantile in row {frame.index[row]} {fault}.")
    return levels, quantiles


def _interpolated(scores: np.ndarray, known: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Straight lines in the normal score, which carry on past the outer quantiles."""
    slopes = np.diff(quantiles) / np.diff(known)
    below, above = np.minimum(scores - known[0], 0), np.maximum(scores - known[-1], 0)
    return np.asarray(np.interp(scores, known, quantiles) + slopes[0] * below + slopes[-1] * above)
