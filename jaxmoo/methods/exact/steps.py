"""The exact method's run: the pay-off table if needed, then one optimization in each step."""

import hashlib
import time
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points, merge
from jaxmoo.front.thinning import thin
from jaxmoo.methods.base import Answer, Optimality, Search, Task
from jaxmoo.methods.exact.aims import Aim, as_aim, within
from jaxmoo.methods.exact.cuts import Cuts, no_cuts, tangents
from jaxmoo.methods.exact.highs import Ending
from jaxmoo.methods.exact.limits import Trials, along_curve, over_surface
from jaxmoo.methods.exact.model import Model, read_model
from jaxmoo.methods.exact.multipliers import read_multipliers
from jaxmoo.methods.exact.optimum import Optimizer
from jaxmoo.methods.exact.options import Options, UnboundedError
from jaxmoo.methods.exact.program import SUM_ROUNDING, TOLERANCE
from jaxmoo.methods.exact.solver import Point, Solution
from jaxmoo.methods.exact.work import Meter
from jaxmoo.model.deviations import Deviations
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Custom, WeightedSum

_MOST_STARTS = 64
_SHORTFALLS = {
    Ending.OUT_OF_TIME: "ran out of time",
    Ending.STALLED: "could not close the gap; scale the variables alike, or raise gap",
}


class State(NamedTuple):
    cuts: Cuts
    trials: Trials
    found: Points  # a row for each optimization that found a point, and more if it was resumed
    gaps: np.ndarray
    jobs: np.ndarray  # the optimization that found each, counted from 0
    n_done: int = 0
    shortfall: str = ""  # why an optimization is not proved


@lru_cache(maxsize=4)
def _cached_model(problem: Problem, convex: tuple[str, ...], data_digest: bytes) -> Model:
    return read_model(problem, convex)


def _model(method: Options, task: Task) -> Model:
    data = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(task.problem.data))
    return _cached_model(task.problem, tuple(method.convex), hashlib.sha256(data).digest())


def start(method: Options, task: Task) -> Search:
    """Check the task, read the model, and make the first cuts."""
    _check(method, task)
    model = _model(method, task)
    m, n_constraints = model.n_objectives, len(model.units) - model.n_objectives
    cuts, points = no_cuts(model), []
    for x in model.probes(task.random(0)):
        y, gradients = model.evaluate(x)
        cuts = cuts.join(tangents(model, x, y, gradients))
        points.append((x, y))
    for x, y in points:
        cuts.check(model, x, y)
    none = Points(*(np.zeros((0, width)) for width in (task.problem.space.size, m, n_constraints)))
    state = State(cuts, Trials(none.f, none.f), none, np.zeros(0), np.zeros(0, int))
    units = model.units[m:]
    return Search(state, none, none, 1e-7 * units, units, len(points), len(points))


def _check(method: Options, task: Task) -> None:
    if task.dtype != np.float64:
        raise ValueError("Exact works in float64; leave out dtype")
    if task.max_evaluations is not None:
        raise ValueError(
            "Exact has no budget of evaluations; leave out max_evaluations, and use max_seconds"
        )
    if task.focus is not None:
        raise ValueError(
            "Exact cannot focus a front by reference_point or region; pass the scalarization "
            "Achievement or EpsilonConstraint"
        )
    if isinstance(task.scalarization, Custom) and "scalarization" not in method.convex:
        raise ValueError(
            "scalarization is your own function; if it is convex, say so with "
            'Exact(convex=["scalarization"])'
        )


def _n_extremes(task: Task) -> int:
    """Return how many rows of the pay-off table come first: all, or none if nothing needs them."""
    given = task.scalarization
    needed = ("scale",) if isinstance(given, WeightedSum) else ("scale", "ideal_point")
    is_needed = given is None or any(vars(given).get(name, 0) is None for name in needed)
    return task.problem.n_objectives * is_needed


def _n_members(task: Task) -> int:
    return int(np.prod(task.scalarization.batch_shape)) if task.scalarization is not None else 0


def advance(method: Options, task: Task, search: Search, meter: Meter | None = None) -> Search:
    """Do the next optimization; a ``meter`` limits and counts its work."""
    model, state = _model(method, task), search.state
    optimizer = Optimizer(model, state.cuts, method.gap, method.max_seconds, task.deadline, meter)
    member, before = state.n_done - _n_extremes(task), search
    if member < 0:
        search = _find_extreme(optimizer, task, search)
    elif task.scalarization is not None:
        search = _solve_member(optimizer, task, search, member)
    else:
        search = _extend_front(optimizer, task, search)
    if optimizer.is_late and time.monotonic() >= task.deadline:
        # The point is kept, but a run that resumes from a checkpoint does this optimization again.
        state = search.state._replace(trials=state.trials, shortfall=state.shortfall)
        search = search._replace(progress=before.progress)
    else:
        state = search.state._replace(cuts=optimizer.cuts, n_done=state.n_done + 1)
    if task.scalarization is None:
        progress = min(len(search.archive.f) / (2 * task.n_points), 0.99)
    else:
        progress = state.n_done / (_n_extremes(task) + _n_members(task))
    return search._replace(
        state=state,
        progress=max(search.progress, progress),
        n_evaluations=search.n_evaluations + optimizer.n_evaluations,
        n_gradients=search.n_gradients + optimizer.n_evaluations * bool(len(model.convex)),
    )


def _latest(state: State, start: int, stop: float) -> np.ndarray:
    """Return the last row that each optimization of a range found."""
    is_last = np.diff(state.jobs, append=-1) != 0
    return np.flatnonzero(is_last & (start <= state.jobs) & (state.jobs < stop))


def _known(model: Model, task: Task, search: Search) -> list[np.ndarray]:
    values = np.vstack([task.initial, search.state.found.u])[-_MOST_STARTS:]
    return [model.complete(row) for row in values]


def _alone(model: Model, objective: int, limits: np.ndarray) -> Aim:
    origin = model.outputs[: len(limits), [-1]].toarray().ravel()
    return within(np.eye(len(limits))[objective], origin, limits)


def _find_extreme(optimizer: Optimizer, task: Task, search: Search) -> Search:
    model, objective = optimizer.model, search.state.n_done
    aim = _alone(model, objective, np.full(model.n_objectives, np.inf))
    solution = optimizer.efficient(aim, _known(model, task, search))
    if solution.ending is Ending.UNBOUNDED:
        hint = ", or set the scalarization's ideal_point and scale" * (
            task.scalarization is not None
        )
        raise UnboundedError(
            f"the objectives improve without end, as seen in optimizing {model.names[objective]!r}"
            f"; add bounds or constraints{hint}"
        )
    search = _record(optimizer, task, search, solution)
    return search if solution.point is not None else search._replace(progress=1.0)


def _solve_member(optimizer: Optimizer, task: Task, search: Search, member: int) -> Search:
    model, given = optimizer.model, task.scalarization
    assert given is not None
    m, table = model.n_objectives, search.state.found.f[_latest(search.state, 0, _n_extremes(task))]
    table = table if len(table) else np.zeros((1, m))
    span = np.ptp(table, axis=0)
    size = np.abs(table - model.output_origin[:m]).max(axis=0) + model.units[:m]
    is_flat = span <= TOLERANCE * size + SUM_ROUNDING * np.abs(table).max(axis=0)
    given = given.with_estimates(table.min(axis=0), np.where(is_flat, 1, span))
    one = jax.tree.map(lambda a: np.asarray(a[member] if given.batch_shape else a, float), given)
    if isinstance(one, Deviations):
        _check_directions(model, one)
    # Goal programming decides for itself what may improve afterwards.
    minimize = optimizer.minimize if isinstance(one, Deviations) else optimizer.efficient
    solution = minimize(as_aim(one, m), _known(model, task, search))
    if solution.ending is Ending.UNBOUNDED:
        raise UnboundedError(
            "the scalarization, or an objective that it leaves free, improves without end; add "
            "bounds or constraints"
        )
    return _record(optimizer, task, search, solution)


def _check_directions(model: Model, goals: Deviations) -> None:
    """Cuts and pieces bound an objective from below only, so nothing may ask it to be worse."""
    is_used = (goals.weights > 0) | goals.held_weights.any(axis=0)
    raised = goals.columns[is_used & (goals.sides < 0)]
    raised = np.append(raised, np.flatnonzero(np.isfinite(goals.lower) | (goals.slopes < 0)))
    for row in np.intersect1d(raised, np.append(model.convex, model.lifted)).astype(int):
        raise ValueError(
            f"a goal asks the nonlinear {model.names[row]!r} to be worse than it could be, which "
            "a linear program cannot do; keep only the target on its good side, or leave out method"
        )


def _extend_front(optimizer: Optimizer, task: Task, search: Search) -> Search:
    model, f, trials = optimizer.model, search.archive.f, search.state.trials
    limits = None
    if len(f) > 1 and model.n_objectives == 2:
        limits, trials = along_curve(f, trials, task.n_points, model.is_discrete, model.is_whole[1])
    elif len(f) > 1:
        limits = over_surface(f, trials, task.n_points, task.random(search.state.n_done))
    if limits is None:
        return search._replace(progress=1.0)
    aim = _alone(model, int(np.isnan(limits).argmax()), np.where(np.isnan(limits), np.inf, limits))
    solution = optimizer.efficient(aim)
    reached = np.full(len(limits), np.inf) if solution.point is None else solution.point.y
    state = search.state._replace(trials=trials.record(limits, reached[: len(limits)]))
    return _record(optimizer, task, search._replace(state=state), solution)


def _as_points(task: Task, point: Point) -> Points:
    f, c = np.split(point.y[None], [task.problem.n_objectives], axis=1)
    return Points(point.x[None, : task.problem.space.size], f, c)


def _record(optimizer: Optimizer, task: Task, search: Search, solution: Solution) -> Search:
    state, point, m = search.state, solution.point, task.problem.n_objectives
    state = state._replace(shortfall=_SHORTFALLS.get(solution.ending, state.shortfall))
    if point is None:
        is_unexplained = solution.ending is Ending.INFEASIBLE and state.n_done == 0
        closest = optimizer.least_violating() if is_unexplained else None
        if closest is not None and search.violation(task, _as_points(task, closest))[0] > 0:
            search = search._replace(closest=_as_points(task, closest), progress=1.0)
        return search._replace(state=state)
    new, archive = _as_points(task, point), search.archive
    optimizer.model.check_against_functions(point.x, point.y)
    rounding = point.rounding.total() + 10 * (point.y - point.lowest)
    if not np.all(archive.f <= new.f + rounding[:m], axis=1).any():
        archive = merge(archive, new, task.archive_capacity)
    state = state._replace(
        found=state.found.join(new),
        gaps=np.append(state.gaps, solution.gap),
        jobs=np.append(state.jobs, state.n_done),
    )
    return search._replace(state=state, archive=archive)


def answer(method: Options, task: Task, search: Search) -> Answer:
    """Return the front's points or each scalarization's optimum, with what was proved."""
    state: State = search.state
    if task.scalarization is not None:
        rows = _latest(state, _n_extremes(task), np.inf)
        index = state.jobs[rows] - _n_extremes(task)
    else:
        f = search.archive.f[thin(search.archive.f, task.n_points)] if len(search.archive.f) else []
        f = sorted(f, key=lambda row: tuple(row * task.problem.signs))
        rows = np.array([np.all(state.found.f == row, axis=1).argmax() for row in f], int)
        index = np.arange(len(rows))
    status, message, gaps = "ok", "", state.gaps[rows]
    proved = f"the largest gap is {gaps.max():.3g}" if len(rows) else "no point was found"
    if state.shortfall:
        status, message = "stopped", f"Exact {state.shortfall}; {proved}"
    elif search.progress < 1:
        status, message = "stopped", proved
    elif not len(rows) and (len(search.closest.f) or task.scalarization is None):
        status, message = "infeasible", "no point meets the constraints; see result.least_violating"
    elif not len(rows):
        status, message = "infeasible", "no point is within the scalarization's limits"
    elif len(rows) < _n_members(task):
        message = "no point is within the limits of some scalarizations; see result.index"
    return Answer(state.found.take(rows), index, gaps, status, message)


def optimality(method: Options, task: Task, points: Points) -> Optimality | None:
    """Return the multipliers at the result's points, as far as the time limits allow."""
    seconds = len(points.u) * (method.max_seconds or np.inf)
    deadline = min(task.deadline, time.monotonic() + seconds)
    return read_multipliers(_model(method, task), points.u, deadline)
