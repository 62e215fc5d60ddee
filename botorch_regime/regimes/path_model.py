"""The base of the models that forecast a whole table at once, and answer with paths."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from botorch_regime.checks import read_horizon
from botorch_regime.data.covariates import check_known
from botorch_regime.data.labels import show_label
from botorch_regime.data.series import Series, read_series
from botorch_regime.data.store import Store
from botorch_regime.forecast.forecast import usual_count
from botorch_regime.notices import warn
from botorch_regime.regimes.batch import (
    PANEL_PATHS,
    ForecastRequest,
    SeriesForecast,
    WarmStart,
    covariate_frame,
    fit_one,
)
from botorch_regime.regimes.diagnostics import RegimeWarning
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
        earlier = getattr(warm_start, "warm_start", None) or WarmStart()
        fitted = fit_one(self, store.with_coming(None, at), num_samples, seed, earlier)
        posterior = fitted.posterior
        assert isinstance(posterior, PathPosterior)
        posterior.warm_start = fitted._replace(posterior=None)
        return posterior

    @abstractmethod
    def forecast_all(self, request: ForecastRequest) -> Iterator[SeriesForecast | ValueError]: ...


def num_paths(data: Store) -> int:
    """How many paths stand for the forecast of one series of these data."""
    return PANEL_PATHS if data.is_panel else usual_count(data.horizon * data.table.values.shape[1])


def answer_of(
    paths: np.ndarray, data: Store, warm_start: WarmStart, notes: tuple[str, ...]
) -> SeriesForecast:
    """A series' paths as `forecast_all` gives them."""
    series = None if data.is_panel else data.series
    posterior = PathPosterior(paths, series)
    forecast = posterior.scenarios() if data.is_panel else None
    return SeriesForecast(forecast, warm_start._replace(posterior=posterior, series=series), notes)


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
    ) -> tuple[Learned, Iterator[np.ndarray], np.ndarray]:
        """What it has now learned, the `paths x steps` of each column, and the cuts of `believed`.

        Given what it `learned` from these very data, it must return that, and the same paths.
        """

    def forecast_all(self, request: ForecastRequest) -> Iterator[SeriesForecast | ValueError]:
        data = request.data
        earlier = next((w for w in request.warm_starts.values() if w.learned), WarmStart()).light()
        request.warm_starts.clear()
        learned = earlier.learned
        if learned and (learned["stages"] > len(data.table) or learned["horizon"] != data.horizon):
            learned = None
        faults = {i: fault for i in request.seeds if (fault := _unknown_covariates(data, i))}
        wanted = [i for i in request.seeds if i not in faults]
        if not wanted:
            yield from faults.values()
            return
        columns = wanted if data.is_panel else range(data.table.values.shape[1])
        learned, drawn, cuts = self.draw(request, learned, columns)
        learned = learned | {"stages": len(data.table), "horizon": data.horizon}
        if not data.is_panel:
            _warn_of_new_cuts(data, cuts, earlier.series)
        for i, rng in request.seeds.items():
            if i in faults:
                yield faults[i]
                continue
            # The draws of all series may share their ranks, which must not link the series.
            paths = rng.permutation(next(drawn))
            notes: tuple[str, ...] = ()
            if data.is_panel:
                notes = data.notes_on(i) + _notes_on_cuts(data, cuts[cuts[:, 1] == i])
            elif len(columns) > 1:
                paths = with_linked_columns(np.dstack([paths, *drawn]), data.table.values, rng)
            yield answer_of(paths, data, WarmStart(learned=learned), notes)


def _unknown_covariates(data: Store, series: int) -> ValueError | None:
    coming = {name: cells[-data.horizon :, series] for name, cells in data.known.items()}
    if any((cells != cells).any() for cells in coming.values()):
        try:
            check_known(covariate_frame(coming, data.coming), data.coming)
        except ValueError as error:
            return error
    return None


def believed(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cut a value far above all earlier ones in its column to their record. A second stands.

    Returns:
        The values, and the row and column of each that was cut.
    """
    earlier = np.pad(np.nan_to_num(values[:-1]), [(1, 0), (0, 0)])
    is_known = (earlier > 0).cumsum(axis=0, dtype=np.int32) >= _SALES_OF_A_RECORD
    records = np.maximum.accumulate(earlier)
    is_cut = is_known & (values > _PAST_THE_RECORD * records)
    return np.where(is_cut, records, values), np.argwhere(is_cut)


def _notes_on_cuts(data: Store, cuts: np.ndarray) -> tuple[str, ...]:
    """The note that names one series' values which were not `believed`, if there are any."""
    places = []
    for stage, column in cuts.tolist():
        place = f"{data.table.values[stage, column]:.10g} in stage {show_label(data.index[stage])}"
        if not data.is_panel and data.series.num_columns > 1:
            names = data.series.columns or range(data.series.num_columns)
            place += f" of column {names[column]!r}"
        places.append(place)
    note = (
        f"A value over {_PAST_THE_RECORD} times all earlier ones is read as their record: "
        f"{', '.join(places)}. If it is mistyped, correct it; if it is real, a second one like it "
        "will be believed."
    )
    return (note,) if places else ()


def _warn_of_new_cuts(data: Store, cuts: np.ndarray, earlier: Series | None) -> None:
    """The fit of an `earlier` part of the series has warned of those within it."""
    if earlier is not None and data.series.starts_with(earlier):
        cuts = cuts[cuts[:, 0] >= earlier.num_stages]
    for note in _notes_on_cuts(data, cuts):
        warn(note, RegimeWarning)


def are_whole(values: np.ndarray) -> np.ndarray:
    """For each column, whether it holds counts. A few fractions, as from halved loaves, may be."""
    return np.asarray((values % 1 > 0).sum(axis=0) <= 0.05 * (~np.isnan(values)).sum(axis=0))
