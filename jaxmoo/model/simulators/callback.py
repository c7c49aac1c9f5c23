"""Calling NumPy code from compiled code, a whole batch at a time."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from numpy.typing import ArrayLike

from jaxmoo.model.aliases import PyTree


def call_on_host(
    function: Callable[[np.ndarray, PyTree], np.ndarray], row: jax.Array, shared: PyTree, width: int
) -> jax.Array:
    """Return ``width`` numbers for a row; under ``vmap``, ``function(rows, shared)`` runs once."""
    dtype, size = row.dtype, row.size
    leaves, structure = jax.tree.flatten(shared)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    layouts = [(leaf.dtype, leaf.shape) for leaf in leaves]

    def on_host(raw_rows: np.ndarray, *raw_leaves: np.ndarray) -> np.ndarray:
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
    return _callback(on_host, result, arguments).view(dtype)


def _callback(
    function: Callable[..., np.ndarray], result: jax.ShapeDtypeStruct, arguments: list[jax.Array]
) -> jax.Array:
    """Call like ``pure_callback``, but on a CPU with XLA's own buffers.

    ``pure_callback`` has a large argument copied by one of XLA's threads. With a single core, the
    only one is running the program, and both would wait for ever.
    """

    def into_buffer(_: object, output: ArrayLike, *buffers: ArrayLike) -> None:
        np.asarray(output)[...] = function(*map(np.asarray, buffers))

    return jax.lax.platform_dependent(
        *arguments,
        cpu=buffer_callback(into_buffer, result, vmap_method="expand_dims"),
        default=partial(jax.pure_callback, function, result, vmap_method="expand_dims"),
    )
