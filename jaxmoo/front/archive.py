"""The bounded set of the best points that a search has found."""

from typing import NamedTuple

import moocore
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.front.thinning import decimate, normalize

# From so many objectives, and between these numbers of rows, bitsets filter a search's points
# sooner than moocore does: those points have many ties.
MANY_OBJECTIVES = 8
_FEWEST_BITSET_ROWS = 500
_MOST_BITSET_ROWS = 25_000

_BLOCK = 4096  # rows in a bitset; the table of bitsets grows with the square of this
_WORD_BITS = 64
_FULL_WORD = ~np.uint64(0)
_THINNED_SHARE = 7 / 8  # of its capacity, to which an archive is thinned, so that this is rare


class Points(NamedTuple):
    """Evaluated points, one in each row."""

    u: np.ndarray  # in the unit cube
    f: np.ndarray  # objectives, maximized ones negated
    c: np.ndarray  # inequalities, then equalities

    def take(self, rows: np.ndarray | slice) -> "Points":
        """Return the points that ``rows`` selects, as indices, a mask or a slice."""
        if isinstance(rows, np.ndarray) and rows.dtype.kind == "i":  # several times faster
            return Points(*(array.take(rows, axis=0) for array in self))
        return Points(self.u[rows], self.f[rows], self.c[rows])

    def join(self, other: "Points") -> "Points":
        """Return these points followed by ``other``."""
        return Points(
            u=np.concatenate([self.u, other.u]),
            f=np.concatenate([self.f, other.f]),
            c=np.concatenate([self.c, other.c]),
        )


def as_points(n_objectives: int, u: ArrayLike, y: ArrayLike) -> Points:
    """Return what a program has evaluated as points; all leading axes are flattened into rows.

    Args:
        n_objectives: Where the constraints start in ``y``.
        u: Coordinates, on the last axis.
        y: Objectives and then constraints, on the last axis.
    """
    coordinates = np.asarray(u).reshape(-1, np.shape(u)[-1])
    outputs = np.asarray(y).reshape(-1, np.shape(y)[-1])
    return Points(coordinates, outputs[:, :n_objectives], outputs[:, n_objectives:])


def nondominated(f: np.ndarray) -> np.ndarray:
    """Return the sorted indices of the non-dominated rows; of equal rows, one is kept.

    Args:
        f: ``(n, m)`` minimized objectives.
    """
    n, m = f.shape
    if m == 1 or n < 2:
        return np.argsort(f[:, 0], kind="stable")[:1]
    if m >= MANY_OBJECTIVES and _FEWEST_BITSET_ROWS <= n <= _MOST_BITSET_ROWS:
        _, distinct = np.unique(f, axis=0, return_index=True)
        rows = np.sort(distinct)
        is_covered_by_itself_alone = count_covering(f[rows], f[rows]) == 1
        return rows[is_covered_by_itself_alone]
    return np.flatnonzero(moocore.is_nondominated(f, keep_weakly=False))


def count_covering(f: np.ndarray, queries: np.ndarray) -> np.ndarray:
    """Count for each query the rows that weakly dominate it.

    For each objective, the rows that are no worse than a query form a bitset. The count is the size
    of the intersection of those sets.

    Args:
        f: ``(n, m)`` minimized objectives.
        queries: ``(q, m)`` minimized objectives.
    """
    n = len(f)
    if n > _BLOCK:
        counts = [count_covering(f[i : i + _BLOCK], queries) for i in range(0, n, _BLOCK)]
        return np.sum(counts, axis=0)
    n_words = (n + _WORD_BITS - 1) // _WORD_BITS
    covering = np.full((len(queries), n_words), _FULL_WORD)
    for column, query in zip(f.T, queries.T, strict=True):
        order = np.argsort(column)
        # ``best[k]`` is the set of the k best rows in this objective.
        best = np.zeros((n + 1, n_words), np.uint64)
        word = order // _WORD_BITS
        bit = (order % _WORD_BITS).astype(np.uint64)
        best[np.arange(1, n + 1), word] = np.uint64(1) << bit
        np.bitwise_or.accumulate(best, out=best)
        n_no_worse = np.searchsorted(column[order], query, side="right")
        covering &= best.take(n_no_worse, axis=0)
    return np.bitwise_count(covering).sum(axis=1)


def merge(archive: Points, new: Points, capacity: int) -> Points:
    """Return the non-dominated points of both sets, with the new ones last.

    Args:
        archive: The points so far.
        new: Feasible points. One that equals an archived point replaces it.
        capacity: Beyond so many points, the archive is thinned a little. If the new points are
            few, they are spared the thinning, since they may be those of the result.
    """
    n_new = len(new.f)
    both = new.join(archive)  # of equal rows, the first is kept
    rows = nondominated(both.f)
    n_new_kept = np.searchsorted(rows, n_new)
    rows = np.concatenate([rows[n_new_kept:], rows[:n_new_kept]])
    if len(rows) > capacity:
        are_new_few = n_new <= capacity // 2
        is_spared = (rows < n_new) & are_new_few
        others = rows[~is_spared]
        room = int(_THINNED_SHARE * capacity) - is_spared.sum()
        thinned = others[decimate(normalize(both.f[others]), room)]
        rows = np.append(thinned, rows[is_spared])
    return both.take(rows)
