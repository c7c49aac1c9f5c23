"""Dominance and distances between all pairs of two small sets of points.

Each function is one fused pass with no sort and no stored matrix, which suits a few thousand
points on a CPU and on a GPU alike. Points are rows, and all objectives are minimized.
"""

from functools import reduce

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import straight_line

FAR = np.float32(1e6)  # a coordinate that takes a row out of every search for the nearest

_Columns = list[jax.Array]


def _least(keys: jax.Array) -> jax.Array:
    """Return the minimum over the last axis of int32 keys.

    On a CPU, XLA stores the operand of a plain ``min`` and does not vectorize it. It does neither
    to a reduction of two operands, which is about five times quicker here.
    """
    largest = np.int32(np.iinfo(np.int32).max)

    def both(a: tuple, b: tuple) -> tuple:
        return jax.lax.min(a[0], b[0]), jax.lax.max(a[1], b[1])

    least, most = jax.lax.reduce((keys, keys), (largest, np.int32(0)), both, (keys.ndim - 1,))
    return jax.lax.min(least, most)  # an unused output would be dropped


def _any(flags: jax.Array) -> jax.Array:
    return _least((~flags).astype(np.int32)) == 0


def _as_keys(distances: jax.Array) -> jax.Array:
    """Floats that are not negative are in the order of their bits."""
    return jax.lax.bitcast_convert_type(distances.astype(np.float32), np.int32)


def _least_distance(distances: jax.Array) -> jax.Array:
    return jax.lax.bitcast_convert_type(_least(_as_keys(distances)), np.float32)


def _nearest_column(distances: jax.Array) -> jax.Array:
    """Return the ``argmin`` over the last axis, by keys whose last bits hold the column."""
    n = distances.shape[-1]
    mask = np.int32(2 ** n.bit_length() - 1)
    return _least(_as_keys(distances) & ~mask | jnp.arange(n, dtype=np.int32)) & mask


def _crossed(queries: jax.Array, points: jax.Array) -> tuple[_Columns, _Columns]:
    """Return both sets' coordinates, shaped to broadcast to ``(queries, ..., points)``."""
    chex.assert_rank(queries, 2)
    chex.assert_equal_shape_suffix([queries, points], 1)
    # The barrier keeps the transposes apart, so that the pass reads contiguous memory.
    left, right = jax.lax.optimization_barrier((queries.T, jnp.moveaxis(points, -1, 0)))
    left = left.reshape(*left.shape, *(1,) * (points.ndim - 1))
    return jnp.unstack(left), jnp.unstack(right)  # type: ignore[return-value]


def _squared_distances(queries: jax.Array, points: jax.Array) -> jax.Array:
    left, right = _crossed(queries.astype(np.float32), points.astype(np.float32))
    return reduce(jnp.add, ((a - b) ** 2 for a, b in zip(left, right, strict=True)))


def _comparisons(queries: jax.Array, points: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Tell for each pair whether the point is nowhere worse, and whether it is somewhere better."""
    pairs = list(zip(*_crossed(queries, points), strict=True))
    is_no_worse = reduce(jnp.logical_and, (point <= query for query, point in pairs))
    is_better = reduce(jnp.logical_or, (point < query for query, point in pairs))
    return is_no_worse, is_better


def _is_earlier(n: int) -> jax.Array:
    index = jnp.arange(n, dtype=np.int32)
    return index < index[:, None]


@straight_line
def is_dominated(queries: jax.Array, points: jax.Array) -> jax.Array:
    """Mark the queries that some point dominates.

    >>> is_dominated(jnp.array([[1.0, 2.0], [1.0, 1.0], [0.0, 3.0]]), jnp.ones((1, 2))).tolist()
    [True, False, False]
    """
    is_no_worse, is_better = _comparisons(queries, points)
    return _any(is_no_worse & is_better)


@straight_line
def is_beaten(f: jax.Array) -> jax.Array:
    """Mark the rows that another dominates, or equals while coming sooner."""
    is_no_worse, is_better = _comparisons(f, f)
    return _any(is_no_worse & (is_better | _is_earlier(len(f))))


@straight_line
def squared_distance(queries: jax.Array, points: jax.Array) -> jax.Array:
    """Return the squared distance from each query to its nearest point."""
    return _least_distance(_squared_distances(queries, points))


@straight_line
def squared_distance_to_earlier(z: jax.Array) -> jax.Array:
    """Return the squared distance from each row to the nearest row before it; the first has inf.

    The rows with the largest values are spread evenly, as in Matérn's hard-core thinning.
    """
    is_earlier = _is_earlier(len(z))
    return _least_distance(jnp.where(is_earlier, _squared_distances(z, z), np.inf))


@straight_line
def nearest(queries: jax.Array, points: jax.Array) -> jax.Array:
    """Return the row of each query's nearest point, or of one that is within 0.1% as near."""
    return _nearest_column(_squared_distances(queries, points))


@straight_line
def near_rows(z: jax.Array, k: int) -> jax.Array:
    """Return ``k`` rows near each row of ``z``, itself among them.

    They are the nearest in each class of rows modulo ``k``. That takes one pass, where the true
    ``k`` nearest would take a sort.
    """
    n, m = z.shape
    padded = jnp.concatenate([z, jnp.full((-n % k, m), FAR, z.dtype)])
    by_class = padded.reshape(-1, k, m).swapaxes(0, 1)
    classes, own = np.arange(k, dtype=np.int32), np.arange(n, dtype=np.int32)[:, None]
    rows = _nearest_column(_squared_distances(z, by_class)) * k + classes
    return jnp.where((own % k == classes) | (rows >= n), own, rows)
