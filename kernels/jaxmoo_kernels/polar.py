"""The volume of a union of boxes in the unit cube, measured exactly along rays from the origin.

A ray leaves the cube at a point ``x`` of one of its ``m`` far faces. The boxes hold the ray up to
``s * x``, with ``s = max(min(gains / x, axis=1))``, and the volume is the mean of ``s**m`` over the
faces (the polar form of Deng and Zhang 2019). Each face gets the same number of Sobol' points.

In logarithms the quotient is a difference, and on a grid it is one of 16-bit integers, which a
processor takes 16 or 32 at a time. A coordinate's *depth* is ``-log(coordinate) / step``. Each
replicate rounds the depths up or down at random, so that the grid leaves no bias.
"""

from functools import lru_cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.lattice import random_shift, unit_interval
from jaxmoo_kernels.moves import take
from jaxmoo_kernels.replicates import Average, Effort, average

_DEEPEST = np.iinfo(np.int16).max
_DEEPEST_POINT = _DEEPEST - 2  # which leaves room for rounding
_LEAST_LOG_RANGE = 1e-3  # of the grid; a finer one would be lost in float32
_LONGEST_REPLICATE = 2**17  # rays over all faces; the table of Sobol' points grows with it
_CHUNK = 16  # boxes that a CPU takes at once, so that their depths stay in its first cache


class Tilt(NamedTuple):
    """A density on each face that favours small coordinates, where the region has few large ones.

    In each free coordinate it is ``sqrt(1 + c) / (1 + c * x**2) ** 1.5``. That is close to a half
    normal, which is the best density for a ball, and its mean and quantiles have closed forms.
    """

    c: jax.Array  # (m,); 0 is uniform

    @classmethod
    def with_means(cls, means: jax.Array) -> "Tilt":
        return cls((1 / means - 1) ** 2 - 1)

    def sample(self, u: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Map ``(..., m, samples)`` uniform numbers to coordinates, and one over their density."""
        c = self.c[:, None]
        shrink = jax.lax.rsqrt(1 + c * (1 - u**2))
        return u * shrink, (1 + c) * shrink**3

    def log_densities(self, x: jax.Array) -> jax.Array:
        c = self.c[:, None]
        return 0.5 * jnp.log1p(c) - 1.5 * jnp.log1p(c * x**2)


class _Candidates(NamedTuple):
    """For each face, the boxes that may be the last to hold one of its rays."""

    rows: jax.Array  # (m, n); the first ``counts`` of each face matter
    counts: jax.Array  # (m,)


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
        size: About how many rays to measure at once.
        gains: ``(n, m)`` float32 in [0, 1], with ``n`` a multiple of 16. A row with a 0 is no box.
        floors: ``(r, m)``. A single floor must be the origin.
        tilt: The density of the rays on each face.
        peak: The largest weighted value of one ray, over the volume.
        seed: Two uint32 words.
        effort: When to stop.
    """
    m = gains.shape[1]
    per_face = _power_of_two_below(size // m)
    most_blocks = _power_of_two_below(_LONGEST_REPLICATE // (m * per_face))
    sobol = jnp.asarray(_sobol_words(max(m - 1, 1), most_blocks, per_face))

    is_box = jnp.all(gains > 0, axis=1, keepdims=True)
    log_gains = jnp.log(gains)
    log_range = jnp.max(-log_gains, where=is_box, initial=_LEAST_LOG_RANGE)
    step = log_range / _DEEPEST_POINT
    box_depths = jnp.where(is_box, -log_gains / step, np.float32(_DEEPEST))
    floor_depths = -jnp.log(floors) / step
    candidates = _candidates(box_depths)
    # A cell of the grid belongs to the first face on which its depth is least.
    first_share = jnp.expm1(-step) / jnp.expm1(-m * step)
    face_shares = first_share * jnp.exp(-step * np.arange(m, dtype=np.float32)[:, None])

    def draw(number: jax.Array, n_blocks: jax.Array) -> jax.Array:
        words = random_shift(seed, number + 1, m * (m + 1)).reshape(m + 1, m)
        # Where a uniform sample of the cube lies within its cell, in each coordinate.
        phase = -jnp.log1p(unit_interval(words[0]) * jnp.expm1(-step)) / step
        boxes = _as_int16(jnp.ceil(box_depths - phase))
        rounded_floors = jnp.ceil(floor_depths - phase)

        def add_block(block: jax.Array, total: jax.Array) -> jax.Array:
            rays, weights = _rays(sobol[block], words[1:], tilt, step)
            entries = jax.lax.platform_dependent(
                boxes,
                _as_int16(rays),
                cpu=partial(_entries_in_chunks, candidates),
                default=_entries_at_once,
            )
            volumes = jnp.exp(-m * step * entries)
            if len(floors) > 1:
                exits = jnp.min(rounded_floors[:, None, :, None] - rays, axis=2).max(axis=0)
                volumes = jnp.maximum(volumes - jnp.exp(-m * step * exits), 0)
            return total + volumes * weights

        total = jax.lax.fori_loop(0, n_blocks, add_block, jnp.zeros((m, per_face), np.float32))
        return jnp.sum(face_shares * total) / (per_face * n_blocks).astype(np.float32)

    return average(
        draw, effort, block_size=m * per_face, most_blocks=most_blocks, peak=peak, jump=step
    )


def _power_of_two_below(number: int) -> int:
    return 1 << (max(number, 1).bit_length() - 1)


@lru_cache(maxsize=16)
def _sobol_words(d: int, n_blocks: int, size: int) -> np.ndarray:
    """Return the first Sobol' points as ``(n_blocks, d, size)`` uint32, with one fixed scramble."""
    from scipy.stats import qmc  # which is slow to import

    points = qmc.Sobol(d, bits=32, seed=0).random(n_blocks * size)
    words = np.ldexp(points, 32).astype(np.uint32)
    return words.reshape(n_blocks, size, d).swapaxes(1, 2)


def _candidates(depths: jax.Array) -> _Candidates:
    """Leave out of each face the boxes that end before the largest cube within any box does."""
    cube_depth = depths.max(axis=1).min()
    by_face = depths.T
    matters = by_face <= cube_depth + 1  # rounding may make up for one step
    return _Candidates(jnp.argsort(~matters, axis=1), matters.sum(axis=1, dtype=np.int32))


def _rays(
    sobol: jax.Array, shifts: jax.Array, tilt: Tilt, step: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Return the rays' whole depths as ``(faces, m, size)``, and their ``(faces, size)`` weights.

    ``sobol`` is ``(m - 1, size)``, and each face has a digital shift of its own.
    """
    face, axis = np.indices(shifts.shape)
    is_free = (axis != face)[..., None]
    sobol_row = np.minimum(axis - (axis > face), len(sobol) - 1)
    x, factors = tilt.sample(unit_interval(take(sobol, sobol_row) ^ shifts[..., None]))
    depths = jnp.floor(jnp.abs(jnp.log(x)) * (1 / step)) + (axis < face)[..., None]
    factors = jnp.where(is_free, factors, 1)
    return jnp.where(is_free, depths, 0), reduce(jnp.multiply, jnp.unstack(factors, axis=1))


def _as_int16(depths: jax.Array) -> jax.Array:
    """A ray that is cut off at the deepest level is still deeper than any box."""
    return jnp.clip(depths, 0, _DEEPEST).astype(np.int16)


def _entry_depths(boxes: jax.Array, rays: jax.Array) -> jax.Array:
    """Return the depth at which each of ``(m, size)`` rays enters each of ``(n, m)`` boxes."""
    return reduce(jax.lax.max, (boxes[:, j, None] - rays[j] for j in range(len(rays))))


def _entries_at_once(boxes: jax.Array, rays: jax.Array) -> jax.Array:
    """Return the depth at which each ray first enters a box, in one pass for an accelerator."""
    return jax.vmap(_entry_depths, (None, 0))(boxes, rays).min(axis=1)


def _entries_in_chunks(candidates: _Candidates, boxes: jax.Array, rays: jax.Array) -> jax.Array:
    """The same for a CPU, where XLA vectorizes a running minimum but not a reduction."""

    def on_face(face: tuple[_Candidates, jax.Array]) -> jax.Array:
        (rows, count), rays = face
        chunks = take(boxes, rows).reshape(-1, _CHUNK, boxes.shape[1])

        def lower(chunk: jax.Array, least: jax.Array) -> jax.Array:
            return jax.lax.min(least, _entry_depths(chunks[chunk], rays))

        start = jnp.full((_CHUNK, rays.shape[1]), _DEEPEST, np.int16)
        least = jax.lax.fori_loop(0, (count + _CHUNK - 1) // _CHUNK, lower, start)
        return reduce(jax.lax.min, jnp.unstack(least))

    return jax.lax.map(on_face, (candidates, rays))
