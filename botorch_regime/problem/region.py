"""The feasible decisions: a box, with integer columns and linear constraints."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import null_space, qr
from scipy.optimize import LinearConstraint, milp
from scipy.stats import qmc

from botorch_regime.checks import read_bounds, read_constraints, read_indices

_FLAT = 1e-9
Constraint = tuple[Any, Any, float]

# In widths of the box.
_TOLERANCE = 1e-11


class EmptySetError(ValueError):
    """No decision meets all the constraints."""

    def __init__(self) -> None:
        super().__init__(
            "No decision is feasible: the constraints contradict each other, the bounds or "
            "`integer_dims`. An inequality (indices, coefficients, rhs) means "
            "sum(coefficients * x[indices]) >= rhs."
        )


def independent_rows(matrix: np.ndarray) -> np.ndarray:
    """The numbers of rows that span the others. SLSQP fails on redundant equalities."""
    if not matrix.size:
        return np.empty(0, dtype=int)
    triangle, order = qr(matrix.T, mode="r", pivoting=True)
    return np.sort(order[: int((np.abs(triangle.diagonal()) > _FLAT).sum())])


class Polytope:
    """The points u of the unit cube with `lower <= matrix @ u <= upper`.

    Attributes:
        vertices: Some corners, enough to span it.
        centre: A point in its relative interior.
        basis: `h x d` orthonormal directions within it. Equalities, stated or implied by
            opposed inequalities, leave fewer than d.
    """

    def __init__(self, matrix: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        self._constraint = LinearConstraint(matrix, lower, upper)
        cube = np.eye(matrix.shape[1])
        vertices = [self._extreme(direction) for direction in (*cube, *-cube)]
        while True:
            _, extents, directions = np.linalg.svd(np.array(vertices) - vertices[0])
            self.basis = directions[: int((extents > _FLAT).sum())]
            normals = null_space(self.basis).T if len(self.basis) else cube
            probes = [(n, self._extreme(n)) for n in (*normals, *-normals)]
            outside = [v for n, v in probes if abs(n @ (v - vertices[0])) > 100 * _FLAT]
            if not outside:
                break
            vertices += outside
        self.vertices = np.unique(vertices, axis=0)
        self.centre = self.vertices.mean(axis=0)

        # The faces, as normals @ z <= slack for u = centre + z @ basis.
        rows = np.vstack([-matrix, -cube, cube])
        limits = np.r_[-lower, np.zeros(len(cube)), np.ones(len(cube))]
        normals = rows @ self.basis.T
        slack = limits - rows @ self.centre
        lengths = np.linalg.norm(normals, axis=1)
        is_face = lengths > _FLAT
        self._normals = normals[is_face] / lengths[is_face, None]
        self._slack = np.maximum(slack[is_face] / lengths[is_face], 1e-300)

    def _extreme(self, direction: np.ndarray) -> np.ndarray:
        result = milp(direction, constraints=self._constraint, bounds=(0, 1))
        if not result.success:
            raise EmptySetError
        return np.asarray(result.x)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Nearly uniform points, from one hit-and-run chain each."""
        corners = (self.vertices - self.centre) @ self.basis.T
        z = np.zeros((count, len(self.basis)))
        for _ in range(10 + 4 * len(self.basis) if len(self.basis) else 0):
            # Directions shaped like the polytope mix well even where it is long and thin.
            direction = rng.standard_normal((count, len(corners))) @ corners
            slack = np.maximum(self._slack - z @ self._normals.T, 1e-15)
            rates = direction @ self._normals.T / slack
            z += direction * rng.uniform(1 / rates.min(axis=1), 1 / rates.max(axis=1))[:, None]
        return self.centre + z @ self.basis

    def pull_in(self, points: np.ndarray) -> np.ndarray:
        """Move points that lie outside to nearby points of the boundary."""
        z = (points - self.centre) @ self.basis.T
        if len(self.basis):
            rows = np.arange(len(z))
            for _ in range(3 * len(self.basis) + 5):
                excess = z @ self._normals.T - self._slack
                worst = excess.argmax(axis=1)
                z -= np.maximum(excess[rows, worst], 0)[:, None] * self._normals[worst]
            # Projections only approach a corner; shrinking toward the centre ends inside.
            z /= np.maximum((z @ self._normals.T / self._slack).max(axis=1), 1)[:, None]
        return self.centre + z @ self.basis


class Region:
    """Makes and checks decisions, as `n x d` rows of the GP's columns (see `encoding`).

    Args:
        choices: Groups of integer columns, of each of which one is 1 and the rest are 0.
        log_dims: Positive columns whose points are spread evenly in their logarithm.

    Attributes:
        stated_bounds: `2 x d`, as given.
        bounds: The box to work in: rounded inward in the integer columns, and shrunk where the
            constraints leave only a small part of it.
        width: The extent of each column; one where it is fixed.
        is_integer: A flag for each column, and so are `is_choice` and `is_log`.
        is_constrained: Whether there is any linear constraint besides those of the choices.
        constraint: All linear constraints on u = (x − lower bounds) / width, rows of unit length.
    """

    def __init__(
        self,
        bounds: Any,
        integer_dims: Sequence[int] | None = None,
        equality_constraints: Sequence[Constraint] | None = None,
        inequality_constraints: Sequence[Constraint] | None = None,
        choices: Sequence[slice] = (),
        log_dims: Sequence[int] = (),
    ) -> None:
        self.stated_bounds = read_bounds(bounds, "bounds")
        self.dim = self.stated_bounds.shape[1]
        whole = read_indices([] if integer_dims is None else integer_dims, self.dim, "integer_dims")
        self.equalities = read_constraints(equality_constraints, self.dim, "equality_constraints")
        self.inequalities = read_constraints(
            inequality_constraints, self.dim, "inequality_constraints"
        )
        self.is_integer = np.isin(np.arange(self.dim), whole)
        self.is_log = np.isin(np.arange(self.dim), log_dims)
        self.choices = tuple(choices)
        self.is_constrained = bool(len(self.equalities) or len(self.inequalities))
        sums = np.zeros((len(choices), self.dim + 1))
        for row, group in zip(sums, choices, strict=True):
            row[group] = row[-1] = 1
        self.is_choice = np.asarray(sums[:, :-1].any(axis=0))
        stated = np.vstack([self.equalities, self.inequalities])
        self._is_coupled = np.asarray(stated[:, :-1].any(axis=0))
        for group in choices:
            self._is_coupled[group] = self._is_coupled[group].any()
        self.equalities = np.vstack([self.equalities, sums])
        self._set_box(self.stated_bounds)
        self._polytope = None
        if self.is_constrained:
            self._polytope = self._fit_polytope()
            self._anchors = self._find_anchors(self._polytope)
            if not self.contains(self._anchors, 1e-8).all():
                raise EmptySetError

    def _set_box(self, box: np.ndarray) -> None:
        self.bounds = np.where(self.is_integer, [np.ceil(box[0]), np.floor(box[1])], box)
        extent = self.bounds[1] - self.bounds[0]
        if (extent < 0).any():
            if box is not self.stated_bounds:
                raise EmptySetError
            raise ValueError(
                f"No decision is feasible: integer column {int(extent.argmin())} has no whole "
                "number within its bounds."
            )
        self.width = np.where(extent > 0, extent, 1.0)
        self.constraint = self._unit_constraint(extent == 0)

    def _fit_polytope(self) -> Polytope:
        """Shrink loose bounds first: steps, tolerances and lengthscales are all in box widths."""
        for remaining in (2, 1, 0):
            polytope = Polytope(self.constraint.A, self.constraint.lb, self.constraint.ub)
            corners = self.from_unit(polytope.vertices)
            # The margin covers the solver's tolerance and the rounding of x.
            margin = 1e-6 * np.maximum(self.width, np.abs(corners).max(axis=0))
            tight = np.clip([corners.min(0) - margin, corners.max(0) + margin], *self.bounds)
            is_loose = np.ptp(tight, axis=0) < 0.5 * np.ptp(self.bounds, axis=0)
            if not remaining or not is_loose.any():
                break
            self._set_box(np.where(is_loose, tight, self.bounds))
        return polytope

    def to_state(self) -> dict[str, Any]:
        """The arguments that rebuild this space."""
        columns = list(range(self.dim))
        return {
            "bounds": self.stated_bounds,
            "integer_dims": np.flatnonzero(self.is_integer),
            "equality_constraints": [[columns, r[:-1], float(r[-1])] for r in self.equalities],
            "inequality_constraints": [[columns, r[:-1], float(r[-1])] for r in self.inequalities],
        }

    @property
    def num_free(self) -> int:
        """The variables that have a range, apart from choices."""
        return int((np.ptp(self.bounds, axis=0) > 0)[~self.is_choice].sum())

    def to_unit(self, x: np.ndarray) -> np.ndarray:
        return (x - self.bounds[0]) / self.width

    def from_unit(self, u: np.ndarray) -> np.ndarray:
        return self.bounds[0] + u * self.width

    def contains(self, x: np.ndarray, tolerance: float = _TOLERANCE) -> np.ndarray:
        """Whether each point is feasible."""
        inside = ((x >= self.bounds[0]) & (x <= self.bounds[1])).all(axis=-1)
        whole = (x == x.round())[..., self.is_integer].all(axis=-1)
        # Far from the origin, x itself is coarser than the tolerance.
        rounding = 4 * np.finfo(float).eps * (np.abs(self.bounds) / self.width).sum()
        return inside & whole & (self._violation(x) <= tolerance + rounding)

    def snapped(self, x: np.ndarray, tolerance: float = 1e-14) -> np.ndarray:
        """Put values on a bound that they miss by rounding alone: `tolerance` of the width."""
        for bound in self.bounds:
            x = np.where(np.abs(x - bound) <= tolerance * self.width, bound, x)
        return x

    def design(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """A Latin hypercube or, under linear constraints, feasible points far from each other."""
        if self._polytope is None:
            return self.fill_box(qmc.LatinHypercube(self.dim, seed=rng).random(count))
        pool = self.sample(max(256, 8 * count), rng)
        unit, chosen, gaps = self.to_unit(pool), [0], np.full(len(pool), np.inf)
        while len(chosen) < count:
            gaps = np.minimum(gaps, np.square(unit - unit[chosen[-1]]).sum(axis=1))
            chosen.append(int(gaps.argmax()) if gaps.any() else len(chosen) % len(pool))
        return pool[chosen[:count]]

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Exactly `count` random feasible points."""
        if self._polytope is None:
            return self.fill_box(rng.random((count, self.dim)))
        found = self.snap(self.from_unit(self._polytope.sample(count, rng)))
        x = np.vstack([found, rng.choice(self._anchors, count - len(found))])
        if self._is_coupled.all():
            return x
        # Walks through the polytope mix slowly, and know nothing of logarithms or choices.
        return np.where(self._is_coupled, x, self.fill_box(rng.random((count, self.dim))))

    def near(self, centres: np.ndarray, scales: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Feasible points about `scales` box widths from `centres`; perhaps fewer than `scales`."""
        steps = rng.standard_normal((len(scales), self.dim)) * scales[:, None]
        steps *= np.where(self.is_log, centres * np.ptp(self._log(self.bounds), axis=0), self.width)
        # Small steps would all round back to the centre.
        hops = rng.integers(-1, 2, steps.shape) * (rng.random(steps.shape) < 3 / self.dim)
        return self.snap(centres + steps + hops * self.is_integer)

    def neighbours(self, x: np.ndarray) -> np.ndarray:
        """Feasible points that differ from `x` by one in one or two integer columns."""
        units = np.eye(self.dim)[self.is_integer]
        moves = np.vstack([units, -units, np.zeros(self.dim)])
        first, second = np.triu_indices(len(moves), 1)
        return self.snap(x + moves[first] + moves[second])

    def snap(self, x: np.ndarray) -> np.ndarray:
        """Move points to feasible ones nearby, leaving out those for which none is found."""
        if self._polytope is None:
            return self._into_box(self._choose(x))
        x = x.clip(*self.bounds)
        x = self.from_unit(self._polytope.pull_in(self.to_unit(x))).clip(*self.bounds)
        if self.is_integer.any():
            x = self._round(self._choose(x))
        return x[self.contains(x)] + 0.0

    def fill_box(self, cube: np.ndarray) -> np.ndarray:
        # Widening the integer columns by one gives the end values their full share.
        lower, upper = self._log(self.bounds + np.outer([-0.5, 0.5], self.is_integer))
        x = lower + cube * (upper - lower)
        x[:, self.is_log] = np.exp(x[:, self.is_log])
        for group in self.choices:
            # One column of the cube picks the option, so a Latin hypercube tries each as often.
            size = group.stop - group.start
            x[:, group] = np.eye(size)[(cube[:, group.start] * size).astype(int)]
        return self._into_box(x)

    def _into_box(self, x: np.ndarray) -> np.ndarray:
        x = x.clip(*self.bounds)
        return np.where(self.is_integer, x.round(), x) + 0.0

    def _log(self, x: np.ndarray) -> np.ndarray:
        return np.log(x, out=x.copy(), where=self.is_log)

    def _choose(self, x: np.ndarray) -> np.ndarray:
        """Give each choice to its largest column."""
        x = x.copy()
        for group in self.choices:
            x[:, group] = np.eye(group.stop - group.start)[x[:, group].argmax(axis=1)]
        return x

    def _violation(self, x: np.ndarray) -> np.ndarray:
        levels = self.to_unit(x) @ self.constraint.A.T
        return np.abs(levels - levels.clip(self.constraint.lb, self.constraint.ub)).sum(axis=-1)

    def _round(self, target: np.ndarray) -> np.ndarray:
        """Round the integer columns, then mend what that broke, one unit step at a time."""
        x = self._restore_equalities(np.where(self.is_integer, target.round(), target))
        units = np.eye(self.dim)[self.is_integer]
        for _ in range(len(units) + 2):
            broken = np.flatnonzero(~self.contains(x))
            if not len(broken):
                break
            options = self._restore_equalities(x[broken, None] + np.vstack([units, -units]))
            distance = np.abs((options - target[broken, None]) / self.width).sum(axis=-1)
            best = (self._violation(options) + 1e-6 * distance).argmin(axis=1)
            x[broken] = options[np.arange(len(broken)), best]
        return x

    def _restore_equalities(self, x: np.ndarray) -> np.ndarray:
        """Meet the equalities as far as the continuous columns can, within the bounds."""
        x = x.clip(*self.bounds)
        is_equality = self.constraint.lb == self.constraint.ub
        if self.is_integer.all() or not is_equality.any():
            return x
        matrix, free = self.constraint.A[is_equality], ~self.is_integer
        shortfall = self.constraint.lb[is_equality] - self.to_unit(x) @ matrix.T
        x[..., free] += shortfall @ np.linalg.pinv(matrix[:, free]).T * self.width[free]
        return x.clip(*self.bounds)

    def _unit_constraint(self, is_fixed: np.ndarray) -> LinearConstraint:
        fixed = np.column_stack([np.eye(self.dim), self.bounds[0]])[is_fixed]
        rows = np.vstack([self.inequalities, self.equalities, fixed])
        matrix = rows[:, :-1] * self.width
        lengths = np.linalg.norm(matrix, axis=1)
        lower = (rows[:, -1] - rows[:, :-1] @ self.bounds[0]) / lengths
        upper = np.where(np.arange(len(rows)) < len(self.inequalities), np.inf, lower)
        return LinearConstraint(matrix / lengths[:, None], lower, upper)

    def _find_anchors(self, polytope: Polytope) -> np.ndarray:
        """Feasible points to fall back on where rounding fails, by integer programming."""
        if not self.is_integer.any():
            return self.from_unit(polytope.centre[None]).clip(*self.bounds)
        targets = self.from_unit(polytope.sample(32, np.random.default_rng(0)))
        rounded = self.snap(targets)
        if len(rounded) >= len(targets) // 4:
            return rounded
        found = np.array([self._nearest_whole(target) for target in targets])
        return np.unique(np.vstack([rounded, found]), axis=0)

    def _nearest_whole(self, target: np.ndarray) -> np.ndarray:
        # The variables are x − lower bounds, then its distance from the target in each column.
        eye, offset = np.eye(self.dim), target - self.bounds[0]
        stated = (
            np.hstack([self.constraint.A / self.width, 0 * self.constraint.A]) * self.width.max()
        )
        result = milp(
            np.r_[np.zeros(self.dim), 1 / self.width],
            integrality=np.r_[self.is_integer, np.zeros(self.dim)],
            bounds=(0, np.tile(np.ptp(self.bounds, axis=0), 2)),
            constraints=[
                (stated, *np.array([self.constraint.lb, self.constraint.ub]) * self.width.max()),
                (np.block([[eye, eye], [-eye, eye]]), np.r_[offset, -offset], np.inf),
            ],
        )
        if not result.success:
            raise EmptySetError
        x = self.bounds[0] + result.x[: self.dim]
        return self._restore_equalities(np.where(self.is_integer, x.round(), x))
