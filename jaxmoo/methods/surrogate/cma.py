"""One generation of the covariance matrix adaptation evolution strategy, as pure functions.

The formulas and their constants are those of Hansen, *The CMA Evolution Strategy: A Tutorial*
(2016), with negative weights for the worse half. The ``cma`` package keeps its state in objects
that only pickle can save, and a checkpoint needs plain arrays.
"""

import functools
from typing import NamedTuple

import numpy as np

_LEAST_VARIANCE = 1e-12  # of an axis, as a share of the largest; it keeps the inverse finite


class Gaussian(NamedTuple):
    """The distribution ``N(mean, step_size**2 * covariance)``, and the paths that adapt it."""

    mean: np.ndarray
    step_size: float
    covariance: np.ndarray
    step_path: np.ndarray  # a fading sum of the mean's whitened moves
    covariance_path: np.ndarray  # likewise, of its moves as they are

    @property
    def width(self) -> float:
        """The root mean square of the coordinates' standard deviations."""
        return self.step_size * float(np.sqrt(self.covariance.diagonal().mean()))


class _Rates(NamedTuple):
    weights: np.ndarray  # by rank: positive ones that add to 1, then negative ones
    n_effective: float  # parents
    step_path: float
    damping: float
    covariance_path: float
    rank_one: float
    rank_mu: float


def isotropic(mean: np.ndarray, step_size: float) -> Gaussian:
    """Return a distribution that has learnt nothing yet."""
    size = len(mean)
    return Gaussian(mean, step_size, np.eye(size), np.zeros(size), np.zeros(size))


def draw(gaussian: Gaussian, n: int, random: np.random.Generator) -> np.ndarray:
    """Return ``n`` rows from the distribution."""
    axes, lengths = _principal_axes(gaussian.covariance)
    steps = (random.normal(size=(n, len(lengths))) * lengths) @ axes.T
    return gaussian.mean + gaussian.step_size * steps


def updated(gaussian: Gaussian, ranked: np.ndarray) -> Gaussian:
    """Learn from four or more rows that were drawn from the distribution, the best one first."""
    n, size = ranked.shape
    rates = _rates(n, size)
    axes, lengths = _principal_axes(gaussian.covariance)
    steps = (ranked - gaussian.mean) / gaussian.step_size
    whitened = (steps @ axes / lengths) @ axes.T
    parent_weights = np.maximum(rates.weights, 0)
    move = parent_weights @ steps

    def extended(path: np.ndarray, rate: float, latest: np.ndarray) -> np.ndarray:
        return (1 - rate) * path + np.sqrt(rate * (2 - rate) * rates.n_effective) * latest

    step_path = extended(gaussian.step_path, rates.step_path, parent_weights @ whitened)
    expected_length = np.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
    path_ratio = np.linalg.norm(step_path) / expected_length
    is_steady = path_ratio < 1.4 + 2 / (size + 1)  # otherwise the step size has yet to catch up
    covariance_path = extended(gaussian.covariance_path, rates.covariance_path, is_steady * move)

    # A negative weight acts on a step of standard length, which keeps the matrix positive.
    shrinking = size / np.maximum(np.sum(whitened**2, axis=1), _LEAST_VARIANCE)
    weights = np.where(rates.weights < 0, rates.weights * shrinking, rates.weights)
    kept = 1 - rates.rank_one - rates.rank_mu * rates.weights.sum()
    covariance = (
        kept * gaussian.covariance
        + rates.rank_one * np.outer(covariance_path, covariance_path)
        + rates.rank_mu * (weights * steps.T) @ steps
    )
    growth = np.exp(rates.step_path / rates.damping * (path_ratio - 1))
    return Gaussian(
        mean=gaussian.mean + gaussian.step_size * move,
        step_size=float(gaussian.step_size * growth),
        covariance=covariance,
        step_path=step_path,
        covariance_path=covariance_path,
    )


def _principal_axes(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the axes as columns, and the standard deviation along each."""
    variances, axes = np.linalg.eigh(covariance)
    return axes, np.sqrt(np.maximum(variances, _LEAST_VARIANCE * variances[-1]))


@functools.lru_cache(maxsize=64)
def _rates(n: int, size: int) -> _Rates:
    """Return the tutorial's default settings for ``n`` points in ``size`` variables."""
    raw = np.log((n + 1) / 2) - np.log(np.arange(1, n + 1))
    better, worse = raw[: n // 2], raw[n // 2 :]
    n_effective = better.sum() ** 2 / np.sum(better**2)
    n_effective_worse = worse.sum() ** 2 / np.sum(worse**2)
    step_path = (n_effective + 2) / (size + n_effective + 5)
    rank_one = 2 / ((size + 1.3) ** 2 + n_effective)
    rank_mu = 2 * (n_effective - 1.75 + 1 / n_effective) / ((size + 2) ** 2 + n_effective)
    rank_mu = min(rank_mu, 1 - rank_one)
    negative_total = min(
        1 + rank_one / rank_mu,
        1 + 2 * n_effective_worse / (n_effective + 2),
        (1 - rank_one - rank_mu) / (size * rank_mu),
    )
    return _Rates(
        weights=np.concatenate([better / better.sum(), -negative_total * worse / worse.sum()]),
        n_effective=n_effective,
        step_path=step_path,
        damping=1 + step_path + 2 * max(np.sqrt((n_effective - 1) / (size + 1)) - 1, 0),
        covariance_path=(4 + n_effective / size) / (size + 4 + 2 * n_effective / size),
        rank_one=rank_one,
        rank_mu=rank_mu,
    )
