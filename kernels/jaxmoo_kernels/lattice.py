"""Randomly shifted lattice rules: quasi-random points that cost one multiplication each.

A coordinate is a uint32 *word*, which stands for ``word / 2**32``, so sums wrap around the unit
interval by themselves. The words are the same in NumPy and in JAX.
"""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np

from jaxmoo_kernels.jit import is_on_host
from jaxmoo_kernels.noise import GOLDEN_GAMMA, Array, scramble

_CANDIDATES = 96  # for each component of a generating vector; trying all would take seconds
_FRACTION_BITS = 23  # of a float32


@lru_cache(maxsize=64)
def generator(n: int, d: int) -> np.ndarray:
    """Return the generating vector of ``n`` points, a power of two, in ``d`` dimensions.

    It is built component by component (Sloan and Reztsov 2002) from a fixed random draw of odd
    candidates, with equal weights that favour the projections on two and three coordinates.
    """
    k, random = np.arange(n), np.random.default_rng(0)
    kernel = min(0.3, 1.5 / d) * 2 * np.pi**2 * ((k / n) ** 2 - k / n + 1 / 6)
    vector, product = [1], 1 + kernel
    for _ in range(d - 1):
        candidates = 2 * random.permutation(max(n // 4, 1))[:_CANDIDATES] + 1
        rows = kernel[candidates[:, None] * k & (n - 1)]
        best = np.argmin(rows @ product)
        vector.append(candidates[best])
        product = product * (1 + rows[best])
    return np.array(vector, np.uint32)


def first_point(n: int, d: int) -> np.ndarray:
    """Return the ``(d,)`` words whose multiples are the lattice of ``n`` points."""
    return generator(n, d) * np.uint32(2**32 // n)


def shifted_multiples(point: Array, multiples: Array, shift: Array) -> Array:
    """Return some points of the lattice of a ``first_point``, as ``(d, len(multiples))`` words."""
    xp = shift.__array_namespace__()
    words = point[:, None] * multiples + shift[:, None]
    # Folding at one half makes a monotone integrand periodic, which a lattice rule needs.
    return xp.where(words >> 31 == 0, words << 1, ~(words << 1))


def lattice_words(shift: Array, n: int) -> Array:
    """Return ``(d, n)`` uint32 coordinates, each uniform if the ``(d,)`` words of ``shift`` are."""
    xp = shift.__array_namespace__()
    return shifted_multiples(first_point(n, len(shift)), xp.arange(n, dtype=np.uint32), shift)


def unit_interval(words: Array) -> Array:
    """Turn uint32 words into float32 numbers strictly between 0 and 1."""
    cells = (words >> (32 - _FRACTION_BITS)).astype(np.int32).astype(np.float32)
    return (cells + 0.5) * 2.0**-_FRACTION_BITS


def random_shift(seed: Array, replicate: Array | int, d: int) -> Array:
    """Return ``d`` random words for one replicate, fixed by the two uint32 words of ``seed``."""
    xp = np if is_on_host(seed) and is_on_host(replicate) else jnp
    first_counter = xp.multiply(xp.asarray(replicate).astype(np.uint32), np.uint32(d))
    counters = first_counter + np.arange(d, dtype=np.uint32)
    key = scramble(scramble(xp.add(seed[0], GOLDEN_GAMMA)) ^ seed[1])
    return scramble(scramble(counters * GOLDEN_GAMMA + key) ^ scramble(~key))
