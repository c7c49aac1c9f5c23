"""By how much a point misses its constraints, in NumPy and in JAX alike."""

from typing import Any

import numpy as np

Array = Any  # a NumPy or a JAX array; the result is of the same kind


def total_violation(c: Array, n_inequalities: int, tolerance: Array, scale: Array) -> Array:
    """Return the sum of what each constraint misses; 0 for a feasible point.

    Args:
        c: Its last axis holds the inequalities ``g <= 0``, then the equalities ``h = 0``.
        n_inequalities: Where the equalities start.
        tolerance: How far each constraint may miss at no cost.
        scale: Each constraint's unit.

    >>> float(total_violation(np.array([-5.0, 4.0, -3.0]), 2, np.array([0, 0, 1]), 2))
    3.0
    """
    xp = c.__array_namespace__()
    is_equality = np.arange(c.shape[-1]) >= n_inequalities
    missed = xp.where(is_equality, abs(c), c) - tolerance
    return xp.maximum(missed / scale, 0).sum(axis=-1)


def typical_sizes(c: Array) -> Array:
    """Return a scale for each constraint: its median finite, non-zero size, or 1 if it has none.

    Args:
        c: ``(points, constraints)`` values.

    >>> typical_sizes(np.array([[-3, 0], [0, np.nan], [5, 0]]))
    array([4., 1.])
    """
    xp = c.__array_namespace__()
    has_size = xp.isfinite(c) & (c != 0)
    sizes = xp.where(has_size, abs(c), np.nan)
    sizes = xp.where(has_size.any(axis=0), sizes, 1)
    return xp.nanmedian(sizes, axis=0)
