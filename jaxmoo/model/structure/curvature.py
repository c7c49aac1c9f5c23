"""Curvature that shows only in several operations together.

``x @ Q @ x``, ``w * x * x`` and ``x * log(x)`` are products of factors that vary together. A norm
is a concave function of a convex sum, and so is ``log(sum(exp(x)))``.
"""

from typing import NamedTuple

import numpy as np

from jaxmoo.model.structure import curves, indexing, products
from jaxmoo.model.structure.facts import (
    ANY_SHAPE,
    BEYOND_QUADRATIC,
    CURVED,
    KINKED,
    NOT_CONCAVE,
    NOT_CONVEX,
    TURNS,
    VARIES,
    ZERO,
    Facts,
    add,
    any_along,
    between,
    exact,
    flag_if,
    has,
    mirrored,
    multiply,
    negate,
    shapeless,
    signed,
    total,
    uniform,
)
from jaxmoo.model.structure.graph import Node
from jaxmoo.model.structure.rules import Known

_LOGARITHM = 0.0  # in ``Known.roots``: the logarithm is convex, as the limit of ever higher roots
_MOST_STEPS = 12  # how far back two factors are followed
_LARGEST_MATRIX = 3000  # beyond this side, a factorization takes a second
_ONE = exact(1.0)


def refine(known: Known, node: Node, result: Facts) -> Facts:
    """Return better facts of a node's result, and note whether a root of it is convex."""
    if node.name == "mul":
        result = _entrywise_product(known, node, result)
    elif node.name in ("dot_general", "reduce_sum"):
        result = _quadratic_form(known, node, result)
    elif node.name in ("sqrt", "pow"):
        result = _root(known, node, result)
    elif node.name in ("log", "log1p"):
        result = _logarithm(known, node, result)
    elif node.name == "div":
        result = _square_over_linear(known, node, result)
    elif node.name == "library:xlogy":
        result = _entropy(known, node.inputs[0], node.inputs[1], result)
    if node.inputs and _exponent(known, node) is not None:
        result = _power_of_hinge(known, node, result)
    root = _convex_root(known, node, result)
    if root is not None and not has(result.flags, NOT_CONVEX).any():
        known.roots[node.output] = root
    return result


def _with_curvature(result: Facts, proved: Facts) -> Facts:
    """Combine two true statements about the same entries."""
    low, high = np.maximum(result.low, proved.low), np.minimum(result.high, proved.high)
    doubted = (ANY_SHAPE | TURNS) & ~proved.flags
    turns = flag_if(result.flags != 0, proved.flags & TURNS)
    return Facts(low, np.maximum(low, high), (result.flags & ~doubted) | turns)


def _shaped(result: Facts, is_convex: np.ndarray | bool, sign: int = 1) -> Facts:
    """Say that ``sign`` times the result is convex at some entries."""
    cleared = flag_if(is_convex, NOT_CONVEX if sign > 0 else NOT_CONCAVE)
    return Facts(result.low, result.high, result.flags & ~cleared)


class _Line(NamedTuple):
    """Some entries equal ``slope * base.flat[positions] + offset``, with constant coefficients."""

    base: int
    positions: np.ndarray
    slope: Facts
    offset: Facts


def _varying_operand(known: Known, array: int) -> int | None:
    """Return the one operand that an array is an entrywise affine function of, or a move of."""
    node = known.graph.producers.get(array)
    if node is None:
        return None
    if node.name in indexing.FIXED_MOVES:
        return node.inputs[0] if len(node.inputs) == 1 else None
    if node.name not in ("add", "sub", "neg", "mul", "div"):
        return None
    varying = [operand for operand in node.inputs if known.varies(operand)]
    is_real = known.graph.dtypes[array].kind == "f"
    if len(varying) != 1 or (node.name == "div" and (varying[0] != node.inputs[0] or not is_real)):
        return None
    return varying[0]


def _ancestors(known: Known, array: int) -> list[int]:
    found = [array]
    while len(found) < _MOST_STEPS and (earlier := _varying_operand(known, found[-1])) is not None:
        found.append(earlier)
    return found


def _common_base(known: Known, a: int, b: int) -> int | None:
    of_b = _ancestors(known, b)
    return next((array for array in _ancestors(known, a) if array in of_b), None)


def _spread(known: Known, array: int, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(indexing.positions(known.graph.shapes[array]), shape)


def _line(known: Known, array: int, positions: np.ndarray, base: int) -> _Line:
    """Express entries of an array by one of its ancestors."""
    graph, slope, offset = known.graph, _ONE, ZERO
    while array != base:
        node, earlier = graph.producers[array], _varying_operand(known, array)
        assert earlier is not None
        if node.name in indexing.FIXED_MOVES:
            origins = indexing.sources(graph, node)[node.outputs.index(array)]
        else:
            origins = _spread(known, earlier, graph.shapes[array])
            is_first = node.inputs[0] == earlier
            other = node.inputs[-1] if is_first else node.inputs[0]
            constant = known.facts[other]
            if constant.shape:
                constant = constant.take(_spread(known, other, graph.shapes[array]).take(positions))
            if node.name in ("add", "sub"):
                sign = -1 if node.name == "sub" and is_first else 1
                offset = add(offset, multiply(slope, signed(sign, constant)))
            if node.name == "neg" or (node.name == "sub" and not is_first):
                slope = negate(slope)
            elif node.name == "mul":
                slope = multiply(slope, constant)
            elif node.name == "div":
                slope = multiply(slope, curves.compose(curves.RECIPROCAL, constant))
        array, positions = earlier, origins.take(positions)
    return _Line(base, positions, slope, offset)


def _lines(known: Known, a: int, b: int, shape: tuple[int, ...]) -> tuple[_Line, _Line] | None:
    """Express two arrays by the same entries of a third, if they can be."""
    base = _common_base(known, a, b)
    if base is None:
        return None
    first, second = (_line(known, array, _spread(known, array, shape), base) for array in (a, b))
    return (first, second) if np.array_equal(first.positions, second.positions) else None


def _entrywise_product(known: Known, node: Node, result: Facts) -> Facts:
    a, b = node.inputs
    if a == b or not (known.varies(a) and known.varies(b)):
        return result
    lines = _lines(known, a, b, result.shape)
    if lines is not None:
        first, second = lines
        x = known.facts[first.base].take(first.positions)
        square = multiply(curves.compose(curves.SQUARE, x), multiply(first.slope, second.slope))
        slope = add(multiply(first.slope, second.offset), multiply(second.slope, first.offset))
        rest = add(multiply(x, slope), multiply(first.offset, second.offset))
        return _with_curvature(result, add(square, rest))
    for factor, other in ((a, b), (b, a)):
        inner = _ancestors(known, other)[-1]
        logarithm = known.graph.producers.get(inner)
        is_entrywise = known.graph.shapes[inner] == result.shape
        if logarithm is not None and logarithm.name == "log" and is_entrywise:
            line = _line(known, other, _spread(known, other, result.shape), inner)
            if np.array_equal(line.positions, indexing.positions(result.shape)):
                return _entropy(known, factor, logarithm.inputs[0], result, line.slope)
    return result


def _entropy(known: Known, a: int, b: int, result: Facts, scale: Facts = _ONE) -> Facts:
    """``a * log(b)`` for ``a = s * x + c`` and ``b = t * x + d > 0``.

    Its second derivative is ``(s * t + t * (s * d - t * c) / b) / b``.
    """
    lines = _lines(known, a, b, result.shape)
    if lines is None:
        return result
    (base, positions, s, c), (_, _, t, d) = lines
    is_defined = known.facts[b].low >= 0
    is_affine = ~has(known.facts[base].flags.take(positions), CURVED)
    first = multiply(scale, multiply(s, t))
    second = multiply(multiply(scale, t), add(multiply(s, d), negate(multiply(t, c))))
    for sign in (1, -1):
        bends = (signed(sign, first).low >= 0) & (signed(sign, second).low >= 0)
        result = _shaped(result, is_defined & is_affine & bends, sign)
    return result


def _terms(known: Known, node: Node) -> list[tuple[int, np.ndarray]] | None:
    """Return both factors of a sum of products, each with positions shaped ``(sums, terms)``."""
    graph = known.graph
    if node.name == "reduce_sum":
        product = graph.producers.get(node.inputs[0])
        if product is None or product.name != "mul" or not all(map(known.varies, product.inputs)):
            return None
        shape, axes = graph.shapes[product.output], node.parameters["axes"]
        order = np.moveaxis(indexing.positions(shape), axes, range(-len(axes), 0))
        order = order.reshape(graph.size(node.output), -1)
        return [(array, _spread(known, array, shape).take(order)) for array in product.inputs]
    layouts = products.layouts(graph, node)
    if not all(map(known.varies, node.inputs)) or any(layout.sizes[1] != 1 for layout in layouts):
        return None
    return [
        (array, layout.arrange(indexing.positions(layout.shape))[:, 0])
        for array, layout in zip(node.inputs, layouts, strict=True)
    ]


def _quadratic_form(known: Known, node: Node, result: Facts) -> Facts:
    factors = _terms(known, node)
    if factors is None:
        proved = _gram_form(known, node)
    else:
        a, b = factors
        proved = _form(known, *a, *b) or _form(known, *b, *a)
    if proved is None:
        return result
    if (proved.low >= 0).all() and not has(proved.flags, BEYOND_QUADRATIC | NOT_CONVEX).any():
        known.roots[node.output] = 0.5
    return _with_curvature(result, proved.reshape(result.shape))


def _gram_form(known: Known, node: Node) -> Facts | None:
    """``sum(Q * (E.T @ E))``, which is how ``einsum`` adds up the forms of the rows of ``E``."""
    graph = known.graph
    if node.name != "dot_general" or graph.shapes[node.output]:
        return None
    side = int(known.facts[node.inputs[0]].is_exact)
    constant, gram = known.facts[node.inputs[1 - side]], graph.producers.get(node.inputs[side])
    if not constant.is_exact or gram is None or gram.name != "dot_general":
        return None
    left, right = products.layouts(graph, gram)
    if gram.inputs[0] != gram.inputs[1] or left != right or left.sizes[0] != 1:
        return None
    layouts, width = products.layouts(graph, node), left.sizes[1]
    matrix = np.zeros(width * width)
    paired = layouts[side].arrange(indexing.positions(layouts[side].shape))
    matrix[paired.ravel()] = layouts[1 - side].arrange(constant.low).ravel()
    entries = known.facts[gram.inputs[0]].reshape((1, -1))
    return _definite_form(matrix.reshape(width, width), entries)


def _form(
    known: Known, a: int, a_positions: np.ndarray, b: int, b_positions: np.ndarray
) -> Facts | None:
    """Return the facts of each ``sum(a * b)``, if ``a`` is ``b`` times constant matrices."""
    n_sums = len(a_positions)
    matrix, scale, is_homogeneous = None, _ONE, True
    while (base := _common_base(known, a, b)) is None:
        line = _line(known, a, a_positions, _ancestors(known, a)[-1])
        factor = _matrix_factor(known, line, n_sums)
        if factor is None or not _is_uniform(line.slope):
            return None
        a, a_positions, own, order = factor
        if matrix is None:
            matrix, b_positions = own, b_positions.take(order)
        elif own.shape[1] == len(matrix) and np.all(np.diff(order.ravel()) == 1):
            matrix = own @ matrix
        else:
            return None
        scale = multiply(scale, any_along(line.slope, None))
        is_homogeneous &= bool(line.offset.is_zero.all())
    first, second = _line(known, a, a_positions, base), _line(known, b, b_positions, base)
    if not np.array_equal(first.positions, second.positions):
        return None
    x = known.facts[base].take(first.positions).reshape((n_sums, -1))
    weights = multiply(first.slope, second.slope)
    is_homogeneous &= bool(first.offset.is_zero.all() and second.offset.is_zero.all())
    if matrix is None:
        squares = multiply(curves.compose(curves.SQUARE, x), weights)
        form = total(squares, [1])
    elif _is_uniform(first.slope) and _is_uniform(second.slope):
        form = multiply(_definite_form(matrix, x), multiply(scale, any_along(weights, None)))
    else:
        return None
    if is_homogeneous:
        return form
    flags = np.bitwise_or.reduce(x.flags, 1)
    return add(form, uniform((n_sums,), -np.inf, np.inf, flags | mirrored(flags)))


def _is_uniform(slope: Facts) -> bool:
    return not slope.shape or (slope.is_exact and np.ptp(slope.low) == 0)


def _matrix_factor(
    known: Known, line: _Line, n_sums: int
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray] | None:
    """If the line's entries are whole rows of ``e @ Q``, return ``e``, its rows and ``Q``.

    Last comes the order that arranges the line's entries as those rows, sum by sum.
    """
    node = known.graph.producers.get(line.base)
    if node is None or node.name != "dot_general":
        return None
    side = int(known.facts[node.inputs[0]].is_exact)
    constant, layouts = known.facts[node.inputs[1 - side]], products.layouts(known.graph, node)
    if not constant.is_exact or layouts[0].sizes[0] != 1:
        return None
    matrix = layouts[1 - side].arrange(constant.low)[0].T
    n_rows, width = layouts[side].sizes[1], matrix.shape[1]
    flat = line.positions.reshape(n_sums, -1)
    row, column = np.divmod(flat, n_rows)[::-1] if side else np.divmod(flat, width)
    if flat.shape[1] % width:
        return None
    order = np.argsort(row * width + column, axis=1) + flat.shape[1] * np.arange(n_sums)[:, None]
    order = order.reshape(-1, width)
    row, column = row.take(order), column.take(order)
    if np.any(column != np.arange(width)) or np.any(row != row[:, :1]):
        return None
    rows = layouts[side].arrange(indexing.positions(layouts[side].shape))[0]
    return node.inputs[side], rows[row[:, 0]], matrix, order


def _definite_form(matrix: np.ndarray, x: Facts) -> Facts:
    """Return the facts of sums of ``e @ matrix @ e``, where a row of ``x`` joins a sum's ``e``."""
    flags = np.bitwise_or.reduce(x.flags, 1)
    for sign in (1, -1):
        if _is_positive(sign * matrix, margin=-1):
            # A definite form vanishes only at the origin, which may be a corner of the box.
            is_around_zero = ((x.low < 0) & (x.high > 0)).all(axis=1)
            turns = is_around_zero | (not _is_positive(sign * matrix, margin=1))
            added = flag_if(has(flags, CURVED), ANY_SHAPE) | flag_if(turns, TURNS)
            flags = flags | flag_if(has(flags, VARIES), CURVED | NOT_CONCAVE | added)
            return signed(sign, between(np.zeros(len(flags)), np.full(len(flags), np.inf), flags))
    return between(np.full(len(flags), -np.inf), np.full(len(flags), np.inf), shapeless(flags))


def _is_positive(matrix: np.ndarray, margin: int) -> bool:
    """Tell whether a form is semidefinite up to rounding (-1), or definite beyond it (1)."""
    diagonal = np.diagonal(matrix)
    if len(matrix) > _LARGEST_MATRIX or not np.isfinite(matrix).all() or np.any(diagonal < 0):
        return False
    symmetric = (matrix + matrix.T) / 2
    if symmetric[diagonal == 0].any():
        return False
    is_single = np.array_equal(matrix.astype(np.float32), matrix)
    rounding = 16 * np.sqrt(len(matrix)) * np.finfo(np.float32).eps if is_single else 1e-10
    units = np.sqrt(np.where(diagonal > 0, diagonal, 1))
    try:
        scaled = symmetric / np.outer(units, units)
        np.linalg.cholesky(scaled - margin * rounding * np.eye(len(matrix)))
    except np.linalg.LinAlgError:
        return False
    return True


def _exponent(known: Known, node: Node) -> float | None:
    """Return the one exponent of a power."""
    if node.name == "pow":
        exponent = known.facts[node.inputs[1]]
        return float(exponent.low.flat[0]) if exponent.is_exact and _is_uniform(exponent) else None
    if node.name == "mul":
        return 2.0 if node.inputs[0] == node.inputs[1] else None
    return {"sqrt": 0.5, "square": 2.0, "integer_pow": node.parameters.get("y")}.get(node.name)


def _convex_root(known: Known, node: Node, result: Facts) -> float | None:
    """Return ``r`` if the result is not negative and ``result ** r`` is convex."""
    operands = known.operands(node)
    exponent = _exponent(known, node)
    if node.name in ("exp", "cosh"):
        spoils = NOT_CONVEX if node.name == "exp" else CURVED
        return None if has(operands[0].flags, spoils).any() else _LOGARITHM
    if exponent is not None and exponent > 1 and (result.low >= 0).all():
        x = operands[0]
        is_size_convex = ~has(x.flags, CURVED) | ((x.low >= 0) & ~has(x.flags, NOT_CONVEX))
        is_size_convex |= (x.high <= 0) & ~has(x.flags, NOT_CONCAVE)
        return 1 / exponent if is_size_convex.all() else None
    if known.roots.keys().isdisjoint(node.inputs) or not (result.low >= 0).all():
        return None
    varying = [array for array in node.inputs if known.varies(array)]
    roots = {known.roots.get(array) for array in varying}
    if len(roots) != 1:
        return None
    if node.name in indexing.MOVES or node.name in ("reduce_sum", "cumsum", "abs"):
        return roots.pop()
    is_scaling = node.name in ("mul", "dot_general") and len(varying) == 1
    is_quotient = node.name == "div" and varying == [node.inputs[0]]
    is_real = known.graph.dtypes[node.output].kind == "f"
    if is_real and (node.name == "add" or is_scaling or is_quotient):
        return roots.pop() if all((x.low >= 0).all() for x in operands) else None
    return None


def _power_of_hinge(known: Known, node: Node, result: Facts) -> Facts:
    """``max(x, 0)``, ``abs(x)`` and ``sqrt(x)`` are kinked only where they are zero."""
    exponent, inner = _exponent(known, node), known.graph.producers.get(node.inputs[0])
    if exponent is None or inner is None or known.graph.shapes[inner.output] != result.shape:
        return result
    operands = known.operands(inner)
    is_hinge = inner.name in ("max", "min") and any(x.is_zero.all() for x in operands)
    is_flat = exponent > 1 if is_hinge or inner.name == "abs" else False
    is_root = inner.name == "sqrt" and exponent >= 2 and bool((operands[0].low >= 0).all())
    if not is_flat and not is_root:
        return result
    is_smooth = ~has(operands[0].flags | operands[-1].flags, KINKED)
    return Facts(result.low, result.high, result.flags & ~flag_if(is_smooth, KINKED))


def _root(known: Known, node: Node, result: Facts) -> Facts:
    """A norm is convex, and so is any higher power of it."""
    x, exponent = node.inputs[0], _exponent(known, node)
    if not has(known.facts[x].flags, KINKED).any():
        is_smooth = ~_may_vanish_inside(known, x)
        result = Facts(result.low, result.high, result.flags & ~flag_if(is_smooth, KINKED))
    if exponent is None or x not in known.roots:
        return result
    is_high_enough = exponent > 0 and exponent >= known.roots[x] * (1 - 1e-6)
    return _shaped(result, is_high_enough)


def _may_vanish_inside(known: Known, array: int, n_steps: int = 3) -> np.ndarray:
    """A product is zero only where a factor is."""
    x, node = known.facts[array], known.graph.producers.get(array)
    found = (x.low < 0) | ((x.low == 0) & has(x.flags, TURNS))
    if n_steps and node is not None and node.name in ("mul", "div"):
        a, b = (_may_vanish_inside(known, factor, n_steps - 1) for factor in node.inputs)
        return found & (a | b)
    return found


def _logarithm(known: Known, node: Node, result: Facts) -> Facts:
    (x,) = node.inputs
    if known.roots.get(x) == _LOGARITHM:
        return _shaped(result, True)
    inner = _ancestors(known, x)[-1]
    logit = _logit(known, inner)
    if logit is None or known.graph.shapes[inner] != result.shape:
        return result
    line = _line(known, x, indexing.positions(result.shape), inner)
    offset = add(line.offset, _ONE) if node.name == "log1p" else line.offset
    flags = logit.flags.take(line.positions)
    # log(p) is concave and rises with the logit; log(1 - p) is concave and falls.
    is_chance = offset.is_zero & (line.slope.low > 0)
    is_complement = add(offset, line.slope).is_zero & (offset.low > 0)
    is_concave = (is_chance & ~has(flags, NOT_CONCAVE)) | (is_complement & ~has(flags, NOT_CONVEX))
    return _shaped(result, is_concave, -1)


def _logit(known: Known, array: int) -> Facts | None:
    """Return the facts of ``z`` if an array is ``sigmoid(z)`` or ``1 / (1 + exp(-z))``."""
    node = known.graph.producers.get(array)
    if node is not None and node.name == "logistic":
        return known.facts[node.inputs[0]]
    if node is None or node.name != "div" or not _is_one(known.facts[node.inputs[0]]):
        return None
    inner = _ancestors(known, node.inputs[1])[-1]
    power = known.graph.producers.get(inner)
    if power is None or power.name != "exp":
        return None
    shape = known.graph.shapes[array]
    line = _line(known, node.inputs[1], _spread(known, node.inputs[1], shape), inner)
    if not (line.slope.low > 0).all() or not _is_one(line.offset):
        return None
    return negate(known.facts[power.inputs[0]].take(line.positions))


def _is_one(x: Facts) -> bool:
    return x.is_exact and bool(np.all(x.low == 1))


def _square_over_linear(known: Known, node: Node, result: Facts) -> Facts:
    """A squared norm over a positive concave function is convex."""
    numerator, divisor = node.inputs[0], known.facts[node.inputs[1]]
    root = known.roots.get(numerator)
    if root is None or root > 0.5 or known.graph.dtypes[node.output].kind != "f":
        return result
    return _shaped(result, (divisor.low > 0) & ~has(divisor.flags, NOT_CONCAVE))
