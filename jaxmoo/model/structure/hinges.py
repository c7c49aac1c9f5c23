"""Kinks that cannot be lifted as they are written, restated with ``max(d, 0)``.

The restated graph has the same values. Its intervals may be wider, so it is only tried when the
graph as written keeps a kink.
"""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxmoo.model.structure import maxima, tails
from jaxmoo.model.structure.algebra import Editor, Polynomial, edit, expand
from jaxmoo.model.structure.facts import KINKED, has
from jaxmoo.model.structure.forward import Reading
from jaxmoo.model.structure.graph import Graph, Node
from jaxmoo.model.structure.idioms import comparison
from jaxmoo.model.structure.rules import Known


def with_maxima(reading: Reading) -> Graph:
    """Restate continuous branches, and the means of tails, with maxima."""
    return edit(reading.known.graph, lambda path: partial(_restate, reading.inside(path).known))


def with_shared_hinges(lifted: Reading) -> Graph:
    """Let kinks at the same place share one hinge, where one of them could not be lifted alone.

    Of ``buy * max(p, 0) - sell * max(-p, 0)`` only the sum is convex. With the one hinge
    ``h = max(p, 0)`` it is ``(buy - sell) * h + sell * p``.
    """
    shared = edit(lifted.known.graph, lambda path: _Sharing(lifted.inside(path)))
    if shared is lifted.known.graph:
        return shared
    return edit(shared, lambda path: _collect if path else lambda *_: None)


def _restate(known: Known, editor: Editor, node: Node) -> int | None:
    if not has(known.facts[node.output].flags, KINKED).any():
        return None
    if node.name == "select_n":
        guarded = _guarded_root(editor, node)
        return _branches(known, editor, node, None) if guarded is None else guarded
    if node.name == "mul":  # where(p > 0, buy, sell) * p
        for chosen, factor in (node.inputs, node.inputs[::-1]):
            select = editor.old.producers.get(chosen)
            if select is not None and select.name == "select_n":
                return _branches(known, editor, select, factor)
    return tails.restate(editor, node)


def _branches(known: Known, editor: Editor, select: Node, factor: int | None) -> int | None:
    """``where(d > 0, B + k * d, B)`` is ``B + k * max(d, 0)`` for a constant ``k``."""
    graph, sides = editor.old, comparison(editor.old, select)
    if sides is None:
        return None
    dtype = graph.dtypes[select.output]
    a, b, below, above = (expand(graph, array, sides) for array in (*sides, *select.inputs[1:]))
    if factor is not None:
        below, above = (case * expand(graph, factor, sides) for case in (below, above))
    difference, jump = a - b, above - below
    for array in sorted(difference.arrays):
        sign, slope = difference.by_power(array).get(1), jump.by_power(array).get(1)
        if sign is None or slope is None or not _is_finite_constant(known, slope):
            continue
        slope = slope * sign.reciprocal()
        if not jump.equals(slope * difference, dtype):
            continue
        if not slope.arrays and factor is None:
            return editor.emit("max" if slope.terms[()] > 0 else "min", *select.inputs[1:])
        hinge = _hinge(editor, editor.polynomial(difference, dtype))
        kink = editor.emit("mul", editor.polynomial(slope, dtype), hinge)
        return editor.emit("add", editor.polynomial(below, dtype), kink)
    return None


def _is_finite_constant(known: Known, polynomial: Polynomial) -> bool:
    for monomial in polynomial.terms:
        for array, exponent in monomial:
            low, high, flags = known.facts[array]
            has_zero = exponent < 0 and np.any((low <= 0) & (high >= 0))
            if flags.any() or has_zero or not np.isfinite([low, high]).all():
                return False
    return True


def _guarded_root(editor: Editor, node: Node) -> int | None:
    """``where(s == 0, 0, sqrt(where(s == 0, 1, s)))`` is ``sqrt(s)``."""
    graph = editor.old
    test, root = (graph.producers.get(array) for array in node.inputs[:2])
    if test is None or root is None or (test.name, root.name) != ("eq", "sqrt"):
        return None
    guard, (square, zero) = graph.producers.get(root.inputs[0]), test.inputs
    if guard is None or guard.name != "select_n" or guard.inputs[:2] != (test.output, square):
        return None
    if expand(graph, zero).terms or expand(graph, node.inputs[2]).terms:
        return None
    return editor.emit("sqrt", square)


def _hinge(editor: Editor, array: int, is_shared: bool = False) -> int:
    zero = editor.constant(0.0, editor.new.dtypes[array])
    return editor.emit("max", array, zero, is_shared=is_shared)


class _Kink(NamedTuple):
    """A node's value is ``base + height * max(argument, 0)``, up to the argument's scale."""

    place: Hashable  # equal for arguments that are multiples of one another
    scale: float
    argument: Polynomial
    base: Polynomial
    height: float


def _kink(graph: Graph, node: Node) -> _Kink | None:
    if node.name not in ("abs", "max", "min"):
        return None
    first = expand(graph, node.inputs[0])
    base = -first if node.name == "abs" else expand(graph, node.inputs[1])
    sign = maxima.SIGNS[node.name]
    argument = (first - base) * Polynomial.number(sign)
    if not argument.arrays:
        return None
    scale = argument.terms[max(argument.terms)]
    terms = tuple(sorted((monomial, factor / scale) for monomial, factor in argument.terms.items()))
    return _Kink((graph.shapes[node.output], terms), scale, argument, base, sign)


class _Sharing:
    """The rule that restates every kink of a family by the hinge of its first member."""

    def __init__(self, lifted: Reading) -> None:
        graph = lifted.known.graph
        families: dict[Hashable, dict[int, _Kink]] = {}
        for array in lifted.contests:
            if graph.dtypes[array].kind == "f" and (kink := _kink(graph, graph.producers[array])):
                families.setdefault(kink.place, {})[array] = kink
        self.kinks: dict[int, _Kink] = {}
        for family in families.values():
            is_left = (has(lifted.known.facts[array].flags, KINKED).any() for array in family)
            if len(family) > 1 and any(is_left):
                self.kinks |= family
        self.hinges: dict[Hashable, tuple[int, float]] = {}

    def __call__(self, editor: Editor, node: Node) -> int | None:
        if node.output not in self.kinks:
            return None
        kink, dtype = self.kinks[node.output], editor.old.dtypes[node.output]
        if kink.place not in self.hinges:
            argument = editor.polynomial(kink.argument, dtype)
            self.hinges[kink.place] = _hinge(editor, argument, is_shared=True), kink.scale
        hinge, scale = self.hinges[kink.place]
        positive_part = Polynomial.of(hinge) * Polynomial.number(abs(kink.scale / scale))
        if kink.scale * scale < 0:  # max(d, 0) = d + max(-d, 0)
            positive_part = positive_part + kink.argument
        return editor.polynomial(kink.base + Polynomial.number(kink.height) * positive_part, dtype)


def _collect(editor: Editor, node: Node) -> int | None:
    """Sum a shared hinge's coefficients first, so that a loop compares them step by step."""
    graph = editor.old
    if node.name not in ("add", "sub") or not graph.changes:
        return None
    polynomial, dtype = expand(graph, node.output), graph.dtypes[node.output]
    for array in sorted(polynomial.arrays):
        if array in graph.producers and graph.producers[array].parameters.get("is_shared"):
            powers = polynomial.by_power(array)
            if powers.keys() == {0, 1} and len(powers[1].terms) > 1:
                kink = editor.emit("mul", editor.polynomial(powers[1], dtype), array)
                return editor.emit("add", editor.polynomial(powers[0], dtype), kink)
    return None
