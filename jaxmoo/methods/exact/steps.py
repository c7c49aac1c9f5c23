"""The exact method's run: the pay-off table if needed, then one optimization in each step."""

import hashlib
import time
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points, merge
from jaxmoo.front.thinning import thin
from jaxmoo.methods.base import Answer, Optimality, Search, Task, no_points
from jaxmoo.methods.exact.cuts import Cuts, no_cuts, tangents
from jaxmoo.methods.exact.highs import Ending
from jaxmoo.methods.exact.limits import Trials, along_curve, over_surface
from jaxmoo.methods.exact.model import Model
from jaxmoo.methods.exact.multipliers import read_multipliers
from jaxmoo.methods.exact.optimum import Optimizer
from jaxmoo.methods.exact.options import Options, UnboundedError
from jaxmoo.methods.exact.program import SUM_ROUNDING, TOLERANCE
from jaxmoo.methods.exact.reading import read_model
from jaxmoo.methods.exact.solver import Point, Solution
from jaxmoo.methods.exact.subproblems import Subproblem, as_subproblem, weighted_sum
from jaxmoo.methods.exact.work import Meter
from jaxmoo.model.deviations import Deviations
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Custom, Scalarization, WeightedSum

_MOST_STARTS = 64  # the latest known points, of which the best is an optimization's incumbent
_CONSTRAINT_TOLERANCE = 1e-7  # of a constraint's unit: HiGHS's default, on which it may fall back
_RESOLUTIONS_APART = 10  # by so many of a convex objective's, a new point must beat each old one
_UNFINISHED_PROGRESS = 0.99  # at most, for a front: only its last step may report 1
_SHORTFALLS = {
    Ending.OUT_OF_TIME: "ran out of time",
    Ending.STALLED: "could not close the gap; scale the variables alike, or raise gap",
}


class State(NamedTuple):
    """What the optimizations of a run have found so far."""

    cuts: Cuts
    trials: Trials
    found: Points  # a row for each optimization that found a point, and more if it was resumed
    gaps: np.ndarray  # of each of those rows
    jobs: np.ndarray  # the optimization that found each, counted from 0
    n_done: int = 0
    shortfall: str = ""  # why an optimization is not proved


@lru_cache(maxsize=4)
def _cached_model(problem: Problem, convex: tuple[str, ...], data_digest: bytes) -> Model:
    """The digest only keys the cache, since the arrays of the data may change in place."""
    return read_model(problem, convex)


def _model(method: Options, task: Task) -> Model:
    data = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(task.problem.data))
    return _cached_model(task.problem, tuple(method.convex), hashlib.sha256(data).digest())


def start(method: Options, task: Task) -> Search:
    """Check the task, read the model, and make the first cuts."""
    _check(method, task)
    model = _model(method, task)
    cuts = no_cuts(model)
    probed = []
    for x in model.probes(task.random(0)):
        y, gradients = model.evaluate(x)
        cuts = cuts.join(tangents(model, x, y, gradients))
        probed.append((x, y))
    for x, y in probed:
        cuts.check(model, x, y)

    none = no_points(task.problem)
    state = State(cuts, Trials(none.f, none.f), none, gaps=np.zeros(0), jobs=np.zeros(0, int))
    units = model.units[model.n_objectives :]
    return Search(
        state=state,
        archive=none,
        closest=none,
        tolerance=_CONSTRAINT_TOLERANCE * units,
        constraint_scale=units,
        n_evaluations=len(probed),
        n_gradients=len(probed),
    )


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
    if given is None:
        return task.problem.n_objectives
    needed = {"scale"} if isinstance(given, WeightedSum) else {"scale", "ideal_point"}
    unset = {name for name, value in vars(given).items() if value is None}
    return task.problem.n_objectives if needed & unset else 0


def _n_members(task: Task) -> int:
    """Return how many scalarizations there are to solve."""
    return 0 if task.scalarization is None else task.n_rows


def advance(method: Options, task: Task, search: Search, meter: Meter | None = None) -> Search:
    """Do the next optimization; a ``meter`` limits and counts its work."""
    model = _model(method, task)
    before, state = search, search.state
    optimizer = Optimizer(model, state.cuts, method.gap, method.max_seconds, task.deadline, meter)
    member = state.n_done - _n_extremes(task)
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
        progress = min(len(search.archive.f) / (2 * task.n_points), _UNFINISHED_PROGRESS)
    else:
        progress = state.n_done / (_n_extremes(task) + _n_members(task))
    n_gradients = optimizer.n_evaluations if len(model.convex) else 0
    return search._replace(
        state=state,
        progress=max(search.progress, progress),
        n_evaluations=search.n_evaluations + optimizer.n_evaluations,
        n_gradients=search.n_gradients + n_gradients,
    )


def _latest(state: State, start: int, stop: float) -> np.ndarray:
    """Return the last row that each optimization of a range found."""
    is_last = np.diff(state.jobs, append=-1) != 0
    return np.flatnonzero(is_last & (start <= state.jobs) & (state.jobs < stop))


def _known(model: Model, task: Task, search: Search) -> list[np.ndarray]:
    """Return the ``x`` of the latest points that were given or found."""
    values = np.vstack([task.initial, search.state.found.u])[-_MOST_STARTS:]
    return [model.complete(row) for row in values]


def _epsilon_constraint(model: Model, objective: int, limits: np.ndarray) -> Subproblem:
    """Minimize one objective, without its constant, under a limit on each."""
    m = model.n_objectives
    constants = model.outputs[:m, [-1]].toarray().ravel()
    return weighted_sum(np.eye(m)[objective], constants, limits)


def _find_extreme(optimizer: Optimizer, task: Task, search: Search) -> Search:
    """Find the next row of the pay-off table."""
    model, objective = optimizer.model, search.state.n_done
    subproblem = _epsilon_constraint(model, objective, np.full(model.n_objectives, np.inf))
    solution = optimizer.efficient(subproblem, _known(model, task, search))
    if solution.ending is Ending.UNBOUNDED:
        advice = "add bounds or constraints"
        if task.scalarization is not None:
            advice += ", or set the scalarization's ideal_point and scale"
        raise UnboundedError(
            f"the objectives improve without end, as seen in optimizing {model.names[objective]!r}"
            f"; {advice}"
        )
    search = _record(optimizer, task, search, solution)
    return search if solution.point is not None else search._replace(progress=1.0)


def _solve_member(optimizer: Optimizer, task: Task, search: Search, member: int) -> Search:
    """Solve one scalarization of the task's batch."""
    model = optimizer.model
    scalarization = _member(model, task, search.state, member)
    minimize = optimizer.efficient
    if isinstance(scalarization, Deviations):
        _check_directions(model, scalarization)
        minimize = optimizer.minimize  # goal programming decides for itself what may improve next
    subproblem = as_subproblem(scalarization, model.n_objectives)
    solution = minimize(subproblem, _known(model, task, search))
    if solution.ending is Ending.UNBOUNDED:
        raise UnboundedError(
            "the scalarization, or an objective that it leaves free, improves without end; add "
            "bounds or constraints"
        )
    return _record(optimizer, task, search, solution)


def _member(model: Model, task: Task, state: State, member: int) -> Scalarization:
    """Return one scalarization, with an unset ideal point and scale from the pay-off table."""
    assert task.scalarization is not None
    m = model.n_objectives
    table = state.found.f[_latest(state, 0, _n_extremes(task))]
    if not len(table):
        table = np.zeros((1, m))
    span = np.ptp(table, axis=0)
    size = np.abs(table - model.output_origin[:m]).max(axis=0) + model.units[:m]
    is_flat = span <= TOLERANCE * size + SUM_ROUNDING * np.abs(table).max(axis=0)
    batch = task.scalarization.with_estimates(table.min(axis=0), np.where(is_flat, 1, span))

    def of_member(leaf: np.ndarray) -> np.ndarray:
        return np.asarray(leaf[member] if batch.batch_shape else leaf, float)

    return jax.tree.map(of_member, batch)


def _check_directions(model: Model, goals: Deviations) -> None:
    """Cuts and pieces bound an objective from below only, so nothing may ask it to be worse."""
    is_used = (goals.weights > 0) | goals.held_weights.any(axis=0)
    raised = goals.columns[is_used & (goals.sides < 0)]
    raised = np.append(raised, np.flatnonzero(np.isfinite(goals.lower) | (goals.slopes < 0)))
    refused = np.intersect1d(raised, np.append(model.convex, model.lifted)).astype(int)
    if len(refused):
        row = refused[0]
        raise ValueError(
            f"a goal asks the nonlinear {model.names[row]!r} to be worse than it could be, which "
            "a linear program cannot do; keep only the target on its good side, or leave out method"
        )


def _extend_front(optimizer: Optimizer, task: Task, search: Search) -> Search:
    """Seek one more point of the front by an epsilon constraint, or end the run."""
    model, f, trials = optimizer.model, search.archive.f, search.state.trials
    limits = None
    if len(f) > 1 and model.n_objectives == 2:
        limits, trials = along_curve(f, trials, task.n_points, model.is_discrete, model.is_whole[1])
    elif len(f) > 1:
        limits = over_surface(f, trials, task.n_points, task.random(search.state.n_done))
    if limits is None:
        return search._replace(progress=1.0)
    is_minimized = np.isnan(limits)
    upper = np.where(is_minimized, np.inf, limits)
    solution = optimizer.efficient(_epsilon_constraint(model, int(is_minimized.argmax()), upper))
    reached = np.full(model.n_objectives, np.inf)
    if solution.point is not None:
        reached = solution.point.y[: model.n_objectives]
    state = search.state._replace(trials=trials.record(limits, reached))
    return _record(optimizer, task, search._replace(state=state), solution)


def _as_points(task: Task, point: Point) -> Points:
    f, c = np.split(point.y[None], [task.problem.n_objectives], axis=1)
    return Points(point.x[None, : task.problem.space.size], f, c)


def _record(optimizer: Optimizer, task: Task, search: Search, solution: Solution) -> Search:
    """Keep a solution's point or, if the first has none, the least violating point."""
    state, point = search.state, solution.point
    state = state._replace(shortfall=_SHORTFALLS.get(solution.ending, state.shortfall))
    if point is None:
        is_unexplained = solution.ending is Ending.INFEASIBLE and state.n_done == 0
        closest = optimizer.least_violating() if is_unexplained else None
        if closest is not None and search.violation(task, _as_points(task, closest))[0] > 0:
            search = search._replace(closest=_as_points(task, closest), progress=1.0)
        return search._replace(state=state)
    optimizer.model.check_against_functions(point.x, point.y)
    new = _as_points(task, point)
    archive = search.archive
    rounding = point.rounding.total() + _RESOLUTIONS_APART * (point.y - point.lowest)
    is_covered = np.all(archive.f <= new.f + rounding[: task.problem.n_objectives], axis=1).any()
    if not is_covered:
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
        rows = _front_rows(task, search)
        index = np.arange(len(rows))
    status, message = _status(task, search, state.gaps[rows])
    return Answer(state.found.take(rows), index, state.gaps[rows], status, message)


def _front_rows(task: Task, search: Search) -> np.ndarray:
    """Return the rows of ``found`` that make the thinned front, ordered in the user's signs."""
    f = search.archive.f
    if len(f):
        f = f[thin(f, task.n_points)]
    ordered = sorted(f, key=lambda point: tuple(point * task.problem.signs))
    found = search.state.found.f
    return np.array([np.all(found == point, axis=1).argmax() for point in ordered], int)


def _status(task: Task, search: Search, gaps: np.ndarray) -> tuple[str, str]:
    """Return the status and the message of a result whose rows have these gaps."""
    n_rows = len(gaps)
    proved = f"the largest gap is {gaps.max():.3g}" if n_rows else "no point was found"
    if search.state.shortfall:
        return "stopped", f"Exact {search.state.shortfall}; {proved}"
    if search.progress < 1:
        return "stopped", proved
    if not n_rows and (len(search.closest.f) or task.scalarization is None):
        return "infeasible", "no point meets the constraints; see result.least_violating"
    if not n_rows:
        return "infeasible", "no point is within the scalarization's limits"
    if n_rows < _n_members(task):
        return "ok", "no point is within the limits of some scalarizations; see result.index"
    return "ok", ""


def optimality(method: Options, task: Task, points: Points) -> Optimality | None:
    """Return the multipliers at the result's points, as far as the time limits allow."""
    seconds = len(points.u) * (method.max_seconds or np.inf)
    deadline = min(task.deadline, time.monotonic() + seconds)
    return read_multipliers(_model(method, task), points.u, deadline)
