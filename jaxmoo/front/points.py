"""Reading the points that a caller gives."""

from typing import Any

import numpy as np

from jaxmoo.front.result import Result
from jaxmoo.model.spaces.base import Space


def read_points(name: str, space: Space, x: Any, *, may_be_empty: bool = False) -> np.ndarray:
    """Return a ``Result``'s points, rows of points or one point as checked rows of values."""
    try:
        values = space.flatten(x.x if isinstance(x, Result) else x)
    except ValueError as error:
        raise ValueError(f"{name} does not fit the space: {error}") from error
    values = np.asarray(values, float).reshape(-1, space.size)
    if not len(values) and not may_be_empty:
        raise ValueError(f"{name} holds no points; give at least one, shaped like Result.x")
    if not (is_inside := space.contains(values)).all():
        row = is_inside.argmin()
        raise ValueError(f"point {row} of {name} is not in the space: {values[row]}")
    return np.clip(values, space.lower, space.upper)
