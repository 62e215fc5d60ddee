"""Stand in for values of which only a lower bound was seen.

Each is drawn from its own one-step forecast, above the bound. Taking the bound as the value would
lower every later forecast, and so would leaving the stage out, since only busy days sell out.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from botorch_regime.data.series import Series
from botorch_regime.regimes.diagnostics import RegimeWarning

_SCORES = np.linspace(-2.5, 3.0, 12)
# Each pass forecasts from the last one's draws. This is stochastic EM (Celeux and Diebolt, 1985).
_PASSES = 5
_GOLDEN = (5**0.5 - 1) / 2
# No data can refute a long upper tail, and draws from it would lengthen it without end. So a draw
# stays within this many of the seen values' usual changes above its bound.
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
        highest = bounds + _REACH * _usual_changes(series.values)[columns]
        for _ in range(min(len(set(stages)), _PASSES)):
            guess = replace(series, values=values.copy())
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RegimeWarning)  # the fit that follows gives them
                table = model.hindsight_quantiles(
                    guess, special.ndtr(_SCORES), start, seed, covariates
                )
            quantiles = table[(stages - start).clip(min=0), columns]
            drawn = np.fmin(list(map(_above, quantiles, bounds - is_whole / 2, places)), highest)
            values[rows, columns] = np.maximum(np.where(is_whole, np.round(drawn), drawn), bounds)
    return replace(series, values=values, bounds=np.where(is_bound, series.values, np.nan))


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
