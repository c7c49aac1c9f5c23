"""What a finish has come to: whether it converged, and which of its points make the result."""

from functools import partial

import moocore
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import farthest_first, nearest, normalize, thin
from jaxmoo.methods.base import Optimality, Search, Task, Verdict
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.local import ends, places, pool, surface
from jaxmoo.methods.local.matching import matching
from jaxmoo.methods.local.state import Phase, State
from jaxmoo.model.structure.reading import read_structure

_WIDEST_SHORTFALL = 1.5  # spacings by which the solutions may fall short of a known point
_REFERENCE = 1.1  # of a hypervolume, in the front's ranges


def verdict(task: Task, state: State) -> Verdict:
    """Tell whether every subproblem that the result rests on has converged."""
    if state.is_out_of_budget:
        advice = f"raise max_evaluations above {state.budget:,}"
        return Verdict(False, "the evaluations ran out during the Newton steps", advice)
    structure = read_structure(task.problem)
    is_convex = structure.is_convex and not task.problem.space.levels.any()
    if place := _where_stalled(task, state, is_convex):
        cause = ", probably at a kink or a jump of the functions" * structure.has_kinks
        return Verdict(False, f"Newton steps stalled {place}{cause}", is_alarming=True)
    scope = "globally, as the problem is convex" if is_convex else "locally"
    return Verdict(True, f"Newton steps reached points that are optimal {scope}")


def _where_stalled(task: Task, state: State, is_convex: bool) -> str:
    if state.cuts is not None:
        n_failed, count = np.sum(~state.cuts.is_solved), len(state.cuts.is_solved)
        return f"for {n_failed} of {count} scalarizations" if n_failed else ""
    if (is_unsettled := ends.unsettled(state)).any():
        return f"at the best {task.problem.names[is_unsettled.argmax()]}"
    if ends.is_one_point(state):
        return ""
    if state.targets is None or _has_unresolved_failure(task, state):
        return f"at {len(state.failures)} of {state.n_rays} places on the front"
    if _has_hole(task, state, is_convex):
        return "in a part of the front"
    return ""


def _has_unresolved_failure(task: Task, state: State) -> bool:
    """Tell whether a subproblem failed where no solved point nearby makes up for it."""
    assert state.solved is not None
    if not len(state.failures):
        return False
    view, f = places.frame(state), np.vstack([state.failures, state.solved.f])
    rows = focused_rows(task.focus, f)
    positions = surface.position(view.coordinates(f))
    failed, solved = positions[rows[rows < len(state.failures)]], positions[len(state.failures) :]
    return bool(np.any(surface.distances(failed, solved) > places.spacing(task)))


def _has_hole(task: Task, state: State, is_convex: bool) -> bool:
    """Tell whether the solutions fall short of a seed, or of a convex curve, which has no gaps."""
    assert state.solved is not None
    f, known = state.solved.f, state.seeds.f
    if is_convex and f.shape[1] == 2:
        ordered = f[np.argsort(f[:, 0])]
        known = np.vstack([known, (ordered[1:] + ordered[:-1]) / 2])
    rows = focused_rows(task.focus, np.vstack([known, f]))
    allowed = _WIDEST_SHORTFALL * places.spacing(task) * state.units
    return not pool.is_covered(known[rows[rows < len(known)]] + allowed, f).all()


def select(task: Task, search: Search) -> np.ndarray:
    """Return the rows of the archive that make the front. The solutions come first in it."""
    state: State = search.state
    if state.phase != Phase.DONE or not verdict(task, state).converged:
        return front_rows(task, search.archive.f, partial(_thin_like_particles, state))
    assert state.solved is not None
    if ends.is_one_point(state):
        return np.argmin((state.solved.f / state.units).sum(axis=1), keepdims=True)
    return _at_even_places(task, state)


def _thin_like_particles(state: State, f: np.ndarray, n: int) -> np.ndarray:
    """Choose ``n`` even rows or, if they dominate more, those where the particles' points were.

    On a surface those may be a lattice, which an unfinished finish must not lose.
    """
    even = thin(f, n)
    if f.shape[1] != 3 or len(state.preferred.f) != n:
        return even
    z = normalize(f)
    # One point at a time: all pairs of a large front and its archive would take gigabytes.
    best = [((f - point) / state.units).max(axis=1).argmin() for point in state.preferred.f]
    as_before = farthest_first(z, np.unique(best), n)
    return max(even, as_before, key=lambda rows: moocore.hypervolume(z[rows], _REFERENCE))


def _at_even_places(task: Task, state: State) -> np.ndarray:
    """Return the solved points that make the result: the ends, and one for each even place."""
    assert state.solved is not None and state.targets is not None
    view, f = places.frame(state), state.solved.f
    in_focus = focused_rows(task.focus, f)
    z, targets = view.coordinates(f[in_focus]), view.coordinates(state.targets)
    rows = nearest(surface.position(targets), surface.position(z))[:, 0]
    if task.focus is None:
        is_free = np.ones(len(rows), bool)
        for row in ends.best_rows(state)[: len(rows)]:  # each takes the place nearest to it
            gaps = np.where(is_free, np.linalg.norm(z[rows] - z[row], axis=1), np.inf)
            rows[gaps.argmin()], is_free[gaps.argmin()] = row, False
    return in_focus[farthest_first(z, np.unique(rows), task.n_points)]


def optimality(state: State, points: Points) -> Optimality | None:
    """Return the multipliers of the points that are solutions, and NaN for the others."""
    solved = state.solved
    if solved is None:
        return None
    size = np.maximum(solved.steepness, np.abs(solved.guess.weights) @ state.units)
    known = Optimality(solved.residual / size, solved.guess.weights, solved.user_multipliers)
    return matching(known, solved.f, points.f)
