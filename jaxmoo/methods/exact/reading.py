"""Reading a problem's ``Model`` off its traced functions and its space."""

import itertools
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.model import Model
from jaxmoo.model.functions.outputs import ROLES
from jaxmoo.model.groups import group_rows
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Product, Space
from jaxmoo.model.spaces.bounded import Integer, Real
from jaxmoo.model.spaces.permutation import in_permutation
from jaxmoo.model.spaces.simplex import Simplex, simplices_with_cardinality
from jaxmoo.model.structure.affine import Affine, LiftedAffine, affine_form, lifted_form

_MOST_NAMED = 5  # outputs in a message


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
    needs_lifting = ~is_affine & ~is_convex
    lifted = lifted_form(problem, needs_lifting) if needs_lifting.any() else None
    if lifted is not None:
        _refuse(problem, np.flatnonzero(needs_lifting & ~lifted.rows.is_affine))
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
        if not lifted.rows.is_affine.any():
            lifted = None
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
    """Lay out the affine and the lifted rows, and those of the space, over one ``x``."""
    space = problem.space
    n = space.size
    n_binaries = sum(part.size for part, _ in simplices_with_cardinality(space))
    n_extra = 0 if lifted is None else lifted.rows.matrix.shape[1] - n
    as_rows = partial(_rows, n_values=n, n_binaries=n_binaries, n_extra=n_extra)
    outputs = sparse.vstack(list(map(as_rows, forms)), format="csr")
    pieces, owners = outputs[:0], np.zeros(0, int)
    if lifted is not None:
        outputs = outputs + as_rows(lifted.rows)
        pieces = as_rows(lifted.pieces)
        owners = n + n_binaries + lifted.owner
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
        integer=np.concatenate(
            [space.levels > 0, np.ones(n_binaries, bool), np.zeros(n_extra, bool)]
        ),
    )


def _declared(problem: Problem, convex: Sequence[str]) -> np.ndarray:
    """Tell for each output whether ``convex`` names it."""
    allowed = problem.names + problem.inequality_names
    convex = [name for name in convex if name != "scalarization" or name in allowed]
    rows = [row for name in convex for row in group_rows("convex", name, allowed)]
    return np.isin(np.arange(len(allowed) + problem.n_equalities), rows)


def _refuse(problem: Problem, rows: np.ndarray) -> None:
    """Raise if there are any of these outputs, which are not affine."""
    if not len(rows):
        return
    names = problem.names + problem.inequality_names + problem.equality_names
    listed = ", ".join(repr(names[row]) for row in rows[:_MOST_NAMED])
    if len(rows) > _MOST_NAMED:
        listed += f" and {len(rows) - _MOST_NAMED} more"
    advice = "Name the convex ones in Exact(convex=[...]), or leave out method"
    if rows[-1] >= len(names) - problem.n_equalities:
        advice = "An equality must be affine; leave out method"
    raise ValueError(
        "Exact needs functions that are affine, apart from abs and max that enter convexly, and "
        f"these are not: {listed}. {advice}."
    )


def _rows(form: Affine, n_values: int, n_binaries: int, n_extra: int) -> sparse.csr_array:
    """Lay out a form, which may lack the extras, over ``[*x, 1]``."""
    n_rows, width = form.matrix.shape
    # A shape stands for a block of zeros.
    extras = form.matrix[:, n_values:] if width > n_values else (n_rows, n_extra)
    blocks = [form.matrix[:, :n_values], (n_rows, n_binaries), extras, form.offset[:, None]]
    return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


def _space_rows(space: Space, width: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Return the inequalities and the equalities of the space.

    Shares sum to one, and an optional one lies within its bounds times its binary.
    """

    def variables(start: int, count: int) -> sparse.csr_array:
        return sparse.eye_array(count, width, k=start, format="csr")

    def total(rows: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(rows.sum(axis=0)[None])

    one = variables(width - 1, 1)
    no_rows = sparse.csr_array((0, width))
    equalities = [no_rows]
    for _, part, where in space.parts():
        if isinstance(part, Simplex):
            equalities.append(total(variables(where.start, part.size)) - one)

    inequalities = [no_rows]
    first_binary = space.size
    for simplex, where in simplices_with_cardinality(space):
        assert simplex.cardinality is not None
        fewest, most = simplex.cardinality
        shares = variables(where.start, simplex.size)
        held = variables(first_binary, simplex.size)
        inequalities += [
            shares - sparse.diags_array(simplex.upper) @ held,
            sparse.diags_array(simplex.held_lower) @ held - shares,
            fewest * one - total(held),
            total(held) - most * one,
        ]
        first_binary += simplex.size
    return sparse.vstack(inequalities, format="csr"), sparse.vstack(equalities, format="csr")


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
