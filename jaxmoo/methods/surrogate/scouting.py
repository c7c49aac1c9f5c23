"""The part of a batch that looks for other valleys: explorers, restarts of CMA-ES, and scans."""

import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Search, Task
from jaxmoo.methods.surrogate import cma, explorers, restarts, scans
from jaxmoo.methods.surrogate.admission import prepare, with_spares
from jaxmoo.methods.surrogate.coordinates import coordinates_of
from jaxmoo.methods.surrogate.state import Batch, Knowledge

_STREAM = 2**30  # of random numbers, beyond those of the batches


def begun(task: Task, search: Search, valid: Points) -> Knowledge:
    """Return the state with those of the three that the task has room for."""
    runs = restarts.first(task, search, task.random(_STREAM))
    return search.state._replace(
        explorers=explorers.first(task, valid, has_restarts=bool(runs)),
        restarts=runs,
        scan=scans.first(task, valid.take(slice(0))),
    )


def propose(task: Task, search: Search, n: int, random: np.random.Generator) -> Batch:
    """Return the first points of a batch of ``n``; none on a small budget.

    CMA-ES and the scan end well before the budget does, so a batch with their points is a full one.
    """
    state: Knowledge = search.state
    none = np.empty((0, task.problem.space.size))
    batch = Batch(none, np.empty(0, int))
    populations = [run.population for run in state.restarts]
    on_line = scans.next_points(task, search, random)
    n_children = explorers.n_children(task, search, n - sum(populations) - len(on_line))
    quotas = [n_children, *populations, len(on_line)]
    if not any(quotas):
        return batch

    owners, children = batch.owners, none
    if n_children:
        owners = np.resize(random.permutation(len(state.explorers.u)), with_spares(n_children))
        children = explorers.children(task, state.explorers, owners, random)
    drawn = [cma.draw(run.gaussian, with_spares(run.population), random) for run in state.restarts]
    parts = [children, *(restarts.in_cube(task, samples) for samples in drawn), on_line]
    u, (child_rows, *sample_rows, line_rows) = _admitted(task, search, parts, quotas)
    batch = batch._replace(u=u, owners=owners[child_rows], n_scanned=len(line_rows))
    if not drawn:
        return batch
    kept = [samples[rows] for samples, rows in zip(drawn, sample_rows, strict=True)]
    samplers = np.repeat(np.arange(len(kept)), list(map(len, kept)))
    return batch._replace(samples=np.vstack(kept), samplers=samplers)


def _admitted(
    task: Task, search: Search, parts: list[np.ndarray], quotas: list[int]
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return up to each part's quota of points worth a call, and their rows in the parts."""
    u, is_promising = prepare(task, search, np.vstack(parts))
    rows = coordinates_of(task.problem.space).distinct(u)
    rows = rows[is_promising[rows]]
    starts = np.cumsum([0, *map(len, parts[:-1])])
    by_part = np.split(rows, np.searchsorted(rows, starts[1:]))
    by_part = [own[:quota] for own, quota in zip(by_part, quotas, strict=True)]
    within = [own - start for own, start in zip(by_part, starts, strict=True)]
    return u[np.concatenate(by_part)], within


def updated(task: Task, search: Search, points: Points) -> Knowledge:
    """Return the state once each of the three has the values of its part of the batch."""
    state: Knowledge = search.state
    batch, random = state.batch, task.random(_STREAM + search.n_evaluations)
    first_sample = len(batch.owners)
    first_scanned = first_sample + len(batch.samples)
    valid = np.flatnonzero(np.isfinite(search.violation(task, points))[:first_sample])
    if len(valid):
        moved = explorers.updated(task, search, batch.owners[valid], points.take(valid), random)
        state = state._replace(explorers=moved)
    if state.restarts:
        sampled = points.take(slice(first_sample, first_scanned))
        state = state._replace(restarts=restarts.updated(task, search, sampled, random))
    if state.scan is not None:
        scanned = points.take(slice(first_scanned, batch.n_scouting))
        state = state._replace(scan=scans.updated(task, search, scanned))
    return state
