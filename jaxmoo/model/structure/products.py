"""The facts of matrix products."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxmoo.model.structure.facts import (
    VARIES,
    Facts,
    Shape,
    any_along,
    between,
    exact,
    has,
    multiply,
    scaled_flags,
    total,
)
from jaxmoo.model.structure.graph import Graph, Node

_MOST_SINGLE_TERMS = 20_000  # up to here, every term of every sum gets facts of its own
_MOST_MATRIX_TERMS = 10**8  # beyond, all terms of a sum share theirs


class Layout(NamedTuple):
    """How an operand of ``dot_general`` is arranged as ``(batch, free, contracted)``."""

    shape: Shape
    order: list[int]
    sizes: Shape

    @classmethod
    def of(cls, shape: Shape, contracted: Sequence[int], batch: Sequence[int]) -> "Layout":
        free = [axis for axis in range(len(shape)) if axis not in (*contracted, *batch)]
        groups = (batch, free, contracted)
        sizes = tuple(math.prod(shape[axis] for axis in group) for group in groups)
        return cls(shape, [axis for group in groups for axis in group], sizes)

    def arrange(self, array: np.ndarray) -> np.ndarray:
        return array.transpose(self.order).reshape(self.sizes)

    def restore(self, array: np.ndarray) -> np.ndarray:
        unfolded = array.reshape([self.shape[axis] for axis in self.order])
        return unfolded.transpose(np.argsort(self.order))


def layouts(graph: Graph, node: Node) -> list[Layout]:
    shapes = [graph.shapes[array] for array in node.inputs]
    return list(map(Layout.of, shapes, *node.parameters["dimension_numbers"]))


def swap(array: np.ndarray) -> np.ndarray:
    return array.swapaxes(1, 2)


def contract(a: Facts, b: Facts) -> Facts:
    """Multiply arrays of the shapes ``(batch, m, k)`` and ``(batch, n, k)`` over ``k``."""
    if a.is_exact and b.is_exact:
        return exact(a.low @ swap(b.low))
    n_terms = math.prod(a.shape) * b.shape[1]
    if n_terms <= _MOST_SINGLE_TERMS or a.shape[2] == 1:
        return _term_by_term(a, b)
    if n_terms <= _MOST_MATRIX_TERMS:
        if a.is_exact and np.isfinite(a.low).all():
            return _by_constant(a.low, b)
        if b.is_exact and np.isfinite(b.low).all():
            return _by_constant(b.low, a).moved(swap)
    a_term, b_term = (any_along(x, 2).moved(lambda part: part[..., None]) for x in (a, b))
    return _term_by_term(multiply(a_term, exact(a.shape[2])), b_term)


def _term_by_term(a: Facts, b: Facts) -> Facts:
    terms = multiply(a.moved(lambda part: part[:, :, None]), b.moved(lambda part: part[:, None]))
    return terms.reshape(terms.shape[:3]) if a.shape[2] == 1 else total(terms, [3])


def _by_constant(matrix: np.ndarray, b: Facts) -> Facts:
    low, high, flags = b.moved(swap)
    positive, negative = np.maximum(matrix, 0), np.maximum(-matrix, 0)
    lowest = -_highest(positive, -low) - _highest(negative, high)
    highest = _highest(positive, high) + _highest(negative, -low)
    found = np.zeros(lowest.shape, np.uint8)
    for kind in np.flatnonzero(np.bincount(flags.ravel())).astype(np.uint8):
        if has(kind, VARIES):
            is_kind = (flags == kind).astype(float)
            found |= scaled_flags(np.asarray(kind), -(negative @ is_kind), positive @ is_kind)
    return between(lowest, highest, found)


def _highest(weights: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Return an upper bound on ``weights @ bounds`` for weights >= 0, in which 0 * inf is 0."""
    is_finite = np.isfinite(bounds)
    if is_finite.all():
        return weights @ bounds
    finite_part = weights @ np.where(is_finite, bounds, 0)
    return np.where(weights @ ~is_finite > 0, np.inf, finite_part)
