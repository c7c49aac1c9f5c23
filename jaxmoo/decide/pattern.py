"""Ballestero's compromise between an optimum and a design that is known to work."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmoo.decide.engine import Engine
from jaxmoo.methods.base import Method
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import number_array, one_number, warn
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.simplex import Simplex

# The largest feasible multiple is found by scans of a grid. Each narrows it down by eight bits, so
# eight scans reach the precision of float64.
_GRID_SIZE = 256
_N_SCANS = 8
_LARGEST_SCALE = 2.0**32  # a design that is feasible at this scale counts as unbounded
_JUST_BELOW_ONE = 1 - 1e-7
_BOUND_ROUNDING = 1e-12  # a variable that is scaled up to its bound may pass it by this much


class PatternCompromise(NamedTuple):
    """The answer of ``pattern_compromise``. Each design is shaped like one point of the space.

    Attributes:
        x: The compromise design.
        f: Its objective.
        ratios: ``x`` over the pattern, variable by variable.
        optimum: The design of best objective.
        replica: The largest feasible multiple of the pattern.
    """

    x: PyTree
    f: float
    ratios: PyTree
    optimum: PyTree
    replica: PyTree


def pattern_compromise(
    problem: Problem,
    pattern: PyTree,
    weight: float = 0.5,
    method: Method | None = None,
    **options: Any,
) -> PatternCompromise:
    """Blend the optimum of one objective with a proven design.

    The replica is the largest feasible multiple of ``pattern``. The answer is the largest feasible
    multiple of ``weight * optimum + (1 - weight) * replica``, so the variables should be amounts
    of which more yields more. The method is Ballestero's, in Jones, Tamiz and Ries (eds.), 2010.

    Args:
        problem: A problem with one objective, ``Real`` variables and no equalities.
        pattern: The proven design, as one non-negative point. It need not be feasible.
        weight: The optimum's share of the blend, from 0 to 1.
        method: Finds the optimum, as in ``solve_goals``.
        **options: As in ``solve_goals``.

    Returns:
        The design, its objective, and the two designs that were blended.

    >>> import jaxmoo as jm
    >>> crop, land = lambda x: x[0] + 2 * x[1], lambda x: x.sum() - 8
    >>> farm = jm.Problem(crop, jm.Real(0, 8, 2), inequalities=land, maximize=0)
    >>> pattern_compromise(farm, [1, 1]).x.round(4).tolist()
    [2.0, 6.0]
    """
    engine = Engine(problem, method, {"dtype": "float64", **options})
    _check_scalable(problem)
    weight = one_number("weight", weight, 0, 1)
    proven = _read_pattern(problem, pattern)

    replica = _largest_multiple(problem, proven, "pattern")
    optimum = _optimum(engine)
    blend = weight * optimum + (1 - weight) * replica
    design = _largest_multiple(problem, blend, "the blend")

    space = problem.space
    with jax.enable_x64(True):
        f = float(problem.evaluate(space.unflatten(design)).f[0])
    with np.errstate(divide="ignore", invalid="ignore"):  # the pattern may hold zeros
        ratios = space.unflatten(design / proven)
    return PatternCompromise(
        x=space.unflatten(design),
        f=f,
        ratios=ratios,
        optimum=space.unflatten(optimum),
        replica=space.unflatten(replica),
    )


def _check_scalable(problem: Problem) -> None:
    if problem.n_objectives != 1:
        raise ValueError(f"problem must have one objective, the output, but has {problem.names}")
    has_simplex = any(isinstance(part, Simplex) for _, part, _ in problem.space.parts())
    has_discrete_variables = problem.space.levels.any()
    if problem.n_equalities or has_discrete_variables or has_simplex:
        raise ValueError("problem cannot be scaled: it needs Real variables and no equalities")


def _read_pattern(problem: Problem, pattern: PyTree) -> np.ndarray:
    try:
        values = number_array("pattern", np.asarray(problem.space.flatten(pattern)))
    except ValueError as error:
        raise ValueError(f"pattern does not fit the space: {error}") from error
    if values.ndim != 1 or values.min() < 0 or not values.any():
        raise ValueError(f"pattern must be one design, non-negative and not zero, got {pattern!r}")
    return values


def _optimum(engine: Engine) -> np.ndarray:
    """Return the values of the design of best objective."""
    best = engine.solve(scalarization=None)
    if not len(best):
        raise ValueError(f"problem has no optimum to blend: {best.message}")
    if best.status == "stopped":
        warn(f"the search for the optimum was cut short ({best.message})")
    return engine.problem.space.flatten(best.x)[0]


def _largest_multiple(problem: Problem, values: np.ndarray, name: str) -> np.ndarray:
    """Return the largest feasible multiple of ``values``, which errors call ``name``.

    The first scan covers the whole ray, since its feasible part need not be one piece. Each later
    scan covers the step after the last feasible scale.
    """
    space = problem.space
    lowest, highest = _scales_within_bounds(problem, values)
    scales = _first_grid(lowest, max(lowest, highest))
    for _ in range(_N_SCANS):
        multiples = scales[:, None] * values
        points = np.clip(multiples, space.lower, space.upper)
        with jax.enable_x64(True):
            meets_inequalities = (evaluate_values(problem, points).g <= 0).all(axis=1)
        is_feasible = meets_inequalities & space.contains(multiples, _BOUND_ROUNDING)
        if not is_feasible.any() or lowest > highest:
            raise ValueError(f"no feasible multiple of {name} was found; check the constraints")
        last = np.flatnonzero(is_feasible)[-1]
        after_last = min(last + 1, _GRID_SIZE - 1)
        scales = np.linspace(scales[last], scales[after_last], _GRID_SIZE)
    if scales[0] >= _LARGEST_SCALE:
        raise ValueError(f"every multiple of {name} is feasible; limit its size by a constraint")
    return points[last]


def _scales_within_bounds(problem: Problem, values: np.ndarray) -> tuple[float, float]:
    """Return the lowest and the highest scale that keep the nonzero variables in their bounds."""
    is_used = values != 0
    bounds = np.array([problem.space.lower, problem.space.upper])
    scales_at_bounds = bounds[:, is_used] / values[is_used]
    lowest = scales_at_bounds.min(axis=0).max()
    highest = scales_at_bounds.max(axis=0).min()
    return max(lowest, 1 / _LARGEST_SCALE), min(highest, _LARGEST_SCALE)


def _first_grid(lowest: float, highest: float) -> np.ndarray:
    """Return geometrically spaced scales, of which the inner one nearest to 1 is just below 1.

    An optimum lies on the boundary, so rounding may put the blend itself slightly outside.
    """
    scales = np.geomspace(lowest, highest, _GRID_SIZE)
    nearest_to_one = 1 + np.abs(scales[1:-1] - 1).argmin()
    scales[nearest_to_one] = np.clip(_JUST_BELOW_ONE, lowest, highest)
    return scales
