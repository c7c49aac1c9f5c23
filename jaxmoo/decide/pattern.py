"""Ballestero's compromise between an optimum and a design that is known to work."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.methods.base import Method
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.model.checks import number_array, one_number, warn
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import Simplex

_GRID = 256  # scales tried at once
_WIDEST_SCALE = 2.0**32


class PatternCompromise(NamedTuple):
    """The design ``x``, its objective ``f``, and ``ratios``, which is ``x`` over the pattern.

    ``optimum`` and ``replica`` are the two designs between which it lies.
    """

    x: Any
    f: float
    ratios: Any
    optimum: Any
    replica: Any


def pattern_compromise(
    problem: Problem,
    pattern: Any,
    weight: float = 0.5,
    method: Method | None = None,
    **options: Any,
) -> PatternCompromise:
    """Blend the optimum of one objective with a proven design (Ballestero 2010).

    The replica is the largest feasible multiple of ``pattern``. The answer is the largest feasible
    multiple of ``weight * optimum + (1 - weight) * replica``, so the variables should be amounts
    of which more yields more. ``method`` and ``options`` find the optimum, as in
    ``solve_goals``.

    >>> import jaxmoo as jm
    >>> crop, land = lambda x: x[0] + 2 * x[1], lambda x: x.sum() - 8
    >>> farm = jm.Problem(crop, jm.Real(0, 8, 2), inequalities=land, maximize=0)
    >>> pattern_compromise(farm, [1, 1]).x.round(4).tolist()
    [2.0, 6.0]
    """
    engine = Engine(problem, method, {"dtype": "float64", **options})
    space = problem.space
    if problem.n_objectives != 1:
        raise ValueError(f"problem must have one objective, the output, but has {problem.names}")
    has_sum = any(isinstance(part, Simplex) for _, part, _ in space.parts())
    if problem.n_equalities or space.levels.any() or has_sum:
        raise ValueError("problem cannot be scaled: it needs Real variables and no equalities")
    weight, proven = one_number("weight", weight, 0, 1), _read_pattern(problem, pattern)
    replica = _largest_multiple(problem, proven, "pattern")
    best = engine.solve(None)
    if not len(best):
        raise ValueError(f"problem has no optimum to blend: {best.message}")
    if best.status == "stopped":
        warn(f"the search for the optimum was cut short ({best.message})")
    optimum = space.flatten(best.x)[0]
    values = _largest_multiple(problem, weight * optimum + (1 - weight) * replica, "the blend")
    with jax.enable_x64(True):
        f = float(problem.evaluate(space.unflatten(values)).f[0])
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios, optimum, replica = map(space.unflatten, (values / proven, optimum, replica))
    return PatternCompromise(space.unflatten(values), f, ratios, optimum, replica)


def _read_pattern(problem: Problem, pattern: Any) -> np.ndarray:
    try:
        values = number_array("pattern", np.asarray(problem.space.flatten(pattern)))
    except ValueError as error:
        raise ValueError(f"pattern does not fit the space: {error}") from error
    if values.ndim != 1 or values.min() < 0 or not values.any():
        raise ValueError(f"pattern must be one design, non-negative and not zero, got {pattern!r}")
    return values


def _largest_multiple(problem: Problem, values: np.ndarray, name: str) -> np.ndarray:
    """Scan the ray through ``values``, then narrow down on the last feasible place."""
    space, is_used = problem.space, values != 0
    ends = np.array([space.lower, space.upper])[:, is_used] / values[is_used]
    low = max(ends.min(axis=0).max(), 1 / _WIDEST_SCALE)
    high = min(ends.max(axis=0).min(), _WIDEST_SCALE)
    scales = np.geomspace(low, max(low, high), _GRID)
    # An optimum sits on the boundary, so rounding may put the blend itself a hair outside.
    scales[np.abs(scales[1:-1] - 1).argmin() + 1] = np.clip(1 - 1e-7, low, max(low, high))
    for _ in range(8):  # each pass gains eight bits
        with jax.enable_x64(True):
            points = np.clip(scales[:, None] * values, space.lower, space.upper)
            is_feasible = (evaluate_values(problem, points).g <= 0).all(axis=1)
        is_feasible = is_feasible & space.contains(scales[:, None] * values, 1e-12)
        if not is_feasible.any() or low > high:
            raise ValueError(f"no feasible multiple of {name} was found; check the constraints")
        last = np.flatnonzero(is_feasible)[-1]
        scales = np.linspace(scales[last], scales[min(last + 1, _GRID - 1)], _GRID)
    if scales[0] >= _WIDEST_SCALE:
        raise ValueError(f"every multiple of {name} is feasible; limit its size by a constraint")
    return points[last]
