"""Which of the proposed points are worth a call of the black box."""

import numpy as np

from jaxmoo.methods import batches
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.regression import squared_distances
from jaxmoo.methods.surrogate.state import Knowledge

_SPARE_EVERY = 8


def with_spares(n: int) -> int:
    """Return how many moves to make for ``n`` places, since some lead nowhere new."""
    return n + 1 + n // _SPARE_EVERY


def prepare(task: Task, search: Search, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows as they would be evaluated, and which of them are worth a call.

    A point is not if it has been evaluated, if it violates a constraint that is written in JAX, or
    if the nearest evaluation failed.
    """
    state: Knowledge = search.state
    coordinates = coordinates_of(task.problem.space)
    u = batches.repaired(task, coordinates.standard(u), search, inside=True)
    is_promising = is_new(task, state, u) & batches.meets_traced_constraints(task, u, search)
    has_failed = np.isinf(search.violation(task, state.recent))
    if has_failed.any():
        distances = squared_distances(*map(coordinates.features, (u, state.recent.u)))
        is_promising &= ~has_failed[distances.argmin(axis=1)]
    return u, is_promising


def is_new(task: Task, state: Knowledge, u: np.ndarray) -> np.ndarray:
    hashes = coordinates_of(task.problem.space).hashes(u)
    return state.seen[np.searchsorted(state.seen, hashes) % len(state.seen)] != hashes
