"""A run's covariates: those of the stages seen, and what is known of the coming ones."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.calendar import is_dated
from botorch_regime.data.covariates import (
    align_covariates,
    check_known,
    frame_from_state,
    frame_to_state,
    read_covariates,
)
from botorch_regime.data.series import Series


@dataclass(frozen=True, eq=False)
class Drivers:
    """Immutable, so that a refusal changes nothing.

    Attributes:
        past: A row for each stage seen.
        dated: The last table that came with dates, which may run ahead of the series.
        coming: The rows that were given for the coming stages.
    """

    past: pd.DataFrame
    dated: pd.DataFrame | None = None
    coming: pd.DataFrame | None = None

    @classmethod
    def first(cls, covariates: Any, series: Series, horizon: int) -> Drivers:
        """From the covariates that came with the first data."""
        table = read_covariates(covariates, near=series.index)
        return cls(table.iloc[:0])._with_rows(table, series, horizon)

    def extended(self, covariates: Any, series: Series, horizon: int) -> Drivers:
        """For `series`, which has just been extended by data that came with `covariates`."""
        if covariates is not None:
            table = read_covariates(covariates, like=self.past, near=series.index)
            return self._with_rows(table, series, horizon)
        labels = series.index[len(self.past) :]
        if not len(labels):
            return self
        rows = self._known(labels)
        if rows.isna().all(axis=1).any():
            raise ValueError(
                f"Earlier data came with the covariates {list(self.past)}. Pass those of the new "
                "rows as `covariates`, with NaN for any that are unknown."
            )
        left = None if self.coming is None else self.coming.iloc[len(labels) :]
        return Drivers(
            self._on(series, rows), self.dated, None if left is None or left.empty else left
        )

    def _with_rows(self, table: pd.DataFrame, series: Series, horizon: int) -> Drivers:
        added = series.num_stages - len(self.past)
        coming = None if added else self.coming
        if is_dated(table.index) and is_dated(series.index):
            # Rows that are sent again replace the earlier ones, as when weather was a forecast.
            newer = align_covariates(table, series.index, like=table)
            if len(self.past):
                older = self.past[self.past.index.notna()].reindex(series.index)
                newer = newer.where(newer.notna(), older.astype(newer.dtypes))
            return Drivers(newer, table, coming)
        if 0 < (ahead := len(table) - series.num_skipped - added) <= horizon:
            table, coming = table.iloc[:-ahead], table.iloc[-ahead:].reset_index(drop=True)
        labels = series.index[len(self.past) :]
        rows = align_covariates(table.reset_index(drop=True), labels, like=table, series=series)
        return Drivers(self._on(series, rows), self.dated, coming)

    def _on(self, series: Series, rows: pd.DataFrame) -> pd.DataFrame:
        if not series.index[: len(self.past)].equals(self.past.index) and len(self.past):
            raise ValueError("Stages were inserted among earlier ones. Pass dated `covariates`.")
        return _stacked(self.past, rows).set_axis(series.index)

    def with_coming(self, covariates: Any, horizon: int) -> Drivers:
        """With the coming stages' rows, or a dated table that holds them."""
        table = read_covariates(covariates, like=self.past, near=self.past.index)
        if is_dated(table.index) and is_dated(self.past.index):
            return Drivers(self.past, table)
        if len(table) not in (horizon, len(self.past) + horizon):
            raise ValueError(
                f"`covariates` has {len(table)} rows. Give the one of each coming stage, or a "
                "table with dates."
            )
        return replace(self, coming=table.iloc[-horizon:].reset_index(drop=True))

    def through(self, labels: pd.Index) -> pd.DataFrame:
        """The rows of all stages and of the coming ones, whose labels are given."""
        rows = self._known(labels)
        check_known(rows, labels)
        return _stacked(self.past, rows).set_axis(self.past.index.append(labels))

    def _known(self, labels: pd.Index) -> pd.DataFrame:
        if self.coming is not None:
            given, rest = self.coming.iloc[: len(labels)], labels[len(self.coming) :]
            return _stacked(given, replace(self, coming=None)._known(rest)) if len(rest) else given
        if self.dated is None:
            return self.past.reset_index(drop=True).reindex(np.full(len(labels), -1))
        # A date that the calendar cannot name is the table's next after the last stage's.
        if labels.hasnans:
            return align_covariates(self.dated, self.past.index[-1:].append(labels)).iloc[1:]
        return align_covariates(self.dated, labels, is_lenient=True)

    def to_state(self) -> dict[str, Any]:
        frames = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: frame_to_state(frame) for name, frame in frames.items() if frame is not None}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Drivers:
        return cls(**{name: frame_from_state(frame) for name, frame in state.items()})


def _stacked(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """Both frames' rows, numbered from 0 unless the first is empty, with categories joined."""
    if not len(first):
        return second
    columns = {}
    for name in first:
        parts = [frame[name] for frame in (first, second)]
        if any(isinstance(part.dtype, pd.CategoricalDtype) for part in parts):
            words = pd.concat([part.astype(object) for part in parts], ignore_index=True)
            columns[name] = pd.Categorical(words, pd.Index(words.dropna().unique(), dtype=str))
        else:
            columns[name] = np.concatenate([part.to_numpy() for part in parts])
    return pd.DataFrame(columns)
