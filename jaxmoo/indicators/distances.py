"""Indicators that compare two fronts point by point, and the spacing within one.

A front is an ``(n, m)`` array, a table or a ``Result``. All work under ``jit`` and ``vmap``, where
``mask`` tells which rows of ``points`` count. Objectives are taken in the units given.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import moocore
import numpy as np

from jaxmoo.front.result import Result
from jaxmoo.indicators.inputs import (
    MOOCORE_OBJECTIVES,
    Front,
    array_module,
    as_front,
    in_order_of,
    require_finite,
)
from jaxmoo_kernels.jit import is_traced

_NUMBERS = 2**21  # the most differences that are held at once


class Spacing(NamedTuple):
    """Of the distances from each point to its nearest neighbour."""

    mean: Any
    std: Any


def igd(points: Any, reference: Any, *, mask: Any = None) -> Any:
    """Return the mean distance from a point of ``reference`` to the nearest of ``points``.

    This is the inverted generational distance. Both are ``(n, m)`` arrays, tables or results.

    >>> igd([[0, 0]], [[3, 4], [0, 1]])
    3.0
    """
    front, target = _pair(points, reference, False, mask)
    if _suits_moocore(front, target):
        return float(moocore.igd(front.f[front.mask], target.f))
    return _number(_least(lambda excess: (excess**2).sum(axis=-1), front, target, True).mean())


def igd_plus(points: Any, reference: Any, *, maximize: Any = False, mask: Any = None) -> Any:
    """Like ``igd``, but only objectives in which a point is worse count (Ishibuchi et al. 2015).

    >>> igd_plus([[0, 2]], [[3, 4], [0, 1]])
    0.5
    """
    front, target = _pair(points, reference, maximize, mask)
    if _suits_moocore(front, target):
        return float(moocore.igd_plus(front.f[front.mask], target.f))
    distances = _least(lambda excess: (excess.clip(0) ** 2).sum(axis=-1), front, target, True)
    return _number(distances.mean())


def additive_epsilon(
    points: Any, reference: Any, *, maximize: Any = False, mask: Any = None
) -> Any:
    """Return the least amount by which ``points`` must improve to weakly dominate ``reference``.

    That is ``max over r of min over p of max(p - r)`` (Zitzler et al. 2003).

    >>> additive_epsilon([[0, 2]], [[3, 4], [0, 1]])
    1.0
    """
    front, target = _pair(points, reference, maximize, mask)
    if _suits_moocore(front, target):
        return float(moocore.epsilon_additive(front.f[front.mask], target.f))
    return _number(_least(lambda excess: excess.max(axis=-1), front, target).max())


def coverage(points: Any, reference: Any, *, maximize: Any = False, mask: Any = None) -> Any:
    """Return the share of ``reference`` that ``points`` dominate or equal: Zitzler's C metric.

    >>> coverage([[0, 2]], [[3, 4], [0, 1]])
    0.5
    """
    shortfall = _least(
        lambda excess: excess.max(axis=-1), *_pair(points, reference, maximize, mask)
    )
    return _number(array_module(shortfall).heaviside(-shortfall, 1).mean())


def spacing(points: Any, *, p: float = 2, mask: Any = None) -> Spacing:
    """Return the mean and the sample standard deviation of the nearest-neighbour distances.

    The mean measures density. Distances are ``p``-norms; with ``p=1`` the deviation is Schott's
    spacing.

    >>> spacing([[0, 4], [1, 3], [2, 2], [4, 0]], p=1)
    Spacing(mean=2.5, std=1.0)
    """
    if p not in (1, 2):
        raise ValueError(f"p must be 1 or 2, got {p!r}")
    front = as_front(points, False, mask)
    require_finite("points", front)
    if (len(front.f) if is_traced(front) else front.mask.sum()) < 2:
        raise ValueError("spacing needs at least two points")
    if not is_traced(front):
        from scipy.spatial import KDTree

        f = front.f[front.mask]
        distances = KDTree(f).query(f, 2, p=p)[0][:, 1]
        return Spacing(float(distances.mean()), float(distances.std(ddof=1)))
    f, index = jnp.asarray(_counted_rows(front)), jnp.arange(len(front.f))

    def nearest(i: jax.Array) -> jax.Array:
        powers = jnp.sum(jnp.abs(f - f[i]) ** p, axis=1)
        least = jnp.where(front.mask & (index != i), powers, np.inf).min()
        return _root(least) if p == 2 else least

    distances = jax.lax.map(nearest, index, batch_size=max(1, _NUMBERS // f.size))
    return Spacing(distances.mean(where=front.mask), _root(distances.var(ddof=1, where=front.mask)))


def _pair(points: Any, reference: Any, maximize: Any, mask: Any) -> tuple[Front, Front]:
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


def _least(measure: Callable[[Any], Any], front: Front, target: Front, root: bool = False) -> Any:
    """For each reference point, minimize a measure of the points' excess over it."""
    xp, batch = array_module(front, target), max(1, _NUMBERS // max(front.f.size, 1))
    f = _counted_rows(front)

    def least(rows: Any) -> Any:
        values = xp.where(front.mask, measure(f - rows[..., None, :]), np.inf)
        return values.min(axis=-1, initial=np.inf)

    if xp is np:
        found = np.concatenate(
            [least(target.f[i : i + batch]) for i in range(0, len(target.f), batch)]
        )
    else:
        found = jax.lax.map(least, xp.asarray(target.f), batch_size=batch)
    return _root(found) if root else found


def _counted_rows(front: Front) -> Any:
    """Put zeros in the masked rows, since a NaN in them would spoil the others' gradients."""
    return array_module(front).where(front.mask[:, None], front.f, 0)


def _root(squares: Any) -> Any:
    """The square root, with the slope 0 in place of an infinite one where points coincide."""
    xp = array_module(squares)
    return xp.where(squares == 0, 0, xp.sqrt(xp.where(squares == 0, 1, squares)))


def _number(value: Any) -> Any:
    return value if is_traced(value) else float(value)
