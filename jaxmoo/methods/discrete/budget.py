"""The default budget of a search on the host, from counts of operations and not from the clock."""

import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.permutation import in_permutation

_OPERATIONS = 6e9  # of a whole search; about ten seconds of one slow core
# What proposing, repairing and testing a point in NumPy costs, in the same operations.
_PER_POINT = 4000
_PER_VARIABLE = 120
_PER_CONSTRAINT = 200
_PER_ITEM = 25  # of a permutation, which needs no repair
_FEWEST_EVALUATIONS = 25_000


def default_evaluations(problem: Problem) -> int:
    """Return a ceiling; a search that stops gaining ends before it."""
    if problem.is_black_box:
        return problem.black_box.default_budget
    n_constraints = problem.n_inequalities + problem.n_equalities
    n_items = int(in_permutation(problem.space).sum())
    n_others = problem.space.size - n_items
    host = (
        _PER_POINT
        + _PER_VARIABLE * n_others
        + _PER_ITEM * n_items
        + _PER_CONSTRAINT * n_constraints
    )
    return int(np.maximum(_OPERATIONS / (problem.cost + host), _FEWEST_EVALUATIONS))
