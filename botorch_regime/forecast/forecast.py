"""The forecast that the optimizer works with, from a regime model or from any other tool."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from botorch_regime.checks import MAX_HORIZON, read_count, read_horizon, read_numbers
from botorch_regime.data.calendar import is_dated
from botorch_regime.data.frames import named_columns, with_dates
from botorch_regime.forecast.draws import MOST_CELLS, Draws
from botorch_regime.forecast.quantiles import (
    checked_quantiles,
    levels_of,
    linked_scores,
    paths_through,
)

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
        dates: Those of its stages, if it came from a dated table.
    """

    weights: np.ndarray
    params: np.ndarray
    param_names: tuple[str, ...]
    family: Family
    box: np.ndarray
    effective_draws: float
    typical: np.ndarray | None = None
    dates: pd.Index | None = None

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
            table: A column for each level, such as 0.9 or "p90", and a row for each coming stage;
                or one series' table from Chronos-2, statsforecast, mlforecast or Prophet. For
                several inputs, the columns are pairs of (input, level).
            correlation: That of each stage with the next. Quantiles do not tell it, and it sets
                the spread of a total. Several inputs are taken to be independent.
        """
        frame = _as_table(table)
        parts = [frame]
        if isinstance(frame.columns, pd.MultiIndex):
            parts = [frame[name] for name in frame.columns.unique(0)]
        shape = usual_count(len(frame) * len(parts)), len(frame), len(parts)
        paths = linked_scores(shape, correlation)
        for c, part in enumerate(parts):
            paths[..., c] = paths_through(paths[..., c], *checked_quantiles(part))
        dates = frame.index if is_dated(frame.index) else None
        return replace(Forecast.of_draws(Draws.of(paths)), dates=dates)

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


def _as_table(table: Any) -> pd.DataFrame:
    if isinstance(table, pd.Series):
        table = table.to_frame().T
    frame = table if isinstance(table, pd.DataFrame) else named_columns(table)
    if frame is None:
        raise TypeError(
            "`table` must be a table with a column for each level, such as 0.1, 0.5 and 0.9, and "
            f"a row for each coming stage; got {type(table).__name__}."
        )
    frame = with_dates(frame)
    if is_dated(frame.index):
        frame = frame.sort_index()
    varying = [name for name, c in frame.items() if c.dtype.kind == "O" and c.nunique() > 1]
    names = [name for name in varying if name not in (*levels_of(frame.columns), "stage")]
    if names or (is_dated(frame.index) and not frame.index.is_unique):
        raise ValueError(
            f"The table has several series' forecasts{f', by {names[0]!r}' if names else ''}. Keep "
            "the rows of one, or pass it to a panel's `set_forecast`."
        )
    if not 1 <= len(frame) <= MAX_HORIZON:
        raise ValueError(
            f"`table` must have a row for each coming stage, up to {MAX_HORIZON:,}; it has "
            f"{len(frame)}."
        )
    return frame
