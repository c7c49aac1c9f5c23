"""A problem as sparse coefficients, with the functions that were declared convex beside them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.program import SUM_ROUNDING, TOLERANCE
from jaxmoo.methods.exact.scaling import Scaling, row_extremes, scalings, with_units
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import simplices_with_cardinality
from jaxmoo_kernels.lapack import serial_lapack

_N_PROBES = 8  # random points, which give a convex function its first cuts and its unit
_FAR = 1e4  # a variable that keeps this far from zero, or an objective's constant, is shifted
_DISAGREEMENT = 1e-5  # between a function and its coefficients; a part of it may run in float32


class Rounding(NamedTuple):
    """By how much each output at the solution of a linear program may be off."""

    by_tolerances: np.ndarray  # of HiGHS
    by_sums: np.ndarray  # in floating point

    def total(self, lenience: float = 1) -> np.ndarray:
        """Return the two together, for tolerances that are ``lenience`` times the tight ones."""
        return lenience * self.by_tolerances + self.by_sums


@dataclass(frozen=True, eq=False)
class Model:
    """Rows over ``[*x, 1]``.

    ``x`` is the values, then a binary for each optional share, then the extra variables that stand
    for convex maxima. A row with extras equals its function where they are least.
    """

    problem: Problem  # with real variables in place of integer ones if anything is convex
    n_objectives: int
    n_inequalities: int
    outputs: sparse.csr_array  # objectives, inequalities and equalities; zero where convex
    convex: np.ndarray  # rows of the outputs
    space_inequalities: sparse.csr_array
    space_equalities: sparse.csr_array
    pieces: sparse.csr_array  # inequalities, each of which bounds one extra from below
    owners: np.ndarray  # the column of that extra
    n_extra: int
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.names + self.problem.inequality_names + self.problem.equality_names

    @property
    def n_variables(self) -> int:
        """The length of ``x``."""
        return len(self.lower)

    @property
    def first_extra(self) -> int:
        """The column at which the extra variables begin."""
        return self.n_variables - self.n_extra

    @property
    def n_outputs(self) -> int:
        return self.outputs.shape[0]

    @property
    def first_equality(self) -> int:
        """The row of the outputs at which the equalities begin."""
        return self.n_objectives + self.n_inequalities

    @property
    def inequality_blocks(self) -> tuple[sparse.csr_array, ...]:
        """All the rows that are at most zero, with the user's own first."""
        own = self.outputs[self.n_objectives : self.first_equality]
        return own, self.space_inequalities, self.pieces

    @property
    def equality_blocks(self) -> tuple[sparse.csr_array, ...]:
        """All the rows that are zero, with the user's own first."""
        return self.outputs[self.first_equality :], self.space_equalities

    @property
    def is_discrete(self) -> bool:
        return bool(self.integer[: self.first_extra].all())

    @cached_property
    def coefficients(self) -> sparse.csr_array:
        """The outputs without their constants."""
        return self.outputs[:, :-1]

    @cached_property
    def lifted(self) -> np.ndarray:
        """The rows of the outputs that hold extras."""
        n_extras_by_row = np.diff(self.coefficients[:, self.first_extra :].indptr)
        return np.flatnonzero(n_extras_by_row)

    @cached_property
    def origin(self) -> np.ndarray:
        """The ``x`` from which HiGHS counts: zero, or a bound that is far from it."""
        corner = np.clip(0, self.lower, self.upper)
        return np.where(np.abs(corner) > _FAR, corner, 0)

    @cached_property
    def output_origin(self) -> np.ndarray:
        """The constant that is taken out of each output, where it would hide the rest."""
        constants = self.outputs @ np.append(self.origin, 1)
        return np.where(np.abs(constants) > _FAR * self.units, constants, 0)

    @cached_property
    def scalings(self) -> tuple[Scaling, ...]:
        """The units under which each subproblem is tried."""
        blocks = [self.outputs, self.space_equalities, self.space_inequalities, self.pieces]
        rows = sparse.vstack(blocks, format="csr")
        rows.eliminate_zeros()
        constants = rows @ np.append(self.origin, 1)
        constants[: self.n_objectives] = 0
        reach = np.maximum(self.upper - self.origin, self.origin - self.lower)
        is_inequality = np.zeros(len(constants), bool)
        is_inequality[self.n_objectives : self.first_equality] = True
        is_inequality[self.n_outputs + self.space_equalities.shape[0] :] = True
        return scalings(rows[:, :-1], constants, is_inequality, reach, self.integer)

    @cached_property
    def units(self) -> np.ndarray:
        """The size of each output's coefficients, under the finest scaling, or of its slopes."""
        units = np.min([scaling.row_units(self.coefficients) for scaling in self.scalings], axis=0)
        if len(self.convex):
            gradients = [self.evaluate(x)[1] for x in self.probes(np.random.default_rng(0))]
            steepest = np.nan_to_num(np.abs(gradients), posinf=0).max(axis=2)
            sizes = np.median(steepest, axis=0)
            units[self.convex] = np.where(sizes > 0, sizes, 1)
        return units

    @cached_property
    def is_whole(self) -> np.ndarray:
        """Whether each output moves in whole steps only."""
        # The least value of an extra is whole if all its pieces are, and those may hold others.
        is_integer = np.append(self.integer, True)  # the last is the constant's 1
        is_integer[self.owners] = True
        while True:
            fractional = self.owners[~_have_whole_terms(self.pieces, is_integer)]
            if not is_integer[fractional].any():
                break
            is_integer[fractional] = False
        is_whole = _have_whole_terms(self.coefficients, is_integer)
        is_whole[self.convex] = False
        return is_whole

    @cached_property
    def _finest_units(self) -> np.ndarray:
        return np.min([scaling.columns for scaling in self.scalings], axis=0)

    @cached_property
    def _least_steps(self) -> np.ndarray:
        """Each output's least change when one variable moves by its finest unit."""
        return row_extremes(with_units(self.coefficients, self._finest_units)).least

    def rounding(self, x: np.ndarray, y: np.ndarray) -> Rounding:
        """Return by how much the outputs ``y`` at a solution ``x`` may be off."""
        # A variable that rests on a bound is exact, however large its coefficient.
        is_free = ~self.integer & (x != self.lower) & (x != self.upper)
        sizes = np.abs(x - self.origin) * ~self.integer + self._finest_units * is_free
        real_terms = abs(self.coefficients) @ sizes + self._least_steps
        real_terms[self.lifted] += np.abs(y - self.output_origin)[self.lifted]
        real_terms[self.convex] = np.abs(y[self.convex]) + self.units[self.convex]
        real_terms[self.is_whole] = 0
        all_terms = abs(self.outputs) @ np.append(np.abs(x), 1) + self.units
        return Rounding(TOLERANCE * real_terms, SUM_ROUNDING * all_terms)

    def meets_constraints(
        self, x: np.ndarray, y: np.ndarray, rounding: Rounding, lenience: float
    ) -> bool:
        """Tell whether a point meets the constraints up to ``rounding``, and lies in the space."""
        inequalities = slice(self.n_objectives, self.first_equality)
        equalities = slice(self.first_equality, None)
        # Coefficients such as 0.3333333333 are seldom meant to all their digits.
        integer_terms = abs(self.coefficients) @ np.abs(x * self.integer) * ~self.is_whole
        allowed = rounding.total(lenience) + TOLERANCE * integer_terms
        allowed[self.convex] = 0
        v = np.append(x, 1)
        space_tolerance = lenience * TOLERANCE
        return bool(
            np.all(y[inequalities] <= allowed[inequalities])
            and np.all(np.abs(y[equalities]) <= allowed[equalities])
            and np.all(self.space_inequalities @ v <= space_tolerance)
            and np.all(np.abs(self.space_equalities @ v) <= space_tolerance)
        )

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all outputs, and the gradients of the convex ones."""
        n = self.problem.space.size
        y = self.outputs @ np.append(x, 1)
        gradients = np.zeros((len(self.convex), len(x)))
        if len(self.convex):
            y[self.convex], gradients[:, :n] = _linearize(self.problem, x[:n], self.convex)
        if len(self.lifted):
            y[self.lifted] = np.asarray(_outputs(self.problem, x[:n]))[self.lifted]
        return y, gradients

    def check_against_functions(self, x: np.ndarray, y: np.ndarray) -> None:
        """Refuse a point at which the user's functions do not give what the coefficients do."""
        own = np.asarray(_outputs(self.problem, x[: self.problem.space.size]))
        largest = row_extremes(self.coefficients).largest
        terms = abs(self.outputs) @ np.append(np.abs(x), 1) + largest
        agrees = np.abs(own - y) <= _DISAGREEMENT * (terms + np.abs(y))
        agrees[self.convex] = True
        if not agrees.all():
            row = agrees.argmin()
            raise ValueError(
                f"at Exact's solution, {self.names[row]!r} gives {abs(own[row]):.6g} in size, but "
                f"its coefficients give {abs(y[row]):.6g}; look in it for an overflow, a NaN or "
                "large numbers that cancel"
            )

    def probes(self, random: np.random.Generator) -> np.ndarray:
        """Return points for the first cuts: anywhere in the box, or near its finite sides."""
        corner = np.clip(0, self.lower, self.upper)
        lower = np.where(np.isfinite(self.lower), self.lower, corner - 1)
        upper = np.where(np.isfinite(self.upper), self.upper, corner + 1)
        n_probes = _N_PROBES if len(self.convex) else 0
        return random.uniform(lower, upper, (n_probes, self.n_variables))

    def complete(self, values: np.ndarray) -> np.ndarray:
        """Return the ``x`` of a point of the space; ``evaluate`` does not read its extras."""
        simplices = simplices_with_cardinality(self.problem.space)
        is_held = [values[where] > 0 for _, where in simplices]
        return np.concatenate([values, *is_held, np.zeros(self.n_extra)])


def _have_whole_terms(matrix: sparse.csr_array, is_integer: np.ndarray) -> np.ndarray:
    """Tell for each row whether it holds only integer variables, with whole coefficients."""
    is_fractional = (matrix.data % 1 != 0) | ~is_integer[matrix.indices]
    marked = matrix.copy()
    marked.data = is_fractional.astype(float)
    return marked.sum(axis=1) == 0


@serial_lapack()
@jax.jit
def _outputs(problem: Problem, values: jax.Array) -> jax.Array:
    return jnp.concatenate(problem.evaluate_flat(values))


@serial_lapack()
@jax.jit
def _linearize(problem: Problem, values: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    def outputs(values: jax.Array) -> jax.Array:
        return jnp.concatenate(problem.evaluate_flat(values))[rows]

    jacobian = jax.jacrev if problem.differentiable else jax.jacfwd
    return outputs(values), jacobian(outputs)(values)
