"""The part of a front that the user asked for."""

from typing import Any, NamedTuple

import numpy as np

from jaxmoo.model.checks import by_name, number_array
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array

_RADIUS = 0.2  # around a reference point's match, as a share of each objective's range


class Focus(NamedTuple):
    """Reference points, or the two corners of a region, with maximized objectives negated."""

    points: np.ndarray
    is_region: bool

    def rows(self, f: np.ndarray) -> np.ndarray:
        """Return the rows of a front that are in focus; the nearest, if a region holds none."""
        return np.flatnonzero(focus_mask(f, np.ones(len(f), bool), self.points, self.is_region))


def focus_mask(f: Array, counts: Array, points: Array, is_region: bool) -> Array:
    """Mark the rows in focus among those that count, in NumPy and in JAX alike."""
    xp = f.__array_namespace__()
    f = xp.where(counts[:, None], f, f[counts.argmax()])
    span = f.max(axis=0) - f.min(axis=0)
    span = xp.where(span > 0, span, 1)
    if is_region:
        lower, upper = points
        outside = (xp.maximum(xp.maximum(lower - f, f - upper), 0) / span).max(axis=1)
        return counts & (outside == outside.min())
    matches = f[((f - points[:, None]) / span).max(axis=2).argmin(axis=1)]
    distances = (abs(f - matches[:, None]) / span).max(axis=2)
    return counts & (distances <= _RADIUS).any(axis=0)


def focused_rows(focus: Focus | None, f: np.ndarray) -> np.ndarray:
    """Return the rows of a front that are in focus, or all of them if there is no focus."""
    return np.arange(len(f)) if focus is None else focus.rows(f)


def objective_rows(name: str, value: Any, problem: Problem, infinite: bool = False) -> np.ndarray:
    """Check one row or several, each with an entry for every objective, in order or by name."""
    rows = by_name(name, value, problem.names)
    if isinstance(rows, list | tuple):
        rows = [by_name(name, row, problem.names) for row in rows]
    if infinite and any(entry is None for entry in np.array(rows, object).ravel()):
        raise ValueError(f"{name} holds None; write an open side as numpy.inf or -numpy.inf")
    rows = np.atleast_2d(number_array(name, rows, infinite=infinite))
    if rows.ndim != 2 or rows.shape[1] != problem.n_objectives or not len(rows):
        raise ValueError(
            f"{name} needs {problem.n_objectives} entries in a row, one for each of "
            f"{problem.names}, got shape {rows.shape}"
        )
    return rows


def as_focus(problem: Problem, reference_point: Any, region: Any) -> Focus | None:
    """Check ``solve``'s ``reference_point`` and ``region``."""
    if reference_point is None and region is None:
        return None
    if reference_point is not None and region is not None:
        raise ValueError("give reference_point or region, not both")
    name, value = ("reference_point", reference_point) if region is None else ("region", region)
    points = objective_rows(name, value, problem, infinite=region is not None)
    if region is None:
        return Focus(points * problem.signs, False)
    if len(points) != 2 or np.any(points[0] > points[1]):
        raise ValueError(f"region must be (lower, upper) with lower <= upper, got {region!r}")
    return Focus(np.sort(points * problem.signs, axis=0), True)
