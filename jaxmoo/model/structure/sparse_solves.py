"""Cheap derivatives of a linear solve whose matrix is assembled from few numbers.

A stiffness or a conductance matrix is written as a dense array, but is sparse, and affine in a few
*sources*, such as the stiffnesses of the bars. JAX differentiates ``solve(matrix, b)`` through the
product ``matrix @ u``, and so assembles a whole matrix for every direction. Here that product is
replaced by its non-zero terms. The factorization, and so the value, stay the user's own.
"""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from scipy import sparse

from jaxmoo.model.structure import forms
from jaxmoo.model.structure.affine import affine_map
from jaxmoo.model.structure.graph import Graph, Node
from jaxmoo_kernels.bilinear import SparseTensor, contract

_FEWEST_UNKNOWNS = 16  # under which a dense matrix costs next to nothing
# As shares of the matrix's entries: the most that a source may have, and the most terms.
_LARGEST_SOURCE, _MOST_TERMS = 0.4, 1.0
_MAY_BE_AFFINE = forms.RULES.keys() - {"stop_gradient"}  # whose derivative is not its slope
# How JAX multiplies a matrix by one vector and by rows of vectors, given the rank of those.
_PRODUCTS = {1: ["dot_general"], 2: ["dot_general", "transpose"]}


def with_sparse_solves(graph: Graph) -> Graph | None:
    """Return a graph with the same arrays and cheaper derivatives, or None if there is none."""
    if "custom_linear_solve" not in graph.names:
        return None
    varying = set(graph.inputs)
    for node in graph.nodes:
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
    # Objectives and constraints often solve the same system, which is then solved only once.
    solutions: dict[tuple[int, int], int] = {}
    nodes = []
    for node in graph.nodes:
        system = (node.inputs[0], node.inputs[-1]) if _is_dense_solve(graph, node) else None
        if system in solutions:
            nodes.append(node._replace(function=jnp.asarray, inputs=(solutions[system],)))
        elif system is not None and (rewritten := _by_terms(graph, node, varying)):
            solutions[system] = node.output
            nodes.append(rewritten)
        else:
            nodes.append(node)
    return dataclasses.replace(graph, nodes=nodes) if solutions else None


def _by_terms(graph: Graph, node: Node, varying: set[int]) -> Node | None:
    """Return a solve that takes the sources of its matrix before its other operands."""
    matrix = node.inputs[0]
    assembly = _assembly(graph, matrix, varying) if matrix in varying else None
    if assembly is None:
        return None
    is_affine, slopes, offset = affine_map(assembly)
    entries = sparse.hstack([slopes, sparse.csr_array(offset[:, None])], format="csr").tocoo()
    if not is_affine.all() or entries.nnz > _MOST_TERMS * graph.size(matrix):
        return None
    rows, columns = np.unravel_index(entries.row, graph.shapes[matrix])
    # Each term adds ``factor * [*sources, 1][source]`` to the matrix's entry at ``(row, column)``.
    n_unknowns = graph.shapes[matrix][0]
    terms = SparseTensor(
        shape=(n_unknowns, entries.shape[1], n_unknowns),
        indices=(rows, entries.col, columns),
        factors=entries.data.astype(graph.dtypes[matrix]),
    )
    lengths = node.parameters["const_lengths"]
    others = node.inputs[lengths.matvec + lengths.vecmat :]
    solve = partial(_solve, node, terms, len(assembly.inputs))
    return node._replace(function=solve, inputs=(*assembly.inputs, *others))


def _is_dense_solve(graph: Graph, node: Node) -> bool:
    """Tell whether a node solves ``matrix @ u = b``, with the matrix as its first operand."""
    if node.name != "custom_linear_solve" or len(node.outputs) > 1:
        return False
    lengths, programs = node.parameters["const_lengths"], node.parameters["jaxprs"]
    product = getattr(programs.matvec, "jaxpr", programs.matvec)
    matrix, rank = node.inputs[0], len(graph.shapes[node.output])
    if [equation.primitive.name for equation in product.eqns] != _PRODUCTS.get(rank):
        return False
    first, last = product.eqns[0], product.eqns[-1]
    return (
        lengths.matvec == 1
        and programs.transpose_solve is not None
        and first.params["dimension_numbers"] == (((1,), (rank - 1,)), ((), ()))
        and list(first.invars) == list(product.invars)
        and list(last.outvars) == list(product.outvars)
        and len(graph.shapes[matrix]) == 2
        and graph.shapes[matrix][0] >= _FEWEST_UNKNOWNS
        and graph.dtypes[matrix] == graph.dtypes[node.output]
        and graph.dtypes[matrix].kind == "f"
    )


def _assembly(graph: Graph, matrix: int, varying: set[int]) -> Graph | None:
    """Return the part of a graph that makes the matrix from small arrays, if it may be affine."""
    sources, large, waiting = [], set(), {matrix}
    while waiting:
        array = max(waiting)
        waiting.remove(array)
        producer = graph.producers.get(array)
        if graph.dtypes[array] != graph.dtypes[matrix]:
            return None
        if graph.size(array) <= _LARGEST_SOURCE * graph.size(matrix):
            sources.append(array)
        elif producer is None or producer.name not in _MAY_BE_AFFINE:
            return None
        else:
            large.add(array)
            waiting |= varying.intersection(producer.inputs) - large - set(sources)
    skipped = varying - large
    nodes = [node for node in graph.nodes if not skipped.issuperset(node.outputs)]
    assembly = dataclasses.replace(graph, nodes=nodes, inputs=tuple(sources), outputs=(matrix,))
    assembly.drop_unused()
    return assembly


def _solve(node: Node, terms: SparseTensor, n_sources: int, *operands: jax.Array) -> jax.Array:
    lengths, programs = node.parameters["const_lengths"], node.parameters["jaxprs"]
    sources, (*factorizations, right) = operands[:n_sources], operands[n_sources:]
    numbers = jnp.concatenate([*map(jnp.ravel, sources), jnp.ones(1, terms.factors.dtype)])
    product = partial(contract, terms, numbers)

    def solve(_: object, b: jax.Array) -> jax.Array:
        return core.jaxpr_as_fun(programs.solve)(*factorizations[: lengths.solve], b)[0]

    def solve_transposed(_: object, b: jax.Array) -> jax.Array:
        return core.jaxpr_as_fun(programs.transpose_solve)(*factorizations[lengths.solve :], b)[0]

    return jax.lax.custom_linear_solve(product, jnp.asarray(right), solve, solve_transposed)
