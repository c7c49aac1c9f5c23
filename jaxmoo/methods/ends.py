"""Refining the ends of a front, for any method that searches the unit cube.

A method's own subproblems trade the objectives at bounded rates, so they neither follow a steep
tail nor improve what chance has found on it. Here a small (mu + lambda) evolution strategy
minimizes one objective first and the sum of the others second. See ``jaxmoo.front.tails`` for the
body of a front and its tails.
"""

from collections import deque

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.tails import Tails
from jaxmoo.methods import batches
from jaxmoo.methods.base import Search, Task

# The ends are refined twice: at this progress, when the body is known and evaluations are left,
# and after the last step.
_DUE = 0.6
_BUDGET_SHARE = 0.08  # for each of the two occasions
LONG_TAIL = 0.05  # in ranges of the body; a shorter tail is refined with the body
_N_PARENTS = 16
_N_CHILDREN = 16
_MOST_GENERATIONS = 150
_DRIFT_GENERATIONS = 10  # over which the best point's drift is taken
_PATIENCE = 25  # generations without a gain, after which an end counts as refined
_LEAST_GAIN = 3e-4  # of an objective's size, or of its range if that is less
_FIRST_STREAM = 2**30  # of random numbers; beyond those that the steps of any method use

# The moves: differential, a random step, copying from the body, and along the line to the body.
_MOVE_SHARES = (0.45, 0.25, 0.15, 0.15)
_FROM_BEST_SHARE = 0.5  # of the children, which start at the best parent and not at any
_COMPLEMENT_SHARE = 0.25  # of the subsets of coordinates, which are swapped for their complements
_DRIFT_SHARE = 0.5  # of the differential moves, which also follow the drift
# The ranges of a differential move's three factors.
_PULL_FACTORS = (0.3, 1.5)  # on the way from any parent to the best
_DIFFERENCE_FACTORS = (0, 0.8)  # on the difference between two parents
_DRIFT_FACTORS = (0, 1.5)
# The ranges of the base-10 logarithms of two lengths.
_STEP_DECADES = (-4, -0.3)  # of a random step, in the unit cube
_REACH_DECADES = (-2, 0)  # of a move along the line to the body, as a share of the distance


def is_due(before: Search, search: Search) -> bool:
    """Tell whether the ends are to be refined after the step from ``before`` to ``search``."""
    has_just_passed_due = before.progress < _DUE <= search.progress
    return has_just_passed_due or search.progress >= 1


def after_step(
    task: Task, before: Search, search: Search, budget: float, *, only_tails: bool = False
) -> Search:
    """Refine the ends if that is due, and return the search with what was found.

    Args:
        task: With a scalarization, a focus or noise, nothing is refined.
        before: The search before the method's latest step.
        search: The search after that step.
        budget: The most evaluations of the whole run.
        only_tails: For a method that pushes the ends of the body outwards by itself. A front
            without a long tail then costs no evaluation.
    """
    wants_whole_front = task.scalarization is None and task.focus is None
    wants_ends = wants_whole_front and not task.problem.noisy  # noise hides a tail's small lead
    if not is_due(before, search) or not wants_ends or len(search.archive.f) < 2:
        return search
    spare = min(_BUDGET_SHARE * budget, budget - search.n_evaluations)
    if spare < _N_CHILDREN:
        return search

    tails = Tails(search.archive.f)
    objectives = list(range(task.problem.n_objectives))
    if only_tails:
        objectives = [objective for objective in objectives if _has_long_tail(tails, objective)]
    archive = search.archive  # the one whose rows ``tails`` refers to
    limit = search.n_evaluations + spare
    for n_done, objective in enumerate(objectives):
        # What one end leaves unused is shared among the later ones.
        n_evaluations = (limit - search.n_evaluations) / (len(objectives) - n_done)
        n_generations = int(min(n_evaluations / _N_CHILDREN, _MOST_GENERATIONS))
        search = _refine(task, search, archive, tails, objective, n_generations)
    return search


def _has_long_tail(tails: Tails, objective: int) -> bool:
    if not len(tails.tail(objective)):
        return False
    end = tails.f[tails.ends(objective)]
    return bool(tails.loss(end)[0] > LONG_TAIL)


def _refine(
    task: Task, search: Search, archive: Points, tails: Tails, objective: int, n_generations: int
) -> Search:
    """Evolve the best points at one end of ``archive``, and offer all their children."""
    random = task.random(_FIRST_STREAM + search.n_evaluations)
    body = archive.take(tails.body)
    body_end = body.take(np.argsort(body.f[:, objective])[:_N_PARENTS])
    tail = archive.take(tails.tail(objective))
    parents = _fittest(tail.join(body_end), tails, objective)

    record = parents.f[0]  # the best point when it last gained
    n_idle = 0
    offered = parents.take(slice(0))
    recent_best: deque[np.ndarray] = deque(maxlen=_DRIFT_GENERATIONS)
    for _ in range(n_generations):
        recent_best.append(parents.u[0])
        drift = recent_best[-1] - recent_best[0]
        u = _children(parents.u, body_end.u, drift, random)
        children = batches.evaluate(task, u, search, inside=True)
        feasible = search.feasible(task, children)
        search = batches.record(task, search, children)
        offered = offered.join(feasible)
        parents = _fittest(parents.join(feasible), tails, objective)

        ranges = np.maximum(np.abs(record - body_end.f[0]), tails.scale)
        least_gain = _LEAST_GAIN * np.minimum(np.abs(record), ranges)
        if np.any(record - parents.f[0] > least_gain):
            record = parents.f[0]
            n_idle = 0
        else:
            n_idle += 1
        if n_idle >= _PATIENCE:
            break
    return search.keep(task, offered)


def _fittest(points: Points, tails: Tails, objective: int) -> Points:
    """Return the best distinct points in order: by one objective, and in a tie by the others."""
    _, distinct = np.unique(points.f, axis=0, return_index=True)
    points = points.take(distinct)
    values = tails.values(points.f, objective)
    best = values.min()
    values = np.maximum(values, best + tails.resolution(best))  # within rounding, they tie
    order = np.lexsort([tails.rest(points.f, objective), values])
    return points.take(order[:_N_PARENTS])


def _children(
    parents: np.ndarray, body: np.ndarray, drift: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return rows of ``u``, each by one of four kinds of move; ``parents`` has the best first."""
    n = _N_CHILDREN
    d = parents.shape[1]
    best = parents[0]

    def any_of(rows: np.ndarray) -> np.ndarray:
        return rows[random.integers(len(rows), size=n)]

    def coin(chance: float) -> np.ndarray:
        return random.random((n, 1)) < chance

    def uniform(bounds: tuple[float, float]) -> np.ndarray:
        return random.uniform(*bounds, (n, 1))

    start = np.where(coin(_FROM_BEST_SHARE), best, any_of(parents))

    # A subset of the coordinates, of log-uniform size: anything from a single one to all but one.
    shuffled = random.random((n, d)).argsort(axis=1)
    subset_size = np.floor(d ** random.random((n, 1)))
    takes_complement = coin(_COMPLEMENT_SHARE) & (d > 1)
    in_subset = (shuffled < subset_size) != takes_complement

    steps = 10 ** uniform(_STEP_DECADES) * random.normal(size=(n, d))
    stepped = start + in_subset * steps

    differential = start + uniform(_PULL_FACTORS) * (best - any_of(parents))
    differential += uniform(_DIFFERENCE_FACTORS) * (any_of(parents) - any_of(parents))
    # An end often lies along a narrow valley between kinks, and the drift points down it.
    follows_drift = coin(_DRIFT_SHARE)
    differential += follows_drift * uniform(_DRIFT_FACTORS) * drift

    # What the body has learnt about most variables holds on the tail too.
    towards_body = any_of(body) - start
    copied = start + in_subset * towards_body
    reach = random.choice([-1, 1], (n, 1)) * 10 ** uniform(_REACH_DECADES)
    along_line = start + reach * towards_body

    candidates = np.stack([differential, stepped, copied, along_line])
    kinds = random.choice(len(candidates), n, p=_MOVE_SHARES)
    return candidates[kinds, np.arange(n)]
