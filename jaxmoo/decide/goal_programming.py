"""Goal programming: one optimization for each level, then one that restores efficiency."""

import dataclasses
import time
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxmoo.decide.efficiency import dominate, units
from jaxmoo.decide.engine import Engine
from jaxmoo.decide.goal import OUTWARDS, Goal, GoalTable, as_goals, tabulate
from jaxmoo.decide.payoff import extremes, ranges
from jaxmoo.front.result import STOPPED, Result
from jaxmoo.methods.base import Method
from jaxmoo.methods.exact.options import UnboundedError
from jaxmoo.model.checks import one_number, true_or_false, whole_number
from jaxmoo.model.deviations import Deviations
from jaxmoo.model.problem import Problem

_DEFAULT_BLENDS = {"weighted": 1.0, "lexicographic": 1.0, "chebyshev": 0.0, "extended": 0.5}

# A search cannot move within a set without volume, so what it must hold is loosened a little.
_LEVEL_SLACK = 1e-4  # above an earlier level, as a share of its value
_TARGET_SLACK = 1e-5  # around a two-sided target, as a share of the objective's range
_TARGET_ROUNDING = 4e-7  # added to that, as a share of the objective: a few steps of float32

_PENALTY = 30.0  # on exceeding an earlier level, with each level measured by its range
_LEAST_SECONDS = 1e-9  # what a run gets once the time is up, since its limit must be positive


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
    """Find the point that comes nearest to the goals.

    With ``d`` the weighted and scaled deviations, it minimizes
    ``(1 - blend) * max(d) + blend * sum(d)``. These are the weighted, lexicographic, Chebyshev,
    extended and fuzzy goal programs of Jones, Tamiz and Ries (eds.), 2010.

    Args:
        problem: The problem whose objectives the goals refer to.
        goals: A list of ``Goal``.
        achievement: ``"weighted"`` is the sum and ``"chebyshev"`` the maximum. ``"extended"``
            blends them, by default half and half. ``"lexicographic"`` minimizes the sum, or the
            given blend, for each priority in turn; the others disregard priorities.
        method: By default ``Exact()`` for an affine problem, and that of ``solve`` for any other.
        blend: From 0 to 1, for ``"extended"`` and ``"lexicographic"``.
        restore: Whether to look for a point that dominates the optimum, and return that one.
        **options: ``seed``, ``initial``, ``max_evaluations``, ``max_seconds``, ``progress`` and
            ``dtype``, as in ``solve``. The budgets cover the whole call.

    Returns:
        A ``Result`` of one point, whose ``goals`` tells how near it comes to each goal.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x: {"cost": 2 * x, "output": x}, jm.Real(0, 10), maximize=1)
    >>> goals = [Goal("cost", at_most=8), Goal("output", at_least=7)]
    >>> result = solve_goals(problem, goals, "chebyshev")
    >>> result.x.round(6).tolist(), result.deviations.round(6).tolist()
    ([5.0], [2.0, 2.0])
    """
    blend = _checked_blend(achievement, blend)
    engine = Engine(problem, method, options)
    goals = as_goals(goals)
    # With noise, a lucky draw would pass for a gain.
    restore = true_or_false("restore", restore) and not problem.noisy
    by_priority = achievement == "lexicographic"
    needs_ranges = any(isinstance(goal.scale, str) and goal.scale == "range" for goal in goals)
    budget = _Budget(engine, _most_runs(goals, by_priority, needs_ranges, restore))

    objective_ranges = ranges(extremes(engine, **budget.limits()).f) if needs_ranges else None
    table = tabulate(problem, goals, objective_ranges)
    level_weights = _level_weights(table, by_priority)
    n_levels = len(level_weights)
    program = table.deviations(problem).replace(
        blend=blend,
        held_weights=level_weights,
        held_values=np.full(n_levels, np.inf),  # no level is held before it is solved
        penalties=np.zeros(n_levels),
    )

    result = _solve_levels(engine, budget, table, program)
    if len(result):
        restored = None
        if restore and result.status == "ok":
            result, restored = _restore_efficiency(engine, budget, table, program, result)
        f = result.f[0]
        achieved = program.level_terms(level_weights, f * problem.signs).max(axis=1)
        result = dataclasses.replace(result, goals=table.report(problem, f, achieved, restored))
    elif result.status == "infeasible" and result.least_violating is None:
        message = "no point was found within the tolerances of all fuzzy goals; widen them"
        result = dataclasses.replace(result, message=message)
    return _for_the_whole_call(result, engine)


def _checked_blend(achievement: str, blend: float | None) -> float:
    if not isinstance(achievement, str) or achievement not in _DEFAULT_BLENDS:
        hint = "; a Goal's tolerance makes it fuzzy" if achievement == "fuzzy" else ""
        raise ValueError(
            f"achievement must be one of {tuple(_DEFAULT_BLENDS)}, got {achievement!r}{hint}"
        )
    if blend is None:
        return _DEFAULT_BLENDS[achievement]
    if achievement in ("weighted", "chebyshev"):
        raise ValueError(f'blend is fixed for {achievement!r}; use achievement="extended"')
    return one_number("blend", blend, 0, 1)


def _most_runs(goals: list[Goal], by_priority: bool, needs_ranges: bool, restore: bool) -> int:
    """Count the optimizations that one call may need."""
    n_levels = len({goal.priority for goal in goals}) if by_priority else 1
    n_runs = 2 * n_levels - 1  # each level after the first may be tried with penalties first
    if needs_ranges:
        n_runs += 1
    if restore:
        n_runs += 1
    return n_runs


class _Budget:
    """Shares one call's limits among its runs. Each gets as many evaluations, to compile once."""

    def __init__(self, engine: Engine, n_runs: int) -> None:
        self.engine = engine
        self.started = time.monotonic()
        self.seconds: float | None = engine.options.get("max_seconds")
        self.evaluations_per_run: int | None = None
        total = engine.options.get("max_evaluations")
        if total is not None:
            self.evaluations_per_run = whole_number("max_evaluations", total, n_runs) // n_runs

    def limits(self) -> dict[str, Any]:
        """Return the options that limit the next run."""
        limits: dict[str, Any] = {"max_evaluations": self.evaluations_per_run}
        is_first_run = not self.engine.n_evaluations  # it gets the user's own limit, and checks it
        if self.seconds is not None and not is_first_run:
            elapsed = time.monotonic() - self.started
            limits["max_seconds"] = max(self.seconds - elapsed, _LEAST_SECONDS)
        return limits


def _level_weights(table: GoalTable, by_priority: bool) -> np.ndarray:
    """Return a row for each level, with a weight for both sides of every goal."""
    priorities = table.priorities if by_priority else np.zeros_like(table.priorities)
    priority_of_side = np.repeat(priorities, 2)
    is_in_level = np.unique(priorities)[:, None] == priority_of_side
    return np.where(is_in_level, table.weights.ravel(), 0)


def _solve_levels(engine: Engine, budget: _Budget, table: GoalTable, program: Deviations) -> Result:
    """Minimize each level with the earlier ones held; report the largest gap of any."""
    level_weights = program.held_weights
    n_levels = len(level_weights)
    optima = np.full(n_levels, np.inf)
    best: Result | None = None
    gap = 0.0

    for level, weights in enumerate(level_weights):
        program = program.replace(weights=weights)
        result = None
        if best is not None and not engine.is_exact:
            result = _try_penalties(engine, budget, program, optima, units(best))
        if result is None:
            result = engine.solve(program, **budget.limits())

        has_point = len(result) > 0
        if has_point:
            best = result
            if result.gap is not None:
                gap = max(gap, result.gap[0])
        if best is None:
            return result
        if result.status == "stopped" or not has_point:
            message = _why_stopped(result, level, n_levels)
            best = dataclasses.replace(best, status="stopped", message=message)
            if level < n_levels - 1 or not has_point:
                gap = np.inf  # nothing is proved about a level that has no solution
            break

        optimum = program.level_terms(weights, result.f[0] * engine.problem.signs).max()
        optima[level] = optimum
        held_values = program.held_values.copy()
        held_values[level] = _held_value(engine, table, program, result, optimum)
        program = program.replace(held_values=held_values)

    assert best is not None
    return best if best.gap is None else dataclasses.replace(best, gap=np.array([gap]))


def _why_stopped(result: Result, level: int, n_levels: int) -> str:
    cause = result.message if result.status == "stopped" else "no point met the earlier levels"
    return cause if n_levels == 1 else f"{cause} in level {level + 1} of {n_levels}"


def _held_value(
    engine: Engine, table: GoalTable, program: Deviations, result: Result, optimum: float
) -> float:
    """Return the value that the level just solved must not exceed from now on."""
    if engine.is_exact:
        return optimum
    slack_of_side = _target_slack(engine, table, result)[program.columns]
    slack = program.weights @ slack_of_side / 2  # a point misses only one of a goal's two sides
    return optimum * (1 + _LEVEL_SLACK) + slack


def _target_slack(engine: Engine, table: GoalTable, result: Result) -> np.ndarray:
    """Return for each objective by how much a search may stray from a two-sided target."""
    if engine.is_exact:
        return np.zeros(engine.problem.n_objectives)
    has_lower, has_upper = _target_sides(engine.problem, table)
    slack = _TARGET_SLACK * units(result) + _TARGET_ROUNDING * np.abs(result.f[0])
    return np.where(has_lower & has_upper, slack, 0)


def _target_sides(problem: Problem, table: GoalTable) -> tuple[np.ndarray, np.ndarray]:
    """Tell which minimized objectives have a lower target, and which an upper one."""
    lower, upper = table.bounds(problem, table.targets)
    return np.isfinite(lower), np.isfinite(upper)


def _try_penalties(
    engine: Engine, budget: _Budget, program: Deviations, optima: np.ndarray, unit: np.ndarray
) -> Result | None:
    """Solve a level with penalties on the earlier ones, in place of hard limits.

    A search follows a curved valley far better than a thin shell between hard limits. Return the
    result if it meets those limits nonetheless, and otherwise ``None``.
    """
    # A level's range is how much it changes when each objective moves by its unit.
    level_ranges = np.vstack([program.weights, program.held_weights]) @ unit[program.columns]
    level_ranges = np.where(level_ranges > 0, level_ranges, 1)
    penalties = _PENALTY * level_ranges[0] / level_ranges[1:]
    penalized = program.replace(held_values=optima.copy(), penalties=penalties)

    result = engine.solve(penalized, **budget.limits())
    if not len(result):
        return None
    overruns = program.overruns(result.f[0] * engine.problem.signs)
    return result if np.all(overruns <= 0) else None


def _restore_efficiency(
    engine: Engine, budget: _Budget, table: GoalTable, program: Deviations, result: Result
) -> tuple[Result, bool | None]:
    """Improve each objective on the side that its goals want, with no deviation growing.

    Return the point, and whether it is a better one; ``None`` if the run could not tell.
    """
    problem = engine.problem
    has_lower, has_upper = _target_sides(problem, table)
    directions = np.ones(problem.n_objectives)  # a minimized objective should fall
    directions[has_lower] = -1  # unless its goal wants it to rise
    directions[has_lower & has_upper] = 0  # or to stay
    if not directions.any():
        return result, False

    slack = _target_slack(engine, table, result)[table.columns, None]
    allowed_misses = table.misses(result.f[0]) + slack
    lower, upper = table.bounds(problem, table.targets + OUTWARDS * allowed_misses)
    no_worse = program.replace(
        lower=np.maximum(lower, program.lower), upper=np.minimum(upper, program.upper)
    )
    try:
        better, has_gained = dominate(engine, no_worse, result, directions, **budget.limits())
    except UnboundedError:
        message = "the point is dominated: an objective can improve without end at no cost"
        return dataclasses.replace(result, message=message), None

    if better.status == "stopped":
        message = f"{better.message} in restoring efficiency"
        return dataclasses.replace(result, status="stopped", message=message), None
    if has_gained:
        return dataclasses.replace(better, gap=result.gap), True
    return result, False


def _for_the_whole_call(result: Result, engine: Engine) -> Result:
    """Make the last run's result speak for all runs: their convergence and their counts.

    Its multipliers are those of a mere subproblem, so they are dropped.
    """
    reason = STOPPED if result.status == "stopped" else engine.unconverged_reason
    if reason:
        result = dataclasses.replace(result, converged=False, reason=reason)
    return dataclasses.replace(
        result,
        stationarity=None,
        trade_offs=None,
        shadow_prices=None,
        n_evaluations=engine.n_evaluations,
        n_gradients=engine.n_gradients,
    )
