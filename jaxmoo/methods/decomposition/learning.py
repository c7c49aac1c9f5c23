"""What a round teaches: whether its phase is over, and how to set the next round."""

import numpy as np

from jaxmoo.methods.decomposition.elites import News
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.methods.decomposition.rays import Rays
from jaxmoo.methods.decomposition.sizes import Plan
from jaxmoo.methods.decomposition.state import (
    DONE,
    EXPLORE,
    FINISH,
    GRADIENT_MOVES,
    IDLE,
    KERNEL_MOVES,
    SPREAD,
    Control,
    Moved,
    Population,
)
from jaxmoo.methods.decomposition.styles import COLD, FROZEN
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.branching import when
from jaxmoo_kernels.jit import straight_line
from jaxmoo_kernels.moves import take
from jaxmoo_kernels.objectives import greatest, least

# By phase: it has converged when the particles' mean gain, as a share of the front's range, is
# below the threshold for so many rounds in a row. With three objectives the points lie farther
# apart, and a round has more scouts.
_THRESHOLDS, _QUIET_ROUNDS = (1e-3, 1e-4, 3e-5, 1e-7), (2, 3, 1, 3)
_SURFACE_THRESHOLDS, _SURFACE_QUIET_ROUNDS = (3e-3, 1e-4, 6e-5, 1e-7), (2, 2, 1, 3)
# If the spreading ends on a gain under this, the front stands still. The particles of the finish
# then gain only by sliding along it to their targets, which need be met so much less exactly.
_SETTLED_GAIN, _SLIDING_FACTOR = 1e-5, 7
_NEW_GROUND = 2.5  # in spacings of the particles: a new elite so far out keeps the spreading alive
_FEWEST_EXTREMES = 10  # over which their gain is averaged
_SHARE_BEFORE_OPTIMA = 0.5  # of the budget, for the front that given scalarizations start from
SHORTEST_PAUSE = 2  # rounds from one gradient round to the next
_GRADIENT_ADVANTAGE = 2  # over the kernel's gain, which earns the shortest pause
_FIRST_PENALTY = 0.3
_INSIDE_SHARE = 0.5  # of the particles, which the penalties keep feasible
_RELAXATION_POWER = 0.7  # it shrinks as this power of the temperature
_STRICT = COLD / 10  # the inverse temperature from which constraints hold exactly


def learn(
    plan: Plan,
    before: Population,
    moved: Moved,
    news: News,
    repaired: Array,
    is_found: Array,
) -> Population:
    """Take in a round, in which each particle's violation fell by ``repaired``."""
    xp = before.frame.namespace
    old, n, m = before.control, len(repaired), before.frame.n_objectives
    is_surface = m == 3 and not plan.style.is_scarce
    threshold = _by_phase(old, _SURFACE_THRESHOLDS if is_surface else _THRESHOLDS)
    threshold *= xp.where(old.is_settled & (old.phase == FINISH), _SLIDING_FACTOR, 1)
    gain = _mean_share(_descents(before, moved.particles.y)) + _mean_share(repaired)
    spacing = n ** (-1 / max(m - 1, 1))
    broke_ground = when(
        old.phase == SPREAD, lambda _: news.squared_leap() > (_NEW_GROUND * spacing) ** 2, np.False_
    )
    is_quiet = (gain < threshold) & (before.frame.relaxation == 0) & ~broke_ground
    if plan.style.is_combinatorial:
        is_quiet &= ~news.has_gained()

    by_kernel, by_gradient = old.next_moves == KERNEL_MOVES, old.next_moves == GRADIENT_MOVES
    has_helped = gain > xp.maximum(_GRADIENT_ADVANTAGE * old.gain, threshold)
    if not plan.style.is_scarce:
        has_helped |= broke_ground
    pause = xp.where(has_helped, SHORTEST_PAUSE, 2 * old.gradient_pause)
    control = old._replace(
        round=old.round + 1,
        spent=old.spent + (moved.counts.n_evaluations + n - 1) // n,
        quiet_rounds=xp.where(is_quiet, old.quiet_rounds + by_kernel, 0),
        is_settled=xp.where(old.phase == SPREAD, is_quiet & (gain < _SETTLED_GAIN), old.is_settled),
        inverse_temperature=moved.inverse_temperature,
        gain=xp.where(by_kernel, gain, old.gain),
        gradient_due=xp.where(by_gradient, old.round + pause, old.gradient_due),
        gradient_pause=xp.where(by_gradient, pause, old.gradient_pause),
        learning_rate=moved.learning_rate,
    )
    frame = _tightened(before, moved, is_found)
    needed = _by_phase(old, _SURFACE_QUIET_ROUNDS if is_surface else _QUIET_ROUNDS)
    control = with_next_moves(_next_phase(plan, control, needed, is_found))
    return before._replace(particles=moved.particles, frame=frame, control=control)


def _by_phase(control: Control, table: tuple[float, ...]) -> Array:
    """Return the table's entry for the present phase, and 0 once all are done."""
    return take(np.array([*table, 0], np.float32), control.phase)


def _mean_share(changes: Array) -> Array:
    """Average changes that count from 0 to 1 each; a NaN counts as 0."""
    xp = changes.__array_namespace__()
    return xp.minimum(xp.fmax(changes, 0), 1).sum() / changes.size


@straight_line
def _descents(before: Population, y: Array) -> Array:
    """Return how far each particle has come down in a round that ended at outputs ``y``."""
    particles, aims, _, frame, control = before
    xp = frame.namespace
    z = frame.normalize(xp.stack([particles.y, y]))  # before and after
    steps = z[0] - z[1]
    if not isinstance(aims, Rays):  # a scalarization's value has no known unit
        return xp.sort(greatest(xp.abs(steps)))[len(y) // 2]
    energies = greatest(aims.terms_at(frame, z))
    fall = energies[0] - energies[1]
    # Sliding along the front to a new aim is no gain; a step in all objectives is.
    weight = len(y) / xp.maximum(aims.is_extreme.sum(dtype=np.int32), _FEWEST_EXTREMES)
    spreading = xp.where(aims.is_extreme, weight * fall, least(steps))
    return xp.where(control.phase == SPREAD, spreading, xp.abs(fall))


@straight_line
def _tightened(before: Population, moved: Moved, is_found: Array) -> Frame:
    """Tighten the constraints as the temperature falls; they hold exactly from then on.

    A flip cannot slide along a constraint. So once a combinatorial search knows a feasible point,
    it crosses them freely under penalties that keep about half of its particles inside.
    """
    xp, frame, beta = before.frame.namespace, before.frame, moved.inverse_temperature
    if not frame.tolerance.size:
        return frame
    cooling = xp.minimum(before.control.inverse_temperature / beta, 1)
    relaxation = xp.where(beta >= _STRICT, 0, frame.relaxation * cooling**_RELAXATION_POWER)
    if frame.penalties is None:
        return frame._replace(relaxation=relaxation)

    c = moved.particles.y[:, frame.n_objectives :]
    misses = xp.where(frame.tolerance > 0, xp.abs(c), c) > frame.tolerance
    blame, outside = misses.mean(axis=0), misses.any(axis=1).mean()
    wanted = _INSIDE_SHARE * xp.maximum(blame.max(), 1e-3) / xp.maximum(outside, 1e-3)
    factor = 2 ** xp.clip(0.5 * (blame / wanted - 1), -0.5, 0.5)
    penalties = factor * xp.where(frame.penalties > 0, frame.penalties, _FIRST_PENALTY)
    is_crossing = (before.control.phase == EXPLORE) & is_found
    return frame._replace(
        relaxation=xp.where(is_crossing, np.inf, relaxation),
        penalties=xp.where(is_crossing, penalties, frame.penalties),
    )


@straight_line
def _next_phase(plan: Plan, control: Control, needed: Array, is_found: Array) -> Control:
    """End a phase after ``needed`` quiet rounds, or once the budget is spent up to its share."""
    xp, style, phase = control.phase.__array_namespace__(), plan.style, control.phase
    has_converged = control.quiet_rounds >= needed * control.patience
    if style.is_combinatorial:
        is_frozen = control.inverse_temperature > FROZEN
        has_converged = xp.where(phase == EXPLORE, is_frozen, has_converged)
    factor = _SHARE_BEFORE_OPTIMA if plan.precedes_optima else 1
    shares = (factor * style.exploring_share, factor * style.spreading_share, 1, 1)
    is_late = control.spent >= _by_phase(control, shares) * control.budget
    ends = (has_converged | is_late) & is_found

    after_spreading = DONE if plan.precedes_optima else FINISH
    following = xp.where(phase == EXPLORE, SPREAD, xp.where(phase == SPREAD, after_spreading, DONE))
    return control._replace(
        phase=xp.where(ends, following, phase),
        quiet_rounds=xp.where(ends, 0, control.quiet_rounds),
        # Exploring decides which front is found, and the later phases whether it is reached.
        was_hurried=control.was_hurried | (ends & (phase > EXPLORE) & ~has_converged),
        gradient_due=xp.where(ends & (following == FINISH), control.round, control.gradient_due),
    )


def with_next_moves(control: Control) -> Control:
    """Decide what the next round does."""
    xp = control.phase.__array_namespace__()
    is_over = (control.phase == DONE) | (control.remaining < control.least_round)
    is_due = control.uses_gradients & (control.round >= control.gradient_due)
    moves = xp.where(is_due, GRADIENT_MOVES, KERNEL_MOVES)
    return control._replace(next_moves=xp.where(is_over, IDLE, moves))


def back_in_finish(control: Control) -> Control:
    """Take up the last phase again, on the host, with its full threshold."""
    control = control._replace(phase=np.int32(FINISH), is_settled=np.False_)
    return control._replace(next_moves=np.int32(with_next_moves(control).next_moves))
