"""The base of the models that forecast a whole table at once, and answer with paths."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from botorch_regime.checks import read_horizon
from botorch_regime.data.covariates import check_known
from botorch_regime.data.series import Series, read_series
from botorch_regime.data.store import Store
from botorch_regime.forecast.forecast import usual_count
from botorch_regime.regimes.batch import (
    PANEL_PATHS,
    ForecastRequest,
    SeriesForecast,
    WarmStart,
    covariate_frame,
)
from botorch_regime.regimes.linking import with_linked_columns
from botorch_regime.regimes.model import RegimeModel
from botorch_regime.regimes.paths import PathPosterior
from botorch_regime.regimes.posterior import RegimePosterior

_PAST_THE_RECORD = 10  # times the largest earlier value
_SALES_OF_A_RECORD = 20  # with fewer, a series may not have shown its range

Learned = dict[str, Any]
"""What a model has learned of all series together, as plain data for a checkpoint."""


class TableModel(RegimeModel):
    """A model that is written as `forecast_all`. To it, one series is the smallest panel."""

    def fit(
        self,
        data: Any,
        num_samples: int = 100,
        seed: int | None = None,
        warm_start: RegimePosterior | None = None,
        *,
        covariates: Any = None,
        at: Any = None,
        horizon: int | None = None,
        censored: Any = None,
    ) -> RegimePosterior:
        """Forecast one series. The arguments are those of `RegimeRegression.fit`."""
        self.check_fit_arguments(num_samples, seed, covariates)
        store = Store(read_horizon(horizon) or 1, is_panel=False)
        store = store.with_series(data, False, covariates, censored, False)
        return self._fit_store(store.with_coming(None, at), num_samples, seed, warm_start)

    def _fit_store(
        self, store: Store, num_samples: int, seed: int | None, earlier: RegimePosterior | None
    ) -> PathPosterior:
        self.validate(store.series)
        own, shared = np.random.default_rng(seed).spawn(2)
        warm_starts = {0: getattr(earlier, "warm_start", None) or WarmStart()}
        shared_seed = int(shared.integers(2**31))
        request = ForecastRequest(
            store, {0: own}, warm_starts, num_samples, store.horizon, shared_seed, store.device
        )
        (answer,) = self.forecast_all(request)
        if isinstance(answer, ValueError):
            raise answer
        posterior = answer.warm_start.posterior
        assert isinstance(posterior, PathPosterior)
        posterior.warm_start = answer.warm_start._replace(posterior=None)
        return posterior

    @abstractmethod
    def forecast_all(self, request: ForecastRequest) -> Iterator[SeriesForecast | ValueError]: ...

    def one_step_quantiles(
        self, series: Series, levels: np.ndarray, start: int, seed: int | None, covariates: Any
    ) -> np.ndarray:
        store = Store(1, is_panel=False).with_series(series, False, covariates, None, False)
        seeds = np.random.default_rng(seed).integers(2**31, size=series.num_stages).tolist()
        posterior = None
        rows = []
        for seen in range(start, series.num_stages):
            posterior = self._fit_store(store.head(seen), 100, seeds[seen], posterior)
            first = posterior.draws.values[:, 0]
            rows.append(np.quantile(first, levels, axis=0, method="inverted_cdf").T)
        return np.array(rows)


def num_paths(data: Store) -> int:
    """How many paths stand for the forecast of one series of these data."""
    return PANEL_PATHS if data.is_panel else usual_count(data.horizon * data.table.values.shape[1])


def answer_of(paths: np.ndarray, data: Store, warm_start: WarmStart, series: int) -> SeriesForecast:
    """A series' paths as `forecast_all` gives them."""
    posterior = PathPosterior(paths, None if data.is_panel else data.series)
    if not data.is_panel:
        return SeriesForecast(None, warm_start._replace(posterior=posterior, series=data.series))
    return SeriesForecast(
        posterior.scenarios(), warm_start._replace(posterior=posterior), data.notes_on(series)
    )


class ColumnModel(TableModel):
    """Learns from all the columns of a table, and then draws paths for each."""

    takes_covariates = True

    def validate(self, series: Any) -> None:
        series = read_series(series)
        super().validate(series)
        if (np.diff(series.offsets) > 1).any():
            raise ValueError(
                f"{type(self).__name__} takes one value a stage. Add up each stage's values, or "
                "use RegimeRegression, which takes several."
            )

    @abstractmethod
    def draw(
        self, request: ForecastRequest, learned: Learned | None, columns: Sequence[int]
    ) -> tuple[Learned, Iterator[np.ndarray]]:
        """What it has now learned, and the `paths x steps` draws of each of some columns.

        Given what it `learned` from these very data, it must return that, and the same draws.
        """

    def forecast_all(self, request: ForecastRequest) -> Iterator[SeriesForecast | ValueError]:
        data = request.data
        learned = next(
            (each.learned for each in request.warm_starts.values() if each.learned), None
        )
        request.warm_starts.clear()
        if learned and (learned["stages"] > len(data.table) or learned["horizon"] != data.horizon):
            learned = None
        faults = {i: fault for i in request.seeds if (fault := _unknown_covariates(data, i))}
        columns = [i for i in request.seeds if i not in faults]
        if columns and not data.is_panel:
            columns = list(range(data.table.values.shape[1]))
            request = replace(request, seeds=dict.fromkeys(columns, request.seeds[0]))
        drawn: Iterator[np.ndarray] = iter(())
        if columns:
            learned, drawn = self.draw(request, learned, columns)
            learned = learned | {"stages": len(data.table), "horizon": data.horizon}
        for i in request.seeds if data.is_panel else [0]:
            if i in faults:
                yield faults[i]
                continue
            rng = request.seeds[i]
            # The draws of all series may share their ranks, which must not link the series.
            paths = rng.permutation(next(drawn))
            if not data.is_panel and len(columns) > 1:
                paths = with_linked_columns(np.dstack([paths, *drawn]), data.table.values, rng)
            yield answer_of(paths, data, WarmStart(learned=learned), i)


def _unknown_covariates(data: Store, series: int) -> ValueError | None:
    coming = {name: cells[-data.horizon :, series] for name, cells in data.known.items()}
    if any((cells != cells).any() for cells in coming.values()):
        try:
            check_known(covariate_frame(coming, data.coming), data.coming)
        except ValueError as error:
            return error
    return None


def believed(values: np.ndarray) -> np.ndarray:
    """Cut a value far above all earlier ones in its column down to size. A second one stands."""
    earlier = np.pad(np.nan_to_num(values[:-1]), [(1, 0), (0, 0)])
    is_known = (earlier > 0).cumsum(axis=0, dtype=np.int32) >= _SALES_OF_A_RECORD
    limits = _PAST_THE_RECORD * np.maximum.accumulate(earlier)
    return np.where(is_known, np.minimum(values, limits), values)


def are_whole(values: np.ndarray) -> np.ndarray:
    """For each column, whether it holds counts. A few fractions, as from halved loaves, may be."""
    return np.asarray((values % 1 > 0).sum(axis=0) <= 0.05 * (~np.isnan(values)).sum(axis=0))
