"""The bounded set of the best points that a search has found."""

from typing import NamedTuple

import moocore
import numpy as np

from jaxmoo.front.thinning import decimate, normalize


class Points(NamedTuple):
    """Evaluated points, one in each row."""

    u: np.ndarray  # in the unit cube
    f: np.ndarray  # objectives, maximized ones negated
    c: np.ndarray  # inequalities, then equalities

    def take(self, rows: np.ndarray | slice) -> "Points":
        return Points(self.u[rows], self.f[rows], self.c[rows])

    def join(self, other: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, other, strict=True)))


def nondominated(f: np.ndarray) -> np.ndarray:
    """Return the indices of the non-dominated rows; of equal rows, one is kept."""
    if f.shape[1] == 1 or len(f) < 2:
        return np.argsort(f[:, 0], kind="stable")[:1]
    return np.flatnonzero(moocore.is_nondominated(f, keep_weakly=False))


def merge(archive: Points, new: Points, capacity: int) -> Points:
    """Add feasible points and drop dominated ones. A full archive is thinned a little."""
    both = archive.join(new)
    rows = nondominated(both.f)
    if len(rows) > capacity:
        rows = rows[decimate(normalize(both.f[rows]), 7 * capacity // 8)]
    return both.take(rows)
