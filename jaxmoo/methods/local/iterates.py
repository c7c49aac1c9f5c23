"""What the interior-point method carries for each subproblem, and how it starts."""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods.local.jacobian import Jacobian, row_values, times, transposed_times
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.subproblems import Subproblems

_WIDEST_SLACK = 0.01  # to which a start is pushed from a constraint, as a share of its range
# The same for a cold start at a distance of 1. A nearer one has its active bounds right too, and
# stays close to them, by this power of the distance.
_COLD_SLACK, _COLD_POWER = 0.2, 0.75
_SMALLEST_SLACK = 1e-17  # of a bound, where rounding has swallowed the push
_CLOSE = 1e3  # tolerances, within which one Newton step may do: it about squares the error
_SIDEWAYS = 1e-3  # what missing a cap costs, beside missing a constraint
_LEAST_CAP_SHARE = 1e-3  # of the first multipliers of the caps, which sum to one


class OutOfEvaluations(Exception):
    """The next batch of points would exceed the budget."""


class Evaluator:
    """A model, what counts as feasible, and the evaluations that are left."""

    def __init__(self, model: Model, tolerance: np.ndarray, rounding: float, budget: int) -> None:
        self.model = model
        self.tolerance = tolerance  # of the user's inequalities and equalities
        self.rounding = rounding  # relative, in the precision in which the user works
        self.budget, self.n_evaluations = budget, 0

    def __call__(self, variables: np.ndarray, held: np.ndarray) -> Linearization:
        self.charge(len(variables))
        return self.model.linearize(variables, held)

    def charge(self, count: int) -> None:
        """Count evaluations that are about to be made."""
        if self.n_evaluations + count > self.budget:
            raise OutOfEvaluations
        self.n_evaluations += count


class Guesses(NamedTuple):
    """Where subproblems start. Slacks and multipliers follow the rows, without the caps."""

    values: np.ndarray  # of the space's variables; the discrete and fixed ones are held
    variables: np.ndarray
    slacks: np.ndarray  # 0 for an active row
    multipliers: np.ndarray  # 0 for an inactive row
    weights: np.ndarray  # of the objectives in the Lagrangian; all 0 for a *cold* start
    hessians: np.ndarray  # of the Lagrangian where the model updates them, and else 0 by 0


class Iterates(NamedTuple):
    """Subproblems under way."""

    tickets: np.ndarray  # by which the caller knows them
    subproblems: Subproblems
    tolerance: np.ndarray
    held: np.ndarray
    variables: np.ndarray
    slacks: np.ndarray  # of the rows after the equalities
    multipliers: np.ndarray
    local: Linearization
    hessians: np.ndarray  # as in ``Guesses``
    hessian_age: np.ndarray  # steps since it was exact; infinite if it must be renewed
    shift: np.ndarray  # the latest that the Hessian needed
    least_residual: np.ndarray  # of the optimality conditions, so far
    close_error: np.ndarray  # under which the last step is worth trying
    record: np.ndarray  # the estimated error of the level, when it last halved
    n_steps: np.ndarray
    n_level: np.ndarray  # steps since then, while it is acceptable or kinks may be to blame
    length: np.ndarray  # of the latest step, as a share of Newton's
    n_idle: np.ndarray  # steps in a row that were cut very short


class _Push(NamedTuple):
    """How far each start is moved into the interior; each entry is a column."""

    is_cold: np.ndarray
    barrier: np.ndarray  # the first product of each slack and its multiplier
    widest: np.ndarray  # slack, as a share of the row's range


def without_multipliers(model: Model, values: np.ndarray) -> Guesses:
    """Start from points of which nothing else is known."""
    size, n_rows = len(values), model.n_constraints + 2 * model.n_bounded
    order = model.level if model.updates_hessians else 0
    return Guesses(
        values=values,
        variables=model.variables(values),
        slacks=np.zeros((size, n_rows - model.n_equalities)),
        multipliers=np.zeros((size, n_rows)),
        weights=np.zeros((size, model.problem.n_objectives)),
        hessians=np.zeros((size, order, order)),
    )


def start(
    evaluate: Evaluator,
    tickets: np.ndarray,
    subproblems: Subproblems,
    tolerance: np.ndarray,
    guesses: Guesses,
    distance: np.ndarray,
) -> Iterates:
    """Move guesses into the interior, by an amount that suits their ``distance`` from a solution.

    That distance is in the subproblem's level, and becomes the first duality gap.
    """
    is_cold = np.count_nonzero(guesses.weights, axis=1) == 0
    n_pairs = guesses.slacks.shape[1] + subproblems.rates.shape[1]
    widest = np.where(is_cold, _COLD_SLACK * distance**_COLD_POWER, _WIDEST_SLACK)
    push = _Push(is_cold[:, None], (distance / n_pairs)[:, None], widest[:, None])
    of_caps, factor = cap_multipliers(subproblems, guesses.weights)
    multipliers = np.hstack([guesses.multipliers * factor, of_caps])

    variables, local = _first_variables(evaluate, guesses, multipliers, push)
    variables[:, evaluate.model.level] = subproblems.levels(local.f[:, None])[:, 0]
    jacobian = Jacobian(evaluate.model, subproblems, local)
    rows = row_values(evaluate.model, subproblems, variables, local)
    slacks = _first_slacks(jacobian, rows, guesses, multipliers, push)
    multipliers = _first_multipliers(jacobian, slacks, multipliers, push)

    zeros = np.zeros(len(tickets))
    return Iterates(
        tickets=tickets,
        subproblems=subproblems,
        tolerance=tolerance,
        held=guesses.values,
        variables=variables,
        slacks=slacks,
        multipliers=multipliers,
        local=local,
        hessians=guesses.hessians * factor[:, :, None],
        hessian_age=np.where(is_cold, np.inf, 1.0),
        shift=zeros,
        least_residual=zeros + np.inf,
        close_error=_CLOSE * tolerance,
        record=zeros + np.inf,
        n_steps=zeros.astype(int),
        n_level=zeros.astype(int),
        length=zeros + 1,
        n_idle=zeros.astype(int),
    )


def _first_variables(
    evaluate: Evaluator, guesses: Guesses, multipliers: np.ndarray, push: _Push
) -> tuple[np.ndarray, Linearization]:
    """Move off the bounds, and put a cold start's extra variables above their maxima."""
    model, variables, is_cold = evaluate.model, guesses.variables.copy(), push.is_cold[:, 0]
    of_bounds = multipliers[:, model.n_constraints :][:, : 2 * model.n_bounded]
    below, above = np.split(_least_slacks(of_bounds, push, 1.0), 2, axis=1)
    bounded = variables[:, : model.n_bounded]
    np.clip(bounded, model.lower + below, model.upper - above, out=bounded)
    local = evaluate(variables, guesses.values)
    if len(model.extras) and is_cold.any():
        variables[np.ix_(is_cold, model.extras)] = (local.exact_extras + push.widest)[is_cold]
        local = evaluate(variables, guesses.values)
    return variables, local


def _first_slacks(
    jacobian: Jacobian, rows: np.ndarray, guesses: Guesses, multipliers: np.ndarray, push: _Push
) -> np.ndarray:
    """Return a positive slack for each row after the equalities."""
    general = slice(jacobian.model.n_equalities, jacobian.model.n_constraints)
    _, lower, upper, caps = jacobian.split(-rows)
    # Between two solutions a curved row has some slack, though it is active at both and here.
    inherited = guesses.slacks[:, : general.stop - general.start]
    slacks = np.where(multipliers[:, general] > 0, inherited, -rows[:, general])
    slacks = np.where(push.is_cold, np.abs(slacks), slacks)
    least = _least_slacks(multipliers[:, general], push, jacobian.norms[:, general])
    caps = np.maximum(np.abs(caps) * push.is_cold, push.barrier / jacobian.split(multipliers)[-1])
    bounds = np.maximum(np.hstack([lower, upper]), _SMALLEST_SLACK)
    return np.hstack([np.maximum(slacks, least), bounds, caps])


def _first_multipliers(
    jacobian: Jacobian, slacks: np.ndarray, multipliers: np.ndarray, push: _Push
) -> np.ndarray:
    """Raise the multipliers so that no product with a slack is under the barrier."""
    model, multipliers = jacobian.model, multipliers.copy()
    # A cold start on a bound probably belongs there, if the objective presses it that way.
    _, lower, upper, caps = jacobian.split(multipliers)
    slope = (jacobian.objective + transposed_times(jacobian.caps, caps))[:, : model.n_bounded]
    _, below, above, _ = jacobian.split(np.pad(slacks, ((0, 0), (model.n_equalities, 0))))
    lower += push.is_cold * (below <= 2 * push.widest) * np.maximum(slope, 0)
    upper += push.is_cold * (above <= 2 * push.widest) * np.maximum(-slope, 0)
    paired = multipliers[:, model.n_equalities :]
    np.maximum(paired, push.barrier / slacks, out=paired)
    return multipliers


def _least_slacks(multipliers: np.ndarray, push: _Push, ranges: np.ndarray | float) -> np.ndarray:
    """Return the slack at which each row's product with its multiplier would be the barrier."""
    widest = push.widest * ranges
    centred = np.minimum(push.barrier / multipliers, widest)
    # A row that was inactive has some slack already, unless interpolating took it away.
    return np.where((multipliers > 0) | push.is_cold, centred, push.barrier * widest)


def cap_multipliers(subproblems: Subproblems, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return multipliers that give the objectives about these weights, and the factor between."""
    caps, rates = subproblems.caps, subproblems.rates
    squares = np.maximum(np.sum(caps**2, axis=2), np.finfo(float).tiny)
    wanted = np.maximum(times(caps, weights), 0) / squares
    total = np.sum(wanted * rates, axis=1, keepdims=True)
    factor = np.where(total > 0, 1 / total, 0)
    even = 1 / np.sum(rates, axis=1, keepdims=True)
    return np.where(total > 0, np.maximum(wanted * factor, _LEAST_CAP_SHARE * even), even), factor


def objective_weights(subproblems: Subproblems, multipliers: np.ndarray) -> np.ndarray:
    """Return the factor of each objective in the Lagrangian."""
    of_caps = multipliers[:, -subproblems.rates.shape[1] :]
    return transposed_times(subproblems.caps, of_caps) + subproblems.tie_break


def cost_of_misses(
    subproblems: Subproblems, multipliers: np.ndarray, misses: np.ndarray
) -> np.ndarray:
    """Return by how much the level may be off because the rows miss by these amounts.

    Missing a cap that has a rate only moves the point along the front, which costs little.
    """
    costs = np.abs(multipliers * misses)
    costs[:, -subproblems.rates.shape[1] :] *= np.where(subproblems.rates > 0, _SIDEWAYS, 1)
    return costs.sum(axis=1)
