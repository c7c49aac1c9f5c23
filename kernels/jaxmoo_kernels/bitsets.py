"""Counting the points that exceed a sample in every coordinate, 32 points to an operation.

For each coordinate, row ``r`` of a table holds one bit for each point: whether it is among the
``r`` largest there. The points above a sample are the AND of one row from each table.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.moves import take

BLOCK = 1024  # a table is quadratic in its points, so more than these are split into blocks


class Tables(NamedTuple):
    """Both leaves have the blocks as their first axis."""

    values: jax.Array  # (blocks, m, size), descending
    bits: jax.Array  # (blocks, m, size + 1, size / 32)


def padded_size(n: int) -> int:
    """Round a number of points up, so that similar numbers share one compiled program."""
    size = max(32, 1 << (n - 1).bit_length())
    step = min(size, max(BLOCK, size // 16))
    return max(1, -(-n // step)) * step


def tabulate(points: jax.Array) -> Tables:
    """Build the tables of ``(n, m)`` float32 points, which must not be negative."""
    n, m = points.shape
    size = min(padded_size(n), BLOCK)
    blocks = jnp.pad(points, ((0, -n % size), (0, 0))).reshape(-1, size, m)
    return jax.lax.map(_tabulate_block, blocks.transpose(0, 2, 1))


def _tabulate_block(columns: jax.Array) -> Tables:
    m, size = columns.shape
    # Non-negative floats order as their bits do, and integers sort several times faster.
    words = jnp.sort(jax.lax.bitcast_convert_type(columns, np.int32), axis=1, stable=False)
    values = jax.lax.bitcast_convert_type(words[:, ::-1], np.float32)
    point = np.arange(size, dtype=np.uint32)
    where = (np.arange(m)[:, None], _n_above(values, columns) + 1, point // 32)
    bits = jnp.zeros((m, size + 1, size // 32), np.uint32).at[where].add(1 << point % 32)
    return Tables(values, jnp.cumsum(bits, axis=1, dtype=np.uint32))


def _n_above(values: jax.Array, x: jax.Array) -> jax.Array:
    """Count, by bisection, the entries of each row of ``values`` above each entry of ``x``'s."""
    m, size = values.shape
    flat, start = values.ravel(), np.arange(m, dtype=np.int32)[:, None] * size

    def halve(level: jax.Array, at: jax.Array) -> jax.Array:
        step = jnp.maximum(np.int32(size // 2) >> level, 1).astype(np.int32)
        return at + jnp.where(take(flat, at + step - 1) > x, step, 0)

    return jax.lax.fori_loop(0, size.bit_length(), halve, jnp.broadcast_to(start, x.shape)) - start


def count_above(tables: Tables, x: jax.Array) -> jax.Array:
    """Return the number of points above each column of ``x``, which is ``(m, samples)``."""

    def add(count: jax.Array, block: Tables) -> tuple[jax.Array, None]:
        common = _intersect(block.bits, _n_above(block.values, x))
        return count + jax.lax.population_count(common).sum(axis=1, dtype=np.int32), None

    return jax.lax.scan(add, jnp.zeros(x.shape[1], np.int32), tables)[0]


def count_above_on_host(points: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Return ``count_above(tabulate(points), x)`` by NumPy, holding one table at a time."""
    counts = np.zeros(x.shape[1], np.int32)
    for start in range(0, len(points), BLOCK):
        common = reduce(np.bitwise_and, map(_bits_above, points[start : start + BLOCK].T, x))
        counts += np.bitwise_count(common).sum(axis=1, dtype=np.int32)
    return counts


def _bits_above(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return for each sample a row of 64-bit words, with a bit for each value that is above it."""
    order = np.argsort(-values)
    word, bit = np.divmod(order, 64)
    table = np.zeros((len(values) + 1, word.max() + 1), np.uint64)
    table[np.arange(len(values)) + 1, word] = np.uint64(1) << bit.astype(np.uint64)
    return table.cumsum(axis=0).take(np.searchsorted(-values[order], -samples), axis=0)


def _intersect(bits: jax.Array, rows: jax.Array) -> jax.Array:
    m, height, _ = bits.shape
    flat = bits.reshape(m * height, -1)
    return reduce(jnp.bitwise_and, (take(flat, rows[j] + j * height) for j in range(m)))
