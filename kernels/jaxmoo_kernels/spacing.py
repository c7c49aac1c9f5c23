"""Evenly spaced places on a front that a fixed number of points sample.

``z`` holds normalized objectives, and only its first ``count`` rows count.
"""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import straight_line
from jaxmoo_kernels.moves import take
from jaxmoo_kernels.pairs import nearest

_SPACING_ITERATIONS = 8  # of the fixed point at which each gap counts as one step
_GAP = 1.5  # in steps between the places: a longer way between two points is a gap
_LLOYD_STEPS = 10
_LLOYD_RATE = 0.7
_TINY = 1e-30


def along_curve(z: jax.Array, count: jax.Array, n: int) -> jax.Array:
    """Return ``n`` places at equal arc length along the pieces of a front of two objectives.

    A gap costs one step however wide it is, and each piece holds a whole number of steps, so both
    of its ends are among the places.

    >>> line = jnp.array([[0.0, 1.0], [1.0, 0.0], [0.5, 0.5], [9.0, 9.0]])
    >>> along_curve(line, 3, 2).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    chex.assert_shape(z, (None, 2))
    index = np.arange(len(z), dtype=np.int32)
    leftmost = jnp.where(index < count, -z[:, 0], -np.inf).astype(np.float32)
    order = jax.lax.top_k(leftmost, len(z))[1]
    z = take(z, take(order, jnp.minimum(index, count - 1)))
    steps = jnp.sqrt(jnp.sum((z[1:] - z[:-1]) ** 2, axis=1))

    def respace(_: jax.Array, spacing: jax.Array) -> jax.Array:
        return jnp.minimum(steps, spacing).sum() / (n - 1)

    endless = np.array(np.inf, steps.dtype)
    spacing = jax.lax.fori_loop(0, _SPACING_ITERATIONS + 1, respace, endless)
    return _interpolate_places(z, steps, spacing, n)


@straight_line
def _interpolate_places(z: jax.Array, steps: jax.Array, spacing: jax.Array, n: int) -> jax.Array:
    is_gap = steps > _GAP * spacing
    lengths = jnp.concatenate([np.zeros(1, z.dtype), jnp.cumsum(jnp.minimum(steps, spacing))])
    is_end = jnp.concatenate([np.ones(1, bool), is_gap]) | jnp.append(is_gap, True)
    # Each row has the length of the last end of a piece, and that end has the nearest place.
    knots = jax.lax.cummax(jnp.where(is_end, lengths, 0))
    ranks = jnp.round(knots / (lengths[-1] + _TINY) * (n - 1))
    row, share = _locate(ranks, np.arange(n, dtype=z.dtype))
    wanted = take(knots, row) * (1 - share) + take(knots, row + 1) * share
    row, share = _locate(lengths, wanted)
    share = jnp.where(take(is_gap, row), jnp.round(share), share)[:, None]
    return take(z, row) * (1 - share) + take(z, row + 1) * share


def _locate(ascending: jax.Array, values: jax.Array | np.ndarray) -> tuple[jax.Array, jax.Array]:
    """Return the interval that holds each value, and the value's share of the way through it."""
    row = jnp.sum(ascending[1:-1] <= values[:, None], axis=1, dtype=np.int32)
    start, stop = take(ascending, row), take(ascending, row + 1)
    return row, jnp.clip((values - start) / (stop - start + _TINY), 0, 1)


def farthest_first(z: jax.Array, count: jax.Array, is_seed: jax.Array, n: int) -> jax.Array:
    """Return ``n`` rows: the seeds, and then always the row farthest from those chosen.

    Once all rows are chosen, they repeat in turn.
    """
    chex.assert_shape(is_seed, (len(z),))
    columns = jnp.asarray(z.T, np.float32)

    def choose(distance: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        row = jnp.argmax(jnp.where(is_seed & (distance > 0), np.inf, distance)).astype(np.int32)
        to_row = jnp.sum((columns - columns[:, row, None]) ** 2, axis=0)
        return jnp.minimum(distance, to_row), row

    unreached = jnp.where(np.arange(len(z)) < count, np.float32(1e30), np.float32(-1))
    rows = jax.lax.scan(choose, unreached, length=n)[1]
    return take(rows, np.arange(n, dtype=np.int32) % count)


def lloyd(z: jax.Array, count: jax.Array, centres: jax.Array, n_fixed: int) -> jax.Array:
    """Even out the ``centres`` by Lloyd's iteration; the first ``n_fixed`` stay in place.

    Far points pull harder than near ones, which closes holes.
    """
    chex.assert_equal_shape_suffix([z, centres], 1)
    index = np.arange(len(centres), dtype=np.int32)[:, None]

    def step(_: jax.Array, centres: jax.Array) -> jax.Array:
        owner = nearest(z, centres)
        offsets = z - take(centres, owner)
        weights = jnp.where(np.arange(len(z)) < count, jnp.sum(offsets**2, axis=1), 0)
        # A product, since a GPU adds up a scatter in no fixed order.
        shares = jnp.where(owner == index, weights, 0)
        sums = jnp.matmul(shares, jnp.insert(offsets, 0, 1, axis=1), precision="highest")
        pull = sums[:, 1:] / (sums[:, :1] + _TINY)
        return jnp.where(index < n_fixed, centres, centres + _LLOYD_RATE * pull)

    return jax.lax.fori_loop(0, _LLOYD_STEPS, step, centres)
