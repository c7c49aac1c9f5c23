"""The linear and mixed programs of the local search, as HiGHS takes them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog

from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.exact.highs import (
    BRANCHING_ONLY,
    FEW_CUTS,
    Ending,
    call_milp,
    count_nodes,
    read_ending,
    seconds_until,
)
from jaxmoo.methods.exact.scaling import row_extremes, with_units
from jaxmoo.methods.exact.work import Meter, lean_work

# Of the node limit: the guess at what a program took to show that it has no solution.
_UNTOLD_NODE_SHARE = 0.25


class Relaxation(NamedTuple):
    """The solution of a program whose integers are relaxed."""

    v: np.ndarray
    reduced_costs: np.ndarray
    multipliers: np.ndarray  # of the inequalities; not negative


class Solution(NamedTuple):
    """The outcome of a mixed program."""

    v: np.ndarray | None
    bound: float  # no solution costs less
    is_finished: bool  # HiGHS did not run out of nodes or time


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
        columns = np.append(self.inequalities.indices, self.equalities.indices)
        return int(is_free[columns].sum())

    @property
    def n_integers(self) -> int:
        """That are not fixed."""
        return int(np.sum(self.integer & (self.lower < self.upper)))

    def holding(self, is_held: np.ndarray, v: np.ndarray) -> "Program":
        """Fix some of the first variables at their values in ``v``."""
        columns = np.flatnonzero(is_held)
        lower = self.lower.copy()
        upper = self.upper.copy()
        lower[columns] = upper[columns] = v[columns]
        return self._replace(lower=lower, upper=upper)

    def relax(self, meter: Meter, deadline: float) -> Relaxation | None:
        """Solve with the integers relaxed; return None if there is no solution."""
        found = linprog(
            self.costs,
            A_ub=self.inequalities,
            b_ub=self.limits,
            A_eq=self.equalities,
            b_eq=self.targets,
            bounds=np.column_stack([self.lower, self.upper]),
            options={"time_limit": seconds_until(deadline)},
        )
        meter.charge(self.n_entries)
        if found.x is None:
            return None
        reduced_costs = found.lower.marginals + found.upper.marginals
        return Relaxation(found.x, reduced_costs, np.maximum(-found.ineqlin.marginals, 0))

    def solve(
        self, gap: float, meter: Meter, deadline: float, cutoff: float | None = None
    ) -> Solution:
        """Return the best that HiGHS finds within the meter's limit on nodes.

        Given a ``cutoff``, only solutions that cost less are sought, by branching alone. Otherwise
        HiGHS's heuristics run too, which find a first solution more surely.
        """
        options = {
            **FEW_CUTS,
            "time_limit": seconds_until(deadline),
            "mip_rel_gap": gap,
            "node_limit": meter.node_limit,
        }
        if cutoff is not None:
            options |= {**BRANCHING_ONLY, "objective_bound": float(cutoff)}
        rows = [
            LinearConstraint(self.inequalities, ub=self.limits),
            LinearConstraint(self.equalities, self.targets, self.targets),
        ]
        found = call_milp(self.costs, self.integer, Bounds(self.lower, self.upper), rows, options)
        ending = read_ending(found)
        n_nodes = count_nodes(found, meter)

        if cutoff is None:
            meter.charge(self.n_entries, self.n_integers, n_nodes)
        else:
            if ending is Ending.INFEASIBLE:
                n_nodes = int(_UNTOLD_NODE_SHARE * meter.node_limit)
            meter.work += lean_work(self.n_integers, self.n_entries, n_nodes)

        bound = -np.inf if found.mip_dual_bound is None else found.mip_dual_bound
        if ending is Ending.INFEASIBLE:
            bound = np.inf
        if cutoff is not None:  # HiGHS's own bound leaves out what the cutoff has pruned
            bound = min(bound, cutoff)
        return Solution(found.x, bound, ending in (Ending.OPTIMAL, Ending.INFEASIBLE))


def feasible_set(constraints: Constraints) -> Program:
    """Return the affine constraints over the model's variables, with no costs."""
    model = constraints.model

    def scaled(*blocks: sparse.csr_array) -> tuple[sparse.csr_array, np.ndarray]:
        """HiGHS's tolerance is absolute, and it is the reals that use it up."""
        rows = sparse.vstack(blocks, format="csr")
        matrix = rows[:, :-1]
        constants = rows[:, [-1]].toarray().ravel()
        of_reals = with_units(matrix, 1.0 * ~model.integer)
        has_reals = abs(of_reals).sum(axis=1) > 0
        sizes = np.where(has_reals, row_extremes(of_reals)[1], row_extremes(matrix)[0])
        return sparse.csr_array(sparse.diags_array(1 / sizes) @ matrix), -constants / sizes

    inequalities, limits = scaled(*model.inequality_blocks)
    equalities, targets = scaled(*model.equality_blocks)
    return Program(
        costs=np.zeros(len(model.lower)),
        inequalities=inequalities,
        limits=limits,
        equalities=equalities,
        targets=targets,
        lower=model.lower,
        upper=model.upper,
        integer=model.integer,
    )
