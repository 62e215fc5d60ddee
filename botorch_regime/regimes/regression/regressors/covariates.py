"""Covariates as numbers of about unit size."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

MAX_COVARIATES = 50
_MOST_CATEGORIES = 24  # the rarer ones share the effect of an unknown category
_REACH = 4.0  # ranges beyond which a number is taken as mistyped, and held at that distance


class Feature(NamedTuple):
    """One number a row. ``kind`` is "flag", "line" or "curve"."""

    kind: str
    values: np.ndarray


class Features:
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
    ) -> Iterator[Feature]:
        """The features of ``cells``, NaN where they are missing.

        A covariate that is never negative goes through ``bend``, as the series does, so that a
        series that is proportional to it stays a straight line in it.
        """
        if self._categories is not None:
            assert isinstance(cells, pd.Categorical)
            gaps = np.where(cells.codes < 0, np.nan, 0.0)
            codes = cells.categories.get_indexer(pd.Index(self._categories))
            # Of two categories, one says all.
            for code, share in list(zip(codes, self._shares, strict=True))[len(codes) <= 2 :]:
                yield Feature("flag", (cells.codes == code) - share + gaps)
            return
        if len(self._distinct) < 2:
            return
        values, earlier = np.asarray(cells, dtype=float), self._values
        if len(self._distinct) == 2:
            yield Feature("flag", ((values - earlier.mean()) / np.ptp(earlier)).clip(-2, 2))
            return
        values = values.clip(*self._limits)
        if self._distinct[0] >= 0:
            values, earlier = bend(values / earlier.mean()), bend(earlier / earlier.mean())
        line = (values - earlier.mean()) / earlier.std()
        yield Feature("line", line)
        for curve in curves(line):
            yield Feature("curve", curve)


def curves(line: np.ndarray) -> list[np.ndarray]:
    """What bends the effect of a standardised covariate: a parabola, and a hinge on each side."""
    hinges = [2 * np.maximum(side * line - 0.6, 0) - 0.34 for side in (1, -1)]
    return [(np.minimum(line**2, 16) - 1) / 1.5, *hinges]
