"""Telling a real gap in a front from a stretch that its points merely missed."""

import numpy as np

from jaxmoo.front import pieces
from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import spans
from jaxmoo.methods import batches
from jaxmoo.methods.base import Search, Task

_STRICTNESS = 1.5  # of ``pieces.is_gap``; it is low, since a suspected gap costs one evaluation
_LANDING = 0.3  # how near a cell's middle its probe must land, as a share of the longest side
_EVALUATIONS_LEFT_PER_PROBE = 4  # the probes take at most a quarter of the remaining budget


def probe(
    task: Task, search: Search, front: Points, cells: np.ndarray
) -> tuple[Search, np.ndarray]:
    """Evaluate the mean design of each cell, to tell whether the front goes on through that cell.

    It does if the design is feasible, its objectives land near the cell's middle, and no point of
    the front dominates it. Cells beyond the evaluation budget count as gaps.

    Args:
        task: The task that is being solved.
        search: Its state.
        front: Non-dominated points.
        cells: Rows of indices into ``front``: the corners of edges, or of larger simplices.

    Returns:
        The search with the probes counted and offered to its archive, and a flag for each cell.
    """
    is_filled = np.zeros(len(cells), bool)
    if task.max_evaluations is not None:
        n_left = task.max_evaluations - search.n_evaluations
        cells = cells[: n_left // _EVALUATIONS_LEFT_PER_PROBE]
    probes = batches.evaluate(task, front.u[cells].mean(axis=1), search, inside=True)

    scale = spans(front.f)
    plane = pieces.on_plane(front.f / scale)
    with np.errstate(invalid="ignore"):  # a probe may have infinite objectives
        offsets = pieces.on_plane(probes.f / scale) - plane[cells].mean(axis=1)
    is_inside = np.linalg.norm(offsets, axis=1) <= _LANDING * pieces.lengths(plane, cells)
    is_dominated = np.array([np.all(front.f <= f, axis=1).any() for f in probes.f], bool)
    is_feasible = search.violation(task, probes) == 0
    is_filled[: len(cells)] = is_inside & ~is_dominated & is_feasible

    search = batches.record(task, search, probes)
    return search.keep(task, probes), is_filled


def links(task: Task, search: Search, front: Points) -> tuple[Search, np.ndarray, np.ndarray]:
    """Join a front by its minimum spanning tree, and probe the edges that look like gaps.

    Args:
        task: The task that is being solved.
        search: Its state.
        front: Non-dominated points.

    Returns:
        The search after the probes, the tree's edges, and which of them cross a real gap.
    """
    z = front.f / spans(front.f)
    edges = pieces.spanning_tree(z)
    is_gap = pieces.is_gap(z, edges, _STRICTNESS)
    search, is_filled = probe(task, search, front, edges[is_gap])
    is_gap[is_gap] = ~is_filled  # only the suspects that no probe has filled remain
    return search, edges, is_gap
