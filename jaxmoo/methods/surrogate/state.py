"""What the search carries from one batch to the next, and the sizes that follow from its budget."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Task
from jaxmoo.methods.surrogate.frame import Frame
from jaxmoo.methods.surrogate.moves import Record

_WORKERS = 8  # a batch is a multiple of this, so that it fills a pool of 2, 4 or 8
_LARGEST_BATCH = 96
_N_BATCHES = 70  # in a budget, where the batches' limits allow
_SMALLEST_POPULATION = 24


class Batch(NamedTuple):
    """Points to evaluate: the explorers' children, and then those of the front."""

    u: np.ndarray
    moves: np.ndarray  # that made the latter
    owners: np.ndarray = np.empty(0, int)  # the explorers that made the former


class Knowledge(NamedTuple):
    recent: Points  # the latest evaluations, failed ones too, in order
    population: Points  # feasible points first
    unconstrained: Points  # the best by their objectives alone; empty without constraints
    explorers: Points  # empty on a small budget
    frame: Frame | None  # None until an evaluation has succeeded
    seen: np.ndarray  # the sorted hashes of all evaluated points
    record: Record
    batch: Batch  # the next one
    last_gain: int = 0  # the count of evaluations when the front last improved


def budget(task: Task) -> int:
    """Return the most evaluations of a black box."""
    return task.max_evaluations or task.problem.objectives.default_budget  # type: ignore[attr-defined]


def batch_size(task: Task) -> int:
    """Return how many points are evaluated together."""
    multiple = round(budget(task) / (_N_BATCHES * _WORKERS))
    return int(np.clip(_WORKERS * multiple, _WORKERS, _LARGEST_BATCH))


def population_size(task: Task) -> int:
    """Return how many points stay as parents and partners."""
    for_a_curve = max(batch_size(task), _SMALLEST_POPULATION)
    return for_a_curve if task.problem.n_objectives <= 2 else 2 * for_a_curve
