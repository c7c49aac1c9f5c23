"""The subproblems between the ends: each follows a ray through an anchor to the front."""

import numpy as np

from jaxmoo.methods.base import Task
from jaxmoo.methods.local import ends, places, pool, surface
from jaxmoo.methods.local.iterates import Guesses, without_multipliers
from jaxmoo.methods.local.jacobian import times
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.solutions import Solutions
from jaxmoo.methods.local.state import State
from jaxmoo.methods.local.subproblems import TOLERANCE, Subproblems, along_rays, take
from jaxmoo.methods.local.waves import FROM_A_SEED, Requests

_STEEPEST = 30.0  # slope of a link, in the units of its subproblems
_FINEST_UNIT = 1e-9  # of the range
_OFF_RAY = 1e-3  # units by which a solution may lie beside its ray
_OUT_OF_REACH = 10.0  # ranges
_WARM_DISTANCE = 0.02  # times the product of an anchor's distances to its two parents
_EXTRAPOLATION = 10.0  # times as far as the near parent: where there is no other to lean on
_DISTANCE_RANGE = (1e-6, 1e-2)


def in_place(model: Model, state: State) -> Requests:
    """Aim through each of the particles' points, and start there."""
    anchors = state.preferred.f
    return Requests(
        subproblems=_aimed(state, anchors, state.units),
        tolerance=np.full(len(anchors), TOLERANCE),
        guesses=without_multipliers(model, state.preferred.u),
        distance=np.full(len(anchors), FROM_A_SEED),
    )


def _aimed(state: State, anchors: np.ndarray, units: np.ndarray) -> Subproblems:
    """A cap on an objective that does not vary would hold the level, and is put out of reach."""
    return along_rays(anchors + _OUT_OF_REACH * state.units * ends.is_flat(state), units)


def requests(task: Task, model: Model, state: State, anchors: np.ndarray) -> Requests:
    """Aim through each anchor, from between the two solved points beside it."""
    assert state.solved is not None
    solved, view = state.solved, places.frame(state)
    z, solved_z = view.coordinates(anchors), view.coordinates(solved.f)
    near, far, share = surface.parents(z, solved_z)
    units = np.broadcast_to(state.units, anchors.shape)
    if anchors.shape[1] == 2:
        units = _tilted(state.units, np.abs(solved.f[near] - solved.f[far]))
    subproblems = _aimed(state, anchors, units)

    first, second = (_normalized(take(solved.guess, rows), units) for rows in (near, far))
    is_held = np.ones(first.values.shape[1], bool)
    is_held[model.free] = False
    share = share * np.all(first.values[:, is_held] == second.values[:, is_held], axis=1)
    guesses = Guesses(*((a.T + share * (b - a).T).T for a, b in zip(first, second, strict=True)))
    positions = surface.position(z), surface.position(solved_z)
    to_near, to_far = (np.linalg.norm(positions[0] - positions[1][r], axis=1) for r in (near, far))
    distance = _WARM_DISTANCE * to_near * np.where(share > 0, to_far, _EXTRAPOLATION * to_near)
    distance = np.clip(distance * np.max(state.units / units, axis=1), *_DISTANCE_RANGE)
    return Requests(subproblems, np.full(len(anchors), TOLERANCE), guesses, distance)


def _tilted(units: np.ndarray, links: np.ndarray) -> np.ndarray:
    """Return units in which no link is very steep.

    Along a tail one objective barely changes, and the common units would not resolve it.
    """
    length = np.max(links / units, axis=1, keepdims=True)
    tilted = np.minimum(units * np.maximum(length, 1), _STEEPEST * links / np.minimum(length, 1))
    has_slope = links.all(axis=1, keepdims=True)
    return np.where(has_slope, np.maximum(tilted, _FINEST_UNIT * units), units)


def _normalized(guesses: Guesses, units: np.ndarray) -> Guesses:
    """Scale each Lagrangian so that its weights, in these units, sum to one."""
    total = np.sum(guesses.weights * units, axis=1, keepdims=True)
    return guesses._replace(
        multipliers=guesses.multipliers / total,
        weights=guesses.weights / total,
        hessians=guesses.hessians / total[:, :, None],
    )


def learn(
    state: State,
    anchors: np.ndarray,
    subproblems: Subproblems,
    ended: Solutions,
    is_kept: np.ndarray,
) -> State:
    """Take note of the rays of a wave that missed the front, and of those that failed."""
    levels = (times(subproblems.caps, ended.f) - subproblems.offsets)[:, ~ends.is_flat(state)]
    is_hit = is_kept & (np.ptp(levels, axis=1) < _OFF_RAY) if levels.size else is_kept
    units = state.units
    if len(units) > 2 and is_kept.any():  # a surface may reach past the box of its corners
        units = np.maximum(units, ended.f[is_kept].max(axis=0) - pool.archive(state).f.min(axis=0))
    return state._replace(
        units=units,
        misses=np.vstack([state.misses, anchors[~is_hit]]),
        failures=np.vstack([state.failures, anchors[~ended.is_solved]]),
        n_rays=state.n_rays + len(anchors),
    )
