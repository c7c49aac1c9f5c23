"""The part of a front that the user asked for."""

from typing import NamedTuple

import numpy as np

from jaxmoo.model.aliases import ObjectiveValues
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
        every_row = np.ones(len(f), bool)
        return np.flatnonzero(focus_mask(f, every_row, self.points, self.is_region))


def focus_mask(f: Array, counts: Array, points: Array, is_region: bool) -> Array:
    """Mark the rows of a front that are in focus, in NumPy and in JAX alike.

    Args:
        f: Rows of minimized objectives.
        counts: For each row, whether it is a point of the front and not padding.
        points: As in ``Focus``.
        is_region: As in ``Focus``.
    """
    xp = f.__array_namespace__()
    f = xp.where(counts[:, None], f, f[counts.argmax()])  # padding repeats a row that counts
    ranges = f.max(axis=0) - f.min(axis=0)
    scale = xp.where(ranges > 0, ranges, 1)
    if is_region:
        lower, upper = points
        excess = xp.maximum(xp.maximum(lower - f, f - upper), 0)
        distance = (excess / scale).max(axis=1)
        return counts & (distance == distance.min())

    # A reference point's match is the row that minimizes its achievement function.
    achievement = ((f - points[:, None]) / scale).max(axis=2)  # (reference points, rows)
    matches = f[achievement.argmin(axis=1)]
    distances = (abs(f - matches[:, None]) / scale).max(axis=2)
    return counts & (distances <= _RADIUS).any(axis=0)


def focused_rows(focus: Focus | None, f: np.ndarray) -> np.ndarray:
    """Return the rows of a front that are in focus, or all of them if there is no focus."""
    return np.arange(len(f)) if focus is None else focus.rows(f)


def objective_rows(
    name: str, value: ObjectiveValues, problem: Problem, infinite: bool = False
) -> np.ndarray:
    """Check the argument ``name``, and return it as a matrix with a column for each objective.

    It may be one row or several, each with its entries in order or by name. ``infinite`` allows
    infinite entries.
    """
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


def as_focus(
    problem: Problem, reference_point: ObjectiveValues | None, region: ObjectiveValues | None
) -> Focus | None:
    """Check ``solve``'s ``reference_point`` and ``region``; return None if neither is given."""
    if reference_point is not None and region is not None:
        raise ValueError("give reference_point or region, not both")
    if reference_point is not None:
        points = objective_rows("reference_point", reference_point, problem)
        return Focus(points * problem.signs, is_region=False)
    if region is None:
        return None
    corners = objective_rows("region", region, problem, infinite=True)
    if len(corners) != 2 or np.any(corners[0] > corners[1]):
        raise ValueError(f"region must be (lower, upper) with lower <= upper, got {region!r}")
    # Negating a maximized objective swaps its two bounds, so they are sorted again.
    return Focus(np.sort(corners * problem.signs, axis=0), is_region=True)
