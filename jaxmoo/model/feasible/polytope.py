"""The polytope that bounds and affine constraints cut out, and uniform chords through it."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

MOST_VARIABLES = 300  # the work grows with their cube
_FLAT = 1e-9  # a polytope thinner than this, in units of the bounds, has no interior
_CONFLICT = 1e-6  # by which rows may disagree, since their constants may be rounded to float32
_EMPTY = 1e-7  # a polytope whose largest ball has a radius this far below zero is empty
_TIGHT_MULTIPLIER = 1e-6  # of the largest, from which a face counts as holding that ball
_BALL_TOLERANCE = 1e-10  # of HiGHS, which must be finer than ``_FLAT``
_NEWTON_STEPS = 100  # at most, towards the analytic centre
_CENTRED = 0.05  # the Newton decrement at which they end
_RIDGE = 1e-6  # of each variance, which keeps a covariance positive definite
_TINY = 1e-300  # a divisor in place of zero


class Polytope(NamedTuple):
    """The points ``centre + axes @ z`` with ``faces @ z <= 1``.

    The axes span the polytope's own dimensions, and make it about as wide in each.
    """

    centre: np.ndarray
    axes: np.ndarray
    faces: np.ndarray

    @property
    def n_dimensions(self) -> int:
        return self.axes.shape[1]

    def points(self, z: np.ndarray) -> np.ndarray:
        """Return the values that rows of ``z`` stand for."""
        return self.centre + z @ self.axes.T

    def rounded(self, z: np.ndarray) -> tuple["Polytope", np.ndarray]:
        """Return the polytope and the rows of ``z`` on axes along which the rows are round."""
        covariance = np.atleast_2d(np.cov(z.T))
        if not z.size or not np.all(np.diag(covariance) > 0):
            return self, z
        factor = np.linalg.cholesky(covariance + _RIDGE * np.diag(np.diag(covariance)))
        polytope = Polytope(self.centre, self.axes @ factor, self.faces @ factor)
        return polytope, linalg.solve_triangular(factor, z.T, lower=True).T


def polytope(
    lower: np.ndarray, upper: np.ndarray, inequalities: np.ndarray, equalities: np.ndarray
) -> Polytope | None:
    """Return the part of a box that affine constraints leave, or None if it is empty.

    Args:
        lower: The box's finite lower bounds.
        upper: Its finite upper bounds.
        inequalities: Rows with ``row @ [*x, 1] <= 0``.
        equalities: Rows with ``row @ [*x, 1] = 0``.
    """
    n, width = len(lower), upper - lower
    unit_upper = (width > 0).astype(int)  # a fixed variable stays at 0 in the unit box
    box = np.block([[-np.eye(n), np.zeros((n, 1))], [np.eye(n), -unit_upper[:, None]]])
    g = np.vstack([box, _in_unit_box(inequalities, lower, width)])
    h = _in_unit_box(equalities, lower, width)
    while True:
        # The equalities leave the points ``origin + basis @ z``, with ``faces @ z <= slack``.
        origin = np.linalg.lstsq(h[:, :n], -h[:, n], rcond=_FLAT)[0]
        basis = linalg.null_space(h[:, :n], rcond=_FLAT) if len(h) else np.eye(n)
        faces = g[:, :n] @ basis
        slack = -g[:, n] - g[:, :n] @ origin
        sizes = np.linalg.norm(faces, axis=1)
        varies = sizes > _FLAT
        misses_equality = np.any(np.abs(h[:, :n] @ origin + h[:, n]) > _CONFLICT)
        if misses_equality or np.any(slack[~varies] < -_CONFLICT):
            return None
        if not basis.size:  # one point is left
            return Polytope(lower + width * origin, basis, faces[:0])

        g = g[varies]
        faces = faces[varies] / sizes[varies, None]
        slack = slack[varies] / sizes[varies]
        z, radius, multipliers = _largest_ball(faces, slack)
        if radius < -_EMPTY:
            return None
        if radius > _FLAT:
            z, ellipsoid = _analytic_centre(faces, slack, z)
            return Polytope(
                centre=lower + width * (origin + basis @ z),
                axes=width[:, None] * (basis @ ellipsoid),
                faces=(faces / (slack - faces @ z)[:, None]) @ ellipsoid,
            )
        # The faces that hold the ball's radius at zero are implicit equalities.
        is_tight = multipliers > _TIGHT_MULTIPLIER * multipliers.max()
        h = np.vstack([h, g[is_tight]])
        g = g[~is_tight]


def _in_unit_box(rows: np.ndarray, lower: np.ndarray, width: np.ndarray) -> np.ndarray:
    """Restate rows for ``(x - lower) / width``, with slopes of length 1."""
    slopes = rows[:, :-1] * width
    offsets = rows[:, -1] + rows[:, :-1] @ lower
    sizes = np.linalg.norm(slopes, axis=1)
    return np.column_stack([slopes, offsets]) / np.where(sizes > 0, sizes, 1)[:, None]


def _largest_ball(faces: np.ndarray, slack: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
    """Return the Chebyshev centre, its ball's radius, and the faces' multipliers."""
    found = optimize.linprog(
        np.append(np.zeros(faces.shape[1]), -1),  # the last variable is the radius
        A_ub=np.column_stack([faces, np.ones(len(faces))]),
        b_ub=slack,
        bounds=(None, None),
        options={
            "primal_feasibility_tolerance": _BALL_TOLERANCE,
            "dual_feasibility_tolerance": _BALL_TOLERANCE,
        },
    )
    if not found.success:
        raise ValueError(f"the affine constraints are too badly scaled to solve: {found.message}")
    z = found.x[:-1]
    return z, float(np.min(slack - faces @ z)), -found.ineqlin.marginals


def _analytic_centre(
    faces: np.ndarray, slack: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the minimum of the log barrier, and the axes of Dikin's ellipsoid there."""
    for _ in range(_NEWTON_STEPS):
        orthogonal, triangle = np.linalg.qr(faces / (slack - faces @ z)[:, None])
        gradient = orthogonal.sum(axis=0)  # on the ellipsoid's axes
        decrement = np.linalg.norm(gradient)
        if decrement < _CENTRED:
            break
        z = z - linalg.solve_triangular(triangle, gradient) / (1 + decrement)  # which stays inside
    return z, linalg.solve_triangular(triangle, np.eye(len(z)))


def chord(slack: np.ndarray, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least and the largest step that each point can take along one direction.

    Args:
        slack: A row for each face, and a column for each point.
        rates: By how much a step of 1 lowers each face's slack.
    """
    nearness = rates[:, None] / np.maximum(slack, _TINY)
    return 1 / nearness.min(axis=0), 1 / nearness.max(axis=0)
