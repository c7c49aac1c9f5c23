"""Running any method on a noisy problem.

A run has three stages, and every draw in them counts as an evaluation.

1. Search. The method optimizes the mean over a few fixed keys, so that all points meet the same
   noise and none wins by luck (common random numbers).
2. Screen. Its points are drawn with other keys, and those within the noise of another are dropped.
3. Report. The rest are drawn with yet other keys, independent for each point. These give unbiased
   values, with standard errors.

The model is equation 1 of Tsionas, *A Bayesian approach to find Pareto optima*, with noise of any
form.
"""

import dataclasses
import math
import time
from typing import Any, NamedTuple

import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.front.thinning import normalize
from jaxmoo.methods.base import Method, Search, Task, Verdict
from jaxmoo.methods.choice import choose
from jaxmoo.methods.draws import draw, measure, new_keys
from jaxmoo.methods.standstill import more_than
from jaxmoo.model.problem import Problem

# The budget, in draws
_LEAST_BUDGET = 50
_LEAST_BUDGET_PER_OPTIMUM = 15  # for each scalarization of a batch
_OPERATIONS = 2e10  # the default budget is as many draws as take this many, within two bounds
_LEAST_DEFAULT_BUDGET = 25_000
_MOST_DEFAULT_BUDGET = 25_000_000

# The search
_SEARCH_SHARE = 0.8  # of the budget
_SEARCH_TIME = 0.7  # of a black box's max_seconds, which leaves time for the other stages
_SEARCH_PROGRESS = 0.95  # of the progress bar
_POINTS_PER_OBJECTIVE = 400_000  # by default at most, counting from two objectives to three
_ONE_KEY_ROOT_BUDGET = 50  # the number of keys is the budget's square root over this
_MOST_KEYS = 64

# The pilot draws, which show whether the noise is the same at all points
_PILOT_POINTS = 8
_PILOT_KEYS = 4
_SAME_NOISE = 0.01  # the most by which it may differ between them, as a share of its size

# The screen and the report
_SEARCH_DRAWS_PER_FRESH = 4  # for a black box, the same ratio as that of ``_SEARCH_SHARE``
_LEAST_FRESH_DRAWS = 10  # what the least budget leaves for them
_FEWEST_DRAWS_PER_POINT = 9  # three in the screen, and six in the report
_SCREEN_DIVISOR = 3  # the screen gets a third of what the search leaves
_MOST_SCREEN_REPEATS = 1024  # of one point
_MOST_REPEATS = 4096  # of one point in the report
_SEPARATION = 1.5  # standard errors by which two reported points must differ

# The numbers of the task's random streams, beyond the steps of any method
_SEARCH_STREAM = 2**31
_FRESH_STREAM = _SEARCH_STREAM + 1
_PILOT_STREAM = _SEARCH_STREAM + 2


class Fresh(NamedTuple):
    """The rows of the result."""

    points: Points
    rows: np.ndarray  # as in ``Result.index``
    stderr: np.ndarray


class State(NamedTuple):
    inner: Any  # the state of the method
    keys: np.ndarray  # those of the search
    n_pilot: int  # the draws that the method knows nothing of
    progress: float  # of the method
    fresh: Fresh | None = None
    verdict: Verdict | None = None  # of the method, from before its archive gave way to ``fresh``
    n_inherited: int = 0  # initial points whose draws an earlier search has paid for


class Averaged(Method[State]):
    """Wraps a method for one run on a noisy problem.

    The method gets an *inner* task and search, in which the problem is the mean over the keys and a
    point counts as one evaluation.

    Args:
        method: The method that searches.
        n_drawn: The evaluations, if any, that were already spent on the task's initial points.
    """

    def __init__(self, method: Method, n_drawn: int = 0) -> None:
        if not method.needs_finite_bounds:
            raise ValueError(f"{method.name} cannot solve a noisy problem; use SMC()")
        self.method = method
        self.started = time.monotonic()
        self.stopped = ""  # why the search ended early, if it did
        self._n_drawn = n_drawn

    @property
    def name(self) -> str:
        return self.method.name

    def init(self, task: Task) -> Search[State]:
        n_keys = _n_keys(task)
        n_pilot = 0
        if n_keys > 1 and _ignores_shifts(task):
            n_pilot = _PILOT_POINTS * _PILOT_KEYS
            if _is_noise_a_shift(task):
                n_keys = 1
        keys = new_keys(task.random(_SEARCH_STREAM), n_keys)
        state = State(inner=None, keys=keys, n_pilot=n_pilot, progress=0.0)
        if self._n_drawn:
            # The method will count the initial points once for each key. The rest is added here.
            n_uncounted = self._n_drawn - n_keys * len(task.initial)
            state = state._replace(n_pilot=n_pilot + n_uncounted, n_inherited=len(task.initial))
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
        """Return the last search, and the result's points, index and standard errors.

        A run that was stopped is still evaluated afresh, unless that would call a black box. Then
        the points have the search's own values, and NaN as their standard errors.
        """
        if search.state.fresh is None and not task.problem.is_black_box:
            search = self._conclude(task, search)
        fresh = search.state.fresh
        if fresh is not None:
            return search, fresh.points, fresh.rows, fresh.stderr
        points, rows = choose(_inner_task(task, search.state), self.method, _inner(search))
        return search, points, rows, np.full(points.f.shape, np.nan)

    def _conclude(self, task: Task, search: Search[State]) -> Search[State]:
        """Screen and report: replace the search's values, chosen for being good, by fresh ones."""
        n_spare = self._n_spare(task, search)
        if n_spare < 2:  # too few for a standard error; an earlier search has spent the rest
            return search._replace(progress=1.0)
        inner_task = _inner_task(task, search.state)
        if search.state.progress >= 1 and len(search.archive.f):
            verdict = self.method.verdict(inner_task, _inner(search))
            search = search._replace(state=search.state._replace(verdict=verdict))

        n_affordable = max(n_spare // _FEWEST_DRAWS_PER_POINT, 1)
        n_points = min(task.n_points, n_affordable)
        inner_task = dataclasses.replace(inner_task, n_points=n_points)
        points, rows = choose(inner_task, self.method, _inner(search))

        random = task.random(_FRESH_STREAM)
        u = points.u
        if task.scalarization is None and len(rows) > 1:
            candidates = _with_midpoints(task, points, n_points)
            search, u, n_spare = _screen(task, search, candidates, n_spare, random)
            rows = np.arange(len(u))

        repeats = min(n_spare // max(len(u), 1), _MOST_REPEATS)
        search, points, stderr = measure(task, search, u, new_keys(random, len(u), repeats))
        if task.problem.is_cut_short:
            return search
        return _with_fresh(task, search, Fresh(points, rows, stderr))

    def _n_spare(self, task: Task, search: Search[State]) -> int:
        """Return the draws for the screen and the report."""
        n_spare = _budget(task) - search.n_evaluations
        # A black box's calls are costly. If time is short, or nobody asked for the whole budget, it
        # gets them only in proportion to what the search took.
        if task.problem.is_black_box and (self.stopped or task.max_evaluations is None):
            in_proportion = max(search.n_evaluations // _SEARCH_DRAWS_PER_FRESH, _LEAST_FRESH_DRAWS)
            return min(n_spare, in_proportion)
        return n_spare


def _has_own_noise(problem: Problem) -> bool:
    """Tell whether this is a black box that takes no key, so that no two points share a draw."""
    return problem.is_black_box and not problem.black_box.takes_key


def _with_midpoints(task: Task, points: Points, n: int) -> np.ndarray:
    """Return the ``u`` of an ordered curve, and up to ``n`` with the middles of its widest gaps.

    Where the points cannot be compared under the same noise, a few lucky ones dominate the rest and
    leave such gaps. Any other front is returned as it is.
    """
    problem = task.problem
    if not _has_own_noise(problem) or problem.n_objectives != 2 or task.focus is not None:
        return points.u
    gaps = np.linalg.norm(np.diff(normalize(points.f), axis=0), axis=1)
    widest = np.argsort(-gaps)[: n - len(points.u)]
    middles = problem.space.settle((points.u[widest] + points.u[widest + 1]) / 2)
    u = np.vstack([points.u, middles])
    _, distinct = np.unique(u, axis=0, return_index=True)
    return u[np.sort(distinct)]


def _screen(
    task: Task, search: Search[State], u: np.ndarray, n_spare: int, random: np.random.Generator
) -> tuple[Search[State], np.ndarray, int]:
    """Draw all rows with the same new keys, and keep those that the report can tell apart.

    Returns:
        The search with the draws counted, the rows of ``u`` that are kept, and the draws that are
        left of ``n_spare``.
    """
    repeats = min(n_spare // (_SCREEN_DIVISOR * len(u)), _MOST_SCREEN_REPEATS)
    keys = new_keys(random, repeats)
    search, points, stderr = measure(task, search, u, _for_each_point(keys, len(u)))
    n_spare -= len(u) * repeats
    report_repeats = min(n_spare // len(u), _MOST_REPEATS)
    report_stderr = stderr * np.sqrt(repeats / report_repeats)
    kept = _separated_rows(points, search.violation(task, points), report_stderr)
    return search, u[kept], n_spare


def _for_each_point(keys: np.ndarray, n_points: int) -> np.ndarray:
    return np.broadcast_to(keys, (n_points, *keys.shape))


def _separated_rows(points: Points, violation: np.ndarray, stderr: np.ndarray) -> np.ndarray:
    """Return least violating rows of which each beats each other in some objective, beyond noise.

    Among closer points, luck would decide which stay non-dominated, and the lucky would be kept.
    """
    rows = np.flatnonzero(violation == violation.min())
    if np.isinf(violation.min()):  # no point has a valid draw
        return rows[:1]
    rows = rows[nondominated(points.f[rows])]
    margin = _SEPARATION * np.median(np.nan_to_num(stderr[rows]), axis=0)
    kept = [rows[0]]
    for row in rows[1:]:
        lead = points.f[kept] - points.f[row]  # over each kept row
        is_better_somewhere = (lead > margin).any(axis=1)
        is_worse_somewhere = (-lead > margin).any(axis=1)
        if np.all(is_better_somewhere & is_worse_somewhere):
            kept.append(row)
    return np.array(kept)


def _with_fresh(task: Task, search: Search[State], fresh: Fresh) -> Search[State]:
    """End the search with only the fresh points in its archive, and the feasible ones as result."""
    points = fresh.points
    if len(points.u):
        none = points.take(slice(0))
        search = search._replace(archive=none, closest=none).keep(task, points)
    kept = np.flatnonzero(search.violation(task, points) == 0)
    if task.scalarization is None:
        kept = kept[nondominated(points.f[kept])]
        columns = (points.f[kept] * task.problem.signs).T
        kept = kept[np.lexsort(columns[::-1])]  # by the first objective, then the second, ...
        rows = np.arange(len(kept))
    else:
        rows = fresh.rows[kept]
    fresh = Fresh(points.take(kept), rows, fresh.stderr[kept])
    return search._replace(state=search.state._replace(fresh=fresh), progress=1.0)


def _ignores_shifts(task: Task) -> bool:
    """Tell whether adding a constant to every noisy output would leave the solutions the same."""
    problem = task.problem
    if _has_own_noise(problem) or problem.has_noisy_inequalities:
        return False
    if problem.is_black_box and problem.black_box.has_constraints:  # they may be noisy too
        return False
    return task.scalarization is None and task.focus is None


def _is_noise_a_shift(task: Task) -> bool:
    """Tell whether a key adds the same to every point; one key then ranks as well as many."""
    space = task.problem.space
    random = task.random(_PILOT_STREAM)
    u = space.scatter(random.random((_PILOT_POINTS, space.size))).astype(task.dtype)
    keys = _for_each_point(new_keys(random, _PILOT_KEYS), _PILOT_POINTS)
    f = draw(task, u, keys)[..., : task.problem.n_objectives]  # (points, keys, objectives)
    with np.errstate(invalid="ignore"):
        noise = f - f[:, :1]  # as against the first key
        between_points = np.ptp(noise, axis=0).max(axis=0)
        size = np.abs(noise).max(axis=(0, 1))
        # Noise that the pilot never saw, such as a rare failure, may still depend on the point.
        was_seen = size.any()
        return bool(was_seen and np.all(between_points <= _SAME_NOISE * size))


def search_budget(task: Task) -> int:
    """Return about how many points the method may evaluate, each with several keys."""
    return int(_SEARCH_SHARE * _budget(task)) // _n_keys(task)


def _n_keys(task: Task) -> int:
    """Return a power of two that grows as the square root of the budget."""
    wanted = np.sqrt(_budget(task)) / _ONE_KEY_ROOT_BUDGET
    nearest_power = 2 ** np.round(np.log2(wanted))
    return int(np.clip(nearest_power, 1, _MOST_KEYS))


def _budget(task: Task) -> int:
    """Return the draws of the whole run."""
    problem = task.problem
    if task.max_evaluations is None:
        if problem.is_black_box:
            return problem.black_box.default_budget
        affordable = _OPERATIONS / problem.cost
        return int(np.clip(affordable, _LEAST_DEFAULT_BUDGET, _MOST_DEFAULT_BUDGET))
    n_optima = 1 if task.scalarization is None else math.prod(task.scalarization.batch_shape)
    least = max(_LEAST_BUDGET, _LEAST_BUDGET_PER_OPTIMUM * n_optima)
    if task.max_evaluations < least:
        raise ValueError(
            f"max_evaluations is {task.max_evaluations}, but a noisy problem needs at least "
            f"{least}: a fifth of them go to evaluating the final points afresh"
        )
    return task.max_evaluations


def _inner_task(task: Task, state: State) -> Task:
    """Return the task as the method sees it: the mean over the keys, with a budget in points."""
    n_draws = int(_SEARCH_SHARE * _budget(task)) - state.n_pilot
    n_points = max(n_draws // len(state.keys), state.n_inherited)
    if task.max_evaluations is None:
        n_counted_objectives = min(max(task.problem.n_objectives, 2), 3)
        n_points = min(n_points, _POINTS_PER_OBJECTIVE * n_counted_objectives)
    problem = task.problem.with_keys(state.keys)
    return dataclasses.replace(task, problem=problem, max_evaluations=n_points)


def unwrapped(search: Search) -> Search:
    """Return any search as its method sees it, whether or not the problem is noisy."""
    return _inner(search) if isinstance(search.state, State) else search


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


def _outer(search: Search, state: State) -> Search[State]:
    """Undo ``_inner``: return the method's search as the driver sees it, counted in draws."""
    n_keys = len(state.keys)
    n_invalid = n_keys * search.n_invalid
    if search.n_invalid == search.n_evaluations:
        n_invalid += state.n_pilot  # so that the driver sees too that all draws were invalid
    return search._replace(
        state=state._replace(inner=search.state, progress=search.progress),
        n_evaluations=state.n_pilot + n_keys * search.n_evaluations,
        n_gradients=n_keys * search.n_gradients,
        n_invalid=n_invalid,
        progress=_SEARCH_PROGRESS * search.progress,
    )
