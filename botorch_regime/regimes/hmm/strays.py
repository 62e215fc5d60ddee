"""Find lone values far from all the others, such as typing errors and codes like 9999.

No family is assumed. The other values' distances from the median are given a generalised Pareto
tail, which spans exponential and power laws. A value is a stray only if that tail, averaged over
all that the data leave open, could hardly have left so wide a gap. A heavy tail excuses a wide one.
"""

import numpy as np
from scipy.special import softmax

from botorch_regime.data.series import Series
from botorch_regime.notices import warn
from botorch_regime.regimes.diagnostics import RegimeWarning
from botorch_regime.regimes.sampled import SampledPosterior

_FALSE_ALARM = 2e-3
_LEAST_TAIL = 6  # values that measure the tail
_MOST_TAIL = 100
_SHAPES = np.linspace(0.02, 3.0, 60)[:, None, None]  # near 0 is exponential, and 1 is Cauchy's
_LEAST_RATIO = 4.0  # of a stray's distance to that of the farthest ordinary value
_LEAST_RATIO_LAST = 8.0  # the same at the last stage, which may be the first of a new level
_ALIKE = 3.0  # far values within this factor of each other are at one level
_NAMED = 5


def find_strays(series: Series, log_scale: bool = False) -> np.ndarray:
    """The (row, column) in ``series.values`` of each stray, ``n x 2``.

    ``log_scale`` also looks among the logs, for values that are tiny beside the rest.
    """
    stray, stages = np.zeros(series.values.shape, dtype=bool), series.stages
    for position, column in enumerate(series.values.T):
        rows = np.flatnonzero(~np.isnan(column))
        # Counting only observed stages keeps a run whole across a gap.
        times = np.cumsum(np.diff(stages[rows], prepend=-1) > 0)
        for values in [column[rows], np.log(column[rows])] if log_scale else [column[rows]]:
            offsets = values - np.median(values)
            far = _beyond_a_gap(offsets)
            lone = ~_in_company(offsets[far], times[far], len(values))
            least = _LEAST_RATIO_LAST * np.abs(np.delete(offsets, far)).max()
            lone &= (times[far] < times[-1]) | (np.abs(offsets[far]) > least)
            stray[rows[far[lone]], position] = True
    return np.argwhere(stray)


def _beyond_a_gap(offsets: np.ndarray) -> np.ndarray:
    """The positions of the few values that lie farther out than the tail of the rest explains."""
    size = int(np.count_nonzero(offsets))
    most = min(max(6, size // 100), 100, max(1, size // 8), size - _LEAST_TAIL - 1)
    order = np.argsort(-np.abs(offsets), kind="stable")[:size]
    # Adding the resolution keeps a step from 1 to 5 among small counts from looking fivefold.
    steps = np.diff(np.unique(offsets))
    resolution = steps.min() if len(steps) > 1 else 0.0
    distances, above = np.abs(offsets[order]) + resolution, offsets[order] > 0
    for count in range(most, 0, -1):
        if distances[count - 1] <= _LEAST_RATIO * distances[count]:
            continue
        # Skewed data have two different tails. The one that reaches farther speaks for both.
        rest = distances[count:]
        side = rest[above[count:] == above[count]]
        rest = side if len(side) > _LEAST_TAIL else rest
        # A long tail is the surer, unless it spans the step between two regimes. So shorter ones
        # are heard too, but must be more emphatic.
        lengths = np.clip([len(rest) * 3 // 4, len(rest) // 3, 0], _LEAST_TAIL, _MOST_TAIL)
        chances = [_chance(distances[count - 1], rest[: n + 1], count, resolution) for n in lengths]
        if (chances < _FALSE_ALARM * (lengths / lengths[0]) ** 1.5).any():
            return order[:count]
    return order[:0]


def _chance(far: float, tail: np.ndarray, count: int, resolution: float) -> float:
    """The chance that one of ``count`` values above the descending ``tail`` is beyond ``far``."""
    least = max(resolution, 1e-6 * tail[0])
    scales = np.geomspace(least, 10 * max(np.ptp(tail), least), 50)[:, None]
    excess = np.append(far, tail[:-1]) - tail[-1]
    log_survival = -np.log1p(_SHAPES * excess / scales) / _SHAPES
    log_density = (1 + _SHAPES) * log_survival[..., 1:] - np.log(scales)
    # The prior is even in the log of the scale, and exponential in the shape.
    belief = log_density.sum(axis=-1) + count * log_survival[..., 1] - 3 * _SHAPES[..., 0]
    return float((softmax(belief) * np.exp(log_survival[..., 0] - log_survival[..., 1])).sum())


def _in_company(offsets: np.ndarray, times: np.ndarray, total: int) -> np.ndarray:
    """Which far values are at a level that holds for a run of stages, or that keeps returning."""
    ratios = offsets[:, None] / offsets
    alike = (ratios > 1 / _ALIKE) & (ratios < _ALIKE)
    in_run = (alike & (np.abs(times[:, None] - times) <= 2)).sum(axis=1) > 1
    # The very same value again and again is a code, not a regime.
    returns = (alike & (ratios != 1)).sum(axis=1) + 1 >= max(3, total / 200)
    return (alike & (in_run | returns)).any(axis=1)


def warn_of_strays(series: Series, strays: np.ndarray, warm_start: object = None) -> None:
    """Name these values in a warning, but for those that ``warm_start`` has reported."""
    names = series.columns or range(series.num_columns)
    if isinstance(warm_start, SampledPosterior) and len(strays):
        known = set(warm_start.strays.itertuples(name=None))
        now = [(series.index[series.stages[r]], names[c], series.values[r, c]) for r, c in strays]
        strays = strays[[stray not in known for stray in now]]
    if not len(strays):
        return
    places = [
        f"{series.values[row, column]:.10g} at {series.describe_row(row)}"
        + (f" in column {names[column]!r}" if series.num_columns > 1 else "")
        for row, column in strays[:_NAMED].tolist()
    ]
    more = f" and {len(strays) - _NAMED} more" if len(strays) > _NAMED else ""
    warn(
        f"The fit treats as missing {len(strays)} stray value(s), alone and far from all the "
        f"others: {', '.join(places)}{more}. See posterior.strays. Correct any that is an error; "
        "if they are real, give the model strays='keep'. A value counts again once the next "
        "stages confirm its level.",
        RegimeWarning,
    )
