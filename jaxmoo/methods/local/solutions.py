"""Ending a subproblem: one last Newton step without the barrier, onto its active constraints.

An interior point is never quite on a bound, and a lasso's coefficient never quite zero. The last
step puts them there, and leaves each active inequality a margin for the user's own rounding. It is
tried as soon as the active set is likely to be known, and kept if it meets the tolerance.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxmoo.methods.local.iterates import (
    Evaluator,
    Guesses,
    Iterates,
    cost_of_misses,
    objective_weights,
)
from jaxmoo.methods.local.jacobian import Jacobian, dot, row_values, transposed_times
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.newton import Direction, Newton, Residuals
from jaxmoo.methods.local.subproblems import Subproblems, put, take

_CLEARLY_ACTIVE = 0.05  # the share of its slack that the last step leaves to such a row
_MARGIN = 4.0  # roundings of an inequality's terms
_WIDEST_MARGIN = 1e-5  # of its range, where its terms are so large that rounding would take more
_SUM_TOLERANCE = 1e-10  # of a simplex
_EQUALITY_SHARE = 0.5  # of the user's tolerance
_NEAR_ZERO = 1e-6  # a kink this near to zero, as a share of the variable's range, is tried there
_NEGLIGIBLE_MISS = 1e-14  # of a row's range, by the last step
_LOSS = 10.0  # tolerances by which the last step may raise the level of a solved subproblem
# Gaps, in tolerances: under the first, a failed last step is not tried again; under the second, it
# is taken though some row is neither clearly active nor clearly inactive.
_LAST_TRY, _SETTLED_GAP = 0.05, 5e-3


class Solutions(NamedTuple):
    """Subproblems that have ended."""

    tickets: np.ndarray
    guess: Guesses  # for their neighbours
    f: np.ndarray
    c: np.ndarray  # the user's inequalities, then equalities
    user_multipliers: np.ndarray  # of those
    residual: np.ndarray  # the largest entry of the Lagrangian's gradient
    steepness: np.ndarray  # the largest that the weighted objectives add to it
    is_feasible: np.ndarray
    is_solved: np.ndarray


class Endpoints(NamedTuple):
    """Where subproblems have ended; the fields are as in ``Iterates``."""

    tickets: np.ndarray
    subproblems: Subproblems
    variables: np.ndarray
    slacks: np.ndarray
    multipliers: np.ndarray
    local: Linearization
    hessians: np.ndarray


class Standing(NamedTuple):
    """How far each subproblem of a batch has come."""

    is_close: np.ndarray  # so that the last step may succeed
    is_solved: np.ndarray
    is_stuck: np.ndarray


def conclude(
    evaluate: Evaluator, newton: Newton, predictor: Direction, standing: Standing
) -> tuple[Solutions | None, np.ndarray, np.ndarray]:
    """End the subproblems that are stuck, or solved and feasible.

    Also return which those are, and in which the last step was tried.
    """
    model, iterates, (is_close, is_solved, is_stuck) = newton.model, newton.iterates, standing
    gap = dot(iterates.slacks, newton.paired) / iterates.tolerance
    # Where the active set is in doubt, a smaller gap may settle it, and bring an exact zero.
    is_decided = _is_clear(newton, predictor).all(axis=1) | (gap < _SETTLED_GAP) | is_stuck
    may_land = (is_close | is_solved) & is_decided
    if not np.any(may_land | is_stuck):
        return None, is_stuck, may_land
    # Tapia's indicator: of a slack and its multiplier, the one that falls faster is the zero.
    falls = predictor.multipliers[:, model.n_equalities :] / newton.paired
    is_active = predictor.slacks / iterates.slacks < falls
    is_allowed = is_feasible(evaluate, iterates.local)
    is_solved = is_solved & is_allowed
    has_ended = is_stuck | (is_solved & may_land & (gap < _LAST_TRY))

    rows = np.flatnonzero(may_land)
    if len(rows):
        landed, is_good = _land(
            evaluate, newton, predictor, is_active, rows, standing.is_solved[rows]
        )
        rows = rows[is_good]
        iterates = put(iterates, rows, take(landed, is_good))
        has_ended[rows] = is_allowed[rows] = is_solved[rows] = True
    rows = np.flatnonzero(has_ended)
    if not len(rows):
        return None, has_ended, may_land
    flags = (is_active[rows], is_allowed[rows], is_solved[rows])
    points = Endpoints(*(getattr(iterates, name) for name in Endpoints._fields))
    return describe(model, take(points, rows), *flags), has_ended, may_land


def _is_clear(newton: Newton, predictor: Direction) -> np.ndarray:
    """Mark the rows of which the predictor takes the slack or the multiplier nearly to zero."""
    slack_share = 1 + predictor.slacks / newton.iterates.slacks  # the multiplier's is 1 less this
    return (slack_share > 1 - _CLEARLY_ACTIVE) | (np.abs(slack_share) < _CLEARLY_ACTIVE)


def _land(
    evaluate: Evaluator,
    newton: Newton,
    predictor: Direction,
    is_active: np.ndarray,
    rows: np.ndarray,
    was_solved: np.ndarray,
) -> tuple[Iterates, np.ndarray]:
    """Take the last step in the given rows, and tell where it ends at a feasible solution."""
    model, split = newton.model, newton.model.n_equalities
    margins = _margins(evaluate, newton) * is_active
    change = predictor.multipliers[:, split:]
    # Mehrotra's second-order term, where the predictor has told the two zeros apart.
    target = margins * newton.paired - predictor.slacks * change * _is_clear(newton, predictor)
    direction = take(newton.direction(target, _NEGLIGIBLE_MISS), rows)
    before, margins, is_active = take(newton.iterates, rows), margins[rows], is_active[rows]
    slacks = before.slacks + direction.slacks
    variables = before.variables + direction.variables
    is_reached = is_active & (slacks - margins < _CLEARLY_ACTIVE * before.slacks)
    near_zero = np.maximum(_NEAR_ZERO, _CLEARLY_ACTIVE * np.abs(before.variables))
    snap(model, variables, is_reached, near_zero)
    local = evaluate(variables, before.held)
    # A slope may be infinite on a bound; the one just before it stands in.
    is_rough = ~np.isfinite(local.gradients).all(axis=(1, 2))
    is_rough |= ~np.isfinite(local.slopes).all(axis=(1, 2))
    local.gradients[is_rough] = before.local.gradients[is_rough]
    local.slopes[is_rough] = before.local.slopes[is_rough]

    multipliers = before.multipliers + direction.multipliers
    multipliers[:, split:] = np.maximum(multipliers[:, split:], 0) * is_active
    jacobian = Jacobian(model, before.subproblems, local)
    residual = jacobian.objective + jacobian.transposed_times(multipliers)
    misses = row_values(model, before.subproblems, variables, local)
    misses[:, split:] += margins
    both = np.stack([before.local.exact, local.exact], axis=1)[:, :, : local.f.shape[1]]
    old_level, level = before.subproblems.levels(both).T
    weights = objective_weights(before.subproblems, multipliers)
    error = cost_of_misses(before.subproblems, multipliers, misses)
    error += dot(np.abs(weights), np.abs(both[:, 1] - local.f))
    paired = newton.paired.copy()
    paired[rows] = multipliers[:, split:]
    further = newton.correction(rows, Residuals(residual, np.zeros(multipliers.shape)))
    error += np.minimum(np.abs(residual).sum(axis=1), newton.gain(further, paired)[rows])
    allowance = 3 * dot(margins, multipliers[:, split:]) + 4 * np.spacing(np.abs(old_level))
    is_optimal = error <= before.tolerance + allowance / 2
    is_no_worse = was_solved & (level <= old_level + _LOSS * before.tolerance + allowance)

    # Where more rows are active than there are variables, the step's multipliers are arbitrary.
    multipliers[~is_optimal] = before.multipliers[~is_optimal]
    after = before._replace(
        variables=variables, slacks=slacks, multipliers=multipliers, local=local
    )
    is_within = np.isfinite(before.subproblems.values(both[:, 1:])[:, 0])
    return after, (is_optimal | is_no_worse) & is_within & is_feasible(evaluate, local)


def _margins(evaluate: Evaluator, newton: Newton) -> np.ndarray:
    """Return the slack that the last step leaves to each row, if that is active."""
    model, iterates, split = newton.model, newton.iterates, newton.model.n_equalities
    magnitudes = newton.jacobian.magnitudes(iterates.variables)
    margins = rounding_margins(magnitudes, newton.jacobian.norms, evaluate.rounding)[:, split:]
    margins[:, model.n_constraints - split :] = 0
    curved = model.curved[model.curved >= split] - split  # their tangents would overshoot
    least = np.minimum(iterates.slacks, _curved_slack(newton))[:, curved]
    margins[:, curved] = np.maximum(margins[:, curved], least)
    return margins


def rounding_margins(magnitudes: np.ndarray, ranges: np.ndarray, rounding: float) -> np.ndarray:
    """Return the slack that protects rows, whose terms have these sizes, from being rounded."""
    return np.minimum(_MARGIN * rounding * magnitudes, _WIDEST_MARGIN * ranges)


def _curved_slack(newton: Newton) -> np.ndarray:
    """Return for each row the slack that costs its share of the tolerance."""
    share = newton.iterates.tolerance[:, None] / max(len(newton.model.curved), 1)
    return share / newton.paired


def is_feasible(evaluate: Evaluator, local: Linearization) -> np.ndarray:
    """Tell for each point whether it meets the user's own constraints, with finite outputs."""
    model, problem = evaluate.model, evaluate.model.problem
    c = local.exact[:, problem.n_objectives :]
    misses = np.where(np.arange(c.shape[1]) < problem.n_inequalities, c, np.abs(c))
    is_met = np.all(misses <= _EQUALITY_SHARE * evaluate.tolerance, axis=1)
    sums = local.c[:, problem.n_equalities : model.n_equalities]
    is_met &= np.all(np.abs(sums) <= _SUM_TOLERANCE, axis=1)
    return is_met & np.isfinite(local.exact).all(axis=1)


def snap(model: Model, variables: np.ndarray, is_reached: np.ndarray, near: np.ndarray) -> None:
    """Put the variables exactly on the bounds that they have reached, and on kinks at zero.

    ``is_reached`` follows the rows after the equalities. A kink must also be ``near`` to zero.
    """
    bounded, n = variables[:, : model.n_bounded], model.n_bounded
    if len(model.pieces):
        at_piece = is_reached[:, model.pieces - model.n_equalities]
        first, second, kinked = _kinks(model)
        is_zero = at_piece[:, first] & at_piece[:, second]
        rows, kinks = np.nonzero(is_zero & (np.abs(bounded[:, kinked]) < near[:, kinked]))
        bounded[rows, kinked[kinks]] = 0
    at_bound = is_reached[:, model.n_constraints - model.n_equalities :]
    np.copyto(bounded, model.lower, where=at_bound[:, :n])
    np.copyto(bounded, model.upper, where=at_bound[:, n : 2 * n])
    np.clip(bounded, model.lower, model.upper, out=bounded)


@functools.lru_cache(maxsize=4)
def _kinks(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Find the pairs of affine pieces that meet where one variable has some value.

    Return the first pieces, the second pieces and the variables.
    """
    order = np.argsort(model.lifting.owner, kind="stable")
    is_pair = np.diff(model.lifting.owner[order]) == 0
    first, second = order[:-1][is_pair], order[1:][is_pair]
    difference = model.affine[model.pieces[first]] - model.affine[model.pieces[second]]
    difference.eliminate_zeros()
    is_curved = np.isin(model.pieces, model.curved)
    is_simple = (np.diff(difference.indptr) == 1) & ~is_curved[first] & ~is_curved[second]
    variables = difference.indices[difference.indptr[:-1][is_simple]]
    is_bounded = variables < model.n_bounded
    return first[is_simple][is_bounded], second[is_simple][is_bounded], variables[is_bounded]


def describe(
    model: Model,
    points: Endpoints,
    is_active: np.ndarray,
    is_allowed: np.ndarray,
    is_solved: np.ndarray,
) -> Solutions:
    """Return what is kept of subproblems that have ended."""
    subproblems, local, split = points.subproblems, points.local, model.n_equalities
    jacobian = Jacobian(model, subproblems, local)
    residual = jacobian.objective + jacobian.transposed_times(points.multipliers)
    weights = objective_weights(subproblems, points.multipliers)
    size = transposed_times(np.abs(local.gradients), np.abs(weights)).max(axis=1)
    n_caps, m = subproblems.rates.shape[1], model.problem.n_objectives
    is_active, multipliers = is_active[:, :-n_caps], points.multipliers[:, :-n_caps].copy()
    multipliers[:, split:] *= is_active
    guess = Guesses(
        values=local.values,
        variables=points.variables,
        slacks=np.maximum(points.slacks[:, :-n_caps], 0) * ~is_active,
        multipliers=multipliers,
        weights=weights,
        hessians=points.hessians,
    )
    return Solutions(
        tickets=points.tickets,
        guess=guess,
        f=local.exact[:, :m],
        c=local.exact[:, m:],
        user_multipliers=multipliers[:, model.user_constraints],
        residual=np.abs(residual[:, : model.n_bounded]).max(axis=1),
        steepness=size,
        is_feasible=is_allowed,
        is_solved=is_solved,
    )
