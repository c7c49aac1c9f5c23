"""Reading the points that a caller gives."""

import numpy as np

from jaxmoo.front.result import Result
from jaxmoo.model.aliases import PyTree
from jaxmoo.model.spaces.base import Space


def read_points(name: str, space: Space, x: PyTree, *, may_be_empty: bool = False) -> np.ndarray:
    """Check the argument ``name``, and return it as rows of values in float64.

    ``x`` is a ``Result``, points shaped like ``Result.x``, or one point. A value that passes its
    bound only by rounding is clipped.
    """
    if isinstance(x, Result):
        x = x.x
    try:
        values = space.flatten(x)
    except ValueError as error:
        raise ValueError(f"{name} does not fit the space: {error}") from error
    values = np.asarray(values, float).reshape(-1, space.size)
    if not len(values) and not may_be_empty:
        raise ValueError(f"{name} holds no points; give at least one, shaped like Result.x")
    is_inside = space.contains(values)
    if not is_inside.all():
        row = is_inside.argmin()
        raise ValueError(f"point {row} of {name} is not in the space: {values[row]}")
    return np.clip(values, space.lower, space.upper)
