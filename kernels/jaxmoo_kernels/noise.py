"""Counter-based uniform numbers for the optimizer's moves.

One integer hash fuses into the code that uses it, where ``jax.random`` adds a loop to compile and
run for every call. It is good enough to propose moves, and is not meant for exact sampling.
It gives the same numbers in NumPy and in JAX.
"""

import math
from typing import Any

import numpy as np

from jaxmoo_kernels.jit import straight_line

Array = Any  # a NumPy or a JAX array; the result is of the same kind

# 2**32 over the golden ratio. Its multiples spread consecutive counters over all 32-bit words.
GOLDEN_GAMMA = np.uint32(0x9E3779B9)
_FRACTION_BITS = 23  # of a float32


@straight_line
def scramble(bits: Array) -> Array:
    """Hash the uint32 words ``bits`` one to one, with the constants of Wellons's ``lowbias32``."""
    xp = bits.__array_namespace__()  # its multiply wraps around in silence, unlike a scalar's
    bits = xp.multiply(bits ^ (bits >> 16), np.uint32(0x7FEB352D))
    bits = xp.multiply(bits ^ (bits >> 15), np.uint32(0x846CA68B))
    return bits ^ (bits >> 16)


@straight_line
def uniforms(seed: Array, shape: tuple[int, ...]) -> Array:
    """Return float32 numbers strictly between 0 and 1.

    Args:
        seed: One uint32 word, which fixes them all.
        shape: That of the result.
    """
    xp = seed.__array_namespace__()
    counter = xp.arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    bits = scramble((counter * GOLDEN_GAMMA + seed) ^ scramble(seed))
    # The leading bits pick one of 2**23 equal cells. Its middle is neither 0 nor 1.
    cell = (bits >> (32 - _FRACTION_BITS)).astype(np.int32).astype(np.float32)
    return (cell + 0.5) * 2.0**-_FRACTION_BITS
