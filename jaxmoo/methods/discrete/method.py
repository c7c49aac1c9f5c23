"""Running stages one after another as one method."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Answer, Method, Optimality, Search, Task, Verdict
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.discrete import proof
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.handover import Finish
from jaxmoo.methods.discrete.search import LocalSearch
from jaxmoo.methods.discrete.stage import Stage, Workspace
from jaxmoo.methods.exact.multipliers import read_multipliers
from jaxmoo.methods.local.method import Continuation
from jaxmoo.methods.local.threads import one_blas_thread
from jaxmoo.methods.sizing import budget_of

_ADVICE = "pass a feasible point as initial, loosen the constraints, or raise max_evaluations"


# The verdict of a stage that ``solve`` ends, because a black box was asked for nothing new.
_IDLE = Verdict(False, "the search came to no new point")


class State(NamedTuple):
    stage: int
    inner: object  # the state of that stage
    limit: int | None  # the evaluations that the run may have made when it ends
    names: tuple[str, ...]  # of the stages that have begun
    n_steps: int
    optima: Points
    # With the space's values; the search's own may have to be in the unit cube.
    archive: Points
    closest: Points
    verdict: Verdict = Verdict(False, "no evaluation was left", "raise max_evaluations")
    is_proved: bool = False


class Staged(Method[State]):
    """The stages of one run, and the affine part of its problem."""

    def __init__(self, constraints: Constraints, stages: Sequence[Stage]) -> None:
        self.constraints = constraints
        self.stages = stages

    @property
    def name(self) -> str:
        return self.stages[0].name

    def label(self, search: Search[State]) -> str:
        return " + ".join(search.state.names) or self.name

    def init(self, task: Task) -> Search[State]:
        problem, tolerance = task.problem, self.constraints.tolerance
        widths = (problem.space.size, problem.n_objectives, len(tolerance))
        none = Points(*(np.zeros((0, width)) for width in widths))
        budget = _budget(task)
        task.check_budget(np.inf if budget is None else budget)
        state = State(
            stage=-1,  # none has begun
            inner=None,
            limit=budget,
            names=(),
            n_steps=0,
            optima=none,
            archive=none,
            closest=none,
        )
        scale = self.constraints.model.units[problem.n_objectives :]
        with self._working(task, Search(state, none, none, tolerance, scale)) as work:
            work.evaluate(work.task.initial)
            work.flush()
            search = self._begin_next(work, state)
        return search if search.progress >= 1 else self.step(task, search)

    def step(self, task: Task, search: Search[State]) -> Search[State]:
        state = search.state
        stage = self.stages[state.stage]
        with self._working(task, search) as work:
            inner, progress = stage.step(work, state.inner)
            work.flush()
            state = state._replace(inner=inner, n_steps=state.n_steps + 1)
            if progress < 1:
                overall = (state.stage + progress) / len(self.stages)
                return _closed(work, state, max(overall, search.progress))
            verdict, is_final = stage.outcome(work, inner)
            if LocalSearch.name in state.names[:-1]:
                verdict = _after_search(state.verdict, verdict)
            state = state._replace(verdict=verdict, is_proved=is_final)
            return _closed(work, state, 1.0) if is_final else self._begin_next(work, state)

    @contextlib.contextmanager
    def _working(self, task: Task, search: Search[State]) -> Iterator[Workspace]:
        state = search.state
        search = search._replace(archive=state.archive, closest=state.closest)
        random = task.random(state.n_steps)
        is_known = self.constraints.is_known
        work = Workspace(_in_values(task), task, search, state.optima, is_known, random)
        work.limit = state.limit
        with jax.enable_x64(True), one_blas_thread():
            yield work

    def _begin_next(self, work: Workspace, state: State) -> Search[State]:
        """Begin the next stage that has something to do, with its share of the evaluations."""
        budget = _budget(work.task)
        used = work.search.n_evaluations
        for number in range(state.stage + 1, len(self.stages)):
            stage = self.stages[number]
            if budget is not None:
                later = sum(other.share for other in self.stages[number:])
                share = stage.share / later if stage.share else 1
                work.limit = used + int(np.ceil(share * (budget - used)))
            inner = stage.begin(work, state.inner) if work.room else None
            if inner is not None:
                names = (*state.names, stage.name)
                state = state._replace(stage=number, inner=inner, limit=work.limit, names=names)
                if work.task.problem.is_black_box:
                    state = state._replace(verdict=_IDLE)
                return _closed(work, state, number / len(self.stages))
        return _closed(work, state, 1.0)

    def reading(self, task: Task, search: Search[State]) -> Task:
        return dataclasses.replace(_in_values(task), in_cube=_is_encoded(task, search))

    def verdict(self, task: Task, search: Search[State]) -> Verdict:
        return search.state.verdict

    def answer(self, task: Task, search: Search[State]) -> Answer | None:
        state = search.state
        if isinstance(state.inner, proof.State) and state.is_proved:
            return proof.answer(task, state.inner)
        if len(search.archive.f):
            return None
        status = "infeasible"
        message = f"no feasible point was found; {_ADVICE}"
        if search.progress < 1:
            status = "stopped"
            message = "no feasible point had been found"
        elif state.is_proved:
            message = f"no point meets the constraints: {state.verdict.reason}"
        elif not np.any(self.constraints.violation(state.closest.u) == 0):
            status = "stopped"  # HiGHS could yet settle it
            message = f"no feasible point was found, nor proved not to exist; {_ADVICE}"
        return Answer(search.archive, np.arange(0), np.zeros(0), status, message)

    def _finish(self, search: Search[State]) -> Search | None:
        """Return the search as the local finish sees it, if that stage holds the archive."""
        state = search.state
        is_finishing = state.stage >= 0 and isinstance(self.stages[state.stage], Finish)
        return search._replace(state=state.inner.finish) if is_finishing else None  # type: ignore[attr-defined]

    def optimality(self, task: Task, search: Search[State], points: Points) -> Optimality | None:
        if (finish := self._finish(search)) is not None:
            return Continuation().optimality(task, finish, points)
        has_rates = search.state.is_proved or self.constraints.has_free_reals
        if not (has_rates and self.constraints.is_known.all()):
            return None
        with jax.enable_x64(True):
            return read_multipliers(self.constraints.model, points.u, task.deadline)

    def candidates(self, task: Task, search: Search[State]) -> Points:
        finish = self._finish(search)
        optima = search.state.optima
        if finish is not None:
            return Continuation().candidates(task, finish).join(optima)
        return search.archive.join(_encoded(task, optima) if task.in_cube else optima)

    def estimates(self, task: Task, search: Search[State]) -> tuple[np.ndarray, np.ndarray]:
        if (finish := self._finish(search)) is not None:
            return Continuation().estimates(task, finish)
        return super().estimates(task, search)

    def select(self, task: Task, search: Search[State]) -> np.ndarray:
        if (finish := self._finish(search)) is not None:
            return Continuation().select(task, finish)
        return front_rows(task, search.archive.f)


def _after_search(earlier: Verdict, later: Verdict) -> Verdict:
    """Join two verdicts. A stage after the local search says little of the discrete values."""
    if earlier.advice and not later.is_alarming:
        return earlier
    if earlier.converged and later.converged:
        return Verdict(True, f"{earlier.reason}; {later.reason}")
    return later


def _budget(task: Task) -> int | None:
    """Return the evaluations of all stages together, or None if each has a default of its own."""
    return budget_of(task) if task.problem.is_black_box else task.max_evaluations


def _in_values(task: Task) -> Task:
    """Return the task in the space's values and in float64."""
    initial = task.problem.space.decode(task.initial) if task.in_cube else task.initial
    return dataclasses.replace(task, initial=initial, dtype=np.dtype(np.float64), in_cube=False)


def _is_encoded(task: Task, search: Search) -> bool:
    """``solve`` itself adds a black box's last points, and shows an invalid one, from the cube."""
    is_all_invalid = search.n_invalid == search.n_evaluations > 0
    return task.in_cube and (task.problem.is_black_box or is_all_invalid)


def _encoded(task: Task, points: Points) -> Points:
    return points._replace(u=task.problem.space.encode(points.u))


def _closed(work: Workspace, state: State, progress: float) -> Search:
    """Return the search that a step ends with."""
    search, task = work.search, work.given
    state = state._replace(optima=work.optima, archive=search.archive, closest=search.closest)
    if _is_encoded(task, search):
        search = search._replace(
            archive=_encoded(task, search.archive), closest=_encoded(task, search.closest)
        )
    return search._replace(state=state, progress=progress)
