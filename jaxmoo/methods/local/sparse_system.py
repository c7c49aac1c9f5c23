"""Newton's equations without a Hessian matrix, by preconditioned conjugate gradients.

The matrix is ``H + shift + J' D J``, of which ``H`` is known only through its products with
vectors. The preconditioner has an estimate in place of ``H``, and is otherwise exact: a constraint
preconditioner (Keller, Gould and Wathen 2000). The estimate is a diagonal, which SuperLU factorizes
with the constraints, plus the model's stiff directions, which enter by Woodbury's formula.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from jaxmoo.methods.local import regularization
from jaxmoo.methods.local.jacobian import Jacobian, dot
from jaxmoo.methods.local.stiff_directions import stiff_directions_of

Solve = Callable[[np.ndarray], np.ndarray]

_STIFFER = 1e3  # an equality can be so much stiffer than elsewhere, as J' D J is not formed
_SMALLEST_DIAGONAL = 1e-10  # relative to the curvature
_AGREEMENT = 0.1  # within which two estimates of a diagonal entry count as the entry itself
_RESIDUAL = 1e-4  # relative, in the preconditioner's norm, at which the iteration ends
_MOST_ITERATIONS = 300


class SparseSystem:
    """One preconditioner for each subproblem; the iterations of a batch run in step."""

    def __init__(
        self,
        jacobian: Jacobian,
        hessian_times: Callable[[np.ndarray], np.ndarray] | None,
        factors: np.ndarray,
        compliance: np.ndarray,
        last_shift: np.ndarray,
    ) -> None:
        """Take the ``factors`` of the curved outputs in each subproblem's Lagrangian."""
        self._model = jacobian.model
        vectors, owners = stiff_directions_of(self._model)
        self._stiff = np.pad(vectors, ((0, 0), (0, self._model.n_variables - self._model.level)))
        self._stiff_factors = np.maximum(factors[:, owners], 0)
        self._jacobian, self._hessian_times = jacobian, hessian_times
        self._trials = [regularization.shifts(shift) for shift in last_shift]
        self.shift = np.array([next(trials) for trials in self._trials])
        self._estimate = self._estimate_diagonal()
        curvature = jacobian.steepness[:, None] + self._estimate.mean(axis=1, keepdims=True)
        self._estimate += _SMALLEST_DIAGONAL * curvature
        self.stiffness = jacobian.stiffness(_STIFFER * curvature[:, 0], compliance)
        self._factors = [self._factorize(i) for i in range(len(last_shift))]

    def _estimate_diagonal(self) -> np.ndarray:
        """Probe with random signs: exact for a variable that stands alone, and else the mean."""
        model, size = self._model, len(self.shift)
        estimate = np.zeros((size, model.n_variables))
        if self._hessian_times is not None:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, 1, model.n_variables))
            probes = np.repeat(signs, size, axis=1)
            first, second = ((s * self._beyond_stiff(s))[:, : model.level] for s in probes)
            is_alone = np.abs(first - second) <= _AGREEMENT * np.abs(first)
            mean = np.abs(first + second).mean(axis=1, keepdims=True) / 2
            estimate[:, : model.level] = np.where(is_alone, np.abs(first), mean)
        return estimate

    def _factorize(self, i: int) -> Solve:
        """Factorize ``[[diagonal, J'], [J, -1 / D]]``, with the rows of ``J`` at unit length."""
        model, jacobian = self._model, self._jacobian
        constraints, lower, upper, caps = (part[i] for part in jacobian.split(self.stiffness))
        constraint_norms, _, _, cap_norms = (part[i] for part in jacobian.split(jacobian.norms))
        norms = np.append(constraint_norms, cap_norms)
        diagonal = self._estimate[i].copy()
        diagonal[: model.level] += self.shift[i]
        diagonal[: model.n_bounded] += lower + upper

        slopes = sparse.coo_array(jacobian.slopes[i])
        shape = (model.n_constraints, model.n_variables)
        curved = sparse.coo_array((slopes.data, (model.curved[slopes.row], slopes.col)), shape)
        rows = sparse.hstack([model.affine, model.linear]) + curved
        rows = sparse.diags_array(1 / norms) @ sparse.vstack([rows, jacobian.caps[i]])
        compliance = 1 / (np.append(constraints, caps) * norms**2)
        blocks = [[sparse.diags_array(diagonal), rows.T], [rows, sparse.diags_array(-compliance)]]
        try:
            factor = splu(sparse.block_array(blocks, format="csc"))
        except RuntimeError:  # singular, or not finite
            return lambda right: np.full(right.shape, np.nan)

        def solve(right: np.ndarray) -> np.ndarray:
            padding = np.zeros((len(norms), *right.shape[1:]))
            return factor.solve(np.concatenate([right, padding]))[: len(right)]

        return _stiffened(solve, np.sqrt(self._stiff_factors[i])[:, None] * self._stiff)

    def _precondition(self, right: np.ndarray) -> np.ndarray:
        return np.array([solve(row) for solve, row in zip(self._factors, right, strict=True)])

    def solve(self, right: np.ndarray) -> np.ndarray:
        """Return the step for each row of right-hand sides."""
        if self._hessian_times is None:
            return self._precondition(right)
        while True:
            step, is_indefinite = self._conjugate_gradients(right)
            if not is_indefinite.any():
                return step
            for i in np.flatnonzero(is_indefinite).tolist():
                self.shift[i] = next(self._trials[i], np.nan)
                self._factors[i] = self._factorize(i)

    def _conjugate_gradients(self, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the steps, and for which subproblems a direction of negative curvature was met.

        The matrix is the preconditioner ``P`` plus ``H - estimate``. The product of ``P`` with each
        direction follows from a recurrence, so the large stiffnesses never multiply anything.
        """
        step = self._precondition(right)
        residual = -self._unmodelled(step)
        direction, preconditioned_product = self._precondition(residual), residual
        energy = dot(residual, direction)
        modelled = self._estimate * step + self._along_stiff(step)
        enough = _RESIDUAL**2 * np.maximum(energy, dot(step, modelled))
        is_indefinite = np.zeros(len(right), bool)
        for _ in range(_MOST_ITERATIONS):
            is_active = (energy > enough) & ~is_indefinite
            if not is_active.any():
                break
            product = preconditioned_product + self._unmodelled(direction)
            bend = dot(direction, product)
            is_indefinite |= is_active & (bend <= 0)
            is_active &= bend > 0
            length = np.where(is_active, energy / bend, 0)[:, None]
            step, residual = step + length * direction, residual - length * product
            preconditioned = self._precondition(residual)
            energy, before = dot(residual, preconditioned), energy
            memory = np.where(is_active, energy / before, 0)[:, None]
            direction = preconditioned + memory * direction
            preconditioned_product = residual + memory * preconditioned_product
        return step, is_indefinite

    def _unmodelled(self, step: np.ndarray) -> np.ndarray:
        return self._beyond_stiff(step) - self._estimate * step

    def _beyond_stiff(self, step: np.ndarray) -> np.ndarray:
        return self._times_hessian(step) - self._along_stiff(step)

    def _along_stiff(self, step: np.ndarray) -> np.ndarray:
        return (step @ self._stiff.T * self._stiff_factors) @ self._stiff

    def _times_hessian(self, step: np.ndarray) -> np.ndarray:
        level, product = self._model.level, np.zeros(step.shape)
        if self._hessian_times is not None:
            product[:, :level] = self._hessian_times(step[:, :level])
        return product

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return ``(H + shift) @ step``."""
        level, product = self._model.level, self._times_hessian(step)
        product[:, :level] += self.shift[:, None] * step[:, :level]
        return product


def _stiffened(solve: Solve, vectors: np.ndarray) -> Solve:
    """Return the solver for the matrix of ``solve`` plus ``vectors' vectors``."""
    if not len(vectors):
        return solve
    responses = solve(vectors.T)
    capacitance = lu_factor(np.eye(len(vectors)) + vectors @ responses, check_finite=False)

    def stiffened(right: np.ndarray) -> np.ndarray:
        soft = solve(right)
        return soft - responses @ lu_solve(capacitance, vectors @ soft, check_finite=False)

    return stiffened
