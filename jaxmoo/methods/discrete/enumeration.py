"""Evaluating every point of a small discrete space that meets the affine constraints."""

import math
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.base import Task, Verdict
from jaxmoo.methods.discrete.budget import default_evaluations
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.stage import Outcome, Stage, Workspace
from jaxmoo.model.spaces.numbering import count_points, points_at

_MOST_POINTS = 2**30  # so that the products in the scrambled order fit 64 bits
_BLACK_BOX_SHARE = 0.25  # of its budget; a search finds most of a front much sooner
_STEP = 2**15  # points
_BLACK_BOX_STEP = 256
_GOLDEN_SECTION = 0.618  # of the count: a stride that spreads any first points evenly


class State(NamedTuple):
    n_done: int = 0
    nearest: int = 0  # the point that misses the affine constraints by least
    least_violation: float = math.inf


def is_affordable(task: Task) -> bool:
    """Tell whether the space is discrete, and small beside the budget."""
    budget = (task.max_evaluations or default_evaluations(task.problem)) - len(task.initial)
    share = _BLACK_BOX_SHARE if task.problem.is_black_box else 1
    return count_points(task.problem.space) <= min(share * budget, _MOST_POINTS)


class Enumeration(Stage[State]):
    """Takes the points in a scrambled order, so that a stopped run has a fair sample."""

    name = "Enumeration"
    share = 1.0

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        self._count = int(count_points(constraints.space))
        self._stride = int(_GOLDEN_SECTION * self._count) + 1
        while math.gcd(self._stride, self._count) > 1:
            self._stride += 1

    def begin(self, work: Workspace, previous: object) -> State:
        return State()

    def step(self, work: Workspace, state: State) -> tuple[State, float]:
        space, n_before = self._constraints.space, work.search.n_evaluations
        size = _BLACK_BOX_STEP if work.task.problem.is_black_box else _STEP
        while state.n_done < self._count and work.search.n_evaluations == n_before and work.room:
            end = min(state.n_done + int(min(size, work.room)), self._count)
            numbers = np.arange(state.n_done, end) * self._stride % self._count
            values = points_at(space, numbers)
            violation = self._constraints.violation(values)
            work.evaluate(values[violation == 0])
            if violation.min() < state.least_violation:
                nearest = int(numbers[violation.argmin()])
                state = state._replace(nearest=nearest, least_violation=float(violation.min()))
            state = state._replace(n_done=end)
        if state.n_done == self._count and state.least_violation > 0:
            work.evaluate(points_at(space, np.array([state.nearest])))
        return state, state.n_done / self._count if work.room else 1.0

    def outcome(self, work: Workspace, state: State) -> Outcome:
        if state.n_done < self._count:
            return Outcome(Verdict(False, "the evaluations ran out", "raise max_evaluations"))
        return Outcome(Verdict(True, "every point of the space was tried"), is_final=True)
