"""Evenly spaced targets on a front that a fixed number of points sample."""

import chex
import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import straight_line
from jaxmoo_kernels.moves import take
from jaxmoo_kernels.pairs import nearest

_SPACING_ITERATIONS = 8  # of the fixed point at which each gap counts as one step
_GAP = 1.5  # in steps between the targets: a longer way between two points is a gap
_LLOYD_STEPS = 10
_LLOYD_RATE = 0.7  # the share of the way to its cell's weighted mean that a centre goes in a step
_TINY = 1e-30  # keeps a denominator from zero
_UNREACHED = np.float32(1e30)  # a row's distance before any is chosen; a seed's infinity beats it
_NEVER_CHOSEN = np.float32(-1)  # the distance of a row that does not count


def along_curve(z: jax.Array, count: jax.Array, n: int) -> jax.Array:
    """Return targets at equal arc length along the pieces of a front of two objectives.

    A gap costs one step however wide it is. Each piece holds a whole number of steps, so both of
    its ends are among the targets.

    Args:
        z: Rows of two normalized objectives.
        count: Only so many first rows count.
        n: The number of targets.

    >>> line = jnp.array([[0.0, 1.0], [1.0, 0.0], [0.5, 0.5], [9.0, 9.0]])
    >>> along_curve(line, 3, 2).tolist()
    [[0.0, 1.0], [1.0, 0.0]]
    """
    chex.assert_shape(z, (None, 2))
    index = np.arange(len(z), dtype=np.int32)
    # Sort by the first objective. The rows that do not count become copies of the last that does.
    descending_key = jnp.where(index < count, -z[:, 0], -np.inf).astype(np.float32)
    _, order = jax.lax.top_k(descending_key, len(z))
    order = take(order, jnp.minimum(index, count - 1))
    z = take(z, order)
    segments = jnp.sqrt(jnp.sum((z[1:] - z[:-1]) ** 2, axis=1))

    def respace(_: jax.Array, spacing: jax.Array) -> jax.Array:
        return jnp.minimum(segments, spacing).sum() / (n - 1)

    # From infinity, one more iteration gives the first guess: the whole length over the steps.
    infinity = np.array(np.inf, segments.dtype)
    spacing = jax.lax.fori_loop(0, _SPACING_ITERATIONS + 1, respace, infinity)
    return _interpolate_targets(z, segments, spacing, n)


@straight_line
def _interpolate_targets(
    z: jax.Array, segments: jax.Array, spacing: jax.Array, n: int
) -> jax.Array:
    """Place ``n`` targets on the sorted rows ``z``, whose neighbours lie ``segments`` apart."""
    is_gap = segments > _GAP * spacing
    arc = jnp.concatenate([np.zeros(1, z.dtype), jnp.cumsum(jnp.minimum(segments, spacing))])
    starts_piece = jnp.concatenate([np.ones(1, bool), is_gap])
    ends_piece = jnp.append(is_gap, True)

    # The ends of the pieces are knots, and each takes the target that is nearest to it. A row
    # inside a piece repeats the knot before it, which keeps the shapes fixed.
    knots = jax.lax.cummax(jnp.where(starts_piece | ends_piece, arc, 0))
    knot_targets = jnp.round(knots / (arc[-1] + _TINY) * (n - 1))

    # The other targets divide the arc between two knots evenly.
    row, share = _locate(knot_targets, np.arange(n, dtype=z.dtype))
    target_arc = take(knots, row) * (1 - share) + take(knots, row + 1) * share

    # A target that falls in a gap goes to its nearer side.
    row, share = _locate(arc, target_arc)
    share = jnp.where(take(is_gap, row), jnp.round(share), share)[:, None]
    return take(z, row) * (1 - share) + take(z, row + 1) * share


def _locate(ascending: jax.Array, values: jax.Array | np.ndarray) -> tuple[jax.Array, jax.Array]:
    """Return the interval that holds each value, and the value's share of the way through it."""
    row = jnp.sum(ascending[1:-1] <= values[:, None], axis=1, dtype=np.int32)
    start = take(ascending, row)
    stop = take(ascending, row + 1)
    return row, jnp.clip((values - start) / (stop - start + _TINY), 0, 1)


def farthest_first(z: jax.Array, count: jax.Array, is_seed: jax.Array, n: int) -> jax.Array:
    """Return the indices of the seeds, and then always of the row farthest from those chosen.

    Args:
        z: Rows of normalized objectives.
        count: Only so many first rows count.
        is_seed: The rows that are chosen first.
        n: The number of indices. Once all rows are chosen, they repeat in turn.
    """
    chex.assert_shape(is_seed, (len(z),))
    columns = jnp.asarray(z.T, np.float32)

    def choose(squared_distance: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        is_waiting_seed = is_seed & (squared_distance > 0)
        priority = jnp.where(is_waiting_seed, np.inf, squared_distance)
        row = jnp.argmax(priority).astype(np.int32)
        to_row = jnp.sum((columns - columns[:, row, None]) ** 2, axis=0)
        return jnp.minimum(squared_distance, to_row), row

    start = jnp.where(np.arange(len(z)) < count, _UNREACHED, _NEVER_CHOSEN)
    _, rows = jax.lax.scan(choose, start, length=n)
    return take(rows, np.arange(n, dtype=np.int32) % count)


def lloyd(z: jax.Array, count: jax.Array, centres: jax.Array, n_fixed: int) -> jax.Array:
    """Even out centres by Lloyd's iteration.

    Each row is weighted by its squared distance from its centre, which closes holes.

    Args:
        z: Rows of normalized objectives.
        count: Only so many first rows count.
        centres: Where the centres start.
        n_fixed: So many first centres stay in place.
    """
    chex.assert_equal_shape_suffix([z, centres], 1)
    index = np.arange(len(centres), dtype=np.int32)[:, None]

    def step(_: jax.Array, centres: jax.Array) -> jax.Array:
        owner = nearest(z, centres)
        offsets = z - take(centres, owner)
        weights = jnp.where(np.arange(len(z)) < count, jnp.sum(offsets**2, axis=1), 0)
        # The cells are summed by a product, since a GPU adds up a scatter in no fixed order.
        # A leading column of ones gives each cell's total weight.
        weights_by_cell = jnp.where(owner == index, weights, 0)
        ones_and_offsets = jnp.insert(offsets, 0, 1, axis=1)
        sums = jnp.matmul(weights_by_cell, ones_and_offsets, precision="highest")
        mean_offset = sums[:, 1:] / (sums[:, :1] + _TINY)
        return jnp.where(index < n_fixed, centres, centres + _LLOYD_RATE * mean_offset)

    return jax.lax.fori_loop(0, _LLOYD_STEPS, step, centres)
