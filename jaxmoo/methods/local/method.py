"""The local finish as a method of its own."""

import dataclasses
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Method, Optimality, Search, Task, Verdict
from jaxmoo.model.functions.tracing import Traced
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import Simplex

if TYPE_CHECKING:
    from jaxmoo.methods.local.state import State


def obstacle(problem: Problem) -> str:
    """Return why the finish cannot take a problem, or an empty string."""
    space = problem.space
    if problem.is_black_box:
        return "a black box has no derivatives"
    if problem.noisy:
        return "the objectives are noisy"
    if not np.any((space.levels == 0) & (space.upper > space.lower)):
        return "no variable is continuous"
    if any(isinstance(part, Simplex) and part.cardinality for _, part, _ in space.parts()):
        return "a Simplex has a cardinality"
    for role, traced in problem.traced.items():
        if not (traced.differentiable or _has_forward_mode(traced)):
            return f"JAX cannot differentiate {role}"
    return ""


def _has_forward_mode(traced: Traced) -> bool:
    def push(values: jax.Array, *data: jax.Array) -> jax.Array:
        return jax.jvp(lambda values: traced(values, *data), (values,), (values,))[1]

    try:
        jax.jit(push).lower(*traced.jaxpr.in_avals)  # some rules are only missed when lowering
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


@dataclass(frozen=True)
class Continuation(Method["State"]):
    """Newton's method on one subproblem for each point, continued from neighbour to neighbour.

    This is the finish of the default method, alone. It starts from ``initial``, or else from a few
    points, finds each objective's best, and fills in between. It works in float64, and needs
    derivatives in forward or in reverse mode. Discrete variables keep the values of the starts.

    It is local: unless the problem is convex, it can miss a better front or a separate piece.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x @ x, (x - 1) @ (x - 1)], jm.Real(-2, 2, 2))
    >>> jm.solve(problem, Continuation(), n_points=3).x.round(4) + 0.0
    array([[0. , 0. ],
           [0.5, 0.5],
           [1. , 1. ]])
    """

    # SciPy's linear algebra takes long to import, so the work is in modules that load on use.
    def init(self, task: Task) -> Search["State"]:
        from jaxmoo.methods.local import finish

        if cause := obstacle(task.problem) or task.problem.trace_in_float64():
            raise ValueError(f"Continuation takes Newton steps, but {cause}; leave out method")
        return finish.start_alone(task)

    def take_over(self, task: Task, search: Search["State"], chosen: Points) -> Search["State"]:
        """Begin from another method's search, and the points that this method would return.

        All of them must hold the space's values, in float64.
        """
        from jaxmoo.methods.local import finish

        return finish.start_from(task, search, chosen)

    def step(self, task: Task, search: Search["State"]) -> Search["State"]:
        from jaxmoo.methods.local import finish

        return finish.advance(task, search)

    def reading(self, task: Task, search: Search["State"]) -> Task:
        return dataclasses.replace(task, in_cube=False, dtype=np.dtype(np.float64))

    def verdict(self, task: Task, search: Search["State"]) -> Verdict:
        from jaxmoo.methods.local import outcome

        return outcome.verdict(task, search.state)

    def has_stalled(self, task: Task, search: Search["State"]) -> bool:
        """Tell whether a search has ended without converging, though evaluations were left."""
        return self.verdict(task, search).is_alarming

    def optimality(self, task: Task, search: Search["State"], points: Points) -> Optimality | None:
        from jaxmoo.methods.local import outcome

        return outcome.optimality(search.state, points)

    def candidates(self, task: Task, search: Search["State"]) -> Points:
        return search.archive.join(search.state.preferred)

    def estimates(self, task: Task, search: Search["State"]) -> tuple[np.ndarray, np.ndarray]:
        cuts = search.state.cuts
        return super().estimates(task, search) if cuts is None else (cuts.ideal_point, cuts.scale)

    def select(self, task: Task, search: Search["State"]) -> np.ndarray:
        from jaxmoo.methods.local import outcome

        return outcome.select(task, search)
