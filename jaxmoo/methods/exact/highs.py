"""One call of HiGHS, on a program that is shifted and scaled first."""

import time
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult, linprog, milp

from jaxmoo.methods.exact.program import TOLERANCE, Program, ScaledProgram
from jaxmoo.methods.exact.quiet import quietly
from jaxmoo.methods.exact.work import Meter

_COST = 1024.0  # HiGHS also stops at an absolute gap of 1e-6, which a large cost makes harmless

# Options for programs that get few nodes. HiGHS's defaults suit one long proof: on 200 binaries it
# spends a second on thousands of cuts, on heuristics and on strong branching before its first node.
FEW_CUTS = {"mip_pool_soft_limit": 1}
_NO_SMALLER_PROGRAMS = {
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
BRANCHING_ONLY = {
    **_NO_SMALLER_PROGRAMS,
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_pscost_minreliable": 0,
    "mip_detect_symmetry": False,
}
_TIGHT = {"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}


class Ending(Enum):
    """How a program ended, in the order of SciPy's status codes."""

    OPTIMAL = auto()
    OUT_OF_TIME = auto()  # or out of nodes
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()  # rounding kept the gap from closing


class Outcome(NamedTuple):
    """What HiGHS found, in the program's own units."""

    ending: Ending
    v: np.ndarray | None = None  # the best solution
    bound: float = -np.inf  # no solution has a lower value
    multipliers: np.ndarray | None = None  # of a linear program's inequalities and equalities
    lost: str | None = None  # a number that HiGHS could not be given, and that may matter


def run_highs(program: Program, gap: float, deadline: float, meter: Meter | None = None) -> Outcome:
    """Solve a program to a relative ``gap``, or until ``time.monotonic`` reaches ``deadline``."""
    scaled = ScaledProgram.of(program)
    if scaled.is_plainly_infeasible:
        return Outcome(Ending.INFEASIBLE)
    ending, found = _call_until_clear(scaled, gap, deadline, meter)
    if ending is not Ending.INFEASIBLE and (found.x is not None or ending is Ending.UNBOUNDED):
        far = scaled.far_number(found.x)
        if far is not None:
            is_late = ending is Ending.OUT_OF_TIME
            return Outcome(ending if is_late else Ending.STALLED, lost=far)
    lost = scaled.small_number(found.x, is_unbounded=ending is Ending.UNBOUNDED)
    if found.x is None:
        return Outcome(ending, lost=lost)

    unit = program.units[-1] / _COST  # of HiGHS's objective
    if program.is_mixed:
        scaled_bound = found.get("mip_dual_bound")
        multipliers = None
    else:
        scaled_bound = found.fun if ending is Ending.OPTIMAL else None
        marginals = np.append(found.ineqlin.marginals, found.eqlin.marginals)
        multipliers = -marginals * unit / scaled.divisors
    bound = -np.inf if scaled_bound is None else scaled.origin[-1] + scaled_bound * unit
    return Outcome(ending, scaled.origin + found.x * program.units, bound, multipliers, lost)


def _call_until_clear(
    scaled: ScaledProgram, gap: float, deadline: float, meter: Meter | None
) -> tuple[Ending, OptimizeResult]:
    """Call HiGHS, and once more with other settings if its answer is in doubt."""
    is_mixed = scaled.program.is_mixed
    call = partial(_call, scaled, gap, deadline, meter)
    found = call(_COST, {} if is_mixed else _TIGHT)
    ending = read_ending(found)
    if ending is Ending.STALLED and "unbounded or infeasible" in found.message:
        found = call(0.0, {})  # without a cost, it has an optimum unless it is infeasible
        found.x = None
        ending = read_ending(found)
        return Ending.UNBOUNDED if ending is Ending.OPTIMAL else ending, found
    if ending is Ending.STALLED or (ending is Ending.INFEASIBLE and not is_mixed):
        # Rounding may defeat the tight tolerances.
        found = call(_COST, {"presolve": False})
    return read_ending(found), found


def _call(
    scaled: ScaledProgram,
    gap: float,
    deadline: float,
    meter: Meter | None,
    cost: float,
    options: dict[str, float],
) -> OptimizeResult:
    """Minimize ``cost`` times the last variable."""
    program = scaled.program
    options = {**options, "time_limit": seconds_until(deadline)}
    costs = np.append(np.zeros(len(scaled.origin) - 1), cost)
    matrix, limits = scaled.rows_for_highs
    if not program.is_mixed:
        if meter is not None:
            meter.charge(matrix.nnz)
        n_inequalities = program.inequalities.shape[0]
        return linprog(
            costs,
            A_ub=matrix[:n_inequalities],
            b_ub=limits[:n_inequalities],
            A_eq=matrix[n_inequalities:],
            b_eq=limits[n_inequalities:],
            bounds=scaled.bounds_for_highs,
            options=options,
        )

    options["mip_rel_gap"] = gap
    if meter is not None:
        options |= {**FEW_CUTS, "node_limit": meter.node_limit}
        if meter.is_one_of_many:
            options |= _NO_SMALLER_PROGRAMS
    rows = LinearConstraint(matrix, np.where(scaled.is_inequality, -np.inf, limits), limits)
    # Unlike milp, linprog gives no bound with an incumbent that is all zeros.
    found = call_milp(costs, program.integer, Bounds(*scaled.bounds_for_highs.T), [rows], options)
    if meter is not None:
        meter.charge(matrix.nnz, int(program.integer.sum()), count_nodes(found, meter))
    return found


def seconds_until(deadline: float) -> float:
    """Return HiGHS's ``time_limit`` for a deadline on the clock of ``time.monotonic``."""
    return max(deadline - time.monotonic(), 0.0)


def call_milp(
    costs: np.ndarray,
    is_integer: np.ndarray,
    bounds: Bounds,
    rows: list[LinearConstraint],
    options: dict[str, float],
) -> OptimizeResult:
    """Call SciPy's ``milp`` in silence, also with options that only HiGHS knows."""
    with quietly:
        return milp(costs, integrality=is_integer, bounds=bounds, constraints=rows, options=options)


def count_nodes(found: OptimizeResult, meter: Meter) -> int:
    """Return the nodes that ``milp`` took. Without a solution SciPy does not say."""
    if found.mip_node_count is not None:
        return int(found.mip_node_count)
    return meter.node_limit if read_ending(found) is Ending.OUT_OF_TIME else 1


def read_ending(found: OptimizeResult) -> Ending:
    """SciPy gives an error in the model the status of infeasibility, but not its message."""
    if "Solution limit" in found.message:  # HiGHS's word for the limit on nodes
        return Ending.OUT_OF_TIME
    ending = list(Ending)[found.status]
    is_error = ending is Ending.INFEASIBLE and "infeasible" not in found.message.lower()
    return Ending.STALLED if is_error else ending
