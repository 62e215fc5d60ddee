"""Read another tool's forecast, from its samples or its quantiles."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from botorch_regime.checks import MAX_HORIZON, read_horizon, read_numbers
from botorch_regime.data.frames import dates_to_index, named_columns
from botorch_regime.forecast.draws import MOST_CELLS, Draws

_CELLS, _FEWEST_DRAWS, _MOST_DRAWS = 300_000, 2_000, 20_000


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
