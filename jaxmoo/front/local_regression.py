"""Robust local regression (Cleveland's loess) of a front's height above the simplex plane."""

import itertools

import numpy as np
from scipy.linalg import helmert
from scipy.spatial import KDTree

_MOST_QUADRATIC_OBJECTIVES = 3  # beyond that, a quadratic has too many coefficients
_POINTS_PER_COEFFICIENT = 3  # at least, in a local fit
_WIDENING = 1.1  # of a fit's radius beyond its farthest point, which then keeps some weight
_LEAST_RADIUS = 1e-12  # for neighbours that all coincide
_RIDGE = 1e-6  # on all coefficients but the constant, for neighbours that lie in a line
_CHUNK = 2048  # places that are fitted at once, which bounds the memory

_ROBUST_PASSES = 2
_OUTLIER_RESIDUALS = 6  # a residual of this many median ones marks an outlier, as in loess
_LEAST_NOISE = 1e-3  # of the range; else on exact points a kink would count as an outlier
_LEAST_ROOT_WEIGHT = 1e-3  # an outlier keeps the square of this, so that no fit is left empty


class Smoother:
    """A smooth surface through normalized objectives.

    The height ``mean(z)`` is a function of the place on the plane, with a bounded slope however
    steep the front is. Near each place it is fitted by a quadratic, or beyond three objectives by a
    plane, to the nearest points under tricube weights. Bisquare weights then discount outliers.

    Args:
        z: Rows of normalized objectives.
        span: The share of the points in each fit; by default about their square root are.
    """

    def __init__(self, z: np.ndarray, span: float | None = None) -> None:
        n_points, n_objectives = z.shape
        self._basis = helmert(n_objectives).T  # orthonormal columns that span the plane
        self._places = z @ self._basis
        self._heights = z.mean(axis=1)
        self._tree = KDTree(self._places)
        self._pairs = _quadratic_terms(n_points, n_objectives)

        n_coefficients = n_objectives + len(self._pairs)
        wanted = np.sqrt(n_points) if span is None else span * n_points
        fewest = _POINTS_PER_COEFFICIENT * n_coefficients
        self._n_neighbours = int(min(max(wanted, fewest), n_points))

        self._robust_weights = np.ones(n_points)
        for _ in range(_ROBUST_PASSES):
            self._robust_weights = _bisquare(self._heights - self.height(z))

    def height(self, z: np.ndarray) -> np.ndarray:
        """Return the surface's height on the diagonal through each row."""
        chunks = np.split(z @ self._basis, range(_CHUNK, len(z), _CHUNK))
        return np.concatenate([self._fit(places) for places in chunks])

    def __call__(self, z: np.ndarray) -> np.ndarray:
        """Move each row along the diagonal onto the surface."""
        return z + (self.height(z) - z.mean(axis=1))[:, None]

    def _fit(self, places: np.ndarray) -> np.ndarray:
        """Fit a polynomial around each place by weighted least squares, and return its constant."""
        distance, neighbours = self._tree.query(places, range(1, self._n_neighbours + 1))
        radius = _WIDENING * distance[:, -1:] + _LEAST_RADIUS
        tricube = (1 - (distance / radius) ** 3) ** 3
        weights = tricube * self._robust_weights[neighbours]
        weights = weights / weights.sum(axis=1, keepdims=True)

        # The design matrices are shaped (places, neighbours, coefficients).
        constant = np.ones((*neighbours.shape, 1))
        linear = (self._places[neighbours] - places[:, None]) / radius[..., None]
        quadratic = linear[..., self._pairs[:, 0]] * linear[..., self._pairs[:, 1]]
        design = np.concatenate([constant, linear, quadratic], axis=2)

        weighted = (design * weights[..., None]).transpose(0, 2, 1)
        ridge = _RIDGE * np.eye(design.shape[2])
        ridge[0, 0] = 0
        heights = self._heights[neighbours, None]
        coefficients = np.linalg.solve(weighted @ design + ridge, weighted @ heights)
        return coefficients[:, 0, 0]


def _quadratic_terms(n_points: int, n_objectives: int) -> np.ndarray:
    """Return the pairs of the plane's coordinates whose products enter a fit; none for a plane."""
    has_enough_points = n_points >= _POINTS_PER_COEFFICIENT * n_objectives
    pairs: list[tuple[int, int]] = []
    if n_objectives <= _MOST_QUADRATIC_OBJECTIVES and has_enough_points:
        pairs = list(itertools.combinations_with_replacement(range(n_objectives - 1), 2))
    return np.array(pairs, int).reshape(-1, 2)


def _bisquare(residuals: np.ndarray) -> np.ndarray:
    """Return weights that fall from 1 at no residual to nearly 0 at that of an outlier."""
    limit = _OUTLIER_RESIDUALS * max(np.median(np.abs(residuals)), _LEAST_NOISE)
    return np.maximum(1 - (residuals / limit) ** 2, _LEAST_ROOT_WEIGHT) ** 2
