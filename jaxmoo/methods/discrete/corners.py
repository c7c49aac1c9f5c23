"""The corners of the part of objective space that a front does not dominate.

Every point that the front lacks lies below one of these corners, which are also called local upper
bounds. So the front is within ``d`` of the true one if no feasible point is ``d`` below a corner in
every objective.
"""

import bisect

import numpy as np

MOST_OBJECTIVES = 3  # beyond which the corners far outnumber the points


def corners(f: np.ndarray) -> np.ndarray:
    """Return the corners of non-dominated rows; an entry that no row limits is infinite.

    >>> corners(np.array([[0.0, 2], [1, 1]])).tolist()
    [[0.0, inf], [1.0, 2.0], [inf, 1.0]]
    """
    if f.shape[1] == 1:
        return f.min(axis=0, keepdims=True)
    if f.shape[1] == 2:
        first, second = f[np.argsort(f[:, 0])].T
        return np.column_stack([np.append(first, np.inf), np.append(np.inf, second)])
    return _swept_corners(f)


def _swept_corners(f: np.ndarray) -> np.ndarray:
    """Raise the third objective, and keep the corners in the first two as a staircase.

    A point ends the corners of the staircase that it lies below, and puts two in their place.
    """
    firsts, seconds = [np.inf], [np.inf]  # rising and falling
    found = []
    for first, second, third in f[np.lexsort(f.T)].tolist():
        start = end = bisect.bisect_right(firsts, first)
        while end < len(firsts) and seconds[end] > second:
            found.append((firsts[end], seconds[end], third))
            end += 1
        if end > start:
            firsts[start:end] = first, firsts[end - 1]
            seconds[start:end] = seconds[start], second
    found += [(first, second, np.inf) for first, second in zip(firsts, seconds, strict=True)]
    return np.array(found)
