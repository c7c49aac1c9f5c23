"""Picking one point of a front that is already found."""

import dataclasses
from typing import Any

import numpy as np

from jaxmoo.decide.vectors import per_objective
from jaxmoo.front.result import ROW_FIELDS, Result
from jaxmoo.front.thinning import normalize, spans
from jaxmoo.model.checks import one_number


def knee(result: Result) -> Result:
    """Return the point where the front bulges farthest towards the ideal point.

    With each objective's range mapped to [0, 1], that is the point of least sum: for two, the one
    farthest from the line through the ends. A concave front has no knee, and an end is returned.

    >>> import jaxmoo as jm
    >>> front = jm.solve(jm.Problem(lambda x: [x, (x - 4) ** 2], jm.Integer(0, 4)), jm.Exact("f1"))
    >>> knee(front).x.tolist()
    [2]
    """
    z = normalize(_minimized(result))
    return _row(result, np.lexsort((z.max(axis=1), z.sum(axis=1).round(9)))[0])


def compromise(result: Result, weights: Any = 1, p: float = 2) -> Result:
    """Return the point nearest to the ideal one, by the ``p``-norm of ``weights * z``.

    ``z`` maps each objective's range on the front to [0, 1]; ``p`` may be infinite. ``weights`` is
    one number, one for each objective, or a dict of those that are not 1.

    >>> import jaxmoo as jm
    >>> front = jm.solve(jm.Problem(lambda x: [x, 4 - x], jm.Integer(0, 4)), jm.Exact())
    >>> compromise(front, weights=[3, 1], p=np.inf).f.tolist()
    [[1.0, 3.0]]
    """
    z, weights = normalize(_minimized(result)), _weights(weights, result, 1)
    gaps, p = weights * z, one_number("p", p, 1, infinite=True)
    largest = gaps.max(axis=1)
    distance = largest * np.linalg.norm(
        gaps / np.where(largest > 0, largest, 1)[:, None], p, axis=1
    )
    return _row(result, np.lexsort((z.sum(axis=1), distance))[0])


def attain(result: Result, goals: Any, weights: Any = None) -> Result:
    """Return the point of least ``t``, with no goal missed by more than ``t * weights``.

    This is ``GoalAttainment`` on a front. ``weights`` are in the objectives' units, by default
    their ranges, and a weight of 0 makes its goal a hard limit. Each is a vector or a dict by name.

    >>> import jaxmoo as jm
    >>> front = jm.solve(jm.Problem(lambda x: [x, 4 - x], jm.Integer(0, 4)), jm.Exact())
    >>> attain(front, goals=[2, 0]).f.tolist()
    [[3.0, 1.0]]
    """
    f = _minimized(result)
    misses = f - per_objective("goals", goals, result.names) * np.where(result.maximize, -1, 1)
    is_hard = _weights(weights, result, spans(f)) == 0
    # A constant objective has no range; its miss is the same everywhere, and decides nothing.
    weights = per_objective("weights", weights, result.names, np.ptp(f, axis=0))
    is_allowed = np.all(misses[:, is_hard] <= 0, axis=1)
    if not is_allowed.any():
        names = [name for name, hard in zip(result.names, is_hard, strict=True) if hard]
        raise ValueError(f"no point meets the goals of {names}, which their weights of 0 make hard")
    t = np.max(misses[:, weights > 0] / weights[weights > 0], axis=1, initial=-np.inf)
    return _row(result, np.lexsort((normalize(f).sum(axis=1), t, ~is_allowed))[0])


def _minimized(result: Result) -> np.ndarray:
    if not isinstance(result, Result):
        raise TypeError(f"result must be what jaxmoo.solve returns, got {result!r}")
    if not len(result):
        raise ValueError(f"result has no point to pick: {result.message}")
    return result.f * np.where(result.maximize, -1, 1)


def _weights(given: Any, result: Result, default: Any) -> np.ndarray:
    weights = per_objective("weights", given, result.names, default)
    if np.any(weights < 0) or not weights.any():
        raise ValueError(f"weights must not be negative or all 0, got {given!r}")
    return weights


def _row(result: Result, row: int) -> Result:
    values = result.space.flatten(result.x)[[row]]
    rows = {name: getattr(result, name) for name in ROW_FIELDS}
    taken = {name: array[[row]] for name, array in rows.items() if array is not None}
    return dataclasses.replace(result, x=result.space.unflatten(values), **taken)
