"""What a round teaches: whether the phase has converged, and how to set the next round."""

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import nearest
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.smc.programs import Frame
from jaxmoo.methods.smc.rounds import COLD, FROZEN, Outcome
from jaxmoo.methods.smc.state import Phase, State

# A phase has converged when for several rounds in a row the particles' mean gain, as a share of
# the front's range, is below its threshold.
_RULES = ((1e-3, 2), (1e-4, 3), (3e-5, 1), (1e-7, 3))
# On a surface the points lie farther apart, and a round has more scouts.
_SURFACE_RULES = ((3e-3, 2), (1e-4, 2), (6e-5, 1), (1e-7, 3))
_FULL_ROUND = (8, 24)  # sweeps, for a front and for an optimum
_FIRST_PENALTY = 0.3


def has_converged(state: State) -> bool:
    if state.sizes.is_combinatorial and state.phase == Phase.EXPLORE:
        return state.tuning.inverse_temperature > FROZEN
    # A short round is often quiet by chance, so several of them count as one.
    is_optimum = state.aims is not None or state.particles.f.shape[1] == 1
    repeats = -(-_FULL_ROUND[is_optimum] // (state.sizes.n_sweeps * state.sizes.n_stages))
    return state.quiet_rounds >= _rule(state)[1] * repeats


def _rule(state: State) -> tuple[float, int]:
    is_surface = state.particles.f.shape[1] == 3 and not state.sizes.is_scarce
    return (_SURFACE_RULES if is_surface else _RULES)[state.phase]


def learn(
    task: Task, earlier: Points, search: Search, state: State, outcome: Outcome, gradient: bool
) -> State:
    """Take in a round, which turned the archive ``earlier`` into that of ``search``."""
    gain, threshold = _gain(task, search, state, outcome.particles), _rule(state)[0]
    is_quiet = gain < threshold and not state.frame.relaxation
    if is_quiet and state.sizes.is_combinatorial:
        is_quiet = np.array_equal(np.sort(earlier.f, axis=0), np.sort(search.archive.f, axis=0))
    is_spreading = state.phase == Phase.SPREAD
    is_new = is_spreading and _broke_ground(state, outcome, search.archive)
    is_quiet = is_quiet and not is_new
    quiet_rounds = (state.quiet_rounds + (not gradient)) * is_quiet
    if not gradient:
        state = state._replace(gain=gain)
    elif (is_new and not state.sizes.is_scarce) or gain > max(2 * state.gain, threshold):
        state = state._replace(gradient_due=state.round + 2, gradient_pause=2)
    else:
        pause = 2 * state.gradient_pause
        state = state._replace(gradient_due=state.round + pause, gradient_pause=pause)
    return state._replace(
        particles=outcome.particles,
        tuning=outcome.tuning,
        frame=_constraint_terms(search, state, outcome),
        round=state.round + 1,
        quiet_rounds=quiet_rounds,
    )


def _constraint_terms(search: Search, state: State, outcome: Outcome) -> Frame:
    """Tighten the constraints as the temperature falls; they hold exactly from then on.

    A flip cannot slide along a constraint. So once a combinatorial search knows a feasible point,
    it crosses them freely under penalties that keep about half of its particles inside.
    """
    frame, c = state.frame, outcome.particles.c
    is_exploring = state.phase == Phase.EXPLORE and len(search.archive.f)
    if frame.penalties is not None and is_exploring:
        misses = np.where(search.tolerance > 0, np.abs(c), c) > search.tolerance
        blame = misses.mean(axis=0)
        wanted = 0.5 * max(blame.max(), 1e-3) / max(misses.any(axis=1).mean(), 1e-3)
        penalties = np.where(frame.penalties > 0, frame.penalties, _FIRST_PENALTY)
        factor = 2 ** np.clip(0.5 * (blame / wanted - 1), -0.5, 0.5)
        return frame._replace(relaxation=np.inf, penalties=penalties * factor)
    beta = outcome.tuning.inverse_temperature
    relaxation = frame.relaxation * min(state.tuning.inverse_temperature / beta, 1) ** 0.7
    return frame._replace(relaxation=0 if beta >= COLD / 10 else relaxation)


def _gain(task: Task, search: Search, state: State, after: Points) -> float:
    """Return how far the particles came down in energy and in violation, on average."""
    before = state.particles
    with np.errstate(invalid="ignore", over="ignore"):
        repaired = search.violation(task, before) - search.violation(task, after)
        if state.aims:
            change = np.max(np.abs(before.f - after.f) / state.frame.scale, axis=1)
            change = np.median(change, keepdims=True)
        else:
            old, new = state.layout.energy(state.frame, np.stack([before.f, after.f]))
            change = np.abs(old - new)
            if state.phase == Phase.SPREAD:
                # Sliding along the front to a new aim is no gain; a step in all objectives is.
                change = np.maximum(np.min((before.f - after.f) / state.frame.scale, axis=1), 0)
                extremes = state.layout.anchors[:, 0] < 0
                change[extremes] = (old - new)[extremes] * len(change) / max(10, extremes.sum())
        return float(sum(np.minimum(np.fmax(a, 0), 1).sum() / len(a) for a in (change, repaired)))


def _broke_ground(state: State, outcome: Outcome, archive: Points) -> bool:
    """Tell whether a round put a point into the archive far from where the particles began."""
    frame, (n, m), (after, offered) = state.frame, state.particles.f.shape, outcome[:2]
    kept = after.f[np.isin(after.f.sum(axis=1), archive.f[-len(offered.f) :].sum(axis=1))]
    old, new = ((f - frame.ideal_point) / frame.scale for f in (state.particles.f, kept))
    distance = np.linalg.norm(new - old[nearest(new, old)[:, 0]], axis=1)
    return bool(np.any(distance > 2.5 * n ** (-1 / max(m - 1, 1))))
