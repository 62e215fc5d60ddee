"""What the network is shown of a series, for one coming stage.

Nearly every feature is a ratio of what came to what was expected, over some earlier stages. It is
given as the shift that it would make in the square root of the value, in units of the series' own
noise. So an item that sells 1 a week teaches about one that sells 100 an hour.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from botorch_regime.regimes.pooled.calendar import Slots
from botorch_regime.regimes.pooled.history import LEVEL_LIFE, PanelHistory, root_errors, sums_before

_SHORT_LIVES = (0.3, 1, 3)  # in stages
_LONG_LIVES = (2, 5, 30, 100)  # in a calendar's `pace`
_NOISE_LIFE = 20
_KIN_STRENGTH = 5.0  # in the units of a group's sums


class Cases(NamedTuple):
    """Forecasts of `columns`, for `steps` past the first stage unseen at their `origins`."""

    columns: np.ndarray
    origins: np.ndarray
    steps: np.ndarray


class Described(NamedTuple):
    """Cases as the network takes them.

    Attributes:
        features: `cases x features`.
        centre: The square root of what level and season suggest, in a series' `PanelHistory.size`.
        unit: The sd of the series' errors on that scale.
        persistence: The correlation of each of those errors with the few before it.
    """

    features: np.ndarray
    centre: np.ndarray
    unit: np.ndarray
    persistence: np.ndarray


def describe(history: PanelHistory, covariates: Sequence[np.ndarray], cases: Cases) -> Described:
    """`covariates` are standardised tables of all stages, with a column for each series or one."""
    view = _View(history, cases)
    parts = [*view.state(), *view.recent(), *view.slots(), *view.years()]
    parts += [feature for table in covariates for feature in view.response(table)]
    features = np.empty((len(cases.columns), len(parts)), np.float32)
    for column, part in zip(features.T, parts, strict=True):
        column[:] = part
    features = np.nan_to_num(features, copy=False).clip(-8, 8)
    return Described(features, view.centre, view.unit, view.persistence)


def squashed(values: np.ndarray) -> np.ndarray:
    return np.asarray(2 * np.arcsinh(values / 2))


class _View:
    """The columns of a history that some cases need."""

    def __init__(self, history: PanelHistory, cases: Cases) -> None:
        self._history = history
        self._calendar = calendar = history.calendar
        self._cases = cases
        self._targets = cases.origins + cases.steps
        self._columns, self._places = np.unique(cases.columns, return_inverse=True)
        self._got = history.got[:, self._columns]
        self._seen = history.seen[:, self._columns]
        usual = history.usual[:, self._columns]
        # What was got and what was usual, with each case's column: its own, then its kin's.
        self._tables = [((self._got, usual), self._places)]
        self._tables += [((kin.got, kin.usual), kin.group[cases.columns]) for kin in history.kin]
        is_open = history.open[:, self._columns]
        self._grain = history.grain[cases.columns]
        self._level = history.level[cases.origins, cases.columns] + 0.03 * self._grain
        latest = calendar.season.latest(self._targets, cases.origins)
        self._factor = history.season_at(latest, cases.columns, self._level)
        self.centre = np.sqrt(self._level * self._factor)
        values = np.nan_to_num(history.values[:, self._columns]) * self._seen
        self._errors = root_errors(values, usual, self._seen)
        self._count = self._sum(self._seen, _NOISE_LIFE * calendar.pace)
        squares = self._sum(is_open * self._errors**2, _NOISE_LIFE * calendar.pace)
        grain = np.minimum(self._grain, self._level + 0.1 * self._grain)
        chance = 0.25 * grain * history.is_whole[cases.columns]
        # The first errors are as large as a level that is only guessed allows.
        guessed = 0.1 * self._level / (1 + self._count) ** 2
        variance = (squares + chance + guessed) / (self._count + 1)
        self.unit = np.sqrt(variance + 0.05 * chance + 1e-5 * self._level)
        self.persistence = self._persistence(is_open * self._errors)

    def _persistence(self, errors: np.ndarray) -> np.ndarray:
        recent = sums_before(errors, 1.5)[:-1]
        pairs = (errors, recent), (errors, errors), (recent, recent)
        life = 2 * _NOISE_LIFE * self._calendar.pace
        shared, first, second = (self._sum(a * b, life) for a, b in pairs)
        return np.asarray(shared / (np.sqrt(first * second) + 5 * self.unit**2))

    def _now(self, table: np.ndarray) -> np.ndarray:
        return np.asarray(table[self._cases.origins, self._places])

    def _sum(self, table: np.ndarray, half_life: float) -> np.ndarray:
        return self._now(sums_before(table, half_life))

    def _mean(self, table: np.ndarray, half_life: float) -> np.ndarray:
        return self._sum(table, half_life) / (self._sum(self._seen, half_life) + 1e-3)

    def _shift(self, sums: Iterable[np.ndarray], is_own: bool) -> np.ndarray:
        """The feature for what a series or its kin got, and what was usual. It is shrunk to 0."""
        got, usual = sums
        strength = self._grain + 0.02 * self._level if is_own else _KIN_STRENGTH
        ratio = (got.clip(min=0) + strength) / (usual.clip(min=0) + strength)
        return squashed(self.centre * (np.sqrt(ratio) - 1) / self.unit)

    def state(self) -> Iterator[np.ndarray]:
        """What kind of series it is, and how far ahead it is forecast."""
        history = self._history
        columns, _, steps = self._cases
        pace = self._calendar.pace
        yield np.log1p(steps) / 2
        yield steps == 0
        yield history.is_whole[columns] * np.log(self.centre**2 / self._grain).clip(max=6) / 2
        yield history.is_signed[columns]
        yield np.log(self.unit / self.centre) / 2
        yield np.log(self._factor)
        yield 3 * self.persistence
        yield 1 / (1 + self._count)
        yield np.log1p(self._count / pace) / 2
        yield np.log(history.guess[columns] / self._level) / (2 + self._count)
        yield np.log(self._mean(self._errors**2, 3 * pace) / self.unit**2 + 0.05) / 2
        yield self._mean(np.abs(self._errors), _NOISE_LIFE * pace) / self.unit
        for life in (3, 20 * pace):
            yield self._mean(self._seen * (self._got == 0), life)
        censored = history.censored[:, self._columns].astype(np.float32)
        for life in (2, LEVEL_LIFE * pace):
            yield self._sum(censored * self._seen, life) / life
            yield self._sum(1 - self._seen, life) / life
        yield from self._calendar.marks[self._targets].T

    def recent(self) -> Iterator[np.ndarray]:
        """How it and its kin have lately done against their levels."""
        pace = self._calendar.pace
        exposure = self._history.exposure[:, self._columns]
        for life in (*_SHORT_LIVES, *(pace * each for each in _LONG_LIVES)):
            usual = self._sum(exposure, life) * self._level
            yield self._shift((self._sum(self._got, life), usual), is_own=True)
        for tables, places in self._tables[1:]:
            for life in (1, 8 * pace):
                sums = (sums_before(each, life)[self._cases.origins, places] for each in tables)
                yield self._shift(sums, is_own=False)

    def slots(self) -> Iterator[np.ndarray]:
        """How they did in stages like the coming one."""
        season = self._calendar.season
        if season.keys.any():
            for life in (0.5, 3):
                yield from self._in_slot(season, life)
            latest = season.latest(self._targets, self._cases.origins), self._places
            shared = self._history.shared_season_at(latest[0])
            yield squashed((np.sqrt(self._level * shared) - self.centre) / self.unit)
            count = season.sums(self._seen, 12)[latest] + 1
            squares = season.sums(self._errors**2, 12)[latest] / self.unit**2
            yield np.log((squares + 1) / count) / 2
            yield season.sums(self._seen * (self._got == 0), 6)[latest] / 6
        for slots in self._calendar.others:
            yield from self._in_slot(slots, 8)
            yield slots.latest(self._targets, self._cases.origins) >= 0

    def _in_slot(self, slots: Slots, life: float) -> Iterator[np.ndarray]:
        latest = slots.latest(self._targets, self._cases.origins)
        for j, (tables, places) in enumerate(self._tables[:3]):
            yield self._shift((slots.sums(each, life)[latest, places] for each in tables), j == 0)

    def years(self) -> Iterator[np.ndarray]:
        """How they did at the coming time of year, and just before it, in earlier years."""
        _, origins, steps = self._cases
        week = max(round(2 * self._calendar.pace - 1), 1)
        for back, rows in enumerate(self._calendar.years):
            then = rows[self._targets]
            yield (then >= 0) & (then < origins)
            spans = [(then, then + 1), (then - week, then + week + 1)]
            spans.append((then - steps - 4 * week, then - steps))
            ends = np.clip(spans, 0, origins) * (then >= 0)
            for j, (tables, places) in enumerate(self._tables[: 2 if back else None]):
                totals = [np.pad(t.cumsum(0, dtype=float), [(1, 0), (0, 0)]) for t in tables]
                for first, stop in ends:
                    yield self._shift((t[stop, places] - t[first, places] for t in totals), j == 0)

    def response(self, table: np.ndarray) -> Iterator[np.ndarray]:
        """A covariate against its usual value, and how the series has answered to it."""
        table = table[:, self._history.source[self._columns] % table.shape[1]]
        is_known = ~np.isnan(table)
        past = len(self._got)
        life = LEVEL_LIFE * self._calendar.pace
        counts = sums_before(is_known[:past].astype(np.float32), life)
        usual = sums_before(np.nan_to_num(table[:past]), life) / (counts + 1e-6)
        departures = np.nan_to_num(table[:past] - usual[:-1]) * self._seen * (counts[:-1] > 0)
        coming = table[self._targets, self._places]
        departure = np.nan_to_num(coming - self._now(usual))
        squares = self._sum(departures**2, 20 * life)
        spread = np.sqrt(
            squares / (self._sum(self._seen, 20 * life) + 1) + 0.01 * departure**2 + 1e-8
        )
        yield coming / 2
        yield squashed(departure / spread)
        yield squashed((table[self._targets - 1, self._places] - self._now(usual)) / spread)
        # The eve of a holiday is busy, but the last coming stage cannot see the next.
        following = np.minimum(self._targets + 1, len(table) - 1), self._places
        has_next = self._cases.steps < len(table) - past - 1
        yield has_next * squashed((table[following] - self._now(usual)) / spread)
        yield squashed(self._mean(departures, 2) / spread)
        slope = self._sum(departures * self._errors, 20 * life) / (squares + 3 * spread**2)
        yield squashed(slope * departure / self.unit)
        yield squashed(slope * self._mean(departures, 2) / self.unit)
