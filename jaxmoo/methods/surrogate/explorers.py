"""A cellular population that looks for other valleys while the budget is ample.

The front's own offspring crowd into the first good valley. An explorer instead keeps a reference
direction, is replaced only by its own child or by a neighbour, and never hears of the front. Good
coordinates then spread slowly enough to be combined.
"""

import functools

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.sizing import budget_of
from jaxmoo.methods.surrogate import moves, restarts
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.regression import squared_distances
from jaxmoo.methods.surrogate.sizes import batch_size, is_modelled
from jaxmoo.model.directions import directions

# The explorers' share of the places that CMA-ES leaves, by the budget.
_BUDGETS, _SHARES = (4000, 8000), (0.0, 2 / 3)
_UNTIL = 0.5  # of the budget
_CHILDREN_EACH = 140  # over the whole run; this sets the number of explorers
_FEWEST = 12
_MIGRATION_RATE = 0.5  # how often an explorer with a child is also compared with a neighbour
_N_RIVALS, _N_PARTNERS = 4, 12  # its nearest neighbours that may replace it, or give it a step
_FORGIVEN_SHARE = 0.5  # of the explorers, whose violations count as none at first

# The weight of the objectives' sum beside their maximum, at the start and at the end. The sum
# rewards a gain in any objective, which is quicker while the front is far.
_FIRST_AUGMENTATION, _LAST_AUGMENTATION = 1.0, 0.05

# A quantile of the explorers' objectives sets the units, so that outliers do not. Aims within those
# units would then draw together, round after round; so a fifth of them lie beyond each end.
_NADIR_QUANTILE = 0.8
_OVERHANG = 1 / (2 * _NADIR_QUANTILE - 1)

_MOVE_SHARES = {
    "jump": 0.15,
    "redraw": 0.07,
    "nudge": 0.18,
    "difference in one coordinate": 0.2,
    "crossover": 0.18,
    "difference of neighbours": 0.07,
    "difference of any two": 0.05,
    "extrapolation": 0.05,
    "isotropic step": 0.05,
}
_ISOTROPIC_SIZES = (0.005, 0.15)


def first(task: Task, points: Points, has_restarts: bool) -> Points:
    """Return the explorers, taken from valid points; none if the budget is small."""
    room = 1 - has_restarts * restarts.PLACES / batch_size(task)
    n = int(_share(task) * room * _UNTIL * budget_of(task) / _CHILDREN_EACH)
    return points.take(np.arange(n if n >= _FEWEST else 0) % len(points.u))


def n_children(task: Task, search: Search, room: int) -> int:
    """Return how many of ``room`` places in the next batch are the explorers'."""
    if not len(search.state.explorers.u) or not _time_left(task, search):
        return 0
    if not search.state.restarts:
        return int(_share(task) * room)
    # Too few places are left to be worth dividing, so the front has the batches with a model.
    return 0 if is_modelled(task, search.n_evaluations) else room


def children(
    task: Task, explorers: Points, owners: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Return a new point for each entry of ``owners``, which are rows of the explorers."""
    coordinates, n = coordinates_of(task.problem.space), len(owners)
    everyone = explorers.u.astype(float)
    _, neighbours = _layout(task.problem.n_objectives, len(everyone))
    u = everyone[owners]
    far = everyone[random.integers(len(everyone), size=(n, 2))]
    near = everyone[neighbours[owners[:, None], random.integers(_N_PARTNERS, size=(n, 2))]]
    is_chosen = np.arange(u.shape[1]) == random.integers(u.shape[1], size=(n, 1))
    step_sizes = moves.log_uniform(random, _ISOTROPIC_SIZES, (n, 1))
    by_move = {
        "jump": moves.jump(u, coordinates, random),
        # Any value, and most often one near a bound, where few steps end.
        "redraw": np.where(is_chosen, random.beta(0.5, 0.5, (n, 1)), u),
        "nudge": moves.nudge(u, near, coordinates, random),
        "difference in one coordinate": u + is_chosen * (far[:, 0] - far[:, 1]),
        "crossover": moves.crossover(u, far, random),
        "difference of neighbours": moves.difference(u, near, random),
        "difference of any two": moves.difference(u, far, random),
        "extrapolation": moves.extrapolate(u, far[:, 0], random),
        "isotropic step": u + step_sizes * random.normal(size=u.shape),
    }
    kinds = random.choice(len(_MOVE_SHARES), n, p=list(_MOVE_SHARES.values()))
    moved = np.stack([by_move[name] for name in _MOVE_SHARES])[kinds, np.arange(n)]
    moved = np.where(np.all(moved == u, axis=1, keepdims=True), by_move["jump"], moved)
    return moves.stop_short(u, moved, coordinates, random)


def updated(
    task: Task, search: Search, owners: np.ndarray, offspring: Points, random: np.random.Generator
) -> Points:
    """Let each owner's best valid child replace it, and then a neighbour, if that is no worse."""
    explorers: Points = search.state.explorers
    n, time_left = len(explorers.u), _time_left(task, search)
    anchors, neighbours = _layout(task.problem.n_objectives, n)
    pool = explorers.join(offspring)
    ideal = pool.f.min(axis=0)
    span = np.sort(explorers.f, axis=0)[int(_NADIR_QUANTILE * n)] - ideal
    z = (pool.f - ideal) / np.where(span > 0, span, 1)
    augmentation = _LAST_AUGMENTATION * (_FIRST_AUGMENTATION / _LAST_AUGMENTATION) ** time_left
    # Early on, a small violation counts as none, so that the explorers can cross infeasible ground.
    violation = search.violation(task, pool)
    forgiven = np.sort(violation[:n])[int(_FORGIVEN_SHARE * time_left * n)]
    violation = np.maximum(violation, forgiven)

    def contest(held: np.ndarray, places: np.ndarray, rivals: np.ndarray) -> np.ndarray:
        """Return the best row of the pool for each explorer; a rival wins a tie."""
        places, rows = np.append(places, np.arange(n)), np.append(rivals, held)
        energy = np.max(z[rows] - anchors[places], axis=1) + augmentation * z[rows].sum(axis=1)
        order = np.lexsort([energy, violation[rows], places])
        return rows[order[np.searchsorted(places[order], np.arange(n))]]

    held = contest(np.arange(n), owners, n + np.arange(len(owners)))
    hosts = np.unique(owners)
    hosts = hosts[random.random(len(hosts)) < _MIGRATION_RATE]
    migrants = neighbours[hosts, random.integers(1, _N_RIVALS + 1, len(hosts))]
    return pool.take(contest(held, hosts, held[migrants]))


def _share(task: Task) -> float:
    return float(np.interp(budget_of(task), _BUDGETS, _SHARES))


def _time_left(task: Task, search: Search) -> float:
    """Return the share of the explorers' time that is still to come."""
    return max(1 - search.n_evaluations / (_UNTIL * budget_of(task)), 0)


@functools.lru_cache(maxsize=8)
def _layout(n_objectives: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each explorer's aim, and all explorers by their distance from it."""
    if n_objectives == 1:  # a ring
        return np.ones((n, 1)), (np.arange(n)[:, None] + np.arange(n)) % n
    centre = 1 / n_objectives
    anchors = centre + _OVERHANG * (np.asarray(directions(n_objectives, n), float) - centre)
    return anchors, squared_distances(anchors, anchors).argsort(axis=1, kind="stable")
