"""What the terms are made from: a column's scale, its running averages and its covariates."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from botorch_regime.jit import compiled

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()
_CEILING = 3.0
MAX_COVARIATES = 50
_MOST_CATEGORIES = 24  # the rarer ones share the effect of an unknown category
_REACH = 4.0  # ranges beyond which a number is taken as mistyped, and held at that distance


@dataclass(frozen=True)
class Scale:
    """A transform of the data.

    Attributes:
        name: "real" leaves any value as it is. The others are for values that are never negative.
        shift: What is added before a logarithm, so that zero has one.
    """

    name: Literal["real", "plain", "square root", "logarithmic"]
    shift: float = 0.02

    def forward(self, values: np.ndarray) -> np.ndarray:
        """From the data's units to this scale."""
        if self.name == "square root":
            return np.sqrt(np.maximum(values, 0))
        if self.name == "logarithmic":
            return np.log(np.maximum(values, 0) + self.shift)
        return values

    def bend(self, ratios: np.ndarray) -> np.ndarray:
        """`forward` for a covariate over its mean, which may yet turn negative."""
        if self.name == "square root":
            return np.sign(ratios) * np.sqrt(np.abs(ratios))
        return np.arcsinh(ratios / 0.05) if self.name == "logarithmic" else ratios

    def moments(
        self, mean: np.ndarray, sd: np.ndarray, peaks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd, in the data's units, of normal forecasts on this scale.

        ``peaks`` are the largest values so far. The logarithm's way back is held to a few times
        those, since a little doubt on that scale would otherwise make a vast mean.
        """
        if self.name == "real":
            return mean, sd
        values = mean[..., None] + sd[..., None] * _NODES
        if self.name == "logarithmic":
            ceiling = np.log(_CEILING * peaks[..., None] + 5 * self.shift)
            values = np.exp(np.minimum(values, ceiling)) - self.shift
        values = np.maximum(values, 0) ** (2 if self.name == "square root" else 1)
        centre = (values * _WEIGHTS).sum(-1)
        return centre, np.sqrt(((values - centre[..., None]) ** 2 * _WEIGHTS).sum(-1))


class Averages:
    """Exponentially weighted means that carry on from one batch of rows to the next.

    After `begin_batch`, each batch must ask for the same averages in the same order.
    """

    def __init__(self) -> None:
        self._sums = np.zeros(0)
        self._used = 0
        self._counted = np.zeros(0, dtype=bool)

    def begin_batch(self, counted: np.ndarray) -> None:
        """Begin a batch, of which only the ``counted`` rows enter the averages."""
        self._used = 0
        self._counted = counted

    def count(self, counted: np.ndarray) -> None:
        """Have other rows enter the averages that are asked for from here on."""
        self._counted = counted

    def past(
        self, values: np.ndarray, rate: float, slots: np.ndarray | None = None, size: int = 1
    ) -> np.ndarray:
        """For each row, the mean of the earlier rows of its slot; NaN if there is none.

        Args:
            values: One for each row.
            rate: The weight of the newest row. At 1 the mean is the last value.
            slots: Each row's slot, below ``size``. By default all share one.
            size: The number of slots.
        """
        slots = np.zeros(len(values), dtype=np.int64) if slots is None else slots
        return self._past(values, rate, slots, size, self._counted)

    def past_of_columns(self, table: np.ndarray, rate: float) -> np.ndarray:
        """`past` for each column of ``rows x columns``."""
        width = table.shape[1]
        slots, counted = np.arange(table.size) % width, self._counted.repeat(width)
        return self._past(table.ravel(), rate, slots, width, counted).reshape(table.shape)

    def _past(
        self, values: np.ndarray, rate: float, slots: np.ndarray, size: int, counted: np.ndarray
    ) -> np.ndarray:
        first, self._used = self._used, self._used + 2 * size
        if self._used > len(self._sums):
            self._sums = np.concatenate([self._sums, np.zeros(2 * size)])
        means = np.empty(len(values))
        _running_means(values, counted, 1.0 - rate, slots, self._sums, first, means)
        return means


@compiled
def _running_means(
    values: np.ndarray,
    counted: np.ndarray,
    keep: float,
    slots: np.ndarray,
    sums: np.ndarray,
    first: int,
    means: np.ndarray,
) -> None:
    for t in range(len(values)):
        total, weight = first + 2 * slots[t], first + 2 * slots[t] + 1
        means[t] = sums[total] / sums[weight]
        if counted[t] and values[t] == values[t]:
            sums[total] = keep * sums[total] + values[t]
            sums[weight] = keep * sums[weight] + 1.0


class CovariateEncoder:
    """How one covariate becomes features, as chosen from its earlier values."""

    def __init__(self, earlier: ExtensionArray) -> None:
        self._categories: list[str] | None = None
        self.is_categorical = isinstance(earlier, pd.Categorical)
        if isinstance(earlier, pd.Categorical):
            tally = pd.Series(earlier.dropna().astype(str)).value_counts(sort=False)
            ranked = tally.sort_values(ascending=False, kind="stable")
            self._categories = list(ranked.index[:_MOST_CATEGORIES])
            self._shares = ranked.to_numpy()[:_MOST_CATEGORIES] / max(ranked.sum(), 1)
            return
        values = np.asarray(earlier, dtype=float)
        self._values = values[~np.isnan(values)]
        self._distinct = np.unique(self._values)
        if len(self._distinct) > 2:
            low, high = np.quantile(self._values, [0.02, 0.98], method="nearest")
            low, high = (low, high) if low < high else self._distinct[[0, -1]]
            self._limits = low - _REACH * (high - low), high + _REACH * (high - low)
            if low >= 0 and (middle := np.median(self._values)) > 0:
                # A long tail, as of a forecast of sales, runs further than its range suggests.
                self._limits = self._limits[0], max(self._limits[1], high * (high / middle) ** 1.5)
            self._values = self._values.clip(*self._limits)

    def is_new(self, cells: ExtensionArray) -> np.ndarray:
        """Whether each cell calls for another encoding: a new category, or a flag's third value."""
        if self._categories is not None:
            if len(self._categories) == _MOST_CATEGORIES:
                return np.zeros(len(cells), dtype=bool)
            return ~cells.isin(self._categories) & ~pd.isna(cells)
        if isinstance(cells, pd.Categorical):  # it had been missing throughout
            return ~pd.isna(cells)
        values = np.asarray(cells, dtype=float)
        return ~np.isin(values, self._distinct) & ~np.isnan(values) & (len(self._distinct) <= 2)

    def features(
        self, cells: ExtensionArray, bend: Callable[[np.ndarray], np.ndarray]
    ) -> Iterator[tuple[str, np.ndarray]]:
        """Each feature's kind ("flag", "line" or "curve") and values; NaN where a cell is missing.

        A covariate that is never negative goes through ``bend``, as the series does, so that a
        series that is proportional to it stays a straight line in it.
        """
        if self._categories is not None:
            assert isinstance(cells, pd.Categorical)
            gaps = np.where(cells.codes < 0, np.nan, 0.0)
            codes = cells.categories.get_indexer(pd.Index(self._categories))
            # Of two categories, one says all.
            for code, share in list(zip(codes, self._shares, strict=True))[len(codes) <= 2 :]:
                yield "flag", (cells.codes == code) - share + gaps
            return
        if len(self._distinct) < 2:
            return
        values, earlier = np.asarray(cells, dtype=float), self._values
        if len(self._distinct) == 2:
            yield "flag", ((values - earlier.mean()) / np.ptp(earlier)).clip(-2, 2)
            return
        values = values.clip(*self._limits)
        if self._distinct[0] >= 0:
            values, earlier = bend(values / earlier.mean()), bend(earlier / earlier.mean())
        line = (values - earlier.mean()) / earlier.std()
        yield "line", line
        for curve in curves(line):
            yield "curve", curve


def curves(line: np.ndarray) -> list[np.ndarray]:
    """What bends the effect of a standardised covariate: a parabola, and a hinge on each side."""
    hinges = [2 * np.maximum(side * line - 0.6, 0) - 0.34 for side in (1, -1)]
    return [(np.minimum(line**2, 16) - 1) / 1.5, *hinges]


def row_medians(table: np.ndarray) -> np.ndarray:
    """As ``np.nanmedian(table, axis=1)``, which is slower and warns of a row of NaN."""
    ordered = np.sort(table, axis=1)
    counts = (~np.isnan(ordered)).sum(axis=1, keepdims=True)
    return np.take_along_axis(ordered, np.hstack([(counts - 1) // 2, counts // 2]), 1).mean(axis=1)
