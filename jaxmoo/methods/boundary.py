"""Pushing points forward in every objective at once, until the feasible set ends.

Each pass is one step of multi-objective steepest descent (Fliege and Svaiter 2000), with gradients
from finite differences and a step length from bisection.
"""

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import spans
from jaxmoo.methods import batches
from jaxmoo.methods.base import Search, Task

_PASSES = 3
_LEAST_GAIN = 1e-5  # in ranges, summed over the objectives: a point that gains less is done
_BISECTIONS = 14  # they find the boundary within 1e-4 of the cube's side
_BALANCING_STEPS = 60  # of the multiplicative update of the objectives' weights
_DIFFERENCE_STEP = 3  # in roots of the machine epsilon, where rounding and truncation balance
_ON_BOUND = 1e-6  # a variable this near to a bound may not move towards it
_LARGEST_BATCH = 2**22  # numbers in one batch of differences
_TINY = 1e-30  # keeps a denominator from zero


def cost(task: Task) -> int:
    """Return the most evaluations that projecting one point of ``task`` takes."""
    n_continuous = int(np.sum(task.problem.space.levels == 0))
    return _PASSES * (n_continuous + _BISECTIONS)


def project(task: Task, search: Search, points: Points) -> tuple[Search, Points]:
    """Replace each point by one that dominates it, as far on as the constraints allow.

    No gradient is needed, so a black box is projected too. A point that cannot improve stays.

    Args:
        task: The task that is being solved.
        search: Its state, which is returned with the evaluations counted.
        points: Feasible points.
    """
    if task.problem.space.levels.all() or not len(points.u):
        return search, points
    n, d = points.u.shape
    scale = spans(points.f)
    projected = Points(points.u.copy(), points.f.copy(), points.c.copy())
    batch_size = max(_LARGEST_BATCH // d**2, 1)
    for start in range(0, n, batch_size):
        rows = np.arange(n)[start : start + batch_size]
        for _ in range(_PASSES):
            before = projected.take(rows)
            search, jacobians = _jacobians(task, search, before)
            direction = _common_descent(jacobians / scale[:, None], before.u)
            search, after = _line_search(task, search, before, direction, scale)
            projected.u[rows] = after.u
            projected.f[rows] = after.f
            projected.c[rows] = after.c
            gain = np.sum((before.f - after.f) / scale, axis=1)
            rows = rows[gain > _LEAST_GAIN]
            if not len(rows):
                break
    return search, projected


def _jacobians(task: Task, search: Search, points: Points) -> tuple[Search, np.ndarray]:
    """Return ``(points, objectives, variables)`` one-sided differences; zero where not finite."""
    n, d = points.u.shape
    continuous = np.flatnonzero(task.problem.space.levels == 0)
    n_continuous = len(continuous)
    inwards = np.where(points.u[:, continuous] > 0.5, -1, 1)
    steps = _DIFFERENCE_STEP * np.sqrt(np.finfo(task.dtype).eps) * inwards
    nudged = np.repeat(points.u[:, None], n_continuous, axis=1)
    nudged[:, np.arange(n_continuous), continuous] += steps
    trial = batches.evaluate(task, nudged.reshape(-1, d), search)

    changes = trial.f.reshape(n, n_continuous, -1) - points.f[:, None]
    slopes = np.zeros((n, d, points.f.shape[1]))
    slopes[:, continuous] = changes / steps[..., None]
    slopes[~np.isfinite(slopes)] = 0
    return batches.record(task, search, trial), slopes.transpose(0, 2, 1)


def _common_descent(jacobians: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return the shortest convex combination of the objectives' descents that stays in the cube.

    Along that combination every objective falls at the same rate. Its largest entry is scaled to 1.
    """
    n, m, _ = jacobians.shape
    gradients = jacobians / (np.linalg.norm(jacobians, axis=2, keepdims=True) + _TINY)
    weights = np.full((n, m), 1 / m)
    for _ in range(_BALANCING_STEPS):
        direction = -np.einsum("nm,nmd->nd", weights, gradients)
        leaves_below = (u <= _ON_BOUND) & (direction < 0)
        leaves_above = (u >= 1 - _ON_BOUND) & (direction > 0)
        direction[leaves_below | leaves_above] = 0
        # An objective that falls more slowly than the others gains weight.
        slopes = np.einsum("nd,nmd->nm", direction, gradients)
        weights *= np.exp(slopes)
        weights /= weights.sum(axis=1, keepdims=True)
    return direction / (np.abs(direction).max(axis=1, keepdims=True) + _TINY)


def _line_search(
    task: Task, search: Search, start: Points, direction: np.ndarray, scale: np.ndarray
) -> tuple[Search, Points]:
    """Bisect for the last feasible step that dominates the start, and keep the best one seen."""
    best = start
    length = np.zeros(len(start.u))
    for halving in range(1, _BISECTIONS + 1):
        trial_length = length + 0.5**halving
        trial = batches.evaluate(task, start.u + trial_length[:, None] * direction, search)
        search = batches.record(task, search, trial)
        is_better = (search.violation(task, trial) == 0) & np.all(trial.f <= start.f, axis=1)
        # Of those that are feasible and no worse than the start, keep the ones that beat the best.
        change = np.sum((trial.f[is_better] - best.f[is_better]) / scale, axis=1)
        is_better[is_better] = change < 0
        length = np.where(is_better, trial_length, length)
        best = Points(
            u=np.where(is_better[:, None], trial.u, best.u),
            f=np.where(is_better[:, None], trial.f, best.f),
            c=np.where(is_better[:, None], trial.c, best.c),
        )
    return search, best
