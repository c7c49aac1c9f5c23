"""The phases of the engine, and when each ends."""

import math
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import extent, spans
from jaxmoo.methods import ends, optimum, standstill
from jaxmoo.methods.base import Method, Search, Task, Verdict, start_search
from jaxmoo.methods.choice import front_rows
from jaxmoo.methods.sampling.particles import ParticleSampler
from jaxmoo.methods.smc import aiming, islands, learning, programs, rounds, selection, walls
from jaxmoo.methods.smc.programs import Aims, Frame
from jaxmoo.methods.smc.rounds import COLD, GRADIENT_STEPS, Tuning
from jaxmoo.methods.smc.sizing import Sizes, check_gradient_memory, check_memory, plan_sizes
from jaxmoo.methods.smc.state import Phase, State
from jaxmoo.model.checks import true_or_false

_SHARE_BEFORE_OPTIMIZE = 0.5  # of the budget
_NEARLY_SPENT = 0.95  # of the budget
_REHEATED = 400.0  # the inverse temperature at which the optimizing begins


@dataclass(frozen=True, kw_only=True)
class SMC(ParticleSampler, Method):
    """Tempered sequential Monte Carlo, the default method of ``solve`` and of ``sample``.

    ``n_particles`` overrides the population that is chosen from the problem and the budget.
    In ``solve``, ``Continuation`` finishes a front that is not stationary, and a problem that is
    proved convex goes to it at once unless ``n_particles`` is given. ``gradients=False`` leaves out
    the gradient moves and that finish.

    In ``sample`` it is exact. ``n_particles`` is then the size of each group, and the keywords
    ``move``, ``n_moves``, ``resampling`` and ``effective_share`` apply; ``solve`` refuses them.

    >>> import jaxmoo as jm
    >>> jm.solve(jm.problems.zdt1(), SMC(gradients=False)).n_gradients
    0
    """

    n_particles: int | None = None
    gradients: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        true_or_false("gradients", self.gradients)

    def init(self, task: Task) -> Search:
        self.refuse_sampling_settings()
        problem, sizes = task.problem, plan_sizes(task, self.n_particles)
        first = _first_points(task, sizes)
        search = start_search(task, first)
        particles = first.take(task.random(0).permutation(len(first.u))[: sizes.n_particles])
        violation = search.violation(task, particles)
        valid = violation[np.isfinite(violation)]
        m = problem.n_objectives
        relaxation = np.quantile(valid, 0.25) if len(valid) else 0
        frame = Frame(
            np.zeros(m), np.ones(m), 1e-3, search.tolerance, search.constraint_scale, relaxation
        )
        if sizes.is_combinatorial and len(search.tolerance):
            frame = frame._replace(penalties=0 * search.tolerance)
        frame, layout = frame._replace(walls=walls.affine_walls(problem)), islands.layout(m, sizes)
        secants = walls.first_secants(problem, first, len(particles.u))
        tuning = Tuning(sizes.style.hot, rounds.base_shares(task, sizes), 0.01, secants)
        # With many variables, moves of a few coordinates at a time are too slow from the start.
        state = State(
            sizes, particles, layout, frame, tuning, gradient_due=2 + 200 // problem.space.size
        )
        if self._can_descend(task, state):
            check_gradient_memory(problem)
        return search._replace(state=state)

    def step(self, task: Task, search: Search) -> Search:
        after, budget = self._round(task, search), search.state.sizes.budget
        return ends.after_step(task, search, after, budget, only_tails=True)

    def _round(self, task: Task, search: Search) -> Search:
        random = task.random(search.state.round + 1)
        state = _reaim(task, search, random)
        n, remaining = len(state.particles.u), state.sizes.budget - search.n_evaluations
        if remaining < n * state.sizes.n_sweeps:
            return search._replace(progress=1.0)
        aims = state.aims or state.layout.aims(state.frame)
        uses_gradient = state.round >= state.gradient_due and self._can_descend(task, state)
        if uses_gradient:
            n_steps = min(GRADIENT_STEPS, remaining // n, state.sizes.budget // (12 * n))
            outcome = rounds.gradient_round(
                task, state.frame, aims, state.particles, state.tuning, n_steps, random
            )
        else:
            outcome = rounds.anneal_round(
                task, state.sizes, state.frame, aims, state.particles, state.tuning,
                state.layout.neighbours, _manners(task, state), remaining, random,
            )  # fmt: skip
        earlier = search.archive
        search = search.keep(task, outcome.offered)._replace(
            n_evaluations=search.n_evaluations + outcome.n_evaluations,
            n_gradients=search.n_gradients + outcome.n_evaluations * uses_gradient,
            n_invalid=search.n_invalid + int(outcome.n_invalid),
        )
        state = learning.learn(task, earlier, search, state, outcome, uses_gradient)
        return _next_phase(task, search._replace(state=state), random)

    def _can_descend(self, task: Task, state: State) -> bool:
        has_room = state.sizes.budget >= 120 * len(state.particles.u)
        is_continuous = not task.problem.space.levels.all()
        return self.gradients and has_room and is_continuous and task.problem.differentiable

    def candidates(self, task: Task, search: Search) -> Points:
        return search.archive.join(search.feasible(task, search.state.particles))

    def estimates(self, task: Task, search: Search) -> tuple[np.ndarray, np.ndarray]:
        state = search.state
        return state.frame[:2] if state.aims else super().estimates(task, search)

    def select(self, task: Task, search: Search) -> np.ndarray:
        return front_rows(task, search.archive.f, partial(selection.select, task, search.state))

    def verdict(self, task: Task, search: Search) -> Verdict:
        state: State = search.state
        if _n_whole(task, state.sizes):
            return Verdict(True, "every point of the space was evaluated")
        # The last rounds of a budget are cut short, and so are quiet for no good reason.
        has_room = search.n_evaluations < _NEARLY_SPENT * state.sizes.budget
        if state.phase == Phase.DONE and not state.was_hurried and has_room:
            return Verdict(True, "the particles stopped gaining")
        return standstill.verdict(task, self, search, standstill.more_than(state.sizes.budget))


def _n_whole(task: Task, sizes: Sizes) -> int:
    """Return the size of a discrete space that is small enough to evaluate whole, or else 0."""
    levels = task.problem.space.levels
    count = math.prod(levels.tolist()) if np.sum(levels > 1) < 64 else 0
    fits_budget = len(task.initial) + sizes.n_particles + 4 * count <= sizes.budget
    return count if fits_budget else 0


def _first_points(task: Task, sizes: Sizes) -> Points:
    """Evaluate all given points, and random ones up to a whole number of populations.

    A discrete space that is small beside the budget is evaluated whole.
    """
    space, n, given = task.problem.space, sizes.n_particles, len(task.initial)
    task.check_budget(sizes.budget)
    count = _n_whole(task, sizes)
    total = min(n * ((given + count) // n + 1), sizes.budget)
    uniforms = task.random(0).random((total - given, space.size))
    if count:
        strides = np.cumprod([1, *space.levels[:-1]])
        digits = np.arange(count)[:, None] // strides % space.levels
        uniforms[:count] = (digits + 0.5) / space.levels
    u = np.concatenate([task.initial, space.scatter(uniforms)]).astype(task.dtype)
    y = [programs.evaluate(task.problem, u[start : start + n]) for start in range(0, total, n)]
    return rounds.as_points(task, u, np.concatenate(y))


def _manners(task: Task, state: State) -> tuple[np.ndarray, np.ndarray]:
    """Return for each particle the size of its pool of partners, and whether it may clip."""
    if state.phase == Phase.EXPLORE:
        return islands.manners(state.sizes)
    n = len(state.particles.u)
    return np.full(n, _group_size(task, state.sizes) if state.aims else n), np.full(n, True)


def _group_size(task: Task, sizes: Sizes) -> int:
    return max(sizes.n_particles // task.n_rows, 8)


def _reaim(task: Task, search: Search, random: np.random.Generator) -> State:
    """Update the normalization and, while spreading, the aims."""
    state: State = search.state
    if state.phase == Phase.EXPLORE:
        violation = search.violation(task, state.particles)
        if np.isinf(violation).all():
            return state
        f = state.particles.f
        if violation.any():
            f = f[violation <= np.median(violation[np.isfinite(violation)])]
        if len(search.archive.f):
            f = np.vstack([f, extent(search.archive.f)[0]])
        share = min(state.sizes.style.lean_until / state.tuning.inverse_temperature, 1)
        return state._replace(
            frame=islands.look_ahead(state.sizes, state.frame, state.lowest, f),
            layout=islands.lean(state.layout, share),
            lowest=extent(f)[0],
        )
    if state.phase == Phase.SPREAD:
        front = aiming.in_focus(task, search.archive)
        frame = aiming.fit(state.frame, front.f)
        layout, particles = aiming.at_gaps(frame, front, len(state.particles.u), random)
        tuning = state.tuning._replace(inverse_temperature=COLD)
        return state._replace(frame=frame, layout=layout, particles=particles, tuning=tuning)
    if state.phase == Phase.FINISH and state.layout.headings.any():
        frame, layout = aiming.refit(state.frame, state.layout, state.particles.f, search.archive)
        return state._replace(frame=frame, layout=layout)
    return state


def _next_phase(task: Task, search: Search, random: np.random.Generator) -> Search:
    """End a phase on convergence, or once the budget is spent up to its share."""
    state: State = search.state
    shares = state.sizes.style.shares
    spent = search.n_evaluations / state.sizes.budget
    share = (*shares, 1, 1)[state.phase]
    if task.scalarization is not None and state.phase < Phase.OPTIMIZE:
        share *= _SHARE_BEFORE_OPTIMIZE
    has_converged = learning.has_converged(state)
    if (has_converged or spent >= share) and len(search.archive.f):
        # Exploring decides which front is found, and the later phases whether it is reached.
        was_hurried = state.was_hurried or (state.phase > Phase.EXPLORE and not has_converged)
        state = _begin(task, search, random)._replace(quiet_rounds=0, was_hurried=was_hurried)
    floor = (0, *shares, shares[1], 1)[state.phase]
    return search._replace(state=state, progress=max(floor, min(spent, 0.99)))


def _begin(task: Task, search: Search, random: np.random.Generator) -> State:
    """Set up the phase that follows the present one."""
    state: State = search.state
    n = len(state.particles.u)
    if state.phase == Phase.EXPLORE:
        frame = state.frame._replace(relaxation=0, tie_break=state.sizes.style.tie_break)
        if frame.penalties is not None:
            frame = frame._replace(penalties=0 * frame.penalties)
        return state._replace(phase=Phase.SPREAD, frame=frame)
    if state.phase >= Phase.FINISH:
        return state._replace(phase=Phase.DONE)
    front = aiming.in_focus(task, search.archive)
    state = state._replace(frame=aiming.fit(state.frame, front.f))
    if task.scalarization is not None:
        return _begin_optimizing(task, search._replace(state=state), random)
    with_lattice = aiming.suits_lattice(task, front.f) and 2 * task.n_points <= min(n, len(front.f))
    layout, particles = aiming.at_targets(
        state.frame, front, n, min(task.n_points, n), with_lattice
    )
    return state._replace(
        phase=Phase.FINISH, layout=layout, particles=particles, gradient_due=state.round
    )


def _begin_optimizing(task: Task, search: Search, random: np.random.Generator) -> State:
    """Start each scalarization's group at its best point so far, and at others on the front."""
    assert task.scalarization is not None
    state, archive = search.state, search.archive
    n_groups, size = task.n_rows, _group_size(task, state.sizes)
    check_memory(n_groups * size, archive.u.shape[1], task, "the number of scalarizations")
    scalarization = task.scalarization.with_estimates(*state.frame[:2])
    value, excess = optimum.scores(scalarization, archive.f, task.archive_capacity)
    rows = random.integers(len(archive.f), size=(n_groups, size))
    rows[:, :: min(size, 32)] = optimum.best_rows(value, excess, archive.f)[:, None]
    turns = np.arange(n_groups * size) % len(state.particles.u)
    secants = jax.tree.map(lambda a: a[turns], state.tuning.secants)
    unit = np.repeat(spans(np.where(np.isfinite(value), value, 0).T), size)
    return state._replace(
        phase=Phase.OPTIMIZE,
        particles=archive.take(rows.ravel()),
        layout=state.layout._replace(neighbours=aiming.groups(n_groups, size)),
        frame=state.frame._replace(tie_break=1e-6),
        tuning=state.tuning._replace(
            inverse_temperature=_REHEATED, learning_rate=0.003, secants=secants
        ),
        aims=Aims(aiming.repeat(scalarization, scalarization.batch_shape, size), unit),
        gradient_due=state.round + 1,
        gradient_pause=1,
    )
