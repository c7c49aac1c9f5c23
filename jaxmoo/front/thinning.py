"""Choosing evenly spread points from a non-dominated set.

A curve is divided by arc length, a surface by Lloyd's iteration, and a front of more objectives by
farthest-first traversal. ``f`` holds rows of objectives, and ``z`` rows of normalized ones.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxmoo.model.spaces.base import Array

BLOCK = 2**15  # entries of a matrix that stays in the cache, and that BLAS makes on one thread
_TINY = 1e-30  # keeps a denominator from zero
_CORNER_PREFERENCE = 1e-5  # for the row farthest from the centre, in ranges
_NEAR_LEAST = 1e-3  # in ranges: a row this near to an objective's least value stands for it

# A curve.
_SPACING_ITERATIONS = 8  # of the fixed point at which each gap counts as one step
_GAP = 1.5  # in steps between the targets: a longer way between two points is a gap

# A surface.
_N_CORNERS = 3
_SAMPLES_PER_CENTRE = 8  # Lloyd's iteration sees only so many rows, which bounds its cost
_LLOYD_STEPS = 10
_LLOYD_RATE = 0.7  # the share of the way to its cell's weighted mean that a centre goes in a step

# The grid of ``decimate``, whose divisions are adjusted until about the wanted cells are occupied.
_CELLS_PER_SQUARE = 1.5  # a first guess: a surface occupies 1.5 * divisions**2 cells
_GRID_ATTEMPTS = 8
_ACCEPTED_COUNTS = (0.9, 1.1)  # of occupied cells, as shares of the wanted number
_GRID_EXPONENT = 0.75  # between the 1/2 that would suit a surface and the 1 that would suit a curve
_MOST_DIVISIONS = 1e5
_HASH_PRIME = 1_000_003  # above the most divisions
_HASH_RANGE = 2**31  # a hash fills the upper half of a positive int64
_ROW_BITS = 32  # and a row's index fills the lower half

# Nearest neighbours.
_LARGEST_MATRIX = 2**22  # of distances; beyond it a k-d tree is used
_JITTER = 1e-9  # in ranges, by which equal points are set apart for the tree
_MOST_FLOAT32_INDEX_BITS = 12  # with more, too few of a float32's 23 would be left for the distance


class _CurveTargets(NamedTuple):
    """Positions on a curve, each between two neighbouring rows."""

    nearest_row: np.ndarray
    other_row: np.ndarray
    share: np.ndarray  # of the way from the nearest row to the other; 0 across a gap


def extent(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the least value and the range of each column of ``f``."""
    columns = np.ascontiguousarray(f.T)  # NumPy is ten times slower down a few long columns
    low = columns.min(axis=-1).T
    high = columns.max(axis=-1).T
    return low, high - low


def masked_extent(f: Array, counts: Array) -> tuple[Array, Array]:
    """Return each column's least and greatest value, in NumPy or in JAX.

    Args:
        f: ``(n, m)`` values.
        counts: ``(n,)`` flags; the other rows are ignored.
    """
    xp = f.__array_namespace__()
    columns = f.T.copy()
    low = xp.where(counts, columns, np.inf).min(axis=1)
    high = xp.where(counts, columns, -np.inf).max(axis=1)
    return low, high


def spans(f: np.ndarray) -> np.ndarray:
    """Return the range of each column of ``f`` as a unit to divide by: 1 where it is constant."""
    _, span = extent(np.asarray(f))
    return np.where(span > 0, span, 1)


def normalize(f: np.ndarray) -> np.ndarray:
    """Map the range of each column of ``f`` onto [0, 1]; a constant one becomes 0."""
    low, span = extent(f)
    return (f - low) / np.where(span > 0, span, 1)


def spread_out(z: np.ndarray, n: int) -> np.ndarray:
    """Return the indices of well separated rows, with the extremes among them.

    Args:
        z: Normalized objectives of a non-dominated set.
        n: How many rows are wanted. If there are no more, all are returned.
    """
    if len(z) <= n:
        return np.arange(len(z))
    z = _varying(z)
    if z.shape[1] == 2 and n > 2:
        return farthest_first(z, np.unique(_along_curve(z, n).nearest_row), n)
    start = corner_rows(z)
    if z.shape[1] > 3:
        # Most points then have some least value, so the rows nearest to the axes come first.
        cosines = z / (np.linalg.norm(z, axis=1, keepdims=True) + _TINY)
        axis_rows = np.argmax(cosines, axis=0)
        is_least_covered = np.any(z[axis_rows] < _NEAR_LEAST, axis=0)
        start = np.concatenate([axis_rows, np.delete(start, is_least_covered)])
    return farthest_first(z, np.unique(start[:n]), n)


def decimate(z: np.ndarray, n: int) -> np.ndarray:
    """Like ``spread_out``, but quick and rough on a surface: keep one row in each cell of a grid.

    Args:
        z: Normalized objectives of a non-dominated set. In a cell, the last row is preferred.
        n: The most rows that are returned.
    """
    if len(z) <= n or not _is_surface(z):
        return spread_out(z, n)
    columns = np.ascontiguousarray(z.T)
    extremes = np.union1d(columns.argmin(axis=1), columns.argmax(axis=1))[:n]
    room = n - len(extremes)
    least_share, most_share = _ACCEPTED_COUNTS
    divisions = np.sqrt(n / _CELLS_PER_SQUARE)
    for _ in range(_GRID_ATTEMPTS):
        rows = _last_in_each_cell(columns, divisions)
        if least_share * room <= len(rows) <= most_share * room:
            break
        divisions = min(divisions * (room / len(rows)) ** _GRID_EXPONENT, _MOST_DIVISIONS)
    kept = np.linspace(0, len(rows) - 1, min(room, len(rows))).astype(int)
    return np.union1d(rows[kept], extremes)


def _last_in_each_cell(columns: np.ndarray, divisions: float) -> np.ndarray:
    """Return the index of the last point in each occupied cell of a grid in three dimensions."""
    i, j, k = np.round(columns * divisions).astype(np.int64)
    cell_hashes = ((i * _HASH_PRIME + j) * _HASH_PRIME + k) % _HASH_RANGE
    # With the hash above the index in one integer, a plain sort orders by cell and then by index.
    keys = np.sort((cell_hashes << _ROW_BITS) | np.arange(columns.shape[1]))
    is_last_in_cell = np.append(np.diff(keys >> _ROW_BITS) > 0, True)
    index_mask = 2**_ROW_BITS - 1
    return keys[is_last_in_cell] & index_mask


def farthest_first(z: np.ndarray, start: np.ndarray, n: int) -> np.ndarray:
    """Extend a choice of rows, each time by the row that is farthest from those chosen.

    Args:
        z: The points, one in each row.
        start: The indices that are chosen already; at least one.
        n: How many indices are wanted in all, if there are so many rows.
    """
    chosen = list(start)
    n_missing = min(n, len(z)) - len(chosen)
    if n_missing <= 0:
        return start
    # Distances are halved squares, |a|**2 / 2 - a @ b + |b|**2 / 2, so a step takes one product.
    columns = np.ascontiguousarray(z.T)
    half_norms = 0.5 * np.sum(z * z, axis=1)
    owner = nearest(z, z[start])[:, 0]
    distance = 0.5 * np.sum((z - z[start][owner]) ** 2, axis=1)
    distance[start] = -1  # a chosen row is never the farthest again
    for _ in range(n_missing):
        row = distance.argmax()
        chosen.append(row)
        np.minimum(distance, half_norms - z[row] @ columns + half_norms[row], out=distance)
        distance[row] = -1
    return np.array(chosen)


def even_targets(z: np.ndarray, n: int) -> np.ndarray:
    """Return evenly spaced positions on a front; they may lie between its rows.

    Args:
        z: Normalized objectives of the points that sample the front.
        n: How many positions are wanted. If there are no more rows, the rows are returned.
    """
    if len(z) > n > 2 and _varying(z).shape[1] == 2:
        rows, other_rows, share = _along_curve(_varying(z), n)
        return z[rows] + share[:, None] * (z[other_rows] - z[rows])
    if len(z) <= n or not _is_surface(z):
        return z[spread_out(z, n)]
    sample_rows = np.union1d(decimate(z, _SAMPLES_PER_CENTRE * n), corner_rows(z))
    samples = z[sample_rows].astype(np.float32)
    centres = samples[spread_out(samples, n)]
    if len(centres) < n:  # the rows lie in a few tight clusters
        return z[spread_out(z, n)]
    return _lloyd(samples, centres)


def _lloyd(samples: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """Even out centres on a surface by Lloyd's iteration, in place.

    The first centres are the corners, which the iteration would pull inwards, so they stay put.
    """
    n = len(centres)
    columns = np.ascontiguousarray(samples.T)
    for _ in range(_LLOYD_STEPS):
        owner = nearest(samples, centres)[:, 0]
        offsets = columns - centres.T.take(owner, axis=1)
        weights = np.sum(offsets**2, axis=0)  # far points pull harder, which closes holes
        sums = np.stack([np.bincount(owner, weights * column, n) for column in offsets], axis=1)
        total_weights = np.bincount(owner, weights, n)[:, None]
        steps = _LLOYD_RATE * sums / (total_weights + _TINY)
        centres[_N_CORNERS:] += steps[_N_CORNERS:]
    return centres


def thin(f: np.ndarray, n: int) -> np.ndarray:
    """Return the sorted indices of evenly spread rows.

    Args:
        f: Objectives of a non-dominated set, in any units.
        n: The most rows that are returned.
    """
    if len(f) <= n:
        return np.arange(len(f))
    z = normalize(f)
    # Several targets may share their nearest row, and the farthest rows then fill up the choice.
    nearest_to_targets = np.unique(nearest(even_targets(z, n), z))
    return np.sort(farthest_first(z, nearest_to_targets, n))


def nearest(queries: np.ndarray, points: np.ndarray, k: int = 1) -> np.ndarray:
    """Return the ``(q, k)`` indices of each query's nearest points, in no order.

    Args:
        queries: ``(q, m)`` positions.
        points: ``(n, m)`` positions. Distances are Euclidean, and may be rounded to float32.
        k: How many neighbours each query gets.
    """
    if len(queries) * len(points) > _LARGEST_MATRIX:
        return _nearest_by_tree(queries, points, k)
    index_bits = len(points).bit_length()
    fits_float32 = k == 1 or index_bits <= _MOST_FLOAT32_INDEX_BITS
    dtype = np.result_type(queries, points, np.float32 if fits_float32 else float)
    left, right = distance_factors(queries, points, dtype)
    found = np.empty((len(queries), k), int)
    block_size = max(BLOCK // len(points), 1)
    for start in range(0, len(queries), block_size):
        block = slice(start, start + block_size)
        distance = left[block] @ right
        if k == 1:
            found[block, 0] = distance.argmin(axis=1)
        else:
            found[block] = _least_columns(distance, k, index_bits)
    return found


def _nearest_by_tree(queries: np.ndarray, points: np.ndarray, k: int) -> np.ndarray:
    from scipy.spatial import KDTree

    # A tree cannot split equal points, and would take quadratic time over them.
    jittered = points + _JITTER * spans(points) * np.random.default_rng(0).random(points.shape)
    _, rows = KDTree(jittered).query(jittered if queries is points else queries, k)
    return rows.reshape(len(queries), k)


def _least_columns(distance: np.ndarray, k: int, index_bits: int) -> np.ndarray:
    """Return the columns of the ``k`` least entries in each row; ``distance`` is overwritten.

    Positive floats sort like the integers that have their bits. With each entry's column written
    into its last bits, the vectorized ``partition`` can do the work of ``argpartition``.
    """
    index_mask = 2**index_bits - 1
    keys = distance.view(f"i{distance.itemsize}")
    keys &= ~index_mask
    keys |= np.arange(distance.shape[1], dtype=keys.dtype)
    keys.partition(k - 1)
    return keys[:, :k] & index_mask


def distance_factors(
    queries: np.ndarray, points: np.ndarray, real: DTypeLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices whose product holds half the squared distance of each pair.

    A query ``q`` becomes the row ``[q @ q / 2, 1, *q]``, and a point ``p`` the column
    ``[1, p @ p / 2, *-p]``.

    Args:
        queries: ``(q, m)`` positions.
        points: ``(n, m)`` positions.
        real: The floating-point type of the matrices.
    """
    n_points, m = points.shape
    left = np.ones((len(queries), m + 2), real)
    left[:, 0] = np.einsum("ij,ij->i", queries, queries) / 2
    left[:, 2:] = queries
    right = np.ones((m + 2, n_points), real)
    right[1] = np.einsum("ij,ij->i", points, points) / 2
    right[2:] = -points.T
    return left, right


def corner_rows(z: Array) -> Array:
    """Return the index of each objective's least row of ``z``, in NumPy or in JAX.

    Where a whole edge of the front ties, the row farthest from the centre wins: the edge's corner.
    """
    columns = z.T.copy()
    remoteness = ((columns - columns.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
    return (columns - _CORNER_PREFERENCE * remoteness).argmin(axis=1)


def _varying(z: np.ndarray) -> np.ndarray:
    """Leave out constant objectives, which add no dimension to the front."""
    if z.shape[1] <= 2 or np.all(z[0] != z[-1]):  # two rows often show that none is constant
        return z
    return z[:, np.any(z != z[0], axis=0)]


def _is_surface(z: np.ndarray) -> bool:
    """Tell whether there are three objectives, and none of them is constant."""
    return z.shape[1] == _varying(z).shape[1] == 3


def _along_curve(z: np.ndarray, n: int) -> _CurveTargets:
    """Find ``n`` targets at equal arc length along the pieces of a front of two objectives."""
    order = np.argsort(z[:, 0], kind="stable")
    across, down = np.diff(z[order], axis=0).T
    segments = np.hypot(across, down)
    spacing = segments.sum() / (n - 1)
    for _ in range(_SPACING_ITERATIONS):  # a gap costs one step however wide it is
        spacing = np.minimum(segments, spacing).sum() / (n - 1)
    arc = np.concatenate([[0], np.cumsum(np.minimum(segments, spacing))])

    # The ends of the pieces are knots, and each takes the target that is nearest to it. So a piece
    # holds a whole number of steps, and both of its ends are chosen.
    gaps = np.flatnonzero(segments > _GAP * spacing)
    piece_ends = np.unique([0, *gaps, *(gaps + 1), len(z) - 1])
    knots = arc[piece_ends]
    knot_targets, distinct = np.unique(np.round(knots / arc[-1] * (n - 1)), return_index=True)
    knots = knots[distinct]
    knots[-1] = arc[-1]  # of several knots at the last target, the end of the curve wins
    target_arc = np.interp(np.arange(n), knot_targets, knots)

    position = np.interp(target_arc, arc, np.arange(len(z)))  # a fractional index into ``order``
    near = np.round(position).astype(int)
    other = near + np.sign(position - near).astype(int)
    is_in_gap = np.isin(np.minimum(near, other), gaps)
    share = np.where(is_in_gap, 0, np.abs(position - near))
    return _CurveTargets(order[near], order[other], share)
