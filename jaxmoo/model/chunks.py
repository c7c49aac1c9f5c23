"""Passing any number of rows through a compiled function, without compiling it again."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.functions.outputs import CONSTRAINT_ROLES, Outputs
from jaxmoo.model.problem import Problem
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.lapack import serial_lapack

_CONSTRAINT_CHUNK = 512  # rows in a call; one fixed size needs one compilation


def in_chunks(function: Callable[..., PyTree], size: int, *arrays: np.ndarray) -> PyTree:
    """Call ``function`` on exactly ``size`` rows of each array at a time, and join its outputs.

    The last chunk is filled up with repeats, whose outputs are dropped. There must be a row.

    >>> in_chunks(lambda x: x + len(x), 4, np.arange(6))
    array([4, 5, 6, 7, 8, 9])
    """
    n_rows = len(arrays[0])
    outputs = []
    for start in range(0, n_rows, size):
        chunks = [_padded(array[start : start + size], size) for array in arrays]
        outputs.append(function(*chunks))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n_rows], *outputs)


def _padded(rows: np.ndarray, size: int) -> np.ndarray:
    """Repeat the rows until there are ``size`` of them."""
    return np.resize(rows, (size, *rows.shape[1:]))


def traced_constraints(problem: Problem, values: np.ndarray) -> list[np.ndarray]:
    """Return the rows of ``g`` and of ``h`` that JAX functions give at rows of values."""
    if not any(role in problem.traced for role in CONSTRAINT_ROLES):
        no_columns = values[:, :0]
        return [no_columns, no_columns]
    return in_chunks(lambda rows: _constraints(problem, rows), _CONSTRAINT_CHUNK, values)


def with_traced_constraints(problem: Problem, values: np.ndarray, outputs: np.ndarray) -> Outputs:
    """Turn a black box's rows of outputs into what ``evaluate_flat`` gives at those values.

    Maximized objectives are negated, and the constraints of JAX functions follow the box's own.
    """
    f, g, h = problem.black_box.split(outputs)
    traced_g, traced_h = traced_constraints(problem, values)
    return Outputs(f * problem.signs, np.hstack([g, traced_g]), np.hstack([h, traced_h]))


@serial_lapack()
@jax.jit
def _constraints(problem: Problem, values: jax.Array) -> list[jax.Array]:
    traced_roles = [role for role in CONSTRAINT_ROLES if role in problem.traced]

    def at_one_point(row: jax.Array) -> list[jax.Array]:
        vectors = problem.call_together(traced_roles, row)
        return [vectors.get(role, jnp.zeros(0)) for role in CONSTRAINT_ROLES]

    return vmap_in_chunks(at_one_point)(values)
