"""The input data, in the one form that the samplers read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_regime.data.containers import device_of, parse
from botorch_regime.data.labels import index_from_state, index_to_state
from botorch_regime.data.resend import join
from botorch_regime.data.shapes import warn_of_shape
from botorch_regime.data.table import Table

SEVERAL_OBSERVATIONS = (
    "For several observations a stage, pass lists of differing lengths, an array of stages x "
    "observations x columns, or one stage at a time with one_stage=True."
)


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Observations grouped into stages, oldest first. Build one with `read_series`.

    Attributes:
        values: ``observations x columns``. A missing stage has no row. NaN remains only where an
            observation has some of its columns and lacks others.
        offsets: ``stages + 1``; stage ``t`` holds the rows ``offsets[t]:offsets[t + 1]``.
        index: The label of each stage.
        columns: The column names, if the data had any.
        device: Where the data came from, and so where posterior tensors go.
        was_sorted: Whether the data that were read last had to be put in order of date.
        bounds: Like ``values``: what was seen where a value is only a stand-in for a censored
            one, and NaN elsewhere. None if there is no such value.
    """

    values: np.ndarray
    offsets: np.ndarray
    index: pd.Index
    columns: tuple[str, ...] | None = None
    device: torch.device = torch.device("cpu")
    was_sorted: bool = False
    bounds: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.values.flags.writeable = False
        self.offsets.flags.writeable = False

    def __repr__(self) -> str:
        return (
            f"Series(stages={self.num_stages}, observations={len(self.values)}, "
            f"columns={self.num_columns})"
        )

    @property
    def num_stages(self) -> int:
        """The number of stages, missing ones included."""
        return len(self.offsets) - 1

    @property
    def num_columns(self) -> int:
        """The number of values in one observation."""
        return self.values.shape[1]

    @property
    def stages(self) -> np.ndarray:
        """The stage of each observation."""
        return np.repeat(np.arange(self.num_stages), np.diff(self.offsets))

    def column(self, position: int) -> np.ndarray:
        """The observed values of one column, in order."""
        values = self.values[:, position]
        return values[~np.isnan(values)]

    def stage_values(self, stage: int) -> np.ndarray:
        """The ``observations x columns`` of one stage; no rows if it is missing."""
        stage = range(self.num_stages)[stage]
        return self.values[self.offsets[stage] : self.offsets[stage + 1]]

    def describe_row(self, row: int) -> str:
        """Where an observation is, for an error message."""
        stage = int(np.searchsorted(self.offsets, row, side="right")) - 1
        label = self.index[stage]
        return f"stage {stage}" + ("" if str(label) == str(stage) else f" ({label})")

    def head(self, num_stages: int) -> Series:
        """The first ``num_stages`` stages."""
        return self._between(0, num_stages)

    def tail(self, start: int) -> Series:
        """The stages from position ``start`` on; none if it is the number of stages."""
        return self._between(start, self.num_stages)

    def _between(self, start: int, stop: int) -> Series:
        if not 0 <= start <= stop <= self.num_stages:
            raise ValueError(f"The series has {self.num_stages} stages; got {start} to {stop}.")
        rows = slice(self.offsets[start], self.offsets[stop])
        return replace(
            self,
            values=self.values[rows],
            offsets=self.offsets[start : stop + 1] - self.offsets[start],
            index=self.index[start:stop],
            bounds=None if self.bounds is None else self.bounds[rows],
        )

    def starts_with(self, other: Series) -> bool:
        """Whether the first stages hold exactly the values of ``other``."""
        return np.array_equal(self.offsets[: len(other.offsets)], other.offsets) and np.array_equal(
            self.values[: len(other.values)], other.values, equal_nan=True
        )

    def extend(self, data: Any, *, one_stage: bool = False, revise: bool = False) -> Series:
        """This series followed by the stages of ``data`` that it has not seen, if any.

        Stages are recognised by their dates or other labels. Data without labels count as sent
        again if they begin with the whole series.

        Args:
            data: Anything that `read_series` takes. With several columns, a flat vector or a
                pandas row of that length is one stage. Named columns are matched by name.
            one_stage: Whether all of ``data`` belong to a single stage.
            revise: Whether past values that have changed are applied. If not, they are refused.
        """
        joined = join(self.to_table(), self.read_more(data, one_stage), revise)
        return replace(Series.of(joined), device=self.device)

    def read_more(self, data: Any, one_stage: bool) -> Table:
        """Data that may continue this series, in the order of its columns."""
        is_read = isinstance(data, Series)
        table = data.to_table() if is_read else parse(data, self.num_columns, self.index)
        table = table.as_one_stage() if one_stage else table
        new = Series.of(table)
        values = self._aligned(new)
        return Table(values, np.diff(new.offsets), table.index, self.columns, table.was_sorted)

    def to_table(self) -> Table:
        return Table(self.values, np.diff(self.offsets), self.index, self.columns, self.was_sorted)

    @classmethod
    def of(cls, table: Table) -> Series:
        """Without the rows that hold no value. A table that is empty or infinite is refused."""
        if not len(table) or table.values.shape[1] == 0:
            raise ValueError(
                "The data are empty. Pass at least one stage; NaN marks a missing one."
            )
        observed = ~np.isnan(table.values).all(axis=1)
        rows_before = np.concatenate([[0], np.cumsum(observed)])
        series = cls(
            np.ascontiguousarray(table.values[observed]),
            rows_before[np.concatenate([[0], np.cumsum(table.sizes)])],
            table.labels,
            table.columns,
            was_sorted=table.was_sorted,
        )
        infinite = np.isinf(series.values).any(axis=1)
        if infinite.any():
            raise ValueError(
                f"The data must be finite, but {series.describe_row(int(infinite.argmax()))} is "
                "infinite. Correct it, or write NaN to mark it as missing."
            )
        return series

    def _aligned(self, new: Series) -> np.ndarray:
        if new.num_columns != self.num_columns:
            raise ValueError(
                f"The series has {self.num_columns} column(s) but the new data have "
                f"{new.num_columns}. Rows are stages. {SEVERAL_OBSERVATIONS}"
            )
        ours, theirs = self.columns, new.columns
        if ours is None or theirs is None or ours == theirs or self.num_columns == 1:
            return new.values
        if sorted(ours) == sorted(theirs) and len(set(ours)) == len(ours):
            return new.values[:, [theirs.index(name) for name in ours]]
        if tuple(map(str, range(self.num_columns))) in (ours, theirs):  # pandas' default names
            return new.values
        raise ValueError(
            f"The new data have the columns {list(theirs)} but the series has {list(ours)}. "
            "Rename them, or pass an array in the order of the series."
        )

    def to_state(self) -> dict[str, Any]:
        """The series as arrays and JSON scalars. The device is not saved."""
        return {
            "values": self.values,
            "offsets": self.offsets,
            "index": index_to_state(self.index),
            "columns": None if self.columns is None else list(self.columns),
            **({} if self.bounds is None else {"bounds": self.bounds}),
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Series:
        """Undo `to_state`."""
        return cls(
            np.array(state["values"], dtype=float, order="C"),
            np.array(state["offsets"], dtype=np.int64),
            index_from_state(state["index"]),
            None if state["columns"] is None else tuple(state["columns"]),
            bounds=state.get("bounds"),
        )


def read_series(data: Any, *, one_stage: bool = False) -> Series:
    """Read a list, array, tensor or table of any library, whose rows are stages.

    Dates may be in the index or in a column, in any order; rows without dates come oldest first.

    A flat sequence has one observation a stage, and a rectangular table has one column an input.
    Several observations a stage come as lists of differing lengths, a pandas Series of lists, an
    array of ``stages x observations x columns``, or rows that share a date. NaN is missing.

    Args:
        data: The observations. A `Series` is returned as it is.
        one_stage: Whether all of ``data`` belong to a single stage.

    Raises:
        ValueError: If the data are empty, infinite or not numeric.
    """
    if isinstance(data, Series):
        return data
    table = parse(data)
    table = table.as_one_stage() if one_stage else table
    series = replace(Series.of(table), device=device_of(data))
    if not one_stage:
        warn_of_shape(series.values, np.diff(series.offsets), series.index, series.columns)
    return series
