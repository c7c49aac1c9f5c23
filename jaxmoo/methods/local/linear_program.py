"""The subproblems of a linear model, by the simplex method of HiGHS.

Neighbouring subproblems differ in a few numbers, so each starts from the basis of the one before,
and takes a few pivots. Every constraint and objective has a column that holds its value. That lets
a cumulative sum be stated as a recurrence, and leaves the caps with a few coefficients each.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.methods.local.iterates import Guesses
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.proposals import MARGIN_RANGE, MET, Proposals, at_origin, margins
from jaxmoo.methods.local.recurrences import as_recurrence
from jaxmoo.methods.local.subproblems import Subproblems, take

# SciPy's public functions cannot keep a basis, so its private binding of HiGHS is used. Where that
# is missing or has moved, the interior-point method takes the linear models too.
try:
    from scipy.optimize._highspy._core import (
        HighsBasis,
        HighsBasisStatus,
        HighsModelStatus,
        MatrixFormat,
        ObjSense,
        _Highs,
    )
except ImportError:
    _Highs = None

_MOST_COEFFICIENTS = 100_000  # beyond which the pivots are so many that Newton steps are quicker
_BATCH_COEFFICIENTS = 2**20  # of all the subproblems of a batch, which then takes seconds at most
_PIVOTS_PER_ROW = 20  # after which a subproblem is given up
_DEVEX = 1  # the usual steepest edge would compute its weights anew for each change of the caps
_OPTIONS = {
    "output_flag": False,
    "solver": "simplex",
    "simplex_scale_strategy": 0,  # the rows and the columns are scaled already
    "simplex_dual_edge_weight_strategy": _DEVEX,
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
}


@functools.lru_cache(maxsize=4)
def linear_program_of(model: Model) -> "LinearProgram | None":
    """Return the model as a linear program, or None if the simplex method does not suit it.

    On a surface its points came out less evenly spread than those of the interior-point method.
    """
    if _Highs is None or not model.is_linear or model.problem.n_objectives > 2:
        return None
    program = LinearProgram(model)
    return program if program.definitions.nnz <= _MOST_COEFFICIENTS else None


class LinearProgram:
    """The columns are the model's variables, its constraints' values and its objectives'.

    Each value is in units of its gradient's length, and an objective's is counted from the origin.
    """

    n_passes = 1

    def __init__(self, model: Model) -> None:
        self.model = model
        origin, local = at_origin(model)
        constraints = sparse.hstack([model.affine, model.linear])
        rows = sparse.vstack([constraints, sparse.csr_array(local.gradients[0])], format="csr")
        lengths = np.sqrt(rows.power(2).sum(axis=1))
        units = np.where(lengths > 0, lengths, 1)
        self.constraint_units, self.objective_units = np.split(units, [model.n_constraints])
        self.f_at_origin = local.f[0]

        at_zero = np.append(local.c[0], np.zeros(len(self.f_at_origin))) - rows @ origin[0]
        links, changes = as_recurrence(sparse.csr_array(sparse.diags_array(1 / units) @ rows))
        self.definitions = sparse.hstack([-changes, links], format="csr")
        self.right_sides = links @ (at_zero / units)
        self.largest_batch = 1 + _BATCH_COEFFICIENTS // self.definitions.nnz

        start, n_columns = model.n_variables, self.definitions.shape[1]
        self.constraints = np.arange(start, start + model.n_constraints, dtype=np.int32)
        self.objectives = np.arange(start + model.n_constraints, n_columns, dtype=np.int32)
        self.lower, self.upper = np.full(n_columns, -np.inf), np.full(n_columns, np.inf)
        self.lower[: model.n_bounded], self.upper[: model.n_bounded] = model.lower, model.upper
        self.lower[self.constraints[: model.n_equalities]] = 0
        self.upper[self.constraints] = 0

    def propose(
        self,
        subproblems: Subproblems,
        guesses: Guesses,
        local: Linearization | None,
        rounding: float,
    ) -> Proposals:
        """Solve the subproblems in turn, each after a near one."""
        model, (size, n_caps) = self.model, subproblems.rates.shape
        caps = self._scaled(subproblems)
        # A batch begins anew, so that a resumed run takes the same pivots.
        simplex = _Simplex(self, n_caps)
        simplex.aim(take(caps, 0))
        simplex.guess_basis(guesses.multipliers[0])
        variables = np.zeros((size, model.n_variables))
        multipliers = np.zeros((size, guesses.multipliers.shape[1] + n_caps))
        is_found = np.zeros(size, bool)
        expected_margins = margins(model, guesses.variables, rounding)
        for i in _tour(guesses.variables[:, : model.n_bounded]):
            simplex.aim(take(caps, i))
            if simplex.solve(expected_margins[i], rounding):
                is_found[i] = True
                variables[i] = simplex.variables()
                multipliers[i] = simplex.multipliers(caps.units[i])
        return Proposals(variables, multipliers, is_found)

    def balance(self, residual: np.ndarray) -> np.ndarray:
        """Return zeros, since HiGHS has given the equalities' multipliers too."""
        return np.zeros((len(residual), self.model.n_equalities))

    def gain(self, weights: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Return the fall along the best way through the space, which is about 1 wide."""
        return np.abs(residual).sum(axis=1)

    def _scaled(self, subproblems: Subproblems) -> "_Caps":
        """Scale each cap, and the level, so that the largest coefficients are 1."""
        slopes = subproblems.caps * self.objective_units
        largest = np.abs(slopes).max(axis=2)
        units = np.where(largest > 0, largest, 1)
        level_unit = np.where(subproblems.rates > 0, units, np.inf).min(axis=1, keepdims=True)
        coefficients = np.dstack([slopes, -subproblems.rates * level_unit])
        return _Caps(
            coefficients=coefficients / units[:, :, None],
            limits=(subproblems.offsets - subproblems.caps @ self.f_at_origin) / units,
            costs=np.hstack([subproblems.tie_break * self.objective_units, level_unit]),
            units=units,
        )


class _Caps(NamedTuple):
    """Subproblems as HiGHS is given them, over the objectives' columns and then the level."""

    coefficients: np.ndarray
    limits: np.ndarray
    costs: np.ndarray
    units: np.ndarray  # by which each cap was divided


class _Simplex:
    """One instance of HiGHS, which keeps its basis from one subproblem to the next."""

    def __init__(self, program: LinearProgram, n_caps: int) -> None:
        self._program, self._model = program, program.model
        n_definitions, n_columns = program.definitions.shape
        self._cap_rows = range(n_definitions, n_definitions + n_caps)
        self._cap_columns = np.append(program.objectives, program.model.level).astype(np.int32)
        self._coefficients = np.zeros((n_caps, len(self._cap_columns)))
        self._upper = program.upper[program.constraints]
        self._highs = _Highs()
        most_pivots = {"simplex_iteration_limit": _PIVOTS_PER_ROW * n_definitions}
        for name, value in (_OPTIONS | most_pivots).items():
            self._highs.setOptionValue(name, value)
        matrix = sparse.vstack([program.definitions, sparse.csr_array((n_caps, n_columns))], "csc")
        self._highs.passModel(
            n_columns,
            matrix.shape[0],
            matrix.nnz,
            int(MatrixFormat.kColwise),
            int(ObjSense.kMinimize),
            0.0,  # the objective's constant
            np.zeros(n_columns),  # the costs
            program.lower,
            program.upper,
            np.append(program.right_sides, np.full(n_caps, -np.inf)),
            np.append(program.right_sides, np.full(n_caps, np.inf)),
            matrix.indptr,
            matrix.indices,
            matrix.data,
            np.zeros(n_columns, np.int32),  # no column is an integer
        )

    def guess_basis(self, multipliers: np.ndarray) -> None:
        """Begin with the rows that have multipliers at their limits; HiGHS mends the rest."""
        if not multipliers.any():
            return
        program, model = self._program, self._model
        ends = [model.n_constraints, model.n_constraints + model.n_bounded]
        constraints, lower, upper = (np.flatnonzero(part) for part in np.split(multipliers, ends))
        statuses = np.full(len(program.lower), HighsBasisStatus.kBasic, object)
        statuses[lower] = HighsBasisStatus.kLower
        statuses[upper] = HighsBasisStatus.kUpper
        statuses[program.constraints[constraints]] = HighsBasisStatus.kUpper
        basis = HighsBasis()
        basis.col_status = statuses.tolist()
        basis.row_status = [HighsBasisStatus.kUpper] * self._cap_rows.stop
        self._highs.setBasis(basis)

    def aim(self, caps: _Caps) -> None:
        """Change the caps and the costs to those of one subproblem."""
        highs, columns = self._highs, self._cap_columns
        for cap, column in np.argwhere(caps.coefficients != self._coefficients):
            highs.changeCoeff(self._cap_rows[cap], columns[column], caps.coefficients[cap, column])
        self._coefficients = caps.coefficients
        for row, limit in zip(self._cap_rows, caps.limits, strict=True):
            highs.changeRowBounds(row, -np.inf, limit)
        highs.changeColsCost(len(columns), columns, caps.costs)

    def solve(self, expected_margins: np.ndarray, rounding: float) -> bool:
        """Solve, and again if the solution calls for other margins; tell whether that went well."""
        if not self._run(expected_margins):
            return False
        program, model = self._program, self._model
        wanted = margins(model, self._values[None], rounding)[0]
        slacks = -self._values[program.constraints] * program.constraint_units
        narrowest, widest = MARGIN_RANGE
        is_too_narrow = (slacks < narrowest * wanted) & (wanted > 0)
        is_too_wide = (expected_margins > widest * wanted) & (slacks < widest * expected_margins)
        # A variable between two active rows may take up the difference of their margins.
        sizes = np.abs(self._values[: model.n_bounded])
        is_spoilt_zero = (sizes > MET) & (sizes < widest * np.max(wanted, initial=0))
        if is_too_narrow.any() or is_too_wide.any() or is_spoilt_zero.any():
            return self._run(wanted)
        return True

    def _run(self, kept: np.ndarray) -> bool:
        program, columns = self._program, self._program.constraints
        upper = -kept / program.constraint_units
        rows = np.flatnonzero(upper != self._upper)
        self._highs.changeColsBounds(
            len(rows), columns[rows], program.lower[columns[rows]], upper[rows]
        )
        self._upper = upper
        if not self._reaches_optimum():
            self._highs.clearSolver()  # a guessed basis may be beyond mending
            if not self._reaches_optimum():
                return False
        self._solution = self._highs.getSolution()
        self._values = np.array(self._solution.col_value)
        return True

    def _reaches_optimum(self) -> bool:
        self._highs.run()
        return self._highs.getModelStatus() == HighsModelStatus.kOptimal

    def variables(self) -> np.ndarray:
        """Return the model's variables in the latest solution."""
        return self._values[: self._model.n_variables]

    def multipliers(self, cap_units: np.ndarray) -> np.ndarray:
        """Return those of the model's rows and of the caps, from the latest reduced costs."""
        program, model = self._program, self._model
        costs = np.array(self._solution.col_dual)
        of_constraints = -costs[program.constraints] / program.constraint_units
        of_bounds = costs[: model.n_bounded]
        of_caps = -np.array(self._solution.row_dual[self._cap_rows.start :]) / cap_units
        multipliers = np.concatenate([of_constraints, of_bounds, -of_bounds, of_caps])
        multipliers[model.n_equalities :] = np.maximum(multipliers[model.n_equalities :], 0)
        return multipliers


def _tour(points: np.ndarray) -> list[int]:
    """Order the rows: the first, and then each time the nearest that is left."""
    products = points @ points.T
    distances = products.diagonal() - 2 * products  # squared, but for a constant in each row
    order = [0]
    while len(order) < len(points):
        distances[:, order[-1]] = np.inf
        order.append(int(distances[order[-1]].argmin()))
    return order
