"""The loop's operations on sets of points, in JAX: fixed shapes, and dense passes over pairs."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.front.tails import SHRINKAGE, worst_rate
from jaxmoo.front.thinning import corner_rows, masked_extent
from jaxmoo_kernels import pairs, spacing
from jaxmoo_kernels.jit import straight_line
from jaxmoo_kernels.moves import take

_LARGEST_BLOCK = 4096  # of rows, within which near ones are sought
_NEAR_ZERO = 1e-3  # in ranges

is_dominated = pairs.is_dominated
is_beaten = pairs.is_beaten
squared_distance = pairs.squared_distance
squared_distance_to_earlier = pairs.squared_distance_to_earlier


def near_rows(z: jax.Array, k: int) -> jax.Array:
    n, m = z.shape
    if n <= _LARGEST_BLOCK:
        return pairs.near_rows(z, k)
    filler = jnp.full((-n % _LARGEST_BLOCK, m), pairs.FAR, z.dtype)
    blocks = jnp.concatenate([z, filler]).reshape(-1, _LARGEST_BLOCK, m)
    local = jax.lax.map(lambda block: pairs.near_rows(block, k), blocks).reshape(-1, k)[:n]
    own = np.arange(n, dtype=np.int32)[:, None]
    rows = local + own - own % _LARGEST_BLOCK
    return jnp.where(rows < n, rows, own)


def largest(values: jax.Array, k: int) -> jax.Array:
    return jax.lax.top_k(values.astype(np.float32), k)[1]


def even_sample(is_marked: jax.Array, most: int) -> jax.Array:
    ranks = jnp.cumsum(is_marked, dtype=np.int32) - 1
    stride = jnp.maximum((ranks[-1] + most) // most, 1)
    slots = jnp.where(is_marked, ranks // stride, most)
    rows = np.arange(len(is_marked), dtype=np.int32)
    return jnp.full(most, -1, np.int32).at[slots].max(rows, mode="drop")


def body(f: jax.Array, counts: jax.Array) -> jax.Array:
    @straight_line
    def prune(state: tuple) -> tuple:
        n_passes, counts, (low, high), _ = state
        z = (f - low) / jnp.where(high > low, high - low, 1)
        traded = z + worst_rate(f.shape[1]) * z.sum(axis=1, keepdims=True)
        counts &= ~pairs.is_beaten(jnp.where(counts[:, None], traded, np.inf))
        new_low, new_high = masked_extent(f, counts)
        has_shrunk = jnp.any(new_high - new_low < SHRINKAGE * (high - low))
        return n_passes + 1, counts, (new_low, new_high), has_shrunk & (n_passes == 0)

    start = (np.int32(0), counts, masked_extent(f, counts), np.True_)
    return jax.lax.while_loop(lambda state: state[-1], prune, start)[1]


def even_places(z: jax.Array, count: jax.Array, n: int) -> jax.Array:
    m = z.shape[1]
    if m == 1:
        return jnp.broadcast_to(z[0], (n, 1))
    if m == 2 and n > 2:
        return spacing.along_curve(z, count, n)
    centres = take(z, spacing.farthest_first(z, count, _seeds(z), n))
    return spacing.lloyd(z, count, centres, n_fixed=m) if m == 3 else centres


def _seeds(z: jax.Array) -> jax.Array:
    """Mark the rows that every choice must hold: each objective's least."""
    index = np.arange(len(z), dtype=np.int32)[:, None]
    is_corner = index == corner_rows(z)
    if z.shape[1] <= 3:
        return is_corner.any(axis=1)
    # Most points then have some least value, so the points on the axes take their place.
    axes = jnp.argmax(z / (jnp.linalg.norm(z, axis=1, keepdims=True) + 1e-30), axis=0)
    is_covered = jnp.any(z[axes] < _NEAR_ZERO, axis=0)
    return jnp.any((index == axes) | (is_corner & ~is_covered), axis=1)
