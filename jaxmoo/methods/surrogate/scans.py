"""Searching the whole range of one real variable after another, from a point of the front.

Where ripples follow the axes, a better valley shows only at its very bottom, which a random jump
seldom hits. A scan lays a grid along one variable, and follows each dip in it down by successive
parabolic interpolation. The best point goes on to the next variable.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.sizing import budget_of
from jaxmoo.methods.surrogate import aims
from jaxmoo.methods.surrogate.coordinates import coordinates_of

_GRID_SIZE = 64  # which tells some twenty valleys apart
_DIPS = (24, 12, 6)  # the most that are followed, in each round after the grid
_FROM, _UNTIL = 0.25, 0.75  # of the budget; the rest is for spreading what was found
_LEAST_BUDGET = 6000  # from which a batch has room for the grid
_BUDGET_PER_VARIABLE = 600  # so that a pass over all of them takes under a fifth


class Scan(NamedTuple):
    """The line that is being searched."""

    aim: int  # as in ``aims``; each gets one pass over the variables
    variable: int  # among the real ones
    round: int  # 0 for the grid
    line: Points  # its start first; empty until the first scan is due


def first(task: Task, none: Points) -> Scan | None:
    """Return a scan that waits for its time, or None if the task leaves no room for one."""
    n_reals = len(coordinates_of(task.problem.space).reals)
    is_affordable = budget_of(task) >= max(_LEAST_BUDGET, _BUDGET_PER_VARIABLE * n_reals)
    if not n_reals or not is_affordable or task.problem.n_equalities:  # no line stays on those
        return None
    return Scan(aim=0, variable=0, round=0, line=none)


def next_points(task: Task, search: Search, random: np.random.Generator) -> np.ndarray:
    """Return the rows of the scan's next round, the most promising first."""
    scan: Scan | None = search.state.scan
    if scan is None or not len(scan.line.u):
        return np.empty((0, task.problem.space.size))
    if scan.round == 0:
        positions = (np.arange(_GRID_SIZE) + random.random()) / _GRID_SIZE
    else:
        positions = _bottoms(task, search, scan)[: _DIPS[scan.round - 1]]
    u = np.repeat(scan.line.u[:1].astype(float), len(positions), axis=0)
    u[:, _column(task, scan)] = positions
    return u


def updated(task: Task, search: Search, points: Points) -> Scan | None:
    """Return the scan after a round that gave ``points``, or None once all are over."""
    scan: Scan = search.state.scan
    spent = search.n_evaluations / budget_of(task)
    if spent >= _UNTIL:
        return None
    if not len(scan.line.u):
        is_due = spent >= _FROM and len(search.archive.f)
        return _from_best(task, search, scan, search.archive) if is_due else scan

    scan = scan._replace(round=scan.round + 1, line=scan.line.join(points))
    if scan.round <= len(_DIPS) and len(_bottoms(task, search, scan)) > 1:
        return scan  # one valley alone is left to the models
    if scan.variable + 1 < len(coordinates_of(task.problem.space).reals):
        return _from_best(task, search, scan._replace(variable=scan.variable + 1), scan.line)
    if scan.aim < task.problem.n_objectives:
        return _from_best(task, search, scan._replace(aim=scan.aim + 1, variable=0), search.archive)
    return None


def dip_bottoms(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return where the parabola through each local minimum and its neighbours is least.

    The lowest of them comes first. Values that are not finite are passed over.

    >>> dip_bottoms(np.arange(5.0), np.array([9.0, 4, 9, 1, 9]))
    array([3., 1.])
    """
    is_finite = np.isfinite(values)
    x, rows = np.unique(positions[is_finite], return_index=True)
    y = values[is_finite][rows]
    slopes = np.diff(y) / np.diff(x)
    left = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] > 0))
    dip, right = left + 1, left + 2
    bends = (slopes[dip] - slopes[left]) / (x[right] - x[left])
    tangents = slopes[left] + bends * (x[dip] - x[left])
    offsets = -tangents / (2 * bends)
    return (x[dip] + offsets)[np.argsort(y[dip] + tangents * offsets / 2, kind="stable")]


def _bottoms(task: Task, search: Search, scan: Scan) -> np.ndarray:
    positions = scan.line.u[:, _column(task, scan)].astype(float)
    return dip_bottoms(positions, _energies(task, search, scan.aim, scan.line))


def _from_best(task: Task, search: Search, scan: Scan, points: Points) -> Scan:
    """Begin the scan's line at the best of some points."""
    best = np.argmin(_energies(task, search, scan.aim, points))
    return scan._replace(round=0, line=points.take(np.array([best])))


def _energies(task: Task, search: Search, aim: int, points: Points) -> np.ndarray:
    is_feasible = search.violation(task, points) == 0
    return np.where(is_feasible, aims.energies(search.state.frame, aim, points.f), np.inf)


def _column(task: Task, scan: Scan) -> int:
    return int(coordinates_of(task.problem.space).reals[scan.variable])
