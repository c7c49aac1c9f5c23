"""Which problems have a discrete structure to use. The rest of the package loads only for those."""

from jaxmoo.methods.base import Method, Task
from jaxmoo.model.spaces.bounded import Integer, Real
from jaxmoo.model.spaces.simplex import Simplex


def for_discrete_structure(task: Task) -> Method | None:
    """Return the method for a task whose structure shows more than the particles would see."""
    problem = task.problem
    parts = [part for _, part, _ in problem.space.parts()]
    has_cardinality = any(isinstance(part, Simplex) and part.cardinality for part in parts)
    is_discrete = problem.space.levels.any() or has_cardinality
    is_unbounded = not task.in_cube and all(type(p) in (Real, Integer, Simplex) for p in parts)
    if problem.noisy or not (is_discrete or is_unbounded):
        return None
    from jaxmoo.methods.discrete.planning import plan

    return plan(task)
