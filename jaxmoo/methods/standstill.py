"""A test of convergence for any search: whether its front has stopped moving."""

from jaxmoo.front.focus import focused_rows
from jaxmoo.front.movement import advance
from jaxmoo.methods import optimum
from jaxmoo.methods.base import LOOK_BACK, Method, Search, Task, Verdict

# Of the front's range. If the error falls as one over the root of the evaluations, about twelve
# times the late advance is still to come: some half a percent.
_STILL = 5e-4
_LATELY = f"in the last {1 - LOOK_BACK:.0%} of the evaluations"


def more_than(budget: int) -> str:
    """Return the advice for a search that has used up ``budget``."""
    return f"raise max_evaluations above {budget:,}"


def verdict(
    task: Task, method: Method, search: Search, advice: str | None = None, limit: float = _STILL
) -> Verdict:
    """Judge a search that has used up its evaluations by how far its front moved of late.

    ``advice`` says what would let it go on; by default, a larger ``max_evaluations``.
    """
    earlier = search.earlier_front()
    if earlier is None:
        return Verdict(False, "the run was too short to tell")
    if advice is None:
        advice = more_than(task.max_evaluations or search.n_evaluations)
    if not len(earlier):
        return Verdict(False, f"the first feasible point was found {_LATELY}", advice)
    f, at, subject = search.archive.f, None, "front"
    if task.scalarization is not None:
        given = task.scalarization.with_estimates(*method.estimates(task, search))
        at = f[optimum.best_rows(*optimum.scores(given, f, task.archive_capacity), f)]
    if at is not None or f.shape[1] == 1:
        subject = "optimum"
    step = advance(earlier, f[focused_rows(task.focus, f)], at)
    if step <= limit:
        return Verdict(True, f"the {subject} moved by under {limit:.2%} {_LATELY}")
    size = f"{step:.3%}" if step < 1 else "over 100%"
    return Verdict(False, f"the {subject} still moved by {size} {_LATELY}", advice)
