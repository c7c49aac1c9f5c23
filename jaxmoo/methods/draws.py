"""Repeated draws of a noisy problem at given points."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Search, Task
from jaxmoo.model.chunks import in_chunks, with_traced_constraints
from jaxmoo.model.problem import Problem
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.lapack import serial_lapack

_OPERATIONS = 2**26  # in one batch, which bounds its memory
_LARGEST_BATCH = 4096  # draws


def new_keys(random: np.random.Generator, *shape: int) -> np.ndarray:
    """Return raw keys, with their two words on a last axis."""
    return random.integers(2**32, size=(*shape, 2), dtype=np.uint32)


def measure(
    task: Task, search: Search, u: np.ndarray, keys: np.ndarray
) -> tuple[Search, Points, np.ndarray]:
    """Count the draws; return each point's mean over its keys, and the standard errors of ``f``.

    A draw with a NaN or an infinite output is left out.
    """
    m = task.problem.n_objectives
    if not len(u):
        return search, search.archive.take(slice(0)), np.zeros((0, m))
    draws = draw(task, u, keys)
    is_valid = np.isfinite(draws).all(axis=2, keepdims=True)
    n = is_valid.sum(axis=1)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = draws.sum(axis=1, where=is_valid) / n
        variance = np.sum((draws - mean[:, None]) ** 2, axis=1, where=is_valid) / (n - 1)
        stderr = np.sqrt(variance / n)
    search = search._replace(
        n_evaluations=search.n_evaluations + is_valid.size,
        n_invalid=search.n_invalid + int(np.sum(~is_valid)),
    )
    return search, Points(u, mean[:, :m], mean[:, m:]), stderr[:, :m]


def draw(task: Task, u: np.ndarray, keys: np.ndarray) -> np.ndarray:
    """Return the outputs by point, key and output; ``keys`` has a row for each point."""
    problem = task.problem
    rows = np.repeat(np.arange(len(u)), keys.shape[1])  # the point of each draw
    flat_keys = keys.reshape(-1, 2)
    size = int(np.clip(_OPERATIONS / problem.cost, 1, _LARGEST_BATCH))
    if problem.is_black_box:  # which gets no padding
        batches = (slice(start, start + size) for start in range(0, len(rows), size))
        y = np.concatenate([_from_box(problem, u[rows[at]], flat_keys[at]) for at in batches])
    else:
        y = in_chunks(lambda at, keys: _outputs(problem, u[at], keys), size, rows, flat_keys)
    return y.astype(float).reshape(*keys.shape[:2], -1)


def _from_box(problem: Problem, u: np.ndarray, keys: np.ndarray) -> np.ndarray:
    box, space = problem.black_box, problem.space
    values = np.clip(space.decode(u).astype(float), space.lower, space.upper)
    own = box.draw(space, problem.data, values, keys)[0]
    return np.hstack(with_traced_constraints(problem, values, own))


@serial_lapack()
@jax.jit
def _outputs(problem: Problem, u: jax.Array, keys: jax.Array) -> jax.Array:
    def one(u: jax.Array, key: jax.Array) -> jax.Array:
        return jnp.concatenate(problem.with_keys(key[None]).evaluate_flat(problem.space.decode(u)))

    return vmap_in_chunks(one)(u, keys)
