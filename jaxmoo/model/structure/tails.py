"""Sums of the largest entries, and the conditional value at risk, restated with maxima.

By Rockafellar and Uryasev, the mean of the worst share ``tail`` of the losses ``y`` is the least
value, over a threshold ``t``, of ``t + E[max(y - t, 0)] / tail``. Where nothing gains from a larger
mean, ``t`` can be an extra variable.
"""

import os
from collections.abc import Callable
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxmoo.model.structure import indexing
from jaxmoo.model.structure.algebra import Editor, Polynomial
from jaxmoo.model.structure.graph import Graph, Node

_OWN_SOURCE = str(Path(__file__).parents[2]) + os.sep  # the package's folder


def restate(editor: Editor, node: Node) -> int | None:
    """Return the array that can stand for a node, if that is the sum or the mean of a tail."""
    if editor.old.shapes[node.output]:
        return None
    if node.name == "reduce_sum":
        return _sum_of_extremes(editor, node)
    if node.name == "div" and node.is_made_by(["conditional_value_at_risk"], _OWN_SOURCE):
        return _conditional_value_at_risk(editor, node)
    return None


def _sum_of_extremes(editor: Editor, node: Node) -> int | None:
    """``sort(y)[-k:].sum()``, ``sort(y)[:k].sum()`` or ``top_k(y, k)[0].sum()``, of a vector."""
    graph, (array,) = editor.old, node.inputs
    ranks = np.arange(graph.size(array))
    while (earlier := graph.producers.get(array)) and earlier.name in ("slice", "rev", "reshape"):
        ranks, array = indexing.sources(graph, earlier)[0].take(ranks), earlier.inputs[0]
    if earlier is None or earlier.name not in ("sort", "top_k") or array != earlier.output:
        return None
    entries, dtype = earlier.inputs[0], graph.dtypes[array]
    n, count = graph.size(entries), len(ranks)
    if len(graph.shapes[entries]) != 1 or not 0 < count < n:
        return None
    ranks = np.sort(ranks if earlier.name == "sort" else n - 1 - ranks)
    if ranks[-1] - ranks[0] != count - 1 or (ranks[0] > 0 and ranks[-1] < n - 1):
        return None
    sign = Polynomial.number(1.0 if ranks[0] > 0 else -1.0)
    losses = editor.polynomial(sign * Polynomial.of(entries), dtype)
    weight = editor.constant(1 / count, dtype)
    mean = _tail_mean(editor, losses, weight, losses, lambda y: jnp.sort(y)[n - count])
    return editor.polynomial(sign * Polynomial.number(count) * Polynomial.of(mean), dtype)


def _conditional_value_at_risk(editor: Editor, node: Node) -> int | None:
    """Find the parts of ``-sum((p * (-y > quantile) + ...) * y) / tail`` in ``jaxmoo.risk``."""
    names = ("neg", "reduce_sum", "mul", "add", "mul")
    beyond = _first_operands(editor.old, node.inputs[0], names)
    test = beyond and _first_operands(editor.old, beyond.inputs[1], ("convert_element_type", "gt"))
    if not beyond or not test:
        return None
    losses, quantile = test.inputs
    weights = editor.emit("div", beyond.inputs[0], node.inputs[1])
    return _tail_mean(editor, losses, weights, quantile, jnp.squeeze)


def _first_operands(graph: Graph, array: int, names: tuple[str, ...]) -> Node | None:
    """Return the last of a chain of nodes with these names, each the first operand of the next."""
    node = None
    for name in names:
        node = graph.producers.get(array)
        if node is None or node.name != name:
            return None
        array = node.inputs[0]
    return node


def _tail_mean(
    editor: Editor, losses: int, weights: int, given: int, find: Callable[[jax.Array], jax.Array]
) -> int:
    """Return ``t + sum(weights * max(losses - t, 0))``; the best ``t`` is ``find(given)``."""
    dtype = editor.new.dtypes[losses]
    threshold = editor.emit("threshold", given, function=find, shape=())
    excess = editor.polynomial(Polynomial.of(losses) - Polynomial.of(threshold), dtype)
    terms = editor.emit("mul", editor.emit("max", excess, editor.constant(0.0, dtype)), weights)
    mean_excess = editor.emit("reduce_sum", terms, function=jnp.sum, shape=(), axes=(0,))
    return editor.emit("add", threshold, mean_excess, is_tail_mean=True)
