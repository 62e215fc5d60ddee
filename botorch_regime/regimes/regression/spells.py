"""Find the odd spells of a series, such as a lockdown, which must not pass for its season."""

import numpy as np
import pandas as pd
from scipy import ndimage

from botorch_regime.regimes.regression.rows import YEAR, Rows
from botorch_regime.regimes.regression.transforms import row_medians

_FEWEST_YEARS = 2.5  # with fewer, nothing tells which of two years was the odd one
_REMEMBERED = 2  # years, after which later ones outweigh a spell
_ODD = 6.0  # robust sds of a month's departure from the other years
_STILL_ODD = 2.0
_STEADY = 0.2  # that sd, in logarithms


def odd_spells(rows: Rows, step: float) -> np.ndarray:
    """The positions of the stages in recent spells that are over, and that no other year had."""
    times = rows.clock.seconds
    if times is None or not np.ptp(times) >= _FEWEST_YEARS * YEAR or step > YEAR / 3:
        return np.empty(0, dtype=int)
    values = rows.means(rows.values)
    is_signed = (rows.values < 0).any()
    if not is_signed:
        values = np.log(values + 0.05 * rows.values.mean() + 1e-300)
    year = round(len(values) * YEAR / (np.ptp(times) + step))
    month = max(round(year / 12), 1)
    shape = _running_median(values, month) - _running_median(values, 2 * year)
    wanted = times[:, None] + YEAR * np.array([-3, -2, -1, 1, 2, 3])
    places = times.searchsorted(wanted - step / 2).clip(max=len(times) - 1)
    others = np.where(np.abs(times[places] - wanted) < 4 * step, shape[places], np.nan)
    usual = np.where((~np.isnan(others)).sum(axis=1) >= 2, row_medians(others), np.nan)
    gaps = shape - usual
    # Stages count by their size, or an off-season that is dead every year would hide how much
    # the years differ.
    sd = _robust_sd(gaps, np.ones(len(gaps)) if is_signed else np.exp(usual))
    # Where years differ much, as with epidemics, their differences are what must be forecast.
    if sd == 0 or (sd >= _STEADY and not is_signed):
        return np.empty(0, dtype=int)
    is_alone = ~(np.abs(others - shape[:, None]) < np.abs(gaps[:, None]) / 2).any(axis=1)
    is_explained = rows.unusual_beside(rows.usual_covariates()) != 0
    is_odd = np.zeros(len(values), dtype=bool)
    for side in (gaps / sd, -gaps / sd):
        for (run,) in ndimage.find_objects(ndimage.label(side > _STILL_ODD)[0]):
            is_spell = (is_alone[run] & (side[run] > _ODD)).sum() >= month
            is_over = run.stop + month <= len(values) and run.stop - run.start < year
            is_recent = run.stop > len(values) - _REMEMBERED * year
            is_odd[run] |= (
                is_spell and is_over and is_recent and not is_explained[run].all(axis=0).any()
            )
    return rows.clock.positions[is_odd]


def _robust_sd(gaps: np.ndarray, weights: np.ndarray) -> float:
    known = ~np.isnan(gaps)
    if not known.any():
        return 0.0
    median = np.quantile(np.abs(gaps[known]), 0.5, weights=weights[known], method="inverted_cdf")
    return 1.48 * float(median)


def _running_median(values: np.ndarray, width: int) -> np.ndarray:
    return pd.Series(values).rolling(width, center=True, min_periods=1).median().to_numpy()
