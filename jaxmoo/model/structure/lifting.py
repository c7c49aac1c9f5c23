"""Evaluating a problem in JAX with extra variables in place of its lifted maxima."""

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.problem import Problem
from jaxmoo.model.structure import maxima, norms
from jaxmoo.model.structure.graph import Graph, Loop, Node
from jaxmoo.model.structure.plan import Plan, Site
from jaxmoo_kernels.entries import put, take


class Lifting:
    """A problem's smooth form, in which each lifted maximum is an extra variable.

    Every extra is an upper bound: each of its pieces is ``argument - extra <= 0``. A minimum is a
    negated extra. No objective or inequality falls when an extra rises, and no equality changes.
    One kind of extra has no pieces of its own, and is free: the threshold of a conditional value at
    risk or of a sum of the largest entries, which is an argument of other extras' pieces. The piece
    of a 2-norm has the same sign, but is stated as ``norms.cone``.

    Liftings compare by value, so one can be a static argument of ``jax.jit``. It must be used in
    the precision in which it was read.
    """

    def __init__(self, identity: Hashable, graph: Graph, plan: Plan) -> None:
        self._graph, self._plan = graph, plan
        self._key = (identity, graph.changes, plan.key)
        self._hash = hash(self._key)
        self.n_extra, self.owner, self.n_pieces = plan.n_extra, plan.owner, len(plan.owner)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lifting) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash

    def __repr__(self) -> str:
        return f"Lifting({self.n_extra} extras, {self.n_pieces} pieces)"

    @cached_property
    def _quicker_graph(self) -> Graph | None:
        """The graph with its sparse linear solves made use of, if it has any."""
        from jaxmoo.model.structure.sparse_solves import with_sparse_solves  # which loads SciPy

        with jax.ensure_compile_time_eval():
            return with_sparse_solves(self._graph)

    @property
    def has_norms(self) -> bool:
        """Whether some extra stands for a 2-norm, which then never quite reaches zero."""
        return bool(self._plan.is_cone.any())

    @property
    def has_sparse_solves(self) -> bool:
        """Whether the derivatives of ``outputs`` are far cheaper than those of the problem."""
        return self._quicker_graph is not None

    def outputs(
        self, problem: Problem, values: jax.Array, extra: jax.Array, scale: jax.Array | None = None
    ) -> jax.Array:
        """Return ``concatenate([f, g, h, pieces])``, with maximized objectives negated.

        ``scale`` holds the range of each extra, by which the tips of cones are rounded off.
        """
        if not self.n_extra and not self.has_sparse_solves:
            return jnp.concatenate(tuple(problem.evaluate_flat(values)))
        extra = jnp.asarray(extra, float)
        rows, run = self._run(problem, values, extra)
        pieces = run.arguments - take(extra, self.owner)
        if len(cones := np.flatnonzero(self._plan.is_cone)):
            owners = self.owner[cones]
            own_scale = None if scale is None else take(scale, owners)
            as_cones = norms.cone(take(run.arguments, cones), take(extra, owners), own_scale)
            pieces = put(pieces, cones, as_cones)
        return jnp.concatenate([rows, pieces])

    def exact(self, problem: Problem, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return the original ``concatenate([f, g, h])``, and the extras' exact values."""
        if not self.n_extra:
            return jnp.concatenate(tuple(problem.evaluate_flat(values))), jnp.zeros(0)
        rows, run = self._run(problem, values, None)
        return rows, run.extra

    def _run(
        self, problem: Problem, values: jax.Array, extra: jax.Array | None
    ) -> tuple[jax.Array, "_Run"]:
        values = jnp.asarray(values, float)
        if values.dtype != self._graph.dtypes[self._graph.inputs[0]]:
            raise ValueError(
                f"this lifting was not read in {values.dtype}; call read_structure and the "
                "lifting under the same jax.enable_x64"
            )
        graph = self._quicker_graph or self._graph
        run = _evaluate(graph, self._plan, [values, *jax.tree.leaves(problem.data)], extra)
        f, g, h = run.outputs
        return jnp.concatenate([f * problem.signs, g, h]), run


class _Run(NamedTuple):
    outputs: list[jax.Array]
    extra: jax.Array
    arguments: jax.Array  # of the pieces


def _evaluate(
    graph: Graph, plan: Plan, inputs: Sequence[jax.Array], extra: jax.Array | None
) -> _Run:
    """Run a graph under a plan; without ``extra``, every maximum keeps its own value."""
    arrays = {**graph.constants, **dict(zip(graph.inputs, inputs, strict=True))}
    extras, loop_arguments = {}, []
    for node in graph.nodes:
        key, operands = node.output, [arrays[array] for array in node.inputs]
        own = None if extra is None or key not in plan.extras else extra[plan.extras[key]]
        if key in plan.loops:
            results, extras[key], stepwise = _scan(node, plan.loops[key], operands, own)
            loop_arguments.append(stepwise)
        else:
            results = node.run(*operands)
        if key in plan.pins:
            results = [_pinned(graph, node, arrays, plan.pins[key], results[0])]
        if key in plan.sites:
            sign, entries = maxima.SIGNS.get(node.name, 1), plan.sites[key].entries
            if own is None:
                extras[key] = sign * _take(results[0], entries).astype(float)
            else:
                extras[key] = own
                results = [_put(results[0], entries, sign * own)]
        arrays.update(zip(node.outputs, results, strict=True))
    bounded = [site for site in plan.sites.values() if site.pieces]
    arguments = [_arguments(site, arrays, graph.is_body) for site in bounded]
    return _Run(
        outputs=[arrays[array] for array in graph.outputs],
        extra=jnp.concatenate([jnp.zeros(0), *(extras[key] for key in plan.extras)]),
        arguments=jnp.concatenate([jnp.zeros(0), *arguments, *loop_arguments]),
    )


def _take(array: jax.Array, positions: np.ndarray) -> jax.Array:
    return take(jnp.ravel(array), positions)


def _put(array: jax.Array, entries: np.ndarray, values: jax.Array) -> jax.Array:
    values = values.astype(array.dtype)
    if len(entries) < array.size:
        values = put(array.ravel(), entries, values)
    return values.reshape(array.shape)


def _pinned(
    graph: Graph, node: Node, arrays: dict[int, jax.Array], winner: np.ndarray, result: jax.Array
) -> jax.Array:
    start = 0
    for array, sign, positions in maxima.branches(graph, node):
        entries = np.flatnonzero((winner >= start) & (winner < start + positions.shape[1]))
        if len(entries):
            values = _take(arrays[array], positions[entries, winner[entries] - start])
            result = _put(result, entries, sign * maxima.SIGNS[node.name] * values)
        start += positions.shape[1]
    return result


def _arguments(site: Site, arrays: dict[int, jax.Array], is_loop: bool) -> jax.Array:
    parts = [p.sign * _take(arrays[p.array], p.positions).astype(float) for p in site.pieces]
    arguments = jnp.concatenate(parts)
    if is_loop:
        # A running maximum starts from -inf. That piece repeats another, so as to stay finite.
        arguments = jnp.where(arguments == -np.inf, arguments[site.siblings], arguments)
    return arguments


def _scan(
    node: Node, plan: Plan, operands: list[jax.Array], extra: jax.Array | None
) -> tuple[list[jax.Array], jax.Array, jax.Array]:
    loop = Loop.of(node)
    constants, start, scanned = loop.split(operands)

    def step(carry: list[jax.Array], row: tuple) -> tuple[list[jax.Array], _Run]:
        own_rows, own_extra = row
        run = _evaluate(node.bodies[0], plan, [*constants, *carry, *own_rows], own_extra)
        return run.outputs[: loop.n_carried], run._replace(outputs=run.outputs[loop.n_carried :])

    by_step = None if extra is None else extra.reshape(loop.length, plan.n_extra)
    carry, stacked = jax.lax.scan(
        step, start, (scanned, by_step), loop.length, reverse=node.parameters["reverse"]
    )
    return [*carry, *stacked.outputs], stacked.extra.ravel(), stacked.arguments.ravel()
