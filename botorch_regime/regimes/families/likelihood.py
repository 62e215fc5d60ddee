"""A family's log-likelihood on one series, in the two forms that a Gibbs sweep needs."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from botorch_regime.data.series import Series
from botorch_regime.jit import compiled
from botorch_regime.regimes.families import correlation
from botorch_regime.regimes.families.closed_forms import CorrelatedNumerics, MomentNumerics
from botorch_regime.regimes.families.emission import Emission
from botorch_regime.regimes.families.numerics import Moments, group_moments, numerics_of

_BLOCK = 2**14  # entries of a temporary array that still fit in the processor's cache
_TABLE = 2**18  # entries of a table; a longer series goes one chain at a time


class Likelihood:
    """The likelihood of ``series`` under ``emission``.

    Parameters come as λ, ``B x R x k``, for a batch of ``B`` chains or draws. ``first`` marks
    the regimes in which the series may begin, if not all: the tables then favour those.
    """

    def __init__(self, emission: Emission, series: Series, first: np.ndarray | None = None) -> None:
        self.emission = emission
        self.first = first
        self.numerics = numerics_of(emission)
        self.series = series
        self.stages = series.stages
        values = series.values
        if isinstance(self.numerics, MomentNumerics):
            by_stage = self.moments(np.arange(series.num_stages)[None], series.num_stages)
            self._by_stage = Moments(*(np.ascontiguousarray(m[0].T) for m in by_stage))
            constants = np.where(np.isnan(values), 0.0, self.numerics.log_constant(values))
            self._constants = np.bincount(self.stages, constants.sum(1), series.num_stages)
        else:
            # Counts repeat, so the density is evaluated once for each distinct (column, value).
            rows, columns = np.nonzero(~np.isnan(values))
            distinct, self._codes = np.unique(
                columns + 1j * values[rows, columns], return_inverse=True
            )
            self._columns = distinct.real.astype(int)
            self._values = distinct.imag.copy()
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
        groups = np.take(paths, self.stages, axis=1)
        return group_moments(self.series.values, groups, num_regimes, self.numerics.log_scale)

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
        repeats = repeats[repeats > 0]
        values = self._values[codes]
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


def likelihood_of(
    emission: Emission, series: Series, first: np.ndarray | None = None
) -> Likelihood:
    """The `Likelihood` that suits the family."""
    if series.num_columns > 1 and isinstance(numerics_of(emission), CorrelatedNumerics):
        return JointLikelihood(emission, series, first)
    return Likelihood(emission, series, first)


class JointMoments(NamedTuple):
    """The count (``B x R``), mean and scatter matrix of the completed rows in each regime."""

    size: np.ndarray
    center: np.ndarray
    scatter: np.ndarray

    def about(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The sum of ``z z'`` over the rows, for ``z = (row - mean) / sd``."""
        shift = self.center - mean
        total = self.scatter + self.size[..., None, None] * shift[..., None] * shift[..., None, :]
        return total / sd[..., None] / sd[..., None, :]


class JointLikelihood(Likelihood):
    """The likelihood of `Normal(correlated=True)`.

    A row that lacks some columns counts by the marginal density of the rest, and is completed by a
    draw before the parameters are updated.
    """

    numerics: CorrelatedNumerics

    def __init__(self, emission: Emission, series: Series, first: np.ndarray | None = None) -> None:
        super().__init__(emission, series, first)
        # Rows with the same gaps share a Cholesky factor, in which their observed columns lead.
        gaps, patterns = np.unique(np.isnan(series.values), axis=0, return_inverse=True)
        rows = np.argsort(patterns.ravel(), kind="stable")
        bounds = np.concatenate([[0], np.bincount(patterns.ravel()).cumsum()])
        self._data = series.values, rows, bounds, np.argsort(gaps, axis=1, kind="stable")

    def table(self, params: np.ndarray) -> np.ndarray:
        table = np.zeros((*params.shape[:2], self.series.num_stages))
        _add_densities(table, self.stages, self._data, self._unpacked(params))
        return table

    def groups(
        self, params: np.ndarray, paths: np.ndarray, rng: np.random.Generator
    ) -> JointMoments:
        """Complete the rows under each chain's path, and summarise them by regime."""
        regimes = paths[:, self.stages].astype(np.int64)
        noise = rng.standard_normal((len(params), np.isnan(self.series.values).sum()))
        return JointMoments(*_summarise(regimes, noise, self._data, self._unpacked(params)))

    def _unpacked(self, params: np.ndarray) -> tuple[np.ndarray, ...]:
        mean, sd, numbers = (np.array(part, order="C") for part in self.numerics.unpack(params))
        return mean, sd, correlation.correlation_matrix(numbers, self.series.num_columns)


@compiled
def _cholesky(matrix: np.ndarray, order: np.ndarray) -> np.ndarray:
    root = np.zeros(matrix.shape)
    for i in range(len(order)):
        for j in range(i + 1):
            rest = matrix[order[i], order[j]]
            for m in range(j):
                rest -= root[i, m] * root[j, m]
            root[i, j] = np.sqrt(max(rest, 1e-12)) if i == j else rest / root[j, j]
    return root


@compiled
def _add_densities(table: np.ndarray, stages: np.ndarray, data: tuple, params: tuple) -> None:
    values, rows, bounds, orders = data
    mean, sd, matrix = params
    shocks = np.empty(values.shape[1])
    for b in range(len(mean)):
        for r in range(mean.shape[1]):
            for p in range(len(orders)):
                order = orders[p]
                root = _cholesky(matrix[b, r], order)
                known = 0
                constant = 0.0
                while known < len(order) and not np.isnan(values[rows[bounds[p]], order[known]]):
                    scale = np.sqrt(2 * np.pi) * root[known, known] * sd[b, r, order[known]]
                    constant -= np.log(scale)
                    known += 1
                for row in rows[bounds[p] : bounds[p + 1]]:
                    total = constant
                    for i in range(known):
                        c = order[i]
                        rest = (values[row, c] - mean[b, r, c]) / sd[b, r, c]
                        for j in range(i):
                            rest -= root[i, j] * shocks[j]
                        shocks[i] = rest / root[i, i]
                        total -= 0.5 * shocks[i] ** 2
                    table[b, r, stages[row]] += total


@compiled
def _summarise(regimes: np.ndarray, noise: np.ndarray, data: tuple, params: tuple) -> tuple:
    values, rows, bounds, orders = data
    mean, sd, matrix = params
    size = np.zeros(mean.shape[:2])
    center = np.zeros(mean.shape)
    scatter = np.zeros(matrix.shape)
    width = values.shape[1]
    shocks = np.empty(width)
    shift = np.empty(width)
    for b in range(len(mean)):
        used = 0
        for r in range(mean.shape[1]):
            for p in range(len(orders)):
                root = _cholesky(matrix[b, r], orders[p])
                for row in rows[bounds[p] : bounds[p + 1]]:
                    if regimes[b, row] != r:
                        continue
                    for i in range(width):
                        c = orders[p, i]
                        expected = 0.0
                        for j in range(i):
                            expected += root[i, j] * shocks[j]
                        value = values[row, c]
                        if np.isnan(value):
                            score = expected + root[i, i] * noise[b, used]
                            value = mean[b, r, c] + sd[b, r, c] * score
                            used += 1
                        shocks[i] = ((value - mean[b, r, c]) / sd[b, r, c] - expected) / root[i, i]
                        shift[c] = value - center[b, r, c]
                    # Welford's update, which a large offset does not disturb.
                    size[b, r] += 1.0
                    for c in range(width):
                        center[b, r, c] += shift[c] / size[b, r]
                        for d in range(width):
                            scatter[b, r, c, d] += shift[c] * shift[d] * (1 - 1 / size[b, r])
    return size, center, scatter
