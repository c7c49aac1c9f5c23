"""Gradient descent and then Newton steps: the default for a few variables with infinite bounds.

The Newton steps need a box, and get one that is many times wider than the front that descent found.
Their points are kept only if they have converged well inside it.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Method, Optimality, Search, Task, Verdict
from jaxmoo.methods.choice import choose
from jaxmoo.methods.descent.method import GradientDescent
from jaxmoo.methods.local.method import Continuation

_REACH = 10  # of the box, in sizes of the points that descent found
_NEAR_WALL = 0.01  # of the box's width
_DESCENT_SHARE = 0.7  # of the evaluations, and of the progress bar


class Finishing(NamedTuple):
    """The state from the time that descent has ended."""

    descent: Search
    newton: Search | None  # None if its points are not to be kept
    lower: np.ndarray
    upper: np.ndarray


class Polished(Method):
    """Wraps ``GradientDescent`` for one run on a problem that ``Continuation`` can take."""

    def __init__(self) -> None:
        self._descent, self._newton = GradientDescent(), Continuation()

    @property
    def name(self) -> str:
        return self._descent.name

    def init(self, task: Task) -> Search:
        return self._descent.init(descent_task(task))

    def step(self, task: Task, search: Search) -> Search:
        if not isinstance(search.state, Finishing):
            search = self._descent.step(descent_task(task), search)
            if search.progress < 1:
                return search._replace(progress=min(search.progress, _DESCENT_SHARE))
            return self._hand_over(task, search)
        state: Finishing = search.state
        assert state.newton is not None
        newton: Search = self._newton.step(_boxed(task, state), state.newton)
        if newton.progress < 1:
            progress = _DESCENT_SHARE + (1 - _DESCENT_SHARE) * newton.progress
            return newton._replace(state=state._replace(newton=newton), progress=progress)
        if self._is_trusted(task, state, newton):
            return newton._replace(state=state._replace(newton=newton))
        return state.descent._replace(
            state=state._replace(newton=None),
            n_evaluations=newton.n_evaluations,
            n_gradients=newton.n_gradients,
        )

    def _hand_over(self, task: Task, search: Search) -> Search:
        space = task.problem.space
        if task.problem.trace_in_float64():
            return search
        chosen = _widened(choose(self._descent.reading(task, search), self._descent, search)[0])
        archive, closest = _widened(search.archive), _widened(search.closest)
        values = np.vstack([archive.u, closest.u, chosen.u])
        reach = _REACH * np.maximum(np.abs(values).max(axis=0), 1)
        lower = np.where(np.isfinite(space.lower), space.lower, -reach)
        upper = np.where(np.isfinite(space.upper), space.upper, reach)
        state = Finishing(search, None, lower, upper)
        begun = search._replace(archive=archive, closest=closest, progress=0.0)
        newton: Search = self._newton.take_over(_boxed(task, state), begun, chosen)
        return newton._replace(state=state._replace(newton=newton), progress=_DESCENT_SHARE)

    def _is_trusted(self, task: Task, state: Finishing, newton: Search) -> bool:
        if not len(newton.archive.f):
            return False
        space, values = task.problem.space, newton.archive.u
        near = _NEAR_WALL * (state.upper - state.lower)
        is_at_wall = np.isinf(space.lower) & (values < state.lower + near)
        is_at_wall |= np.isinf(space.upper) & (values > state.upper - near)
        return not is_at_wall.any() and self._newton.verdict(_boxed(task, state), newton).converged

    def _acting(self, task: Task, search: Search) -> tuple[Method, Task, Search]:
        """Return the method that holds the archive, with the task and search as it sees them."""
        state = search.state
        if not isinstance(state, Finishing):
            return self._descent, task, search
        if state.newton is None:
            return self._descent, task, state.descent
        return self._newton, _boxed(task, state), state.newton

    def reading(self, task: Task, search: Search) -> Task:
        method, _, inner = self._acting(task, search)
        return method.reading(task, inner)

    def verdict(self, task: Task, search: Search) -> Verdict:
        method, task, inner = self._acting(task, search)
        return method.verdict(task, inner)

    def optimality(self, task: Task, search: Search, points: Points) -> Optimality | None:
        method, task, inner = self._acting(task, search)
        return method.optimality(task, inner, points)

    def candidates(self, task: Task, search: Search) -> Points:
        method, task, inner = self._acting(task, search)
        return method.candidates(task, inner)

    def estimates(self, task: Task, search: Search) -> tuple[np.ndarray, np.ndarray]:
        method, task, inner = self._acting(task, search)
        return method.estimates(task, inner)

    def select(self, task: Task, search: Search) -> np.ndarray:
        method, task, inner = self._acting(task, search)
        return method.select(task, inner)


def descent_task(task: Task) -> Task:
    """Leave a part of a given budget to the Newton steps."""
    if task.max_evaluations is None:
        return task
    return dataclasses.replace(task, max_evaluations=int(_DESCENT_SHARE * task.max_evaluations))


def _boxed(task: Task, state: Finishing) -> Task:
    task.problem.trace_in_float64()  # a run that resumes has not done so yet
    return dataclasses.replace(task, problem=task.problem.with_box(state.lower, state.upper))


def _widened(points: Points) -> Points:
    return Points(*(array.astype(float) for array in points))
