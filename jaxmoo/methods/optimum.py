"""Picking each scalarization's best among evaluated points."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.chunks import in_chunks
from jaxmoo.model.scalarizations import Scalarization
from jaxmoo_kernels.lapack import serial_lapack

_PAIRS = 2**22  # scored at once


@serial_lapack()
@jax.jit
def _table(scalarizations: Scalarization, f: jax.Array) -> tuple[jax.Array, jax.Array]:
    def score(one: Scalarization, row: jax.Array) -> tuple[jax.Array, jax.Array]:
        return one.terms(row).max(), jnp.maximum(one.excess(row), 0).sum()

    def row(pair: tuple[Scalarization, jax.Array]) -> tuple[jax.Array, jax.Array]:
        return jax.vmap(score, (None, 0))(pair[0], f)

    leaves = jax.tree.leaves(scalarizations)
    counter = jnp.arange(len(leaves[0]) if leaves else 1)  # a user's function has no leaves
    return jax.lax.map(row, (scalarizations, counter), batch_size=max(1, _PAIRS // f.size))


def scores(scalarization: Scalarization, f: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the value and the excess of each bound scalarization (row) at each point (column).

    The points are scored ``rows`` at a time, so that their number never causes a compilation.
    """
    shape = scalarization.batch_shape
    batch = jax.tree.map(lambda a: np.array(a if shape else [a], f.dtype), scalarization)
    value, excess = in_chunks(lambda part: [np.asarray(a).T for a in _table(batch, part)], rows, f)
    return np.where(np.isnan(value), np.inf, value).T, excess.T


def best_rows(value: np.ndarray, excess: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Return the best point for each scalarization; a tie goes to one that no other dominates."""
    order = np.lexsort(f.T[::-1])
    allowed = excess == excess.min(axis=1, keepdims=True)
    return order[np.where(allowed, value, np.inf)[:, order].argmin(axis=1)]
