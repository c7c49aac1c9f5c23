"""A problem as sparse coefficients, with the functions that were declared convex beside them."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.highs import row_units
from jaxmoo.model.affine import affine_form
from jaxmoo.model.groups import group_rows
from jaxmoo.model.problem import Problem
from jaxmoo.model.simplex import Simplex
from jaxmoo.model.space import Product, Space
from jaxmoo.model.spaces import Integer, Real
from jaxmoo_kernels.lapack import serial_lapack

_ROLES = ("objectives", "inequalities", "equalities")
_N_PROBES = 8


class Model(NamedTuple):
    """Rows over ``[*x, 1]``, where ``x`` is the values, then a binary for each optional share."""

    problem: Problem  # with real variables in place of integer ones if anything is convex
    n_objectives: int
    n_inequalities: int
    outputs: sparse.csr_array  # objectives, inequalities and equalities; zero where convex
    convex: np.ndarray  # rows of the outputs
    space_inequalities: sparse.csr_array
    space_equalities: sparse.csr_array
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray
    units: np.ndarray  # of the outputs: the size of their coefficients

    @property
    def names(self) -> tuple[str, ...]:
        return self.problem.names + self.problem.inequality_names + self.problem.equality_names

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return all outputs, and the gradients of the convex ones."""
        y, n = self.outputs @ np.append(x, 1), self.problem.space.size
        gradients = np.zeros((len(self.convex), len(x)))
        if len(self.convex):
            y[self.convex], gradients[:, :n] = _linearize(self.problem, x[:n], self.convex)
        return y, gradients

    def probes(self, random: np.random.Generator) -> np.ndarray:
        """Return points for the first cuts: anywhere in the box, or near its finite sides."""
        corner = np.clip(0, self.lower, self.upper)
        lower = np.where(np.isfinite(self.lower), self.lower, corner - 1)
        upper = np.where(np.isfinite(self.upper), self.upper, corner + 1)
        return random.uniform(lower, upper, (_N_PROBES * bool(len(self.convex)), len(lower)))

    def complete(self, values: np.ndarray) -> np.ndarray:
        """Return the ``x`` of a point of the space."""
        shares = [values[where] > 0 for _, where in _optional_shares(self.problem.space)]
        return np.concatenate([values, *shares])

    def is_whole(self, objective: int) -> bool:
        """Tell whether an objective moves in whole steps only."""
        row = self.outputs[[objective]][:, :-1]
        is_whole = self.integer[row.indices] & (row.data % 1 == 0)
        return objective not in self.convex and bool(is_whole.all())


@serial_lapack()
@jax.jit
def _linearize(problem: Problem, values: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
    def outputs(values: jax.Array) -> jax.Array:
        return jnp.concatenate(problem.evaluate_flat(values))[rows]

    jacobian = jax.jacrev if problem.differentiable else jax.jacfwd
    return outputs(values), jacobian(outputs)(values)


def read_model(problem: Problem, convex: Sequence[str]) -> Model:
    """Read off the coefficients; refuse by name what is neither affine nor declared convex."""
    if problem.is_black_box or problem.noisy:
        kind = "a black box" if problem.is_black_box else "noisy objectives"
        raise ValueError(f"Exact cannot read coefficients from {kind}; leave out method")
    forms = [affine_form(problem, role) for role in _ROLES]
    is_affine = np.concatenate([form.is_affine for form in forms])
    _check_declared(problem, is_affine, convex)
    space = problem.space
    n_binaries = sum(part.size for part, _ in _optional_shares(space))
    outputs = sparse.vstack(
        [_rows(form.matrix, form.offset, n_binaries) for form in forms], format="csr"
    )
    if not is_affine.all() and space.levels.any():
        problem = _with_real_variables(problem)
    model = Model(
        problem,
        problem.n_objectives,
        problem.n_inequalities,
        outputs,
        np.flatnonzero(~is_affine),
        *_space_rows(space, n_binaries),
        np.append(space.lower, np.zeros(n_binaries)),
        np.append(space.upper, np.ones(n_binaries)),
        np.append(space.levels > 0, np.ones(n_binaries, bool)),
        row_units(outputs[:, :-1]),
    )
    if len(model.convex):
        slopes = [model.evaluate(x)[1] for x in model.probes(np.random.default_rng(0))]
        sizes = np.median(np.nan_to_num(np.abs(slopes), posinf=0).max(axis=2), axis=0)
        model.units[model.convex] = np.where(sizes > 0, sizes, 1)
    return model


def _check_declared(problem: Problem, is_affine: np.ndarray, convex: Sequence[str]) -> None:
    allowed = problem.names + problem.inequality_names
    convex = [name for name in convex if name != "scalarization" or name in allowed]
    declared = {row for name in convex for row in group_rows("convex", name, allowed)}
    names = allowed + problem.equality_names
    refused = [row for row in np.flatnonzero(~is_affine) if row not in declared]
    if refused:
        listed = ", ".join(repr(names[row]) for row in refused[:5])
        listed += f" and {len(refused) - 5} more" * (len(refused) > 5)
        advice = (
            "An equality must be affine; leave out method"
            if refused[-1] >= len(allowed)
            else "Name the convex ones in Exact(convex=[...]), or leave out method"
        )
        raise ValueError(f"Exact needs affine functions, and these are not: {listed}. {advice}.")


def _rows(matrix: Any, offsets: np.ndarray, n_binaries: int) -> sparse.csr_array:
    blocks = [matrix, (len(offsets), n_binaries), offsets[:, None]]
    return sparse.hstack([sparse.csr_array(block) for block in blocks], format="csr")


def _optional_shares(space: Space) -> list[tuple[Simplex, slice]]:
    parts = space.parts()
    return [(part, at) for _, part, at in parts if isinstance(part, Simplex) and part.cardinality]


def _space_rows(space: Space, n_binaries: int) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Shares sum to one; an optional one lies within its bounds times its binary."""
    width = space.size + n_binaries + 1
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
