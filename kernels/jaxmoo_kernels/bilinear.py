"""A sparse bilinear map whose derivatives in many directions are matrix products.

``out[i] = sum(factor * a[j] * b[k])`` over the terms ``(i, j, k, factor)`` of a sparse tensor. As
gathers and a scatter, that is slow for a batch of directions. But each derivative of the map is
such a map again, and in a batch of directions one operand is the same for all. That operand is
scattered once into a dense matrix, which then multiplies the whole batch.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# Entries of a dense matrix for each term, up to which its product beats gathering and scattering.
_MOST_ENTRIES_PER_TERM = 64

Axes = tuple[int, int, int]  # of the tensor: those of the output, of ``a`` and of ``b``


@dataclass(frozen=True, eq=False)
class SparseTensor:
    """A tensor of three axes, with ``factors`` at the ``indices``; repeated ones add up."""

    shape: tuple[int, int, int]
    indices: tuple[np.ndarray, np.ndarray, np.ndarray]
    factors: np.ndarray


def contract(tensor: SparseTensor, a: jax.Array, b: jax.Array) -> jax.Array:
    """Return ``einsum("ijk,j,...k->...i", tensor, a, b)``, for operands of the factors' type."""
    if b.ndim > 1:  # a batch at this level would hide the map from differentiation
        return jax.vmap(lambda row: _by_terms(a, row, tensor=tensor, axes=(0, 1, 2)))(b)
    return _contract.bind(a, b, tensor=tensor, axes=(0, 1, 2))


def _by_terms(a: jax.Array, b: jax.Array, *, tensor: SparseTensor, axes: Axes) -> jax.Array:
    of_output, of_a, of_b = (tensor.indices[axis] for axis in axes)
    terms = tensor.factors * a[of_a] * b[of_b]
    return jnp.zeros(tensor.shape[axes[0]], terms.dtype).at[of_output].add(terms)


def _by_matrix(a: jax.Array, rows: jax.Array, tensor: SparseTensor, axes: Axes) -> jax.Array:
    """Contract one ``a`` with each of many ``rows``."""
    of_output, of_a, of_rows = (tensor.indices[axis] for axis in axes)
    empty = jnp.zeros((tensor.shape[axes[2]], tensor.shape[axes[0]]), rows.dtype)
    return rows @ empty.at[of_rows, of_output].add(tensor.factors * a[of_a])


def _batched(
    operands: tuple[jax.Array, jax.Array],
    batch_axes: tuple[int | None, int | None],
    *,
    tensor: SparseTensor,
    axes: Axes,
) -> tuple[jax.Array, int]:
    if batch_axes[1] is None:  # let the second operand be one with a batch
        operands, batch_axes, axes = operands[::-1], batch_axes[::-1], (axes[0], axes[2], axes[1])
    (a, b), (a_axis, b_axis) = operands, batch_axes
    assert b_axis is not None
    n_entries = tensor.shape[axes[0]] * tensor.shape[axes[2]]
    if a_axis is None and n_entries <= _MOST_ENTRIES_PER_TERM * len(tensor.factors):
        return _by_matrix(a, jnp.moveaxis(b, b_axis, 0), tensor, axes), 0
    one_by_one = jax.vmap(lambda a, b: _by_terms(a, b, tensor=tensor, axes=axes), batch_axes)
    return one_by_one(a, b), 0


def _transposed_in_a(
    cotangent: jax.Array, _: object, b: jax.Array, *, tensor: SparseTensor, axes: Axes
) -> jax.Array:
    return _contract.bind(cotangent, b, tensor=tensor, axes=(axes[1], axes[0], axes[2]))


def _transposed_in_b(
    cotangent: jax.Array, a: jax.Array, _: object, *, tensor: SparseTensor, axes: Axes
) -> jax.Array:
    return _contract.bind(a, cotangent, tensor=tensor, axes=(axes[2], axes[1], axes[0]))


def _output_type(*_: object, tensor: SparseTensor, axes: Axes) -> jax.core.ShapedArray:
    return jax.core.ShapedArray((tensor.shape[axes[0]],), tensor.factors.dtype)


_contract = Primitive("sparse_bilinear")
_contract.def_impl(_by_terms)
_contract.def_abstract_eval(_output_type)
mlir.register_lowering(_contract, mlir.lower_fun(_by_terms, multiple_results=False))
ad.defbilinear(_contract, _transposed_in_a, _transposed_in_b)
batching.primitive_batchers[_contract] = _batched
