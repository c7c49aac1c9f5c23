"""The particles and the local finish as stages."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxmoo.methods import optimum
from jaxmoo.methods.annealing.method import SMC
from jaxmoo.methods.base import Search, Task, Verdict
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.discrete.stage import Outcome, Stage, Workspace
from jaxmoo.methods.local.method import Continuation
from jaxmoo.methods.pipeline.handover import as_values

_FINISH = Continuation()
_BRIEF_EVALUATIONS = 20_000  # where a later stage does most of the work
_MOST_STARTS = 256
_EVALUATIONS_PER_START = 8
_FEWEST_EVALUATIONS = 100  # for which a later stage is worth compiling


class ParticleState(NamedTuple):
    particles: Search | None  # None until the first step
    initial: np.ndarray  # in the unit cube
    budget: int | None


class Particles(Stage[ParticleState]):
    """``SMC`` from the points so far, in the task's own precision."""

    name = SMC.__name__
    share = 2.0

    def __init__(self, is_brief: bool) -> None:
        self._is_brief = is_brief
        self._method = SMC(gradients=not is_brief)

    def begin(self, work: Workspace, previous: object) -> ParticleState | None:
        budget = None if work.limit is None else int(work.room)
        if self._is_brief:
            budget = int(min(work.room, _BRIEF_EVALUATIONS))
        if previous is not None and work.room < _FEWEST_EVALUATIONS:
            return None
        n_starts = int(min(_MOST_STARTS, work.room / _EVALUATIONS_PER_START))
        values = np.vstack([work.optima.u, work.best.u, work.task.initial])
        rows = np.linspace(0, len(values) - 1, min(n_starts, len(values))).astype(int)
        return ParticleState(None, work.task.problem.space.encode(values[rows]), budget)

    def step(self, work: Workspace, state: ParticleState) -> tuple[ParticleState, float]:
        task = _particles_task(work, state)
        before = state.particles
        with jax.enable_x64(task.dtype == np.float64):
            after = self._method.init(task) if before is None else self._method.step(task, before)
            reading = self._method.reading(task, after)
            has_optima = task.scalarization is not None and len(after.archive.f)
            found = self._method.candidates(reading, after) if has_optima else after.archive
        spent = _counts(after) if before is None else _counts(after) - _counts(before)
        work.count(*spent.tolist())
        work.adopt(as_values(reading, found))
        if not len(work.archive.f):
            work.search = work.search.keep(work.task, as_values(reading, after.closest))
        work.search = work.search._replace(
            tolerance=np.maximum(work.search.tolerance, after.tolerance),
            constraint_scale=after.constraint_scale.astype(float),
        )
        return state._replace(particles=after), after.progress

    def outcome(self, work: Workspace, state: ParticleState) -> Outcome:
        task = _particles_task(work, state)
        search = state.particles
        if search is None or not len(search.archive.f):
            return Outcome(Verdict(False, "the particles found no feasible point"))
        with jax.enable_x64(task.dtype == np.float64):
            return Outcome(self._method.verdict(self._method.reading(task, search), search))


def _particles_task(work: Workspace, state: ParticleState) -> Task:
    return dataclasses.replace(work.given, initial=state.initial, max_evaluations=state.budget)


def _counts(search: Search) -> np.ndarray:
    return np.array([search.n_evaluations, search.n_gradients, search.n_invalid])


class FinishState(NamedTuple):
    finish: object  # the state of ``Continuation``


class Finish(Stage[FinishState]):
    """Newton steps on the real variables, with each point's discrete values held."""

    name = Continuation.__name__
    share = 1.0

    def begin(self, work: Workspace, previous: object) -> FinishState | None:
        if work.room < _FEWEST_EVALUATIONS or not np.isfinite(work.violation(work.best)).any():
            return None
        chosen = work.archive
        if len(chosen.f) and work.task.scalarization is None:
            chosen = chosen.take(front_rows(work.task, chosen.f))
        elif len(chosen.f):
            chosen = chosen.join(work.optima)
            chosen = chosen.take(optimum.best_rows(*work.scores(chosen.f), chosen.f))
        return FinishState(_FINISH.take_over(work.task, work.search, chosen).state)

    def step(self, work: Workspace, state: FinishState) -> tuple[FinishState, float]:
        work.search = _FINISH.step(work.task, work.search._replace(state=state.finish))
        return FinishState(work.search.state), work.search.progress

    def outcome(self, work: Workspace, state: FinishState) -> Outcome:
        return Outcome(_FINISH.verdict(work.task, work.search._replace(state=state.finish)))
