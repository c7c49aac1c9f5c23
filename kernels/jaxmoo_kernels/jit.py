"""Compiling with the options that suit these kernels."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

from jaxmoo_kernels.lapack import serial_lapack

P = ParamSpec("P")
T = TypeVar("T")

_HOST_TYPES = (np.ndarray, np.generic, int, float)

# XLA's older CPU code generator compiles these programs of many small steps sooner, and runs them
# faster. An option that the installed XLA does not know is dropped on first use.
_cpu_options = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_experimental_ynn_fusion_type": ""}


def tuned_jit(
    function: Callable[..., Any], n_static: int, cpu_options: dict[str, Any] | None = None
) -> Callable[..., Any]:
    """Return ``jax.jit(function)`` with the CPU's compiler options wherever JAX allows them.

    ``cpu_options`` take the place of the usual ones, and lose any that XLA does not know.
    Its linear algebra cannot deadlock; a plain ``jax.jit`` needs ``serial_lapack`` for that.
    """

    @functools.cache
    def jit(*options: tuple[str, Any]) -> Callable[..., Any]:
        return jax.jit(function, static_argnums=range(n_static), compiler_options=dict(options))

    @serial_lapack()
    def call(*arguments: Any) -> Any:
        if jax.default_backend() != "cpu" or is_traced(arguments[n_static:]):
            return jit()(*arguments)
        wanted = _cpu_options if cpu_options is None else cpu_options
        options = dict(wanted)
        try:
            return jit(*options.items())(*arguments)
        except (ValueError, jax.errors.JaxRuntimeError) as error:
            if "compiler_options" in str(error):  # called on constants, inside another jit
                return jit()(*arguments)
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
        wanted.pop(unknown[0], None)
        return call(*arguments)

    return call


@serial_lapack()
def compile_for_analysis(function: Callable[..., Any], *shapes: Any) -> jax.stages.Compiled:
    """Compile a function that will not be run, with the buffers of a ``tuned_jit``."""
    lowered = jax.jit(function).lower(*shapes)
    if jax.default_backend() == "cpu":
        options: dict[str, Any] = {**_cpu_options, "xla_backend_optimization_level": 0}
        # An option may be unknown to this XLA; any other error comes again below.
        with contextlib.suppress(ValueError, jax.errors.JaxRuntimeError):
            return lowered.compile(options)
    return lowered.compile()


def straight_line(function: Callable[P, T]) -> Callable[P, T]:
    """Trace a function sooner: each ``jax.numpy`` call is otherwise a nested ``jit``.

    It must hold no loop, which would be unrolled, and so must not call the code of a user.
    """

    @functools.wraps(function)
    def traced(*arguments: P.args, **keywords: P.kwargs) -> T:
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            return function(*arguments, **keywords)
        with jax.disable_jit():
            return function(*arguments, **keywords)

    return traced


def stored(values: jax.Array) -> jax.Array:
    """Return floats as they are, but make a CPU compute them once for all their readers.

    XLA repeats the "cheap" operations behind a value, sines among them, in each kernel that reads
    it, and on a CPU it drops an ``optimization_barrier``. It never repeats a division.
    """
    if jax.default_backend() != "cpu":
        return values
    one = jax.lax.select(values == values, jax.lax.full_like(values, 1), values)  # or NaN
    return values / jax.lax.stop_gradient(one)


def is_traced(*arrays: Any) -> bool:
    """Tell whether any of the arrays belongs to a ``jit`` or ``vmap`` in progress."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arrays))


def is_on_host(value: Any) -> bool:
    """Tell NumPy's arrays and plain numbers from JAX's; asking for ``jax.Array`` is far slower."""
    return isinstance(value, _HOST_TYPES)
