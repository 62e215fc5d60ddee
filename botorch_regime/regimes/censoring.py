"""Stand in for values of which only a lower bound was seen.

Each is drawn from its own one-step forecast, above the bound. Taking the bound as the value would
lower every later forecast, and so would leaving the stage out, since only busy days sell out.
That forecast must not be misled by the earlier bounds either, so those are first drawn roughly.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.ndimage import gaussian_filter1d
from scipy.sparse import csr_array

from botorch_regime.data.series import Series
from botorch_regime.regimes.diagnostics import RegimeWarning

_SCORES = np.linspace(-2.5, 3.0, 12)
_ROUGH_PASSES = 12
_GOLDEN = (5**0.5 - 1) / 2
# No data can refute a long upper tail, and draws from it would lengthen it without end. So a draw
# stays within this many of the seen values' usual changes above its rough one.
_REACH = 3.0
_FIRST_STAGES = 10  # which share the forecast of the stage after them


def completed(
    model: Any,
    series: Series,
    flags: np.ndarray | None,
    earlier: Series | None,
    seed: int | None,
    covariates: Any = None,
) -> Series:
    """`series` with a draw for each value that `flags`, of `stages x columns`, marks as censored.

    The draws of an `earlier` completed series are kept, as far as it holds the same data.
    """
    if flags is None or not flags.any() or series.num_stages < 2:
        return series
    is_bound = flags[series.stages] & ~np.isnan(series.values)
    values = series.values.copy()
    kept = _num_kept(series, is_bound, earlier)
    if earlier is not None:
        values[:kept] = earlier.values[:kept]
    rows, columns = np.nonzero(is_bound[kept:])
    rows += kept
    if len(rows):
        stages = series.stages[rows]
        start = min(max(stages[0], _FIRST_STAGES), series.num_stages - 1)
        # Places that follow the golden ratio balance each other within a few stages. Independent
        # ones would send the level on a random walk, which nothing above the bound could check.
        counts = is_bound.cumsum(axis=0)[rows, columns]
        places = (0.5 + _GOLDEN * counts) % 1
        bounds = series.values[rows, columns]
        is_whole = (np.nan_to_num(series.values) % 1 == 0).all(axis=0)[columns]
        is_new = is_bound & (np.arange(len(values)) >= kept)[:, None]
        values = roughly_completed(values, is_new, series.index[series.stages])
        highest = (
            np.maximum(bounds, values[rows, columns])
            + _REACH * _usual_changes(series.values)[columns]
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RegimeWarning)  # the fit that follows gives them
            guess = replace(series, values=values.copy())
            table = model.hindsight_quantiles(guess, special.ndtr(_SCORES), start, seed, covariates)
        quantiles = table[(stages - start).clip(min=0), columns]
        drawn = np.fmin(list(map(_above, quantiles, bounds - is_whole / 2, places)), highest)
        values[rows, columns] = np.maximum(np.where(is_whole, np.round(drawn), drawn), bounds)
    return replace(series, values=values, bounds=np.where(is_bound, series.values, np.nan))


def roughly_completed(values: np.ndarray, flags: np.ndarray | None, labels: pd.Index) -> np.ndarray:
    """`rows x columns` values, with a quick draw for each that is flagged as a lower bound.

    It takes each column for a slowly moving level, plus an effect of the weekday and hour, plus
    normal noise, and fits that to all rows by EM. It needs no model, and sees no covariates.
    """
    is_bound = np.zeros(values.shape, bool) if flags is None else flags & ~np.isnan(values)
    if not is_bound.any():
        return values
    is_dated = isinstance(labels, pd.DatetimeIndex)
    slots = labels.day_of_week * 24 + labels.hour if is_dated else np.zeros(len(values))
    slots = pd.factorize(slots, use_na_sentinel=False)[0]
    slots *= 4 * (slots.max() + 1) <= len(values)
    members = csr_array((np.ones(len(slots)), (slots, np.arange(len(slots)))))
    is_whole = (np.nan_to_num(values) % 1 == 0).all(axis=0)
    is_signed = (values < 0).any(axis=0)
    bounds = np.where(is_signed, values, np.sqrt(np.abs(values - is_bound * is_whole / 2)))
    bounds = np.where(is_bound & ~is_signed & (values == 0), -np.inf, bounds)
    weights = 1.0 * np.isfinite(bounds)
    filled = np.where(weights > 0, bounds, 0)
    width = 2 * max(slots.max() + 1, 4)

    def smooth(table: np.ndarray) -> np.ndarray:
        return np.asarray(gaussian_filter1d(table, width, axis=0, mode="constant"))

    counts = weights.sum(axis=0) + 1e-9
    effects, doubt = np.zeros((2, *values.shape))
    for _ in range(_ROUGH_PASSES):
        rest = weights * (filled - effects)
        level = (smooth(rest) + 1e-3 * rest.sum(axis=0) / counts) / (smooth(weights) + 1e-3)
        effects = (members @ (weights * (filled - level)) / (members @ weights + 1))[slots]
        centre = level + effects
        sd = np.sqrt((weights * ((filled - centre) ** 2 + doubt)).sum(axis=0) / counts) + 1e-12
        least = np.nan_to_num((bounds - centre) / sd).clip(-8, 8)
        excess = np.exp(stats.norm.logpdf(least) - special.log_ndtr(-least))
        filled = np.where(is_bound, centre + sd * excess, filled)
        doubt = is_bound * sd**2 * (1 + least * excess - excess**2)
    places = (0.5 + _GOLDEN * is_bound.cumsum(axis=0)) % 1
    drawn = centre - sd * special.ndtri((1 - places) * special.ndtr(-least))
    drawn = np.where(is_signed, drawn, drawn.clip(min=0) ** 2)
    return np.where(is_bound, np.maximum(np.where(is_whole, drawn.round(), drawn), values), values)


def _usual_changes(values: np.ndarray) -> np.ndarray:
    """For each column, the root mean square of its changes; at least a twentieth of its size."""
    changes = np.full(values.shape[1], np.nan)
    for c, column in enumerate(values.T):
        seen = column[~np.isnan(column)]
        if len(seen) > 1:
            changes[c] = max(np.sqrt(np.mean(np.diff(seen) ** 2)), np.abs(seen).mean() / 20)
    return changes


def _num_kept(series: Series, is_bound: np.ndarray, earlier: Series | None) -> int:
    if earlier is None or earlier.bounds is None or len(earlier.values) > len(series.values):
        return 0
    count = len(earlier.values)
    was_bound = ~np.isnan(earlier.bounds)
    seen = np.where(was_bound, earlier.bounds, earlier.values)
    is_same = np.array_equal(seen, series.values[:count], equal_nan=True)
    return count if is_same and np.array_equal(was_bound, is_bound[:count]) else 0


def _above(quantiles: np.ndarray, bound: float, place: float) -> float:
    """The value at a `place` from 0 to 1 within the part of a distribution above `bound`."""
    slope = (quantiles[-1] - quantiles[-4]) / (_SCORES[-1] - _SCORES[-4])
    if bound >= quantiles[-1]:
        return float(bound - slope * np.log1p(-place) / _SCORES[-1])
    ramp = 1e-9 * (np.abs(quantiles).max() + 1e-9) * _SCORES
    least = np.interp(bound, quantiles + ramp, _SCORES)
    score = -special.ndtri((1 - place) * special.ndtr(-least))
    return float(np.interp(score, _SCORES, quantiles) + slope * max(score - _SCORES[-1], 0))
