"""Finding, in a jaxpr, a ``Binary`` that is used as an index where a mask was meant.

``value[on]`` with integers 0 and 1 reads ``value[0]`` and ``value[1]`` over and over. That is right
for a table of two entries. It is taken for a slip where ``on`` would also fit as a mask: it has
more than two entries, and the shape of the axes that it indexes.

The operations are walked once, and each array is marked with what is known of it.
"""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jax.extend import core

from jaxmoo.model.functions.tracing import bodies, shape_of
from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.bounded import Binary

_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"}
_CONTROL_FLOW = {"cond", "scan", "while"}
# The operations whose output still holds zeros and ones if their inputs do.
_KEEP_ENTRIES = {"broadcast_in_dim", "convert_element_type", "copy", "not", "round"}
_REARRANGE = {
    "dynamic_slice",
    "gather",
    "reshape",
    "rev",
    "slice",
    "split",
    "squeeze",
    "transpose",
    "unstack",
}
_COMBINE = {"and", "or", "xor", "mul", "min", "max", "concatenate", "stack"}


class _Span(NamedTuple):
    """A stretch of the flat vector of all variables."""

    start: int
    stop: int


class _Bits(NamedTuple):
    """The zeros and ones of a variable."""

    name: str
    shape: tuple[int, ...]  # before any broadcasting, and without axes of length 1


class _Indices(NamedTuple):
    """The index arrays of ``table[i, j]``, joined along a last axis."""

    marks: tuple["_Mark", ...]


class _Other(enum.Enum):
    SCALAR = enum.auto()  # one number, broadcast
    SIGN_TEST = enum.auto()  # ``bits < 0``, by which JAX wraps a negative index


_Mark = _Span | _Bits | _Indices | _Other | None


def binaries_used_as_masks(space: Space, jaxpr: core.Jaxpr) -> list[str]:
    """Name the binary variables that index axes of their own shape."""
    walk = _Walk(space)
    if walk.binaries:
        other_arguments = [None] * (len(jaxpr.invars) - 1)
        walk.through(jaxpr, [walk.mark_span(0, space.size), *other_arguments])
    return list(dict.fromkeys(walk.found))


class _Walk:
    """One pass through a jaxpr, which collects the names of the misused variables in ``found``."""

    def __init__(self, space: Space) -> None:
        self.found: list[str] = []
        self.binaries = {
            _Span(where.start, where.stop): name
            for name, part, where in space.parts()
            if isinstance(part, Binary)
        }

    def mark_span(self, start: int, stop: int) -> _Mark:
        """Return the mark of a stretch of the variables: bits, if it is exactly one ``Binary``."""
        span = _Span(start, stop)
        if span in self.binaries:
            return _Bits(self.binaries[span], _without_ones([stop - start]))
        return span

    def through(self, jaxpr: core.Jaxpr, arguments: Sequence[_Mark]) -> list[_Mark]:
        """Return the marks of a jaxpr's outputs."""
        marks = dict(zip(map(id, jaxpr.invars), arguments, strict=True))
        for equation in jaxpr.eqns:
            inputs = [marks.get(id(operand)) for operand in equation.invars]
            name = equation.primitive.name
            if name == "broadcast_in_dim" and inputs[0] is None:
                if shape_of(equation.invars[0]) == ():
                    marks[id(equation.outvars[0])] = _Other.SCALAR
            elif any(mark is not None for mark in inputs):
                outputs = self._step(equation, inputs)
                marks.update(zip(map(id, equation.outvars), outputs, strict=False))
        return [marks.get(id(output)) for output in jaxpr.outvars]

    def _step(self, equation: core.JaxprEqn, inputs: list[_Mark]) -> list[_Mark]:
        """Return the marks of an operation's outputs, and take note of a misuse."""
        name = equation.primitive.name
        if name in _CALLS or name in _CONTROL_FLOW:
            return self._enter(equation, inputs)
        if name == "gather" or name.startswith("scatter"):
            self.found += _masks_among_indices(equation, inputs[1])
        if name == "slice" and isinstance(inputs[0], _Span):
            offset = inputs[0].start
            (start,) = equation.params["start_indices"]
            (stop,) = equation.params["limit_indices"]
            return [self.mark_span(offset + start, offset + stop)]
        return [_mark_output(equation, inputs, shape_of(output)) for output in equation.outvars]

    def _enter(self, equation: core.JaxprEqn, inputs: list[_Mark]) -> list[_Mark]:
        """Walk a call, a branch or a loop; only a call's outputs are known afterwards."""
        name = equation.primitive.name
        inner_jaxprs = [equation.params["body_jaxpr"]] if name == "while" else bodies(equation)
        outputs: list[_Mark] = []
        for body in inner_jaxprs:
            jaxpr = getattr(body, "jaxpr", body)
            n_skipped = len(inputs) - len(jaxpr.invars)  # a branch's number, a condition's inputs
            passed = zip(inputs[n_skipped:], equation.invars[n_skipped:], jaxpr.invars, strict=True)
            arguments = [
                _rearranged(mark, shape_of(outer), shape_of(inner)) for mark, outer, inner in passed
            ]
            outputs = self.through(jaxpr, arguments)
        return outputs if name in _CALLS else []


def _mark_output(equation: core.JaxprEqn, inputs: list[_Mark], shape: tuple[int, ...]) -> _Mark:
    """Return the mark of one output, of the given shape, of a plain operation."""
    name = equation.primitive.name
    operands = equation.invars
    first = inputs[0]
    if name in _KEEP_ENTRIES:
        return None if isinstance(first, _Span) else first
    if name in _REARRANGE:
        return (
            _rearranged(first, shape_of(operands[0]), shape) if isinstance(first, _Bits) else None
        )
    if name == "lt" and isinstance(first, _Bits) and _is_literal(operands[1], 0):
        return _Other.SIGN_TEST
    if name == "select_n" and first is _Other.SIGN_TEST:
        return inputs[1]
    if name == "sub" and isinstance(inputs[1], _Bits) and _is_literal(operands[0], 1):  # 1 - bits
        return inputs[1]
    if name == "concatenate" and len(shape) > 1:
        joins_columns = all(shape_of(operand)[-1] == 1 for operand in operands)
        if joins_columns:
            return _Indices(tuple(inputs))
    if name in _COMBINE and all(isinstance(mark, _Bits) for mark in inputs):
        return _rearranged(first, shape_of(operands[0]), shape)
    return None


def _rearranged(mark: _Mark, before: tuple[int, ...], after: tuple[int, ...]) -> _Mark:
    """Return the mark of an array after its shape has changed."""
    if before == after:
        return mark
    if isinstance(mark, _Bits) and math.prod(mark.shape) == math.prod(before):  # not broadcast
        return _Bits(mark.name, _without_ones(after))
    return None


def _masks_among_indices(equation: core.JaxprEqn, indices: _Mark) -> list[str]:
    """Name the binary variables among the indices of a gather or a scatter that fit as masks."""
    numbers = equation.params["dimension_numbers"]
    is_gather = equation.primitive.name == "gather"
    axes = numbers.start_index_map if is_gather else numbers.scatter_dims_to_operand_dims
    marks = indices.marks if isinstance(indices, _Indices) else (indices,)
    # Beside another array of positions, as in ``table[arange(n), on]``, a binary is a proper index:
    # it picks one of two entries for each item.
    are_bits_or_scalars = all(isinstance(mark, _Bits) or mark is _Other.SCALAR for mark in marks)
    if len(marks) != len(axes) or not are_bits_or_scalars:
        return []
    table_shape = shape_of(equation.invars[0])
    n_mapped = len(numbers.operand_batching_dims)  # the axes of ``vmap`` and ``take_along_axis``
    return [
        mark.name
        for mark, axis in zip(marks, axes, strict=True)
        if isinstance(mark, _Bits) and _fits_as_mask(mark.shape[n_mapped:], table_shape[axis:])
    ]


def _fits_as_mask(bits: tuple[int, ...], axes: tuple[int, ...]) -> bool:
    """Tell whether the bits, or each of their rows, have the shape of the first of the axes."""
    masks = (bits[start:] for start in range(len(bits)))
    return any(math.prod(mask) > 2 and mask == axes[: len(mask)] for mask in masks)


def _without_ones(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _is_literal(atom: core.Var | core.Literal, value: int) -> bool:
    return isinstance(atom, core.Literal) and np.ndim(atom.val) == 0 and bool(atom.val == value)
