"""Credible bands for given solutions and for the front."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from jaxmoo.decide.engine import check_options
from jaxmoo.front.points import read_points
from jaxmoo.front.result import Result
from jaxmoo.front.thinning import spans
from jaxmoo.indicators.dominance import is_nondominated
from jaxmoo.methods.base import Method
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import one_number, warn
from jaxmoo.model.problem import Outputs, Problem
from jaxmoo.run.arguments import as_precision
from jaxmoo.uncertainty.draws import Bootstrap
from jaxmoo.uncertainty.evaluation import SWEEP_OPTIONS, as_problems, evaluate, solve_all

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_CONSTRAINT_ROUNDING = 1e-5  # by which a feasible point may miss one under the problem's own data

# Interpolating between infinite draws gives NaN, so a huge number stands in for them. A quantile in
# which it has any share beyond rounding is infinite again.
_STAND_IN_FOR_INFINITY = 1e150
_LARGEST_FINITE_EDGE = 1e-20 * _STAND_IN_FOR_INFINITY

_COUNT_ROUNDING = 1e-9  # so that a level of 0.95 needs 39 draws, and not 40


@dataclass(frozen=True, eq=False, repr=False)
class SolutionBands:
    """The answer of ``solution_bands``: a row for each solution, in the user's units and signs.

    Attributes:
        f: The objectives under the problem's own data.
        lower: The lower edge of each objective's band.
        upper: Its upper edge.
        draws: The objectives under each draw, shaped (draws, solutions, objectives).
        feasible: The probability of being feasible.
        nondominated: The probability of being feasible, and dominated by no other feasible one of
            these solutions.
        level: The probability that each band holds.
        names: The objectives' names.
    """

    f: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    draws: np.ndarray
    feasible: np.ndarray
    nondominated: np.ndarray
    level: float
    names: tuple[str, ...]

    def __repr__(self) -> str:
        return f"SolutionBands({self.level:.4g} for {len(self.f)} solutions of {self.names})"

    def to_pandas(self) -> "pd.DataFrame":
        """Return a table of each objective with its band, and the two probabilities."""
        from jaxmoo.front.tables import to_frame

        columns = _columns(self.names, self.f, {"lower": self.lower, "upper": self.upper})
        columns += [("P(feasible)", self.feasible), ("P(non-dominated)", self.nondominated)]
        return to_frame(columns, np.arange(len(self.f)))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw error bars for two objectives, and parallel ranges for any other number.

        Args:
            ax: The axes to draw on; by default new ones.
        """
        from jaxmoo.uncertainty.plots import plot_solution_bands

        return plot_solution_bands(self, ax)


@dataclass(frozen=True, eq=False, repr=False)
class FrontBands:
    """The answer of ``front_bands``: the two surfaces between which the true front lies.

    Each array has a row for each point of the front, in the user's units and signs.

    Attributes:
        f: The front under the problem's own data.
        best: The optimistic edge, on the diagonal through each point.
        worst: The pessimistic edge. An edge is infinite where too many draws have no feasible
            point.
        expected: After a bootstrap, ``f`` less its optimism: what the solutions are likely to
            deliver on new data. Otherwise the draws' median front.
        results: The front of each draw.
        level: The probability that the band holds at each point.
        names: The objectives' names.
    """

    f: np.ndarray
    best: np.ndarray
    worst: np.ndarray
    expected: np.ndarray
    results: list[Result]
    level: float
    names: tuple[str, ...]

    def __repr__(self) -> str:
        return f"FrontBands({self.level:.4g} from {len(self.results)} fronts of {self.names})"

    def to_pandas(self) -> "pd.DataFrame":
        """Return a table of each objective with its best, expected and worst value."""
        from jaxmoo.front.tables import to_frame

        surfaces = {"best": self.best, "expected": self.expected, "worst": self.worst}
        return to_frame(_columns(self.names, self.f, surfaces), np.arange(len(self.f)))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the band for two objectives, and parallel ranges for any other number.

        Args:
            ax: The axes to draw on; by default new ones.
        """
        from jaxmoo.uncertainty.plots import plot_front_bands

        return plot_front_bands(self, ax)


def solution_bands(
    problem: Problem,
    x: Result | PyTree,
    draws: Sequence[PyTree],
    *,
    level: float = 0.95,
    dtype: DTypeLike | None = None,
) -> SolutionBands:
    """Evaluate solutions under each draw of the data, and take equal-tailed bands.

    The bands hold for solutions that were chosen without this data. For those that were optimized
    on it they are optimistic, and ``front_bands`` measures by how much. They are the probability
    bands of Tsionas, *Multi-Objective Optimization using Statistical Models*, but taken from draws
    of the data.

    Args:
        problem: A problem with ``data``.
        x: A ``Result``, or points shaped like ``Result.x``.
        draws: Values for the data, as from ``bayesian_bootstrap``, ``block_bootstrap`` or
            ``parameter_draws``.
        level: The probability that each band holds.
        dtype: As in ``solve``.

    Returns:
        Each solution's bands, and its probabilities of being feasible and non-dominated.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x, slope: [x, 1 - slope * x], jm.Real(0, 1), data=1.0)
    >>> solution_bands(problem, [0, 1], [-1.0, 1.0, 2.0, 3.0], level=0.5).nondominated
    array([1.  , 0.75])
    """
    problems = as_problems(problem, draws)
    values = read_points("x", problem.space, x)
    level = checked_level(level, len(problems))
    outputs = _evaluate_checked(problem, problems, values, as_precision(problem, dtype))
    own_f = outputs.f[0]
    drawn_f = outputs.f[1:]
    is_feasible = _is_feasible(outputs, x)
    if not np.isfinite(drawn_f).all():
        draw, row, _ = np.argwhere(~np.isfinite(drawn_f))[0]
        raise ValueError(f"solution {row} has a NaN or infinite objective under draws[{draw}]")

    is_on_front = np.array(
        [is_nondominated(f, mask=mask) for f, mask in zip(drawn_f, is_feasible, strict=True)]
    )
    signed_draws = drawn_f * problem.signs
    lower, upper = band(signed_draws, level)
    return SolutionBands(
        f=own_f * problem.signs,
        lower=lower,
        upper=upper,
        draws=signed_draws,
        feasible=is_feasible.mean(axis=0),
        nondominated=is_on_front.mean(axis=0),
        level=level,
        names=problem.names,
    )


def front_bands(
    problem: Problem,
    result: Result,
    draws: Sequence[PyTree],
    method: Method | None = None,
    *,
    level: float = 0.95,
    **options: Any,
) -> FrontBands:
    """Solve the problem under each draw, and take a pointwise band around the front of ``result``.

    From each of its points, a draw's front lies at a distance along the diagonal of the objectives'
    ranges, and the band spans the middle ``level`` of these. A front fitted to a sample looks
    better than the truth. So after a bootstrap the worse edge comes instead from the shortfall: how
    much worse a draw's solutions are on the original data than on their own draw.

    These are the probability bands of Tsionas, *Multi-Objective Optimization using Statistical
    Models*, but taken from draws of the data.

    Args:
        problem: A problem with ``data``.
        result: Its front. Each solve starts from it, so a small ``max_evaluations`` goes far.
        draws: Values for the data, as from ``bayesian_bootstrap``, ``block_bootstrap`` or
            ``parameter_draws``.
        method: As in ``solve``.
        level: The probability that the band holds at each point.
        **options: As in ``solve`` and ``sweep``, such as ``seed`` and ``max_evaluations``.

    Returns:
        The band's two edges, the front to expect, and the front of each draw.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x, most: [x, most - x], jm.Integer(0, 1), data=2.0)
    >>> front = jm.solve(problem, jm.Exact())
    >>> bands = front_bands(problem, front, [1.0, 2.0, 3.0], level=0.5, method=jm.Exact())
    >>> bands.f[0].tolist(), bands.worst[0].tolist()
    ([0.0, 2.0], [1.0, 3.0])
    """
    problems = as_problems(problem, draws)
    check_options(options, (*SWEEP_OPTIONS, "checkpoint", "reference_point", "region"))
    if not isinstance(result, Result) or result.names != problem.names:
        raise TypeError(f"result must be what solve returned for this problem, got {result!r:.80}")
    level = checked_level(level, len(problems))
    values = read_points("result", problem.space, result)
    precision = as_precision(problem, options.get("dtype"))
    is_bootstrap = isinstance(draws, Bootstrap)
    if is_bootstrap and not problem.is_black_box:
        _evaluate_checked(problem, problems, values, precision)  # for its warning, before solving

    options.setdefault("initial", result)
    results = solve_all(problems, method, **options)

    signs = problem.signs
    f = result.f * signs
    unit = spans(result.archive.f)
    distances = []
    shortfalls = []
    for drawn in results:
        distance, rows = attain(f, drawn.archive.f * signs, unit)
        distances.append(distance)
        if is_bootstrap:
            with jax.enable_x64(precision == np.float64):
                shortfalls.append(_shortfall(problem, drawn, rows))

    all_shortfalls = np.stack(shortfalls) if is_bootstrap else None
    best, worst, expected = edges(f, unit, np.stack(distances), all_shortfalls, level)
    return FrontBands(
        f=result.f,
        best=best * signs,
        worst=worst * signs,
        expected=expected * signs,
        results=results,
        level=level,
        names=problem.names,
    )


def attain(f: np.ndarray, front: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's least ``t`` with a row of ``front <= f + t * unit``, and that row."""
    if not len(front):
        return np.full(len(f), np.inf), np.zeros(len(f), int)
    # The maximum over the objectives is far quicker where each of them lies together in memory.
    columns = np.ascontiguousarray((front / unit).T)
    rows = np.zeros(len(f), int)
    for i, point in enumerate(f / unit):
        t_of_each_row = (columns - point[:, None]).max(axis=0)
        rows[i] = t_of_each_row.argmin()
    return ((front[rows] - f) / unit).max(axis=1), rows


def edges(
    f: np.ndarray,
    unit: np.ndarray,
    distances: np.ndarray,
    shortfalls: np.ndarray | None,
    level: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the best, the worst and the expected surface, in minimized objectives.

    ``distances`` is shaped (draws, points), and ``shortfalls`` (draws, points, objectives).
    """
    best_distance, worst_distance = band(distances, level)
    if shortfalls is None:
        expected_shift = np.median(distances, axis=0)[:, None] * unit
    else:
        _, worst_shortfall = band((shortfalls / unit).max(axis=2), level)
        worst_distance = np.maximum(worst_shortfall, best_distance)
        expected_shift = np.ma.masked_invalid(shortfalls).mean(axis=0).filled(np.inf)
    best = f + best_distance[:, None] * unit
    worst = f + worst_distance[:, None] * unit
    return best, worst, f + expected_shift


def band(draws: np.ndarray, level: float) -> np.ndarray:
    """Return the lower and the upper edge of the draws along the first axis.

    By Weibull's plotting positions, one more draw falls between them with probability ``level``.
    """
    tails = [(1 - level) / 2, (1 + level) / 2]
    finite = np.clip(draws, -_STAND_IN_FOR_INFINITY, _STAND_IN_FOR_INFINITY)
    quantiles = np.quantile(finite, tails, axis=0, method="weibull")
    is_infinite = np.abs(quantiles) > _LARGEST_FINITE_EDGE
    return np.where(is_infinite, np.copysign(np.inf, quantiles), quantiles)


def checked_level(level: float, n_draws: int) -> float:
    """Return ``level``, with a warning if the draws are too few to reach it.

    The whole range of ``n`` draws holds one more with probability ``(n - 1) / (n + 1)``.
    """
    level = one_number("level", level, 0, 1, exclusive=True)
    needed = int(np.ceil((1 + level) / (1 - level) - _COUNT_ROUNDING))
    if n_draws < needed:
        warn(f"{n_draws} draws give too narrow a band for level={level}; use {needed} or more")
    return level


def _evaluate_checked(
    problem: Problem, problems: list[Problem], values: np.ndarray, precision: np.dtype
) -> Outputs:
    """Evaluate under the problem's own data and then each draw; warn if no draw matters."""
    with jax.enable_x64(precision == np.float64):
        outputs = evaluate([problem, *problems], values)
    if all(np.all(part == part[0]) for part in outputs):
        warn(
            "no draw changes an objective or a constraint at these points, so the bands have no "
            "width; after bayesian_bootstrap, the functions must average by the weights"
        )
    return outputs


def _is_feasible(outputs: Outputs, x: Result | PyTree) -> np.ndarray:
    """Tell for each draw and point whether it meets every constraint.

    Under the problem's own data, a point may miss a constraint by rounding, or by about what its
    solver allowed. A miss of that size is then allowed under every draw too.
    """
    misses = np.concatenate([outputs.g, np.abs(outputs.h)], axis=2)
    own_misses = misses[0]
    drawn_misses = misses[1:]
    solver_misses = np.zeros(1)
    if isinstance(x, Result) and x.g.shape[1] + x.h.shape[1] == misses.shape[2]:
        solver_misses = np.hstack([x.g.clip(0), np.abs(x.h)])
    is_excused = own_misses <= _CONSTRAINT_ROUNDING + 2 * solver_misses
    allowed = np.where(is_excused, np.maximum(own_misses, 0), 0)
    return np.asarray((drawn_misses <= allowed).all(axis=2))


def _shortfall(problem: Problem, drawn: Result, rows: np.ndarray) -> np.ndarray:
    """Return how much worse these rows of a draw's archive are under the problem's own data."""
    if not len(drawn.archive.f):
        return np.full((len(rows), problem.n_objectives), np.inf)
    values = problem.space.flatten(drawn.archive.x)[rows]
    promised = drawn.archive.f[rows] * problem.signs
    delivered = evaluate([problem], values).f[0]
    shortfall = delivered - promised
    return np.where(np.isnan(shortfall), np.inf, shortfall)


def _columns(
    names: Sequence[str], f: np.ndarray, beside: Mapping[str, np.ndarray]
) -> list[tuple[str, np.ndarray]]:
    """Return each objective's column, followed by its column of each array in ``beside``."""
    columns = []
    for j, name in enumerate(names):
        columns.append((name, f[:, j]))
        columns += [(f"{name} {label}", array[:, j]) for label, array in beside.items()]
    return columns
