"""The sizes that follow from a search's budget."""

import numpy as np

from jaxmoo.methods.base import Task
from jaxmoo.methods.sizing import budget_of

_WORKERS = 8  # a batch is a multiple of this, so that it fills a pool of 2, 4 or 8
_LARGEST_BATCH = 96
_N_BATCHES = 70  # in a budget, where the batches' limits allow
_SMALLEST_POPULATION = 24
_LARGE_BATCH = 80  # the budget is then ample, and our own time counts too
_MODEL_EVERY = 3  # of the large batches


def batch_size(task: Task) -> int:
    """Return how many points are evaluated together."""
    multiple = round(budget_of(task) / (_N_BATCHES * _WORKERS))
    return int(np.clip(_WORKERS * multiple, _WORKERS, _LARGEST_BATCH))


def population_size(task: Task) -> int:
    """Return how many points stay as parents and partners."""
    for_a_curve = max(batch_size(task), _SMALLEST_POPULATION)
    return for_a_curve if task.problem.n_objectives <= 2 else 2 * for_a_curve


def model_period(task: Task) -> int:
    """Return the number of batches from one model to the next."""
    return _MODEL_EVERY if batch_size(task) >= _LARGE_BATCH else 1


def is_modelled(task: Task, n_evaluations: int) -> bool:
    """Tell whether a model is fitted for the batch that follows so many evaluations."""
    return n_evaluations // batch_size(task) % model_period(task) == 0
