"""Which method runs a task: the one that ``method=None`` stands for, and what wraps it."""

from collections.abc import Callable

from jaxmoo.methods.annealing.method import SMC
from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.descent.method import GradientDescent
from jaxmoo.methods.descent.suitability import descent_if_better
from jaxmoo.methods.discrete.routing import for_discrete_structure
from jaxmoo.methods.noisy import Averaged
from jaxmoo.methods.pipeline.method import with_finish
from jaxmoo.methods.surrogate.routing import for_black_box
from jaxmoo.model.spaces.base import check_bounds

# Stands for ``method=None``, and is told from a user's ``SMC()`` by its identity.
DEFAULT = SMC()

# Each returns a method for the tasks that it serves better than the particles do, or else None.
# The first that answers gets the task as it is: in the unit cube, unless a bound is infinite.
_SPECIALISTS: tuple[Callable[[Task], Method | None], ...] = (
    for_discrete_structure,
    descent_if_better,
    for_black_box,
)


def running_method(task: Task, method: Method) -> Method:
    """Return the method that carries out ``task``, where the caller has asked for ``method``."""
    if method is DEFAULT:
        for specialist in _SPECIALISTS:
            if (chosen := specialist(task)) is not None:
                return chosen
        check_bounds(task.problem.space, task.dtype)
    if isinstance(method, GradientDescent):  # it draws its own minibatches
        return method
    return Averaged(method) if task.problem.noisy else with_finish(task, method)
