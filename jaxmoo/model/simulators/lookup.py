"""Finding points among those that were evaluated, although rounding may have moved them."""

import numpy as np

from jaxmoo.model.spaces.base import Space

_SAME_POINT = 1e-9  # in the unit cube
_ULPS = 8  # by which a value can move on its way into the unit cube and back


class Lookup:
    """Rows of values with their outputs.

    A point that passes through the unit cube in ``dtype`` is still found. Without a ``dtype``, only
    the very same point is.
    """

    def __init__(
        self, space: Space, values: np.ndarray, outputs: np.ndarray, dtype: np.dtype | None
    ) -> None:
        from scipy.spatial import KDTree

        self.outputs, self._space = outputs, space
        self._tolerance = np.full(space.size, np.finfo(float).eps ** 2)
        if dtype is not None:
            size = np.maximum(np.abs(space.lower), np.abs(space.upper))
            span = np.where(space.upper > space.lower, space.upper - space.lower, 1)
            rounding = _ULPS * np.finfo(dtype).eps * np.maximum(size / span, 1)
            self._tolerance += (_SAME_POINT + rounding) * (space.levels == 0)
        self._tree = KDTree(space.encode(values) / self._tolerance)

    def find(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rows of ``values`` that are known, and where each of them stands here."""
        places = np.nan_to_num(self._space.encode(values)) / self._tolerance
        distance, matches = self._tree.query(places, p=np.inf, distance_upper_bound=1)
        rows = np.flatnonzero(np.isfinite(distance))
        return rows, matches[rows]
