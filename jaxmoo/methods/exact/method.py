"""The exact method: its options, and the order of its optimizations."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import thin
from jaxmoo.methods.base import Answer, Method, Optimality, Search, Task, Verdict
from jaxmoo.model.checks import as_list, one_number

if TYPE_CHECKING:
    from jaxmoo.methods.exact.steps import State


@dataclass(frozen=True)
class Exact(Method["State"]):
    """Linear and mixed-integer programming with HiGHS, in float64; bounds may be infinite.

    Every function must be affine, apart from ``abs``, ``maximum`` and the like where they enter
    convexly, or be named in ``convex``. A front is traced by epsilon constraints, and
    ``Result.gap`` tells what was proved of each point.

    Args:
        convex: The names of convex objectives and inequalities, which enter through cutting planes.
            A maximized objective must be concave. ``"scalarization"`` names your own function.
        gap: The relative gap at which an optimization counts as proved.
        max_seconds: The time for each optimization; by default there is no limit.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x, (x - 2) ** 2], jm.Integer(0, 5))
    >>> jm.solve(problem, Exact(convex=["f1"])).f.tolist()
    [[0.0, 4.0], [1.0, 1.0], [2.0, 0.0]]
    """

    convex: Iterable[str] = ()
    _: KW_ONLY
    gap: float = 1e-6
    max_seconds: float | None = None

    needs_finite_bounds: ClassVar[bool] = False
    dtype: ClassVar[str | None] = "float64"

    def __post_init__(self) -> None:
        convex = tuple(as_list(self.convex))
        if not all(isinstance(name, str) for name in convex):
            raise TypeError(
                "convex takes the names of objectives and inequalities, such as 'f1' or 'g0' for "
                f"unnamed ones, got {self.convex!r}"
            )
        object.__setattr__(self, "convex", convex)
        one_number("gap", self.gap, 0, 1, exclusive="upper")
        if self.max_seconds is not None:
            one_number("max_seconds", self.max_seconds, 0, exclusive=True, infinite=True)

    # SciPy's optimizers take long to import, so the work is in a module that loads on first use.
    def init(self, task: Task) -> Search["State"]:
        from jaxmoo.methods.exact import steps

        return steps.start(self, task)

    def step(self, task: Task, search: Search["State"]) -> Search["State"]:
        from jaxmoo.methods.exact import steps

        return steps.advance(self, task, search)

    def answer(self, task: Task, search: Search["State"]) -> Answer:
        from jaxmoo.methods.exact import steps

        return steps.answer(self, task, search)

    def verdict(self, task: Task, search: Search["State"]) -> Verdict:
        """An optimization that ends unproved gives the status ``"stopped"``, and no verdict."""
        return Verdict(True, "every point is proved optimal, to within its gap")

    def optimality(self, task: Task, search: Search["State"], points: Points) -> Optimality | None:
        from jaxmoo.methods.exact import steps

        return steps.optimality(self, task, points)

    def select(self, task: Task, search: Search["State"]) -> np.ndarray:
        return thin(search.archive.f, task.n_points)
