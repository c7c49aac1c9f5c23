"""The size of a run, from the problem's cost and the budget and never from the clock."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.base import Task
from jaxmoo.methods.smc.styles import AMPLE, COMBINATORIAL, SCARCE, SCARCE_AND_SMALL, Style
from jaxmoo.model.problem import Problem
from jaxmoo.model.simulators.black_box import BlackBox
from jaxmoo_kernels.device_memory import device_memory
from jaxmoo_kernels.footprint import compiled_bytes, is_surely_small, refuse_unless_available

_OPERATIONS = 6e9  # the default budget, in elementwise operations
_ACCELERATOR_FACTOR = 4  # on the population and on the default budget, off the CPU
_MEMORY_LIMIT = 16 * 2**30
_LARGEST_TRAIL = 2**20  # numbers in a population whose every proposal goes to the archive
_COPIES = 16  # of the particles, held at once by a gradient step


class Sizes(NamedTuple):
    budget: int
    n_particles: int
    n_islands: int
    n_sweeps: int  # in a stage
    n_stages: int  # in a round
    is_scarce: bool  # evaluations are few: archive every proposal, and guard diversity
    is_combinatorial: bool  # mostly discrete: archive every proposal, and cool slowly
    style: Style


def plan_sizes(task: Task, n_particles: int | None) -> Sizes:
    """Choose the population and the length of a round, so that the budget holds many rounds."""
    problem = task.problem
    m, d = problem.n_objectives, problem.space.size
    is_on_host = problem.is_black_box or jax.default_backend() == "cpu"
    factor = 1 if is_on_host else _ACCELERATOR_FACTOR
    budget = task.max_evaluations or max(factor * default_budget(task), 300 * (n_particles or 0))
    if n_particles is None:
        wanted = max(factor * (256 if m <= 2 else 768), 2 * task.n_points)
        n_particles = int(min(wanted, max(budget / 250, np.sqrt(budget) / 2, 4)))
    n_particles = min(n_particles, budget)
    n_islands = 4 if n_particles >= 192 else 1
    n_particles -= n_particles % n_islands
    sweeps = budget // n_particles
    n_sweeps = int(np.clip(sweeps // 100, 1, 12))
    n_stages = int(np.clip(sweeps // (25 * n_sweeps), 1, 4))
    fits_trail = n_particles * d <= _LARGEST_TRAIL
    is_scarce = fits_trail and n_sweeps < 6
    is_combinatorial = fits_trail and bool(np.sum(problem.space.levels > 0) >= max(8, d / 2))
    if is_scarce or is_combinatorial:  # only a round's last stage leaves a trail
        n_sweeps, n_stages = min(n_sweeps * n_stages, 24), 1
    rows = max(n_particles, task.archive_capacity // _COPIES)
    check_memory(rows, d + m, task, "n_points or SMC(n_particles=...)")
    scarce = SCARCE_AND_SMALL if sweeps >= 30 * d else SCARCE
    style = COMBINATORIAL if is_combinatorial else scarce if is_scarce else AMPLE
    return Sizes(
        budget, n_particles, n_islands, n_sweeps, n_stages, is_scarce, is_combinatorial, style
    )


def check_memory(n_particles: int, width: int, task: Task, option: str) -> None:
    """Refuse at once a population that cannot fit."""
    size = _COPIES * n_particles * width * task.dtype.itemsize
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


def default_budget(task: Task) -> int:
    """A ceiling: most runs converge and stop well before it."""
    problem = task.problem
    if isinstance(problem.objectives, BlackBox):
        return problem.objectives.default_budget
    ceiling = 800_000 if problem.n_objectives <= 2 else 2_400_000
    return int(np.clip(_OPERATIONS / evaluation_cost(problem), 25_000, ceiling))


def evaluation_cost(problem: Problem) -> float:
    """Return the operations in one particle's evaluation, with its projection onto equalities."""
    return problem.cost + problem.n_equalities**2 * problem.space.size
