"""How far a front has advanced since an earlier moment of its search."""

import numpy as np

from jaxmoo.front.tails import body_rows
from jaxmoo.front.thinning import extent
from jaxmoo.model.directions import directions

_N_LINES = 128  # along which the two fronts are compared


def advance(earlier: np.ndarray, front: np.ndarray, at: np.ndarray | None = None) -> float:
    """Return the mean step from ``earlier`` to ``front``, as a share of the front's ranges.

    It is measured along parallel lines in the direction ``(1, ..., 1)``, which are spread over the
    front or go through the rows of ``at``. A front without a range is measured against its size.
    """
    without_tails = front[body_rows(front)].astype(float)
    low, ranges = extent(without_tails)
    magnitude = np.maximum(np.abs(low), np.finfo(float).tiny)
    scale = np.where(ranges > 0, ranges, magnitude)
    places = directions(len(low), _N_LINES) if at is None else (at - low) / scale
    with np.errstate(over="ignore"):
        before = _heights((earlier - low) / scale, places)
        after = _heights((front - low) / scale, places)
        return float(np.mean(before - after))


def _heights(z: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return for each place the least ``t`` at which a row of ``z`` dominates ``place + t``."""
    columns = np.ascontiguousarray(z.T)  # NumPy is quicker along a few long rows
    return np.array([(columns - place[:, None]).max(axis=0).min() for place in places])
