"""Counter-based uniform numbers for the optimizer's moves.

One integer hash fuses into the code that uses it, where ``jax.random`` adds a loop to compile and
run for every call. It is good enough to propose moves, and is not meant for exact sampling.
It gives the same numbers in NumPy and in JAX.
"""

import math
from typing import Any

import numpy as np

from jaxmoo_kernels.jit import straight_line


@straight_line
def scramble(bits: Any) -> Any:
    """Hash 32-bit words one to one, with the constants of Wellons's ``lowbias32``."""
    xp = bits.__array_namespace__()  # its multiply wraps around in silence, unlike a scalar's
    bits = xp.multiply(bits ^ (bits >> 16), np.uint32(0x7FEB352D))
    bits = xp.multiply(bits ^ (bits >> 15), np.uint32(0x846CA68B))
    return bits ^ (bits >> 16)


@straight_line
def uniforms(seed: Any, shape: tuple[int, ...]) -> Any:
    """Return float32 numbers strictly between 0 and 1, fixed by one uint32 ``seed``."""
    counter = seed.__array_namespace__().arange(math.prod(shape), dtype=np.uint32).reshape(shape)
    bits = scramble((counter * np.uint32(0x9E3779B9) + seed) ^ scramble(seed))
    return ((bits >> 9).astype(np.int32).astype(np.float32) + 0.5) * 2.0**-23
