"""Saving the labels of stages as arrays and JSON scalars."""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.zones import name_zone, zone_from_text


def index_to_state(index: pd.Index) -> dict[str, Any]:
    """The labels as arrays and JSON scalars. Labels of other types are saved as text."""
    state: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.RangeIndex):
        labels = [int(index.start), int(index.stop), int(index.step)]
        return {**state, "kind": "range", "labels": labels}
    if isinstance(index, pd.PeriodIndex):
        return {**state, "kind": "period", "labels": index.asi8, "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        return {**state, "kind": "zoned", "labels": utc, "zone": name_zone(index)}
    plain = index.to_numpy()
    if plain.dtype.kind in "biufmM":
        return {**state, "kind": "plain", "labels": plain}
    return {**state, "kind": "plain", "labels": [_as_scalar(label) for label in plain]}


def _as_scalar(label: object) -> bool | int | str:
    if isinstance(label, bool | np.bool_):
        return bool(label)
    return int(label) if isinstance(label, numbers.Integral) else str(label)


def index_from_state(state: dict[str, Any]) -> pd.Index:
    """Undo `index_to_state`."""
    labels = state["labels"]
    if state["kind"] == "range":
        index = pd.RangeIndex(*labels)
    elif state["kind"] == "period":
        index = pd.PeriodIndex(pd.arrays.PeriodArray(labels, dtype=state["dtype"]))
    elif state["kind"] == "zoned":
        instants = pd.DatetimeIndex(labels, tz="UTC")
        index = instants.tz_convert(zone_from_text(state["zone"], instants))
    else:
        index = pd.Index(labels)
    return index.rename(state["name"])
