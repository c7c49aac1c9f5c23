"""A cellular population that looks for other valleys while the budget is ample.

The front's own offspring crowd into the first good valley. An explorer instead keeps a reference
direction, is replaced only by its own child or by a neighbour, and never hears of the front. Good
coordinates then spread slowly enough to be combined.
"""

import functools

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.surrogate import moves
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.regression import squared_distances
from jaxmoo.methods.surrogate.state import budget
from jaxmoo.model.directions import directions

_BUDGETS, _BATCH_SHARES = (2000, 8000), (0.0, 0.8)  # the explorers' share of a batch, by budget
_UNTIL = 0.65  # of the budget
_CHILDREN_EACH = 140  # over the whole run; this sets the number of explorers
_FEWEST = 12
_MIGRATION_RATE = 0.5  # how often an explorer is compared with a neighbour before it has a child
_N_RIVALS, _N_PARTNERS = 4, 12  # its nearest neighbours that may replace it, or give it a step
_AUGMENTATION = 0.05  # the weight of the sum beside the largest objective
_NADIR_QUANTILE = 0.8

# A jump, a difference in one coordinate, crossover, a difference of neighbours or of anyone, an
# isotropic step, and a nudge.
_MOVE_SHARES = (0.25, 0.19, 0.18, 0.1, 0.08, 0.08, 0.12)
_ISOTROPIC_SIZES = (0.005, 0.15)


def share(task: Task, n_evaluations: int) -> float:
    """Return the explorers' share of the next batch."""
    is_over = n_evaluations >= _UNTIL * budget(task)
    return 0.0 if is_over else float(np.interp(budget(task), _BUDGETS, _BATCH_SHARES))


def first(task: Task, points: Points) -> Points:
    """Return the explorers, taken from valid points; none if the budget is small."""
    n = int(share(task, 0) * _UNTIL * budget(task) / _CHILDREN_EACH)
    return points.take(np.arange(n if n >= _FEWEST else 0) % len(points.u))


def children(
    task: Task, explorers: Points, owners: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return a new point for each of the explorers whose rows are ``owners``."""
    coordinates, n = coordinates_of(task.problem.space), len(owners)
    everyone = explorers.u.astype(float)
    neighbours = _layout(task.problem.n_objectives, len(everyone))[1]
    u, far = everyone[owners], everyone[random.integers(len(everyone), size=(n, 2))]
    near = everyone[neighbours[owners[:, None], random.integers(_N_PARTNERS, size=(n, 2))]]
    is_chosen = np.arange(u.shape[1]) == random.integers(u.shape[1], size=(n, 1))
    by_move = [
        moves.jump(u, coordinates, random),
        u + is_chosen * (far[:, 0] - far[:, 1]),
        moves.crossover(u, far, random),
        moves.difference(u, near, random),
        moves.difference(u, far, random),
        u + moves.log_uniform(random, _ISOTROPIC_SIZES, (n, 1)) * random.normal(size=u.shape),
        moves.nudge(u, near, coordinates, random),
    ]
    moved = np.stack(by_move)[random.choice(len(by_move), n, p=_MOVE_SHARES), np.arange(n)]
    moved = np.where(np.all(moved == u, axis=1, keepdims=True), by_move[0], moved)
    return moves.stop_short(u, moved, coordinates, random)


def updated(
    task: Task, search: Search, owners: np.ndarray, offspring: Points, random: np.random.Generator
) -> Points:
    """Let each valid child replace its owner, and then a neighbour, where that is no worse."""
    explorers: Points = search.state.explorers
    n = len(explorers.u)
    anchors, neighbours = _layout(task.problem.n_objectives, n)
    pool = explorers.join(offspring)
    ideal = pool.f.min(axis=0)
    span = np.sort(explorers.f, axis=0)[int(_NADIR_QUANTILE * n)] - ideal
    z = (pool.f - ideal) / np.where(span > 0, span, 1)
    # Early on, a small violation counts as none, so that the explorers can cross infeasible ground.
    violation = search.violation(task, pool)
    time_left = max(1 - search.n_evaluations / (_UNTIL * budget(task)), 0)
    violation = np.maximum(violation, np.sort(violation[:n])[int(0.5 * time_left * n)])

    def contest(held: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        rows = np.stack([held, rivals])
        energy = np.max(z[rows] - anchors[owners], axis=2) + _AUGMENTATION * z[rows].sum(axis=2)
        is_tied = violation[rivals] == violation[held]
        wins = np.where(is_tied, energy[1] <= energy[0], violation[rivals] < violation[held])
        return np.where(wins, rivals, held)

    rows = np.arange(n)
    rows[owners] = contest(owners, n + np.arange(len(owners)))
    rivals = neighbours[owners, random.integers(1, _N_RIVALS + 1, len(owners))]
    rivals = np.where(random.random(len(owners)) < _MIGRATION_RATE, rivals, owners)
    rows[owners] = contest(rows[owners], rows[rivals])
    return pool.take(rows)


@functools.lru_cache(maxsize=8)
def _layout(n_objectives: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each explorer's direction, and all explorers by their distance from it."""
    if n_objectives == 1:  # a ring
        return np.ones((n, 1)), (np.arange(n)[:, None] + np.arange(n)) % n
    anchors = np.asarray(directions(n_objectives, n), float)
    return anchors, squared_distances(anchors, anchors).argsort(axis=1, kind="stable")
