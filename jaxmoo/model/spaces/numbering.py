"""Counting and numbering the points of a discrete space."""

import math

import numpy as np

from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.permutation import Permutation

_MOST_CHOICES = 62  # variables with a choice, beyond which no budget could hold the count


def _radices(space: Space) -> np.ndarray:
    """Return each coordinate's choices; an order has one fewer in each place than in the last."""
    return np.concatenate([
        np.arange(part.size, 0, -1) if isinstance(part, Permutation) else part.levels
        for _, part, _ in space.parts()
    ])  # fmt: skip


def count_points(space: Space) -> float:
    """Return the number of points; infinite if a variable is continuous, or they are too many."""
    radices = _radices(space)
    if not radices.all() or np.sum(radices > 1) > _MOST_CHOICES:
        return math.inf
    return math.prod(radices.tolist())


def points_at(space: Space, numbers: np.ndarray) -> np.ndarray:
    """Return the values of the points with these numbers.

    >>> points_at(Permutation(3), np.array([0, 1, 5])).astype(int).tolist()
    [[0, 1, 2], [1, 0, 2], [2, 1, 0]]
    """
    radices = _radices(space)
    digits = numbers[:, None] // np.cumprod([1, *radices[:-1]]) % radices
    for _, part, where in space.parts():
        if isinstance(part, Permutation):  # a digit counts among the items that are left (Lehmer)
            code = digits[:, where]
            for place in range(part.size - 2, -1, -1):
                code[:, place + 1 :] += code[:, place + 1 :] >= code[:, [place]]
    return space.lower + digits
