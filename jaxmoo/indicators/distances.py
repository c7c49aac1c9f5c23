"""Indicators that compare two fronts point by point, and the spacing within one.

A front is an ``(n, m)`` array, a table or a ``Result``. All work under ``jit`` and ``vmap``, where
``mask`` tells which rows of ``points`` count. Objectives are taken in the units given.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.front.result import Result
from jaxmoo.indicators.aliases import Maximize, PointsLike, Scalar
from jaxmoo.indicators.inputs import (
    MOOCORE_OBJECTIVES,
    Front,
    array_module,
    as_front,
    in_order_of,
    require_finite,
)
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.jit import is_traced

_NUMBERS = 2**21  # the most differences that are held at once


class Spacing(NamedTuple):
    """Of the distances from each point to its nearest neighbour."""

    mean: Scalar
    std: Scalar


def igd(points: PointsLike, reference: PointsLike, *, mask: ArrayLike | None = None) -> Scalar:
    """Return the mean distance from a point of ``reference`` to the nearest of ``points``.

    This is the inverted generational distance (Coello Coello and Reyes Sierra 2004).

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        reference: The points to compare with, in the same form; usually the true front.
        mask: True for the rows of ``points`` that count. The others may hold anything.

    >>> igd([[0, 0]], [[3, 4], [0, 1]])
    3.0
    """
    front, target = _pair(points, reference, maximize=False, mask=mask)
    if _suits_moocore(front, target):
        return float(moocore.igd(front.f[front.mask], target.f))
    distances = _root(_least(_squared_length, front, target))
    return _number(distances.mean())


def igd_plus(
    points: PointsLike,
    reference: PointsLike,
    *,
    maximize: Maximize = False,
    mask: ArrayLike | None = None,
) -> Scalar:
    """Like ``igd``, but only objectives in which a point is worse count (Ishibuchi et al. 2015).

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        reference: The points to compare with, in the same form; usually the true front.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        mask: True for the rows of ``points`` that count. The others may hold anything.

    >>> igd_plus([[0, 2]], [[3, 4], [0, 1]])
    0.5
    """
    front, target = _pair(points, reference, maximize, mask)
    if _suits_moocore(front, target):
        return float(moocore.igd_plus(front.f[front.mask], target.f))
    distances = _root(_least(_squared_length_where_worse, front, target))
    return _number(distances.mean())


def additive_epsilon(
    points: PointsLike,
    reference: PointsLike,
    *,
    maximize: Maximize = False,
    mask: ArrayLike | None = None,
) -> Scalar:
    """Return the least amount by which ``points`` must improve to weakly dominate ``reference``.

    That is ``max over r of min over p of max(p - r)`` (Zitzler et al. 2003).

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        reference: The points to compare with, in the same form; usually the true front.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        mask: True for the rows of ``points`` that count. The others may hold anything.

    >>> additive_epsilon([[0, 2]], [[3, 4], [0, 1]])
    1.0
    """
    front, target = _pair(points, reference, maximize, mask)
    if _suits_moocore(front, target):
        return float(moocore.epsilon_additive(front.f[front.mask], target.f))
    return _number(_least(_largest_entry, front, target).max())


def coverage(
    points: PointsLike,
    reference: PointsLike,
    *,
    maximize: Maximize = False,
    mask: ArrayLike | None = None,
) -> Scalar:
    """Return the share of ``reference`` that ``points`` dominate or equal.

    This is the C metric of Zitzler and Thiele (1999).

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        reference: The points to compare with, in the same form; usually the true front.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        mask: True for the rows of ``points`` that count. The others may hold anything.

    >>> coverage([[0, 2]], [[3, 4], [0, 1]])
    0.5
    """
    front, target = _pair(points, reference, maximize, mask)
    shortfall = _least(_largest_entry, front, target)
    is_covered = array_module(shortfall).heaviside(-shortfall, 1)  # which keeps a traced NaN
    return _number(is_covered.mean())


def spacing(points: PointsLike, *, p: float = 2, mask: ArrayLike | None = None) -> Spacing:
    """Return the mean and the sample standard deviation of the nearest-neighbour distances.

    The mean measures density, and the deviation evenness.

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        p: The norm of the distances, 1 or 2. With 1, the deviation is the spacing of Schott (1995).
        mask: True for the rows of ``points`` that count. The others may hold anything.

    >>> spacing([[0, 4], [1, 3], [2, 2], [4, 0]], p=1)
    Spacing(mean=2.5, std=1.0)
    """
    if p not in (1, 2):
        raise ValueError(f"p must be 1 or 2, got {p!r}")
    front = as_front(points, maximize=False, mask=mask)
    require_finite("points", front)
    n_points = len(front.f) if is_traced(front) else front.mask.sum()
    if n_points < 2:
        raise ValueError("spacing needs at least two points")
    return _traced_spacing(front, p) if is_traced(front) else _spacing_on_host(front, p)


def _spacing_on_host(front: Front, p: float) -> Spacing:
    from scipy.spatial import KDTree  # which is slow to import

    f = front.f[front.mask]
    to_self_and_nearest, _ = KDTree(f).query(f, k=2, p=p)
    distances = to_self_and_nearest[:, 1]
    return Spacing(float(distances.mean()), float(distances.std(ddof=1)))


def _traced_spacing(front: Front, p: float) -> Spacing:
    f = jnp.asarray(_counted_rows(front))
    index = jnp.arange(len(f))

    def nearest(i: jax.Array) -> jax.Array:
        powers = jnp.sum(jnp.abs(f - f[i]) ** p, axis=1)
        least = jnp.where(front.mask & (index != i), powers, np.inf).min()
        return _root(least) if p == 2 else least

    distances = jax.lax.map(nearest, index, batch_size=max(1, _NUMBERS // f.size))
    variance = distances.var(ddof=1, where=front.mask)
    return Spacing(distances.mean(where=front.mask), _root(variance))


def _pair(
    points: PointsLike, reference: PointsLike, maximize: Maximize, mask: ArrayLike | None
) -> tuple[Front, Front]:
    """Read both fronts in one sense; if either is a result, in that result's."""
    reference = in_order_of(points, reference, "reference")
    for one in (points, reference):
        if isinstance(one, Result):
            maximize = as_front(one, maximize).signs < 0
    target = as_front(reference, maximize, name="reference")
    if not len(target.f):
        raise ValueError("reference must have at least one point")
    front = as_front(points, maximize, mask, width=target.f.shape[1])
    if front.f.shape[1] != target.f.shape[1]:
        raise ValueError(
            f"points has {front.f.shape[1]} objectives and reference has {target.f.shape[1]}"
        )
    if not np.array_equal(front.signs, target.signs):
        raise ValueError("points and reference do not maximize the same objectives")
    require_finite("points", front)
    require_finite("reference", target)
    return front, target


def _suits_moocore(front: Front, target: Front) -> bool:
    fits = 2 <= front.f.shape[1] <= MOOCORE_OBJECTIVES
    return fits and not is_traced(front, target) and bool(front.mask.any())


def _squared_length(excess: Array) -> Array:
    return (excess**2).sum(axis=-1)


def _squared_length_where_worse(excess: Array) -> Array:
    return _squared_length(excess.clip(0))


def _largest_entry(excess: Array) -> Array:
    return excess.max(axis=-1)


def _least(measure: Callable[[Array], Array], front: Front, target: Front) -> Array:
    """For each reference point, minimize a measure of the points' excess over it."""
    xp = array_module(front, target)
    f = _counted_rows(front)
    batch_size = max(1, _NUMBERS // max(f.size, 1))

    def least(rows: Array) -> Array:
        values = xp.where(front.mask, measure(f - rows[..., None, :]), np.inf)
        return values.min(axis=-1, initial=np.inf)

    if xp is not np:
        return jax.lax.map(least, xp.asarray(target.f), batch_size=batch_size)
    starts = range(0, len(target.f), batch_size)
    return np.concatenate([least(target.f[start : start + batch_size]) for start in starts])


def _counted_rows(front: Front) -> Array:
    """Put zeros in the masked rows, since a NaN in them would spoil the others' gradients."""
    return array_module(front).where(front.mask[:, None], front.f, 0)


def _root(squares: Array) -> Array:
    """The square root, with the slope 0 in place of an infinite one where points coincide."""
    xp = array_module(squares)
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def _number(value: Array) -> Scalar:
    return value if is_traced(value) else float(value)
