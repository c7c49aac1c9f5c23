"""The first points of a local search: feasible ones from HiGHS, or its proof that there is none."""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxmoo.methods.discrete.constraints import Constraints
from jaxmoo.methods.discrete.programs import Program
from jaxmoo.methods.discrete.stage import Workspace
from jaxmoo.methods.exact.cuts import no_cuts
from jaxmoo.methods.exact.highs import Ending
from jaxmoo.methods.exact.optimum import Optimizer, UnrepresentableError
from jaxmoo.methods.exact.subproblems import weighted_sum
from jaxmoo.methods.exact.work import Meter, node_work

_N_RANDOM = 32
_N_PROGRAMS = 6
_MOST_WORK = 0.5  # after which no further start is sought
_NODE_LIMIT = 20
_ANY_GAP = 1e6  # the first solution will do
_PROOF_WORK = 10.0  # for settling whether there is a feasible point at all


class Starts(NamedTuple):
    values: np.ndarray
    is_infeasible: bool = False  # HiGHS has proved it; the values then violate least


def find_starts(work: Workspace, constraints: Constraints, feasible: Program) -> Starts:
    """Return diverse rows that meet the affine constraints or, failing that, come nearest."""
    random = work.random
    n = constraints.space.size
    meter = Meter(_NODE_LIMIT)
    scattered = constraints.tidy(_scatter(constraints, random))
    violation = constraints.violation(scattered)
    found = list(scattered[violation == 0])
    for row in scattered[: max(_N_PROGRAMS - len(found), 0)]:
        program = feasible._replace(costs=_random_costs(feasible, random))
        program = program.holding(constraints.is_ordering, row)
        v = program.solve(_ANY_GAP, meter, work.task.deadline).v
        if v is not None:
            values = constraints.tidy(v[None, :n])
            if constraints.violation(values)[0] == 0:
                found.append(values[0])
        if v is None or meter.work > _MOST_WORK:
            break
    if found or len(work.archive.f):
        return Starts(np.reshape(found, (-1, n)))
    settled, is_infeasible = _settle(constraints, feasible, work.task.deadline)
    if settled is None:
        return Starts(scattered[np.argsort(violation)[:_N_PROGRAMS]], is_infeasible)
    values = np.where(constraints.is_ordering, scattered[0], settled[:n])[None]
    return Starts(values if is_infeasible else constraints.tidy(values), is_infeasible)


def _scatter(constraints: Constraints, random: np.random.Generator) -> np.ndarray:
    """Return random points of the space; where it is unbounded, its point nearest to zero."""
    space = constraints.space
    uniforms = random.random((_N_RANDOM, space.size))
    values = np.tile(np.clip(0.0, space.lower, space.upper), (_N_RANDOM, 1))
    for _, part, where in space.parts():
        if np.isfinite(part.upper - part.lower).all():
            values[:, where] = part.decode(part.scatter(uniforms[:, where]))
    return values


def _random_costs(program: Program, random: np.random.Generator) -> np.ndarray:
    """Return costs that pull each variable to a random one of its finite bounds."""
    costs = random.standard_normal(len(program.lower))
    width = program.upper - program.lower
    towards_bound = 1.0 * np.isfinite(program.lower) - np.isfinite(program.upper)
    return np.where(np.isfinite(width), costs / np.maximum(width, 1), np.abs(costs) * towards_bound)


def _settle(
    constraints: Constraints, feasible: Program, deadline: float
) -> tuple[np.ndarray | None, bool]:
    """Return a feasible or a least violating point, and whether HiGHS proved the second."""
    model, m = constraints.model, constraints.model.n_objectives
    no_objectives = sparse.csr_array((m, model.outputs.shape[1]))
    outputs = sparse.vstack([no_objectives, model.outputs[m:]], format="csr")
    model = dataclasses.replace(model, outputs=outputs)
    meter = Meter(1 + int(_PROOF_WORK / node_work(feasible.n_entries)))
    optimizer = Optimizer(model, no_cuts(model), 0.0, None, deadline, meter)
    try:
        solution = optimizer.minimize(weighted_sum(np.ones(m), 0, np.full(m, np.inf)))
    except UnrepresentableError:
        return None, False
    is_infeasible = solution.ending is Ending.INFEASIBLE
    meter.node_limit = _NODE_LIMIT
    point = optimizer.least_violating() if is_infeasible else solution.point
    return None if point is None else point.x, is_infeasible
