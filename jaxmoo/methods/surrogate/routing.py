"""Which black boxes are modelled, and which are left to the particles."""

from jaxmoo.methods.base import Method, Task
from jaxmoo.methods.noisy import Averaged, search_budget
from jaxmoo.methods.sizing import budget_of, is_combinatorial
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.method import Surrogate
from jaxmoo.model.spaces.base import check_bounds
from jaxmoo.model.spaces.permutation import Permutation

# The largest budgets, beyond which the particles were measured to do as well or better.
_FOR_SURFACES = 5000  # three or more objectives; also a mostly discrete space
_WITH_CONSTRAINTS = 15_000
_OTHERWISE = 50_000  # beyond it the function is cheap, and the models would take too long
_MOST_FEATURES = 100  # a descent's work grows with their cube
_MOST_OBJECTIVES = 10


def for_black_box(task: Task) -> Method | None:
    """Return the search with models, if the task is a black box that it serves best."""
    problem = task.problem
    if not problem.is_black_box or task.scalarization is not None or not task.in_cube:
        return None
    if any(isinstance(part, Permutation) for _, part, _ in problem.space.parts()):
        return None
    n_features = coordinates_of(problem.space).n_features
    if not 0 < n_features <= _MOST_FEATURES or problem.n_objectives > _MOST_OBJECTIVES:
        return None
    n_points = search_budget(task) if problem.noisy else budget_of(task)
    if n_points > _largest_budget(task):
        return None
    check_bounds(problem.space, task.dtype)
    return Averaged(Surrogate()) if problem.noisy else Surrogate()


def _largest_budget(task: Task) -> int:
    problem = task.problem
    if is_combinatorial(problem) or problem.n_objectives > 2:
        return _FOR_SURFACES
    return _WITH_CONSTRAINTS if problem.n_inequalities + problem.n_equalities else _OTHERWISE
