"""Goal programming: one optimization for each level, then one that restores efficiency."""

import dataclasses
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxmoo.decide.efficiency import dominate, units
from jaxmoo.decide.engine import Engine
from jaxmoo.decide.goal import Goal, GoalTable, as_goals, tabulate
from jaxmoo.decide.payoff import extremes, ranges
from jaxmoo.front.result import STOPPED, Result
from jaxmoo.methods.base import Method
from jaxmoo.methods.exact.options import UnboundedError
from jaxmoo.model.checks import one_number, true_or_false, whole_number
from jaxmoo.model.deviations import Deviations
from jaxmoo.model.problem import Problem

_BLENDS = {"weighted": 1.0, "lexicographic": 1.0, "chebyshev": 0.0, "extended": 0.5}
# A sampler cannot move within a set without volume, so what it must hold is loosened a little:
_LEVEL_SLACK = 1e-4  # a share of the level's value
_TARGET_SLACK = 1e-5  # around a two-sided target, as a share of the objective's range
_PENALTY = 30.0  # on an earlier level, with each level measured by its range


def solve_goals(
    problem: Problem,
    goals: Iterable[Goal],
    achievement: str = "weighted",
    method: Method | None = None,
    *,
    blend: float | None = None,
    restore: bool = True,
    **options: Any,
) -> Result:
    """Find the point that comes nearest to the goals; ``Result.goals`` tells how near.

    With ``d`` the weighted and scaled deviations, it minimizes
    ``(1 - blend) * max(d) + blend * sum(d)``.

    Args:
        achievement: ``"weighted"`` is the sum and ``"chebyshev"`` the maximum. ``"extended"``
            blends them, by default half and half. ``"lexicographic"`` minimizes the sum, or the
            given blend, for each priority in turn; the others disregard priorities.
        method: By default ``Exact()`` for an affine problem, and that of ``solve`` for any other.
        restore: Whether to look for a point that dominates the optimum, and return that one.
        options: ``seed``, ``initial``, ``max_evaluations``, ``max_seconds``, ``progress`` and
            ``dtype``, as in ``solve``. The budgets cover the whole call.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: {"cost": 2 * x, "output": x}, jm.Real(0, 10), maximize=1)
    >>> goals = [Goal("cost", at_most=8), Goal("output", at_least=7)]
    >>> result = solve_goals(problem, goals, "chebyshev")
    >>> result.x.round(6).tolist(), result.deviations.round(6).tolist()
    ([5.0], [2.0, 2.0])
    """
    blend = _checked_blend(achievement, blend)
    engine, goals = Engine(problem, method, options), as_goals(goals)
    # With noise, a lucky draw would pass for a gain.
    restore = true_or_false("restore", restore) and not problem.noisy
    n_levels = len({goal.priority for goal in goals}) if achievement == "lexicographic" else 1
    needs_ranges = any(isinstance(goal.scale, str) and goal.scale == "range" for goal in goals)
    budget = _Budget(engine, needs_ranges + 2 * n_levels - 1 + restore)
    sizes = ranges(extremes(engine, **budget.limits()).f) if needs_ranges else None
    table = tabulate(problem, goals, sizes)
    weights = _levels(table, achievement == "lexicographic")
    free = np.full(len(weights), np.inf)
    aim = table.deviations(problem).replace(
        blend=blend, held_weights=weights, held_values=free, penalties=np.zeros(len(weights))
    )
    result = _solve_levels(engine, budget, table, aim)
    if len(result):
        restored = None
        if restore and result.status == "ok":
            result, restored = _restore(engine, budget, table, aim, result)
        achieved = aim.level_terms(weights, result.f[0] * problem.signs).max(axis=1)
        result = dataclasses.replace(
            result, goals=table.report(problem, result.f[0], achieved, restored)
        )
    elif result.status == "infeasible" and result.least_violating is None:
        message = "no point was found within the tolerances of all fuzzy goals; widen them"
        result = dataclasses.replace(result, message=message)
    # The answer rests on every run, and the last one's multipliers are those of a mere subproblem.
    if doubt := STOPPED if result.status == "stopped" else engine.doubt:
        result = dataclasses.replace(result, converged=False, reason=doubt)
    result = dataclasses.replace(result, stationarity=None, trade_offs=None, shadow_prices=None)
    return dataclasses.replace(
        result, n_evaluations=engine.n_evaluations, n_gradients=engine.n_gradients
    )


class _Budget:
    """Shares one call's limits among its optimizations; equal budgets share a compilation."""

    def __init__(self, engine: Engine, n_runs: int) -> None:
        self.engine, self.started = engine, time.monotonic()
        self.seconds, self.evaluations = map(engine.options.get, ("max_seconds", "max_evaluations"))
        if self.evaluations is not None:
            self.evaluations = whole_number("max_evaluations", self.evaluations, n_runs) // n_runs

    def limits(self) -> dict[str, Any]:
        """Return the limits of the next optimization."""
        limits = {"max_evaluations": self.evaluations}
        if self.seconds is not None and self.engine.n_evaluations:
            limits["max_seconds"] = max(self.seconds - (time.monotonic() - self.started), 1e-9)
        return limits


def _checked_blend(achievement: Any, blend: Any) -> float:
    if not isinstance(achievement, str) or achievement not in _BLENDS:
        hint = "; a Goal's tolerance makes it fuzzy" if achievement == "fuzzy" else ""
        raise ValueError(f"achievement must be one of {tuple(_BLENDS)}, got {achievement!r}{hint}")
    if blend is None:
        return _BLENDS[achievement]
    if achievement in ("weighted", "chebyshev"):
        raise ValueError(f'blend is fixed for {achievement!r}; use achievement="extended"')
    return one_number("blend", blend, 0, 1)


def _levels(table: GoalTable, by_priority: bool) -> np.ndarray:
    """Return a row of weights for each level."""
    levels = np.repeat(table.priorities * by_priority, 2)
    return (np.unique(levels)[:, None] == levels) * table.weights.ravel()


def _target_slack(engine: Engine, table: GoalTable, result: Result) -> np.ndarray:
    """Return for each objective by how much a sampler may stray from a two-sided target."""
    slack = _TARGET_SLACK * units(result) + 4e-7 * np.abs(result.f[0])
    return slack * _sides(engine.problem, table).all(axis=0) * (not engine.is_exact)


def _sides(problem: Problem, table: GoalTable) -> np.ndarray:
    """Tell which minimized objectives have a target below them, and which one above."""
    return np.isfinite(list(table.box(problem, table.targets).values()))


def _solve_levels(engine: Engine, budget: _Budget, table: GoalTable, aim: Deviations) -> Result:
    """Minimize each level with the earlier ones held; report the largest gap of any."""
    best, gap, levels = None, 0.0, aim.held_weights
    reached = aim.held_values.copy()
    for level, weights in enumerate(levels):
        aim, result = aim.replace(weights=weights), None
        if best is not None and not engine.is_exact:
            result = _try_penalties(engine, budget, aim, reached, units(best))
        if result is None:
            result = engine.solve(aim, **budget.limits())
        if len(result):
            best = result
            gap = gap if result.gap is None else max(gap, result.gap[0])
        if best is None:
            return result
        if result.status == "stopped" or not len(result):
            message = (
                result.message if result.status == "stopped" else "no point met the earlier levels"
            )
            where = f" in level {level + 1} of {len(levels)}" * (len(levels) > 1)
            best = dataclasses.replace(best, status="stopped", message=f"{message}{where}")
            gap = gap if level == len(levels) - 1 and len(result) else np.inf
            break
        reached[level] = value = aim.level_terms(weights, result.f[0] * engine.problem.signs).max()
        slack = weights @ _target_slack(engine, table, result)[aim.columns] / 2
        held = aim.held_values.copy()
        held[level] = value if engine.is_exact else value * (1 + _LEVEL_SLACK) + slack
        aim = aim.replace(held_values=held)
    assert best is not None
    return best if best.gap is None else dataclasses.replace(best, gap=np.array([gap]))


def _try_penalties(
    engine: Engine, budget: _Budget, aim: Deviations, reached: np.ndarray, unit: np.ndarray
) -> Result | None:
    """Price the earlier levels' overruns; return the result if they hold nonetheless.

    A sampler follows a curved valley far better than a thin shell between hard limits.
    """
    sizes = np.vstack([aim.weights, aim.held_weights]) @ unit[aim.columns]
    penalties = _PENALTY * (sizes[0] or 1) / np.where(sizes[1:] > 0, sizes[1:], 1)
    result = engine.solve(
        aim.replace(held_values=reached.copy(), penalties=penalties), **budget.limits()
    )
    holds = len(result) and np.all(aim.overruns(result.f[0] * engine.problem.signs) <= 0)
    return result if holds else None


def _restore(
    engine: Engine, budget: _Budget, table: GoalTable, aim: Deviations, result: Result
) -> tuple[Result, bool | None]:
    """Improve each objective on the side that its goals want, with no deviation growing."""
    problem, f = engine.problem, result.f[0]
    has_lower, has_upper = _sides(problem, table)
    directions = np.where(has_lower, has_upper - 1.0, 1.0)
    if not directions.any():
        return result, False
    slack = _target_slack(engine, table, result)[table.columns, None]
    box = table.box(problem, table.targets + [-1, 1] * (table.misses(f) + slack))
    box = {
        "lower": np.maximum(box["lower"], aim.lower),
        "upper": np.minimum(box["upper"], aim.upper),
    }
    try:
        better, found = dominate(engine, aim.replace(**box), result, directions, **budget.limits())
    except UnboundedError:
        message = "the point is dominated: an objective can improve without end at no cost"
        return dataclasses.replace(result, message=message), None
    if better.status == "stopped":
        message = f"{better.message} in restoring efficiency"
        return dataclasses.replace(result, status="stopped", message=message), None
    return dataclasses.replace(better, gap=result.gap) if found else result, found
