"""What a run's forecasts go on from, as plain data for a checkpoint."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.series import Series
from botorch_regime.data.store import Store
from botorch_regime.regimes.batch import WarmStart
from botorch_regime.regimes.model import RegimeModel
from botorch_regime.regimes.sampled import draws_from_state, draws_to_state


def warm_starts_to_state(
    warm_starts: Mapping[int, WarmStart], data: Store, model: Any
) -> dict[str, Any]:
    """One series' posterior is saved. A panel's would be too many, and can be rebuilt."""
    listed = [warm_starts.get(i, WarmStart()) for i in range(len(data.names))]
    members = [
        warm_starts_to_state(
            {i: w.members[j] for i, w in enumerate(listed) if w.members}, data, each
        )
        for j, each in enumerate(model.models if any(w.members for w in listed) else ())
    ]
    state = {"learned": next((w.learned for w in listed if w.learned), None), "members": members}
    if data.is_panel:
        set_up_at = np.array([warm_start.set_up_at for warm_start in listed], dtype=np.int64)
        return state | {"set_up_at": set_up_at, "stand_ins": _stand_ins(listed)}
    posterior, series, *_ = listed[0]
    if posterior is None or series is None:
        return state | {"posterior": None}
    is_head = series.bounds is None and data.series.starts_with(series)
    to_state = model.posterior_to_state if isinstance(model, RegimeModel) else draws_to_state
    return state | {
        "posterior": to_state(posterior),
        "num_fitted": series.num_stages,
        "fitted_series": None if is_head else series.to_state(),
    }


def warm_starts_from_state(state: dict[str, Any], data: Store, model: Any) -> dict[int, WarmStart]:
    """Undo `warm_starts_to_state`."""
    members = [
        warm_starts_from_state(each, data, model.models[j])
        for j, each in enumerate(state.get("members", ()))
    ]
    if data.is_panel:
        found = _panel_warm_starts(state, data)
    else:
        found = _series_warm_starts(state, data, model)
    return {
        i: each._replace(
            learned=state.get("learned"), members=tuple(own.get(i, WarmStart()) for own in members)
        )
        for i, each in found.items()
    }


def _series_warm_starts(state: dict[str, Any], data: Store, model: Any) -> dict[int, WarmStart]:
    if state["posterior"] is None:
        return {}
    saved = state["fitted_series"]
    series = Series.from_state(saved) if saved else data.series.head(state["num_fitted"])
    if isinstance(model, RegimeModel):
        posterior = model.posterior_from_state(state["posterior"], series)
    else:
        posterior = draws_from_state(state["posterior"], getattr(model, "emission", None), series)
    if posterior is not None and posterior.horizon != data.horizon:
        posterior = posterior.with_horizon(data.horizon)
    return {0: WarmStart(posterior, series)}


def _stand_ins(warm_starts: list[WarmStart]) -> np.ndarray:
    """A row for each censored value: its series' position, its place in that series, its draw."""
    rows = [
        (i, place, series.values[place, 0])
        for i, series in enumerate(warm_start.series for warm_start in warm_starts)
        if series is not None and series.bounds is not None
        for place in np.flatnonzero(~np.isnan(series.bounds[:, 0]))
    ]
    return np.array(rows).reshape(-1, 3)


def _panel_warm_starts(state: dict[str, Any], data: Store) -> dict[int, WarmStart]:
    warm_starts = {
        i: WarmStart(set_up_at=count) for i, count in enumerate(state["set_up_at"].tolist())
    }
    for i, rows in pd.DataFrame(state["stand_ins"]).groupby(0):
        # Only the values and the bounds of this series are read again.
        seen = data.table.values[:, int(i)]
        places = rows[1].to_numpy(int)
        values = seen[~np.isnan(seen)][: places.max() + 1, None]
        if len(values) > places.max():
            bounds = np.full_like(values, np.nan)
            bounds[places] = values[places]
            values[places, 0] = rows[2]
            series = Series(
                values, np.arange(len(values) + 1), pd.RangeIndex(len(values)), bounds=bounds
            )
            warm_starts[int(i)] = warm_starts[int(i)]._replace(series=series)
    return warm_starts
