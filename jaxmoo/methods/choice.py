"""Choosing the rows of a result from a finished search."""

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.tails import Thinning, body_rows, thin_with_ends
from jaxmoo.front.thinning import thin
from jaxmoo.methods import optimum
from jaxmoo.methods.base import Method, Search, Task
from jaxmoo.model.checks import warn


def choose(task: Task, method: Method, search: Search) -> tuple[Points, np.ndarray]:
    """Return the front, ordered by its first objective, or the optima; and the rows' index."""
    if not len(search.archive.f):
        return search.archive, np.arange(0)
    if task.scalarization is not None:
        return _optima(task, method, search)
    points = search.archive.take(method.select(task, search))
    points = points.take(np.lexsort((points.f * task.problem.signs).T[::-1]))
    points = points.take(~_is_twin(points.f))
    _check_region(task, points)
    return points, np.arange(len(points.f))


def front_rows(task: Task, f: np.ndarray, thin_body: Thinning = thin) -> np.ndarray:
    """Return up to ``n_points`` rows of an archive's ``f``: in focus, and with the front's ends."""
    rows = np.arange(len(f))
    if task.focus is not None and task.focus.is_region:
        rows = task.focus.rows(f)
    elif task.focus is not None:  # its radius is a share of the ranges, which a tail would inflate
        rows = body_rows(f) if len(f) > task.n_points else rows
        rows = rows[task.focus.rows(f[rows])]
    return rows[thin_with_ends(f[rows], task.n_points, thin_body)]


def _is_twin(f: np.ndarray) -> np.ndarray:
    """Mark the rows that only rounding tells from the row before, as when a sum is reordered."""
    rounding = np.minimum(4 * np.spacing(np.abs(f[1:])), 1e-5 * np.ptp(f, axis=0))
    return np.append(False, np.all(np.abs(np.diff(f, axis=0)) <= rounding, axis=1))


def _optima(task: Task, method: Method, search: Search) -> tuple[Points, np.ndarray]:
    assert task.scalarization is not None
    points = method.candidates(task, search)
    scalarization = task.scalarization.with_estimates(*method.estimates(task, search))
    value, excess = optimum.scores(scalarization, points.f, task.archive_capacity)
    if np.isposinf(value).all(axis=1).any():
        raise ValueError("scalarization is NaN or infinite at every point that was found")
    solved = excess.min(axis=1) == 0
    if solved.any() and not solved.all():
        warn(
            f"no point is within the limits of the scalarizations {np.flatnonzero(~solved)}; "
            "result.index tells which one each row solves"
        )
    return points.take(optimum.best_rows(value, excess, points.f)[solved]), np.flatnonzero(solved)


def _check_region(task: Task, points: Points) -> None:
    if task.focus is not None and task.focus.is_region:
        lower, upper = task.focus.points
        if np.any((points.f < lower) | (points.f > upper)):
            warn("the front that was found does not enter region; its nearest point is returned")
