"""The order of the finish's waves, and what each teaches."""

import numpy as np

from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.local import ends, optima, places, pool, rays, waves
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.state import Phase, State
from jaxmoo.methods.local.subproblems import take
from jaxmoo.methods.local.waves import Requests

_MOST_RANGE_WAVES = 8
_MOST_END_WAVES = 4
_MOST_REFINING_WAVES = 40
_MOST_PLACING_WAVES = 4
_HOPELESS = 6  # failed rays, from which the finish may give up
# It does if they are over this share of all; or over the second, if they may be at kinks and the
# solutions hardly beat the particles.
_FAILING_SHARE, _FAILING_SHARE_AT_KINKS = 0.5, 0.2


def absorb(task: Task, search: Search) -> State:
    """Take in the subproblems of the wave that have ended."""
    state: State = search.state
    wave = state.wave
    assert wave is not None and state.aims is not None
    if wave.ended is None:
        return pool.reconcile(task, state._replace(wave=None))
    ended, is_best = waves.outcomes(wave, pool.known(task, search))
    subproblems = take(wave.requests.subproblems, ended.tickets)
    aims, is_kept = state.aims[ended.tickets], ended.is_solved & is_best
    state = pool.add(task, state, ended, is_best)._replace(wave=None, n_waves=state.n_waves + 1)
    if state.phase == Phase.OPTIMA:
        return optima.learn(task, state, aims, ended, is_kept)
    if state.phase in (Phase.RANGE, Phase.ENDS):
        return ends.learn(state, aims, ended, is_kept)
    return rays.learn(state, aims, subproblems, ended, is_kept)


def next_wave(task: Task, model: Model, search: Search) -> State:
    """Begin the next wave, in this phase or a later one, unless the finish is done."""
    state: State = search.state
    planners = {
        Phase.RANGE: _plan_range,
        Phase.ENDS: _plan_ends,
        Phase.REFINE: _plan_refining,
        Phase.PLACE: _plan_placing,
        Phase.OPTIMA: _plan_optima,
    }
    while state.wave is None and state.phase != Phase.DONE:
        state = planners[state.phase](task, model, search._replace(state=state))
    return state


def launch(state: State, aims: np.ndarray, requests: Requests) -> State:
    return state._replace(aims=aims, wave=waves.begin(requests))


def _enter(state: State, phase: Phase) -> State:
    return state._replace(phase=phase, n_waves=0)


def _plan_range(task: Task, model: Model, search: Search) -> State:
    state: State = search.state
    if not len(pool.archive(state).f):
        return _enter(state, Phase.DONE)
    has_settled = True
    if state.solved is not None and state.n_waves < _MOST_RANGE_WAVES and not state.has_stalled:
        state, has_settled = ends.rescale(task, search)
    if has_settled:
        return _enter(state._replace(end_units=state.units, has_units=True), Phase.ENDS)
    aims, search = ends.corners(task.problem.n_objectives), search._replace(state=state)
    return launch(state, *ends.from_known(task, model, search, aims, state.units))


def _plan_ends(task: Task, model: Model, search: Search) -> State:
    state: State = search.state
    objectives, units = ends.finer_units(state)
    objectives = objectives[np.isfinite(state.end_values[objectives])]
    if len(objectives) and state.n_waves < _MOST_END_WAVES:
        return _minimize_again(task, model, search, objectives, units)
    if task.scalarization is not None:
        return _enter(state._replace(cuts=optima.first_cuts(task, state)), Phase.OPTIMA)
    if state.solved is None or ends.is_one_point(state):
        return _enter(state, Phase.DONE)
    return _enter(state, Phase.REFINE)


def _minimize_again(
    task: Task, model: Model, search: Search, objectives: np.ndarray, units: np.ndarray
) -> State:
    end_units = search.state.end_units.copy()
    end_units[objectives] = units[objectives]
    state = search.state._replace(end_units=end_units)
    return launch(state, *ends.from_known(task, model, search, objectives, units))


def _is_hopeless(model: Model, state: State) -> bool:
    if state.solved is None:
        return True
    if len(state.failures) < _HOPELESS:
        return False
    has_little_to_gain = model.has_kinks and places.are_particles_close(state)
    share = _FAILING_SHARE_AT_KINKS if has_little_to_gain else _FAILING_SHARE
    return len(state.failures) > share * state.n_rays


def _plan_refining(task: Task, model: Model, search: Search) -> State:
    state: State = search.state
    if _is_hopeless(model, state):
        return _enter(state, Phase.DONE)
    if places.only_polishes(task, state):
        state = _enter(state._replace(targets=state.preferred.f), Phase.PLACE)
        return launch(state, state.preferred.f, rays.in_place(model, state))
    anchors = places.into_holes(task, state, state.budget - search.n_evaluations)
    if len(anchors) and state.n_waves < _MOST_REFINING_WAVES:
        return launch(state, anchors, rays.requests(task, model, state, anchors))
    # On a problem that is not convex, a ray may have found a better valley than an end did.
    overtaken = ends.overtaken(state)
    if len(overtaken) and not state.has_revisited_ends:
        state = _enter(state._replace(has_revisited_ends=True), Phase.RANGE)
        search = search._replace(state=state)
        return launch(state, *ends.from_known(task, model, search, overtaken, state.units))
    return _enter(state, Phase.PLACE)


def _plan_placing(task: Task, model: Model, search: Search) -> State:
    state: State = search.state
    if _is_hopeless(model, state):
        return _enter(state._replace(targets=None), Phase.DONE)
    # Even places on a surface move with every new point, and would never all be served.
    is_curve = task.problem.n_objectives - ends.is_flat(state).sum() == 2
    if state.n_waves >= (_MOST_PLACING_WAVES if is_curve else 1):
        return _enter(state, Phase.DONE)
    placed = state._replace(targets=places.even_places(task, state))
    anchors = places.unserved(task, placed)
    if not len(anchors):
        return _enter(placed, Phase.DONE)
    return launch(placed, anchors, rays.requests(task, model, state, anchors))


def _plan_optima(task: Task, model: Model, search: Search) -> State:
    state: State = search.state
    assert state.cuts is not None
    if not state.cuts.is_open.any() or state.n_waves >= optima.MOST_WAVES:
        return _enter(state, Phase.DONE)
    return launch(state, *optima.requests(task, model, search))
