"""A smooth model of a black box's outputs near some of its evaluations.

It is kernel ridge regression, the mean of a Gaussian process, with the kernel

    k(a, b) = c + a.b + separable * D * (a^2).(b^2) + mixed * (a.b)^2 + radial * (1 + r) exp(-r)

for ``r = |a - b|`` and ``D`` standardized inputs. So it is a quadratic with a radial-basis
remainder. SciPy's ``RBFInterpolator`` has that form too, but gives no derivatives, and refuses
fewer points than the quadratic has terms, which is where a small budget is spent.

Each output takes the weights, and the plain or compressed scale, of greatest marginal likelihood.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its submodules load on first use, which spares every solve their time


class _Prior(NamedTuple):
    """The variances of a kernel's parts, beside 1 for the linear part."""

    separable: float
    mixed: float
    radial: float
    noise: float


_PRIORS = (
    _Prior(separable=1.0, mixed=1e-4, radial=1e-4, noise=1e-9),  # a sum of parabolas
    _Prior(separable=1.0, mixed=1.0, radial=1e-4, noise=1e-9),  # any quadratic
    _Prior(separable=0.01, mixed=0.01, radial=0.03, noise=1e-8),  # nearly linear
    _Prior(separable=0.3, mixed=0.3, radial=3.0, noise=1e-7),  # smooth
    _Prior(separable=0.3, mixed=0.03, radial=0.3, noise=0.01),  # with ripples
    _Prior(separable=0.3, mixed=0.01, radial=0.3, noise=0.3),  # mostly ripples or noise
)
_CONSTANT = 10.0  # the variance of the intercept
_LEAST_SPREAD = 0.15  # of an input, as a share of the mean over all inputs
_TINY = 1e-14
_LARGEST_EXPONENT = 50.0  # of a compressed prediction, so that expanding it cannot overflow


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the squared distance from each row of ``a`` to each row of ``b``."""
    centre = a.mean(axis=0)  # rounding would otherwise swamp the distances within a tight cluster
    a, b = a - centre, b - centre
    return _from_products(a @ b.T, a, b)


def _from_products(products: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    squares = -2 * products
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    squares += np.einsum("ij,ij->i", b, b)
    return np.maximum(squares, 0, out=squares)


class Model:
    """Fitted to rows of finite ``outputs`` at rows of ``inputs``.

    ``origins`` are the outputs' values of most interest: a compressed scale is ``asinh`` of the
    distance from there. Predictions take inputs as ``standardize`` returns them.

    >>> x = np.random.default_rng(0).random((30, 3))
    >>> model = Model(x, np.sum(x**2, axis=1, keepdims=True), np.zeros(1))
    >>> model.predict(model.standardize(np.ones((1, 3)))).round(2)
    array([[3.]])
    """

    def __init__(self, inputs: np.ndarray, outputs: np.ndarray, origins: np.ndarray) -> None:
        size, spread = inputs.shape[1], inputs.std(axis=0)
        self.centre = inputs.mean(axis=0)
        self.spread = np.maximum(spread, _LEAST_SPREAD * spread.mean() + _TINY)
        self.unit = self.spread * np.sqrt(size)  # so that a typical row has length 1
        self._rows = rows = self.standardize(inputs)
        self._origins = origins

        columns, units, log_slopes = _both_scales(outputs - origins)
        means = columns.mean(axis=0)
        weights, likelihood = _fit_each_prior(rows, columns - means)
        n_outputs = outputs.shape[1]
        best = (likelihood + log_slopes).reshape(-1, n_outputs).argmax(axis=0)
        prior, is_compressed = np.divmod(best, 2)
        column = np.arange(n_outputs) + n_outputs * is_compressed
        weights, variances = weights[prior, :, column].T, _Prior(*np.array(_PRIORS)[prior].T)

        self._is_compressed, self._output_unit = is_compressed == 1, units[column]
        self._intercept = means[column] + _CONSTANT * weights.sum(axis=0)
        self._linear = rows.T @ weights
        self._separable = size * (rows**2).T @ (weights * variances.separable)
        self._mixed, self._radial = weights * variances.mixed, weights * variances.radial

    def standardize(self, inputs: np.ndarray) -> np.ndarray:
        """Return rows of inputs in the model's own coordinates."""
        return (inputs - self.centre) / self.unit

    def predict(self, z: np.ndarray) -> np.ndarray:
        """Return a row of outputs for each row of ``z``."""
        return self._expand(self._evaluate(z)[0])[0]

    def linearize(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the outputs, their Jacobians, and the factors that go with ``curvatures``."""
        fitted, products, decay = self._evaluate(z)
        outputs, slopes = self._expand(fitted)
        by_row = 2 * products[:, None] * self._mixed.T + decay[:, None] * self._radial.T
        jacobians = (by_row.reshape(-1, len(self._rows)) @ self._rows).reshape(*fitted.shape, -1)
        along_z = 2 * self._separable.T - (decay @ self._radial)[:, :, None]
        jacobians += self._linear.T + along_z * z[:, None]
        return outputs, jacobians * slopes[:, :, None], slopes

    def curvatures(self, n_outputs: int) -> np.ndarray:
        """Return the convex part of the quadratic's Hessian, for each of the first outputs."""
        hessians = (2 * self._mixed.T[:n_outputs, None] * self._rows.T) @ self._rows
        hessians += 2 * self._separable.T[:n_outputs, None] * np.eye(len(self.unit))
        values, vectors = np.linalg.eigh(hessians)
        return (vectors * np.maximum(values, 0)[:, None]) @ vectors.mT

    def _evaluate(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        products = z @ self._rows.T
        distance = np.sqrt(_from_products(products, z, self._rows))
        decay = np.exp(-distance)
        fitted = self._intercept + z @ self._linear + z**2 @ self._separable
        fitted += products**2 @ self._mixed + ((1 + distance) * decay) @ self._radial
        return fitted, products, decay

    def _expand(self, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the outputs for values on the fitted scales, and their slopes."""
        exponent = np.clip(fitted, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
        values = np.where(self._is_compressed, np.sinh(exponent), fitted)
        slopes = np.where(self._is_compressed, np.cosh(exponent), 1)
        return self._origins + self._output_unit * values, self._output_unit * slopes


def _both_scales(offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the plain columns and then the compressed ones, with their units.

    The third array is each column's log-Jacobian, which makes their likelihoods comparable.
    """
    sizes = np.abs(offsets)
    largest = np.where(sizes.any(axis=0), sizes.max(axis=0), 1)
    quartile = np.sort(np.where(sizes > 0, sizes, largest), axis=0)[len(sizes) // 4]
    quartile = np.maximum(quartile, np.exp(-_LARGEST_EXPONENT) * largest)
    plain, ratios = offsets / largest, offsets / quartile
    units = np.concatenate([largest, quartile])
    log_slopes = -len(offsets) * np.log(units)
    log_slopes[len(largest) :] -= 0.5 * np.log1p(ratios**2).sum(axis=0)
    return np.hstack([plain, np.arcsinh(ratios)]), units, log_slopes


def _fit_each_prior(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the weights by prior, row and column, and the log-likelihoods by prior and column."""
    n, size = rows.shape
    products, squares = rows @ rows.T, rows**2
    distance = np.sqrt(_from_products(products, rows, rows))
    parts = np.stack(
        [
            _CONSTANT + products,
            size * squares @ squares.T,
            products**2,
            (1 + distance) * np.exp(-distance),
        ]
    )
    weights = np.zeros((len(_PRIORS), *columns.shape))
    likelihood = np.full((len(_PRIORS), columns.shape[1]), -np.inf)
    for i, prior in enumerate(_PRIORS):
        kernel = np.tensordot([1, prior.separable, prior.mixed, prior.radial], parts, axes=1)
        kernel.flat[:: n + 1] += prior.noise
        factor, has_failed = scipy.linalg.lapack.dpotrf(
            kernel.T, lower=True, overwrite_a=True, clean=False
        )
        if has_failed:
            continue
        weights[i] = scipy.linalg.lapack.dpotrs(factor, columns, lower=True)[0]
        variance = np.maximum(np.sum(weights[i] * columns, axis=0), _TINY**2)
        likelihood[i] = -0.5 * n * np.log(variance) - np.log(factor.diagonal()).sum()
    return weights, likelihood
