"""How long the particles explore, from the problem's structure and cost."""

import dataclasses
import math
from typing import NamedTuple

from jaxmoo.methods.annealing.method import SMC
from jaxmoo.methods.base import Task
from jaxmoo.methods.sizing import default_budget, evaluation_cost
from jaxmoo.model.structure.reading import read_structure

_MOST_OBJECTIVES = 3  # that the finish covers evenly without the particles' help
# The operations in an evaluation from which the exploring is brief. Any function takes a few for
# each variable, and so does a move.
_COSTLY, _COSTLY_PER_VARIABLE = 4000, 15
_COSTLY_AT_KINKS = 20_000  # in place of the first, where the finish may stall and waste its time
_MOST_VARIABLES = 600  # in which Newton steps are quick from a poor start, if not all is convex
_BRIEF_OPERATIONS = 2e8  # a few tenths of a second on a CPU
FEWEST_EVALUATIONS = 1500  # with which particles are of any use
_FEWEST_PER_VARIABLE = 25  # and with which they find more than a few starts of the finish do
# Of max_evaluations, the finish is left so many for the ends, and so many for each point of a
# curve and of a surface. That is at most a share of all, and a smaller one where it may stall.
_RESERVE, _RESERVE_PER_POINT = 300, (10, 30)
_MOST_RESERVE, _MOST_RESERVE_AT_KINKS = 0.6, 0.1
# A finish that works takes under half of this for each point of a curve and of a surface. One that
# crawls along kinks would spend the whole budget, and minutes, for next to nothing.
_TRIAL_PER_POINT, _SHORTEST_TRIAL = (30, 90), 3000


class Plan(NamedTuple):
    max_evaluations: int | None  # of the particles
    is_brief: bool  # they get fewer than they would like, and take no gradients


def _finish_can_lead(task: Task, particles: SMC) -> bool:
    """Tell whether the finish can do most of the work, and the user has not asked otherwise."""
    problem = task.problem
    if problem.space.levels.any() or problem.n_objectives > _MOST_OBJECTIVES:
        return False
    return particles.n_particles is None and not problem.trace_in_float64()


def is_needless(task: Task, particles: SMC) -> bool:
    """Tell whether the finish had better begin at once, from a few starts of its own.

    That is so if the problem is proved to have one valley, though a scalarization may add some, and
    if the particles could afford too few evaluations to tell valleys apart.
    """
    structure = read_structure(task.problem)
    if structure.has_kinks or not _finish_can_lead(task, particles):
        return False
    if structure.is_convex and task.scalarization is None:
        return True
    budget, is_brief = first_plan(task, particles)
    return (
        is_brief and budget is not None and budget < _FEWEST_PER_VARIABLE * task.problem.space.size
    )


def first_plan(task: Task, particles: SMC) -> Plan:
    """Return how the particles explore before any finish."""
    problem, budget, structure = task.problem, task.max_evaluations, read_structure(task.problem)
    if budget is not None:
        budget = max(before_reserve(task, budget), min(len(task.initial), budget))
    brief = _brief_budget(task)
    is_tractable = problem.space.size <= _MOST_VARIABLES or structure.is_convex
    saves_work = brief < (budget or default_budget(task))
    if saves_work and is_tractable and _finish_can_lead(task, particles):
        return Plan(int(brief), is_brief=True)
    return Plan(budget, is_brief=False)


def _brief_budget(task: Task) -> float:
    """Return the evaluations of a brief exploring, or infinity if they are too cheap to save."""
    problem, structure, size = task.problem, read_structure(task.problem), task.problem.space.size
    # A particle differentiates each equality on its way back to it.
    cost = evaluation_cost(problem) + problem.n_equalities * problem.cost
    costly = (_COSTLY_AT_KINKS if structure.has_kinks else _COSTLY) + _COSTLY_PER_VARIABLE * size
    if cost < costly:
        return math.inf
    return max(int(_BRIEF_OPERATIONS / cost), FEWEST_EVALUATIONS) + len(task.initial)


def before_reserve(task: Task, budget: int) -> int:
    """Return the part of ``budget`` that leaves enough for the finish."""
    reserve = _RESERVE + _RESERVE_PER_POINT[task.problem.n_objectives > 2] * task.n_rows
    has_kinks = read_structure(task.problem).has_kinks
    share = _MOST_RESERVE_AT_KINKS if has_kinks else _MOST_RESERVE
    return max(budget - int(min(reserve, share * budget)), 1)


def needs_finish(task: Task) -> bool:
    """Tell whether the finish will follow, however good the particles' points are.

    Particles come close to a kink but never land on it, as the finish does if all are lifted. And
    for a convex problem, only the finish can vouch for the optimum.
    """
    structure = read_structure(task.problem)
    seeks_convex_optima = structure.is_convex and task.scalarization is not None
    is_called_for = structure.lifting.n_extra > 0 or seeks_convex_optima
    return is_called_for and not structure.has_kinks and not task.problem.trace_in_float64()


def has_hard_kinks(task: Task) -> bool:
    """Tell whether kinks remain after lifting, in a problem that is not proved convex."""
    structure = read_structure(task.problem)
    return structure.has_kinks and not structure.is_convex


def may_crawl(task: Task) -> bool:
    """Tell whether many evaluations by the finish would be a sign that it crawls along kinks."""
    # With more variables, each product with the Hessian counts as an evaluation.
    return has_hard_kinks(task) and task.problem.space.size <= _MOST_VARIABLES


def on_trial(task: Task, n_spent: int) -> Task:
    """Return the task for the finish, which gets few evaluations where it may crawl."""
    if not may_crawl(task):
        return task
    per_point = _TRIAL_PER_POINT[task.problem.n_objectives > 2]
    limit = n_spent + max(per_point * task.n_rows, _SHORTEST_TRIAL)
    if task.max_evaluations is not None and task.max_evaluations <= limit + 2 * FEWEST_EVALUATIONS:
        return task
    return dataclasses.replace(task, max_evaluations=limit)
