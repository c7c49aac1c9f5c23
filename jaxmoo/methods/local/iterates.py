"""What the interior-point method carries for each subproblem, and how it starts."""

from typing import NamedTuple

import numpy as np

from jaxmoo.methods.local.jacobian import Jacobian, row_values, times, transposed_times
from jaxmoo.methods.local.model import Linearization, Model
from jaxmoo.methods.local.subproblems import Subproblems

_WIDEST_SLACK = 0.01  # to which a start is pushed from a constraint, as a share of its range
_COLD_SLACK = 0.2  # the same for a start without multipliers, at a distance of 1
_CLOSE = 3e3  # tolerances, within which one Newton step may do: it about squares the error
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
    weights: (
        np.ndarray
    )  # of the objectives in the Lagrangian; all 0 for a start without multipliers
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
    error: np.ndarray  # of the level, as estimated before the latest step
    n_steps: np.ndarray
    n_level: np.ndarray  # steps that did little for an error that is acceptable already
    length: np.ndarray  # of the latest step, as a share of Newton's
    n_idle: np.ndarray  # steps in a row that were cut very short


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
    model, n_equalities = evaluate.model, evaluate.model.n_equalities
    is_cold = np.count_nonzero(guesses.weights, axis=1) == 0
    n_pairs = guesses.slacks.shape[1] + subproblems.rates.shape[1]
    barrier = (distance / n_pairs)[:, None]
    cap_multipliers, factor = _cap_multipliers(subproblems, guesses.weights)
    multipliers = np.hstack([guesses.multipliers * factor, cap_multipliers])
    # A guess that is nearly right has its active bounds right too, and stays close to them.
    widest = np.where(is_cold, _COLD_SLACK * distance**0.75, _WIDEST_SLACK)[:, None]

    variables = guesses.variables.copy()
    bound_multipliers = guesses.multipliers[:, model.n_constraints :] * factor
    below, above = np.split(_least_slacks(bound_multipliers, barrier, widest, is_cold), 2, axis=1)
    bounded = variables[:, : model.n_bounded]
    bounded[:] = np.clip(bounded, model.lower + below, model.upper - above)
    local = evaluate(variables, guesses.values)
    if len(model.extras) and is_cold.any():
        variables[np.ix_(is_cold, model.extras)] = local.exact_extras[is_cold] + widest[is_cold]
        local = evaluate(variables, guesses.values)
    variables[:, model.level] = subproblems.levels(local.f[:, None])[:, 0]

    jacobian = Jacobian(model, subproblems, local)
    norms = jacobian.norms[:, n_equalities:]
    paired = multipliers[:, n_equalities:]
    slacks = -row_values(model, subproblems, variables, local)[:, n_equalities:]
    n_general = model.n_constraints - n_equalities
    n_known = guesses.slacks.shape[1]
    # Between two solutions a curved row has some slack, though it is active at both and here.
    is_active = paired[:, :n_general] > 0
    slacks[:, :n_general][is_active] = guesses.slacks[:, :n_general][is_active]
    slacks[~is_cold, n_known:] = 0
    room = np.where(is_cold[:, None], np.abs(slacks), slacks)
    least = _least_slacks(paired, barrier, widest * norms, is_cold)
    least[:, n_general:n_known] = 0
    least[:, n_known:] = barrier / cap_multipliers
    slacks = np.maximum(room, least)
    # A cold start on a bound probably belongs there, if the objective presses it that way.
    slope = (jacobian.objective + transposed_times(jacobian.caps, cap_multipliers))[
        :, : model.n_bounded
    ]
    is_on_bound = is_cold[:, None] & (slacks[:, n_general:n_known] <= 2 * widest)
    paired[:, n_general:n_known] += is_on_bound * np.maximum(np.hstack([slope, -slope]), 0)
    paired[:] = np.maximum(paired, barrier / slacks)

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
        error=zeros + np.inf,
        n_steps=zeros.astype(int),
        n_level=zeros.astype(int),
        length=zeros + 1,
        n_idle=zeros.astype(int),
    )


def _least_slacks(
    multipliers: np.ndarray, barrier: np.ndarray, widest: np.ndarray, is_cold: np.ndarray
) -> np.ndarray:
    """Return the slack at which each row's product with its multiplier would be the barrier."""
    centred = np.minimum(barrier / multipliers, widest)
    # A row that was inactive has some slack already, unless interpolating took it away.
    return np.where((multipliers > 0) | is_cold[:, None], centred, barrier * widest)


def _cap_multipliers(
    subproblems: Subproblems, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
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
    cap_multipliers = multipliers[:, -subproblems.rates.shape[1] :]
    return transposed_times(subproblems.caps, cap_multipliers) + subproblems.tie_break


def cost_of_misses(
    subproblems: Subproblems, multipliers: np.ndarray, misses: np.ndarray
) -> np.ndarray:
    """Return by how much the level may be off because the rows miss by these amounts.

    Missing a cap that has a rate only moves the point along the front, which costs little.
    """
    costs = np.abs(multipliers * misses)
    costs[:, -subproblems.rates.shape[1] :] *= np.where(subproblems.rates > 0, _SIDEWAYS, 1)
    return costs.sum(axis=1)
