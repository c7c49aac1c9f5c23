"""Following a graph back from its outputs, to learn how they respond to every array.

This is reverse-mode differentiation on facts. The *slope* of an entry covers the derivative, with
respect to that entry, of every weighted sum of the outputs whose weights lie in the given
intervals. A slope without flags is the same on the whole box. An array with no slope has no effect.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from jaxmoo.model.structure import curves, indexing, maxima, products
from jaxmoo.model.structure.facts import (
    VARIES,
    ZERO,
    Facts,
    add,
    add_at,
    all_flags,
    choose,
    either,
    exact,
    flag_if,
    has,
    multiply,
    negate,
    running_total,
    signed,
    total,
    uniform,
)
from jaxmoo.model.structure.forward import (
    Reading,
    at_any_step,
    at_every_step,
    is_followed,
    settle,
)
from jaxmoo.model.structure.graph import Loop, Node
from jaxmoo.model.structure.rules import Known, sources

Terms = Iterator[tuple[int, Facts]]  # arrays, each with a term of its slope


@dataclass
class Slopes:
    """The slopes of a graph's arrays, and of those in its loops at any one step."""

    of: dict[int, Facts] = field(default_factory=dict)
    loops: dict[int, "Slopes"] = field(default_factory=dict)

    def inside(self, path: Sequence[int]) -> "Slopes":
        return self.loops.get(path[0], Slopes()).inside(path[1:]) if path else self

    def either(self, other: "Slopes") -> "Slopes":
        """Return slopes that cover both."""
        return Slopes(
            {a: either(self.of.get(a, ZERO), other.of.get(a, ZERO)) for a in self.of | other.of},
            {a: self.inside([a]).either(other.inside([a])) for a in self.loops | other.loops},
        )


def slopes(reading: Reading, weights: Sequence[Facts]) -> Slopes:
    """Return the slopes of the weighted outputs plus the pieces, with weights from 0 to 1."""
    graph, facts, _ = reading.known
    found = Slopes()

    def collect(array: int, term: Facts) -> None:
        varies = has(facts[array].flags, VARIES)
        if varies.any():
            term = term if varies.all() else choose(varies, term, ZERO)
            found.of[array] = add(found.of[array], term) if array in found.of else term

    for array, weight in zip(graph.outputs, weights, strict=True):
        collect(array, weight)
    for site in reading.plan.sites.values():
        for pieces in site.pieces:
            weight = signed(pieces.sign, uniform(pieces.positions.shape, 0, 1))
            collect(pieces.array, add_at(graph.shapes[pieces.array], pieces.positions, weight))
    for node in reversed(graph.nodes):
        if node.output in reading.plan.loops or not found.of.keys().isdisjoint(node.outputs):
            for array, term in _terms(reading, found, node):
                collect(array, term)
    return found


def _terms(reading: Reading, found: Slopes, node: Node) -> Terms:
    known = reading.known
    outputs = [_slope(known, found, array) for array in node.outputs]
    if node.output in reading.loops:
        return _scan(reading, found, node, outputs)
    if node.output in reading.contests:
        return _maximum(reading, node, outputs[0])
    if node.name in _RULES and is_followed(known.graph, node):
        return _RULES[node.name](known, node, *outputs)
    return _any_slope(known, node, *outputs)


def _slope(known: Known, found: Slopes, array: int) -> Facts:
    return found.of[array] if array in found.of else uniform(known.graph.shapes[array], 0, 0)


def _any_slope(known: Known, node: Node, *outputs: Facts) -> Terms:
    if not all(slope.is_zero.all() for slope in outputs):
        for array in node.inputs:
            yield array, uniform(known.graph.shapes[array], -np.inf, np.inf, VARIES)


def _reduced(known: Known, array: int, term: Facts) -> tuple[int, Facts]:
    """Sum a term over the axes along which its array was broadcast."""
    shape = known.graph.shapes[array]
    if shape == term.shape:
        return array, term
    lengths = shape or (1,) * len(term.shape)
    return array, total(term, [axis for axis, n in enumerate(lengths) if n == 1]).reshape(shape)


def _entrywise(derivatives: Callable[..., list[Facts]]) -> Callable[..., Terms]:
    """Make the rule of an entrywise operation from its partial derivatives."""

    def rule(known: Known, node: Node, slope: Facts) -> Terms:
        partials = derivatives(node, *known.operands(node))
        for array, derivative in zip(node.inputs, partials, strict=True):
            if known.varies(array):
                yield _reduced(known, array, multiply(slope, derivative))

    return rule


_ONE = exact(1.0)
_RISING = uniform((), 0, np.inf, VARIES)
_ANY = uniform((), -np.inf, np.inf, VARIES)


def _add(sign: int, known: Known, node: Node, slope: Facts) -> Terms:
    yield _reduced(known, node.inputs[0], slope)
    yield _reduced(known, node.inputs[1], signed(sign, slope))


def _quotient(_: Node, a: Facts, b: Facts) -> list[Facts]:
    by_divisor = multiply(a, curves.slope(curves.RECIPROCAL, b))
    return [curves.compose(curves.RECIPROCAL, b), by_divisor]


def _divide(known: Known, node: Node, slope: Facts) -> Terms:
    is_real = known.graph.dtypes[node.output].kind == "f"
    return (_entrywise(_quotient) if is_real else _any_slope)(known, node, slope)


def _power(node: Node, base: Facts, exponent: Facts | None = None) -> list[Facts]:
    exponent = exact(node.parameters["y"]) if exponent is None else exponent
    if exponent.is_exact:
        by_base = choose(exponent.low == 1, _ONE, curves.slope(curves.power(exponent.low), base))
        return [by_base, ZERO][: len(node.inputs)]
    if base.is_exact and (base.low > 0).all():
        return [ZERO, curves.slope(curves.exponential(base.low), exponent)]
    return [_ANY, _ANY]


def _curve(curve: curves.Curve | curves.Wave, _: Node, x: Facts) -> list[Facts]:
    return [curves.slope(curve, x)]


def _huber(_: Node, residual: Facts, delta: Facts) -> list[Facts]:
    if not delta.is_exact or np.any(delta.low < 0):
        return [_ANY, _ANY]
    return [curves.slope(curves.huber(delta.low), residual), ZERO]


def _hypotenuse(_: Node, *sides: Facts) -> list[Facts]:
    return [curves.slope(curves.SQUARE, side) for side in sides]


def _select(known: Known, node: Node, slope: Facts) -> Terms:
    which = known.facts[node.inputs[0]]
    yield _reduced(known, node.inputs[0], multiply(slope, _ANY))
    for number, array in enumerate(node.inputs[1:]):
        is_sure = (which.low == number) & (which.high == number)
        is_possible = (which.low <= number) & (which.high >= number)
        share = Facts(1.0 * is_sure, 1.0 * is_possible, flag_if(is_possible, which.flags))
        yield array, multiply(slope, share)


def _convert(known: Known, node: Node, slope: Facts) -> Terms:
    before, after = (known.graph.dtypes[array].kind for array in (*node.inputs, node.output))
    yield node.inputs[0], slope if after in ("f", before) else multiply(slope, _ANY)


def _sum(known: Known, node: Node, slope: Facts) -> Terms:
    axes, shape = tuple(node.parameters["axes"]), known.graph.shapes[node.inputs[0]]
    yield node.inputs[0], slope.moved(lambda part: np.expand_dims(part, axes)).broadcast(shape)


def _cumulative_sum(_: Known, node: Node, slope: Facts) -> Terms:
    axis, is_reversed = node.parameters["axis"], node.parameters["reverse"]
    yield node.inputs[0], running_total(slope, axis, not is_reversed)


def _dot(known: Known, node: Node, slope: Facts) -> Terms:
    layouts = products.layouts(known.graph, node)
    slope = slope.reshape((*layouts[0].sizes[:2], layouts[1].sizes[1]))
    for side, by_rows in enumerate((slope, slope.moved(products.swap))):
        if known.varies(node.inputs[side]):
            other = known.facts[node.inputs[1 - side]].moved(layouts[1 - side].arrange)
            term = products.contract(by_rows, other.moved(products.swap))
            yield node.inputs[side], term.moved(layouts[side].restore)


def _move(known: Known, node: Node, *outputs: Facts) -> Terms:
    found = sources(known, node)
    if found is None:
        yield from _loosely_indexed(known, node, outputs[0], indexing.index_slots(node))
        return
    start = 0
    for array in indexing.moved_arrays(node):
        shape, size = known.graph.shapes[array], known.graph.size(array)
        if known.varies(array):
            for origins, slope in zip(found, outputs, strict=True):
                own = np.flatnonzero((origins >= start) & (origins < start + size))
                yield array, add_at(shape, origins.take(own) - start, slope.take(own))
        start += size


def _loosely_indexed(known: Known, node: Node, slope: Facts, index_slots: Sequence[int]) -> Terms:
    """Where the indices are not known, any entry may reach any of the outputs, or none."""
    index_flags = all_flags([known.facts[node.inputs[slot]] for slot in index_slots])
    perhaps = multiply(slope, uniform((), 0, 1, index_flags))
    anywhere = total(perhaps, range(len(slope.shape)))
    stays_in_place = node.name not in ("gather", "dynamic_slice")
    for slot, array in enumerate(node.inputs):
        shape = known.graph.shapes[array]
        if slot in index_slots:
            yield array, multiply(anywhere, _ANY).broadcast(shape)
        else:
            yield array, perhaps if slot == 0 and stays_in_place else anywhere.broadcast(shape)


def _scatter_add(sign: int, known: Known, node: Node, slope: Facts) -> Terms:
    base, indices, updates = known.operands(node)
    if not indices.is_exact:
        for slot, (array, term) in enumerate(_loosely_indexed(known, node, slope, [1])):
            yield array, signed(sign, term) if slot == 2 else term
        return
    targets = indexing.scatter_targets(node.parameters, base.shape, indices.low, updates.shape)
    with_dropped = slope.moved(lambda part: np.append(part, part.dtype.type(0)))
    yield node.inputs[0], slope
    yield node.inputs[2], signed(sign, with_dropped.take(targets))


def _maximum(reading: Reading, node: Node, slope: Facts) -> Terms:
    graph = reading.known.graph
    contest = reading.contests[node.output]
    can_win = contest.can_win.copy()
    if node.output in reading.plan.sites:
        can_win[reading.plan.sites[node.output].entries] = False
    is_open = can_win & (contest.winner == maxima.UNDECIDED)[:, None]
    share = Facts(1.0 * (can_win & ~is_open), 1.0 * can_win, flag_if(is_open, VARIES))
    terms = multiply(slope.reshape((len(can_win), 1)), share)
    start = 0
    for array, sign, positions in maxima.branches(graph, node):
        columns = slice(start, start + positions.shape[1])
        start = columns.stop
        if reading.known.varies(array):
            own = Facts(*(part[:, columns] for part in terms))
            term = signed(sign * maxima.SIGNS[node.name], own)
            yield array, add_at(graph.shapes[array], positions, term)


def _scan(reading: Reading, found: Slopes, node: Node, outputs: list[Facts]) -> Terms:
    loop, body = Loop.of(node), reading.loops[node.output]
    rows = list(map(at_any_step, outputs[loop.n_carried :]))

    def of_inputs() -> tuple[list[Facts], list[Facts], list[Facts]]:
        inner = found.loops[node.output]
        return loop.split([_slope(body.known, inner, a) for a in body.known.graph.inputs])

    def step(carry: list[Facts]) -> list[Facts]:
        found.loops[node.output] = slopes(body, [*carry, *rows])
        return of_inputs()[1]

    settle(outputs[: loop.n_carried], step)
    constants, start, scanned = of_inputs()
    terms = [multiply(slope, exact(loop.length)) for slope in constants]
    terms += [*start, *(at_every_step(slope, loop.length) for slope in scanned)]
    yield from zip(node.inputs, terms, strict=True)


_RULES: dict[str, Callable[..., Terms]] = {
    **dict.fromkeys(indexing.MOVES, _move),
    **{name: _entrywise(partial(_curve, curve)) for name, curve in curves.CURVES.items()},
    **dict.fromkeys(
        ("lt", "le", "gt", "ge", "eq", "ne", "and", "or", "floor", "ceil", "round", "sign"),
        _entrywise(lambda _, *operands: [_ANY] * len(operands)),
    ),
    "select_n": _select,
    "scatter-add": partial(_scatter_add, 1),
    "scatter-sub": partial(_scatter_add, -1),
    "convert_element_type": _convert,
    "add": partial(_add, 1),
    "add_any": partial(_add, 1),
    "sub": partial(_add, -1),
    "neg": lambda _, node, slope: iter([(node.inputs[0], negate(slope))]),
    "mul": _entrywise(lambda _, a, b: [b, a]),
    "div": _divide,
    "pow": _entrywise(_power),
    "integer_pow": _entrywise(_power),
    "reduce_sum": _sum,
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "library:logaddexp": _entrywise(lambda *_: [_RISING, _RISING]),
    "library:hypot": _entrywise(_hypotenuse),
    "norm": _entrywise(lambda *_: [_RISING]),
    "huber": _entrywise(_huber),
    "threshold": lambda *_: iter([]),
}
del _RULES["stop_gradient"]  # an extra behind it would have a value but no derivative
