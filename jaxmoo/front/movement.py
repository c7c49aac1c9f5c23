"""How far a front has advanced since an earlier moment of its search."""

import numpy as np

from jaxmoo.front.tails import body_rows
from jaxmoo.front.thinning import extent
from jaxmoo.model.directions import directions

_N_LINES = 128


def advance(earlier: np.ndarray, front: np.ndarray, at: np.ndarray | None = None) -> float:
    """Return the mean step from ``earlier`` to ``front``, as a share of the front's ranges.

    It is measured along parallel lines in the direction ``(1, ..., 1)``, which are spread over the
    front or go through the rows of ``at``. A front without a range is measured against its size.
    """
    low, span = extent(front[body_rows(front)].astype(float))
    scale = np.where(span > 0, span, np.maximum(np.abs(low), np.finfo(float).tiny))
    places = directions(len(low), _N_LINES) if at is None else (at - low) / scale
    with np.errstate(over="ignore"):
        before, after = (_heights((f - low) / scale, places) for f in (earlier, front))
        return float(np.mean(before - after))


def _heights(z: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return how far along each line the region begins that the rows of ``z`` dominate."""
    columns = np.ascontiguousarray(z.T)
    return np.array([(columns - place[:, None]).max(axis=0).min() for place in places])
