"""Radial-basis regression, with the smoothing chosen by its leave-one-out error.

It is the inverse map of Giagkiozis and Fleming (2012), with a ridge, a linear trend and a second
basis added.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

Basis = Callable[[np.ndarray], np.ndarray]  # of the distance, in mean nearest-neighbour distances

_GAUSSIAN_WIDTH = 5  # in mean nearest-neighbour distances, as published
_RIDGES = np.geomspace(1e-12, 10, 14)  # as shares of the kernel matrix's largest eigenvalue
_LEAST_EIGENVALUE = 1e-9  # in place of that largest one, so that no ridge is zero
_TINY = 1e-300  # a divisor in place of zero
# Places lie on a plane, so the trend's columns are dependent up to rounding. Singular values below
# this share of the largest count as zero.
_RANK_TOLERANCE = 1e-6
_CHUNK = 4096  # points that are predicted at once, which bounds the memory


def gaussian(distance: np.ndarray) -> np.ndarray:
    """The basis of Giagkiozis and Fleming, five mean neighbour distances wide."""
    return np.exp(-0.5 * (distance / _GAUSSIAN_WIDTH) ** 2)


def cubic(distance: np.ndarray) -> np.ndarray:
    """A spline: it has no width, so it bridges holes among unevenly spaced points."""
    return distance * distance * distance


class RadialBasis(NamedTuple):
    """``y(p) = trend(p) + sum of weights * basis(|p - centre| / unit)``, for each column of y."""

    centres: np.ndarray
    unit: float  # the mean distance from a centre to its nearest neighbour
    weights: dict[Basis, np.ndarray]  # (centres, columns); zero for columns of another basis
    trend: np.ndarray  # the intercepts, then any slopes
    residuals: np.ndarray  # of each centre, when it is left out of the fit

    def __call__(self, points: np.ndarray) -> np.ndarray:
        """Return a row of ``y`` for each row of ``points``."""
        design = _linear_terms(points - self.centres.mean(axis=0))
        y = design[:, : len(self.trend)] @ self.trend
        for start in range(0, len(points), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            distance = cdist(points[chunk], self.centres) / self.unit
            for basis, weights in self.weights.items():
                y[chunk] += basis(distance) @ weights
        return y


def fit(centres: np.ndarray, y: np.ndarray, *, plain: bool = False) -> RadialBasis:
    """Fit rows of ``y`` at ``centres``; each column takes the basis and the ridge that suit it.

    ``plain`` allows only the Gaussian basis and a constant trend, as published.
    """
    distance = cdist(centres, centres)
    unit = _mean_spacing(distance)
    design = _linear_terms(centres - centres.mean(axis=0))
    bases: list[Basis] = [gaussian, cubic]
    if plain:
        design = design[:, :1]
        bases = [gaussian]
    kernels = {basis: basis(distance / unit) for basis in bases}
    weights, residuals = _best_weights(kernels, design, y)

    remainder = y.astype(float)
    for basis, basis_weights in weights.items():
        remainder -= kernels[basis] @ basis_weights
    trend, *_ = np.linalg.lstsq(design, remainder, rcond=_RANK_TOLERANCE)
    return RadialBasis(centres, unit, weights, trend, residuals)


def _mean_spacing(distance: np.ndarray) -> float:
    """Return the mean distance to the nearest other centre, or 1 if all centres coincide."""
    nearest = np.where(distance > 0, distance, np.inf).min(axis=1)
    return float(nearest.mean()) if np.isfinite(nearest).all() else 1.0


def _best_weights(
    kernels: dict[Basis, np.ndarray], design: np.ndarray, y: np.ndarray
) -> tuple[dict[Basis, np.ndarray], np.ndarray]:
    """Try every basis and ridge; return the weights by basis, and the leave-one-out residuals."""
    weights = np.zeros(y.shape)
    residuals = np.full(y.shape, np.nan)
    free = null_space(design.T, rcond=_RANK_TOLERANCE)  # spans the weights orthogonal to the trend
    if not free.size:  # the trend alone passes through every centre
        return {}, residuals

    least_error = np.full(y.shape[1], np.inf)
    best_basis = np.full(y.shape[1], -1)
    for index, kernel in enumerate(kernels.values()):
        for trial_weights, trial_residuals in _ridge_path(kernel, free, y):
            # Squared errors would let one odd design blur the fit of the rest.
            error = np.abs(trial_residuals).mean(axis=0)
            is_better = error < least_error
            least_error[is_better] = error[is_better]
            best_basis[is_better] = index
            weights[:, is_better] = trial_weights[:, is_better]
            residuals[:, is_better] = trial_residuals[:, is_better]

    by_basis = {}
    for index, basis in enumerate(kernels):
        uses_basis = best_basis == index
        if uses_basis.any():
            by_basis[basis] = np.where(uses_basis, weights, 0)
    return by_basis, residuals


def _ridge_path(
    kernel: np.ndarray, free: np.ndarray, y: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the weights and the leave-one-out residuals for each ridge, from one decomposition."""
    eigenvalues, eigenvectors = np.linalg.eigh(free.T @ kernel @ free)
    eigenvalues = np.maximum(eigenvalues, 0)
    eigenvectors = free @ eigenvectors
    components = eigenvectors.T @ y
    for ridge in _RIDGES * max(eigenvalues.max(), _LEAST_EIGENVALUE):
        weights = eigenvectors @ (components / (eigenvalues + ridge)[:, None])
        # Rippa's identity: a centre's residual when it is left out is its weight, divided by its
        # diagonal entry of the system's inverse.
        inverse_diagonal = eigenvectors**2 @ (1 / (eigenvalues + ridge))
        yield weights, weights / np.maximum(inverse_diagonal, _TINY)[:, None]


def _linear_terms(points: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(points)), points])
