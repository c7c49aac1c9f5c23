"""Solving the subproblems of linear and quadratic models without Newton steps.

Their derivatives are constant, so a direct solver needs no evaluation. What it proposes is then
evaluated, and kept only if it meets the conditions of optimality with the user's own functions.
"""

import functools

import numpy as np

from jaxmoo.methods.local import solutions
from jaxmoo.methods.local.iterates import Evaluator, Guesses, cost_of_misses, objective_weights
from jaxmoo.methods.local.jacobian import Jacobian, dot, row_values, transposed_times
from jaxmoo.methods.local.line_search import ROUNDING
from jaxmoo.methods.local.linear_program import linear_program_of
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.proposals import MARGIN_RANGE, MET, DirectSolver, Proposals, margins
from jaxmoo.methods.local.quadratic_program import quadratic_program_of
from jaxmoo.methods.local.solutions import Endpoints, Solutions
from jaxmoo.methods.local.subproblems import Subproblems, join, take


def solver_of(model: Model) -> DirectSolver | None:
    """Return the direct solver that suits a model, if any does."""
    if model.problem.space.levels.any():  # each choice of the discrete values is another model
        return None
    return linear_program_of(model) or quadratic_program_of(model)


def solve(
    evaluate: Evaluator,
    solver: DirectSolver,
    tickets: np.ndarray,
    subproblems: Subproblems,
    tolerance: np.ndarray,
    guesses: Guesses,
) -> Solutions | None:
    """Return the solutions that pass the test; the other subproblems are left to Newton steps."""
    solved: list[Solutions] = []
    rows, local = np.arange(len(tickets)), None
    for _ in range(solver.n_passes):
        proposals = solver.propose(take(subproblems, rows), guesses, local, evaluate.rounding)
        is_found = proposals.is_found & np.isfinite(proposals.variables).all(axis=1)
        rows, proposals, guesses = (
            rows[is_found],
            take(proposals, is_found),
            take(guesses, is_found),
        )
        if not len(rows):
            break
        points = _evaluated(evaluate, tickets[rows], take(subproblems, rows), guesses, proposals)
        ended = _tested(evaluate, solver, points, tolerance[rows])
        if ended.is_solved.any():
            solved.append(take(ended, ended.is_solved))
        if ended.is_solved.all():
            break
        is_left = ~ended.is_solved
        rows, guesses, local = (
            rows[is_left],
            take(ended.guess, is_left),
            take(points.local, is_left),
        )
    return functools.reduce(join, solved) if solved else None


def _evaluated(
    evaluate: Evaluator,
    tickets: np.ndarray,
    subproblems: Subproblems,
    guesses: Guesses,
    proposals: Proposals,
) -> Endpoints:
    """Put the proposals exactly on their bounds and kinks, and evaluate them there."""
    model, (variables, multipliers, _) = evaluate.model, proposals
    is_reached = multipliers[:, model.n_equalities :] > 0
    # At a degenerate vertex a row is met without a multiplier, so rounding alone decides there.
    is_reached[:, model.pieces - model.n_equalities] = True
    bounded = variables[:, : model.n_bounded]
    slacks = np.hstack([bounded - model.lower, model.upper - bounded])
    is_reached[:, model.n_constraints - model.n_equalities :][:, : slacks.shape[1]] |= slacks < MET
    solutions.snap(model, variables, is_reached, np.full(variables.shape, MET))
    local = evaluate(variables, guesses.values)
    variables[:, model.level] = subproblems.levels(local.f[:, None])[:, 0]
    slacks = -row_values(model, subproblems, variables, local)[:, model.n_equalities :]
    return Endpoints(tickets, subproblems, variables, slacks, multipliers, local, guesses.hessians)


def _tested(
    evaluate: Evaluator, solver: DirectSolver, points: Endpoints, tolerance: np.ndarray
) -> Solutions:
    """Describe the points. One is solved if it is feasible and its duality gap is small enough."""
    model, (_, subproblems, variables, _, multipliers, local, _) = evaluate.model, points
    split, m = model.n_equalities, model.problem.n_objectives
    jacobian = Jacobian(model, subproblems, local)
    residual = jacobian.objective + jacobian.transposed_times(multipliers)
    multipliers[:, :split] += solver.balance(residual)
    weights = objective_weights(subproblems, multipliers)
    f = local.exact[:, :m]

    gap = solver.gain(weights, residual) + dot(np.abs(weights), np.abs(f - local.f))
    gap += cost_of_misses(
        subproblems, multipliers, row_values(model, subproblems, variables, local)
    )
    kept = margins(model, variables, evaluate.rounding)
    narrowest, widest = (share * kept for share in MARGIN_RANGE)
    allowed = tolerance + dot(widest, multipliers[:, : model.n_constraints])
    allowed += _rounding(weights, local)

    has_margins = np.all((local.c <= -narrowest) | (kept == 0), axis=1)
    is_within = np.isfinite(subproblems.values(f[:, None])[:, 0])
    is_feasible = solutions.is_feasible(evaluate, local)
    is_solved = (gap <= allowed) & has_margins & is_within & is_feasible
    return solutions.describe(model, points, multipliers[:, split:] > 0, is_feasible, is_solved)


def _rounding(weights: np.ndarray, local: Linearization) -> np.ndarray:
    """Return the gap that the rounding of the objectives and their gradients may fake."""
    sizes = np.abs(weights)
    slopes = transposed_times(np.abs(local.gradients), sizes).sum(axis=1)
    return ROUNDING * (dot(sizes, np.abs(local.f)) + slopes)
