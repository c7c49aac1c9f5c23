"""Choosing the rows of a result from a finished search."""

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.tails import Thinning, body_rows, thin_with_ends
from jaxmoo.front.thinning import thin
from jaxmoo.methods import optimum
from jaxmoo.methods.base import Method, Search, Task
from jaxmoo.model.checks import warn

# Two rows are duplicates if every objective agrees within both of these.
_DUPLICATE_ULPS = 4  # by which two ways to compute one number may differ
_DUPLICATE_RANGE_SHARE = 1e-5  # for a front that is only a few units in the last place wide


def choose(task: Task, method: Method, search: Search) -> tuple[Points, np.ndarray]:
    """Return the points of a result: the front, ordered by its first objective, or the optima.

    Args:
        task: With a scalarization, its optima are returned.
        method: The method that ran; it selects the front's rows from the archive.
        search: The finished search.

    Returns:
        The points, and for each the scalarization that it solves, or 0, 1, ... for a front.
    """
    if not len(search.archive.f):
        return search.archive, np.arange(0)
    if task.scalarization is not None:
        return _optima(task, method, search)
    points = search.archive.take(method.select(task, search))
    in_user_signs = points.f * task.problem.signs
    lexicographic_order = np.lexsort(in_user_signs.T[::-1])
    points = points.take(lexicographic_order)
    points = points.take(~_is_duplicate(points.f))
    _warn_if_outside_region(task, points)
    return points, np.arange(len(points.f))


def front_rows(task: Task, f: np.ndarray, thin_body: Thinning = thin) -> np.ndarray:
    """Return the indices of evenly spread rows of an archive, with the front's ends among them.

    Args:
        task: At most its ``n_points`` rows are returned, and only those within its focus.
        f: The archive's objectives.
        thin_body: ``thin_body(f, n)`` chooses ``n`` rows of the front without its tails.
    """
    rows = np.arange(len(f))
    if task.focus is not None and task.focus.is_region:
        rows = task.focus.rows(f)
    elif task.focus is not None:
        # The radius around a reference point is a share of the ranges, which a tail would inflate.
        if len(f) > task.n_points:
            rows = body_rows(f)
        rows = rows[task.focus.rows(f[rows])]
    return rows[thin_with_ends(f[rows], task.n_points, thin_body)]


def _is_duplicate(f: np.ndarray) -> np.ndarray:
    """Mark the rows that only rounding tells from the row before, as when a sum is reordered."""
    last_places = _DUPLICATE_ULPS * np.spacing(np.abs(f[1:]))
    rounding = np.minimum(last_places, _DUPLICATE_RANGE_SHARE * np.ptp(f, axis=0))
    equals_previous = np.all(np.abs(np.diff(f, axis=0)) <= rounding, axis=1)
    return np.append(False, equals_previous)


def _optima(task: Task, method: Method, search: Search) -> tuple[Points, np.ndarray]:
    """Return the best point of each scalarization whose limits are met, and which those are."""
    assert task.scalarization is not None
    points = method.candidates(task, search)
    ideal_point, scale = method.estimates(task, search)
    scalarization = task.scalarization.with_estimates(ideal_point, scale)
    value, excess = optimum.scores(scalarization, points.f, task.archive_capacity)
    if np.isposinf(value).all(axis=1).any():
        raise ValueError("scalarization is NaN or infinite at every point that was found")
    is_solved = excess.min(axis=1) == 0
    if is_solved.any() and not is_solved.all():
        warn(
            f"no point is within the limits of the scalarizations {np.flatnonzero(~is_solved)}; "
            "result.index tells which one each row solves"
        )
    best = optimum.best_rows(value, excess, points.f)
    return points.take(best[is_solved]), np.flatnonzero(is_solved)


def _warn_if_outside_region(task: Task, points: Points) -> None:
    if task.focus is not None and task.focus.is_region:
        lower, upper = task.focus.points
        if np.any((points.f < lower) | (points.f > upper)):
            warn("the front that was found does not enter region; its nearest point is returned")
