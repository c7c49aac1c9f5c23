"""The linear program of an aim, over ``[*x, *f, *extra, value]``."""

import numpy as np
from scipy import sparse

from jaxmoo.methods.exact.aims import Aim
from jaxmoo.methods.exact.cuts import Cuts
from jaxmoo.methods.exact.highs import Program, row_units
from jaxmoo.methods.exact.model import Model

_FEASIBILITY = 1e-9
_ROUNDING = 1e-7
_RECENT_CUTS = 4


class Master:
    """Holds the rows that never change and the aim's terms; cuts are added for each program."""

    def __init__(self, model: Model, aim: Aim, cuts: Cuts) -> None:
        self.model, self.aim, self.terms = model, aim, aim.terms
        self.m, self.n = m, n = model.n_objectives, len(model.lower)
        self.width = n + aim.limits.shape[1] + 1
        self.rescale(cuts)
        split, affine = m + model.n_inequalities, np.setdiff1d(np.arange(m), model.convex)
        self.limits = self._place(aim.limits, n)
        self.inequalities = self._stack(model.outputs[m:split], model.space_inequalities)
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
        return row_units(sparse.csr_array((terms.data * self.lifted_units[terms.indices])[None]))[0]

    def rescale(self, cuts: Cuts) -> None:
        """Measure each convex objective by its latest slopes, which may be far from its first."""
        units = self.model.units[: self.m].copy()
        for row in self.model.convex[self.model.convex < self.m]:
            slopes = np.abs(cuts.planes[cuts.rows == row, :-1]).max(axis=1)
            if slopes.any():
                units[row] = max(slopes[-_RECENT_CUTS:].max(), 1e-8 * slopes.max())
        self.lifted_units = np.append(units, self.aim.extra_units(units))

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

    def within_limits(self, f: np.ndarray) -> bool:
        """Tell whether objectives meet the aim's limits, up to rounding."""
        w, limits = self.aim.lift(f), self.aim.limits
        sizes = np.abs(w) + np.append(self.lifted_units, 0)
        return bool(np.all(limits @ w <= _FEASIBILITY * (abs(limits) @ sizes)))

    def meets_affine_constraints(self, x: np.ndarray) -> bool:
        v = np.concatenate([x, np.zeros(self.width - self.n - 1), [1]])
        return all(
            np.all(miss(rows @ v) <= _FEASIBILITY * (abs(rows) @ (np.abs(v) + 1)))
            for rows, miss in ((self.inequalities, np.positive), (self.equalities, np.abs))
        )

    def program(self, cuts: Cuts, integers: np.ndarray | None, is_mixed: bool) -> Program:
        """Return the mixed program, or else the linear one with the integers fixed or relaxed."""
        model, width = self.model, self.width
        self.rescale(cuts)
        terms = self._place(self.terms, self.n)
        value = sparse.eye_array(1, width, k=width - 2, format="csr")[np.zeros(terms.shape[0], int)]
        free = np.full(width - 1 - self.n, np.inf)
        lower, upper = np.append(model.lower, -free), np.append(model.upper, free)
        lower[self.n + self.m : -1] = 0
        integer = np.append(model.integer, np.zeros(len(free), bool))
        if integers is not None:
            lower[integer] = upper[integer] = integers
        inequalities = [self.inequalities, self.limits, terms - value, self.cut_rows(cuts)]
        return Program(
            sparse.vstack(inequalities, format="csr"),
            sparse.vstack([self.equalities, self.definitions], format="csr"),
            lower,
            upper,
            integer & is_mixed,
            np.concatenate([np.ones(self.n), self.lifted_units, [self.value_unit]]),
        )
