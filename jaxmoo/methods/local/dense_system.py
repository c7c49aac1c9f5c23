"""Newton's equations by dense Cholesky factorizations, for a batch of subproblems.

The matrix is ``H + shift + J' D J``, with a stiffness in ``D`` for each row. Extra variables that
enter linearly are eliminated first, so that thousands of absolute values cost no cube of their
number. Among them the matrix is diagonal but for the few *coupling* rows, which hold several.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from jaxmoo.methods.local import regularization
from jaxmoo.methods.local.jacobian import Jacobian, times, transposed_times
from jaxmoo.methods.local.model import Model


class _Pattern(NamedTuple):
    """What is the same in every factorization for one model."""

    equality_gram: np.ndarray | None  # the sum of n n' over the affine equalities' unit normals
    rows: np.ndarray  # all other constraints: the local ones, then the coupling ones
    n_local: int
    constant: np.ndarray  # the affine ones among them, over the dense variables
    curved: np.ndarray  # where the model's curved constraints are among them
    local_extras: sparse.csr_array  # (linear extras, local rows)
    coupling_extras: np.ndarray  # (coupling rows, linear extras)


@functools.lru_cache(maxsize=4)
def _pattern(model: Model) -> _Pattern:
    index = np.arange(model.n_constraints)
    is_affine_equality = (index < model.n_equalities) & ~np.isin(index, model.curved)
    gram = None
    if is_affine_equality.any():
        squares = np.maximum(model.squared_norms[is_affine_equality], np.finfo(float).tiny)
        normals = sparse.diags_array(squares**-0.5) @ model.affine[is_affine_equality]
        gram = (normals.T @ normals).toarray()
    is_coupling = np.diff(model.linear.indptr) > 1
    local, coupling = index[~is_affine_equality & ~is_coupling], index[is_coupling]
    rows = np.append(local, coupling)
    position = np.zeros(model.n_constraints, int)
    position[rows] = np.arange(len(rows))
    return _Pattern(
        equality_gram=gram,
        rows=rows,
        n_local=len(local),
        constant=model.affine[rows].toarray(),
        curved=position[model.curved],
        local_extras=sparse.csr_array(model.linear[local].T),
        coupling_extras=model.linear[coupling].toarray(),
    )


class DenseSystem:
    """One factorization for each subproblem, shifted until it is positive definite."""

    def __init__(
        self,
        jacobian: Jacobian,
        hessians: np.ndarray | None,
        compliance: np.ndarray,
        last_shift: np.ndarray,
    ) -> None:
        model = self._model = jacobian.model
        self._hessians, size = hessians, len(last_shift)
        curvature = jacobian.steepness.copy()
        if hessians is not None:
            curvature += np.abs(np.diagonal(hessians, axis1=1, axis2=2)).mean(axis=1)
        self.stiffness = jacobian.stiffness(curvature, compliance)

        matrices = self._condense(jacobian)
        if hessians is not None:
            matrices[:, : model.level, : model.level] += hessians
        _, lower, upper, _ = jacobian.split(self.stiffness)
        bounded, gram = np.arange(model.n_bounded), _pattern(model).equality_gram
        matrices[:, bounded, bounded] += lower + upper
        self._factors, self.shift = [], np.zeros(size)
        for i, matrix in enumerate(matrices):
            if gram is not None:
                matrix += regularization.EQUALITY_STIFFNESS * curvature[i] * gram
            factor, self.shift[i] = _factorize(matrix, model.level, last_shift[i])
            self._factors.append(factor)

    def _condense(self, jacobian: Jacobian) -> np.ndarray:
        """Return ``J' D J`` over the dense variables, without bounds and affine equalities."""
        model, pattern = self._model, _pattern(self._model)
        constraints, _, _, caps = jacobian.split(self.stiffness)
        stiffness = np.hstack([constraints[:, pattern.rows], caps])
        size, n_rows, split = len(stiffness), len(pattern.rows), pattern.n_local
        rows = np.empty((*stiffness.shape, model.n_dense))
        rows[:, :n_rows], rows[:, n_rows:] = pattern.constant, jacobian.caps[:, :, : model.n_dense]
        rows[:, pattern.curved, : model.level] = jacobian.slopes
        if model.n_variables == model.n_dense:
            rows *= np.sqrt(stiffness)[:, :, None]
            return _gram(rows)

        # Given the dense variables d, the local rows alone would put the extras at -follow @ d.
        extras = pattern.local_extras
        self._diagonal = (extras.power(2) @ stiffness[:, :split].T).T
        shares = extras.data * stiffness[:, extras.indices]
        shares /= np.repeat(self._diagonal, np.diff(extras.indptr), axis=1)
        follow = _block_diagonal(extras, shares, stiffness.shape[1]) @ rows.reshape(
            -1, model.n_dense
        )
        self._follow = follow.reshape(size, -1, model.n_dense)
        weighted = rows[:, :split] * np.sqrt(stiffness[:, :split, None])
        matrices = _gram(weighted) - _gram(self._follow * np.sqrt(self._diagonal)[:, :, None])

        # The extras give way to a coupling row, which makes it softer.
        fixed = np.broadcast_to(pattern.coupling_extras, (size, *pattern.coupling_extras.shape))
        self._coupling_extras = np.hstack([fixed, jacobian.caps[:, :, model.n_dense :]])
        self._coupling = rows[:, split:] - self._coupling_extras @ self._follow
        give = _gram((self._coupling_extras / np.sqrt(self._diagonal)[:, None]).mT)
        index = np.arange(give.shape[1])
        give[:, index, index] *= 1 + regularization.ROUNDING
        give[:, index, index] += 1 / stiffness[:, split:]
        identity = np.broadcast_to(np.eye(len(index)), give.shape)
        self._coupling_stiffness = regularization.solve_each(give, identity)
        return matrices + self._coupling.mT @ self._coupling_stiffness @ self._coupling

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the step for each row of right-hand sides."""
        dense, linear = np.split(right, [self._model.n_dense], axis=1)
        if not linear.size:
            return self._solve_dense(dense)
        stretch = times(self._coupling_extras, linear / self._diagonal)
        dense = dense - transposed_times(self._follow, linear)
        dense -= transposed_times(self._coupling, times(self._coupling_stiffness, stretch))
        step = self._solve_dense(dense)
        forces = times(self._coupling_stiffness, stretch + times(self._coupling, step))
        extras = (linear - transposed_times(self._coupling_extras, forces)) / self._diagonal
        return np.hstack([step, extras - times(self._follow, step)])

    def _solve_dense(self, right: np.ndarray) -> np.ndarray:
        pairs = zip(self._factors, right, strict=True)
        return np.array([_substitute(factor, row) for factor, row in pairs])

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return ``(H + shift) @ step``."""
        level, product = self._model.level, np.zeros(step.shape)
        product[:, :level] = self.shift[:, None] * step[:, :level]
        if self._hessians is not None:
            product[:, :level] += times(self._hessians, step[:, :level])
        return product


def _substitute(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For one right-hand side, these two calls are several times quicker than ``dpotrs``."""
    return blas.dtrsv(factor, blas.dtrsv(factor, right, lower=True), lower=True, trans=True)


def _gram(rows: np.ndarray) -> np.ndarray:
    return rows.mT @ rows


def _block_diagonal(pattern: sparse.csr_array, data: np.ndarray, width: int) -> sparse.csr_array:
    """Return one block of this pattern and ``width`` for each row of entries in ``data``."""
    blocks = np.arange(len(data))[:, None]
    indices = pattern.indices + width * blocks
    pointers = np.append(0, pattern.indptr[1:] + pattern.nnz * blocks)
    shape = (len(data) * pattern.shape[0], len(data) * width)
    return sparse.csr_array((data.ravel(), indices.ravel(), pointers), shape)


def _factorize(matrix: np.ndarray, n_shifted: int, last_shift: float) -> tuple[np.ndarray, float]:
    """Return a Cholesky factor and the shift that it needed; NaN if no shift is enough."""
    diagonal = matrix.reshape(-1)[:: len(matrix) + 1]  # a view
    original = diagonal * (1 + regularization.ROUNDING)
    for shift in regularization.shifts(last_shift):
        diagonal[:] = original
        diagonal[:n_shifted] += shift
        factor, failure = lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failure:
            return factor, shift
    return np.full(matrix.shape, np.nan), last_shift
