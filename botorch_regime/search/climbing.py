"""Find the best decision of a landscape."""

import numpy as np
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize
from scipy.spatial.distance import cdist

from botorch_regime.problem.region import independent_rows
from botorch_regime.search.landscape import Landscape, UnitCube, is_coverable
from botorch_regime.search.series_response import GPResponse

_STEP = 1e-5  # of finite differences, in the unit cube
_APART = 0.05  # between local optima, likewise
_RADIUS = 0.25  # of one climb, likewise, where trials cannot cover the box
_KEPT = 1e-4  # a change below this, in box widths, is none
_ABOUT_AS_GOOD = 0.01  # as a share of the results' spread
_UNIT_STEPS = 40
_BEST_MOVES = 8
_TOP = 128  # points of a survey among which local optima are sought
_ANCHORS = 24  # simulated decisions among which the most assured is sought
# Asked for less, SLSQP spends most of its time in the rounding of the finite differences.
_TOLERANCE = 1e-5
_INSIDE = 2 * _TOLERANCE  # since it may end outside a constraint by that


def survey(landscape: Landscape, rng: np.random.Generator, count: int) -> np.ndarray:
    """Up to `count` simulated decisions and as many random ones, the best first."""
    region, simulated = landscape.region, landscape.objective.simulated
    latest = len(simulated) - min(count // 2, len(simulated))
    x = np.vstack([rng.permutation(simulated[:latest])[: count // 2], simulated[latest:]])
    if is_coverable(region) or not landscape.is_plain or len(x) < region.dim:
        x = np.vstack([x, landscape.unit_cube.sample(count, rng)])
    if (previous := landscape.previous) is not None:
        x = np.vstack([previous if region.contains(previous) else region.snap(previous[None]), x])
    return x[np.argsort(-landscape(x), kind="stable")]


def optimum(
    landscape: Landscape, ranked: np.ndarray, rng: np.random.Generator, num_starts: int
) -> np.ndarray:
    """The best decision found by climbing from the highest local optima of a survey.

    Between and beyond its points a GP can predict anything. So the first climb starts from the
    decision that is surest to be good.
    """
    unit_cube = landscape.unit_cube
    leaders = ranked[:_ANCHORS]
    if num_starts > 1 and len(simulated := landscape.objective.simulated[-4 * _TOP :]):
        if is_coverable(landscape.region):
            simulated = np.unique(simulated, axis=0)
            simulated = simulated[np.argsort(-landscape(simulated), kind="stable")[:_ANCHORS]]
        leaders = np.vstack([leaders, simulated])
    best = _surest(landscape, leaders)
    for _ in range(num_starts):
        start = unit_cube.to_cube(best)
        best = _climb(landscape, best, rng)
        if np.abs(unit_cube.to_cube(best) - start).max() < 0.9 * _radius(landscape):
            break
    top = unit_cube.to_cube(np.vstack([best, ranked[:_TOP]]))
    has_better_neighbour = np.tril(cdist(top, top, "chebyshev") < _APART, -1).any(axis=1)
    starts = ranked[np.flatnonzero(~has_better_neighbour[1:])[: num_starts - 1]]
    if not len(starts):
        return best
    found = np.array([best, *(_climb(landscape, start, rng) for start in starts)])
    return _surest(landscape, found)


@torch.inference_mode()
def best_decision(landscape: Landscape, rng: np.random.Generator) -> np.ndarray:
    """Climb from three starts."""
    if landscape.failures is not None and len(landscape.objective.simulated):
        # Only a trial can tell on which side of the edge a decision lies.
        proven = _best(landscape, landscape.objective.simulated)
        if landscape.is_allowed(landscape(proven[None])[0]):
            return proven
    ranked = survey(landscape, rng, 128 * min(landscape.region.dim, 4))
    x = _clear_of_walls(landscape, optimum(landscape, ranked, rng, num_starts=3))
    return _clear_of_steps(landscape, x) if any(landscape.steps_to_clear) else x


def _clear_of_steps(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    """On the last step that a limit allows, a tried decision is safer if it is about as good."""
    pairs = zip(landscape.steps_to_clear, landscape.slacks(x[None]), strict=True)
    is_near = any(steps and slack[0] < steps.size for steps, (slack, _) in pairs)
    options = np.vstack([x, landscape.objective.simulated])
    values = landscape(options)
    values[0] -= is_near * _ABOUT_AS_GOOD * landscape.objective.unit
    return np.asarray(options[values.argmax()])


def _clear_of_walls(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    """`x`, unless its nearest result belies the GP. Then the best that has been seen to work."""
    objective = landscape.objective
    overruled = objective.surrogate.overruled(objective.measured)
    if not overruled:
        return x
    to_cube = landscape.unit_cube.to_cube
    walls = to_cube(np.array([each.point[: len(x)] for each in overruled]))
    tried = to_cube(objective.simulated)
    is_sound = cdist(tried, walls).min(axis=1) > _KEPT
    here = to_cube(x[None])
    if not is_sound.any() or cdist(here, tried[is_sound]).min() < cdist(here, walls).min():
        return x
    return _surest(landscape, objective.simulated[is_sound])


def close_rivals(landscape: Landscape, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """`x`, its neighbours in whole steps, and random decisions near and further off."""
    steps = np.geomspace(0.003, 0.2, 12 * min(landscape.region.dim + 1, 5))
    neighbours = _neighbours(landscape, x) if landscape.region.is_integer.any() else x[None]
    return np.vstack([x, neighbours, landscape.unit_cube.near(x, steps, rng)])


def _surest(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    """The decision whose utility is greatest, less its sd. A BoTorch model is taken at its word."""
    if not isinstance(landscape.objective, GPResponse):
        return _best(landscape, x)
    mean, sd = landscape.objective.moments(x)
    is_mean = landscape.is_plain and not landscape.frontiers
    assured = landscape.sign * mean if is_mean else landscape(x)
    return np.asarray(x[(assured - landscape.objective.surrogate.sd_inflation * sd).argmax()])


def _radius(landscape: Landscape) -> float:
    return 2.0 if is_coverable(landscape.region) else _RADIUS


def _best(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    return np.asarray(x[landscape(x).argmax() if len(x) > 1 else 0])


def _climb(landscape: Landscape, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    region = landscape.region
    is_integer = region.is_integer
    if landscape.frontiers or is_integer.any():
        # Random steps cross what gradients cannot: whole numbers and the edge of failure.
        unit_cube = landscape.unit_cube
        for scale in (0.1, 0.03, 0.01, 0.003):
            x = _best(landscape, np.vstack([x, unit_cube.near(x, np.full(24, scale), rng)]))
    if (is_integer & ~region.is_choice).any():
        # Over a wide range, unit steps alone would take far too long.
        x = _polish(landscape, x, ~region.is_choice)
    x = _polish(landscape, x, ~is_integer)
    for _ in range(_UNIT_STEPS * is_integer.any()):
        moved = _best(landscape, np.vstack([x, _neighbours(landscape, x)]))
        if (moved == x)[is_integer].all():
            break
        x = _polish(landscape, moved, ~is_integer)
    return x


def _neighbours(landscape: Landscape, x: np.ndarray) -> np.ndarray:
    """Feasible points that differ from `x` by one in a few integer columns."""
    region = landscape.region
    units = np.eye(region.dim)[region.is_integer]
    if len(units) <= _BEST_MOVES:
        return region.neighbours(x)
    # Of all pairs of many columns, only those of the most promising moves are worth a look.
    singles = np.vstack([units, -units])
    gains = landscape.gain((x + singles).clip(*region.bounds)).reshape(2, -1)
    up, down = np.argsort(-gains, kind="stable")[:, :_BEST_MOVES]
    moves = np.vstack([units[up], -units[down]])
    first, second = np.triu_indices(len(moves), 1)
    together = singles[np.argsort(-gains.ravel(), kind="stable")[:_BEST_MOVES]].cumsum(axis=0)
    return region.snap(x + np.vstack([singles, moves[first] + moves[second], together]))


def _polish(landscape: Landscape, x: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Climb in the flagged columns, and keep the nearest feasible point if it is better."""
    region = landscape.region
    free = columns & (region.bounds[1] > region.bounds[0])
    if not free.any():
        return x
    polished = _Programme(landscape, x, free).solve()
    found = [x[None], region.snap(polished[None])]
    if landscape.limits and (free & region.is_integer).any():
        # The optimum lies on a limit, so plain rounding mostly falls outside it.
        shifts = np.linspace(-0.5, 0.5, 11)[:, None] * region.is_integer
        found.append(region.snap(polished + shifts))
    options = np.vstack(found)
    if (previous := landscape.previous) is not None:
        # No change must be exactly none.
        kept = np.where(np.abs(options - previous) < _KEPT * region.width, previous, options)
        options = np.where(region.contains(kept, 1e-8)[:, None], kept, options)
    return _best(landscape, options)


class _Programme:
    """The smooth problem in some columns, on the unit cube.

    The kink in each cost of change goes into a variable of its own, which is at least the change
    and its negative. Those variables follow the columns.
    """

    def __init__(self, landscape: Landscape, x: np.ndarray, free: np.ndarray) -> None:
        self._landscape, self._free, region = landscape, free, landscape.region
        # Linear constraints stay linear on a plain scale only.
        self._chart = UnitCube(region) if region.is_constrained else landscape.unit_cube
        self._x, cube = x, self._chart.to_cube(x)
        self._origin, self._axes = np.where(free, 0, cube), np.eye(region.dim)[free]
        self._stencil = _STEP * np.vstack([0 * self._origin, self._axes, -self._axes])
        self._start, self._last = cube[free], (b"", np.empty(0))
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
            x = self._chart.from_cube(self._origin + u @ self._axes + self._stencil)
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

    def _slacks(self, z: np.ndarray) -> np.ndarray:
        values, costs = self._linearised(z)[0], z[len(self._start) :]
        changes = values[self._changes] / self._unit
        return np.r_[values[1 : self._changes.start] - _INSIDE, costs - changes, costs + changes]

    def _slack_slopes(self, z: np.ndarray) -> np.ndarray:
        slopes, eye = self._linearised(z)[1], np.eye(len(self._costs))
        margins, changes = slopes[1 : self._changes.start], slopes[self._changes] / self._unit
        return np.block(
            [[margins, np.zeros((len(margins), len(eye)))], [-changes, eye], [changes, eye]]
        )

    def _linear_constraints(self) -> list[LinearConstraint]:
        region = self._landscape.region
        matrix, offset = region.constraint.A[:, self._free], region.constraint.A @ self._origin
        lower, upper = region.constraint.lb - offset, region.constraint.ub - offset
        count = len(region.inequalities)
        kinds = np.flatnonzero(matrix[:count].any(axis=1)), count + independent_rows(matrix[count:])
        matrix = np.pad(matrix, [(0, 0), (0, len(self._costs))])
        return [LinearConstraint(matrix[k], lower[k], upper[k]) for k in kinds if len(k)]

    def solve(self) -> np.ndarray:
        """The decision at the top, which may need rounding."""
        landscape, size, extra = self._landscape, len(self._start), len(self._costs)
        constraints = self._linear_constraints() if landscape.region.is_constrained else []
        if extra or landscape.limits:
            constraints.append(NonlinearConstraint(self._slacks, 0, np.inf, self._slack_slopes))
        reach = _radius(landscape) * np.array([-1, 1])
        result = minimize(
            self._loss,
            np.r_[self._start, self._costs],
            jac=True,
            method="SLSQP" if constraints else "L-BFGS-B",
            bounds=[*(self._start[:, None] + reach).clip(0, 1), *[(0, None)] * extra],
            constraints=constraints,
            options={"maxiter": min(20 + 4 * size, 60), "ftol": _TOLERANCE}
            if constraints
            else {"maxfun": 25, "ftol": _TOLERANCE, "gtol": 1e-3},
        )
        cube = np.nan_to_num(result.x[:size]) @ self._axes
        top = self._chart.from_cube(cube)
        # A bound is met exactly, whatever the unit cube's rounding.
        lower, upper = landscape.region.bounds
        return np.where(self._free, np.select([cube <= 0, cube >= 1], [lower, upper], top), self._x)
