"""Arrays whose entries are affine in the variables, and what each JAX primitive does to them.

A value is a constant array or a ``Form``. A rule returns ``None`` where it can prove nothing.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxmoo.model.structure import indexing, maxima, products
from jaxmoo.model.structure.graph import Graph, Node
from jaxmoo.model.structure.indexing import positions

_MOST_COEFFICIENTS = 10**8  # in one intermediate array
_BASIS_CHUNK = 256


class Form(NamedTuple):
    """Entry ``i`` is ``matrix[i] @ values + offset.flat[i]``; a NaN offset says it is not."""

    offset: np.ndarray
    matrix: sparse.csr_array

    @property
    def is_constant(self) -> np.ndarray:
        return (np.diff(self.matrix.indptr) == 0) & ~np.isnan(self.offset.ravel())


class Place(NamedTuple):
    """An operation of a graph, in a problem with ``n`` variables."""

    graph: Graph
    node: Node
    n: int

    @property
    def shape(self) -> tuple[int, ...]:
        return self.graph.shapes[self.node.output]


def unknown(shape: tuple[int, ...], n: int) -> Form:
    """Return an array of which nothing is proved, over ``n`` variables."""
    return as_form(np.full(shape, np.nan), n)


def as_form(value: Any, n: int) -> Form:
    if isinstance(value, Form):
        return value
    return Form(np.asarray(value, float), sparse.csr_array((np.size(value), n)))


def take(form: Form, rows: np.ndarray) -> Form:
    """Return the entries at the given flat positions."""
    flat, n = np.ravel(rows), form.matrix.shape[1]
    if np.array_equal(flat, np.arange(form.offset.size)):
        return Form(form.offset.reshape(np.shape(rows)), form.matrix)
    starts = form.matrix.indptr
    if np.sum(starts[flat + 1] - starts[flat]) > _MOST_COEFFICIENTS:
        return unknown(np.shape(rows), n)
    return Form(form.offset.ravel()[flat].reshape(np.shape(rows)), form.matrix[flat])


def join(forms: Sequence[Form]) -> Form:
    """Return all entries of several arrays as one vector."""
    if len(forms) == 1:
        return Form(forms[0].offset.ravel(), forms[0].matrix)
    offset = np.concatenate([form.offset.ravel() for form in forms])
    return Form(offset, sparse.vstack([form.matrix for form in forms], format="csr"))


def _combine(form: Form, shape: tuple[int, ...], rows: Any, columns: Any, weights: Any = 1) -> Form:
    """Add ``weights`` times the entries at ``columns`` into those at ``rows`` of a new array."""
    rows, columns, weights = (a.ravel() for a in np.broadcast_arrays(rows, columns, weights))
    size = (math.prod(shape), form.offset.size)
    operator = sparse.csr_array((weights.astype(float), (rows, columns)), size)
    operator.eliminate_zeros()
    return Form((operator @ form.offset.ravel()).reshape(shape), operator @ form.matrix)


def _scale(form: Form, factors: Any) -> Form:
    """Multiply entry by entry; a zero factor removes even an entry that is not affine."""
    factors = np.broadcast_to(factors, form.offset.shape)
    matrix = form.matrix.copy()
    matrix.data *= np.repeat(factors.ravel(), np.diff(matrix.indptr))
    matrix.eliminate_zeros()
    return Form(np.where(factors == 0, 0, form.offset * factors), matrix)


def _sum(a: Form, b: Form) -> Form:
    return Form(np.asarray(a.offset + b.offset), a.matrix + b.matrix)


def _spread(at: Place, *values: Any) -> list[Form]:
    forms, shape = [as_form(value, at.n) for value in values], at.shape
    return [take(form, np.broadcast_to(positions(form.offset.shape), shape)) for form in forms]


def _add(sign: int, at: Place, *values: Any) -> Form:
    a, b = _spread(at, *values)
    return _sum(a, signed(sign, b))


def _multiply(at: Place, *values: Any) -> Form:
    a, b = _spread(at, *values)
    a_is_fixed, b_is_fixed = (form.is_constant.reshape(at.shape) for form in (a, b))
    if b_is_fixed.all():
        return _scale(a, b.offset)
    if a_is_fixed.all():
        return _scale(b, a.offset)
    by_a = _scale(b, np.where(a_is_fixed & ~b_is_fixed, a.offset, 0))
    both = _sum(_scale(a, np.where(b_is_fixed, b.offset, 0)), by_a)
    return both._replace(offset=np.where(a_is_fixed | b_is_fixed, both.offset, np.nan))


def _divide(at: Place, *values: Any) -> Form | None:
    if at.graph.dtypes[at.node.output].kind in "iu":
        return None
    a, b = _spread(at, *values)
    is_fixed = b.is_constant.reshape(at.shape)
    return _scale(a, np.where(is_fixed, 1 / b.offset, np.nan))


def _power(at: Place, base: Any, exponent: Any = None) -> Form | None:
    exponent = at.node.parameters["y"] if exponent is None else exponent
    if isinstance(exponent, Form):
        return None
    (form,) = _spread(at, base)
    return form._replace(offset=np.where(np.asarray(exponent) == 1, form.offset, np.nan))


def _reduce_sum(at: Place, form: Form) -> Form:
    rows = np.expand_dims(positions(at.shape), tuple(at.node.parameters["axes"]))
    return _combine(form, at.shape, rows, positions(form.offset.shape))


def _cumulative_sum(at: Place, form: Form) -> Form | None:
    index = np.moveaxis(positions(form.offset.shape), at.node.parameters["axis"], 0)
    if index.size * len(index) > _MOST_COEFFICIENTS:
        return None
    index = index[::-1] if at.node.parameters["reverse"] else index
    later, earlier = np.tril_indices(len(index))
    return _combine(form, form.offset.shape, index[later], index[earlier])


def _dot(at: Place, *values: Any) -> Form | None:
    if all(isinstance(value, Form) for value in values):
        return None
    arranged = [
        layout.arrange(positions(layout.shape) if isinstance(value, Form) else np.asarray(value))
        for value, layout in zip(values, products.layouts(at.graph, at.node), strict=True)
    ]
    out = positions((*arranged[0].shape[:2], arranged[1].shape[1]))
    if isinstance(values[0], Form):
        values, arranged, out = values[::-1], arranged[::-1], out.transpose(0, 2, 1)
    constant, index = arranged
    b, i, k = np.nonzero(constant)
    if len(b) * index.shape[1] > _MOST_COEFFICIENTS:
        return None
    weights = constant[b, i, k][:, None]
    return _combine(values[1], at.shape, out[b, i], index[b, :, k], weights)


def _move(at: Place, *values: Any) -> list[Form] | None:
    slots = indexing.index_slots(at.node)
    if any(isinstance(values[slot], Form) for slot in slots):
        return None
    sources = indexing.sources(at.graph, at.node, [np.asarray(values[slot]) for slot in slots])
    forms = [as_form(value, at.n) for slot, value in enumerate(values) if slot not in slots]
    if at.node.name == "gather":  # the position -1 is filled
        filler = at.node.parameters["fill_value"]
        forms.append(as_form(np.nan if filler is None else filler, at.n))
    pool = join(forms)
    return [take(pool, rows % max(pool.offset.size, 1)) for rows in sources]


def _scatter_add(sign: int, at: Place, base: Any, indices: Any, updates: Any) -> Form | None:
    if isinstance(indices, Form):
        return None
    base, updates = as_form(base, at.n), as_form(updates, at.n)
    parameters, indices = at.node.parameters, np.asarray(indices)
    rows = indexing.scatter_targets(parameters, at.shape, indices, updates.offset.shape).ravel()
    kept = np.flatnonzero(rows < base.offset.size)
    return _sum(base, _combine(updates, at.shape, rows[kept], kept, sign))


def signed(sign: int, form: Form) -> Form:
    return form if sign > 0 else _scale(form, -1)


def maximum(
    at: Place, values: Sequence[Any], winner: np.ndarray, entries: np.ndarray, extras: Form
) -> Form:
    """Return a maximum that is its ``winner`` where that is decided, and extras at ``entries``."""
    operands = dict(zip(at.node.inputs, values, strict=True))
    pool, columns, start = [], [], 0
    for array, sign, branch in maxima.branches(at.graph, at.node):
        pool.append(signed(sign, as_form(operands[array], at.n)))
        columns.append(start + branch)
        start += pool[-1].offset.size
    winning = np.hstack(columns)[np.arange(len(winner)), winner]
    rows = np.where(winner == maxima.UNDECIDED, start, winning)
    rows[entries] = start + 1 + np.arange(len(entries))
    chosen = take(join([*pool, unknown((), at.n), extras]), rows.reshape(at.shape))
    return signed(maxima.SIGNS[at.node.name], chosen)


def _linear(allowed: tuple[int, ...], at: Place, *values: Any) -> Form | None:
    """Apply a primitive that is linear in any one of the ``allowed`` operands to a basis."""
    varying = [i for i, value in enumerate(values) if isinstance(value, Form)]
    if varying not in [[i % len(values)] for i in allowed] or len(at.node.outputs) > 1:
        return None
    (i,), shape = varying, at.shape
    form, dtype = values[i], at.graph.dtypes[at.node.inputs[i]]
    size = form.offset.size
    if size * math.prod(shape) > _MOST_COEFFICIENTS or np.isnan(form.offset).all():
        return None

    def column(unit: Any) -> jax.Array:
        operands = (*values[:i], unit.reshape(form.offset.shape), *values[i + 1 :])
        return at.node.run(*operands)[0].ravel()

    starts = range(0, size, _BASIS_CHUNK)
    bases = (np.eye(min(_BASIS_CHUNK, size - k), size, k, dtype) for k in starts)
    images = sparse.vstack([sparse.coo_array(np.asarray(jax.vmap(column)(b))) for b in bases])
    return _combine(form, shape, images.col, images.row, images.data)


RULES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(indexing.MOVES, _move),
    **dict.fromkeys(("add", "add_any"), partial(_add, 1)),
    "sub": partial(_add, -1),
    "neg": lambda _, form: _scale(form, -1),
    "mul": _multiply,
    "div": _divide,
    **dict.fromkeys(("integer_pow", "pow"), _power),
    "reduce_sum": _reduce_sum,
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "scatter-add": partial(_scatter_add, 1),
    "scatter-sub": partial(_scatter_add, -1),
    "conv_general_dilated": partial(_linear, (0, 1)),
    **dict.fromkeys(
        ("bcoo_dot_general", "bcsr_dot_general", "custom_linear_solve", "triangular_solve"),
        partial(_linear, (-1,)),
    ),
    "reduce_window_sum": partial(_linear, (0,)),
}
