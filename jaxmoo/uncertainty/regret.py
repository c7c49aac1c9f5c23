"""Minimax regret: the solutions that lose least against hindsight."""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmoo.decide.engine import check_options
from jaxmoo.front.points import read_points
from jaxmoo.front.result import Result
from jaxmoo.front.thinning import spans
from jaxmoo.methods.base import Method
from jaxmoo.methods.compiled import program
from jaxmoo.methods.exact.method import Exact
from jaxmoo.methods.pipeline.method import ParticlesAlone
from jaxmoo.model.checks import one_number, one_of
from jaxmoo.model.directions import directions
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Tchebycheff, WeightedSum
from jaxmoo.run.arguments import as_method, as_precision
from jaxmoo.run.report import BudgetWarnings
from jaxmoo.uncertainty.evaluation import SWEEP_OPTIONS, as_problems, evaluate, solve_all
from jaxmoo.uncertainty.finish import PASSES, can_finish, finish
from jaxmoo.uncertainty.regret_result import Regret
from jaxmoo.uncertainty.worst_case import Yardstick, worst_case_problems

_KINDS = ("absolute", "relative", "range")
_N_WEIGHTS = 11
_ZERO = 1e-5  # of the size of a scalarization's values


def minimax_regret(
    problem: Problem,
    scenarios: Sequence[Any],
    scalarization: WeightedSum | Tchebycheff | None = None,
    method: Method | None = None,
    *,
    kind: str = "absolute",
    level: float = 1.0,
    **options: Any,
) -> Regret:
    """For each weight, minimize the largest regret over scenarios, and be feasible in them all.

    The regret of ``x`` in a scenario is its scalarized value less the scenario's optimum
    (Tsionas, *Multi-Objective Optimization using Statistical Models*, section 4).

    Args:
        scenarios: Values for the problem's data: your own, or draws from a prior or a posterior.
        scalarization: One weight or a batch; by default a weighted sum with 11 even weights. An
            unset scale is the range of the front under the problem's own data.
        kind: ``"absolute"``; ``"relative"``, as a share of the size of the scenario's optimum; or
            ``"range"``, as a share of the way from the nadir point to that optimum.
        level: Below 1, the mean of the worst ``1 - level`` of the regrets is minimized. Unlike the
            largest, it settles as the draws grow in number.
        method, options: As for ``solve`` and ``sweep``; ``max_evaluations`` is for each solve.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x, slope: slope * x, jm.Real(0, 4), data=1.0)
    >>> regret = minimax_regret(problem, [1.0, -3.0], method=jm.Exact())
    >>> regret.x.round(4).tolist(), regret.regrets.round(4).tolist()
    ([3.0], [[3.0, 3.0]])
    """
    problems = as_problems(problem, scenarios, "scenarios")
    one_of("kind", kind, _KINDS)
    level = one_number("level", level, 0, 1, exclusive="lower")
    check_options(options, SWEEP_OPTIONS)
    # Newton steps in each of many scenarios would cost far more than the regret's own finish.
    options["method"] = ParticlesAlone() if method is None else method
    dtype = options.get("dtype") or as_method(method).dtype
    batch, space = _as_batch(problem, scalarization), problem.space
    is_precise = as_precision(problem, dtype) == np.float64
    with jax.enable_x64(is_precise), BudgetWarnings().at_most_once():
        (front,) = _points(problem, solve_all([problem], **options), "under its own data")
        on_front = evaluate([problem, *problems], front)
        nadir = np.ma.masked_invalid(on_front.f).max(axis=(0, 1)).data
        options["initial"] = space.unflatten(front)
        batch = _completed(batch, on_front.f, problem.signs, kind)
        if batch.ideal_point is None:
            batch = batch.replace(ideal_point=_ideal(problems, batch.scale, nadir, options))
        bound = batch.bind(problem)
        own, optima = _hindsight(problems, batch, nadir, options)
        yardsticks = _yardsticks(bound, optima, nadir, kind, level)
        own_equalities = bool(np.ptp(on_front.h[1:], axis=0).any())
        x = _search(problems, yardsticks, own_equalities, np.vstack([front, *own]), options)
        f = evaluate([problem, *problems], x).f
        # A minimax solution is feasible in every scenario, so it may improve on an optimum there.
        optima, own = _improved(optima, own, np.asarray(_all_values(bound, f[1:]), float), x)
        yardsticks = _yardsticks(bound, optima, nadir, kind, level)
        regrets, regret = (np.array(a, float).clip(0) for a in _judge(yardsticks, f[1:]))
    parts = (regret, regrets, optima, space.unflatten(own), bound.weights, batch, kind)
    return Regret(space.unflatten(x), f[0] * problem.signs, *parts, problem.names, space)


def _hindsight(
    problems: list[Problem], batch: Any, nadir: np.ndarray, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best points, scenarios by weights, and their values, weights by scenarios."""
    first, bound = problems[0], batch.bind(problems[0])
    results = solve_all(problems, scalarization=batch, **options)
    own = _points(first, results, "in scenarios[{}]")
    if _is_finished(first, options):
        worst = np.asarray(_all_values(bound, nadir[None, None]))[:, 0, 0]
        for rates in PASSES:
            pool = np.vstack(list(own))
            for i, problem in enumerate(problems):
                start, found = _borrow(problem, bound, own[i], pool)
                yardsticks = Yardstick(bound, found[:, None], np.ones((len(found), 1)), None)
                own[i] = finish([problem], yardsticks, worst - found, start, rates)
    f = [evaluate([problem], rows).f[0] for problem, rows in zip(problems, own, strict=True)]
    return own, np.asarray(_own_values(bound, np.stack(f)), float)


def _borrow(
    problem: Problem, bound: Any, own: np.ndarray, pool: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each weight's best point and its value: another scenario may know a better basin."""
    points = np.vstack([own, pool])
    f, g, _ = evaluate([problem], points)
    is_allowed = (g[0] <= 0).all(axis=1) | (np.arange(len(points)) < len(own))
    values = np.asarray(_all_values(bound, f))[:, 0]
    values = np.where(is_allowed & np.isfinite(values), values, np.inf)
    return points[values.argmin(axis=1)], values.min(axis=1)


def _is_finished(problem: Problem, options: dict[str, Any]) -> bool:
    """A method that the user chose has the last word."""
    return isinstance(options["method"], ParticlesAlone) and can_finish(problem)


def _as_batch(problem: Problem, scalarization: Any) -> Any:
    if scalarization is None:
        m = problem.n_objectives
        return WeightedSum(directions(m, 1 if m == 1 else _N_WEIGHTS))
    if not isinstance(scalarization, WeightedSum | Tchebycheff):
        raise TypeError(f"scalarization must be WeightedSum or Tchebycheff, got {scalarization!r}")
    return scalarization.replace(weights=np.atleast_2d(scalarization.bind(problem).weights))


def _points(problem: Problem, results: list[Result], where: str) -> np.ndarray:
    for i, result in enumerate(results):
        if not len(result):
            raise ValueError(f"the problem has no solution {where.format(i)}: {result.message}")
    return np.stack([read_points("result", problem.space, result) for result in results])


def _completed(batch: Any, f: np.ndarray, signs: np.ndarray, kind: str) -> Any:
    """Give all scenarios one scale, and a sum one origin, from a front evaluated under each."""
    if batch.scale is None:
        batch = batch.replace(scale=spans(f[0]))
    if batch.ideal_point is not None or isinstance(batch, Tchebycheff):
        return batch
    # The origin cancels from a sum's regret, unless that is a share of the objectives themselves.
    best = np.ma.masked_invalid(f).min(axis=(0, 1)).data * signs
    return batch.replace(ideal_point=best * (kind != "relative"))


def _ideal(
    problems: list[Problem], scale: Any, nadir: np.ndarray, options: dict[str, Any]
) -> np.ndarray:
    """Return each objective's best in any scenario; Tchebycheff sees no gain beyond its origin."""
    signs = problems[0].signs
    unit = np.broadcast_to(scale, (len(np.atleast_2d(scale)), len(signs)))[0]
    each = WeightedSum(np.eye(len(signs)), ideal_point=nadir * signs, scale=unit)
    _, optima = _hindsight(problems, each, nadir, options)
    return (nadir + optima.min(axis=1) * unit) * signs


def _yardsticks(
    bound: Any, optima: np.ndarray, nadir: np.ndarray, kind: str, level: float
) -> Yardstick:
    """Return all weights' yardsticks along a first axis."""
    worst = np.asarray(_all_values(bound, nadir[None, None]), float)[:, 0]
    kinds = {"absolute": np.ones_like(optima), "relative": np.abs(optima), "range": worst - optima}
    units = kinds[kind]
    is_zero = units <= _ZERO * np.maximum(np.abs(worst), np.abs(optima))
    changes_sign = (optima.min(axis=1) < 0) & (optima.max(axis=1) > 0)
    if kind == "relative" and (is_wrong := is_zero.any(axis=1) | changes_sign).any():
        row = is_wrong.argmax()
        raise ValueError(
            f"relative regret divides by each scenario's optimum, but for the weights "
            f"{bound.weights[row]} these run from {optima[row].min():.3g} to "
            f'{optima[row].max():.3g}, through zero; use kind="range" or "absolute", or give the '
            "scalarization an ideal_point that no scenario reaches"
        )
    if kind == "range":
        units = np.where(is_zero, 1, units)  # as for the range of a constant objective
    return Yardstick(bound, optima, units, None if level == 1 else np.full(len(optima), level))


def _search(
    problems: list[Problem],
    yardsticks: Yardstick,
    own_equalities: bool,
    pool: np.ndarray,
    options: dict[str, Any],
) -> np.ndarray:
    """Return the minimax solution of each weight, starting from the best of ``pool``."""
    first, n_weights = problems[0], len(yardsticks.optima)
    worst = np.asarray(_worst_of_all(yardsticks, evaluate(problems, pool).f))
    starts = pool[np.unique(np.argsort(worst, axis=1)[:, :2])]
    options = {**options, "initial": first.space.unflatten(starts), "n_points": 1}
    if isinstance(options["method"], Exact):
        # The scenarios' own solves have shown each term convex, and so is the largest of them.
        convex = ("regret", *first.inequality_names)
        options["method"] = dataclasses.replace(options["method"], convex=convex)
        # Exact judges rounding by a function's size, which a regret of 0 everywhere lacks.
        lift = 1e-6 * (1 + np.abs(yardsticks.optima / yardsticks.units).max(axis=1, keepdims=True))
        yardsticks = yardsticks._replace(optima=yardsticks.optima - lift * yardsticks.units)
    rows = [jax.tree.map(operator.itemgetter(i), yardsticks) for i in range(n_weights)]
    results = solve_all(worst_case_problems(problems, rows, own_equalities), **options)
    x = _points(first, results, "that is feasible in every scenario")[:, 0]
    if _is_finished(first, options):
        for rates in PASSES:
            sizes = np.asarray(_judge(yardsticks, evaluate(problems, x).f)[1])
            x = finish(problems, yardsticks, sizes, x, rates)
    return x


def _improved(
    optima: np.ndarray, own: np.ndarray, values: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return optima and their points, weights first, with a row of ``x`` where that is better."""
    least = values.min(axis=2)
    better = np.where((least < optima)[..., None], x[values.argmin(axis=2)], own.swapaxes(0, 1))
    return np.minimum(optima, least), better


# In these, ``f`` is scenarios by points by objectives, and the result has weights first.


@program
def _all_values(bound: Any, f: jax.Array) -> jax.Array:
    return jax.vmap(lambda one: jax.vmap(jax.vmap(one))(f))(bound)


@program
def _own_values(bound: Any, f: jax.Array) -> jax.Array:
    """Each weight has its own point."""
    return jax.vmap(lambda one, rows: jax.vmap(one)(rows), (0, 1))(bound, f)


@program
def _worst_of_all(yardsticks: Yardstick, f: jax.Array) -> jax.Array:
    return jax.lax.map(lambda one: jax.vmap(one.worst, 1)(f), yardsticks)


@program
def _judge(yardsticks: Yardstick, f: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Each weight has its own point."""
    return jax.vmap(lambda one, rows: (one.regrets(rows), one.worst(rows)), (0, 1))(yardsticks, f)
