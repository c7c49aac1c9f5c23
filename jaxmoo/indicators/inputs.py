"""Reading fronts: arrays, tables and results become rows of minimized objectives.

Concrete values become float64 NumPy arrays and are checked. Traced ones stay as they are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.front.result import Result
from jaxmoo.model.checks import by_name, maximize_flags
from jaxmoo_kernels.jit import is_traced

MOOCORE_OBJECTIVES = 255  # the most that its dominance and distance functions take


class Front(NamedTuple):
    f: Any  # (n, m), maximized objectives negated
    mask: Any  # (n,), true for the rows that count
    signs: np.ndarray
    names: tuple[str, ...]


def array_module(*values: Any) -> Any:
    return jnp if is_traced(*values) else np


def as_numbers(name: str, value: Any) -> Any:
    """Return floats; integers must not truncate what they meet."""
    if is_traced(value):
        array = jnp.asarray(value)
        return array.astype(jnp.promote_types(array.dtype, np.float32))
    try:
        return np.asarray(value.f if isinstance(value, Result) else value, np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be an array of objective values or a Result, got {value!r:.200}"
        ) from error


def as_front(
    points: Any, maximize: Any, mask: Any = None, *, name: str = "points", width: int = 1
) -> Front:
    """Read ``points``; ``width`` is the number of objectives that an empty list is given."""
    f = as_numbers(name, points)
    f = f.reshape(0, width) if f.shape == (0,) else f
    if f.ndim != 2 or not f.shape[1]:
        raise ValueError(
            f"{name} must have a row for each point and a column for each objective, got shape "
            f"{f.shape}; write one point as [point], and use jax.vmap for a batch of fronts"
        )
    names = _labels(points) or tuple(f"f{j}" for j in range(f.shape[1]))
    signs, mask = _signs(points, maximize, names), _as_mask(mask, len(f))
    if not is_traced(f, mask) and np.isnan(f[mask]).any():
        row = np.flatnonzero(np.isnan(f).any(axis=1) & mask)[0]
        raise ValueError(f"{name} must not contain NaN, but row {row} is {f[row]}; leave it out")
    return Front(f * signs, mask, signs, names)


def in_order_of(points: Any, other: Any, name: str) -> Any:
    """Match the objectives of ``other`` to those of ``points`` by any labels that they share."""
    ours = _labels(points)
    other = by_name(name, other, ours)
    if ours != (theirs := _labels(other)) and sorted(ours) == sorted(theirs):
        raise ValueError(f"points has the objectives {ours}, but {name} has {theirs}; reorder one")
    return other


def require_finite(name: str, front: Front) -> None:
    if not is_traced(front.f, front.mask) and np.isinf(front.f[front.mask]).any():
        row = np.flatnonzero(np.isinf(front.f).any(axis=1) & front.mask)[0]
        raise ValueError(
            f"{name} must be finite, but row {row} is {front.f[row] * front.signs}; leave it out"
        )


def require_concrete(function: str, *values: Any) -> None:
    if is_traced(*values):
        raise TypeError(f"{function} runs on the host; call it outside jit and vmap")


def seed_array(seed: Any) -> Any:
    """Return an int or a JAX key, traced or not, as two uint32 words."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    xp = array_module(seed)
    words = xp.asarray(seed)
    if words.shape == () and words.dtype.kind in "iu" and (xp is jnp or words >= 0):
        high = words >> 32 if words.dtype.itemsize == 8 else xp.zeros_like(words)
        return xp.stack([high, words]).astype(np.uint32)
    if words.dtype != np.uint32 or words.shape not in ((2,), (4,)):
        raise ValueError(f"seed must be a non-negative int or one JAX key, got {seed!r}")
    return words if len(words) == 2 else words[:2] + np.uint32(2) * words[2:]


def _labels(value: Any) -> tuple[str, ...]:
    """Return the objectives' names in a result, a DataFrame or a Series; an array has none."""
    if isinstance(value, Result):
        return value.names
    return tuple(map(str, value.keys())) if hasattr(value, "keys") else ()


def _as_mask(mask: Any, n: int) -> Any:
    if mask is None:
        return np.ones(n, bool)
    mask = array_module(mask).asarray(mask)
    if mask.shape != (n,) or (mask.dtype != bool and n):
        raise ValueError(
            f"mask must hold True or False for each of the {n} points, got {mask.dtype} of shape "
            f"{mask.shape}"
        )
    return mask.astype(bool)


def _signs(points: Any, maximize: Any, names: tuple[str, ...]) -> np.ndarray:
    flags = maximized(maximize, names)
    if isinstance(points, Result):
        if flags.any() and tuple(flags) != tuple(points.maximize):
            raise ValueError(
                f"maximize={maximize!r} contradicts the result, whose maximize is "
                f"{points.maximize}; leave it out, or pass result.f"
            )
        flags = np.array(points.maximize)
    return np.where(flags, -1, 1).astype(np.int8)


def maximized(maximize: Any, names: tuple[str, ...]) -> np.ndarray:
    """Read ``maximize`` as ``Problem`` does; here it could be traced, which is refused."""
    require_concrete("the choice of maximize", maximize)
    return maximize_flags(maximize, names)
