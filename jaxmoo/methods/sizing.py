"""A search's budget, population and memory, from the problem's cost and never from the clock."""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.base import Task
from jaxmoo.methods.compiled import placement
from jaxmoo.model.problem import Problem
from jaxmoo_kernels.device_memory import current_device, device_memory
from jaxmoo_kernels.footprint import compiled_bytes, is_surely_small, refuse_unless_available

_CPU_OPERATIONS = 6e9  # in a default budget: a few seconds
# Over a CPU, for a batch of a few hundred costly evaluations. It is an assumption, and a low one.
_ACCELERATOR_SPEED = 10
_LEAST_BUDGET = 25_000
# The ceilings of a default budget, and the populations, for a curve and for more objectives.
# More of either did not improve the fronts of the test suites.
_CURVE_BUDGET, _SURFACE_BUDGET = 800_000, 2_400_000
_CURVE_POPULATION, _SURFACE_POPULATION = 256, 768
_MOVES_FOR_GIVEN_POPULATION = 300  # of each particle, which a default budget then allows
_MOVES_BEFORE_SHRINKING = 250  # a smaller budget shrinks the population rather than the moves
_SMALLEST_POPULATION = 4
_FEWEST_DISCRETE = 8  # variables of a combinatorial problem
_MEMORY_LIMIT = 16 * 2**30
_SURELY_FITTING = 2**26  # bytes, far less than JAX itself takes
COPIES = 16  # of the particles, held at once by a gradient step


def budget_of(task: Task, n_particles: int | None = None) -> int:
    """Return ``max_evaluations``, or else a default that also suits a given population."""
    least = _MOVES_FOR_GIVEN_POPULATION * (n_particles or 0)
    return task.max_evaluations or max(default_budget(task), least)


def default_budget(task: Task) -> int:
    """A ceiling: most runs converge and stop well before it."""
    problem = task.problem
    if problem.is_black_box:
        return problem.black_box.default_budget
    ceiling = _CURVE_BUDGET if problem.n_objectives <= 2 else _SURFACE_BUDGET
    affordable = affordable_operations(problem) / evaluation_cost(problem)
    return int(np.clip(affordable, _LEAST_BUDGET, ceiling))


def _devices() -> list[jax.Device]:
    mesh = placement().mesh
    return [current_device()] if mesh is None else list(mesh.devices.flat)


def is_on_accelerator(problem: Problem) -> bool:
    """Tell whether this thread would run the problem's search on one."""
    return not problem.is_black_box and _devices()[0].platform != "cpu"


def affordable_operations(problem: Problem) -> float:
    """Return the elementwise operations that this thread's devices do in a few seconds."""
    if not is_on_accelerator(problem):  # several CPU devices share the same cores
        return _CPU_OPERATIONS
    return _CPU_OPERATIONS * _ACCELERATOR_SPEED * len(_devices())


def evaluation_cost(problem: Problem) -> float:
    """Return the operations in one particle's evaluation, with its projection onto equalities."""
    n_reals = int(np.sum(problem.space.levels == 0))  # only they are moved onto an equality
    return problem.cost + problem.n_equalities**2 * n_reals


def is_combinatorial(problem: Problem) -> bool:
    """Tell whether the discrete variables are many, and at least half of all."""
    n_discrete = int(np.sum(problem.space.levels > 0))
    return n_discrete >= max(_FEWEST_DISCRETE, problem.space.size / 2)


def default_population(task: Task, budget: int) -> int:
    """Return the number of particles, so that each gets enough moves."""
    usual = _CURVE_POPULATION if task.problem.n_objectives <= 2 else _SURFACE_POPULATION
    wanted = max(usual, 2 * task.n_points)
    affordable = max(budget / _MOVES_BEFORE_SHRINKING, math.sqrt(budget) / 2, _SMALLEST_POPULATION)
    return int(min(wanted, affordable, budget))


def check_population(task: Task, n_particles: int) -> None:
    """Refuse at once a population or an archive that cannot fit."""
    rows = max(n_particles, task.archive_capacity // COPIES)
    width = task.problem.space.size + task.problem.n_objectives
    check_memory(rows, width, task, "n_points or SMC(n_particles=...)")


def check_memory(n_particles: int, width: int, task: Task, option: str) -> None:
    """Refuse ``n_particles`` rows of ``width`` numbers that cannot fit, and name the option."""
    size = COPIES * n_particles * width * task.dtype.itemsize
    if size <= _SURELY_FITTING:  # reading the limits takes milliseconds
        return
    limit = min(_MEMORY_LIMIT, device_memory().total)
    if size > limit:
        raise MemoryError(
            f"{n_particles:,} particles of {width:,} numbers need about {size / 2**30:,.0f} GiB, "
            f"over the limit of {limit / 2**30:.3g} GiB; lower {option}"
        )


def check_gradient_memory(problem: Problem) -> None:
    """Refuse a gradient that cannot fit before the search, rather than at its first use."""
    n_draws = 1 if problem.keys is None else len(problem.keys)
    if is_surely_small(n_draws * problem.estimated_bytes):
        return

    def total(values: jax.Array, problem: Problem) -> jax.Array:
        return jnp.concatenate(problem.evaluate_flat(values)).sum()

    gradient = jax.make_jaxpr(jax.grad(total))(np.zeros(problem.space.size), problem)
    refuse_unless_available(compiled_bytes(gradient), "the gradient at one point")
