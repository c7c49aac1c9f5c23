"""Turning a finished search into a ``Result``, with the warnings that it calls for."""

import contextlib
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import moocore
import numpy as np

from jaxmoo.front.rates import shadow_prices, trade_offs
from jaxmoo.front.result import STOPPED, Archive, History, Result, Violation
from jaxmoo.front.thinning import extent, spans
from jaxmoo.methods.base import Method, Optimality, Search, Task, Verdict
from jaxmoo.methods.choice import choose
from jaxmoo.methods.noisy import Averaged
from jaxmoo.model.checks import warn
from jaxmoo.model.functions.pitfalls import largest_integer

_OUT_OF_BUDGET = "the default budget ran out before the search converged"
_NOT_CONVERGED = "the result has not converged"
_SNAPSHOT_SIZE = 512
_MOST_NAMED = 8  # of the violated constraints, in a message
_FEWEST_LEVELS = 500  # of the floating-point grid across an objective's range


class Snapshot(NamedTuple):
    n_evaluations: int
    archive_size: int
    f: np.ndarray


def snapshot(search: Search) -> Snapshot:
    f = search.archive.f
    return Snapshot(search.n_evaluations, len(f), f[:: 1 + len(f) // _SNAPSHOT_SIZE].copy())


def report(
    task: Task,
    method: Method,
    search: Search,
    snapshots: list[Snapshot],
    stopped: str,
    counts: tuple[int, int] | None = None,
) -> Result:
    """Choose the points of the result, and put them in the user's units and signs.

    ``counts`` are the evaluations and the invalid ones to report, if not those of the search.
    """
    searched_in, task = task.dtype, method.reading(task, search)
    answer, stderr = None, None
    if isinstance(method, Averaged):
        stopped = stopped or method.stopped
        search, points, index, stderr = method.outcome(task, search)
        if search.state.fresh is None:
            stopped = stopped or "no evaluations were left"
            stopped += "; f was not evaluated afresh, so lucky draws may flatter it"
    else:
        answer = method.answer(task, search)
        points, index = choose(task, method, search) if answer is None else answer[:2]
        stderr = method.standard_errors(task, search, points)
    problem, archive = task.problem, search.archive
    violation = None if len(archive.f) else _violation(task, search)
    if answer is None:
        status, message = (
            ("ok", "") if len(points.f) else ("infeasible", _why_empty(search, violation))
        )
    else:
        status, message = answer.status, answer.message
    if stopped:
        status, message = "stopped", f"{stopped}; {message}" if status != "ok" else stopped
    verdict = _verdict(task, method, search, status, len(points.f))
    optimality = method.optimality(task, search, points) if len(points.f) else None
    n_evaluations, n_invalid = counts or (search.n_evaluations, search.n_invalid)
    _warn_of_invalid(n_evaluations, n_invalid)
    if searched_in != np.float64:
        _warn_of_overflow(task)
    if searched_in != np.float64 and len(points.f):
        _warn_of_resolution(task, search)
    if verdict.advice and task.max_evaluations is None:
        warn(f"{_OUT_OF_BUDGET}: {verdict.reason}; {verdict.advice}")
    elif verdict.is_alarming:
        warn(f"{_NOT_CONVERGED}: {verdict.reason}")
    return Result(
        x=user_x(task, points.u),
        f=user_f(task, points.f),
        g=points.c[:, : problem.n_inequalities].astype(float),
        h=points.c[:, problem.n_inequalities :].astype(float),
        index=index,
        archive=Archive(user_x(task, archive.u), user_f(task, archive.f)),
        history=_history(snapshots, points.f),
        least_violating=violation,
        status=status,
        message=message,
        method=method.label(search),
        n_evaluations=n_evaluations,
        n_gradients=search.n_gradients,
        n_invalid=n_invalid,
        names=problem.names,
        constraint_names=problem.inequality_names + problem.equality_names,
        maximize=problem.maximize,
        space=problem.space,
        stderr=stderr,
        gap=None if answer is None else answer.gap,
        converged=bool(verdict.converged),
        reason="; ".join(filter(None, (verdict.reason, verdict.advice))),
        **_rates(task, optimality),
    )


def _verdict(task: Task, method: Method, search: Search, status: str, n_points: int) -> Verdict:
    if status == "stopped":
        return Verdict(False, STOPPED)
    if status == "infeasible" or not n_points:
        return Verdict(False, "no feasible point was found")
    return method.verdict(task, search)


class ConvergenceWarnings:
    """Lets a function that solves many times give each kind of warning on convergence only once."""

    def __init__(self) -> None:
        self._given: set[str] = set()

    @contextlib.contextmanager
    def at_most_once(self) -> Iterator[None]:
        """Drop such a warning if this or an earlier block of this object gave one of its kind."""
        show = warnings.showwarning

        def show_if_new(warning: Warning | str, *details: Any) -> None:
            kind = str(warning).partition(":")[0]
            if kind not in self._given:
                show(warning, *details)
            if kind in (_OUT_OF_BUDGET, _NOT_CONVERGED):
                self._given.add(kind)

        with warnings.catch_warnings():
            warnings.showwarning = show_if_new  # type: ignore[assignment]
            yield


def _rates(task: Task, optimality: Optimality | None) -> dict[str, Any]:
    """Return the fields of a ``Result`` that follow from the first-order conditions."""
    if optimality is None:
        return {}
    stationarity, weights, multipliers = (np.asarray(part, float) for part in optimality)
    return {
        "stationarity": stationarity,
        "trade_offs": trade_offs(weights, task.problem.signs),
        "shadow_prices": shadow_prices(weights, multipliers),
    }


def _why_empty(search: Search, violation: Violation | None) -> str:
    if len(search.archive.f):
        return "no point within the scalarization's limits was found"
    if violation is None:
        return "no evaluation gave finite values"
    worst = list(violation.constraints.items())
    missed = ", ".join(f"{name} = {value:.4g}" for name, value in worst[:_MOST_NAMED])
    more = f" and {len(worst) - _MOST_NAMED:,} more" * (len(worst) > _MOST_NAMED)
    return f"no feasible point was found; the least violating has {missed}{more}"


def user_x(task: Task, u: np.ndarray) -> Any:
    """Decode in the working precision; then no rounding may cross the user's own bounds."""
    space = task.problem.space
    values = space.decode(u) if task.in_cube else u
    return space.unflatten(np.clip(values.astype(float), space.lower, space.upper))


def user_f(task: Task, f: np.ndarray) -> np.ndarray:
    """Return minimized objectives in the user's signs, in float64."""
    return f.astype(float) * task.problem.signs + 0.0  # so that a maximized zero is not -0.0


def _violation(task: Task, search: Search) -> Violation | None:
    problem, closest = task.problem, search.closest
    if not np.isfinite(search.violation(task, closest)).any():
        return None
    names, values = problem.inequality_names + problem.equality_names, closest.c[0]
    sizes = np.where(np.arange(len(names)) < problem.n_inequalities, values, np.abs(values))
    missed = {names[i]: float(values[i]) for i in np.flatnonzero(sizes > search.tolerance)}
    return Violation(user_x(task, closest.u[0]), user_f(task, closest.f[0]), missed)


def _warn_of_invalid(n_evaluations: int, n_invalid: int) -> None:
    if n_invalid:
        warn(
            f"{n_invalid:,} of {n_evaluations:,} evaluations were NaN or infinite, and were "
            "rejected"
        )


def _warn_of_overflow(task: Task) -> None:
    data = jax.tree.leaves(task.problem.data)
    for role, function in task.problem.traced.items():
        if (size := largest_integer(task.problem.space, function, data)) >= 2**31:
            warn(
                f"integer arithmetic in {role} may reach {size:.2g}, and wraps around at 2.1e+09; "
                'multiply the variables by 1.0 first, or pass dtype="float64"'
            )


def _warn_of_resolution(task: Task, search: Search) -> None:
    f = search.archive.f
    low, span = extent(f)
    step = np.spacing(np.maximum(np.abs(low), np.abs(low + span)).astype(np.float32))
    # A constant objective is harmless unless its size can hide a variation of order one.
    # A run that was cut short may have only a speck of its front.
    is_measured = (span > 0) & (len(f) > 1) & (search.progress >= 1)
    is_coarse = np.where(is_measured, span < _FEWEST_LEVELS * step, step > 1e-2)
    if is_coarse.any():
        names = [name for name, bad in zip(task.problem.names, is_coarse, strict=True) if bad]
        warn(
            f"resolution is lost: float32 can barely tell the values of {names} apart; pass "
            'dtype="float64", or subtract their constant part'
        )


def _history(snapshots: list[Snapshot], final: np.ndarray) -> History:
    distance = np.full(len(snapshots), np.inf)
    if len(final):
        span = spans(final).astype(float)
        reference = final[:: 1 + len(final) // 128] / span
        for i, (_, size, f) in enumerate(snapshots):
            if size:
                distance[i] = _igd_plus(f / span, reference)
    counts = np.array([entry[:2] for entry in snapshots])
    return History(counts[:, 0], counts[:, 1], distance)


def _igd_plus(f: np.ndarray, reference: np.ndarray) -> float:
    """On the host: past what moocore takes, the indicator would compile for each size."""
    if 2 <= f.shape[1] <= 31:
        return moocore.igd_plus(f, reference)
    return np.linalg.norm(np.maximum(f - reference[:, None], 0), axis=2).min(axis=1).mean()
