"""Choosing the points that stay as parents and partners."""

import moocore
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.front.thinning import spread_out
from jaxmoo.methods.surrogate.frame import Frame


def survivors(points: Points, violation: np.ndarray, frame: Frame, size: int) -> Points:
    """Return up to ``size`` points: by violation, then by Pareto rank, then spread apart."""
    feasible = np.flatnonzero(violation == 0)
    if len(feasible) <= size:
        order = np.argsort(violation, kind="stable")[:size]
        return points.take(order[np.isfinite(violation[order])])
    z = frame.normalize(points.f[feasible])
    if z.shape[1] == 1:
        return points.take(feasible[np.argsort(z[:, 0], kind="stable")[:size]])
    rank = moocore.pareto_rank(z)
    last = np.partition(rank, size - 1)[size - 1]
    better, tied = np.flatnonzero(rank < last), np.flatnonzero(rank == last)
    tied = tied[np.unique(z[tied], axis=0, return_index=True)[1]]
    chosen = tied[spread_out(z[tied], size - len(better))]
    return points.take(feasible[np.concatenate([better, chosen])])
