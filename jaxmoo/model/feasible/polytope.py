"""The polytope that bounds and affine constraints cut out, and uniform chords through it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

MOST_VARIABLES = 300  # the work grows with their cube
_FLAT = 1e-9  # a polytope thinner than this, in units of the bounds, has no interior
_NEWTON_STEPS = 100


class Polytope(NamedTuple):
    """The points ``centre + axes @ z`` with ``walls @ z <= 1``.

    The axes span the polytope's own dimensions, and make it about as wide in each.
    """

    centre: np.ndarray
    axes: np.ndarray
    walls: np.ndarray

    def points(self, z: np.ndarray) -> np.ndarray:
        return self.centre + z @ self.axes.T

    def rounded(self, z: np.ndarray) -> tuple["Polytope", np.ndarray]:
        """Return the polytope and the rows of ``z`` on axes along which the rows are round."""
        covariance = np.atleast_2d(np.cov(z.T))
        if not z.size or not np.all(np.diag(covariance) > 0):
            return self, z
        factor = np.linalg.cholesky(covariance + 1e-6 * np.diag(np.diag(covariance)))
        polytope = Polytope(self.centre, self.axes @ factor, self.walls @ factor)
        return polytope, linalg.solve_triangular(factor, z.T, lower=True).T


def polytope(
    lower: np.ndarray, upper: np.ndarray, inequalities: np.ndarray, equalities: np.ndarray
) -> Polytope | None:
    """Return the box's part where ``row @ [x, 1]`` is at most, or exactly, 0; None if empty."""
    n, width = len(lower), upper - lower
    box = np.block([[-np.eye(n), np.zeros((n, 1))], [np.eye(n), -(width[:, None] > 0).astype(int)]])
    g, h = (_in_unit_box(rows, lower, width) for rows in (inequalities, equalities))
    g = np.vstack([box, g])
    while True:
        origin = np.linalg.lstsq(h[:, :n], -h[:, n], _FLAT)[0]
        basis = linalg.null_space(h[:, :n], _FLAT) if len(h) else np.eye(n)
        walls, room = g[:, :n] @ basis, -g[:, n] - g[:, :n] @ origin
        sizes = np.linalg.norm(walls, axis=1)
        binds = sizes > _FLAT
        # Constants that were rounded to float32 make redundant rows disagree a little.
        if np.any(np.abs(h[:, :n] @ origin + h[:, n]) > 1e-6) or np.any(room[~binds] < -1e-6):
            return None
        if not basis.size:
            return Polytope(lower + width * origin, basis, walls[:0])
        g, walls, room = g[binds], walls[binds] / sizes[binds, None], room[binds] / sizes[binds]
        z, radius, prices = _largest_ball(walls, room)
        if radius < -1e-7:
            return None
        if radius > _FLAT:
            z, factor = _analytic_centre(walls, room, z)
            centre, axes = lower + width * (origin + basis @ z), width[:, None] * (basis @ factor)
            return Polytope(centre, axes, (walls / (room - walls @ z)[:, None]) @ factor)
        # The walls that hold the ball at zero are equalities in disguise.
        is_tight = prices > 1e-6 * prices.max()
        g, h = g[~is_tight], np.vstack([h, g[is_tight]])


def _in_unit_box(rows: np.ndarray, lower: np.ndarray, width: np.ndarray) -> np.ndarray:
    slopes, offsets = rows[:, :-1] * width, rows[:, -1] + rows[:, :-1] @ lower
    sizes = np.linalg.norm(slopes, axis=1)
    return np.column_stack([slopes, offsets]) / np.where(sizes > 0, sizes, 1)[:, None]


def _largest_ball(walls: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return its centre, its radius and the walls' dual prices."""
    rows = np.column_stack([walls, np.ones(len(walls))])
    cost = np.append(np.zeros(walls.shape[1]), -1)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    found = optimize.linprog(cost, rows, room, bounds=(None, None), options=options)
    if not found.success:
        raise ValueError(f"the affine constraints are too badly scaled to solve: {found.message}")
    z = found.x[:-1]
    return z, float(np.min(room - walls @ z)), -found.ineqlin.marginals


def _analytic_centre(walls: np.ndarray, room: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return the centre of the log barrier, and the axes of its ellipsoid there."""
    for _ in range(_NEWTON_STEPS):
        orthogonal, triangle = np.linalg.qr(walls / (room - walls @ z)[:, None])
        pull = orthogonal.sum(axis=0)
        size = np.linalg.norm(pull)
        if size < 0.05:
            break
        z = z - linalg.solve_triangular(triangle, pull) / (1 + size)  # a step that stays inside
    return z, linalg.solve_triangular(triangle, np.eye(len(z)))


def chord(slack: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how far back and ahead each point can move; ``slack`` has a column for each."""
    nearness = rates[:, None] / np.maximum(slack, 1e-300)
    return 1 / nearness.min(axis=0), 1 / nearness.max(axis=0)
