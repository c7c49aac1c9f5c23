"""From a few Pareto-optimal points to many, without a new run."""

from typing import Any

import numpy as np

from jaxmoo.front.focus import objective_rows
from jaxmoo.front.points import read_points
from jaxmoo.front.result import Result
from jaxmoo.methods.densify.inverse import InverseMap, as_shares
from jaxmoo.methods.densify.method import Densify
from jaxmoo.model.checks import true_or_false, whole_number
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.run.solve import solve

_DEFAULT_MOVES = 10


def densify(
    problem: Problem,
    x: Any,
    *,
    n_points: int,
    region: Any = None,
    weights: Any = None,
    n_moves: int | None = None,
    plain: bool = False,
    seed: Any = 0,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    dtype: Any = None,
) -> Result:
    """Fill a front from Pareto-optimal points that any optimizer found.

    It fits a map from the front to the designs (see ``inverse_map``), predicts a design for each of
    ``n_points`` even targets, evaluates them and corrects them. The result holds up to ``n_points``
    feasible, non-dominated points. It takes about ``len(x) + (1 + n_moves) * n_points``
    evaluations.

    Args:
        x: Points shaped like ``Result.x``, or a ``Result``.
        region: Rows of objective values. One is a single target, two are opposite corners of a
            box, and more span their convex hull. By default, the whole front.
        weights: The weight vector that gave each point, as the map's input in place of the
            objectives. ``region`` then holds weights too, and always spans their convex hull.
        n_moves: The corrections for each point: 10 by default, and 0 if ``plain``.
        plain: Use the method of Giagkiozis and Fleming (2012) as published: one Gaussian map, and
            targets on a lattice in the unit simplex.

    The other arguments are those of ``solve``.

    >>> import numpy as np, jaxmoo as jm
    >>> x = np.linspace(-1, 1, 8)[:, None] * np.ones(3) / np.sqrt(3)
    >>> len(densify(jm.problems.fonseca_fleming(), x, n_points=200))
    200
    """
    x, weights = _checked(problem, x, weights, plain)
    if n_moves is None:
        n_moves = 0 if plain else _DEFAULT_MOVES
    box = corners = None
    if region is not None:
        corners = objective_rows("region", region, problem, infinite=True)
        if len(corners) == 2 and weights is None:
            box, corners = np.sort(corners, axis=0), None
        else:
            corners = objective_rows("region", region, problem)
            corners = corners if weights is None else as_shares("region", corners)
    method = Densify(weights, corners, plain, whole_number("n_moves", n_moves, 0))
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
    problem: Problem, x: Any, *, weights: Any = None, plain: bool = False, dtype: Any = None
) -> InverseMap:
    """Fit the map that ``densify`` uses, from a place on the front to the design that lands there.

    With ``z`` the objectives scaled to the range of the front, the map's input is the projection
    ``z - mean(z) + 1 / n_objectives``, and each piece of the front gets a radial-basis fit. So a
    target that is off the front gives the design on the diagonal through it.

    >>> import numpy as np, jaxmoo as jm
    >>> problem = jm.Problem(lambda x: [x**2, (x - 2) ** 2], jm.Real(-4, 4))
    >>> inverse = inverse_map(problem, np.linspace(0, 2, 7))
    >>> print(inverse([0.25, 2.25]).round(3))
    0.5
    """
    x, weights = _checked(problem, x, weights, plain)
    maps: list[InverseMap] = []
    method = Densify(weights, plain=plain, on_fit=maps.append)
    result = solve(problem, method, initial=x, dtype=dtype)
    if result.status == "stopped":
        raise KeyboardInterrupt
    if not maps:
        raise ValueError(f"x holds no feasible point to fit a map to: {result.message}")
    return maps[0]


def _checked(problem: Problem, x: Any, weights: Any, plain: bool) -> tuple[Any, np.ndarray | None]:
    check_problem(problem)
    true_or_false("plain", plain)
    values = read_points("x", problem.space, x)
    if weights is not None:
        weights = as_shares("weights", objective_rows("weights", weights, problem))
        if len(weights) != len(values):
            raise ValueError(
                f"weights has {len(weights)} rows and x has {len(values)} points; give one for each"
            )
        if len(weights) > 1 and np.allclose(weights, weights[0]):
            raise ValueError(f"weights are all {weights[0]}; give each point its own, or none")
    return x, weights
