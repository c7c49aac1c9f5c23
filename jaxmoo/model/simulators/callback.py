"""Calling NumPy code from compiled code, a whole batch at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def call_on_host(
    function: Callable[[np.ndarray, Any], np.ndarray], row: jax.Array, shared: Any, width: int
) -> jax.Array:
    """Return ``width`` numbers for a row; under ``vmap``, ``function(rows, shared)`` runs once."""
    dtype, size = row.dtype, row.size
    leaves, structure = jax.tree.flatten(shared)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    layouts = [(leaf.dtype, leaf.shape) for leaf in leaves]

    def on_host(raw_rows: Any, *raw_leaves: Any) -> np.ndarray:
        if any(raw.size != raw.shape[-1] for raw in raw_leaves):
            raise ValueError("a black_box cannot be vectorized over data")
        arrays = [
            np.array(raw).ravel().view(kind).reshape(shape)
            for raw, (kind, shape) in zip(raw_leaves, layouts, strict=True)
        ]
        rows = np.array(raw_rows).view(dtype).reshape(-1, size)
        outputs = function(rows, jax.tree.unflatten(structure, arrays))
        return np.ascontiguousarray(outputs, dtype).reshape(*raw_rows.shape[:-1], -1).view(np.uint8)

    # Bytes cross the boundary: the callback's thread may not have float64 turned on.
    result = jax.ShapeDtypeStruct((width * dtype.itemsize,), np.uint8)
    arguments = [jax.lax.stop_gradient(a).ravel().view(np.uint8) for a in (row, *leaves)]
    return jax.pure_callback(on_host, result, *arguments, vmap_method="expand_dims").view(dtype)
