"""The points that the finish knows: its solutions, and the seeds that it was given."""

import numpy as np
from scipy.spatial import KDTree

from jaxmoo.front.archive import Points, nondominated
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.local.iterates import Evaluator
from jaxmoo.methods.local.solutions import Solutions, is_feasible
from jaxmoo.methods.local.state import Phase, State
from jaxmoo.methods.local.subproblems import join, take
from jaxmoo.methods.local.waves import Known, Wave

# A seed may owe a small lead to rounding, and a larger one to the tolerance of equalities. These
# are shares of the range.
_HANDICAP = 1e-4
_HANDICAP_WITH_EQUALITIES = 1e-3
_TWIN = 1e-6  # solutions this near, as a share of the range, are one
_PAIRS = 2**20  # of points that are compared at once


def handicapped(task: Task, state: State) -> np.ndarray:
    """Return the seeds' objectives, worse by as much as rounding may have favoured them."""
    share = _HANDICAP_WITH_EQUALITIES if task.problem.n_equalities else _HANDICAP
    f = state.seeds.f
    return f + share * state.units + 8 * np.finfo(task.dtype).eps * np.abs(f)


def known(task: Task, search: Search) -> Known:
    """Return every point from which a subproblem may start."""
    state: State = search.state
    values, f = state.seeds.u, handicapped(task, state)
    if state.solved is not None:
        values, f = np.vstack([state.solved.guess.values, values]), np.vstack([state.solved.f, f])
    if not len(f):
        is_finite = np.isfinite(search.closest.f).all(axis=1)
        return Known(search.closest.u[is_finite], np.full_like(search.closest.f[is_finite], np.inf))
    return Known(values, f)


def as_points(solutions: Solutions) -> Points:
    return Points(solutions.guess.values, solutions.f, solutions.c)


def add(task: Task, state: State, new: Solutions, is_best: np.ndarray) -> State:
    """Keep the solutions that no known point beats; the feasible failures become seeds."""
    # An end is kept for a lead however small, even if its last refinement has stalled.
    is_kept = is_best & (new.is_solved | (state.phase == Phase.ENDS))
    solved, accepted = state.solved, take(new, is_kept)
    if state.phase in (Phase.REFINE, Phase.PLACE):
        accepted = take(accepted, ~_is_twin(accepted.f, solved, state.units))
    if len(accepted.f):
        solved = accepted if solved is None else join(accepted, solved)
        solved = take(solved, nondominated(solved.f))
    seeds = state.seeds.join(as_points(take(new, is_best & ~is_kept)))
    return reconcile(task, state._replace(solved=solved, seeds=seeds))


def add_unfinished(evaluate: Evaluator, state: State, wave: Wave) -> State:
    """Keep as seeds the feasible iterates of a wave that cannot go on."""
    if wave.under_way is None:
        return state
    local = take(wave.under_way.local, is_feasible(evaluate, wave.under_way.local))
    points = Points(local.values, *np.split(local.exact, [len(state.units)], axis=1))
    return state._replace(seeds=state.seeds.join(points))


def reconcile(task: Task, state: State) -> State:
    """Drop the seeds that a solution covers, and then the solutions that a seed dominates."""
    state = state._replace(seeds=state.seeds.take(nondominated(state.seeds.f)))
    solved = state.solved
    if solved is None or not len(state.seeds.f):
        return state
    seeds = state.seeds.take(~is_covered(handicapped(task, state), solved.f))
    solved = take(solved, ~is_covered(solved.f, seeds.f))
    return state._replace(seeds=seeds, solved=solved if len(solved.f) else None)


def archive(state: State) -> Points:
    """Return all known points, the solutions first."""
    return state.seeds if state.solved is None else as_points(state.solved).join(state.seeds)


def is_covered(queries: np.ndarray, f: np.ndarray) -> np.ndarray:
    """Tell for each query whether some row of ``f`` is no worse in every objective."""
    has_cover, block = np.zeros(len(queries), bool), max(_PAIRS // max(len(f), 1), 1)
    for start in range(0, len(queries), block):
        part = queries[start : start + block]
        covers = np.ones((len(part), len(f)), bool)
        for query, column in zip(part.T, f.T, strict=True):
            covers &= column <= query[:, None]
        has_cover[start : start + block] = covers.any(axis=1)
    return has_cover


def _is_twin(f: np.ndarray, solved: Solutions | None, units: np.ndarray) -> np.ndarray:
    """Mark the rows that repeat a solution or an earlier row, as the rays into a gap do."""
    earlier = f[:0] if solved is None else solved.f
    z = np.vstack([earlier, f])
    pairs = KDTree((z - z.min(axis=0, initial=np.inf)) / units).query_pairs(
        _TWIN, np.inf, output_type="ndarray"
    )
    return np.isin(np.arange(len(earlier), len(z)), pairs[:, 1])
