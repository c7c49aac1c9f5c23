"""The front loop as pure functions: ``start`` and ``step``.

A step moves the particles by a compiled program, and then reflects on them: it keeps the best
points, tests for convergence and aims the next round. A traced step is one program with no part on
the host. Outside of ``jit`` it reflects in NumPy, by the same code.
"""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.base import Task
from jaxmoo.methods.compiled import program
from jaxmoo.methods.decomposition import aiming, elites, islands, learning
from jaxmoo.methods.decomposition.frame import Frame
from jaxmoo.methods.decomposition.gradients import gradient_moves
from jaxmoo.methods.decomposition.kernel import Kernel
from jaxmoo.methods.decomposition.rays import Rays
from jaxmoo.methods.decomposition.sizes import Plan, Sizes, n_elites, plan_of
from jaxmoo.methods.decomposition.state import (
    DONE,
    EXPLORE,
    FINISH,
    GRADIENT_MOVES,
    IDLE,
    KERNEL_MOVES,
    SPREAD,
    Control,
    Counts,
    Elites,
    Memory,
    Moved,
    Population,
    Report,
    State,
)
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels.annealing import Particles, padded
from jaxmoo_kernels.branching import typed_like, when
from jaxmoo_kernels.jit import is_on_host

T = TypeVar("T")

_EXPLORING_TIE_BREAK = 1e-3
_RELAXED_SHARE = 0.25  # of the first particles, which count as feasible while it is hot
_FIRST_LEARNING_RATE = 0.01
# With many variables, moves of a few coordinates at a time are too slow from the start. So the
# first gradient round comes after this number over that of the variables, and the shortest pause.
_GRADIENT_DELAY = 200
# A short round is often quiet by chance, so rounds count as one until they have so many sweeps.
_FULL_ROUND, _FULL_ROUND_FOR_OPTIMA = 8, 24
_NEARLY_SPENT = 0.95  # of the budget
_MOST_SWEEPS = 2**30  # in a budget, so that int32 can count them


class Loop(NamedTuple):
    """The static part of a run."""

    kernel: Kernel
    plan: Plan
    uses_gradients: bool
    is_unrolled: bool


class Start(NamedTuple):
    """What a run begins with; NumPy's arrays, or traced ones."""

    seed: Array  # one uint32
    particles: Particles
    known: Particles  # feasible, non-dominated points in random order; at most ``n_elites``
    tolerance: Array  # of each constraint
    constraint_scale: Array
    n_evaluations: int


def loop_of(task: Task, sizes: Sizes, kernel: Kernel) -> Loop:
    return Loop(kernel, plan_of(task, sizes), sizes.uses_gradients, sizes.is_unrolled)


def in_sweeps(budget: int, n_evaluations: int, n_particles: int) -> tuple[np.int32, np.int32]:
    """Return the sweeps in a budget, and how many of them count as spent."""
    total = min(budget // n_particles, _MOST_SWEEPS)
    remaining = min((budget - n_evaluations) // n_particles, total)
    return np.int32(total), np.int32(total - remaining)


def patience_of(sizes: Sizes, seeks_optima: bool) -> np.int32:
    full_round = _FULL_ROUND_FOR_OPTIMA if seeks_optima else _FULL_ROUND
    return np.int32(-(-full_round // (sizes.n_sweeps * sizes.n_stages)))


def has_converged(control: Control) -> Array:
    """Tell whether the last phase has ended by its test, and so has the one before it."""
    # The last rounds of a budget are cut short, and so are quiet for no good reason.
    has_room = control.spent < _NEARLY_SPENT * control.budget
    return (control.phase == DONE) & ~control.was_hurried & has_room


def start(task: Task, sizes: Sizes, kernel: Kernel[Memory], first: Start) -> State[Memory]:
    """Return the state before the first round."""
    problem, dtype, m = task.problem, task.dtype, task.problem.n_objectives
    aims, mating = islands.first_aims(m, sizes.n_particles, sizes.n_islands, sizes.style)
    aims = Rays(*(a if a.dtype == bool else a.astype(dtype) for a in aims))
    frame, control = (
        _first_frame(task, sizes, kernel, first),
        _first_control(task, sizes, kernel, first),
    )
    population = Population(first.particles, aims, mating, frame, control)
    capacity = n_elites(task, sizes)
    known = Elites(
        padded(first.known, capacity), np.int32(len(first.known.u)), np.zeros(capacity, bool)
    )
    focus = None if task.focus is None else task.focus.points.astype(dtype)
    population, known = _take_in(plan_of(task, sizes), population, known)
    return State(population, known, focus, kernel.first_memory(problem, first.particles))


@np.errstate(all="ignore")
def _take_in(plan: Plan, population: Population, known: Elites) -> tuple[Population, Elites]:
    """Offer the first particles to the elites, and aim the first round."""
    population, known = _of_one_kind((population, known))
    frame, particles = population.frame, population.particles
    violation = frame.violation(particles.y, plan.n_inequalities)
    merged, _ = elites.merge(frame, known, particles, violation == 0, len(violation), False)
    aimed = aiming.for_exploring(plan, population, merged, violation)
    aimed = aimed._replace(control=learning.with_next_moves(aimed.control))
    return typed_like((population, known), (aimed, merged))


def _of_one_kind(arrays: T) -> T:
    """Turn all of the arrays into JAX's, unless all are NumPy's."""
    if all(map(is_on_host, jax.tree.leaves(arrays))):
        return arrays
    return jax.tree.map(jnp.asarray, arrays)


def _first_frame(task: Task, sizes: Sizes, kernel: Kernel, first: Start) -> Frame:
    real, m, y = task.dtype.type, task.problem.n_objectives, first.particles.y
    frame = Frame(
        ideal_point=np.zeros(m, real),
        scale=np.ones(m, real),
        tie_break=real(_EXPLORING_TIE_BREAK),
        tolerance=first.tolerance,
        constraint_scale=first.constraint_scale,
        relaxation=real(0),
    )
    if not first.tolerance.size or not kernel.crosses_constraints:
        return frame
    xp, violation = y.__array_namespace__(), frame.violation(y, task.problem.n_inequalities)
    n_valid = xp.isfinite(violation).sum()
    quantile = xp.sort(violation)[(_RELAXED_SHARE * n_valid).astype(np.int32)]
    frame = frame._replace(relaxation=xp.where(n_valid > 0, quantile, 0).astype(real))
    if sizes.style.is_combinatorial:
        return frame._replace(penalties=np.zeros(first.tolerance.size, real))
    return frame


def _first_control(task: Task, sizes: Sizes, kernel: Kernel, first: Start) -> Control:
    problem, real = task.problem, task.dtype.type
    budget, spent = in_sweeps(sizes.budget, first.n_evaluations, sizes.n_particles)
    return Control(
        seed=first.seed,
        round=np.int32(0),
        phase=np.int32(EXPLORE),
        next_moves=np.int32(IDLE),
        budget=budget,
        spent=spent,
        least_round=np.int32(kernel.least_round),
        patience=patience_of(sizes, seeks_optima=problem.n_objectives == 1),
        quiet_rounds=np.int32(0),
        was_hurried=np.False_,
        is_settled=np.False_,
        inverse_temperature=real(sizes.style.hot),
        lowest=np.full(problem.n_objectives, np.nan, real),
        uses_gradients=np.bool_(sizes.uses_gradients),
        gain=real(0),
        gradient_due=np.int32(learning.SHORTEST_PAUSE + _GRADIENT_DELAY // problem.space.size),
        gradient_pause=np.int32(learning.SHORTEST_PAUSE),
        learning_rate=real(_FIRST_LEARNING_RATE),
    )


def _unmoved(kernel: Kernel, population: Population) -> Moved:
    particles, control = population.particles, population.control
    n_offered = len(particles.u) * kernel.trail_length
    return Moved(
        particles=particles,
        trail=padded(particles, n_offered) if n_offered else None,
        inverse_temperature=control.inverse_temperature,
        learning_rate=control.learning_rate,
        counts=Counts(*np.zeros(3, np.int32)),
    )


def step(loop: Loop, problem: Problem, state: State[Memory]) -> tuple[State[Memory], Report]:
    """Run one round. Once the run is over, this changes nothing and reports nothing."""
    population, choice = state.population, state.population.control.next_moves

    def by_kernel(_: object) -> tuple[Moved, Memory]:
        return kernel_moves(loop.kernel, problem, population, state.memory)

    def by_gradient(_: object) -> tuple[Moved, Memory]:
        no_probes = np.zeros(population.particles.y.shape, population.particles.y.dtype)
        moved, _ = gradient_moves(
            problem, population, no_probes, loop.kernel.trail_length, loop.is_unrolled
        )
        return moved, state.memory

    may_be_idle = not is_on_host(choice) or choice == IDLE
    outcome = (_unmoved(loop.kernel, population), state.memory) if may_be_idle else None
    outcome = when(choice == KERNEL_MOVES, by_kernel, outcome)
    if loop.uses_gradients:
        outcome = when(choice == GRADIENT_MOVES, by_gradient, outcome)
    assert outcome is not None
    moved, memory = jax.tree.map(np.asarray, outcome) if is_on_host(choice) else outcome

    def reflected(_: object) -> tuple[Population, Elites, Array]:
        arrays = (population, state.elites, state.focus, moved)
        if is_on_host(choice):
            with jax.disable_jit():  # once, or each ``straight_line`` within would do it
                return reflect(loop.plan, *arrays)
        return reflect(loop.plan, *_of_one_kind(arrays))

    unchanged = (population, state.elites, np.zeros(len(moved.offered.u), bool))
    population, kept, is_promising = when(choice != IDLE, reflected, unchanged)
    report = Report(moved.offered, is_promising, moved.counts)
    return State(population, kept, state.focus, memory), report


@partial(program, static_argnames=("loop", "n_rounds"))
def run_rounds(
    loop: Loop, problem: Problem, state: State[Memory], n_rounds: int
) -> tuple[State[Memory], Report]:
    """Run several rounds as one program; the reports get a leading axis."""
    return jax.lax.scan(lambda state, _: step(loop, problem, state), state, length=n_rounds)


@partial(program, static_argnames="kernel")
def kernel_moves(
    kernel: Kernel[Memory], problem: Problem, population: Population, memory: Memory
) -> tuple[Moved, Memory]:
    moved, new_memory = kernel.move(problem, population, memory)
    numbers = (population.control.inverse_temperature, Counts(*np.zeros(3, np.int32)))
    beta, counts = typed_like(numbers, (moved.inverse_temperature, moved.counts))
    return moved._replace(inverse_temperature=beta, counts=counts), typed_like(memory, new_memory)


@np.errstate(all="ignore")
def reflect(
    plan: Plan, before: Population, old_elites: Elites, focus: jax.Array | None, moved: Moved
) -> tuple[Population, Elites, jax.Array]:
    """Keep the best points of a round, test for convergence, and aim the next round."""
    frame, n = before.frame, len(before.particles.u)
    violation = frame.violation(moved.particles.y, plan.n_inequalities)
    repaired = frame.violation(before.particles.y, plan.n_inequalities) - violation
    is_feasible = violation == 0
    if moved.trail is not None:
        is_feasible = frame.violation(moved.trail.y, plan.n_inequalities) == 0
    # The next round may be the first to restart from the elites.
    needs_order = (before.control.phase == SPREAD) | (before.control.quiet_rounds > 0)
    n_contenders = len(is_feasible) if plan.style.is_scarce else n  # scarce ones all count
    kept, news = elites.merge(
        frame, old_elites, moved.offered, is_feasible, n_contenders, needs_order
    )
    population = learning.learn(plan, before, moved, news, repaired, kept.count > 0)
    if not is_on_host(violation):  # a branch must return the types that it was given
        population = typed_like(before, population)
    if isinstance(before.aims, Rays):
        begins_finish = (before.control.phase == SPREAD) & (population.control.phase == FINISH)
        population, kept = aiming.reaim(plan, population, kept, focus, violation, begins_finish)
    return typed_like(before, population), typed_like(old_elites, kept), news.is_promising
