"""The first-order conditions at the points of a linear model, from HiGHS's duals."""

import time

import numpy as np

from jaxmoo.methods.base import Optimality
from jaxmoo.methods.exact.boxes import Box
from jaxmoo.methods.exact.cuts import no_cuts
from jaxmoo.methods.exact.highs import run_highs
from jaxmoo.methods.exact.master import Master
from jaxmoo.methods.exact.model import Model
from jaxmoo.methods.exact.subproblems import weighted_sum

_MOST_RESIDUAL = 1e-5  # a point that can be improved by more has no multipliers


def read_multipliers(model: Model, points: np.ndarray, deadline: float) -> Optimality | None:
    """Return the conditions at rows of values, with the integers held.

    At an efficient point, no sum of the objectives can fall while none of them rises. The duals of
    that program weigh every objective, and its duality gap is the point's residual.
    """
    if len(model.convex) or model.is_discrete:
        return None
    m = model.n_objectives
    residuals = np.full(len(points), np.nan)
    duals = np.full((len(points), model.n_outputs), np.nan)
    for i, values in enumerate(points):
        if time.monotonic() < deadline:
            residuals[i], duals[i] = _at_point(model, model.complete(values), deadline)
    return Optimality(residuals, duals[:, :m], duals[:, m:])


def _at_point(model: Model, x: np.ndarray, deadline: float) -> tuple[float, np.ndarray]:
    """Return a point's residual and a dual for each output; NaN if no scaling gives them."""
    m = model.n_objectives
    y, _ = model.evaluate(x)
    f, origin = y[:m], model.output_origin[:m]
    weights = 1 / (np.abs(f - origin) + model.units[:m])
    # One objective needs no limit, whose dual could take any share of the weight.
    limits = f if m > 1 else np.full(1, np.inf)
    subproblem = weighted_sum(weights, origin, limits)
    box = Box(model.lower, model.upper).holding(model.integer, x)
    cuts = no_cuts(model)
    for scaling in model.scalings:
        program = Master(model, scaling, subproblem, cuts).program(cuts, *box, is_mixed=False)
        outcome = run_highs(program, 0.0, deadline)
        residual = abs(subproblem.value(f) - outcome.bound)
        if outcome.multipliers is not None and outcome.lost is None and residual <= _MOST_RESIDUAL:
            n_inequalities = program.inequalities.shape[0]
            inequalities, equalities = np.split(outcome.multipliers, [n_inequalities])
            parts = [
                np.maximum(equalities[-m:], 0),  # the rows that define the objectives
                np.maximum(inequalities[: model.n_inequalities], 0),
                equalities[: model.problem.n_equalities],
            ]
            return residual, np.concatenate(parts) + 0.0  # without negative zeros
    return np.nan, np.full(len(y), np.nan)
