"""The linear program of an aim, over ``[*x, *f, *extra, value]``."""

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.aims import Aim
from jaxmoo.methods.exact.cuts import Cuts
from jaxmoo.methods.exact.model import Model
from jaxmoo.methods.exact.program import SUM_ROUNDING, TOLERANCE, Program
from jaxmoo.methods.exact.scaling import Scaling, row_units

_ROUNDING = 1e-7
_RECENT_CUTS = 4


class Master:
    """Holds the rows that never change and the aim's terms; cuts are added for each program."""

    def __init__(self, model: Model, scaling: Scaling, aim: Aim, cuts: Cuts) -> None:
        self.model, self.scaling, self.aim, self.terms = model, scaling, aim, aim.terms
        self.m, self.n = m, n = model.n_objectives, len(model.lower)
        self.width = n + aim.limits.shape[1] + 1
        self.affine_units = scaling.row_units(model.coefficients[:m])
        self.rescale(cuts)
        split, affine = m + model.n_inequalities, np.setdiff1d(np.arange(m), model.convex)
        self.limits = self._place(aim.limits, n)
        self.inequalities = self._stack(
            model.outputs[m:split], model.space_inequalities, model.pieces
        )
        self.equalities = self._stack(model.outputs[split:], model.space_equalities)
        f = sparse.eye_array(m, self.width, k=n, format="csr")
        self.definitions = self._stack(model.outputs[affine]) - f[affine]

    def _place(self, rows: sparse.csr_array, start: int) -> sparse.csr_array:
        """Widen rows: their variables begin at ``start``, and their constant stays last."""
        indices = np.where(rows.indices == rows.shape[1] - 1, self.width - 1, rows.indices + start)
        return sparse.csr_array((rows.data, indices, rows.indptr), (rows.shape[0], self.width))

    def _stack(self, *blocks: sparse.csr_array) -> sparse.csr_array:
        return sparse.vstack([self._place(rows, 0) for rows in blocks], format="csr")

    @property
    def value_unit(self) -> float:
        terms = self.terms[:, :-1]
        sizes = sparse.csr_array((terms.data * self.aim_units[terms.indices])[None])
        return row_units(sizes, self.scaling.spread)[0]

    @property
    def value_origin(self) -> float:
        """The part of the aim's value that is due to large constants, if it is a sum."""
        origin = self.model.output_origin[: self.m]
        if self.aim.tangents is not None or self.terms.shape[0] != 1:
            return 0.0
        weights = self.terms.toarray()[0]
        return weights[: self.m] @ origin + weights[-1] if weights[: self.m] @ origin else 0.0

    def rescale(self, cuts: Cuts) -> None:
        """Measure each convex objective by its latest slopes, which may be far from its first."""
        units = self.affine_units.copy()
        for row in self.model.convex[self.model.convex < self.m]:
            slopes = np.abs(cuts.planes[cuts.rows == row, :-1] * self.scaling.columns).max(axis=1)
            units[row] = self.model.units[row]
            if slopes.any():
                units[row] = max(slopes[-_RECENT_CUTS:].max(), 1e-8 * slopes.max())
        self.aim_units = np.append(units, self.aim.extra_units(units))

    def add_tangent(self, f: np.ndarray) -> None:
        """Bound a curved scalarization from below at ``f``."""
        if self.aim.tangents is None or not np.isfinite(f).all():
            return
        values, slopes = self.aim.tangents(f)
        w = np.append(f, 1)
        if np.any(self.terms @ w > values.max() + _ROUNDING * (abs(self.terms) @ np.abs(w))):
            raise ValueError(
                "scalarization crosses one of its tangents, so it is not convex; leave out method"
            )
        rows = np.column_stack([slopes, values - slopes @ f])
        rows = sparse.csr_array(rows[np.isfinite(rows).all(axis=1)])
        self.terms = sparse.vstack([self.terms, rows], format="csr")

    def cut_rows(self, cuts: Cuts) -> sparse.csr_array:
        own = -1.0 * (cuts.rows[:, None] == np.arange(self.m))
        rows = np.hstack([cuts.planes[:, :-1], own, cuts.planes[:, -1:]])
        return self._place(sparse.csr_array(rows), 0)

    def rounding(self, f: np.ndarray, of_f: np.ndarray) -> np.ndarray:
        """Return by how much each entry of the aim's ``w`` may be off, given that of ``f``."""
        of_extra = TOLERANCE * self.aim.extra(f) + self.aim.extra_units(of_f)
        return np.concatenate([of_f, of_extra, [SUM_ROUNDING]])

    def within_limits(self, f: np.ndarray, rounding: np.ndarray) -> bool:
        """Tell whether objectives meet the aim's limits, up to their rounding."""
        limits = self.aim.limits
        return bool(np.all(limits @ self.aim.lift(f) <= abs(limits) @ self.rounding(f, rounding)))

    def program(self, cuts: Cuts, lower: np.ndarray, upper: np.ndarray, is_mixed: bool) -> Program:
        """Return the program within bounds on ``x``; unless it is mixed, integers are relaxed."""
        model, width = self.model, self.width
        self.rescale(cuts)
        terms = self._place(self.terms, self.n)
        value = sparse.eye_array(1, width, k=width - 2, format="csr")[np.zeros(terms.shape[0], int)]
        free = np.full(width - 1 - self.n, np.inf)
        lower, upper = np.append(lower, -free), np.append(upper, free)
        lower[self.n + self.m : -1] = 0
        integer = np.append(model.integer, np.zeros(len(free), bool))
        n_aim_extra = len(free) - self.m - 1
        origin = [model.origin, model.output_origin[: self.m], np.zeros(n_aim_extra)]
        inequalities = [self.inequalities, self.limits, terms - value, self.cut_rows(cuts)]
        return Program(
            inequalities=sparse.vstack(inequalities, format="csr"),
            equalities=sparse.vstack([self.equalities, self.definitions], format="csr"),
            lower=lower,
            upper=upper,
            integer=integer & is_mixed,
            origin=np.concatenate([*origin, [self.value_origin]]),
            units=np.concatenate([self.scaling.columns, self.aim_units, [self.value_unit]]),
            spread=self.scaling.spread,
            n_cuts=len(cuts.rows) + terms.shape[0] * (self.aim.tangents is not None),
        )
