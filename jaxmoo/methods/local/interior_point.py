"""One step of a primal-dual interior-point method, on a batch of subproblems at once.

The barrier follows Mehrotra's predictor and corrector (1992), but never runs far ahead of the
other errors. See Nocedal and Wright, Numerical Optimization (2006), chapter 19.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods.local import line_search, secants, solutions
from jaxmoo.methods.local.iterates import Evaluator, Iterates, cost_of_misses, objective_weights
from jaxmoo.methods.local.jacobian import dot
from jaxmoo.methods.local.newton import Direction, Newton, longest_steps
from jaxmoo.methods.local.solutions import Solutions, Standing
from jaxmoo.methods.local.subproblems import take

_MOST_STEPS = 200
_MOST_IDLE_STEPS = 5
_MOST_LEVEL_STEPS = 5  # in a row that do not halve an acceptable error
_MOST_CRAWLING_STEPS = 12  # in a row that do not halve any error, where the functions have kinks
# The error, in the level, of a subproblem that stalls and still counts as solved.
_ACCEPTABLE = 1e-4
_CLOSER = 0.1  # the share to which the error must fall before the last step is tried again
_NEGLIGIBLE_MISS = 1e-9  # of a row's range, by a step
# The duality gap aims at this share of the other errors at least. It still falls by the next
# factor in a step, unless it is far ahead of them already.
_BARRIER_LEAD, _SLOWEST_FALL, _FAR_AHEAD = 0.05, 0.5, 1e-3
# After a step this short, the gap may grow again: by the next factor, and up to the last value.
_JAMMED, _BARRIER_GROWTH, _WIDEST_GAP = 0.1, 10.0, 1e-2
# The gap aims at this share of the tolerance; from there it falls by the next, down to the last.
_FINAL_GAP, _FINAL_FALL, _LEAST_GAP = 0.1, 0.01, 1e-5


class Errors(NamedTuple):
    """Estimates of how far each subproblem's level is from its optimum."""

    gap: np.ndarray  # of duality
    nonlinear: np.ndarray  # from the residuals
    rounding: np.ndarray  # below which no error can be told


def step(evaluate: Evaluator, iterates: Iterates) -> tuple[Iterates, Solutions | None]:
    """Take one Newton step; return the subproblems that go on, and those that have ended."""
    model = evaluate.model
    if model.updates_hessians:
        iterates = secants.renewed(model, iterates)
    newton = Newton(evaluate, iterates)
    predictor = newton.direction(0.0, None)
    errors = _errors(newton, predictor)
    error = np.maximum(errors.gap + errors.nonlinear - errors.rounding, 0)
    has_halved = error < 0.5 * iterates.record
    n_level = (iterates.n_level + 1) * (~has_halved & ((error <= _ACCEPTABLE) | model.has_kinks))
    is_stuck = _is_stuck(iterates, error, n_level)
    is_solved = error <= np.where(is_stuck, _ACCEPTABLE, iterates.tolerance)

    standing = Standing(error <= iterates.close_error, is_solved, is_stuck)
    ended, has_ended, was_tried = solutions.conclude(evaluate, newton, predictor, standing)
    going_on = np.flatnonzero(~has_ended)
    if not len(going_on):
        return take(iterates, going_on), ended
    iterates = iterates._replace(
        shift=np.where(newton.system.shift > 0, newton.system.shift, iterates.shift),
        close_error=np.where(was_tried, _CLOSER * error, iterates.close_error),
        record=np.where(has_halved, error, iterates.record),
        n_steps=iterates.n_steps + 1,
        n_level=n_level,
    )
    direction, barrier = _corrected(newton, predictor, errors)
    return line_search.search(evaluate, newton, iterates, direction, barrier, going_on), ended


def _is_stuck(iterates: Iterates, error: np.ndarray, n_level: np.ndarray) -> np.ndarray:
    """Mark the subproblems in which further steps are unlikely to gain."""
    is_spent = (iterates.n_steps >= _MOST_STEPS) | (iterates.n_idle >= _MOST_IDLE_STEPS)
    # An adaptive ODE solver, say, makes a function rough at a scale that no step can get below.
    is_at_noise = (error <= _ACCEPTABLE) & (n_level >= _MOST_LEVEL_STEPS)
    is_crawling = (iterates.length < _JAMMED) & (n_level >= _MOST_CRAWLING_STEPS)
    return is_spent | is_at_noise | is_crawling | ~np.isfinite(error)


def _errors(newton: Newton, predictor: Direction) -> Errors:
    iterates, (dual, primal) = newton.iterates, newton.residuals
    # The residual bounds the gain along any way through the space, which is about 1 wide. In a
    # narrow valley that is far too much, and Newton's own estimate is better.
    gain = np.minimum(np.abs(dual).sum(axis=1), newton.gain(predictor, newton.paired))
    weights = np.abs(objective_weights(iterates.subproblems, iterates.multipliers))
    return Errors(
        gap=dot(iterates.slacks, newton.paired),
        nonlinear=gain + cost_of_misses(iterates.subproblems, iterates.multipliers, primal),
        rounding=line_search.ROUNDING * dot(weights, np.abs(iterates.local.f)),
    )


def _corrected(
    newton: Newton, predictor: Direction, errors: Errors
) -> tuple[Direction, np.ndarray]:
    """Return Mehrotra's direction, and the barrier parameter at which it aims."""
    iterates = newton.iterates
    primal, dual = (np.minimum(most, 1)[:, None] for most in longest_steps(iterates, predictor))
    slack_change = primal * predictor.slacks
    multiplier_change = dual * predictor.multipliers[:, newton.model.n_equalities :]
    predicted_gap = dot(iterates.slacks + slack_change, newton.paired + multiplier_change)
    barrier = _next_gap(newton, errors, predicted_gap) / newton.paired.shape[1]
    target = barrier[:, None] - slack_change * multiplier_change
    return newton.direction(target, _NEGLIGIBLE_MISS), barrier


def _next_gap(newton: Newton, errors: Errors, predicted_gap: np.ndarray) -> np.ndarray:
    iterates = newton.iterates
    gap = errors.gap * np.minimum(predicted_gap / errors.gap, 1) ** 3
    factor = np.where(errors.gap < _FAR_AHEAD * errors.nonlinear, 1, _SLOWEST_FALL)
    factor *= not newton.model.is_linear
    # Short steps mean that the iterates are too near the boundary for their distance from the end.
    factor[(iterates.length < _JAMMED) & (errors.gap < _WIDEST_GAP)] = _BARRIER_GROWTH
    gap = np.maximum(gap, np.minimum(_BARRIER_LEAD * errors.nonlinear, factor * errors.gap))
    tolerance = iterates.tolerance
    floor = np.clip(_FINAL_FALL * errors.gap, _LEAST_GAP * tolerance, _FINAL_GAP * tolerance)
    return np.maximum(gap, floor)
