"""The memory that a function needs while it runs: a quick estimate, and XLA's own figure."""

import math
from typing import Any

import jax
from jax.extend import core

from jaxmoo_kernels.device_memory import device_memory, working_set
from jaxmoo_kernels.jit import compile_for_analysis

# XLA keeps copies that a jaxpr does not show, as of a loop's carry or of a transposed array.
_HIDDEN_COPIES = 4
_NEGLIGIBLE = 2**16  # bytes, for which the limits are not read: that takes milliseconds


def estimate_bytes(jaxpr: core.Jaxpr) -> int:
    """Return the most bytes of intermediate arrays that are alive at once, without compiling.

    Fusion makes the true figure lower, often by far.
    """
    return _peak(jaxpr, {})


def is_surely_small(estimate: int) -> bool:
    """Tell whether a function of this ``estimate_bytes`` fits the working set."""
    return estimate <= _NEGLIGIBLE or _HIDDEN_COPIES * estimate <= working_set()


def compiled_bytes(function: core.ClosedJaxpr) -> int:
    """Compile a jaxpr, whose constants may be traced, and return the bytes of its temporaries."""

    def run(constants: list[Any], arguments: list[Any]) -> list[Any]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(function.jaxpr, constants))(*arguments)

    constants = [_shape(variable.aval) for variable in function.jaxpr.constvars]
    arguments = [_shape(aval) for aval in function.in_avals]
    analysis = compile_for_analysis(run, constants, arguments).memory_analysis()
    return estimate_bytes(function.jaxpr) if analysis is None else analysis.temp_size_in_bytes


def refuse_unless_available(n_bytes: int, what: str) -> None:
    """Raise a ``MemoryError`` if ``what``, which cannot be divided, does not fit the device."""
    available = device_memory().available
    if n_bytes > available:
        raise MemoryError(
            f"{what} needs {n_bytes / 2**30:,.1f} GiB, and {available / 2**30:,.1f} GiB of memory "
            "are available. A gradient stores every step of a loop: nest two scans and wrap the "
            "inner one in jax.checkpoint, or use a method without gradients, such as "
            "SMC(gradients=False). Otherwise make the function's arrays smaller"
        )


def _peak(jaxpr: core.Jaxpr, known: dict[int, int]) -> int:
    """Walk backwards: an array is alive from its last use up to the operation that makes it."""
    if id(jaxpr) in known:
        return known[id(jaxpr)]
    given = {*jaxpr.constvars, *jaxpr.invars}
    alive: dict[core.Var, int] = {}
    total = peak = 0

    def keep(atoms: Any) -> int:
        new = {a for a in atoms if isinstance(a, core.Var) and a not in alive and a not in given}
        alive.update((variable, _bytes(variable.aval)) for variable in new)
        return sum(alive[variable] for variable in new)

    total += keep(jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        total += keep((*equation.outvars, *equation.invars))
        bodies = core.jaxprs_in_params(equation.params)
        peak = max(peak, total + max((_peak(body, known) for body in bodies), default=0))
        total -= sum(alive.pop(variable, 0) for variable in equation.outvars)
    known[id(jaxpr)] = peak
    return peak


def _bytes(aval: Any) -> int:
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _shape(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
