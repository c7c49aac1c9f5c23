"""Orders of ``n`` items."""

from typing import Any

import numpy as np

from jaxmoo.model.checks import whole_number, within_limit
from jaxmoo.model.spaces.base import Array, ArraySpace, Space


class Permutation(ArraySpace):
    """An order of ``n`` items: ``x`` is an integer array that holds 0 to ``n - 1`` once each.

    ``x[k]`` is the item in place ``k``, so ``table[x]`` puts the rows of a JAX array in that order.

    >>> import jax.numpy as jnp, jaxmoo as jm
    >>> minutes = jnp.array([30, 10, 20])
    >>> waiting = jm.Problem(lambda order: jnp.cumsum(minutes[order]).sum(), Permutation(3))
    >>> jm.solve(waiting).x
    array([[1, 2, 0]])
    """

    def __init__(self, n: int) -> None:
        n = within_limit("variables", whole_number("n", n))
        self.shape = (n,)
        self.lower, self.upper = np.zeros(n), np.full(n, n - 1.0)

    @property
    def levels(self) -> np.ndarray:
        return np.full(self.size, self.size, dtype=np.int64)

    def decode(self, u: Array) -> Array:
        """Each item has a key in the unit cube, and the items are sorted by it (random keys)."""
        return _argsort(u).astype(u.dtype)

    def settle(self, u: Array) -> Array:
        places = _argsort(_argsort(u)).astype(u.dtype)
        return (places + 0.5) / self.size

    def encode(self, values: np.ndarray) -> np.ndarray:
        return (_argsort(values) + 0.5) / self.size

    def unflatten(self, values: Array) -> Array:
        return super().unflatten(values).round().astype(int)

    def contains(self, values: Array, rounding: float = 1e-6) -> Array:
        in_order = values.__array_namespace__().sort(values, axis=-1)
        return (in_order == np.arange(self.size)).all(axis=-1)

    def arguments(self) -> dict[str, Any]:
        return {"n": self.size}


def permutation_slices(space: Space) -> list[slice]:
    """Return the coordinates of each ``Permutation`` in a space."""
    return [where for _, part, where in space.parts() if isinstance(part, Permutation)]


def in_permutation(space: Space) -> np.ndarray:
    """Tell for each coordinate whether it belongs to a ``Permutation``."""
    mask = np.zeros(space.size, bool)
    for where in permutation_slices(space):
        mask[where] = True
    return mask


def _argsort(array: Array) -> Array:
    return array.__array_namespace__().argsort(array, axis=-1, stable=True)
