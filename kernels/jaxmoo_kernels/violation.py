"""By how much a point misses its constraints, in NumPy and in JAX alike."""

from typing import Any

import numpy as np


def total_violation(c: Any, n_inequalities: int, tolerance: Any, scale: Any) -> Any:
    """Sum what each constraint misses beyond its ``tolerance``, in units of its ``scale``.

    The last axis of ``c`` holds the inequalities, then the equalities.

    >>> float(total_violation(np.array([-5.0, 4.0, -3.0]), 2, np.array([0, 0, 1]), 2))
    3.0
    """
    xp, is_equality = c.__array_namespace__(), np.arange(c.shape[-1]) >= n_inequalities
    missed = xp.where(is_equality, abs(c), c) - tolerance
    return xp.maximum(missed / scale, 0).sum(axis=-1)


def typical_sizes(c: np.ndarray) -> np.ndarray:
    """Return a scale for each column, on the host: its median finite, non-zero size, or 1.

    >>> typical_sizes(np.array([[-3, 0], [0, np.nan], [5, 0]]))
    array([4., 1.])
    """
    return np.ma.median(np.ma.masked_equal(np.ma.masked_invalid(np.abs(c)), 0), axis=0).filled(1)
