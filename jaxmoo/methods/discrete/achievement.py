"""The programs that seek a point at one place of the front.

Each minimizes the height ``t`` of the normalized objectives ``z`` above an anchor, with
``z - anchor <= t``. Its variables are the model's, then the segments of a piecewise linear form of
a surrogate's curvature, a slack for each nonlinear inequality, and ``t``.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.programs import Program, Relaxation
from jaxmoo.methods.discrete.stage import Frame
from jaxmoo.methods.discrete.surrogates import Surrogate
from jaxmoo.methods.exact.work import Meter

# Of the segments, in ranges of the variable: fine near the base, and within 1.6% of a parabola.
_KNOTS = np.array([0, 0.01, 0.05, 0.14, 0.3, 0.5, 0.75, 1])
_LEAST_CHANGE = 0.05  # of a slope over a variable's range, as a share of it, that counts
_PENALTY = 1e4  # on a slack, beside the objectives' largest coefficient
_SOFT_MARGIN = 1e-7  # inside a nonlinear inequality, in units of its largest slope


class Support(NamedTuple):
    """A plane that no feasible point lies below: ``weights @ (z - anchor) >= height``."""

    weights: np.ndarray
    height: float
    relaxation: Relaxation  # whose multipliers are the weights


class Lowest(NamedTuple):
    """The point of least height above a region; the height is negative inside it."""

    values: np.ndarray  # one row, or none if HiGHS found none
    z: np.ndarray  # of that row
    least_height: float  # that any point can have; at most 0
    is_finished: bool


class Achievement:
    """The programs of one surrogate and one normalization; the last rows hold the anchor.

    Attributes:
        unit: What one range of the front is in the programs.
        slopes: Of each objective, in the model's variables and in those units.
        bends: Of each objective; the programs leave them out.
        n_reals: How many of the programs' variables are real.
        n_integers: How many are whole and not fixed.
        n_entries: The size of the programs' matrix.
    """

    def __init__(
        self,
        constraints: Constraints,
        feasible: Program,
        surrogate: Surrogate,
        rows: np.ndarray,
        frame: Frame,
    ) -> None:
        self._constraints, self._n_affine = constraints, len(feasible.limits)
        self._surrogate, self._rows, self._frame = surrogate, rows, frame
        model, space = constraints.model, constraints.space
        m, n_model = model.n_objectives, len(model.lower)
        curved, added_slopes, signs, lengths = _segments(surrogate, space.upper - space.lower)
        n_soft = int(np.sum(rows >= m))
        first_slack = n_model + len(lengths)
        width = first_slack + n_soft + 1

        # The objectives, then the nonlinear inequalities.
        slopes, offsets = np.zeros((m + n_soft, width)), np.zeros(m + n_soft)
        known = model.outputs[:m].toarray()
        slopes[:m, :n_model], offsets[:m] = known[:, :-1], known[:, -1]
        modelled = np.append(rows[rows < m], m + np.arange(n_soft))
        slopes[modelled, : space.size] = surrogate.slopes
        slopes[modelled, n_model:first_slack] = added_slopes
        offsets[modelled] = surrogate.outputs - surrogate.slopes @ surrogate.base

        # HiGHS's tolerances suit coefficients near 1, so z is counted in smaller units.
        z = slopes[:m] / frame.span[:, None]
        self.unit = unit = 1 / np.median(np.abs(z[z != 0])) if z.any() else 1.0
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
        self.n_integers, self.n_entries = self._program.n_integers, self._program.n_entries
        self.bends = np.zeros(m)
        self.bends[rows[rows < m]] = surrogate.bends[rows < m]

    def errors(self, values: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the most by which the programs misjudge an objective ``z`` at each row."""
        surrogate, space = self._surrogate, self._constraints.space
        width = space.upper - space.lower
        curved = _curved_columns(surrogate, width)
        steps = values - surrogate.base
        shares = np.abs(steps[:, curved]) / width[curved]
        squares = np.interp(shares, _KNOTS, _KNOTS**2) * width[curved] ** 2
        outputs = surrogate.outputs + steps @ surrogate.slopes.T
        outputs += squares @ surrogate.curvatures[:, curved].T / 2

        is_objective = self._rows < z.shape[1]
        objectives = self._rows[is_objective]
        errors = outputs[:, is_objective] - self._frame.restore(z)[:, objectives]
        return np.abs(errors / self._frame.span[objectives]).max(axis=1, initial=0)

    def at(self, anchor: np.ndarray, tie_break: float, z: np.ndarray) -> tuple[Program, float]:
        """Return the program that minimizes ``t + tie_break * sum(z)``, and its cost at ``z``.

        The cost is shifted to be one range there, so that a relative gap is a share of the ranges.
        """
        program, unit = self._program, self.unit
        height = unit * np.max(z - anchor)
        shift = unit - height - tie_break * np.sum(unit * z - self._z_offsets)
        limits = program.limits.copy()
        limits[-len(anchor) :] += unit * anchor - shift
        return program._replace(costs=program.costs + tie_break * self._sum, limits=limits), unit

    def _above(self, anchor: np.ndarray) -> Program:
        """Return the program whose cost is ``unit * (1 + t)``, for the same reason."""
        limits = self._program.limits.copy()
        limits[-len(anchor) :] += self.unit * (anchor - 1)
        return self._program._replace(limits=limits)

    def support(self, anchor: np.ndarray, meter: Meter, deadline: float) -> Support | None:
        """Return the plane that touches the relaxation's front on the anchor's diagonal."""
        relaxation = self._above(anchor).relax(meter, deadline)
        if relaxation is None:
            return None
        weights = relaxation.multipliers[-len(anchor) :]
        return Support(weights / weights.sum(), relaxation.v[-1] / self.unit - 1, relaxation)

    def lowest(
        self,
        caps: np.ndarray,
        weights: np.ndarray,
        level: float,
        gap: float,
        meter: Meter,
        deadline: float,
    ) -> Lowest:
        """Seek the deepest point in the region ``z < caps`` and ``weights @ z < level``.

        The weights sum to one, and ``gap`` is in ranges.
        """
        program, unit, m = self._above(caps), self.unit, len(caps)
        z_rows = program.inequalities[-m:]
        plane = sparse.csr_array((weights @ z_rows)[None])
        program = program._replace(
            inequalities=sparse.vstack([program.inequalities, plane], "csr"),
            limits=np.append(program.limits, unit * (level - 1) - weights @ self._z_offsets),
        )
        v, bound, is_finished = program.solve(gap, meter, deadline, cutoff=unit)
        n_values, least_height = self._constraints.space.size, bound / unit - 1
        if v is None:
            return Lowest(np.zeros((0, n_values)), np.zeros((0, m)), least_height, is_finished)
        z = (z_rows @ v + v[-1] + self._z_offsets) / unit
        return Lowest(
            self._constraints.tidy(v[None, :n_values]), z[None], least_height, is_finished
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
        program, constraints = self._program, self._constraints
        count, n_values = values.shape
        model, is_real = constraints.model, ~program.integer
        v = np.zeros((count, len(is_real)))
        v[:, : len(model.lower)] = [model.complete(row) for row in values]

        # The integers move to the right-hand sides, and rows without a real variable are dropped.
        limits = program.limits - (v * ~is_real) @ program.inequalities.T
        limits[:, -anchors.shape[1] :] += self.unit * anchors
        targets = program.targets - (v * ~is_real) @ program.equalities.T
        inequalities, equalities = program.inequalities[:, is_real], program.equalities[:, is_real]
        has_reals = np.diff(inequalities.indptr) > 0
        is_balance = np.diff(equalities.indptr) > 0

        is_affine = np.arange(len(has_reals)) < self._n_affine
        inequalities, equalities = _with_slacks(
            inequalities[has_reals], is_affine[has_reals], equalities[is_balance]
        )
        n_slacks = equalities.shape[1] - self.n_reals
        costs = (program.costs + tie_break * self._sum)[is_real]
        costs = np.append(costs, np.full(n_slacks, self._penalty))
        lower, upper = self._bounds_within(values, radii)
        slack_columns = [(0, 0), (0, n_slacks)]
        blocks = sparse.eye_array(count)
        found = Program(
            costs=np.tile(costs, count),
            inequalities=sparse.kron(blocks, inequalities, format="csr"),
            limits=limits[:, has_reals].ravel(),
            equalities=sparse.kron(blocks, equalities, format="csr"),
            targets=targets[:, is_balance].ravel(),
            lower=np.pad(lower[:, is_real], slack_columns).ravel(),
            upper=np.pad(upper[:, is_real], slack_columns, constant_values=np.inf).ravel(),
            integer=np.zeros(count * len(costs), bool),
        ).relax(meter, deadline)
        if found is None:
            return values
        v[:, is_real] = found.v.reshape(count, -1)[:, :-n_slacks]
        return constraints.tidy(v[:, :n_values])

    def _bounds_within(
        self, values: np.ndarray, radii: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's bounds on the variables, under its discrete values and its radius."""
        space = self._constraints.space
        least, most = self._constraints.bounds(values)
        is_local = radii < 1
        reach = np.full(values.shape, np.inf)
        reach[is_local] = np.outer(radii[is_local], space.upper - space.lower)
        centre = np.clip(values, least, most)
        lower = np.tile(self._program.lower, (len(values), 1))
        upper = np.tile(self._program.upper, (len(values), 1))
        lower[:, : space.size] = np.maximum(least, centre - reach)
        upper[:, : space.size] = np.minimum(most, centre + reach)
        return np.minimum(lower, upper), upper


def _with_slacks(
    inequalities: sparse.csr_array, is_elastic: np.ndarray, equalities: sparse.csr_array
) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Append one slack for all the elastic inequalities, and two for each equality."""
    n_equalities = equalities.shape[0]
    identity, unused = sparse.eye_array(n_equalities), sparse.csr_array((n_equalities, 1))
    equalities = sparse.hstack([equalities, unused, identity, -identity], "csr")
    shared = sparse.csr_array(-1.0 * is_elastic[:, None])
    return _widened(sparse.hstack([inequalities, shared], "csr"), equalities.shape[1]), equalities


def _widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def _curved_columns(surrogate: Surrogate, width: np.ndarray) -> np.ndarray:
    """Return the variables over whose range some slope changes by enough to count."""
    change = surrogate.curvatures * np.where(np.isfinite(width), width, 0)
    return np.flatnonzero(np.any(change > _LEAST_CHANGE * np.abs(surrogate.slopes), axis=0))


def _segments(
    surrogate: Surrogate, width: np.ndarray
) -> tuple[np.ndarray, np.ndarray, sparse.csr_array, np.ndarray]:
    """Split the steps of the curved variables into segments, up and down, of growing slope.

    Return those variables; each output's added slope on each segment; the matrix that sums the
    segments to steps; and their lengths.
    """
    curved = _curved_columns(surrogate, width)
    middles, lengths = np.tile((_KNOTS[1:] + _KNOTS[:-1]) / 2, 2), np.tile(np.diff(_KNOTS), 2)
    signs = np.repeat([[1.0, -1.0]], len(_KNOTS) - 1, axis=1)
    return (
        curved,
        np.kron(surrogate.curvatures[:, curved] * width[curved], middles),
        sparse.csr_array(sparse.kron(sparse.eye_array(len(curved)), signs)),
        np.kron(width[curved], lengths),
    )
