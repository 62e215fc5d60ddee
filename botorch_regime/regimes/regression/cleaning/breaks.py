"""A launch, or a jump to quite another level, after which the earlier values mislead."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from botorch_regime.regimes.regression.cleaning.strays import STRAY_REACH, StrayGuard
from botorch_regime.regimes.regression.rows import Rows

_LEAST_SURPRISE = 7.0  # minus the log chance of the leading zeros, at the later share of zeros
_FEWEST_BEFORE = 5
_ENOUGH_SINCE = 42  # observations after a jump, with which the earlier ones can be done without


@dataclass(frozen=True)
class Break:
    """How the values before a position are read.

    Attributes:
        position: The first stage after the break; zero if there has been none.
        factor: What earlier values are multiplied by. With NaN they are left out.
        shift: What is then added to them.
        limits: Values outside these show that the break was not the last.
    """

    position: int = 0
    factor: float = 1.0
    shift: float = 0.0
    limits: tuple[float, float] = (-math.inf, math.inf)

    @classmethod
    def find(cls, rows: Rows) -> Break:
        """The last break among the rows of a set-up."""
        values, positions = rows.values, rows.clock.positions[rows.stages]
        first = int((values != 0).argmax())
        if first >= _FEWEST_BEFORE and (values >= 0).all():
            later = values[first:]
            zeros = ((later == 0).sum() + 0.5) / (len(later) + 1)
            # One small sale is as likely to be a slow item's as a new one's.
            is_plain = np.count_nonzero(later) >= 3 or later[0] >= 5
            is_launch = is_plain and -first * math.log(zeros) > _LEAST_SURPRISE
            if is_launch or np.count_nonzero(later) < 3:
                return cls(int(positions[first]), math.nan if is_launch else 1.0)
        return cls._jump(rows, positions)

    @classmethod
    def _jump(cls, rows: Rows, positions: np.ndarray) -> Break:
        values, tamed = rows.values, StrayGuard(rows).tame(rows)
        low, high = np.minimum.accumulate(tamed)[:-1], np.maximum.accumulate(tamed)[:-1]
        reach = STRAY_REACH * np.maximum(high - low, 3.0 * (values % 1 == 0).all())
        least, most = (f.accumulate(values[::-1])[::-1][1:] for f in (np.minimum, np.maximum))
        rises = (values[1:] > high + reach) & (least > high + reach / 2)
        falls = (values[1:] < low - reach) & (most < low - reach / 2)
        found = np.flatnonzero((rises | falls) & (high > low))
        found = found[(found >= 2 * _FEWEST_BEFORE) & (positions[found + 1] < positions[-1])]
        # While a covariate stays unusual, it may be what has moved the series.
        unusual = rows.unusual_beside(rows.usual_covariates())
        if not len(found) or unusual[rows.stages[found[0] + 1] :].all(axis=0).any():
            return cls()
        at = found[0] + 1
        before, since = np.mean(tamed[:at][-_ENOUGH_SINCE:]), np.mean(values[at:][:_ENOUGH_SINCE])
        edge = (high + reach / 2 if since > before else low - reach / 2)[at - 1]
        limits = (edge, math.inf) if since > before else (-math.inf, edge)
        if len(values) - at >= _ENOUGH_SINCE:
            return cls(int(positions[at]), math.nan, 0.0, limits)
        if (values >= 0).all():
            return cls(int(positions[at]), since / before, 0.0, limits)
        return cls(int(positions[at]), 1.0, since - before, limits)

    def applied(self, rows: Rows) -> Rows:
        """The rows with the earlier values brought to the present level, or left out."""
        is_early = rows.clock.positions < self.position
        if math.isnan(self.factor):
            return rows.without(is_early)
        if not is_early.any():
            return rows
        moved = rows.values * self.factor + self.shift
        is_whole = rows.values % 1 == 0
        if self.factor < 1:
            # Thinned counts are as noisy as small counts are; scaled ones would be too steady.
            places = np.random.default_rng(0).random(self.position)
            places = places[rows.clock.positions[rows.stages].clip(max=self.position - 1)]
            thinned = stats.binom.ppf(places, rows.values.round(), self.factor)
            moved = np.where(is_whole & (rows.values >= 0), thinned, moved)
        moved = np.where(is_whole, moved.round(), moved)
        return replace(rows, values=np.where(is_early[rows.stages], moved, rows.values))
