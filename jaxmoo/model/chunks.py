"""Passing any number of rows through a compiled function, without compiling it again."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Outputs, Problem
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.lapack import serial_lapack

_CONSTRAINT_ROWS = 512


def in_chunks(function: Callable[..., Any], size: int, *arrays: np.ndarray) -> Any:
    """Call ``function`` on exactly ``size`` rows of each array at a time, and join its outputs.

    The last chunk is filled up with repeats, whose outputs are dropped. There must be a row.

    >>> in_chunks(lambda x: x + len(x), 4, np.arange(6))
    array([4, 5, 6, 7, 8, 9])
    """
    n = len(arrays[0])
    chunks = [
        function(*(np.resize(a[start : start + size], (size, *a.shape[1:])) for a in arrays))
        for start in range(0, n, size)
    ]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *chunks)


def traced_constraints(problem: Problem, values: np.ndarray) -> list[np.ndarray]:
    """Return the rows of ``g`` and of ``h`` that JAX functions give."""
    if not problem.traced.keys() - {"objectives"}:
        return [values[:, :0]] * 2
    return in_chunks(lambda rows: _constraints(problem, rows), _CONSTRAINT_ROWS, values)


def with_traced_constraints(problem: Any, values: np.ndarray, outputs: np.ndarray) -> Outputs:
    """Complete a black box's rows of outputs to those of ``evaluate_flat``."""
    f, g, h = problem.objectives.split(outputs)
    more_g, more_h = traced_constraints(problem, values)
    return Outputs(f * problem.signs, np.hstack([g, more_g]), np.hstack([h, more_h]))


@serial_lapack()
@jax.jit
def _constraints(problem: Problem, values: jax.Array) -> list[jax.Array]:
    roles = ("inequalities", "equalities")

    def one(row: jax.Array) -> list[jax.Array]:
        found = problem.call_together([role for role in roles if role in problem.traced], row)
        return [found.get(role, jnp.zeros(0)) for role in roles]

    return vmap_in_chunks(one)(values)
