"""Saving the labels of stages as arrays and JSON scalars."""

from __future__ import annotations

from typing import Any

import pandas as pd


def index_to_state(index: Any) -> dict[str, Any]:
    """The labels as arrays and JSON scalars. Labels of other types are saved as text."""
    state: dict[str, Any] = {"name": None if index.name is None else str(index.name)}
    if isinstance(index, pd.RangeIndex):
        return {**state, "kind": "range", "labels": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return {**state, "kind": "period", "labels": index.asi8, "dtype": str(index.dtype)}
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        return {**state, "kind": "zoned", "labels": utc, "zone": str(index.tz)}
    labels = index.to_numpy()
    if labels.dtype == object:
        labels = [label if isinstance(label, int) else str(label) for label in labels]
    return {**state, "kind": "plain", "labels": labels}


def index_from_state(state: dict[str, Any]) -> pd.Index:
    """Undo `index_to_state`."""
    labels = state["labels"]
    if state["kind"] == "range":
        index = pd.RangeIndex(*labels)
    elif state["kind"] == "period":
        index = pd.PeriodIndex(pd.arrays.PeriodArray(labels, dtype=state["dtype"]))
    elif state["kind"] == "zoned":
        index = pd.DatetimeIndex(labels, tz="UTC").tz_convert(state["zone"])
    else:
        index = pd.Index(labels)
    return index.rename(state["name"])
