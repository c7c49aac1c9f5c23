"""Picking one point of a front that is already found."""

import dataclasses

import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.decide.aliases import PerObjective
from jaxmoo.decide.vectors import per_objective
from jaxmoo.front.result import ROW_FIELDS, Result
from jaxmoo.front.thinning import normalize, spans
from jaxmoo.model.checks import one_number

_TIE_DECIMALS = 9  # on a straight front all sums are equal, and rounding must not pick the point


def knee(result: Result) -> Result:
    """Return the point where the front bulges farthest towards the ideal point.

    With each objective's range mapped to [0, 1], that is the point of least sum: for two, the one
    farthest from the line through the ends. A concave front has no knee, and an end is returned.

    Args:
        result: A front, as from ``solve``.

    Returns:
        A ``Result`` of that one point. Of equal sums, the most balanced point is taken.

    >>> import jaxmoo as jm
    >>> front = jm.solve(jm.Problem(lambda x: [x, (x - 4) ** 2], jm.Integer(0, 4)), jm.Exact("f1"))
    >>> knee(front).x.tolist()
    [2]
    """
    z = normalize(_minimized(result))
    total = z.sum(axis=1).round(_TIE_DECIMALS)
    return _one_point(result, _lexicographic_minimum(total, z.max(axis=1)))


def compromise(result: Result, weights: PerObjective = 1, p: float = 2) -> Result:
    """Return the point nearest to the ideal one, by the ``p``-norm of ``weights * z``.

    ``z`` maps each objective's range on the front to [0, 1].

    Args:
        result: A front, as from ``solve``.
        weights: One number, one for each objective, or a dict of those that are not 1.
        p: The order of the norm, from 1 to infinity.

    Returns:
        A ``Result`` of that one point. Of equal distances, the least ``sum(z)`` is taken.

    >>> import jaxmoo as jm
    >>> front = jm.solve(jm.Problem(lambda x: [x, 4 - x], jm.Integer(0, 4)), jm.Exact())
    >>> compromise(front, weights=[3, 1], p=np.inf).f.tolist()
    [[1.0, 3.0]]
    """
    z = normalize(_minimized(result))
    gaps = _read_weights(weights, result, default=1) * z
    p = one_number("p", p, 1, infinite=True)

    # Each row is divided by its largest gap, so that a high power neither overflows nor vanishes.
    largest = gaps.max(axis=1)
    scaled = gaps / np.where(largest > 0, largest, 1)[:, None]
    distance = largest * np.linalg.norm(scaled, p, axis=1)
    return _one_point(result, _lexicographic_minimum(distance, z.sum(axis=1)))


def attain(result: Result, goals: PerObjective, weights: PerObjective | None = None) -> Result:
    """Return the point of least ``t``, with no goal missed by more than ``t * weights``.

    This is goal attainment (see Jones, Tamiz and Ries, eds., 2010) on a front that is already
    found; ``GoalAttainment`` searches the whole space in the same way.

    Args:
        result: A front, as from ``solve``.
        goals: A value for each objective, as a vector or a dict by name.
        weights: In the objectives' units, and by default their ranges on the front. A weight of 0
            makes its goal a hard limit.

    Returns:
        A ``Result`` of that one point.

    >>> import jaxmoo as jm
    >>> front = jm.solve(jm.Problem(lambda x: [x, 4 - x], jm.Integer(0, 4)), jm.Exact())
    >>> attain(front, goals=[2, 0]).f.tolist()
    [[3.0, 1.0]]
    """
    f = _minimized(result)
    misses = f - per_objective("goals", goals, result.names) * _signs(result)

    is_hard = _read_weights(weights, result, default=spans(f)) == 0
    breaks_hard_goal = ~np.all(misses[:, is_hard] <= 0, axis=1)
    if breaks_hard_goal.all():
        names = [name for name, hard in zip(result.names, is_hard, strict=True) if hard]
        raise ValueError(f"no point meets the goals of {names}, which their weights of 0 make hard")

    # Here a constant objective's default weight is 0. It is not hard, but it is left out of ``t``,
    # since its miss is the same at every point.
    units = per_objective("weights", weights, result.names, default=np.ptp(f, axis=0))
    is_soft = units > 0
    t = np.max(misses[:, is_soft] / units[is_soft], axis=1, initial=-np.inf)
    row = _lexicographic_minimum(breaks_hard_goal, t, normalize(f).sum(axis=1))
    return _one_point(result, row)


def _signs(result: Result) -> np.ndarray:
    return np.where(result.maximize, -1, 1)


def _minimized(result: Result) -> np.ndarray:
    """Check the argument, and return its objectives with the maximized ones negated."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be what jaxmoo.solve returns, got {result!r}")
    if not len(result):
        raise ValueError(f"result has no point to pick: {result.message}")
    return result.f * _signs(result)


def _read_weights(given: PerObjective | None, result: Result, default: ArrayLike) -> np.ndarray:
    weights = per_objective("weights", given, result.names, default)
    if np.any(weights < 0) or not weights.any():
        raise ValueError(f"weights must not be negative or all 0, got {given!r}")
    return weights


def _lexicographic_minimum(*keys: np.ndarray) -> int:
    """Return the row that is least in the first key; the later keys break ties."""
    return int(np.lexsort(keys[::-1])[0])  # NumPy sorts by the last key first


def _one_point(result: Result, row: int) -> Result:
    """Return the result with only this row of each of its arrays."""
    values = result.space.flatten(result.x)[[row]]
    arrays = {name: getattr(result, name) for name in ROW_FIELDS}
    taken = {name: array[[row]] for name, array in arrays.items() if array is not None}
    return dataclasses.replace(result, x=result.space.unflatten(values), **taken)
