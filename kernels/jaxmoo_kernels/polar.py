"""The volume of a union of boxes in the unit cube, measured exactly along rays from the origin.

A ray leaves the cube at a point ``x`` of one of its ``m`` far faces. The boxes hold the ray up to
``s * x``, with ``s = max(min(gains / x, axis=1))``, and the volume is the mean of ``s**m`` over the
faces (the polar form of Deng and Zhang 2019).

One sample of the cube gives a ray on every face: for face ``k``, its coordinate ``k`` is set to 1.
That can only lower a quotient, so a box holds this ray up to ``min(gains[k], min(gains / x))``. The
inner minimum is the same for all faces, and ``m`` rays cost only twice as much as one.

In logarithms the quotient is a difference, and on a grid it is one of 16-bit integers, which a
processor takes 16 or 32 at a time. A coordinate's *depth* is ``-log(coordinate) / step``. Each
replicate rounds the depths up or down at random, so that the grid leaves no bias.
"""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.lattice import first_point, random_shift, shifted_multiples, unit_interval
from jaxmoo_kernels.noise import Array
from jaxmoo_kernels.replicates import Average, Effort, average

_DEEPEST = np.iinfo(np.int16).max
_DEEPEST_POINT = _DEEPEST - 2  # which leaves room for rounding
_LEAST_LOG_RANGE = 1e-3  # of the grid; a finer one would be lost in float32
_LONGEST_REPLICATE = 2**17  # rays over all faces; the search for its lattice grows with it
_CHUNK = 16  # boxes that a CPU takes at once, so that their depths stay in its first cache


class Tilt(NamedTuple):
    """A density on each face that favours small coordinates, where the region has few large ones.

    In each free coordinate it is ``sqrt(1 + c) / (1 + c * x**2) ** 1.5``. That is close to a half
    normal, which is the best density for a ball, and its mean and quantiles have closed forms.
    """

    c: Array  # (m,); 0 is uniform

    @classmethod
    def with_means(cls, means: Array) -> "Tilt":
        """Return the density under which the coordinates have these means, of at most 1/2."""
        return cls((1 / means - 1) ** 2 - 1)

    def sample(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Map ``(m, samples)`` uniform numbers to coordinates, and one over their density."""
        c = self.c[:, None]
        shrink = jax.lax.rsqrt(1 + c * (1 - u**2))
        return u * shrink, (1 + c) * shrink**3

    def log_densities(self, x: Array) -> Array:
        """Return the log density of each of ``(m, samples)`` coordinates, in NumPy or in JAX."""
        xp = x.__array_namespace__()
        c = self.c[:, None]
        return 0.5 * xp.log1p(c) - 1.5 * xp.log1p(c * x**2)


def polar_volume(
    size: int,
    gains: jax.Array,
    floors: jax.Array,
    tilt: Tilt,
    peak: jax.Array,
    seed: jax.Array,
    effort: Effort,
) -> Average:
    """Estimate the volume of the boxes from each of the ``floors`` to each of the ``gains``.

    Args:
        size: How many samples to measure at once, a power of two.
        gains: ``(n, m)`` float32 in [0, 1], with ``n`` a multiple of 32. A row with a 0 is no box.
        floors: ``(r, m)``. A single floor must be the origin.
        tilt: The density of the rays on each face.
        peak: The largest weighted value of one ray, over the volume.
        seed: Two uint32 words.
        effort: When to stop.
    """
    m = gains.shape[1]
    n_lengths = max(_LONGEST_REPLICATE // (m * size), 1).bit_length()
    # Row i is the lattice for a replicate of 2**i blocks.
    lattices = jnp.asarray(np.stack([first_point(size << i, m) for i in range(n_lengths)]))

    is_box = jnp.all(gains > 0, axis=1, keepdims=True)
    n_rows = jnp.max(np.arange(1, len(gains) + 1, dtype=np.int32) * is_box[:, 0])  # before padding
    log_gains = jnp.log(gains)
    log_range = jnp.max(-log_gains, where=is_box, initial=_LEAST_LOG_RANGE)
    step = log_range / _DEEPEST_POINT
    box_depths = jnp.where(is_box, -log_gains / step, np.float32(_DEEPEST))
    floor_depths = -jnp.log(floors) / step
    # The cube's share that the cells along one face's rays fill; on a fine grid it is 1 / m.
    face_share = jnp.expm1(-step) / jnp.expm1(-m * step)

    def draw(number: jax.Array, n_blocks: jax.Array) -> jax.Array:
        words = random_shift(seed, number + 1, 2 * m + 1)
        shift, rounding, sharing = words[:m], unit_interval(words[m:-1]), unit_interval(words[-1])
        lattice = lattices[31 - jax.lax.clz(n_blocks)]
        # Where a uniform sample of the cube lies within its cell, in each coordinate.
        phase = -jnp.log1p(rounding * jnp.expm1(-step)) / step
        boxes = _as_int16(jnp.ceil(box_depths - phase))
        rounded_floors = jnp.ceil(floor_depths - phase)
        # A cell on an edge of the cube lies on t faces, and each may count 1 / t of it. That is the
        # mean of sharing ** (t - 1), so each free coordinate keeps only that share of its top cell.
        log_side = jnp.log1p((1 - sharing) * jnp.expm1(-step))

        def add_block(block: jax.Array, total: jax.Array) -> jax.Array:
            multiples = (block * size).astype(np.uint32) + jax.lax.iota(np.uint32, size)
            uniforms = unit_interval(shifted_multiples(lattice, multiples, shift))
            x, factors = tilt.sample(uniforms)
            samples = jnp.floor(jnp.abs(jnp.log(x) + log_side) * (1 / step))
            weights = reduce(jnp.multiply, jnp.unstack(factors)) / factors  # of each face's ray
            entries = jax.lax.platform_dependent(
                boxes, n_rows, _as_int16(samples), cpu=_entries_in_chunks, default=_entries_at_once
            )
            volumes = jnp.exp(-m * step * entries)
            if len(floors) > 1:
                below_floors = jnp.exp(-m * step * _exits(rounded_floors, samples))
                volumes = jnp.maximum(volumes - below_floors, 0)
            return total + volumes * weights

        total = jax.lax.fori_loop(0, n_blocks, add_block, jnp.zeros((m, size), np.float32))
        face_area = jnp.exp((m - 1) * log_side)
        return face_share * face_area * total.sum() / (size * n_blocks).astype(np.float32)

    most_blocks = 2 ** (n_lengths - 1)
    one_ray = peak / m  # a sample is the mean of m rays
    return average(draw, effort, block_size=size, most_blocks=most_blocks, peak=one_ray, jump=step)


def _as_int16(depths: jax.Array) -> jax.Array:
    """A ray that is cut off at the deepest level is still deeper than any box."""
    return jnp.clip(depths, 0, _DEEPEST).astype(np.int16)


def _shared_depths(boxes: jax.Array, samples: jax.Array) -> jax.Array:
    """Return the ``(n, size)`` depths at which the lines through the samples enter the boxes."""
    return reduce(jax.lax.max, (boxes[:, j, None] - samples[j] for j in range(len(samples))))


def _entries_at_once(boxes: jax.Array, n_rows: jax.Array, samples: jax.Array) -> jax.Array:
    """Return the ``(m, size)`` depths at which the rays first enter a box, for an accelerator."""
    return jnp.maximum(boxes[:, :, None], _shared_depths(boxes, samples)[:, None]).min(axis=0)


def _entries_in_chunks(boxes: jax.Array, n_rows: jax.Array, samples: jax.Array) -> jax.Array:
    """The same for a CPU, where XLA vectorizes a running minimum but not a reduction."""
    chunks = boxes.reshape(-1, _CHUNK, boxes.shape[1])

    def lower(number: jax.Array, least: jax.Array) -> jax.Array:
        chunk = chunks[number]
        shared = _shared_depths(chunk, samples)
        for row in range(_CHUNK):
            least = jnp.minimum(least, jnp.maximum(chunk[row, :, None], shared[row]))
        return least

    n_chunks = (n_rows + _CHUNK - 1) // _CHUNK
    return jax.lax.fori_loop(0, n_chunks, lower, jnp.full(samples.shape, _DEEPEST, np.int16))


def _exits(floors: jax.Array, samples: jax.Array) -> jax.Array:
    """Return the ``(m, size)`` depths at which the rays pass under the last of the floors."""
    gaps = floors[:, :, None] - samples  # (r, m, size)
    is_least = np.arange(len(samples))[:, None] == gaps.argmin(axis=1, keepdims=True)
    least = gaps.min(axis=1, keepdims=True)
    second = jnp.where(is_least, np.inf, gaps).min(axis=1, keepdims=True)
    over_free_coordinates = jnp.where(is_least, second, least)
    return jnp.minimum(floors[:, :, None], over_free_coordinates).max(axis=0)
