"""The balance point of several risks, or of any objectives."""

from typing import Any, NamedTuple

import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.decide.payoff import PayoffTable, extremes
from jaxmoo.decide.vectors import per_objective
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import GoalAttainment


class BalancePoint(NamedTuple):
    """A one-point ``result`` whose objectives are within ``distance * direction`` of the ideal."""

    result: Result
    ideal_point: np.ndarray
    distance: float


def balance_point(
    problem: Problem, direction: Any = 1.0, method: Method | None = None, **options: Any
) -> BalancePoint:
    """Find the least ``distance`` with ``f <= ideal_point + distance * direction``.

    This is problem (7) of Balbás, Balbás and Balbás (2010). ``direction`` says how much of each
    objective, in its own units, is given up for a unit of distance; a maximized one gives way
    downwards. ``method`` and ``options`` are those of ``solve_goals``; a budget applies to the
    ideal point, and again to the balance point.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x, 4 - x], jm.Real(0, 4))
    >>> balance_point(problem, [1, 3]).result.f.round(6).tolist()
    [[1.0, 3.0]]
    """
    engine = Engine(problem, method, options)
    steps = per_objective("direction", direction, problem.names)
    if np.any(steps <= 0):
        raise ValueError(f"direction must be positive, got {direction!r}")
    ideal = PayoffTable(extremes(engine)).ideal_point
    result = engine.solve(GoalAttainment(ideal, steps))
    if not len(result):
        raise TimeoutError(f"the balance point was not found: {result.message}")
    return BalancePoint(result, ideal, float(np.max((result.f[0] - ideal) * problem.signs / steps)))
