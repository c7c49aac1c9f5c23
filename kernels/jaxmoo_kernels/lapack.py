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
_COMPLEX_FACTOR = 3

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
    first, last = operands[0], operands[-1]
    if name == "tridiagonal_solve":
        work = math.prod(last.shape[-2:])
    elif name in ("triangular_solve", "ormqr"):
        work = math.prod(last.shape[-2:]) * first.shape[-2]
    else:
        work = math.prod(first.shape[-2:]) * min(first.shape[-2:])
    is_complex = jnp.issubdtype(first.dtype, jnp.complexfloating)
    return max(work, 1) * _WORK_FACTORS[name] * (_COMPLEX_FACTOR if is_complex else 1)


def _in_small_batches(primitive: Primitive, usual_rule: Callable[..., Any]) -> Callable[..., Any]:
    """Return a lowering rule that is the usual one, but for large batches in ``serial_lapack``."""

    def rule(context: Any, *operands: Any, **parameters: Any) -> Any:
        if not _is_serial.get():
            return usual_rule(context, *operands, **parameters)
        batch_shape = max((a.shape for a in context.avals_in), key=len)[:-2]
        n_matrices = math.prod(batch_shape)
        batch_size = max((_LEAST_DIVIDED_WORK - 1) // _work(primitive.name, context.avals_in), 1)
        if n_matrices <= batch_size:
            return usual_rule(context, *operands, **parameters)

        def loop(*stacks: jax.Array) -> Any:
            flat = [stack.reshape(n_matrices, *stack.shape[len(batch_shape) :]) for stack in stacks]
            outputs = jax.lax.map(
                lambda matrices: primitive.bind(*matrices, **parameters),
                flat,
                batch_size=batch_size if batch_size > 1 else None,
            )
            return jax.tree.map(lambda a: a.reshape(*batch_shape, *a.shape[1:]), outputs)

        return mlir.lower_fun(loop, primitive.multiple_results)(context, *operands)

    return rule


def _wrap_cpu_rules() -> None:
    """JAX's table of rules is private, but the versions that need this no longer change."""
    for primitive, entry in list(mlir._platform_specific_lowerings["cpu"].items()):
        if primitive.name in _WORK_FACTORS:
            rule = _in_small_batches(primitive, entry.rule)
            mlir.register_lowering(primitive, rule, platform="cpu", inline=entry.inline)


CAN_DEADLOCK = jaxlib.version.__version_info__ < _FIRST_SAFE_JAXLIB
if CAN_DEADLOCK:
    _wrap_cpu_rules()
