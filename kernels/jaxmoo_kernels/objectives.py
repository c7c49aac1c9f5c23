"""Reductions over the last axis, where that holds a point's objectives; in NumPy and in JAX alike.

NumPy starts its inner loop anew for each row, which for two or three numbers takes up to twenty
times as long as combining the columns one by one.
"""

from functools import reduce
from typing import TypeVar

import jax
import numpy as np

Values = TypeVar("Values", np.ndarray, jax.Array)

_MOST_COLUMNS = 8  # beyond which NumPy's own reduction is as quick


def total(values: Values) -> Values:
    """Return ``values.sum(axis=-1)``."""
    return _by_columns(np.add, values) if _is_narrow(values) else values.sum(axis=-1)


def greatest(values: Values) -> Values:
    """Return ``values.max(axis=-1)``."""
    return _by_columns(np.maximum, values) if _is_narrow(values) else values.max(axis=-1)


def least(values: Values) -> Values:
    """Return ``values.min(axis=-1)``."""
    return _by_columns(np.minimum, values) if _is_narrow(values) else values.min(axis=-1)


def are_finite(values: Values) -> Values:
    """Tell for each row whether it has neither a NaN nor an infinite entry."""
    is_finite = values.__array_namespace__().isfinite(values)
    return _by_columns(np.logical_and, is_finite) if _is_narrow(values) else is_finite.all(axis=-1)


def _is_narrow(values: Values) -> bool:
    has_rows = isinstance(values, np.ndarray) and values.ndim >= 2
    return has_rows and 2 <= values.shape[-1] <= _MOST_COLUMNS


def _by_columns(operation: np.ufunc, values: Values) -> Values:
    return reduce(operation, values.T).T
