"""How far to go along Newton's direction.

A step is accepted if it lowers an exact penalty function, or the residual of the optimality
conditions; the latter lets full steps pass along curved constraints. In a curved, narrow valley a
step leaves the floor, and second-order corrections bring it back before it is judged.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.local import secants
from jaxmoo.methods.local.iterates import Evaluator, Iterates, cost_of_misses
from jaxmoo.methods.local.jacobian import Jacobian, dot
from jaxmoo.methods.local.model import Model
from jaxmoo.methods.local.newton import Direction, Newton, Residuals, longest_steps, residuals
from jaxmoo.methods.local.subproblems import join, put, take

ROUNDING = 100 * np.finfo(float).eps  # relative, of a function's value
_TO_BOUNDARY = (0.99, 0.9999)  # the share of the way that a step may go: at first, and at last
_SUFFICIENT_DECREASE = 1e-4  # Armijo's share of the predicted fall
_RESIDUAL_DECREASE = 0.7
_PENALTY_MARGIN = 1.2  # over the multipliers, above which the penalty is exact
_BACKTRACKING = (0.5, 0.5, 0.25, 0.25, 0.1, 0.1, 0.01, 0.0)  # factors; after the last it has failed
_IDLE_LENGTH = 1e-4  # of a step, as a share of Newton's
_FAILURE = 2  # idle steps for which a failed search counts
_SLOW = 12  # steps, after which a subproblem gets corrections
_CORRECTED_TRIES, _MOST_CORRECTIONS = 3, 6  # in a search, and for each of those


class _Merit(NamedTuple):
    """The penalty function of each subproblem: its barrier, and a weight for each row."""

    barrier: np.ndarray
    penalties: np.ndarray


class _Trial(NamedTuple):
    iterates: Iterates
    residuals: Residuals
    merit: np.ndarray
    residual: np.ndarray  # of all the conditions of optimality, in units of the level


def search(
    evaluate: Evaluator,
    newton: Newton,
    iterates: Iterates,
    direction: Direction,
    barrier: np.ndarray,
    rows: np.ndarray,
) -> Iterates:
    """Return the given rows of the iterates after a step along the direction."""
    model, size = newton.model, len(barrier)
    length, dual_length = _lengths(iterates, direction)
    merit = _Merit(barrier, _PENALTY_MARGIN * np.abs(iterates.multipliers + direction.multipliers))
    start = _judge(model, iterates, newton.residuals, merit)
    slope = dot(newton.jacobian.objective, direction.variables)
    slope -= barrier * np.sum(direction.slacks / iterates.slacks, axis=1)
    slope -= dot(merit.penalties, np.abs(newton.residuals.primal))
    least_residual = np.minimum(iterates.least_residual, start.residual)
    iterates = iterates._replace(least_residual=least_residual)

    def is_acceptable(trial: _Trial, rows: np.ndarray) -> np.ndarray:
        allowed = start.merit + _SUFFICIENT_DECREASE * length * np.minimum(slope, 0)
        allowed += ROUNDING * (1 + np.abs(start.merit))
        is_lower = trial.residual <= _RESIDUAL_DECREASE * least_residual[rows]
        is_valid = np.isfinite(trial.residual) & np.isfinite(trial.iterates.local.exact).all(axis=1)
        return is_valid & ((trial.merit <= allowed[rows]) | is_lower | model.is_linear)

    done: list[Iterates] = []
    for tries, factor in enumerate(_BACKTRACKING):
        moving = iterates if len(rows) == size else take(iterates, rows)
        way, own_merit = take(direction, rows), take(merit, rows)
        trial = _try(evaluate, moving, way, own_merit, length[rows], dual_length[rows])
        needs_correction = ~is_acceptable(trial, rows) | (newton.system.shift[rows] > 0)
        needs_correction &= (iterates.n_steps[rows] > _SLOW) & (tries < _CORRECTED_TRIES)
        if needs_correction.any():
            trial = _correct(evaluate, newton, trial, own_merit, rows, needs_correction)
        is_good = is_acceptable(trial, rows)
        moved = trial.iterates._replace(
            length=np.minimum(length, dual_length)[rows],
            n_idle=(iterates.n_idle[rows] + 1) * (length[rows] < _IDLE_LENGTH),
        )
        if is_good.all():
            return functools.reduce(join, [*done, moved])
        done.append(take(moved, is_good))
        rows, length = rows[~is_good], length * factor
    # Other multipliers give another Hessian and another barrier, so the next try may succeed.
    stuck = take(iterates, rows)._replace(
        multipliers=moved.multipliers[~is_good],
        hessian_age=np.full(len(rows), np.inf),
        n_idle=iterates.n_idle[rows] + _FAILURE,
    )
    return functools.reduce(join, [*done, stuck])


def _lengths(iterates: Iterates, direction: Direction) -> tuple[np.ndarray, np.ndarray]:
    """Return the primal and the dual length that keep slacks and multipliers positive."""
    gap = dot(iterates.slacks, iterates.multipliers[:, -iterates.slacks.shape[1] :])
    share = np.clip(1 - gap, *_TO_BOUNDARY)
    primal, dual = (np.minimum(share * most, 1) for most in longest_steps(iterates, direction))
    return primal, dual


def _correct(
    evaluate: Evaluator,
    newton: Newton,
    trial: _Trial,
    merit: _Merit,
    rows: np.ndarray,
    is_wanted: np.ndarray,
) -> _Trial:
    """Take further steps with the same factorization, for as long as they lower the merit."""
    chosen = np.flatnonzero(is_wanted & np.isfinite(trial.residual))
    for _ in range(_MOST_CORRECTIONS):
        if not len(chosen):
            break
        before = take(trial, chosen)
        direction = take(newton.correction(rows[chosen], before.residuals), rows[chosen])
        lengths = _lengths(before.iterates, direction)
        after = _try(evaluate, before.iterates, direction, take(merit, chosen), *lengths)
        is_better = after.merit < before.merit
        trial = put(trial, chosen[is_better], take(after, is_better))
        chosen = chosen[is_better]
    return trial


def _try(
    evaluate: Evaluator,
    iterates: Iterates,
    direction: Direction,
    merit: _Merit,
    length: np.ndarray,
    dual_length: np.ndarray,
) -> _Trial:
    model, split = evaluate.model, evaluate.model.n_equalities
    variables = iterates.variables + length[:, None] * direction.variables
    bounded = variables[:, : model.n_bounded]
    np.clip(bounded, model.lower, model.upper, out=bounded)
    local = evaluate(variables, iterates.held)
    slacks = iterates.slacks + length[:, None] * direction.slacks
    # A curved row may turn out to have more slack than its tangent promised.
    curved = model.curved[model.curved >= split]
    slacks[:, curved - split] = np.maximum(slacks[:, curved - split], -local.c[:, curved])
    multipliers = iterates.multipliers + dual_length[:, None] * direction.multipliers
    multipliers[:, :split] += (length - dual_length)[:, None] * direction.multipliers[:, :split]
    moved = iterates._replace(
        variables=variables, slacks=slacks, multipliers=multipliers, local=local
    )
    if model.updates_hessians:
        moved = secants.updated(model, iterates, moved)
    found = residuals(model, moved, Jacobian(model, moved.subproblems, local))
    return _judge(model, moved, found, merit)


def _judge(model: Model, iterates: Iterates, found: Residuals, merit: _Merit) -> _Trial:
    misses = np.abs(found.primal)
    value = iterates.variables[:, model.level]
    value = value + dot(iterates.subproblems.tie_break, iterates.local.f)
    value += dot(merit.penalties, misses) - merit.barrier * np.log(iterates.slacks).sum(axis=1)
    residual = np.abs(found.dual).sum(axis=1)
    residual += cost_of_misses(iterates.subproblems, iterates.multipliers, misses)
    residual += dot(iterates.slacks, iterates.multipliers[:, model.n_equalities :])
    return _Trial(iterates, found, value, residual)
