"""Keeping the NumPy arrays that a function closes over usable in both precisions.

JAX 0.10 converts such an array once, and reuses the copy for as long as anything holds it, whatever
the precision is by then. A float64 trace would get float32 numbers, or fail.
"""

import gc
import weakref
from collections.abc import Iterable
from typing import Any

import jax
import numpy as np
from jax.extend import core

_LEAST_ITEM_BYTES = 4  # narrower types are the same in both precisions

# The converted arrays that are still alive, by whether they were made under ``enable_x64``.
_converted: dict[bool, weakref.WeakValueDictionary[int, np.ndarray]] = {
    x64: weakref.WeakValueDictionary() for x64 in (False, True)
}


def detach(item: Any) -> Any:
    """Return a jaxpr that holds its own copies of JAX's converted arrays, at every depth.

    ``item`` may be any parameter of an operation. What holds no such array is returned as it is.
    """
    if isinstance(item, core.ClosedJaxpr):
        jaxpr = _detach_body(item.jaxpr)
        constants = [_copy(constant) for constant in item.consts]
        is_same = jaxpr is item.jaxpr and _are_same(constants, item.consts)
        return item if is_same else core.ClosedJaxpr(jaxpr, constants)
    if isinstance(item, core.Jaxpr):
        return _detach_body(item)
    if type(item) is tuple:
        entries = tuple(map(detach, item))
        return item if _are_same(entries, item) else entries
    return item


def release_other_precision() -> None:
    """Let go of arrays that were converted in the precision that is not the present one."""
    stale = _converted[not jax.enable_x64.value]
    if stale:
        gc.collect()
    if stale:  # they survived, so the cache of a jitted function or of a loop's body holds them
        jax.clear_caches()
        gc.collect()
        stale.clear()


def _copy(constant: object) -> object:
    """Return a copy of a NumPy array, and take note of the original."""
    if not isinstance(constant, np.ndarray):
        return constant
    if constant.dtype.itemsize >= _LEAST_ITEM_BYTES:
        _converted[jax.enable_x64.value][id(constant)] = constant
    return constant.copy()


def _detach_body(jaxpr: core.Jaxpr) -> core.Jaxpr:
    equations = [_detach_equation(equation) for equation in jaxpr.eqns]
    return jaxpr if _are_same(equations, jaxpr.eqns) else jaxpr.replace(eqns=equations)


def _detach_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    parameters = {name: detach(value) for name, value in equation.params.items()}
    is_same = _are_same(parameters.values(), equation.params.values())
    return equation if is_same else equation.replace(params=parameters)


def _are_same(these: Iterable[object], those: Iterable[object]) -> bool:
    return all(this is that for this, that in zip(these, those, strict=True))
