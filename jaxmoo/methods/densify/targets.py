"""Where the new points should go: evenly over the front's pieces, or over a region.

Each function draws many candidate places, and then keeps an evenly spread few. A *cell* is an edge,
a triangle or a larger simplex, as a row of indices of the given points.
"""

import numpy as np
from scipy.spatial import KDTree

from jaxmoo.front import pieces
from jaxmoo.front.thinning import decimate, spread_out
from jaxmoo.methods.densify.inverse import Fit

# The cells that are known to lie on the front: an array for each number of corners, edges first.
Cover = list[np.ndarray]

_LONG_CELL = 2.0  # a cell is long when its longest side is this many times the median one

_CANDIDATES = 5  # for each target
_CURVE_CANDIDATES = 15  # for each target with two objectives, where choosing among them is cheap
_FEWEST_CANDIDATES = 4000
_NARROW_CELL_DIVISOR = 4  # beside a surface, edges matter only where it narrows to a curve
_LEAST_LOG_VOLUME = -700  # stands for a flat cell; its exponential is still above zero
_ROOT_ITERATIONS = 30  # of the fixed point that gives the Kronecker sequence its steps

_MOST_SPREAD = 5000  # targets; spreading them over a surface takes their square in time
_DECIMALS = 12  # to which two candidates must agree to count as one

# Closing in on the part of a box that the front crosses
_ZOOMS = 3
_ENOUGH_INSIDE = 0.5  # the share of the candidates in the box, above which zooming ends
_ZOOM_MARGIN = 0.1  # around the candidates inside, as a share of their range ...
_LEAST_ZOOM_MARGIN = 0.01  # ... and as a share of the part that was searched
_ROUNDING = 1e-9  # of the distance from the box

# Telling whether a place lies on a known piece, by its distance from the cover's candidates
_SPACING_STRIDE = 8  # their spacing is measured at every eighth of them ...
_SPACING_NEIGHBOURS = 4  # ... as the radius that holds this many
_REACH = 3  # spacings
_COVERED_SHARE = 0.2  # of a region; with less on the known pieces, it is taken to point at a gap


def cells_of(fit: Fit) -> Cover:
    """Triangulate each piece that is more than a curve, and group the cells by their corners."""
    by_corners: dict[int, list[np.ndarray]] = {}
    for piece in range(len(fit.pieces)):
        rows = np.flatnonzero(fit.labels == piece)
        cells = rows[pieces.triangulate(fit.places[rows])]
        n_corners = cells.shape[1]
        if n_corners > 2:
            by_corners.setdefault(n_corners, []).append(cells)
    return [np.vstack(by_corners[n_corners]) for n_corners in sorted(by_corners)]


def is_long(fit: Fit, cells: np.ndarray) -> np.ndarray:
    """Mark the cells that may span a hole or a bay of the front."""
    lengths = pieces.lengths(fit.places, cells)
    return lengths > _LONG_CELL * np.median(lengths)


def over_front(fit: Fit, cover: Cover, n: int) -> np.ndarray:
    """Return up to ``n`` places that are evenly spread over the cells of ``cover``."""
    places, z = _candidates_on(fit, cover, _n_candidates(fit, n))
    return places[_even_rows(z, n)]


def over_hull(fit: Fit, cover: Cover, corners: np.ndarray, n: int) -> np.ndarray:
    """Return up to ``n`` evenly spread places in the convex hull of the places ``corners``."""
    if len(corners) == 1 or n == 1:
        return corners.mean(axis=0, keepdims=True)
    inside = _fill(corners, corners, pieces.triangulate(corners), _n_candidates(fit, n))
    places = _without_gaps(fit, cover, np.vstack([corners, inside]))
    positions = places if fit.by_weights else fit.expected_z(places)
    return places[_even_rows(positions, n)]


def over_box(fit: Fit, cover: Cover, box: np.ndarray, n: int) -> np.ndarray:
    """Return up to ``n`` evenly spread places whose expected ``z`` lie between two corners."""
    places, z = _candidates_in_box(fit, box, _n_candidates(fit, n))
    if n == 1:
        middle = (z.min(axis=0) + z.max(axis=0)) / 2
        nearest = np.linalg.norm(z - middle, axis=1).argmin()
        return places[[nearest]]
    places = _without_gaps(fit, cover, places)
    return places[_even_rows(fit.expected_z(places), n)]


def _n_candidates(fit: Fit, n_targets: int) -> int:
    is_curve = fit.problem.n_objectives == 2
    for_each = _CURVE_CANDIDATES if is_curve else _CANDIDATES
    return max(for_each * n_targets, _FEWEST_CANDIDATES)


def _candidates_in_box(fit: Fit, box: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return up to ``count`` places and their ``z``, in the box or else as near to it as any.

    The front may cross only a small part of the box, so the search closes in on that part.
    """
    lower, upper = np.clip(box, 0, 1)
    unit_points = _kronecker_points(count, len(lower))
    searched_lower, searched_upper = lower, upper
    for _ in range(_ZOOMS):
        searched_width = searched_upper - searched_lower
        places = pieces.on_plane(searched_lower + unit_points * searched_width)
        z = fit.expected_z(places)
        distance = np.maximum(np.maximum(lower - z, z - upper), 0).max(axis=1)
        is_inside = distance <= distance.min() + _ROUNDING
        places = places[is_inside]
        z = z[is_inside]
        if is_inside.mean() > _ENOUGH_INSIDE:
            break
        margin = _ZOOM_MARGIN * np.ptp(z, axis=0) + _LEAST_ZOOM_MARGIN * searched_width
        searched_lower = np.clip(z.min(axis=0) - margin, lower, upper)
        searched_upper = np.clip(z.max(axis=0) + margin, lower, upper)
    return places, z


def _candidates_on(fit: Fit, cover: Cover, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return places and their ``z``: the given points, and others on the cells of ``cover``.

    The cells with the most corners get ``count`` of them, and each narrower kind gets fewer.
    """
    given = np.hstack([fit.places, fit.z])
    groups = [cells for cells in cover if len(cells)]
    candidates = [given]
    for cells in groups:
        is_widest = cells is groups[-1]
        n_points = count if is_widest else count // _NARROW_CELL_DIVISOR
        candidates.append(_fill(given, fit.z, cells, n_points))
    places, z = np.hsplit(np.vstack(candidates), 2)
    return places, z


def _fill(rows: np.ndarray, z: np.ndarray, cells: np.ndarray, n: int) -> np.ndarray:
    """Return ``n`` convex combinations of ``rows``, spread over the cells by their volumes in z."""
    volumes = _relative_volumes(z, cells)
    cumulative = np.cumsum(volumes)
    positions = (np.arange(n) + 0.5) / n * cumulative[-1]
    cell = np.searchsorted(cumulative, positions)

    # Cutting the unit interval at k - 1 uniform places gives uniform weights for k corners.
    n_corners = cells.shape[1]
    if n_corners == 2:  # the position within its edge serves, and gives exactly even steps
        cuts = ((cumulative[cell] - positions) / volumes[cell])[:, None]
    else:
        cuts = np.sort(_kronecker_points(n, n_corners - 1), axis=1)
    weights = np.diff(cuts, prepend=0, append=1)
    return np.einsum("nk,nkd->nd", weights, rows[cells[cell]])


def _relative_volumes(z: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Return the cells' volumes over the largest, from the Gram determinants of their sides."""
    sides = z[cells[:, 1:]] - z[cells[:, :1]]
    sign, log_determinant = np.linalg.slogdet(sides @ sides.transpose(0, 2, 1))
    log_volumes = np.where(sign > 0, log_determinant / 2, _LEAST_LOG_VOLUME)
    return np.exp(log_volumes - log_volumes.max())


def _kronecker_points(n: int, dimension: int) -> np.ndarray:
    """Return points of the unit cube, of which every consecutive run is well spread.

    Point ``k`` is ``(0.5 + k * steps) % 1``. The steps are the negative powers of the generalized
    golden ratio, the positive root of ``x ** (dimension + 1) = x + 1``.
    """
    ratio = 2.0
    for _ in range(_ROOT_ITERATIONS):
        ratio = (1 + ratio) ** (1 / (dimension + 1))
    steps = ratio ** -np.arange(1.0, dimension + 1)
    return (0.5 + np.arange(n)[:, None] * steps) % 1


def _without_gaps(fit: Fit, cover: Cover, places: np.ndarray) -> np.ndarray:
    """Return the places that lie on the known pieces, or all of them if few do."""
    known, _ = _candidates_on(fit, cover, _FEWEST_CANDIDATES)
    tree = KDTree(known)
    to_neighbours, _ = tree.query(known[::_SPACING_STRIDE], _SPACING_NEIGHBOURS)
    reach = _REACH * np.median(to_neighbours[:, -1])  # infinite if there are too few points
    to_known, _ = tree.query(places, distance_upper_bound=reach)
    is_covered = to_known <= reach
    return places[is_covered] if is_covered.mean() >= _COVERED_SHARE else places


def _even_rows(z: np.ndarray, n: int) -> np.ndarray:
    """Return the indices of up to ``n`` distinct, evenly spread rows."""
    _, distinct = np.unique(z.round(_DECIMALS), axis=0, return_index=True)
    choose = spread_out if n <= _MOST_SPREAD else decimate
    chosen = distinct[choose(z[distinct], n)]
    # Decimating may return a few too few, which are made up at even steps through the rest.
    n_missing = n - len(chosen)
    rest = np.setdiff1d(distinct, chosen)
    stride = max(len(rest) // (n_missing + 1), 1)
    return np.append(chosen, rest[::stride][:n_missing])
