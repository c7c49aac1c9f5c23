"""The observations on which a posterior conditions: supplied, or drawn."""

from typing import NamedTuple

import numpy as np

from jaxmoo.front.points import read_points
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.model.aliases import ObjectiveValues, PyTree
from jaxmoo.model.checks import all_invalid, by_name, number_array
from jaxmoo.model.feasible.points import feasible_values
from jaxmoo.model.problem import Problem

_ROUNDING = 1e-4  # by which a supplied point may miss a constraint, as a share of its size


class Supplied(NamedTuple):
    """The user's rows of values and of minimized objectives; either may have no rows."""

    values: np.ndarray
    f: np.ndarray


class Observed(NamedTuple):
    """The observations, and the evaluated feasible points among which the chains start."""

    observations: np.ndarray  # rows of minimized objectives: the measured ones, or else ``f``
    values: np.ndarray
    f: np.ndarray  # the true objectives at ``values``
    n_evaluations: int
    n_invalid: int


def read_observations(
    problem: Problem, observed_x: PyTree, observed_f: ObjectiveValues | None
) -> Supplied:
    """Check supplied points and measurements against the problem."""
    values = np.empty((0, problem.space.size))
    if observed_x is not None:
        values = read_points("observed_x", problem.space, observed_x)
    if observed_f is None:
        return Supplied(values, np.empty((0, problem.n_objectives)))

    f = number_array("observed_f", by_name("observed_f", observed_f, problem.names))
    is_table = f.ndim == 2 and f.shape[1] == problem.n_objectives and len(f) > 0
    if not is_table or (observed_x is not None and len(f) != len(values)):
        raise ValueError(
            f"observed_f needs a row of {problem.names} for each of the "
            f"{len(values) or 'measured'} points, got shape {f.shape}"
        )
    return Supplied(values, f * problem.signs)


def observe(problem: Problem, supplied: Supplied, n: int, random: np.random.Generator) -> Observed:
    """Evaluate the supplied points, or else ``n`` that are uniform on the feasible set."""
    values = supplied.values
    n_tries = 0
    if not len(values):
        values, n_tries, _ = feasible_values(problem, n, random)
    f, g, h = evaluate_values(problem, values)
    is_valid = np.isfinite(np.hstack([f, g, h])).all(axis=1)
    if not is_valid.any():
        raise all_invalid(len(f), problem.space.unflatten(values[0]))
    if len(supplied.values):
        excess = np.where(is_valid[:, None], np.hstack([g, np.abs(h)]), 0)
        _refuse_infeasible(problem, values, excess)
    return Observed(
        observations=supplied.f if len(supplied.f) else f[is_valid],
        values=values[is_valid],
        f=f[is_valid],
        n_evaluations=n_tries + len(f),
        n_invalid=int(np.sum(~is_valid)),
    )


def _refuse_infeasible(problem: Problem, values: np.ndarray, excess: np.ndarray) -> None:
    """Refuse supplied points whose ``excess`` over a constraint is more than rounding."""
    sizes = np.maximum(np.abs(excess).max(axis=0), np.abs(values).max())
    is_violated = excess > _ROUNDING * sizes
    if is_violated.any():
        row, column = np.argwhere(is_violated)[0]
        name = (problem.inequality_names + problem.equality_names)[column]
        raise ValueError(
            f"point {row} of observed_x misses the constraint {name} by {excess[row, column]:.4g}; "
            "leave out the infeasible points"
        )
