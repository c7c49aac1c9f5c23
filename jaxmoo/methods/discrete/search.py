"""The local search: walks and large neighbourhoods take turns on one archive.

Both keep to the affine constraints, so that no evaluation is spent outside them.
"""

import time
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.focus import focused_rows
from jaxmoo.front.movement import advance
from jaxmoo.methods.base import Verdict
from jaxmoo.methods.discrete import proof
from jaxmoo.methods.discrete.budget import default_evaluations
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.moves import Moves
from jaxmoo.methods.discrete.neighbourhoods import Neighbourhoods, NeighbourhoodSearch
from jaxmoo.methods.discrete.stage import Outcome, Stage, Workspace
from jaxmoo.methods.discrete.starts import find_starts
from jaxmoo.methods.discrete.walkers import Walkers, Walking
from jaxmoo.methods.standstill import more_than

_PROGRAM_WORK = 5.0  # HiGHS's work under the default budget; it grows with a larger one
_BLACK_BOX_FACTOR = 2  # on that work, since evaluations are dear and surrogates rough
_LISTS_FACTOR = 1.5  # likewise: a front of separate points needs a list for each stretch
_FEWEST_PROGRAMS, _MOST_OVERRUN = 20, 6  # a large problem gets so many steps, within this factor
_WALK_SHARE = 0.6  # of the evaluations, while the programs want theirs too
# Proposals that break the affine constraints cost no evaluation, but they take time.
_PROPOSALS_PER_EVALUATION, _MOST_SPARE_PROPOSALS = 10, 300_000
_PATIENCE, _PATIENCE_SHARE = 12, 0.3  # idle steps that end a part: so many, and this share of all
_FEW_SAMPLES = 4
_STILL = 2e-3  # of the range: a front that moves less in the last steps has converged
_LATE_SHARE = 0.15  # of the steps


class Tally(NamedTuple):
    """Of the walks, or of the programs."""

    n_steps: int = 0
    n_idle: int = 0  # of the latest steps, without a gain
    n_evaluations: int = 0

    @property
    def has_stalled(self) -> bool:
        return self.n_idle >= max(_PATIENCE, _PATIENCE_SHARE * self.n_steps)

    def after(self, has_gained: bool, n_evaluations: int) -> "Tally":
        n_idle = 0 if has_gained else self.n_idle + 1
        return Tally(self.n_steps + 1, n_idle, self.n_evaluations + n_evaluations)


class State(NamedTuple):
    budget: int  # of this stage's evaluations
    limit: int  # the run's evaluations when they are spent
    neighbourhoods: Neighbourhoods
    samples: Points  # recent points, to which surrogates are fitted
    walkers: Walkers | None = None  # None before the starts are found
    walks: Tally = Tally()
    programs: Tally = Tally()
    milestones: tuple[tuple[int, np.ndarray], ...] = ()  # recent pairs of steps and archive.f
    is_infeasible: bool = False


class LocalSearch(Stage[State]):
    """Ends when the evaluations are spent, or each part has stalled or done its work."""

    name = "LocalSearch"
    share = 4.0

    def __init__(self, constraints: Constraints) -> None:
        self._constraints, moves = constraints, Moves(constraints)
        self._has_moves = bool(moves.kinds)
        self._programs = cache(lambda budget: NeighbourhoodSearch(constraints, moves, budget))
        self._walking = cache(lambda budget: Walking(constraints, moves, self._walk_budget(budget)))

    def _walk_budget(self, budget: int) -> int:
        return budget // 4 + 1 if self._programs(budget).is_self_sufficient else budget

    def begin(self, work: Workspace, previous: object) -> State:
        task = work.task
        budget = default_evaluations(task.problem) if work.limit is None else int(work.room)
        has_ends = isinstance(previous, proof.State) and task.scalarization is None
        has_ends = has_ends and previous.n_proved >= task.problem.n_objectives  # type: ignore[attr-defined]
        neighbourhoods = self._programs(budget).first(has_ends)
        limit = work.search.n_evaluations + budget
        return State(budget, limit, neighbourhoods, work.archive.take(slice(0)))

    def step(self, work: Workspace, state: State) -> tuple[State, float]:
        work.limit = state.limit
        if state.walkers is None:
            state = self._start(work, state)
        else:
            walk_pace, program_pace = self._paces(work, state)
            state = (
                self._walk(work, state) if walk_pace <= program_pace else self._solve(work, state)
            )
        if state.walkers is None:
            return state, float(state.is_infeasible)
        state = _with_milestone(work, state)
        pace = min(self._paces(work, state))
        return state, 1.0 if np.isinf(pace) or not work.room else min(pace, 0.99)

    def _start(self, work: Workspace, state: State) -> State:
        if len(work.archive.f) and self._constraints.is_known.all():
            return state._replace(walkers=self._walking(state.budget).first(work.archive))
        feasible = self._programs(state.budget).feasible
        values, is_infeasible = find_starts(work, self._constraints, feasible)
        is_met = np.any(self._constraints.violation(values) == 0) or len(work.archive.f)
        if not (is_met or is_infeasible) and time.monotonic() >= work.task.deadline:
            return state  # a resumed run seeks them again
        starts = work.evaluate(values[:1] if is_infeasible else values)
        work.flush()
        if is_infeasible:
            return state._replace(is_infeasible=True)
        walkers = self._walking(state.budget).first(starts.join(work.best))
        return self._remember(state._replace(walkers=walkers), starts)

    def _paces(self, work: Workspace, state: State) -> tuple[float, float]:
        """Return how far the walks and the programs have come; infinity for one that has ended."""
        assert state.walkers is not None
        problem, budget = work.task.problem, state.budget
        is_spare = work.task.max_evaluations is not None or problem.is_black_box
        is_spare &= not self._constraints.is_coupled
        spare = is_spare * min(_PROPOSALS_PER_EVALUATION * budget, _MOST_SPARE_PROPOSALS)
        walked = state.walkers.n_proposals / (self._walk_budget(budget) + spare)
        walk_pace = max(walked, state.walks.n_evaluations / (_WALK_SHARE * budget))
        if walked >= 1 or state.walks.has_stalled or not self._has_walks(budget):
            walk_pace = np.inf

        allowed = _PROGRAM_WORK * max(budget / default_evaluations(problem), 1)
        allowed *= _BLACK_BOX_FACTOR if problem.is_black_box else 1
        allowed *= _LISTS_FACTOR if self._programs(budget).has_lists else 1
        solved = state.neighbourhoods.work / allowed
        solved = min(solved, max(state.programs.n_steps / _FEWEST_PROGRAMS, solved / _MOST_OVERRUN))
        program_pace = max(solved, state.programs.n_evaluations / ((1 - _WALK_SHARE) * budget))
        has_base = np.isfinite(work.violation(work.best)).any()
        if (
            solved >= 1
            or state.programs.has_stalled
            or not (has_base and self._programs(budget).is_useful)
        ):
            program_pace = np.inf
        return walk_pace, program_pace

    def _has_walks(self, budget: int) -> bool:
        """Where rows tie the reals together, a move needs a program, and few walks would pass."""
        programs = self._programs(budget)
        is_left_to_programs = self._constraints.is_coupled and programs.is_self_sufficient
        return self._has_moves and not is_left_to_programs

    def _walk(self, work: Workspace, state: State) -> State:
        assert state.walkers is not None
        walking, n_before = self._walking(state.budget), work.search.n_evaluations
        spent = max(state.walks.n_evaluations, state.walkers.n_proposals / 2) / walking.exploring
        # Long walks would add little to what HiGHS finds, and cannot move reals that are tied.
        explores = not (self._constraints.is_known.all() or self._constraints.is_coupled)
        is_exploring = explores and spent < 1
        if is_exploring or not np.isfinite(work.violation(work.best)).any():
            walkers, samples = walking.explore(work, state.walkers, min(spent, 1))
        else:
            walkers, samples = walking.refine(work, state.walkers)
        walks = state.walks.after(
            work.flush() or is_exploring, work.search.n_evaluations - n_before
        )
        if self._constraints.is_coupled:  # these walks stay near their starts, and teach little
            samples = samples.take(slice(_FEW_SAMPLES))
        return self._remember(state._replace(walkers=walkers, walks=walks), samples)

    def _solve(self, work: Workspace, state: State) -> State:
        n_before = work.search.n_evaluations
        neighbourhoods, new = self._programs(state.budget).step(
            work, state.neighbourhoods, state.samples
        )
        has_gained, walks = work.flush(), state.walks
        if has_gained and walks.has_stalled and not self._constraints.is_coupled:
            walks = walks._replace(
                n_idle=walks.n_idle - _PATIENCE // 4
            )  # there is more to walk from
        programs = state.programs.after(has_gained, work.search.n_evaluations - n_before)
        return self._remember(
            state._replace(neighbourhoods=neighbourhoods, programs=programs, walks=walks), new
        )

    def _remember(self, state: State, new: Points) -> State:
        """Keep the latest samples, and a thinning share of the older ones, which cover more."""
        programs = self._programs(state.budget)
        if not (programs.is_useful and programs.needs_samples):
            return state
        samples, capacity = state.samples.join(new), programs.surrogates.n_samples
        if len(samples.f) > capacity:
            samples = samples.take(np.linspace(0, len(samples.f) - 1, capacity).astype(int))
        return state._replace(samples=samples)

    def outcome(self, work: Workspace, state: State) -> Outcome:
        if state.is_infeasible:
            return Outcome(
                Verdict(False, "HiGHS proved that the affine ones conflict"), is_final=True
            )
        if not len(work.archive.f):
            return Outcome(Verdict(False, "the local search found no feasible point"))
        programs_rest = state.programs.has_stalled or not self._programs(state.budget).is_useful
        if programs_rest and (state.walks.has_stalled or not self._has_walks(state.budget)):
            return Outcome(Verdict(True, "the local search stopped gaining"))
        return Outcome(_standstill(work, state))


def _with_milestone(work: Workspace, state: State) -> State:
    """Take note of the front if that is due, and forget those that are no longer needed."""
    n_steps, milestones = state.walks.n_steps + state.programs.n_steps, state.milestones
    if milestones and n_steps < (1 + _LATE_SHARE / 3) * milestones[-1][0]:
        return state
    n_old = sum(count <= (1 - _LATE_SHARE) * n_steps for count, _ in milestones)
    return state._replace(milestones=(*milestones[max(n_old - 1, 0) :], (n_steps, work.archive.f)))


def _standstill(work: Workspace, state: State) -> Verdict:
    """Judge by the late steps, and not by the evaluations, of which the programs take few."""
    task, f, earlier = work.task, work.archive.f, state.milestones[0][1]
    advice = more_than(task.max_evaluations or state.limit)
    if not len(earlier) or len(state.milestones) < 3:
        return Verdict(False, "the run was too short to tell", advice)
    optima = work.optima.f if len(work.optima.f) else None
    step, lately = (
        advance(earlier, f[focused_rows(task.focus, f)], optima),
        f"in the last {_LATE_SHARE:.0%} of the steps",
    )
    if step <= _STILL:
        return Verdict(True, f"the front moved by under {_STILL:.1%} {lately}")
    return Verdict(False, f"the front still moved by {min(step, 1):.2%} {lately}", advice)
