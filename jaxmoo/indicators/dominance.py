"""Non-dominated filtering and ranking: by moocore on the host, and by a kernel under ``jit``."""

import moocore
import numpy as np
from numpy.typing import ArrayLike

from jaxmoo.indicators.aliases import Maximize, PointsLike
from jaxmoo.indicators.inputs import MOOCORE_OBJECTIVES, Front, array_module, as_front
from jaxmoo.model.checks import true_or_false
from jaxmoo.model.spaces.base import Array
from jaxmoo_kernels import dominance
from jaxmoo_kernels.jit import is_traced


def is_nondominated(
    points: PointsLike,
    *,
    maximize: Maximize = False,
    keep_duplicates: bool = True,
    mask: ArrayLike | None = None,
) -> Array:
    """Return True for each row that no other row dominates.

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        keep_duplicates: Equal rows do not dominate each other. False marks only the first of them.
        mask: True for the rows that count. Under ``jit``, a row with a NaN does not count either.

    >>> is_nondominated([[1, 2], [2, 2], [1, 2], [2, 1]], keep_duplicates=False).tolist()
    [True, False, False, True]
    """
    front = as_front(points, maximize, mask)
    keep_duplicates = true_or_false("keep_duplicates", keep_duplicates)
    if is_traced(front) and len(front.f):
        return dominance.is_nondominated(front.f, _valid(front), keep_duplicates)
    found = np.zeros(len(front.f), bool)
    if len(found) and front.mask.any():
        counted = np.flatnonzero(front.mask)
        found[counted[_nondominated_rows(front.f[counted], keep_duplicates)]] = True
    return found


def _nondominated_rows(f: np.ndarray, keep_duplicates: bool) -> np.ndarray:
    f = _comparable(f)
    if f.shape[1] <= MOOCORE_OBJECTIVES:
        rows = np.flatnonzero(moocore.is_nondominated(f, keep_weakly=True))
    else:
        rows = np.flatnonzero(dominance.is_nondominated(f, np.ones(len(f), bool), True))
    if keep_duplicates:
        return rows
    _, first_of_equals = np.unique(f[rows], axis=0, return_index=True)
    return rows[first_of_equals]


def pareto_ranks(
    points: PointsLike, *, maximize: Maximize = False, mask: ArrayLike | None = None
) -> Array:
    """Return each row's layer in non-dominated sorting: 0 for the front, 1 for the next, and so on.

    The layers are those of Goldberg (1989). Equal rows share a rank.

    Args:
        points: An ``(n, m)`` array, a table or a ``Result``.
        maximize: True, a flag for each objective, or names or indices. A ``Result`` brings its own.
        mask: True for the rows that count. The others get -1, as does a NaN under ``jit``.

    >>> pareto_ranks([[1, 1], [1, np.inf], [np.inf, 1], [np.inf, np.inf]]).tolist()
    [0, 1, 1, 2]
    """
    front = as_front(points, maximize, mask)
    if is_traced(front) and len(front.f):
        return dominance.pareto_ranks(front.f, _valid(front))
    ranks = np.full(len(front.f), -1)
    if len(ranks) and front.mask.any():
        f = _comparable(front.f[front.mask])
        if f.shape[1] <= MOOCORE_OBJECTIVES:
            ranks[front.mask] = moocore.pareto_rank(f)
        else:
            ranks[front.mask] = dominance.pareto_ranks(f, np.ones(len(f), bool))
    return ranks


def _valid(front: Front) -> Array:
    """Return the rows that count and hold no NaN."""
    return front.mask & ~array_module(front).isnan(front.f).any(axis=1)


def _comparable(f: np.ndarray) -> np.ndarray:
    """Keep the order in every objective, in a form that the libraries take.

    moocore wants two objectives and uses the largest floats as sentinels; the kernel may round.
    """
    if f.shape[1] > MOOCORE_OBJECTIVES or np.abs(f).max() >= np.finfo(float).max:
        ranks = [np.unique_inverse(column).inverse_indices for column in f.T]
        f = np.column_stack(ranks)
    return np.repeat(f, 2, axis=1) if f.shape[1] == 1 else f
