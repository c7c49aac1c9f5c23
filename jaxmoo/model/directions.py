"""Evenly spread weight vectors."""

import itertools
import math
from functools import lru_cache

import numpy as np

from jaxmoo.model.checks import whole_number


def directions(n_objectives: int, n_points: int) -> np.ndarray:
    """Return ``n_points`` evenly spread rows of non-negative weights that sum to one.

    They are the finest lattice of Das and Dennis that fits, then the same again shrunk towards the
    centre until there are enough: with many objectives a lattice has no point inside the simplex.
    With three objectives, the next finer lattice has its longest rows thinned instead.

    >>> directions(2, 3)
    array([[0. , 1. ],
           [0.5, 0.5],
           [1. , 0. ]])
    """
    m = whole_number("n_objectives", n_objectives)
    return _layers(m, whole_number("n_points", n_points)).copy()


@lru_cache(maxsize=16)
def _layers(m: int, n: int) -> np.ndarray:
    if m == 1 or n == 1:
        return np.full((n, m), 1 / m)
    divisions = 1
    while math.comb(divisions + m, m - 1) <= n:
        divisions += 1
    bars = np.array(list(itertools.combinations(range(divisions + m - 1), m - 1)))
    lattice = (np.diff(bars, prepend=-1, append=divisions + m - 1) - 1) / divisions
    if len(lattice) >= n:
        return lattice[:n]
    if m == 3 and divisions >= 4:
        return _thinned_triangle(divisions + 1, n)
    inner = _layers(m, n - len(lattice))
    # An irrational factor keeps the inner layers off the lattice's own points.
    rows = np.concatenate([lattice, 1 / m + (inner - 1 / m) / math.sqrt(math.e)])
    if np.sum(np.ptp(rows, axis=1) < 1e-12) > 1:
        rows[-1] += 0.5 / divisions * (lattice[0] - rows[-1]) / math.e
    return rows


def _thinned_triangle(divisions: int, n: int) -> np.ndarray:
    counts = np.arange(1, divisions + 2)
    counts[divisions + 1 - (counts.sum() - n) :] -= 1
    counts[1:] = np.maximum(counts[1:], 2)
    counts[-1] -= counts.sum() - n
    width = np.repeat(np.arange(divisions + 1) / divisions, counts)
    across = np.concatenate([np.linspace(0, 1, count) for count in counts])
    return np.stack([width * across, width * (1 - across), 1 - width], axis=1)
