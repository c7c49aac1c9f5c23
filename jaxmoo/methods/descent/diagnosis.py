"""Telling a front that has converged from one that stands still for want of a gradient."""

import numpy as np

from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.descent import batches, plan
from jaxmoo.methods.descent.programs import Optimizer
from jaxmoo.methods.descent.state import Descent
from jaxmoo.methods.draws import new_keys

_OFFSET = 1e-4  # units: off a kink or an exact minimum, where a gradient may rightly be missing
_STREAM = 2**19  # beyond those of the waves


def diagnosed(task: Task, optimizer: Optimizer, search: Search[Descent]) -> Search[Descent]:
    """Note in the state why the gradients could not lead the search, if they could not.

    Each objective's gradient is taken at the start, and at its median and its worst member.
    """
    state, m = search.state, task.problem.n_objectives
    count = plan.N_CHECKED_POINTS * m
    if search.n_evaluations + count > state.budget:
        return search
    order = np.argsort(state.members.f, axis=0)
    start = state.given.z[[0] * m]
    z = np.vstack([start, state.members.z[order[len(order) // 2]], state.members.z[order[-1]]])
    random = task.random(_STREAM)
    z += _OFFSET * state.box.unit * random.standard_normal(z.shape, task.dtype)
    z = np.clip(z, state.box.lower, state.box.upper)
    objectives = np.resize(np.arange(m, dtype=np.int32), count)
    found = batches.largest_slopes(task, optimizer, state, z, objectives, new_keys(random))
    slopes, is_valid = (array.reshape(-1, m) for array in found)
    return search._replace(
        state=state._replace(fault=_fault(task, state, slopes, is_valid)),
        n_evaluations=search.n_evaluations + count,
        n_gradients=search.n_gradients + count,
    )


def _fault(task: Task, state: Descent, slopes: np.ndarray, is_valid: np.ndarray) -> str:
    """Both arrays have a column for each objective, and the start in their first row."""
    is_undefined = is_valid & ~np.isfinite(slopes)
    if 2 * is_undefined[1:].sum() >= max(is_valid[1:].sum(), 1):
        return (
            "the gradient is NaN or infinite where the objectives are finite, so some variables "
            "were not trained; look for a root, a logarithm or a division inside a jnp.where"
        )
    is_flat = np.all(slopes == 0, axis=0)
    varies = np.ptp(np.vstack([state.given.f, state.members.f]), axis=0) > 0
    is_unled = is_flat & (varies | is_flat.all())
    if not is_unled.any():
        return ""
    names = ", ".join(np.array(task.problem.names)[is_unled])
    return (
        f"the gradient of {names} is zero, so descent cannot improve it; replace a count, such as "
        "an accuracy, by a smooth loss, or start where the objective is not flat"
    )
