"""Branches that stay branches under ``vmap``, and that are plain Python outside of ``jit``.

Under ``vmap``, ``lax.cond`` computes both of its sides every time. Here a side is skipped unless
some member of the batch takes it.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from jaxmoo_kernels.jit import is_on_host, is_traced

T = TypeVar("T")


@custom_vmap
def _any_in_batch(flag: jax.Array) -> jax.Array:
    return flag


@_any_in_batch.def_vmap
def _over_batch(size: int, is_batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return _any_in_batch(flags.any()), False


def when(flag: Any, change: Callable[[T], T], value: T) -> T:
    """Return ``change(value)``, in the types of ``value``, if ``flag`` holds, or else ``value``.

    >>> halve_even = lambda x: when(x % 2 == 0, lambda x: x // 2, x)
    >>> jax.vmap(halve_even)(jax.numpy.arange(4)).tolist()
    [0, 1, 1, 3]
    """
    if is_on_host(flag) or not is_traced(flag):
        return change(value) if flag else value

    def changed(value: T) -> T:
        return typed_like(value, change(value))

    def for_each_member(value: T) -> T:
        return jax.lax.cond(flag, changed, _same, value)

    return jax.lax.cond(_any_in_batch(flag), for_each_member, _same, value)


def typed_like(old: T, new: T) -> T:
    """Give each array of ``new`` the type of its twin in ``old``, so that a loop can carry it."""

    def convert(before: Any, after: Any) -> Any:
        if after is before:
            return after
        if is_on_host(before) and is_on_host(after):
            return np.asarray(after, before.dtype)
        return jax.lax.convert_element_type(after, before.dtype)

    return jax.tree.map(convert, old, new)


def _same(value: T) -> T:
    return value
