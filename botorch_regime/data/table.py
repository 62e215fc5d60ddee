"""Values by stage, as they were sent."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from botorch_regime.data.keys import plain_name
from botorch_regime.data.labels import index_from_state, index_to_state

_ARRAYS = ("values", "sizes", "absent", "censored")


@dataclass(frozen=True)
class Table:
    """Rows of values, grouped into stages. In a panel each column is a series.

    Attributes:
        values: `rows x columns`, with NaN where a value is missing.
        sizes: The number of rows in each stage.
        index: The label of each stage.
        was_sorted: Whether the rows had to be put in order of date.
        absent: `stages x columns`: where nothing was sent, not even a blank. None if nowhere.
        censored: `stages x columns`: where a value is only a lower bound. None if unstated.
    """

    values: np.ndarray
    sizes: np.ndarray
    index: pd.Index | None = None
    columns: tuple[Any, ...] | None = None
    was_sorted: bool = False
    absent: np.ndarray | None = None
    censored: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.sizes)

    @property
    def labels(self) -> pd.Index:
        """The index, or else positions."""
        return pd.RangeIndex(len(self)) if self.index is None else self.index

    @property
    def has_labels(self) -> bool:
        """Row numbers from 0 are none, since every fresh table has them."""
        labels = self.labels
        is_numbered = labels.dtype.kind in "iu" and labels.equals(pd.RangeIndex(len(self)))
        return len(self) > 0 and not is_numbered

    @property
    def starts(self) -> np.ndarray:
        """The first row of each stage."""
        return np.cumsum(self.sizes) - self.sizes

    @property
    def is_sent(self) -> np.ndarray:
        """`stages x columns`: whether a value or a blank was sent."""
        if self.absent is None:
            return np.ones((len(self), self.values.shape[1]), bool)
        return ~self.absent

    def as_one_stage(self) -> Table:
        """All its rows as one stage, under the last label."""
        index = self.labels[-1:] if self.has_labels else None
        return replace(self, sizes=np.array([len(self.values)]), index=index)

    def any_by_stage(self, flags: np.ndarray) -> np.ndarray:
        """`stages x columns`, from flags that are shaped like `values`."""
        if (self.sizes == 1).all():
            return flags
        counts = np.vstack([np.zeros(flags.shape[1], int), flags.cumsum(axis=0)])
        return counts[self.starts + self.sizes] > counts[self.starts]

    def take(self, stages: np.ndarray, index: pd.Index | None = None) -> Table:
        """Some stages, under new labels. A stage of -1 is absent, and any gets at least one row."""
        sizes = np.append(self.sizes, 0)[stages]
        starts = np.where(sizes > 0, np.append(self.starts, 0)[stages], len(self.values))
        sizes = sizes.clip(min=1)
        rows = np.arange(sizes.sum()) + np.repeat(starts - (np.cumsum(sizes) - sizes), sizes)
        return Table(
            _padded(self.values, np.nan)[rows],
            sizes,
            index,
            self.columns,
            absent=_padded(~self.is_sent, True)[stages],
            censored=None if self.censored is None else _padded(self.censored, False)[stages],
        )

    def head(self, count: int) -> Table:
        """The first `count` stages."""
        return self.take(np.arange(count), None if self.index is None else self.index[:count])

    def with_columns(self, names: tuple[Any, ...]) -> Table:
        """With these columns, in this order. Those that it lacks are absent."""
        if names == self.columns:
            return self
        positions = {name: i for i, name in enumerate(self.columns or ())}
        places = [positions.get(name, -1) for name in names]
        return replace(
            self,
            values=_padded(self.values.T, np.nan)[places].T,
            columns=names,
            absent=_padded(~self.is_sent.T, True)[places].T,
            censored=None if self.censored is None else _padded(self.censored.T, False)[places].T,
        )

    def to_state(self) -> dict[str, Any]:
        """Row by row, so that a new stage only adds to the end of each array."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        state = {name: np.ascontiguousarray(a) for name, a in arrays.items() if a is not None}
        return state | {"index": index_to_state(self.labels), "columns": self.columns}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Table:
        columns = None if state["columns"] is None else tuple(map(plain_name, state["columns"]))
        arrays = {name: state[name] for name in _ARRAYS if name in state}
        return cls(index=index_from_state(state["index"]), columns=columns, **arrays)


def _padded(array: np.ndarray, fill: Any) -> np.ndarray:
    """With one more row, which a position of -1 picks."""
    return np.vstack([array, np.full(array.shape[1], fill, array.dtype)])
