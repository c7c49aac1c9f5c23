"""The coordinates in which both objectives of a quadratic model are sums of squares.

They run along the equalities, and are the generalized eigenvectors of the two Hessians (Golub and
Van Loan, Matrix Computations, section 8.7). They are found once for a model.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from jaxmoo.methods.local.jacobian import times
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.proposals import at_origin

_DEPENDENT = 1e-9  # the sine under which an equality counts as a combination of the others
_LEAST_CURVATURE = 1e-15  # of a Hessian's trace; the eigenvalues are no more exact


class Expansion(NamedTuple):
    """The model around one point for each subproblem, which meets the equalities."""

    variables: np.ndarray  # without the level
    f: np.ndarray
    slopes: np.ndarray  # (batch, objectives, axes)
    rows: np.ndarray  # the values of the inequalities, the lower bounds and the upper bounds


class Eigenbasis:
    """Raises ``LinAlgError`` if equalities repeat, or no objective curves in some direction."""

    def __init__(self, model: Model) -> None:
        self._model = model
        n, split = model.level, model.n_equalities
        hessians = np.zeros((2, n, n))
        hessians[model.curved_objectives] = model.fixed_hessians()
        if split:
            tangents, self.pseudoinverse = _null_space(model.affine[:split, :n])
            self.curvatures, axes = _diagonalize(tangents.T @ hessians @ tangents)
            self.axes = tangents @ axes
        else:
            self.pseudoinverse = np.zeros((n, 0))
            self.curvatures, self.axes = _diagonalize(hessians)

        # The rows are the inequalities and each variable's two bounds, which share their normal.
        self._inequalities = model.affine[split:, :n]
        n_inequalities = model.n_constraints - split
        self._normals = np.vstack([self._inequalities @ self.axes, self.axes])
        self._sources = np.append(np.arange(n_inequalities + n), n_inequalities + np.arange(n))
        self._signs = np.repeat([1.0, -1.0, 1.0], [n_inequalities, n, n])
        self.ranges = np.append(np.sqrt(model.squared_norms[split:]), np.ones(2 * n))
        self.origin = self.expand(*at_origin(model), hessians)

    def expand(
        self, variables: np.ndarray, local: Linearization, hessians: np.ndarray | None = None
    ) -> Expansion:
        """Move points onto the equalities; only a move beyond rounding needs the ``hessians``."""
        model, n, split = self._model, self._model.level, self._model.n_equalities
        move = -local.c[:, :split] @ self.pseudoinverse.T
        before = after = local.gradients[:, :, :n]
        if hessians is not None:
            after = before + (move @ hessians).swapaxes(0, 1)
        moved = variables[:, :n] + move
        inequalities = local.c[:, split:] + (self._inequalities @ move.T).T
        return Expansion(
            variables=moved,
            f=local.f + times((before + after) / 2, move),
            slopes=after @ self.axes,
            rows=np.hstack([inequalities, model.lower - moved, moved - model.upper]),
        )

    def normals(self, rows: np.ndarray) -> np.ndarray:
        """Return the slopes of some rows along the axes."""
        return self._signs[rows, None] * self._normals[self._sources[rows]]

    def changes(self, steps: np.ndarray) -> np.ndarray:
        """Return the change of every row along each step."""
        return self._signs * (steps @ self._normals.T)[:, self._sources]


def _null_space(rows: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Return an orthonormal basis of the steps that change no row, and the rows' pseudoinverse."""
    columns, count = rows.toarray().T, rows.shape[0]
    orthogonal, triangle = linalg.qr(columns)
    if np.any(np.abs(triangle.diagonal()) <= _DEPENDENT * np.linalg.norm(columns, axis=0)):
        raise linalg.LinAlgError("the equalities are dependent")
    inverse = linalg.solve_triangular(triangle[:count], orthogonal[:, :count].T)
    return orthogonal[:, count:], inverse.T


def _diagonalize(hessians: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each Hessian's curvature along the axes that make both diagonal, and those axes."""
    traces = np.trace(hessians, axis1=1, axis2=2)
    first, second = hessians / np.where(traces > 0, traces, 1)[:, None, None]
    shares, axes = linalg.eigh(first, first + second, overwrite_b=True, check_finite=False)
    shares = np.maximum([shares, 1 - shares], _LEAST_CURVATURE)
    return traces[:, None] * shares, np.ascontiguousarray(axes)
