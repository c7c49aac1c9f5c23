"""Picking each scalarization's best among evaluated points."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.chunks import in_chunks
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo_kernels.lapack import serial_lapack

_MOST_ENTRIES = 2**22  # scalarizations times points times objectives, held in memory at once


@serial_lapack()
@jax.jit
def _table(scalarizations: Scalarization, f: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the ``(scalarizations, points)`` values and excesses of a batch of scalarizations."""

    def score_point(one: Scalarization, point: jax.Array) -> tuple[jax.Array, jax.Array]:
        value = one.terms(point).max()
        excess = jnp.maximum(one.excess(point), 0).sum()
        return value, excess

    def score_all(numbered: tuple[Scalarization, jax.Array]) -> tuple[jax.Array, jax.Array]:
        one, _ = numbered
        return jax.vmap(score_point, in_axes=(None, 0))(one, f)

    # A user's function has no leaves, so a counter tells ``map`` the length of the batch.
    leaves = jax.tree.leaves(scalarizations)
    counter = jnp.arange(len(leaves[0]) if leaves else 1)
    batch_size = max(1, _MOST_ENTRIES // f.size)
    return jax.lax.map(score_all, (scalarizations, counter), batch_size=batch_size)


def scores(scalarization: Scalarization, f: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Score each point by each scalarization.

    Args:
        scalarization: One scalarization or a batch of them, bound to the problem.
        f: ``(n, m)`` minimized objectives.
        rows: So many points are scored at a time, so that a new ``n`` compiles nothing.

    Returns:
        The values, with infinity for NaN, and the total excess over each scalarization's limits.
        Both have a row for each scalarization and a column for each point.
    """
    is_batch = bool(scalarization.batch_shape)
    batch = jax.tree.map(
        lambda leaf: np.array(leaf if is_batch else [leaf], f.dtype), scalarization
    )

    def score_chunk(chunk: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(table).T for table in _table(batch, chunk)]

    value, excess = in_chunks(score_chunk, rows, f)
    value = np.where(np.isnan(value), np.inf, value)
    return value.T, excess.T


def best_rows(value: np.ndarray, excess: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Return for each scalarization the point of least value among those of least excess.

    Args:
        value: From ``scores``.
        excess: From ``scores``.
        f: The points. A tie goes to the lexicographically first, which no tied point dominates.
    """
    lexicographic_order = np.lexsort(f.T[::-1])
    is_allowed = excess == excess.min(axis=1, keepdims=True)
    ordered_values = np.where(is_allowed, value, np.inf)[:, lexicographic_order]
    return lexicographic_order[ordered_values.argmin(axis=1)]
