"""The bounded set of the best points that a search has found."""

from typing import NamedTuple

import moocore
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.front.thinning import decimate, normalize

# Where bitsets beat moocore on a search's many ties.
MANY_OBJECTIVES, _BITSET_ROWS = 8, (500, 25_000)
_BLOCK = 4096  # rows in a bitset


class Points(NamedTuple):
    """Evaluated points, one in each row."""

    u: np.ndarray  # in the unit cube
    f: np.ndarray  # objectives, maximized ones negated
    c: np.ndarray  # inequalities, then equalities

    def take(self, rows: np.ndarray | slice) -> "Points":
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":  # several times faster
            return Points(*(array.take(rows, axis=0) for array in self))
        return Points(self.u[rows], self.f[rows], self.c[rows])

    def join(self, other: "Points") -> "Points":
        return Points(*map(np.concatenate, zip(self, other, strict=True)))


def as_points(n_objectives: int, u: ArrayLike, y: ArrayLike) -> Points:
    """Return the rows of a program's coordinates and outputs, whatever axes lead them."""
    u, y = (np.asarray(a).reshape(-1, np.shape(a)[-1]) for a in (u, y))
    return Points(u, y[:, :n_objectives], y[:, n_objectives:])


def nondominated(f: np.ndarray) -> np.ndarray:
    """Return the indices of the non-dominated rows; of equal rows, one is kept."""
    if f.shape[1] == 1 or len(f) < 2:
        return np.argsort(f[:, 0], kind="stable")[:1]
    if f.shape[1] >= MANY_OBJECTIVES and _BITSET_ROWS[0] <= len(f) <= _BITSET_ROWS[1]:
        rows = np.sort(np.unique(f, axis=0, return_index=True)[1])
        return rows[count_covering(f[rows], f[rows]) == 1]
    return np.flatnonzero(moocore.is_nondominated(f, keep_weakly=False))


def count_covering(f: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Count for each query the rows of ``f`` that are no worse in any objective, by bitsets."""
    n = len(f)
    if n > _BLOCK:
        return np.sum([count_covering(f[i : i + _BLOCK], queries) for i in range(0, n, _BLOCK)], 0)
    covering = np.full((len(queries), -(-n // 64)), ~np.uint64(0))
    for column, query in zip(f.T, queries.T, strict=True):
        order = np.argsort(column)
        below = np.zeros((n + 1, covering.shape[1]), np.uint64)
        below[np.arange(1, n + 1), order // 64] = np.uint64(1) << (order % 64).astype(np.uint64)
        np.bitwise_or.accumulate(below, out=below)
        covering &= below.take(np.searchsorted(column[order], query, side="right"), axis=0)
    return np.bitwise_count(covering).sum(axis=1)


def merge(archive: Points, new: Points, capacity: int) -> Points:
    """Add feasible points, last, and drop dominated ones. A full archive is thinned a little.

    A few new points are spared the thinning, since they may be those of the result.
    """
    both = new.join(archive)
    rows = nondominated(both.f)  # of equal rows, the new one
    n_new = np.searchsorted(rows, len(new.f))
    rows = np.concatenate([rows[n_new:], rows[:n_new]])
    if len(rows) > capacity:
        is_spared = (rows < len(new.f)) & (len(new.f) <= capacity // 2)
        older, room = rows[~is_spared], 7 * capacity // 8 - is_spared.sum()
        rows = np.append(older[decimate(normalize(both.f[older]), room)], rows[is_spared])
    return both.take(rows)
