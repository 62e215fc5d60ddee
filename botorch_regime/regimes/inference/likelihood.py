"""A family's log-likelihood on one series, in the two forms that a Gibbs sweep needs."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from botorch_regime.data.series import Series
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.moments import Moments, group_moments
from botorch_regime.regimes.families.numerics import MomentNumerics, numerics_of

_BLOCK = 2**14  # entries of a temporary array that still fit in the processor's cache
_TABLE = 2**18  # entries of a table; a longer series goes one chain at a time


class Likelihood:
    """The likelihood of ``series`` under ``emission``.

    Parameters come as λ, ``B x R x k``, for a batch of ``B`` chains or draws. ``first`` marks
    the regimes in which the series may begin, if not all: the tables then favour those.
    """

    def __init__(self, emission: Emission, series: Series, first: np.ndarray | None = None) -> None:
        self.emission, self.first = emission, first
        self.numerics, self.series = numerics_of(emission), series
        self.stages = series.stages
        values = series.values
        if isinstance(self.numerics, MomentNumerics):
            by_stage = self._moments(self.stages[None], series.num_stages)
            self._by_stage = Moments(*(np.ascontiguousarray(m[0].T) for m in by_stage))
            constants = np.where(np.isnan(values), 0.0, self.numerics.log_constant(values))
            self._constants = np.bincount(self.stages, constants.sum(1), series.num_stages)
        else:
            # Counts repeat, so the density is evaluated once for each distinct (column, value).
            rows, columns = np.nonzero(~np.isnan(values))
            distinct, self._codes = np.unique(
                columns + 1j * values[rows, columns], return_inverse=True
            )
            self._columns, self._values = distinct.real.astype(int), distinct.imag.copy()
            self._entry_stages = self.stages[rows]
            self._observed, self._starts = np.unique(self._entry_stages, return_index=True)

    def tables(self, params: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield parts of the batch, each with its log p(stage | regime), ``part x R x T``."""
        step = max(1, _TABLE // (params.shape[1] * max(len(self.stages), self.series.num_stages)))
        for start in range(0, len(params), step):
            part = slice(start, start + step)
            table = self.table(params[part])
            if self.first is not None:  # the recursions begin from equal probabilities
                table[..., 0] += np.where(self.first, -np.log(self.first.mean()), -np.inf)
            yield part, table

    def table(self, params: np.ndarray) -> np.ndarray:
        """log p(stage | regime) for a batch that fits in memory."""
        by_name = self.numerics.split(params)
        num_stages = self.series.num_stages
        if not isinstance(self.numerics, MomentNumerics):
            table = np.zeros((*params.shape[:2], num_stages))
            density = self.numerics.log_density(
                self._values, *(value[..., self._columns] for value in by_name)
            )
            table[..., self._observed] = np.add.reduceat(
                density[..., self._codes], self._starts, axis=-1
            )
            return table
        table = np.empty((*params.shape[:2], num_stages))
        by_name = [value[..., None] for value in by_name]
        step = max(128, _BLOCK // by_name[0].size)
        for start in range(0, num_stages, step):
            block = slice(start, start + step)
            data = Moments(*(moment[:, block] for moment in self._by_stage))
            kernel = self.numerics.log_kernel(data, *by_name)
            total = kernel[:, :, 0] if kernel.shape[2] == 1 else kernel.sum(axis=2)
            np.add(total, self._constants[block], out=table[..., block])
        return table

    def moments(self, paths: np.ndarray, num_regimes: int) -> Moments:
        """The moments of the data that ``paths`` (``B x T``) give to each regime."""
        return self._moments(np.take(paths, self.stages, axis=1), num_regimes)

    def _moments(self, groups: np.ndarray, num_groups: int) -> Moments:
        return group_moments(self.series.values, groups, num_groups, self.numerics.log_scale)

    def given(self, paths: np.ndarray, data: Moments) -> Callable[..., np.ndarray]:
        """The log-likelihood of each regime and column given the paths, up to a constant.

        The function takes a ``B x R x C`` mask of the entries that are wanted, then one
        ``... x B x R x C`` array a parameter, and returns that shape.
        """
        numerics = self.numerics
        if isinstance(numerics, MomentNumerics):
            return lambda wanted, *by_name: numerics.log_kernel(data, *by_name)
        batch, num_regimes, num_columns = data.count.shape
        size = len(self._values)
        owners = np.arange(batch)[:, None] * num_regimes + paths[:, self._entry_stages]
        repeats = np.bincount((owners * size + self._codes).ravel())
        owners, codes = np.divmod(np.flatnonzero(repeats), size)
        repeats, values = repeats[repeats > 0], self._values[codes]
        cells = owners * num_columns + self._columns[codes]

        def log_likelihood(wanted: np.ndarray, *by_name: np.ndarray) -> np.ndarray:
            total = np.zeros(np.broadcast_shapes(*(value.shape for value in by_name)))
            entries = np.flatnonzero(wanted.ravel()[cells])
            if len(entries):
                own = cells[entries]
                flat = (value.reshape(*value.shape[:-3], -1).take(own, -1) for value in by_name)
                terms = repeats[entries] * numerics.log_density(values[entries], *flat)
                starts = np.flatnonzero(np.diff(own, prepend=-1))
                by_cell = total.reshape(*total.shape[:-3], -1)
                by_cell[..., own[starts]] = np.add.reduceat(terms, starts, axis=-1)
            return total

        return log_likelihood
