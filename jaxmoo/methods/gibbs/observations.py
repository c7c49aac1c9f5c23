"""The observations on which a posterior conditions: supplied, or drawn."""

from typing import Any, NamedTuple

import numpy as np

from jaxmoo.front.points import read_points
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.model.checks import all_invalid, by_name, number_array
from jaxmoo.model.feasible.points import feasible_values
from jaxmoo.model.problem import Problem

_ROUNDING = 1e-4  # by which a supplied point may miss a constraint, as a share of its size


class Supplied(NamedTuple):
    """Rows of values and of minimized objectives; either may have no rows."""

    values: np.ndarray
    f: np.ndarray


def read_observations(problem: Problem, observed_x: Any, observed_f: Any) -> Supplied:
    """Check supplied points and measurements against the problem."""
    space, m = problem.space, problem.n_objectives
    values, f = np.empty((0, space.size)), np.empty((0, m))
    if observed_x is not None:
        values = read_points("observed_x", space, observed_x)
    if observed_f is not None:
        f = number_array("observed_f", by_name("observed_f", observed_f, problem.names))
        if f.ndim != 2 or f.shape[1] != m or not len(f) or len(values) not in (0, len(f)):
            raise ValueError(
                f"observed_f needs a row of {problem.names} for each of the "
                f"{len(values) or 'measured'} points, got shape {f.shape}"
            )
    return Supplied(values, f * problem.signs)


class Seen(NamedTuple):
    """The observations, and feasible points with their true objectives, at which to start."""

    observed: np.ndarray
    values: np.ndarray
    f: np.ndarray
    n_evaluations: int
    n_invalid: int


def observe(problem: Problem, supplied: Supplied, n: int, random: np.random.Generator) -> Seen:
    """Evaluate the supplied points, or else ``n`` that are uniform on the feasible set."""
    values, n_tries = supplied.values, 0
    if not len(values):
        values, n_tries, _ = feasible_values(problem, n, random)
    f, g, h = evaluate_values(problem, values)
    is_valid = np.isfinite(np.hstack([f, g, h])).all(axis=1)
    if not is_valid.any():
        raise all_invalid(len(f), problem.space.unflatten(values[0]))
    excess = np.where(is_valid[:, None], np.hstack([g, np.abs(h)]), 0)
    is_missed = excess > _ROUNDING * np.maximum(np.abs(excess).max(axis=0), np.abs(values).max())
    if len(supplied.values) and is_missed.any():
        row, column = np.argwhere(is_missed)[0]
        name = (problem.inequality_names + problem.equality_names)[column]
        raise ValueError(
            f"point {row} of observed_x misses the constraint {name} by {excess[row, column]:.4g}; "
            "leave out the infeasible points"
        )
    observed = supplied.f if len(supplied.f) else f[is_valid]
    return Seen(observed, values[is_valid], f[is_valid], n_tries + len(f), int(np.sum(~is_valid)))
