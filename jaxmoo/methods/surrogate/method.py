"""The default method for a black box: evaluate a batch, learn from it, and propose the next."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.methods import batches, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict, start_search
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.local.threads import one_blas_thread
from jaxmoo.methods.sizing import budget_of
from jaxmoo.methods.surrogate import scouting
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.frame import frame_of
from jaxmoo.methods.surrogate.moves import Move, Record
from jaxmoo.methods.surrogate.population import survivors
from jaxmoo.methods.surrogate.proposals import propose
from jaxmoo.methods.surrogate.selection import thin_surface
from jaxmoo.methods.surrogate.sizes import batch_size, population_size
from jaxmoo.methods.surrogate.state import Batch, Knowledge

_WINDOW = 1500  # evaluations that a model may be fitted to; it bounds the work for each batch
_SCALE_POINTS = 16  # the first of a run, from which the constraints take their scales
_DESIGN_SHARE = 0.3  # of the budget, at most, for the first batch
_LAST_BATCH = 1.5  # times the usual size, at most, so that no small one is left for the end
_NEARLY_FEASIBLE_SHARE = 0.25  # of the population, which stands for the front until there is one

# A point's reward is its lead over one that it dominates, and a share of the gap that it fills.
_GAP_WORTH = 0.2
_LARGEST_REWARD = 0.1
_FEASIBILITY_REWARD = 0.01  # for a new least violation, while nothing is feasible
# A search ends if no reward was above a limit in the latter half of its evaluations. One who states
# a budget is ready to pay it, so that limit is the stricter.
_IDLE_WITH_BUDGET, _IDLE_WITHOUT = 1e-6, 4e-4
_LEAST_PATIENCE = 1000


@dataclass(frozen=True)
class Surrogate(Method[Knowledge]):
    """An evolutionary search on the host, steered by local models of the black box.

    With ``continues``, the task's initial points are all the evaluations of an earlier search, in
    order, and so no random ones are needed.
    """

    continues: bool = False

    def init(self, task: Task) -> Search[Knowledge]:
        task.check_budget(budget_of(task))
        first = batches.evaluate(task, self._first_points(task))
        search = start_search(task, first.take(slice(_SCALE_POINTS)))
        rest = first.take(slice(_SCALE_POINTS, None))
        search = batches.record(task, search, rest).keep(task, rest)
        none = first.take(slice(0))
        state = Knowledge(
            recent=none,
            population=search.archive,
            unconstrained=none,
            explorers=none,
            frame=None,
            seen=np.empty(0, np.uint64),
            record=Record(np.zeros(len(Move)), np.zeros(len(Move))),
            batch=Batch(none.u, np.empty(0, int)),
            last_gain=search.n_evaluations,
        )
        return _go_on(task, search._replace(state=state), first)

    def step(self, task: Task, search: Search[Knowledge]) -> Search[Knowledge]:
        batch = search.state.batch
        points = batches.evaluate(task, batch.u)
        with _own_work():
            rewards = _rewards(task, search, points)
            state = scouting.updated(task, search, points)
            search = batches.record(task, search, points).keep(task, points)
        record = state.record.updated(batch.moves, rewards[batch.n_scouting :])
        state = state._replace(record=record)
        limit = _IDLE_WITH_BUDGET if task.max_evaluations else _IDLE_WITHOUT
        if rewards.max() > limit or not len(search.archive.f):
            state = state._replace(last_gain=search.n_evaluations)
        return _go_on(task, search._replace(state=state), points)

    def _first_points(self, task: Task) -> np.ndarray:
        """Return a Latin hypercube, and then the given points."""
        space, size, budget = task.problem.space, batch_size(task), budget_of(task)
        coordinates, random = coordinates_of(space), task.random(0)
        given = coordinates.standard(task.initial)
        wanted = min(2 * max(coordinates.n_features, size), _DESIGN_SHARE * budget)
        in_whole_batches = size * max(round(wanted / size), 1)
        fewest = 0 if self.continues else size
        n = min(max(in_whole_batches - len(given), fewest), budget - len(given))
        strata = random.permuted(np.tile(np.arange(n)[:, None], space.size), axis=0)
        design = coordinates.standard(space.scatter((strata + random.random(strata.shape)) / n))
        u = np.vstack([given, design] if self.continues else [design, given])
        rows = coordinates.distinct(u)
        if self.continues:  # each earlier evaluation counts, however close it lies to another
            rows = np.union1d(rows, np.arange(len(given)))
        return u[rows]

    def select(self, task: Task, search: Search[Knowledge]) -> np.ndarray:
        return front_rows(task, search.archive.f, thin_surface)

    def verdict(self, task: Task, search: Search[Knowledge]) -> Verdict:
        if len(search.state.seen) >= coordinates_of(task.problem.space).n_points:
            return Verdict(True, "every point of the space was evaluated")
        if _is_idle(search):
            return Verdict(True, "the front gained nothing in the latter half of the evaluations")
        return standstill.verdict(task, self, search, standstill.more_than(budget_of(task)))


@contextlib.contextmanager
def _own_work() -> Iterator[None]:
    """Set what holds between calls: our matrices are small, and penalties may nearly overflow."""
    with one_blas_thread(), np.errstate(all="ignore"):
        yield


def _rewards(task: Task, search: Search, points: Points) -> np.ndarray:
    """Return what each new point adds to a search that does not hold it yet."""
    frame, violation = search.state.frame, search.violation(task, points)
    if frame is None or not len(search.archive.f):
        return _FEASIBILITY_REWARD * (violation < search.violation(task, search.closest))
    rewards, is_feasible = np.zeros(len(violation)), violation == 0
    if is_feasible.any():
        gain, lead = frame.gains(frame.normalize(points.f[is_feasible]))
        rewards[is_feasible] = _GAP_WORTH * np.maximum(gain, 0) + np.maximum(lead, 0)
    return np.minimum(rewards, _LARGEST_REWARD)


def _is_idle(search: Search) -> bool:
    last_gain = search.state.last_gain
    return search.n_evaluations - last_gain >= max(last_gain, _LEAST_PATIENCE)


def _go_on(task: Task, search: Search, points: Points) -> Search:
    """Take in the evaluated points, and propose the next batch unless the search is over."""
    if task.problem.is_cut_short:  # the step will be taken again
        return search
    size, remaining = batch_size(task), budget_of(task) - search.n_evaluations
    with _own_work():
        search = search._replace(state=_learn(task, search, points))
        if remaining <= 0 or _is_idle(search):
            return search._replace(progress=1.0)
        n = remaining if remaining < _LAST_BATCH * size else size
        batch = propose(task, search, n, task.random(search.n_evaluations))
    progress = search.n_evaluations / budget_of(task) if len(batch.u) else 1.0
    return search._replace(state=search.state._replace(batch=batch), progress=progress)


def _learn(task: Task, search: Search, points: Points) -> Knowledge:
    """Return the state with the new points in its window, populations and frame."""
    state: Knowledge = search.state
    hashes = np.unique(coordinates_of(task.problem.space).hashes(points.u))
    points = points.take(slice(-_WINDOW, None))
    state = state._replace(
        recent=state.recent.join(points).take(slice(-_WINDOW, None)),
        seen=np.insert(state.seen, np.searchsorted(state.seen, hashes), hashes),
    )
    points = points.take(np.isfinite(search.violation(task, points)))
    pool, size = state.population.join(points), population_size(task)
    if not len(pool.u):
        return state
    if state.frame is None:
        state = scouting.begun(
            task, search._replace(state=state), points if len(points.u) else pool
        )
    violation, front = search.violation(task, pool), search.archive
    if not len(front.f):
        nearest = pool.take(np.argsort(violation)[: int(_NEARLY_FEASIBLE_SHARE * size)])
        front = nearest.take(nondominated(nearest.f))
    frame = frame_of(front, state.population.f if len(state.population.f) else pool.f)
    state = state._replace(frame=frame, population=survivors(pool, violation, frame, size))
    if not task.problem.n_inequalities:
        return state
    # Points that ignore the constraints can cross infeasible ground.
    pool = state.unconstrained.join(points)
    return state._replace(unconstrained=survivors(pool, np.zeros(len(pool.u)), frame, size // 2))
