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


class Ending(Enum):
    OPTIMAL = auto()
    OUT_OF_TIME = auto()  # or out of nodes
    INFEASIBLE = auto()
    UNBOUNDED = auto()
    STALLED = auto()  # rounding kept the gap from closing


class Outcome(NamedTuple):
    """``lost`` names a number that HiGHS could not be given, and that may matter."""

    ending: Ending
    v: np.ndarray | None = None
    bound: float = -np.inf
    multipliers: np.ndarray | None = None  # of a linear program's inequalities and equalities
    lost: str | None = None


def run_highs(program: Program, gap: float, deadline: float, meter: Meter | None = None) -> Outcome:
    """Solve a program to a relative ``gap``, or until ``time.monotonic`` reaches ``deadline``."""
    scaled = ScaledProgram.of(program)
    if scaled.is_plainly_infeasible:
        return Outcome(Ending.INFEASIBLE)
    is_mixed = bool(program.integer.any())
    tight = {"primal_feasibility_tolerance": TOLERANCE, "dual_feasibility_tolerance": TOLERANCE}
    call = partial(_call, scaled, gap, deadline, meter)
    found = call(_COST, {} if is_mixed else tight)
    ending = read_ending(found)
    if ending is Ending.STALLED and "unbounded or infeasible" in found.message:
        found = call(0.0, {})
        ending = Ending.UNBOUNDED if read_ending(found) is Ending.OPTIMAL else read_ending(found)
        found.x = None
    elif ending is Ending.STALLED or (ending is Ending.INFEASIBLE and not is_mixed):
        # Rounding may defeat the tight tolerances.
        found = call(_COST, {"presolve": False})
        ending = read_ending(found)
    if ending is not Ending.INFEASIBLE and (found.x is not None or ending is Ending.UNBOUNDED):
        far = scaled.far_number(found.x)
        if far is not None:
            is_late = ending is Ending.OUT_OF_TIME
            return Outcome(ending if is_late else Ending.STALLED, lost=far)
    lost = scaled.small_number(found.x, is_unbounded=ending is Ending.UNBOUNDED)
    if found.x is None:
        return Outcome(ending, lost=lost)
    unit = program.units[-1] / _COST
    bound, multipliers = found.get("mip_dual_bound"), None
    if not is_mixed:
        bound = found.fun if ending is Ending.OPTIMAL else None
        marginals = np.append(found.ineqlin.marginals, found.eqlin.marginals)
        multipliers = -marginals * unit / scaled.divisors
    bound = -np.inf if bound is None else scaled.origin[-1] + bound * unit
    return Outcome(ending, scaled.origin + found.x * program.units, bound, multipliers, lost)


def _call(
    scaled: ScaledProgram,
    gap: float,
    deadline: float,
    meter: Meter | None,
    cost: float,
    options: dict[str, float],
) -> OptimizeResult:
    options = {**options, "time_limit": max(deadline - time.monotonic(), 0.0)}
    costs = np.append(np.zeros(len(scaled.origin) - 1), cost)
    (matrix, limits), split = scaled.rows_for_highs, scaled.program.inequalities.shape[0]
    if not scaled.program.integer.any():
        rows = matrix[:split], limits[:split], matrix[split:], limits[split:]
        if meter is not None:
            meter.charge(matrix.nnz)
        return linprog(costs, *rows, scaled.bounds_for_highs, options=options)
    if meter is not None:
        options |= {**FEW_CUTS, "node_limit": meter.node_limit}
        options |= _NO_SMALLER_PROGRAMS if meter.is_one_of_many else {}
    # Unlike milp, linprog gives no bound with an incumbent that is all zeros.
    found = call_milp(
        costs,
        scaled.program.integer,
        Bounds(*scaled.bounds_for_highs.T),
        [LinearConstraint(matrix, np.where(scaled.is_inequality, -np.inf, limits), limits)],
        {**options, "mip_rel_gap": gap},
    )
    if meter is not None:
        meter.charge(matrix.nnz, int(scaled.program.integer.sum()), count_nodes(found, meter))
    return found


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
