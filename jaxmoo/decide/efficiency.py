"""Testing a point for Pareto efficiency, and finding one that dominates it."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.front.points import read_points
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.deviations import Deviations
from jaxmoo.model.problem import Problem

# A smaller gain, as a share of an objective's unit, is within the solver's accuracy.
_LEAST_EXACT_GAIN = 1e-5
_LEAST_SEARCH_GAIN = 1e-3
_FEASIBILITY_TOLERANCE = 1e-5  # a given point may miss a constraint by this much, from rounding
_LEAST_RANGE = 1e-4  # as a share of an objective's size; a smaller range is no useful unit


class Efficiency(NamedTuple):
    """The answer of ``check_efficiency``. It is true if the point is efficient.

    Attributes:
        is_efficient: Whether no point was found that dominates the given one.
        better: An efficient point that dominates it, or ``None``.
    """

    is_efficient: bool
    better: Result | None

    def __bool__(self) -> bool:
        return self.is_efficient


def check_efficiency(
    problem: Problem, x: Result | PyTree, method: Method | None = None, **options: Any
) -> Efficiency:
    """Look for a point that is no worse than ``x`` in any objective, and better in one.

    It minimizes ``sum(f(y) / abs(f(x)))`` over the feasible ``y`` with ``f(y) <= f(x)``. ``Exact``
    proves the answer. From any other method, "efficient" means that it found no point that is
    better by 0.1%.

    Args:
        problem: The problem in whose objectives the points are compared.
        x: One point, or a ``Result`` that holds one.
        method: As in ``solve_goals``.
        **options: As in ``solve_goals``.

    Returns:
        Whether ``x`` is efficient and, if it is not, an efficient point that dominates it.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x[0] + x[1], 1 - x[0]], jm.Real(0, 1, 2))
    >>> bool(check_efficiency(problem, [0.5, 0])), bool(check_efficiency(problem, [0.5, 0.2]))
    (True, False)
    """
    engine = Engine(problem, method, options)
    values = read_points("x", problem.space, x)
    if len(values) != 1:
        raise ValueError(f"x must be one point of the space, but holds {len(values)}")
    with jax.enable_x64(True):
        f, g, h = map(np.asarray, problem.evaluate(problem.space.unflatten(values[0])))

    zero = np.zeros(1)  # one goal of no weight, since only the bounds and slopes are needed
    no_goals = Deviations.weighted(
        problem.n_objectives, columns=zero, sides=zero, targets=zero, weights=zero
    )
    lower_all = np.ones(problem.n_objectives)
    engine.starts = values
    better, has_gained = _dominate(engine, no_goals, f, _sizes(f), lower_all)

    if better.status == "stopped" and not has_gained:
        raise TimeoutError(f"the check did not finish: {better.message}")
    violation = np.max([*g, *np.abs(h), 0])
    if not len(better) and violation > _FEASIBILITY_TOLERANCE:
        raise ValueError("x is not feasible, and no feasible point is as good in every objective")
    if has_gained:
        return Efficiency(is_efficient=False, better=better)
    return Efficiency(is_efficient=True, better=None)


def units(result: Result) -> np.ndarray:
    """Return each objective's range in a result's archive or, where that is tiny, its size."""
    ranges = np.ptp(np.vstack([result.archive.f, result.f]), axis=0)
    has_range = ranges > _LEAST_RANGE * np.abs(result.f[0])
    return np.where(has_range, ranges, _sizes(result.f[0]))


def _sizes(f: np.ndarray) -> np.ndarray:
    """Return the absolute values as units to divide by, with 1 in place of 0."""
    return np.where(f == 0, 1, np.abs(f))


def dominate(
    engine: Engine, goals: Deviations, result: Result, directions: np.ndarray, **budget: Any
) -> tuple[Result, bool]:
    """Look for a point that dominates a result's point, within the bounds of ``goals``.

    ``directions`` is 1 for each minimized objective that should fall, -1 for one that should rise,
    and 0 for one that has no better side. Return the optimum, and whether its gain is more than
    the solver's accuracy.
    """
    return _dominate(engine, goals, result.f[0], units(result), directions, **budget)


def _dominate(
    engine: Engine,
    goals: Deviations,
    f: np.ndarray,
    unit: np.ndarray,
    directions: np.ndarray,
    **budget: Any,
) -> tuple[Result, bool]:
    """Minimize ``sum(directions * objectives / unit)``, with none worse than at ``f``."""
    signs = engine.problem.signs
    start = f * signs
    subproblem = goals.replace(
        weights=np.zeros_like(goals.weights),
        slopes=directions / unit,
        lower=np.where(directions < 0, start, goals.lower),
        upper=np.where(directions > 0, start, goals.upper),
    )
    better = engine.solve(subproblem, **budget)
    gains = (start - better.f * signs) * directions / unit
    least_gain = _LEAST_EXACT_GAIN if engine.is_exact else _LEAST_SEARCH_GAIN
    return better, bool(np.any(gains > least_gain))
