"""Non-dominated filtering and ranking: by moocore on the host, and by a kernel under ``jit``."""

from typing import Any

import moocore
import numpy as np

from jaxmoo.indicators.inputs import MOOCORE_OBJECTIVES, Front, as_front
from jaxmoo.model.checks import true_or_false
from jaxmoo_kernels import dominance
from jaxmoo_kernels.jit import is_traced


def is_nondominated(
    points: Any, *, maximize: Any = False, keep_duplicates: bool = True, mask: Any = None
) -> Any:
    """Return True for each row that no other row dominates.

    Equal rows do not dominate each other; ``keep_duplicates=False`` marks only the first of them.
    Rows whose ``mask`` is False are ignored, and under ``jit`` so are rows with a NaN.

    >>> is_nondominated([[1, 2], [2, 2], [1, 2], [2, 1]], keep_duplicates=False).tolist()
    [True, False, False, True]
    """
    front = as_front(points, maximize, mask)
    keep_duplicates = true_or_false("keep_duplicates", keep_duplicates)
    if is_traced(front) and len(front.f):
        return dominance.is_nondominated(front.f, _valid(front), keep_duplicates)
    found = np.zeros(len(front.f), bool)
    if len(found) and front.mask.any():
        f = _comparable(front.f[front.mask])
        if f.shape[1] <= MOOCORE_OBJECTIVES:
            rows = np.flatnonzero(moocore.is_nondominated(f, keep_weakly=True))
        else:
            rows = np.flatnonzero(dominance.is_nondominated(f, np.ones(len(f), bool), True))
        if not keep_duplicates:
            rows = rows[np.unique(f[rows], axis=0, return_index=True)[1]]
        found[np.flatnonzero(front.mask)[rows]] = True
    return found


def pareto_ranks(points: Any, *, maximize: Any = False, mask: Any = None) -> Any:
    """Return each row's layer in non-dominated sorting: 0 for the front, 1 for the next, and so on.

    Equal rows share a rank. A row whose ``mask`` is False gets -1, as does a NaN under ``jit``.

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


def _valid(front: Front) -> Any:
    return front.mask & (front.f == front.f).all(axis=1)


def _comparable(f: np.ndarray) -> np.ndarray:
    """Keep the order in every objective, in a form that the libraries take.

    moocore wants two objectives and uses the largest floats as sentinels; the kernel may round.
    """
    if f.shape[1] > MOOCORE_OBJECTIVES or np.abs(f).max() >= np.finfo(float).max:
        f = np.column_stack([np.unique(column, return_inverse=True)[1] for column in f.T])
    return np.repeat(f, 2, axis=1) if f.shape[1] == 1 else f
