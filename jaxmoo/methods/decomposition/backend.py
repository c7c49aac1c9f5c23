"""The few operations in which the loop's work differs between NumPy and JAX.

All else between two rounds is written once, for arrays of either kind. On an accelerator and under
``jit`` it is compiled with the moves. On a lone CPU it runs in NumPy, since compiling its two
hundred small kernels would take longer than twenty searches.
"""

from typing import Protocol

from jaxmoo.methods.decomposition import on_device, on_host
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.jit import is_on_host


class Backend(Protocol):
    """Points are rows. An absent one holds ``inf`` in ``f``, and ``FAR`` in ``z``."""

    def is_dominated(self, queries: Array, points: Array) -> Array:
        """Mark the queries that a point dominates; perhaps also one that is equalled, or that
        another query beats.
        """

    def is_beaten(self, f: Array) -> Array:
        """Mark the rows that another dominates, or equals while coming sooner."""

    def squared_distance(self, queries: Array, points: Array) -> Array:
        """Return the squared distance from each query to its nearest point."""

    def squared_distance_to_earlier(self, z: Array) -> Array:
        """Return the squared distance from each row to the nearest row before it."""

    def near_rows(self, z: Array, k: int) -> Array:
        """Return ``k`` rows near each row, itself among them."""

    def largest(self, values: Array, k: int) -> Array:
        """Return the rows of the ``k`` largest values, falling; equal ones keep their order."""

    def even_sample(self, is_marked: Array, most: int) -> Array:
        """Return the marked rows, or every so many of them, filled up to ``most`` with -1."""

    def body(self, f: Array, counts: Array) -> Array:
        """Mark those of the rows that count which do not survive by a negligible lead alone."""

    def even_places(self, z: Array, count: Array, n: int) -> Array:
        """Return ``n`` evenly spaced places on the front that the first ``count`` rows sample."""


def backend_of(array: Array) -> Backend:
    return on_host if is_on_host(array) else on_device
