"""Finding points again by their objectives, after a result has reordered them."""

import numpy as np

from jaxmoo.methods.base import Optimality


def matching_rows(f: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return for each row of ``wanted`` an equal row of ``f``, or -1."""
    candidates = np.flatnonzero(np.isin(f[:, 0], wanted[:, 0]))
    rows = {
        tuple(point): row for row, point in zip(candidates, f[candidates].tolist(), strict=True)
    }
    return np.array([rows.get(tuple(point), -1) for point in wanted.tolist()], int)


def matching(optimality: Optimality, f: np.ndarray, wanted: np.ndarray) -> Optimality:
    """Return the rows of ``optimality``, which follow ``f``, for ``wanted``; else NaN."""
    rows = matching_rows(f, wanted)
    padded = (np.concatenate([part, np.full((1, *part.shape[1:]), np.nan)]) for part in optimality)
    return Optimality(*(part[rows] for part in padded))
