"""A problem as sparse coefficients, with the functions that were declared convex beside them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.program import SUM_ROUNDING, TOLERANCE
from jaxmoo.methods.exact.scaling import (
    Scaling,
    row_extremes,
    scalings,
    with_units,
)
from jaxmoo.model.functions.outputs import ROLES
from jaxmoo.model.groups import group_rows
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Product, Space
from jaxmoo.model.spaces.bounded import Integer, Real
from jaxmoo.model.spaces.permutation import in_permutation
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo.model.structure.affine import Affine, LiftedAffine, affine_form, lifted_form
from jaxmoo_kernels.lapack import serial_lapack

_N_PROBES = 8
_FAR = 1e4  # a variable that keeps this far from zero, or an objective's constant, is shifted
_DISAGREEMENT = 1e-5  # between a function and its coefficients; a part of it may run in float32


class Rounding(NamedTuple):
    """By how much each output at the solution of a linear program may be off."""

    by_tolerances: np.ndarray
    by_sums: np.ndarray

    def total(self, lenience: float = 1) -> np.ndarray:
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
    def is_discrete(self) -> bool:
        return bool(self.integer[: len(self.integer) - self.n_extra].all())

    @cached_property
    def coefficients(self) -> sparse.csr_array:
        return self.outputs[:, :-1]

    @cached_property
    def lifted(self) -> np.ndarray:
        """The rows of the outputs that hold extras."""
        return np.flatnonzero(
            np.diff(self.coefficients[:, len(self.lower) - self.n_extra :].indptr)
        )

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
        blocks = [self.outputs, self.space_equalities, self.space_inequalities, self.pieces]
        rows = sparse.vstack(blocks, format="csr")
        rows.eliminate_zeros()
        constants = rows @ np.append(self.origin, 1)
        constants[: self.n_objectives] = 0
        reach = np.maximum(self.upper - self.origin, self.origin - self.lower)
        is_inequality = np.arange(len(constants)) >= self.outputs.shape[0] + blocks[1].shape[0]
        is_inequality[self.n_objectives :][: self.n_inequalities] = True
        return scalings(rows[:, :-1], constants, is_inequality, reach, self.integer)

    @cached_property
    def units(self) -> np.ndarray:
        """The size of each output's coefficients, under the finest scaling, or of its slopes."""
        units = np.min([scaling.row_units(self.coefficients) for scaling in self.scalings], axis=0)
        if len(self.convex):
            slopes = [self.evaluate(x)[1] for x in self.probes(np.random.default_rng(0))]
            sizes = np.median(np.nan_to_num(np.abs(slopes), posinf=0).max(axis=2), axis=0)
            units[self.convex] = np.where(sizes > 0, sizes, 1)
        return units

    @cached_property
    def is_whole(self) -> np.ndarray:
        """Whether each output moves in whole steps only."""

        def have_whole_terms(matrix: sparse.csr_array, is_integer: np.ndarray) -> np.ndarray:
            broken = matrix.copy()
            broken.data = 1.0 * ((broken.data % 1 != 0) | ~is_integer[broken.indices])
            return broken.sum(axis=1) == 0

        # The least value of an extra is whole if all its pieces are.
        is_integer = np.append(self.integer, True)
        is_integer[self.owners] = True
        while is_integer[spoilt := self.owners[~have_whole_terms(self.pieces, is_integer)]].any():
            is_integer[spoilt] = False
        is_whole = have_whole_terms(self.coefficients, is_integer)
        is_whole[self.convex] = False
        return is_whole

    @cached_property
    def _finest_units(self) -> np.ndarray:
        return np.min([scaling.columns for scaling in self.scalings], axis=0)

    @cached_property
    def _least_steps(self) -> np.ndarray:
        """Each output's least change when one variable moves by its finest unit."""
        return row_extremes(with_units(self.coefficients, self._finest_units))[0]

    def rounding(self, x: np.ndarray, y: np.ndarray) -> Rounding:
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
        m, split = self.n_objectives, self.n_objectives + self.n_inequalities
        # Coefficients such as 0.3333333333 are seldom meant to all their digits.
        integer_terms = abs(self.coefficients) @ np.abs(x * self.integer) * ~self.is_whole
        allowed = rounding.total(lenience) + TOLERANCE * integer_terms
        allowed[self.convex] = 0
        v, space_tolerance = np.append(x, 1), lenience * TOLERANCE
        return bool(
            np.all(y[m:split] <= allowed[m:split])
            and np.all(np.abs(y[split:]) <= allowed[split:])
            and np.all(self.space_inequalities @ v <= space_tolerance)
            and np.all(np.abs(self.space_equalities @ v) <= space_tolerance)
        )

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all outputs, and the gradients of the convex ones."""
        y, n = self.outputs @ np.append(x, 1), self.problem.space.size
        gradients = np.zeros((len(self.convex), len(x)))
        if len(self.convex):
            y[self.convex], gradients[:, :n] = _linearize(self.problem, x[:n], self.convex)
        if len(self.lifted):
            y[self.lifted] = np.asarray(_outputs(self.problem, x[:n]))[self.lifted]
        return y, gradients

    def check_against_functions(self, x: np.ndarray, y: np.ndarray) -> None:
        """Refuse a point at which the user's functions do not give what the coefficients do."""
        own = np.asarray(_outputs(self.problem, x[: self.problem.space.size]))
        terms = abs(self.outputs) @ np.append(np.abs(x), 1) + row_extremes(self.coefficients)[1]
        agrees = np.abs(own - y) <= _DISAGREEMENT * (terms + np.abs(y))
        agrees[self.convex] = True
        for row in np.flatnonzero(~agrees):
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
        return random.uniform(lower, upper, (_N_PROBES * bool(len(self.convex)), len(lower)))

    def complete(self, values: np.ndarray) -> np.ndarray:
        """Return the ``x`` of a point of the space; ``evaluate`` does not read its extras."""
        shares = [values[where] > 0 for _, where in _optional_shares(self.problem.space)]
        return np.concatenate([values, *shares, np.zeros(self.n_extra)])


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


def read_model(problem: Problem, convex: Sequence[str]) -> Model:
    """Read off the coefficients; refuse by name what is neither affine nor declared convex."""
    if not problem.is_readable:
        kind = "a black box" if problem.is_black_box else "noisy objectives"
        raise ValueError(f"Exact cannot read coefficients from {kind}; leave out method")
    if in_permutation(problem.space).any():
        raise ValueError(
            "Exact has no model of a Permutation; leave out method, or state the order as a Binary "
            "matrix whose rows and columns sum to 1"
        )
    forms = [affine_form(problem, role) for role in ROLES]
    is_affine = np.concatenate([form.is_affine for form in forms])
    is_convex = ~is_affine & _declared(problem, convex)
    is_left = ~is_affine & ~is_convex
    lifted = lifted_form(problem, is_left) if is_left.any() else None
    if lifted is not None:
        _refuse(problem, np.flatnonzero(is_left & ~lifted.rows.is_affine))
    return _assemble(problem, forms, lifted, is_convex)


def read_affine_part(problem: Problem) -> tuple[Model, np.ndarray]:
    """Return the model of the outputs that HiGHS can take, and which they are; the rest are zero.

    An output that reads a ``Permutation`` is not among them.
    """
    is_ordering = in_permutation(problem.space)
    forms = [_without(affine_form(problem, role), is_ordering) for role in ROLES]
    is_known = np.concatenate([form.is_affine for form in forms])
    lifted = None
    if not (is_known.all() or problem.is_black_box or is_ordering.any()):
        lifted = lifted_form(problem, ~is_known)
        is_known = is_known | lifted.rows.is_affine
        lifted = lifted if lifted.rows.is_affine.any() else None
    return _assemble(problem, forms, lifted, np.zeros_like(is_known)), is_known


def _without(form: Affine, is_column: np.ndarray) -> Affine:
    """Count the rows that read one of some columns as not affine."""
    is_kept = form.is_affine & (abs(form.matrix) @ is_column == 0)
    if np.array_equal(is_kept, form.is_affine):
        return form
    matrix = sparse.csr_array(sparse.diags_array(1.0 * is_kept) @ form.matrix)
    return Affine(is_kept, matrix, is_kept * form.offset)


def _assemble(
    problem: Problem, forms: list[Affine], lifted: LiftedAffine | None, is_convex: np.ndarray
) -> Model:
    space, n = problem.space, problem.space.size
    n_binaries = sum(part.size for part, _ in _optional_shares(space))
    n_extra = 0 if lifted is None else lifted.rows.matrix.shape[1] - n
    as_rows = partial(_rows, n_values=n, n_binaries=n_binaries, n_extra=n_extra)
    outputs = sparse.vstack(list(map(as_rows, forms)), format="csr")
    pieces, owners = outputs[:0], np.zeros(0, int)
    if lifted is not None:
        outputs = outputs + as_rows(lifted.rows)
        pieces, owners = as_rows(lifted.pieces), n + n_binaries + lifted.owner
    if is_convex.any() and space.levels.any():
        problem = _with_real_variables(problem)
    space_inequalities, space_equalities = _space_rows(space, n + n_binaries + n_extra + 1)
    return Model(
        problem=problem,
        n_objectives=problem.n_objectives,
        n_inequalities=problem.n_inequalities,
        outputs=outputs,
        convex=np.flatnonzero(is_convex),
        space_inequalities=space_inequalities,
        space_equalities=space_equalities,
        pieces=pieces,
        owners=owners,
        n_extra=n_extra,
        lower=np.concatenate([space.lower, np.zeros(n_binaries), np.full(n_extra, -np.inf)]),
        upper=np.concatenate([space.upper, np.ones(n_binaries), np.full(n_extra, np.inf)]),
        integer=np.append(space.levels > 0, np.arange(n_binaries + n_extra) < n_binaries),
    )


def _declared(problem: Problem, convex: Sequence[str]) -> np.ndarray:
    """Tell for each output whether ``convex`` names it."""
    allowed = problem.names + problem.inequality_names
    convex = [name for name in convex if name != "scalarization" or name in allowed]
    rows = [row for name in convex for row in group_rows("convex", name, allowed)]
    return np.isin(np.arange(len(allowed) + problem.n_equalities), rows)


def _refuse(problem: Problem, rows: np.ndarray) -> None:
    if not len(rows):
        return
    names = problem.names + problem.inequality_names + problem.equality_names
    listed = ", ".join(repr(names[row]) for row in rows[:5])
    listed += f" and {len(rows) - 5} more" * (len(rows) > 5)
    advice = (
        "An equality must be affine; leave out method"
        if rows[-1] >= len(names) - problem.n_equalities
        else "Name the convex ones in Exact(convex=[...]), or leave out method"
    )
    raise ValueError(
        "Exact needs functions that are affine, apart from abs and max that enter convexly, and "
        f"these are not: {listed}. {advice}."
    )


def _rows(form: Affine, n_values: int, n_binaries: int, n_extra: int) -> sparse.csr_array:
    """Lay out a form, which may lack the extras, over ``[*x, 1]``."""
    n_rows, width = form.matrix.shape
    extras = form.matrix[:, n_values:] if width > n_values else (n_rows, n_extra)
    blocks = [form.matrix[:, :n_values], (n_rows, n_binaries), extras, form.offset[:, None]]
    return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


def _optional_shares(space: Space) -> list[tuple[Simplex, slice]]:
    parts = space.parts()
    return [(part, at) for _, part, at in parts if isinstance(part, Simplex) and part.cardinality]


def _space_rows(space: Space, width: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Shares sum to one; an optional one lies within its bounds times its binary."""
    pick = partial(sparse.eye_array, n=width, format="csr")
    one, none = pick(1, k=width - 1), sparse.csr_array((0, width))

    def total(rows: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(rows.sum(axis=0)[None])

    simplices = [(part, at) for _, part, at in space.parts() if isinstance(part, Simplex)]
    equalities = [total(pick(part.size, k=at.start)) - one for part, at in simplices]
    inequalities, start = [], space.size
    for part, at in _optional_shares(space):
        assert part.cardinality is not None
        shares, held = pick(part.size, k=at.start), pick(part.size, k=start)
        inequalities += [
            shares - sparse.diags_array(part.upper) @ held,
            sparse.diags_array(part.held_lower) @ held - shares,
            part.cardinality[0] * one - total(held),
            total(held) - part.cardinality[1] * one,
        ]
        start += part.size
    return tuple(sparse.vstack([none, *rows], format="csr") for rows in (inequalities, equalities))


def _with_real_variables(problem: Problem) -> Problem:
    """JAX gives an integer no gradient, so a convex function is traced again on real numbers."""

    def relax(space: Space) -> Space:
        if isinstance(space, Product):
            return Product({name: relax(part) for name, part in space.spaces.items()})
        if isinstance(space, Integer):
            return Real(space.lower.reshape(space.shape), space.upper.reshape(space.shape))
        return space

    try:
        return Problem(
            problem.objectives,
            relax(problem.space),
            inequalities=problem.inequalities,
            equalities=problem.equalities,
            maximize=itertools.compress(problem.names, problem.maximize),
            data=problem.data,
        )
    except (TypeError, IndexError) as error:
        raise ValueError(
            "convex functions are differentiated between the integers too, but the problem does "
            f"not accept real numbers there ({error}); use binaries in place of an index"
        ) from error
