"""The finish's compiled programs: values, Jacobians and Hessians of the lifted problem.

A *point* here is the space's values followed by the extra variables of the lifting, each divided by
its scale. Derivatives are taken along the entries of a point that ``columns`` lists.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.model.functions.tracing import count_operations
from jaxmoo.model.problem import Problem
from jaxmoo.model.spaces.base import Array
from jaxmoo.model.structure.lifting import Lifting
from jaxmoo_kernels.chunking import vmap_in_chunks
from jaxmoo_kernels.entries import put, take

# The step of a central difference of gradients, in a variable's range. It is this long to reach
# over the ripples that an adaptive solver's choice of steps leaves in a gradient.
DIFFERENCE_STEP = 2e-3

Indices = tuple[int, ...]


class Mode(enum.Enum):
    """How a first derivative is taken."""

    FORWARD = enum.auto()
    REVERSE = enum.auto()


class Chart(NamedTuple):
    """How a point becomes the space's values and the extra variables."""

    scale: np.ndarray
    log_bounds: np.ndarray | None  # (2, n), NaN where a variable is linear; None if all are


class Evaluation(NamedTuple):
    """What ``linearize`` tells of each point."""

    values: Array  # of the space's variables
    exact: Array  # objectives, inequalities and equalities as the user wrote them
    exact_extras: Array  # the maxima that the extra variables stand for, unscaled
    lifted: Array  # objectives, inequalities, equalities and pieces
    jacobian: Array  # of the chosen rows of ``lifted``


class Ranking(NamedTuple):
    """Rows in the order of their slack, with the objectives and equalities before all others."""

    sizes: np.ndarray  # the unit of each row's slack
    is_inequality: np.ndarray
    first: np.int32  # the rank of the first row that is wanted


class Curvature(NamedTuple):
    """How second derivatives are taken: from the gradient in this mode, exactly or not."""

    mode: Mode
    by_differences: bool


def _unscale(problem: Problem, chart: Chart, point: jax.Array) -> tuple[jax.Array, jax.Array]:
    values, extras = jnp.split(point * chart.scale, [problem.space.size])
    if chart.log_bounds is not None:
        lower, upper = chart.log_bounds
        is_log = ~jnp.isnan(lower)
        powers = jnp.exp(jnp.where(is_log, values, 0))
        # Rounding may cross a bound. Moving back by a constant keeps the whole derivative.
        powers += jax.lax.stop_gradient(jnp.fmin(jnp.fmax(powers, lower), upper) - powers)
        values = jnp.where(is_log, powers, values)
    return values, extras


def _outputs(problem: Problem, lifting: Lifting, chart: Chart, point: jax.Array) -> jax.Array:
    values, extras = _unscale(problem, chart, point)
    extra_scale = jnp.asarray(chart.scale[problem.space.size :])
    return lifting.outputs(problem, values, extras, extra_scale)


def _near(
    problem: Problem, lifting: Lifting, chart: Chart, point: jax.Array, columns: Indices
) -> Callable[[jax.Array], jax.Array]:
    """Return the lifted outputs as a function of the entries of ``point`` in ``columns``."""

    def outputs(entries: jax.Array) -> jax.Array:
        return _outputs(problem, lifting, chart, put(point, columns, entries))

    return outputs


def count_tangent_operations(
    problem: Problem, lifting: Lifting, chart: Chart, point: np.ndarray
) -> float:
    """Count the operations for one more directional derivative at a point, by tracing alone."""
    counts = []

    def trace(point: jax.Array) -> None:
        _, push = jax.linearize(partial(_outputs, problem, lifting, chart), point)
        counts.append(count_operations(jax.make_jaxpr(push)(point).jaxpr))

    jax.eval_shape(trace, point)
    return counts[0]


@partial(program, static_argnames=("rows", "columns", "lifting", "mode"))
def linearize(
    problem: Problem,
    chart: Chart,
    rows: Indices,
    columns: Indices,
    points: jax.Array,
    *,
    lifting: Lifting,
    mode: Mode,
) -> Evaluation:
    """Evaluate each point, with the Jacobian of the given rows."""

    def one(point: jax.Array) -> Evaluation:
        outputs = _near(problem, lifting, chart, point, columns)

        def chosen(entries: jax.Array) -> tuple[jax.Array, jax.Array]:
            lifted = outputs(entries)
            return take(lifted, rows), lifted

        if len(rows):
            differentiate = jax.jacfwd if mode is Mode.FORWARD else jax.jacrev
            jacobian, lifted = differentiate(chosen, has_aux=True)(take(point, columns))
        else:
            jacobian, lifted = jnp.zeros((0, len(columns))), outputs(take(point, columns))
        return _evaluation(problem, lifting, chart, point, lifted, jacobian)

    return map_rows(one)(points)


@partial(program, static_argnames=("rows", "columns", "lifting", "n_rows"))
def linearize_tightest(
    problem: Problem,
    chart: Chart,
    rows: Indices,
    columns: Indices,
    ranking: Ranking,
    points: jax.Array,
    *,
    lifting: Lifting,
    n_rows: int,
) -> tuple[Evaluation, jax.Array]:
    """Like ``linearize``, for ``n_rows`` of the given rows at each point; also return which."""

    def one(point: jax.Array) -> tuple[Evaluation, jax.Array]:
        outputs = _near(problem, lifting, chart, point, columns)
        lifted, pullback = jax.vjp(outputs, take(point, columns))
        slack = jnp.where(ranking.is_inequality, -take(lifted, rows) / ranking.sizes, -jnp.inf)
        chosen = jax.lax.dynamic_slice_in_dim(jnp.argsort(slack), ranking.first, n_rows)
        cotangents = jax.nn.one_hot(jnp.array(rows)[chosen], len(lifted), dtype=float)
        (jacobian,) = jax.vmap(pullback)(cotangents)
        return _evaluation(problem, lifting, chart, point, lifted, jacobian), chosen

    return map_rows(one)(points)


def _evaluation(
    problem: Problem,
    lifting: Lifting,
    chart: Chart,
    point: jax.Array,
    lifted: jax.Array,
    jacobian: jax.Array,
) -> Evaluation:
    values, extras = _unscale(problem, chart, point)
    exact, extras = lifting.exact(problem, values) if lifting.n_extra else (lifted, extras)
    return Evaluation(values, exact, extras, lifted, jacobian)


@partial(program, static_argnames=("lifting", "mode"))
def jacobian_products(
    problem: Problem,
    chart: Chart,
    point: jax.Array,
    vectors: jax.Array,
    *,
    lifting: Lifting,
    mode: Mode,
) -> jax.Array:
    """Return ``J @ vector`` in forward mode, and ``vector @ J`` in reverse, for each vector."""
    outputs = partial(_outputs, problem, lifting, chart)

    def one(vector: jax.Array) -> jax.Array:
        if mode is Mode.FORWARD:
            return jax.jvp(outputs, (point,), (vector,))[1]
        return jax.vjp(outputs, point)[1](vector)[0]

    return map_rows(one)(vectors)


@partial(program, static_argnames=("rows", "columns", "lifting", "curvature"))
def hessian_products(
    problem: Problem,
    chart: Chart,
    rows: Indices,
    columns: Indices,
    points: jax.Array,
    multipliers: jax.Array,
    vectors: jax.Array | None,
    *,
    lifting: Lifting,
    curvature: Curvature,
) -> jax.Array:
    """Multiply the Hessian of ``multipliers @ outputs[rows]`` at each point by its vector.

    Without ``vectors``, return the whole Hessians.
    """

    def one(point: jax.Array, multipliers: jax.Array, vector: jax.Array | None) -> jax.Array:
        outputs, entries = _near(problem, lifting, chart, point, columns), take(point, columns)
        differentiate = jax.jacfwd if curvature.mode is Mode.FORWARD else jax.grad
        gradient = differentiate(lambda entries: multipliers @ take(outputs(entries), rows))

        def product(vector: jax.Array) -> jax.Array:
            if not curvature.by_differences:
                return jax.jvp(gradient, (entries,), (vector,))[1]
            step = DIFFERENCE_STEP / jnp.maximum(jnp.abs(vector).max(), jnp.finfo(float).tiny)
            ahead, behind = jax.vmap(gradient)(entries + jnp.array([[step], [-step]]) * vector)
            return (ahead - behind) / (2 * step)

        if vector is None:
            hessian = vmap_in_chunks(product)(jnp.eye(len(columns)))
            return (hessian + hessian.T) / 2 if curvature.by_differences else hessian
        return product(vector)

    return map_rows(one)(points, multipliers, vectors)
