"""Keeping batched LAPACK calls from deadlocking the CPU's thread pool.

Before jaxlib 0.11.1, a LAPACK kernel divides a large batch of matrices among the threads of XLA's
pool, and blocks until they are done. The kernel itself runs on that pool. Once as many such calls
run at a time as there are cores, every thread waits and none is left to do the work.

A kernel keeps a single matrix, or a batch of little work, on its own thread. So inside
``serial_lapack`` a large batch is lowered as a loop over small ones. Lowering comes after ``vmap``
and differentiation, so it also sees the calls that those create, and those inside the primitives of
other libraries. Tracing is not affected, and neither is any other platform.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
from jax.extend.core import Primitive
from jax.interpreters import mlir

_FIRST_SAFE_JAXLIB = (0, 11, 1)
_LEAST_DIVIDED_WORK = 200_000  # kMinWorkPerTask in jaxlib's lapack_kernels.cc
_COMPLEX_FACTOR = 3  # how much more work is counted for a complex matrix

# For each primitive, jaxlib counts at most this multiple of what ``_work`` counts.
_WORK_FACTORS = {
    "cholesky": 1,
    "eig": 10,
    "eigh": 5,
    "geqp3": 2,
    "geqrf": 2,
    "hessenberg": 2,
    "householder_product": 2,
    "lu": 1,
    "ormqr": 2,
    "schur": 5,
    "svd": 10,
    "triangular_solve": 1,
    "tridiagonal": 2,
    "tridiagonal_solve": 5,
}

_is_serial: ContextVar[bool] = ContextVar("is_serial", default=False)


@contextlib.contextmanager
def serial_lapack() -> Iterator[None]:
    """Make what this thread compiles for the CPU safe from the deadlock; also a decorator."""
    token = _is_serial.set(True)
    try:
        yield
    finally:
        _is_serial.reset(token)


def _work(name: str, operands: Sequence[jax.core.ShapedArray]) -> int:
    """Return a bound on jaxlib's estimate of the operations for one matrix of a batch."""
    matrix_shape = operands[0].shape[-2:]
    right_side_shape = operands[-1].shape[-2:]
    if name == "tridiagonal_solve":
        work = math.prod(right_side_shape)
    elif name in ("triangular_solve", "ormqr"):
        work = math.prod(right_side_shape) * matrix_shape[0]
    else:
        work = math.prod(matrix_shape) * min(matrix_shape)
    work = max(work, 1) * _WORK_FACTORS[name]
    if jnp.issubdtype(operands[0].dtype, jnp.complexfloating):
        work *= _COMPLEX_FACTOR
    return work


def _in_small_batches(primitive: Primitive, usual_rule: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a lowering rule so that, inside ``serial_lapack``, a large batch becomes a loop."""

    def rule(context: Any, *operands: Any, **parameters: Any) -> Any:
        if not _is_serial.get():
            return usual_rule(context, *operands, **parameters)
        longest_shape = max((operand.shape for operand in context.avals_in), key=len)
        batch_shape = longest_shape[:-2]
        n_matrices = math.prod(batch_shape)
        work_per_matrix = _work(primitive.name, context.avals_in)
        batch_size = max((_LEAST_DIVIDED_WORK - 1) // work_per_matrix, 1)
        if n_matrices <= batch_size:
            return usual_rule(context, *operands, **parameters)

        def flatten_batch(stack: jax.Array) -> jax.Array:
            return stack.reshape(n_matrices, *stack.shape[len(batch_shape) :])

        def restore_batch(stack: jax.Array) -> jax.Array:
            return stack.reshape(*batch_shape, *stack.shape[1:])

        def loop(*stacks: jax.Array) -> jax.Array | Sequence[jax.Array]:
            outputs = jax.lax.map(
                lambda matrices: primitive.bind(*matrices, **parameters),
                [flatten_batch(stack) for stack in stacks],
                batch_size=batch_size if batch_size > 1 else None,
            )
            return jax.tree.map(restore_batch, outputs)

        return mlir.lower_fun(loop, primitive.multiple_results)(context, *operands)

    return rule


def _wrap_cpu_rules() -> None:
    """Replace the CPU's lowering rule of each LAPACK primitive by ``_in_small_batches``.

    JAX's table of rules is private, but the versions that need this no longer change.
    """
    for primitive, entry in list(mlir._platform_specific_lowerings["cpu"].items()):
        if primitive.name in _WORK_FACTORS:
            rule = _in_small_batches(primitive, entry.rule)
            mlir.register_lowering(primitive, rule, platform="cpu", inline=entry.inline)


CAN_DEADLOCK = jaxlib.version.__version_info__ < _FIRST_SAFE_JAXLIB
if CAN_DEADLOCK:
    _wrap_cpu_rules()
