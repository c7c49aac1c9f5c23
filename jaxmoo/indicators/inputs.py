"""Reading fronts: arrays, tables and results become rows of minimized objectives.

Concrete values become float64 NumPy arrays and are checked. Traced ones stay as they are.
"""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.front.result import Result
from jaxmoo.indicators.aliases import Maximize, PointsLike
from jaxmoo.model.aliases import Seed
from jaxmoo.model.checks import by_name, maximize_flags
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.jit import is_traced

MOOCORE_OBJECTIVES = 255  # the most that its dominance and distance functions take

_RAW_KEY_SHAPES = ((2,), (4,))  # of a threefry key, and of an rbg key


class Front(NamedTuple):
    """Points whose objectives are all minimized."""

    f: Array  # (n, m), maximized objectives negated
    mask: Array  # (n,), true for the rows that count
    signs: np.ndarray  # (m,), -1 for a maximized objective
    names: tuple[str, ...]


def array_module(*values: object) -> ModuleType:
    """Return ``jax.numpy`` if any of the values is traced, and otherwise NumPy."""
    return jnp if is_traced(*values) else np


def as_numbers(name: str, value: object) -> Array:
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
    points: PointsLike,
    maximize: Maximize,
    mask: ArrayLike | None = None,
    *,
    name: str = "points",
    width: int = 1,
) -> Front:
    """Read and check a user's points.

    Args:
        points: An array, a table or a result.
        maximize: Which objectives to negate. A result brings its own.
        mask: True for the rows that count; by default all do.
        name: The argument's name, for errors.
        width: The number of objectives that an empty list is given.
    """
    f = as_numbers(name, points)
    if f.shape == (0,):
        f = f.reshape(0, width)
    if f.ndim != 2 or not f.shape[1]:
        raise ValueError(
            f"{name} must have a row for each point and a column for each objective, got shape "
            f"{f.shape}; write one point as [point], and use jax.vmap for a batch of fronts"
        )
    names = _labels(points) or tuple(f"f{j}" for j in range(f.shape[1]))
    signs = _signs(points, maximize, names)
    counts = _as_mask(mask, len(f))
    if not is_traced(f, counts):
        rows = np.flatnonzero(np.isnan(f).any(axis=1) & counts)
        if len(rows):
            raise ValueError(
                f"{name} must not contain NaN, but row {rows[0]} is {f[rows[0]]}; leave it out"
            )
    return Front(f * signs, counts, signs, names)


def in_order_of(points: PointsLike, other: object, name: str) -> PointsLike:
    """Match the objectives of ``other`` to those of ``points`` by any labels that they share."""
    ours = _labels(points)
    matched = by_name(name, other, ours)
    theirs = _labels(matched)
    if ours != theirs and sorted(ours) == sorted(theirs):
        raise ValueError(f"points has the objectives {ours}, but {name} has {theirs}; reorder one")
    return matched


def require_finite(name: str, front: Front) -> None:
    """Refuse an infinite value in a row that counts, unless the front is traced."""
    if is_traced(front.f, front.mask):
        return
    rows = np.flatnonzero(np.isinf(front.f).any(axis=1) & front.mask)
    if len(rows):
        as_given = front.f[rows[0]] * front.signs
        raise ValueError(f"{name} must be finite, but row {rows[0]} is {as_given}; leave it out")


def require_concrete(function: str, *values: object) -> None:
    """Refuse traced values, in the name of ``function``."""
    if is_traced(*values):
        raise TypeError(f"{function} runs on the host; call it outside jit and vmap")


def seed_array(seed: Seed) -> Array:
    """Return an int or a JAX key, traced or not, as two uint32 words."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    xp = array_module(seed)
    words = xp.asarray(seed)
    is_integer = words.shape == () and words.dtype.kind in "iu"
    if is_integer and (xp is jnp or words >= 0):
        has_two_words = words.dtype.itemsize == 8
        high = words >> 32 if has_two_words else xp.zeros_like(words)
        return xp.stack([high, words]).astype(np.uint32)
    if words.dtype != np.uint32 or words.shape not in _RAW_KEY_SHAPES:
        raise ValueError(f"seed must be a non-negative int or one JAX key, got {seed!r}")
    if len(words) == 2:
        return words
    # The halves of an rbg key can be equal. Three times a half still tells all such keys apart.
    return words[:2] + np.uint32(2) * words[2:]


def _labels(value: object) -> tuple[str, ...]:
    """Return the objectives' names in a result, a DataFrame or a Series; an array has none."""
    if isinstance(value, Result):
        return value.names
    return tuple(map(str, value.keys())) if hasattr(value, "keys") else ()


def _as_mask(mask: ArrayLike | None, n: int) -> Array:
    if mask is None:
        return np.ones(n, bool)
    flags = array_module(mask).asarray(mask)
    is_boolean = flags.dtype == bool or n == 0  # an empty list is read as floats
    if flags.shape != (n,) or not is_boolean:
        raise ValueError(
            f"mask must hold True or False for each of the {n} points, got {flags.dtype} of shape "
            f"{flags.shape}"
        )
    return flags.astype(bool)


def _signs(points: PointsLike, maximize: Maximize, names: tuple[str, ...]) -> np.ndarray:
    flags = maximized(maximize, names)
    if isinstance(points, Result):
        if flags.any() and tuple(flags) != tuple(points.maximize):
            raise ValueError(
                f"maximize={maximize!r} contradicts the result, whose maximize is "
                f"{points.maximize}; leave it out, or pass result.f"
            )
        flags = np.array(points.maximize)
    return np.where(flags, -1, 1).astype(np.int8)


def maximized(maximize: Maximize, names: tuple[str, ...]) -> np.ndarray:
    """Read ``maximize`` as ``Problem`` does; here it could be traced, which is refused."""
    require_concrete("the choice of maximize", maximize)
    return maximize_flags(maximize, names)
