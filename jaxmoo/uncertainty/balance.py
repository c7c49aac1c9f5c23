"""The balance point of several risks, or of any objectives."""

from typing import Any, NamedTuple

import numpy as np

from jaxmoo.decide.aliases import PerObjective
from jaxmoo.decide.engine import Engine
from jaxmoo.decide.payoff import PayoffTable, extremes
from jaxmoo.decide.vectors import per_objective
from jaxmoo.front.result import Result
from jaxmoo.methods.base import Method
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import GoalAttainment


class BalancePoint(NamedTuple):
    """The answer of ``balance_point``.

    Attributes:
        result: The balance point, as a ``Result`` of one point.
        ideal_point: The best value of each objective alone.
        distance: Each objective is within ``distance * direction`` of its best value.
    """

    result: Result
    ideal_point: np.ndarray
    distance: float


def balance_point(
    problem: Problem, direction: PerObjective = 1.0, method: Method | None = None, **options: Any
) -> BalancePoint:
    """Find the least ``distance`` with ``f <= ideal_point + distance * direction``.

    This is problem (7) of Balbás, Balbás and Balbás, in Jones, Tamiz and Ries (eds.), 2010. It is
    solved as goal attainment from the ideal point. A maximized objective gives way downwards.

    Args:
        problem: A problem whose objectives are the risks, or any others.
        direction: How much of each objective, in its own units, is given up for a unit of
            distance. It is one positive number, one for each objective, or a dict by name.
        method: As in ``solve_goals``.
        **options: As in ``solve_goals``; a budget applies to the ideal point, and again to the
            balance point.

    Returns:
        The balance point, the ideal point and the distance between them.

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
    given_up = (result.f[0] - ideal) * problem.signs
    return BalancePoint(result, ideal, distance=float(np.max(given_up / steps)))
