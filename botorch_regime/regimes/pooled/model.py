"""`Pooled`: which cases its networks learn from and when, and the paths that they give."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special, stats

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.holidays import read_holidays
from botorch_regime.data.store import Store
from botorch_regime.regimes.batch import ForecastRequest
from botorch_regime.regimes.linking import lag_correlations, linked_ranks
from botorch_regime.regimes.path_model import ColumnModel, Learned, num_paths
from botorch_regime.regimes.pooled.calendar import Calendar
from botorch_regime.regimes.pooled.features import Cases, Described, describe
from botorch_regime.regimes.pooled.history import PanelHistory, signed_root
from botorch_regime.regimes.pooled.network import NUM_NETWORKS, Examples, Networks, first_weights
from botorch_regime.regimes.regression.rows import Clock
from botorch_regime.regimes.regression.seasons import choose_seasons

# It reads the latest stages that fill so many cells, but no fewer than the second count.
_MOST_CELLS = 4_000_000
_FEWEST_STAGES = 1_200
_MOST_CATEGORIES = 12  # of one covariate
_GROWTH = 1.5  # of the data, after which it is trained afresh
_TRAINING = 200_000, 1_500, 0.01  # examples, updates and their rate
_UPDATE = 40_000, 100, 0.002  # the same, at each later stage
# No data can refute a long tail above a bound, or below zero. So a censored value, or a zero, lies
# within so many units. Otherwise the other tail would be as long, and forecast a dead item wildly.
_REACH = 4.0
_ORDINARY = 4.0  # units, by which any series may surprise
_LAUNCHES = 300
_LAUNCH_SHARE = 0.04  # of the examples
_LINKED_CASES = 60_000
_CLASSES = 5  # of series by their persistence, each with its own correlation of steps
_CASES_A_CALL = 400_000
_DRAWS_A_CHUNK = 1_000_000


class Pooled(ColumnModel):
    """One model for all of a panel's series, so that each learns from the others.

    Slow items share seasons, holidays and responses to covariates that none would show alone. A
    few small networks are trained once on all series, and a little more at each stage.

    Example:
        >>> sales = pd.DataFrame(np.random.default_rng(0).poisson([1, 5, 40], (60, 3)))
        >>> shop = PanelOptimizer(Pooled(), {"order": Integer(0, 99)}, maximize=True, horizon=2)
        >>> shop.observe(sales)
        >>> shop.posterior(2).paths(100).shape
        (100, 2)

    Args:
        holidays: As for `RegimeRegression`.
    """

    takes_attributes = True

    def __init__(self, holidays: Any = None) -> None:
        self.holidays = read_holidays(holidays)

    def __repr__(self) -> str:
        return f"Pooled(holidays={self.holidays!r})" if self.holidays else "Pooled()"

    def to_state(self) -> dict[str, Any]:
        return {"settings": {"holidays": self.holidays}}

    def draw(
        self, request: ForecastRequest, learned: Learned | None, columns: Sequence[int]
    ) -> tuple[Learned, Iterator[np.ndarray], np.ndarray]:
        data = request.data
        if self.holidays and not is_dated(data.index):
            raise ValueError("`holidays` needs data with dates. Give them a date index.")
        training, linking = np.random.default_rng(request.shared_seed).spawn(2)
        cells = int((~np.isnan(data.table.values)).sum())
        if learned and (cells >= _GROWTH * learned["cells"] or learned["inputs"] != _inputs(data)):
            learned = None
        learned = learned or _set_up(data) | {"cells": cells, "inputs": _inputs(data)}
        panel = _Panel(data, learned, self.holidays, request.device, training)
        if learned.get("stages") != len(data.table) or not panel.is_trained:
            learned = learned | panel.train(training)
        ranks = [linked_ranks(each, num_paths(data), linking) for each in learned["correlations"]]
        return learned, panel.paths(columns, ranks, learned["class_edges"]), panel.cuts


def _inputs(data: Store) -> list[str]:
    return [*data.known, "and", *(data.attribute_table.columns if data.is_panel else ())]


def _set_up(data: Store) -> Learned:
    """What fixes the meaning of the features, until the networks are next trained afresh."""
    encodings: list[Any] = []
    for name, cells in data.known.items():
        past = pd.Series(cells[: len(data.table)].ravel())
        if cells.dtype == object:
            common = past.value_counts().index[:_MOST_CATEGORIES].tolist()
            encodings += [[name, word] for word in common[len(common) == 2 :]]
        else:
            encodings.append([name, np.nan_to_num([past.mean(), past.std()])])
    period = 1
    if not is_dated(data.index):
        values = pd.DataFrame(data.table.values[-_FEWEST_STAGES:])
        total = (values / values.abs().mean()).mean(axis=1).to_numpy()
        seasons = choose_seasons("auto", total, Clock.of(pd.RangeIndex(len(total))))
        period = max((season.size for season in seasons), default=1)
    return {"encodings": encodings, "period": period}


class _Panel:
    """The data of one stage, and the networks."""

    def __init__(
        self,
        data: Store,
        learned: Learned,
        holidays: Any,
        device: torch.device,
        rng: np.random.Generator,
    ) -> None:
        stages, width = data.table.values.shape
        first = max(stages - max(_MOST_CELLS // width, _FEWEST_STAGES), 0)
        self._past = stages - first
        self._horizon = data.horizon
        self._device = device
        calendar = Calendar(data.labels[first:], self._past, holidays, learned["period"])
        count = _LAUNCHES * (width >= 8)
        starts = rng.integers(self._past // 2, self._past, count)
        self._launches = np.column_stack([rng.integers(width, size=count), starts])
        self._history = PanelHistory(data, first, calendar, self._launches)
        self.cuts = self._history.cuts
        self._covariates = [
            _encoded(data.known[name][first:], how) for name, how in learned["encodings"]
        ]
        inputs = self._describe(Cases(*np.zeros((3, 1), dtype=int))).features.shape[1]
        self.is_trained = "weights" in learned and learned["weights"]["first"].shape[1] == inputs
        weights = learned["weights"] if self.is_trained else first_weights(inputs, rng)
        self._networks = Networks(weights, device)

    def _describe(self, cases: Cases) -> Described:
        return describe(self._history, self._covariates, cases)

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.as_tensor(array, dtype=torch.float32, device=self._device)

    def _past_origins(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Columns and origins. Late stages and large series are likelier, as they matter more."""
        history = self._history
        seen = history.seen[:, : history.num_real]
        sizes = (history.usual[:, : history.num_real] + 0.02) * history.size[: history.num_real]
        recency = 0.5 ** (3 * np.arange(self._past)[::-1] / self._past)
        chances = (recency[:, None] * sizes**0.25 * (seen.cumsum(axis=0) > seen)).ravel() + 1e-30
        origins, columns = np.divmod(
            rng.choice(chances.size, count, p=chances / chances.sum()), seen.shape[1]
        )
        return columns, origins

    def _intervals(self, cases: Cases, found: Described) -> tuple[np.ndarray, np.ndarray]:
        """Where each case's value fell, from its centre and in its unit; NaN if that is unknown."""
        history = self._history
        columns = cases.columns
        targets = cases.origins + cases.steps
        at = targets.clip(max=self._past - 1), columns
        values = np.where(targets < self._past, history.values[at], np.nan).astype(float)
        is_whole = history.is_whole[columns]
        half = np.where(is_whole, 0.5 / history.size[columns], 0)
        lower, upper = (
            (signed_root(values + h) - found.centre) / found.unit for h in (-half, half)
        )
        is_zero = (values < half / 2 + 1e-12) & ~history.is_signed[columns]
        is_censored = history.censored[at]
        lower = np.where(is_zero, np.minimum(upper, 0) - _REACH, lower - 0.005)
        upper = np.where(is_censored, np.maximum(lower, 0) + _REACH, upper + 0.005)
        is_known = ~np.isnan(values) & ~(is_censored & is_zero)
        return np.where(is_known, lower, np.nan), upper

    @torch.inference_mode(False)
    def train(self, rng: np.random.Generator) -> Learned:
        """Train afresh, or go on a little; then see how the steps' errors move together."""
        history = self._history
        available = int(history.seen[:, : history.num_real].sum()) * min(self._horizon, 3) + 8
        count, updates, rate = _UPDATE if self.is_trained else _TRAINING
        # Few examples are soon learned, and more passes would only learn them by heart.
        updates = min(updates, max(available // 60, updates // 5))
        columns, origins = self._past_origins(min(count, 3 * available), rng)
        young = rng.integers(len(self._launches) or 1, size=int(_LAUNCH_SHARE * len(columns)))
        if len(self._launches):
            ages = rng.geometric(0.25 / history.calendar.pace, len(young)) * (
                rng.random(len(young)) < 0.7
            )
            columns = np.r_[columns, history.num_real + young]
            origins = np.r_[origins, (self._launches[young, 1] + ages).clip(max=self._past)]
        cases = Cases(columns, origins, rng.integers(self._horizon, size=len(columns)))
        found = self._describe(cases)
        lower, upper = self._intervals(cases, found)
        # Series share the accidents of their stages, so it is stages that are held out.
        block = max(min(round(history.calendar.pace), self._past // (4 * NUM_NETWORKS)), 1)
        fold = (cases.origins + cases.steps) // block % NUM_NETWORKS
        is_known = ~np.isnan(lower)
        features, low, high = (self._tensor(a[is_known]) for a in (found.features, lower, upper))
        self._networks.train(Examples(features, low, high, fold[is_known]), updates, rate, rng)
        learned = {"weights": self._networks.to_state()}
        return learned if self.is_trained else learned | self._linkage(rng)

    def _whole_paths(self, columns: np.ndarray, origins: np.ndarray) -> Cases:
        steps = np.tile(np.arange(self._horizon), len(columns))
        return Cases(columns.repeat(self._horizon), origins.repeat(self._horizon), steps)

    def _linkage(self, rng: np.random.Generator) -> Learned:
        count = np.clip(_LINKED_CASES // self._horizon, 1, self._history.seen.sum() + 1)
        cases = self._whole_paths(*self._past_origins(int(count), rng))
        found = self._describe(cases)
        mixture = self._networks.together(self._tensor(found.features))
        ends = [
            mixture.below(self._tensor(end)).cpu().numpy() for end in self._intervals(cases, found)
        ]
        lower, upper = special.ndtri(np.clip(ends, 1e-4, 1 - 1e-4, dtype=float))
        scores, hidden = _within(lower, upper).reshape(2, -1, self._horizon)
        persistence = found.persistence[:: self._horizon]
        edges = np.quantile(persistence, np.arange(1, _CLASSES) / _CLASSES)
        correlations = []
        for own in edges.searchsorted(persistence) == np.arange(_CLASSES)[:, None]:
            shown = np.nansum(scores[own] ** 2) + 1
            correlations.append(
                lag_correlations(scores[own], shown / (shown + np.nansum(hidden[own])))
            )
        return {"correlations": np.array(correlations), "class_edges": edges}

    def paths(
        self, columns: Sequence[int], ranks: Sequence[np.ndarray], edges: np.ndarray
    ) -> Iterator[np.ndarray]:
        """Those of each column, in the `ranks` of its class."""
        history = self._history
        horizon = self._horizon
        count = len(ranks[0])
        record_roots = np.sqrt(history.got.max(axis=0))
        for some in np.array_split(columns, 1 + len(columns) * horizon // _CASES_A_CALL):
            found = self._describe(self._whole_paths(some, np.full(len(some), self._past)))
            # After something unheard of, a network can answer anything.
            to_record = (record_roots[some].repeat(horizon) - found.centre) / found.unit
            furthest = self._tensor(to_record.clip(min=_ORDINARY))
            classes = edges.searchsorted(found.persistence[::horizon])
            size = max(_DRAWS_A_CHUNK // (count * horizon), 1)
            for start in range(0, len(some), size):
                rows = slice(start * horizon, (start + size) * horizon)
                mixture = self._networks.together(self._tensor(found.features[rows]))
                draws = mixture.within(furthest[rows]).sorted_draws(count).double().cpu().numpy()
                roots = found.centre[rows, None] + found.unit[rows, None] * draws
                for i, own in enumerate(roots.reshape(-1, horizon, count), start):
                    column = some[i]
                    own = own if history.is_signed[column] else own.clip(min=0)
                    values = own * np.abs(own) * history.size[column] + history.floor[column]
                    values = values.round() if history.is_whole[column] else values
                    yield np.take_along_axis(values.T, ranks[classes[i]], axis=0)


def _encoded(cells: np.ndarray, how: Any) -> np.ndarray:
    """A covariate as one of its categories' flags, or standardised by its mean and sd."""
    if isinstance(how, np.ndarray):
        return np.asarray((cells - how[0]) / (how[1] or 1), dtype=np.float32)
    return np.asarray(cells == how, dtype=np.float32)


def _within(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The mean and variance of a standard normal between two ends."""
    upper = np.maximum(upper, lower + 1e-3)
    chance = special.ndtr(upper) - special.ndtr(lower)
    first, second = stats.norm.pdf([lower, upper]) / chance
    mean = first - second
    return np.stack([mean, (1 + lower * first - upper * second - mean**2).clip(0, 1)])
