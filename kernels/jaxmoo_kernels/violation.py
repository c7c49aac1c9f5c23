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


def typical_sizes(c: Any) -> Any:
    """Return a scale for each column: its median finite, non-zero size, or 1.

    >>> typical_sizes(np.array([[-3, 0], [0, np.nan], [5, 0]]))
    array([4., 1.])
    """
    xp = c.__array_namespace__()
    counts = xp.isfinite(c) & (c != 0)
    sizes = xp.where(counts, abs(c), np.nan)
    return xp.nanmedian(xp.where(counts.any(axis=0), sizes, 1), axis=0)
