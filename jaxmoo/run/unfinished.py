"""The ``Result`` of a run that its method has not reported on."""

import numpy as np

from jaxmoo.front.result import STOPPED, Archive, History, Result
from jaxmoo.front.thinning import decimate, normalize
from jaxmoo.methods.base import Method, Search, Task, no_points
from jaxmoo.methods.default import running_method
from jaxmoo.methods.superseded import superseded_state
from jaxmoo.run.report import user_f, user_x

_UNDER_WAY = "the run was under way, and these are points of its archive"


def unfinished(
    task: Task, method: Method, search: Search | None, message: str = _UNDER_WAY
) -> Result:
    """Return some points of the archive, or none before the run began; this evaluates nothing."""
    problem = task.problem
    none = np.arange(0)
    if search is None:
        archive = no_points(problem)
    else:
        archive = search.archive
        if superseded_state(search) is None:
            task = running_method(task, method).reading(task, search)
    rows = decimate(normalize(archive.f), task.n_points) if len(archive.f) else none
    f = user_f(task, archive.f)
    rows = rows[np.argsort(f[rows, 0])][: task.n_points]
    if problem.noisy and len(rows):
        message += "; lucky draws may flatter f"
    return Result(
        x=user_x(task, archive.u[rows]),
        f=f[rows],
        g=archive.c[rows, : problem.n_inequalities].astype(float),
        h=archive.c[rows, problem.n_inequalities :].astype(float),
        index=np.arange(len(rows)),
        archive=Archive(user_x(task, archive.u), f),
        history=History(none, none, np.empty(0)),
        least_violating=None,
        status="stopped",
        message=message,
        method=method.name,
        n_evaluations=0 if search is None else search.n_evaluations,
        n_gradients=0 if search is None else search.n_gradients,
        n_invalid=0 if search is None else search.n_invalid,
        names=problem.names,
        constraint_names=problem.inequality_names + problem.equality_names,
        maximize=problem.maximize,
        space=problem.space,
        converged=False,
        reason=STOPPED,
    )
