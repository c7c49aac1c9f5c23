"""Running any method on a noisy problem.

The method searches the mean over a few fixed keys, so that all points meet the same noise and none
wins by luck (common random numbers). Its points are then screened on other keys, and those that
remain are evaluated on yet others, independent for each point, which give the reported values.
"""

import dataclasses
import time
from typing import Any, NamedTuple

import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.front.thinning import normalize
from jaxmoo.methods.base import Method, Search, Task, Verdict
from jaxmoo.methods.choice import choose
from jaxmoo.methods.draws import draw, measure, new_keys
from jaxmoo.methods.standstill import more_than

_LEAST_BUDGET = 50
_SEARCH_SHARE = 0.8  # of the evaluations
_OPERATIONS = 2e10  # the default budget, in elementwise operations
_MOST_KEYS = 64
_MOST_REPEATS = 4096  # of one point
_FEWEST_REPEATS = 6
_PILOT = (8, 4)  # points and keys
_SEARCH_TIME = 0.7  # of a black box's max_seconds
_STREAM = 2**31  # beyond the steps of any method


class Fresh(NamedTuple):
    """The rows of the result."""

    points: Points
    rows: np.ndarray  # as in ``Result.index``
    stderr: np.ndarray


class State(NamedTuple):
    inner: Any  # the state of the method
    keys: np.ndarray
    n_pilot: int  # the draws that the method knows nothing of
    progress: float  # of the method
    fresh: Fresh | None = None
    verdict: Verdict | None = None  # of the method, from before its archive gave way to ``fresh``
    n_inherited: int = 0  # initial points whose draws an earlier search has paid for


class Averaged(Method[State]):
    """Wraps a method for one run on a noisy problem. Every draw counts as an evaluation.

    ``n_drawn`` evaluations, if any, were already spent on the task's initial points.
    """

    def __init__(self, method: Method, n_drawn: int = 0) -> None:
        if not method.needs_finite_bounds:
            raise ValueError(f"{method.name} cannot solve a noisy problem; use SMC()")
        self.method, self.started, self.stopped = method, time.monotonic(), ""
        self._n_drawn = n_drawn

    @property
    def name(self) -> str:
        return self.method.name

    def init(self, task: Task) -> Search[State]:
        n_keys = _n_keys(task)
        n_pilot = int(np.prod(_PILOT)) * (n_keys > 1 and _ignores_shifts(task))
        n_keys = 1 if n_pilot and _is_a_shift(task) else n_keys
        state = State(None, new_keys(task.random(_STREAM), n_keys), n_pilot, 0.0)
        if self._n_drawn:
            n_beside = self._n_drawn - n_keys * len(task.initial)
            state = state._replace(n_pilot=n_pilot + n_beside, n_inherited=len(task.initial))
        return _outer(self.method.init(_inner_task(task, state)), state)

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        state = search.state
        if state.progress < 1 and self._is_late(task):
            self.stopped = "ended the search early to evaluate its points within max_seconds"
        if state.progress >= 1 or self.stopped:
            return self._conclude(task, search)
        return _outer(self.method.step(_inner_task(task, state), _inner(search)), state)

    def _is_late(self, task: Task) -> bool:
        allowed = _SEARCH_TIME * (task.deadline - self.started)
        return task.problem.is_black_box and time.monotonic() - self.started > allowed

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        return self.method.select(_inner_task(task, search.state), _inner(search))

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        """Return the method's verdict, which is about the mean over the search's keys."""
        verdict = search.state.verdict or Verdict(False, "the checkpoint does not tell")
        if verdict.advice:  # the method counts points, and the user counts draws
            return verdict._replace(advice=more_than(_budget(task)))
        if not verdict.converged:
            return verdict
        return verdict._replace(reason=f"{verdict.reason}, on a fixed sample of the noise")

    def outcome(
        self, task: Task, search: Search[State]
    ) -> tuple[Search, Points, np.ndarray, np.ndarray]:
        """Return the last search, and the result's points, index and standard errors."""
        if search.state.fresh is None and not task.problem.is_black_box:
            search = self._conclude(task, search)
        if search.state.fresh is not None:
            fresh: Fresh = search.state.fresh
            return search, fresh.points, fresh.rows, fresh.stderr
        points, rows = choose(_inner_task(task, search.state), self.method, _inner(search))
        return search, points, rows, np.full(points.f.shape, np.nan)

    def _conclude(self, task: Task, search: Search[State]) -> Search[State]:
        """Replace the search's values, which it chose for being good, by fresh ones."""
        random, spare = task.random(_STREAM + 1), _budget(task) - search.n_evaluations
        if task.problem.is_black_box and (self.stopped or task.max_evaluations is None):
            spare = min(spare, max(search.n_evaluations // 4, _LEAST_BUDGET // 5))
        if spare < 2:  # an earlier search has spent them
            return search._replace(progress=1.0)
        inner = _inner_task(task, search.state)
        if search.state.progress >= 1 and len(search.archive.f):
            verdict = self.method.verdict(inner, _inner(search))
            search = search._replace(state=search.state._replace(verdict=verdict))
        most = max(spare // (_FEWEST_REPEATS * 3 // 2), 1)
        inner = dataclasses.replace(inner, n_points=min(task.n_points, most))
        points, rows = choose(inner, self.method, _inner(search))
        if task.scalarization is None and len(rows) > 1:
            u = _with_midpoints(task, points, inner.n_points)
            rows = np.arange(len(u))
            repeats = min(spare // (3 * len(rows)), _MOST_REPEATS // 4)
            keys = np.broadcast_to(new_keys(random, repeats), (len(rows), repeats, 2))
            search, points, stderr = measure(task, search, u, keys)
            spare -= len(rows) * repeats
            ratio = np.sqrt(repeats / min(spare // len(rows), _MOST_REPEATS))
            points = points.take(_distinct(points, search.violation(task, points), stderr * ratio))
        repeats = min(spare // max(len(points.u), 1), _MOST_REPEATS)
        keys = new_keys(random, len(points.u), repeats)
        search, points, stderr = measure(task, search, points.u, keys)
        if getattr(task.problem.objectives, "is_cut_short", False):
            return search
        return _with_fresh(task, search, Fresh(points, rows[: len(points.u)], stderr))


def _with_midpoints(task: Task, points: Points, n: int) -> np.ndarray:
    """Return the ``u`` of an ordered curve, and up to ``n`` with the middles of its widest gaps.

    Where the points cannot be compared under the same noise, a few lucky ones dominate the rest.
    """
    box: Any = task.problem.objectives
    has_own_noise = task.problem.is_black_box and not box.takes_key
    if not has_own_noise or task.problem.n_objectives != 2 or task.focus is not None:
        return points.u
    gaps = np.linalg.norm(np.diff(normalize(points.f), axis=0), axis=1)
    widest = np.argsort(-gaps)[: n - len(points.u)]
    middles = task.problem.space.settle((points.u[widest] + points.u[widest + 1]) / 2)
    u = np.vstack([points.u, middles])
    return u[np.sort(np.unique(u, axis=0, return_index=True)[1])]


def _with_fresh(task: Task, search: Search, fresh: Fresh) -> Search:
    """End the search with only the fresh points in its archive."""
    points = fresh.points
    if len(points.u):
        search = search._replace(archive=points.take(slice(0)), closest=points.take(slice(0)))
        search = search.keep(task, points)
    kept = np.flatnonzero(search.violation(task, points) == 0)
    rows = fresh.rows[kept]
    if task.scalarization is None:
        kept = kept[nondominated(points.f[kept])]
        kept = kept[np.lexsort((points.f[kept] * task.problem.signs).T[::-1])]
        rows = np.arange(len(kept))
    fresh = Fresh(points.take(kept), rows, fresh.stderr[kept])
    return search._replace(state=search.state._replace(fresh=fresh), progress=1.0)


def _distinct(points: Points, violation: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """Return rows of which each beats each other in some objective by more than the noise.

    Among closer points, luck would decide which stay non-dominated, and the lucky would be kept.
    """
    rows = np.flatnonzero(violation == violation.min())
    if np.isinf(violation.min()):
        return rows[:1]
    rows = rows[nondominated(points.f[rows])]
    f, margin, kept = points.f, 1.5 * np.median(np.nan_to_num(stderr[rows]), axis=0), [rows[0]]
    for row in rows[1:]:
        gaps = f[kept] - f[row]
        if np.all((gaps > margin).any(axis=1) & (-gaps > margin).any(axis=1)):
            kept.append(row)
    return np.array(kept)


def _ignores_shifts(task: Task) -> bool:
    """Tell whether adding a constant to every noisy output would leave the solutions the same."""
    box: Any = task.problem.objectives
    if task.problem.is_black_box and (any(box.output_names[1:]) or not box.takes_key):
        return False
    if task.problem.has_noisy_inequalities:
        return False
    return task.scalarization is None and task.focus is None


def _is_a_shift(task: Task) -> bool:
    """Tell whether a key adds the same to every point; one key then ranks as well as many."""
    space, random = task.problem.space, task.random(_STREAM + 2)
    u = space.scatter(random.random((_PILOT[0], space.size))).astype(task.dtype)
    keys = np.broadcast_to(new_keys(random, _PILOT[1]), (*_PILOT, 2))
    f = draw(task, u, keys)[..., : task.problem.n_objectives]
    with np.errstate(invalid="ignore"):
        noise = f - f[:, :1]
        spread, size = np.ptp(noise, axis=0).max(axis=0), np.abs(noise).max(axis=(0, 1))
        # Noise that the pilot never saw, such as a rare failure, may still depend on the point.
        return bool(size.any() and np.all(spread <= 0.01 * size))


def search_budget(task: Task) -> int:
    """Return about how many points the method may evaluate, each with several keys."""
    return int(_SEARCH_SHARE * _budget(task)) // _n_keys(task)


def _n_keys(task: Task) -> int:
    return int(np.clip(2 ** np.round(np.log2(np.sqrt(_budget(task)) / 50)), 1, _MOST_KEYS))


def _budget(task: Task) -> int:
    problem: Any = task.problem
    if task.max_evaluations is None:
        if problem.is_black_box:
            return problem.objectives.default_budget
        return int(np.clip(_OPERATIONS / problem.cost, 25_000, 25_000_000))
    n_optima = 1 if task.scalarization is None else int(np.prod(task.scalarization.batch_shape))
    least = max(_LEAST_BUDGET, 15 * n_optima)
    if task.max_evaluations < least:
        raise ValueError(
            f"max_evaluations is {task.max_evaluations}, but a noisy problem needs at least "
            f"{least}: a fifth of them go to evaluating the final points afresh"
        )
    return task.max_evaluations


def _inner_task(task: Task, state: State) -> Task:
    budget = (int(_SEARCH_SHARE * _budget(task)) - state.n_pilot) // len(state.keys)
    budget = max(budget, state.n_inherited)
    if task.max_evaluations is None:
        budget = min(budget, 400_000 * min(max(task.problem.n_objectives, 2), 3))
    problem = task.problem.with_keys(state.keys)
    return dataclasses.replace(task, problem=problem, max_evaluations=budget)


def _inner(search: Search) -> Search:
    """Return the search as the method sees it, with one evaluation for each point."""
    state: State = search.state
    n_keys = len(state.keys)
    return search._replace(
        state=state.inner,
        n_evaluations=(search.n_evaluations - state.n_pilot) // n_keys,
        n_gradients=search.n_gradients // n_keys,
        n_invalid=search.n_invalid // n_keys,
        progress=state.progress,
    )


def _outer(search: Search, state: State) -> Search:
    n_keys, is_all_invalid = len(state.keys), search.n_invalid == search.n_evaluations
    return search._replace(
        state=state._replace(inner=search.state, progress=search.progress),
        n_evaluations=state.n_pilot + n_keys * search.n_evaluations,
        n_gradients=n_keys * search.n_gradients,
        n_invalid=n_keys * search.n_invalid + state.n_pilot * is_all_invalid,
        progress=0.95 * search.progress,
    )
