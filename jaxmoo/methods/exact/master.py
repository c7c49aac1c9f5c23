"""The master program of a subproblem, over the variables ``[*x, *f, *extra, value]``.

It minimizes ``value``, which is at least each of the subproblem's terms. An affine objective ``f``
is defined by an equality, and a convex one is bounded from below by its cuts.
"""

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.cuts import TANGENT_ROUNDING, Cuts
from jaxmoo.methods.exact.model import Model
from jaxmoo.methods.exact.program import SUM_ROUNDING, TOLERANCE, Program
from jaxmoo.methods.exact.scaling import Scaling, row_units
from jaxmoo.methods.exact.subproblems import Subproblem

_RECENT_CUTS = 4  # whose slopes give a convex objective its unit
_LEAST_UNIT = 1e-8  # of its steepest cut, since the slopes vanish at a smooth optimum


class Master:
    """Holds the rows that never change, and the terms; the cuts are added for each program.

    Attributes:
        terms: The subproblem's or, if that is curved, its tangents so far.
    """

    def __init__(self, model: Model, scaling: Scaling, subproblem: Subproblem, cuts: Cuts) -> None:
        self._model = model
        self._scaling = scaling
        self._subproblem = subproblem
        self.terms = subproblem.terms
        m, n = model.n_objectives, model.n_variables
        self._width = n + subproblem.limits.shape[1] + 1  # of a row, with its constant
        self._affine_units = scaling.row_units(model.coefficients[:m])
        self._units = self._units_after(cuts)  # of ``f`` and the extras

        self._limits = self._widened(subproblem.limits, start=n)
        self._inequalities = self._stacked(*model.inequality_blocks)
        self._equalities = self._stacked(*model.equality_blocks)
        affine = np.setdiff1d(np.arange(m), model.convex)
        f = sparse.eye_array(m, self._width, k=n, format="csr")
        self._definitions = self._stacked(model.outputs[affine]) - f[affine]

    def _widened(self, rows: sparse.csr_array, start: int) -> sparse.csr_array:
        """Widen rows: their variables begin at ``start``, and their constant stays last."""
        is_constant = rows.indices == rows.shape[1] - 1
        indices = np.where(is_constant, self._width - 1, rows.indices + start)
        return sparse.csr_array((rows.data, indices, rows.indptr), (rows.shape[0], self._width))

    def _stacked(self, *blocks: sparse.csr_array) -> sparse.csr_array:
        return sparse.vstack([self._widened(rows, start=0) for rows in blocks], format="csr")

    def _units_after(self, cuts: Cuts) -> np.ndarray:
        """Measure each convex objective by its latest slopes, which may be far from its first."""
        model = self._model
        units = self._affine_units.copy()
        for row in model.convex[model.convex < model.n_objectives]:
            gradients = cuts.planes[cuts.rows == row, :-1]
            slopes = np.abs(gradients * self._scaling.columns).max(axis=1)
            if slopes.any():
                units[row] = max(slopes[-_RECENT_CUTS:].max(), _LEAST_UNIT * slopes.max())
            else:
                units[row] = model.units[row]
        return np.append(units, self._subproblem.extra_units(units))

    @property
    def value_unit(self) -> float:
        """The unit in which HiGHS counts ``value``."""
        terms = self.terms[:, :-1]
        sizes = terms.data * self._units[terms.indices]
        return row_units(sparse.csr_array(sizes[None]), self._scaling.spread)[0]

    @property
    def value_origin(self) -> float:
        """The part of ``value`` that is due to large constants, if it is a sum."""
        if self._subproblem.is_curved or self.terms.shape[0] != 1:
            return 0.0
        m = self._model.n_objectives
        term = self.terms.toarray()[0]
        of_objectives = term[:m] @ self._model.output_origin[:m]
        return of_objectives + term[-1] if of_objectives else 0.0

    def add_tangent(self, f: np.ndarray) -> None:
        """Bound a curved scalarization from below at ``f``."""
        if self._subproblem.tangents is None or not np.isfinite(f).all():
            return
        values, slopes = self._subproblem.tangents(f)
        w = np.append(f, 1)
        rounding = TANGENT_ROUNDING * (abs(self.terms) @ np.abs(w))
        if np.any(self.terms @ w > values.max() + rounding):
            raise ValueError(
                "scalarization crosses one of its tangents, so it is not convex; leave out method"
            )
        rows = np.column_stack([slopes, values - slopes @ f])
        finite_rows = sparse.csr_array(rows[np.isfinite(rows).all(axis=1)])
        self.terms = sparse.vstack([self.terms, finite_rows], format="csr")

    def cut_rows(self, cuts: Cuts) -> sparse.csr_array:
        """Return ``plane - f <= 0`` for an objective's cut, and ``plane <= 0`` for any other."""
        is_own_objective = cuts.rows[:, None] == np.arange(self._model.n_objectives)
        rows = np.hstack([cuts.planes[:, :-1], -1.0 * is_own_objective, cuts.planes[:, -1:]])
        return self._widened(sparse.csr_array(rows), start=0)

    def rounding(self, f: np.ndarray, of_f: np.ndarray) -> np.ndarray:
        """Return by how much each entry of the subproblem's ``w`` may be off, given that of f."""
        of_extra = TOLERANCE * self._subproblem.extra(f) + self._subproblem.extra_units(of_f)
        return np.concatenate([of_f, of_extra, [SUM_ROUNDING]])

    def within_limits(self, f: np.ndarray, rounding: np.ndarray) -> bool:
        """Tell whether objectives meet the subproblem's limits, up to their rounding."""
        limits = self._subproblem.limits
        allowed = abs(limits) @ self.rounding(f, rounding)
        return bool(np.all(limits @ self._subproblem.lift(f) <= allowed))

    def program(self, cuts: Cuts, lower: np.ndarray, upper: np.ndarray, is_mixed: bool) -> Program:
        """Return the program within bounds on ``x``; unless it is mixed, integers are relaxed."""
        model = self._model
        m, n = model.n_objectives, model.n_variables
        n_added = self._width - 1 - n  # the objectives, the extras and ``value``
        n_extra = n_added - m - 1
        self._units = self._units_after(cuts)

        terms = self._widened(self.terms, start=n)
        n_terms = terms.shape[0]
        value = sparse.eye_array(1, self._width, k=self._width - 2, format="csr")
        term_rows = terms - value[np.zeros(n_terms, int)]
        inequalities = [self._inequalities, self._limits, term_rows, self.cut_rows(cuts)]
        n_tangents = n_terms if self._subproblem.is_curved else 0
        origin = [model.origin, model.output_origin[:m], np.zeros(n_extra)]
        return Program(
            inequalities=sparse.vstack(inequalities, format="csr"),
            equalities=sparse.vstack([self._equalities, self._definitions], format="csr"),
            lower=np.concatenate([lower, np.full(m, -np.inf), np.zeros(n_extra), [-np.inf]]),
            upper=np.append(upper, np.full(n_added, np.inf)),
            integer=np.append(model.integer & is_mixed, np.zeros(n_added, bool)),
            origin=np.concatenate([*origin, [self.value_origin]]),
            units=np.concatenate([self._scaling.columns, self._units, [self.value_unit]]),
            spread=self._scaling.spread,
            n_cuts=len(cuts.rows) + n_tangents,
        )
