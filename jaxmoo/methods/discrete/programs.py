"""The linear and mixed programs of the local search. Their solutions are only proposals.

Each minimizes ``t + tie_break * sum(z)`` with ``z - anchor <= t``, for the normalized objectives
``z``. Its variables are the model's, then the segments of a piecewise linear form of a surrogate's
curvature, a slack for each nonlinear inequality, and ``t``.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.stage import Frame
from jaxmoo.methods.discrete.surrogates import Surrogate
from jaxmoo.methods.exact.highs import count_nodes
from jaxmoo.methods.exact.quiet import quietly
from jaxmoo.methods.exact.scaling import row_extremes, with_units
from jaxmoo.methods.exact.work import Meter

_KNOTS = np.array([0, 0.01, 0.04, 0.12, 0.35, 1])  # of the segments, in ranges of the variable
_LEAST_BEND = 0.05  # the change of a slope over a variable's range, as a share of it, that counts
_PENALTY = 1e4  # on a slack, beside the objectives' largest coefficient
_SOFT_MARGIN = 1e-7  # inside a nonlinear inequality, in units of its largest slope


class Program(NamedTuple):
    """Minimize ``costs @ v``, with ``inequalities @ v <= limits``, ``equalities @ v = targets``."""

    costs: np.ndarray
    inequalities: sparse.csr_array
    limits: np.ndarray
    equalities: sparse.csr_array
    targets: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    integer: np.ndarray

    @property
    def n_entries(self) -> int:
        """Of the variables that are not fixed."""
        is_free = self.lower < self.upper
        return int(
            is_free[self.inequalities.indices].sum() + is_free[self.equalities.indices].sum()
        )

    def holding(self, is_held: np.ndarray, v: np.ndarray) -> "Program":
        """Fix some of the first variables at their values in ``v``."""
        columns, lower, upper = np.flatnonzero(is_held), self.lower.copy(), self.upper.copy()
        lower[columns] = upper[columns] = v[columns]
        return self._replace(lower=lower, upper=upper)

    def relax(self, meter: Meter, deadline: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Solve with the integers relaxed; return the solution and its reduced costs."""
        found = linprog(
            self.costs, self.inequalities, self.limits, self.equalities, self.targets,
            np.column_stack([self.lower, self.upper]), options=_time_limit(deadline),
        )  # fmt: skip
        meter.charge(self.n_entries)
        if found.x is None:
            return None
        return found.x, found.lower.marginals + found.upper.marginals

    def solve(self, gap: float, meter: Meter, deadline: float) -> tuple[np.ndarray | None, int]:
        """Return the best solution that HiGHS finds within the meter's limit, and its nodes."""
        rows = [
            LinearConstraint(self.inequalities, ub=self.limits),
            LinearConstraint(self.equalities, self.targets, self.targets),
        ]
        options = _time_limit(deadline) | {"mip_rel_gap": gap, "node_limit": meter.node_limit}
        with quietly:
            found = milp(
                self.costs, integrality=self.integer, bounds=Bounds(self.lower, self.upper),
                constraints=rows, options=options,
            )  # fmt: skip
        n_integers = int(np.sum(self.integer & (self.lower < self.upper)))
        n_nodes = count_nodes(found, meter)
        meter.charge(self.n_entries, n_integers, n_nodes)
        return found.x, n_nodes


def _time_limit(deadline: float) -> dict[str, float]:
    return {"time_limit": max(deadline - time.monotonic(), 0.0)}


def feasible_set(constraints: Constraints) -> Program:
    """Return the affine constraints over the model's variables, with no costs."""
    model = constraints.model
    m, split = model.n_objectives, model.n_objectives + model.n_inequalities

    def scaled(*blocks: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        """HiGHS's tolerance is absolute, and it is the reals that use it up."""
        rows = sparse.vstack(blocks, format="csr")
        matrix = rows[:, :-1]
        of_reals = with_units(matrix, 1.0 * ~model.integer)
        has_reals = abs(of_reals).sum(axis=1) > 0
        sizes = np.where(has_reals, row_extremes(of_reals)[1], row_extremes(matrix)[0])
        return _scale_rows(matrix, 1 / sizes), -rows[:, [-1]].toarray().ravel() / sizes

    return Program(
        np.zeros(len(model.lower)),
        *scaled(model.outputs[m:split], model.space_inequalities, model.pieces),
        *scaled(model.outputs[split:], model.space_equalities),
        model.lower,
        model.upper,
        model.integer,
    )


def _scale_rows(matrix: sparse.csr_array, factors: np.ndarray) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(factors) @ matrix)


def _widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


class Achievement:
    """The programs of one surrogate and one normalization; the last rows hold the anchor."""

    def __init__(
        self,
        constraints: Constraints,
        feasible: Program,
        surrogate: Surrogate,
        rows: np.ndarray,
        frame: Frame,
    ) -> None:
        self._constraints, self._n_affine = constraints, len(feasible.limits)
        model, space = constraints.model, constraints.space
        m, n_model = model.n_objectives, len(model.lower)
        curved, bends, signs, lengths = _segments(surrogate, space.upper - space.lower)
        n_soft = int(np.sum(rows >= m))
        first_slack = n_model + len(lengths)
        width = first_slack + n_soft + 1

        # The objectives, then the nonlinear inequalities.
        slopes, offsets = np.zeros((m + n_soft, width)), np.zeros(m + n_soft)
        known = model.outputs[:m].toarray()
        slopes[:m, :n_model], offsets[:m] = known[:, :-1], known[:, -1]
        modelled = np.append(rows[rows < m], m + np.arange(n_soft))
        slopes[modelled, : space.size] = surrogate.slopes
        slopes[modelled, n_model:first_slack] = bends
        offsets[modelled] = surrogate.outputs - surrogate.slopes @ surrogate.base

        # HiGHS's tolerances suit coefficients near 1, so z is counted in smaller units.
        z = slopes[:m] / frame.span[:, None]
        self._unit = unit = 1 / np.median(np.abs(z[z != 0])) if z.any() else 1.0
        z, self._z_offsets = unit * z, unit * frame.normalize(offsets[:m])
        self._penalty = _PENALTY * np.abs(z).max(initial=1)
        self._sum, self.slopes = z.sum(axis=0), z[:, :n_model].copy()
        z[:, -1] = -1
        sizes = np.abs(slopes[m:]).max(axis=1, initial=np.finfo(float).eps)
        soft = slopes[m:] / sizes[:, None]
        soft[:, first_slack:-1] = -np.eye(n_soft)

        steps = sparse.hstack([sparse.eye_array(n_model, format="csr")[curved], -signs], "csr")
        none = np.zeros(width - n_model - 1)
        self._program = Program(
            costs=np.concatenate([np.zeros(first_slack), np.full(n_soft, self._penalty), [1]]),
            inequalities=sparse.vstack(
                [_widened(feasible.inequalities, width), sparse.csr_array(np.vstack([soft, z]))],
                "csr",
            ),
            limits=np.concatenate(
                [feasible.limits, -offsets[m:] / sizes - _SOFT_MARGIN, -self._z_offsets]
            ),
            equalities=sparse.vstack(
                [_widened(feasible.equalities, width), _widened(steps, width)], "csr"
            ),
            targets=np.append(feasible.targets, surrogate.base[curved]),
            lower=np.concatenate([feasible.lower, none, [-np.inf]]),
            upper=np.concatenate([feasible.upper, lengths, np.full(n_soft + 1, np.inf)]),
            integer=np.pad(feasible.integer, (0, width - n_model)),
        )
        self.n_reals = int(np.sum(~self._program.integer))

    def at(
        self, anchor: np.ndarray, tie_break: float, z: np.ndarray, lead: float | None
    ) -> Program:
        """Return the program of an anchor, in which a point ``z`` must be beaten by ``lead``.

        The value at ``z`` is one range, so that HiGHS's relative gap is a share of the ranges.
        """
        program, unit, m = self._program, self._unit, len(anchor)
        level = unit * np.max(z - anchor)
        shift = unit - level - tie_break * np.sum(unit * z - self._z_offsets)
        limits, upper = program.limits.copy(), program.upper.copy()
        limits[-m:] += unit * anchor - shift
        upper[-1] = np.inf if lead is None else level + shift - unit * lead
        return program._replace(
            costs=program.costs + tie_break * self._sum, limits=limits, upper=upper
        )

    def reoptimize(
        self,
        values: np.ndarray,
        anchors: np.ndarray,
        radii: np.ndarray,
        tie_break: float,
        meter: Meter,
        deadline: float,
    ) -> np.ndarray:
        """Return rows with the best reals for their discrete values, each for its own anchor.

        All rows are blocks of one linear program, in which slacks keep one block from making the
        others infeasible. A real moves by at most its row's radius, as a share of its range.
        """
        program, constraints, (count, n) = self._program, self._constraints, values.shape
        model, is_real = constraints.model, ~program.integer
        v = np.zeros((count, len(is_real)))
        v[:, : len(model.lower)] = [model.complete(row) for row in values]
        lower, upper = np.tile(program.lower, (count, 1)), np.tile(program.upper, (count, 1))
        least, most = constraints.bounds(values)
        width = constraints.space.upper - constraints.space.lower
        reach = np.where(np.isfinite(radii), radii, 1)[:, None] * np.where(
            radii[:, None] < 1, width, np.inf
        )
        centre = np.clip(values, least, most)
        lower[:, :n], upper[:, :n] = (
            np.maximum(least, centre - reach),
            np.minimum(most, centre + reach),
        )
        lower = np.minimum(lower, upper)

        limits = program.limits - (v * ~is_real) @ program.inequalities.T
        limits[:, -anchors.shape[1] :] += self._unit * anchors
        targets = program.targets - (v * ~is_real) @ program.equalities.T
        inequalities, equalities = program.inequalities[:, is_real], program.equalities[:, is_real]
        has_reals, is_balance = (np.diff(a.indptr) > 0 for a in (inequalities, equalities))
        is_elastic = (np.arange(len(has_reals)) < self._n_affine)[has_reals]
        n_balances = int(is_balance.sum())
        identity = sparse.eye_array(n_balances)
        inequalities = sparse.hstack(
            [inequalities[has_reals], sparse.csr_array(-1.0 * is_elastic[:, None])], "csr"
        )
        equalities = sparse.hstack(
            [equalities[is_balance], sparse.csr_array((n_balances, 1)), identity, -identity], "csr"
        )
        n_slacks = 1 + 2 * n_balances
        costs = np.append(
            (program.costs + tie_break * self._sum)[is_real], np.full(n_slacks, self._penalty)
        )

        def blocks(matrix: sparse.csr_array) -> sparse.csr_array:
            return sparse.kron(sparse.eye_array(count), _widened(matrix, len(costs)), format="csr")

        def with_slacks(bounds: np.ndarray, bound: float) -> np.ndarray:
            return np.hstack([bounds[:, is_real], np.full((count, n_slacks), bound)]).ravel()

        found = Program(
            costs=np.tile(costs, count),
            inequalities=blocks(inequalities),
            limits=limits[:, has_reals].ravel(),
            equalities=blocks(equalities),
            targets=targets[:, is_balance].ravel(),
            lower=with_slacks(lower, 0),
            upper=with_slacks(upper, np.inf),
            integer=np.zeros(count * len(costs), bool),
        ).relax(meter, deadline)
        if found is None:
            return values
        v[:, is_real] = found[0].reshape(count, -1)[:, :-n_slacks]
        return constraints.tidy(v[:, :n])


def _segments(
    surrogate: Surrogate, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array, np.ndarray]:
    """Split the steps of the curved variables into segments, up and down, of growing slope.

    Return those variables; each output's added slope on each segment; the matrix that sums the
    segments to steps; and their lengths.
    """
    change = surrogate.curvatures * np.where(np.isfinite(width), width, 0)
    curved = np.flatnonzero(np.any(change > _LEAST_BEND * np.abs(surrogate.slopes), axis=0))
    middles, lengths = np.tile((_KNOTS[1:] + _KNOTS[:-1]) / 2, 2), np.tile(np.diff(_KNOTS), 2)
    signs = np.repeat([[1.0, -1.0]], len(_KNOTS) - 1, axis=1)
    return (
        curved,
        np.kron(change[:, curved], middles),
        sparse.csr_array(sparse.kron(sparse.eye_array(len(curved)), signs)),
        np.kron(width[curved], lengths),
    )
