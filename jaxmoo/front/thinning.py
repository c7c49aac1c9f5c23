"""Choosing evenly spread points from a non-dominated set."""

import numpy as np
from numpy.typing import DTypeLike

from jaxmoo.model.spaces.base import Array

_CORNER_PREFERENCE = 1e-5  # for the row farthest from the centre, in ranges
_LLOYD_STEPS = 10
_LARGEST_MATRIX = 2**22
BLOCK = 2**15  # entries of a matrix that stays in the cache, and that BLAS makes on one thread


def extent(f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's least value and its range."""
    columns = np.ascontiguousarray(f.T)  # NumPy is ten times slower down a few long columns
    low = columns.min(axis=-1).T
    return low, columns.max(axis=-1).T - low


def masked_extent(f: Array, counts: Array) -> tuple[Array, Array]:
    """Return each column's least and greatest value among the rows that count, also in JAX."""
    xp, columns = f.__array_namespace__(), f.T.copy()
    low = xp.where(counts, columns, np.inf).min(axis=1)
    return low, xp.where(counts, columns, -np.inf).max(axis=1)


def spans(f: np.ndarray) -> np.ndarray:
    """Return each column's range as a unit to divide by: 1 where the column is constant."""
    span = extent(np.asarray(f))[1]
    return np.where(span > 0, span, 1)


def normalize(f: np.ndarray) -> np.ndarray:
    """Map each objective's range onto [0, 1]; a constant one becomes 0."""
    low, span = extent(f)
    return (f - low) / np.where(span > 0, span, 1)


def spread_out(z: np.ndarray, n: int) -> np.ndarray:
    """Return the indices of ``n`` well separated rows, or of all; the extremes are kept."""
    if len(z) <= n:
        return np.arange(len(z))
    z = _varying(z)
    if z.shape[1] == 2 and n > 2:
        return farthest_first(z, np.unique(_along_curve(z, n)[0]), n)
    start = corner_rows(z)
    if z.shape[1] > 3:  # most points then have some least value, so the axes are added
        axes = np.argmax(z / (np.linalg.norm(z, axis=1, keepdims=True) + 1e-30), axis=0)
        start = np.concatenate([axes, np.delete(start, np.any(z[axes] < 1e-3, axis=0))])
    return farthest_first(z, np.unique(start[:n]), n)


def decimate(z: np.ndarray, n: int) -> np.ndarray:
    """Like ``spread_out``, but quick and rough: up to ``n`` rows, a grid cell's last in each."""
    if len(z) <= n or not _is_surface(z):
        return spread_out(z, n)
    columns = np.ascontiguousarray(z.T)
    extremes = np.union1d(columns.argmin(axis=1), columns.argmax(axis=1))[:n]
    room, divisions = n - len(extremes), np.sqrt(n / 1.5)
    for _ in range(8):
        a, b, c = np.round(columns * divisions).astype(np.int64)
        keys = np.sort(((a * 1_000_003 + b) * 1_000_003 + c) % 2**31 << 32 | np.arange(len(z)))
        rows = keys[np.append(np.diff(keys >> 32) > 0, True)] & 2**32 - 1
        if 0.9 * room <= len(rows) <= 1.1 * room:
            break
        divisions = min(divisions * (room / len(rows)) ** 0.75, 1e5)
    kept = np.linspace(0, len(rows) - 1, min(room, len(rows))).astype(int)
    return np.union1d(rows[kept], extremes)


def farthest_first(z: np.ndarray, start: np.ndarray, n: int) -> np.ndarray:
    """Extend ``start`` to ``n`` indices, each time by the row farthest from those chosen."""
    chosen = list(start)
    if len(chosen) >= min(n, len(z)):
        return start
    columns, half_norms = np.ascontiguousarray(z.T), 0.5 * np.sum(z * z, axis=1)
    distance = 0.5 * np.sum((z - z[start][nearest(z, z[start])[:, 0]]) ** 2, axis=1)
    distance[start] = -1
    for _ in range(min(n, len(z)) - len(chosen)):
        i = distance.argmax()
        chosen.append(i)
        np.minimum(distance, half_norms - z[i] @ columns + half_norms[i], out=distance)
        distance[i] = -1
    return np.array(chosen)


def even_targets(z: np.ndarray, n: int) -> np.ndarray:
    """Return ``n`` evenly spaced positions on the surface that the rows of ``z`` sample."""
    if len(z) > n > 2 and _varying(z).shape[1] == 2:
        rows, beside, share = _along_curve(_varying(z), n)
        return z[rows] + share[:, None] * (z[beside] - z[rows])
    if len(z) <= n or not _is_surface(z):
        return z[spread_out(z, n)]
    # Lloyd's iteration evens out a surface, but would pull the corners in: they stay put.
    cells = z[np.union1d(decimate(z, 8 * n), corner_rows(z))].astype(np.float32)
    centres = cells[spread_out(cells, n)]
    if len(centres) < n:  # the rows lie in a few tight clusters
        return z[spread_out(z, n)]
    columns = np.ascontiguousarray(cells.T)
    for _ in range(_LLOYD_STEPS):
        owner = nearest(cells, centres)[:, 0]
        offsets = columns - centres.T.take(owner, axis=1)
        weights = np.sum(offsets**2, axis=0)  # far points pull harder, which closes holes
        pull = np.stack([np.bincount(owner, weights * column, n) for column in offsets], axis=1)
        centres[3:] += (0.7 * pull / (np.bincount(owner, weights, n)[:, None] + 1e-30))[3:]
    return centres


def thin(f: np.ndarray, n: int) -> np.ndarray:
    """Return the sorted indices of at most ``n`` evenly spread rows of a non-dominated set."""
    if len(f) <= n:
        return np.arange(len(f))
    z = normalize(f)
    return np.sort(farthest_first(z, np.unique(nearest(even_targets(z, n), z)), n))


def nearest(queries: np.ndarray, points: np.ndarray, k: int = 1) -> np.ndarray:
    """Return for each query the indices of its ``k`` nearest points, in no order."""
    if len(queries) * len(points) > _LARGEST_MATRIX:
        from scipy.spatial import KDTree

        # A tree cannot split equal points, and would take quadratic time over them.
        apart = points + 1e-9 * spans(points) * np.random.default_rng(0).random(points.shape)
        rows = KDTree(apart).query(apart if queries is points else queries, k)[1]
        return rows.reshape(len(queries), k)
    bits = len(points).bit_length()
    real = np.result_type(queries, points, np.float32 if k == 1 or bits <= 12 else float)
    left, right = distance_factors(queries, points, real)
    found, step = np.empty((len(queries), k), int), max(BLOCK // len(points), 1)
    for start in range(0, len(queries), step):
        distance = left[start : start + step] @ right
        if k == 1:
            found[start : start + step, 0] = distance.argmin(axis=1)
            continue
        # With its column in each distance's last bits, a plain partition does; it is vectorized.
        keys = distance.view(f"i{real.itemsize}")
        keys &= -(2**bits)
        keys |= np.arange(len(points), dtype=keys.dtype)
        keys.partition(k - 1)
        found[start : start + step] = keys[:, :k] & 2**bits - 1
    return found


def distance_factors(
    queries: np.ndarray, points: np.ndarray, real: DTypeLike
) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices whose product holds half the squared distance of each pair."""
    left = np.ones((len(queries), points.shape[1] + 2), real)
    right = np.ones((points.shape[1] + 2, len(points)), real)
    left[:, 2:], left[:, 0] = queries, np.einsum("ij,ij->i", queries, queries) / 2
    right[2:], right[1] = -points.T, np.einsum("ij,ij->i", points, points) / 2
    return left, right


def corner_rows(z: Array) -> Array:
    """Return each objective's least row; where a whole edge ties, that at its corner."""
    columns = z.T.copy()
    remoteness = ((columns - columns.mean(axis=1, keepdims=True)) ** 2).sum(axis=0)
    return (columns - _CORNER_PREFERENCE * remoteness).argmin(axis=1)


def _varying(z: np.ndarray) -> np.ndarray:
    """Leave out constant objectives, which add no dimension to the front."""
    if z.shape[1] <= 2 or np.all(z[0] != z[-1]):
        return z
    return z[:, np.any(z != z[0], axis=0)]


def _is_surface(z: np.ndarray) -> bool:
    return z.shape[1] == _varying(z).shape[1] == 3


def _along_curve(z: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find places at equal arc length along each piece of a front of two objectives.

    Return the row nearest to each, the row on its other side, and its share of the way there.
    """
    order = np.argsort(z[:, 0], kind="stable")
    steps = np.hypot(*np.diff(z[order], axis=0).T)
    spacing = steps.sum() / (n - 1)
    for _ in range(8):  # a gap costs one point however wide it is
        spacing = np.minimum(steps, spacing).sum() / (n - 1)
    length = np.concatenate([[0], np.cumsum(np.minimum(steps, spacing))])
    # Each piece holds a whole number of steps, so that both of its ends are chosen.
    gaps = np.flatnonzero(steps > 1.5 * spacing)
    knots = length[np.unique([0, *gaps, *(gaps + 1), len(z) - 1])]
    ranks, first = np.unique(np.round(knots / length[-1] * (n - 1)), return_index=True)
    targets = np.interp(np.arange(n), ranks, [*knots[first][:-1], length[-1]])
    position = np.interp(targets, length, np.arange(len(z)))
    near = np.round(position).astype(int)
    beside = near + np.sign(position - near).astype(int)
    share = np.abs(position - near) * ~np.isin(np.minimum(near, beside), gaps)
    return order[near], order[beside], share
