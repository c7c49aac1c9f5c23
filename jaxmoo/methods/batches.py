"""Evaluating any number of points with one compiled program, for methods that run on the host."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.front.archive import Points
from jaxmoo.methods.base import Search, Task, start_search
from jaxmoo.methods.compiled import map_rows, program
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.chunks import in_chunks, traced_constraints, with_traced_constraints
from jaxmoo.model.problem import Outputs, Problem
from jaxmoo_kernels.projection import restore

_OPERATIONS = 2e6  # in a chunk: the most that padding can waste
_LARGEST_CHUNK = 1024  # rows
_REPAIR_CHUNK = 64  # a black box's batches are small
_SCALE_POINTS = 16  # random ones, from which the constraints take their scales
_MARGIN = 1e-5  # how far inside an inequality a repair aims, as a share of its scale


def evaluate(
    task: Task, u: np.ndarray, search: Search | None = None, *, inside: bool = False
) -> Points:
    """Evaluate rows of ``u``. Given a ``search``, they first move onto JAX's equalities.

    ``inside`` also moves them within JAX's inequalities. A black box sees each row exactly once;
    a JAX function's last chunk is padded with copies, so that a new count does not compile.
    """
    problem, n = task.problem, len(u)
    u = np.clip(u, 0, 1).astype(task.dtype)
    m, width = problem.n_objectives, problem.n_inequalities + problem.n_equalities
    if not n:
        return Points(u, np.empty((0, m), task.dtype), np.empty((0, width), task.dtype))
    if problem.is_black_box:  # which needs no compiled program
        u = problem.space.settle(u)
        u = u if search is None else repaired(task, u, search, inside=inside)
        y = np.hstack(evaluate_values(problem, problem.space.decode(u))).astype(task.dtype)
    else:
        units = {} if search is None else repair_units(task, search, inside)
        u, y = in_chunks(lambda rows: outputs(problem, rows, units), _chunk_size(problem), u)
    return Points(u, y[:, :m], y[:, m:])


def repaired(task: Task, u: np.ndarray, search: Search, *, inside: bool) -> np.ndarray:
    """Move settled rows as ``evaluate`` would, without evaluating their objectives."""
    problem, units = task.problem, repair_units(task, search, inside)
    if not units or not len(u):
        return u
    size = min(_chunk_size(problem), _REPAIR_CHUNK)
    u = in_chunks(lambda rows: _repaired(problem, rows, units), size, u.astype(task.dtype))
    return problem.space.settle(u)


def meets_traced_constraints(task: Task, u: np.ndarray, search: Search) -> np.ndarray:
    """Tell for each row whether it meets the constraints that JAX functions give."""
    if not len(u):
        return np.ones(0, bool)
    g, h = traced_constraints(task.problem, task.problem.space.decode(u))
    tolerance = search.tolerance[len(search.tolerance) - h.shape[1] :]
    return np.all(g <= 0, axis=1) & np.all(np.abs(h) <= tolerance, axis=1)


def evaluate_values(problem: Problem, values: np.ndarray) -> Outputs:
    """Return rows of ``f``, ``g`` and ``h`` in float64, with maximized objectives negated.

    Unlike ``evaluate``, this takes one or more rows of values as they are, and needs no task.
    """
    values = np.asarray(values, float)
    if problem.is_black_box:
        own = problem.black_box.run(problem.space, problem.data, values, problem.draws())
        return with_traced_constraints(problem, values, own)
    found = in_chunks(partial(_outputs_at, problem), _chunk_size(problem), values)
    return cast(np.dtype(float), found)


def record(task: Task, search: Search, points: Points) -> Search:
    """Count newly evaluated points."""
    return search._replace(
        n_evaluations=search.n_evaluations + len(points.u),
        n_invalid=search.n_invalid + int(np.isinf(search.violation(task, points)).sum()),
    )


def n_scale_points(problem: Problem) -> int:
    """Return how many random points must give the constraints their scales."""
    return _SCALE_POINTS if problem.n_inequalities + problem.n_equalities else 0


def start_from_front(task: Task) -> tuple[Search, Points]:
    """Begin a search with the task's initial points alone, and return them as evaluated.

    On a front an active constraint is about zero, so a few random points give the scales.
    """
    problem, n = task.problem, len(task.initial)
    n_random = n_scale_points(problem)
    if task.max_evaluations is not None and task.max_evaluations < n + n_random:
        raise ValueError(
            f"max_evaluations is {task.max_evaluations:,}, but checking the given points takes "
            f"{n + n_random:,}; raise it, or give fewer points"
        )
    if not n_random:
        given = evaluate(task, task.initial)
        return start_search(task, given), given
    uniforms = task.random(0).random((n_random, problem.space.size))
    search = start_search(task, evaluate(task, problem.space.scatter(uniforms)))
    given = evaluate(task, task.initial, search, inside=True)
    search = search._replace(archive=given.take(slice(0)))
    return record(task, search, given).keep(task, given), given


def cast(dtype: np.dtype, tree: PyTree) -> PyTree:
    """Give every number of a program's arguments one type, so that no call compiles again."""
    return jax.tree.map(lambda a: np.asarray(a, dtype), tree)


@program
def outputs(problem: Problem, u: jax.Array, units: dict[str, jax.Array]) -> tuple[jax.Array, ...]:
    """Return each row, repaired for the roles in ``units``, and its objectives and constraints."""
    space = problem.space

    def one(u: jax.Array) -> tuple[jax.Array, jax.Array]:
        u = _repair(problem, units, space.settle(u))
        return u, jnp.concatenate(problem.evaluate_flat(space.decode(u)))

    return map_rows(one)(u)


@program
def _repaired(problem: Problem, u: jax.Array, units: dict[str, jax.Array]) -> jax.Array:
    return map_rows(partial(_repair, problem, units))(u)


def _repair(problem: Problem, units: dict[str, jax.Array], u: jax.Array) -> jax.Array:
    if not units:
        return u
    return restore(partial(_residual, problem, units), u, problem.space.levels == 0)


@program
def _outputs_at(problem: Problem, values: jax.Array) -> Outputs:
    return map_rows(problem.evaluate_flat)(values)


def _residual(problem: Problem, units: dict[str, jax.Array], u: jax.Array) -> jax.Array:
    found = problem.call_together(list(units), problem.space.decode(u))
    missed = {role: found[role] / unit for role, unit in units.items()}
    if "inequalities" in missed:
        missed["inequalities"] = jnp.maximum(missed["inequalities"] + 1, 0)
    return jnp.concatenate(list(missed.values()))


def repair_units(task: Task, search: Search, inside: bool) -> dict[str, np.ndarray]:
    """Return the tolerances of the constraints that can be followed; a black box's come first."""
    split = task.problem.n_inequalities
    wanted = {"equalities": search.tolerance[split:]}
    if inside:
        wanted["inequalities"] = _MARGIN * search.constraint_scale[:split]
    return {
        role: wanted[role][-len(traced.names) :].astype(task.dtype)
        for role, traced in task.problem.traced.items()
        if role in wanted and traced.names and traced.differentiable
    }


def _chunk_size(problem: Problem) -> int:
    return 2 ** int(np.log2(np.clip(_OPERATIONS / problem.cost, 1, _LARGEST_CHUNK)))
