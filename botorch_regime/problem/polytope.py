"""A convex polytope inside the unit cube: its extent, samples from it, and a way back into it."""

import numpy as np
from scipy.linalg import null_space, qr
from scipy.optimize import LinearConstraint, milp

_FLAT = 1e-9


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
