"""Estimates in place of costly Hessians.

A subproblem inherits the Hessian of its neighbours, and corrects it after each step by the
symmetric rank-one formula (Nocedal and Wright 2006, section 6.2). The exact one is taken again only
where the estimate has just predicted the change of the gradient badly.
"""

import numpy as np

from jaxmoo.methods.local.iterates import Iterates, objective_weights
from jaxmoo.methods.local.jacobian import dot, times, transposed_times
from jaxmoo.methods.local.model import Model

_POOR = 0.9  # the relative error of a prediction that calls for the exact Hessian
_LEAST_AGE = 2  # steps for which an exact Hessian serves in any case
_OLDEST = 12  # steps, after which it is renewed in any case
_LEAST_ANGLE = 1e-2  # cosine between step and error, under which an update would blow up


def renewed(model: Model, iterates: Iterates) -> Iterates:
    """Take the exact Hessian where it is due."""
    rows = np.flatnonzero(iterates.hessian_age >= _OLDEST)
    if not len(rows):
        return iterates
    weights = objective_weights(iterates.subproblems, iterates.multipliers)
    factors = model.curved_factors(weights, iterates.multipliers)[rows]
    hessians, age = iterates.hessians.copy(), iterates.hessian_age.copy()
    hessians[rows] = model.hessians(iterates.variables[rows], iterates.held[rows], factors)
    age[rows] = 0
    return iterates._replace(hessians=hessians, hessian_age=age)


def updated(model: Model, before: Iterates, after: Iterates) -> Iterates:
    """Make each estimate agree with the change of the Lagrangian's gradient along the step."""
    weights = objective_weights(after.subproblems, after.multipliers)
    change = transposed_times(after.local.gradients - before.local.gradients, weights)
    # A slope that was left out at either end tells nothing.
    is_known = before.local.slopes.any(axis=2) & after.local.slopes.any(axis=2)
    multipliers = after.multipliers[:, model.curved] * is_known
    change = change[:, : model.level]
    change += transposed_times(after.local.slopes - before.local.slopes, multipliers)

    step = (after.variables - before.variables)[:, : model.level]
    error = change - times(before.hessians, step)
    step_size, error_size, change_size = (np.linalg.norm(a, axis=1) for a in (step, error, change))
    overlap = dot(error, step)
    factor = np.where(np.abs(overlap) > _LEAST_ANGLE * step_size * error_size, 1 / overlap, 0)
    hessians = before.hessians + (factor[:, None] * error)[:, :, None] * error[:, None]
    age = before.hessian_age + 1
    is_poor = ~(error_size <= _POOR * change_size) & (age >= _LEAST_AGE)
    return after._replace(hessians=hessians, hessian_age=np.where(is_poor, np.inf, age))
