"""Running averages of the past, from which every term with a memory is built."""

from __future__ import annotations

import numpy as np

from botorch_regime.jit import compiled


class Averages:
    """Exponentially weighted means that carry on from one batch of rows to the next.

    A batch begins with `rewind`, and must then ask for the same averages in the same order.
    """

    def __init__(self) -> None:
        self._sums = np.zeros(0)
        self._used = 0
        self._counted = np.zeros(0, dtype=bool)
        self._one_slot = np.zeros(0, dtype=np.int64)

    def copy(self) -> Averages:
        """Averages that can go on without changing these."""
        other = Averages()
        other._sums = self._sums.copy()
        return other

    def rewind(self, counted: np.ndarray) -> None:
        """Begin a batch, of which only the ``counted`` rows enter the averages."""
        self._used, self._counted = 0, counted
        self._one_slot = np.zeros(len(counted), dtype=np.int64)

    def count(self, counted: np.ndarray) -> None:
        """Have other rows enter the averages that are asked for from here on."""
        self._counted = counted

    def past(
        self, values: np.ndarray, rate: float, slots: np.ndarray | None = None, size: int = 1
    ) -> np.ndarray:
        """For each row, the mean of the earlier rows of its slot; NaN if there is none.

        Args:
            values: One for each row.
            rate: The weight of the newest row. At 1 the mean is the last value.
            slots: Each row's slot, below ``size``. By default all share one.
            size: The number of slots.
        """
        slots = self._one_slot if slots is None else slots
        return self._past(values, rate, slots, size, self._counted)

    def past_of_columns(self, table: np.ndarray, rate: float) -> np.ndarray:
        """`past` for each column of ``rows x columns``."""
        width = table.shape[1]
        slots, counted = np.arange(table.size) % width, self._counted.repeat(width)
        return self._past(table.ravel(), rate, slots, width, counted).reshape(table.shape)

    def _past(
        self, values: np.ndarray, rate: float, slots: np.ndarray, size: int, counted: np.ndarray
    ) -> np.ndarray:
        first, self._used = self._used, self._used + 2 * size
        if self._used > len(self._sums):
            self._sums = np.concatenate([self._sums, np.zeros(2 * size)])
        means = np.empty(len(values))
        _running_means(values, counted, 1.0 - rate, slots, self._sums, first, means)
        return means


@compiled
def _running_means(
    values: np.ndarray,
    counted: np.ndarray,
    keep: float,
    slots: np.ndarray,
    sums: np.ndarray,
    first: int,
    means: np.ndarray,
) -> None:
    for t in range(len(values)):
        total, weight = first + 2 * slots[t], first + 2 * slots[t] + 1
        means[t] = sums[total] / sums[weight]
        if counted[t] and values[t] == values[t]:
            sums[total] = keep * sums[total] + values[t]
            sums[weight] = keep * sums[weight] + 1.0
