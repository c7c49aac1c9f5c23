"""Smooth functions that are written with maxima or branches, replaced by what they mean."""

import jax
import jax.numpy as jnp

from jaxmoo.model.structure.algebra import Editor, Polynomial, edit, expand
from jaxmoo.model.structure.graph import JAX_SOURCE, Graph, Node

# These subtract the largest entry before they exponentiate, and any other shift would do as well.
_SHIFTING = ("logsumexp", "_softmax", "_softmax_deprecated", "log_softmax")


def without_false_kinks(graph: Graph) -> Graph:
    """Return a graph with the same values, in which shifts and Huber losses are single nodes."""
    return edit(graph, lambda _: _rule)


def comparison(graph: Graph, select: Node) -> tuple[int, int] | None:
    """Return ``(a, b)`` if a select takes its second case where ``a > b``, ties aside."""
    test = graph.producers.get(select.inputs[0])
    if test is None or test.name not in ("gt", "ge", "lt", "le"):
        return None
    if graph.dtypes[test.inputs[0]] != graph.dtypes[select.output]:
        return None
    a, b = test.inputs
    return (a, b) if test.name in ("gt", "ge") else (b, a)


def _rule(editor: Editor, node: Node) -> int | None:
    if node.name == "stop_gradient" and node.is_made_by(_SHIFTING, JAX_SOURCE):
        return editor.emit("shift", *node.inputs, function=node.function)
    if "abs" in editor.old.names:
        if node.name == "select_n":
            return _huber_by_branches(editor, node)
        if node.name in ("add", "sub") and "min" in editor.old.names:
            return _huber_by_minimum(editor, node)
    return None


def _made_by(graph: Graph, array: int, name: str) -> Node | None:
    node = graph.producers.get(array)
    return node if node is not None and node.name == name else None


def _huber_by_branches(editor: Editor, node: Node) -> int | None:
    """``where(abs(r) <= delta, r**2 / 2, delta * (abs(r) - delta / 2))``."""
    graph, sides = editor.old, comparison(editor.old, node)
    if sides is None:
        return None
    _, if_less, if_greater = node.inputs
    readings = (*sides, (if_less, if_greater)), (*sides[::-1], (if_greater, if_less))
    for size, delta, cases in readings:
        if absolute := _made_by(graph, size, "abs"):
            inner, outer = (expand(graph, case, (*absolute.inputs, delta)) for case in cases)
            return _as_huber(editor, absolute, delta, inner, outer)
    return None


def _huber_by_minimum(editor: Editor, node: Node) -> int | None:
    """``q**2 / 2 + delta * (abs(r) - q)`` with ``q = minimum(abs(r), delta)``, as in Optax."""
    graph = editor.old
    for capped in sorted(expand(graph, node.output).arrays):
        minimum = _made_by(graph, capped, "min")
        for size, delta in (minimum.inputs, minimum.inputs[::-1]) if minimum else ():
            powers = expand(graph, node.output, [delta]).by_power(capped)
            absolute = _made_by(graph, size, "abs")
            if absolute and 2 in powers and powers.keys() <= {0, 1, 2}:
                a, b, c = (powers.get(power, Polynomial({})) for power in (2, 1, 0))
                ends = Polynomial.of(size), expand(graph, delta, [delta])
                return _as_huber(editor, absolute, delta, *(a * q * q + b * q + c for q in ends))
    return None


def _as_huber(
    editor: Editor, absolute: Node, delta: int, inner: Polynomial, outer: Polynomial
) -> int | None:
    """Check that ``outer`` continues the parabola ``inner`` along its tangent at ``delta``."""
    (residual,), dtype = absolute.inputs, editor.old.dtypes[absolute.output]
    size, limit = Polynomial.of(absolute.output), expand(editor.old, delta, [delta])
    root = residual if residual in inner.arrays else absolute.output
    weight = inner.by_power(root).get(2)
    if weight is None:
        return None
    rest = inner - weight * Polynomial.of(root) * Polynomial.of(root)
    if not outer.equals(rest + weight * limit * (size + size - limit), dtype):
        return None
    loss = editor.emit("huber", residual, delta, function=_huber)
    return editor.polynomial(rest + weight * Polynomial.of(loss), dtype)


def _huber(residual: jax.Array, delta: jax.Array) -> jax.Array:
    size = jnp.abs(residual)
    return jnp.where(size <= delta, residual**2, delta * (2 * size - delta))
