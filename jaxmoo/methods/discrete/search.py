"""The local search: walks, large neighbourhoods and bounds take turns on one archive.

All keep to the affine constraints, so that no evaluation is spent outside them.
"""

import time
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Verdict
from jaxmoo.methods.discrete import bounding, neighbourhoods, proof, verdicts
from jaxmoo.methods.discrete.bounding import Bounds
from jaxmoo.methods.discrete.budget import default_evaluations
from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.corners import MOST_OBJECTIVES
from jaxmoo.methods.discrete.gaps import Gaps
from jaxmoo.methods.discrete.moves import Moves
from jaxmoo.methods.discrete.neighbourhoods import Neighbourhoods
from jaxmoo.methods.discrete.proposals import Proposals
from jaxmoo.methods.discrete.stage import Outcome, Stage, Workspace
from jaxmoo.methods.discrete.starts import find_starts
from jaxmoo.methods.discrete.walkers import Walkers, Walking

# HiGHS's work under the default budget; it grows with a larger one.
_PROGRAM_WORK = 5.0
_BOUND_WORK = 11.0
_BLACK_BOX_FACTOR = 2  # on the programs' work, since evaluations are dear and surrogates rough
_LISTS_FACTOR = 1.5  # likewise: a front of separate points needs a list for each stretch
_BOUNDED_SHARE = 0.4  # of that work, while the bounds succeed: their programs find what is missing
_FEWEST_PROGRAMS = 20  # steps that even a large problem gets
_MOST_OVERRUN = 6  # the factor by which those steps may exceed the programs' work
_BOUNDS_DELAY = 0.3  # of the other parts' course, before the first bound and after each failure
# By default a cheap function is evaluated at most so many times for each move that a point has, as
# a short order gains little from more; but so many evaluations are always allowed.
_MOST_SWEEPS = 600
_ALWAYS_AFFORDED = 250_000
_WALK_SHARE = 0.6  # of the evaluations, while the programs want theirs too
_SIDE_SHARE = 0.25  # of the walks' proposals, where the programs need no help from them
# Proposals that break the affine constraints cost no evaluation, but they take time.
_PROPOSALS_PER_EVALUATION = 10
_MOST_SPARE_PROPOSALS = 300_000
_PATIENCE = 12  # idle steps that end a part
_PATIENCE_SHARE = 0.3  # of all its steps, if that is more
_REVIVAL = 3  # idle steps that the walks are forgiven when a program gives them a new start
_FEW_SAMPLES = 4  # of a round of walks that cannot move the reals
_MOST_PROGRESS = 0.99  # while any part goes on, since a progress of 1 ends the stage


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
    bounds: Bounds | None  # None where none can be found
    samples: Points  # recent points, to which surrogates are fitted
    walkers: Walkers | None = None  # None before the starts are found
    walks: Tally = Tally()
    programs: Tally = Tally()
    milestones: verdicts.Milestones = ()
    is_infeasible: bool = False


class _Paces(NamedTuple):
    """How far each part has come, from 0 to about 1; infinity for one that has ended."""

    walks: float
    programs: float
    bounds: float


class LocalSearch(Stage[State]):
    """Each step goes to the part that is most behind, until all end or the evaluations do."""

    name = "LocalSearch"
    share = 4.0

    def __init__(self, constraints: Constraints) -> None:
        self._constraints = constraints
        moves = Moves(constraints)
        self._has_moves = bool(moves.kinds)
        self._most_evaluations = max(_MOST_SWEEPS * moves.n_neighbours, _ALWAYS_AFFORDED)
        self._proposals = cache(lambda budget: Proposals(constraints, moves, budget))
        self._walking = cache(lambda budget: Walking(constraints, moves, self._n_proposals(budget)))

    def begin(self, work: Workspace, previous: object) -> State:
        task, m = work.task, work.task.problem.n_objectives
        default = min(default_evaluations(task.problem), self._most_evaluations)
        budget = default if work.limit is None else int(work.room)
        proposals = self._proposals(budget)
        is_front = task.scalarization is None
        has_ends = is_front and isinstance(previous, proof.State) and previous.n_proved >= m
        return State(
            budget=budget,
            limit=work.search.n_evaluations + budget,
            neighbourhoods=neighbourhoods.first(proposals, has_ends),
            bounds=Bounds.none(m) if is_front and self._can_bound(proposals) else None,
            samples=work.archive.take(slice(0)),
        )

    def _can_bound(self, proposals: Proposals) -> bool:
        """Tell whether a program over all the variables stands for the whole problem."""
        constraints = self._constraints
        m = constraints.model.n_objectives
        has_affine_rows = constraints.is_known[m:].all()
        # A surrogate is tested at the front's points, and one objective has only one.
        is_modelled = proposals.is_exact or (m > 1 and not constraints.has_loose_reals)
        is_whole = proposals.is_self_sufficient and has_affine_rows and is_modelled
        return bool(is_whole and m <= MOST_OBJECTIVES)

    def step(self, work: Workspace, state: State) -> tuple[State, float]:
        work.limit = state.limit
        if state.walkers is None:
            state = self._start(work, state)
        else:
            parts = (self._walk, self._solve, self._bound)
            most_behind = parts[np.argmin(self._paces(work, state))]
            state = most_behind(work, state)
        if state.walkers is None:
            return state, float(state.is_infeasible)
        n_steps = state.walks.n_steps + state.programs.n_steps
        state = state._replace(milestones=verdicts.noted(state.milestones, n_steps, work.archive.f))
        pace = min(self._paces(work, state))
        if np.isinf(pace) or not work.room:
            return state, 1.0
        return state, min(pace, _MOST_PROGRESS)

    def _start(self, work: Workspace, state: State) -> State:
        walking = self._walking(state.budget)
        if len(work.archive.f) and self._constraints.is_known.all():
            return state._replace(walkers=walking.first(work.archive))
        feasible = self._proposals(state.budget).feasible
        values, is_infeasible = find_starts(work, self._constraints, feasible)
        is_met = np.any(self._constraints.violation(values) == 0) or len(work.archive.f)
        if not (is_met or is_infeasible) and time.monotonic() >= work.task.deadline:
            return state  # a resumed run seeks them again
        starts = work.evaluate(values[:1] if is_infeasible else values)
        work.flush()
        if is_infeasible:
            return state._replace(is_infeasible=True)
        state = state._replace(walkers=walking.first(starts.join(work.best)))
        return self._remember(state, starts)

    def _n_proposals(self, budget: int) -> int:
        """Return about how many points the walks may propose."""
        is_on_the_side = self._proposals(budget).is_self_sufficient
        return 1 + int(_SIDE_SHARE * budget) if is_on_the_side else budget

    def _has_walks(self, state: State) -> bool:
        """Tell whether walks could add to what the programs find."""
        proposals = self._proposals(state.budget)
        bounds = state.bounds
        if self._constraints.is_coupled and proposals.is_self_sufficient:
            return False  # rows tie the reals together, so a move needs a program
        if bounds is not None and proposals.has_tabu_search:  # which does better, on a true model
            return bounds.is_failing and not proposals.is_exact
        return self._has_moves

    def _paces(self, work: Workspace, state: State) -> _Paces:
        return _Paces(
            walks=self._walk_pace(work, state),
            programs=self._program_pace(work, state),
            bounds=_bound_pace(work, state),
        )

    def _walk_pace(self, work: Workspace, state: State) -> float:
        assert state.walkers is not None
        allowed = self._n_proposals(state.budget)
        counts_evaluations = work.task.max_evaluations is not None or work.task.problem.is_black_box
        if counts_evaluations and not self._constraints.is_coupled:
            allowed += min(_PROPOSALS_PER_EVALUATION * state.budget, _MOST_SPARE_PROPOSALS)
        pace = state.walkers.n_proposals / allowed
        if pace >= 1 or state.walks.has_stalled or not self._has_walks(state):
            return np.inf
        return max(pace, state.walks.n_evaluations / (_WALK_SHARE * state.budget))

    def _program_pace(self, work: Workspace, state: State) -> float:
        proposals = self._proposals(state.budget)
        allowed = _PROGRAM_WORK * _work_factor(work, state)
        if work.task.problem.is_black_box:
            allowed *= _BLACK_BOX_FACTOR
        if proposals.has_lists:
            allowed *= _LISTS_FACTOR
        share = 1.0 if state.bounds is None else self._program_share(work, state, allowed)
        spent = state.neighbourhoods.work / allowed
        stepped = state.programs.n_steps / _FEWEST_PROGRAMS
        pace = min(spent, max(stepped, spent / _MOST_OVERRUN)) / share
        has_base = np.isfinite(work.violation(work.best)).any()
        if pace >= 1 or state.programs.has_stalled or not (has_base and proposals.is_useful):
            return np.inf
        return max(pace, state.programs.n_evaluations / ((1 - _WALK_SHARE) * state.budget))

    def _program_share(self, work: Workspace, state: State, allowed: float) -> float:
        """Return the share of their work that the programs get beside the bounds.

        They inherit what the bounds leave if those fail, or if those are done and the front
        consists of separate points, of which many may lie within the tolerance.
        """
        assert state.bounds is not None
        has_more_to_list = state.bounds.is_resting and self._proposals(state.budget).has_lists
        if not (state.bounds.is_failing or has_more_to_list):
            return _BOUNDED_SHARE
        unused = max(_allowed_bound_work(work, state) - state.bounds.work, 0)
        return min(_BOUNDED_SHARE + unused / allowed, 1)

    def _walk(self, work: Workspace, state: State) -> State:
        assert state.walkers is not None
        walking = self._walking(state.budget)
        n_before = work.search.n_evaluations
        spent = max(state.walks.n_evaluations, state.walkers.n_proposals / 2) / walking.exploring
        # Long walks would add little to what HiGHS finds, and cannot move reals that are tied.
        explores = not (self._constraints.is_known.all() or self._constraints.is_coupled)
        is_exploring = explores and spent < 1
        if is_exploring or not np.isfinite(work.violation(work.best)).any():
            walkers, samples = walking.explore(work, state.walkers, min(spent, 1))
        else:
            walkers, samples = walking.refine(work, state.walkers)
        has_gained = work.flush() or is_exploring
        walks = state.walks.after(has_gained, work.search.n_evaluations - n_before)
        if self._constraints.is_coupled:  # these walks stay near their starts, and teach little
            samples = samples.take(slice(_FEW_SAMPLES))
        state = state._replace(walkers=walkers, walks=walks, bounds=_woken(state.bounds))
        return self._remember(state, samples)

    def _solve(self, work: Workspace, state: State) -> State:
        n_before = work.search.n_evaluations
        gaps = None
        if state.bounds is not None and len(state.bounds.empty.levels):
            gaps = Gaps(work, state.bounds.empty)
        searched, new = neighbourhoods.step(
            work, self._proposals(state.budget), state.neighbourhoods, state.samples, gaps
        )
        has_gained = work.flush()
        walks = state.walks
        if has_gained and walks.has_stalled and not self._constraints.is_coupled:
            walks = walks._replace(n_idle=walks.n_idle - _REVIVAL)
        state = state._replace(
            neighbourhoods=searched,
            programs=state.programs.after(has_gained, work.search.n_evaluations - n_before),
            walks=walks,
            bounds=_woken(state.bounds),
        )
        return self._remember(state, new)

    def _bound(self, work: Workspace, state: State) -> State:
        assert state.bounds is not None
        proposals = self._proposals(state.budget)
        allowed = _allowed_bound_work(work, state)
        return state._replace(bounds=bounding.step(work, proposals, state.bounds, allowed))

    def _remember(self, state: State, new: Points) -> State:
        """Keep the latest samples, and a thinning share of the older ones, which cover more."""
        proposals = self._proposals(state.budget)
        if not (proposals.is_useful and proposals.needs_samples):
            return state
        samples = state.samples.join(new)
        capacity = proposals.surrogates.n_samples
        if len(samples.f) > capacity:
            samples = samples.take(np.linspace(0, len(samples.f) - 1, capacity).astype(int))
        return state._replace(samples=samples)

    def outcome(self, work: Workspace, state: State) -> Outcome:
        if state.is_infeasible:
            verdict = Verdict(False, "HiGHS proved that the affine ones conflict")
            return Outcome(verdict, is_final=True)
        if not len(work.archive.f):
            return Outcome(Verdict(False, "the local search found no feasible point"))
        proposals = self._proposals(state.budget)
        if state.bounds is not None:
            gaps = Gaps(work, state.bounds.empty)
            has_no_model = state.bounds.is_failing and state.bounds.is_model_wrong
            if not (len(gaps.open_rows) and has_no_model):
                return Outcome(verdicts.by_gaps(work, gaps, proposals.is_exact))
        programs_rest = state.programs.has_stalled or not proposals.is_useful
        if programs_rest and (state.walks.has_stalled or not self._has_walks(state)):
            return Outcome(Verdict(True, "the local search stopped gaining"))
        return Outcome(verdicts.by_standstill(work, state.milestones, state.limit))


def _work_factor(work: Workspace, state: State) -> float:
    """Return by how much a budget above the default raises HiGHS's work."""
    return max(state.budget / default_evaluations(work.task.problem), 1)


def _allowed_bound_work(work: Workspace, state: State) -> float:
    return _BOUND_WORK * _work_factor(work, state)


def _bound_pace(work: Workspace, state: State) -> float:
    bounds = state.bounds
    if bounds is None or bounds.is_resting or not len(work.archive.f):
        return np.inf
    spent = bounds.work / _allowed_bound_work(work, state)
    if spent >= 1:
        return np.inf
    n_waits = 1 + bounds.n_failures_in_a_row + state.neighbourhoods.n_whole_ends
    return spent + _BOUNDS_DELAY * n_waits


def _woken(bounds: Bounds | None) -> Bounds | None:
    """Let the bounds look at the front again, after another part may have changed it."""
    return None if bounds is None else bounds._replace(is_resting=False)
