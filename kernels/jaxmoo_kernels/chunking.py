"""Mapping a function over rows within a bounded amount of memory."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core

from jaxmoo_kernels.device_memory import working_set
from jaxmoo_kernels.footprint import (
    compiled_bytes,
    estimate_bytes,
    is_surely_small,
    refuse_unless_available,
)


def vmap_in_chunks(function: Callable[..., Any]) -> Callable[..., Any]:
    """Map over the first axis of every argument, as many rows at a time as fit the working set.

    Where all rows fit, this is ``jax.vmap``. A single row that does not fit the device raises a
    ``MemoryError`` while tracing.

    Args:
        function: A function of one row of each argument. Take derivatives inside it: one taken
            from outside stores the steps of all chunks.

    >>> vmap_in_chunks(lambda a, b: a @ b)(jax.numpy.eye(2), jax.numpy.ones((2, 2))).tolist()
    [1.0, 1.0]
    """

    def mapped(*rows: Any) -> Any:
        leaves = jax.tree.leaves(rows)
        all_rows, shapes = jax.make_jaxpr(jax.vmap(function), return_shape=True)(*rows)
        structure = jax.tree.structure(shapes)
        is_small = is_surely_small(estimate_bytes(all_rows.jaxpr))
        needed_by_all = 0 if is_small else compiled_bytes(all_rows)
        if needed_by_all <= working_set():
            return jax.tree.unflatten(structure, core.jaxpr_as_fun(all_rows)(*leaves))

        first_row = jax.tree.map(lambda array: array[0], rows)
        one_row = jax.make_jaxpr(function)(*first_row)
        needed_by_one = compiled_bytes(one_row)
        refuse_unless_available(needed_by_one, "evaluating one point")
        size = _chunk_size(len(leaves[0]), needed_by_all, needed_by_one)
        run_one_row = core.jaxpr_as_fun(one_row)
        batch_size = size if size > 1 else None
        outputs = jax.lax.map(lambda row: run_one_row(*row), leaves, batch_size=batch_size)
        return jax.tree.unflatten(structure, outputs)

    return mapped


def _chunk_size(n_rows: int, needed_by_all: int, needed_by_one: int) -> int:
    """Return how many rows fit the working set, beside the memory that all of them share."""
    bytes_per_row = max(needed_by_all - needed_by_one, 1) / max(n_rows - 1, 1)
    n_fitting = max(working_set() // bytes_per_row, 1)
    most = int(min(n_fitting, n_rows))
    # A last chunk of another size compiles the function a second time, with buffers of its own.
    # So a divisor is preferred, unless it would leave half of the working set unused.
    for size in range(most, most // 2, -1):
        if n_rows % size == 0:
            return size
    return next(size for size in range(most, 0, -1) if size + n_rows % size <= most)
