"""Whether the points of a front are stationary already, so that the finish can be spared.

The test needs only gradients, which the caller supplies from a program that it has compiled anyway.
It works in the unit cube, with each objective's range as its unit, and estimates how much a point
could still gain. The first estimate is a linear model over the whole cube. Where that promises too
much, the point is probed: the second estimate is one Newton step, with a Hessian from differences
of gradients. At a kink those differences act as a steep curvature.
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

# What a stationary point may still gain, as a share of the range.
_GAIN = 2e-3  # inside the front
_GAIN_AT_KINK = 1e-2  # there the estimate errs on the high side
_END_GAIN = 2e-4  # at an end
# An end may also gain only a share of its own value, unless that is a negligible one of the range.
_END_GAIN_OF_VALUE = 3e-3
_NEGLIGIBLE_GAIN = 2e-5

_INSIDE = 1e-6  # kept from the bounds, where a slope may be infinite
_NEAR_ACTIVE = 1e-2  # of a constraint's typical size
_MOST_CONSTRAINTS = 30  # that are active somewhere; with more, Newton's method is the cheaper test
_MOST_PROBED_VARIABLES = 128  # each costs two gradients at every probed point
_N_PROBED = 5  # points, besides the ends
_PROBE_STEP = 3e-4  # of the central differences
_KINK = 0.3  # a second difference of gradients over this share of the first shows a kink
_RANK_TOLERANCE = 1e-6  # singular values under this share of the largest count as zero


class Check(NamedTuple):
    """What ``check`` has found."""

    is_stationary: bool
    is_at_kinks: bool = False  # kinks are to blame for the points that fail
    optimality: Optimality | None = None  # None if the test ended before it had multipliers


class _Probes(NamedTuple):
    """The Lagrangian's gradient on both sides of a point; a row for each free variable of each."""

    owners: np.ndarray  # the point
    variables: np.ndarray  # the variable that was moved
    ahead: np.ndarray  # the gradient after a step up
    behind: np.ndarray  # the gradient after a step down
    hessian_columns: np.ndarray  # their difference quotient


def most_evaluations(task: Task, n_points: int) -> int:
    """Return how many gradients ``check`` may ask for, on ``n_points`` points of ``task``."""
    problem = task.problem
    m = problem.n_objectives
    n_constraints = min(problem.n_inequalities + problem.n_equalities, _MOST_CONSTRAINTS)
    per_probed_point = 2 * min(problem.space.size, _MOST_PROBED_VARIABLES)
    return n_points * (m + n_constraints) + (_N_PROBED + m) * per_probed_point


def check(task: Task, search: Search, points: Points, gradients: Gradients) -> Check:
    """Test whether points meet the Karush-Kuhn-Tucker conditions closely enough.

    Args:
        task: Unless its scalarization or its focus chose the points, the front's ends are tested
            too, each for its own objective alone.
        search: Gives the constraints' scales.
        points: The feasible points that would be returned.
        gradients: Differentiates weighted sums of the objectives and constraints.
    """
    n, m = points.f.shape
    c = points.c / search.constraint_scale
    is_equality = np.arange(c.shape[1]) >= task.problem.n_inequalities
    is_active = (c > -_NEAR_ACTIVE) | is_equality
    used = np.flatnonzero(is_active.any(axis=0))  # the constraints that are active at some point
    if len(used) > _MOST_CONSTRAINTS:
        return Check(is_stationary=False)

    # Differentiate the objectives and the used constraints, each in its own unit.
    has_ends = task.focus is None and task.scalarization is None
    units = _units(points.f if has_ends else search.archive.f)
    scales = np.append(units, search.constraint_scale[used])
    outputs = np.append(np.arange(m), m + used)
    cotangents = np.eye(m + c.shape[1])[outputs] / scales[:, None]
    jacobians = _jacobians(task, gradients, points.u, cotangents)
    if not np.isfinite(jacobians).all():
        return Check(is_stationary=False, is_at_kinks=True)

    # The cases are the n points, in which every objective may have a weight, and then the ends.
    ends = points.f.argmin(axis=0) if has_ends else np.arange(0)
    rows = np.append(np.arange(n), ends)
    may_weigh = np.vstack([np.ones((n, m), bool), np.eye(m, dtype=bool)[: len(ends)]])
    is_signed = np.append(np.ones(m, bool), ~is_equality[used])
    tangents = Tangents(
        u=points.u[rows].astype(float),
        slopes=jacobians[rows],
        slack=np.hstack([np.zeros(may_weigh.shape), np.abs(c[rows][:, used])]),
        may_press=np.hstack([may_weigh, is_active[rows][:, used]]),
        is_signed=np.tile(is_signed, (len(rows), 1)),
    )
    fit = multipliers.fit(tangents, m)

    # Where the linear model promises too much, probe some of the points and all of the ends.
    allowed_gain = _allowed_gains(points.f, units, len(ends))
    doubtful = np.flatnonzero(fit.gain > allowed_gain)
    probed = np.append(_representatives(doubtful[doubtful < n], fit.gain), doubtful[doubtful >= n])
    gain, is_kink = _probe(task, gradients, take(tangents, probed), take(fit, probed), cotangents)
    passes = gain <= np.where(is_kink, _GAIN_AT_KINK, allowed_gain[probed])  # a NaN does not
    # A smooth end is worth Newton steps, unless most of the front lies on kinks.
    is_mostly_kinked = 2 * is_kink.sum() > len(is_kink)
    must_be_kinked = ~passes & ((probed < n) | (not is_mostly_kinked))

    raw_factors = fit.factors[:n] / scales
    all_multipliers = np.zeros(c.shape)
    all_multipliers[:, used] = raw_factors[:, m:]
    stationarity = _projected_residual(take(tangents, slice(n)), take(fit, slice(n)), m)
    return Check(
        is_stationary=bool(passes.all()),
        is_at_kinks=bool(np.all(is_kink[must_be_kinked])),
        optimality=Optimality(stationarity, raw_factors[:, :m], all_multipliers),
    )


def _units(f: np.ndarray) -> np.ndarray:
    """Return each objective's range; for a single point, only its size can stand in."""
    if len(f) == 1:
        return np.where(f[0] != 0, np.abs(f[0]), 1).astype(float)
    return spans(f).astype(float)


def _jacobians(
    task: Task, gradients: Gradients, u: np.ndarray, cotangents: np.ndarray
) -> np.ndarray:
    """Return the ``(points, cotangents, variables)`` gradients; zero for a discrete variable."""
    n, n_outputs = len(u), len(cotangents)
    inside = np.clip(u, _INSIDE, 1 - _INSIDE)
    flat = gradients(np.repeat(inside, n_outputs, axis=0), np.tile(cotangents, (n, 1)))
    is_continuous = task.problem.space.levels == 0
    return flat.reshape(n, n_outputs, -1) * is_continuous


def _allowed_gains(f: np.ndarray, units: np.ndarray, n_ends: int) -> np.ndarray:
    """Return what each point, and then each end, may still gain."""
    end_sizes = np.abs(f.min(axis=0) / units)[:n_ends]
    end_gains = np.clip(_END_GAIN_OF_VALUE * end_sizes, _NEGLIGIBLE_GAIN, _END_GAIN)
    return np.append(np.full(len(f), _GAIN), end_gains)


def _projected_residual(tangents: Tangents, fit: Fit, m: int) -> np.ndarray:
    """Return the Lagrangian's projected gradient in the maximum norm, relative to large slopes."""
    projected = np.minimum(np.abs(fit.residual), fit.room)
    weighted_slopes = (fit.factors[:, None, :m] @ np.abs(tangents.slopes[:, :m]))[:, 0]
    return projected.max(axis=1) / weighted_slopes.max(axis=1, initial=1)


def _representatives(rows: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Return a few of the rows, from the largest gain to the least, and more of the large ones."""
    order = rows[np.argsort(-gain[rows], kind="stable")]
    ranks = np.geomspace(1, max(len(order), 1), _N_PROBED).astype(int) - 1
    return order[np.unique(ranks)[: len(order)]]


def _probe(
    task: Task, gradients: Gradients, tangents: Tangents, fit: Fit, cotangents: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return what a Newton step would gain at each point, and whether it is at a kink."""
    m = task.problem.n_objectives
    is_free = (fit.room > _PROBE_STEP) & (task.problem.space.levels == 0)
    if not is_free.any() or is_free.sum(axis=1).max() > _MOST_PROBED_VARIABLES:
        return fit.gain, np.zeros(len(fit.gain), bool)
    probes = _central_differences(gradients, tangents.u, fit.factors @ cotangents, is_free)
    is_kink = _is_at_kink(probes, tangents.u, fit.residual, is_free)

    # A stiff variable has a large slope for a small error, and must not decide the multipliers.
    curvatures = probes.hessian_columns[np.arange(len(probes.owners)), probes.variables]
    units = np.ones(is_free.shape)
    units[probes.owners, probes.variables] = np.fmax(np.abs(curvatures), 1) ** -0.5
    fit = multipliers.fit(tangents, m, units)

    # The linear model still serves for the variables at bounds, and for the constraints' slack.
    gain = np.sum(np.abs(fit.residual) * fit.room * ~is_free, axis=1)
    gain += np.sum(np.abs(fit.factors) * tangents.slack, axis=1)
    for i in np.unique(probes.owners):
        is_own = probes.owners == i
        free = probes.variables[is_own]
        has_factor = fit.factors[i] != 0
        slopes = tangents.slopes[i, has_factor][:, free]
        # The step changes all weighted objectives alike, and keeps the active constraints.
        n_weighted = has_factor[:m].sum()
        normals = np.vstack([np.diff(slopes[:n_weighted], axis=0), slopes[n_weighted:]])
        hessian = probes.hessian_columns[is_own][:, free].T
        gain[i] += _newton_gain(task, fit.residual[i, free], hessian, normals, units[i, free])
    return gain, is_kink


def _central_differences(
    gradients: Gradients, u: np.ndarray, factors: np.ndarray, is_free: np.ndarray
) -> _Probes:
    """Take the gradient of ``factors @ outputs`` one step to each side, in every free variable."""
    owners, variables = np.nonzero(is_free)
    steps = np.zeros((len(owners), is_free.shape[1]))
    steps[np.arange(len(owners)), variables] = _PROBE_STEP
    above, below = np.clip(u[owners] + np.stack([steps, -steps]), _INSIDE, 1 - _INSIDE)
    both = gradients(np.vstack([above, below]), np.tile(factors[owners], (2, 1)))
    ahead, behind = np.split(both, 2)
    widths = (above - below).sum(axis=1, keepdims=True)
    return _Probes(owners, variables, ahead, behind, hessian_columns=(ahead - behind) / widths)


def _is_at_kink(
    probes: _Probes, u: np.ndarray, gradient: np.ndarray, is_free: np.ndarray
) -> np.ndarray:
    """Mark the points whose second differences of the gradient are large beside the first.

    A smooth gradient changes alike in both directions, while at a kink one side stays the same.
    """
    owners, variables, ahead, behind, _ = probes
    is_two_sided = np.minimum(u, 1 - u)[owners, variables] > _PROBE_STEP

    def size_at_each_point(differences: np.ndarray) -> np.ndarray:
        """Sum over the free variables, and over the probes that no bound has cut short."""
        sizes = np.abs(differences * is_free[owners]).sum(axis=1)
        return np.bincount(owners, sizes * is_two_sided, len(u))

    first = size_at_each_point(ahead - behind)
    second = size_at_each_point(ahead + behind - 2 * gradient[owners])
    is_smooth = second <= _KINK * first  # false for a NaN
    return ~is_smooth


def _newton_gain(
    task: Task, gradient: np.ndarray, hessian: np.ndarray, normals: np.ndarray, units: np.ndarray
) -> float:
    """Return the fall of a quadratic model in the null space of ``normals``, within the cube."""
    if not np.isfinite(hessian).all():
        return np.inf
    _, singular_values, directions = np.linalg.svd(normals * units)
    rank = np.sum(singular_values > _RANK_TOLERANCE * singular_values.max(initial=0))
    null_space = directions[rank:] * units

    # Along each principal axis of the reduced Hessian, the model falls by slope**2 / (2 curvature).
    rotation, curvatures, _ = np.linalg.svd(null_space @ hessian @ null_space.T)
    axes = rotation.T @ null_space
    rounding = 2 * np.finfo(task.dtype).eps / _PROBE_STEP * curvatures.max(initial=0)
    slopes = np.abs(axes @ gradient)
    half_steps = slopes / np.maximum(2 * (curvatures - rounding), np.finfo(float).tiny)
    across_cube = 1 / np.abs(axes).max(axis=1, initial=0)
    return float(slopes @ np.minimum(half_steps, across_cube))
