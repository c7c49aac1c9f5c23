"""What the search needs to know about each coordinate of the unit cube."""

import functools
import math

import numpy as np

from jaxmoo.model.spaces.base import Space
from jaxmoo.model.spaces.bounded import Categorical

_GRID = 2.0**44  # points in one cell of this grid count as the same; it is coarser than rounding
_MOST_COUNTED = 64  # discrete variables; a space with more is never exhausted


class Coordinates:
    """The kinds of a space's coordinates, and the inputs that a model takes in their place."""

    def __init__(self, space: Space) -> None:
        self.space, self.levels = space, space.levels
        self.is_free = space.lower < space.upper
        is_label = np.zeros(space.size, bool)
        for _, part, where in space.parts():
            is_label[where] = isinstance(part, Categorical)
        self.is_label = is_label & self.is_free
        self.ordered = np.flatnonzero(self.is_free & ~is_label)
        self.reals = np.flatnonzero(self.is_free & (self.levels == 0))
        self.n_features = len(self.ordered) + int(self.levels[self.is_label].sum())
        random = np.random.default_rng(0)
        self._multipliers = random.integers(2**64, size=space.size, dtype=np.uint64) | np.uint64(1)

    @property
    def n_points(self) -> float:
        """The size of the space, which is infinite with a real variable."""
        levels = self.levels[self.is_free]
        if len(levels) > _MOST_COUNTED or not levels.all():
            return math.inf
        return math.prod(levels.tolist())

    def points(self, numbers: np.ndarray) -> np.ndarray:
        """Return the points of a finite space by their numbers, from 0 to ``n_points - 1``."""
        levels = np.maximum(self.levels, 1)
        strides = np.cumprod([1, *levels[:-1]])
        return self.standard((numbers[:, None] // strides % levels + 0.5) / levels)

    def standard(self, u: np.ndarray) -> np.ndarray:
        """Return the one row in the cube that stands for each row's point."""
        return self.space.settle(np.clip(u, 0, 1) * self.is_free)

    def hashes(self, u: np.ndarray) -> np.ndarray:
        """Return 64 bits for each standard row, by which to tell whether it has come before."""
        mixed = np.round(u * _GRID).astype(np.uint64) * self._multipliers
        mixed ^= mixed >> np.uint64(32)
        return np.sum(mixed * self._multipliers, axis=1)

    def distinct(self, u: np.ndarray) -> np.ndarray:
        """Return in order the standard rows that do not repeat an earlier one."""
        return np.sort(np.unique(self.hashes(u), return_index=True)[1])

    def features(self, u: np.ndarray) -> np.ndarray:
        """Return the ordered coordinates, and then an indicator for each choice of a label."""
        indicators = [
            np.floor(u[:, [column]] * self.levels[column]) == np.arange(self.levels[column])
            for column in np.flatnonzero(self.is_label)
        ]
        return np.hstack([u[:, self.ordered], *indicators], dtype=float)


@functools.lru_cache(maxsize=8)
def coordinates_of(space: Space) -> Coordinates:
    """Return the coordinates of a space, which are worked out once."""
    return Coordinates(space)
