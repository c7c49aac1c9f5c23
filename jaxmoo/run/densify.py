"""From a few Pareto-optimal points to many, without a new run."""

import numpy as np
from numpy.typing import DTypeLike

from jaxmoo.front.focus import objective_rows
from jaxmoo.front.points import read_points
from jaxmoo.front.result import Result
from jaxmoo.methods.densify.inverse import InverseMap, as_shares
from jaxmoo.methods.densify.method import Densify
from jaxmoo.model.aliases import ObjectiveValues, PyTree, Seed
from jaxmoo.model.checks import true_or_false, whole_number
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.run.solve import solve

_DEFAULT_MOVES = 10


def densify(
    problem: Problem,
    x: PyTree,
    *,
    n_points: int,
    region: ObjectiveValues | None = None,
    weights: ObjectiveValues | None = None,
    n_moves: int | None = None,
    plain: bool = False,
    seed: Seed = 0,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """Fill a front from Pareto-optimal points that any optimizer found.

    It fits a map from the front to the designs (see ``inverse_map``), predicts a design for each of
    ``n_points`` even targets, evaluates them and corrects them. That takes about
    ``len(x) + (1 + n_moves) * n_points`` evaluations. The map is the Pareto estimation of
    Giagkiozis and Fleming (2012).

    Args:
        problem: The problem that the points solve.
        x: Points shaped like ``Result.x``, or a ``Result``.
        n_points: The number of targets.
        region: Rows of objective values. One is a single target, two are opposite corners of a
            box, and more span their convex hull. By default, the whole front.
        weights: The weight vector that gave each point, as the map's input in place of the
            objectives. ``region`` then holds weights too, and always spans their convex hull.
        n_moves: The corrections for each point: 10 by default, and 0 if ``plain``.
        plain: Use the method as published: one Gaussian map, and targets on a lattice in the unit
            simplex.
        seed: As in ``solve``.
        max_evaluations: As in ``solve``.
        max_seconds: As in ``solve``.
        progress: As in ``solve``.
        dtype: As in ``solve``.

    Returns:
        Up to ``n_points`` evaluated, feasible, non-dominated points.

    >>> import numpy as np, jaxmoo as jm
    >>> x = np.linspace(-1, 1, 8)[:, None] * np.ones(3) / np.sqrt(3)
    >>> len(densify(jm.problems.fonseca_fleming(), x, n_points=200))
    200
    """
    shares = _check_given(problem, x, weights, plain)
    box, hull_corners = _read_region(problem, region, holds_weights=shares is not None)
    if n_moves is None:
        n_moves = 0 if plain else _DEFAULT_MOVES
    method = Densify(
        weights=shares,
        corners=hull_corners,
        plain=plain,
        n_moves=whole_number("n_moves", n_moves, 0),
    )
    return solve(
        problem,
        method,
        n_points=n_points,
        seed=seed,
        region=box,
        initial=x,
        max_evaluations=max_evaluations,
        max_seconds=max_seconds,
        progress=progress,
        dtype=dtype,
    )


def inverse_map(
    problem: Problem,
    x: PyTree,
    *,
    weights: ObjectiveValues | None = None,
    plain: bool = False,
    dtype: DTypeLike | None = None,
) -> InverseMap:
    """Fit the map that ``densify`` uses, from a place on the front to the design that lands there.

    With ``z`` the objectives scaled to the range of the front, the map's input is the projection
    ``z - mean(z) + 1 / n_objectives``, and each piece of the front gets a radial-basis fit
    (Giagkiozis and Fleming 2012). So a target that is off the front gives the design on the
    diagonal through it.

    Args:
        problem: The problem that the points solve.
        x: Pareto-optimal points shaped like ``Result.x``, or a ``Result``.
        weights: The weight vector that gave each point, as the map's input in place of the
            objectives.
        plain: Fit one Gaussian map with a constant term, as published.
        dtype: The precision of the evaluations, as in ``solve``.

    Returns:
        A function from objective values, or from weights, to designs.

    >>> import numpy as np, jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x**2, (x - 2) ** 2], jm.Real(-4, 4))
    >>> inverse = inverse_map(problem, np.linspace(0, 2, 7))
    >>> print(inverse([0.25, 2.25]).round(3))
    0.5
    """
    shares = _check_given(problem, x, weights, plain)
    # The fit runs as a method of solve, which counts the evaluations and looks after a black box.
    fitted: list[InverseMap] = []
    method = Densify(weights=shares, plain=plain, on_fit=fitted.append)
    result = solve(problem, method, initial=x, dtype=dtype)
    if result.status == "stopped":
        raise KeyboardInterrupt
    if not fitted:
        raise ValueError(f"x holds no feasible point to fit a map to: {result.message}")
    return fitted[0]


def _check_given(
    problem: Problem, x: PyTree, weights: ObjectiveValues | None, plain: bool
) -> np.ndarray | None:
    """Check the arguments of both functions, and return any weights scaled to sum to one."""
    check_problem(problem)
    true_or_false("plain", plain)
    n_given = len(read_points("x", problem.space, x))
    if weights is None:
        return None
    shares = as_shares("weights", objective_rows("weights", weights, problem))
    if len(shares) != n_given:
        raise ValueError(
            f"weights has {len(shares)} rows and x has {n_given} points; give one for each"
        )
    if len(shares) > 1 and np.allclose(shares, shares[0]):
        raise ValueError(f"weights are all {shares[0]}; give each point its own, or none")
    return shares


def _read_region(
    problem: Problem, region: ObjectiveValues | None, holds_weights: bool
) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the corners of a box and those of a convex hull; at most one of the two is set."""
    if region is None:
        return None, None
    rows = objective_rows("region", region, problem, infinite=True)
    if len(rows) == 2 and not holds_weights:
        return np.sort(rows, axis=0), None
    rows = objective_rows("region", region, problem)  # only a box may have an open side
    if holds_weights:
        rows = as_shares("region", rows)
    return None, rows
