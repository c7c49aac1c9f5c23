"""The mean and the standard error of independent replicates of a randomized quasi-random rule."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

REPLICATES = 32  # the fewest from which a standard error is taken
_ROUNDING = 2.0**-22  # the relative error that float32 leaves, however many samples are drawn


class Effort(NamedTuple):
    """Sampling goes on to ``least`` samples, and then to ``most`` or until ``rtol`` is met."""

    least: jax.Array
    most: jax.Array
    rtol: jax.Array


class Average(NamedTuple):
    mean: jax.Array
    relative_error: jax.Array
    n_samples: jax.Array


class _Sums(NamedTuple):
    n_replicates: jax.Array
    n_blocks: jax.Array
    first: jax.Array  # the first replicate's value; sums about it keep their digits
    # Of w * d, w * w, w * w * d and w * w * d * d, for a replicate of w blocks and value first + d.
    moments: jax.Array


def average(
    draw: Callable[[jax.Array, jax.Array], jax.Array],
    effort: Effort,
    *,
    block_size: int,
    most_blocks: int = 1,
    peak: jax.Array | float = 1.0,
    jump: jax.Array | float = 0.0,
) -> Average:
    """Average replicates, weighted by their lengths.

    A longer quasi-random rule gains more over plain sampling. So each replicate is as long as
    leaves it at most a 32nd of the samples that are certain to be drawn.

    Args:
        draw: Returns one replicate's estimate, given its number and its length in blocks, which is
            a power of two.
        effort: When to stop. If ``most`` is 0, nothing is drawn.
        block_size: The samples in one block.
        most_blocks: The length of the longest replicate, a power of two.
        peak: The largest value of one sample, over the mean. A part of the domain that no sample
            has met shows in no variance, so the error includes one such sample's worth.
        jump: Likewise, the share by which one rare event may change a whole replicate.
    """

    def summary(sums: _Sums) -> Average:
        n_samples = sums.n_blocks * block_size
        w = sums.n_blocks.astype(np.float32)
        wd, ww, wwd, wwdd = sums.moments
        offset = wd / w
        mean = sums.first + offset
        squares = wwdd - 2 * offset * wwd + offset**2 * ww
        variance = jnp.maximum(squares, 0) / (w**2 - ww)
        unseen = peak / n_samples.astype(np.float32) + jump / sums.n_replicates.astype(np.float32)
        error = jnp.sqrt(variance / mean**2 + unseen**2 + _ROUNDING**2)
        return Average(mean, jnp.where(mean > 0, error, np.float32(1)), n_samples)

    def is_unfinished(sums: _Sums) -> jax.Array:
        _, error, n_samples = summary(sums)
        is_short = (sums.n_replicates < REPLICATES) | (n_samples < effort.least)
        is_rough = (error > effort.rtol) & (n_samples < effort.most)
        return (effort.most > 0) & (is_short | is_rough)

    def add_replicate(sums: _Sums) -> _Sums:
        certain_blocks = jnp.maximum(sums.n_blocks, effort.least // block_size)
        n_blocks = _power_of_two_below(jnp.clip(certain_blocks // REPLICATES, 1, most_blocks))
        value = draw(sums.n_replicates, n_blocks)
        first = jnp.where(sums.n_replicates == 0, value, sums.first)
        w = n_blocks.astype(np.float32)
        wd = w * (value - first)
        moments = jnp.stack([wd, w * w, w * wd, wd * wd])
        return _Sums(sums.n_replicates + 1, sums.n_blocks + n_blocks, first, sums.moments + moments)

    start = _Sums(
        n_replicates=jnp.int32(0),
        n_blocks=jnp.int32(0),
        first=jnp.float32(0),
        moments=jnp.zeros(4, np.float32),
    )
    return summary(jax.lax.while_loop(is_unfinished, add_replicate, start))


def _power_of_two_below(number: jax.Array) -> jax.Array:
    """Return the largest power of two that is at most a positive int32."""
    return jnp.left_shift(np.int32(1), 31 - jax.lax.clz(number))
