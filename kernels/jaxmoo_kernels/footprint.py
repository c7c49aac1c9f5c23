"""The memory that a function needs while it runs: a quick estimate, and XLA's own figure."""

import math
from collections.abc import Iterable
from typing import Any

import jax
from jax.extend import core

from jaxmoo_kernels.device_memory import device_memory, working_set
from jaxmoo_kernels.jit import compile_for_analysis

# XLA keeps copies that a jaxpr does not show, as of a loop's carry or of a transposed array.
_HIDDEN_COPIES = 4
_NEGLIGIBLE_BYTES = 2**16  # up to here the limits are not read, which takes milliseconds
_GIB = 2**30


def estimate_bytes(jaxpr: core.Jaxpr) -> int:
    """Return the most bytes of intermediate arrays that are alive at once in ``jaxpr``.

    Nothing is compiled. Fusion makes the true figure lower, often by far.
    """
    return _peak_bytes(jaxpr, known_peaks={})


def is_surely_small(estimate: int) -> bool:
    """Tell whether a function fits the working set, given its ``estimate_bytes``."""
    return estimate <= _NEGLIGIBLE_BYTES or _HIDDEN_COPIES * estimate <= working_set()


def compiled_bytes(function: core.ClosedJaxpr) -> int:
    """Compile ``function``, whose constants may be traced; return the bytes of its temporaries."""

    def run(constants: list[jax.Array], arguments: list[jax.Array]) -> list[jax.Array]:
        return core.jaxpr_as_fun(core.ClosedJaxpr(function.jaxpr, constants))(*arguments)

    constants = [_shape(variable.aval) for variable in function.jaxpr.constvars]
    arguments = [_shape(aval) for aval in function.in_avals]
    analysis = compile_for_analysis(run, constants, arguments).memory_analysis()
    return estimate_bytes(function.jaxpr) if analysis is None else analysis.temp_size_in_bytes


def refuse_unless_available(n_bytes: int, what: str) -> None:
    """Raise a ``MemoryError`` if work that cannot be divided does not fit the device.

    Args:
        n_bytes: What the work needs.
        what: Names the work in the message, as in ``"evaluating one point"``.
    """
    available = device_memory().available
    if n_bytes > available:
        raise MemoryError(
            f"{what} needs {n_bytes / _GIB:,.1f} GiB, and {available / _GIB:,.1f} GiB of memory "
            "are available. A gradient stores every step of a loop: nest two scans and wrap the "
            "inner one in jax.checkpoint, or use a method without gradients, such as "
            "SMC(gradients=False). Otherwise make the function's arrays smaller"
        )


def _peak_bytes(jaxpr: core.Jaxpr, known_peaks: dict[int, int]) -> int:
    """Find the peak by a liveness analysis; ``known_peaks`` caches it for jaxprs that recur.

    The walk goes backwards: an array is alive from its last use up to the operation that makes it.
    """
    if id(jaxpr) in known_peaks:
        return known_peaks[id(jaxpr)]
    inputs = {*jaxpr.constvars, *jaxpr.invars}
    alive: dict[core.Var, int] = {}

    def mark_alive(atoms: Iterable[core.Var | core.Literal]) -> int:
        """Add the intermediate arrays that are not alive yet, and return their bytes."""
        added = 0
        for atom in atoms:
            if isinstance(atom, core.Var) and atom not in alive and atom not in inputs:
                alive[atom] = _bytes(atom.aval)
                added += alive[atom]
        return added

    peak = 0
    total = mark_alive(jaxpr.outvars)
    for equation in reversed(jaxpr.eqns):
        total += mark_alive((*equation.outvars, *equation.invars))
        bodies = core.jaxprs_in_params(equation.params)
        inner_peak = max((_peak_bytes(body, known_peaks) for body in bodies), default=0)
        peak = max(peak, total + inner_peak)
        total -= sum(alive.pop(variable, 0) for variable in equation.outvars)
    known_peaks[id(jaxpr)] = peak
    return peak


def _bytes(aval: Any) -> int:
    """Return the size of an abstract value; one that is no array, such as a token, has none."""
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


def _shape(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)
