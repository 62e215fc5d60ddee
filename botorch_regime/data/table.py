"""Values by stage, as they were sent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Table:
    """Data as parsed, before missing rows are taken out."""

    values: np.ndarray  # rows x columns, NaN where missing
    sizes: np.ndarray  # rows in each stage
    index: pd.Index | None = None  # one label a stage
    columns: tuple[str, ...] | None = None
    was_sorted: bool = False

    @property
    def labels(self) -> pd.Index:
        """The index, or else positions."""
        return pd.RangeIndex(len(self.sizes)) if self.index is None else self.index

    def take(self, stages: np.ndarray) -> Table:
        """The values of some stages, without labels."""
        sizes = self.sizes[stages]
        shifts = np.cumsum(self.sizes)[stages] - np.cumsum(sizes)
        return Table(self.values[np.arange(sizes.sum()) + np.repeat(shifts, sizes)], sizes)
