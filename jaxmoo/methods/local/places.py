"""Where on the front the next subproblems aim: first into its holes, then at even places."""

import numpy as np

from jaxmoo.front.focus import focused_rows
from jaxmoo.front.thinning import even_targets, extent, farthest_first, nearest
from jaxmoo.methods.base import Task
from jaxmoo.methods.local import ends, surface
from jaxmoo.methods.local.state import State
from jaxmoo.methods.local.surface import Frame

# Solved points for each of the result's, before the even places are chosen. A curve is known from
# few, since it is interpolated well.
_CURVE_SHARE, _SURFACE_SHARE = 0.16, 2.5
_FEWEST_SOLVED = 9
# However few points are asked for, the archive gets this many, if an evaluation's operations times
# the variables are under the next, and the evaluations that are left over the last.
_SMALL_ARCHIVE, _CHEAP, _AMPLE = 100, 1e6, 2000
_MOST_RAYS = 3.0  # for each point that is wanted; the others miss
_RAYS_TO_FOCUS = 40  # that close in on a small one
_FINEST_HOLE = 0.25  # of the result's spacing
_REUSE = (0.08, 0.3)  # spacings within which a solved point serves a place: at first, and later
_BEHIND = 0.02  # of the range: particles' points that lag no more than this keep their places
_MOST_BEHIND = 0.1  # the share of them that may lag more
_CLOSE_REACH, _ROUGH_REACH = 0.05, 0.25  # by which their range may differ: in 3 objectives, in more
_LONE_GAP = 0.01  # of the range, that stands in for the spacing of a single place


def frame(state: State) -> Frame:
    """Return the coordinates in which places are chosen."""
    assert state.solved is not None
    return surface.frame_of(state.solved.f, state.units)


def spacing(task: Task) -> float:
    """Return roughly the distance between the result's points, as a share of the range."""
    return float(task.n_points ** (-1 / max(task.problem.n_objectives - 1, 1)))


def _n_wanted(task: Task, spare_evaluations: int) -> float:
    """Return how many solved points the refinement aims at."""
    is_curve, problem = task.problem.n_objectives == 2, task.problem
    wanted = max(_FEWEST_SOLVED, task.n_points * (_CURVE_SHARE if is_curve else _SURFACE_SHARE))
    is_cheap = problem.cost * problem.space.size < _CHEAP and spare_evaluations > _AMPLE
    return max(wanted, _SMALL_ARCHIVE - task.n_points) if is_cheap else wanted


def into_holes(task: Task, state: State, spare_evaluations: int) -> np.ndarray:
    """Return the next anchors of the refinement, or none once the front is known well enough."""
    assert state.solved is not None
    m, view = task.problem.n_objectives, frame(state)
    if m > 2 and not state.n_rays:
        return view.low + state.units * surface.rim(m)
    solved, misses = view.coordinates(state.solved.f), view.coordinates(state.misses)
    candidates = np.vstack([surface.between(solved, misses), view.coordinates(state.seeds.f)])
    sites, n_solved = np.vstack([solved, misses]), len(solved)
    wanted = _n_wanted(task, spare_evaluations)
    least = _FINEST_HOLE * min(spacing(task), wanted ** (-1 / (m - 1)))
    most_rays = _MOST_RAYS * wanted
    if task.focus is not None:  # the holes that reach into it count, however small it is
        sketch, positions = _sketch(task, state), surface.position(candidates)
        inside = surface.position(sketch)
        clearance = surface.distances(positions, surface.position(sites))
        candidates = candidates[surface.distances(positions, inside) <= clearance]
        known = np.vstack([state.solved.f, view.objectives(sketch)])
        n_solved = int(np.sum(task.focus.rows(known) < len(solved)))
        most_rays, least = most_rays + _RAYS_TO_FOCUS, 0.0
    room = int(np.ceil(min(wanted - n_solved, most_rays - state.n_rays)))
    if room <= 0 or not len(candidates):
        return state.misses[:0]
    return view.objectives(candidates[surface.farthest(candidates, sites, room, least)])


def _sketch(task: Task, state: State) -> np.ndarray:
    """Return the coordinates of many points on the front in focus, as far as it is known."""
    assert state.solved is not None
    view = frame(state)
    solved, misses = view.coordinates(state.solved.f), view.coordinates(state.misses)

    def in_focus(z: np.ndarray) -> np.ndarray:
        return focused_rows(task.focus, view.objectives(z))

    sketch = surface.interpolate(solved, misses, None if task.focus is None else in_focus)
    if len(state.seeds.f):  # they tell where the pieces end, and of pieces that no ray has met
        seeds = view.coordinates(state.seeds.f)
        apart = surface.distances(surface.position(seeds), surface.position(sketch))
        sketch = np.vstack([sketch, seeds[apart > _REUSE[1] * spacing(task)]])
    return sketch[in_focus(sketch)]


def even_places(task: Task, state: State) -> np.ndarray:
    """Return the places of the result's points."""
    if _particles_hold(task, state):
        return state.preferred.f
    view, sketch = frame(state), _sketch(task, state)
    low, span = extent(sketch)
    span = np.where((span > 0) & (task.focus is not None), span, 1)
    flat = ends.is_flat(state)
    places = even_targets(np.where(flat, 0, (sketch - low) / span), task.n_points)
    return view.objectives(low + span * places)


def _particles_hold(task: Task, state: State) -> bool:
    """Tell whether the particles' points on a surface reach as far as the front, and lie close.

    They were chosen from thousands, for evenness and for hypervolume.
    """
    is_surface = task.problem.n_objectives > 2
    return is_surface and _particles_reach(task, state, _CLOSE_REACH) and are_particles_close(state)


def are_particles_close(state: State) -> bool:
    """Tell whether there are particles' points, and solutions are far ahead of few of them."""
    assert state.solved is not None
    preferred, f = state.preferred.f / state.units, state.solved.f / state.units
    if not len(preferred):
        return False
    lags = np.max([np.min(preferred - point, axis=1) for point in f], axis=0)
    return bool(np.mean(lags >= _BEHIND) <= _MOST_BEHIND)


def _particles_reach(task: Task, state: State, share: float) -> bool:
    if len(state.preferred.f) < task.n_points:
        return False
    misses = np.abs(extent(state.preferred.f)[1] / state.units - 1)[~ends.is_flat(state)]
    return task.focus is not None or bool(np.all(misses < share))


def only_polishes(task: Task, state: State) -> bool:
    """Tell whether a front has too many objectives to be mapped, and the particles span it."""
    return task.problem.n_objectives > 3 and _particles_reach(task, state, _ROUGH_REACH)


def unserved(task: Task, state: State) -> np.ndarray:
    """Return the even places that have neither a solved point nor a miss nearby, spread out."""
    assert state.solved is not None and state.targets is not None
    view = frame(state)
    places = surface.position(view.coordinates(state.targets))
    sites = surface.position(view.coordinates(np.vstack([state.solved.f, state.misses])))
    radius = _REUSE[state.n_waves > 0] * _typical_gap(places)
    rows = np.flatnonzero(surface.distances(places, sites) > radius)
    if task.max_evaluations is not None and len(rows):  # the budget may end before they do
        rows = rows[farthest_first(places[rows], np.array([0]), len(rows))]
    return state.targets[rows]


def _typical_gap(places: np.ndarray) -> float:
    if len(places) < 2:
        return _LONE_GAP
    neighbours = places[nearest(places, places, 2)]
    return float(np.median(np.linalg.norm(neighbours - places[:, None], axis=2).max(axis=1)))
