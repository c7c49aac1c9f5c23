"""Whether the points of a front are stationary already, so that the finish can be spared.

The test needs only gradients, which the caller supplies from a program that it has compiled anyway.
It works in the unit cube, with each objective's range as its unit, and estimates how much a point
could still gain: first by a linear model over the whole cube, and where that promises too much, by
one Newton step on differences of gradients. At a kink those differences act as a steep curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import spans
from jaxmoo.methods.base import Optimality, Search, Task
from jaxmoo.methods.local import multipliers
from jaxmoo.methods.local.multipliers import Fit, Tangents
from jaxmoo.methods.local.subproblems import take

# Takes rows of u, and for each a factor for every output. Returns the gradients of those sums.
Gradients = Callable[[np.ndarray, np.ndarray], np.ndarray]

# What a point may still gain, as a share of the range: inside the front, at a kink, where the
# estimate errs on the high side, and at an end.
_GAIN, _GAIN_AT_KINK, _END_GAIN = 2e-3, 1e-2, 2e-4
# An end may also gain only a share of its own value, unless that is a negligible one of the range.
_END_GAIN_OF_VALUE, _NEGLIGIBLE_GAIN = 3e-3, 2e-5
_INSIDE = 1e-6  # kept from the bounds, where a slope may be infinite
_NEAR_ACTIVE = 1e-2  # of a constraint's typical size
_MOST_CONSTRAINTS = 30  # that are active somewhere; with more, Newton's method is the cheaper test
_MOST_PROBED_VARIABLES = 128
_N_PROBED = 5  # points, besides the ends
_PROBE = 3e-4  # the step of the differences
_KINK = 0.3  # a second difference of gradients over this share of the first shows a kink
_RANK = 1e-6  # singular values under this share of the largest count as zero


class Check(NamedTuple):
    is_stationary: bool
    is_at_kinks: bool = False  # every point inside the front that fails is at a kink
    optimality: Optimality | None = None


def most_evaluations(task: Task, n_points: int) -> int:
    """Return how many gradients ``check`` may ask for."""
    problem = task.problem
    n_constraints = min(problem.n_inequalities + problem.n_equalities, _MOST_CONSTRAINTS)
    n_probes = 2 * min(problem.space.size, _MOST_PROBED_VARIABLES)
    m = problem.n_objectives
    return n_points * (m + n_constraints) + (_N_PROBED + m) * n_probes


def check(task: Task, search: Search, points: Points, gradients: Gradients) -> Check:
    """Test the points, and unless a scalarization or a focus chose them, the front's ends."""
    problem, (n, m) = task.problem, points.f.shape
    c = points.c / search.constraint_scale
    is_equality = np.arange(c.shape[1]) >= problem.n_inequalities
    is_active = (c > -_NEAR_ACTIVE) | is_equality
    used = np.flatnonzero(is_active.any(axis=0))
    if len(used) > _MOST_CONSTRAINTS:
        return Check(False)
    has_ends = task.focus is None and task.scalarization is None
    units = _units(points.f if has_ends else search.archive.f)
    scales = np.append(units, search.constraint_scale[used])
    seeds = np.eye(m + c.shape[1])[np.append(np.arange(m), m + used)] / scales[:, None]

    inside = np.clip(points.u, _INSIDE, 1 - _INSIDE)
    slopes = gradients(np.repeat(inside, len(seeds), axis=0), np.tile(seeds, (n, 1)))
    slopes = slopes.reshape(n, len(seeds), -1) * (problem.space.levels == 0)
    if not np.isfinite(slopes).all():
        return Check(False, is_at_kinks=True)

    # Each end is tested twice: as a point of the front, and for its own objective alone.
    ends = points.f.argmin(axis=0) if has_ends else np.arange(0)
    rows = np.append(np.arange(n), ends)
    may_weigh = np.vstack([np.ones((n, m), bool), np.eye(m, dtype=bool)[: len(ends)]])
    tangents = Tangents(
        u=points.u[rows].astype(float),
        slopes=slopes[rows],
        slack=np.hstack([np.zeros(may_weigh.shape), np.abs(c[rows][:, used])]),
        may_press=np.hstack([may_weigh, is_active[rows][:, used]]),
        is_signed=np.tile(np.append(np.ones(m, bool), ~is_equality[used]), (len(rows), 1)),
    )
    fit = multipliers.fit(tangents, m)

    size = np.abs(points.f.min(axis=0) / units)[: len(ends)]
    end_gain = np.clip(_END_GAIN_OF_VALUE * size, _NEGLIGIBLE_GAIN, _END_GAIN)
    allowed = np.append(np.full(n, _GAIN), end_gain)
    doubtful = np.flatnonzero(fit.gain > allowed)
    probed = np.append(_sample(doubtful[doubtful < n], fit.gain), doubtful[doubtful >= n])
    gain, is_kink = _probe(task, gradients, take(tangents, probed), take(fit, probed), seeds)
    fails = ~(gain <= np.where(is_kink, _GAIN_AT_KINK, allowed[probed]))

    factors, all_multipliers = fit.factors[:n] / scales, np.zeros(c.shape)
    all_multipliers[:, used] = factors[:, m:]
    stationarity = _projected_residual(take(tangents, slice(n)), take(fit, slice(n)), m)
    return Check(
        is_stationary=not fails.any(),
        is_at_kinks=bool(np.all(is_kink[fails & (probed < n)])),
        optimality=Optimality(stationarity, factors[:, :m], all_multipliers),
    )


def _units(f: np.ndarray) -> np.ndarray:
    """Return each objective's range; for a single point, only its size can stand in."""
    if len(f) == 1:
        return np.where(f[0] != 0, np.abs(f[0]), 1).astype(float)
    return spans(f).astype(float)


def _projected_residual(tangents: Tangents, fit: Fit, m: int) -> np.ndarray:
    moved = np.minimum(np.abs(fit.residual), fit.room)
    size = (fit.factors[:, None, :m] @ np.abs(tangents.slopes[:, :m]))[:, 0]
    return moved.max(axis=1) / size.max(axis=1, initial=1)


def _sample(rows: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return some of the rows, from the largest gain down to the least."""
    order = rows[np.argsort(-gain[rows], kind="stable")]
    ranks = np.geomspace(1, max(len(order), 1), _N_PROBED).astype(int) - 1
    return order[np.unique(ranks)[: len(order)]]


def _probe(
    task: Task, gradients: Gradients, tangents: Tangents, fit: Fit, seeds: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what a Newton step would gain at each point, and whether it is at a kink."""
    m, is_kink = task.problem.n_objectives, np.zeros(len(fit.gain), bool)
    is_free = (fit.room > _PROBE) & (task.problem.space.levels == 0)
    owners, variables = np.nonzero(is_free)
    if not len(owners) or is_free.sum(axis=1).max() > _MOST_PROBED_VARIABLES:
        return fit.gain, is_kink
    steps = np.zeros((len(owners), is_free.shape[1]))
    steps[np.arange(len(owners)), variables] = _PROBE
    probes = np.clip(tangents.u[owners] + np.stack([steps, -steps]), _INSIDE, 1 - _INSIDE)
    factors = np.tile((fit.factors @ seeds)[owners], (2, 1))
    ahead, behind = np.split(gradients(np.vstack(probes), factors), 2)
    columns = (ahead - behind) / (probes[0] - probes[1]).sum(axis=1, keepdims=True)

    # Smooth gradients change alike in both directions, while at a kink one side stays the same.
    is_two_sided = np.minimum(tangents.u, 1 - tangents.u)[owners, variables] > _PROBE
    first = np.abs((ahead - behind) * is_free[owners]).sum(axis=1) * is_two_sided
    second = np.abs((ahead + behind - 2 * fit.residual[owners]) * is_free[owners]).sum(axis=1)
    first, second = (np.bincount(owners, a * is_two_sided, len(is_kink)) for a in (first, second))
    is_kink = ~(second <= _KINK * first)

    # A stiff variable has a large slope for a small error, and must not decide the multipliers.
    units, diagonal = np.ones(is_free.shape), columns[np.arange(len(owners)), variables]
    units[owners, variables] = np.fmax(np.abs(diagonal), 1) ** -0.5
    fit = multipliers.fit(tangents, m, units)
    gain = np.sum(np.abs(fit.residual) * fit.room * ~is_free, axis=1)
    gain += np.sum(np.abs(fit.factors) * tangents.slack, axis=1)
    for i in np.unique(owners):
        free, presses = variables[owners == i], fit.factors[i] != 0
        slopes = tangents.slopes[i, presses][:, free]
        n_weights = presses[:m].sum()
        normals = np.vstack([np.diff(slopes[:n_weights], axis=0), slopes[n_weights:]])
        hessian = columns[owners == i][:, free].T
        gain[i] += _newton_gain(task, fit.residual[i, free], hessian, normals, units[i, free])
    return gain, is_kink


def _newton_gain(
    task: Task, gradient: np.ndarray, hessian: np.ndarray, normals: np.ndarray, units: np.ndarray
) -> float:
    """Return the fall of a quadratic model at right angles to ``normals``, within the cube."""
    if not np.isfinite(hessian).all():
        return np.inf
    _, sizes, directions = np.linalg.svd(normals * units)
    along = directions[np.sum(sizes > _RANK * sizes.max(initial=0)) :] * units
    axes, curvatures, _ = np.linalg.svd(along @ hessian @ along.T)
    axes = axes.T @ along
    noise = 2 * np.finfo(task.dtype).eps / _PROBE * curvatures.max(initial=0)
    pulls = np.abs(axes @ gradient)
    reach = pulls / np.maximum(2 * (curvatures - noise), np.finfo(float).tiny)
    return float(pulls @ np.minimum(reach, 1 / np.abs(axes).max(axis=1, initial=0)))
