"""A panel's past, split into each series' level and season, and what was left unexplained."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from botorch_regime.data.store import Store
from botorch_regime.regimes.path_model import are_whole, believed
from botorch_regime.regimes.pooled import attributes
from botorch_regime.regimes.pooled.calendar import Calendar, fading_sums

LEVEL_LIFE = 12  # the half-life of a level, in a calendar's `pace`
SEASON_LIFE = 12  # and that of a season, in cycles
_OUTAGE = 0.7  # a censored value below this share of the usual says nothing of the level
_PLAINLY_MORE = 8  # grains, of which chance would not make a zero
_RARE = 0.12
_SHARED_RUSH = 3  # times the usual


def sums_before(table: np.ndarray, half_life: float) -> np.ndarray:
    """Row t sums the rows before t. There is one more row than in the table."""
    return np.pad(fading_sums(table, half_life), [(1, 0), (0, 0)])


def signed_root(values: np.ndarray) -> np.ndarray:
    return np.asarray(np.sign(values) * np.sqrt(np.abs(values)))


def root_errors(values: np.ndarray, usual: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """On the scale of square roots. A series' first value has none, as its usual one is a guess."""
    return np.asarray((signed_root(values) - np.sqrt(usual)) * (seen.cumsum(axis=0) > 1))


def _floors(table: np.ndarray) -> np.ndarray:
    """Zero for each column, unless it is often negative; then a value well below its usual ones.

    Levels and seasons are ratios, which mean nothing around zero. A rare refund does no harm.
    """
    floors = np.zeros(table.shape[1])
    for column in np.flatnonzero((table < 0).any(axis=0)):
        low, high = np.nanquantile(table[:, column], [_RARE, 1 - _RARE])
        if low < 0:
            floors[column] = low - 2 * (high - low)
    return floors


class Kin(NamedTuple):
    """Groups of series.

    Attributes:
        group: That of each column of the history.
        got: `stages x groups` weighted sums of the values, and `usual` of what was expected.
    """

    group: np.ndarray
    got: np.ndarray
    usual: np.ndarray


class PanelHistory:
    """Tables of `stages x columns`. Nothing in a row depends on later values of its own series.

    Few series are launched in a given history. So copies of some, with their early past cut off,
    follow the real columns, and teach the network how to forecast a new item.

    Args:
        data: All that was observed.
        first: The first stage to read.
        calendar: Of the stages from there on.
        launches: For each copy, its column and the stage at which it begins.

    Attributes:
        source: For each column, the column of the data that it came from.
        floor: For each column of the data, what its values are counted from.
        values: From there, in units of each series' `size`. `censored` flags the lower bounds.
        cuts: The stage and column, in the data, of each value that was not `believed`.
        is_whole: For each column, whether it holds counts, and `is_signed` whether any is negative.
        grain: For each column, a difference that is too small to tell apart from chance.
        guess: For each column, the level that its attributes suggest.
        seen: One where a value tells of the level, and else zero. `got` has those values.
        open: The same, but zero on the rare stages when a busy series had nothing at all.
        exposure: `open`, times what the season has so far multiplied such a stage by.
        level: The level before each stage, and in a last row that after them all.
        usual: What the level and the season led one to expect, where a value was seen.
        kin: The whole panel, and then its groups by each attribute.
    """

    def __init__(self, data: Store, first: int, calendar: Calendar, launches: np.ndarray) -> None:
        self.calendar = calendar
        table = data.table
        self.num_real = count = table.values.shape[1]
        self.source = np.r_[np.arange(count), launches[:, 0]]
        real = table.values[first:]
        groups = attributes.groups_of(data.attribute_table if data.is_panel else pd.DataFrame())
        self._describe(real, groups)
        self.values = ((real - self.floor) / self.size[:count]).astype(np.float32)[:, self.source]
        self.values[:, count:][np.arange(len(real))[:, None] < launches[:, 1]] = np.nan
        flags = np.zeros(real.shape, bool) if table.censored is None else table.censored[first:]
        self.censored = flags[:, self.source]

        self.values, cuts = believed(self.values)
        self.cuts = cuts[cuts[:, 1] < count] + [first, 0]
        positive = np.nan_to_num(self.values).clip(min=0)
        is_known = ~np.isnan(self.values)
        rough = self._level_of(positive, is_known & ~(self.censored & (positive == 0)))[:-1]
        is_outage = self.censored & (positive < _OUTAGE * rough)
        self.seen = (is_known & ~is_outage).astype(np.float32)
        self.got = positive * self.seen
        self._weights = (self.grain + rough.mean(axis=0)) ** -0.5
        self._weights *= np.where(self.is_whole, np.sqrt(self.size), 3).clip(max=10)
        self.open = self.seen
        self._fit_season()
        # A shop that is shut for a holiday has not lost its level, nor changed its weekday.
        is_odd_zero = (self.got == 0) & (self.usual > _PLAINLY_MORE * self.grain)
        half_life = 4 * LEVEL_LIFE * calendar.pace
        shares = fading_sums(is_odd_zero * self.seen, half_life) / (
            fading_sums(self.seen, half_life) + 1
        )
        if (is_closed := is_odd_zero & (shares < _RARE)).any():
            self.open = self.seen * ~is_closed
            self._fit_season()
        # One series' rush says little of the others.
        shared = np.minimum(self.got, _SHARED_RUSH * (self.usual + self.grain))
        self.kin = [self._kin(each, shared, self.usual) for each in attributes.kin(groups, count)]

    def _fit_season(self) -> None:
        rough = self._level_of(self.got, self.open)[:-1]
        self._unseasoned = rough * self.open
        self._whole = self._kin(np.zeros(self.num_real, dtype=int), self.got, self._unseasoned)
        rows = np.arange(len(rough))
        latest = self.calendar.season.latest(rows, rows)[:, None]
        factor = self.season_at(latest, np.arange(len(self.source)), rough)
        self.exposure = self.open * factor
        self.level = self._level_of(self.got, self.exposure)
        self.usual = self.level[:-1] * factor * self.seen

    def _describe(self, real: np.ndarray, groups: list[np.ndarray]) -> None:
        counts = (~np.isnan(real)).sum(axis=0)
        is_new = counts == 0
        is_whole = are_whole(real)
        is_whole[is_new] = is_whole[~is_new].mean() >= 0.5
        self.floor = _floors(real)
        sizes = np.nansum(np.abs(real - self.floor), axis=0) / np.where(is_new, np.nan, counts)
        sizes = np.where(is_whole, sizes + 0.05, np.where(sizes == 0, 1.0, sizes))
        guess = attributes.expected_levels(sizes, groups)
        sizes[is_new] = guess[is_new]
        self.size = sizes[self.source]
        self.is_whole = is_whole[self.source]
        self.is_signed = np.asarray((real < 0).any(axis=0))[self.source]
        self.grain = np.where(is_whole, 1 / sizes, 0.02).astype(np.float32)[self.source]
        self.guess = (guess / sizes).astype(np.float32)[self.source]

    def _level_of(self, got: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Row t has the weighted mean before t, or else the guess."""
        half_life = LEVEL_LIFE * self.calendar.pace
        total = sums_before(weights.astype(np.float32), half_life)
        mean = sums_before(got, half_life) / np.maximum(total, 1e-30)
        return np.where(total > 1e-30, mean, self.guess)

    def shared_season_at(self, latest: np.ndarray) -> np.ndarray:
        season = self.calendar.season
        got, usual = (season.sums(each, SEASON_LIFE)[latest, 0] for each in self._whole[1:])
        return np.asarray((got + 1) / (usual + 1))

    def season_at(self, latest: np.ndarray, columns: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The factor as of the `latest` rows of slots: a series' own, shrunk to the panel's."""
        season = self.calendar.season
        if not season.keys.any():
            return np.ones_like(level)
        shared = self.shared_season_at(latest)
        unique, places = np.unique(columns, return_inverse=True)
        tables = (each[:, unique] for each in (self.got, self._unseasoned))
        got, usual = (season.sums(each, SEASON_LIFE)[latest, places] for each in tables)
        strength = 3 * self.grain[columns] + 0.1 * level
        return np.asarray((got + strength * shared) / (usual + strength)).clip(0.01, 30)

    def _kin(self, group: np.ndarray, got: np.ndarray, usual: np.ndarray) -> Kin:
        count = self.num_real
        members = csr_array((self._weights[:count], (np.arange(count), group)), dtype=np.float32)
        # In a series' first stage, what was expected is only a guess.
        has_begun = self.seen[:, :count].cumsum(axis=0) > 1
        sums = ((each[:, :count] * has_begun) @ members for each in (got, usual))
        return Kin(group[self.source], *sums)
