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
        self._constraints = constraints
        self._n_affine = len(feasible.limits)
        self._surrogate = surrogate
        self._rows = rows
        self._frame = frame
        model, space = constraints.model, constraints.space
        m = model.n_objectives
        n_model = len(model.lower)
        segments = _segments(surrogate, space.upper - space.lower)
        is_objective = rows < m
        n_soft = int(np.sum(~is_objective))
        first_slack = n_model + len(segments.lengths)
        width = first_slack + n_soft + 1

        # The objectives, then the nonlinear inequalities.
        slopes = np.zeros((m + n_soft, width))
        offsets = np.zeros(m + n_soft)
        known = model.outputs[:m].toarray()
        slopes[:m, :n_model] = known[:, :-1]
        offsets[:m] = known[:, -1]
        modelled = np.append(rows[is_objective], m + np.arange(n_soft))
        slopes[modelled, : space.size] = surrogate.slopes
        slopes[modelled, n_model:first_slack] = segments.added_slopes
        offsets[modelled] = surrogate.outputs - surrogate.slopes @ surrogate.base

        # HiGHS's tolerances suit coefficients near 1, so z is counted in smaller units.
        z_rows = slopes[:m] / frame.span[:, None]
        self.unit = 1 / np.median(np.abs(z_rows[z_rows != 0])) if z_rows.any() else 1.0
        z_rows = self.unit * z_rows
        self._z_offsets = self.unit * frame.normalize(offsets[:m])
        self._penalty = _PENALTY * np.abs(z_rows).max(initial=1)
        self._sum = z_rows.sum(axis=0)
        self.slopes = z_rows[:, :n_model].copy()
        z_rows[:, -1] = -1  # the coefficient of t

        # Each nonlinear inequality is scaled by its largest slope, and has a slack of its own.
        sizes = np.abs(slopes[m:]).max(axis=1, initial=np.finfo(float).eps)
        soft = slopes[m:] / sizes[:, None]
        soft[:, first_slack:-1] = -np.eye(n_soft)

        # A curved variable, less the signed sum of its segments, equals its value at the base.
        curved_variables = sparse.eye_array(n_model, format="csr")[segments.columns]
        steps = sparse.hstack([curved_variables, -segments.signs], "csr")
        added_rows = sparse.csr_array(np.vstack([soft, z_rows]))
        n_nonnegative = width - n_model - 1  # the segments and the slacks
        self._program = Program(
            costs=np.concatenate([np.zeros(first_slack), np.full(n_soft, self._penalty), [1]]),
            inequalities=sparse.vstack([_widened(feasible.inequalities, width), added_rows], "csr"),
            limits=np.concatenate(
                [feasible.limits, -offsets[m:] / sizes - _SOFT_MARGIN, -self._z_offsets]
            ),
            equalities=sparse.vstack(
                [_widened(feasible.equalities, width), _widened(steps, width)], "csr"
            ),
            targets=np.append(feasible.targets, surrogate.base[segments.columns]),
            lower=np.concatenate([feasible.lower, np.zeros(n_nonnegative), [-np.inf]]),
            upper=np.concatenate([feasible.upper, segments.lengths, np.full(n_soft + 1, np.inf)]),
            integer=np.pad(feasible.integer, (0, width - n_model)),
        )
        self.n_reals = int(np.sum(~self._program.integer))
        self.n_integers = self._program.n_integers
        self.n_entries = self._program.n_entries
        self.bends = np.zeros(m)
        self.bends[rows[is_objective]] = surrogate.bends[is_objective]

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
        costs = program.costs + tie_break * self._sum
        return program._replace(costs=costs, limits=limits), unit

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
        height = relaxation.v[-1] / self.unit - 1
        return Support(weights / weights.sum(), height, relaxation)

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
        program = self._above(caps)
        unit = self.unit
        m = len(caps)
        z_rows = program.inequalities[-m:]
        plane = sparse.csr_array((weights @ z_rows)[None])
        program = program._replace(
            inequalities=sparse.vstack([program.inequalities, plane], "csr"),
            limits=np.append(program.limits, unit * (level - 1) - weights @ self._z_offsets),
        )
        v, bound, is_finished = program.solve(gap, meter, deadline, cutoff=unit)
        n_values = self._constraints.space.size
        least_height = bound / unit - 1
        if v is None:
            return Lowest(np.zeros((0, n_values)), np.zeros((0, m)), least_height, is_finished)
        z = (z_rows @ v + v[-1] + self._z_offsets) / unit
        values = self._constraints.tidy(v[None, :n_values])
        return Lowest(values, z[None], least_height, is_finished)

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
        model = constraints.model
        is_real = ~program.integer
        v = np.zeros((count, len(is_real)))
        v[:, : len(model.lower)] = [model.complete(row) for row in values]

        # The integers move to the right-hand sides, and rows without a real variable are dropped.
        integers = v * ~is_real
        limits = program.limits - integers @ program.inequalities.T
        limits[:, -anchors.shape[1] :] += self.unit * anchors
        targets = program.targets - integers @ program.equalities.T
        inequalities = program.inequalities[:, is_real]
        equalities = program.equalities[:, is_real]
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
        joint_program = Program(
            costs=np.tile(costs, count),
            inequalities=sparse.kron(blocks, inequalities, format="csr"),
            limits=limits[:, has_reals].ravel(),
            equalities=sparse.kron(blocks, equalities, format="csr"),
            targets=targets[:, is_balance].ravel(),
            lower=np.pad(lower[:, is_real], slack_columns).ravel(),
            upper=np.pad(upper[:, is_real], slack_columns, constant_values=np.inf).ravel(),
            integer=np.zeros(count * len(costs), bool),
        )
        found = joint_program.relax(meter, deadline)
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
    identity = sparse.eye_array(n_equalities)
    unused = sparse.csr_array((n_equalities, 1))
    equalities = sparse.hstack([equalities, unused, identity, -identity], "csr")
    shared_slack = sparse.csr_array(-1.0 * is_elastic[:, None])
    inequalities = sparse.hstack([inequalities, shared_slack], "csr")
    return _widened(inequalities, equalities.shape[1]), equalities


def _widened(matrix: sparse.csr_array, width: int) -> sparse.csr_array:
    """Append columns of zeros, up to ``width`` columns in all."""
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), (matrix.shape[0], width))


def _curved_columns(surrogate: Surrogate, width: np.ndarray) -> np.ndarray:
    """Return the variables over whose range some slope changes by enough to count."""
    change = surrogate.curvatures * np.where(np.isfinite(width), width, 0)
    return np.flatnonzero(np.any(change > _LEAST_CHANGE * np.abs(surrogate.slopes), axis=0))


class _Segments(NamedTuple):
    """The piecewise linear form of a surrogate's curvature."""

    columns: np.ndarray  # the curved variables
    added_slopes: np.ndarray  # (outputs, segments)
    signs: sparse.csr_array  # (curved variables, segments); sums the segments to steps
    lengths: np.ndarray  # (segments,)


def _segments(surrogate: Surrogate, width: np.ndarray) -> _Segments:
    """Split the steps of the curved variables into segments, up and down, of growing slope."""
    curved = _curved_columns(surrogate, width)
    # Of one variable with a range of 1: the segments that lead up, then those that lead down.
    middles = np.tile((_KNOTS[1:] + _KNOTS[:-1]) / 2, 2)
    lengths = np.tile(np.diff(_KNOTS), 2)
    signs = np.repeat([[1.0, -1.0]], len(_KNOTS) - 1, axis=1)
    return _Segments(
        columns=curved,
        added_slopes=np.kron(surrogate.curvatures[:, curved] * width[curved], middles),
        signs=sparse.csr_array(sparse.kron(sparse.eye_array(len(curved)), signs)),
        lengths=np.kron(width[curved], lengths),
    )
