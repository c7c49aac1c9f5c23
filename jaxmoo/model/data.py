"""A problem's data as arrays."""

import numbers

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.aliases import PyTree
from jaxmoo.model.spaces.base import Array

_NUMERIC_KINDS = "biufc"  # NumPy's letters for boolean, integer, unsigned, float and complex


def as_arrays(data: PyTree, is_traced: bool) -> PyTree:
    """Turn the numbers, tables and evenly nested lists of numbers in ``data`` into arrays.

    NumPy arrays are not moved to JAX, so that ``dtype="float64"`` sees all their digits.
    ``is_traced`` tells whether JAX functions will read the data, and not a black box.
    """

    def convert(leaf: object) -> Array:
        if isinstance(leaf, jax.Array):
            is_weakly_typed = jax.typeof(leaf).weak_type
            return leaf.astype(leaf.dtype) if is_weakly_typed else leaf
        array = np.array(leaf)
        if array.dtype.kind not in _NUMERIC_KINDS:
            raise TypeError(
                f"data must hold numbers and arrays of numbers only, got {leaf!r}; give anything "
                "else to the function with functools.partial"
            )
        if is_traced and _exceeds_int32(array):  # JAX would wrap it around in silence
            return array.astype(float)
        return array

    return jax.tree.map(convert, data, is_leaf=_is_list_of_numbers)


def typed_like(data: PyTree, earlier: PyTree) -> PyTree:
    """Turn whole numbers into floats where the earlier data had floats, to spare a compilation."""

    def convert(leaf: Array, earlier_leaf: Array) -> Array:
        is_whole = jnp.issubdtype(leaf.dtype, jnp.integer) or leaf.dtype == bool
        if is_whole and jnp.issubdtype(earlier_leaf.dtype, jnp.floating):
            return leaf.astype(float)
        return leaf

    structure: object = jax.tree.structure(data)
    if structure != jax.tree.structure(earlier):
        return data
    return jax.tree.map(convert, data, earlier)


def _exceeds_int32(array: np.ndarray) -> bool:
    return array.dtype == np.int64 and bool(np.any(array != array.astype(np.int32)))


def _is_list_of_numbers(item: object) -> bool:
    return isinstance(item, list) and _shape(item) is not None


def _shape(item: object) -> tuple[int, ...] | None:
    """Return the shape of a number or of evenly nested lists of numbers, and else None."""
    if isinstance(item, numbers.Number):
        return ()
    if not isinstance(item, list):
        return None
    entry_shapes = {_shape(entry) for entry in item}
    if len(entry_shapes) != 1:
        return None
    entry_shape = entry_shapes.pop()
    return None if entry_shape is None else (len(item), *entry_shape)
