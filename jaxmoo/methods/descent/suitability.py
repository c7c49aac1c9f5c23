"""When the default of ``solve`` is gradient descent."""

import numpy as np

from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.descent.method import GradientDescent, obstacle
from jaxmoo.methods.descent.plan import least_budget
from jaxmoo.methods.descent.polished import Polished, descent_task
from jaxmoo.model.spaces.bounded import Real
from jaxmoo.model.spaces.parameters import Parameters
from jaxmoo.model.structure.reading import read_structure

_NEWTON_VARIABLES = 600  # up to which Newton steps finish what the particles begin
_NOISY_VARIABLES = 200  # beyond which a search on a few fixed minibatches overfits them
# Work is the variables times the operations of an evaluation: about the cost of one Hessian.
_PARTICLE_WORK = 6e7  # beyond which the particles get under 100 evaluations for each variable
_NEWTON_WORK = 3e6  # up to which Newton steps after descent take no longer than it does
_NEWTON_OBJECTIVES = 3
_MOST_INEQUALITIES = 20


def descent_if_better(task: Task) -> Method | None:
    """Choose gradient descent for infinite bounds, and for a box too large for the particles."""
    problem = task.problem
    if not np.isfinite(problem.space.upper - problem.space.lower).all():
        has_parameters = any(isinstance(part, Parameters) for _, part, _ in problem.space.parts())
        if not has_parameters and (obstacle(problem) or not len(task.initial)):
            return None
        return Polished() if _suits_newton(task) else GradientDescent()
    return GradientDescent() if _is_beyond_particles(task) else None


def _is_plain(task: Task) -> bool:
    """Tell whether the problem has gradients, and no bounds but those of each variable."""
    parts = (part for _, part, _ in task.problem.space.parts())
    return all(isinstance(part, Real | Parameters) for part in parts) and not obstacle(task.problem)


def _is_affordable(task: Task) -> bool:
    return task.max_evaluations is None or task.max_evaluations >= least_budget(task, True)


def _suits_newton(task: Task) -> bool:
    problem, size = task.problem, task.problem.space.size
    is_small = size <= _NEWTON_VARIABLES and size * problem.cost <= _NEWTON_WORK
    if not is_small or problem.noisy or problem.n_objectives > _NEWTON_OBJECTIVES:
        return False
    return _is_plain(task) and _is_affordable(descent_task(task))


def _is_beyond_particles(task: Task) -> bool:
    problem, size = task.problem, task.problem.space.size
    if size <= (_NOISY_VARIABLES if problem.noisy else _NEWTON_VARIABLES):
        return False
    if problem.n_equalities or problem.n_inequalities > _MOST_INEQUALITIES:
        return False
    if not _is_plain(task) or not _is_affordable(task):
        return False
    if problem.noisy:
        return True
    return size * problem.cost > _PARTICLE_WORK and not read_structure(problem).is_convex
