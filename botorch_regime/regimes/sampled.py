"""The draws of the package's own samplers, and any model's draws as plain data."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from botorch_regime.data.series import Series
from botorch_regime.forecast.forecast import Forecast
from botorch_regime.regimes.diagnostics import effective_size, r_hat
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.likelihood import Likelihood, likelihood_of
from botorch_regime.regimes.families.saving import family_from_state, family_to_state
from botorch_regime.regimes.paths import PathPosterior
from botorch_regime.regimes.posterior import RegimePosterior


class FitRecord(NamedTuple):
    """How a posterior was sampled.

    Attributes:
        traces: Label-free quantities for diagnostics, ``(1 + k) x draws x chains``.
        resume: Where the sampler stopped, as plain data that only the sampler reads.
        strays: The (row, column) of each value that the fit treated as missing, ``n x 2``.
        first: The regimes in which the series could begin; None for all.
    """

    traces: np.ndarray
    resume: Mapping[str, Any]
    strays: np.ndarray
    first: np.ndarray | None


def without_strays(series: Series, strays: np.ndarray) -> Series:
    """``series`` with these values missing."""
    if not len(strays):
        return series
    values = series.values.copy()
    values[tuple(strays.T)] = np.nan
    kept = ~np.isnan(values).all(axis=1)
    rows_before = np.concatenate([[0], np.cumsum(kept)])
    return replace(series, values=values[kept], offsets=rows_before[series.offsets])


class SampledPosterior(RegimePosterior):
    """What `RegimeHMM.fit` and `HDPHMM.fit` return.

    Attributes:
        record: The sampler's traces and state, and the strays that it left out.
    """

    _series: Series

    def __init__(self, *draws: Any, emission: Emission, series: Series, record: FitRecord) -> None:
        self.record = record
        super().__init__(*draws, emission=emission, series=series, device=series.device)

    def _likelihood(self, emission: Emission, series: Series) -> Likelihood:
        series = without_strays(series, self.record.strays)
        return likelihood_of(emission, series, self.record.first)

    def is_continued_by(self, series: Series, strays: np.ndarray) -> bool:
        """Whether ``series`` begins with the values of this fit, and has the same strays there."""
        size = len(self._series.values)
        is_same = np.array_equal(self._series.values, series.values[:size], equal_nan=True)
        return is_same and np.array_equal(self.record.strays, strays[strays[:, 0] < size])

    @property
    def strays(self) -> pd.DataFrame:
        series = self._series
        rows, columns = self.record.strays.T
        names = np.array(series.columns or range(series.num_columns))
        table = {"column": names[columns], "value": series.values[rows, columns]}
        return pd.DataFrame(table, index=series.index[series.stages[rows]])

    def scenarios(self) -> Forecast:
        """Its box follows the data alone, since an empty regime draws from the prior."""
        forecast = super().scenarios()
        box = self._box_of_data(without_strays(self._series, self.record.strays))
        box = forecast.box if box is None else box
        effective = min(self.num_samples, effective_size(self.record.traces[1:]).min())
        return replace(forecast, box=box, effective_draws=float(effective))

    def diagnostics(self) -> pd.DataFrame:
        traces = self.record.traces
        ess = np.minimum(effective_size(traces), self.num_samples)
        names = ["log_likelihood", *(f"next_{name}" for name in self.param_names)]
        return pd.DataFrame({"r_hat": r_hat(traces), "ess": ess}, index=names)


def draws_to_state(posterior: RegimePosterior, with_series: bool = True) -> dict[str, Any] | None:
    """A `RegimePosterior` as plain data; None for another subclass, which may hold more.

    Its series is needed unless it is known to be all the data: a model may fit a recent window.
    """
    if type(posterior) is PathPosterior:
        return {"paths": posterior.draws.values}
    is_plain = type(posterior) in (RegimePosterior, SampledPosterior)
    if not is_plain or not isinstance(posterior.emission, Emission):
        return None
    series = posterior.series
    return {
        **({"series": None if series is None else series.to_state()} if with_series else {}),
        **posterior.to_numpy()._asdict(),
        "param_names": list(posterior.param_names),
        "emission": family_to_state(posterior.emission),
        **(deepcopy(posterior.record._asdict()) if isinstance(posterior, SampledPosterior) else {}),
    }


def draws_from_state(
    state: dict[str, Any], emission: object, series: Series
) -> RegimePosterior | None:
    """Undo `draws_to_state`; None if the family is neither ``emission`` nor a built-in one."""
    if "paths" in state:
        return PathPosterior(state["paths"], series)
    saved = state.get("emission")  # format 1 held only the posteriors of the model's own family
    if saved is not None and saved["arguments"] is not None:
        emission = family_from_state(saved)
    if not isinstance(emission, Emission) or (saved and saved["family"] != type(emission).__name__):
        return None
    fitted: Series | None = series
    if "series" in state:
        fitted = None if state["series"] is None else Series.from_state(state["series"])
    draws = [state[name] for name in ("weights", "params", "transitions", "param_names")]
    if state.get("resume") is None or fitted is None:
        return RegimePosterior(*draws, emission=emission, series=fitted, device=series.device)
    strays = np.array(state.get("strays", []), dtype=np.int64).reshape(-1, 2)
    record = FitRecord(np.asarray(state["traces"]), state["resume"], strays, state.get("first"))
    return SampledPosterior(*draws, emission=emission, series=fitted, record=deepcopy(record))
