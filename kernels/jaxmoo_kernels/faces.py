"""The gradient of a union of boxes, and its exact area in two dimensions.

Each box lies between the origin and a row of ``gains``. Raising one coordinate of a row moves one
face of its box, so the derivative of the volume is the part of that face that no other box covers.
Of equal coordinates the first row's counts as the larger, which gives one valid subgradient.
"""

from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.lattice import lattice_words, random_shift, unit_interval

_SWEPT = 2  # dimensions of a face that are measured exactly; the others are sampled


def area(gains: jax.Array) -> jax.Array:
    """Return the area of ``(n, 2)`` boxes, as a sum that JAX can differentiate.

    >>> float(area(jnp.array([[3.0, 2.0], [1.0, 5.0], [1.0, 1.0]])))
    9.0
    """
    gains = jnp.pad(gains, ((0, 1), (0, 0)))  # a box of no size, which is sorted last
    widths, heights = gains[jnp.lexsort(-jax.lax.stop_gradient(gains).T[::-1])].T
    fixed = jax.lax.stop_gradient(heights)
    is_step = fixed > jnp.append(0, jax.lax.cummax(fixed)[:-1])
    latest_step = jax.lax.cummax(jnp.where(is_step, np.arange(len(gains)), -1))
    below = jnp.append(heights, 0)[jnp.append(-1, latest_step[:-1])]
    return jnp.sum(jnp.where(is_step, widths * (heights - below), 0))


@partial(jax.jit, static_argnames="size")
def log_slopes(gains: jax.Array, seed: jax.Array, size: int) -> jax.Array:
    """Return the log of the volume's derivative in each of the ``(n, m)`` gains.

    It is exact up to three dimensions. Beyond, each face gets ``size`` samples, a power of two.
    """
    n, m = gains.shape
    gains = jnp.pad(gains, ((0, 0), (0, max(_SWEPT + 1 - m, 0))), constant_values=1)
    n_sampled = gains.shape[1] - _SWEPT - 1

    def along(axis: jax.Array) -> jax.Array:
        rolled = jnp.roll(gains, -axis, axis=1)
        samples = jnp.ones((0, 1), np.float32)
        if n_sampled:
            samples = unit_interval(lattice_words(random_shift(seed, axis, n_sampled), size))
        uncovered = _uncovered_shares(rolled, samples).mean(axis=1)
        return jnp.log(uncovered) + jnp.log(rolled[:, 1:]).sum(axis=1)

    slopes = jax.lax.map(along, jnp.arange(m)).T.reshape(n, m)
    return jnp.where(jnp.all(gains > 0, axis=1, keepdims=True), slopes, -np.inf)


def _uncovered_shares(gains: jax.Array, samples: jax.Array) -> jax.Array:
    """Return how much of each slice of each box's first face is free, as ``(n, samples)``.

    A slice spans coordinates 1 and 2, at the ``samples``' shares of the further coordinates. The
    other boxes are laid over it from the widest to the narrowest.
    """
    depths, widths = gains[:, :2].T
    rows = jnp.arange(len(gains))

    def lay(carry: tuple, other: jax.Array) -> tuple[tuple, None]:
        covered_height, free = carry
        is_ahead = (depths[other] > depths) | ((depths[other] == depths) & (other < rows))
        reach = gains[other] / gains  # as shares of each box's own sides
        holds = (reach[:, 3 + j, None] >= shares for j, shares in enumerate(samples))
        covers = reduce(jnp.logical_and, holds, is_ahead[:, None])
        height = jnp.maximum(covered_height, jnp.where(covers, jnp.minimum(reach[:, 2:3], 1), 0))
        return (height, free + jnp.maximum(1 - reach[:, 1:2], 0) * (height - covered_height)), None

    zeros = jnp.zeros((len(gains), samples.shape[1]), gains.dtype)
    (covered_height, free), _ = jax.lax.scan(lay, (zeros, zeros), jnp.argsort(-widths))
    return free + (1 - covered_height)
