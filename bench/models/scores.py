"""How a front compares with its reference. Objectives are minimized, and in the user's units.

Every score is a share of the reference's range in each objective, unless it says otherwise.
"""

import moocore
import numpy as np

HYPERVOLUME_CORNER = 1.1


def _leads(f, reference):
    """Return `[i, j, k]`: by how much reference point i beats point j in objective k."""
    return (f - reference[:, None]) / np.ptp(reference, axis=0)


def shortfalls(f, reference):
    """Return, for each reference point, how far `f` must move in all objectives to cover it."""
    return _leads(f, reference).max(axis=2).min(axis=1)


def end_misses(f, reference):
    """Return each objective's miss at its best, as a share of its range and of its best value.

    The second is NaN where the best value is zero. A negative miss beats the reference.
    """
    best = reference.min(axis=0)
    miss = f.min(axis=0) - best
    return miss / np.ptp(reference, axis=0), miss / np.where(best == 0, np.nan, np.abs(best))


def price_of_best(f, reference, index):
    """Return the other objective's excess where one of two is best, as a share of its value."""
    ours, theirs = (points[points[:, index].argmin(), 1 - index] for points in (f, reference))
    return (ours - theirs) / abs(theirs) if theirs else np.nan


def distances_behind(f, reference, solver, x, n_solved=25):
    """Return, for a sample of the points, the most by which all objectives can improve at once.

    The reference solver starts from each point of the sample. The points that the reference
    dominates most are in it, and the rest are spread evenly. NaN marks a failure of the solver.
    """
    span = np.ptp(reference, axis=0)
    dominated_by = _leads(f, reference).min(axis=2).max(axis=0)
    spread = np.linspace(0, len(f) - 1, n_solved).astype(int)
    distances = []
    for row in np.union1d(spread, np.argsort(dominated_by)[-5:]):
        found = solver.project(f[row], span, solver.program.start_at(x[row]))
        solved = np.min((f[row] - found.f) / span) if found else np.nan
        distances.append(np.maximum(solved, dominated_by[row]))
    return np.array(distances)


def even_subset(reference, size):
    """Return each objective's best point, then repeatedly the point farthest from those chosen."""
    scaled = reference / np.ptp(reference, axis=0)
    distances = np.linalg.norm(scaled - scaled[:, None], axis=2)
    chosen = list(set(reference.argmin(axis=0)))
    while len(chosen) < min(size, len(reference)):
        chosen.append(distances[chosen].min(axis=0).argmax())
    return reference[chosen]


def hypervolume_ratio(f, reference, size):
    """Return the hypervolume of `f` over that of an even subset of the reference."""
    corner = reference.min(axis=0) + HYPERVOLUME_CORNER * np.ptp(reference, axis=0)
    even = even_subset(reference, size)
    return moocore.hypervolume(f, ref=corner) / moocore.hypervolume(even, ref=corner)
