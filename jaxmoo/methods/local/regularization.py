"""What keeps Newton's equations solvable when they are indefinite or singular."""

from collections.abc import Iterator

import numpy as np

ROUNDING = 1e-14  # the share by which a diagonal is raised, so that rounding leaves it definite
# Of a constraint, relative to the curvature: half of the digits go to the constraints, and half
# remain for the directions along them.
EQUALITY_STIFFNESS = 1e8
INEQUALITY_STIFFNESS = 1e10
SMALLEST_SHIFT = 1e-12
_FIRST_SHIFT = 1e-4
_LARGEST_SHIFT = 1e20
_DECREASE = 3.0
_INCREASE = 8.0


def shifts(last: float) -> Iterator[float]:
    """Yield the multiples of the identity to try on a Hessian: none, and then growing ones.

    They start below the one last needed, as in IPOPT (Wächter and Biegler 2006, section 3.1).
    """
    yield 0.0
    shift = max(last / _DECREASE, SMALLEST_SHIFT) if last else _FIRST_SHIFT
    while shift < _LARGEST_SHIFT:
        yield shift
        shift *= _INCREASE


def solve_each(matrices: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Like ``numpy.linalg.solve`` on a batch, but a singular matrix spoils only its own answer."""
    try:
        return np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        if len(matrices) == 1:
            return np.full(right.shape, np.nan)
        pairs = zip(matrices, right, strict=True)
        return np.concatenate([solve_each(matrix[None], part[None]) for matrix, part in pairs])
