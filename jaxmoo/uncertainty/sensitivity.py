"""How a front moves with the problem's data, by the envelope theorem.

Hold all objectives but one at their values. The optimum of that one then changes with the data as
the Lagrangian does at fixed ``x``, so no problem is solved again.
"""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.front.points import read_points
from jaxmoo.front.result import Result
from jaxmoo.methods.batches import evaluate_values
from jaxmoo.methods.local.method import Continuation, obstacle
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.checks import objective_index, true_or_false, warn
from jaxmoo.model.problem import Problem, check_problem
from jaxmoo.model.scalarizations import EpsilonConstraint
from jaxmoo.run.solve import solve
from jaxmoo.uncertainty.sensitivity_kinks import lagrangian_slopes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATIONARY = 1e-3  # the residual beyond which a point's multipliers are not trusted
_SAME = 1e-3  # of an objective's size: a larger difference means another problem


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """The derivatives of a front with respect to the data.

    Attributes:
        data: Shaped like the problem's data after a leading axis for the points. Each entry is the
            derivative of the best ``objective`` with the other objectives held, in the user's
            units and signs.
        objective: That objective's name.
    """

    data: PyTree
    objective: str
    _inputs: PyTree
    _result: Result

    def __repr__(self) -> str:
        count = sum(leaf.size for leaf in jax.tree.leaves(self._inputs))
        return f"Sensitivity of {self.objective} to {count:,} inputs at {len(self._result)} points"

    def plot(self, *, relative: bool = True, ax: "Axes | None" = None) -> "Axes":
        """Draw along the front the effect of the inputs that matter most.

        ``relative`` shows the effect of raising each input by 1%, which makes inputs of different
        units comparable; otherwise the derivatives themselves are drawn.
        """
        from jaxmoo.uncertainty.sensitivity_plot import plot_effects

        labels, columns = [], []
        inputs = jax.tree.leaves_with_path(self._inputs)
        for (path, values), slopes in zip(inputs, jax.tree.leaves(self.data), strict=True):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "data"
            indices = (",".join(map(str, index)) for index in np.ndindex(values.shape))
            labels += [f"{name}[{index}]" if index else name for index in indices]
            step = 0.01 * np.abs(values) if true_or_false("relative", relative) else 1
            columns.append((slopes * step).reshape(len(slopes), -1))
        unit = "for 1% more of an input" if relative else "per unit of an input"
        return plot_effects(self._result, self.objective, np.hstack(columns), labels, unit, ax)


def sensitivity(problem: Problem, result: Result, objective: str | int) -> Sensitivity:
    """Return how each point of a front moves with ``problem.data``.

    ``.data`` holds, for each point, the derivative of the optimum of ``objective`` while the other
    objectives are held. It uses the result's multipliers; a point without them takes Newton steps
    first.

    A row is NaN where there is no such derivative, as at an end of the front where ``objective``
    has no weight. So is an entry of the data that serves as an index.

    Args:
        problem: A differentiable problem with ``data``.
        result: What ``solve`` returned for it.
        objective: The name or the index of the objective whose optimum is followed.

    >>> import jaxmoo as jm
    >>> problem = jm.Problem(lambda x, price: [price * x**2, 1 - x], jm.Real(0.5, 1), data=3.0)
    >>> result = jm.solve(problem, jm.Continuation(), n_points=3)
    >>> bool(np.isclose(sensitivity(problem, result, 0).data[1], result.x[1] ** 2))
    True
    """
    check_problem(problem)
    _check(problem, result)
    index = objective_index("objective", objective, problem.names)
    values, factors = _stationary_points(problem, result, index)
    problem = _with_float_data(problem)

    with jax.enable_x64(_can_use_float64(problem)):
        is_known = np.isfinite(factors).all(axis=1)
        factors = np.where(is_known[:, None], factors, 0)
        slopes, is_found = lagrangian_slopes(problem, values, factors)
    if not is_found.all():
        warn(
            f"{np.sum(~is_found)} of {len(result)} points lie on a kink whose sides could not be "
            "weighed, so their sensitivities are NaN"
        )
    is_known &= is_found

    def as_rows(leaf: np.ndarray, slope: np.ndarray | None) -> np.ndarray:
        rows = np.full((len(values), *leaf.shape), np.nan)
        if slope is not None:
            rows[is_known] = slope[is_known]
        return rows

    leaves, structure = jax.tree.flatten(problem.data)
    data = jax.tree.unflatten(structure, map(as_rows, leaves, slopes))
    inputs = [np.asarray(leaf) if _is_float(leaf) else np.zeros(leaf.shape) for leaf in leaves]
    return Sensitivity(data, problem.names[index], jax.tree.unflatten(structure, inputs), result)


def _check(problem: Problem, result: Result) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be what jaxmoo.solve returns, got {result!r:.200}")
    if not jax.tree.leaves(problem.data):
        raise ValueError("the problem has no data; give the inputs in question as data=...")
    names = (problem.names, problem.inequality_names + problem.equality_names)
    if (result.names, result.constraint_names) != names:
        raise ValueError(
            f"result is not a front of this problem: it has the objectives {result.names} and "
            f"{len(result.constraint_names)} constraints"
        )
    if not problem.is_readable:
        raise ValueError(f"sensitivity needs exact derivatives, but {obstacle(problem)}")
    with jax.enable_x64(_can_use_float64(problem)):
        f = evaluate_values(problem, read_points("result", problem.space, result)).f
    if np.any(np.abs(f * problem.signs - result.f) > _SAME * np.abs(result.f).max(axis=0)):
        raise ValueError(
            "result is not a front of this problem with this data: its objectives differ; solve "
            "the problem again"
        )


def _stationary_points(
    problem: Problem, result: Result, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each point's values and its Lagrangian's factors, which are NaN if it has none.

    A point that is not yet stationary takes Newton steps, with the other objectives held.
    """
    values = read_points("result", problem.space, result)
    factors, is_sure = _lagrangian_factors(problem, result, index)
    if is_sure.all():
        return values, factors
    cause = obstacle(problem) or problem.trace_in_float64()
    if not cause and not np.isfinite(problem.space.upper - problem.space.lower).all():
        cause = "a bound is infinite"
    if cause and not is_sure.any():
        raise ValueError(
            f"sensitivity needs the multipliers at each point, and this result by {result.method} "
            f"has none. Newton steps cannot find them, since {cause}"
        )
    if not cause:
        rows = np.flatnonzero(~is_sure)
        held = EpsilonConstraint(index, result.f[rows])
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # see below
            finished = solve(problem, Continuation(), scalarization=held, initial=result)
        rows = rows[finished.index]
        values[rows] = problem.space.flatten(finished.x)
        factors[rows], is_sure[rows] = _lagrangian_factors(problem, finished, index)
    if not is_sure.all():
        warn(
            f"{np.sum(~is_sure)} of {len(result)} points are not known to be stationary, so their "
            "sensitivities are NaN"
        )
    return values, np.where(is_sure[:, None], factors, np.nan)


def _lagrangian_factors(
    problem: Problem, result: Result, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors on the objectives and on the constraints, and which rows to trust."""
    if result.stationarity is None or result.trade_offs is None or result.shadow_prices is None:
        width = len(result.names) + len(result.constraint_names)
        return np.full((len(result), width), np.nan), np.zeros(len(result), bool)
    of_objectives = -result.trade_offs[:, index]
    of_objectives[:, index] = 1
    of_constraints = problem.signs[index] * result.shadow_prices[:, index]
    return np.hstack([of_objectives, of_constraints]), result.stationarity <= _STATIONARY


def _can_use_float64(problem: Problem) -> bool:
    return not problem.trace_in_float64()


def _is_float(leaf: np.ndarray | jax.Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _with_float_data(problem: Problem) -> Problem:
    """Turn whole numbers, such as a capacity of 40, into floats where the functions allow it."""
    leaves, structure = jax.tree.flatten(problem.data)
    for position, leaf in enumerate(leaves):
        if jnp.issubdtype(leaf.dtype, jnp.integer):
            trial = [*leaves[:position], np.asarray(leaf, float), *leaves[position + 1 :]]
            try:
                problem = problem.with_data(jax.tree.unflatten(structure, trial))
            except (IndexError, TypeError, ValueError):  # it is an index, or the length of a loop
                continue
            leaves[position] = trial[position]
    return problem
