"""``Exact`` as a first stage, for as long as it promises to finish within a limit on its work."""

import dataclasses
import time
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.base import Answer, Search, Task, Verdict
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.stage import Outcome, Stage, Workspace
from jaxmoo.methods.exact import steps
from jaxmoo.methods.exact.method import Exact
from jaxmoo.methods.exact.options import UnboundedError
from jaxmoo.methods.exact.work import Meter, node_work, root_work
from jaxmoo.model.scalarizations import Custom

_EXACT = Exact()
_MOST_WORK = 10.0  # about ten seconds
_TRIAL_WORK = 2.0  # that a front gets even if it looks too long: it may have few points
# For each point of a front.
_OPTIMIZATIONS_ON_CURVE = 1.4
_OPTIMIZATIONS_ON_SURFACE = 3.0
_PROGRAMS_IN_A_FRONT = 60  # among which the nodes are shared out


class State(NamedTuple):
    exact: Search
    work: float = 0.0
    has_failed: bool = False

    @property
    def n_proved(self) -> int:
        """How many optimizations were proved; the first are those of each objective alone."""
        return self.exact.state.n_done - bool(self.exact.state.shortfall)


def applies(task: Task, constraints: Constraints) -> bool:
    """Tell whether ``Exact`` takes an affine task, and the root of one program is affordable."""
    model = constraints.model
    is_affordable = root_work(int(model.integer.sum()), _n_entries(constraints)) < _MOST_WORK
    return is_affordable and task.focus is None and not isinstance(task.scalarization, Custom)


def answer(task: Task, state: State) -> Answer:
    """Return the rows of a finished proof."""
    return _EXACT.answer(task, state.exact)


def _n_entries(constraints: Constraints) -> int:
    model = constraints.model
    return model.outputs.nnz + model.pieces.nnz + model.space_inequalities.nnz


class Proof(Stage[State]):
    """Each optimization counts as one evaluation: HiGHS itself works on the coefficients."""

    name = Exact.__name__
    share = 0.0

    def __init__(self, constraints: Constraints) -> None:
        self._node_work = node_work(_n_entries(constraints))

    def begin(self, work: Workspace, previous: object) -> State:
        return State(_EXACT.init(dataclasses.replace(work.task, max_evaluations=None)))

    def step(self, work: Workspace, state: State) -> tuple[State, float]:
        task = work.task
        n_expected = _n_expected(task)
        n_programs = min(2 * n_expected, _PROGRAMS_IN_A_FRONT)
        meter = Meter(
            node_limit=1 + int(_MOST_WORK / n_programs / self._node_work),
            is_one_of_many=n_programs == _PROGRAMS_IN_A_FRONT,
        )
        try:
            exact = steps.advance(_EXACT, task, state.exact, meter)
        except UnboundedError:
            raise
        except ValueError:  # a number or a goal that a linear program cannot hold
            return state._replace(has_failed=True), 1.0
        work.adopt(exact.state.found.take(slice(len(state.exact.state.found.f), None)))
        if len(exact.closest.f):
            work.search = work.search._replace(closest=exact.closest)
        if exact.state.n_done == state.exact.state.n_done and time.monotonic() >= task.deadline:
            return state._replace(exact=exact), 0.0  # a resumed run does this optimization again
        work.count(1)
        state = State(exact, state.work + meter.work, has_failed=bool(exact.state.shortfall))
        expected_work = state.work * n_expected / exact.state.n_done
        has_ends = exact.state.n_done >= task.problem.n_objectives
        is_too_slow = state.work > _TRIAL_WORK and expected_work > _MOST_WORK
        is_hopeless = is_too_slow and has_ends and task.scalarization is None
        is_spent = state.work > _MOST_WORK or not work.room
        if exact.progress >= 1 or state.has_failed or is_hopeless or is_spent:
            return state, 1.0
        return state, max(exact.progress, state.work / _MOST_WORK)

    def outcome(self, work: Workspace, state: State) -> Outcome:
        if state.exact.progress >= 1 and not state.has_failed:
            work.search = work.search._replace(archive=state.exact.archive)
            return Outcome(_EXACT.verdict(work.task, state.exact), is_final=True)
        return Outcome(Verdict(False, "HiGHS had not finished", "raise max_evaluations"))


def _n_expected(task: Task) -> int:
    """Return about how many optimizations the task takes, if its front has enough points."""
    m = task.problem.n_objectives
    n_ends = m if m > 1 else 0
    if task.scalarization is not None:
        return n_ends + task.n_rows
    if m == 1:
        return 1
    per_point = _OPTIMIZATIONS_ON_CURVE if m == 2 else _OPTIMIZATIONS_ON_SURFACE
    return n_ends + int(np.ceil(per_point * task.n_points))
