"""The shapes of a run: its population, the length of a round, and its style."""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods import sizing
from jaxmoo.methods.base import Task
from jaxmoo.methods.decomposition.styles import (
    AMPLE,
    COMBINATORIAL,
    SCARCE,
    SCARCE_AND_SMALL,
    Style,
)
from jaxmoo.model.problem import Problem

N_ISLANDS = 4
_LEAST_ISLAND = 48  # particles
_STAGES_IN_A_BUDGET, _ROUNDS_IN_A_BUDGET = 100, 25  # that it should hold at least
_MOST_SWEEPS, _MOST_STAGES = 12, 4  # in a stage, and in a round
_SCARCE_SWEEPS = 6  # in a stage: with fewer, evaluations count as scarce
_LONGEST_TRAIL = 24  # sweeps
_LARGEST_TRAIL = 2**20  # numbers in a population whose every proposal is offered
_SMALL_SPACE_SWEEPS = 30  # for each variable, from which a scarce run also refines
_GRADIENT_SWEEPS = 120  # in a budget, from which gradient rounds have room
_LIGHT_EVALUATION = 2000  # operations, up to which an accelerator mostly waits for launches
_ELITES_PER_TARGET = 5  # so that the targets can be spaced evenly
# For a surface on few evaluations. Fewer elites leave lagging ones undominated, and particles that
# restart from those lose about 1% of the hypervolume.
_SCARCE_SURFACE_ELITES = 2048
_EVALUATIONS_PER_ELITE = 10  # fewer would not fill their places
MOST_ELITES = 4096  # all pairs of them are compared in each round
_MOST_LATTICE_OBJECTIVES = 31  # for which moocore compares hypervolumes


class Sizes(NamedTuple):
    """What a method chooses for one run."""

    budget: int  # evaluations
    n_particles: int
    n_islands: int
    n_sweeps: int  # in a stage; a sweep moves every particle once
    n_stages: int  # in a round
    style: Style
    uses_gradients: bool = False
    is_unrolled: bool = False  # its inner loops, to launch fewer kernels


class Plan(NamedTuple):
    """The static settings of the work between two rounds."""

    n_inequalities: int
    n_targets: int  # on the front, at which the last phase aims
    style: Style
    may_use_lattice: bool
    focus_is_region: bool
    precedes_optima: bool  # the front is only the start for given scalarizations


def plan_sizes(task: Task, n_particles: int | None, anneals: bool) -> Sizes:
    """Choose the population and the length of a round, so that the budget holds many rounds.

    Islands, gradient rounds and the combinatorial style are for a kernel that ``anneals``.
    """
    problem, space = task.problem, task.problem.space
    budget = sizing.budget_of(task, n_particles)
    n = min(n_particles or sizing.default_population(task, budget), budget)
    n_islands = N_ISLANDS if anneals and n >= N_ISLANDS * _LEAST_ISLAND else 1
    n -= n % n_islands
    sizing.check_population(task, n)

    all_sweeps = budget // n
    n_sweeps = int(np.clip(all_sweeps // _STAGES_IN_A_BUDGET, 1, _MOST_SWEEPS))
    n_stages = int(np.clip(all_sweeps // (_ROUNDS_IN_A_BUDGET * n_sweeps), 1, _MOST_STAGES))
    style = AMPLE
    if n * space.size <= _LARGEST_TRAIL:
        if n_sweeps < _SCARCE_SWEEPS:
            is_small = all_sweeps >= _SMALL_SPACE_SWEEPS * space.size
            style = SCARCE_AND_SMALL if is_small else SCARCE
        if anneals and sizing.is_combinatorial(problem):
            style = COMBINATORIAL._replace(is_scarce=style.is_scarce)
    if style != AMPLE:  # only a round's last stage leaves a trail
        n_sweeps, n_stages = min(n_sweeps * n_stages, _LONGEST_TRAIL), 1

    has_gradients = anneals and problem.differentiable and not space.levels.all()
    uses_gradients = has_gradients and all_sweeps >= _GRADIENT_SWEEPS
    return Sizes(budget, n, n_islands, n_sweeps, n_stages, style, uses_gradients)


def should_unroll(problem: Problem, sizes: Sizes) -> bool:
    """Tell whether a lone run would mostly wait for an accelerator to launch its kernels."""
    is_light = sizing.evaluation_cost(problem) <= _LIGHT_EVALUATION and not problem.n_equalities
    return sizes.style == AMPLE and is_light and sizing.is_on_accelerator(problem)


def n_elites(task: Task, sizes: Sizes) -> int:
    """Return how many of the best points the loop keeps. A curve needs finer steps."""
    for_particles = sizes.n_particles * (2 if task.problem.n_objectives == 2 else 1)
    wanted = max(for_particles, _ELITES_PER_TARGET * task.n_points)
    if sizes.style.is_scarce and task.problem.n_objectives == 3:
        wanted = max(wanted, min(_SCARCE_SURFACE_ELITES, sizes.budget // _EVALUATIONS_PER_ELITE))
    return min(wanted, MOST_ELITES)


def plan_of(task: Task, sizes: Sizes) -> Plan:
    m, precedes_optima = task.problem.n_objectives, task.scalarization is not None
    n_targets = min(task.n_points, sizes.n_particles, MOST_ELITES)
    has_room = 2 * task.n_points <= min(sizes.n_particles, MOST_ELITES)
    return Plan(
        n_inequalities=task.problem.n_inequalities,
        n_targets=0 if precedes_optima else n_targets,
        style=sizes.style,
        may_use_lattice=has_room and suits_lattice(task, m) and not precedes_optima,
        focus_is_region=task.focus is not None and task.focus.is_region,
        precedes_optima=precedes_optima,
    )


def suits_lattice(task: Task, m: int) -> bool:
    """Tell whether a lattice of rays may stand for a front of ``m`` objectives."""
    return task.focus is None and 3 <= m <= min(_MOST_LATTICE_OBJECTIVES, task.n_points)
