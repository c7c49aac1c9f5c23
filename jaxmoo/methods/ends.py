"""Refining the ends of a front, for any method that searches the unit cube.

A method's own aims trade the objectives at bounded rates, so they neither follow a steep tail nor
improve what chance has found on it. Here a small evolution strategy minimizes one objective first
and the others second.
"""

from collections import deque

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.tails import Tails
from jaxmoo.methods import batches
from jaxmoo.methods.base import Search, Task

_DUE = 0.6  # of the progress: the body is known by then, and evaluations are left
_BUDGET_SHARE = 0.08  # for each of the two occasions
LONG_TAIL = 0.05  # in ranges of the body; a shorter tail is refined with the body
_N_PARENTS, _N_CHILDREN = 16, 16
_MOST_GENERATIONS = 150
_MEMORY = 10  # generations over which the best point's drift is taken
_PATIENCE = 25  # generations without a gain
_LEAST_GAIN = 3e-4  # of an objective's size, or of its range if that is less
_STREAM = 2**30  # beyond the steps of any method

# The moves: differential, a random step, copying from the body, and along the line to the body.
_MOVE_SHARES = (0.45, 0.25, 0.15, 0.15)
_FROM_BEST_SHARE = 0.5  # of the children, which start at the best parent and not at any
_COMPLEMENT_SHARE = 0.25  # of the subsets of coordinates, which are swapped for their complements
_DRIFT_SHARE = 0.5  # of the differential moves, which also follow the drift
# The ranges of a differential move's three factors.
_PULL_FACTORS, _DIFFERENCE_FACTORS, _DRIFT_FACTORS = (0.3, 1.5), (0, 0.8), (0, 1.5)
_STEP_DECADES = (-4, -0.3)  # of a random step, in the unit cube
_REACH_DECADES = (-2, 0)  # of a move along the line to the body, as a share of the distance


def is_due(before: Search, search: Search) -> bool:
    """Tell whether the step from ``before`` was the last, or the one that made the ends due."""
    return before.progress < _DUE <= search.progress or search.progress >= 1


def after_step(
    task: Task, before: Search, search: Search, budget: float, *, only_tails: bool = False
) -> Search:
    """Refine the ends, if that is due after the step from ``before``.

    ``only_tails`` is for a method that pushes the ends of the body outwards by itself. A front
    without a long tail then costs no evaluation.
    """
    wants_ends = task.scalarization is None and task.focus is None
    wants_ends &= not task.problem.noisy  # a tail's small lead is lost in the noise
    if not is_due(before, search) or not wants_ends or len(search.archive.f) < 2:
        return search
    spare = min(_BUDGET_SHARE * budget, budget - search.n_evaluations)
    if spare < _N_CHILDREN:
        return search
    tails = Tails(search.archive.f)
    objectives = list(range(task.problem.n_objectives))
    if only_tails:
        objectives = [objective for objective in objectives if _has_long_tail(tails, objective)]
    archive, limit = search.archive, search.n_evaluations + spare
    for done, objective in enumerate(objectives):
        share = (limit - search.n_evaluations) / (len(objectives) - done)
        n_generations = int(min(share / _N_CHILDREN, _MOST_GENERATIONS))
        search = _refine(task, search, archive, tails, objective, n_generations)
    return search


def _has_long_tail(tails: Tails, objective: int) -> bool:
    if not len(tails.tail(objective)):
        return False
    return bool(tails.loss(tails.f[tails.ends(objective)])[0] > LONG_TAIL)


def _refine(
    task: Task, search: Search, archive: Points, tails: Tails, objective: int, n_generations: int
) -> Search:
    """Evolve the best points at one end of ``archive``, and offer all their children."""
    random = task.random(_STREAM + search.n_evaluations)
    body = archive.take(tails.body)
    beside = body.take(np.argsort(body.f[:, objective])[:_N_PARENTS])
    parents = _fittest(archive.take(tails.tail(objective)).join(beside), tails, objective)
    record, n_idle, offered = parents.f[0], 0, parents.take(slice(0))
    trail: deque[np.ndarray] = deque(maxlen=_MEMORY)
    for _ in range(n_generations):
        unit = np.minimum(np.abs(record), np.maximum(np.abs(record - beside.f[0]), tails.scale))
        trail.append(parents.u[0])
        u = _children(parents.u, beside.u, trail[-1] - trail[0], random)
        children = batches.evaluate(task, u, search, inside=True)
        search, feasible = batches.record(task, search, children), search.feasible(task, children)
        offered = offered.join(feasible)
        parents = _fittest(parents.join(feasible), tails, objective)
        if np.any(record - parents.f[0] > _LEAST_GAIN * unit):
            record, n_idle = parents.f[0], 0
        elif (n_idle := n_idle + 1) >= _PATIENCE:
            break
    return search.keep(task, offered)


def _fittest(points: Points, tails: Tails, objective: int) -> Points:
    """Return the best distinct points in order: by one objective, and in a tie by the others."""
    points = points.take(np.unique(points.f, axis=0, return_index=True)[1])
    values = tails.values(points.f, objective)
    values = np.maximum(values, values.min() + tails.resolution(values.min()))
    return points.take(np.lexsort([tails.rest(points.f, objective), values])[:_N_PARENTS])


def _children(
    parents: np.ndarray, body: np.ndarray, drift: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return rows of ``u`` by four kinds of move; ``parents`` has the best first."""
    n, size = _N_CHILDREN, parents.shape[1]

    def any_of(rows: np.ndarray) -> np.ndarray:
        return rows[random.integers(len(rows), size=n)]

    def chance(share: float) -> np.ndarray:
        return random.random((n, 1)) < share

    def within(bounds: tuple[float, float]) -> np.ndarray:
        return random.uniform(*bounds, (n, 1))

    start = np.where(chance(_FROM_BEST_SHARE), parents[0], any_of(parents))
    # A subset of the coordinates: anything from a single one to all but one.
    order = random.random((n, size)).argsort(axis=1)
    count = np.floor(size ** random.random((n, 1)))
    is_changed = (order < count) ^ (chance(_COMPLEMENT_SHARE) & (size > 1))
    steps = 10 ** within(_STEP_DECADES) * random.normal(size=(n, size))
    differential = start + within(_PULL_FACTORS) * (parents[0] - any_of(parents))
    differential += within(_DIFFERENCE_FACTORS) * (any_of(parents) - any_of(parents))
    # An end often lies along a narrow valley between kinks, and the drift points down it.
    differential += chance(_DRIFT_SHARE) * within(_DRIFT_FACTORS) * drift
    # What the body has learnt about most variables holds on the tail too.
    towards_body = any_of(body) - start
    reach = random.choice([-1, 1], (n, 1)) * 10 ** within(_REACH_DECADES)
    moves = np.stack(
        [
            differential,
            start + is_changed * steps,
            start + is_changed * towards_body,
            start + reach * towards_body,
        ]
    )
    return moves[random.choice(len(moves), n, p=_MOVE_SHARES), np.arange(n)]
