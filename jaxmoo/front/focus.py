"""The part of a front that the user asked for."""

from typing import Any, NamedTuple

import numpy as np

from jaxmoo.front.thinning import spans
from jaxmoo.model.checks import by_name, number_array
from jaxmoo.model.problem import Problem

_RADIUS = 0.2  # around a reference point's match, as a share of each objective's range


class Focus(NamedTuple):
    """Reference points, or the two corners of a region, with maximized objectives negated."""

    points: np.ndarray
    is_region: bool

    def rows(self, f: np.ndarray) -> np.ndarray:
        """Return the rows of a front that are in focus; the nearest, if a region holds none."""
        span = spans(f)
        if self.is_region:
            lower, upper = self.points
            outside = np.max(np.maximum(np.maximum(lower - f, f - upper), 0) / span, axis=1)
            return np.flatnonzero(outside == outside.min())
        inside = np.zeros(len(f), bool)
        for point in self.points:
            match = f[np.max((f - point) / span, axis=1).argmin()]
            inside |= np.max(np.abs(f - match) / span, axis=1) <= _RADIUS
        return np.flatnonzero(inside)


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
