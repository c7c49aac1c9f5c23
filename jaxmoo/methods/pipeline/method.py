"""The stages of the default ``solve``.

1. A problem that is proved convex has one valley, and needs no exploring.
2. Otherwise the particles explore: briefly, if evaluations are costly.
3. Their front is returned if it is stationary. If not, the local finish takes over.
4. If that stalls or crawls along kinks, and the exploring was cut short, the particles get their
   whole budget after all, and the finish runs once more.
"""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np

from jaxmoo.front.archive import Points, merge
from jaxmoo.methods.annealing.method import SMC
from jaxmoo.methods.base import Method, Optimality, Search, Task, Verdict
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.local.matching import matching, matching_rows
from jaxmoo.methods.local.method import Continuation, obstacle
from jaxmoo.methods.pipeline import exploring, handover
from jaxmoo.methods.sizing import check_gradient_memory

_EXPLORING_PROGRESS = 0.7  # the share of the progress bar
_MOST_STARTS = 256  # that the finish gives back to the particles


class Stage(enum.IntEnum):
    EXPLORE = 0
    EXPLORED = 1  # and nothing follows
    FINISH = 2
    EXPLORE_AGAIN = 3


class State(NamedTuple):
    stage: Stage
    inner: Any  # the state of the particles or of the finish; for EXPLORE_AGAIN, a whole Search
    is_brief: bool  # the particles have not had their whole budget
    verdict: Verdict | None = None  # of the particles, once they have had it
    checked: Points | None = None  # the points of a run that ends with the particles
    optimality: Optimality | None = None  # at those


class _BetweenFinishes(Continuation):
    """Reads a search that stopped while the particles went on from the finish."""

    def optimality(self, task: Task, search: Search, points: Points) -> None:
        return None

    def candidates(self, task: Task, search: Search) -> Points:
        return search.archive

    def estimates(self, task: Task, search: Search) -> tuple[np.ndarray, np.ndarray]:
        return Method.estimates(self, task, search)

    def select(self, task: Task, search: Search) -> np.ndarray:
        return front_rows(task, search.archive.f)


class Pipeline(Method[State]):
    """Wraps ``SMC`` for one run on a problem that the finish can take."""

    def __init__(self, particles: SMC) -> None:
        self.particles, self.finish = particles, Continuation()

    @property
    def name(self) -> str:
        return self.particles.name

    def init(self, task: Task) -> Search[State]:
        if exploring.is_needless(task, self.particles):
            self.particles.sizes(task)  # refuses bad settings, and a front that cannot fit
            return _outer(self.finish.init(task), State(Stage.FINISH, None, is_brief=True))
        budget, is_brief = exploring.first_plan(task, self.particles)
        if is_brief and task.problem.differentiable:
            check_gradient_memory(task.problem)  # as the particles do, if they take gradients
        search = self._particles(is_brief).init(dataclasses.replace(task, max_evaluations=budget))
        return _outer(search, State(Stage.EXPLORE, None, is_brief))

    def _particles(self, is_brief: bool) -> SMC:
        return dataclasses.replace(self.particles, gradients=False) if is_brief else self.particles

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        state = search.state
        if state.stage == Stage.EXPLORE:
            return self._explore(task, _inner(search), state)
        if state.stage == Stage.EXPLORE_AGAIN:
            return self._explore_again(task, search, state.inner)
        inner = self.finish.step(task, _inner(search))
        if inner.progress >= 1 and state.is_brief and self._should_explore_again(task, inner):
            return self._begin_exploring_again(task, inner)
        return _outer(inner, state)

    def _explore(self, task: Task, search: Search, state: State) -> Search[State]:
        particles = self._particles(state.is_brief)
        # The finish follows a tail to its end in far fewer evaluations than the particles do.
        advance = particles.step_within_ends if exploring.needs_finish(task) else particles.step
        search = advance(task, search)
        if search.progress < 1:
            return _outer(search, state)
        if search.n_invalid == search.n_evaluations:  # there is no point to start from
            return _outer(search, state._replace(stage=Stage.EXPLORED))
        points = handover.chosen_points(task, particles, search)
        search, check = handover.check(task, particles, search, points)
        has_failed_test = check.optimality is not None and not check.is_stationary
        if has_failed_test and (longer := particles.prolonged(task, search)) is not None:
            return _outer(longer, state)  # a few more rounds cost less than compiling the finish
        if verdict := handover.verdict_without_finish(task, particles, search, check):
            return _outer(
                search, State(Stage.EXPLORED, None, False, verdict, points, check.optimality)
            )
        if len(points.f) and not state.is_brief:
            state = state._replace(verdict=particles.verdict(task, search))
        archive, closest = (handover.as_values(task, p) for p in (search.archive, search.closest))
        search = search._replace(archive=archive, closest=closest)
        return self._begin_finish(task, search, points, state)

    def _begin_finish(
        self, task: Task, search: Search, chosen: Points, state: State
    ) -> Search[State]:
        # A given budget bounds the last finish well enough, and is there to be used.
        if state.is_brief or task.max_evaluations is None:
            task = exploring.on_trial(task, search.n_evaluations)
        search = self.finish.take_over(task, search, handover.as_values(task, chosen))
        return _outer(search, state._replace(stage=Stage.FINISH))

    def _should_explore_again(self, task: Task, search: Search) -> bool:
        room = (task.max_evaluations or np.inf) - search.n_evaluations
        has_failed = self.finish.has_stalled(task, search)
        if exploring.may_crawl(task):  # it was on trial, and may have run out of evaluations
            has_failed = not self.finish.verdict(task, search).converged
        return has_failed and room > exploring.FEWEST_EVALUATIONS

    def _begin_exploring_again(self, task: Task, search: Search) -> Search[State]:
        budget = task.max_evaluations
        if budget is not None:
            budget = exploring.before_reserve(task, budget - search.n_evaluations)
        values = (search.archive if len(search.archive.f) else search.closest).u
        initial = task.problem.space.encode(values[:: 1 + len(values) // _MOST_STARTS])
        first = self.particles.init(
            dataclasses.replace(task, initial=initial, max_evaluations=budget)
        )
        nothing = first._replace(n_evaluations=0, n_gradients=0, n_invalid=0)
        return _with_round(task, search, nothing, first)

    def _explore_again(self, task: Task, search: Search, before: Search) -> Search[State]:
        after = self.particles.step(task, before)
        search = _with_round(task, search, before, after)
        if after.progress < 1:
            return search
        if search.n_invalid == search.n_evaluations:
            return search._replace(progress=1.0)
        points = handover.chosen_points(task, self.particles, after)
        verdict = self.particles.verdict(task, after) if len(points.f) else None
        return self._begin_finish(task, search, points, State(Stage.FINISH, None, False, verdict))

    def _acting(self, search: Search) -> tuple[Method, Search]:
        """Return the method that holds the archive, and the search as it sees it."""
        stage = search.state.stage
        if stage == Stage.EXPLORE_AGAIN:
            return _BetweenFinishes(), search
        return self.finish if stage == Stage.FINISH else self.particles, _inner(search)

    def reading(self, task: Task, search: Search[State]) -> Task:
        method, inner = self._acting(search)
        return method.reading(task, inner)

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        state = search.state
        if state.stage == Stage.EXPLORED and state.verdict is not None:
            return state.verdict
        verdict = self.finish.verdict(task, _inner(search))
        if verdict.converged or verdict.advice or state.verdict is None:
            return verdict
        # Newton's method has stalled, so what the particles say matters again.
        if state.verdict.converged and task.scalarization is not None:
            return verdict._replace(is_alarming=False)
        return verdict._replace(advice=state.verdict.advice)

    def optimality(self, task: Task, search: Search[State], points: Points) -> Optimality | None:
        state, (method, inner) = search.state, self._acting(search)
        if state.checked is None or state.optimality is None:
            return method.optimality(task, inner, points)
        return matching(state.optimality, state.checked.f, points.f)

    def candidates(self, task: Task, search: Search[State]) -> Points:
        method, inner = self._acting(search)
        return method.candidates(task, inner)

    def estimates(self, task: Task, search: Search[State]) -> tuple[np.ndarray, np.ndarray]:
        method, inner = self._acting(search)
        return method.estimates(task, inner)

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        checked, (method, inner) = search.state.checked, self._acting(search)
        if checked is not None:  # choosing them again would take longer than the check did
            return matching_rows(search.archive.f, checked.f)
        return method.select(task, inner)


class ParticlesAlone(SMC):
    """``SMC`` with its gradient moves and no finish, for a caller that has a finish of its own."""

    @property
    def name(self) -> str:
        return SMC.__name__


def with_finish(task: Task, method: Method) -> Method:
    """Return the method that runs: ``SMC`` gets the finish wherever that applies."""
    if not isinstance(method, SMC) or isinstance(method, ParticlesAlone) or not method.gradients:
        return method
    return method if obstacle(task.problem) else Pipeline(method)


def _inner(search: Search) -> Search:
    return search._replace(state=search.state.inner)


def _outer(inner: Search, state: State) -> Search:
    """Wrap a stage's search, and give it its part of the progress bar."""
    progress = inner.progress
    if state.stage == Stage.EXPLORE:
        progress *= _EXPLORING_PROGRESS
    elif state.stage == Stage.FINISH and progress < 1:
        progress = _EXPLORING_PROGRESS + (1 - _EXPLORING_PROGRESS) * progress
    return inner._replace(state=state._replace(inner=inner.state), progress=progress)


def _with_round(task: Task, search: Search, before: Search, after: Search) -> Search:
    """Add a round of the second exploring to what the finish had found."""
    found = handover.as_values(task, after.archive)
    return search._replace(
        state=State(Stage.EXPLORE_AGAIN, after, is_brief=False),
        archive=merge(search.archive, found, task.archive_capacity),
        closest=handover.as_values(task, after.closest) if len(after.closest.f) else search.closest,
        n_evaluations=search.n_evaluations + after.n_evaluations - before.n_evaluations,
        n_gradients=search.n_gradients + after.n_gradients - before.n_gradients,
        n_invalid=search.n_invalid + after.n_invalid - before.n_invalid,
        progress=_EXPLORING_PROGRESS * after.progress,
    )
