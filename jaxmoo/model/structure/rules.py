"""The facts of each operation's result, from those of its operands."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jax import lax

from jaxmoo.model.structure import curves, indexing, products
from jaxmoo.model.structure.facts import (
    BEYOND_QUADRATIC,
    CURVED,
    KINKED,
    NOT_CONCAVE,
    NOT_CONVEX,
    REAL,
    VARIES,
    Facts,
    add,
    add_at,
    all_flags,
    any_along,
    between,
    choose,
    concatenate,
    either,
    exact,
    flag_if,
    has,
    mirrored,
    multiply,
    negate,
    or_zero,
    running_total,
    shapeless,
    signed,
    stepped,
    total,
    uniform,
    unknown,
)
from jaxmoo.model.structure.graph import Graph, Node


class Known(NamedTuple):
    """A graph, and the facts of the arrays that have been reached.

    An array with ``r`` in ``roots`` is not negative, and its power ``r`` is convex.
    """

    graph: Graph
    facts: dict[int, Facts]
    roots: dict[int, float]

    def varies(self, array: int) -> bool:
        return bool(self.facts[array].flags.any())

    def operands(self, node: Node) -> list[Facts]:
        return [self.facts[array] for array in node.inputs]

    def shape(self, node: Node) -> tuple[int, ...]:
        return self.graph.shapes[node.output]


# A rule gets the operands' facts after the node, and returns None where it can prove nothing.
Rule = Callable[..., Facts | list[Facts] | None]


def sources(known: Known, node: Node) -> list[np.ndarray] | None:
    """Return where a move takes each entry from, if its indices are known."""
    indices = [known.facts[node.inputs[slot]] for slot in indexing.index_slots(node)]
    if not all(index.is_exact for index in indices):
        return None
    return indexing.sources(known.graph, node, [index.low for index in indices])


def _fixed_move(_: Known, node: Node, *operands: Facts) -> list[Facts]:
    lows = indexing.move(node, *(operand.low for operand in operands))
    flags = indexing.move(node, *(operand.flags for operand in operands))
    if all(operand.is_exact for operand in operands):
        return list(map(Facts, lows, lows, flags))
    highs = indexing.move(node, *(operand.high.view() for operand in operands))
    return list(map(Facts, lows, highs, flags))


def _indexed_move(known: Known, node: Node, *operands: Facts) -> Facts:
    entries = [known.facts[array] for array in indexing.moved_arrays(node)]
    filler = node.parameters.get("fill_value")
    filling = exact(np.nan if filler is None else filler)
    found = sources(known, node)
    if found is not None:
        is_filled = (found[0] < 0).any()
        return concatenate([*entries, filling] if is_filled else entries).take(found[0])
    indices = [operands[slot] for slot in indexing.index_slots(node)]
    if node.name == "dynamic_slice":
        some_entry = _any_window(node, operands[0], indices)
    elif node.name == "gather":
        may_fill = node.parameters["mode"] == lax.GatherScatterMode.FILL_OR_DROP
        some_entry = any_along(concatenate([*entries, filling] if may_fill else entries), None)
    else:
        some_entry = either(entries[0], any_along(entries[1], None))
    return _chosen_by(all_flags(indices), some_entry).broadcast(known.shape(node))


def _any_window(node: Node, array: Facts, starts: list[Facts]) -> Facts:
    """Return what holds of a dynamic slice wherever it is along the axes with unknown starts."""
    loose = tuple(axis for axis, start in enumerate(starts) if not start.is_exact)
    lengths = zip(array.shape, node.parameters["slice_sizes"], strict=True)
    loose = tuple(axis for axis, (n, size) in enumerate(lengths) if axis in loose and size < n)
    merged = any_along(array, loose).moved(lambda part: np.expand_dims(part, loose))
    firsts = [start.low if start.is_exact else np.zeros(()) for start in starts]
    spread = merged.broadcast(array.shape)
    return spread.moved(lambda part: indexing.move(node, part, *firsts)[0])


def _chosen_by(index_flags: np.ndarray | np.uint8, chosen: Facts) -> Facts:
    return chosen.flagged(shapeless(index_flags))


def _select(known: Known, node: Node, which: Facts, *cases: Facts) -> Facts:
    if len(cases) != 2:
        if which.is_exact:
            return _indexed_move(known, node, which, *cases)
        return _chosen_by(which.flags, reduce(either, cases))
    decided = choose(which.low > 0, cases[1], cases[0])
    if which.is_exact:
        return decided
    return choose(which.low == which.high, decided, _chosen_by(which.flags, either(*cases)))


def _scatter_add(
    sign: int, _: Known, node: Node, base: Facts, indices: Facts, updates: Facts
) -> Facts:
    updates = signed(sign, updates)
    if indices.is_exact:
        targets = indexing.scatter_targets(node.parameters, base.shape, indices.low, updates.shape)
        return add(base, add_at(base.shape, targets, updates))
    some = or_zero(updates)
    return _chosen_by(all_flags([indices]), add(base, total(some, range(some.low.ndim))))


def _multiply(_: Known, node: Node, a: Facts, b: Facts) -> Facts:
    if node.inputs[0] == node.inputs[1]:
        return curves.compose(curves.SQUARE, a)
    return multiply(a, b)


def _divide(known: Known, node: Node, a: Facts, b: Facts) -> Facts | None:
    if known.graph.dtypes[node.output].kind != "f":
        return exact(np.trunc(a.low / b.low)) if a.is_exact and b.is_exact else None
    if a.is_exact and b.is_exact:
        return exact(a.low / b.low)
    return multiply(a, curves.compose(curves.RECIPROCAL, b))


def _power(known: Known, node: Node, base: Facts, exponent: Facts | None = None) -> Facts | None:
    exponent = exact(node.parameters["y"]) if exponent is None else exponent
    if exponent.is_exact:
        return curves.raise_to(base.broadcast(known.shape(node)), exponent.low)
    if base.is_exact and (base.low > 0).all():
        return curves.compose(curves.exponential(base.low), exponent.broadcast(known.shape(node)))
    if (base.low >= 0).all():
        return uniform(known.shape(node), 0, np.inf, shapeless(base.flags | exponent.flags))
    return None


def _dot(known: Known, node: Node, a: Facts, b: Facts) -> Facts:
    left, right = products.layouts(known.graph, node)
    product = products.contract(a.moved(left.arrange), b.moved(right.arrange))
    return product.reshape(known.shape(node))


def _iota(known: Known, node: Node) -> Facts:
    return exact(np.indices(known.shape(node))[node.parameters["dimension"]])


def _truth(is_sure: np.ndarray, is_possible: np.ndarray, flags: np.ndarray) -> Facts:
    is_open = is_sure != is_possible
    if not is_open.any():
        return exact(is_sure)
    return between(1.0 * is_sure, 1.0 * is_possible, flag_if(is_open, flags))


def _less(is_strict: bool, _: Known, __: Node, a: Facts, b: Facts) -> Facts:
    compare = np.less if is_strict else np.less_equal
    return _truth(compare(a.high, b.low), compare(a.low, b.high), stepped(a.flags | b.flags))


def _greater(is_strict: bool, known: Known, node: Node, a: Facts, b: Facts) -> Facts:
    return _less(is_strict, known, node, b, a)


def _equal(_: Known, node: Node, a: Facts, b: Facts) -> Facts:
    if node.inputs[0] == node.inputs[-1] and a is b:
        return _is_finite(_, node, a)  # a test for NaN
    is_sure = (a.low == b.high) & (a.high == b.low)
    return _truth(is_sure, (a.low <= b.high) & (b.low <= a.high), stepped(a.flags | b.flags))


def _not(a: Facts) -> Facts:
    return exact(1 - a.low) if a.is_exact else Facts(1 - a.high, 1 - a.low, a.flags)


def _is_finite(_: Known, __: Node, a: Facts) -> Facts:
    """A guard against NaN or infinity is no kink: it acts where there is no value."""
    is_sure = np.isfinite(a.low) & np.isfinite(a.high) & (a.flags == 0)
    return _truth(is_sure, np.ones(a.shape, bool), shapeless(a.flags))


def _logic(combine: np.ufunc, known: Known, node: Node, *operands: Facts) -> Facts | None:
    if known.graph.dtypes[node.output].kind != "b":
        return None
    if "axes" in node.parameters:
        (a,), axes = operands, tuple(node.parameters["axes"])
        is_sure, is_possible = (combine.reduce(end > 0, axes) for end in (a.low, a.high))
        return _truth(is_sure, is_possible, np.bitwise_or.reduce(a.flags, axes))
    a, b = operands
    return _truth(combine(a.low, b.low), combine(a.high, b.high), a.flags | b.flags)


def _is_discrete_variable(known: Known, array: int) -> bool:
    """Tell whether an array holds the problem's discrete variables themselves."""
    moves = []
    while (node := known.graph.producers.get(array)) is not None:
        if node.name in ("slice", "reshape", "squeeze"):
            moves.append(node)
        elif node.name != "round":
            return False
        array = node.inputs[0]
    is_discrete = known.graph.is_discrete
    if is_discrete is None or array != known.graph.inputs[0]:
        return False
    for node in reversed(moves):
        (is_discrete,) = indexing.move(node, is_discrete)
    return bool(is_discrete.all())


def _staircase(
    function: Callable[[np.ndarray], np.ndarray], known: Known, node: Node, a: Facts
) -> Facts:
    """A function that never falls and is flat between its steps."""
    if a.is_exact:
        return exact(function(a.low))
    if function is not np.sign and _is_discrete_variable(known, node.inputs[0]):
        return a
    low, high = function(a.low), function(a.high)
    return between(low, high, flag_if(low != high, stepped(a.flags)))


def _round(known: Known, node: Node, a: Facts) -> Facts:
    def away_from_zero(x: np.ndarray) -> np.ndarray:
        return np.trunc(x + np.copysign(0.5, x))

    to_even = node.parameters["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN
    return _staircase(np.rint if to_even else away_from_zero, known, node, a)


def _convert(known: Known, node: Node, a: Facts) -> Facts:
    before, after = (known.graph.dtypes[array].kind for array in (*node.inputs, node.output))
    if after == "b":
        return _not(_equal(known, node, a, exact(0.0)))
    return _staircase(np.trunc, known, node, a) if before == "f" and after != "f" else a


def _remainder(_: Known, __: Node, a: Facts, b: Facts) -> Facts | None:
    return exact(np.fmod(a.low, b.low)) if a.is_exact and b.is_exact else None


def _rising_and_convex(low: np.ndarray, high: np.ndarray, flags: np.ndarray) -> Facts:
    added = flag_if(has(flags, VARIES), CURVED | BEYOND_QUADRATIC | NOT_CONCAVE)
    return between(low, high, flags | added)


def _log_add_exp(_: Known, __: Node, a: Facts, b: Facts) -> Facts:
    ends = np.logaddexp(a.low, b.low), np.logaddexp(a.high, b.high)
    return _rising_and_convex(*ends, a.flags | b.flags)


def _hypotenuse(_: Known, __: Node, a: Facts, b: Facts) -> Facts:
    squares = add(curves.compose(curves.SQUARE, a), curves.compose(curves.SQUARE, b))
    length = curves.compose(curves.CURVES["sqrt"], squares)
    is_norm = ~has(a.flags | b.flags, CURVED)
    return Facts(length.low, length.high, length.flags & ~flag_if(is_norm, NOT_CONVEX))


def _norm(known: Known, node: Node, root: Facts) -> Facts:
    """The root's own kink is left to a maximum with zero, which must not count as decided."""
    sides = known.operands(known.graph.producers[node.inputs[0]])
    is_smooth = ~has(reduce(np.bitwise_or, [side.flags for side in sides]), KINKED)
    return Facts(np.full(root.shape, -np.inf), root.high, root.flags & ~flag_if(is_smooth, KINKED))


def _huber(known: Known, node: Node, residual: Facts, delta: Facts) -> Facts:
    if not delta.is_exact or np.any(delta.low < 0):
        return unknown(known.shape(node), stepped(all_flags([residual, delta])))
    return curves.compose(curves.huber(delta.low), residual.broadcast(known.shape(node)))


def _shift(_: Known, __: Node, largest: Facts) -> Facts:
    """The shift in a softmax or a log-sum-exp cancels, so it may as well be zero."""
    return exact(np.zeros(largest.shape)) if largest.flags.any() else largest


def _linear_solve(known: Known, node: Node, *operands: Facts) -> Facts | None:
    """A solve with a constant matrix is linear, with signs that are not worked out."""
    *matrices, right_side = operands
    if len(node.outputs) > 1 or all_flags(matrices):
        return None
    return _any_linear_map(known, node, right_side)


def _convolution(known: Known, node: Node, a: Facts, b: Facts) -> Facts | None:
    if all_flags([a]) and all_flags([b]):
        return None
    return _any_linear_map(known, node, a, b)


def _any_linear_map(known: Known, node: Node, *operands: Facts) -> Facts:
    flags = np.asarray(all_flags(operands))
    return uniform(known.shape(node), -np.inf, np.inf, flags | mirrored(flags))


def _curve(curve: curves.Curve | curves.Wave, _: Known, __: Node, x: Facts) -> Facts:
    return curves.compose(curve, x)


RULES: dict[str, Rule] = {
    **dict.fromkeys(indexing.MOVES, _indexed_move),
    **dict.fromkeys(indexing.FIXED_MOVES, _fixed_move),
    **{name: partial(_curve, curve) for name, curve in curves.CURVES.items()},
    "select_n": _select,
    "scatter-add": partial(_scatter_add, 1),
    "scatter-sub": partial(_scatter_add, -1),
    "iota": _iota,
    "convert_element_type": _convert,
    "add": lambda _, __, a, b: add(a, b),
    "add_any": lambda _, __, a, b: add(a, b),
    "sub": lambda _, __, a, b: add(a, negate(b)),
    "neg": lambda _, __, a: negate(a),
    "mul": _multiply,
    "div": _divide,
    "rem": _remainder,
    "pow": _power,
    "integer_pow": _power,
    "reduce_sum": lambda _, node, a: total(a, node.parameters["axes"]),
    "cumsum": lambda _, node, a: running_total(
        a, node.parameters["axis"], node.parameters["reverse"]
    ),
    "dot_general": _dot,
    "custom_linear_solve": _linear_solve,
    "triangular_solve": _linear_solve,
    "conv_general_dilated": _convolution,
    "reduce_window_sum": _any_linear_map,
    "lt": partial(_less, True),
    "le": partial(_less, False),
    "gt": partial(_greater, True),
    "ge": partial(_greater, False),
    "eq": _equal,
    "ne": lambda known, node, a, b: _not(_equal(known, node, a, b)),
    "not": lambda known, node, a: _not(a) if known.graph.dtypes[node.output] == "bool" else None,
    "is_finite": _is_finite,
    "and": partial(_logic, np.logical_and),
    "or": partial(_logic, np.logical_or),
    "reduce_and": partial(_logic, np.logical_and),
    "reduce_or": partial(_logic, np.logical_or),
    "floor": partial(_staircase, np.floor),
    "ceil": partial(_staircase, np.ceil),
    "sign": partial(_staircase, np.sign),
    "round": _round,
    "library:logaddexp": _log_add_exp,
    "library:hypot": _hypotenuse,
    "library:xlogy": lambda _, __, a, b: multiply(a, curves.compose(curves.CURVES["log"], b)),
    "norm": _norm,
    "huber": _huber,
    "shift": _shift,
    "threshold": lambda *_: uniform((), -np.inf, np.inf, VARIES | REAL),
}

# Operations with steps or kinks, for when no rule applies.
_NOT_SMOOTH = (
    *("abs", "max", "min", "reduce_max", "reduce_min", "cummax", "cummin", "argmax", "argmin"),
    *("reduce_window_max", "reduce_window_min", "scatter-max", "scatter-min", "sort", "top_k"),
    *("approx_top_k", "floor", "ceil", "round", "sign", "rem", "cbrt", "reduce_precision"),
    *("lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to", "bitcast_convert_type"),
    *("eig", "eigh", "svd"),  # sorted values have kinks where they cross
)


def nothing_proved(known: Known, node: Node) -> list[Facts]:
    """Return the facts of an operation that no rule covers."""
    flags = np.asarray(all_flags(known.operands(node)))
    if node.name in _NOT_SMOOTH:
        flags = stepped(flags)
    if node.has_effects:  # it need not return the same twice
        flags = flags | VARIES
    return [unknown(known.graph.shapes[array], flags) for array in node.outputs]
