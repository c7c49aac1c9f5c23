"""The constraints of a batch of subproblems, and their Jacobian as an operator.

The rows are, in this order: the model's equalities, its inequalities, the lower bounds, the upper
bounds and the subproblem's caps. All but the equalities read ``row <= 0``.
"""

from functools import cached_property

import numpy as np

from jaxmoo.methods.local import regularization
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.subproblems import Subproblems

_SMALLEST_NORM = 1e-12  # stands in for that of a row without a slope


def row_values(
    model: Model, subproblems: Subproblems, variables: np.ndarray, local: Linearization
) -> np.ndarray:
    """Return the value of every row."""
    bounded, level = variables[:, : model.n_bounded], variables[:, [model.level]]
    caps = times(subproblems.caps, local.f) - subproblems.offsets - level * subproblems.rates
    return np.hstack([local.c, model.lower - bounded, bounded - model.upper, caps])


def dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the inner product of each pair of rows."""
    return np.vecdot(first, second)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply each matrix of a batch by its vector."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def transposed_times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Multiply the transpose of each matrix of a batch by its vector."""
    return (vectors[:, None] @ matrices)[:, 0]


class Jacobian:
    """The rows' first derivatives at one point for each subproblem."""

    def __init__(self, model: Model, subproblems: Subproblems, local: Linearization) -> None:
        self.model, self.slopes = model, local.slopes
        self.caps = subproblems.caps @ local.gradients
        self.caps[:, :, model.level] = -subproblems.rates
        self.objective = transposed_times(local.gradients, subproblems.tie_break)  # its gradient
        self.objective[:, model.level] = 1

    def split(self, rows: np.ndarray) -> list[np.ndarray]:
        """Return the columns for the model's constraints, each kind of bound, and the caps."""
        start, n = self.model.n_constraints, self.model.n_bounded
        middle, end = start + n, start + 2 * n
        return [rows[:, :start], rows[:, start:middle], rows[:, middle:end], rows[:, end:]]

    def times(self, step: np.ndarray) -> np.ndarray:
        """Return the change of every row along a step of the variables."""
        model, bounded = self.model, step[:, : self.model.n_bounded]
        change = (model.constant @ step.T).T
        if len(model.curved):
            change[:, model.curved] += times(self.slopes, step[:, : model.level])
        return np.hstack([change, -bounded, bounded, times(self.caps, step)])

    def transposed_times(self, multipliers: np.ndarray) -> np.ndarray:
        """Return the gradient of ``multipliers @ rows``."""
        model = self.model
        constraints, lower, upper, caps = self.split(multipliers)
        gradient = transposed_times(self.caps, caps) + (model.constant_transposed @ constraints.T).T
        if len(model.curved):
            curved = constraints[:, model.curved]
            gradient[:, : model.level] += transposed_times(self.slopes, curved)
        gradient[:, : model.n_bounded] += upper - lower
        return gradient

    @cached_property
    def norms(self) -> np.ndarray:
        """The length of each row's gradient: about its range over the space."""
        model, size = self.model, len(self.caps)
        squares = np.repeat(model.squared_norms[None], size, axis=0)
        squares[:, model.curved] += np.einsum("brv,brv->br", self.slopes, self.slopes)
        bounds = np.ones((size, 2 * model.n_bounded))
        squares = np.hstack([squares, bounds, np.einsum("brv,brv->br", self.caps, self.caps)])
        return np.maximum(np.sqrt(squares), _SMALLEST_NORM)

    def stiffness(self, size: np.ndarray, compliance: np.ndarray) -> np.ndarray:
        """Return the diagonal of ``D``: the inverse compliance, limited relative to ``size``."""
        least = self.norms**2 / (regularization.INEQUALITY_STIFFNESS * size[:, None])
        equalities = slice(self.model.n_equalities)
        least[:, equalities] *= (
            regularization.INEQUALITY_STIFFNESS / regularization.EQUALITY_STIFFNESS
        )
        _, lower, upper, _ = self.split(least)
        lower[:] = upper[:] = 0  # a bound adds to the diagonal alone, which costs no digit
        return 1 / (compliance + least)

    @cached_property
    def steepness(self) -> np.ndarray:
        """The largest slope of a cap or of the objective, and at least 1."""
        return np.abs(self.caps).max(axis=(1, 2), initial=1)

    def magnitudes(self, variables: np.ndarray) -> np.ndarray:
        """Return the summed size of each row's terms, to which its rounding is proportional."""
        model, sizes = self.model, np.abs(variables[:, : self.model.n_bounded])
        total = (model.absolute @ sizes.T).T
        total[:, model.curved] += times(np.abs(self.slopes[:, :, : model.n_bounded]), sizes)
        caps = times(np.abs(self.caps[:, :, : model.n_bounded]), sizes)
        return np.hstack([total, sizes, sizes, caps])
