"""Solving affine equalities for some of the variables, so that a sampler moves the others."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.densities.coordinates import Decoded, Interval, fixed_values
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import Simplex

_RANK_TOLERANCE = 1e-6


class Elimination(NamedTuple):
    """Equalities as ``values[dependent] = solved @ (values, 1)`` and ``rest @ (values, 1) = 0``.

    ``rest`` holds the rows that concern whole numbers only. All of it is traced, as it follows
    the problem's data.
    """

    free: Any
    dependent: Any
    solved: Any
    rest: Any
    slack: Any  # times the sizes of the values, the rounding that ``rest`` is allowed
    log_determinant: Any

    def decode(self, z: jax.Array, values: jax.Array, lower: Any, upper: Any) -> Decoded:
        """Fill in the coupled values. The bounds of the dependent ones are a constraint."""
        lower, upper = jnp.asarray(lower, z.dtype), jnp.asarray(upper, z.dtype)
        free = Interval(self.free, lower[self.free], upper[self.free]).decode(z)
        known = jnp.append(values.at[self.free].set(free.values), 1)
        solved = jnp.matmul(self.solved, known, precision="highest")
        lower, upper = lower[self.dependent], upper[self.dependent]
        beyond = jnp.maximum(jnp.maximum(lower - solved, solved - upper), 0) / (upper - lower)
        missed = jnp.abs(jnp.sum(self.rest * known, axis=1)) - jnp.sum(self.slack * abs(known), 1)
        return Decoded(
            known[:-1].at[self.dependent].set(solved),
            free.log_reference,
            free.log_volume - self.log_determinant,
            beyond.sum() + jnp.maximum(missed, 0).sum(),
        )


def equality_rows(problem: Problem) -> np.ndarray:
    """Return the rows ``r`` of ``r @ (values, 1) = 0``, or refuse nonlinear equalities."""
    from jaxmoo.model.structure.affine import affine_form

    is_affine, matrix, offset = affine_form(problem, "equalities")
    if not is_affine.all():
        names = [problem.equality_names[i] for i in np.flatnonzero(~is_affine)]
        raise ValueError(
            f"the equalities {names} are nonlinear, or not written in JAX, so there is no density "
            "over x; eliminate them, turn each into two inequalities, or use solve with SMC()"
        )
    return np.column_stack([matrix.toarray(), offset])


def eliminate(problem: Problem) -> tuple[tuple[int, ...], Elimination]:
    """Return the continuous values that the equalities tie together, and the solved equalities."""
    rows, is_coupled = _with_simplices(problem, equality_rows(problem))
    coupled, width = np.flatnonzero(is_coupled), problem.space.upper - problem.space.lower
    # Scaled by their ranges, the widest variables become dependent and seldom leave their bounds.
    scaled = rows[:, coupled] * width[coupled]
    scaled /= np.maximum(np.linalg.norm(scaled, axis=1, keepdims=True), 1e-300)
    basis = _independent(scaled.T)
    dependent = coupled[_independent(scaled[basis], len(basis))]
    square = rows[np.ix_(basis, dependent)]
    solved = -np.linalg.solve(square, rows[basis])
    others = np.delete(rows, basis, axis=0)
    rest, eps = others + others[:, dependent] @ solved, jnp.finfo(jnp.result_type(float)).eps
    slack = 2 * eps * abs(others) + 10 * _RANK_TOLERANCE * abs(others[:, dependent]) @ abs(solved)
    rest[:, coupled], slack[:, coupled], solved[:, dependent] = 0, 0, 0
    free, log_determinant = np.setdiff1d(coupled, dependent), np.linalg.slogdet(square)[1]
    return tuple(coupled.tolist()), Elimination(
        free, dependent, solved, rest, slack, log_determinant
    )


def _with_simplices(problem: Problem, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add the sum of each simplex that an equality touches, and tell which values are coupled."""
    is_coupled = np.any(rows[:, :-1] != 0, axis=0) & (problem.space.levels == 0)
    for name, part, where in problem.space.parts():
        if isinstance(part, Simplex) and is_coupled[where].any():
            if part.cardinality is not None:
                raise ValueError(
                    f"an equality concerns {name}, which has a cardinality; its faces then differ "
                    "in dimension and share no density; turn the equality into two inequalities"
                )
            total = np.zeros(rows.shape[1])
            total[where], total[-1], is_coupled[where] = 1, -1, True
            rows = np.vstack([rows, total])
        is_coupled[where] &= np.isnan(fixed_values(part))
    return rows, is_coupled


def _independent(matrix: np.ndarray, rank: int | None = None) -> np.ndarray:
    """Return the sorted indices of well conditioned columns that span all."""
    from scipy.linalg import qr

    if not matrix.size:
        return np.arange(0)
    triangle, order = qr(matrix, mode="r", pivoting=True)
    rank = int(np.sum(np.abs(np.diag(triangle)) > _RANK_TOLERANCE)) if rank is None else rank
    return np.sort(order[:rank])
