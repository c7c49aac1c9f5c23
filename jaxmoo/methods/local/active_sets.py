"""Projecting a point onto a polyhedron, given a guess of the rows that are active.

Row ``i`` reads ``normals[i] @ change + excess[i] <= 0``, for the change that the projection makes.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import nnls

_RIDGE = 1e-14  # on the products of unit normals, so that rounding leaves them definite


class Face:
    """Some rows, held as equalities."""

    def __init__(self, normals: np.ndarray) -> None:
        self.normals = normals
        products = normals @ normals.T
        products[np.diag_indices(len(normals))] *= 1 + _RIDGE
        self._factor, failure = lapack.dpotrf(products.T, lower=True, clean=False)
        self.is_independent = not failure and len(normals) <= normals.shape[1]

    def multipliers(self, excess: np.ndarray) -> np.ndarray:
        """Return those for which the change ``-multipliers @ normals`` removes the excess."""
        first = self._solve(excess)
        missed = excess - self.normals @ (first @ self.normals)
        return first + self._solve(missed)

    def along(self, vector: np.ndarray) -> np.ndarray:
        """Return the part of a vector that changes none of the rows."""
        return vector - self._solve(self.normals @ vector) @ self.normals

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return lapack.dpotrs(self._factor, right, lower=True)[0]


def active_rows(normals: np.ndarray, excess: np.ndarray) -> np.ndarray | None:
    """Mark the rows that the projection meets, which are independent; None if that fails.

    It is the least-distance program of Lawson and Hanson (1974, chapter 23).
    """
    lengths = np.linalg.norm(normals, axis=1)
    distances = excess / lengths
    if np.all(distances <= 0):
        return np.zeros(len(excess), bool)
    matrix = np.vstack([normals.T / lengths, distances / distances.max()])
    target = np.append(np.zeros(normals.shape[1]), 1)
    try:
        return nnls(matrix, target)[0] > 0
    except (RuntimeError, ValueError):  # it has not converged, or a number is not finite
        return None
