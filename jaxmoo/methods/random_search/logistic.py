"""A logistic model of the probability that a design is non-dominated.

Martín, Bielza and Ríos Insua (2005) use one to guide the search and to stop it. They do not give
its terms.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import expit

from jaxmoo.front.thinning import farthest_first

_CENTRES = 24  # of the Gaussian bumps
_LEAST_WIDTH = 1e-3  # of a bump in the unit cube, for centres that coincide
_MOST_EXAMPLES = 600  # of each class, which bounds the time of a fit
_NEWTON_STEPS = 8
_RIDGE = 1e-4  # keeps the coefficients finite where the classes can be separated


class Logistic(NamedTuple):
    """The log-odds are linear in ``u``, in its squares, and in bumps along the Pareto set."""

    centres: np.ndarray  # of the bumps
    width: float
    coefficients: np.ndarray

    def features(self, u: np.ndarray) -> np.ndarray:
        """Return the terms of the log-odds for each row of ``u``."""
        constant = np.ones((len(u), 1))
        centred = 2 * u - 1
        bumps = np.exp(-cdist(u, self.centres, "sqeuclidean") / (2 * self.width**2))
        return np.hstack([constant, centred, centred**2, bumps])

    def __call__(self, u: np.ndarray) -> np.ndarray:
        """Return the probability that each row of ``u`` is non-dominated."""
        return expit(self.features(u) @ self.coefficients)

    def discrepancy(self, u: np.ndarray, is_nondominated: np.ndarray) -> float:
        """Return the mean squared error of the probabilities, with both classes weighing equally.

        Unweighted, it would be near zero for any model, as almost all points are dominated.
        """
        errors = (self(u) - is_nondominated) ** 2
        by_class = (errors[is_nondominated], errors[~is_nondominated])
        return float(np.mean([of_class.mean() for of_class in by_class if len(of_class)]))


def fit(good: np.ndarray, bad: np.ndarray, random: np.random.Generator) -> Logistic:
    """Fit rows of ``u`` that are non-dominated against rows that are dominated or infeasible."""
    good = random.permutation(good)[:_MOST_EXAMPLES].astype(float)
    bad = random.permutation(bad)[:_MOST_EXAMPLES].astype(float)
    centres = good[farthest_first(good, start=np.array([0]), n=_CENTRES)]
    model = Logistic(centres, _bump_width(centres), coefficients=np.empty(0))

    design = model.features(np.vstack([good, bad]))
    is_good = np.arange(len(design)) < len(good)
    weights = np.where(is_good, 0.5 / len(good), 0.5 / len(bad))
    coefficients = np.zeros(design.shape[1])
    for _ in range(_NEWTON_STEPS):
        probability = expit(design @ coefficients)
        gradient = design.T @ (weights * (probability - is_good)) + _RIDGE * coefficients
        curvature = weights * probability * (1 - probability)
        hessian = (design.T * curvature) @ design + _RIDGE * np.eye(len(coefficients))
        coefficients -= np.linalg.solve(hessian, gradient)
    return model._replace(coefficients=coefficients)


def _bump_width(centres: np.ndarray) -> float:
    """Return the median distance from a centre to the nearest other one."""
    if len(centres) == 1:
        return _LEAST_WIDTH
    to_nearest = np.sort(cdist(centres, centres), axis=1)[:, 1]  # column 0 is the centre itself
    return max(float(np.median(to_nearest)), _LEAST_WIDTH)
