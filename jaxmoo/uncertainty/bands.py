"""Credible bands for given solutions and for the front."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmoo.decide.engine import check_options
from jaxmoo.front.points import read_points
from jaxmoo.front.result import Result
from jaxmoo.front.thinning import spans
from jaxmoo.indicators.dominance import is_nondominated
from jaxmoo.methods.base import Method
from jaxmoo.model.checks import one_number, warn
from jaxmoo.model.problem import Outputs, Problem
from jaxmoo.run.arguments import as_precision
from jaxmoo.uncertainty.draws import Bootstrap
from jaxmoo.uncertainty.evaluation import SWEEP_OPTIONS, as_problems, evaluate, solve_all

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_ROUNDING = 1e-5  # of a constraint that a given point meets under the problem's own data
_HUGE = 1e150


@dataclass(frozen=True, eq=False, repr=False)
class SolutionBands:
    """A row for each solution, in the user's units and signs.

    ``f`` is under the problem's own data, and ``draws`` under each draw. ``nondominated`` is the
    probability of being feasible and dominated by no other feasible one of these solutions.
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
        chances = [("P(feasible)", self.feasible), ("P(non-dominated)", self.nondominated)]
        return _table(self, ("lower", "upper"), chances)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw error bars for two objectives, and parallel ranges for any other number."""
        from jaxmoo.uncertainty.plots import plot_solution_bands

        return plot_solution_bands(self, ax)


@dataclass(frozen=True, eq=False, repr=False)
class FrontBands:
    """The two surfaces between which the true front lies, with a row for each point of ``f``.

    ``best`` and ``worst`` lie on the diagonal through their point, and are infinite where too many
    draws have no feasible point. After a bootstrap, ``expected`` is ``f`` less its optimism: what
    the solutions are likely to deliver on new data. Otherwise it is the draws' median front.
    """

    f: np.ndarray
    best: np.ndarray
    worst: np.ndarray
    expected: np.ndarray
    results: list[Result]  # the front of each draw
    level: float
    names: tuple[str, ...]

    def __repr__(self) -> str:
        return f"FrontBands({self.level:.4g} from {len(self.results)} fronts of {self.names})"

    def to_pandas(self) -> "pd.DataFrame":
        """Return a table of each objective with its best, expected and worst value."""
        return _table(self, ("best", "expected", "worst"), [])

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the band for two objectives, and parallel ranges for any other number."""
        from jaxmoo.uncertainty.plots import plot_front_bands

        return plot_front_bands(self, ax)


def solution_bands(
    problem: Problem,
    x: Any,
    draws: Sequence[Any],
    *,
    level: float = 0.95,
    dtype: Any = None,
) -> SolutionBands:
    """Evaluate solutions under each draw of the data, and take equal-tailed bands.

    ``x`` is a ``Result``, or points shaped like ``Result.x``. The bands hold for solutions that
    were chosen without this data; ``front_bands`` measures how much optimizing flatters the others.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x, slope: [x, 1 - slope * x], jm.Real(0, 1), data=1.0)
    >>> solution_bands(problem, [0, 1], [-1.0, 1.0, 2.0, 3.0], level=0.5).nondominated
    array([1.  , 0.75])
    """
    problems, values = as_problems(problem, draws), read_points("x", problem.space, x)
    level = checked_level(level, len(problems))
    outputs = _evaluate_checked(problem, problems, values, as_precision(problem, dtype))
    f, is_feasible = outputs.f[1:], _feasible(outputs, x)
    if not np.isfinite(f).all():
        draw, row, _ = np.argwhere(~np.isfinite(f))[0]
        raise ValueError(f"solution {row} has a NaN or infinite objective under draws[{draw}]")
    is_kept = np.array([is_nondominated(a, mask=b) for a, b in zip(f, is_feasible, strict=True)])
    f = f * problem.signs
    lower, upper = band(f, level)
    chances = is_feasible.mean(axis=0), is_kept.mean(axis=0)
    return SolutionBands(
        outputs.f[0] * problem.signs, lower, upper, f, *chances, level, problem.names
    )


def front_bands(
    problem: Problem,
    result: Result,
    draws: Sequence[Any],
    method: Method | None = None,
    *,
    level: float = 0.95,
    **options: Any,
) -> FrontBands:
    """Solve the problem under each draw, and take a pointwise band around the front of ``result``.

    From each of its points, a draw's front lies at a distance along the diagonal of the objectives'
    ranges, and the band spans the middle ``level`` of these. A front fitted to a sample looks
    better than the truth, so after a bootstrap the worse edge is instead how far each draw's
    solutions fall short of their promise on the original data.

    ``method`` and ``options``, such as ``seed``, are those of ``solve`` and ``sweep``. Each solve
    starts from ``result``, so a small ``max_evaluations`` goes far.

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
    level, signs = checked_level(level, len(problems)), problem.signs
    values = read_points("result", problem.space, result)
    precision = as_precision(problem, options.get("dtype"))
    if isinstance(draws, Bootstrap) and not problem.is_black_box:
        _evaluate_checked(problem, problems, values, precision)
    results = solve_all(problems, method, **{"initial": result, **options})
    f, unit = result.f * signs, spans(result.archive.f)
    distances, rows = zip(
        *(attain(f, each.archive.f * signs, unit) for each in results), strict=True
    )
    shortfalls = None
    if isinstance(draws, Bootstrap):
        with jax.enable_x64(precision == np.float64):
            shortfalls = np.stack(
                [_shortfall(problem, *p) for p in zip(results, rows, strict=True)]
            )
    surfaces = edges(f, unit, np.stack(distances), shortfalls, level)
    best, worst, expected = (surface * signs for surface in surfaces)
    return FrontBands(result.f, best, worst, expected, results, level, problem.names)


def attain(f: np.ndarray, front: np.ndarray, unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's least ``t`` with a row of ``front <= f + t * unit``, and that row."""
    if not len(front):
        return np.full(len(f), np.inf), np.zeros(len(f), int)
    columns = np.ascontiguousarray((front / unit).T)
    rows = np.array([(columns - point[:, None]).max(axis=0).argmin() for point in f / unit])
    return ((front[rows] - f) / unit).max(axis=1), rows


def edges(
    f: np.ndarray, unit: np.ndarray, distances: np.ndarray, shortfalls: Any, level: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the best, worst and expected surfaces, from arrays of draws by points."""
    near, far = band(distances, level)
    if shortfalls is None:
        shift = np.median(distances, axis=0)[:, None] * unit
    else:
        far = np.maximum(band((shortfalls / unit).max(axis=2), level)[1], near)
        shift = np.ma.masked_invalid(shortfalls).mean(axis=0).filled(np.inf)
    return f + near[:, None] * unit, f + far[:, None] * unit, f + shift


def band(draws: np.ndarray, level: float) -> np.ndarray:
    """Return the two edges along the first axis; a further draw lies between with ``level``."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    limits = np.quantile(np.clip(draws, -_HUGE, _HUGE), tails, axis=0, method="weibull")
    return np.where(np.abs(limits) > 1e-20 * _HUGE, np.copysign(np.inf, limits), limits)


def checked_level(level: Any, n_draws: int) -> float:
    """Return ``level``, with a warning if the draws are too few to reach it."""
    level = one_number("level", level, 0, 1, exclusive=True)
    needed = int(np.ceil((1 + level) / (1 - level) - 1e-9))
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


def _feasible(outputs: Outputs, x: Any) -> np.ndarray:
    """Tell where a point misses no constraint by more than rounding, or than its solver allowed."""
    misses, solved = np.concatenate([outputs.g, np.abs(outputs.h)], axis=2), np.zeros(1)
    if isinstance(x, Result) and x.g.shape[1] + x.h.shape[1] == misses.shape[2]:
        solved = np.hstack([x.g.clip(0), np.abs(x.h)])
    allowed = np.where(misses[0] <= _ROUNDING + 2 * solved, np.maximum(misses[0], 0), 0)
    return np.asarray((misses[1:] <= allowed).all(axis=2))


def _shortfall(problem: Problem, result: Result, rows: np.ndarray) -> np.ndarray:
    """Return how much worse a draw's solutions are under the problem's own data."""
    if not len(result.archive.f):
        return np.full((len(rows), problem.n_objectives), np.inf)
    values = problem.space.flatten(result.archive.x)[rows]
    shortfall = evaluate([problem], values).f[0] - result.archive.f[rows] * problem.signs
    return np.where(np.isnan(shortfall), np.inf, shortfall)


def _table(bands: Any, parts: Sequence[str], more: list[tuple[str, np.ndarray]]) -> "pd.DataFrame":
    from jaxmoo.front.tables import to_frame

    columns = []
    for i, name in enumerate(bands.names):
        columns.append((name, bands.f[:, i]))
        columns += [(f"{name} {part}", getattr(bands, part)[:, i]) for part in parts]
    return to_frame(columns + more, np.arange(len(bands.f)))
