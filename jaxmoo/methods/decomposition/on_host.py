"""The loop's operations on sets of points, in NumPy: moocore, and products that stay in cache."""

from collections.abc import Iterator

import numpy as np

from jaxmoo.front.archive import MANY_OBJECTIVES, count_covering, nondominated
from jaxmoo.front.tails import body_rows
from jaxmoo.front.thinning import BLOCK, distance_factors, even_targets, nearest
from jaxmoo_kernels.pairs import FAR

_LARGEST_DENSE = 4096  # rows, beyond which a tree finds near ones sooner
# Added to a block of distances among the same rows, this leaves only those to earlier ones.
_UNLESS_EARLIER = np.triu(np.full((96, 96), np.inf, np.float32))


def is_dominated(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    if queries.shape[1] >= MANY_OBJECTIVES:  # comparing the queries too would take far longer
        return count_covering(points, queries) > 0
    both = np.concatenate([queries, points])
    return is_beaten(both)[: len(queries)]


def is_beaten(f: np.ndarray) -> np.ndarray:
    rows, beaten = np.flatnonzero(f[:, 0] < np.inf), np.ones(len(f), bool)
    beaten[rows[nondominated(f.take(rows, axis=0))]] = False
    return beaten


def _blocks(n_queries: int, n_points: int) -> Iterator[slice]:
    size = max(BLOCK // max(n_points, 1), 1)
    return (slice(start, min(start + size, n_queries)) for start in range(0, n_queries, size))


def _least_of_rows(matrix: np.ndarray) -> np.ndarray:
    """NumPy's ``argmin`` is twice as quick as its ``min``."""
    return matrix[np.arange(len(matrix)), matrix.argmin(axis=1)]


def squared_distance(queries: np.ndarray, points: np.ndarray) -> np.ndarray:
    left, right = distance_factors(queries, points, np.float32)
    halves = [_least_of_rows(left[rows] @ right) for rows in _blocks(len(queries), len(points))]
    return 2 * np.maximum(np.concatenate(halves), 0)


def squared_distance_to_earlier(z: np.ndarray) -> np.ndarray:
    present, found = np.flatnonzero(z[:, 0] < FAR), np.zeros(len(z), np.float32)
    centred = z.take(present, axis=0) - 0.5  # a product of small numbers loses fewer digits
    left, right = distance_factors(centred, centred, np.float32)
    for start in range(0, len(present), len(_UNLESS_EARLIER)):
        rows = slice(start, start + len(_UNLESS_EARLIER))
        halves = left[rows] @ right[:, : rows.stop]
        halves[:, rows] += _UNLESS_EARLIER[: len(halves), : len(halves)]
        found[present[rows]] = _least_of_rows(halves)
    return 2 * np.maximum(found, 0)


def near_rows(z: np.ndarray, k: int) -> np.ndarray:
    n, m = z.shape
    own = np.arange(n)[:, None]
    if n > _LARGEST_DENSE:
        rows = nearest(z, z, k)
        rows[:, :1] = np.where(np.any(rows == own, axis=1, keepdims=True), rows[:, :1], own)
        return rows
    padded = np.concatenate([z, np.full((-n % k, m), FAR, z.dtype)])
    by_class = padded.reshape(-1, k, m).swapaxes(0, 1).reshape(-1, m)
    left, right = distance_factors(z - 0.5, by_class - 0.5, np.float32)
    columns = [
        (left[rows] @ right).reshape(-1, k, len(padded) // k).argmin(axis=2)
        for rows in _blocks(n, len(padded))
    ]
    rows = np.concatenate(columns) * k + np.arange(k)
    return np.where((own % k == np.arange(k)) | (rows >= n), own, rows)


def largest(values: np.ndarray, k: int) -> np.ndarray:
    return np.argsort(-values, kind="stable")[:k]


def even_sample(is_marked: np.ndarray, most: int) -> np.ndarray:
    rows = np.flatnonzero(is_marked)
    rows = rows[:: max(-(-len(rows) // most), 1)]
    return np.concatenate([rows, np.full(most - len(rows), -1)])


def body(f: np.ndarray, counts: np.ndarray) -> np.ndarray:
    rows, is_body = np.flatnonzero(counts), np.zeros(len(f), bool)
    is_body[rows[body_rows(f.take(rows, axis=0))]] = True
    return is_body


def even_places(z: np.ndarray, count: np.ndarray, n: int) -> np.ndarray:
    places = even_targets(z[: int(count)], n)
    return places[np.arange(n) % len(places)]
