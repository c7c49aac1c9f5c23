"""Choosing a given number of points with the most hypervolume."""

import math

import numpy as np

from jaxmoo.indicators.aliases import Maximize, PointsLike, Reference
from jaxmoo.indicators.dominance import is_nondominated
from jaxmoo.indicators.inputs import require_concrete, seed_array
from jaxmoo.indicators.region import Bounded, bound
from jaxmoo.model.aliases import Seed
from jaxmoo.model.checks import whole_number
from jaxmoo_kernels.rays import replicate_table

_CANDIDATES = 4096  # more are narrowed down in groups of this many
_GROUP_RATIO = 4  # a group has room for so many times the points to choose, so that it shrinks
_TABLE_SIZE = 2**27  # rays times candidates, which is 512 MiB
_RAYS = 1024  # in a replicate
_SWAP_PASSES = 3  # over all chosen points, at most
_NONE = -1  # in place of a slot or a column
_BLOCK = 32  # rays at a time, which stay in the cache


def best_subset(
    points: PointsLike,
    ref: Reference,
    n_points: int,
    *,
    maximize: Maximize = False,
    n_samples: int = 16384,
    seed: Seed = 0,
) -> np.ndarray:
    """Return the sorted indices of the ``n_points`` with the most hypervolume that can be found.

    In two objectives the subset is optimal. In more, where the problem is NP-hard, points are added
    greedily and then swapped. Dominated and repeated points, and those beyond ``ref``, only make up
    the number. The problem is known as hypervolume subset selection.

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        ref: A number for every objective, a point, or an ``(r, m)`` reference set.
        n_points: How many to choose.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        n_samples: On how many rays the volume is measured, where the choice is greedy.
        seed: An int or a JAX key.

    >>> best_subset([[0, 3], [1, 1], [1.1, 0.9], [3, 0]], 4, 3).tolist()
    [0, 1, 3]
    """
    require_concrete("best_subset", points, ref, seed)
    bounded = bound(points, ref, maximize, mask=None)
    n_points = whole_number("n_points", n_points)
    n_samples = whole_number("n_samples", n_samples)
    words = seed_array(seed)
    f = bounded.front.f
    if n_points > len(f):
        raise ValueError(f"n_points must be at most the {len(f)} given, got {n_points}")
    is_useful = is_nondominated(f, keep_duplicates=False, mask=bounded.inside)
    rows = np.flatnonzero(is_useful)
    if len(rows) <= n_points:
        return np.sort(_preferring(is_useful, n_points))
    if f.shape[1] == 2 and len(bounded.references) == 1:
        return np.sort(rows[_best_steps(bounded.references[0] - f[rows], n_points)])
    rows = np.random.default_rng(words).permutation(rows)
    while len(rows) > n_points:
        n_groups = math.ceil(len(rows) / max(_CANDIDATES, _GROUP_RATIO * n_points))
        winners = []
        for group in np.array_split(rows, n_groups):
            winners.append(group[_cover(_table(bounded, group, n_samples, words), n_points)])
        rows = np.concatenate(winners)
    return np.sort(rows)


def _preferring(is_preferred: np.ndarray, size: int) -> np.ndarray:
    """Return ``size`` indices: the preferred ones, and then the first of the others."""
    return np.argsort(~is_preferred, kind="stable")[:size]


def _table(bounded: Bounded, rows: np.ndarray, n_samples: int, seed: np.ndarray) -> np.ndarray:
    """Return the volume that each of these points dominates along each ray, as (rays, points)."""
    n = len(rows)
    every = np.ones(n, bool)
    front = bounded.front._replace(f=bounded.front.f[rows], mask=every)
    region, _ = Bounded(front, bounded.references, inside=every).scaled()
    n_replicates = math.ceil(min(n_samples, _TABLE_SIZE // n) / _RAYS)
    table = np.empty((n_replicates, _RAYS, n), np.float32)
    for number in range(n_replicates):
        padded = replicate_table(region, seed, np.int32(number), _RAYS)
        table[number] = np.asarray(padded)[:, :n]
    return table.reshape(-1, n)


class _Cover:
    """Chosen columns of a table, the sum of whose row maxima is to be large.

    Each chosen column sits in a *slot*. Rows are rays, which count once they are put to ``use``.
    """

    def __init__(self, table: np.ndarray, size: int) -> None:
        n_rays, n_columns = table.shape
        self.table = table
        self.chosen = np.full(size, _NONE)  # the column in each slot
        self.columns = np.zeros((n_rays, size), table.dtype)  # copies of those, side by side
        self.best = np.full(n_rays, np.inf, table.dtype)  # infinite until a ray is in use
        self.owner = np.full(n_rays, _NONE)  # the slot that holds the best
        self.gains = np.zeros(n_columns)  # from adding each column

    def use(self, rays: np.ndarray) -> None:
        """Count these rays from now on."""
        best = self.columns[rays].max(axis=1)
        self.gains += self._between(rays, best, self.best[rays])
        self.best[rays] = best
        self.owner[rays] = self.columns[rays].argmax(axis=1)

    def choose(self, slot: int) -> bool:
        """Give the slot the column that is best beside the others; tell whether that is new."""
        old = self.chosen[slot]
        self.chosen[slot] = _NONE

        # With the slot empty, its rays fall back to their second best.
        owned = np.flatnonzero(self.owner == slot)
        others = self.columns[owned]
        others[:, slot] = 0
        second = others.max(axis=1)
        gains = self.gains + self._between(owned, second, self.best[owned])
        gains_if_free = gains.copy()
        gains_if_free[self.chosen[self.chosen != _NONE]] = -np.inf
        self.chosen[slot] = gains_if_free.argmax()
        if self.chosen[slot] == old:
            return False
        self.best[owned] = second
        self.owner[owned] = others.argmax(axis=1)

        # The new column takes the rays on which it is the best.
        column = self.table[:, self.chosen[slot]].copy()
        self.columns[:, slot] = column
        won = np.flatnonzero(column > self.best)
        self.gains = gains - self._between(won, self.best[won], column[won])
        self.best[won] = column[won]
        self.owner[won] = slot
        return True

    def _between(self, rays: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Sum over some rays the part of each column that lies between two levels."""
        total = np.zeros(len(self.gains))
        with_room = np.flatnonzero(low < high)
        for start in range(0, len(with_room), _BLOCK):
            part = with_room[start : start + _BLOCK]
            block = self.table[rays[part]]
            np.minimum(block, high[part, None], out=block)
            block -= low[part, None]
            np.maximum(block, 0, out=block)
            total += np.ones(len(part), block.dtype) @ block
        return total


def _cover(table: np.ndarray, size: int) -> np.ndarray:
    """Add columns greedily, then replace each in turn by the best one given the others."""
    cover = _Cover(table, size)
    # The first choices are the coarsest, so they need the fewest rays.
    shuffled_rays = np.random.default_rng(0).permutation(len(table))
    for slot, rays in enumerate(np.array_split(shuffled_rays, size)):
        cover.use(rays)
        cover.choose(slot)
    for _ in range(_SWAP_PASSES):
        is_swapped = [cover.choose(slot) for slot in range(size)]
        if not any(is_swapped):
            break
    return cover.chosen


def _best_steps(gains: np.ndarray, size: int) -> np.ndarray:
    """Solve two objectives by dynamic programming over the staircase, from its narrow end."""
    order = np.argsort(gains[:, 0])
    width, height = gains[order].T
    area = width * height  # the most with the steps so far, if the last is at each point
    links = []  # for each further step, the step before it
    for _ in range(size - 1):
        link = _best_links(area, width, height)
        area = area[link] + (width - width[link]) * height
        links.append(link)
    chosen = [area.argmax()]
    for link in reversed(links):
        chosen.append(link[chosen[-1]])
    is_chosen = np.isin(np.arange(len(order)), chosen)  # rounding may repeat a step
    return order[_preferring(is_chosen, size)]


def _best_links(area: np.ndarray, width: np.ndarray, height: np.ndarray) -> np.ndarray:
    """For each ``i`` find the ``j <= i`` with the largest ``area[j] - width[j] * height[i]``.

    That ``j`` never falls as ``i`` rises, so the links already found bracket those between them.
    Each pass halves the stride between the points whose links are known.
    """
    n = len(area)
    link = np.full(2 * n + 2, n - 1)  # link[i + 1] is that of point i; the rest are brackets
    link[0] = 0
    for stride in 2 ** np.arange(n.bit_length())[::-1]:
        i = np.arange(stride - 1, n, 2 * stride)
        low = link[i + 1 - stride]
        high = np.minimum(link[i + 1 + stride], i)
        # The candidates of all these points are laid end to end.
        counts = high - low + 1
        starts = np.cumsum(counts) - counts
        j = np.arange(counts.sum()) + np.repeat(low - starts, counts)
        value = area[j] - width[j] * np.repeat(height[i], counts)
        is_best = value == np.repeat(np.maximum.reduceat(value, starts), counts)
        link[i + 1] = np.minimum.reduceat(np.where(is_best, j, n), starts)
    return link[1 : n + 1].astype(np.int32)
