"""Fitting a ``Transport`` to particles, on the host. Rows are shaped ``(fits, n, d)``."""

from typing import NamedTuple

import jax
import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time

from jaxmoo_kernels.transport import (
    MOST_DRIVERS,
    ROOT,
    Transport,
    driver_features,
    log_density,
    warp,
)

CLEARANCE = 4.0  # standard deviations from the bounds, beyond which an entry is not left a logit
_RIDGE_GAIN = 1.0  # in the mean log-density, from which bounds are met rather than a ridge bent
_MEMORY = 1e-3  # of the last variances, so that collapsed particles can spread again
_LEAST_EIGENVALUE = 1e-12  # of a correlation matrix
_LEAST_DRIVER_EFFECT = 0.05  # see ``find_drivers``
_LATER_DRIVER_SHARE = 0.15  # of the first driver's effect, that another must have
_REWEIGHTINGS = 3
_MEAN_LOG_NORMAL = -0.635  # the mean of log |x| for a standard normal x


class _Standardized(NamedTuple):
    """Warped rows, less their mean and over their spread."""

    side: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    rows: np.ndarray


def normal_transport(
    side: np.ndarray, mean: np.ndarray, factor: np.ndarray, inverse: np.ndarray | None = None
) -> Transport:
    """Return a map without drivers."""
    leading, d = mean.shape[:-2], mean.shape[-1]
    if factor.shape[-2] == 1:
        inverse, log_determinant = 1 / factor, np.log(np.abs(factor)).sum(axis=-1)
    else:
        inverse = np.linalg.inv(factor) if inverse is None else inverse
        log_determinant = np.linalg.slogdet(factor).logabsdet[..., None]
    slopes = np.zeros((*leading, d, 2 * min(d, MOST_DRIVERS)))
    n_drivers = np.zeros(leading, np.int32)
    return Transport(side, mean, factor, inverse, log_determinant, slopes, n_drivers)


@np.errstate(all="ignore")
def fit_transport(
    rows: np.ndarray, last_variance: np.ndarray, *, is_dense: bool, is_normal: bool = False
) -> Transport:
    """Fit each set of rows; ``is_normal`` leaves out the warp and the drivers.

    Copies of a particle must be neighbours. ``last_variance``, shaped ``(fits, d)``, gives a scale
    to sets with too few different rows.
    """
    d, precision = rows.shape[-1], np.finfo(rows.dtype)
    rows = rows.astype(float)
    n_distinct = 1 + np.any(rows[:, 1:] != rows[:, :-1], axis=2).sum(axis=1)
    n_effective = n_distinct / 2  # different particles still have common ancestors
    is_collapsed = (n_effective <= (d + 1 if is_dense else 2))[:, None, None]

    def standardize(side: np.ndarray) -> _Standardized:
        warped = warp(side, rows)[0]
        mean, remembered = warped.mean(axis=1, keepdims=True), _MEMORY * last_variance[:, None]
        variance = warped.var(axis=1, keepdims=True) + is_collapsed * remembered
        spread = np.sqrt(variance + (precision.eps * mean) ** 2 + precision.tiny**0.5)
        return _Standardized(side, mean, spread, (warped - mean) / spread)

    side = rooted = np.zeros((len(rows), 1, d))
    if not is_normal:
        side = np.where(is_collapsed, 0.0, choose_sides(rows, seeks_ridges=is_dense))
        rooted = np.where(is_collapsed, 0.0, _with_roots(side, rows))
    data = standardize(rooted)
    if not is_dense:
        return normal_transport(rooted, data.mean, data.spread)
    correlation = _correlation(data.rows)
    correlation = np.where(is_collapsed, (correlation + np.eye(d)) / 2, correlation)
    vectors, roots = _shrink(correlation, n_effective)
    factor, inverse = data.spread.mT * vectors * roots, (vectors / roots).mT / data.spread
    transport = normal_transport(rooted, data.mean, factor, inverse)
    if is_normal or d == 1:
        return transport

    if np.any(side != rooted):  # a log-scale is linear in the logit of a standard deviation
        data = standardize(side)
    is_driver = _select_drivers(data.rows, n_effective, _LEAST_DRIVER_EFFECT) & ~is_collapsed[:, 0]
    chosen = np.flatnonzero(is_driver.any(axis=1))
    if len(chosen):
        plain, data = jax.tree.map(lambda a: a[chosen], (transport, data))
        scaled = _fit_scales(data, is_driver[chosen])
        gain = log_density(scaled, rows[chosen])[0] - log_density(plain, rows[chosen])[0]
        is_better = gain.mean(axis=1) > 2 * d * scaled.n_drivers / n_distinct[chosen]  # Akaike
        for whole, part in zip(transport, scaled, strict=True):
            whole[chosen[is_better]] = part[is_better]
    return transport


def _correlation(standard: np.ndarray) -> np.ndarray:
    return np.where(np.eye(standard.shape[2]), 1, standard.mT @ standard / standard.shape[1])


def _with_roots(side: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give a root to each logit whose distribution that makes more nearly normal."""
    if np.all(side):
        return side
    nearer = np.where(rows.mean(axis=1, keepdims=True) < 0, 1.0, -1.0)
    shares = scipy.special.expit(nearer * rows)
    roots = np.sqrt(np.sqrt(shares))
    log_slope = np.log(roots * (1 - shares) / ROOT).mean(axis=1, keepdims=True)
    gain = log_slope + np.log(rows.std(axis=1, keepdims=True) / roots.std(axis=1, keepdims=True))
    return np.where((side == 0) & (gain > 0), ROOT * nearer, side)


def choose_sides(rows: np.ndarray, *, seeks_ridges: bool) -> np.ndarray:
    """Unbend the entries that keep clear of their bounds, or all if that straightens a ridge."""
    nearer = np.where(rows.mean(axis=1, keepdims=True) < 0, 1.0, -1.0)
    shares = scipy.special.expit(nearer * rows)
    is_clear = CLEARANCE * shares.std(axis=1, keepdims=True) < shares.mean(axis=1, keepdims=True)
    if not seeks_ridges or is_clear.all():
        return nearer * is_clear

    def normal_fit(side: np.ndarray) -> np.ndarray:
        """Return the mean log-density of the best normal fit, up to a constant."""
        warped, log_jacobian = warp(side, rows)
        centred = warped - warped.mean(axis=1, keepdims=True)
        return log_jacobian.mean(axis=1) - np.linalg.slogdet(centred.mT @ centred).logabsdet / 2

    has_ridge = normal_fit(nearer) > normal_fit(nearer * is_clear) + _RIDGE_GAIN
    return nearer * (is_clear | has_ridge[:, None, None])


def _shrink(correlation: np.ndarray, n_effective: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvectors, and the roots of the eigenvalues without their sampling noise.

    The logarithms shrink towards zero, by James and Stein's factor. Adding a multiple of the
    identity instead would blur a narrow ridge.
    """
    d = correlation.shape[-1]
    values, vectors = np.linalg.eigh(correlation)
    logs = np.log(np.maximum(values, _LEAST_EIGENVALUE))
    noise = d * (d - 1) / n_effective  # the sum of their squares for independent entries
    kept = 1 - noise / np.maximum(np.sum(logs**2, axis=1), noise + _LEAST_EIGENVALUE)
    return vectors, np.exp(kept[:, None] * logs / 2)[:, None]


@np.errstate(all="ignore")
def find_drivers(rows: np.ndarray, least_effect: float) -> np.ndarray:
    """Mark the entries that predict the sizes of the others' residuals.

    An entry's effect is the sum of its squared correlations with the logs of those sizes.
    """
    n_fits, n = rows.shape[:2]
    centred = rows - rows.mean(axis=1, keepdims=True, dtype=float)
    standard = centred / (centred.std(axis=1, keepdims=True) + np.finfo(float).tiny)
    return _select_drivers(standard, np.full(n_fits, n / 2), least_effect)


def _select_drivers(
    standard: np.ndarray, n_effective: np.ndarray, least_effect: float
) -> np.ndarray:
    """Select them one by one, each for what the earlier ones leave unexplained."""
    n_fits, n, d = standard.shape
    fits = np.arange(n_fits)
    root = np.linalg.cholesky(_correlation(standard) + d * _LEAST_EIGENVALUE * np.eye(d))
    sizes = np.log((standard @ np.linalg.inv(root).mT) ** 2 + 1e-3)
    sizes = np.nan_to_num((sizes - sizes.mean(axis=1, keepdims=True)) / sizes.std(1, keepdims=True))
    predictors = standard.clip(-3, 3)
    by_chance = (d + 4 * np.sqrt(2 * d)) / n_effective  # four deviations of a chi-squared sum
    needed = np.maximum(by_chance, least_effect)
    is_driver = np.zeros((n_fits, d), bool)
    for _ in range(min(MOST_DRIVERS, d - 1)):
        squares = (sizes.mT @ predictors / n) ** 2 * (1 - np.eye(d))
        effects = np.sum(squares * ~is_driver[:, :, None], axis=1) * ~is_driver
        best = effects.argmax(axis=1)
        is_found = effects[fits, best] > needed
        if not is_found.any():
            break
        is_driver[fits[is_found], best[is_found]] = True
        needed = np.where(
            is_found, np.maximum(needed, _LATER_DRIVER_SHARE * effects[fits, best]), np.inf
        )
        features = _with_ones(driver_features(standard[fits, :, best][..., None]))
        sizes = sizes - features @ _regress(features, sizes)
    return is_driver


def _fit_scales(data: _Standardized, is_driver: np.ndarray) -> Transport:
    """Regress each entry on the earlier ones, drivers first, with a scale that the drivers set.

    The regressions are reweighted by the scales, so they are precise in the neck of a funnel.
    """
    side, mean, spread, standard = data
    d, n_drivers = is_driver.shape[1], is_driver.sum(axis=1)
    order = np.argsort(~is_driver, axis=1, kind="stable")
    ordered = _with_ones(np.take_along_axis(standard, order[:, None], axis=2))
    is_scaled = (np.arange(d) >= n_drivers[:, None])[:, None]
    is_feature = np.tile(~is_scaled[..., :MOST_DRIVERS], 2)
    log_scales = np.zeros_like(standard)
    for _ in range(_REWEIGHTINGS):
        triangle = _autoregress(ordered, np.exp(-2 * log_scales))
        residuals = ordered @ triangle.mT
        features = driver_features(residuals / residuals.std(axis=1, keepdims=True)) * is_feature
        slopes = _regress_scales(_with_ones(features), residuals)[:, 1:] * is_scaled
        log_scales = features @ slopes
    triangle /= np.sqrt(np.mean((residuals * np.exp(-log_scales)) ** 2, axis=1))[..., None]
    triangle = np.where(
        np.isfinite(triangle).all((1, 2), keepdims=True), triangle, np.eye(d, d + 1, 1)
    )
    inverse = np.take_along_axis(triangle[..., 1:], order.argsort(axis=1)[:, None], axis=2) / spread
    factor = np.linalg.inv(inverse)
    mean = mean - (factor @ triangle[..., :1]).mT
    transport = normal_transport(side, mean, factor, inverse)
    return transport._replace(slopes=slopes.mT, n_drivers=n_drivers)


def _autoregress(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the matrix that takes each column after the first to its residual on earlier ones."""
    n_fits, _, d = weights.shape
    triangle = np.tile(np.eye(d, d + 1, 1), (n_fits, 1, 1))
    for i in range(d):
        rows = columns[..., : i + 2] * np.sqrt(weights[..., i, None])
        triangle[:, i, : i + 1] = -_regress(rows[..., :-1], rows[..., -1:])[..., 0]
    return triangle


def _regress_scales(features: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Fit log-scales by least squares, and then take a step of Fisher scoring."""
    coefficients = _regress(features, np.log(np.abs(residuals) + 1e-12) - _MEAN_LOG_NORMAL)
    squares = residuals**2 * np.exp(-2 * features @ coefficients)
    return coefficients + _regress(features, (np.minimum(squares, 9) - 1) / 2)


def _regress(predictors: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Return least-squares coefficients; a predictor that is all zero gets zero."""
    gram = predictors.mT @ predictors
    ridge = np.eye(gram.shape[-1]) * (1e-11 * gram + 1e-30)
    return np.linalg.solve(gram + ridge, predictors.mT @ responses)


def _with_ones(columns: np.ndarray) -> np.ndarray:
    return np.concatenate([np.ones_like(columns[..., :1]), columns], axis=-1)
