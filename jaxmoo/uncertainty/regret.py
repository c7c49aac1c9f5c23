"""Minimax regret: the solutions that lose least against hindsight.

1. The front under the problem's own data gives all scenarios one normalization.
2. Each scenario is solved for each weight, which gives its optimum in hindsight.
3. For each weight, the worst regret against those optima is minimized.

``batch`` is the scalarization of all weights in the user's signs, and ``bound`` is the same as a
function of minimized objectives. Arrays of objectives are minimized.
"""

import dataclasses
import operator
from collections.abc import Sequence
from typing import Any, TypeAlias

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
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import one_number, one_of
from jaxmoo.model.directions import directions
from jaxmoo.model.problem import Problem
from jaxmoo.model.scalarizations import Tchebycheff, WeightedSum
from jaxmoo.run.arguments import as_method, as_precision
from jaxmoo.run.report import ConvergenceWarnings
from jaxmoo.uncertainty.evaluation import SWEEP_OPTIONS, as_problems, evaluate, solve_all
from jaxmoo.uncertainty.finish import LEARNING_RATES, can_finish, finish
from jaxmoo.uncertainty.regret_result import Regret
from jaxmoo.uncertainty.worst_case import Yardstick, worst_case_problems

_Batch: TypeAlias = WeightedSum | Tchebycheff
_Options: TypeAlias = dict[str, Any]  # of ``solve_all``, with the method

_KINDS = ("absolute", "relative", "range")
_N_WEIGHTS = 11  # by default; steps of 0.1 for two objectives
_ZERO_UNIT = 1e-5  # a unit below this share of the scalarization's values is rounding
_STARTS_PER_WEIGHT = 2  # the known points of least regret, from which the search starts
# Exact judges rounding by a function's size, which a regret of 0 everywhere lacks. So its regrets
# are raised by this share of the optima, which does not move the solution.
_EXACT_OFFSET = 1e-6


def minimax_regret(
    problem: Problem,
    scenarios: Sequence[PyTree],
    scalarization: WeightedSum | Tchebycheff | None = None,
    method: Method | None = None,
    *,
    kind: str = "absolute",
    level: float = 1.0,
    **options: Any,
) -> Regret:
    """For each weight, minimize the largest regret over scenarios, and be feasible in them all.

    With ``s_k`` the scalarized objectives in scenario ``k``, the regret of ``x`` there is
    ``s_k(x) - min(s_k)`` (Tsionas, *Multi-Objective Optimization using Statistical Models*,
    section 4).

    Args:
        problem: A problem with ``data``.
        scenarios: Values for the problem's data: your own, or draws from a prior or a posterior.
        scalarization: One weight or a batch; by default a weighted sum with 11 even weights. An
            unset scale is the range of the front under the problem's own data.
        method: As in ``solve``. By default particles search, and gradient steps finish.
        kind: ``"absolute"``; ``"relative"``, as a share of the size of the scenario's optimum; or
            ``"range"``, as a share of the way from the nadir point to that optimum.
        level: Below 1, the mean of the worst ``1 - level`` of the regrets is minimized. Unlike the
            largest, it settles as the draws grow in number.
        **options: As in ``solve`` and ``sweep``; ``max_evaluations`` is for each solve.

    Returns:
        Each weight's solution, with its regret in every scenario.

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
    batch = _as_batch(problem, scalarization)
    is_float64 = as_precision(problem, dtype) == np.float64
    with jax.enable_x64(is_float64), ConvergenceWarnings().at_most_once():
        return _minimax_regret(problem, problems, batch, kind, level, options)


def _minimax_regret(
    problem: Problem,
    scenarios: list[Problem],
    batch: _Batch,
    kind: str,
    level: float,
    options: _Options,
) -> Regret:
    space = problem.space
    (front,) = _solutions(problem, solve_all([problem], **options), "under its own data")
    on_front = evaluate([problem, *scenarios], front)
    nadir = np.ma.masked_invalid(on_front.f).max(axis=(0, 1)).data
    options = {**options, "initial": space.unflatten(front)}
    batch = _normalized(batch, on_front.f, problem.signs, kind)
    if batch.ideal_point is None:
        batch = batch.replace(ideal_point=_ideal_point(scenarios, batch.scale, nadir, options))
    bound = batch.bind(problem)

    hindsight_x, optima = _hindsight(scenarios, batch, nadir, options)

    yardsticks = _yardsticks(bound, optima, nadir, kind, level)
    equalities_vary = bool(np.ptp(on_front.h[1:], axis=0).any())
    known_points = np.vstack([front, *hindsight_x])
    x = _minimize_worst_regret(scenarios, yardsticks, equalities_vary, known_points, options)

    f = evaluate([problem, *scenarios], x).f
    own_f = f[0]
    scenario_f = f[1:]
    # A minimax solution is feasible in every scenario, so it may improve on an optimum there.
    values_of_x = np.asarray(_values_of_all_points(bound, scenario_f), float)
    optima, scenario_x = _improved_optima(optima, hindsight_x, values_of_x, x)
    yardsticks = _yardsticks(bound, optima, nadir, kind, level)
    regrets, worst_regret = _regrets_of_own_points(yardsticks, scenario_f)
    return Regret(
        x=space.unflatten(x),
        f=own_f * problem.signs,
        regret=np.array(worst_regret, float).clip(0),
        regrets=np.array(regrets, float).clip(0),
        optima=optima,
        scenario_x=space.unflatten(scenario_x),
        weights=bound.weights,
        scalarization=batch,
        kind=kind,
        names=problem.names,
        _space=space,
    )


def _as_batch(problem: Problem, scalarization: _Batch | None) -> _Batch:
    """Check the user's scalarization, and give its weights a first axis."""
    if scalarization is None:
        n_weights = 1 if problem.n_objectives == 1 else _N_WEIGHTS
        return WeightedSum(directions(problem.n_objectives, n_weights))
    if not isinstance(scalarization, WeightedSum | Tchebycheff):
        raise TypeError(f"scalarization must be WeightedSum or Tchebycheff, got {scalarization!r}")
    return scalarization.replace(weights=np.atleast_2d(scalarization.bind(problem).weights))


def _solutions(problem: Problem, results: list[Result], where: str) -> np.ndarray:
    """Return the values of each result's points; an error formats ``where`` with its position."""
    for i, result in enumerate(results):
        if not len(result):
            raise ValueError(f"the problem has no solution {where.format(i)}: {result.message}")
    return np.stack([read_points("result", problem.space, result) for result in results])


def _normalized(batch: _Batch, f: np.ndarray, signs: np.ndarray, kind: str) -> _Batch:
    """Fill in an unset scale, and a weighted sum's unset ideal point.

    ``f`` is one front under the problem's own data, and then under each scenario.
    """
    if batch.scale is None:
        batch = batch.replace(scale=spans(f[0]))
    if batch.ideal_point is not None or isinstance(batch, Tchebycheff):
        return batch
    # The origin cancels from a sum's regret, unless that is a share of the objectives themselves.
    best = np.ma.masked_invalid(f).min(axis=(0, 1)).data * signs
    return batch.replace(ideal_point=np.zeros_like(best) if kind == "relative" else best)


def _ideal_point(
    scenarios: list[Problem], scale: np.ndarray, nadir: np.ndarray, options: _Options
) -> np.ndarray:
    """Return each objective's best value in any scenario, in the user's signs.

    Tchebycheff's origin must lie at least that far out, since it sees no gain beyond it.
    """
    signs = scenarios[0].signs
    n_objectives = len(signs)
    unit = np.broadcast_to(np.atleast_2d(scale)[0], n_objectives)  # the first weight's
    each_alone = WeightedSum(np.eye(n_objectives), ideal_point=nadir * signs, scale=unit)
    _, optima = _hindsight(scenarios, each_alone, nadir, options)
    return (nadir + optima.min(axis=1) * unit) * signs


def _hindsight(
    scenarios: list[Problem], batch: _Batch, nadir: np.ndarray, options: _Options
) -> tuple[np.ndarray, np.ndarray]:
    """Solve each scenario for each weight.

    Return the points, shaped (scenarios, weights, variables), and their scalarized values, shaped
    (weights, scenarios).
    """
    first = scenarios[0]
    bound = batch.bind(first)
    results = solve_all(scenarios, scalarization=batch, **options)
    x = _solutions(first, results, "in scenarios[{}]")
    if _gets_finish(first, options):
        x = _finish_hindsight(scenarios, bound, x, nadir)
    f = [evaluate([scenario], rows).f[0] for scenario, rows in zip(scenarios, x, strict=True)]
    return x, np.asarray(_values_of_own_points(bound, np.stack(f)), float)


def _gets_finish(problem: Problem, options: _Options) -> bool:
    """Tell whether gradient steps follow the search. They never follow the user's own method."""
    return isinstance(options["method"], ParticlesAlone) and can_finish(problem)


def _finish_hindsight(
    scenarios: list[Problem], bound: _Batch, x: np.ndarray, nadir: np.ndarray
) -> np.ndarray:
    """Refine each scenario's optima by gradient steps."""
    x = x.copy()
    at_nadir = _values_at(bound, nadir)
    for learning_rates in LEARNING_RATES:
        pool = np.vstack(list(x))
        for i, scenario in enumerate(scenarios):
            starts, start_values = _best_starts(scenario, bound, x[i], pool)
            # In one scenario, the least regret against any fixed value is at its optimum.
            yardsticks = Yardstick(
                bound,
                optima=start_values[:, None],
                units=np.ones((len(starts), 1)),
                level=None,
            )
            x[i] = finish([scenario], yardsticks, at_nadir - start_values, starts, learning_rates)
    return x


def _best_starts(
    scenario: Problem, bound: _Batch, own_x: np.ndarray, pool: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each weight's best point in a scenario, and its value.

    The candidates are the scenario's own solutions, and the feasible ones among those of all
    scenarios, since another may have found a better basin.
    """
    points = np.vstack([own_x, pool])
    outputs = evaluate([scenario], points)
    is_candidate = (outputs.g[0] <= 0).all(axis=1)
    is_candidate[: len(own_x)] = True
    values = np.asarray(_values_of_all_points(bound, outputs.f))[:, 0]  # (weights, points)
    values = np.where(is_candidate & np.isfinite(values), values, np.inf)
    return points[values.argmin(axis=1)], values.min(axis=1)


def _yardsticks(
    bound: _Batch, optima: np.ndarray, nadir: np.ndarray, kind: str, level: float
) -> Yardstick:
    """Return all weights' measures of regret, along a first axis."""
    at_nadir = _values_at(bound, nadir).astype(float)[:, None]
    rounding = _ZERO_UNIT * np.maximum(np.abs(at_nadir), np.abs(optima))
    if kind == "relative":
        _refuse_zero_optima(bound, optima, rounding)
        units = np.abs(optima)
    elif kind == "range":
        ranges = at_nadir - optima
        units = np.where(ranges <= rounding, 1, ranges)  # as for a constant objective
    else:
        units = np.ones_like(optima)
    levels = None if level == 1 else np.full(len(optima), level)
    return Yardstick(bound, optima, units, levels)


def _refuse_zero_optima(bound: _Batch, optima: np.ndarray, rounding: np.ndarray) -> None:
    is_zero = (np.abs(optima) <= rounding).any(axis=1)
    changes_sign = (optima.min(axis=1) < 0) & (optima.max(axis=1) > 0)
    is_refused = is_zero | changes_sign
    if is_refused.any():
        row = is_refused.argmax()
        raise ValueError(
            f"relative regret divides by each scenario's optimum, but for the weights "
            f"{bound.weights[row]} these run from {optima[row].min():.3g} to "
            f'{optima[row].max():.3g}, through zero; use kind="range" or "absolute", or give the '
            "scalarization an ideal_point that no scenario reaches"
        )


def _minimize_worst_regret(
    scenarios: list[Problem],
    yardsticks: Yardstick,
    equalities_vary: bool,
    known_points: np.ndarray,
    options: _Options,
) -> np.ndarray:
    """Return the minimax solution of each weight, starting from the best of the known points."""
    first = scenarios[0]
    known_f = evaluate(scenarios, known_points).f
    known_regrets = np.asarray(_worst_regret_of_all_points(yardsticks, known_f))
    best_of_each = np.argsort(known_regrets, axis=1)[:, :_STARTS_PER_WEIGHT]
    starts = known_points[np.unique(best_of_each)]
    options = {**options, "initial": first.space.unflatten(starts), "n_points": 1}

    if isinstance(options["method"], Exact):
        # The scenarios' own solves have shown each term convex, and so is the largest of them.
        convex = ("regret", *first.inequality_names)
        options["method"] = dataclasses.replace(options["method"], convex=convex)
        largest = np.abs(yardsticks.optima / yardsticks.units).max(axis=1, keepdims=True)
        offset = _EXACT_OFFSET * (1 + largest)
        yardsticks = yardsticks._replace(optima=yardsticks.optima - offset * yardsticks.units)

    n_weights = len(yardsticks.optima)
    of_each_weight = [jax.tree.map(operator.itemgetter(i), yardsticks) for i in range(n_weights)]
    results = solve_all(worst_case_problems(scenarios, of_each_weight, equalities_vary), **options)
    x = _solutions(first, results, "that is feasible in every scenario")[:, 0]

    if _gets_finish(first, options):
        for learning_rates in LEARNING_RATES:
            _, worst_regret = _regrets_of_own_points(yardsticks, evaluate(scenarios, x).f)
            x = finish(scenarios, yardsticks, np.asarray(worst_regret), x, learning_rates)
    return x


def _improved_optima(
    optima: np.ndarray, hindsight_x: np.ndarray, values: np.ndarray, x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Replace each optimum by the best row of ``x`` where that is better.

    ``values`` holds the scalarized values of ``x``, shaped (weights, scenarios, points). Return the
    optima and their points, both with weights first and scenarios second.
    """
    best_value = values.min(axis=2)
    best_x = x[values.argmin(axis=2)]
    is_better = best_value < optima
    points = np.where(is_better[..., None], best_x, hindsight_x.swapaxes(0, 1))
    return np.minimum(optima, best_value), points


def _values_at(bound: _Batch, point: np.ndarray) -> np.ndarray:
    """Return each weight's value at one vector of objectives."""
    return np.asarray(_values_of_all_points(bound, point[None, None]))[:, 0, 0]


# In the programs below, ``f`` is shaped (scenarios, points, objectives). "Own points" means that
# point ``i`` belongs to weight ``i``.


@program
def _values_of_all_points(bound: _Batch, f: jax.Array) -> jax.Array:
    """Return the scalarized values, shaped (weights, scenarios, points)."""

    def for_weight(scalarization: _Batch) -> jax.Array:
        return jax.vmap(jax.vmap(scalarization))(f)

    return jax.vmap(for_weight)(bound)


@program
def _values_of_own_points(bound: _Batch, f: jax.Array) -> jax.Array:
    """Return the scalarized values, shaped (weights, scenarios)."""

    def for_weight(scalarization: _Batch, own_f: jax.Array) -> jax.Array:
        return jax.vmap(scalarization)(own_f)

    return jax.vmap(for_weight, in_axes=(0, 1))(bound, f)


@program
def _worst_regret_of_all_points(yardsticks: Yardstick, f: jax.Array) -> jax.Array:
    """Return the worst regrets, shaped (weights, points); one weight at a time, to save memory."""

    def for_weight(yardstick: Yardstick) -> jax.Array:
        return jax.vmap(yardstick.worst, in_axes=1)(f)

    return jax.lax.map(for_weight, yardsticks)


@program
def _regrets_of_own_points(yardsticks: Yardstick, f: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Return the regrets, shaped (weights, scenarios), and each weight's worst."""

    def for_weight(yardstick: Yardstick, own_f: jax.Array) -> tuple[jax.Array, jax.Array]:
        return yardstick.regrets(own_f), yardstick.worst(own_f)

    return jax.vmap(for_weight, in_axes=(0, 1))(yardsticks, f)
