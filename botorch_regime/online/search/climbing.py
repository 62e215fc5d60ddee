"""Find the best decision of a landscape."""

from __future__ import annotations

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from scipy.spatial.distance import cdist

from botorch_regime.online.belief.landscape import Landscape
from botorch_regime.problem.polytope import independent_rows

_STEP = 1e-4  # of finite differences, in box widths
_APART = 0.05  # between hilltops, in box widths
_UNIT_STEPS = 20  # for each integer column
_TOP = 256  # points of a survey among which hilltops are sought
_INSIDE = 1e-6  # SLSQP may end outside a constraint by its tolerance


def survey(landscape: Landscape, rng: np.random.Generator, count: int) -> np.ndarray:
    """`count` random decisions and up to `count` simulated ones, the best first."""
    space = landscape.space
    simulated = rng.permutation(landscape.simulated)[:count]
    x = np.vstack([space.sample(count, rng), simulated])
    if (previous := landscape.previous) is not None:
        x = np.vstack([previous if space.contains(previous) else space.snap(previous[None]), x])
    return x[np.argsort(-landscape.utility(x), kind="stable")]


def optimum(
    landscape: Landscape, ranked: np.ndarray, rng: np.random.Generator, num_starts: int
) -> np.ndarray:
    """The best decision found by climbing from the highest hilltops of a survey."""
    top = landscape.space.to_unit(ranked[: 1 if num_starts == 1 else _TOP])
    has_better_neighbour = np.tril(cdist(top, top, "chebyshev") < _APART, -1).any(axis=1)
    starts = ranked[np.flatnonzero(~has_better_neighbour)[:num_starts]]
    return _best(landscape, np.array([_climb(landscape, start, rng) for start in starts]))


def best_decision(landscape: Landscape, rng: np.random.Generator) -> np.ndarray:
    """The same, with the effort that a decision deserves."""
    ranked = survey(landscape, rng, 256 * min(landscape.space.dim, 4))
    return optimum(landscape, ranked, rng, num_starts=4)


def _best(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    return np.asarray(x[landscape.utility(x).argmax() if len(x) > 1 else 0])


def _climb(landscape: Landscape, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    space = landscape.space
    is_integer = space.is_integer
    if landscape.failures is not None or landscape.barriers or is_integer.any():
        # Random steps cross what gradients cannot: whole numbers and the edge of failure.
        for scale in (0.1, 0.03, 0.01, 0.003):
            x = _best(landscape, np.vstack([x, space.near(x, np.full(48, scale), rng)]))
    if (is_integer & ~space.is_choice).any() and space.dim > 1:
        # Over a wide range, unit steps alone would take far too long.
        x = _polish(landscape, x, ~space.is_choice)
    x = _polish(landscape, x, ~is_integer)
    for _ in range(_UNIT_STEPS * is_integer.sum()):
        moved = _best(landscape, np.vstack([x, space.neighbours(x)]))
        if (moved == x)[is_integer].all():
            break
        x = _polish(landscape, moved, ~is_integer)
    return x


def _polish(landscape: Landscape, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Climb in the flagged columns, and keep the nearest feasible point if it is better."""
    space = landscape.space
    free = columns & (space.bounds[1] > space.bounds[0])
    if not free.any():
        return x
    programme = _Programme(landscape, x, free)
    polished = np.where(free, space.from_unit(programme.solve() @ np.eye(space.dim)[free]), x)
    found = [x[None], space.snap(polished[None])]
    if landscape.limits and (free & space.is_integer).any():
        # The optimum lies on a limit, so plain rounding mostly falls outside it.
        shifts = np.linspace(-0.5, 0.5, 11)[:, None] * space.is_integer
        found.append(space.snap(polished + shifts))
    options = np.vstack(found)
    if (previous := landscape.previous) is not None:
        # No change must be exactly none.
        kept = np.where(np.abs(options - previous) < _STEP * space.width, previous, options)
        options = np.where(space.contains(kept, 1e-8)[:, None], kept, options)
    return _best(landscape, options)


class _Programme:
    """The smooth problem in some columns, on the unit cube.

    The kink in each cost of change goes into a variable of its own, which is at least the change
    and its negative. Those variables follow the columns.
    """

    def __init__(self, landscape: Landscape, x: np.ndarray, free: np.ndarray) -> None:
        self._landscape, self._free, space = landscape, free, landscape.space
        self._origin, self._axes = np.where(free, 0, space.to_unit(x)), np.eye(space.dim)[free]
        self._stencil = _STEP * np.vstack([0 * self._origin, self._axes, -self._axes])
        self._start, self._last = space.to_unit(x)[free], (b"", np.empty(0))
        first = self._probe(self._start)
        self._offset = first[0, 0]
        self._changes = slice(1 + len(landscape.limits), None)
        spans = np.ptp(first, axis=0)
        self._unit = max(float(spans[0] + spans[self._changes].sum()) / _STEP * 2, 1e-300)
        self._costs = np.abs(first[0, self._changes]) / self._unit

    def _probe(self, u: np.ndarray) -> np.ndarray:
        """The loss, the margins and the changes around u. One batch costs less than a gradient."""
        if u.tobytes() != self._last[0]:
            landscape = self._landscape
            x = landscape.space.from_unit(self._origin + u @ self._axes + self._stencil)
            table = np.column_stack(
                [-landscape.gain(x), landscape.margins(x), landscape.changes(x)]
            )
            self._last = u.tobytes(), table
        return self._last[1]

    def _linearised(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        table = self._probe(z[: len(self._start)])
        return table[0], np.subtract(*np.split(table[1:], 2)).T / (2 * _STEP)

    def _loss(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = self._linearised(z)
        costs = z[len(self._start) :]
        value = (values[0] - self._offset) / self._unit + costs.sum()
        return value, np.r_[slopes[0] / self._unit, np.ones_like(costs)]

    def _rooms(self, z: np.ndarray) -> np.ndarray:
        values, costs = self._linearised(z)[0], z[len(self._start) :]
        changes = values[self._changes] / self._unit
        return np.r_[values[1 : self._changes.start] - _INSIDE, costs - changes, costs + changes]

    def _room_slopes(self, z: np.ndarray) -> np.ndarray:
        slopes, eye = self._linearised(z)[1], np.eye(len(self._costs))
        margins, changes = slopes[1 : self._changes.start], slopes[self._changes] / self._unit
        return np.block(
            [[margins, np.zeros((len(margins), len(eye)))], [-changes, eye], [changes, eye]]
        )

    def solve(self) -> np.ndarray:
        space, size, extra = self._landscape.space, len(self._start), len(self._costs)
        matrix, offset = space.constraint.A[:, self._free], space.constraint.A @ self._origin
        lower, upper = space.constraint.lb - offset, space.constraint.ub - offset
        count = len(space.inequalities)
        kinds = np.flatnonzero(matrix[:count].any(axis=1)), count + independent_rows(matrix[count:])
        matrix = np.pad(matrix, [(0, 0), (0, extra)])
        constraints = [LinearConstraint(matrix[k], lower[k], upper[k]) for k in kinds if len(k)]
        if extra or self._landscape.limits:
            constraints.append(NonlinearConstraint(self._rooms, 0, np.inf, self._room_slopes))
        result = minimize(
            self._loss,
            np.r_[self._start, self._costs],
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * size + [(0, None)] * extra,
            constraints=constraints,
            options={"maxiter": 20 + 4 * size, "ftol": 1e-7},
        )
        return np.nan_to_num(result.x[:size])
