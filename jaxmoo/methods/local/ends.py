"""The ends of the front: each objective's best point, with the others as good as they can be.

An end minimizes one objective, with a small weight on the others. That weight is only small in the
right units, which are the ranges between the ends; so the two are found in turn. Until the ranges
are roughly known, the others get no weight at all.
"""

import numpy as np

from jaxmoo.front.thinning import extent
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.local import iterates, pool, waves
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.solutions import Solutions
from jaxmoo.methods.local.state import State
from jaxmoo.methods.local.subproblems import TIE_BREAK, TOLERANCE, Subproblems, put, take
from jaxmoo.methods.local.waves import Requests

_SETTLED = 5.0  # the factor within which a range must repeat itself
_RESOLVED = 1e-4  # of its unit, under which a range may be an error of the subproblems
_LARGEST_SHRINKING = 1e-6  # of a unit in one wave
_ROUNDING = 1e-11  # of an objective's size, or of a variable's range
_FLAT = 1e-3  # of its unit, under which an objective does not vary along the front
# As shares of its range: the unit in which an objective is minimized at last, or its own size if
# that is less, but no less than the second; and the size under which it is taken for zero.
_END_UNIT, _SMALLEST_END_UNIT, _ZERO = 1e-3, 1e-8, 1e-11
_FINER = 0.1  # a unit must fall to this share for another wave to be worth while
# A start's distance from its solution. With more, the barrier would outweigh the other objectives,
# and pull them out of their valley.
_NEARBY = 0.1 * TIE_BREAK


def corners(m: int) -> np.ndarray:
    """Return the aims whose solutions span the front: ``i`` for objective ``i`` alone.

    Beyond two objectives, ``m + i`` stands for the sum of all but ``i``: the ends alone may all be
    good in one objective, and then tell nothing of its range.
    """
    return np.arange(m if m <= 2 else 2 * m)


def subproblems(state: State, aims: np.ndarray, own_units: np.ndarray) -> Subproblems:
    """Minimize each aim's objectives in ``own_units``, and break ties by the others."""
    identity = np.eye(len(own_units))
    is_own = np.vstack([identity, 1 - identity])[aims]
    ones = np.ones((len(aims), 1))
    tie_break = state.has_units * TIE_BREAK * (1 - is_own) / state.units
    return Subproblems((is_own / own_units)[:, None], 0 * ones, ones, tie_break)


def from_starts(model: Model, state: State, starts: np.ndarray) -> tuple[np.ndarray, Requests]:
    """Aim at every corner from each of the ``starts``."""
    each = corners(len(state.units))
    aims = np.tile(each, len(starts))
    return aims, Requests(
        subproblems=subproblems(state, aims, state.units),
        tolerance=np.full(len(aims), TOLERANCE),
        guesses=iterates.without_multipliers(model, np.repeat(starts, len(each), axis=0)),
        distance=np.full(len(aims), waves.FROM_NOWHERE),
    )


def from_known(
    task: Task, model: Model, search: Search, aims: np.ndarray, own_units: np.ndarray
) -> tuple[np.ndarray, Requests]:
    """Solve for the given aims, each from its best known point."""
    state, known = search.state, pool.known(task, search)
    batch = subproblems(state, aims, own_units)
    rows = waves.best_known(batch, known.f)[0]
    guesses = iterates.without_multipliers(model, known.values[rows])
    if state.solved is not None:  # the solutions come first among the known points
        warm = np.flatnonzero(rows < len(state.solved.f))
        guesses = put(guesses, warm, take(state.solved.guess, rows[warm]))
    distance = np.where(np.isfinite(known.f[rows, 0]), _NEARBY, waves.FROM_NOWHERE)
    return aims, Requests(batch, np.full(len(aims), TOLERANCE), guesses, distance)


def rescale(task: Task, search: Search) -> tuple[State, bool]:
    """Take the ranges between the corners as units, and tell whether they have settled."""
    state: State = search.state
    assert state.solved is not None
    m, known = len(state.units), pool.known(task, search)
    batch = subproblems(state, corners(m), state.units)
    ends = pool.archive(state).take(waves.best_known(batch, known.f)[0])
    if not state.n_rays:  # the other solutions were found in the wrong units
        rows = np.unique(waves.best_known(batch, state.solved.f)[0])
        state = state._replace(solved=take(state.solved, rows))
    span, size = extent(ends.f)[1], np.abs(ends.f).max(axis=0)
    do_coincide = np.ptp(ends.u, axis=0) <= _ROUNDING * np.abs(ends.u[0])
    if state.has_units and m > 1 and do_coincide.all():  # or the tie-break outweighs an objective
        return state._replace(has_units=False), state.has_been_pure
    # Without a range, only its size can stand in.
    is_constant = (span <= _ROUNDING * size) | do_coincide.all()
    stand_in = np.where(size > 0, np.minimum(size, state.units), state.units)
    units = np.maximum(np.where(is_constant, stand_in, span), _LARGEST_SHRINKING * state.units)
    ratios = units / state.units
    has_settled = state.has_units and np.all(np.abs(np.log(ratios)) < np.log(_SETTLED))
    return state._replace(
        units=units,
        has_units=bool(np.all(ratios > _RESOLVED)),
        has_been_pure=state.has_been_pure or not state.has_units,
    ), bool(has_settled)


def is_flat(state: State) -> np.ndarray:
    """Tell for each objective whether it is the same at every known point."""
    return extent(pool.archive(state).f)[1] < _FLAT * state.units


def is_one_point(state: State) -> bool:
    """Tell whether the objectives do not conflict: at most one of them varies at all."""
    return bool(np.sum(~is_flat(state)) <= 1)


def learn(state: State, aims: np.ndarray, ended: Solutions, is_kept: np.ndarray) -> State:
    """Take note of how low each objective has come in a wave of corners or ends."""
    rows, end_values = is_kept & (aims < len(state.units)), state.end_values.copy()
    np.minimum.at(end_values, aims[rows], ended.f[rows, aims[rows]])
    return state._replace(end_values=end_values, has_stalled=not ended.is_solved.any())


def finer_units(state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return the objectives that are worth minimizing again, and the unit for each of all."""
    size = np.abs(pool.archive(state).f.min(axis=0)) / state.units
    share = np.where(size < _ZERO, _END_UNIT, np.clip(size, _SMALLEST_END_UNIT, _END_UNIT))
    units = share * state.units
    return np.flatnonzero(units < _FINER * state.end_units), units


def best_rows(state: State) -> np.ndarray:
    """Return the solved point that is best in each objective that varies, without repeats."""
    assert state.solved is not None
    return np.unique(state.solved.f.argmin(axis=0)[~is_flat(state)])


def unsettled(state: State) -> np.ndarray:
    """Mark the objectives whose best point is no solution, and clearly better than any."""
    if state.solved is None:
        return np.ones(len(state.units), bool)
    best = state.solved.f.min(axis=0)
    lead = np.where(
        state.solved.is_solved[state.solved.f.argmin(axis=0)], 0, state.end_values - best
    )
    return np.isinf(state.end_values) | (lead > _END_UNIT * np.abs(best) + _ZERO * state.units)


def overtaken(state: State) -> np.ndarray:
    """Return the objectives whose best known point came from another subproblem than their own."""
    best = pool.archive(state).f.min(axis=0)
    return np.flatnonzero(best < state.end_values - _END_UNIT * state.units)
