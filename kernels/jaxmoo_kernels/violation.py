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
