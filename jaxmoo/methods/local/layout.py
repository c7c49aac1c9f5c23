"""The variables and the rows of the smooth program that Newton's method sees.

Its variables are, in this order: the continuous variables of the space, scaled to a width near 1;
the extra variables of the lifting that enter nonlinearly; the level that a subproblem minimizes;
and the extra variables that enter linearly, which the linear algebra eliminates.

Its constraints are the equalities, the sum of each simplex, the inequalities and the lifting's
pieces. A row is *curved* unless it is proved affine.
"""

import numpy as np

from jaxmoo.methods.local.derivatives import Chart
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import Simplex
from jaxmoo.model.structure.reading import Structure

_CONSTANT, _AFFINE, _QUADRATIC = 0, 1, 2  # degrees of a row
_REFERENCE_SPAN = (0.3, 0.7)  # of the unit cube


class Layout:
    """Where each variable and each row of a problem stands in the program."""

    def __init__(self, problem: Problem, structure: Structure) -> None:
        self.problem, self.lifting = problem, structure.lifting
        self.is_convex, self.has_kinks = structure.is_convex, structure.has_kinks
        self._set_scales()
        self.arrange(structure.is_linear_extra)
        self._set_rows(structure)

    def _set_scales(self) -> None:
        space, n_extra = self.problem.space, self.lifting.n_extra
        self._is_log = np.zeros(space.size, bool)
        for _, part, where in space.parts():
            self._is_log[where] = getattr(part, "log", False)
        lower, upper = self._straighten(space.lower), self._straighten(space.upper)
        self.free = np.flatnonzero((space.levels == 0) & (upper > lower))
        # A power of two divides without rounding, so that bounds and zeros stay exact.
        scale = np.ones(space.size + n_extra)
        scale[self.free] = 2 ** np.round(np.log2((upper - lower)[self.free]))
        log_bounds = np.where(self._is_log, [space.lower, space.upper], np.nan)
        self.chart = Chart(scale, log_bounds if self._is_log.any() else None)
        self.lower, self.upper = (bound[self.free] / scale[self.free] for bound in (lower, upper))

    def arrange(self, is_linear: np.ndarray) -> None:
        """Order the variables, with these extra ones last."""
        space, n_extra = self.problem.space, self.lifting.n_extra
        self.columns = np.append(self.free, space.size + np.flatnonzero(~is_linear))  # of a point
        self.linear_columns = space.size + np.flatnonzero(is_linear)
        self.n_bounded = len(self.free)
        self.level = len(self.columns)  # its index, and so the number of variables before it
        self.n_dense = self.level + 1
        self.n_variables = self.n_dense + len(self.linear_columns)
        self.extras = np.empty(n_extra, int)  # the variable of each, in the lifting's order
        self.extras[~is_linear] = np.arange(self.n_bounded, self.level)
        self.extras[is_linear] = np.arange(self.n_dense, self.n_variables)

    def _set_rows(self, structure: Structure) -> None:
        problem, space = self.problem, self.problem.space
        m, q, e = problem.n_objectives, problem.n_inequalities, problem.n_equalities
        simplices = [where for _, part, where in space.parts() if isinstance(part, Simplex)]
        self.sums = np.zeros((len(simplices), space.size))
        for row, where in zip(self.sums, simplices, strict=True):
            row[where] = 1
        # The outputs are f, g, h and the pieces, and then the sums of the simplices.
        self.n_outputs = len(structure.degree)
        outputs = np.arange(self.n_outputs + len(simplices))
        f, g, h, pieces, sums = np.split(outputs, [m, m + q, m + q + e, self.n_outputs])
        self.order = np.concatenate([h, sums, g, pieces])  # the output of each constraint
        self.n_equalities, self.n_constraints = e + len(simplices), len(self.order)
        self.user_constraints = np.append(self.n_equalities + np.arange(q), np.arange(e))
        self.pieces = np.arange(self.n_equalities + q, self.n_constraints)

        has_logs = self._is_log.any()
        is_curved = structure.degree > (_CONSTANT if has_logs else _AFFINE)
        is_curved = np.append(is_curved, np.zeros(len(simplices), bool))
        self.curved_objectives = np.flatnonzero(is_curved[f])
        self.curved = np.flatnonzero(is_curved[self.order])  # constraints
        self.curved_outputs = np.append(self.curved_objectives, self.order[self.curved])
        is_quadratic = (structure.degree[self.curved_outputs] <= _QUADRATIC) & ~has_logs
        self.quadratic_outputs = np.flatnonzero(is_quadratic)  # among the curved ones
        self.is_linear = not len(self.curved_outputs)
        self.is_quadratic = structure.degree.max() <= _QUADRATIC and not has_logs

    def _straighten(self, values: np.ndarray) -> np.ndarray:
        """Take the logarithm of the variables that are searched on that scale."""
        return np.where(self._is_log, np.log(np.where(self._is_log, values, 1)), values)

    def variables(self, values: np.ndarray) -> np.ndarray:
        """Return the variables at rows of the space's values, with the extra ones at zero."""
        variables = np.zeros((len(values), self.n_variables))
        straight = self._straighten(values)[:, self.free]
        variables[:, : self.n_bounded] = straight / self.chart.scale[self.free]
        return variables

    def points(self, variables: np.ndarray, held: np.ndarray) -> np.ndarray:
        """Complete variables by the values that are ``held``: the discrete and the fixed ones."""
        points = np.empty((len(variables), len(self.chart.scale)))
        points[:, : held.shape[1]] = self._straighten(held)
        points[:, self.columns] = variables[:, : self.level]
        points[:, self.linear_columns] = variables[:, self.n_dense :]
        return points

    def reference(self) -> np.ndarray:
        """Return one row: a point inside the space, off the centre, where symmetry hides slopes."""
        space = self.problem.space
        values = space.decode(np.random.default_rng(0).uniform(*_REFERENCE_SPAN, (1, space.size)))
        return self.points(self.variables(values), values)

    def curved_factors(self, weights: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """Return the factors of the curved outputs in ``weights @ f + multipliers @ c``."""
        return np.hstack([weights[:, self.curved_objectives], multipliers[:, self.curved]])
