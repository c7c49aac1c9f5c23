"""The connected pieces of a front, by single linkage, and the cells that cover each."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.spatial import Delaunay, KDTree

_SMALLEST_GAP = 0.02  # as a share of the objectives' ranges
_NEARBY_EDGES = 24  # with which an edge's length is compared
_MEDIAN_MULTIPLE = 2  # a gap is longer than so many times their median
_BASE_STRICTNESS = 2  # in interquartile ranges; by default the log of the number of edges is added
_TREE_NEIGHBOURS = 12  # a spanning tree is sought among the edges to so many nearest points
_LEAST_WEIGHT = 1e-12  # SciPy reads a weight of zero as a missing edge
# A direction whose singular value is under either of these adds no dimension.
_RELATIVE_THICKNESS = 1e-5
_ABSOLUTE_THICKNESS = 1e-12
_MOST_DIMENSIONS = 4  # a Delaunay triangulation grows too fast beyond


def on_plane(z: np.ndarray) -> np.ndarray:
    """Project the rows of ``z`` along ``(1, ..., 1)`` onto the plane where they sum to one."""
    return z - z.mean(axis=1, keepdims=True) + 1 / z.shape[1]


def lengths(z: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the longest side of each of the ``cells``, which are rows of indices into ``z``."""
    corners = z[cells]
    sides = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1)
    return sides.max(axis=(1, 2))


def spanning_tree(z: np.ndarray) -> np.ndarray:
    """Return the edges of a front's minimum spanning tree, as pairs of indices.

    Single linkage cuts the longest of these edges.

    Args:
        z: The front's objectives, in comparable units.
    """
    n = len(z)
    if z.shape[1] == 2 or n < 3:
        return _chain(np.argsort(z[:, 0] - z[:, -1], kind="stable"))
    k = min(n, _TREE_NEIGHBOURS)
    _, neighbours = KDTree(z).query(z, k)  # each point is its own first neighbour
    edges = np.column_stack([np.repeat(np.arange(n), k - 1), neighbours[:, 1:].ravel()])
    edges = np.unique(_connected(z, edges), axis=0)
    graph = _graph(n, edges, lengths(z, edges) + _LEAST_WEIGHT)
    return np.column_stack(minimum_spanning_tree(graph).nonzero())


def _chain(order: np.ndarray) -> np.ndarray:
    """Return the edges that join each index to the next."""
    return np.column_stack([order[:-1], order[1:]])


def _graph(n: int, edges: np.ndarray, weights: np.ndarray) -> coo_array:
    """Return the sparse adjacency matrix of ``n`` points."""
    starts, stops = edges.T.astype(np.int32)
    return coo_array((weights, (starts, stops)), shape=(n, n))


def _connected(z: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Add each component's shortest edge to another, until one is left (Boruvka's algorithm)."""
    component_of = labels(len(z), edges)
    while component_of.any():
        for component in range(component_of.max() + 1):
            inside = np.flatnonzero(component_of == component)
            outside = np.flatnonzero(component_of != component)
            distance, nearest_outside = KDTree(z[outside]).query(z[inside])
            closest = distance.argmin()
            bridge = [inside[closest], outside[nearest_outside[closest]]]
            edges = np.vstack([edges, bridge])
        component_of = labels(len(z), edges)
    return edges


def is_gap(z: np.ndarray, edges: np.ndarray, strictness: float | None = None) -> np.ndarray:
    """Mark the edges that are outliers in length among those nearby.

    An outlier is over twice their median, and beyond Tukey's upper fence. So a short step stands
    out among even points, and only a long one among random points.

    Args:
        z: The front's objectives, in units of their ranges.
        edges: Pairs of indices into ``z``.
        strictness: The fence lies so many interquartile ranges past the upper quartile. By default
            it grows with the number of edges, as the longest of so many random steps does.
    """
    if not len(edges):
        return np.zeros(0, bool)
    if strictness is None:
        strictness = _BASE_STRICTNESS + np.log(len(edges))
    length = lengths(z, edges)
    middles = z[edges].mean(axis=1)
    _, nearby = KDTree(middles).query(middles, min(len(edges), _NEARBY_EDGES))
    nearby_lengths = length[nearby.reshape(len(edges), -1)]
    low, median, high = np.quantile(nearby_lengths, [0.25, 0.5, 0.75], axis=1)
    fence = high + strictness * (high - low)
    threshold = np.maximum(_MEDIAN_MULTIPLE * median, fence)
    return length > np.maximum(threshold, _SMALLEST_GAP)


def labels(n: int, edges: np.ndarray) -> np.ndarray:
    """Return for each of ``n`` points the number of its piece, from 0; ``edges`` join them."""
    graph = _graph(n, edges, np.ones(len(edges)))
    _, piece_of = connected_components(graph, directed=False)
    return piece_of


def flatten(points: np.ndarray) -> np.ndarray:
    """Return the coordinates of ``points`` within the smallest affine subspace that holds them."""
    vectors, singular_values, _ = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    thinnest = max(_RELATIVE_THICKNESS * singular_values[0], _ABSOLUTE_THICKNESS)
    return (vectors * singular_values)[:, singular_values > thinnest]


def triangulate(points: np.ndarray) -> np.ndarray:
    """Return simplices, as rows of indices, that cover the convex hull of ``points``.

    They are Delaunay's. Beyond four dimensions they are only the simplices of each point with its
    nearest neighbours.
    """
    flat = flatten(points)
    n, dimension = flat.shape
    if dimension == 0:
        return np.zeros((1, 1), int)
    if dimension == 1:
        return _chain(np.argsort(flat[:, 0]))
    if n == dimension + 1:
        return np.arange(n)[None]
    if dimension <= _MOST_DIMENSIONS:
        return Delaunay(flat, qhull_options="QJ").simplices  # joggled, since a lattice has ties
    _, neighbours = KDTree(flat).query(flat, dimension + 1)
    return np.unique(np.sort(neighbours, axis=1), axis=0)
