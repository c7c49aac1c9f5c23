"""A test of convergence for any search: whether its front has stopped moving."""

from jaxmoo.front.focus import focused_rows
from jaxmoo.front.movement import advance
from jaxmoo.methods import optimum
from jaxmoo.methods.base import LOOK_BACK, Method, Search, Task, Verdict

# The largest late advance that counts as none, as a share of the front's range. If the error falls
# as 1 / sqrt(evaluations), about twelve times that advance is still to come: some half a percent.
_STILL = 5e-4
_LATELY = f"in the last {1 - LOOK_BACK:.0%} of the evaluations"


def more_than(budget: int) -> str:
    """Return the advice for a search that has used up ``budget``."""
    return f"raise max_evaluations above {budget:,}"


def verdict(
    task: Task, method: Method, search: Search, advice: str | None = None, limit: float = _STILL
) -> Verdict:
    """Judge a search that has used up its evaluations by how far its front moved of late.

    Args:
        task: With a scalarization, the advance is measured at its optima alone.
        method: Supplies the ideal point and the scale where a scalarization leaves them unset.
        search: The finished search.
        advice: What would let it go on; by default, a larger ``max_evaluations``.
        limit: The largest advance of a converged search, as a share of the front's range.
    """
    earlier = search.earlier_front()
    if earlier is None:
        return Verdict(False, "the run was too short to tell")
    if advice is None:
        advice = more_than(task.max_evaluations or search.n_evaluations)
    if not len(earlier):
        return Verdict(False, f"the first feasible point was found {_LATELY}", advice)

    f = search.archive.f
    optima = None
    if task.scalarization is not None:
        ideal_point, scale = method.estimates(task, search)
        scalarization = task.scalarization.with_estimates(ideal_point, scale)
        value, excess = optimum.scores(scalarization, f, task.archive_capacity)
        optima = f[optimum.best_rows(value, excess, f)]
    moved = advance(earlier, f[focused_rows(task.focus, f)], optima)

    subject = "optimum" if optima is not None or f.shape[1] == 1 else "front"
    if moved <= limit:
        return Verdict(True, f"the {subject} moved by under {limit:.2%} {_LATELY}")
    size = f"{moved:.3%}" if moved < 1 else "over 100%"
    return Verdict(False, f"the {subject} still moved by {size} {_LATELY}", advice)
